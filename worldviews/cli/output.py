"""Helpers with which the commands print their results, write their files and exit.

Results go to standard output, as tables or, with `--json`, as JSON. Notes and warnings go to standard error.
A user's own kernel or program may call `print` too, which would corrupt the JSON. So `--json` redirects
`sys.stdout` to standard error for the whole command, and only `print_json` writes to the real output.
"""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import PurePath
from typing import Annotated, Any, NoReturn, Protocol, TextIO

import typer

from worldviews.cli.options import flag_for, only_given
from worldviews.errors import bad_value
from worldviews.support.files import atomic_write, check_writable
from worldviews.support.tables import Block, replace_control_chars, write_blocks

_PICTURE_FORMATS = ("png", "svg", "pdf")

_json_output: TextIO | None = None  # this holds the real standard output while `sys.stdout` is redirected


class Printable(Protocol):
    """A result that can be printed as JSON, from `to_dict`, or as lines and tables, from `tables`."""

    def to_dict(self) -> dict[str, Any]: ...

    def tables(self) -> Iterable[Block]: ...


@contextmanager
def _redirecting_stdout() -> Iterator[None]:
    global _json_output
    _json_output = sys.stdout
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_output = None


def _on_json_option(context: typer.Context, as_json: bool) -> bool:
    """Start the redirection. Typer calls this as it parses the options, and uses the value returned."""
    if as_json:
        # `context.obj` is an `ExitStack` that `main` closes when the command ends. Typer's own
        # `context.with_resource` would never end the redirection if a later option failed to parse.
        context.obj.enter_context(_redirecting_stdout())
    return as_json


JsonOption = Annotated[
    bool, typer.Option("--json", help="Print JSON in place of tables.", callback=_on_json_option)
]


def print_result(result: Printable, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print_tables(result.tables())


def print_tables(blocks: Iterable[Block]) -> None:
    write_blocks(blocks, sys.stdout)


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False), file=_json_output or sys.stdout, flush=True)


def print_bytes(pieces: Iterable[bytes]) -> None:
    """Print bytes as they are. This is for content that must stay UTF-8, whatever the console's encoding."""
    sys.stdout.flush()
    sys.stdout.buffer.writelines(pieces)
    sys.stdout.buffer.flush()


def print_note(message: str) -> None:
    print(replace_control_chars(message), file=sys.stderr)


def warn(message: str) -> None:
    print_note(f"warning: {message}")


def exit_with_status(*, passed: bool) -> NoReturn:
    """End the command, with the status 0 if its check passed and 1 if it failed."""
    raise typer.Exit(0 if passed else 1)


def check_outputs(**paths: str | None) -> None:
    """Raise an error, before a long run, if output files cannot be written or would overwrite one another.

    Each keyword is the name of the option that gave the path, as in `check_outputs(trace="a.csv", csv=None)`.
    """
    option_of_file: dict[str, str] = {}
    for name, path in only_given(**paths).items():
        option = flag_for(name)
        if not path:
            raise bad_value(path, "is empty; name a file", option)
        is_pipe_or_device = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
        if is_pipe_or_device:
            # There is nothing to overwrite. And if a pipe were opened and closed as a trial, its reader would
            # take that for the end of the data.
            continue
        file = os.path.realpath(path)
        if file in option_of_file:
            raise bad_value(path, f"is also the file of {option_of_file[file]}; name another", option)
        option_of_file[file] = option
        check_writable(path)


def check_picture_format(plot: str | None) -> None:
    if plot and _picture_format(plot) not in _PICTURE_FORMATS:
        raise bad_value(plot, "must end in .png, .svg or .pdf", "--plot")


def save_picture(path: str, draw: Callable[..., Any]) -> None:
    """Save a plot. `draw(figure=...)` must draw on the blank matplotlib figure given, and return it."""
    from matplotlib.figure import Figure

    figure = draw(figure=Figure(figsize=(8, 4)))
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=_picture_format(path), dpi=120)


def _picture_format(path: str) -> str:
    return PurePath(path).suffix.removeprefix(".").lower()
