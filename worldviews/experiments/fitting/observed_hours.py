"""The hours in which a log of dates or times of day was kept, as far as its arrivals show them.

A silence that is too long for chance is taken as time that nobody watched. The days are first laid over one
another, which gives the usual hours. Then each day is compared with the others. The start or end of a span is
moved out from its arrival to a round time nearby. All times here are minutes from the log's first midnight.

The *surprise* of a silence is minus the logarithm of the chance that it would happen while somebody watched.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import stats

from worldviews.experiments.fitting.candidates import LEVEL
from worldviews.streams.clock import Floats

DAY = 1440.0
SHORTEST_BREAK = 30.0  # a shorter silence between two arrivals counts as observed
_SHORTEST_NIGHT = 120.0
_DEAD_OF_NIGHT = 180.0  # of several long silences, the one that holds 3:00 is the night
_ROUND_TIMES = (60, 30, 15, 5, 1)
_NEIGHBOURS = 10  # the gaps on each side that give the rate near a silence
_SURPRISE = 7.0  # about one log in a thousand has such a silence by accident
_SLIGHT_SURPRISE = 2.0  # this is enough where there is other evidence
_OWN_SURPRISE = 5.0  # a silence of up to so many of a day's own gaps never shortens that day
_FEWEST_A_DAY = 5  # with fewer arrivals than this, no day can show hours of its own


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
                start = day * DAY + span.start
                end = day * DAY + span.end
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
    usual = _usual_hours(minutes, resolution)
    by_day = _by_day(minutes, usual)
    if len(minutes) < _FEWEST_A_DAY * len(by_day):
        return stated_hours(minutes, usual)
    judge = _SilenceJudge(by_day, usual, resolution)
    own_hours = judge.spans_by_day(days_differ=False)
    # If over a third of the days open or close at times of their own, all are judged again more readily.
    differing = sum(Span(spans[0].start, spans[-1].end) != judge.bounds for spans in own_hours.values())
    hours = Hours(usual)
    if not hours.round_the_clock and differing > len(by_day) / 3:
        own_hours = judge.spans_by_day(days_differ=True)
    for day, spans in own_hours.items():
        hours.days[day] = _overlap(spans, usual)
        for before, after in pairwise(spans):
            hours.breaks.append(Span(day * DAY + before.end, day * DAY + after.start))
    hours.days |= dict.fromkeys(_quiet_days(by_day), usual)
    return hours


def in_one_span(readings: Floats, spans: list[Span]) -> NDArray[np.bool_]:
    """For each gap between sorted `readings`, whether both its ends lie in the same one of `spans`."""
    places = np.searchsorted([span.start for span in spans], readings, side="right")
    same: NDArray[np.bool_] = np.diff(places) == 0
    return same


def unlikely_gaps(gaps: Floats, resolution: float, level: float, *, circular: bool = False) -> list[int]:
    """The positions of the gaps that are too long for chance, at the rate before them and at that after.

    The gaps lie between distinct readings of a clock that goes in steps of `resolution`.
    `level` is the share of false discoveries that is allowed, by Benjamini and Hochberg's method.
    """
    count = min(_NEIGHBOURS, (len(gaps) - 1) // 2)
    if count < 2:
        return []
    # Distinct readings are at least a step apart however busy it is, so that part of a gap says little.
    lengths = gaps - resolution / 2
    padded = np.pad(lengths, count, mode="wrap") if circular else np.pad(lengths, count, mode="median")
    windows = np.sort(sliding_window_view(padded, count))  # each row is `count` successive gaps, sorted
    # The longest neighbour may be a silence too, so it is censored at the length of the second longest.
    sums = windows[:, :-1].sum(axis=1) + windows[:, -2]
    sums_before = sums[: len(gaps)]
    sums_after = sums[count + 1 :]
    # Each gap is judged against its slower side, where it is less surprising.
    ratios = np.maximum(gaps - resolution, 0) / np.maximum(sums_before, sums_after)
    # An exponential gap is longer than r times the sum of k others with a chance of (1 + r) to the -k.
    chances = (1 + ratios) ** -(count - 1)
    return np.flatnonzero(stats.false_discovery_control(chances) < level).tolist()


def _usual_hours(minutes: Floats, resolution: float) -> list[Span]:
    """The day without the silences that all days share."""
    # The arrivals of all days are laid on one clock face, so the last gap runs round to the first time.
    pooled = np.sort(np.round(minutes % DAY, 8))
    times = np.unique(pooled)
    if resolution >= DAY / 4:  # such as dates alone
        return [Span(0, DAY)]
    gaps = np.diff(times, append=times[0] + DAY)
    unlikely = unlikely_gaps(gaps, resolution, LEVEL, circular=True)
    silences = [at for at in unlikely if gaps[at] >= SHORTEST_BREAK]
    night = _night(minutes, times, gaps, silences, resolution)
    if night is None:
        bounds = Span(0, DAY)
    else:
        # The day begins after the night, so earlier times of day belong to its end.
        morning = times[(night + 1) % len(times)]
        pooled = np.sort(np.where(pooled < morning, pooled + DAY, pooled))
        times = np.where(times < morning, times + DAY, times)
        bounds = Span(morning - gaps[night] / 2, pooled[-1] + gaps[night] / 2)
    # The arrivals are cut into runs at the silences, and each run becomes a span.
    cuts = np.searchsorted(pooled, np.sort(times[silences]), side="right")
    runs = np.split(pooled, cuts[cuts < len(pooled)])
    spans = _spans_around(runs, bounds, resolution, float(np.median(gaps)))
    if night is None:
        spans[0] = Span(0, spans[0].end)
        spans[-1] = Span(spans[-1].start, DAY)
    return spans


def _night(
    minutes: Floats, times: Floats, gaps: Floats, silences: list[int], resolution: float
) -> int | None:
    """The position of the gap between one day and the next, or `None` if the log runs round the clock.

    `times` are the distinct times of day, `gaps` has the gap after each, and `silences` are positions in it.
    """
    longest = int(gaps.argmax())
    # This bounds the chance that the longest gap among so many uniform times is as long.
    is_chance = len(gaps) * (1 - gaps[longest] / DAY) ** (len(gaps) - 1) > LEVEL
    nights = [at for at in silences if gaps[at] >= _SHORTEST_NIGHT]
    if not is_chance and gaps[longest] >= max(_SHORTEST_NIGHT, 2 * resolution):
        nights.append(longest)
    for at in nights:
        until_dead_of_night = (_DEAD_OF_NIGHT - times[at]) % DAY
        if until_dead_of_night < gaps[at]:
            return at
    if nights:
        return max(nights, key=lambda at: gaps[at])
    if minutes[-1] - minutes[0] < DAY:  # the night of a log of one day follows its last arrival
        return int(np.abs(times - minutes[-1] % DAY).argmin())
    return None


def _by_day(minutes: Floats, usual: list[Span]) -> dict[int, Floats]:
    """The times of day of each day's arrivals."""
    night = DAY - (usual[-1].end - usual[0].start)
    # One day ends and the next begins in the middle of the night.
    days = np.floor((minutes - usual[0].start + night / 2) / DAY).astype(np.int64)
    numbers, firsts = np.unique(days, return_index=True)
    return dict(zip(numbers.tolist(), np.split(minutes - days * DAY, firsts[1:]), strict=True))


class _SilenceJudge:
    """Judges each day's silences. One must be too long both for the other days and for its own."""

    def __init__(self, by_day: dict[int, Floats], usual: list[Span], resolution: float):
        self.bounds = Span(usual[0].start, usual[-1].end)
        self._by_day = by_day
        self._usual = usual
        self._resolution = resolution
        self._round_the_clock = Hours(usual).round_the_clock
        days = list(by_day.values())
        self._times = np.sort(np.concatenate(days))
        self._usual_gap = _length(usual) * len(days) / len(self._times)
        # A day is surely watched from its first arrival to its last. Those days are counted at each arrival.
        begun = np.searchsorted(np.sort([day[0] for day in days]), self._times, side="right")
        ended = np.searchsorted(np.sort([day[-1] for day in days]), self._times, side="left")
        watched = begun - ended
        # If one more day is watched beside d others, an arrival falls on the others with a chance of
        # d / (d + 1). The surprise of a silence is the sum of log(1 + 1 / d) over the arrivals during it.
        self._surprise_so_far = np.append(0, np.cumsum(np.log1p(1 / watched)))

    def spans_by_day(self, *, days_differ: bool) -> dict[int, list[Span]]:
        """Each day's hours. Where `days_differ`, it takes less to show that a silence was not observed."""
        edge_limit = _SLIGHT_SURPRISE if days_differ else _SURPRISE + math.log(len(self._by_day))
        found = {}
        days = list(self._by_day)
        for day, times in self._by_day.items():
            runs = np.split(times, self._breaks(times, days_differ))
            spans = _spans_around(runs, self.bounds, self._resolution, self._usual_gap)
            # A log that runs round the clock begins and ends wherever it was cut off.
            begins_log = self._round_the_clock and day == days[0]
            ends_log = self._round_the_clock and day == days[-1]
            # A day keeps the usual opening and closing times if chance explains the silence next to each.
            head = Span(self.bounds.start, times[0])
            tail = Span(times[-1], self.bounds.end)
            if not begins_log and self._is_chance(head, _first_gap(runs[0], self._usual_gap), edge_limit):
                spans[0] = Span(self.bounds.start, spans[0].end)
            if not ends_log and self._is_chance(tail, _last_gap(runs[-1], self._usual_gap), edge_limit):
                spans[-1] = Span(spans[-1].start, self.bounds.end)
            found[day] = spans
        return found

    def _surprise(self, silence: Span) -> float:
        """Minus the logarithm of the chance that an observed day has no arrival in `silence`."""
        first = np.searchsorted(self._times, silence.start, side="right")
        end = np.searchsorted(self._times, silence.end, side="left")
        return float(self._surprise_so_far[end] - self._surprise_so_far[first])

    def _is_chance(self, silence: Span, own_gap: float, limit: float) -> bool:
        """Whether `silence` is no surprise, by the other days or by this day's mean gap near it."""
        own_surprise = (silence.end - silence.start) / own_gap
        return self._surprise(silence) <= limit or own_surprise <= min(limit, _OWN_SURPRISE)

    def _breaks(self, times: Floats, days_differ: bool) -> list[int]:
        """The positions of the arrivals that end a break."""
        limit = _SURPRISE + math.log(len(self._times))  # every gap is tested, so the limit rises with them
        breaks = []
        for at in np.flatnonzero(np.diff(times) >= SHORTEST_BREAK) + 1:
            silence = Span(times[at - 1], times[at])
            own_gap = (_last_gap(times[:at], self._usual_gap) + _first_gap(times[at:], self._usual_gap)) / 2
            own_surprise = _length(_overlap([silence], self._usual)) / own_gap
            # The other days may have breaks near this one, so they need say little if our day is clear.
            needed = _SLIGHT_SURPRISE if own_surprise > 3 * limit else limit
            if own_surprise > limit and (days_differ or self._surprise(silence) > needed):
                breaks.append(int(at))
        return breaks


def _first_gap(times: Floats, otherwise: float) -> float:
    """The mean gap among the first few of these sorted times, some of which may be equal."""
    distinct = np.unique(times)[: _NEIGHBOURS + 1]
    if len(distinct) < 2:
        return otherwise
    gap_count = int(np.searchsorted(times, distinct[-1]))  # this counts the gaps of 0 too
    return float(distinct[-1] - distinct[0]) / gap_count


def _last_gap(times: Floats, otherwise: float) -> float:
    """The mean gap among the last few times, which are the first few if time runs backwards."""
    return _first_gap(-times[::-1], otherwise)


def _spans_around(runs: list[Floats], bounds: Span, resolution: float, usual_gap: float) -> list[Span]:
    """A span round each run of times. It stays within `bounds`, and clear of the next run."""
    middles = [(before[-1] + after[0]) / 2 for before, after in pairwise(runs)]
    limits = pairwise([bounds.start, *middles, bounds.end])
    spans = []
    for run, (earliest, latest) in zip(runs, limits, strict=True):
        # A coarse clock's last reading stands for a whole step. But in a log of whole minutes,
        # an arrival at a round time more likely came as the doors shut.
        is_coarse = resolution > 1 or (resolution == 1 and run[-1] % 15 != 0)
        last = run[-1] + resolution if is_coarse else run[-1]
        start = _round_time_before(run[0], _first_gap(run, usual_gap))
        end = _round_time_after(last, _last_gap(run, usual_gap))
        # The span has room for one step of the clock, as far as its limits allow.
        start = min(start, latest - resolution)
        end = max(end, start + resolution)
        spans.append(Span(float(max(start, earliest)), float(min(end, latest))))
    return spans


def _round_time_after(time: float, gap: float) -> float:
    """The likeliest closing time, given the last arrival's `time` and the mean `gap` before it.

    People favour round times, but a silence of several gaps is unlikely. The score weighs the two.
    """

    def score(multiple: int) -> float:
        silence = -time % multiple  # from `time` to the next multiple
        return 2 * math.log(multiple) - silence / gap

    multiple = max(_ROUND_TIMES, key=score)
    return math.ceil(time / multiple) * multiple


def _round_time_before(time: float, gap: float) -> float:
    return -_round_time_after(-time, gap)


def _length(spans: list[Span]) -> float:
    return sum(span.end - span.start for span in spans)


def _overlap(spans: list[Span], others: list[Span]) -> list[Span]:
    shared = (Span(max(a.start, b.start), min(a.end, b.end)) for a in spans for b in others)
    return [span for span in shared if span.start < span.end]


def _quiet_days(by_day: dict[int, Floats]) -> list[int]:
    """The days without an arrival that count as observed, because chance explains them."""
    count = sum(map(len, by_day.values()))
    busy = np.array(list(by_day))
    days = np.arange(min(by_day), max(by_day) + 1)
    # Days of the week that never have an arrival are tested together, since each alone says little.
    # They are dropped if chance would hardly put every arrival on the other days.
    on_busy_weekday = np.isin(days % 7, busy % 7)
    if count * math.log(on_busy_weekday.mean()) < math.log(LEVEL):
        days = days[on_busy_weekday]

    places = np.searchsorted(days, busy)
    stretches = np.diff(places) - 1  # the number of days without an arrival after each busy one
    # A long outage must not lower the rate by which it is judged, so its length is capped.
    cap = 5 * (np.median(stretches) + 1) if len(stretches) else 0
    per_day = count / (len(busy) + np.minimum(stretches, cap).sum())
    limit = math.log(len(busy) / LEVEL)
    quiet: list[int] = []
    for place, length in zip(places[:-1], stretches, strict=True):
        surprise = length * per_day
        if surprise < limit:
            quiet += days[place + 1 : place + 1 + length].tolist()

    # Each stretch may be short enough for chance, and yet there may be too many of them.
    total = len(busy) + len(quiet)
    chance = stats.binom.sf(len(quiet) - 1, total, math.exp(-count / total))
    return quiet if chance >= LEVEL / 10 else []
