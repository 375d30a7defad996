"""The options that several commands share, and helpers for checking and passing on their values.

Typer makes a command's options from the parameters of a function. A single shared option is therefore a type
alias, such as `WorkersOption`. Options that always go together form a *group*, such as `ModelOptions`, which
a command takes as one parameter. Typer has no groups, so `with_groups_expanded` provides them.

Many commands accept either a model file or *programs*, which are models written in Python.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from worldviews.errors import ModelError, bad_value
from worldviews.support.progress import progress_bar
from worldviews.support.tables import replace_control_chars

if TYPE_CHECKING:
    from worldviews.model import Model
    from worldviews.programs import Programs

M = TypeVar("M", "Model", "Programs")

FOUR_KERNELS = "event,activity,three-phase,process"
_INTERRUPTED_STATUS = 130  # this is what a shell reports for Ctrl-C
# These two messages follow the name of an option that does not apply.
NEEDS_REPLICATIONS = "needs --replications N; add it"
NOT_FOR_PROGRAMS = "reads a model file's jobs and queues, which programs do not declare"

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
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replace any key, as in stations.cut.servers=3. Repeatable."
    ),
]
NativeOption = Annotated[
    bool, typer.Option("--native", help="Order simultaneous events in each world view's own textbook way.")
]
OnlyReplicationOption = Annotated[
    int | None, typer.Option(metavar="N", help="Run just this replication. The plain run is number 0.")
]
ConfidenceOption = Annotated[
    float | None, typer.Option(metavar="LEVEL", help="The confidence of the intervals.  [default: 0.95]")
]
WorkersOption = Annotated[
    int, typer.Option("--workers", metavar="W", help="Share the work among this many processes.")
]
DaskOption = Annotated[
    str | None,
    typer.Option("--dask", metavar="ADDRESS", help="Do the work on the Dask cluster with this scheduler."),
]


class OptionGroup:
    """The base class of a group of options: a dataclass whose fields are declared like Typer parameters."""


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap `command` so that Typer sees the fields of each group in place of the group.

    For example, `def run(changes: ModelOptions)` appears to Typer as `def run(seed, until, settings)`. When
    Typer calls the wrapper, it packs those three values into a `ModelOptions`, and calls `run` with that.
    """
    groups: dict[str, type[OptionGroup]] = {}  # by the name of the command's parameter
    parameters: list[inspect.Parameter] = []
    for parameter in _parameters(command):
        annotation = parameter.annotation
        if isinstance(annotation, type) and issubclass(annotation, OptionGroup):
            groups[parameter.name] = annotation
            parameters += _parameters(annotation)
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        for name, group in groups.items():
            members = {member.name: values.pop(member.name) for member in _parameters(group)}
            values[name] = group(**members)
        command(**values)

    # Typer reads both of these attributes. If two options have the same name, `Signature` raises an error.
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters of a function or dataclass, made keyword-only so that any order is legal."""
    declared = inspect.signature(function).parameters.values()
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in declared]


@dataclass(frozen=True)
class ModelOptions(OptionGroup):
    """The options that change a model before it is used."""

    seed: Annotated[int | None, typer.Option(metavar="N", help="Replace the model's seed.")] = None
    until: Annotated[float | None, typer.Option(metavar="T", help="Replace the model's end time.")] = None
    settings: SetOption = None

    def load_model(self, path: str) -> "Model":
        """Load the model file at `path`, and apply these options to it."""
        from worldviews.model import load
        from worldviews.model.overrides import with_values

        return self._with_seed_and_end(with_values(load(path), self._parsed_settings()))

    def load_model_or_programs(self, path: str) -> "Model | Programs":
        """Like `load_model`, but `path` may also be a file of programs."""
        from worldviews.programs import programs_of, refers_to_programs

        if not refers_to_programs(path):
            return self.load_model(path)
        settings = self._parsed_settings()
        with redirect_stdout(sys.stderr):  # what the file prints on import must not mix with the result
            return self._with_seed_and_end(programs_of(path).replace(**settings))

    def _parsed_settings(self) -> dict[str, Any]:
        from worldviews.model.overrides import parse_setting

        # Each `--set KEY=VALUE` becomes one item.
        return dict(map(parse_setting, self.settings or ()))

    def _with_seed_and_end(self, model: M) -> M:
        return _replace_keys(model, only_given(seed=self.seed, until=self.until))


@dataclass(frozen=True)
class WaiverOptions(OptionGroup):
    """The options that let a check pass although the trajectories differ in some stated way."""

    accept: Annotated[
        str | None,
        typer.Option(
            metavar="GRADE", help="The worst grade that passes: identical, same_states or same_statistics."
        ),
    ] = None
    tolerance: Annotated[float | None, typer.Option(metavar="T", help="Let times differ by this much.")] = (
        None
    )
    events: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Judge only these kinds of record, such as arrive,start,finish."),
    ] = None
    ignore: Annotated[
        str | None, typer.Option(metavar="servers", help="Let a job take any free server, or name none.")
    ] = None

    def as_keywords(self) -> dict[str, Any]:
        """Return these options as keyword arguments for the library, which uses the same names."""
        return asdict(self)


@dataclass(frozen=True)
class MeasureOptions(OptionGroup):
    """The options that ask for more statistics. Each sets the model's key of the same name."""

    within: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Give the share of waits and of times that are at most each limit."),
    ] = None
    percentiles: Annotated[
        list[str] | None,
        typer.Option(metavar="P,Q", help="Give these percentiles of waits and of times, as in 50,90."),
    ] = None
    every: Annotated[
        float | None,
        typer.Option(
            metavar="T", help="Give arrivals, waits, queue and utilization for each period this long."
        ),
    ] = None
    include_reneged: Annotated[
        bool, typer.Option("--include-reneged", help="Count the waits of jobs that renege, in every figure.")
    ] = False

    def given(self) -> dict[str, Any]:
        """Return the options that the user gave, by name, with lists of numbers still unparsed."""
        return only_given(**asdict(self))

    def applied_to(self, model: "Model | Programs") -> "Model | Programs":
        """Return `model` with the keys that these options set. For programs, any of them is an error."""
        from worldviews.model import Model

        keys = self.given()
        if not isinstance(model, Model):
            refuse_if_given(NOT_FOR_PROGRAMS, **keys)
            return model
        if self.within:
            keys["within"] = _parse_numbers(self.within, "--within", example="5,20, in the model's unit")
        if self.percentiles:
            keys["percentiles"] = _parse_numbers(self.percentiles, "--percentiles", example="50,90")
        return _replace_keys(model, keys)


def _parse_numbers(texts: list[str], option: str, example: str) -> list[Any]:
    """Return the numbers of a repeatable option, whose `texts` "5,20" and "60" give [5, 20, 60].

    `option` is its flag, and `example` is a good value. Both are for the error message.
    """
    from worldviews.model.overrides import parse_value

    values = [parse_value(text.strip()) for text in ",".join(texts).split(",")]
    for value in values:
        if isinstance(value, str):  # `parse_value` returns what it cannot parse as text
            raise bad_value(value, f"must be plain numbers between commas, as in {example}", option)
    return values


def _replace_keys(model: M, keys: dict[str, Any]) -> M:
    """Return `model` with new values for `keys`. An error names the flag, as `--until`, and not the key."""
    if not keys:
        return model
    try:
        return model.replace(**keys)
    except ModelError as error:
        raise ModelError(error.problem, (flag_for(str(error.path[0])),), value=error.value) from None


def flag_for(name: str) -> str:
    """Return the flag of a parameter, such as `--raw-csv` for `raw_csv`."""
    return "--" + name.replace("_", "-")


def only_given(**options: Any) -> dict[str, Any]:
    """Return the options that the user gave. Passing on only these lets the library's defaults apply."""
    return {name: value for name, value in options.items() if _is_given(value)}


def _is_given(value: Any) -> bool:
    # An option that was not given is None, False or []. A given 0 equals False, so that is tested with `is`.
    return value is not None and value is not False and value != []


def refuse_if_given(problem: str, **options: Any) -> None:
    """Raise an error if the user gave any of these options. It names the first, then the `problem`."""
    names = list(only_given(**options))
    if names:
        raise ModelError(problem, (flag_for(names[0]),))


# The library's errors name an argument of a Python function, but the user of a command knows only the flag.
_FLAG_OF_ARGUMENT: dict[str | int, str] = {
    "replication": "--only-replication",
    "replications": "--replications",
    "max_replications": "--max-replications",
    "precision": "--precision",
    "confidence": "--confidence",
    "batches": "--batches",
    "workers": "--workers",
    "show": "--show",
    "jobs": "--jobs",
}


@contextmanager
def errors_naming_flags() -> Iterator[None]:
    """Within this block, an error about an argument of a Python function names the flag instead."""
    try:
        yield
    except ModelError as error:
        # An error about a key of a model has a file or a longer path, and is left as it is.
        if error.file is None and len(error.path) == 1 and error.path[0] in _FLAG_OF_ARGUMENT:
            raise ModelError(error.problem, (_FLAG_OF_ARGUMENT[error.path[0]],), value=error.value) from None
        raise


@contextmanager
def workers_and_progress(
    workers: int, dask: str | None = None, out: str | None = None
) -> Iterator[dict[str, Any]]:
    """Start the workers and the progress bar for many replications, and handle Ctrl-C while they run.

    Yield the keyword arguments that hand them to a function of the library. `dask` is the address of a Dask
    scheduler, if any. `out` is the file, if any, that keeps finished replications so that work can resume.
    """
    from worldviews.support.workers import open_executor

    try:
        with open_executor(workers, dask) as executor, progress_bar("replications") as progress:
            yield {"executor": executor, "progress": progress, **only_given(out=out)}
    except KeyboardInterrupt:
        message = "Interrupted."
        if out:
            message += f" The finished replications are in {out}; the same command resumes."
        print(replace_control_chars(message), file=sys.stderr)
        raise typer.Exit(_INTERRUPTED_STATUS) from None
