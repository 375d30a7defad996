"""The warnings about pools and stocks, and loads under shifts, profiles, balking and jockeying."""

import pytest
from theory_models import desk, exp, line

from worldviews.theory import load_warnings

POOL, ONE = {"pools": {"p": 2}}, {"p": 1}
TAKE = {"service": 0.1, "servers": "inf", "take": ONE}
GIVE = {"service": 0.1, "give": ONE}
ONCE = {"interarrival": None}


def stocked(level, source=None, until=100, **station):
    return desk(source=source, top={"stocks": {"p": level}, "until": until}, **TAKE | station)


def day(*servers, **shifts):
    return {"servers": list(servers), "lengths": 100, "repeat": True, "job": "resume"} | shifts


def rush(*expected, repeat=True):
    return ONCE | {"profile": {"expected": list(expected), "lengths": 10, "repeat": repeat}}


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (line(GIVE, TAKE, **POOL), "stations.s1.give.p: no job can hold"),
        (line(TAKE, GIVE, GIVE, **POOL), "stations.s3.give.p: no job can hold"),
        (
            line(TAKE, {"service": 0.1, "to": {"s1": 0.1, "exit": 0.9}}, **POOL),
            "stations.s1.take.p: a job can come",
        ),
        (stocked(90), "stocks.p: is taken at desk and never given, and the run may ask for more than its 90"),
        (stocked(0, ONCE), "stocks.p"),
        (stocked(150, to={"desk": 0.5, "exit": 0.5}), "stocks.p"),
        (stocked(900, ONCE, to="desk"), "stocks.p"),
        (stocked(10**6, ONCE, until=None, to="desk"), "stocks.p"),
        (stocked(290, rush(50, 10)), "stocks.p"),
        (
            line(TAKE, {"service": 2.9, "servers": 9}, **POOL),
            "pools.p: jobs in service alone would hold 150%",
        ),
        (
            line(TAKE, {"service": 1.5}, **POOL),
            "stations.s2: the load is 150% of what it can serve; jobs will back",
        ),
        (
            desk(1.8, shifts=day(1, 2)),
            "stations.desk: the load is 120% of what it can serve, allowing for shifts",
        ),
        (desk(0.5, shifts=day(1, 0, repeat=False)), "stations.desk: it is closed, and jobs keep coming"),
        (desk(None, service_by_server=[2, 4]), "stations.desk: the load is 133%"),
        (desk(1, source=rush(5, 25)), "stations.desk: the load is 150%"),
        (desk({"dist": "sum", "of": [1, exp(0.2)]}), "stations.desk: the load is 120%"),
        (desk(3, balk=[0, 0.5]), "stations.desk: the load is 300% of what it can serve; its queue will grow"),
        (desk(3, balk=[0, 0.9]), "stations.desk: the load is 300% of what it can serve; some of its jobs"),
        (
            line({"service": 3, "to": "exit"}, {"service": 3}, jockeying=[["s1", "s2"]]),
            "stations.s1, stations.s2 taken together: the load is 150%",
        ),
    ],
)
def test_warned(model, words):
    (warning,) = load_warnings(model)
    assert warning.startswith(words)


@pytest.mark.parametrize(
    "model",
    [
        line(TAKE, GIVE, **POOL),
        line(TAKE | {"take": {"p": 2}}, GIVE, GIVE, **POOL),
        line(TAKE, GIVE | {"to": {"s1": 0.1, "exit": 0.9}}, **POOL),
        line(GIVE, TAKE, stocks={"p": 0}, until=100),
        stocked(110),
        stocked(20, {"limit": 20}, until=None),
        stocked(60, {"last": 50}),
        stocked(1100, ONCE, to="desk"),
        stocked(70, rush(50, 10, repeat=False)),
        desk(1.4, shifts=day(1, 2)),
        desk(3, shifts=day(4, 0, lengths=1, job="finish")),  # overtime does most of the work
        desk(0.5, shifts=day(1, 0, repeat=False), top={"until": 110}),
        desk(None, service_by_server=[1.5, 2.5]),
        desk(1, source=rush(5, 25, repeat=False)),
        desk(2, source={"last": 50}),
        desk({"dist": "sum", "of": [0.5, 0.5]}, 1),
        line({"service": 1.5, "to": "exit"}, {"service": 1.5}, jockeying=[["s1", "s2"]]),
        line({"service": exp(0.5), "balk": [0.5]}, {"service": 1.5}),
    ],
)
def test_not_warned(model):
    assert load_warnings(model) == []


@pytest.mark.parametrize("command", ["theory", "run", "sweep"])
def test_every_command_that_warns_of_loads_warns_of_units(cli, tmp_path, command):
    stocked(90).save(tmp_path / "m.toml")
    more = ["--vary", "seed=1,2", "--replications", "2"] if command == "sweep" else []
    assert "stocks.p: is taken at desk" in cli(command, tmp_path / "m.toml", *more)[2]
