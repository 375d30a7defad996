"""What a warm-up resets and what it leaves alone, and the mistakes of those who come from SimPy."""

import json
import re
import threading
from copy import deepcopy

import pytest
import simpy

import worldviews
from worldviews import ModelError, program
from worldviews.engines import Histogram, ProcessEngine, Resource, Tally, TimeWeighted, hold
from worldviews.kernels.registry import find_kernel


@program("process", until=10, warmup=5)
def lathe(engine, streams, log):
    machine, stock, bins = Resource(engine), TimeWeighted(engine, 8), Histogram(edges=[0, 99])
    made = {"copied": deepcopy(Tally())}

    def job():
        yield machine.seize()
        yield engine.hold(4)
        machine.release()
        stock.value = 2
        log.record("done")

    def inspector():
        made["late"] = Tally()
        for gap in (3, 3):
            hold(gap)
            for statistic in (bins, *made.values()):
                statistic.add(engine.now)

    engine.start(job)
    engine.start(inspector)
    return {
        "used": lambda: machine.utilization,
        "cost": lambda: 3 * stock.mean,
        "counted": lambda: sum(bins.counts),
        "late": lambda: made["late"].total,
        "copied": lambda: made["copied"].total,
    }


def test_a_warm_up_resets_what_is_not_returned():
    assert worldviews.run(lathe).stats["statistics"] == {
        "used": 0,
        "cost": 6,
        "counted": 1,
        "late": 6,
        "copied": 6,
    }


def test_the_stepper_shows_a_run_with_a_warm_up(tmp_path):
    for end, times in [(None, ["0", "3", "4", "6"]), (0, ["0"])]:
        worldviews.write_report(lathe, tmp_path / "r.html", end=end)
        page = (tmp_path / "r.html").read_text(encoding="utf-8")
        assert json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["segments"][0]["times"] == times


def test_the_stepper_swallows_no_error(tmp_path, monkeypatch):
    def fail(*_):
        raise ModelError("no state")

    monkeypatch.setattr("worldviews.views.probes.handwritten.ProgramProbe.state", fail)
    with pytest.raises(ModelError, match="no state"):
        worldviews.write_report(lathe, tmp_path / "r.html")


def ripening(engine, streams, log):
    """Fruit comes every 5 and is ripe after 2, but is looked at only when more comes."""
    shelf, tests = [], []

    def arrive():
        shelf.append(engine.now)
        book(5)

    def is_ripe():
        tests.append(engine.now)
        return shelf and engine.now - shelf[0] >= 2

    def sell():
        log.record("sell", since=shelf.pop(0), tests=len(tests))

    if hasattr(engine, "cells"):
        van = engine.cells("van")
        book = van.set
        engine.activity(van.due, arrive)
        engine.activity(is_ripe, sell)
    else:

        def book(delay):
            engine.schedule(delay, arrive)

        engine.conditional(is_ripe, sell)
    book(0)


@pytest.mark.parametrize("view", ["activity", "three-phase"])
@pytest.mark.parametrize("pause", [3, 5, 13])
def test_neither_a_warm_up_nor_a_window_changes_the_trajectory(view, pause):
    fruit = program(view, until=14)(ripening)
    plain, warmed = worldviews.run(fruit), worldviews.run(fruit.with_values(warmup=pause))
    assert [record.time for record in plain.trace] == [5, 10]
    assert (list(warmed.trace), warmed.stats["end"]) == (list(plain.trace), 14)
    rows = worldviews.hand_table(fruit, start=pause).rows
    assert [row.time for row in rows if row.records] == [time for time in (5, 10) if time >= pause]


def ticking(env):
    while True:
        yield env.timeout(1)


def own_environment(engine):
    env = simpy.Environment()
    env.process(ticking(env))
    env.run(5)


def with_seize(resource):
    with resource.seize() as turn:
        yield turn


SHARED = simpy.Environment()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (own_environment, "never used the engine's clock"),
        (lambda engine: SHARED.process(ticking(SHARED)), "never used the engine's clock"),
        (
            lambda engine: (engine.env.process(ticking(engine.env)), engine.env.run()),
            "must not run the engine",
        ),
        (lambda engine: engine.run(5), "must not run the engine"),
        (lambda engine: engine.start(with_seize, Resource(engine)), "cannot head a with block; write `yield"),
        (lambda engine: Resource(engine, "desk").request(), r"desk has no request\(\); write `yield"),
    ],
)
def test_mistakes(mistake, words):
    @program("process", until=10, warmup=5)
    def slipping(engine, streams, log):
        mistake(engine)

    schedule = simpy.Environment.schedule
    with pytest.raises(ModelError, match=words):
        worldviews.run(slipping)
    assert simpy.Environment.schedule is schedule


def test_a_pilot_run_beside_the_model_and_a_model_of_nothing_are_no_mistakes():
    @program("process", until=3)
    def piloted(engine, streams, log, busy=True):
        if busy:
            own_environment(engine)
            engine.env.process(ticking(engine.env))

    assert (
        worldviews.run(piloted).stats["end"]
        == worldviews.run(piloted.with_values(busy=False)).stats["end"]
        == 3
    )


def test_a_resource_may_begin_closed():
    engine = ProcessEngine()
    desk = Resource(engine, "desk", 0)

    def party():
        yield desk.seize(units=2)
        yield engine.hold(1)
        desk.release()

    def opening():
        yield engine.hold(3)
        desk.capacity = 2

    engine.start(party)
    engine.start(opening)
    engine.run(5)
    assert (desk.waits.mean, desk.utilization) == (3, 0.5)


IMPATIENT = """
import worldviews
from worldviews.engines import Resource

@worldviews.program("event")
def other(engine, streams, log):
    return {"served": lambda: 0}

@worldviews.program("process")
def impatient(engine, streams, log):
    desk = Resource(engine)

    def customer():
        if (yield desk.seize(patience=4)):
            yield engine.hold(4)
            desk.release()

    engine.start(customer)
    engine.start(customer)
    return {"served": lambda: desk.waits.count}
"""


def test_ties_see_the_end_of_patience_in_the_program_that_is_named(cli, tmp_path):
    (tmp_path / "m.py").write_text(IMPATIENT)
    study = json.loads(cli("ties", tmp_path / "m.py", "--kernel", "process", "--json")[1])
    assert [study["ranges"]["served"][key] for key in ("own", "low", "high")] == [2, 1, 2]
    assert study["witnesses"][1][0]["step"] == "the end of patience of customer 2"


def test_a_model_s_ties_are_the_same_on_any_built_in_kernel(cli):
    assert cli("ties", "two-servers-tie", "--kernel", "process") == cli("ties", "two-servers-tie")

    class Mine(find_kernel("event")):
        pass

    with pytest.raises(ModelError, match="must be a built-in kernel"):
        worldviews.explore_ties("two-servers-tie", kernel=Mine)


def visit(env):
    yield env.timeout(1)


def starts_a_visit_elsewhere(env, other):
    yield env.timeout(2)
    other.process(visit(other))


def waits_elsewhere(env, other):
    yield env.timeout(2)
    yield other.timeout(1)


@pytest.mark.parametrize(
    "mistake", [starts_a_visit_elsewhere, waits_elsewhere, lambda env, other: visit(other)]
)
@pytest.mark.parametrize("has_run_before", [False, True])
def test_a_part_of_the_model_on_another_environment_is_refused(mistake, has_run_before):
    other = simpy.Environment()
    if has_run_before:  # as after importing a script that runs itself
        other.process(ticking(other))
        other.run(5)

    @program("process", until=10)
    def mixed(engine, streams, log):
        engine.env.process(mistake(engine.env, other))

    with pytest.raises(ModelError, match="of its own, which never ran"):
        worldviews.run(mixed)


def test_records_from_another_environment_are_refused_though_the_engine_has_events():
    @program("process", until=10)
    def mixed(engine, streams, log):
        def writing():
            for _ in range(3):
                yield other.timeout(1)
                log.record("tick")

        engine.env.process(ticking(engine.env))
        other = simpy.Environment()
        other.process(writing())
        other.run()

    with pytest.raises(ModelError, match="would all be at time 0"):
        worldviews.run(mixed)


def test_side_calculations_and_the_remains_of_other_models_are_no_mistakes():
    def holding(desk):
        turn = desk.request()
        try:
            yield turn
        finally:
            desk.release(turn)

    remains = holding(simpy.Resource(simpy.Environment()))
    next(remains)

    @program("process", until=10)
    def looking_ahead(engine, streams, log):
        def planner():
            yield engine.env.timeout(1)
            own_environment(engine)
            only_timers = simpy.Environment()
            only_timers.timeout(9)
            only_timers.run(3)
            remains.close()  # as the garbage collector does
            thread = threading.Thread(target=lambda: simpy.Environment().timeout(1))
            thread.start()
            thread.join()
            log.record("planned")

        engine.env.process(planner())

    assert worldviews.run(looking_ahead).stats["records"] == 1


def test_stepping_past_the_warmup_is_refused():
    @program("process", until=10, warmup=2)
    def stepping(engine, streams, log):
        engine.env.process(ticking(engine.env))
        while engine.env.peek() < 5:
            engine.env.step()

    with pytest.raises(ModelError, match=r"calls env\.step"):
        worldviews.run(stepping)


def test_a_run_can_end_with_a_simpy_process():
    @program("process")
    def ending(engine, streams, log):
        engine.env.process(ticking(engine.env))
        done = engine.env.process(visit(engine.env))
        done.callbacks.append(lambda _: engine.halt())

    assert worldviews.run(ending).stats["end"] == 1
