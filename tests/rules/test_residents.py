"""Jobs that are part of the plant. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log

import worldviews
from worldviews import Model


def plant(residents, **top):
    """A customer comes at 0 and another at 4. Each job takes 1 at station `a`."""
    return Model(
        sources={"s": {"times": [0, 4], "to": "a"}, "r": residents | {"resident": True}},
        stations={"a": {"service": 1}, "loop": {"service": 2, "to": "loop"}},
        **top,
    )


@pytest.mark.parametrize("kernel", WITH_COMPILED)
def test_a_resident_that_is_left_does_not_keep_the_run_going(kernel):
    assert log(plant({"to": "loop"}), kernel)[-2:] == ["5 finish a 1 (s 2)", "5 exit a (s 2)"]


@pytest.mark.parametrize("kernel", WITH_COMPILED)
def test_a_resident_source_with_a_timer_does(kernel):
    assert log(plant({"times": [9], "to": "a"}), kernel)[-2:] == ["9 arrive a (r 1)", "9 start a 1 (r 1)"]


def test_the_exit_of_a_resident_is_no_departure():
    model = plant({"times": [1, 2], "to": "a"}, departures=2)
    assert log(model, only=["exit"]) == [
        "1 exit a (s 1)",
        "2 exit a (r 1)",
        "3 exit a (r 2)",
        "5 exit a (s 2)",
    ]
    assert worldviews.compare(model, audit=True).passed
