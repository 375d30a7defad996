"""Warnings of loads that cannot be served. The expected figures are worked by hand."""

import math

import pytest
from theory_models import desk, exp, line

import worldviews
from worldviews import Model
from worldviews.model import bundled_models
from worldviews.theory import load_warnings


def fails(**keys):
    return {"uptime": exp(4), "repair": 1} | keys


def chance(job):
    return {"probability": 0.2, "repair": 1, "job": job}


def pair(work, gap=1):
    stations = {"a": {"service": exp(work)}, "b": {"service": exp(2 * work)}}
    return Model(sources={"jobs": {"interarrival": exp(gap), "to_shortest": ["a", "b"]}}, stations=stations)


ONE = {"crews": {"c": 1}}
ALL_OR_NOTHING = {"dist": "discrete", "values": [0, 1.9], "weights": [0.5, 0.5]}
OVERLOADED = [
    ("stations.desk: the load is 120%", desk(exp(1.2))),
    ("stations.desk: the load is 100%", desk(exp(1))),
    ("stations.desk: the load is just over 100%", desk(1.002, 1)),
    ("stations.desk: the load is 150%", desk(0.15, to={"desk": 0.9, "exit": 0.1})),
    ("stations.desk: the load is 100%", desk(0.5, 1, to={"desk": 0.5, "exit": 0.5})),
    ("stations.desk: the load is 120%", desk(0.8, source={"batch": 3}, servers=2)),
    ("stations.desk: the load is 200%", desk(1.6, 1.4, top={"resolution": 1})),
    ("stations.desk: the load is 110%", desk(0.88, breakdown=fails())),
    ("stations.desk: the load is 110%", desk(0.88, breakdown=fails(clock="busy"))),
    ("stations.desk: the load is 105%", desk(0.8, breakdown=chance("resume"))),
    ("stations.desk: the load is 115%", desk(0.8, breakdown=chance("restart"))),
    ("stations.desk: the load is 111%", desk(0.8, breakdown=fails(job="restart"))),  # 5 (e^0.2 - 1)
    ("stations.desk: the load is 125%", desk(exp(0.8), breakdown=fails(job="restart"))),
    (
        "stations.desk: the load is over 100,000%",
        desk(5, exp(99), breakdown=fails(uptime=4, job="restart")),
    ),
    ("will leave unserved", desk(exp(2), capacity=5)),
    ("stations.s2: the load is 150%", line({"service": 0.1}, {"service": 1.5, "capacity": 2})),
    ("stations.s2: the load is 120%", line({"service": 0.5, "capacity": 30}, {"service": 1.2})),
    ("stations.a, stations.b taken together: the load is 120%", pair(1.8)),
    ("crews.c: the work at s1, s2 is 120%", line(*[{"service": 0.6, "crew": "c"}] * 2, **ONE)),
    (
        "crews.c: the work at s1, s2 is 120%",
        line(*[{"service": 0.3, "breakdown": fails(crew="c", repair=8)}] * 2, **ONE),
    ),
    # Two machines and one fitter, with repairs as long as uptimes: 0.8 machines are up, not 1.
    (
        "stations.desk: the load is 110%",
        desk(0.88, servers=2, breakdown=fails(repair=exp(4), crew="c"), top=ONE),
    ),
]


@pytest.mark.parametrize(("words", "model"), OVERLOADED)
def test_overload_is_reported(words, model):
    (warning,) = load_warnings(model)
    assert words in warning


@pytest.mark.parametrize(
    "model",
    [
        desk(exp(0.99)),
        desk(0.3, 0.1, servers=3),
        desk(exp(1), capacity=5),
        desk(exp(9), servers=math.inf),
        desk(exp(9), source={"limit": 1000}),
        desk(exp(9), [1, 1, 1]),
        desk(exp(9), source={"interarrival": None, "batch": 50}, to="desk"),
        desk(0.9, breakdown=fails(uptime=[1, 1, 1])),
        desk(0.85, breakdown=chance("scrap")),
        desk(exp(3), breakdown=fails(uptime=0.5, repair=0.1, job="scrap")),
        line({"service": exp(0.9), "capacity": 1}, {"service": exp(1.5)}),
        line({"service": exp(0.9), "patience": 0}, {"service": exp(1.5)}),
        # M/G/1/2 serves 1 / (E[exp(-S)] + E[S]) = 0.656 of its jobs, so the load on s2 is 98%. Exponential
        # service, which has the same variance, would serve 0.684 of them, for a load of 103%.
        line({"service": ALL_OR_NOTHING, "capacity": 2}, {"service": 1.5}),
        # By the chain embedded at departures, this M/G/1/5 serves 0.9830 of its jobs, so the load on s2 is
        # just below 1. Exponential service would serve 62/63 = 0.9841, for a load just above.
        line({"service": {"dist": "lognormal", "mean": 0.5, "sd": 0.5}, "capacity": 5}, {"service": 1.0167}),
        line({"service": 0.1, "to": {"s2": 0.5, "exit": 0.5}}, {"service": 1.9}),
        line(*[{"service": 0.45, "crew": "c"}] * 2, **ONE),
        pair(1.4),
    ],
)
def test_no_false_alarm(model):
    assert load_warnings(model) == []
    # The run bears it out: nothing piles up.
    assert worldviews.run(model, until=1500, trace=False).stats["system"]["in_system"] < (
        100 if model.sources["jobs"].jobs == math.inf else 1001
    )


def test_no_false_alarm_beyond_a_queue_that_attracts_jobs():
    # By the chain embedded at departures, s1 serves 0.0153 of its jobs, so the load on s2 is 91%.
    # Exponential service would more often build the long queue that jobs join, and give a load above 1.
    attracts = {"service": 2, "capacity": 20, "balk": [0.99, 0.9, 0.9, 0.5]}
    warnings = load_warnings(line(attracts, {"service": 59}))
    assert not any(warning.startswith("stations.s2") for warning in warnings)


def test_an_overloaded_station_shields_the_next():
    (warning,) = load_warnings(line({"service": 2}, {"service": 1.5}))
    assert warning.startswith("stations.s1")


def test_bundled_models():
    assert [name for name in bundled_models() if load_warnings(worldviews.load(name))] == [
        "cubicles",
        "two-servers-tie",
    ]


@pytest.mark.parametrize("job", ["resume", "restart", "resample", "scrap"])
@pytest.mark.parametrize("cause", [{"probability": 0.3}, {"uptime": exp(2)}, {"uptime": 2.5}])
def test_the_threshold_is_the_measured_output_of_a_saturated_server(job, cause):
    keys = {
        "service": {"dist": "uniform", "low": 0.5, "high": 1.5},
        "breakdown": {"repair": 1, "job": job} | cause,
    }
    stats = worldviews.run(desk(**keys, source={"interarrival": None, "batch": 4000}), trace=False).stats
    gap = stats["end"] / 4000
    assert load_warnings(desk(**keys, gap=gap * 0.9)) and not load_warnings(desk(**keys, gap=gap * 1.05))
