"""However a command ends, nothing that it started is left running."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import worldviews
from worldviews.harness.compare.verdict import Cause

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")

# The program starts a child, an orphan, and a child in a session of its own. It then names them in a file.
WRAPPER = f"""#!/bin/sh
sleep 60 & child=$!
orphan=$(sleep 60 >/dev/null & echo $!)
'{sys.executable}' -S -c '
import os, sys, time
os.setsid()
print(os.getpid(), *sys.argv[1:], file=open("pids", "a"), flush=True)
time.sleep(60)' $$ $child $orphan &
wait
"""

# A spawned worker imports this script too, so it also lacks `killpg` and `prctl`.
COMMAND = """
import ctypes, os, signal, sys, threading, time

del os.killpg
ctypes.CDLL.prctl = None
if __name__ == "__main__":
    from worldviews.cli import main

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    if sys.argv[1] == "spawn":
        threading.Thread(target=threading.Event().wait, daemon=True).start()  # workers are not forked now
    main(sys.argv[2:])
elif os.path.exists("hold"):
    print(os.getpid(), file=open("importing", "a"), flush=True)
    while os.path.exists("hold"):
        time.sleep(0.01)
"""

ALONE = "run bank-teller --kernel cmd:./sim"
REPLICATIONS = f"{ALONE} --replications 8 --workers 2"
COMPARISON = "compare bank-teller --kernels event,cmd:./sim --workers 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sim").write_text(WRAPPER)
    Path("sim").chmod(0o755)
    Path("command.py").write_text(COMMAND)


@pytest.fixture
def start():
    """Starts a command in a process group of its own, as a shell does."""
    started = []

    def start(method, line):
        arguments = [sys.executable, "command.py", method, *line.split()]
        started.append(psutil.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True))
        return started[-1]

    yield start
    for command in started:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(command.pid, signal.SIGKILL)


def eventually(condition):
    deadline = time.monotonic() + 45
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


def named_pids():
    return [int(pid) for line in lines("pids") for pid in line.split()]


def alive(pids):
    found = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(pid)
    return found


@pytest.mark.parametrize(
    ("method", "line", "ending", "status", "said"),
    [
        ("fork", ALONE, "SIGKILL", -signal.SIGKILL, ""),
        ("fork", REPLICATIONS, "Ctrl-C", 130, "Interrupted.\n"),
        ("fork", REPLICATIONS, "SIGKILL to all", -signal.SIGKILL, ""),
        ("fork", REPLICATIONS, "killed worker", 2, "error: a worker process died"),
        ("spawn", REPLICATIONS, "SIGTERM", -signal.SIGTERM, "Interrupted.\n"),
        ("fork", COMPARISON, "SIGTERM", -signal.SIGTERM, ""),
        ("fork", COMPARISON, "SIGKILL", -signal.SIGKILL, ""),
        ("spawn", COMPARISON, "killed worker", 2, "error: the worker process of cmd:./sim was killed"),
    ],
)
def test_a_program_and_all_its_children_end_with_the_command(start, method, line, ending, status, said):
    command = start(method, line)
    programs = 2 if line == REPLICATIONS else 1
    eventually(lambda: len(lines("pids")) == programs)
    assert len(alive(named_pids())) == 4 * programs
    descendants = [process.pid for process in command.children(recursive=True)]
    match ending:
        case "Ctrl-C":
            os.killpg(command.pid, signal.SIGINT)
        case "SIGTERM":
            command.terminate()
        case "SIGKILL":
            command.kill()
        case "SIGKILL to all":
            os.killpg(command.pid, signal.SIGKILL)
        case "killed worker":
            psutil.Process(named_pids()[1]).parent().kill()
    errors = command.communicate(timeout=45)[1]
    assert command.returncode == status
    assert errors.startswith(said) and len(errors.splitlines()) == len(said.splitlines()), errors
    eventually(lambda: not alive(descendants + named_pids()))


@pytest.mark.parametrize(("line", "said"), [(REPLICATIONS, "Interrupted."), (COMPARISON, "")])
def test_ctrl_c_is_quiet_while_spawned_workers_are_still_importing(start, line, said):
    Path("hold").touch()
    command = start("spawn", line)
    eventually(lambda: lines("importing"))
    os.killpg(command.pid, signal.SIGINT)
    Path("hold").unlink()
    errors = command.communicate(timeout=45)[1]
    assert (command.returncode, errors.strip()) == (130, said)
    eventually(lambda: not alive([*map(int, lines("importing")), *named_pids()]))


def test_a_time_out_ends_the_children_of_a_wrapper_without_process_groups_or_sessions(monkeypatch):
    for name in ("killpg", "getsid", "fork"):  # as on Windows
        monkeypatch.delattr(os, name)
    Path("sim").write_text("#!/bin/sh\n(sleep 20; touch waited) & echo $$ $! > pids; wait")
    verdict = worldviews.compare("bank-teller", ["cmd:./sim"], timeout=0.5)
    assert verdict.kernels["cmd:./sim"].cause is Cause.TIMED_OUT
    eventually(lambda: not alive(named_pids()))
    assert len(named_pids()) == 2 and not Path("waited").exists()


@pytest.mark.parametrize("script", ["#!/bin/sh\nexit 3", "#!/no/such/interpreter"])
def test_no_guard_outlives_its_program(script):
    Path("sim").write_text(script)
    before = set(psutil.Process().children())
    assert not worldviews.compare("bank-teller", ["cmd:./sim"]).passed
    assert set(psutil.Process().children()) <= before
