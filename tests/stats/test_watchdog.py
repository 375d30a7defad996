"""No run hangs on the wider rules, and no run that would end is stopped."""

import pytest

import worldviews
from worldviews import Model, ModelError
from worldviews.stats import watchdog

WAITS = {"service": 1, "servers": 1, "take": {"parts": 1}}


@pytest.fixture(autouse=True)
def short_limits(monkeypatch):
    monkeypatch.setattr(watchdog, "LOOP_RECORDS", 40_000)
    monkeypatch.setattr(watchdog, "STALL_RECORDS", 40_000)


def plant(loop, desk=WAITS, source=None, **top):
    """A customer comes to `desk`, while a resident goes round and round `loop`."""
    return Model(
        sources={"customer": {"to": "desk"} | (source or {}), "robot": {"resident": True, "to": "loop"}},
        stations={"desk": desk, "loop": {"servers": 1, "to": "loop"} | loop},
        **{"stocks": {"parts": 0, "ore": 50_000}} | top,
    )


@pytest.mark.parametrize("given", [{"ore": 1}, {"ore": 2}, {"ore": 1, "parts": 1}])
def test_a_stock_that_feeds_itself_in_zero_time(given):
    with pytest.raises(ModelError, match=r"at time 0, steps repeat without time passing at stations\.loop"):
        worldviews.run(plant({"service": 0, "take": {"ore": 1}, "give": given}, until=5), trace=False)


def test_stocks_that_pour_into_each_other_in_zero_time():
    def pouring(start, end):
        return {"service": 0, "servers": 1, "take": {start: 1}, "give": {end: 1}, "to": start}

    model = Model(
        until=5,
        stocks={"left": 12_000, "right": 0},
        sources={name: {"resident": True, "to": name} for name in ("left", "right")},
        stations={"left": pouring("left", "right"), "right": pouring("right", "left")},
    )
    with pytest.raises(ModelError, match="steps repeat without time passing"):
        worldviews.run(model, trace=False)


@pytest.mark.parametrize("service", [0, 1])
def test_a_large_stock_may_run_down(service):
    stats = worldviews.run(plant({"service": service, "take": {"ore": 1}}), trace=False).stats
    assert (stats["ended_by"], stats["stocks"]["ore"]["level"]) == ("stalled", 0)


def test_a_stock_may_climb_to_what_a_job_needs():
    model = plant({"service": 1, "give": {"parts": 1}}, WAITS | {"take": {"parts": 50_000}})
    stats = worldviews.run(model, trace=False).stats
    assert (stats["ended_by"], stats["end"]) == ("empty", 50_001)


@pytest.mark.parametrize(
    "desk", [WAITS, {"service": 1, "shifts": {"servers": [1, 0], "lengths": 1}}], ids=["stock", "closed"]
)
def test_a_resident_does_not_keep_a_hopeless_run_going(desk):
    with pytest.raises(ModelError, match=r"no closer to an end .*; set until"):
        worldviews.run(plant({"service": 1, "give": {"ore": 1}}, desk, {"first": 2}), trace=False)


def test_the_exits_of_residents_are_no_progress_toward_departures():
    model = Model(
        departures=1,
        stocks={"parts": 0},
        sources={"s": {"to": "desk"}, "weather": {"interarrival": 1, "resident": True, "to": "sky"}},
        stations={"desk": WAITS, "sky": {"service": 0.5}},
    )
    with pytest.raises(ModelError, match="no closer to an end"):
        worldviews.run(model, trace=False)


def test_a_source_that_has_yet_to_close_is_waited_for():
    late = {"interarrival": 50_000, "last": 60_000}
    stats = worldviews.run(plant({"service": 1}, {"service": 1}, late), trace=False).stats
    assert (stats["ended_by"], stats["end"]) == ("empty", 50_001)


def test_a_source_that_has_closed_is_not():
    with pytest.raises(ModelError, match="no closer to an end"):
        worldviews.run(plant({"service": 1}, WAITS, {"interarrival": 5, "last": 7}), trace=False)


def test_a_job_that_jockeys_at_every_shift_is_stopped_without_a_search_for_a_stall_at_each(monkeypatch):
    monkeypatch.setattr("worldviews.stats.standstill._queues_at_rest", lambda *_: pytest.fail("searched"))
    shifts = {"a": [0, 1], "b": [1, 0]}
    model = Model(
        jockeying=[["a", "b"]],
        stocks={"parts": 0},
        sources={"customer": {"to": "a"}},
        stations={
            name: WAITS | {"patience": 15, "shifts": {"servers": servers, "lengths": 10, "repeat": True}}
            for name, servers in shifts.items()
        },
    )
    with pytest.raises(ModelError, match="no closer to an end"):
        worldviews.run(model)
