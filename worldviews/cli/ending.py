"""How a command ends: each kind of failure has one line and a status of its own."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from worldviews.errors import ModelError
from worldviews.support.files import os_error_text
from worldviews.support.tables import replace_control_chars

_BAD_INPUT = 2
_READER_GONE = 141  # what a shell reports for SIGPIPE


@contextmanager
def plain_failures() -> Iterator[None]:
    """Turn bad input and failures of the machine into one line and an exit status.

    Status 1 then always means a failed check, and a traceback always means a fault in code.
    """
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # a write that failed only as Python exits could not be caught
    except ModelError as error:
        _fail(str(error))
    except MemoryError as error:
        error.__traceback__ = None  # its frames hold what filled the memory
        _fail("out of memory; shorten the run, or look for a queue that grows without end")
    except BrokenPipeError:
        _reader_gone()
    except SystemExit as ending:
        if isinstance(ending.__context__, BrokenPipeError):  # click and rich turn it into status 1
            _reader_gone()
        raise
    except OSError as error:
        _discard_output()
        what = "the output cannot be written" if error.filename is None else error.filename
        _fail(f"{what}: {os_error_text(error)}")


@contextmanager
def unwinding_at_signals() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that half-written files and child processes are cleared away.

    Afterwards the process dies of the signal, as its sender expects.
    """
    received: list[int] = []
    process = os.getpid()

    def unwind(number: int, frame: object) -> None:
        if os.getpid() != process:  # a forked worker has nothing of ours to clear away
            _die_of(number)
        if not received:
            received.append(number)
            raise KeyboardInterrupt

    handled = _signals_to_handle()
    for number in handled:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
        if received:
            _die_of(received[0])


def _signals_to_handle() -> list[int]:
    """SIGTERM and SIGHUP, where the system has them and nobody else handles or ignores them."""
    if threading.current_thread() is not threading.main_thread():
        return []  # only the main thread may set a handler
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]


def _die_of(number: int) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _fail(problem: str) -> NoReturn:
    with suppress(OSError):
        print(f"error: {replace_control_chars(problem)}", file=sys.stderr, flush=True)
    sys.exit(_BAD_INPUT)


def _reader_gone() -> NoReturn:
    _discard_output()
    sys.exit(_READER_GONE)


def _discard_output() -> None:
    """Send a broken stream to the null device, or Python's flush at exit would fail and change the status."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
