import json
import math

import pytest
from small_models import one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.engines import Histogram, Resource
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.ties.choosing import ChoosingKernels
from worldviews.model.features import ALL_FEATURES
from worldviews.stats.statistics import flatten

# Every 10, a job of 1 and a job of 3 come together. The one that joins second waits for the other.
PAIRS = Model(
    until=35,
    sources={"short": {"interarrival": 10, "to": "a"}, "long": {"interarrival": 10, "to": "a"}},
    stations={"a": {"service": 1, "by_source": {"long": {"service": 3}}}},
)


def every_order(model, most):
    """The statistics of each order, enumerated with nothing merged; `None` if there are too many."""
    outcomes, scripts = [], [[]]
    while scripts:
        script, taken = scripts.pop(), []

        def choose(now, tied, script=script, taken=taken):
            if len(taken) >= len(script):
                scripts.extend([*taken, other] for other in range(1, len(tied)))
            taken.append(script[len(taken)] if len(taken) < len(script) else 0)
            return taken[-1]

        outcomes.append(flatten(worldviews.run(model, ChoosingKernels(choose)).stats))
        if len(outcomes) + len(scripts) > most:
            return None
    return outcomes


def test_ranges_by_hand_with_an_order_for_each_end():
    study = worldviews.explore_ties(PAIRS)
    wait = study.ranges["stations.a.mean_wait"]
    assert (study.matters, study.exhaustive, study.orders, study.tied_instants) == (True, True, 8, 3)
    assert (wait.own, wait.low, wait.high) == (0.5, 0.5, 1.5)
    assert [(choice.time, choice.step) for choice in wait.high_order.choices] == [
        (time, "arrive long") for time in (10, 20, 30)
    ]
    assert wait.high_order.run().stats["stations"]["a"]["mean_wait"] == 1.5
    assert not study.ranges["system.exited"].moves


def test_equal_states_are_merged():
    study = worldviews.explore_ties(PAIRS, until=205)
    assert (study.orders, study.ranges["system.mean_wait"].high) == (2**20, 1.5)
    assert study.states <= 21**2  # 20 ties, at most 21 sums of waits after each


def explored_as_if_enumerated(model, outcomes):
    study = worldviews.explore_ties(model)
    assert study.orders == len(outcomes), model.to_toml()
    for path, ends in study.ranges.items():
        values = [outcome[path] for outcome in outcomes if outcome[path] is not None] or [None]
        assert (ends.low, ends.high) == pytest.approx((min(values), max(values)), abs=1e-9), (
            model.name,
            path,
        )
    return study


def test_merging_loses_no_order_and_no_extreme():
    checked = moved = 0
    for seed in range(80):
        model = generate_model(seed, features=ALL_FEATURES) if seed % 2 else generate_model(seed)
        try:
            model = model.replace(warmup=0, until=worldviews.run(model).trace[:25][-1].time)
            outcomes = every_order(model, 24)
        except (ModelError, IndexError):
            continue
        if outcomes is None or len(outcomes) == 1:
            continue
        checked += 1
        moved += explored_as_if_enumerated(model, outcomes).matters
    assert checked > 15
    assert 0 < moved < checked


def two_stations(first, second, **source):
    sources = {"s": {"to": "a"} | source}
    return Model(until=3.5, sources=sources, stations={"a": {"service": 1, "to": "b"} | first, "b": second})


@pytest.mark.parametrize(
    "model",
    [
        one_station({"batch": 30}, {"servers": 30}, until=3),
        two_stations({"servers": 30}, {"service": 10, "capacity": 4}, batch=30),
    ],
)
def test_equal_servers_cost_one_state_each(model):
    study = worldviews.explore_ties(model)
    assert (study.orders, study.states, study.matters) == (math.factorial(30), 30, False)


@pytest.mark.parametrize(
    "model",
    [
        two_stations({"servers": 2, "service": [2, 1]}, {"service": 1}, times=[0, 1]),
        two_stations({"servers": 2}, {"service": [1, 2], "discipline": "edd"}, batch=2, due=[1, 5]),
        two_stations(
            {"service": None, "service_by_server": [[1, 1], [1, 9]]}, {"service": 2, "capacity": 1}, batch=3
        ),
        one_station({"batch": 3}, {"shifts": {"servers": [3, 1], "lengths": 1, "job": "scrap"}}),
        one_station(
            {"batch": 3}, {"servers": 3, "breakdown": {"uptime": [9, 1, 9], "repair": 1, "job": "scrap"}}
        ),
    ],
    ids=["older job", "due dates", "faster server", "shift", "failure"],
)
def test_finishes_that_only_look_alike_are_told_apart(model):
    explored_as_if_enumerated(model, every_order(model, 30))


def test_a_tie_too_wide_to_search_goes_soon_to_sampling():
    sources = {f"s{number}": {"to": "a"} for number in range(12)}
    study = worldviews.explore_ties(
        Model(sources=sources, stations={"a": {"service": 1}}), budget=400, samples=2
    )
    assert not study.exhaustive and study.states <= 21


def test_a_shift_is_among_the_tied_steps():
    study = worldviews.explore_ties(
        one_station({}, {"shifts": {"servers": [1, 0], "lengths": 1, "job": "scrap"}})
    )
    exited = study.ranges["system.exited"]
    assert (exited.own, exited.low, exited.low_order.run().stats["system"]["exited"]) == (1, 0, 0)
    assert [(choice.step, choice.ahead_of) for choice in exited.low_order.choices] == [
        ("shift a", ("finish a 1",))
    ]


def test_beyond_the_budget_it_samples_and_says_so():
    studies = [worldviews.explore_ties(PAIRS, until=205, budget=5, samples=10) for _ in range(2)]
    assert (studies[0].exhaustive, studies[0].samples) == (False, 10)
    assert studies[0].to_dict() == studies[1].to_dict()
    assert "Sampled" in str(studies[0])
    wait = studies[0].ranges["system.mean_wait"]
    assert wait.high == wait.high_order.run().stats["system"]["mean_wait"] == 1.5


def test_the_models_own_order_is_the_kernels(cli):
    model = worldviews.load("native-reorder")
    assert worldviews.compare(model, ["event", ChoosingKernels(lambda now, tied: 0)]).identical
    assert cli("ties", "native-reorder")[1].startswith("ORDER DOES NOT MATTER")
    assert json.loads(cli("ties", "native-reorder", "--json")[1])["method"] == "exhaustive"


def test_a_statistic_that_only_another_order_adds_has_a_range():
    @worldviews.program("event")
    def race(engine, streams, log):
        wins = {}

        def cross_line(runner):
            if not wins:
                wins[runner] = lambda: 1

        engine.schedule(1, cross_line, "hare")
        engine.schedule(1, cross_line, "tortoise")
        return {"runners": lambda: 2, "wins": wins}

    study = worldviews.explore_ties(race)
    tortoise = study.ranges["wins.tortoise"]
    assert (tortoise.own, tortoise.low, tortoise.high) == (None, 1, 1)
    assert str(study).startswith("ORDER MATTERS")


def test_the_order_matters_if_another_leaves_a_statistic_undefined():
    @worldviews.program("event")
    def race(engine, streams, log):
        finishers = []
        engine.schedule(1, finishers.append, "hare")
        engine.schedule(1, finishers.append, "tortoise")
        return {"prize": lambda: 10 if finishers[0] == "hare" else None}

    study = worldviews.explore_ties(race)
    prize = study.ranges["prize"]
    assert (prize.own, prize.low, prize.high) == (10, None, 10)
    assert prize.low_order.run().stats["statistics"]["prize"] is None
    assert str(study).startswith("ORDER MATTERS")


@pytest.mark.parametrize("edges", [[0, 1, 2], None])
def test_the_order_matters_if_it_changes_only_the_bins_of_a_histogram(edges):
    @worldviews.program("event")
    def race(engine, streams, log):
        winners = Histogram(edges=edges)
        finishers = []
        engine.schedule(1, finishers.append, 0.5)
        engine.schedule(1, finishers.append, 1.5)
        engine.schedule(2, lambda: winners.add(finishers[0]))
        return {"winners": winners}

    study = worldviews.explore_ties(race)
    assert study.matters
    if edges is not None:
        assert study.ranges["winners.counts[0, 1)"][:3] == (1, 0, 1)
        assert study.ranges["winners.counts[1, 2)"][:3] == (0, 0, 1)


def test_the_order_matters_if_another_ends_in_a_deadlock():
    @worldviews.program("process", until=10)
    def diners(engine, streams, log):
        fork, knife = Resource(engine, "fork"), Resource(engine, "knife")
        seated = []

        def dine(name, first, second):
            yield engine.hold(1)
            seated.append(name)
            if seated[0] == "guest":  # They eat only if the guest sits down first.
                yield first.seize()
                yield engine.hold(1)
                yield second.seize()

        engine.start(dine, "host", fork, knife)
        engine.start(dine, "guest", knife, fork)
        return {"seated": lambda: len(seated)}

    study = worldviews.explore_ties(diners)
    deadlocked = study.ranges["deadlocked processes"]
    assert (deadlocked.own, deadlocked.high) == (None, 2)
    assert str(study).startswith("ORDER MATTERS")


def test_a_model_without_ties_says_so():
    assert str(worldviews.explore_ties(one_station())).startswith("NO TIES")
