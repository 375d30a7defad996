"""The command line.

The commands are in `checking`, `running`, `observations` and `showing`. Each imports the heavy parts of the
package only when it runs, so that `--help` is quick.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Annotated

import typer

import worldviews
from worldviews.cli import checking, observations, running, showing
from worldviews.cli.ending import plain_failures, unwinding_at_signals
from worldviews.cli.groups import with_groups_expanded
from worldviews.support.code_pages import use_stand_ins
from worldviews.support.files import printing_notices, protecting_inputs
from worldviews.support.garbage import infrequent_gc
from worldviews.support.progress import showing_progress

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
