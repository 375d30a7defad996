"""Runs a program so that neither it nor anything that it starts outlives this process.

A process that is killed cannot clear up. So each program has a guard: a second, idle process that reads
a pipe from this one. The system closes the pipe however this process dies, and the guard then ends the
program's tree. The guard runs this file by its path, so the file imports nothing from the package.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    import psutil

# This is the guard's program. Its arguments are this file and `sys.path`, and its input is the id of the
# process to end. It imports only after the pipe has closed, because most guards are never needed.
_GUARD = """
import sys
if pid := sys.stdin.read():
    sys.path[:] = sys.argv[2:]
    import runpy
    runpy.run_path(sys.argv[1])["_kill_tree"](int(pid))
"""

_running: set["ProcessTree"] = set()
_lock = threading.Lock()  # this is held while a tree starts or ends


class ProcessTree:
    """A running program and all that it starts. The program's output and errors are unbuffered pipes."""

    def __init__(self, arguments: list[str], stdin: IO[bytes]):
        with _lock:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, __file__, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # a signal to our whole process group must spare it
            )
            try:
                self.program = self._start(arguments, stdin)
            except BaseException:
                self._guard.communicate()  # closes the pipe, so the guard ends whatever did start
                raise
            _running.add(self)

    def _start(self, arguments: list[str], stdin: IO[bytes]) -> "subprocess.Popen[bytes]":
        assert self._guard.stdin is not None
        to_guard = self._guard.stdin.fileno()

        def announce(pid: int) -> None:
            os.write(to_guard, str(pid).encode())

        # Where it can, the new process announces itself before the program runs, so it is never unguarded.
        can_fork = hasattr(os, "fork")
        program = subprocess.Popen(
            arguments,
            bufsize=0,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=(lambda: announce(os.getpid())) if can_fork else None,
            start_new_session=True,
        )
        if not can_fork:
            announce(program.pid)
        return program

    def end(self) -> None:
        """Kill whatever is left of the tree. Any thread may call this, and more than once."""
        with _lock:
            if self in _running:
                self._end()

    def _end(self) -> None:
        _kill_tree(self.program.pid)
        self._guard.kill()
        _running.remove(self)
        self._guard.communicate()


def end_trees_and_exit() -> NoReturn:
    """Exit at once, from any thread. The guards would end the trees too, but only after the exit."""
    with _lock:
        try:
            for tree in list(_running):
                tree._end()
        finally:
            os._exit(1)


def _kill_tree(pid: int) -> None:
    import psutil

    killed: set[psutil.Process] = set()
    # A process may start another between being found and being killed, so the search is repeated.
    while True:
        found = [process for process in _members(pid) if process not in killed]
        if not found:
            return
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        killed.update(found)


def _members(pid: int) -> list["psutil.Process"]:
    """The processes in the session that `pid` leads, and their descendants, with parents before children.

    The session holds those whose parent has exited. The descendants include those that have left the session.
    """
    import psutil

    session = [pid]
    if hasattr(os, "getsid"):
        session = [other for other in psutil.pids() if _session_of(other) == pid]
    members: list[psutil.Process] = []
    for member in session:
        with suppress(psutil.Error):
            process = psutil.Process(member)
            if process not in members:
                members += [process, *process.children(recursive=True)]
    return members


def _session_of(pid: int) -> int | None:
    try:
        return os.getsid(pid)
    except OSError:
        return None
