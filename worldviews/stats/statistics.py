"""The statistics of a run, derived from its model and its trajectory and from nothing else."""

from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.features import uses
from worldviews.stats.figures import Figures
from worldviews.stats.ledger.ledger import Ledger, RunState
from worldviews.stats.periods import check_period_count, period_figures, period_length
from worldviews.stats.returned import is_returned, returned_figures
from worldviews.stats.standstill import Standstill, find_standstill
from worldviews.streams import Clock
from worldviews.trace.records import Records

_NESTED = (dict, list)

# Figures that are left out unless the model uses one of these keys.
_ONLY_WITH = {
    "balked": {"station.balk", "by_source.balk"},
    "jockeyed": {"top.jockeying"},
    "on_duty": {"station.shifts"},
    "stalled": {"top.pools", "top.stocks", "source.resident", "station.shifts"},
}


class Statistics:
    """A sink for the records of a run of `model`. `summary` can be read at any point, and changes nothing.

    A record that names what the model lacks, or goes back in time, raises `ModelError`. A server beyond a
    station's last counts as the last unless `strict`, so that a wrong trajectory can still be compared.
    The number of the `replication` matters only for telling whether a source has stopped, in a stall.
    """

    def __init__(self, model: Model, replication: int = 0, *, strict: bool = False):
        self._model = model
        self._replication = replication
        self._left_out = model.derived(_left_out)
        self._ledger = model.derived(_strict_blank_ledger if strict else _blank_ledger).copy()

    @property
    def start(self) -> float:
        """The time from which they count."""
        return self._ledger.start

    @property
    def records(self) -> int:
        """How many have come, those of the warm-up included."""
        return self._ledger.records

    def __call__(self, records: Records) -> None:
        if len(records) and self._model.every:
            check_period_count(self._model, self.start, float(records.time[-1]))
        self._ledger.add(records)

    def state(self) -> RunState:
        """The jobs and units as the records so far have left them."""
        return self._ledger.state()

    def restart(self, time: float) -> None:
        """Count anew from `time`, as after a warm-up. No record after `time` may have come yet."""
        if self._model.every:
            raise ValueError("statistics that have periods cannot restart")
        self._ledger.restart(time)

    def summary(self, end: float | None = None) -> dict[str, Any]:
        """The statistics up to `end`, by default the end of the run. No later record may have come."""
        model, sums = self._model, self._ledger.tables.root
        departed = model.departures is not None and sums.exits >= model.departures
        if end is None:
            end = sums.now if departed or model.until is None else _on_clock(model, model.until)
        now = max(end, sums.now)
        deadlock, stalled, by_blocking = self._standstill(now)
        endings = {"departures": departed, "until": model.until is not None}
        endings |= {"deadlock": by_blocking, "stalled": bool(stalled)}
        last = max(now, self.start)
        check_period_count(model, self.start, last)
        tables = self._ledger.closed(last)
        figures = Figures(model, tables, last - self.start, self._left_out)
        return {
            "warmup": self.start,
            "end": end,
            "ended_by": next((ending for ending, found in endings.items() if found), "empty"),
            "records": self.records,
            **({"include_reneged": True} if model.include_reneged else {}),
            "deadlock": deadlock,
            **({} if "stalled" in self._left_out else {"stalled": stalled}),
            "system": figures.system(),
            "sources": {name: figures.source(name) for name in model.sources},
            "stations": {name: figures.station(name) for name in model.stations},
            "crews": {name: figures.crew(name) for name in model.crews},
            **(figures.pools_and_stocks() if model.pools or model.stocks else {}),
            **({"periods": period_figures(model, tables, last)} if model.every else {}),
        }

    def _standstill(self, now: float) -> Standstill:
        if not self._ledger.has_jobs:
            return Standstill()
        return find_standstill(self._model, self.state(), now, self._replication)

    def sums(self) -> Iterator[NDArray[Any]]:
        """Every array that the statistics so far consist of, to tell whether two runs have the same."""
        return self._ledger.essence()


def _left_out(model: Model) -> frozenset[str]:
    used = {use.term for use in uses(model)}
    return frozenset(key for key, needed in _ONLY_WITH.items() if not used & needed)


def _blank_ledger(model: Model) -> Ledger:
    """Each run starts from a copy of this one."""
    start = _on_clock(model, model.warmup)
    planned_end = max(start, model.until or 0.0) if model.departures is None else start
    check_period_count(model, start, planned_end)
    ledger = Ledger(model, start, period_length(model))
    ledger.reach(planned_end)
    return ledger


def _strict_blank_ledger(model: Model) -> Ledger:
    ledger = _blank_ledger(model)
    ledger.refuse_unknown_servers()
    return ledger


def _on_clock(model: Model, time: float) -> float:
    if model.resolution is None:
        return time
    clock = Clock.of(model)
    return clock.time(clock.ticks(time))


def places(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The tables of a summary by their paths, such as `stations.cut`."""
    kinds = ("sources", "stations", "crews", "pools", "stocks")
    named = {key_path((kind, name)): table for kind in kinds for name, table in stats.get(kind, {}).items()}
    for place, table in list(named.items()):
        named |= {
            f"{place}.{key_path(('by_source', s))}": own for s, own in table.get("by_source", {}).items()
        }
    return {"system": stats["system"], **named}


def flatten(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """The single figures of a summary by path, such as `stations.cut.mean_wait`: no histogram or server."""
    if is_returned(stats):
        return returned_figures(stats)
    return {"end": stats["end"]} | {
        f"{place}.{key}": value
        for place, table in places(stats).items()
        for key, value in table.items()
        if not isinstance(value, _NESTED)
    }
