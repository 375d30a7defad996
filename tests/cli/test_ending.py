"""How a command ends when the machine, and not the model, is at fault. Each needs a process of its own."""

import os
import signal
import subprocess
import sys
import time

import pytest

WORLDVIEWS = [sys.executable, "-m", "worldviews"]


@pytest.mark.parametrize(
    "arguments", ["--help", "compare bank-teller", "run bank-teller --json", "models mm1"]
)
def test_a_closed_pipe_does_not_say_that_the_kernels_differ(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*WORLDVIEWS, *arguments.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(("target", "mode"), [("/dev/full", "w"), (os.devnull, "r")])
def test_a_failed_write_is_one_line(target, mode):
    with open(target, mode) as output:
        done = subprocess.run(
            [*WORLDVIEWS, "models", "mm1"], stdout=output, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "the output cannot be written" in done.stderr


@pytest.mark.parametrize("command", ["run", "compare"])
def test_running_out_of_memory_is_one_line(command, cli, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("worldviews.kernels.books.Job.__init__", exhausted)
    status, _, err = cli(command, "bank-teller")
    assert (status, err.count("\n"), "out of memory" in err) == (2, 1, True)


def test_sigterm_leaves_no_draft(tmp_path):
    command = [*WORLDVIEWS, "run", "mm1", "--until", "1e9", "--trace", "out.csv"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        while not any(draft.stat().st_size for draft in tmp_path.glob(".*.part")) and process.poll() is None:
            time.sleep(0.05)
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


def test_a_trace_to_standard_output_appends(tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with open(log, "a") as output:
        subprocess.run(
            [*WORLDVIEWS, "run", "bank-teller", "--trace", "/dev/stdout"], stdout=output, check=True
        )
    assert log.read_text().startswith("earlier\ntime,event,station,server,source,job\n")
    assert "bank-teller on event" in log.read_text()
