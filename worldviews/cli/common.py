"""Options and output that several commands share."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any, TextIO, TypeVar

import typer

from worldviews.errors import ModelError
from worldviews.support.tables import Block, printable, write

if TYPE_CHECKING:
    from worldviews.model import Model
    from worldviews.programs import Programs

M = TypeVar("M", "Model", "Programs")

FOUR_KERNELS = "event,activity,three-phase,process"

ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a bundled model's name.")
]
RunnableArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        help="A model file, a bundled model's name, or FILE.py of programs, whose code is run. "
        "FILE.py:A,B takes only those programs.",
    ),
]
KernelOption = Annotated[
    str,
    typer.Option(
        metavar="K", help="event, activity, three-phase, process, compiled, module:Class, or a program."
    ),
]
KernelsOption = Annotated[
    str,
    typer.Option(
        metavar="A,B",
        help="Kernels by name or as module:Class, with commas between. "
        "To choose an event list, add +heap, +sorted or +calendar to event or three-phase.",
    ),
]
SeedOption = Annotated[int | None, typer.Option(metavar="N", help="Replace the model's seed.")]
UntilOption = Annotated[float | None, typer.Option(metavar="T", help="Replace the model's end time.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replace any key, as in stations.cut.servers=3. Repeatable."
    ),
]
NativeOption = Annotated[
    bool, typer.Option("--native", help="Order simultaneous events in each world view's own textbook way.")
]

_json_output: TextIO | None = None  # standard output, while it is reserved


@contextmanager
def _output_reserved_for_json() -> Iterator[None]:
    """What a user's program or kernel prints goes to standard error, where it cannot spoil the JSON."""
    global _json_output
    _json_output = sys.stdout
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_output = None


def _reserve_output(context: typer.Context, as_json: bool) -> bool:
    if as_json:
        # `main` owns this stack. The context's own would stay open if a later option were refused.
        context.obj.enter_context(_output_reserved_for_json())
    return as_json


JsonOption = Annotated[
    bool, typer.Option("--json", help="Print JSON in place of tables.", callback=_reserve_output)
]


def open_model(
    path: str, settings: Iterable[str] | None = None, seed: int | None = None, until: float | None = None
) -> "Model":
    """The model that a command's MODEL, --set, --seed and --until describe."""
    from worldviews.model import load
    from worldviews.model.overrides import parse_setting, with_values

    return _with_flags(with_values(load(path), dict(map(parse_setting, settings or ()))), seed, until)


def open_runnable(
    path: str, settings: Iterable[str] | None = None, seed: int | None = None, until: float | None = None
) -> "Model | Programs":
    """The same for a command that also takes a file of programs."""
    from worldviews.model.overrides import parse_setting
    from worldviews.programs import is_written, programs_of

    if not is_written(path):
        return open_model(path, settings, seed, until)
    changes = dict(map(parse_setting, settings or ()))
    with redirect_stdout(sys.stderr):  # what the file prints must not spoil --json
        return _with_flags(programs_of(path).replace(**changes), seed, until)


def _with_flags(model: M, seed: int | None, until: float | None) -> M:
    try:
        flags = {key: value for key, value in (("seed", seed), ("until", until)) if value is not None}
        return model.replace(**flags) if flags else model
    except ModelError as error:
        raise ModelError(error.problem, (f"--{error.path[0]}",), value=error.value) from None


def show(blocks: Iterable[Block]) -> None:
    write(blocks, sys.stdout)


def show_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False), file=_json_output or sys.stdout, flush=True)


def conclude(result: Any, as_json: bool) -> None:
    """Print the result of a check, and exit with 1 unless it passed."""
    if as_json:
        show_json(result.to_dict())
    else:
        show(result.tables())
    raise typer.Exit(0 if result.passed else 1)


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)
