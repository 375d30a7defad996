"""Infers the hours in which a log of arrivals was kept, so that `fit` can leave nights out of a rate.

A log does not say when somebody was watching. So a *silence*, a gap between arrivals, is taken as not
observed if it is too long for chance. `inferred_hours` works in three stages:

1. It lays all days over one another. The silences that remain, such as the night and a lunch break, are
   shared by all days. The rest of the day is the *usual* hours.
2. It compares each day with the others, to find that day's own late start, early end or break.
3. It decides whether each day without any arrival was observed.

Each observed span reaches a little beyond its arrivals, to a round time. With arrivals every few minutes from
8:33 to 16:56, for example, the span is 8:30 to 17:00.

The *surprise* of a silence is minus the logarithm of the chance that it happens while somebody is watching.
At a steady rate, that is its length in mean gaps: a silence of 7 mean gaps has a chance of e**-7, or 1 in
1,000.

All times are in minutes. An argument named `minutes` has the sorted arrivals, counted from the log's first
midnight. `resolution` is the step of the log's clock, such as 1 for whole minutes.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import stats

from worldviews.experiments.fitting.candidates import SIGNIFICANCE
from worldviews.streams.clock import Floats

DAY = 1440.0
SHORTEST_BREAK = 30.0  # a shorter silence between two arrivals counts as observed
_SHORTEST_NIGHT = 120.0
_DEAD_OF_NIGHT = 180.0  # 3:00; if there are several long silences, the one around this time is the night
_ROUND_TIMES = (60, 30, 15, 5, 1)  # a span starts and ends at a multiple of one of these
_NEIGHBOURS = 10  # so many gaps on each side of a silence give the rate near it
_CLEAR_SURPRISE = 7.0  # this shows by itself that a silence was not observed
_SLIGHT_SURPRISE = 2.0  # this is enough where there is other evidence
_OWN_SURPRISE = 5.0  # by the day's own rate, this is enough to show a late start or an early end
_FEWEST_A_DAY = 5  # with fewer arrivals a day than this, all days are given the usual hours


class Span(NamedTuple):
    start: float
    end: float


@dataclass
class Hours:
    """When a log was kept.

    `usual` and `days` have times of day. Hours that run past midnight stay with the day on which they began,
    so a night shift from 22:00 to 6:00 is `Span(1320, 1800)`.
    """

    usual: list[Span]
    """The times of day that were observed on at least one day."""
    days: dict[int, list[Span]] = field(default_factory=dict)
    """The times of day that were observed on each day. Day 0 begins at the log's first midnight."""
    breaks: list[Span] = field(default_factory=list)
    """The breaks that single days took, in minutes from the log's first midnight."""

    @property
    def round_the_clock(self) -> bool:
        return self.usual[-1].end - self.usual[0].start >= DAY

    def spans(self) -> list[Span]:
        """Return all the time observed, in minutes from the first midnight. Spans that touch are joined."""
        joined: list[Span] = []
        for day, spans in sorted(self.days.items()):
            for span in spans:
                start = day * DAY + span.start
                end = day * DAY + span.end
                if joined and start <= joined[-1].end:
                    start = joined.pop().start
                joined.append(Span(start, end))
        return joined


def inferred_hours(minutes: Floats, resolution: float) -> Hours:
    """Return the hours in which the log was kept, as far as its arrivals show them."""
    usual = _usual_hours(minutes, resolution)
    by_day = _split_by_day(minutes, usual)
    if len(minutes) < _FEWEST_A_DAY * len(by_day):
        return stated_hours(minutes, usual)
    hours = Hours(usual)
    judge = _SilenceJudge(by_day, usual, resolution)
    own_hours = judge.spans_by_day(days_differ=False)
    # If over a third of the days open or close at unusual times, the log evidently has no fixed hours. Judge
    # all days again, and accept weaker evidence that a silence was not observed.
    differing = sum(Span(spans[0].start, spans[-1].end) != judge.full_day for spans in own_hours.values())
    if not hours.round_the_clock and differing > len(by_day) / 3:
        own_hours = judge.spans_by_day(days_differ=True)
    for day, spans in own_hours.items():
        hours.days[day] = _overlap(spans, usual)
        for before, after in pairwise(spans):
            hours.breaks.append(Span(day * DAY + before.end, day * DAY + after.start))
    hours.days |= dict.fromkeys(_observed_empty_days(by_day), usual)
    return hours


def stated_hours(minutes: Floats, usual: list[Span]) -> Hours:
    """Return the hours of a log whose days were all observed in the `usual` spans."""
    hours = Hours(usual)
    by_day = _split_by_day(minutes, usual)
    hours.days = dict.fromkeys([*by_day, *_observed_empty_days(by_day)], usual)
    return hours


def gaps_inside_spans(times: Floats, spans: list[Span]) -> NDArray[np.bool_]:
    """For each gap between sorted `times`, which all lie in `spans`, say if it stays within one span."""
    span_of_each_time = np.searchsorted([span.start for span in spans], times, side="right")
    same: NDArray[np.bool_] = np.diff(span_of_each_time) == 0
    return same


def unlikely_gaps(gaps: Floats, resolution: float, level: float, *, circular: bool = False) -> list[int]:
    """Return the indices of the gaps that are too long for chance, compared with their neighbours.

    The gaps lie between distinct times. If they are `circular`, the last gap is followed by the first.
    Many gaps are tested, so `level` limits the share of false discoveries (Benjamini and Hochberg's method).
    """
    neighbours = min(_NEIGHBOURS, (len(gaps) - 1) // 2)
    if neighbours < 2:
        return []
    # Distinct times are at least one step of the clock apart, however busy it is, so a logged gap overstates
    # the real one. Take half a step off each neighbour. Take a whole step off the gap that is being tested,
    # which leaves the shortest that it can really have been.
    sums_before, sums_after = _sums_of_neighbours(gaps - resolution / 2, neighbours, circular)
    tested = np.maximum(gaps - resolution, 0)
    # The rate may change at a gap, so compare the gap with its slower side, where it is less surprising.
    ratios = tested / np.maximum(sums_before, sums_after)
    # At a steady rate, a gap is longer than r times the sum of k others with a chance of (1 + r) ** -k.
    # `_sums_of_neighbours` caps the longest of the neighbours, so that one does not count toward k.
    chances = (1 + ratios) ** -(neighbours - 1)
    return np.flatnonzero(stats.false_discovery_control(chances) < level).tolist()


def _sums_of_neighbours(gaps: Floats, neighbours: int, circular: bool) -> tuple[Floats, Floats]:
    """Return, for each gap, the sum of the `neighbours` gaps before it, and the sum of those after it.

    The longest neighbour may be a silence too, so it is capped at the length of the second longest.
    """
    # The first and last gaps lack neighbours. They borrow from the other end, or else get median gaps.
    padded = np.pad(gaps, neighbours, mode="wrap") if circular else np.pad(gaps, neighbours, mode="median")
    windows = np.sort(sliding_window_view(padded, neighbours))  # row i has the gaps just before gap i, sorted
    sums = windows[:, :-1].sum(axis=1) + windows[:, -2]
    return sums[: len(gaps)], sums[neighbours + 1 :]


# Stage 1: the usual hours


def _usual_hours(minutes: Floats, resolution: float) -> list[Span]:
    """Return the spans of a day that are left when the silences that all days share are taken out."""
    if resolution >= DAY / 4:  # so coarse a clock, such as dates without times, cannot show any hours
        return [Span(0, DAY)]
    # Lay the arrivals of all days on one 24-hour clock face, so that the last gap runs round to the first
    # time. Rounding makes the same time of day equal on all days, in spite of floating-point error.
    arrivals = np.sort(np.round(minutes % DAY, 8))
    distinct = np.unique(arrivals)
    gaps = np.diff(distinct, append=distinct[0] + DAY)  # the gap after each distinct time
    unlikely = unlikely_gaps(gaps, resolution, SIGNIFICANCE, circular=True)
    silences = [index for index in unlikely if gaps[index] >= SHORTEST_BREAK]
    night = _night(minutes, distinct, gaps, silences, resolution)
    # No span will reach beyond `bounds`, which run from the middle of one night to the middle of the next.
    if night is None:
        bounds = Span(0, DAY)
    else:
        # The day begins after the night. If it begins at 22:00, then 3:00 is counted as 27:00.
        first_time = distinct[(night + 1) % len(distinct)]
        arrivals = np.sort(np.where(arrivals < first_time, arrivals + DAY, arrivals))
        distinct = np.where(distinct < first_time, distinct + DAY, distinct)
        half_night = gaps[night] / 2
        bounds = Span(first_time - half_night, arrivals[-1] + half_night)
    # Cut the arrivals into groups at the silences, and put a span round each group.
    cuts = np.searchsorted(arrivals, np.sort(distinct[silences]), side="right")
    groups = np.split(arrivals, cuts[cuts < len(arrivals)])
    spans = _spans_around(groups, bounds, resolution, float(np.median(gaps)))
    if night is None:  # the log runs on through midnight
        spans[0] = Span(0, spans[0].end)
        spans[-1] = Span(spans[-1].start, DAY)
    return spans


def _night(
    minutes: Floats, times_of_day: Floats, gaps: Floats, silences: list[int], resolution: float
) -> int | None:
    """Return the index of the gap that separates the days, or `None` if the log runs round the clock.

    `gaps` has the gap after each of the distinct `times_of_day`, and `silences` are indices into `gaps`.
    """
    candidates = [index for index in silences if gaps[index] >= _SHORTEST_NIGHT]
    # A sparse log may have no gap that stands out from its neighbours. So also test the longest gap against
    # the whole day. This bounds the chance that times spread at random over a day leave a gap as long.
    longest = int(gaps.argmax())
    chance = len(gaps) * (1 - gaps[longest] / DAY) ** (len(gaps) - 1)
    shortest = max(_SHORTEST_NIGHT, 2 * resolution)  # a gap of one step of the clock shows no silence at all
    if chance <= SIGNIFICANCE and gaps[longest] >= shortest:
        candidates.append(longest)
    for index in candidates:
        until_dead_of_night = (_DEAD_OF_NIGHT - times_of_day[index]) % DAY
        if until_dead_of_night < gaps[index]:  # the gap contains that time
            return index
    if candidates:
        return max(candidates, key=lambda index: gaps[index])
    if minutes[-1] - minutes[0] < DAY:
        # The log is shorter than a day, so its night is the gap after its last arrival.
        last_time_of_day = minutes[-1] % DAY
        return int(np.abs(times_of_day - last_time_of_day).argmin())
    return None


def _split_by_day(minutes: Floats, usual: list[Span]) -> dict[int, Floats]:
    """Return the times of day of each day's arrivals, by the day's number. Empty days are left out."""
    # One day ends and the next begins in the middle of the night, which need not be midnight.
    night = DAY - (usual[-1].end - usual[0].start)
    day_of_arrival = np.floor((minutes - usual[0].start + night / 2) / DAY).astype(np.int64)
    times_of_day = minutes - day_of_arrival * DAY
    days, first_arrivals = np.unique(day_of_arrival, return_index=True)
    return dict(zip(days.tolist(), np.split(times_of_day, first_arrivals[1:]), strict=True))


# Stage 2: each day's own hours


class _SilenceJudge:
    """Decides which of a day's silences were not observed.

    A silence has two surprises, and both must be high. The surprise *by the other days* is high if they have
    many arrivals at that time of day, which rules out an hour that is always quiet. The day's *own* surprise
    is the silence's length in that day's nearby mean gaps, which rules out a day that is quiet throughout.

    There are two exceptions. If the log has no fixed hours (`days_differ`), a slight surprise is enough at
    either end of a day, and a break is judged by the day's own surprise alone. And a break whose own surprise
    is overwhelming needs only a slight one by the other days.
    """

    def __init__(self, by_day: dict[int, Floats], usual: list[Span], resolution: float):
        self.full_day = Span(usual[0].start, usual[-1].end)  # from the usual opening to the usual closing
        self._by_day = by_day
        self._usual = usual
        self._resolution = resolution
        self._round_the_clock = Hours(usual).round_the_clock
        days = list(by_day.values())
        self._all_times = np.sort(np.concatenate(days))  # the times of day of all days' arrivals
        self._usual_gap = _length(usual) * len(days) / len(self._all_times)  # the mean gap within one day

        # A day is surely being watched from its first arrival to its last. Count such days at each arrival.
        days_begun = np.searchsorted(np.sort([day[0] for day in days]), self._all_times, side="right")
        days_ended = np.searchsorted(np.sort([day[-1] for day in days]), self._all_times, side="left")
        days_watched = days_begun - days_ended
        # Suppose that a silent day was being watched, as were d others. An arrival at that time of day would
        # fall on one of the others with a chance of d / (d + 1), so each that does adds log(1 + 1 / d) to the
        # surprise of the silence. Running totals let `_surprise_by_other_days` sum this over any silence.
        self._running_surprise = np.append(0, np.cumsum(np.log1p(1 / days_watched)))

    def spans_by_day(self, *, days_differ: bool) -> dict[int, list[Span]]:
        """Return each day's observed spans. If `days_differ`, less surprise is needed to leave time out."""
        # One of n days is n times as likely to have a given silence by chance, so the limit rises by log(n).
        limit = _SLIGHT_SURPRISE if days_differ else _CLEAR_SURPRISE + math.log(len(self._by_day))
        found = {}
        days = list(self._by_day)
        for day, times in self._by_day.items():
            groups = np.split(times, self._ends_of_breaks(times, days_differ))
            spans = _spans_around(groups, self.full_day, self._resolution, self._usual_gap)
            # Extend the day to the usual opening and closing times if chance explains the silence there. But
            # a log that runs round the clock may begin and end at any time, so its two ends are not extended.
            begins_log = self._round_the_clock and day == days[0]
            ends_log = self._round_the_clock and day == days[-1]
            before_first = Span(self.full_day.start, times[0])
            after_last = Span(times[-1], self.full_day.end)
            early_gap = _mean_gap_at_start(groups[0], self._usual_gap)
            late_gap = _mean_gap_at_end(groups[-1], self._usual_gap)
            if not begins_log and self._is_chance(before_first, early_gap, limit):
                spans[0] = Span(self.full_day.start, spans[0].end)
            if not ends_log and self._is_chance(after_last, late_gap, limit):
                spans[-1] = Span(spans[-1].start, self.full_day.end)
            found[day] = spans
        return found

    def _surprise_by_other_days(self, silence: Span) -> float:
        first = np.searchsorted(self._all_times, silence.start, side="right")
        end = np.searchsorted(self._all_times, silence.end, side="left")
        return float(self._running_surprise[end] - self._running_surprise[first])

    def _is_chance(self, silence: Span, own_gap: float, limit: float) -> bool:
        """Whether chance explains a late start or an early end, because either of its surprises is low.

        `own_gap` is the day's mean gap near the `silence`. The surprise by the other days is low if it is
        within `limit`. The day's own is low if it is within both `limit` and `_OWN_SURPRISE`.
        """
        own_surprise = (silence.end - silence.start) / own_gap
        return self._surprise_by_other_days(silence) <= limit or own_surprise <= min(limit, _OWN_SURPRISE)

    def _ends_of_breaks(self, times: Floats, days_differ: bool) -> list[int]:
        """Return the indices in one day's `times` of the arrivals that come just after a break.

        If `days_differ`, the other days are no guide, so the day's own surprise alone decides.
        """
        # Any gap of the log could be long by chance, so the limit rises with the number of gaps.
        limit = _CLEAR_SURPRISE + math.log(len(self._all_times))
        ends = []
        for index in np.flatnonzero(np.diff(times) >= SHORTEST_BREAK) + 1:
            silence = Span(times[index - 1], times[index])
            gap_before = _mean_gap_at_end(times[:index], self._usual_gap)
            gap_after = _mean_gap_at_start(times[index:], self._usual_gap)
            own_gap = (gap_before + gap_after) / 2
            # Only the part within the usual hours counts, since a break that all days share is already left
            # out.
            own_surprise = _length(_overlap([silence], self._usual)) / own_gap
            if own_surprise <= limit:
                continue
            # The other days may take their breaks at about this time too, and so have few arrivals to show.
            # If the day's own evidence is overwhelming, a slight surprise by the others is therefore enough.
            needed = _SLIGHT_SURPRISE if own_surprise > 3 * limit else limit
            if days_differ or self._surprise_by_other_days(silence) > needed:
                ends.append(int(index))
        return ends


def _mean_gap_at_start(times: Floats, default: float) -> float:
    """Return the mean gap among the first few sorted `times`, or `default` if they are all equal."""
    distinct = np.unique(times)[: _NEIGHBOURS + 1]
    if len(distinct) < 2:
        return default
    gap_count = int(np.searchsorted(times, distinct[-1]))  # this includes the gaps of 0 between equal times
    return float(distinct[-1] - distinct[0]) / gap_count


def _mean_gap_at_end(times: Floats, default: float) -> float:
    """Return the mean gap among the last few times, which are the first few if time runs backwards."""
    return _mean_gap_at_start(-times[::-1], default)


def _spans_around(groups: list[Floats], bounds: Span, resolution: float, usual_gap: float) -> list[Span]:
    """Return a span round each group of arrival times, reaching out to a round time at either end.

    No span goes beyond `bounds`, or more than half-way to the next group. `usual_gap` stands in for the mean
    gap of a group that has only one time.
    """
    middles = [(before[-1] + after[0]) / 2 for before, after in pairwise(groups)]
    bounds_of_groups = pairwise([bounds.start, *middles, bounds.end])
    spans = []
    for group, (earliest, latest) in zip(groups, bounds_of_groups, strict=True):
        start = _round_time_before(group[0], _mean_gap_at_start(group, usual_gap))
        watched_until = _surely_watched_until(group[-1], resolution)
        end = _round_time_after(watched_until, _mean_gap_at_end(group, usual_gap))
        # Make the span at least one step of the clock long, as far as its bounds allow.
        start = min(start, latest - resolution)
        end = max(end, start + resolution)
        spans.append(Span(float(max(start, earliest)), float(min(end, latest))))
    return spans


def _surely_watched_until(time: float, resolution: float) -> float:
    """Return the time until which somebody must have watched, if the last arrival is logged at `time`."""
    if resolution < 1:
        return time  # a step of less than a minute is too small to matter
    if resolution == 1 and time % 15 == 0:
        return time  # an arrival logged at 17:00 more likely came as the doors shut than in the minute after
    return time + resolution  # in a log of whole hours, for example, 16:00 stands for any time up to 17:00


def _round_time_after(time: float, gap: float) -> float:
    """Return the likeliest closing time, given the last arrival's `time` and the mean `gap` before it."""

    def log_likelihood(multiple: int) -> float:
        # People favour round times, so weight each choice by the square of its `multiple`. Against that, a
        # rounder time leaves a longer silence before closing, whose surprise is its length in mean gaps.
        silence = -time % multiple  # from `time` to the next multiple
        return 2 * math.log(multiple) - silence / gap

    multiple = max(_ROUND_TIMES, key=log_likelihood)
    return math.ceil(time / multiple) * multiple


def _round_time_before(time: float, gap: float) -> float:
    """Return the likeliest opening time, which is the closing time if time runs backwards."""
    return -_round_time_after(-time, gap)


def _length(spans: list[Span]) -> float:
    return sum(span.end - span.start for span in spans)


def _overlap(spans: list[Span], others: list[Span]) -> list[Span]:
    shared = (Span(max(a.start, b.start), min(a.end, b.end)) for a in spans for b in others)
    return [span for span in shared if span.start < span.end]


# Stage 3: days without an arrival


def _observed_empty_days(by_day: dict[int, Floats]) -> list[int]:
    """Return the days without an arrival that count as observed, because chance explains them."""
    arrival_count = sum(map(len, by_day.values()))
    busy_days = np.array(list(by_day))  # the days that have an arrival
    days = _without_closed_weekdays(busy_days, arrival_count)

    # A stretch is the empty days, if any, between one busy day and the next.
    busy_indices = np.searchsorted(days, busy_days)
    stretch_lengths = np.diff(busy_indices) - 1
    # A long outage must not lower the rate by which it is judged. So in that rate, a stretch counts as at
    # most five times the usual distance from one busy day to the next.
    cap = 5 * (np.median(stretch_lengths) + 1) if len(stretch_lengths) else 0
    arrivals_per_day = arrival_count / (len(busy_days) + np.minimum(stretch_lengths, cap).sum())
    # There is about one stretch for each busy day, and they share the significance level among them.
    limit = math.log(len(busy_days) / SIGNIFICANCE)
    observed: list[int] = []
    for index, length in zip(busy_indices[:-1], stretch_lengths, strict=True):
        surprise = length * arrivals_per_day
        if surprise < limit:
            observed += days[index + 1 : index + 1 + length].tolist()

    # Each stretch may be short enough for chance, and yet there may be too many empty days in all. If chance
    # would hardly ever give so many, by a test ten times as strict as usual, none of them counts as observed.
    day_count = len(busy_days) + len(observed)
    chance_of_empty_day = math.exp(-arrival_count / day_count)
    chance_of_so_many = stats.binom.sf(len(observed) - 1, day_count, chance_of_empty_day)
    return observed if chance_of_so_many >= SIGNIFICANCE / 10 else []


def _without_closed_weekdays(busy_days: NDArray[np.int64], arrival_count: int) -> NDArray[np.int64]:
    """Return the days from the first busy day to the last, except days of the week that are always closed.

    One empty Sunday says little. So all days of the week that never have an arrival are tested together, and
    are dropped if chance would hardly put every arrival on the other days.
    """
    days = np.arange(busy_days.min(), busy_days.max() + 1)
    on_busy_weekday = np.isin(days % 7, busy_days % 7)
    log_chance = arrival_count * math.log(on_busy_weekday.mean())
    return days[on_busy_weekday] if log_chance < math.log(SIGNIFICANCE) else days
