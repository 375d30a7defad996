"""The plots of a program, which is a model written in Python directly on an engine.

The plots of a model file are made from its records, whose meaning is fixed. A program's records may mean
anything, so its plots are made from the statistics that it returns. Those keep only totals, and so
`FollowedProgram` runs the program again and notes how they change. A `TimeWeighted` measures a *level*, such
as the length of a queue, and gives a curve for `draw_levels`. A `Tally` or a `Histogram` gives a histogram
for `draw_observations`.

`server_rows` alone reads records. It serves the programs that use the same kinds of record as a model file.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from worldviews.engines.statistics import Histogram, Tally, TimeWeighted
from worldviews.errors import bad_value, key_path, spelling_hint
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.programs.figures import statistics_with_paths
from worldviews.rules.records import EVENTS, START
from worldviews.runner import Result, Simulation
from worldviews.trace.records import Records
from worldviews.views.plots import drawing
from worldviews.views.plots.series import BINS, MOST_QUEUES, QueueCurve, QueueCurves, ServerRows

_BATCH = 4096  # A curve takes its changes this many at a time, since numpy is slow for single values.


class _LevelCurve(QueueCurve):
    """The curve of a `TimeWeighted`, from `start` to `end`.

    A `QueueCurve` keeps its exact `steps` while they are few, and sets that field to None once they are not.
    It is then drawn from its `peaks`, the highest value in each of `BINS` bins of time. A level may fall
    below 0, as a stock with a backlog does, so its lowest values must be drawn too. They are kept as the
    peaks of a second curve, `negated`.
    """

    def __init__(self, statistic: TimeWeighted, start: float, end: float):
        super().__init__(start, end)
        self.negated = QueueCurve(start, end)
        # A queue's peaks are integers that start at 0. These are floats that may stay below 0, so they start
        # at -inf. But if `end` equals `start`, no value will ever replace that, and -inf cannot be drawn.
        lowest = -math.inf if end > start else 0.0
        self.peaks = np.full(BINS, lowest)
        self.negated.peaks = np.full(BINS, lowest)
        self._statistic = statistic
        self._last_value = 0.0
        self._changes: list[tuple[float, float]] = []  # the time and the size of each change not yet added

    def note_change(self, now: float) -> None:
        """Read the statistic, and keep the change if its value is not the one last read."""
        value = self._statistic.value
        if value != self._last_value:
            self._changes.append((now, value - self._last_value))
            self._last_value = value
            if len(self._changes) == _BATCH:
                self._add_changes()

    def _add_changes(self) -> None:
        if self._changes:
            times, changes = np.array(self._changes).T
            self.add(times, changes)
            self.negated.add(times, -changes)
        self._changes = []

    def close(self) -> None:
        self._add_changes()
        super().close()
        self.negated.close()


class FollowedProgram(QueueCurves):
    """Runs a program, and keeps the `curves` of its levels and the `histograms` of its observations."""

    def __init__(self, programs: Programs, name: str, start: float, end: float, replication: int = 0):
        self.curves = {}
        self._start = start
        self._end = end
        # Both of these are keyed by the name under which the program returned the statistic.
        self._returned: dict[str, Tally | Histogram] = {}
        self._followers: dict[str, Histogram] = {}  # each receives what its statistic observes in the run
        simulation = Simulation(programs, name)
        self._execution = simulation.new_kernel()
        self._execution.on_built = self._follow
        self.stats = simulation.measure(replication=replication, kernel=self._execution)
        self.close()

    @classmethod
    def of(cls, result: Result, start: float, end: float) -> "FollowedProgram":
        """Run the program of `result` again, since a result does not keep how its statistics changed."""
        followed = cls(result.model, result.kernel, start, end, result.replication)
        if followed.stats != result.stats:
            problem = "cannot be plotted, since its program gives other statistics when it is run again"
            raise bad_value(repr(result), problem, "result")
        return followed

    def _follow(self) -> None:
        """Begin to follow the statistics, once the program has built them and before it runs."""
        curves: list[_LevelCurve] = []
        for path, statistic in statistics_with_paths(self._execution.returned):
            name = key_path(path)
            if isinstance(statistic, TimeWeighted) and len(curves) < MOST_QUEUES:
                curves.append(_LevelCurve(statistic, self._start, self._end))
                self.curves[name] = curves[-1]
            elif isinstance(statistic, Tally | Histogram):
                self._returned[name] = statistic
                self._followers[name] = statistic._new_follower()
        self._read_after_each_step(curves)

    def _read_after_each_step(self, curves: list[_LevelCurve]) -> None:
        """Have the `curves` read their levels now, and again after every step of the engine."""
        engine = self._execution.engine
        own_observer = engine.observer  # The program may have set an observer, which must still be called.

        def observe(step: Any) -> None:
            for curve in curves:
                curve.note_change(engine.now)
            if own_observer is not None:
                own_observer(step)

        for curve in curves:
            curve.note_change(engine.now)
        engine.observer = observe

    @property
    def histograms(self) -> dict[str, dict[str, Any]]:
        """The histograms by name. Each has the `width` of its bins, and their `counts` from 0 up.

        A histogram is left out if it is empty, or if it lacks an observation. It lacks those that are
        negative, and those that the program made while it was being built, before `_follow` was called.
        """
        complete = {}
        for name, follower in self._followers.items():
            statistic = self._returned[name]
            observed = statistic.count if isinstance(statistic, Tally) else statistic._total()
            if observed > 0 and sum(follower.counts) == observed:
                complete[name] = {"width": follower.edges[1], "counts": follower.counts}
        return complete


def draw_levels(
    figure: Figure,
    runs: Mapping[str, FollowedProgram],
    names: Sequence[str] = (),
    colours: drawing.Colours | None = None,
) -> None:
    """Draw a panel for each of the levels called `names`, with a line for each run.

    By default, the levels are those that the runs have in common. A run without any level is left out.
    """
    # The runs are copied, because their `curves` are narrowed to `names` below.
    runs = {label: copy(run) for label, run in runs.items() if run.curves}
    if not runs:
        raise _no_such("TimeWeighted", names[0] if names else "", [])
    first_label, first = next(iter(runs.items()))
    shared = [name for name in first.curves if all(name in run.curves for run in runs.values())]
    if not shared:  # each run names its levels in its own way, so only the first is drawn
        runs = {first_label: first}
        shared = list(first.curves)
    if not names:
        names = shared
    for name in names:
        if name not in shared:
            raise _no_such("TimeWeighted", name, shared)
    for run in runs.values():
        run.curves = {name: run.curves[name] for name in names}
    drawing.step_lines(figure, runs, "level", colours)
    for axes, curve in zip(figure.axes, first.curves.values(), strict=True):
        assert isinstance(curve, _LevelCurve)
        _shade_to_troughs(axes, curve)
        axes.autoscale(axis="y")
        axes.locator_params(axis="y", integer=False)


def _shade_to_troughs(axes: Axes, curve: _LevelCurve) -> None:
    """Shade a long run's line down to the lowest value in each interval, rather than down to 0.

    `curve` is the one that the first line of `axes` was drawn from. A short run is drawn step by step, and
    its shading is left as it is.
    """
    line = axes.lines[0]
    edges, peaks = (np.asarray(values) for values in line.get_data())
    intervals = len(edges) - 1
    is_empty_window = curve.steps == []  # The plotted time has no length.
    is_drawn_step_by_step = curve.steps is not None and len(curve.steps) == intervals
    if is_empty_window or is_drawn_step_by_step:
        return
    # Each interval of the line covers several of the curve's bins, which make one row of the reshaped array.
    troughs = -curve.negated.peaks.reshape(intervals, -1).max(axis=1)
    axes.collections[0].remove()  # This is the shading down to 0.
    heights = np.append(troughs, troughs[-1])  # matplotlib wants a value at the last edge too
    axes.fill_between(edges, heights, peaks, step="post", color=line.get_color(), alpha=0.3, linewidth=0)


def observed_names(runs: Mapping[str, FollowedProgram]) -> list[str]:
    """The names of the histograms that any of the runs has."""
    histograms: dict[str, Any] = {}
    for run in runs.values():
        histograms |= run.histograms
    return list(histograms)


def draw_observations(
    figure: Figure,
    runs: Mapping[str, FollowedProgram],
    name: str | None,
    colours: drawing.Colours | None = None,
) -> None:
    """Draw the histogram of the tally `name`, by default the first. If the runs agree, it is drawn once."""
    known = observed_names(runs)
    if name is None:
        name = known[0] if known else ""
    if name not in known:
        raise _no_such("Tally of values from 0 up", name, known)
    histograms = {label: run.histograms[name] for label, run in runs.items() if name in run.histograms}
    first_label, first = next(iter(histograms.items()))
    if all(histogram == first for histogram in histograms.values()):
        histograms = {first_label: first}
    drawing.waits(figure, histograms, "", colours)
    axes = figure.axes[0]
    drawing.set_wrapped_xlabel(figure, axes, name)
    axes.set_ylabel("observations")


def _no_such(kind: str, name: str, known: list[str]) -> Exception:
    """The error for a statistic that was not found. `name` is empty if the user asked for none."""
    return bad_value(
        name if name else None, f"the program returns no such {kind}; {spelling_hint(name, known)}"
    )


def server_rows(result: Result, stations: list[str], start: float, end: float) -> ServerRows:
    """The rows of a Gantt chart, for a program that records "start" and "finish" with a server.

    An empty list of `stations` stands for every station at which a job has started.
    """
    chunks = () if result.trace is None else result.trace.chunks
    names = result.model.names.stations
    # A program declares no servers, so a station has as many as the highest number that starts a job.
    servers = np.zeros(len(names), np.int64)
    for chunk in chunks:
        starts = chunk.event == START
        np.maximum.at(servers, chunk.station[starts], chunk.server[starts])
    counts = dict(zip(names, servers.tolist(), strict=True))
    served = [name for name in names if counts[name] > 0]
    if stations:
        served = [name for name in served if name in stations]
    if not served:
        problem = 'has no servers to plot; keep its trace, and record "start" and "finish" with a server'
        raise bad_value(repr(result), problem, "result")

    # `ServerRows` takes a model, but reads only its stations' names and sizes, so a stand-in will do.
    sizes = {name: {"service": 0, "servers": max(count, 1)} for name, count in counts.items()}
    stand_in = Model(sources={"jobs": {"to": names[0]}}, stations=sizes)
    rows = ServerRows(stand_in, served, start, end)
    for chunk in chunks:
        # A program may attach values of its own to a record. Keep only the six standard columns.
        without_values = Records(
            chunk.time, chunk.event, chunk.station, chunk.server, chunk.source, chunk.job
        )
        # The program's own kinds of record, and servers beyond those counted above, are left out.
        is_known = (chunk.event < len(EVENTS)) & (chunk.server <= servers[chunk.station])
        rows(without_values[is_known])  # Calling a `ServerRows` adds records to it.
    return rows
