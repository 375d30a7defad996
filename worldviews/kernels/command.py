"""A program in any language as a kernel: it reads a model and its draws as JSON, and writes trace CSV."""

import io
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

from worldviews.errors import ModelError, Unsupported, refuse
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.streams import Draws
from worldviews.support.files import os_error_text
from worldviews.support.process_trees import ProcessTree
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Record

PREFIX = "cmd:"

# A program may end with these exit statuses. The second is the one with which Automake's tests skip.
OUT_OF_DRAWS = 75
UNSUPPORTED = 77

# The last bytes of a program's standard error are kept, and a message shows the last lines of those.
_TAIL_BYTES = 2000
_TAIL_LINES = 10

_COUNT = re.compile(rb"^work_count (\w+) (\d+)\r?$", re.MULTILINE)
_READ_BYTES = 65536
_POLL_SECONDS = 0.05
_EXIT_SECONDS = 0.5  # After bad output, a program has this long to exit and say why.


class CommandFailed(ModelError):
    """The program is at fault, not the model."""


class CommandTimedOut(CommandFailed):
    """The program has written nothing for too long."""


def command_factory(spec: str) -> Callable[..., "Command"]:
    """What makes the kernel `cmd:PROGRAM ARGUMENTS`. Quotes group words, and nothing else is special."""
    arguments = _words(spec)
    if not arguments:
        raise refuse(spec, "names no program; write one such as cmd:./sim", "kernel")
    if shutil.which(arguments[0]) is None:
        raise refuse(spec, f"cannot be run; {_way_to_run(arguments[0])}", "kernel")
    factory: Any = partial(Command, arguments)
    factory.features = ALL_FEATURES  # A program says by its exit status what it does not support.
    return factory  # type: ignore[no-any-return]


def _words(spec: str) -> list[str]:
    words = shlex.shlex(spec.strip().removeprefix(PREFIX), posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = ""  # A Windows path has backslashes.
    try:
        return list(words)
    except ValueError:
        raise refuse(spec, "has a quote that is not closed", "kernel") from None


def _way_to_run(program: str) -> str:
    """Advice for a program that is not on the path."""
    if not os.path.isfile(program):
        return "there is no such program"
    if os.access(program, os.X_OK):
        return f"write ./{program}"
    return "make it executable, or name its interpreter first"


class Command:
    """A kernel that runs a program, which fails if it writes nothing for `timeout` seconds.

    It accepts `native` and ignores it, since a program always runs in its own order.
    """

    timeout: float | None = None

    def __init__(self, arguments: list[str], native: bool = False):
        self._arguments = arguments
        self._counts: dict[str, int] = {}

    def work_counts(self) -> dict[str, int]:
        """From lines such as `work_count swaps 12`, at the end of the program's standard error."""
        return self._counts

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        from worldviews.kernels.document import document
        from worldviews.trace.reading import parse_records

        # The input is a file: a program may write before it has read, and a pipe would then jam.
        with tempfile.TemporaryFile() as given:
            given.writelines(piece.encode() for piece in document(model, draws))
            given.seek(0)
            program = _Program(self._arguments, given, self.timeout)
        output: Any = io.BufferedReader(program)
        fault = None

        def records() -> Iterator[Record]:
            """The program is blamed for an error in parsing, but not for one that the recorder raises."""
            nonlocal fault
            try:
                yield from parse_records(output, Names.of(model))
            except ModelError as error:
                fault = f"wrote bad output: {error}" if program.has_written else "wrote nothing"

        try:
            for record in records():
                recorder.record(*record)
            if fault and not program.at_end:
                program.wait(_EXIT_SECONDS)  # Nobody reads its output any more, so it may never exit.
            else:
                program.wait(None)
        finally:
            program.end()
        program.raise_failure(fault)
        self._counts = {name.decode(): int(count) for name, count in _COUNT.findall(program.tail)}


class _Program(io.RawIOBase):
    """A running program, which reads as its standard output.

    One thread ends the program if it is silent for too long. Another keeps the `tail` of its standard error.
    """

    def __init__(self, arguments: list[str], given: IO[bytes], timeout: float | None):
        try:
            self._tree = ProcessTree(arguments, given)
        except OSError as error:
            raise CommandFailed(f"cannot be started: {os_error_text(error)}", ("kernel",)) from None
        self._process: Any = self._tree.program
        self._timeout = timeout
        self.has_written = False
        self.at_end = False
        self.tail = b""
        # Silence counts only while we wait for the program. While it waits for us, it is not at fault.
        self._awaited = False
        self._silence = 0.0
        self._timed_out = False
        self._killed = False
        self._timer = threading.Thread(target=self._time_silence, daemon=True)
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._timer.start()
        self._error_reader.start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._awaited = True
        count: int = self._process.stdout.readinto(buffer)
        self.at_end = not count
        if bytes(buffer[:count]).strip():  # Output that is only white space counts as silence.
            self.has_written = True
            self._awaited = False
            self._silence = 0.0
        return count

    def wait(self, seconds: float | None) -> None:
        """Wait until the program has ended or timed out, or for at most `seconds`."""
        self._awaited = True
        self._timer.join(seconds)  # That thread ends when the program does.

    def end(self) -> None:
        """End the program, and all that it has started."""
        self._kill()
        self._process.wait()
        self._process.stdout.close()
        self._timer.join(_EXIT_SECONDS)
        self._error_reader.join(_EXIT_SECONDS)

    def _time_silence(self) -> None:
        while self._process.poll() is None and not self._timed_out:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_POLL_SECONDS)
            if self._awaited:
                self._silence += _POLL_SECONDS
            if self._timeout and self._silence > self._timeout:
                self._timed_out = True
        self._kill()  # Even if it has exited, its children could hold the pipes open.

    def _read_errors(self) -> None:
        with self._process.stderr as errors:
            while text := errors.read(_READ_BYTES):
                self.tail = (self.tail + text)[-_TAIL_BYTES:]

    def _kill(self) -> None:
        if self._process.poll() is None:
            self._killed = True
        self._tree.end()

    def raise_failure(self, fault: str | None) -> None:
        """After `end`, raise an error if the program has failed or its output has a `fault`."""
        status = None if self._killed else self._process.returncode
        lines = self.tail.decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
        if status == UNSUPPORTED:
            raise Unsupported(*lines[-1:])  # Its last line, if it wrote one, gives the reason.
        if self._timed_out:
            problem = f"ran long: it wrote nothing for {self._timeout:g} seconds"
            raise CommandTimedOut(_with_errors(problem, lines), ("kernel",))
        # A bad exit status comes before a fault in the output, which it explains.
        if status:
            raise CommandFailed(_with_errors(_status_in_words(status), lines), ("kernel",))
        if fault:
            raise CommandFailed(_with_errors(fault, lines), ("kernel",))


def _status_in_words(status: int) -> str:
    if status == OUT_OF_DRAWS:
        return "ran out of draws: it uses many more than the model needs"
    if status < 0:
        return f"ended with signal {-status}, {signal.strsignal(-status)}"
    return f"ended with status {status}"


def _with_errors(problem: str, lines: list[str]) -> str:
    """`problem`, followed by the last `lines` of the program's standard error."""
    if not lines:
        return problem
    return f"{problem}; its standard error ends:" + "".join(f"\n    {line}" for line in lines)
