"""What a tolerance and `ignore` leave of the statistics."""

import random
from itertools import pairwise

import pytest
from replays import replaying
from small_models import exponential, one_station

import worldviews
from worldviews import program
from worldviews.engines import Histogram, Tally
from worldviews.harness.compare.figures import GradedStatistics, differing_figures
from worldviews.harness.waivers import Waivers
from worldviews.testing import ALL_FEATURES, generate_model
from worldviews.trace.records import Names
from worldviews.trace.trace import chunked


def figures(model, records, **waivers):
    statistics = GradedStatistics(model, 0, Waivers.of(**waivers), counts_only=False)
    for chunk in chunked(records, Names.of(model)):
        statistics(chunk)
    return statistics.figures()


def test_the_slack_of_each_figure_by_hand():
    # Four jobs come at 2, 4, 6 and 8 to two servers, and each is served for 1.
    model = one_station({"times": [2, 4, 6, 8]}, {"service": 1, "servers": 2}, until=10, within=[1, 5])
    slack = {
        path: figure[1:]
        for path, figure in figures(model, worldviews.run(model).trace, tolerance=0.01).items()
    }
    assert slack["stations.a.max_wait"] == (0.02, 0.02)
    assert slack["stations.a.mean_busy"] == pytest.approx((4 * 0.02 / 10,) * 2)
    assert slack["stations.a.utilization"] == pytest.approx((4 * 0.02 / 20,) * 2)
    assert (slack["stations.a.time_within_1"], slack["stations.a.time_within_5"]) == ((1, 0), (0, 0))
    assert (
        slack["stations.a.finished"] == slack["stations.a.throughput"] == slack["system.max_jobs"] == (0, 0)
    )


@pytest.mark.parametrize("seed", range(30))
def test_times_within_the_tolerance_move_no_figure(seed):
    model = generate_model(seed, features=ALL_FEATURES).replace(warmup=None, within=[1], percentiles=[90])
    truth, chance = list(worldviews.run(model).trace), random.Random(seed)
    times = sorted({0.0, *(record.time for record in truth)})
    tolerance = min((b - a for a, b in pairwise(times)), default=1) / 3
    # The first and the last instant stay, since a record there could leave the run.
    errors = {time: tolerance * chance.choice([-0.99, 0.99]) for time in times[1:-1]}
    off = [record._replace(time=record.time + errors.get(record.time, 0)) for record in truth]
    assert (
        differing_figures(
            figures(model, truth, tolerance=tolerance), figures(model, off, tolerance=tolerance)
        )
        == {}
    )


@pytest.mark.parametrize(
    ("station", "waivers"),
    [
        ({"service": 0.0045}, {"tolerance": 0.001}),
        (
            {"service": 0.008, "servers": 2, "breakdown": {"uptime": 0.3, "repair": 0.01}},
            {"ignore": "servers"},
        ),
        ({"service": 0.008, "shifts": {"servers": [2, 3], "lengths": 0.5}}, {"ignore": "servers"}),
    ],
)
def test_last_come_first_served_has_other_statistics(station, waivers):
    model = one_station({"interarrival": exponential(0.005)}, station, until=1)
    lifo = model.replace(stations={"a": station | {"discipline": "lifo"}})
    wrong = replaying(lambda _: worldviews.run(lifo).trace)
    verdict = worldviews.compare(model, [wrong], accept="same_statistics", **waivers)
    assert not verdict.passed and "stations.a.max_wait" in verdict.pairs[0].moved


def returning(make, time=1):
    @program("event", until=2)
    def returns(engine, streams, log):
        engine.schedule(time, lambda: log.record("sale"))
        return {"x": make()}

    return returns


def observed(statistic, value):
    statistic.add(value)
    return statistic


@pytest.mark.parametrize(
    ("one", "other", "path"),
    [
        (lambda: lambda: 24.0, lambda: lambda: 24.1, "x"),
        (lambda: observed(Tally(), 1), lambda: lambda: 1, "x.count"),
        (lambda: {"y": lambda: 1}, lambda: lambda: 1, "x.y"),
        (
            lambda: observed(Histogram(edges=[0, 1, 2]), 0.5),
            lambda: observed(Histogram(edges=[0, 1, 2]), 1.5),
            "x.counts[1]",
        ),
    ],
)
@pytest.mark.parametrize("tolerance", [None, 0.5])
def test_all_that_programs_return_is_compared(one, other, path, tolerance):
    verdict = worldviews.compare([returning(one), returning(other)], tolerance=tolerance)
    assert verdict.grade == "different" and path in verdict.pairs[0].moved


def test_programs_whose_times_differ_may_differ_by_what_that_explains():
    def waits(mean, time):
        return returning(lambda: observed(Tally(), mean), time)

    verdict = worldviews.compare([waits(5.0, 1), waits(5.015, 1.01)], tolerance=0.011)
    assert verdict.passed and "Compared 6 figures" in str(verdict)
    assert not worldviews.compare([waits(5.0, 1), waits(5.03, 1.01)], tolerance=0.011)
