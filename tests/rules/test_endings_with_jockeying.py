"""A job that can yet jockey away is not stuck, and one that cannot is. Cases are worked out by hand."""

from collections import Counter

import pytest
from small_models import WITH_COMPILED, exponential, log

import worldviews
from worldviews import Model
from worldviews.model.doors import Doors
from worldviews.rules.records import KINDS
from worldviews.testing import ALL_FEATURES, generate_model

on_every_kernel = pytest.mark.parametrize("kernel", WITH_COMPILED)


def knot(spare, **sources):
    """From time 1, `a` and `b` block each other, and job x 2 waits at `a`, whose excess is 2."""
    return Model(
        departures=99,
        jockeying=[["a", "spare"]],
        sources={"x": {"batch": 2, "to": "a"}, "y": {"to": "b"}} | sources,
        stations={
            "a": {"service": 1, "capacity": 2, "to": "b", "by_source": {"y": {"to": "exit"}}},
            "b": {"service": 1, "capacity": 1, "by_source": {"y": {"to": "a"}}},
            "spare": {"service": 1} | spare,
        },
    )


def ending(model, kernel):
    result = worldviews.run(model, kernel)
    assert worldviews.audit(model, result.trace).passed
    stats = result.stats
    return stats["ended_by"], stats["end"], stats["deadlock"] or stats.get("stalled")


KNOT_AT_1 = {"time": 1, "stations": ["a", "b"]}


@on_every_kernel
def test_a_finish_next_door_undoes_a_knot(kernel):
    model = knot({"service": 5}, z={"batch": 2, "to": "spare"})
    assert log(model, kernel, ["jockey"]) == ["5 jockey a (x 2)", "6 jockey spare (x 2)"]
    assert ending(model, kernel) == ("empty", 10, None)
    assert ending(model.replace(until=3), kernel) == ("until", 3, None)


@on_every_kernel
def test_a_shift_next_door_undoes_a_knot(kernel):
    model = knot({"shifts": {"servers": [0, 1], "lengths": 10}})
    assert log(model, kernel, ["jockey"]) == ["10 jockey a (x 2)"]
    assert ending(model, kernel) == ("empty", 11, None)


@on_every_kernel
def test_a_neighbour_that_has_closed_for_good_is_no_way_out(kernel):
    # Until 4 a finish there could make room, so the run goes on.
    model = knot({"service": 9, "shifts": {"servers": [1, 0], "lengths": 4}}, z={"batch": 2, "to": "spare"})
    assert ending(model, kernel) == ("deadlock", 4, KNOT_AT_1)


@on_every_kernel
def test_a_full_neighbour_behind_the_knot_is_no_way_out(kernel):
    model = knot({"capacity": 1, "to": "b"}, z={"interarrival": 7, "first": 0, "to": "spare"})
    assert ending(model, kernel) == ("deadlock", 1, KNOT_AT_1)


@on_every_kernel
def test_a_jammed_neighbour_is_no_way_out_once_its_queue_is_too_long(kernel):
    # `a` can have 5 jobs: 2 present, 1 from `b` and a batch of x. The fourth job at `spare` comes at 10.
    model = knot({"to": "b"}, z={"batch": 3, "to": "spare"}, w={"interarrival": 10, "to": "spare"})
    assert ending(model, kernel) == ("deadlock", 10, KNOT_AT_1)


@on_every_kernel
def test_jobs_that_are_about_to_be_lost_can_undo_a_knot(kernel):
    twice = {"batch": 2, "first": 0, "interarrival": 5, "limit": 4, "to": "a"}
    model = knot({"to": "b"}, x=twice, z={"batch": 3, "to": "spare"})
    assert log(model, kernel, ["jockey"])[0] == "5 jockey a (x 2)"
    assert ending(model.replace(until=4), kernel) == ("until", 4, None)


@on_every_kernel
def test_a_knot_is_a_deadlock_once_no_job_can_come_to_its_door(kernel):
    model = knot({"to": "b"}, z={"batch": 3, "to": "spare"})
    assert ending(model, kernel) == ("deadlock", 1, KNOT_AT_1)


INF = float("inf")


@pytest.mark.parametrize(
    ("sources", "top", "most"),
    [
        ([{"interarrival": exponential(1)}], {}, 1),
        ([{"interarrival": {"dist": "uniform", "low": 0, "high": 2}}], {}, 1),
        ([{"interarrival": {"dist": "gamma", "mean": 2, "sd": 1}}], {}, 1),
        ([{"interarrival": {"dist": "gamma", "mean": 1, "sd": 5}}], {}, INF),
        ([{"interarrival": {"dist": "weibull", "shape": 0.3, "scale": 1}}], {}, INF),
        ([{"interarrival": {"dist": "mixture", "of": [0, 1], "weights": [1, 1]}}], {}, INF),
        ([{"interarrival": exponential(1)}], {"resolution": 1}, INF),
        ([{"interarrival": {"dist": "uniform", "low": 1, "high": 2}}], {"resolution": 1}, 1),
        ([{"interarrival": [1, 0]}], {}, 2),
        ([{"times": [1, 2, 2, 3], "batch": 2}], {}, 4),
        ([{"interarrival": exponential(1)}, {"interarrival": exponential(1), "batch": 2}], {}, 2),
        ([{"interarrival": exponential(1), "first": 5}, {"interarrival": 5}], {}, 2),
        ([{"interarrival": 2}, {"interarrival": 3}, {"interarrival": exponential(1)}], {}, 2),
    ],
)
def test_the_most_jobs_that_sources_send_in_an_instant(sources, top, most):
    named = {name: source | {"to": "a"} for name, source in zip("xvw", sources, strict=False)}
    assert knot({}, **named).replace(**top).derived(Doors).by_station["a"].arrivals == most


TO_A = {"interarrival": exponential(2), "to": "a"}
TO_SHORTEST = {"interarrival": exponential(2), "to_shortest": ["a", "spare"]}
GAMMA = {"interarrival": {"dist": "gamma", "mean": 2, "sd": 1}}
REWORK = {
    "b": {"service": exponential(1), "capacity": 1, "to": {"a": 0.2, "fix": 0.1, "exit": 0.7}},
    "fix": {"service": exponential(1), "to": "a"},
}
DESK = {"desk": {"service": exponential(1), "servers": "inf", "to_shortest": ["a", "spare"]}}


@pytest.mark.parametrize(
    ("sources", "stations", "top"),
    [
        pytest.param([TO_A, TO_A], {}, {}, id="two sources"),
        pytest.param([TO_A | GAMMA], {}, {}, id="gamma arrivals"),
        pytest.param([TO_A], REWORK, {}, id="a feeder that gets no more jobs"),
        pytest.param([TO_SHORTEST], {}, {"resolution": 0.1}, id="arrivals that tie and balance"),
        pytest.param([TO_A | {"to": "desk"}], DESK, {}, id="endless servers whose jobs balance"),
    ],
)
def test_a_true_deadlock_ends_a_run_whose_arrivals_go_on(sources, stations, top):
    till = {"service": exponential(1), "to": "b"}
    check = {"service": exponential(1), "capacity": 1, "to": {"a": 0.3, "exit": 0.7}}
    model = Model(
        departures=5000,
        jockeying=[["a", "spare"]],
        sources=dict(zip("xy", sources, strict=False)),
        stations={"a": till | {"capacity": 2}, "spare": till, "b": check} | stations,
        **top,
    )
    ended_by, end, deadlock = ending(model, "event")
    assert (ended_by, deadlock["stations"]) == ("deadlock", ["a", "b"])
    assert worldviews.compare(model, WITH_COMPILED).passed
    longer = worldviews.run(model.replace(until=end + 2000), "compiled")
    assert longer.stats["deadlock"] == deadlock
    check_that_the_stuck_never_move(model, longer.stats, list(longer.trace))


@on_every_kernel
def test_a_job_on_its_way_to_the_door_can_undo_a_knot(kernel):
    # `a` has 3 jobs and `spare` 2, until the job from `far` comes to the door of `a` at 9.
    model = knot({"to": "b"}, z={"batch": 2, "to": "spare"})
    stations = {"near": {"service": 0, "to": "a"}, "far": {"service": 9, "to": "near"}}
    sources = {"x": {"batch": 2, "to": "near"}, "w": {"to": "far"}}
    model = model.replace(stations=dict(model.stations) | stations, sources=dict(model.sources) | sources)
    assert log(model, kernel, ["jockey"])[0] == "9 jockey a (x 2)"
    assert ending(model.replace(until=8), kernel) == ("until", 8, None)


def tills(first, second, **keys):
    """One job comes to the first till at time 1."""
    return Model(
        jockeying=[["first", "second"]],
        stocks={"parts": 0},
        sources={"s": {"first": 1, "to": "first"}},
        stations={
            "first": {"service": 20, "shifts": first} | keys,
            "second": {"service": 20, "shifts": second} | keys,
        },
    )


@on_every_kernel
@pytest.mark.parametrize("until", [None, 5, 100])
def test_a_queue_waits_for_the_till_that_opens_after_lunch(kernel, until):
    model = tills({"servers": [1, 0], "lengths": 1}, {"servers": [0, 1], "lengths": 10})
    expected = ("until", until, None) if until else ("empty", 30, None)
    assert ending(model.replace(until=until), kernel) == expected


@on_every_kernel
@pytest.mark.parametrize(
    "second",
    [
        {"servers": [1, 0], "lengths": [8, 16], "repeat": True},
        {"servers": [0, 1, 0], "lengths": [26, 4, 18], "repeat": True},  # for a while on every other day
    ],
)
def test_a_till_that_is_never_open_alone_does_not_put_off_a_stall(kernel, second):
    model = tills({"servers": [1, 0], "lengths": [8, 16], "repeat": True}, second, take={"parts": 1})
    assert ending(model, kernel) == ("stalled", 1, {"time": 1, "stations": {"first": ["parts"]}})


@on_every_kernel
def test_a_run_stalls_after_the_last_move(kernel):
    model = tills({"servers": [1, 0], "lengths": 6}, {"servers": [1], "lengths": 1}, take={"parts": 1})
    assert ending(model, kernel) == ("stalled", 6, {"time": 6, "stations": {"second": ["parts"]}})


# Generated knots

LEAVES = {kind.name for kind in KINDS if kind.leaves}
KNOTS = range(7, 1200, 8)


def places_at(records, time):
    """The station of each job that is in the system at `time`."""
    places = {}
    for record in records:
        job = record.source, record.job
        if record.time > time or record.job is None:
            continue
        if record.event in LEAVES:
            places.pop(job, None)
        elif record.event != "block":
            places[job] = record.station
    return places


def check_that_the_stuck_never_move(model, stats, records):
    def moved_after(time):
        return {(record.source, record.job) for record in records if record.job and record.time > time}

    if stall := stats.get("stalled"):
        assert not moved_after(stall["time"])
    if deadlock := stats["deadlock"]:
        places, moved = places_at(records, deadlock["time"]), moved_after(deadlock["time"])
        for station in deadlock["stations"]:
            jobs = {job for job, place in places.items() if place == station}
            # Beside a job that waits for units there may be others that have theirs.
            assert jobs - moved if model.pools else jobs and not jobs & moved


def test_nothing_that_was_called_stuck_ever_moves_and_all_else_leaves():
    endings = Counter()
    for seed in KNOTS:
        model = generate_model(seed, features=ALL_FEATURES)
        stats = worldviews.run(model, "compiled").stats
        shifts = [sum(station.shifts.periods) for station in model.stations.values() if station.shifts]
        longer = worldviews.run(model.replace(until=20 * max([stats["end"], *shifts])), "compiled")
        records = list(longer.trace)
        check_that_the_stuck_never_move(model, stats, records)
        assert (stats["ended_by"] == "empty") == (longer.stats["system"]["in_system"] == 0), seed
        for share in (0.3, 0.7):
            part = worldviews.run(model.replace(until=share * stats["end"]), "compiled").stats
            check_that_the_stuck_never_move(model, part, records)
        endings[stats["ended_by"]] += 1
    assert min(endings[name] for name in ("empty", "deadlock", "stalled")) >= 15


def test_the_kernels_and_the_auditor_end_knots_alike():
    for seed in KNOTS[:40]:
        model = generate_model(seed, features=ALL_FEATURES)
        assert worldviews.compare(model, WITH_COMPILED, audit=True).passed, seed
