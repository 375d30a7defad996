"""Jobs that will not join. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

from worldviews import Model
from worldviews.streams import Draws

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def test_the_last_chance_holds_for_more_and_a_balking_job_makes_its_draws(kernel):
    model = one_station({"times": [0, 0, 0, 0, 5]}, {"service": [1, 1, 7, 7, 3], "balk": [0, 0, 1]})
    assert log(model, kernel, ["balk", "exit"]) == [
        "0 balk a (s 3)",
        "0 balk a (s 4)",
        "1 exit a (s 1)",
        "2 exit a (s 2)",
        "8 exit a (s 5)",
    ]


def test_a_job_balks_if_its_draw_is_below_the_chance(kernel):
    model = one_station({"interarrival": 2, "limit": 20}, {"balk": [0.5]})
    draws = Draws(model).uniforms("stations", "a", "balk")
    expected = [f"{2 * n} balk a (s {n})" for n in range(1, 21) if draws() < 0.5]
    assert log(model, kernel, ["balk"]) == expected != []


def test_jobs_at_the_door_count_and_are_admitted_without_a_draw(kernel):
    stations = {
        "a": {"service": 1, "servers": 3, "to": "b"},
        "b": {"service": 1, "capacity": 1, "balk": [0, 0, 1]},
    }
    model = Model(sources={"s": {"batch": 4, "to": "a"}}, stations=stations)
    assert log(model, kernel, ["block", "balk", "exit"]) == [
        "1 block b (s 2)",
        "1 balk b (s 3)",
        "2 exit b (s 1)",
        "2 block b (s 4)",  # it had the server that job 3 left empty
        "3 exit b (s 2)",
        "4 exit b (s 4)",
    ]


def test_a_job_that_rejoins_does_not_balk(kernel):
    assert log(one_station({}, {"balk": [0, 1], "to": "a"}, until=3), kernel, ["balk"]) == []


def test_a_source_may_have_chances_of_its_own(kernel):
    station = {"service": 1, "balk": [1], "by_source": {"t": {"balk": [0]}}}
    model = Model(sources={"s": {"to": "a"}, "t": {"to": "a"}}, stations={"a": station})
    assert log(model, kernel, ["balk", "exit"]) == ["0 balk a (s 1)", "1 exit a (t 1)"]
