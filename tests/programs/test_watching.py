"""SimPy's own resources, watched. Every figure is worked out by hand."""

import random

import pytest
import simpy

import worldviews
from worldviews import ModelError, program
from worldviews.engines import ProcessEngine, Recorder, Resource


def customer(env, desk, arrival, service, patience=100, **how):
    yield env.timeout(arrival)
    with desk.request(**how) as turn:
        if turn in (yield turn | env.timeout(patience)):
            try:
                yield env.timeout(service)
            except simpy.Interrupt:
                return


def desk_with(*customers, kind=simpy.Resource, until=10, warmup=None):
    @program("process", until=until, warmup=warmup)
    def office(engine, streams, log):
        desk = kind(engine.env)
        for keys in customers:
            engine.env.process(customer(engine.env, desk, **keys))
        return {"desk": log.watch("desk", desk)}

    return office


def records(result):
    return [(record.time, record.event, record.job) for record in result.trace]


THREE = (
    {"arrival": 0, "service": 4},
    {"arrival": 1, "service": 2},
    {"arrival": 2, "service": 9, "patience": 1},
)


def test_requests_grants_releases_and_withdrawals():
    result = worldviews.run(desk_with(*THREE))
    assert records(result) == [
        *[(0, "request", 1), (0, "grant", 1), (1, "request", 2), (2, "request", 3), (3, "withdraw", 3)],
        *[(4, "release", 1), (4, "grant", 2), (6, "release", 2)],
    ]
    assert {record.station for record in result.trace} == {"desk"}
    desk = result.stats["statistics"]["desk"]
    assert (desk["utilization"], desk["waits"]["count"], desk["waits"]["mean"]) == (0.6, 2, 1.5)
    assert (desk["queue"]["area"], desk["queue"]["max"], desk["busy"]["area"]) == (4, 2, 6)


def test_a_warm_up_resets_a_watched_resource():
    desk = worldviews.run(desk_with(*THREE, warmup=2)).stats["statistics"]["desk"]
    assert (desk["utilization"], desk["waits"]["mean"], desk["queue"]["area"]) == (0.5, 3, 3)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (simpy.PriorityResource, [(4, "release", 1), (4, "grant", 3), (5, "release", 3), (5, "grant", 2)]),
        (simpy.PreemptiveResource, [(2, "preempt", 1), (2, "grant", 3), (3, "release", 3), (3, "grant", 2)]),
    ],
)
def test_priorities(kind, expected):
    customers = [
        {"arrival": n, "service": s, "priority": p} for n, s, p in [(0, 4, 1), (1, 20, 1), (2, 1, 0)]
    ]
    assert records(worldviews.run(desk_with(*customers, kind=kind)))[4:] == expected


def test_a_capacity_that_the_model_assigns_counts():
    @program("process", until=10)
    def shifts(engine, streams, log):
        def second_clerk():
            yield engine.env.timeout(5)
            desk._capacity = 2

        desk = simpy.Resource(engine.env)
        engine.env.process(customer(engine.env, desk, 0, 6))
        engine.env.process(second_clerk())
        return {"desk": log.watch("desk", desk)}

    assert worldviews.run(shifts).stats["statistics"]["desk"]["utilization"] == pytest.approx(6 / 15)


def test_containers_and_stores():
    @program("process", until=10)
    def depot(engine, streams, log):
        env = engine.env
        tank, shelf = simpy.Container(env, 10, init=4), simpy.FilterStore(env)

        def day():
            lorry = tank.get(6)
            yield env.timeout(2) & shelf.put("a")
            yield tank.put(5) & lorry
            yield env.timeout(3)
            shelf.items.append("b")
            yield env.timeout(1)
            yield shelf.get(lambda item: item == "b")

        env.process(day())
        return {"tank": log.watch("tank", tank), "shelf": log.watch("shelf", shelf)}

    result = worldviews.run(depot)
    assert [(r.time, r.station, r.values["level"]) for r in result.trace] == [
        *[(0, "shelf", 1), (2, "tank", 9), (2, "tank", 3), (5, "shelf", 2), (6, "shelf", 1)]
    ]
    figures = result.stats["statistics"]
    assert (figures["tank"]["area"], figures["tank"]["max"], figures["shelf"]["area"]) == (32, 4, 11)


def crowded_day(env, desk, seed):
    """Whole times make many ties. The result fills with what each customer saw, and with the waits."""
    draw, seen, waits = random.Random(seed), [], []

    def visit(number):
        yield env.timeout(draw.randrange(30))
        asked = env.now
        how = {"priority": draw.randrange(3)} if isinstance(desk, simpy.PriorityResource) else {}
        try:
            with desk.request(**how) as turn:
                turn.callbacks.append(lambda _: waits.append(env.now - asked))
                if turn in (yield turn | env.timeout(draw.randrange(6))):
                    yield env.timeout(draw.randrange(5))
        except simpy.Interrupt:
            seen.append("pre-empted")
        seen.append((number, env.now, desk.count, len(desk.queue)))

    for number in range(40):
        env.process(visit(number))
    return seen, waits


@pytest.mark.parametrize("kind", [simpy.Resource, simpy.PriorityResource, simpy.PreemptiveResource])
@pytest.mark.parametrize("seed", range(5))
def test_a_watched_resource_behaves_as_in_plain_simpy(kind, seed):
    env = simpy.Environment()
    desk = kind(env, 2)
    plain, waits = crowded_day(env, desk, seed)
    queue_area = busy_area = 0
    for time in range(50):
        env.run(time + 0.5)
        queue_area += len(desk.queue)
        busy_area += desk.count

    engine = ProcessEngine()
    desk = kind(engine.env, 2)
    usage = Recorder(engine).watch("desk", desk)
    watched, _ = crowded_day(engine.env, desk, seed)
    engine.run(50)
    assert watched == plain
    assert (usage.queue.area, usage.busy.area) == (queue_area, busy_area)
    assert (usage.waits.count, usage.waits.total) == (len(waits), sum(waits))


def watch_in_use(engine, log):
    desk = simpy.Resource(engine.env)
    desk.request()
    log.watch("desk", desk)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda engine, log: log.watch("desk", simpy.Resource(simpy.Environment())), "another simpy.Env"),
        (lambda engine, log: log.watch("desk", []), "takes a simpy.Resource, Container or Store"),
        (lambda engine, log: log.watch("desk", Resource(engine)), "needs no watching"),
        (lambda engine, log: [log.watch("a", simpy.Store(engine.env)) for _ in "12"], "its own name"),
        (lambda engine, log: {"desk": simpy.Resource(engine.env)}, r"return log\.watch"),
        (watch_in_use, "before its first request"),
    ],
)
def test_mistakes_in_watching(mistake, words):
    with pytest.raises(ModelError, match=words):
        worldviews.run(program("process")(lambda engine, streams, log: mistake(engine, log)))


def test_only_a_process_program_can_watch():
    with pytest.raises(ModelError, match="watch needs a ProcessEngine"):
        worldviews.run(program("event")(lambda engine, streams, log: log.watch("desk", None)))


def test_compare_and_golden_see_a_change(tmp_path):
    before, slower = desk_with(*THREE), desk_with(THREE[0], THREE[1] | {"service": 3}, THREE[2])
    assert worldviews.compare([before, desk_with(*THREE)]).identical
    assert worldviews.compare([before, slower]).first_difference.time == 6
    worldviews.record_golden([before], tmp_path / "g.json")
    assert worldviews.check_golden(tmp_path / "g.json", programs=[before]).passed
    assert not worldviews.check_golden(tmp_path / "g.json", programs=[slower]).passed


def test_the_table_names_the_processes():
    rows = [row for row in worldviews.hand_table(desk_with(*THREE), start=1).rows if row.records]
    assert [(row.time, row.event) for row in rows] == [
        *[(1, "customer 2"), (2, "customer 3"), (3, "customer 3")],
        *[(4, "customer 1"), (4, "grant desk (job 2)"), (6, "customer 2")],
    ]
    assert rows[1].pending_items() == [
        "customer 3 awaits desk or a SimPy Timeout at 3",
        "customer 1 awaits a SimPy Timeout at 4",
        "customer 2 awaits desk or a SimPy Timeout at 101",
    ]


def test_ties_try_a_timeout_on_both_sides_of_the_grant():
    # The second customer's patience ends at 4, as the desk falls free. SimPy itself lets that customer go.
    study = worldviews.explore_ties(desk_with(THREE[0], THREE[1] | {"patience": 3}))
    busy = study.ranges["desk.busy.area"]
    assert (study.tied_instants, busy.own, busy.high) == (1, 4, 6)
    assert not worldviews.explore_ties(desk_with(THREE[0], THREE[1] | {"patience": 4})).matters


def test_ties_keep_a_timeout_that_is_awaited_only_later():
    @program("process", until=9)
    def late(engine, streams, log):
        def life():
            kettle = engine.env.timeout(1)
            yield engine.env.timeout(2)
            yield kettle
            done.append(engine.now)

        done = []
        engine.env.process(life())
        return {"done": lambda: sum(done)}

    assert worldviews.explore_ties(late).ranges["done"].own == 2
