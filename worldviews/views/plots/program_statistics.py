"""What can be plotted of a program: the statistics that it returns, followed through a run."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from worldviews.engines.statistics import Histogram, Tally, TimeWeighted
from worldviews.errors import key_path, refuse, suggest
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.programs.figures import leaves
from worldviews.rules.records import EVENTS, START
from worldviews.runner import Result, Simulation
from worldviews.support.tables import printable
from worldviews.trace.records import Records
from worldviews.views.plots import drawing
from worldviews.views.plots.series import BINS, MOST_QUEUES, QueueCurve, QueueCurves, ServerRows

_CHANGES_HELD = 4096


class _LevelCurve(QueueCurve):
    """Unlike a queue, a level may be a fraction or below 0, so its troughs are kept too, upside down."""

    def __init__(self, level: TimeWeighted, start: float, end: float):
        super().__init__(start, end)
        self.mirror = QueueCurve(start, end)
        self.high, self.mirror.high = np.full((2, BINS), -math.inf if end > start else 0.0)
        self._followed, self._last = level, 0.0
        self._changes: list[tuple[float, float]] = []

    def look(self, now: float) -> None:
        if self._followed.value != self._last:
            self._changes.append((now, self._followed.value - self._last))
            self._last = self._followed.value
            if len(self._changes) == _CHANGES_HELD:
                self._add_changes()

    def _add_changes(self) -> None:
        if self._changes:
            times, changes = np.array(self._changes).T
            self.add(times, changes)
            self.mirror.add(times, -changes)
        self._changes = []

    def close(self) -> None:
        self._add_changes()
        super().close()
        self.mirror.close()


class Followed(QueueCurves):
    """Runs a program, and keeps the `curves` of its levels and the `histograms` of its observations."""

    def __init__(self, programs: Programs, name: str, start: float, end: float, replication: int = 0):
        self.curves = {}
        self._window = start, end
        self._observed: dict[str, tuple[Histogram, Tally | None]] = {}
        simulation = Simulation(programs, name)
        self._execution = execution = simulation.new_kernel()
        execution.built = self._follow
        self.stats = simulation.measure(replication=replication, on=execution)
        self.close()

    @classmethod
    def of(cls, result: Result, start: float, end: float) -> "Followed":
        followed = cls(result.model, result.kernel, start, end, result.replication)
        if followed.stats != result.stats:
            problem = "cannot be plotted, since its program gives other statistics when it is run again"
            raise refuse(repr(result), problem, "result")
        return followed

    def _follow(self) -> None:
        engine = self._execution.engine
        curves: list[_LevelCurve] = []
        for path, statistic in leaves(self._execution.returned):
            if isinstance(statistic, TimeWeighted) and len(curves) < MOST_QUEUES:
                curves.append(_LevelCurve(statistic, *self._window))
                self.curves[key_path(path)] = curves[-1]
            elif isinstance(statistic, Tally | Histogram):
                self._observed[key_path(path)] = twin, _ = (
                    Histogram(),
                    statistic if isinstance(statistic, Tally) else None,
                )
                for method in ("add", "reset"):
                    setattr(
                        statistic, method, partial(_both, getattr(statistic, method), getattr(twin, method))
                    )

        def look(own: Callable[[Any], object] | None, step: Any) -> None:
            for curve in curves:
                curve.look(engine.now)
            if own is not None:
                own(step)

        look(None, None)
        engine.observer = partial(look, engine.observer)

    @property
    def histograms(self) -> dict[str, dict[str, Any]]:
        """In a model file's form, which begins at 0. One that would miss an observation is left out."""
        return {
            name: {"width": twin.edges[1], "counts": twin.counts}
            for name, (twin, tally) in self._observed.items()
            if twin.counts and not twin.below and (tally is None or tally.count == sum(twin.counts))
        }


def _both(first: Callable[..., object], second: Callable[..., object], *args: Any) -> None:
    first(*args)
    second(*args)


def draw_levels(figure: Any, runs: Mapping[str, Followed], names: Iterable[str] | None = None) -> None:
    """A panel for each level that `names` lists, or that all the runs with levels have."""
    runs = {label: copy(run) for label, run in runs.items() if run.curves}
    shared = [
        name
        for name in next((run.curves for run in runs.values()), {})
        if all(name in r.curves for r in runs.values())
    ]
    if not shared and runs:  # each names its levels in its own way
        return draw_levels(figure, dict([next(iter(runs.items()))]), names)
    for name in names or shared or [""]:
        if name not in shared:
            raise refuse(name or None, f"the program returns no such TimeWeighted; {suggest(name, shared)}")
    for run in runs.values():
        run.curves = {name: run.curves[name] for name in names or shared}
    drawing.queue_length(figure, runs, "level")
    curves: Iterable[Any] = next(iter(runs.values())).curves.values()
    for axes, curve in zip(figure.axes, curves, strict=True):
        edges, peaks = axes.lines[0].get_data()
        if (
            len(edges) - 1 != len(curve.steps or ()) and curve.steps != []
        ):  # thinned: a band down to the troughs
            troughs = -curve.mirror.high.reshape(len(edges) - 1, -1).max(axis=1)
            axes.collections[0].remove()
            axes.fill_between(
                edges, np.append(troughs, troughs[-1]), peaks, step="post", alpha=0.3, linewidth=0
            )
        axes.autoscale(axis="y")
        axes.locator_params(axis="y", integer=False)


def draw_observations(figure: Any, runs: Mapping[str, Followed], name: str | None) -> None:
    """The histogram of one tally, by default the first. Runs that agree share their bars."""
    known = dict.fromkeys(name for run in runs.values() for name in run.histograms)
    name = next(iter(known), "") if name is None else name
    if name not in known:
        raise refuse(
            name or None, f"the program returns no such Tally of values from 0 up; {suggest(name, known)}"
        )
    own = {label: run.histograms[name] for label, run in runs.items() if name in run.histograms}
    first, *others = own.values()
    drawing.waits(figure, {"": first} if all(other == first for other in others) else own, "")
    figure.axes[0].set_xlabel(printable(name), parse_math=False)
    figure.axes[0].set_ylabel("observations")


def server_rows(result: Result, stations: list[str] | None, start: float, end: float) -> ServerRows:
    """The servers of a program that records them as a model file's run does."""
    chunks = () if result.trace is None else result.trace.chunks
    names = result.model.names.stations
    servers = np.zeros(len(names), np.int64)
    for chunk in chunks:
        np.maximum.at(servers, chunk.station, chunk.server * (chunk.event == START))
    served = [
        name for name, count in zip(names, servers, strict=True) if count and name in (stations or names)
    ]
    if not served:
        problem = 'has no servers to plot; keep its trace, and record "start" and "finish" with a server'
        raise refuse(repr(result), problem, "result")
    sizes = {name: {"service": 0, "servers": max(int(n), 1)} for name, n in zip(names, servers, strict=True)}
    rows = ServerRows(Model(sources={"jobs": {"to": names[0]}}, stations=sizes), served, start, end)
    for chunk in chunks:
        rows(
            Records(*chunk.columns[:6])[
                (chunk.event < len(EVENTS)) & (chunk.server <= servers[chunk.station])
            ]
        )
    return rows
