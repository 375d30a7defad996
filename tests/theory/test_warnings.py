"""Warnings behind a bottleneck, in a single day, of short shifts, and of a choice among unequal stations."""

import math

import pytest
from theory_models import desk, exp, line

import worldviews
from worldviews import Model
from worldviews.theory import load_warnings, theory

FORKLIFT = {"forklift": 1}


def subjects(model):
    return [warning.partition(":")[0] for warning in load_warnings(model)]


@pytest.mark.parametrize(
    ("keys", "top", "subject"),
    [
        ({"take": FORKLIFT, "give": FORKLIFT}, {"pools": FORKLIFT}, "pools.forklift"),
        ({"crew": "driver"}, {"crews": {"driver": 1}}, "crews.driver"),
    ],
)
def test_a_scarce_pool_or_crew_shields_the_next_station(keys, top, subject):
    model = line({"service": 1, "servers": 3} | keys, {"service": 0.8}, gap=exp(0.5), until=500, **top)
    assert subjects(model) == [subject]
    assert worldviews.run(model).stats["stations"]["s2"]["utilization"] == pytest.approx(0.8, abs=0.01)


def test_a_pool_that_waiting_jobs_exhaust_shields_the_next_station():
    # Two units circle between two equal stations, which lets 2 / 3 / 0.9 jobs by: s3 is 89% loaded, not 120%.
    take, give = (
        {"service": exp(0.9), "servers": 1, "take": FORKLIFT},
        {"service": exp(0.9), "give": FORKLIFT},
    )
    assert load_warnings(line(take, give, {"service": 1.2}, pools={"forklift": 2})) == []


def test_a_station_behind_an_ample_pool_is_still_named():
    lifted = {"service": 0.1, "servers": 1, "take": FORKLIFT, "give": FORKLIFT}
    assert subjects(line(lifted, {"service": 1.2}, pools={"forklift": 5})) == ["stations.s2"]


@pytest.mark.parametrize(("first", "second", "named"), [(0.6, 0.9, "s2"), (0.9, 0.6, "s1"), (0.6, 0.6, "s1")])
def test_on_a_loop_only_the_bottleneck_is_named(first, second, named):
    model = line({"service": first}, {"service": second, "to": {"s1": 0.5, "exit": 0.5}})
    assert subjects(model) == [f"stations.{named}"]


def test_a_single_day_has_no_long_run():
    day = worldviews.load("urgent-care")
    assert load_warnings(day) == []
    assert "stations.trauma" in subjects(day.replace(until=30 * 1080))


def test_a_run_that_ends_before_the_night_shift_has_the_servers_of_the_day():
    shifts = {"servers": [2, 0], "lengths": 480, "repeat": True, "job": "resume"}
    assert load_warnings(desk(1.5, shifts=shifts, top={"until": 480})) == []
    assert "150%" in load_warnings(desk(1.5, shifts=shifts, top={"until": 9600}))[0]


SHIFT_FIRST = {"ties": ["shift", "finish", "repair_end", "fail", "arrive"]}


@pytest.mark.parametrize(
    ("work", "shifts", "top", "finishes"),
    [
        (10, {}, {}, False),
        (10, {"job": "resample"}, {}, False),
        (10, {"job": "resume"}, {}, True),
        (8, {}, {}, True),
        (8, {}, SHIFT_FIRST, False),
        (10, {"servers": [1, 2, 0], "lengths": 6}, {}, True),
        (10, {"servers": [1, 0, 1], "lengths": 6}, {}, True),
        (10, {"servers": [1, 0, 1], "lengths": 2, "repeat": False}, {}, True),
        (10, {"servers": [2, 1], "lengths": 2}, {}, True),
        (0.8, {"servers": [1, 2, 0], "lengths": [0.7, 0.1, 1]}, {}, True),
        ({"dist": "uniform", "low": 9, "high": 12}, {}, {}, False),
        ({"dist": "uniform", "low": 6, "high": 12}, {"job": "resample"}, {}, True),
    ],
)
def test_short_shifts_are_named_just_when_the_job_never_finishes(work, shifts, top, finishes):
    shifts = {"servers": [1, 0], "lengths": [8, 16], "repeat": True, "job": "restart"} | shifts
    model = desk(work, source={"interarrival": None}, shifts=shifts, top={"until": 1000} | top)
    assert worldviews.run(model).stats["system"]["exited"] == finishes
    assert subjects(model) == ([] if finishes else ["stations.desk.shifts"])


def test_short_shifts_name_the_share_of_jobs_that_never_finish():
    shifts = {"servers": [1, 0], "lengths": 8, "repeat": True, "job": "restart"}
    work = {"dist": "discrete", "values": [2, 9], "weights": [3, 1]}
    assert "about 25 in 100" in load_warnings(desk(work, 100, shifts=shifts))[0]
    assert load_warnings(desk(exp(0.5), 100, shifts=shifts)) == []


def wards(second, **top):
    stations = {"a": {"service": exp(1), "servers": 2, "capacity": 4}}
    stations["b"] = stations["a"] | second
    sources = {name: {"interarrival": exp(2), "to_shortest": ["a", "b"]} for name in ("young", "old")}
    return Model(sources=sources, stations=stations, **top)


@pytest.mark.parametrize(("key", "value"), [("servers", 3), ("capacity", 9), ("capacity", math.inf)])
def test_unequal_stations_are_named_once_unless_the_model_has_chosen(key, value):
    (warning,) = load_warnings(wards({key: value}))
    assert warning.startswith(f"sources.young.to_shortest: the stations differ in {key},")
    assert "shortest_by" in warning
    for choice in ("jobs", "excess"):
        assert load_warnings(wards({key: value}, shortest_by=choice)) == []
    assert load_warnings(wards({"service": 2})) == []


def test_theory_refuses_a_choice_by_excess_and_solves_a_model_with_no_choice():
    result = theory(wards({"servers": 3}, shortest_by="excess"))
    assert not result.values and "to_shortest" in result.reasons[0]
    assert theory(desk(exp(0.5), top={"shortest_by": "excess"})).values["system.mean_jobs"] == pytest.approx(
        1
    )


def test_a_line_longer_than_the_limit_of_recursion():
    stations = [
        {"service": 0.5, "servers": 1, "take": {f"p{n}": 1}, "give": {f"p{n}": 1}} for n in range(1100)
    ]
    model = line(*stations, {"service": 1.5}, pools={f"p{n}": 1 for n in range(1100)})
    assert subjects(model) == ["stations.s1101"]
