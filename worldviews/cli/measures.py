"""The options of `run` and `sweep` that ask for more statistics. Each stands for a key of the model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated, Any

import typer

from worldviews.cli.experiments import flag, refuse_options
from worldviews.errors import ModelError, refuse
from worldviews.support.files import whole_file

if TYPE_CHECKING:
    from worldviews.experiments.sweeps import SweepPeriods
    from worldviews.runner import Runnable
    from worldviews.stats.periods import Periods

_PICTURES = ("png", "svg", "pdf")
_EXAMPLES = {"within": "5,20, in the model's unit", "percentiles": "50,90"}

WithinOption = Annotated[
    list[str] | None,
    typer.Option(metavar="A,B", help="Give the share of waits and of times that are at most each limit."),
]
PercentilesOption = Annotated[
    list[str] | None,
    typer.Option(metavar="P,Q", help="Give these percentiles of waits and of times, as in 50,90."),
]
IncludeRenegedOption = Annotated[
    bool, typer.Option("--include-reneged", help="Count the waits of jobs that renege, in every figure.")
]
WaitsBySourceOption = Annotated[
    bool, typer.Option("--waits-by-source", help="Give each source's waits at each station.")
]
EveryOption = Annotated[
    float | None,
    typer.Option(metavar="T", help="Give arrivals, waits, queue and utilization for each period this long."),
]
PlotOption = Annotated[
    str | None, typer.Option(metavar="FILE.png", help="Plot the periods of --every here; or .svg or .pdf.")
]
PeriodsCsvOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="Write a row for each period and statistic here.")
]


def asking(model: "Runnable", options: Mapping[str, Any]) -> "Runnable":
    """`model` with the keys that the options of the same names set."""
    from worldviews.model import Model
    from worldviews.model.overrides import parse_value

    if not isinstance(model, Model):
        refuse_options("reads a model file's jobs and queues, which programs do not declare", **options)
    keys = dict(options)
    for key, texts in options.items():
        if isinstance(texts, list):
            keys[key] = [parse_value(text.strip()) for text in ",".join(texts).split(",")]
            for word in (value for value in keys[key] if isinstance(value, str)):
                raise refuse(word, f"must be plain numbers between commas, as in {_EXAMPLES[key]}", flag(key))
    try:
        return model.replace(**keys) if keys else model
    except ModelError as error:
        raise ModelError(error.problem, (flag(str(error.path[0])),), value=error.value) from None


def check_period_files(models: Iterable["Runnable"], plot: str | None, periods_csv: str | None) -> None:
    if not any(getattr(model, "every", None) for model in models):
        refuse_options("needs --every T; add it", plot=plot, periods_csv=periods_csv)
    check_picture(plot)


def check_picture(plot: str | None) -> None:
    if plot and _picture_format(plot) not in _PICTURES:
        raise refuse(plot, "must end in .png, .svg or .pdf", "--plot")


@contextmanager
def period_files(
    periods: "Periods | SweepPeriods | None", plot: str | None, csv: str | None
) -> Iterator[None]:
    """Write the files after the block has printed the result, even if its reader has closed the pipe."""
    try:
        yield
    finally:
        if csv is not None and periods is not None:
            periods.to_csv(csv)
        if plot is not None and periods is not None:
            from worldviews.views.plots.periods import plot_periods

            save_picture(plot, partial(plot_periods, periods))


def save_picture(path: str, draw: Callable[..., Any]) -> None:
    """Save the figure that `draw(figure=...)` returns."""
    from matplotlib.figure import Figure

    figure = draw(figure=Figure((8, 4)))
    with whole_file(path, binary=True) as file:
        figure.savefig(file, format=_picture_format(path), dpi=120)


def _picture_format(path: str) -> str:
    return PurePath(path).suffix[1:].lower()
