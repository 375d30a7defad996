"""The command line. Each command has a module, which imports the heavy parts only when it runs."""

import sys
from contextlib import ExitStack
from importlib import import_module
from typing import Annotated

import typer

import worldviews
from worldviews.cli.ending import plain_failures, unwinding_at_signals
from worldviews.support.code_pages import use_stand_ins
from worldviews.support.files import sparing_inputs, telling
from worldviews.support.garbage import rare_collections
from worldviews.support.progress import showing_progress

# In the order of `--help`. The module of each has a function, or a Typer app, named `command`.
_COMMANDS = (
    "compare",
    "run",
    "sweep",
    "fit",
    "validate",
    "theory",
    "report",
    "table",
    "show",
    "models",
    "diff",
    "ties",
    "audit",
    "fuzz",
    "golden",
    "export",
)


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


def application(only: str | None = None) -> typer.Typer:
    """All commands or, to start sooner, `only` one."""
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in [only] if only in _COMMANDS else _COMMANDS:
        command = import_module(f"worldviews.cli.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if sys.stdout is None:
        print("error: the output cannot be written: standard output is closed", file=sys.stderr)
        sys.exit(2)
    for stream in (sys.stdout, sys.stderr):
        use_stand_ins(stream)
    # The imports alone would set off a hundred collections.
    with (
        unwinding_at_signals(),
        plain_failures(),
        sparing_inputs(),
        telling(),
        showing_progress(),
        rare_collections(),
        ExitStack() as until_the_end,
    ):
        application(arguments[0] if arguments else None)(arguments, prog_name="worldviews", obj=until_the_end)
