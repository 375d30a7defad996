"""What a command prints, as tables or as JSON, and the files that it writes."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import PurePath
from typing import Annotated, Any, NoReturn, Protocol, TextIO

import typer

from worldviews.cli.options import flag, given
from worldviews.errors import bad_value
from worldviews.support.files import atomic_write, check_writable
from worldviews.support.tables import Block, replace_control_chars, write_blocks

_PICTURE_FORMATS = ("png", "svg", "pdf")

_json_output: TextIO | None = None  # this is the real standard output while it is reserved for JSON


class Printable(Protocol):
    """A result with a form for programs and a form for people."""

    def to_dict(self) -> dict[str, Any]: ...

    def tables(self) -> Iterable[Block]: ...


@contextmanager
def _output_reserved_for_json() -> Iterator[None]:
    """Send what a user's program or kernel prints to standard error, where it cannot spoil the JSON."""
    global _json_output
    _json_output = sys.stdout
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_output = None


def _reserve_output(context: typer.Context, as_json: bool) -> bool:
    if as_json:
        # `obj` is an ExitStack that `main` closes. The context's own would stay open if a later option
        # were refused.
        context.obj.enter_context(_output_reserved_for_json())
    return as_json


JsonOption = Annotated[
    bool, typer.Option("--json", help="Print JSON in place of tables.", callback=_reserve_output)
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
    """Print the content of a file whose readers expect UTF-8, whatever the console's code page."""
    sys.stdout.flush()
    sys.stdout.buffer.writelines(pieces)
    sys.stdout.buffer.flush()


def note(message: str) -> None:
    print(replace_control_chars(message), file=sys.stderr)


def warn(message: str) -> None:
    note(f"warning: {message}")


def finish(*, passed: bool) -> NoReturn:
    """Exit with the status of a check."""
    raise typer.Exit(0 if passed else 1)


def check_outputs(**paths: str | None) -> None:
    """Refuse, before any time is spent, files that cannot be written or that would overwrite one another.

    Each keyword is the name of the option that gave the path.
    """
    option_of_file: dict[str, str] = {}
    for name, path in given(**paths).items():
        option = flag(name)
        if not path:
            raise bad_value(path, "is empty; name a file", option)
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            continue  # a pipe or a device may be opened only once
        file = os.path.realpath(path)
        if file in option_of_file:
            raise bad_value(path, f"is also the file of {option_of_file[file]}; name another", option)
        option_of_file[file] = option
        check_writable(path)


def check_picture_format(plot: str | None) -> None:
    if plot and _picture_format(plot) not in _PICTURE_FORMATS:
        raise bad_value(plot, "must end in .png, .svg or .pdf", "--plot")


def save_picture(path: str, draw: Callable[..., Any]) -> None:
    """Save the figure that `draw(figure=...)` returns."""
    from matplotlib.figure import Figure

    figure = draw(figure=Figure(figsize=(8, 4)))
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=_picture_format(path), dpi=120)


def _picture_format(path: str) -> str:
    return PurePath(path).suffix.removeprefix(".").lower()
