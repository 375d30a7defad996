"""Plots of results, with matplotlib. Each function draws on `figure`, or on a new one, and returns it.

The functions here check their arguments and gather the data, and the module `drawing` draws it. For a plot
over time, the records of a result's trace are replayed into a collector from the module `series`, which
reduces them to what a plot can show.

A result may also be that of a *program*, a model written in Python. A program declares no stations, but
returns its own statistics: a `TimeWeighted` follows a level such as a queue's length, and a `Tally` collects
observations such as waits. The module `program_statistics` runs the program again to plot those.

`drawing` and `program_statistics` are imported inside the functions, because matplotlib is slow to load.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import Model
from worldviews.runner import Result
from worldviews.streams import Clock
from worldviews.streams.distributions import inverse_transform
from worldviews.trace.recorder import Sink
from worldviews.views.plots.series import QueueCurves, ServerRows, UnitCurves, longest_queues
from worldviews.views.probes.base import checked_window, late_start_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from worldviews.experiments.fitting.result import Fit
    from worldviews.views.plots.program_statistics import FollowedProgram

__all__ = ["gantt", "levels", "qq", "queue_length", "waits", "work"]

_Results = Result | Iterable[Result] | Mapping[str, Result]

_MOST_QQ_POINTS = 1000


def queue_length(
    results: _Results,
    *,
    stations: Iterable[str] | str | None = None,
    start: float | None = None,
    end: float | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Queue length over time: a panel for each station, and a line for each result.

    A long run is thinned to the peak of each interval. By default, at most the 24 longest queues are drawn.
    For programs, each `TimeWeighted` that they return stands for a station.
    """
    from worldviews.views.plots import drawing

    labelled = _by_label(results)
    first = next(iter(labelled.values()))
    if _is_of_program(first):
        from worldviews.views.plots.program_statistics import draw_levels

        followed = _rerun_programs(labelled, start, end)
        figure = drawing.given_or_new_figure(figure)
        draw_levels(figure, followed, _name_list(stations))
        return figure
    names = longest_queues(first.stats) if stations is None else _checked_stations(first.model, stations)
    runs = {}
    for label, result in labelled.items():
        names = _checked_stations(result.model, names)  # The results may be of different models.
        curves = QueueCurves(result.model, names, *_window(result, start, end))
        _replay(result, curves)
        curves.close()
        runs[label] = curves
    figure = drawing.given_or_new_figure(figure)
    drawing.step_lines(figure, runs)
    return figure


def levels(
    result: Result, *, start: float | None = None, end: float | None = None, figure: "Figure | None" = None
) -> "Figure":
    """The units held of each pool and the level of each stock over time, in at most 24 panels."""
    from worldviews.views.plots import drawing

    if isinstance(result, Result) and _is_of_program(result):
        # A program has no pools or stocks. Its levels are its `TimeWeighted`s, which `queue_length` plots.
        return queue_length(result, start=start, end=end, figure=figure)
    if not isinstance(result, Result) or not (result.model.pools or result.model.stocks):
        raise bad_value(repr(result), "must be one result of a model with pools or stocks", "result")
    curves = UnitCurves(result.model, *_window(result, start, end))
    _replay(result, curves)
    curves.close()
    figure = drawing.given_or_new_figure(figure)
    drawing.step_lines(figure, {result.kernel: curves}, "units")
    return figure


def gantt(
    result: Result,
    *,
    stations: Iterable[str] | str | None = None,
    start: float | None = None,
    end: float | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """A Gantt chart of when each server was serving, blocked, down, idle or off duty.

    A long run is cut into intervals, and each shows the share of its time in each state.
    """
    from worldviews.views.plots import drawing

    if not isinstance(result, Result):
        raise bad_value(result, "must be one result of worldviews.run", "result")
    if _is_of_program(result):
        from worldviews.views.plots.program_statistics import server_rows

        rows = server_rows(result, _name_list(stations), *_window(result, start, end))
    else:
        names = _checked_stations(result.model, result.model.stations if stations is None else stations)
        rows = ServerRows(result.model, names, *_window(result, start, end))
        _replay(result, rows)
    figure = drawing.given_or_new_figure(figure)
    drawing.gantt(figure, rows)
    return figure


def waits(results: _Results, *, station: str | None = None, figure: "Figure | None" = None) -> "Figure":
    """A histogram of the waits after the warm-up, at one station or at all. It needs no trace.

    For programs, it shows the `Tally` that `station` names, or the first that they return.
    """
    from worldviews.views.plots import drawing

    labelled = _by_label(results)
    first = next(iter(labelled.values()))
    if _is_of_program(first):
        from worldviews.views.plots.program_statistics import draw_observations

        followed = _rerun_programs(labelled, None, None)
        figure = drawing.given_or_new_figure(figure)
        draw_observations(figure, followed, station)
        return figure
    histograms = {}
    for label, result in labelled.items():
        if station is None:
            histograms[label] = result.stats["system"]["wait_histogram"]
        else:
            (name,) = _checked_stations(result.model, station)
            histograms[label] = result.stats["stations"][name]["wait_histogram"]
    figure = drawing.given_or_new_figure(figure)
    drawing.waits(figure, histograms, "any station" if station is None else station)
    return figure


def work(verdict: Verdict, *, figure: "Figure | None" = None) -> "Figure":
    """The work that each kernel did, from `compare(model, cost=True)`."""
    from worldviews.views.plots import drawing

    runs = verdict.kernels if isinstance(verdict, Verdict) else {}
    costs = {name: run.cost for name, run in runs.items() if run.cost is not None}
    if not costs:
        raise bad_value(
            repr(verdict), "has no work counts; make it with compare(model, cost=True)", "verdict"
        )
    figure = drawing.given_or_new_figure(figure)
    drawing.work(figure, costs)
    return figure


def qq(fit: "Fit", *, figure: "Figure | None" = None) -> "Figure":
    """The observed quantiles against those of the four best distributions. A good fit lies along the line."""
    from worldviews.views.plots import drawing

    if not fit.candidates:
        raise ModelError("all the values are the same, so there is nothing to plot")
    figure = drawing.given_or_new_figure(figure)
    drawing.set_height(figure, figure.get_figwidth() * 0.9)

    # A large sample is thinned to evenly spaced ranks. In a small one, `unique` drops the repeated ranks.
    count = len(fit.values)
    spaced_ranks = np.linspace(0, count - 1, _MOST_QQ_POINTS).round().astype(np.intp)
    ranks = np.unique(spaced_ranks)
    observed = np.sort(fit.values)[ranks]
    probabilities = (ranks + 0.5) / count  # Each value stands at the middle of its step of the empirical CDF.

    # Each panel has its own scale for the fitted values, since a bad candidate's may be vast.
    panels = figure.subplots(2, 2, sharey=True)
    # The candidates that pass the test of fit come first, so that the chosen one is always among the four.
    candidates = sorted(fit.candidates, key=lambda candidate: not candidate.fits)
    for axes, candidate in zip(panels.flat, candidates, strict=False):
        # A run draws durations by applying `to_durations` to uniform numbers, so that function gives the
        # quantiles. They need sorting, because for the exponential it gives a shorter time for a larger
        # number. The default `Clock` keeps them in the data's own unit.
        to_durations = inverse_transform(candidate.duration, Clock())
        fitted = np.sort(to_durations(probabilities))
        axes.axline((observed[0], observed[0]), slope=1, color="0.6", linewidth=1)
        axes.plot(fitted, observed, ".", color=drawing.line_colour(0), markersize=4)
        p_value = "" if candidate.p is None else f", p = {candidate.p:.3f}"
        title = f"{candidate.duration.dist}: distance {candidate.distance:.3f}{p_value}"
        drawing.remove_top_and_right_border(axes)
        axes.set_title(title, loc="left", fontsize="medium")
    for axes in panels[-1, :]:
        axes.set_xlabel("fitted")
    for axes in panels[:, 0]:
        axes.set_ylabel("observed")
    return figure


def _is_of_program(result: Result) -> bool:
    return not isinstance(result.model, Model)


def _by_label(results: Any) -> dict[str, Result]:
    """The results by their labels in a legend: their keys in a dict, or else their kernels."""
    if isinstance(results, Mapping):
        listed = list(results.values())
    elif isinstance(results, Iterable) and not isinstance(results, str):
        listed = list(results)
    else:
        listed = [results]
    if not listed or not all(isinstance(result, Result) for result in listed):
        raise bad_value(
            repr(results), "must be a result of worldviews.run, or a list or dict of them", "results"
        )
    if len({_is_of_program(result) for result in listed}) > 1:
        raise bad_value(repr(results), "mixes programs with model files; plot each kind by itself", "results")
    labels = list(map(str, results)) if isinstance(results, Mapping) else [result.kernel for result in listed]
    if len(set(labels)) < len(labels):  # Two results are from the same kernel, say, so all are numbered.
        labels = [f"{label} #{position}" for position, label in enumerate(labels, 1)]
    return dict(zip(labels, listed, strict=True))


def _rerun_programs(
    results: dict[str, Result], start: float | None, end: float | None
) -> "dict[str, FollowedProgram]":
    """Run each result's program again, to see how its statistics change from `start` to `end`."""
    from worldviews.views.plots.program_statistics import FollowedProgram

    return {
        label: FollowedProgram.of(result, *_window(result, start, end)) for label, result in results.items()
    }


def _name_list(stations: Iterable[str] | str | None) -> list[str]:
    """Return the names without repeats. `None` gives `[]`, which `program_statistics` takes to mean all."""
    if stations is None:
        return []
    if isinstance(stations, str):
        return [stations]
    return list(dict.fromkeys(stations))


def _checked_stations(model: Model, stations: Iterable[str] | str) -> list[str]:
    """Return the names as a list. Raise an error if there are none, or if any is not a station of `model`."""
    names = _name_list(stations)
    if not names:
        raise ModelError("is empty; name a station", ("stations",))
    for name in names:
        if name not in model.stations:
            raise bad_value(
                name, f"there is no such station; {spelling_hint(name, model.stations)}", "station"
            )
    return names


def _window(result: Result, start: float | None, end: float | None) -> tuple[float, float]:
    """Return the times to plot between. They default to the whole run, and never go beyond its end."""
    start, end = checked_window(result.model, start, end)
    last = result.stats["end"]
    if start > last:
        raise late_start_error(start, last)
    if end is None:
        return start, last
    return start, min(end, last)


def _replay(result: Result, sink: Sink) -> None:
    if result.trace is None:
        raise bad_value(repr(result), "has no trace to plot; run it with trace=True", "result")
    for chunk in result.trace.chunks:
        sink(chunk)
