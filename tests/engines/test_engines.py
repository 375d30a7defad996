"""What the four engines have in common, and then what each has of its own."""

import math
import subprocess
import sys

import pytest

from worldviews import ModelError, engines
from worldviews.engines import ActivityEngine, EventEngine, ProcessEngine, SimulationError, ThreePhaseEngine

PLACES = {EventEngine: "event", ActivityEngine: "activity", ThreePhaseEngine: "B", ProcessEngine: "process"}


@pytest.fixture(params=PLACES, ids=lambda kind: kind.__name__)
def engine(request):
    return request.param()


def after(engine, delay, routine):
    """Have `routine` run once after `delay`, in the engine's own manner."""
    if isinstance(engine, ActivityEngine):
        cell = engine.cells("cell")
        cell.set(delay)
        engine.activity(lambda: cell.due() and cell.take() == 0, routine)
    elif isinstance(engine, ProcessEngine):

        def life():
            yield engine.hold(delay)
            routine()

        engine.start(life, name=routine.__name__)
    else:
        engine.schedule(delay, routine)


def ticking(engine, *times):
    log = []
    for time in times:
        after(engine, time, lambda: log.append(engine.now))
    return log


def test_a_run_includes_until_and_leaves_the_clock_there(engine):
    log = ticking(engine, 1, 2, 2, 7)
    engine.run(2)
    assert log == [1, 2, 2]
    engine.run(5.5)
    assert (log, engine.now) == ([1, 2, 2], 5.5)
    after(engine, 1, lambda: log.append(engine.now))
    engine.run(10)
    assert (log, engine.now) == ([1, 2, 2, 6.5, 7], 10)


@pytest.mark.parametrize("until", [None, math.inf, pytest.param(10**400, id="huge")])
def test_an_open_run_ends_with_its_last_step(engine, until):
    log = ticking(engine, 3, math.inf)
    engine.run(until)
    assert (log, engine.now) == ([3], 3)


@pytest.mark.parametrize("until", [None, 2.5, 100])
def test_stop_lets_the_instant_end_and_keeps_the_clock(engine, until):
    log = ticking(engine, 1, 2, 2, 3)
    engine.run(until, stop=lambda: len(log) >= 2)
    assert (log, engine.now) == ([1, 2, 2], 2)


@pytest.mark.parametrize("rest", [[], [2], [2, 3]])
def test_halt_ends_the_run_after_its_step_and_loses_nothing(engine, rest):
    done = []
    after(engine, 2, lambda: (engine.halt(), done.append("rest of the step")))
    log = ticking(engine, *rest)
    engine.run(10)
    assert (done, log, engine.now) == (["rest of the step"], [], 2)
    engine.run()
    assert log == rest


@pytest.mark.parametrize("until", [-1, 4, math.nan, "9", True])
def test_a_bad_until_is_refused_and_loses_nothing(engine, until):
    log = ticking(engine, 6)
    engine.run(5)
    with pytest.raises(ModelError, match=r"until = .*not before the present, 5"):
        engine.run(until)
    engine.run()
    assert log == [6]


def test_an_exception_names_the_time_and_the_place(engine):
    class Odd(Exception):
        def __init__(self, *, code):
            super().__init__(f"code {code}")

    error = Odd(code=7)

    def jam():
        raise error

    after(engine, 2.5, jam)
    with pytest.raises(SimulationError) as caught:
        engine.run()
    assert str(caught.value) == f"at time 2.5, in {PLACES[type(engine)]} jam: Odd: code 7"
    assert caught.value.__cause__ is error


def test_an_exception_in_stop_is_not_blamed_on_a_step(engine):
    ticking(engine, 1, 2)
    with pytest.raises(SimulationError, match="at time 1, in the stop condition: ZeroDivisionError"):
        engine.run(stop=lambda: engine.now and 1 / 0)


@pytest.mark.parametrize("delay", [-1, math.nan, "3", None, True, 1j])
def test_a_bad_delay_stops_the_run(engine, delay):
    def plan():
        after(engine, delay, plan)

    after(engine, 4, plan)
    with pytest.raises(SimulationError, match=r"at time 4, in \w+ plan: the delay .* is not a number"):
        engine.run()


def test_a_loop_in_zero_time_is_stopped(engine):
    def spin():
        if not isinstance(engine, ActivityEngine):
            after(engine, 0, spin)

    if isinstance(engine, ActivityEngine):
        ticking(engine, 3)
        engine.activity(lambda: engine.now == 3, spin)
    else:
        after(engine, 3, spin)
    engine.instant_limit = 3000
    with pytest.raises(SimulationError, match=r"at time 3, in \w+ spin: over 3,000 steps"):
        engine.run()


def test_a_run_inside_a_run_and_a_halt_outside_one_are_refused(engine):
    with pytest.raises(SimulationError, match="no run to halt"):
        engine.halt()
    after(engine, 1, engine.run)
    with pytest.raises(SimulationError, match=r"at time 1, .* already running"):
        engine.run()


@pytest.mark.parametrize("kind", [EventEngine, ThreePhaseEngine])
def test_notices_run_by_time_priority_and_age_unless_cancelled(kind):
    engine, log = kind(), []
    for name, delay, priority in [("d", 2, -5), ("b", 1, 0), ("c", 1, 0), ("a", 1, -0.5)]:
        engine.schedule(delay, log.append, name, priority=priority)
    for _ in range(100):
        notice = engine.schedule(9, log.append, "x")
        engine.cancel(notice)
        engine.cancel(notice)
    assert [notice.time for notice in engine.pending()] == [1, 1, 1, 2]
    engine.run()
    assert (log, engine.now) == (list("abcd"), 2)


@pytest.mark.parametrize("kind", [EventEngine, ThreePhaseEngine])
def test_what_could_never_run_is_refused_when_scheduled(kind):
    def life():
        yield

    engine = kind()
    for priority in (math.nan, math.inf, "high", None):
        with pytest.raises(SimulationError, match="priority"):
            engine.schedule(1, print, priority=priority)
    with pytest.raises(SimulationError, match="without calling it"):
        engine.schedule(1, None)
    with pytest.raises(SimulationError, match="life yields"):
        engine.schedule(1, life)
    with pytest.raises(SimulationError, match="the delay is gap itself"):
        engine.schedule(engines.Streams().uniforms("gap"), print)
    assert engine.pending() == []


def scanning(kind, **options):
    engine = kind(**options)
    return engine, engine.activity if kind is ActivityEngine else engine.conditional


@pytest.mark.parametrize("kind", [ActivityEngine, ThreePhaseEngine])
def test_a_condition_is_tried_at_time_0_and_between_runs(kind):
    (engine, add), stock, log = scanning(kind), ["a"], []
    add(lambda: stock, lambda: log.append((engine.now, stock.pop())))
    engine.run(5)
    stock.append("b")
    engine.run(5)
    assert log == [(0, "a"), (5, "b")]


@pytest.mark.parametrize("kind", [ActivityEngine, ThreePhaseEngine])
@pytest.mark.parametrize(("whole_passes", "order"), [(False, "aabb"), (True, "abab")])
def test_the_scan_starts_again_from_the_top_or_goes_on(kind, whole_passes, order):
    (engine, add), log = scanning(kind, whole_passes=whole_passes), []
    for name in "ab":
        add(lambda name=name: log.count(name) < 2, lambda name=name: log.append(name))
    engine.run()
    assert "".join(log) == order


@pytest.mark.parametrize("kind", [ActivityEngine, ThreePhaseEngine])
@pytest.mark.parametrize("whole_passes", [False, True])
def test_no_condition_acts_after_a_halt(kind, whole_passes):
    (engine, add), log = scanning(kind, whole_passes=whole_passes), []

    def act(name):
        log.append(name)
        engine.halt()

    after(engine, 1, lambda: act("timed"))
    add(lambda: log == ["timed"], lambda: act("first"))
    add(lambda: log[-1:] == ["first"], lambda: act("second"))
    for count in (1, 2, 3):
        engine.run(9)
        assert (log, engine.now) == (["timed", "first", "second"][:count], 1)


@pytest.mark.parametrize("kind", [ActivityEngine, ThreePhaseEngine])
def test_a_condition_may_be_added_during_the_run(kind):
    (engine, add), log = scanning(kind), []
    after(engine, 2, lambda: add(lambda: not log, lambda: log.append(engine.now)))
    engine.run()
    assert log == [2]


def test_time_cells():
    engine, log = ActivityEngine(), []
    cells = engine.cells("machines", 3)
    for index, delay in enumerate([2, 1, 2]):
        cells.set(delay, index)
    cells.cancel(1)
    engine.activity(cells.due, lambda: log.append((engine.now, cells.take())))
    engine.run()
    assert log == [(2, 0), (2, 2)]
    with pytest.raises(SimulationError, match="no cell of machines is due"):
        cells.take()


def test_every_export_exists_and_the_event_kernel_loads_no_other_engine():
    assert all(getattr(engines, name).__name__ == name for name in engines.__all__)
    code = (
        "import sys, worldviews; from worldviews.engines import EventEngine; worldviews.run('bank-teller');"
        "sys.exit(bool({'simpy', 'greenlet'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_tie_breaker_orders_the_steps_that_are_due_together(engine):
    done = []

    def add(name, time):
        if isinstance(engine, ActivityEngine):  # its conditions must change nothing
            cell = engine.cells(name)
            cell.set(time)
            engine.activity(cell.due, lambda: (cell.take(), done.append(name)))
        else:
            after(engine, time, lambda: done.append(name))

    for name, time in (("a", 1), ("b", 1), ("c", 1), ("d", 2), ("e", 3)):
        add(name, time)
    engine.tie_breaker = lambda tied: len(tied) - 1
    engine.run(until=5, stop=lambda: "d" in done)
    assert (done, engine.now) == (["c", "b", "a", "d"], 2)
