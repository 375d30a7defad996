"""What the shifts to come allow of jockeying. It follows from the model alone, like the length of a shift.

A station's *lead* over another is how many more jobs it has, present or at its door. The lead that makes a
job jockey depends on the servers on duty at both, so it changes from shift to shift.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate, groupby, product
from typing import NamedTuple

from worldviews.model import Model
from worldviews.model.sources_and_stations import Shifts
from worldviews.streams.clock import Clock

_EXCESS_TO_JOCKEY = 2


class Lead(NamedTuple):
    """A lead that makes a job jockey, and how long that can still happen."""

    jobs: float  # minus infinity if the origin is closed
    origin_shift: int  # the position of the origin's last shift in which it can happen
    target_shift: int  # the same for the target


class _Spell(NamedTuple):
    """A stretch of time, in ticks, in which the same servers are on duty."""

    servers: int
    start: float
    end: float
    # The position of its last shift. If the shifts repeat, the spell always comes again,
    # so the position is one beyond the last of all.
    last_shift: int


class _Timetable(NamedTuple):
    spells: list[_Spell]
    lengths: list[float]  # of the shifts, if they repeat

    @property
    def repeats(self) -> bool:
        return bool(self.lengths)


class Timetables:
    """The timetables of the stations between which jobs jockey. `model.derived(Timetables)` gives them."""

    def __init__(self, model: Model):
        clock = Clock.of(model)
        numbers: dict[Shifts | int, int] = {}
        self.number: dict[str, int] = {}
        """For each station, a number that it shares with those that have the same timetable."""
        for group in model.jockeying:
            for name in group:
                station = model.stations[name]
                duty = int(station.servers) if station.shifts is None else station.shifts
                self.number[name] = numbers.setdefault(duty, len(numbers))
        self._timetables = [_timetable(duty, clock) for duty in numbers]
        self._leads: dict[tuple[int, int], list[Lead]] = {}

    def leads(self, origin: str, target: str) -> list[Lead]:
        """Each lead that makes a job jockey at some time. There is none for times when `target` is closed."""
        pair = self.number[origin], self.number[target]
        if pair not in self._leads:
            self._leads[pair] = _leads(self._timetables[pair[0]], self._timetables[pair[1]])
        return self._leads[pair]

    def least_lead(self, origin: str, origin_shift: int, target: str, target_shift: int) -> float | None:
        """The least lead that makes a job jockey in these shifts or later, or `None` if none does."""
        to_come = (
            lead.jobs
            for lead in self.leads(origin, target)
            if origin_shift <= lead.origin_shift and target_shift <= lead.target_shift
        )
        return min(to_come, default=None)


def _timetable(duty: Shifts | int, clock: Clock) -> _Timetable:
    if not isinstance(duty, Shifts):
        return _Timetable([_Spell(duty, 0.0, math.inf, 0)], [])
    lengths = clock.written(duty.periods).tolist()
    changes = [0.0, *accumulate(lengths)]
    if not duty.repeat:
        changes[-1] = math.inf
    spells = []
    for servers, shifts in groupby(range(len(lengths)), key=duty.servers.__getitem__):
        positions = list(shifts)
        start = changes[positions[0]]
        end = changes[positions[-1] + 1]
        last_shift = len(lengths) if duty.repeat else positions[-1]
        if end > start:  # a `resolution` may round a shift away
            spells.append(_Spell(servers, start, end, last_shift))
    return _Timetable(spells, lengths if duty.repeat else [])


def _leads(origin: _Timetable, target: _Timetable) -> list[Lead]:
    leads: dict[float, Lead] = {}
    for here, there in _overlaps(origin, target):
        if there.servers:
            jobs = _EXCESS_TO_JOCKEY + here.servers - there.servers if here.servers else -math.inf
            lead = Lead(jobs, here.last_shift, there.last_shift)
            leads[jobs] = max(lead, leads.get(jobs, lead))  # the one that lasts longest
    return list(leads.values())


def _overlaps(one: _Timetable, other: _Timetable) -> Iterator[tuple[_Spell, _Spell]]:
    """The pairs of spells that hold at the same time."""
    if not one.repeats and not other.repeats:
        for end in sorted({spell.end for spell in one.spells + other.spells}):
            yield _spell_before(one, end), _spell_before(other, end)
    elif one.repeats and other.repeats:
        step = _step_of_drift(one, other)
        for first, second in product(one.spells, other.spells):
            if step is None or _ever_overlap(first, second, step):
                yield first, second
    else:
        # Only one repeats. Each of its spells meets the other's last, and is assumed to meet the rest too.
        yield from product(one.spells, other.spells)


def _spell_before(timetable: _Timetable, time: float) -> _Spell:
    return timetable.spells[bisect_left(timetable.spells, time, key=lambda spell: spell.end)]


def _step_of_drift(one: _Timetable, other: _Timetable) -> float | None:
    """The distances between the beginnings of the two cycles are the multiples of this step.

    The result is `None` if rounding may give any distance.
    """
    if one.lengths == other.lengths:
        return one.spells[-1].end
    if all(length.is_integer() for length in one.lengths + other.lengths):
        return math.gcd(int(one.spells[-1].end), int(other.spells[-1].end))
    return None


def _ever_overlap(first: _Spell, second: _Spell, step: float) -> bool:
    """Whether they overlap when `second` is moved by some multiple of `step`."""
    # This is the least move after which `second` ends later than `first` begins.
    least_move = ((first.start - second.end) // step + 1) * step
    return second.start + least_move < first.end
