"""The figures of pools, stocks, shifts, residents and stalls, against values worked out by hand."""

import math

import numpy as np
import pytest
from slow_statistics import WIDER, case_trace
from small_models import exponential, one_station

import worldviews
from worldviews import Model
from worldviews.stats.display import statistics_tables
from worldviews.stats.ledger.ledger import UnitChanges
from worldviews.stats.statistics import Statistics, flatten
from worldviews.support.tables import to_text
from worldviews.trace.records import Records


def of_case(name, **changes):
    statistics = Statistics(worldviews.load(WIDER / f"{name}.toml").replace(**changes))
    statistics(Records.join(case_trace(name).chunks))
    return statistics.summary()


def test_units_held_in_the_port():
    # Each of three boats holds two tugs for 2 and one for 2. Jetties are held over 0-18, 2-20 and 18-36.
    pools = of_case("port")["pools"]
    assert pools["tugs"] == pytest.approx({"mean_busy": 18 / 36, "max_busy": 3, "utilization": 1 / 6})
    assert pools["jetties"] == pytest.approx({"mean_busy": 54 / 36, "max_busy": 2, "utilization": 0.75})


def test_levels_over_time():
    changes = UnitChanges(worldviews.load(WIDER / "port.toml"))
    time, unit, change = changes(Records.join(case_trace("port").chunks))
    jetties = unit == changes.names.index("jetties")
    steps = np.column_stack([time[jetties], change[jetties].cumsum()]).tolist()
    assert steps == [[0, 1], [2, 2], [18, 1], [18, 2], [20, 1], [36, 0]]


def test_a_resident_is_left_out_of_the_system():
    # Boxes are made at 2 to 11, and three are taken at 4 and at 8.
    stats = of_case("pallets")
    assert stats["stocks"]["boxes"] == {"mean_level": 15 / 11, "min_level": 0, "max_level": 3, "level": 4}
    system = stats["system"]
    assert (stats["ended_by"], system["created"], system["in_system"], system["max_wait"]) == (
        "empty",
        10,
        0,
        0,
    )
    assert stats["stations"]["wrap"]["max_wait"] == stats["sources"]["wrapper"]["max_wait"] == 4


def test_shares_are_of_the_time_on_duty():
    # Server 1 is on over 0-10 and 20-26, and serves 3-8, 9-14 and 20-25. Server 2: 4-10 and 24-26; 6-11.
    desk = of_case("overtime")["stations"]["desk"]
    figures = [desk[key] for key in ("utilization", "idle", "on_duty", "overtime", "mean_busy")]
    assert figures == pytest.approx([15 / 24, 9 / 24, 24 / 52, 5, 20 / 26])
    assert [(s["serving"], s["overtime"]) for s in desk["servers"]] == [(11 / 16, 4), (4 / 8, 1)]


def test_a_wait_runs_from_the_first_joining_and_counts_where_the_job_starts():
    slow, quick = of_case("jockeying")["stations"].values()
    assert (slow["jockeyed"], slow["started"], quick["max_wait"], quick["max_time"]) == (1, 1, 2, 5)


@pytest.mark.parametrize(("until", "ending"), [(None, "stalled"), (9, "until")])
def test_a_stall_is_reported_with_what_each_station_lacks(until, ending):
    stats = of_case("two-forks", until=until)
    assert stats["stalled"] == {"time": 1, "stations": {"first_eats": ["right"], "second_eats": ["left"]}}
    assert stats["deadlock"] == {"time": 1, "stations": ["first_eats", "second_eats"]}
    assert stats["ended_by"] == ending
    assert "Stalled at time 1: first_eats lacks right; second_eats" in to_text(statistics_tables(stats))


def test_a_model_without_the_rules_has_none_of_their_figures():
    stats = worldviews.run("bank-teller").stats
    assert not {"stalled", "pools", "stocks"} & stats.keys()
    assert not {"balked", "jockeyed", "on_duty", "overtime"} & stats["stations"]["teller"].keys()


CLOSES_AT_5 = {"service": 1, "shifts": {"servers": [1, 0, 0], "lengths": 5}}


@pytest.mark.parametrize(
    ("source", "until", "time"),
    [
        ({"times": [7]}, 8, 7),
        ({"times": [7, 9]}, 8, None),  # a source's timer is set
        ({"first": 7, "interarrival": 9, "last": 10}, 8, 7),  # it has stopped, though `last` is to come
        ({"first": 7, "interarrival": 2, "last": 10}, 8, None),
        ({"times": [7], "resident": True}, 8, None),
        ({"first": 4.5, "batch": 2}, 8, 5.5),  # when the overtime ends
    ],
)
def test_a_station_that_is_closed_for_good(source, until, time):
    stalled = worldviews.run(one_station(source, CLOSES_AT_5, until=until)).stats["stalled"]
    assert stalled == (time and {"time": time, "stations": {"a": ["a server on duty"]}})


def test_a_stall_begins_when_the_last_free_server_goes_off_for_good():
    model = Model(
        stocks={"parts": 0},
        sources={"s": {"times": [0, 1, 7], "to": "a"}},
        stations={
            "a": {"service": 1, "shifts": {"servers": [2, 1, 1], "lengths": 6}, "to": "b"},
            "b": {"service": 1, "servers": 1, "capacity": 1, "take": {"parts": 1}},
        },
    )
    stats = worldviews.run(model).stats
    assert stats["ended_by"] == "stalled"
    assert stats["stalled"] == {"time": 7, "stations": {"a": ["room at b"], "b": ["parts"]}}


def test_a_stall_that_a_job_has_jockeyed_out_of_is_not_reported():
    model = Model(
        until=20,
        stocks={"parts": 0},
        jockeying=[["a", "b"]],
        sources={"s": {"first": 1, "to": "a"}},
        stations={
            "a": {"service": 1, "take": {"parts": 1}, "shifts": {"servers": [1, 0], "lengths": 5}},
            "b": {"service": 1},
        },
    )
    stats = worldviews.run(model).stats
    assert (stats["stalled"], stats["system"]["exited"]) == (None, 1)
    assert worldviews.run(model.replace(until=None)).stats["stalled"] == stats["stalled"]


def test_a_deadlock_does_not_wait_for_a_server_that_never_comes_back():
    def deadlock(rota):
        desk = {"service": 1, "capacity": 2, "shifts": {"servers": rota, "lengths": 10}}
        model = Model(
            until=22,
            sources={"s": {"first": 11, "batch": 2, "to": "a"}, "t": {"first": 11, "batch": 2, "to": "b"}},
            stations={"a": desk | {"to": "b"}, "b": desk | {"to": "a"}},
        )
        return worldviews.run(model).stats["deadlock"]

    assert deadlock([2, 1]) == {"time": 12, "stations": ["a", "b"]}
    assert deadlock([2, 1, 2]) == {"time": 21, "stations": ["a", "b"]}
    assert deadlock([2, 1, 1, 2]) is None


def test_the_r_q_inventory_has_its_exact_figures():
    """The inventory position is uniform on r + 1 to r + Q, and the demand in a lead time is Poisson."""
    model = Model(
        until=4000,
        warmup=20,
        stocks={"on_hand": 4, "unordered": 0},
        sources={
            "demands": {"interarrival": exponential(1 / 3.6), "to": "note"},
            "orders": {"batch": 20, "resident": True, "to": "supply"},
        },
        stations={
            "note": {"service": 0, "give": {"unordered": 1}, "to": "fill"},
            "fill": {"service": 0, "servers": 1, "take": {"on_hand": 1}},
            "supply": {"service": 0.5, "servers": "inf", "take": {"unordered": 2}, "give": {"on_hand": 2}}
            | {"to": "supply"},
        },
    )
    net = [(y - n, math.exp(-1.8) * 1.8**n / math.factorial(n) / 2) for y in (3, 4) for n in range(40)]
    exact = {
        "stocks.on_hand.mean_level": sum(level * chance for level, chance in net if level > 0),
        "stations.fill.mean_queue": sum(-level * chance for level, chance in net if level < 0),
    }
    assert list(exact.values()) == pytest.approx([1.804, 0.104], abs=5e-4)
    result = worldviews.batch_means(model, confidence=0.999)
    for path, value in exact.items():
        assert result.estimates[path].covers(value), path
        assert result.estimates[path].half_width < 0.05
        assert result.estimates[path].mean == pytest.approx(flatten(result.result.stats)[path])


def test_batches_weight_shares_by_the_time_on_duty():
    result = worldviews.batch_means(WIDER / "overtime.toml", 13)
    found = [result.estimates[f"stations.desk.{key}"].mean for key in ("utilization", "idle", "on_duty")]
    assert found == pytest.approx([15 / 24, 9 / 24, 24 / 52])


def test_replications_count_their_stalls():
    result = worldviews.replicate(WIDER / "two-forks.toml", 2)
    assert (result.stalled, result.to_dict()["stalled"]) == ((0, 1), [0, 1])
    assert "A stall in 2 of them" in str(result)
