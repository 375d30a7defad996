"""Capacity that changes, several units, pre-emption and deadlock. Every figure is worked out by hand."""

import math

import pytest
import simpy

import worldviews
from worldviews import ModelError
from worldviews.engines import (
    DeadlockWarning,
    Interrupt,
    ProcessEngine,
    Resource,
    SimulationError,
    hold,
    release,
    seize,
    wait,
)

pytestmark = pytest.mark.filterwarnings("error")


class Shop:
    def __init__(self, capacity):
        self.engine, self.log = ProcessEngine(), []
        self.desk = Resource(self.engine, "desk", capacity)

    def job(self, name, arrival, work, **options):
        self.engine.start(self._life, name, arrival, work, options, name=name)

    def at(self, time, action):
        self.engine.start(lambda: (hold(time), action()))

    def resize(self, time, capacity):
        self.at(time, lambda: setattr(self.desk, "capacity", capacity))

    def _life(self, name, arrival, work, options):
        hold(arrival)
        while work and (unit := seize(self.desk, **options)):
            self.log.append((self.engine.now, name, unit))
            try:
                hold(work)
                work = 0
            except Interrupt as interrupt:
                loss = interrupt.cause
                self.log.append((self.engine.now, f"{name} loses {loss.units} to {loss.by.name}"))
                work -= self.engine.now - loss.since
            finally:
                release(self.desk)


@pytest.mark.parametrize(
    ("before", "time", "after", "jobs", "starts", "utilization"),
    [
        (1, 2, 3, 3, [(0, 1), (2, 2), (2, 3)], 30 / (2 + 3 * 10)),
        (3, 4, 1, 4, [(0, 1), (0, 2), (0, 3), (10, 1)], 1),
        (1, 4, 0, 2, [(0, 1)], 1),
        (2, 5, 1, 1, [(0, 1)], 10 / (2 * 5 + 5)),
        (1, 5, math.inf, 2, [(0, 1), (5, 2)], None),
    ],
)
def test_capacity_can_be_assigned(before, time, after, jobs, starts, utilization):
    shop = Shop(before)
    for _ in range(jobs):
        shop.job("job", 0, 10)
    shop.resize(time, after)
    shop.engine.run()
    assert [(now, unit) for now, _, unit in shop.log] == starts
    assert shop.desk.utilization == pytest.approx(utilization)


def test_a_warm_up_forgets_the_earlier_capacity():
    shop = Shop(4)
    shop.job("a", 0, 8)
    shop.resize(2, 2)
    shop.at(4, shop.desk.busy.reset)
    shop.engine.run(12)
    assert shop.desk.utilization == 4 / (2 * 8)
    for bad in (-1, 1.5, "2"):
        with pytest.raises(ModelError, match="capacity"):
            shop.desk.capacity = bad


def test_units_come_together_and_nobody_passes_the_head_of_the_queue():
    shop = Shop(3)
    shop.job("a", 0, 10, units=2)
    shop.job("b", 1, 5, units=3, patience=3)
    shop.job("c", 2, 1)
    shop.job("d", 3, 2, units=3)
    shop.engine.run()
    assert shop.log == [(0, "a", 1), (4, "c", 3), (10, "d", 1)]
    assert shop.desk.busy.area == 20 + 1 + 6


def test_units_can_go_back_a_few_at_a_time():
    shop, busy = Shop(5), []

    def life():
        seize(shop.desk, units=2)
        seize(shop.desk, units=3)
        for units in (1, 3, None):
            release(shop.desk, units=units)
            busy.append(shop.desk.busy.value)

    shop.engine.start(life)
    shop.engine.run()
    assert busy == [4, 1, 0]


@pytest.mark.parametrize(
    ("life", "words"),
    [
        (lambda desk: seize(desk, units=3), "more than the 2 that it has ever had"),
        (lambda desk: seize(desk, units=0), "not a whole number"),
        (lambda desk: seize(desk, units=True), "not a whole number"),
        (lambda desk: (seize(desk), release(desk, units=2)), "more than the 1 that the process holds"),
        (lambda desk: (seize(desk, units=2), release(desk, units=1)), "ended while holding desk"),
    ],
)
def test_a_wrong_number_of_units_is_refused(life, words):
    shop = Shop(2)
    shop.engine.start(life, shop.desk)
    with pytest.raises(SimulationError, match=words):
        shop.engine.run()


def test_a_priority_by_position_still_works_but_warns_at_its_own_line():
    shop, order = Shop(1), []

    def generator():
        yield shop.desk.seize(2)
        order.append(2)
        shop.desk.release()

    shop.engine.start(generator)
    shop.engine.start(lambda: (seize(shop.desk, 1, 9), order.append(1), release(shop.desk)))
    with pytest.warns(UserWarning, match="as a priority, not as a number of units") as caught:
        shop.engine.run()
    assert order == [1, 2] and [warning.filename for warning in caught] == [__file__] * 2


def test_preemption_takes_from_the_least_urgent_and_latest():
    shop = Shop(3)
    for name, arrival, priority in [("a", 0, 5), ("b", 1, 5), ("c", 2, 1)]:
        shop.job(name, arrival, 10, priority=priority)
    shop.job("equal", 3, 1, priority=5, preempt=True, patience=0.5)
    shop.job("boss", 4, 2, preempt=True)
    shop.engine.run()
    assert shop.log[3:] == [(4, "b loses 1 to boss"), (4, "boss", 2), (6, "b", 2)]
    assert (shop.engine.now, shop.desk.busy.area) == (13, 32)


def test_nobody_is_preempted_in_vain_or_as_it_finishes():
    shop = Shop(2)
    shop.job("low", 0, 9, priority=5)
    shop.job("high", 0, 4, priority=-1)
    shop.job("both", 1, 1, units=2, preempt=True)
    shop.job("late", 10, 1, units=2, priority=-9, preempt=True)
    shop.engine.run()
    assert shop.log[2:] == [(4, "low loses 1 to both"), (4, "both", 1), (5, "low", 1), (10, "late", 1)]


def plain(engine, first, second):
    seize(first)
    hold(1)
    seize(second)


def generator(engine, first, second):
    yield first.seize()
    yield engine.hold(1)
    yield second.seize()


def cross(engine, life):
    knife, fork = Resource(engine, "knife"), Resource(engine, "fork")
    engine.start(life, engine, knife, fork, name="Ann")
    engine.start(life, engine, fork, knife, name="Bo")
    return knife


def ticking(engine):
    while True:
        yield engine.hold(1)


CROSSED = "Ann waits for fork, held by Bo; Bo waits for knife, held by Ann"


@pytest.mark.parametrize("life", [plain, generator])
@pytest.mark.parametrize("others_go_on", [False, True])
def test_a_deadlock_says_who_waits_for_what(life, others_go_on):
    engine = ProcessEngine()
    cross(engine, life)
    engine.start(lambda: wait(simpy.Store(engine.env).get()), name="idle")
    if others_go_on:
        engine.start(ticking, engine)
    with pytest.warns(DeadlockWarning, match=f"by time 5: {CROSSED}.$") as caught:
        engine.run(5)
    assert [warning.filename for warning in caught] == [__file__]
    assert engine.deadlock() == [("Ann", "fork", ("Bo",)), ("Bo", "knife", ("Ann",))]
    assert str(engine.waiting()[2]) == "idle waits for a SimPy StoreGet"


def test_other_kinds_of_deadlock():
    def with_simpy(first, second):
        wait(first.request())
        hold(1)
        wait(second.request())

    engine = ProcessEngine()
    desk, left, right = Resource(engine, "desk"), simpy.Resource(engine.env), simpy.Resource(engine.env)
    one = engine.start(lambda: wait(other), name="one")
    other = engine.start(lambda: wait(one & engine.hold(1)), name="other")
    engine.start(lambda: (seize(desk), wait(engine.env.event())), name="asleep")
    engine.start(lambda: (hold(1), seize(desk)), name="behind")
    engine.start(with_simpy, left, right, name="l")
    engine.start(with_simpy, right, left, name="r")
    with pytest.warns(DeadlockWarning):
        engine.run()
    assert list(map(str, engine.deadlock())) == [
        "one waits for the end of other",
        "other waits for the end of one",
        "asleep waits for a SimPy Event",
        "behind waits for desk, held by asleep",
        "l waits for a SimPy Request, held by r",
        "r waits for a SimPy Request, held by l",
    ]


def test_a_wait_that_can_end_is_no_deadlock():
    def impatient(engine, first, second):
        yield first.seize()
        yield engine.hold(1)
        yield second.seize(patience=9)

    engine = ProcessEngine()
    knife = cross(engine, impatient)
    engine.start(lambda: (hold(2), seize(knife)))
    engine.run(5)
    assert (engine.deadlock(), len(engine.waiting())) == ([], 3)


def test_a_program_s_deadlock_is_in_every_result():
    @worldviews.program("process")
    def lunch(engine, streams, log):
        log.record("sit")
        return {"knife": cross(engine, plain)}

    result = worldviews.run(lunch)
    assert result.stats["deadlock"] == {"time": 1, "waiting": CROSSED.split("; ")}
    assert CROSSED in str(result) and CROSSED in str(worldviews.compare([lunch, lunch]))
    assert worldviews.replicate(lunch, 2).deadlocked == (0, 1)
