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
from worldviews.support.files import reason
from worldviews.support.process_trees import ProcessTree
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Record

PREFIX = "cmd:"
OUT_OF_DRAWS, UNSUPPORTED = 75, 77  # exit statuses; Automake's tests skip with the second
_TAIL_BYTES, _TAIL_LINES = 2000, 10
_COUNT = re.compile(rb"^work_count (\w+) (\d+)\r?$", re.MULTILINE)
_POLL_SECONDS = 0.05
_EXIT_SECONDS = 0.5  # for a program that has written bad output to exit, and for its errors to be read


class CommandFailed(ModelError):
    """The program is at fault, not the model."""


class CommandTimedOut(CommandFailed):
    pass


def command_factory(spec: str) -> Callable[..., "Command"]:
    """What makes the kernel `cmd:PROGRAM ARGUMENTS`. Quotes group words, and nothing else is special."""
    words = shlex.shlex(spec.strip().removeprefix(PREFIX), posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""  # a Windows path has backslashes
    try:
        arguments = list(words)
    except ValueError:
        raise refuse(spec, "has a quote that is not closed", "kernel") from None
    if not arguments:
        raise refuse(spec, "names no program; write one such as cmd:./sim", "kernel")
    if shutil.which(arguments[0]) is None:
        way_out = "there is no such program"
        if os.path.isfile(arguments[0]):
            executable = os.access(arguments[0], os.X_OK)
            way_out = (
                f"write ./{arguments[0]}"
                if executable
                else "make it executable, or name its interpreter first"
            )
        raise refuse(spec, f"cannot be run; {way_out}", "kernel")
    factory: Any = partial(Command, arguments)
    factory.features = ALL_FEATURES  # a program says by its exit status what it does not support
    return factory  # type: ignore[no-any-return]


class Command:
    """The program fails if it writes nothing for `timeout` seconds. Its order is always its `native` one."""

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
        fault = None

        def records() -> Iterator[Record]:
            nonlocal fault
            try:
                yield from parse_records(output, Names.of(model))
            except ModelError as error:
                fault = f"wrote bad output: {error}" if program.has_written else "wrote nothing"

        output: Any = io.BufferedReader(program)
        try:
            for record in records():
                recorder.record(*record)
            program.wait(_EXIT_SECONDS if fault and not program.at_end else None)
        finally:
            program.end()
        program.raise_failure(fault)
        self._counts = {name.decode(): int(count) for name, count in _COUNT.findall(program.tail)}


class _Program(io.RawIOBase):
    """A running program's standard output. It keeps the end of the standard error."""

    def __init__(self, arguments: list[str], given: IO[bytes], timeout: float | None):
        try:
            self._tree = ProcessTree(arguments, given)
        except OSError as error:
            raise CommandFailed(f"cannot be started: {reason(error)}", ("kernel",)) from None
        self._process: Any = self._tree.program
        self.has_written = self.at_end = False
        self._timeout = timeout
        self.tail = b""
        self._silence = 0.0  # the time spent waiting for it; while it waits for us, it is not at fault
        self._awaited = self._timed_out = self._killed = False
        self._threads = [threading.Thread(target=task, daemon=True) for task in (self._watch, self._listen)]
        for thread in self._threads:
            thread.start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._awaited = True
        count: int = self._process.stdout.readinto(buffer)
        self.at_end = not count
        if bytes(buffer[:count]).strip():
            self.has_written, self._awaited, self._silence = True, False, 0.0
        return count

    def wait(self, seconds: float | None) -> None:
        self._awaited = True
        self._threads[0].join(seconds)

    def end(self) -> None:
        """End the program, and all that it has started."""
        self._kill()
        self._process.wait()
        self._process.stdout.close()
        for thread in self._threads:
            thread.join(_EXIT_SECONDS)

    def _watch(self) -> None:
        while self._process.poll() is None and not self._timed_out:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_POLL_SECONDS)
            if self._awaited:
                self._silence += _POLL_SECONDS
            if self._timeout and self._silence > self._timeout:
                self._timed_out = True
        self._kill()  # its children too, which could hold the pipes open

    def _listen(self) -> None:
        with self._process.stderr as errors:
            while text := errors.read(1 << 16):
                self.tail = (self.tail + text)[-_TAIL_BYTES:]

    def _kill(self) -> None:
        if self._process.poll() is None:
            self._killed = True
        self._tree.end()

    def raise_failure(self, fault: str | None) -> None:
        """After `end`. A bad exit status comes before a `fault` in the output, which it explains."""
        status = None if self._killed else self._process.returncode
        lines = self.tail.decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
        if status == UNSUPPORTED:
            raise Unsupported(*lines[-1:])
        if self._timed_out:
            fault = f"ran long: it wrote nothing for {self._timeout:g} seconds"
        elif status == OUT_OF_DRAWS:
            fault = "ran out of draws: it uses many more than the model needs"
        elif status:
            ending = f"signal {-status}, {signal.strsignal(-status)}" if status < 0 else f"status {status}"
            fault = f"ended with {ending}"
        if fault:
            tail = "".join(f"\n    {line}" for line in lines)
            problem = f"{fault}; its standard error ends:{tail}" if tail else fault
            raise (CommandTimedOut if self._timed_out else CommandFailed)(problem, ("kernel",))
