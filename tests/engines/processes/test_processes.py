import gc
import math
import traceback

import greenlet
import pytest
import simpy

from worldviews import ModelError
from worldviews.engines import (
    Interrupt,
    ProcessEngine,
    Resource,
    SimulationError,
    hold,
    release,
    seize,
    wait,
)


@pytest.fixture
def engine():
    return ProcessEngine()


@pytest.fixture
def desk(engine):
    return Resource(engine, "desk")


def visitor(engine, resource, log):
    def visit(name, arrival, work, **options):
        hold(arrival)
        unit = seize(resource, **options)
        log.append((engine.now, name, unit))
        if unit:
            hold(work)
            release(resource)

    return visit


def test_plain_functions_and_generators_share_a_resource(engine, desk):
    log = []

    def deep(levels):
        if levels:
            return deep(levels - 1)
        seize(desk)
        hold(2)
        release(desk)
        return "plain"

    def generator():
        yield desk.seize()
        yield engine.hold(3)
        desk.release()
        log.append((yield first))
        return "generator"

    first = engine.start(deep, 50)
    second = engine.start(lambda: generator())
    engine.start(lambda: log.append((wait(second), engine.now)))
    engine.run()
    assert log == ["plain", ("generator", 5)]
    assert (desk.waits.total, desk.queue.area, desk.queue.max, desk.utilization) == (2, 2, 1, 1)


def test_simpy_s_own_processes_and_stores_work_beside_them(engine):
    store, log = simpy.Store(engine.env), []

    def maker(env):
        yield env.timeout(4)
        yield store.put("part")

    engine.env.process(maker(engine.env))
    engine.start(lambda: log.append((wait(store.get()), engine.now)))
    engine.run()
    assert log == [("part", 4)]


def test_all_who_come_together_queue_before_the_lowest_unit_is_granted(engine):
    desks, log = Resource(engine, "desks", 2), []
    visit = visitor(engine, desks, log)
    for name, work, priority in [("c", 9, 1), ("d", 9, 1), ("a", 3, -1), ("b", 2, 0)]:
        engine.start(lambda n=name, w=work, p=priority: visit(n, 1, w, priority=p))
    engine.run()
    assert log == [(1, "a", 1), (1, "b", 2), (3, "c", 2), (4, "d", 1)]


def test_patience_ends_only_if_its_instant_brings_no_unit(engine, desk):
    log = []
    visit = visitor(engine, desk, log)
    engine.start(visit, "a", 0, 5)
    engine.start(lambda: visit("b", 1, 1, patience=3))
    engine.start(lambda: visit("c", 2, 1, patience=3))
    engine.start(lambda: visit("d", 3, 1, patience=100))
    engine.run()
    assert log == [(0, "a", 1), (4, "b", None), (5, "c", 1), (6, "d", 1)]
    assert (desk.queue.area, engine.now) == (9, 7)


def test_many_who_give_up_leave_the_order_of_the_rest(engine, desk):
    log = []
    visit = visitor(engine, desk, log)
    for n in range(200):
        engine.start(lambda n=n: visit(n, 0, 10, patience=1 if n % 50 else None))
    engine.run()
    assert [(time, n) for time, n, unit in log if unit] == [(0, 0), (10, 50), (20, 100), (30, 150)]


def test_holds_that_end_together_go_by_priority(engine):
    log = []
    for priority in (1, -1, 0):
        engine.start(lambda p=priority: (hold(1, p), log.append(p)))
    engine.run()
    assert log == [-1, 0, 1]
    with pytest.raises(SimulationError, match="whole number"):
        engine.hold(1, 0.5)


def test_an_interrupt_ends_a_hold_and_leaves_a_queue(engine, desk):
    log = []

    def worker():
        try:
            seize(desk)
            try:
                hold(100)
            finally:
                release(desk)
        except Interrupt as interrupt:
            log.append((engine.now, interrupt.cause, desk.queue.value))

    def boss():
        yield engine.hold(1)
        waiting.interrupt("go home")
        yield engine.hold(1)
        working.interrupt("fire")

    working, waiting = engine.start(worker), engine.start(worker)
    engine.start(boss)
    engine.run()
    assert log == [(1, "go home", 0), (2, "fire", 0)]
    assert (engine.now, desk.busy.value, desk.waits.count) == (2, 0, 1)


def test_a_hold_can_be_taken_up_again_after_an_interrupt(engine):
    def sleeper():
        alarm = engine.hold(8)
        try:
            yield alarm
        except Interrupt:
            yield alarm
        return engine.now

    process = engine.start(sleeper)
    engine.start(lambda: (hold(1), process.interrupt()))
    engine.run()
    assert process.value == 8


def test_a_traceback_holds_the_model_s_frames_only(engine):
    def outer():
        inner()

    def inner():
        hold(5)

    engine.start(lambda: None)
    engine.start(outer)
    victim = engine.start(outer)
    engine.start(lambda: (hold(1), victim.interrupt("boo")))
    with pytest.raises(SimulationError, match="at time 1, in process outer 2: Interrupt") as caught:
        engine.run()
    cause = caught.value.__cause__
    assert [frame.name for frame in traceback.extract_tb(cause.__traceback__)] == ["outer", "inner"]
    assert cause.__cause__ is None and cause.__context__ is None


@pytest.mark.parametrize("ending", ["until", "empty", "stop", "halt", "error", "keyboard"])
def test_nothing_is_left_suspended(engine, desk, ending):
    stacks, cleaned = [], []

    def worker():
        stacks.append(greenlet.getcurrent())
        try:
            seize(desk)
            hold(math.inf)
        finally:
            cleaned.append(engine.now)
            release(desk)
            hold(1)

    def last():
        yield engine.hold(2)
        if ending == "halt":
            engine.halt()
        elif ending in ("error", "keyboard"):
            raise KeyError if ending == "error" else KeyboardInterrupt

    processes = [engine.start(worker), engine.start(worker), engine.start(last)]
    if ending in ("error", "keyboard"):
        with pytest.raises(SimulationError if ending == "error" else KeyboardInterrupt):
            engine.run()
    else:
        engine.run(2 if ending == "until" else None, lambda: ending == "stop" and engine.now == 2)
    assert cleaned == [2, 2] and all(stack.dead for stack in stacks)
    assert engine.suspended() == [] and not processes[0].is_alive
    assert (desk.busy.value, desk.queue.value) == (1, 1)
    with pytest.raises(SimulationError, match="pause=True"):
        engine.run()


def test_a_paused_run_goes_on(engine):
    log = []
    engine.start(lambda: [log.append(hold(2) or engine.now) for _ in range(9)], name="clock")
    engine.run(3, pause=True)
    with pytest.raises(ModelError, match="until"):
        engine.run(1)
    assert [process.name for process in engine.suspended()] == ["clock"]
    greenlet.greenlet(engine.run).switch(6)
    assert (log, engine.suspended()) == ([2, 4, 6], [])


@pytest.mark.filterwarnings("error")
def test_a_generator_may_release_as_it_is_collected():
    engine, log = ProcessEngine(), []

    def worker(engine, desk):
        yield desk.seize()
        try:
            yield engine.hold(9)
        finally:
            desk.release()
            log.append("released")

    engine.start(worker, engine, Resource(engine))
    engine.run(1)
    del engine
    gc.collect()
    assert log == ["released"]


def never_seized(engine, desk):
    release(desk)


def keeps_it(engine, desk):
    seize(desk)


def forgets_yield(engine, desk):
    engine.hold(1)
    yield engine.hold(1)


def forgets_to_wait(engine, desk):
    desk.seize()


def blocks_in_a_generator(engine, desk):
    yield hold(1)


def yields_a_number(engine, desk):
    yield 3


def yields_a_generator(engine, desk):
    yield yields_a_number(engine, desk)


def times_out_on_nan(engine, desk):
    wait(engine.env.timeout(math.nan))


def mixes_engines(engine, desk):
    wait(ProcessEngine().hold(1))


def runs_out(engine, desk):
    next(iter(()))


def spins_on_a_resource(engine, desk):
    while True:
        seize(desk)
        release(desk)


def spins_on_an_old_event(engine, desk):
    event = engine.env.timeout(0)
    while True:
        yield event


def comes_back_to_the_queue(engine, desk):
    request = desk.seize()
    yield request | engine.hold(0)
    yield request


def will_not_end(engine, desk):
    while True:
        try:  # noqa: SIM105
            hold(math.inf)
        except BaseException:
            pass


MISTAKES = {
    never_seized: "releases desk, which it has not seized",
    keeps_it: "ended while holding desk",
    forgets_yield: "never waited for its hold; yield it",
    forgets_to_wait: "never waited for its seize",
    blocks_in_a_generator: "in a generator, yield engine.hold",
    yields_a_number: "waits for 3, which is not an event",
    yields_a_generator: "yield from it",
    times_out_on_nan: "the delay nan",
    mixes_engines: "another engine",
    runs_out: "StopIteration",
    spins_on_a_resource: "without time passing",
    spins_on_an_old_event: "without time passing",
    comes_back_to_the_queue: "seize anew",
    will_not_end: "catches GreenletExit",
}


@pytest.mark.parametrize("mistake", MISTAKES, ids=lambda mistake: mistake.__name__)
def test_a_mistake_names_the_time_and_the_process(engine, desk, mistake):
    engine.instant_limit = 3000
    engine.run(7)
    engine.start(mistake, engine, desk)
    with pytest.raises(SimulationError, match=f"^at time 7, in process {mistake.__name__} 1") as caught:
        engine.run()
    assert MISTAKES[mistake] in str(caught.value)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda env: 1 / 0, "ZeroDivisionError"),
        (lambda env: env.timeout(-1), "Negative delay"),
        (lambda env: env.timeout(math.nan), "the delay nan"),
        (lambda env: env.timeout(0), "without time passing"),
        (lambda env: 3, "Invalid yield"),
    ],
)
def test_a_bare_simpy_process_is_named_too(engine, step, words):
    def bare(env):
        yield env.timeout(2)
        while True:
            yield step(env)

    engine.instant_limit = 3000
    engine.env.process(bare(engine.env))
    with pytest.raises(SimulationError, match=f"(?s)^at time 2, in process bare: .*{words}") as caught:
        engine.run()
    assert getattr(caught.value.__cause__, "__cause__", None) is None  # not SimPy's copy


def test_misuse_outside_a_process(engine, desk):
    for call, words in [
        (lambda: hold(1), "only in a plain function"),
        (desk.release, "only a process"),
        (lambda: engine.start(None), "cannot be a process"),
        (lambda: Resource(engine, "desk", 1.5), "capacity = 1.5"),
        (lambda: Resource(engine, 2), "the number of units is capacity"),
    ]:
        with pytest.raises(ModelError, match=words):
            call()
