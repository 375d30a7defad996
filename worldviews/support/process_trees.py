"""Runs an outside program so that neither it nor any process that it starts outlives this process.

A user's simulator that is run as the kernel `cmd:PROGRAM` is such a program. The program and its descendants
are its *tree*. Normally the caller ends the tree with `ProcessTree.end`, but if this process is killed, it
gets no chance to do so. Each program therefore has a *guard*: an idle Python process that reads a pipe from
this one. The system closes that pipe however this process dies, and the guard then kills the tree.

The guard loads this file by its path, so the file must import nothing from the package.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    import psutil

# This is the guard's code. Its arguments are the path of this file and then the entries of our `sys.path`.
# The program's process id is sent down the pipe at once, but `read` returns it only when the pipe closes.
# Most guards are killed before that happens, so the slow imports come after the `read`.
_GUARD = """
import sys
if pid := sys.stdin.read():
    sys.path[:] = sys.argv[2:]
    import runpy
    runpy.run_path(sys.argv[1])["_kill_tree"](int(pid))
"""

_running: set["ProcessTree"] = set()  # the trees that have not been ended
_lock = threading.Lock()  # this is held while a tree starts or ends


class ProcessTree:
    """Starts a program with its guard. `program` is its `Popen`, with unbuffered pipes for its output."""

    def __init__(self, arguments: list[str], stdin: IO[bytes]):
        with _lock:
            # With -I and -S, Python starts quickly, and ignores the user's environment and site packages.
            self._guard = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _GUARD, __file__, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C signals our whole process group, but must spare the guard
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

        def send_pid_to_guard(pid: int) -> None:
            os.write(to_guard, str(pid).encode())

        # Where there is `fork`, the child sends its own id before it becomes the program. The guard then
        # knows the id even if we die at that very moment. On Windows we can send it only afterwards.
        can_fork = hasattr(os, "fork")
        program = subprocess.Popen(
            arguments,
            bufsize=0,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=(lambda: send_pid_to_guard(os.getpid())) if can_fork else None,
            start_new_session=True,  # the session's id is the program's, and identifies its tree
        )
        if not can_fork:
            send_pid_to_guard(program.pid)
        return program

    def end(self) -> None:
        """Kill whatever is left of the tree. Any thread may call this, and more than once."""
        with _lock:
            if self in _running:
                self._kill_tree_and_guard()

    def _kill_tree_and_guard(self) -> None:
        _kill_tree(self.program.pid)
        self._guard.kill()
        _running.remove(self)
        self._guard.communicate()  # this closes the pipe, and waits for the guard to exit


def end_trees_and_exit() -> NoReturn:
    """Kill every tree, and exit this process at once. Any thread may call this.

    The guards would kill the trees anyway, but only some time after this process had exited.
    """
    with _lock:
        try:
            for tree in list(_running):
                tree._kill_tree_and_guard()
        finally:
            os._exit(1)


def _kill_tree(pid: int) -> None:
    import psutil

    killed: set[psutil.Process] = set()
    # A process may start another between being found and being killed, so the search is repeated.
    while True:
        found = [process for process in _processes_of_tree(pid) if process not in killed]
        if not found:
            return
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        killed.update(found)


def _processes_of_tree(pid: int) -> list["psutil.Process"]:
    """Return the processes in the session that `pid` leads, and all their descendants.

    Both are needed. A process whose parent has exited is no longer a descendant, but is still in the session.
    A process that has started its own session is still a descendant.
    """
    import psutil

    session = [pid]  # Windows has no sessions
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
