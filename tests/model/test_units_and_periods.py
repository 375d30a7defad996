"""The keys for pools, stocks, shifts, balking, jockeying and profiles: what is refused, and what is saved."""

import math

import pytest
from small_models import exponential, one_station

import worldviews
from worldviews import ModelError, Station
from worldviews.model.endings import check_can_end

SHIFTS = {"servers": [1, 2], "lengths": 4}
PROFILE = {"expected": [1, 2], "lengths": 4}


@pytest.mark.parametrize(
    ("source", "station", "top", "message"),
    [
        (
            {},
            {"servers": 1, "take": {"tug": 1}},
            {"pools": {"tugs": 1}},
            'take.tug = 1: .*did you mean "tugs"',
        ),
        ({}, {"give": {"tug": 1}}, {}, r"give.tug = 1: .*add it under \[pools\]"),
        ({}, {"servers": 1, "take": {"p": 3}}, {"pools": {"p": 2}}, "take.p = 3: is more than the pool's 2"),
        ({}, {"take": {"p": 1}}, {"pools": {"p": 2}}, "a.servers: is missing; beside take"),
        ({}, {"servers": 1, "take": {"p": 1}, "crew": "c"}, {}, "take = .*cannot go with crew"),
        ({}, {}, {"pools": {"p": 1}, "stocks": {"p": 0}}, "stocks.p: is the name of a pool too"),
        ({}, {}, {"pools": {"p": 0}}, "pools.p = 0: must be a whole number from 1"),
        ({}, {"balk": [0, 25]}, {}, r"balk\[2\] = 25: is a chance"),
        ({}, {"shifts": SHIFTS | {"lengths": [1, 2, 3]}}, {}, "lengths = .*has 3 where servers has 2"),
        ({}, {"shifts": SHIFTS | {"lengths": 0}}, {}, "lengths = 0: must be above 0"),
        ({}, {"shifts": SHIFTS | {"servers": [0, 0]}}, {}, "nobody ever on duty"),
        ({}, {"shifts": SHIFTS, "servers": 1}, {}, "makes 2 servers, but the station has 1"),
        ({}, {"shifts": SHIFTS, "capacity": 1}, {}, "at least servers, 2"),
        ({}, {"service_by_server": [1, 2]}, {}, "cannot go with service"),
        ({}, {"service": None, "service_by_server": [1], "shifts": SHIFTS}, {}, "makes 1 servers"),
        ({}, {"service": None, "service_by_server": [1], "discipline": "spt"}, {}, "discipline = "),
        ({}, {}, {"jockeying": ["a"]}, "list of groups"),
        ({}, {}, {"jockeying": [["a"], ["a"]]}, r'jockeying\[2\] = "a": is listed twice'),
        ({}, {"servers": "inf"}, {"jockeying": [["a"]]}, "has inf servers"),
        ({}, {}, {"ties": ["shift", "finish", "fail", "arrive"]}, "and may list shift"),
        ({"profile": PROFILE, "first": 0}, {}, {}, "profile = .*cannot go with first"),
        ({"profile": PROFILE | {"expected": [0, 0]}}, {}, {}, "nothing but zeros"),
        ({}, {"service": {"dist": "mixture", "of": [1, 2], "weights": [1]}}, {}, "each of the 2 parts"),
        ({}, {"patience": {"dist": "sum", "of": [1, math.inf]}}, {}, r"of\[2\] = inf: must be finite"),
    ],
)
def test_bad_input_names_the_key_the_value_and_the_way_out(source, station, top, message):
    with pytest.raises(ModelError, match=message):
        one_station(source, station, **top)


def test_sums_cannot_be_nested_without_end():
    duration = 1
    for _ in range(500):
        duration = {"dist": "sum", "of": [duration]}
    with pytest.raises(ModelError, match="more than 8 deep"):
        Station(service=duration)


def test_every_key_is_saved_and_loaded(tmp_path):
    model = worldviews.Model(
        until=9,
        pools={"p": 1},
        stocks={"k": 0},
        jockeying=[["a", "b"]],
        sources={
            "s": {"profile": PROFILE | {"scale": exponential(1)}, "last": 0, "resident": True, "to": "a"}
        },
        stations={
            "a": {"servers": 1, "service": {"dist": "sum", "of": [1, [2]]}, "take": {"p": 1}, "rank": -1},
            "b": {"service_by_server": [1, [2, 3]], "shifts": SHIFTS, "give": {"k": 2}, "balk": [0, 0.5]},
        },
    )
    for name in ("model.toml", "model.json"):
        model.save(tmp_path / name)
        assert worldviews.load(tmp_path / name) == model


def test_servers_follow_the_shifts():
    station = Station(service=1, shifts=SHIFTS)
    assert station.servers == 2
    assert station.replace(shifts=SHIFTS | {"servers": [5, 0]}).servers == 5
    assert station.replace(shifts=None).servers == 2


def test_expected_arrivals_come_from_a_data_file(tmp_path):
    (tmp_path / "day.csv").write_text("hour,calls\n8,20\n9,45.5\n")
    profile = {"expected": {"file": str(tmp_path / "day.csv"), "column": "calls"}, "lengths": 60}
    assert one_station({"profile": profile}).sources["s"].profile.expected == (20, 45.5)


def test_which_models_can_end():
    loop = {"servers": 1, "to": "a"}
    check_can_end(one_station({"interarrival": 1, "last": 5}))
    check_can_end(one_station({"profile": PROFILE}))
    check_can_end(one_station({}, loop | {"take": {"k": 1}}, stocks={"k": 3}))
    check_can_end(one_station({}, {"to": "a", "shifts": {"servers": [1, 0], "lengths": 3}}))
    for model, message in (
        (one_station({"profile": PROFILE | {"repeat": True}}), "never stops"),
        (one_station({"interarrival": 1}, loop | {"take": {"k": 1}}, stocks={"k": 3}), "never stops"),
        (one_station({"resident": True}, departures=1), "all resident"),
        (one_station({}, {"shifts": SHIFTS}, until=9, resolution=10), "rounded to 0"),
    ):
        with pytest.raises(ModelError, match=message):
            check_can_end(model)
