"""What servers do on and off duty, at the stations that have shifts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Model
from worldviews.rules.records import BLOCK
from worldviews.stats.open_jobs import Chunk
from worldviews.stats.totals import Levels, Moved, Totals
from worldviews.trace.records import by_kind

# A server's state is the sum of the flags that hold for it, so each record adds or takes away one.
SERVING, BLOCKED, DOWN, OFF_DUTY = 1, 2, 4, 8
_STATES = 16
_CHANGES = {"seized": SERVING, "released": -SERVING, "awaiting_repair": DOWN, "up": -DOWN}
_CHANGES |= {"off_duty": OFF_DUTY, "on_duty": -OFF_DUTY}
_CHANGE = by_kind(lambda kind: _CHANGES.get(kind.server or "", 0))


class ServerStates:
    """The state of each server with shifts, by its slot in `Totals`."""

    def __init__(self, model: Model, totals: Totals):
        self._totals = totals
        self._watched = np.array([station.shifts is not None for station in model.stations.values()])
        self.levels = Levels(len(totals.condition))
        for station, first in zip(model.stations.values(), totals.first_slots.tolist(), strict=True):
            if station.shifts is not None:
                self.levels.level[first + station.shifts.servers[0] : first + int(station.servers)] = OFF_DUTY

    def advance(self, chunk: Chunk) -> Moved:
        records, before = chunk.records, chunk.before
        changes, stations, servers = _CHANGE[records.event], records.station.copy(), records.server.copy()
        # A block, and the record that ends it, name the station that the job waits for and not its server.
        moved = np.flatnonzero((chunk.jobs.event == BLOCK) | (before.event == BLOCK))
        at = chunk.positions[moved]
        changes[at] = np.where(records.event[at] == BLOCK, BLOCKED, -BLOCKED)
        stations[at], servers[at] = before.station[moved], before.server[moved]
        at = np.flatnonzero((changes != 0) & self._watched[stations])
        times = np.maximum(records.time[at], self._totals.start)
        return self.levels.add(self._totals.slots(stations[at], servers[at]), times, changes[at])


class Duty:
    """The time that each server with shifts has spent in each state."""

    def __init__(self, model: Model, totals: Totals):
        self._states = ServerStates(model, totals)
        self.restart(totals.start)

    def restart(self, start: float) -> None:
        self._states.levels.restart(start)
        self._time = np.zeros((len(self._states.levels.level), _STATES))

    def add(self, chunk: Chunk) -> None:
        moved = self._states.advance(chunk)
        # The remainder keeps an unsound trajectory within the table.
        np.add.at(self._time, (moved.key, moved.before % _STATES), moved.time - moved.since)

    def sums(self) -> Iterator[NDArray[Any]]:
        yield from (self._time, self._states.levels.since)

    def times(self, end: float) -> NDArray[np.float64]:
        """For each slot, its time in each state up to `end`."""
        time, levels = self._time.copy(), self._states.levels
        time[np.arange(len(time)), levels.level % _STATES] += end - levels.since
        return time


def duty_shares(times: NDArray[np.float64]) -> dict[str, float | None]:
    """The figures of one or more servers, from their rows of `Duty.times`."""
    time = times.sum(axis=0).tolist()
    on_duty, whole = sum(time[:OFF_DUTY]), sum(time)
    parts = {"serving": time[SERVING], "blocked": time[BLOCKED], "down": sum(time[DOWN:OFF_DUTY])}
    return {
        **{state: part / on_duty if on_duty else None for state, part in (parts | {"idle": time[0]}).items()},
        "on_duty": on_duty / whole if whole else None,
        "overtime": time[OFF_DUTY + SERVING],
    }
