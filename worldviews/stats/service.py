"""Service levels: the shares of waits and times within limits, their percentiles, and waits by source."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.model.facts import routes_of
from worldviews.rules.records import EXIT, FINISH
from worldviews.stats.open_jobs import Chunk
from worldviews.stats.quantiles import Quantiles
from worldviews.stats.tallies import Tallies
from worldviews.stats.totals import Totals
from worldviews.support.tables import exact

Floats = NDArray[np.float64]


def within_key(name: str, limit: float) -> str:
    return f"{name}_within_{exact(limit)}"


def asked_of(keys: Iterable[str], name: str) -> list[str]:
    """Those of `keys` that are service levels of `name`, which is `wait` or `time`."""
    return [key for key in keys if re.fullmatch(rf"{name}_within_.*|p\d.*_{name}", key)]


def at_most(limit: float, begins: Floats, ends: Floats) -> NDArray[np.bool_]:
    """Which spans are within `limit`. It allows for the rounding of their ends: 0.4 - 0.1 is within 0.3."""
    return ends - begins <= (limit + 2 * np.spacing(ends) if limit else 0.0)


class _Spans:
    """Waits, or times: for each of many keys, how many are within each limit, and their percentiles."""

    def __init__(self, model: Model, size: int):
        self._limits, self._percents = model.within, model.percentiles
        self.count = np.zeros(size, np.int64)
        self.within = np.zeros((len(self._limits), size), np.int64)
        self.quantiles = Quantiles()

    def add(self, keyings: Sequence[NDArray[np.intp]], begins: Floats, ends: Floats) -> None:
        """Each span counts under one key of each of `keyings`."""
        keys = np.concatenate(keyings)
        self.count += np.bincount(keys, minlength=len(self.count))
        for counts, limit in zip(self.within, self._limits, strict=True):
            met = np.tile(at_most(limit, begins, ends), len(keyings))
            counts += np.bincount(keys[met], minlength=len(counts))
        if self._percents and len(keys):
            self.quantiles.add(keys, np.tile(ends - begins, len(keyings)))

    def summary(self, key: int, name: str) -> dict[str, float | None]:
        count = int(self.count[key])
        shares = zip(self._limits, self.within[:, key].tolist(), strict=True)
        values = zip(self._percents, self.quantiles.percentiles(key, self._percents), strict=True)
        return {
            **{within_key(name, limit): met / count if count else None for limit, met in shares},
            **{f"p{exact(percent)}_{name}": value for percent, value in values},
        }


class ServiceLevels:
    """The figures that `within`, `percentiles` and `waits_by_source` ask for.

    Keys run through the stations, the sources, the system, the residents, and each source at each station.
    """

    def __init__(self, model: Model, totals: Totals):
        self._model, self._totals = model, totals
        self._system = len(model.stations) + len(model.sources)
        visitors = routes_of(model).visitors if model.waits_by_source else {}
        self._pairs = [(station, source) for station, sources in visitors.items() for source in sources]
        stations, sources = ({name: n for n, name in enumerate(names)} for names in (visitors, model.sources))
        # One more pair takes the waits of jobs that are where no route leads, in an unsound trajectory.
        self._pair_of = np.full((len(stations), len(sources)), len(self._pairs), np.int32)
        for pair, (station, source) in enumerate(self._pairs):
            self._pair_of[stations[station], sources[source]] = pair
        self.restart(totals.start)

    def restart(self, start: float) -> None:
        self._waits = _Spans(self._model, self._system + 2 + len(self._pairs) + 1)
        self._times = _Spans(self._model, self._system + 2)
        self._pair_waits = Tallies(len(self._pairs) + 1)

    def add(self, chunk: Chunk) -> None:
        jobs, before = chunk.jobs, chunk.before
        counted = jobs.time >= self._totals.start
        station, source = jobs.station.astype(np.intp), jobs.source.astype(np.intp)
        origins = (len(self._model.stations) + source, self._system + ~self._totals.customer[source])

        at = np.flatnonzero(counted & self._totals.ends_a_wait(jobs, before))
        keyings = [keys[at] for keys in (station, *origins)]
        if self._pairs:
            pairs = self._pair_of[station[at], source[at]].astype(np.intp)
            self._pair_waits.add(pairs, jobs.time[at] - before.arrived[at])
            keyings.append(self._system + 2 + pairs)
        self._waits.add(keyings, before.arrived[at], jobs.time[at])
        at = np.flatnonzero(counted & (jobs.event == FINISH))
        self._times.add([station[at]], before.arrived[at], jobs.time[at])
        at = np.flatnonzero(counted & (jobs.event == EXIT))
        self._times.add([keys[at] for keys in origins], before.created[at], jobs.time[at])

    def sums(self) -> Iterator[NDArray[Any]]:
        yield from self._pair_waits.sums()
        for spans in (self._waits, self._times):
            yield from (spans.within, *vars(spans.quantiles).values())

    def add_to(self, stats: dict[str, Any]) -> None:
        """Put the figures into the tables of a summary."""
        for key, table in enumerate(
            [*stats["stations"].values(), *stats["sources"].values(), stats["system"]]
        ):
            table |= self._waits.summary(key, "wait") | self._times.summary(key, "time")
        for table in stats["stations"].values() if self._model.waits_by_source else ():
            table["by_source"] = {}
        for pair, (station, source) in enumerate(self._pairs):
            stats["stations"][station]["by_source"][source] = {
                "waits": int(self._pair_waits.count[pair]),
                **self._pair_waits.summary(pair, "wait"),
                **self._waits.summary(self._system + 2 + pair, "wait"),
            }
