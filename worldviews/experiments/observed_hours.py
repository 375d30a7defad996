"""The hours in which a log of dates or times of day was kept, as far as its arrivals show them.

A silence that is too long for chance is taken as time that nobody watched. The days are first laid over one
another, which gives the usual hours. Then each day is compared with the others. An edge is moved out from its
arrival to a round time nearby. All times here are minutes from the log's first midnight.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from worldviews.experiments.candidates import LEVEL
from worldviews.streams.clock import Floats

DAY = 1440.0
SHORTEST_BREAK = 30.0  # a shorter silence between two arrivals counts as observed
_SHORTEST_NIGHT = 120.0
_DEAD_OF_NIGHT = 180.0
_ROUND_TIMES = (60, 30, 15, 5, 1)
_NEIGHBOURS = 10  # the gaps on each side that give the rate near a silence
_SURPRISE = 7.0  # minus the logarithm of the chance that some day has too long a silence by accident


class Span(NamedTuple):
    start: float
    end: float


@dataclass
class Hours:
    """When a log was kept. A day begins with its first `usual` span, and so may run past midnight."""

    usual: list[Span]
    """The times of day that were observed on any day."""
    days: dict[int, list[Span]] = field(default_factory=dict)
    """The times of day that were observed on each day, by its number."""
    breaks: list[Span] = field(default_factory=list)
    """The silences between two arrivals of one day that were taken out of that day alone."""

    @property
    def round_the_clock(self) -> bool:
        return self.usual[-1].end - self.usual[0].start >= DAY

    def spans(self) -> list[Span]:
        """All the time that was observed, in order. Days that meet are joined."""
        joined: list[Span] = []
        for day, spans in sorted(self.days.items()):
            for span in spans:
                start, end = day * DAY + span.start, day * DAY + span.end
                if joined and start <= joined[-1].end:
                    start = joined.pop().start
                joined.append(Span(start, end))
        return joined


def stated_hours(minutes: Floats, usual: list[Span]) -> Hours:
    """The hours of a log whose days were all observed in the `usual` spans."""
    hours = Hours(usual)
    by_day = _by_day(minutes, usual)
    hours.days = dict.fromkeys([*by_day, *_quiet_days(by_day)], usual)
    return hours


def inferred_hours(minutes: Floats, resolution: float) -> Hours:
    """The hours that the sorted arrivals at `minutes` show. Their clock goes in steps of `resolution`."""
    hours = Hours(_usual_hours(minutes, resolution))
    by_day = _by_day(minutes, hours.usual)
    others = _AllDays(list(by_day.values()))
    for day, times in by_day.items():
        # A log that runs round the clock begins and ends wherever it was cut off.
        begins = hours.round_the_clock and day == min(by_day)
        ends = hours.round_the_clock and day == max(by_day)
        spans = _hours_of_day(np.unique(times), hours.usual, others, resolution, begins=begins, ends=ends)
        hours.days[day] = _overlap(spans, hours.usual)
        hours.breaks += [Span(day * DAY + a.end, day * DAY + b.start) for a, b in pairwise(spans)]
    hours.days |= dict.fromkeys(_quiet_days(by_day), hours.usual)
    return hours


def gaps_within(times: Floats, readings: Floats, spans: list[Span]) -> Floats:
    """The gaps between `times`, except where their `readings` on the clock lie in different `spans`."""
    places = np.searchsorted([span.start for span in spans], readings, side="right")
    return np.diff(times)[np.diff(places) == 0]


def unlikely_gaps(gaps: Floats, *, circular: bool = False) -> list[int]:
    """The positions of the gaps that are too long for chance, at the rate before them and at that after."""
    count = min(_NEIGHBOURS, (len(gaps) - 1) // 2)
    if count < 1:
        return []
    padded = np.pad(gaps, count, mode="wrap") if circular else np.pad(gaps, count, mode="median")
    sums = np.convolve(padded, np.ones(count), mode="valid")
    slower = np.maximum(sums[: len(gaps)], sums[count + 1 :])
    # An exponential gap is longer than r times the sum of k others with a chance of (1 + r) to the -k.
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = count * np.log1p(gaps / slower)
    return np.flatnonzero(surprise > math.log(len(gaps) / LEVEL)).tolist()


def _usual_hours(minutes: Floats, resolution: float) -> list[Span]:
    """The day without the silences that all days share."""
    times = np.unique(np.round(minutes % DAY, 8))
    gaps = np.diff(times, append=times[0] + DAY)
    silences = [at for at in unlikely_gaps(gaps, circular=True) if gaps[at] >= SHORTEST_BREAK]
    night = _night(minutes, times, gaps, silences, resolution)
    if night is None:
        bounds = Span(0, DAY)
    else:
        first = (night + 1) % len(times)
        times = np.append(times[first:], times[:first] + DAY)
        silences = [(at - first) % len(times) for at in silences]
        bounds = Span(times[0] - gaps[night] / 2, times[-1] + max(gaps[night] / 2, resolution))
    runs = np.split(times, sorted(at + 1 for at in silences if at + 1 < len(times)))
    spans = _around(runs, bounds, resolution, float(np.median(gaps)))
    if night is None:
        spans[0] = Span(0, spans[0].end)
        spans[-1] = Span(spans[-1].start, DAY)
    return spans


def _night(
    minutes: Floats, times: Floats, gaps: Floats, silences: list[int], resolution: float
) -> int | None:
    """The position of the gap between one day and the next, or `None` if the log runs round the clock."""
    longest = int(gaps.argmax())
    is_chance = len(gaps) * (1 - gaps[longest] / DAY) ** (len(gaps) - 1) > LEVEL
    nights = [at for at in silences if gaps[at] >= _SHORTEST_NIGHT]
    if not is_chance and gaps[longest] >= max(_SHORTEST_NIGHT, 2 * resolution):
        nights.append(longest)
    for at in nights:
        if (_DEAD_OF_NIGHT - times[at]) % DAY < gaps[at]:
            return at
    if nights:
        return max(nights, key=lambda at: gaps[at])
    if minutes[-1] - minutes[0] < DAY:
        return int(np.abs(times - minutes[-1] % DAY).argmin())
    return None


def _by_day(minutes: Floats, usual: list[Span]) -> dict[int, Floats]:
    """The times of day of each day's arrivals."""
    night = DAY - (usual[-1].end - usual[0].start)
    days = np.floor((minutes - usual[0].start + night / 2) / DAY).astype(np.int64)
    numbers, firsts = np.unique(days, return_index=True)
    return dict(zip(numbers.tolist(), np.split(minutes - days * DAY, firsts[1:]), strict=True))


class _AllDays:
    """What all the days together say of a silence on one of them."""

    def __init__(self, days: list[Floats]):
        self.days = len(days)
        self._times = np.sort(np.concatenate(days))
        self.count = len(self._times)
        begun = np.searchsorted(np.sort([day[0] for day in days]), self._times, side="right")
        ended = np.searchsorted(np.sort([day[-1] for day in days]), self._times, side="left")
        # While d other days are surely watched, an arrival misses our day with a chance of d / (d + 1).
        self._sums = np.append(0, np.cumsum(np.log1p(1 / (begun - ended))))

    def surprise(self, start: Floats | float, end: Floats | float) -> Floats:
        """Minus the logarithm of the chance that an observed day has no arrival between these times."""
        inside = self._sums[np.searchsorted(self._times, end, side="left")]
        return np.asarray(inside - self._sums[np.searchsorted(self._times, start, side="right")])


def _hours_of_day(
    times: Floats, usual: list[Span], others: _AllDays, resolution: float, *, begins: bool, ends: bool
) -> list[Span]:
    """A silence must be too long at the other days' rate for that time and, since days differ, at our own."""
    bounds = Span(usual[0].start, usual[-1].end)
    gaps = np.diff(times)
    limit = _SURPRISE + math.log(others.days)
    suspects = np.flatnonzero((gaps >= SHORTEST_BREAK) & (others.surprise(times[:-1], times[1:]) > limit))
    cuts = []
    for at in suspects:
        nearby = np.append(gaps[max(at - _NEIGHBOURS, 0) : at], gaps[at + 1 : at + 1 + _NEIGHBOURS])
        if len(nearby) and gaps[at] > _typical(nearby) * math.log(others.count / LEVEL):
            cuts.append(int(at) + 1)
    runs = np.split(times, cuts)
    usual_gap = sum(span.end - span.start for span in usual) * others.days / others.count
    spans = _around(runs, bounds, resolution, usual_gap)

    def is_unwatched(silence: Span, nearby: Floats) -> bool:
        too_long_here = not len(nearby) or silence.end - silence.start > 5 * nearby.mean()
        return bool(too_long_here and others.surprise(*silence) > limit)

    if not begins and not is_unwatched(Span(bounds.start, times[0]), np.diff(runs[0])[:_NEIGHBOURS]):
        spans[0] = Span(bounds.start, spans[0].end)
    if not ends and not is_unwatched(Span(times[-1], bounds.end), np.diff(runs[-1])[-_NEIGHBOURS:]):
        spans[-1] = Span(spans[-1].start, bounds.end)
    return spans


def _typical(gaps: Floats) -> float:
    """The mean of the gaps without the longest, which may be another break."""
    return float(np.sort(gaps)[: max(len(gaps) - 1, 1)].mean())


def _around(runs: list[Floats], bounds: Span, resolution: float, usual_gap: float) -> list[Span]:
    """A span round each run of distinct times. It stays within `bounds`, and clear of the next run."""
    middles = [(before[-1] + after[0]) / 2 for before, after in pairwise(runs)]
    limits = pairwise([bounds.start, *middles, bounds.end])
    spans = []
    for run, (earliest, latest) in zip(runs, limits, strict=True):
        gaps = np.diff(run) if len(run) > 1 else np.array([usual_gap])
        # A clock that shows only quarters, say, gives its last reading to the arrivals of a whole quarter.
        last = run[-1] + resolution if resolution > 1 else run[-1]
        is_every_step = resolution > 1 and gaps.mean() < 1.2 * resolution
        if is_every_step:
            start, end = run[0], last
        else:
            start = -_round_time_after(-run[0], gaps[:_NEIGHBOURS].mean())
            end = max(_round_time_after(last, gaps[-_NEIGHBOURS:].mean()), start + resolution)
        spans.append(Span(float(max(start, earliest)) + 0.0, float(min(end, latest))))
    return spans


def _round_time_after(time: float, gap: float) -> float:
    """The likeliest edge: people favour round times, but a silence of several `gap`s is unlikely."""

    def score(multiple: int) -> float:
        return 2 * math.log(multiple) - (-time % multiple) / gap

    multiple = max(_ROUND_TIMES, key=score)
    return math.ceil(time / multiple) * multiple


def _overlap(spans: list[Span], others: list[Span]) -> list[Span]:
    shared = (Span(max(a.start, b.start), min(a.end, b.end)) for a in spans for b in others)
    return [span for span in shared if span.start < span.end]


def _quiet_days(by_day: dict[int, Floats]) -> list[int]:
    """The days without an arrival that count as observed, because chance explains them."""
    count = sum(map(len, by_day.values()))
    days = np.arange(min(by_day), max(by_day) + 1)
    busy = np.array(list(by_day))
    # Days of the week that never have an arrival are tested together, since each alone says little.
    weekly = np.isin(days % 7, busy % 7)
    if count * math.log(weekly.mean()) < math.log(LEVEL):
        days = days[weekly]
    places = np.searchsorted(days, busy)
    empty = np.diff(places) - 1
    # A long outage must not lower the rate by which it is judged.
    longest = 5 * (np.median(empty) + 1) if len(empty) else 0
    per_day = count / (len(busy) + np.minimum(empty, longest).sum())
    quiet: list[int] = []
    for place, length in zip(places, empty, strict=False):
        if length * per_day < math.log(len(busy) / LEVEL):
            quiet += days[place + 1 : place + 1 + length].tolist()
    # Each stretch may be short enough for chance, and yet there may be too many of them.
    total = len(busy) + len(quiet)
    chance = stats.binom.sf(len(quiet) - 1, total, math.exp(-count / total))
    return quiet if chance >= LEVEL / 10 else []
