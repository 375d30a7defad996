"""The command line.

The commands are in `checking`, `running`, `observations` and `showing`. Each imports the heavy parts of the
package only when it runs, so that `--help` is quick.
"""

import inspect
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated, NoReturn

import typer

import worldviews
from worldviews.cli import checking, observations, running, showing
from worldviews.cli.options import with_groups_expanded
from worldviews.errors import ModelError
from worldviews.support.files import os_error_text, printing_notices, protecting_inputs
from worldviews.support.garbage import infrequent_gc
from worldviews.support.progress import showing_progress
from worldviews.support.tables import replace_control_chars, use_stand_ins

# `--help` lists the commands in this order, and then `golden`.
_COMMANDS: dict[str, Callable[..., None]] = {
    "compare": checking.compare_command,
    "run": running.run_command,
    "sweep": running.sweep_command,
    "fit": observations.fit_command,
    "validate": observations.validate_command,
    "theory": showing.theory_command,
    "report": showing.report_command,
    "table": showing.table_command,
    "show": showing.show_command,
    "models": showing.models_command,
    "diff": checking.diff_command,
    "ties": checking.ties_command,
    "audit": checking.audit_command,
    "fuzz": checking.fuzz_command,
    "export": showing.export_command,
}
_GOLDEN_SUMMARY = "Pin trajectories, and check later that they have not changed."


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if sys.stdout is None:
        print("error: the output cannot be written: standard output is closed", file=sys.stderr)
        sys.exit(2)
    for stream in (sys.stdout, sys.stderr):
        use_stand_ins(stream)
    with (
        unwinding_at_signals(),
        plain_failures(),
        protecting_inputs(),
        printing_notices(),
        showing_progress(),
        infrequent_gc(),  # a command's imports alone would set off a hundred collections
        ExitStack() as until_the_end,
    ):
        app = application(only=arguments[0] if arguments else None)
        app(arguments, prog_name="worldviews", obj=until_the_end)


def application(only: str | None = None) -> typer.Typer:
    """The Typer application. If `only` names a command, the others are left out, which starts sooner."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    if only in _COMMANDS:
        _add_command(app, only, _COMMANDS[only])
        return app
    for name, function in _COMMANDS.items():
        _add_command(app, name, function)
    golden = typer.Typer(no_args_is_help=True, help=_GOLDEN_SUMMARY, short_help=_GOLDEN_SUMMARY)
    _add_command(golden, "record", checking.golden_record_command)
    _add_command(golden, "check", checking.golden_check_command)
    app.add_typer(golden, name="golden")
    return app


def _add_command(app: typer.Typer, name: str, function: Callable[..., None]) -> None:
    # The list of commands wraps a `short_help`, whereas it would cut a docstring short.
    app.command(name, short_help=inspect.getdoc(function))(with_groups_expanded(function))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"worldviews {worldviews.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """One model, four world views of discrete-event simulation, identical trajectories.

    Exit status: 0 done, 1 the kernels differ or a check failed, 2 bad input or a failure of the machine.
    """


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
