"""One rule a test, on every kernel, with the trajectory worked out by hand."""

import math

import pytest
from small_models import WITH_COMPILED, cycle, exponential, log, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.streams import Draws

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


@pytest.mark.parametrize(
    ("discipline", "order"), [("fifo", "123"), ("lifo", "321"), ("spt", "231"), ("edd", "312")]
)
def test_a_batch_all_joins_before_the_discipline_chooses(kernel, discipline, order):
    model = one_station({"batch": 3, "due": [5, 9, 2]}, {"service": [3, 1, 2], "discipline": discipline})
    assert "".join(line[-2] for line in log(model, kernel, ["start"])) == order


def test_limit_cuts_a_batch_short(kernel):
    model = one_station({"interarrival": 10, "batch": 2, "limit": 3})
    assert log(model, kernel, ["arrive"]) == ["10 arrive a (s 1)", "10 arrive a (s 2)", "20 arrive a (s 3)"]


def test_a_job_may_start_as_its_patience_ends(kernel):
    model = one_station({"batch": 3}, {"service": 2, "patience": 2})
    assert log(model, kernel, ["start", "renege"]) == [
        "0 start a 1 (s 1)",
        "2 start a 1 (s 2)",
        "2 renege a (s 3)",
    ]


def test_by_source_patience_of_inf_overrides_the_stations(kernel):
    model = one_station({"batch": 2}, {"patience": 0, "by_source": {"s": {"patience": math.inf}}})
    assert worldviews.run(model, kernel).stats["system"]["exited"] == 2


def test_a_lost_job_makes_its_draws(kernel):
    model = one_station({"first": 0, "interarrival": [1, 2]}, {"service": [2, 50, 4], "capacity": 1})
    assert log(model, kernel, ["lose", "exit"]) == ["1 lose a (s 2)", "2 exit a (s 1)", "7 exit a (s 3)"]


@pytest.mark.parametrize(("fate", "end"), [("resume", 12), ("restart", 16), ("resample", 9)])
def test_fate_of_an_interrupted_job(kernel, fate, end):
    model = one_station(station={"service": [10, 3], "breakdown": {"uptime": [4], "repair": 2, "job": fate}})
    assert log(model, kernel, ["exit"]) == [f"{end} exit a (s 1)"]


def test_ties_put_the_failure_before_the_finish(kernel):
    station = {"service": 4, "breakdown": {"uptime": [4], "repair": 2}}
    assert log(one_station(station=station), kernel, ["exit"]) == ["4 exit a (s 1)"]
    model = one_station(station=station, ties=["fail", "finish", "repair_end", "arrive"])
    assert log(model, kernel, ["exit"]) == ["6 exit a (s 1)"]


def test_probability_fails_after_u_over_p_of_the_work(kernel):
    model = one_station(
        station={"service": 8, "breakdown": {"probability": 0.999, "repair": 1, "job": "scrap"}}
    )
    u = Draws(model).uniforms("stations", "a", "breakdown", "probability")()
    scraps = [record.time for record in worldviews.run(model, kernel).trace if record.event == "scrap"]
    assert scraps == [u / 0.999 * 8]


def test_resolution_rounds_halves_to_even(kernel):
    model = one_station({"batch": 3}, {"service": [0.25, 0.75, 1.3]}, resolution=0.5)
    assert log(model, kernel, ["exit"]) == ["0 exit a (s 1)", "1 exit a (s 2)", "2.5 exit a (s 3)"]


def test_resolution_rounds_random_draws_and_failures(kernel):
    station = {"service": exponential(1), "breakdown": {"probability": 0.5, "repair": exponential(1)}}
    model = one_station({"interarrival": exponential(3)}, station, resolution=0.1, until=200)
    assert all(record.time == round(record.time, 1) for record in worldviews.run(model, kernel).trace)


def test_times_are_exact_in_the_models_own_time(kernel):
    model = one_station({"interarrival": 0.1, "limit": 3}, {"service": 0})
    assert [record.time for record in worldviews.run(model, kernel).trace][::4] == [0.1, 0.2, 0.3]


def test_arrival_times_replace_gaps(kernel):
    times = [0.1, 1 / 3, 1 / 3, 7.25]
    trace = worldviews.run(one_station({"times": times}), kernel).trace
    assert [record.time for record in trace if record.event == "arrive"] == pytest.approx(times, rel=1e-15)


def test_a_short_run_begins_a_longer_one(kernel):
    short, long = (
        list(worldviews.run("tandem-breakdowns", kernel, until=t).trace) for t in (500.123456, 700)
    )
    assert short == long[: len(short)]
    assert short[-1].time <= 500.123456 < long[len(short)].time


def test_departures_end_the_run_with_their_instant(kernel):
    model = one_station({"batch": 5}, {"servers": 2}, departures=1, until=50)
    assert log(model, kernel)[-2:] == ["1 start a 1 (s 3)", "1 start a 2 (s 4)"]
    stats = worldviews.run(model, kernel).stats
    assert (stats["end"], stats["ended_by"], stats["system"]["exited"]) == (1, "departures", 2)


def ring(a=None, **top):
    return Model(
        sources={"s": {"first": 0, "interarrival": 1, "to": "feed"}},
        stations={
            "feed": {"service": 0.5, "capacity": 1, "to": "a"},
            "a": {"service": 1, "capacity": 1, "to": "b"} | (a or {}),
            "b": {"service": 2, "capacity": 1, "to": "a"},
        },
        **top,
    )


def test_deadlock_ends_an_open_run_and_is_reported_in_any(kernel):
    # Job 1 is on b from 1.5 to 3.5; job 2 finishes on a at 2.5 and blocks.
    for until, end in ((None, 3.5), (20, 20)):
        stats = worldviews.run(ring(until=until), kernel).stats
        assert (stats["deadlock"], stats["end"]) == ({"time": 3.5, "stations": ["a", "b"]}, end)


def test_blocking_that_patience_will_undo_is_no_deadlock(kernel):
    model = ring({"capacity": 2, "patience": 100}, until=50)
    stats = worldviews.run(model, kernel).stats
    assert stats["deadlock"] is None
    assert stats["stations"]["b"]["blocked"] > 0.9


def test_a_sequence_that_runs_out_is_named(kernel):
    with pytest.raises(ModelError, match=r"stations\.a\.service: at time 0\.3, the sequence has run out"):
        worldviews.run(one_station({"interarrival": 0.1}, {"service": [1, 1]}, until=9), kernel)


@pytest.mark.parametrize(
    ("source", "station", "place"),
    [
        ({}, {"service": 0, "to": "a"}, "stations.a"),
        ({}, {"breakdown": {"uptime": 0, "repair": 0}}, "stations.a"),
        ({"interarrival": 0}, {}, "sources.s"),
        ({"interarrival": cycle(0, 0)}, {"capacity": 1}, "sources.s"),
    ],
)
def test_a_loop_in_zero_time_names_its_place(kernel, source, station, place, monkeypatch):
    if kernel != "event":  # one watchdog guards every kernel, so one kernel is enough to try its full limit
        monkeypatch.setattr("worldviews.stats.watchdog.LOOP_RECORDS", 1000)
    with pytest.raises(ModelError, match="without time passing") as error:
        worldviews.run(one_station(source, station, until=5), kernel)
    assert place in str(error.value)


def test_a_run_that_gets_nowhere_is_stopped(kernel, monkeypatch):
    monkeypatch.setattr("worldviews.stats.watchdog.STALL_RECORDS", 1000)
    model = one_station(station={"service": 5, "breakdown": {"uptime": 2, "repair": 1, "job": "restart"}})
    with pytest.raises(ModelError, match=r"no closer to an end.*stations\.a; set until"):
        worldviews.run(model, kernel)


def test_waiting_for_a_late_arrival_is_no_stall(kernel, monkeypatch):
    monkeypatch.setattr("worldviews.stats.watchdog.STALL_RECORDS", 1000)
    model = one_station({"times": [0, 44_000]}, {"service": 0.5, "breakdown": {"uptime": 1, "repair": 1}})
    assert worldviews.run(model, kernel).stats["end"] == 44_000.5


def test_a_large_batch_in_one_instant_is_no_loop(kernel, monkeypatch):
    monkeypatch.setattr("worldviews.stats.watchdog.LOOP_RECORDS", 0)
    model = one_station({"batch": 34_000}, {"capacity": 34_000}, until=0)
    assert worldviews.run(model, kernel).stats["system"]["in_system"] == 34_000
