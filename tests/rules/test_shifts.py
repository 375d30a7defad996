"""Servers that come on duty and go off. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log, one_station

from worldviews import Model

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def lunch(job, **station):
    """One job of 3, whose server is away from 2 to 5."""
    shifts = {"servers": [1, 0, 1], "lengths": [2, 3, 1], "job": job}
    return one_station({}, {"service": [3, 7], "shifts": shifts} | station)


@pytest.mark.parametrize(
    ("job", "end"),
    [
        ("finish", "3 exit a"),
        ("resume", "6 exit a"),
        ("restart", "8 exit a"),
        ("resample", "12 exit a"),
        ("scrap", "2 scrap a 1"),
    ],
)
def test_the_fate_of_a_job_whose_server_goes_off(kernel, job, end):
    assert log(lunch(job), kernel)[-1] == f"{end} (s 1)"


def test_each_interrupt_follows_its_own_off(kernel):
    model = one_station(
        {"batch": 3}, {"service": 2, "shifts": {"servers": [3, 1], "lengths": 1, "job": "resume"}}
    )
    assert log(model, kernel, ["off", "interrupt", "exit"]) == [
        "1 off a 2",
        "1 interrupt a 2 (s 2)",
        "1 off a 3",
        "1 interrupt a 3 (s 3)",
        "2 exit a (s 1)",
        "3 exit a (s 2)",
        "4 exit a (s 3)",
    ]


def test_shifts_repeat_but_keep_no_empty_model_running(kernel):
    model = one_station({"first": 4}, {"shifts": {"servers": [0, 1], "lengths": [2, 1], "repeat": True}})
    expected = ["2 on a 1", "3 off a 1", "5 on a 1", "5 start a 1 (s 1)", "6 off a 1"]
    assert log(model, kernel, ["on", "off", "start"]) == expected


@pytest.mark.parametrize(
    ("ties", "order"),
    [
        (["finish", "repair_end", "fail", "arrive"], "finish off arrive"),
        (["arrive", "finish", "repair_end", "fail"], "off arrive finish"),
        (["arrive", "finish", "repair_end", "fail", "shift"], "arrive finish off"),
    ],
)
def test_a_shift_comes_before_arrive_unless_ties_lists_it(kernel, ties, order):
    model = one_station({"times": [0, 1]}, {"shifts": {"servers": [1, 0], "lengths": 1}}, ties=ties)
    assert [line.split()[1] for line in log(model, kernel, order.split())[1:]] == order.split()


def test_a_busy_clock_pauses_off_duty_and_a_calendar_clock_does_not(kernel):
    def failure(clock):
        return log(
            lunch("resume", breakdown={"uptime": [2.5], "clock": clock, "repair": 1}), kernel, ["fail"]
        )

    assert (failure("busy"), failure("calendar")) == (["5.5 fail a 1"], ["2.5 fail a 1"])


def test_a_server_that_goes_off_frees_its_crew_member(kernel):
    shifts = {"servers": [1, 0], "lengths": 2, "job": "scrap"}
    stations = {"a": {"service": 9, "crew": "c", "shifts": shifts}, "b": {"service": 1, "crew": "c"}}
    model = Model(crews={"c": 1}, sources={"s": {"to": "a"}, "t": {"to": "b"}}, stations=stations)
    assert log(model, kernel, ["start"])[1] == "2 start b 1 (t 1)"


def test_overtime_is_not_preempted_until_its_server_is_back_on_duty(kernel):
    station = {"service": 9, "discipline": "priority", "preempt": "resume"}
    model = Model(
        sources={"s": {"priority": 1, "to": "a"}, "urgent": {"first": 3, "to": "a"}},
        stations={"a": station | {"shifts": {"servers": [1, 0, 1], "lengths": 2}}},
    )
    assert log(model, kernel, ["interrupt"]) == ["4 interrupt a 1 (s 1)"]


def test_the_shortest_queue_is_an_open_one_unless_all_are_closed(kernel):
    stations = {
        "a": {"service": 9, "shifts": {"servers": [1, 0], "lengths": 2}},
        "b": {"service": 9, "shifts": {"servers": [0, 1], "lengths": 5}},
    }
    model = Model(sources={"s": {"times": [0, 1, 3], "to_shortest": ["a", "b"]}}, stations=stations)
    assert log(model, kernel, ["arrive"]) == ["0 arrive a (s 1)", "1 arrive a (s 2)", "3 arrive b (s 3)"]
