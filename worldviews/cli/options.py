"""The options that several commands share, singly and in groups, and the errors that name them."""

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


class OptionGroup:
    """Marks a dataclass as a group of options."""


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer must see it, with one parameter for each option."""
    groups: dict[str, type[OptionGroup]] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in _parameters(command):
        annotation = parameter.annotation
        if isinstance(annotation, type) and issubclass(annotation, OptionGroup):
            groups[parameter.name] = annotation
            parameters += _parameters(annotation)
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            members = {member.name: values.pop(member.name) for member in _parameters(group)}
            values[name] = group(**members)
        command(**values)

    # Typer reads both of these. `Signature` refuses two options of one name.
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of a function or dataclass, made keyword-only so that they may stand in any order."""
    declared = inspect.signature(function).parameters.values()
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in declared]


if TYPE_CHECKING:
    from worldviews.model import Model
    from worldviews.programs import Programs

M = TypeVar("M", "Model", "Programs")

FOUR_KERNELS = "event,activity,three-phase,process"
NEEDS_REPLICATIONS = "needs --replications N; add it"
NOT_FOR_PROGRAMS = "reads a model file's jobs and queues, which programs do not declare"

_INTERRUPTED = 130  # the status that a shell reports for Ctrl-C

# An error from a Python function names its argument, but the user of a command knows only the flag.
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


@dataclass(frozen=True)
class ModelOptions(OptionGroup):
    """The options that change a model before it is used."""

    seed: Annotated[int | None, typer.Option(metavar="N", help="Replace the model's seed.")] = None
    until: Annotated[float | None, typer.Option(metavar="T", help="Replace the model's end time.")] = None
    settings: SetOption = None

    def open_model(self, path: str) -> "Model":
        """The model at `path`, with the changes made."""
        from worldviews.model import load
        from worldviews.model.overrides import with_values

        return self._with_seed_and_end(with_values(load(path), self._parsed_settings()))

    def open_runnable(self, path: str) -> "Model | Programs":
        """Like `open_model`, but `path` may also be a file of programs."""
        from worldviews.programs import programs_of, refers_to_programs

        if not refers_to_programs(path):
            return self.open_model(path)
        settings = self._parsed_settings()
        with redirect_stdout(sys.stderr):  # what the file prints on import must not mix with the result
            return self._with_seed_and_end(programs_of(path).replace(**settings))

    def _parsed_settings(self) -> dict[str, Any]:
        from worldviews.model.overrides import parse_setting

        return dict(map(parse_setting, self.settings or ()))

    def _with_seed_and_end(self, model: M) -> M:
        return _replaced(model, given(seed=self.seed, until=self.until))


@dataclass(frozen=True)
class WaiverOptions(OptionGroup):
    """The options that let a check pass although the trajectories are not identical."""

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

    def keywords(self) -> dict[str, Any]:
        """The waivers as arguments of the Python functions, which have the same names."""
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

    def asked(self) -> dict[str, Any]:
        """The options that were given, as they were typed."""
        return given(**asdict(self))

    def added_to(self, model: "Model | Programs") -> "Model | Programs":
        """`model` with the keys that these options set. Programs take none of them."""
        from worldviews.model import Model

        keys = self.asked()
        if not isinstance(model, Model):
            refuse_options(NOT_FOR_PROGRAMS, **keys)
            return model
        if self.within:
            keys["within"] = _numbers(self.within, "--within", example="5,20, in the model's unit")
        if self.percentiles:
            keys["percentiles"] = _numbers(self.percentiles, "--percentiles", example="50,90")
        return _replaced(model, keys)


def _numbers(texts: list[str], option: str, example: str) -> list[Any]:
    """The numbers of an option that may be repeated, and may hold several with commas between."""
    from worldviews.model.overrides import parse_value

    values = [parse_value(text.strip()) for text in ",".join(texts).split(",")]
    for value in values:
        if isinstance(value, str):
            raise bad_value(value, f"must be plain numbers between commas, as in {example}", option)
    return values


def _replaced(model: M, keys: dict[str, Any]) -> M:
    """`model` with new values for `keys`. An error names the option that gave the value."""
    if not keys:
        return model
    try:
        return model.replace(**keys)
    except ModelError as error:
        raise ModelError(error.problem, (flag(str(error.path[0])),), value=error.value) from None


def flag(name: str) -> str:
    """The flag of a parameter, such as `--raw-csv` for `raw_csv`."""
    return "--" + name.replace("_", "-")


def given(**options: Any) -> dict[str, Any]:
    """The options that were given, so that the others keep the defaults of the Python functions."""
    return {name: value for name, value in options.items() if _is_given(value)}


def _is_given(value: Any) -> bool:
    # The tests are for identity, because 0 is a value that a user may give.
    return value is not None and value is not False and value != []


def refuse_options(problem: str, **options: Any) -> None:
    """Refuse the first of `options` that was given, if any was."""
    names = list(given(**options))
    if names:
        raise ModelError(problem, (flag(names[0]),))


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this block, an error about an argument of a Python function names the flag instead."""
    try:
        yield
    except ModelError as error:
        if error.file is None and len(error.path) == 1 and error.path[0] in _FLAG_OF_ARGUMENT:
            raise ModelError(error.problem, (_FLAG_OF_ARGUMENT[error.path[0]],), value=error.value) from None
        raise


@contextmanager
def shared_work(workers: int, dask: str | None = None, out: str | None = None) -> Iterator[dict[str, Any]]:
    """Start the workers and the progress bar, and give the arguments `executor`, `progress` and any `out`."""
    from worldviews.support.workers import open_executor

    try:
        with open_executor(workers, dask) as executor, progress_bar("replications") as progress:
            yield {"executor": executor, "progress": progress, **given(out=out)}
    except KeyboardInterrupt:
        message = "Interrupted."
        if out:
            message += f" The finished replications are in {out}; the same command resumes."
        print(replace_control_chars(message), file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
