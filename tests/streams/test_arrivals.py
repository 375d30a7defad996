"""Arrival profiles and closing time."""

import math

import numpy as np
import pytest
from scipy import stats
from small_models import exponential, one_station

from worldviews.streams import Draws, Streams
from worldviews.streams.draws import has_stopped


def arrivals(source, most=100, replication=0, **top):
    draws = Draws(one_station(source, **top), replication)
    times = draws.clock.time(np.cumsum(draws.gaps("s").block(most)))
    return times[times < math.inf]


def test_the_count_in_each_period_follows_its_poisson_law():
    expected, lengths, days = [3, 0, 12, 0.5], [60, 30, 0.01, 200], 4000
    times = arrivals({"profile": {"expected": expected, "lengths": lengths, "repeat": True}}, 70_000)
    counts = np.histogram(times, np.cumsum([0, *lengths * days]))[0].reshape(days, 4)
    assert not counts[:, 1].any()
    for column in (0, 2, 3):
        law = stats.poisson(expected[column])
        low, high = int(law.ppf(0.005)), int(law.ppf(0.995))
        seen = np.bincount(counts[:, column].clip(low, high) - low)
        shares = np.diff([0, *law.cdf(np.arange(low, high)), 1])
        assert stats.chisquare(seen, shares * days).pvalue > 0.001
    assert abs(np.corrcoef(counts[:, 0], counts[:, 2])[0, 1]) < 4 / math.sqrt(days)


def test_an_arrival_comes_when_the_expected_number_reaches_the_sum_of_exponentials():
    sums = np.cumsum(-np.log(Streams().uniforms("sources.s.profile").block(100)))
    by_hand = [level * 10 / 4 if level <= 4 else 20 + (level - 4) * 10 / 16 for level in sums[sums <= 20]]
    assert arrivals({"profile": {"expected": [4, 0, 16], "lengths": 10}}) == pytest.approx(by_hand)
    assert arrivals({"profile": {"expected": [1, 0, 4], "lengths": 10, "scale": 4}}) == pytest.approx(by_hand)


def test_the_scale_is_drawn_once_a_run():
    profile = {"expected": [50, 50], "lengths": 1, "scale": exponential(1)}
    totals = [len(arrivals({"profile": profile}, 2000, replication)) for replication in range(400)]
    assert np.std(totals) == pytest.approx(math.sqrt(100 + 100**2), rel=0.2)  # of a geometric count


def test_lengths_and_last_choose_the_tick_but_the_scale_does_not():
    def unit(**source):
        return float(Draws(one_station(source)).clock.unit)

    assert unit(profile={"expected": [0.125], "lengths": 0.5, "scale": 0.001}) == 0.1
    assert unit(interarrival=1, last=2.25) == 0.01


def test_with_a_resolution_times_are_rounded_and_do_not_drift():
    profile = {"profile": {"expected": [300], "lengths": 100}}
    assert arrivals(profile, 500, resolution=1).tolist() == np.rint(arrivals(profile, 500)).tolist()


@pytest.mark.parametrize(
    "source", [{"profile": {"expected": [5, 90], "lengths": 3.3}}, {"interarrival": exponential(1)}]
)
def test_the_size_of_blocks_changes_no_gap(source):
    model = one_station(source | {"last": 50})
    gaps = Draws(model).gaps("s")
    assert [gaps() for _ in range(200)] == Draws(model).gaps("s").block(200).tolist()


@pytest.mark.parametrize(
    ("source", "times"),
    [
        ({"interarrival": 0.1, "last": 0.3}, [0.1, 0.2, 0.3]),
        ({"interarrival": 2, "first": 5, "last": 4}, []),
        ({"times": [1, 2, 2, 3], "last": 2}, [1, 2, 2]),
        ({"interarrival": {"dist": "sequence", "values": [1, 5, 0], "repeat": True}, "last": 3}, [1]),
    ],
)
def test_a_source_stops_rather_than_set_a_timer_after_last(source, times):
    assert arrivals(source).tolist() == times
    model = one_station(source)
    assert [has_stopped(model, 0, "s", n) for n in range(len(times) + 1)] == [False] * len(times) + [True]
