"""Units that jobs borrow. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log

from worldviews import Model

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def starts(kernel, sources, stations, **pools):
    """Each source is named after the station where its jobs go."""
    sources = {name: {"to": name} | keys for name, keys in sources.items()}
    stations = {name: {"servers": 1, "service": 2} | keys for name, keys in stations.items()}
    return log(Model(pools=pools, sources=sources, stations=stations), kernel, ["start"])


def test_a_unit_stays_with_its_job_until_it_is_given_back(kernel):
    stations = {"a": {"servers": 2, "take": {"p": 1}, "to": "b"}, "b": {"give": {"p": 1}, "to": "c"}, "c": {}}
    assert starts(kernel, {"a": {"batch": 2}}, stations, p=1) == [
        "0 start a 1 (a 1)",
        "2 start b 1 (a 1)",
        "4 start c 1 (a 1)",  # stations without `take` start first
        "4 start a 1 (a 2)",
        "6 start b 1 (a 2)",
        "8 start c 1 (a 2)",
    ]


def test_a_job_takes_all_or_nothing_and_holds_up_no_other(kernel):
    stations = {"a": {"take": {"p": 1}}, "b": {"take": {"q": 1, "p": 1}, "rank": -1}, "c": {"take": {"q": 1}}}
    sources = {"a": {}, "b": {"first": 1}, "c": {"first": 1}}
    expected = ["0 start a 1 (a 1)", "1 start c 1 (c 1)", "3 start b 1 (b 1)"]
    assert starts(kernel, sources, stations, p=1, q=1) == expected


@pytest.mark.parametrize(
    ("rank", "priority", "first"), [(0, 0, "a"), (0, 1, "b"), (1, -1, "b"), (-1, 1, "a")]
)
def test_rank_goes_before_priority_and_priority_before_joining(kernel, rank, priority, first):
    stations = {"b": {"take": {"p": 1}}, "a": {"take": {"p": 1}, "rank": rank}}
    lines = starts(kernel, {"a": {"priority": priority}, "b": {}}, stations, p=1)
    assert lines[0] == f"0 start {first} 1 ({first} 1)"


def test_rank_orders_the_starts_of_a_crew(kernel):
    stations = {"a": {"service": 1, "crew": "c"}, "b": {"service": 1, "crew": "c", "rank": -1}}
    model = Model(crews={"c": 1}, sources={"s": {"to": "a"}, "t": {"to": "b"}}, stations=stations)
    assert log(model, kernel, ["start"]) == ["0 start b 1 (t 1)", "1 start a 1 (s 1)"]


def test_an_interrupted_job_keeps_its_units_and_goes_first(kernel):
    station = {"take": {"p": 1}, "discipline": "lifo", "breakdown": {"uptime": [1], "repair": 3}}
    expected = ["0 start a 1 (a 1)", "4 start a 1 (a 1)", "5 start a 1 (a 2)"]
    assert starts(kernel, {"a": {"times": [0, 2]}}, {"a": station}, p=1) == expected


def test_a_blocked_job_has_given_already(kernel):
    stations = {
        "a": {"take": {"p": 1}, "give": {"p": 1}, "to": "b"},
        "b": {"service": 9, "capacity": 1},
        "c": {"take": {"p": 1}},
    }
    assert "2 start c 1 (c 1)" in starts(kernel, {"a": {}, "b": {}, "c": {}}, stations, p=1)


def test_a_job_gives_back_no_more_than_it_holds(kernel):
    stations = {"a": {"take": {"p": 1}, "give": {"p": 2}}, "b": {"servers": 2, "take": {"p": 2}}}
    expected = ["0 start a 1 (a 1)", "2 start b 1 (b 1)", "4 start b 1 (b 2)"]
    assert starts(kernel, {"a": {}, "b": {"batch": 2}}, stations, p=2) == expected


@pytest.mark.parametrize(
    ("way_out", "time"),
    [
        ({"balk": [0, 1]}, 2),
        ({"capacity": 1, "when_full": "lose"}, 2),
        ({"patience": 1, "by_source": {"b": {"patience": 99}}}, 3),
        ({"shifts": {"servers": [2, 1], "lengths": 4, "job": "scrap"}, "servers": 2}, 4),
    ],
    ids=["balk", "lose", "renege", "scrap"],
)
def test_a_job_that_leaves_in_any_way_gives_all_back(kernel, way_out, time):
    stations = {"a": {"take": {"p": 1}, "to": "b"}, "b": {"service": 9} | way_out}
    assert f"{time} start a 1 (a 2)" in starts(kernel, {"a": {"batch": 2}, "b": {}}, stations, p=1)
