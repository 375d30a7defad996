"""Jobs that wait for units held only by one another. Cases are worked out by hand."""

from small_models import one_station

import worldviews
from worldviews import Model
from worldviews.testing import ALL_FEATURES, generate_model


def taking(pool, to="exit", **keys):
    return {"service": 1, "servers": "inf", "take": {pool: 1}, "to": to} | keys


def clinic(a2=None, extra=None, **top):
    """Job p 1 takes the room at 0, and q 1 the doctor at 0.5. From 1.5 each waits for what the other has."""
    keys = {
        "until": 50,
        "pools": {"room": 1, "doctor": 1},
        "sources": {
            "p": {"first": 0, "interarrival": 10, "to": "a1"},
            "q": {"first": 0.5, "interarrival": 10, "to": "b1"},
        },
        "stations": {
            "a1": taking("room", "a2"),
            "a2": taking("doctor") | (a2 or {}),
            "b1": taking("doctor", "b2"),
            "b2": taking("room"),
            **(extra or {}),
        },
    }
    return Model(**keys | top)


def deadlock(model):
    return worldviews.run(model).stats["deadlock"]


CIRCLE = {"time": 1.5, "stations": ["a2", "b2"]}


def test_the_circle_is_reported_without_those_held_up_behind_it():
    assert deadlock(clinic()) == deadlock(clinic(until=1.5)) == CIRCLE
    assert deadlock(clinic(until=1.4)) is None


def test_it_is_reported_over_replications():
    assert worldviews.replicate(clinic(), 2).deadlocked == (0, 1)


def test_it_ends_no_run_and_a_stall_stays_a_stall():
    sources = {name: source.replace(limit=3) for name, source in clinic().sources.items()}
    stats = worldviews.run(clinic(until=None, sources=sources)).stats
    assert (stats["ended_by"], stats["end"], stats["deadlock"]) == ("stalled", 20.5, CIRCLE)


def test_a_job_that_can_renege_is_not_in_deadlock():
    assert deadlock(clinic({"patience": 99})) is None


def test_a_job_that_can_jockey_away_is_not_in_deadlock():
    def with_a_till(a2):
        return clinic(a2, {"till": {"service": 1}}, jockeying=[["a2", "till"]], until=5)

    assert deadlock(with_a_till({"servers": 1, "shifts": {"servers": [1, 0], "lengths": 9}})) is None
    # Alone at an open station it has an excess of 0, and the empty till has -1.
    assert deadlock(with_a_till({"servers": 1})) == CIRCLE


def test_a_unit_that_will_come_back_is_no_deadlock():
    sources = dict(clinic().sources) | {"r": {"to": "theatre"}}
    theatre = {"theatre": taking("doctor", service=99)}
    assert deadlock(clinic(extra=theatre, sources=sources, pools={"room": 1, "doctor": 2})) is None


def test_a_unit_held_at_a_closed_station_or_for_want_of_a_stock_is_no_circle():
    closed = {"take": {}, "servers": 1, "shifts": {"servers": [1, 0], "lengths": 0.5}}
    assert deadlock(clinic(closed)) is None
    assert deadlock(clinic({"take": {"kits": 1}}, stocks={"kits": 0})) is None


def test_a_job_can_wait_for_its_own_unit():
    model = one_station({}, taking("bed", "a"), pools={"bed": 2}, until=9)
    assert deadlock(model) == {"time": 2, "stations": ["a"]}


def test_a_circle_may_pass_through_a_blocked_job():
    # At 1 the first job waits at `b` for a second bed. At 1.5 the job that has it finds `b` full.
    stations = {"a": taking("bed", "b"), "b": taking("bed", servers=1, capacity=1)}
    sources = {"s": {"first": 0, "interarrival": 0.5, "to": "a"}}
    model = Model(until=9, pools={"bed": 2}, sources=sources, stations=stations)
    assert deadlock(model) == {"time": 1.5, "stations": ["a", "b"]}


def test_a_job_that_joins_the_circle_later_does_not_change_its_time():
    # Two jobs hold 2 of the 5 units each from time 0, and want 2 more from 1. The last unit goes at 5.
    stations = {
        "two": taking("pool", "more", take={"pool": 2}),
        "one": taking("pool", "more"),
        "more": taking("pool", take={"pool": 2}),
    }
    sources = {"s": {"batch": 2, "to": "two"}, "late": {"first": 5, "to": "one"}}
    model = Model(until=9, pools={"pool": 5}, sources=sources, stations=stations)
    assert deadlock(model) == {"time": 1, "stations": ["more"]}


def test_jobs_are_left_for_ever_only_in_a_deadlock_that_is_found_as_it_closes():
    """With neither shifts nor stocks, nothing else can keep a job. Jockeying could leave a doubt."""
    found = 0
    for seed in range(7, 2400, 8):
        model = generate_model(seed, features=ALL_FEATURES - {"shifts", "stocks"})
        if not model.pools:
            continue
        model = model.replace(jockeying=None)
        stats = worldviews.run(model).stats
        assert (stats["deadlock"] is not None) == (stats["system"]["in_system"] > 0), seed
        if circle := stats["deadlock"]:
            found += 1
            assert deadlock(model.replace(until=circle["time"] * (1 + 1e-12))) == circle, seed
            if circle["time"] > 0:
                assert deadlock(model.replace(until=circle["time"] * (1 - 1e-12))) is None, seed
    assert found >= 20
