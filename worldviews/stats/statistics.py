"""The statistics of a run, derived from its model and its records and from nothing else.

`Statistics` is given the records as the run writes them, and adds them to a *ledger* of running sums, so the
trajectory need not be kept. Its method `summary` turns the sums into the nested dict that users see as a
run's `stats`. `flatten` gives the numbers of such a dict by path.

A summary also reports a *standstill*: a *deadlock*, in which some jobs wait for one another in a circle, or a
*stall*, in which no job can ever move again. If the model sets `every`, the summary has further figures for
each *period* of that length.
"""

from collections.abc import Iterator, Mapping
from typing import Any, cast

from numpy.typing import NDArray

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.features import used_keys
from worldviews.stats.figures import Figures
from worldviews.stats.ledger.ledger import Ledger, RunState
from worldviews.stats.periods import check_period_count, period_figures, period_length
from worldviews.stats.returned import is_from_program, returned_figures
from worldviews.stats.standstill import Standstill, find_standstill
from worldviews.stats.summary import Ending, RunStatistics
from worldviews.streams import Clock
from worldviews.trace.records import Records

# A summary has each figure on the left only if the model uses one of the keys on the right. Those are written
# as KIND_OF_TABLE.KEY, where "top" is the top level of the model file.
_ONLY_WITH = {
    "balked": {"station.balk", "by_source.balk"},
    "jockeyed": {"top.jockeying"},
    "on_duty": {"station.shifts"},
    "stalled": {"top.pools", "top.stocks", "source.resident", "station.shifts"},
}


class Statistics:
    """Is called with each chunk of the records of a run of `model`. `summary` can be read at any point.

    A record that goes back in time, or names a station or source that the model lacks, raises `ModelError`.
    So does a record of an unknown server if `strict` is set. Otherwise that record counts for the station's
    last server, so that a faulty kernel's run can still be compared with others.

    `replication` is needed only to detect a stall, for which the sources' random draws are replayed.
    """

    def __init__(self, model: Model, replication: int = 0, *, strict: bool = False):
        self._model = model
        self._replication = replication
        # `model.derived(f)` computes `f(model)` once, and keeps the result for all runs of the model.
        self._figures_left_out = model.derived(_figures_left_out)
        self._ledger = model.derived(_strict_blank_ledger if strict else _blank_ledger).copy()

    @property
    def start(self) -> float:
        """The time from which the statistics count."""
        return self._ledger.start

    @property
    def records(self) -> int:
        """How many records have come, those of the warm-up included."""
        return self._ledger.records

    def __call__(self, records: Records) -> None:
        if len(records) and self._model.every:
            check_period_count(self._model, self.start, float(records.time[-1]))
        self._ledger.add(records)

    def state(self) -> RunState:
        """The jobs, and the units of pools and stocks, as the records so far have left them."""
        return self._ledger.state()

    def restart(self, time: float) -> None:
        """Count anew from `time`, as after a warm-up. Call it before any record that is later."""
        if self._model.every:
            raise ValueError("statistics that have periods cannot restart")
        self._ledger.restart(time)

    def summary(self, end: float | None = None) -> RunStatistics:
        """The statistics up to `end`, by default the end of the run. Call it before any later record."""
        model = self._model
        if end is None:
            end = self._end_of_run()
        # `_ledger.now` is the time of the last record, which a faulty kernel may have written after `until`.
        now = max(end, self._ledger.now)
        standstill = self._standstill(now)
        observed_until = max(now, self.start)  # a run may end before its warm-up does
        check_period_count(model, self.start, observed_until)
        tables = self._ledger.closed(observed_until)  # a copy of the sums, brought up to that time
        figures = Figures(model, tables, observed_until - self.start, self._figures_left_out)

        # The keys are added in the order in which the JSON has them.
        stats: dict[str, object] = {
            "warmup": self.start,
            "end": end,
            "ended_by": self._ending(standstill),
            "records": self.records,
        }
        if model.include_reneged:
            stats["include_reneged"] = True
        stats["deadlock"] = standstill.deadlock
        if "stalled" not in self._figures_left_out:
            stats["stalled"] = standstill.stall
        stats["system"] = figures.system()
        stats["sources"] = {name: figures.source(name) for name in model.sources}
        stats["stations"] = {name: figures.station(name) for name in model.stations}
        stats["crews"] = {name: figures.crew(name) for name in model.crews}
        if model.pools or model.stocks:
            stats["pools"] = {name: figures.pool(name) for name in model.pools}
            stats["stocks"] = {name: figures.stock(name) for name in model.stocks}
        if model.every:
            stats["periods"] = period_figures(model, tables, observed_until)
        return cast(RunStatistics, stats)

    def _has_all_departures(self) -> bool:
        """Whether the model stops after a number of `departures`, and that many jobs have left."""
        departures = self._model.departures
        return departures is not None and self._ledger.exits >= departures

    def _end_of_run(self) -> float:
        if self._model.until is None or self._has_all_departures():
            return self._ledger.now
        return _on_clock(self._model, self._model.until)

    def _ending(self, standstill: Standstill) -> Ending:
        if self._has_all_departures():
            return "departures"
        if self._model.until is not None:
            return "until"
        if standstill.by_blocking:  # a deadlock by blocking ends a run, but one that involves pools does not
            return "deadlock"
        if standstill.stall:
            return "stalled"
        return "empty"

    def _standstill(self, now: float) -> Standstill:
        if not self._ledger.has_jobs:
            return Standstill()
        return find_standstill(self._model, self.state(), now, self._replication)

    def sums(self) -> Iterator[NDArray[Any]]:
        """Yield the running sums and the state as arrays, by which two unfinished runs can be compared."""
        return self._ledger.comparable_arrays()


def _figures_left_out(model: Model) -> frozenset[str]:
    """The optional figures that the summaries of `model` do not have."""
    used = {use.term for use in used_keys(model)}  # such as "station.balk"
    return frozenset(figure for figure, keys in _ONLY_WITH.items() if used.isdisjoint(keys))


def _blank_ledger(model: Model) -> Ledger:
    """The ledger at time 0. It is laid out once for a model, and each run starts from a copy."""
    start = _on_clock(model, model.warmup)
    # A run with `departures` may end long before `until`, so its periods are only added as it reaches them.
    planned_end = max(start, model.until or 0.0) if model.departures is None else start
    check_period_count(model, start, planned_end)
    ledger = Ledger(model, start, period_length(model))
    ledger.add_periods_up_to(planned_end)
    return ledger


def _strict_blank_ledger(model: Model) -> Ledger:
    ledger = _blank_ledger(model)
    ledger.refuse_unknown_servers()
    return ledger


def _on_clock(model: Model, time: float) -> float:
    """`time`, rounded to the model's resolution."""
    if model.resolution is None:
        return time
    clock = Clock.of(model)
    return clock.time(clock.ticks(time))


def figures_by_place(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The figures of each *place* in a summary, by the place's path, such as `system` or `stations.cut`."""
    tables = {"system": stats["system"]}
    for kind in ("sources", "stations", "crews", "pools", "stocks"):
        for name, table in stats.get(kind, {}).items():
            tables[key_path((kind, name))] = table
    for name, station in stats.get("stations", {}).items():
        for source, table in station.get("by_source", {}).items():
            tables[key_path(("stations", name, "by_source", source))] = table
    return tables


def flatten(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """Return the numbers of a summary by path, such as `stations.cut.mean_wait`.

    Histograms and the figures of single servers are left out. `stats` may also be those of a hand-written
    program, which have another form.
    """
    if is_from_program(stats):
        return returned_figures(stats)
    figures = {"end": stats["end"]}
    for place, table in figures_by_place(stats).items():
        for key, value in table.items():
            if not isinstance(value, (dict, list)):
                figures[f"{place}.{key}"] = value
    return figures
