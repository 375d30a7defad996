import math
from types import SimpleNamespace

import pytest

import worldviews
from worldviews import ModelError, Record
from worldviews.engines import Histogram, Recorder, Tally, TimeWeighted
from worldviews.rules.records import EVENTS


def test_a_tally_by_hand():
    tally = Tally()
    assert (tally.count, tally.mean, tally.sd, tally.min, tally.max) == (0, None, None, None, None)
    for value in (4, 7, 13, 16):
        tally.add(1e9 + value)
    assert (tally.mean, tally.min, tally.max) == (1e9 + 10, 1e9 + 4, 1e9 + 16)
    assert tally.sd == pytest.approx(math.sqrt(30), rel=1e-12)
    tally.reset()
    tally.add(-2)
    assert (tally.count, tally.mean, tally.sd, tally.max) == (1, -2, None, -2)


def test_a_value_that_lasts_no_time_counts_for_nothing():
    clock = SimpleNamespace(now=0)
    level = TimeWeighted(clock, 50)
    assert (level.mean, level.min, level.max) == (None, None, None)
    for clock.now, level.value in [(0, 1), (2, 99), (2, -99), (2, 3), (5, 70)]:
        pass
    assert (level.area, level.mean, level.min, level.max) == (11, 2.2, 1, 3)
    level.reset()
    clock.now = 7
    assert (level.area, level.mean, level.min) == (140, 70, 70)


def test_a_bin_holds_its_lower_edge():
    histogram = Histogram("waits", edges=[0, 1, 5])
    for value in (-1, 0, 1, 4.9, 5, 8):
        histogram.add(value)
    assert (histogram.below, histogram.counts, histogram.above) == (1, [1, 2], 2)
    assert ["1", "5", "2", "#" * 40] in [line.split() for line in str(histogram).splitlines()]


def test_the_figures_are_those_of_a_model_file():
    result = worldviews.run("cashier", until=8000)
    clock = SimpleNamespace(now=0)
    waits, histogram, queue, arrived = Tally(), Histogram(), TimeWeighted(clock), {}
    for clock.now, event, *_, job in result.trace:
        if event == "arrive":
            arrived[job] = clock.now
            queue.value += 1
        elif event == "start":
            queue.value -= 1
            waits.add(clock.now - arrived[job])
            histogram.add(clock.now - arrived[job])
    clock.now = 8000
    station = result.stats["stations"]["cashier"]
    assert [waits.mean, waits.sd, waits.max, queue.mean, queue.max] == pytest.approx(
        [station[key] for key in ("mean_wait", "sd_wait", "max_wait", "mean_queue", "max_queue")], rel=1e-12
    )
    assert station["wait_histogram"] == {"width": histogram.edges[1], "counts": histogram.counts}


@pytest.mark.parametrize("value", [math.nan, math.inf, None, "3", pytest.param(10**400, id="huge")])
def test_only_finite_numbers_are_observed(value):
    level = TimeWeighted(SimpleNamespace(now=0), name="x")
    for observe in (Tally("x").add, Histogram("x").add, lambda value: setattr(level, "value", value)):
        with pytest.raises(ModelError, match=r"x is given .* not a finite number"):
            observe(value)


@pytest.mark.parametrize("edges", [[], [1], [1, 1], [2, 1], [0, math.nan], 5])
def test_bad_edges(edges):
    with pytest.raises(ModelError, match="edges"):
        Histogram(edges=edges)


def test_recorders_of_any_events_are_compared():
    clock = SimpleNamespace(now=1.5)
    first, second = Recorder(clock, "shop", "orders"), Recorder(clock, "shop", "orders")
    for log in (first, second):
        log.record("restock")
        log.record("sell", 1, station="till", server=2)
    assert list(first.trace) == [Record(1.5, "restock", "shop"), Record(1.5, "sell", "till", 2, "orders", 1)]
    assert worldviews.diff(first, second).identical
    second.record("restock")
    assert not worldviews.diff(first, second).identical


def test_a_bad_record_is_refused_at_once():
    log = Recorder(SimpleNamespace(now=0), "shop")
    for arguments, words in [(("sell", 0), "job = 0"), (("sell", "a"), "job"), ((3,), "event = 3")]:
        with pytest.raises(ModelError, match=words):
            log.record(*arguments)
    with pytest.raises(ModelError, match=f"at most {len(EVENTS) + 200} event names"):
        for number in range(300):
            log.record(f"event {number}")
    assert log.trace[-1].event == "event 199"


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_a_trajectory_has_room_for_200_names_of_its_own(tmp_path, suffix):
    names = ["on", "ON", "Balk", *(f"step {number}" for number in range(198))]
    logs = [Recorder(SimpleNamespace(now=0), "shop") for _ in range(2)]
    for log, last in zip(logs, names[-2:], strict=True):
        for name in (*names, last):
            log.record(name)
    file = tmp_path / f"trace.{suffix}"
    getattr(logs[0].trace, f"to_{suffix}")(file)
    assert [record.event for record in worldviews.read_trace(file)] == [*names, "step 196"]
    assert worldviews.diff(logs[0], file).identical
    assert "step 197" in str(worldviews.diff(file, logs[1]))
