"""Works out from the stations' shifts how unequal two queues must be for a job to jockey between them.

To *jockey* is to move from the queue of one station, the *origin*, to that of another, the *target*. Code
that must tell whether a run is stuck for good asks `Timetables` whether that can still happen.

The origin's *lead* is how many more jobs it has than the target, counting those that wait to get in. A
station's *excess* is its jobs minus its servers on duty, and a job jockeys when the origin's excess is at
least the target's plus 2. So with 3 servers at the origin and 1 at the target, a lead of 4 is needed. If the
origin is *closed*, with no server on duty, any lead will do. If the target is closed, none will.

The lead that is needed thus changes with the shifts. The method is to cut each station's timetable into
*spells* with a constant number of servers, and to list the lead for each pair of spells that can overlap.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate, groupby, product
from typing import NamedTuple

from worldviews.model import Model
from worldviews.model.sources_and_stations import Shifts
from worldviews.streams.clock import Clock

_LEAD_WITH_EQUAL_SERVERS = 2


class Lead(NamedTuple):
    """The lead that a job needs at certain times, and the last shift of each station in which that holds.

    Shifts are given by index. If a station's shifts repeat there is no last one, so the index is past them
    all. Once either station has gone beyond its shift here, this lead never applies again.
    """

    jobs: float  # the size of the lead; minus infinity if the origin is closed
    origin_shift: int
    target_shift: int


class _Spell(NamedTuple):
    """One or more consecutive shifts with the same number of servers.

    Its times are in *ticks*, the unit in which kernels count. Most times written in a model are whole ticks.
    """

    servers: int
    start: float
    end: float
    last_shift: int  # the index of its last shift or, if the shifts repeat, an index past them all


class _Timetable(NamedTuple):
    spells: list[_Spell]  # if the shifts repeat, those of the first cycle
    lengths: list[float]  # the length of each shift if they repeat, and otherwise empty

    @property
    def repeats(self) -> bool:
        return bool(self.lengths)


class Timetables:
    """The timetables of the stations between which jobs jockey. `model.derived(Timetables)` gives them."""

    def __init__(self, model: Model):
        clock = Clock.of(model)
        # A station's *duty* is its shifts, or its number of servers if it has none. A group may have many
        # stations with the same duty, so each distinct duty is numbered, and is worked on only once.
        numbers: dict[Shifts | int, int] = {}
        self.number: dict[str, int] = {}
        """For each station, a number that it shares with those that have the same timetable."""
        for group in model.jockeying:
            for name in group:
                station = model.stations[name]
                duty = int(station.servers) if station.shifts is None else station.shifts
                self.number[name] = numbers.setdefault(duty, len(numbers))
        self._timetables = [_timetable(duty, clock) for duty in numbers]
        self._leads: dict[tuple[int, int], list[Lead]] = {}  # a cache, by the numbers of origin and target

    def leads(self, origin: str, target: str) -> list[Lead]:
        """Each distinct lead that makes a job jockey from `origin` to `target` at some time."""
        pair = self.number[origin], self.number[target]
        if pair not in self._leads:
            self._leads[pair] = _leads(self._timetables[pair[0]], self._timetables[pair[1]])
        return self._leads[pair]

    def least_lead(self, origin: str, origin_shift: int, target: str, target_shift: int) -> float | None:
        """The least lead that makes a job jockey now or later, or `None` if the target stays closed.

        `origin_shift` and `target_shift` are the indices of the shifts that the two stations are in now.
        """
        to_come = (
            lead.jobs
            for lead in self.leads(origin, target)
            if origin_shift <= lead.origin_shift and target_shift <= lead.target_shift
        )
        return min(to_come, default=None)


def _timetable(duty: Shifts | int, clock: Clock) -> _Timetable:
    if not isinstance(duty, Shifts):
        return _Timetable([_Spell(servers=duty, start=0.0, end=math.inf, last_shift=0)], lengths=[])
    lengths = clock.written(duty.periods).tolist()  # in ticks
    changes = [0.0, *accumulate(lengths)]
    if not duty.repeat:
        changes[-1] = math.inf  # the last shift holds for ever
    spells = []
    for servers, shifts in groupby(range(len(lengths)), key=lambda shift: duty.servers[shift]):
        indices = list(shifts)
        start = changes[indices[0]]
        end = changes[indices[-1] + 1]
        last_shift = len(lengths) if duty.repeat else indices[-1]
        if end > start:  # the model's `resolution` may have rounded the spell's length to 0
            spells.append(_Spell(servers, start, end, last_shift))
    return _Timetable(spells, lengths if duty.repeat else [])


def _leads(origin: _Timetable, target: _Timetable) -> list[Lead]:
    leads: dict[float, Lead] = {}  # by the size of the lead
    for at_origin, at_target in _overlapping_spells(origin, target):
        if not at_target.servers:
            continue
        if at_origin.servers:
            jobs: float = _LEAD_WITH_EQUAL_SERVERS + at_origin.servers - at_target.servers
        else:
            jobs = -math.inf
        lead = Lead(jobs, at_origin.last_shift, at_target.last_shift)
        # Several pairs of spells may need the same lead. `max` keeps the one with the latest shifts.
        leads[jobs] = max(lead, leads.get(jobs, lead))
    return list(leads.values())


def _overlapping_spells(one: _Timetable, other: _Timetable) -> Iterator[tuple[_Spell, _Spell]]:
    """Yield each pair of a spell of `one` and a spell of `other` that may hold at the same time."""
    if not one.repeats and not other.repeats:
        # The pair changes only when a spell ends, so take the pair that holds just before each end.
        for end in sorted({spell.end for spell in one.spells + other.spells}):
            yield _spell_just_before(one, end), _spell_just_before(other, end)
    elif one.repeats and other.repeats:
        step = _offset_step(one, other)
        for first, second in product(one.spells, other.spells):
            if step is None or _ever_overlap(first, second, step):
                yield first, second
    else:
        # Only one timetable repeats. Each of its spells overlaps the other's last spell, which never ends.
        # Overlaps with the other's earlier spells are not worked out: docs/rules.md counts them as possible.
        yield from product(one.spells, other.spells)


def _spell_just_before(timetable: _Timetable, time: float) -> _Spell:
    return timetable.spells[bisect_left(timetable.spells, time, key=lambda spell: spell.end)]


def _offset_step(one: _Timetable, other: _Timetable) -> float | None:
    """For two repeating timetables, return the step of which every offset between their cycles is a multiple.

    Cycles of 8 and 12 hours begin 0, 4, 8... hours apart, so the step is 4, their greatest common divisor.
    Return `None` if the shifts' lengths differ and are not whole ticks, as rounding may then give any offset.
    """
    one_cycle, other_cycle = one.spells[-1].end, other.spells[-1].end
    if one.lengths == other.lengths:
        return one_cycle
    if all(length.is_integer() for length in one.lengths + other.lengths):
        return math.gcd(int(one_cycle), int(other_cycle))
    return None


def _ever_overlap(first: _Spell, second: _Spell, step: float) -> bool:
    """Whether the two spells overlap when `second` is moved by some multiple of `step`."""
    # Take the least move after which `second` ends later than `first` begins. If `second` then begins too
    # late to overlap, any greater move would only make it begin later still.
    least_move = ((first.start - second.end) // step + 1) * step
    return second.start + least_move < first.end
