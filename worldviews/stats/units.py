"""The units of pools and stocks. No record names them: levels follow from starts, finishes and exits."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules.records import ARRIVE, FINISH, START
from worldviews.stats.open_jobs import LEAVES, SOURCE_BITS, Chunk, OpenJobs
from worldviews.stats.totals import Levels
from worldviews.trace.records import Records

Whole = NDArray[np.int64]


class UnitChanges:
    """Follows the units held of each pool, and the level of each stock, from their `initial` values."""

    def __init__(self, model: Model):
        self._jobs, self._moves = OpenJobs(), _Moves(model)
        self.names, self.initial = self._moves.names, self._moves.initial

    def __call__(self, records: Records) -> tuple[NDArray[np.float64], Whole, Whole]:
        """For each change that the next chunk makes: its time, its position in `names`, and its size."""
        chunk = self._jobs.join(records)
        at, unit, change = self._moves.of(chunk)
        return chunk.jobs.time[at], unit, change


class _Moves:
    """Turns records into changes of level. Pools come first, and their level is the number of units held."""

    def __init__(self, model: Model):
        self.names = [*model.pools, *model.stocks]
        self.initial = np.array([0] * len(model.pools) + list(model.stocks.values()), np.int64)
        self._pools = len(model.pools)
        index = {name: position for position, name in enumerate(self.names)}
        stations = model.stations.values()
        # A row for each station's take, and then one for each station's give.
        rows = [(s.take, 1) for s in stations] + [(s.give, -1) for s in stations]
        self._sizes = np.array([len(units) for units, _ in rows])
        self._unit = np.array([index[name] for units, _ in rows for name in units], np.int64)
        self._taken = np.array([sign * n for units, sign in rows for n in units.values()], np.int64)
        self.holdings = np.empty((3, 0), np.int64)  # a job's key, a pool, and how many it holds

    def of(self, chunk: Chunk) -> tuple[Whole, Whole, Whole]:
        """For each change in turn: its place among the chunk's records of jobs, its unit, and its size."""
        jobs = chunk.jobs
        gives = jobs.event == FINISH
        at = np.flatnonzero(gives | (jobs.event == START) & (chunk.before.event == ARRIVE))
        row = jobs.station[at] + gives[at] * (len(self._sizes) // 2)
        sizes = self._sizes[row]
        entry = np.repeat(self._sizes.cumsum()[row] - sizes.cumsum(), sizes) + np.arange(sizes.sum())
        at, unit, taken = np.repeat(at, sizes), self._unit[entry], self._taken[entry]
        pool = unit < self._pools
        stocks = (at[~pool], unit[~pool], -taken[~pool])
        changes = np.hstack([stocks, self._borrowed(jobs, at[pool], unit[pool], taken[pool])])
        at, unit, change = changes[:, np.argsort(changes[0], kind="stable")]
        return at[change != 0], unit[change != 0], change[change != 0]

    def _borrowed(self, jobs: Records, at: Whole, pool: Whole, asked: Whole) -> Whole:
        """A job gives back no more than it holds, and all of that when it leaves."""
        keys = jobs.job << SOURCE_BITS | jobs.source
        carried = np.vstack([self.holdings, np.full(self.holdings.shape[1], -1)])
        entries = np.hstack([carried, (keys[at], pool, asked, at)])
        if not entries.size:
            return self.holdings
        key, pool, asked, at = entries[:, np.lexsort(entries[1::-1])]
        first = np.append(True, (key[1:] != key[:-1]) | (pool[1:] != pool[:-1]))
        # Lindley's recursion, held = max(held + asked, 0), for every job and pool at once. Each one's walk
        # starts as far below 0 as all the gives before it, so that no earlier walk has been lower.
        group = first.cumsum() - 1
        walk = asked.cumsum() - (np.maximum(asked, 0).cumsum() - np.maximum(asked, 0))[first][group]
        held = walk - np.minimum.accumulate(np.minimum(walk, (walk - asked)[first][group]))
        change = held - np.where(first, 0, np.roll(held, 1))

        holdings = np.vstack([key, pool, held])[:, np.roll(first, -1) & (held > 0)]
        exits = np.flatnonzero(LEAVES[jobs.event])
        exits = exits[np.argsort(keys[exits])]
        gone = np.isin(holdings[0], keys[exits])
        self.holdings, (key, returned_to, returned) = holdings[:, ~gone], holdings[:, gone]
        returns = (exits[np.searchsorted(keys[exits], key)], returned_to, -returned)
        return np.hstack([np.vstack([at, pool, change])[:, at >= 0], returns])


class Units:
    """The time averages and extremes of every pool and stock."""

    def __init__(self, model: Model, start: float):
        self._sizes = dict(model.pools)
        self._moves = _Moves(model)
        self._levels = Levels(len(self._moves.names))
        self._levels.level[:] = self._moves.initial
        self.restart(start)

    def restart(self, start: float) -> None:
        self._start = start
        self._levels.restart(start)
        self._area = np.zeros(len(self._moves.names))
        self._lowest = np.full(len(self._area), np.iinfo(np.int64).max)

    def add(self, chunk: Chunk) -> None:
        at, unit, change = self._moves.of(chunk)
        moved = self._levels.add(unit.astype(np.int16), np.maximum(chunk.jobs.time[at], self._start), change)
        lengths = moved.time - moved.since
        self._area += np.bincount(moved.key, moved.before * lengths, len(self._area))
        np.minimum.at(self._lowest, moved.key[lengths > 0], moved.before[lengths > 0])

    def sums(self) -> Iterator[NDArray[Any]]:
        levels = self._levels
        yield from (self._area, self._lowest, levels.level, levels.since, levels.peak, self._moves.holdings)

    def available(self) -> Mapping[str, int]:
        """How many units of each could be taken now."""
        levels = zip(self._moves.names, self._levels.level.tolist(), strict=True)
        return {name: self._sizes[name] - level if name in self._sizes else level for name, level in levels}

    def summary(self, end: float) -> dict[str, Any]:
        levels, length = self._levels, end - self._start
        areas = self._area + levels.level * (end - levels.since)
        lows = np.where(end > levels.since, np.minimum(self._lowest, levels.level), self._lowest)
        tables: dict[str, Any] = {"pools": {}, "stocks": {}}
        columns = (areas.tolist(), lows.tolist(), levels.peaks(end), levels.level.tolist())
        for name, area, low, high, level in zip(self._moves.names, *columns, strict=True):
            mean = float(min(max(area / length, low), high)) if length > 0 else None
            if name in self._sizes:
                share = None if mean is None else mean / self._sizes[name]
                tables["pools"][name] = {"mean_busy": mean, "max_busy": high, "utilization": share}
            else:
                extremes = {"min_level": low, "max_level": high}
                seen = dict.fromkeys(extremes) if mean is None else extremes
                tables["stocks"][name] = {"mean_level": mean, **seen, "level": level}
        return tables
