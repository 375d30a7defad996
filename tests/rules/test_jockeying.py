"""Jobs that change queues. Every trajectory is worked out by hand."""

import pytest
from small_models import WITH_COMPILED, log

from worldviews import Model

pytestmark = pytest.mark.parametrize("kernel", WITH_COMPILED)


def lanes(jobs, **stations):
    """So many jobs come to each lane at time 0, from a source of the same name."""
    return Model(
        jockeying=[list(stations)],
        sources={name: {"batch": count, "to": name} for name, count in jobs.items()},
        stations={name: {"service": 9} | keys for name, keys in stations.items()},
    )


def moves(model, kernel):
    lines = log(model, kernel, ["jockey", "arrive"])
    return [f"{line} to {lines[at + 1].split()[2]}" for at, line in enumerate(lines) if "jockey" in line]


def test_the_last_to_join_moves_at_a_difference_of_two(kernel):
    model = lanes({"a": 3, "b": 2}, a={}, b={"service": [1, 99, 1]})
    # At 1 the lanes hold 3 jobs and 1. At 18 `a` is empty, and the same job is still behind one of 99.
    assert moves(model, kernel) == ["1 jockey a (a 3) to b", "18 jockey b (a 3) to a"]


def test_excess_allows_for_the_servers(kernel):
    # Both excesses are 1, though `a` has two more jobs. The first finish at `a` leaves 0, the second -1.
    model = lanes({"a": 4, "b": 2}, a={"servers": 3, "service": [1, 2, 9, 9, 9]}, b={})
    assert moves(model, kernel) == ["2 jockey b (b 2) to a"]


def test_the_nearest_lane_sends_and_the_earlier_of_two(kernel):
    model = lanes({"a": 2, "b": 2, "d": 2}, a={}, b={}, c={}, d={})
    assert moves(model, kernel)[0] == "0 jockey b (b 2) to c"


def test_a_full_or_closed_lane_takes_nobody(kernel):
    closed = {"shifts": {"servers": [0, 1], "lengths": 5}}
    model = lanes({"a": 4, "b": 1}, a={}, b={"capacity": 1, "service": 99}, c=closed)
    assert moves(model, kernel)[:2] == ["5 jockey a (a 4) to c", "5 jockey a (a 3) to c"]


def test_a_closed_lane_empties_but_for_its_interrupted_job(kernel):
    closing = {"shifts": {"servers": [1, 0], "lengths": 1, "job": "resume"}}
    model = lanes({"a": 3, "b": 3}, a=closing, b={})
    assert moves(model, kernel) == ["1 jockey a (a 3) to b", "1 jockey a (a 2) to b"]


def test_a_job_that_moves_draws_its_patience_anew_and_does_not_balk(kernel):
    model = lanes(
        {"a": 3, "b": 2},
        a={"patience": [9, 9, 2]},
        b={"service": [1, 99, 1], "patience": 4, "balk": [1], "by_source": {"b": {"balk": [0]}}},
    )
    assert log(model, kernel, ["balk", "renege"]) == ["5 renege b (a 3)"]
