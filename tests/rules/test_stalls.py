"""Runs in which jobs would wait for ever. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

import worldviews
from worldviews import Model

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


# Failures go on for ever, so a kernel that missed the stall would write their records.
FAILING = {"uptime": 7, "repair": 1}
STARVED = {"servers": 1, "take": {"x": 1}, "breakdown": FAILING}


def test_a_run_ends_when_the_next_job_lacks_units(kernel):
    model = one_station({"batch": 2}, STARVED, stocks={"x": 1})
    assert log(model, kernel)[-1] == "1 exit a (s 1)"
    stats = worldviews.run(model, kernel).stats
    assert (stats["ended_by"], stats["stalled"]) == ("stalled", {"time": 1, "stations": {"a": ["x"]}})


def test_with_until_it_goes_on(kernel):
    assert log(one_station({"batch": 2}, STARVED, stocks={"x": 1}, until=8), kernel)[-1] == "8 repair_end a 1"


def test_a_patience_timer_puts_it_off(kernel):
    model = one_station({"batch": 2}, STARVED | {"patience": 9}, stocks={"x": 1})
    assert log(model, kernel)[-1] == "9 renege a (s 2)"


def test_a_station_is_closed_for_good_with_its_last_server(kernel):
    shifts = {"servers": [0, 1, 0, 0], "lengths": [2, 1, 20, 20]}
    model = one_station({"batch": 2}, {"shifts": shifts, "breakdown": FAILING})
    assert log(model, kernel)[-3:] == ["3 finish a 1 (s 1)", "3 exit a (s 1)", "3 off a 1"]


@pytest.mark.parametrize(("servers", "last"), [([1, 1], "2 block b (s 2)"), ([1, 2], "6 block b (s 3)")])
def test_blocked_servers_stall_only_if_no_other_will_come(kernel, servers, last):
    stations = {
        "a": {"service": 1, "shifts": {"servers": servers, "lengths": 5}, "to": "b"},
        "b": {"service": 1, "capacity": 1} | STARVED,
    }
    model = Model(stocks={"x": 0}, sources={"s": {"batch": 4, "to": "a"}}, stations=stations)
    assert log(model, kernel)[-1] == last


def test_a_server_that_has_gone_for_good_does_not_undo_a_deadlock(kernel):
    stations = {
        "a": {"service": 2, "capacity": 2, "shifts": {"servers": [2, 1], "lengths": 1}, "to": "b"},
        "b": {"service": 3, "capacity": 1, "breakdown": FAILING, "to": "a"},
    }
    model = Model(sources={"s": {"times": [0, 1], "to": "a"}, "t": {"to": "b"}}, stations=stations)
    assert log(model, kernel)[-1] == "3 block a (t 1)"
