"""How `to_shortest` compares unequal stations. Choices are worked out by hand."""

import json
import math

import pytest
from small_models import WITH_COMPILED, exponential

import worldviews
from worldviews import Model, ModelError
from worldviews.diagrams import describe
from worldviews.kernels.document import document
from worldviews.kernels.event import EventKernel
from worldviews.model.features import FEATURES, features_of
from worldviews.streams import Draws

on_every_kernel = pytest.mark.parametrize("kernel", WITH_COMPILED)


def wards(jobs, by="excess", **stations):
    """So many jobs come at time 0, and pick among all the stations."""
    return Model(
        until=0,
        shortest_by=by,
        sources={"s": {"batch": jobs, "to_shortest": list(stations)}},
        stations={name: {"service": 9} | keys for name, keys in stations.items()},
    )


def choices(model, kernel):
    trace = worldviews.run(model, kernel).trace
    assert worldviews.audit(model, trace).passed
    return "".join(record.station for record in trace if record.event in ("arrive", "lose", "block"))


@on_every_kernel
def test_the_least_excess_wins_and_the_first_among_equals(kernel):
    # The excesses begin at -1 and -3.
    assert choices(wards(6, a={}, b={"servers": 3}), kernel) == "bbabab"


@on_every_kernel
@pytest.mark.parametrize("by", [None, "jobs"])
def test_by_default_only_the_jobs_count(kernel, by):
    assert choices(wards(6, by, a={}, b={"servers": 3}), kernel) == "ababab"


@on_every_kernel
def test_room_goes_before_excess(kernel):
    assert choices(wards(5, a={"capacity": 1}, b={"capacity": 3}), kernel) == "abbba"


@on_every_kernel
def test_an_open_station_goes_before_one_with_room(kernel):
    closed = {"shifts": {"servers": [0, 5], "lengths": 9}}
    assert choices(wards(2, a=closed, b={"capacity": 1}), kernel) == "bb"


@on_every_kernel
def test_only_servers_on_duty_count(kernel):
    thin = {"shifts": {"servers": [1, 5], "lengths": 9}}
    assert choices(wards(3, a=thin, b={"servers": 2}), kernel) == "bab"


@on_every_kernel
def test_infinite_servers_tie_with_one_another_and_beat_any_number(kernel):
    model = wards(5, a={"servers": 100}, b={"servers": "inf", "capacity": 2}, c={"servers": "inf"})
    assert choices(model, kernel) == "bbccc"


@on_every_kernel
def test_a_job_that_has_finished_picks_by_excess_and_still_counts_where_it_is(kernel):
    stations = {"a": {"service": 1, "capacity": 1, "to_shortest": ["a", "b"]}, "b": {"service": 9}}
    sources = {"s": {"to": "a"}, "t": {"batch": 3, "to": "b"}}
    model = Model(until=1, shortest_by="excess", sources=sources, stations=stations)
    assert choices(model, kernel) == "abbbb"
    assert choices(model.replace(shortest_by="jobs"), kernel) == "abbba"


def test_two_wards_lose_as_few_as_one_of_their_joint_size():
    def ward(beds):
        return {"service": exponential(1), "servers": beds, "capacity": beds}

    source = {"interarrival": exponential(1 / 6), "to_shortest": ["small", "big"]}
    stations = {"small": ward(2), "big": ward(10)}
    model = Model(until=50_000, shortest_by="excess", sources={"s": source}, stations=stations)
    system = worldviews.run(model, "compiled", trace=False).stats["system"]
    terms = [6**beds / math.factorial(beds) for beds in range(13)]
    assert system["lost"] / system["created"] == pytest.approx(terms[-1] / sum(terms), rel=0.08)  # Erlang B


@pytest.mark.parametrize(("by", "other"), [("excess", "jobs"), ("jobs", "excess")])
def test_the_auditor_tells_one_rule_from_the_other(by, other):
    trace = worldviews.run(wards(6, other, a={}, b={"servers": 3})).trace
    assert "s 1 must go to" in str(worldviews.audit(wards(6, by, a={}, b={"servers": 3}), trace))


def test_only_excess_is_a_feature():
    class Older(EventKernel):
        features = FEATURES

    assert "shortest_by" not in features_of(wards(1, "jobs", a={}))
    assert worldviews.run(wards(1, "jobs", a={}), Older).stats["records"] == 2
    with pytest.raises(ModelError, match="shortest_by"):
        worldviews.run(wards(1, a={}), Older)


@pytest.mark.parametrize("by", [None, "jobs", "excess"])
def test_the_key_is_saved_only_if_given_and_always_exported(by):
    model = wards(1, by, a={}, b={})
    assert model.to_dict().get("shortest_by") == by
    assert worldviews.loads(model.to_toml()) == model
    exported = json.loads("".join(document(model, Draws(model))))
    assert exported["model"]["shortest_by"] == (by or "jobs")
    assert ("has the least excess" in describe(model)) == (by == "excess")


def test_another_word_is_refused():
    with pytest.raises(ModelError, match=r"shortest_by.*excess"):
        wards(1, "exces", a={})
