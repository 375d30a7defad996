"""Profiles and closing time, as the kernels meet them. The laws of the draws are in the tests of streams."""

import pytest
from small_models import WITH_COMPILED, log, one_station

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def test_jobs_that_came_by_closing_time_are_served(kernel):
    model = one_station({"interarrival": 2, "last": 4}, {"service": 3})
    assert log(model, kernel, ["exit"]) == ["5 exit a (s 1)", "8 exit a (s 2)"]


def test_whole_batches_come_only_in_the_periods_that_expect_some(kernel):
    profile = {"expected": [0, 30], "lengths": [8, 2], "repeat": True}
    model = one_station({"profile": profile, "batch": 2, "last": 25}, {"service": 0})
    times = [float(line.split()[0]) for line in log(model, kernel, ["arrive"])]
    assert {int(time) for time in times} == {8, 9, 18, 19}
    assert times[0::2] == times[1::2]
