"""The command line. `main` builds the Typer application, runs one command, and sees to how the process ends.

The commands themselves are in `checking`, `running`, `observations` and `showing`. Scripts rely on the exit
status, so it is 1 only if a check failed. Bad input, or a failure of the machine such as a full disk, gives a
message of one line and the status 2. A traceback therefore always means a fault in code.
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

_ERROR_STATUS = 2
_BROKEN_PIPE_STATUS = 141  # this is what a shell reports for a process that SIGPIPE has killed


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if sys.stdout is None:
        print("error: the output cannot be written: standard output is closed", file=sys.stderr)
        sys.exit(_ERROR_STATUS)
    for stream in (sys.stdout, sys.stderr):
        use_stand_ins(stream)  # if its encoding lacks a symbol such as ±, it writes +/- rather than failing
    with (
        _cleaning_up_at_signals(),
        _reporting_failures(),
        protecting_inputs(),  # no output may overwrite one of the command's input files
        printing_notices(),
        showing_progress(),
        infrequent_gc(),  # a command's imports alone would set off a hundred garbage collections
        ExitStack() as exit_stack,
    ):
        app = application(only=arguments[0] if arguments else None)
        # Typer hands `obj` to the callbacks of options. The callback of `--json` redirects the standard
        # output, and relies on this stack to undo that when the command ends.
        app(arguments, prog_name="worldviews", obj=exit_stack)


def application(only: str | None = None) -> typer.Typer:
    """Return the Typer application. If `only` names a command, the others are left out, to save time."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_top_level)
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
    # In its list of commands, `--help` would cut the docstring short, but it prints a `short_help` in full.
    register = app.command(name, short_help=inspect.getdoc(function))
    register(with_groups_expanded(function))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"worldviews {worldviews.__version__}")
        raise typer.Exit


# Typer takes the text of `worldviews --help`, and the options that precede a command, from this function.
def _top_level(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """One model, four world views of discrete-event simulation, identical trajectories.

    Exit status: 0 done, 1 the kernels differ or a check failed, 2 bad input or a failure of the machine.
    """


@contextmanager
def _reporting_failures() -> Iterator[None]:
    """Turn bad input and failures of the machine into a message of one line and an exit status."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # if this were left until Python exits, a failure could not be caught
    except ModelError as error:
        _exit_with_error(str(error))
    except MemoryError as error:
        error.__traceback__ = None  # this frees what its frames hold, so that there is memory for printing
        _exit_with_error("out of memory; shorten the run, or look for a queue that grows without end")
    except BrokenPipeError:
        _exit_after_broken_pipe()
    except SystemExit as system_exit:
        # The libraries Typer and Rich catch a broken pipe and exit with 1, which would mean a failed check.
        if isinstance(system_exit.__context__, BrokenPipeError):
            _exit_after_broken_pipe()
        raise
    except OSError as error:
        _silence_broken_streams()
        subject = "the output cannot be written" if error.filename is None else error.filename
        _exit_with_error(f"{subject}: {os_error_text(error)}")


def _exit_with_error(problem: str) -> NoReturn:
    with suppress(OSError):
        print(f"error: {replace_control_chars(problem)}", file=sys.stderr, flush=True)
    sys.exit(_ERROR_STATUS)


def _exit_after_broken_pipe() -> NoReturn:
    """Exit without a message. The reader of our output has merely seen enough, as `head` does."""
    _silence_broken_streams()
    sys.exit(_BROKEN_PIPE_STATUS)


def _silence_broken_streams() -> None:
    """Point any standard stream that cannot be written at the null device.

    Python flushes both streams as it exits, and a failure at that point would change the exit status.
    """
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _cleaning_up_at_signals() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that half-written files and child processes are cleaned up.

    By default these signals kill Python at once, without running any `finally` block. Here the process still
    dies of the signal, as its sender expects, but only once the stack has unwound.
    """
    received: list[int] = []
    main_pid = os.getpid()

    def interrupt(number: int, frame: object) -> None:
        if os.getpid() != main_pid:
            _die_of_signal(number)  # a forked worker inherits this handler, but must not clean up
        if not received:  # a second signal must not interrupt the cleaning up
            received.append(number)
            raise KeyboardInterrupt

    handled = _signals_to_handle()
    for number in handled:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
        if received:
            _die_of_signal(received[0])


def _signals_to_handle() -> list[int]:
    """Return SIGTERM and SIGHUP, where the system has them and nobody else handles or ignores them."""
    if threading.current_thread() is not threading.main_thread():
        return []  # only the main thread may set a handler
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in numbers if signal.getsignal(number) is signal.SIG_DFL]


def _die_of_signal(number: int) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
