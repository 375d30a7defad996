"""The kernel `cmd:PROGRAM`, which runs a simulator that is written in any language.

The program reads a model and its random draws as one JSON document on its standard input, and writes its
records as CSV on its standard output. `docs/kernel-protocol.md` describes both.

The registry calls `command_factory`, whose result makes a `Command` for each run. `_Program` looks after the
running process: it ends one that stays silent too long, and turns a failure into a message.
"""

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

from worldviews.errors import ModelError, Unsupported, bad_value
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.streams import Draws
from worldviews.support.files import os_error_text
from worldviews.support.process_trees import ProcessTree
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Record

PREFIX = "cmd:"
_KEY_PATH = ("kernel",)  # A `ModelError` names the key that is at fault, and here that is the kernel.

# These exit statuses have a special meaning.
OUT_OF_DRAWS = 75  # The program needed more draws than the document gave it.
UNSUPPORTED = 77  # The program does not support the model. Automake's tests use this status for a skip too.

# The last bytes of a program's standard error are kept, and a message shows the last lines of those.
_TAIL_BYTES = 2000
_TAIL_LINES = 10

_WORK_COUNT = re.compile(rb"^work_count (\w+) (\d+)\r?$", re.MULTILINE)
_READ_BYTES = 65536
_POLL_SECONDS = 0.05  # how often the silence of a program is checked
_EXIT_SECONDS = 0.5  # After bad output, a program has this long to exit and say why.
_THREAD_SECONDS = 0.5  # Once a program has ended, each thread that watched it has this long to finish.


class CommandFailed(ModelError):
    """The program is at fault, not the model."""


class CommandTimedOut(CommandFailed):
    """The program has written nothing for too long."""


def command_factory(spec: str) -> Callable[..., "Command"]:
    """Return a factory of kernels for a `spec` such as "cmd:./sim --fast"."""
    arguments = _words(spec)
    if not arguments:
        raise bad_value(spec, "names no program; write one such as cmd:./sim", "kernel")
    if shutil.which(arguments[0]) is None:
        raise bad_value(spec, f"cannot be run; {_way_to_run(arguments[0])}", "kernel")
    factory: Any = partial(Command, arguments)
    factory.features = ALL_FEATURES  # A program says by its exit status what it does not support.
    return factory  # type: ignore[no-any-return]


def _words(spec: str) -> list[str]:
    """Split `spec` into the program and its arguments. Quotes group words, and nothing else is special."""
    words = shlex.shlex(spec.strip().removeprefix(PREFIX), posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = ""  # A Windows path has backslashes.
    try:
        return list(words)
    except ValueError:
        raise bad_value(spec, "has a quote that is not closed", "kernel") from None


def _way_to_run(program: str) -> str:
    """Return advice for a program that cannot be found on the path."""
    if not os.path.isfile(program):
        return "there is no such program"
    if os.access(program, os.X_OK):
        return f"write ./{program}"
    return "make it executable, or name its interpreter first"


class Command:
    """A kernel that runs a program, and passes the records that it writes to the recorder.

    Every kernel takes the flag `native`, which asks it to order simultaneous steps in its own way. This
    kernel ignores the flag, since the program alone decides that order.
    """

    timeout: float | None = None  # If a caller sets this, the program fails after so many silent seconds.

    def __init__(self, arguments: list[str], native: bool = False):
        self._arguments = arguments
        self._counts: dict[str, int] = {}

    def work_counts(self) -> dict[str, int]:
        """Return the counts that end the program's standard error, in lines like `work_count swaps 12`."""
        return self._counts

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        from worldviews.kernels.document import document
        from worldviews.trace.reading import parse_records

        # The input is a file rather than a pipe. If a program wrote before it had read all its input, both
        # pipes could fill up, and each side would wait for the other.
        with tempfile.TemporaryFile() as input_file:
            input_file.writelines(piece.encode() for piece in document(model, draws))
            input_file.seek(0)
            program = _Program(self._arguments, input_file, self.timeout)
        output: Any = io.BufferedReader(program)
        output_problem = None  # what is wrong with the output, if it cannot be parsed

        def records() -> Iterator[Record]:
            """Yield the program's records. If one cannot be parsed, set `output_problem` and stop.

            The `try` is in a generator so that it does not also catch the errors that the recorder raises,
            which are not the fault of the output.
            """
            nonlocal output_problem
            try:
                yield from parse_records(output, Names.of(model))
            except ModelError as error:
                output_problem = f"wrote bad output: {error}" if program.has_written else "wrote nothing"

        try:
            for record in records():
                recorder.record(*record)
            if output_problem and not program.at_end:
                # Nobody reads its output any more, so the program may wait at a full pipe and never exit.
                program.wait(_EXIT_SECONDS)
            else:
                program.wait(None)
        finally:
            program.end()
        program.raise_failure(output_problem)
        self._counts = {name.decode(): int(count) for name, count in _WORK_COUNT.findall(program.error_tail)}


class _Program(io.RawIOBase):
    """A running program. Reading from this object reads the program's standard output.

    `input_file` becomes its standard input. One thread ends the program if it is silent for `timeout`
    seconds. Another thread reads its standard error, and keeps the last bytes in `error_tail`.
    """

    def __init__(self, arguments: list[str], input_file: IO[bytes], timeout: float | None):
        try:
            self._tree = ProcessTree(arguments, input_file)  # the program, and any processes that it starts
        except OSError as error:
            raise CommandFailed(f"cannot be started: {os_error_text(error)}", _KEY_PATH) from None
        self._process: Any = self._tree.program
        self._timeout = timeout
        self.has_written = False  # whether its output has had anything but white space
        self.at_end = False  # whether all its output has been read
        self.error_tail = b""
        # Silence counts only while we are waiting for the program. While we are busy with its earlier output,
        # it may be held up by a full pipe, which is not its fault.
        self._is_waited_for = False
        self._silence = 0.0  # in seconds
        self._timed_out = False
        self._killed = False  # whether we ended it, in which case its exit status means nothing
        self._timer = threading.Thread(target=self._time_silence, daemon=True)
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._timer.start()
        self._error_reader.start()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._is_waited_for = True
        count: int = self._process.stdout.readinto(buffer)
        self.at_end = not count
        if bytes(buffer[:count]).strip():  # Output that is only white space counts as silence.
            self.has_written = True
            self._is_waited_for = False
            self._silence = 0.0
        return count

    def wait(self, seconds: float | None) -> None:
        """Wait until the program has ended or timed out, or for at most `seconds`."""
        self._is_waited_for = True
        self._timer.join(seconds)  # The timer thread ends when the program exits or times out.

    def end(self) -> None:
        """End the program, and all that it has started."""
        self._kill()
        self._process.wait()
        self._process.stdout.close()
        self._timer.join(_THREAD_SECONDS)
        self._error_reader.join(_THREAD_SECONDS)

    def _time_silence(self) -> None:
        """Add up the silence until the program exits or times out. The thread `_timer` runs this."""
        while self._process.poll() is None and not self._timed_out:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_POLL_SECONDS)
            if self._is_waited_for:
                self._silence += _POLL_SECONDS
            if self._timeout and self._silence > self._timeout:
                self._timed_out = True
        self._kill()  # Even if it has exited, its children could hold the pipes open.

    def _read_errors(self) -> None:
        with self._process.stderr as errors:
            while text := errors.read(_READ_BYTES):
                self.error_tail = (self.error_tail + text)[-_TAIL_BYTES:]

    def _kill(self) -> None:
        if self._process.poll() is None:
            self._killed = True
        self._tree.end()

    def raise_failure(self, output_problem: str | None) -> None:
        """After `end`, raise an error if the program has failed, or if there is an `output_problem`."""
        status = None if self._killed else self._process.returncode
        lines = self.error_tail.decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
        if status == UNSUPPORTED:
            raise Unsupported(*lines[-1:])  # The last line of its standard error, if any, gives the reason.
        if self._timed_out:
            problem = f"ran long: it wrote nothing for {self._timeout:g} seconds"
            raise CommandTimedOut(_with_standard_error(problem, lines), _KEY_PATH)
        # A program that crashes often leaves bad output too. The exit status is the cause, so report that.
        if status:
            raise CommandFailed(_with_standard_error(_status_in_words(status), lines), _KEY_PATH)
        if output_problem:
            raise CommandFailed(_with_standard_error(output_problem, lines), _KEY_PATH)


def _status_in_words(status: int) -> str:
    if status == OUT_OF_DRAWS:
        return "ran out of draws: it uses many more than the model needs"
    if status < 0:  # `subprocess` reports a signal as its negated number.
        return f"ended with signal {-status}, {signal.strsignal(-status)}"
    return f"ended with status {status}"


def _with_standard_error(problem: str, lines: list[str]) -> str:
    """Return `problem`, followed by the last `lines` of the program's standard error."""
    if not lines:
        return problem
    return f"{problem}; its standard error ends:" + "".join(f"\n    {line}" for line in lines)
