"""Durations made of others. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def test_a_sum_takes_one_draw_from_each_part(kernel):
    model = one_station({"batch": 2}, {"service": {"dist": "sum", "of": [0.1, [0.2, 2]]}})
    assert log(model, kernel, ["exit"]) == ["0.3 exit a (s 1)", "2.4 exit a (s 2)"]


def test_a_mixture_takes_the_next_draw_of_one_part(kernel):
    service = {"dist": "mixture", "of": [99, [1, 2]], "weights": [0, 1]}
    assert log(one_station({"batch": 2}, {"service": service}), kernel, ["exit"]) == [
        "1 exit a (s 1)",
        "3 exit a (s 2)",
    ]
