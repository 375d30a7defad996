"""What a station's shifts still allow at the end of a run. Times are in the model's own time."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from itertools import count

from worldviews.model import Model, Station
from worldviews.streams import Clock
from worldviews.streams.timetables import Timetables


def last_changes(model: Model, station: Station) -> list[float]:
    """The times at which one shift gives way to the next. There are none if the shifts repeat."""
    if station.shifts is None or station.shifts.repeat:
        return []
    clock = Clock.of(model)
    changes: list[float] = clock.time(clock.written(station.shifts.periods[:-1]).cumsum()).tolist()
    return changes


def no_server_from(model: Model, station: Station, blocked: Iterable[int]) -> float:
    """The time from which no server but the `blocked` ones is ever on duty, or `inf` if there is none."""
    numbers, shifts = set(blocked), station.shifts
    first_free = next(number for number in count(1) if number not in numbers)
    if first_free > station.servers:
        return 0.0
    if shifts is None or shifts.repeat or shifts.servers[-1] >= first_free:
        return math.inf
    last = max(index for index, servers in enumerate(shifts.servers) if servers >= first_free)
    return last_changes(model, station)[last]


def least_lead(model: Model, origin: str, target: str, time: float) -> float | None:
    """How many more jobs `origin` must have for one to jockey at `time` or later. `None` if none ever can."""
    origin_shift = bisect_right(last_changes(model, model.stations[origin]), time)
    target_shift = bisect_right(last_changes(model, model.stations[target]), time)
    return model.derived(Timetables).least_lead(origin, origin_shift, target, target_shift)
