"""A duration for each server. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

from worldviews import Model

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def desk(source, durations, **station):
    return one_station(source, {"service": None, "service_by_server": durations} | station)


def test_a_job_draws_from_the_server_that_it_gets(kernel):
    assert log(desk({"batch": 4}, [[5, 1], [2, 4]]), kernel, ["finish"]) == [
        "2 finish a 2 (s 2)",
        "5 finish a 1 (s 1)",
        "6 finish a 1 (s 4)",
        "6 finish a 2 (s 3)",
    ]


@pytest.mark.parametrize(("job", "end"), [("resume", 4), ("restart", 5), ("resample", 10)])
def test_an_interrupted_job_takes_its_draw_to_another_server(kernel, job, end):
    model = desk({}, [4, 9], breakdown={"uptime": [1, 99], "repair": 50, "job": job})
    assert log(model, kernel, ["finish"]) == [f"{end} finish a 2 (s 1)"]


def test_a_job_that_is_lost_or_reneges_draws_nothing(kernel):
    model = desk({"times": [0, 0, 0, 5]}, [[2, 3]], capacity=2, patience=1)
    assert log(model, kernel, ["lose", "renege", "exit"]) == [
        "0 lose a (s 3)",
        "1 renege a (s 2)",
        "2 exit a (s 1)",
        "8 exit a (s 4)",
    ]


def test_a_job_that_preempts_draws_from_its_victims_server(kernel):
    station = {"service_by_server": [5, [6, 2]], "discipline": "priority", "preempt": "resume"}
    sources = {"s": {"batch": 2, "priority": 1, "to": "a"}, "urgent": {"first": 1, "to": "a"}}
    assert log(Model(sources=sources, stations={"a": station}), kernel, ["finish"]) == [
        "3 finish a 2 (urgent 1)",
        "5 finish a 1 (s 1)",
        "8 finish a 2 (s 2)",
    ]
