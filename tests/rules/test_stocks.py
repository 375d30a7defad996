"""Units that jobs use up and make. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

import worldviews
from worldviews import Model, ModelError

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def shop(stock, **top):
    """Three customers each want 2 parts at time 0. A supplier delivers 3 at times 5 and 10."""
    return Model(
        stocks={"parts": stock},
        sources={"s": {"batch": 3, "to": "counter"}, "vans": {"batch": 2, "to": "road", "resident": True}},
        stations={
            "counter": {"servers": 3, "service": 1, "take": {"parts": 2}},
            "road": {"service": 5, "give": {"parts": 3}},
        },
        **top,
    )


def test_what_is_taken_is_used_up_and_what_is_given_is_added(kernel):
    assert [line for line in log(shop(2), kernel, ["start"]) if "counter" in line] == [
        "0 start counter 1 (s 1)",
        "5 start counter 1 (s 2)",
        "10 start counter 1 (s 3)",
    ]


def test_one_delivery_serves_as_many_as_it_can(kernel):
    assert [line for line in log(shop(1), kernel, ["start"]) if "counter" in line] == [
        "5 start counter 1 (s 1)",
        "5 start counter 2 (s 2)",
        "10 start counter 1 (s 3)",
    ]


def test_a_stock_that_feeds_itself_in_zero_time_is_an_error(kernel):
    station = {"servers": 1, "service": 0, "take": {"x": 1}, "give": {"x": 1}, "to": "a"}
    with pytest.raises(ModelError, match=r"at time 0, steps repeat without time passing at stations\.a"):
        worldviews.run(one_station({}, station, stocks={"x": 1}, until=1), kernel, trace=False)
