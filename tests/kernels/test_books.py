"""What the four kernels share: refusals, room for new records, and work that does not grow with a crowd."""

import sys

import pytest
from small_models import KERNELS, exponential, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.kernels.books import log
from worldviews.kernels.event import EventKernel
from worldviews.rules import limits
from worldviews.streams import Clock, Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names


def with_a_fifth_fate():
    model = one_station({}, {"service": 2, "breakdown": {"uptime": [1], "repair": 1}})
    station = model.stations["a"]
    station = station.model_copy(update={"breakdown": station.breakdown.model_copy(update={"job": "halve"})})
    return model.model_copy(update={"stations": {"a": station}})


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fifth_fate_is_refused_before_the_run(kernel):
    with pytest.raises(ModelError, match='job = "halve": worldviews does not understand'):
        worldviews.run(with_a_fifth_fate(), kernel)


def test_a_kernel_that_is_run_directly_refuses_it_too():
    model = with_a_fifth_fate()
    with pytest.raises(ModelError, match="do not understand the fate 'halve'"):
        EventKernel().run(model, Draws(model), Recorder(Names.of(model), print))


def test_the_log_has_room_for_more_kinds_at_the_furthest_place(monkeypatch):
    class Identified:
        def __init__(self, id):
            self.id = id

    monkeypatch.setattr(log, "KINDS", range(40))
    chunks, station, source = [], limits.STATIONS - 1, limits.SOURCES - 1
    recorder = Recorder(Names((), ()), chunks.append)
    book, server = log.Log(Clock(), recorder), Identified(log.place_id(station, limits.SERVERS))
    book.record(1.0, 39, server, Identified(log.job_id(source, limits.COUNT)))
    book.record(2.0, 16, server)
    book.flush()
    recorder.close()
    assert list(zip(*chunks[0].columns, strict=True)) == [
        (1.0, 39, station, limits.SERVERS, source, limits.COUNT),
        (2.0, 16, station, limits.SERVERS, -1, 0),
    ]


def preempting(n):
    sources = {
        "low": {"batch": n, "priority": 1, "to": "a"},
        "high": {"interarrival": 1, "limit": n, "to": "a"},
    }
    station = {"service": exponential(99 * n), "servers": n, "discipline": "priority", "preempt": "resume"}
    return Model(sources=sources, stations={"a": station})


def jockeying(n):
    lane = {"service": 1, "patience": 99 * n, "take": {"p": 1}, "servers": 1}
    shifts = {"servers": [1, 0], "lengths": [n / 4 + 0.5, 2], "repeat": True, "job": "resume"}
    stations = {"a": lane | {"shifts": shifts}, "b": lane}
    return Model(
        pools={"p": 2}, jockeying=[["a", "b"]], sources={"s": {"batch": n, "to": "a"}}, stations=stations
    )


def starving(n):
    station = {"servers": 1, "take": {"x": 1}, "patience": list(range(1, n + 1)), "balk": [0]}
    return one_station({"batch": n}, station, stocks={"x": 0})


def lines_per_record(model, kernel):
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count if "kernels" in frame.f_code.co_filename.rpartition("worldviews")[2] else None

    worldviews.run(model, kernel)  # so that nothing is imported under the count
    tracer = sys.gettrace()
    sys.settrace(count)
    try:
        records = len(worldviews.run(model, kernel).trace)
    finally:
        sys.settrace(tracer)
    return lines / records


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("crowd", [preempting, jockeying, starving])
def test_a_step_runs_no_more_lines_in_a_larger_crowd(crowd, kernel):
    assert lines_per_record(crowd(300), kernel) < 1.2 * lines_per_record(crowd(60), kernel)
