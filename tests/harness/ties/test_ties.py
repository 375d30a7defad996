import json

import pytest
from small_models import one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.harness.ties.choosing import choosing_kernel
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

        outcomes.append(flatten(worldviews.run(model, lambda: choosing_kernel(choose)).stats))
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


def test_merging_loses_no_order_and_no_extreme():
    checked = moved = 0
    for seed in range(80):
        model = generate_model(seed)
        try:
            model = model.replace(warmup=0, until=worldviews.run(model).trace[:25][-1].time)
            outcomes = every_order(model, 24)
        except (ModelError, IndexError):
            continue
        if outcomes is None or len(outcomes) == 1:
            continue
        study = worldviews.explore_ties(model)
        assert study.orders == len(outcomes), seed
        for path, ends in study.ranges.items():
            values = [outcome[path] for outcome in outcomes if outcome[path] is not None] or [None]
            assert (ends.low, ends.high) == pytest.approx((min(values), max(values)), abs=1e-9), (seed, path)
        checked += 1
        moved += study.matters
    assert checked > 15
    assert 0 < moved < checked


def test_beyond_the_budget_it_samples_and_says_so():
    studies = [worldviews.explore_ties(PAIRS, until=205, budget=5, samples=10) for _ in range(2)]
    assert (studies[0].exhaustive, studies[0].samples) == (False, 10)
    assert studies[0].to_dict() == studies[1].to_dict()
    assert "Sampled" in str(studies[0])
    wait = studies[0].ranges["system.mean_wait"]
    assert wait.high == wait.high_order.run().stats["system"]["mean_wait"] == 1.5


def test_the_models_own_order_is_the_kernels(cli):
    model = worldviews.load("native-reorder")
    assert worldviews.compare(model, ["event", lambda: choosing_kernel(lambda now, tied: 0)]).identical
    assert cli("ties", "native-reorder")[1].startswith("ORDER DOES NOT MATTER")
    assert json.loads(cli("ties", "native-reorder", "--json")[1])["method"] == "exhaustive"


def test_a_model_without_ties_says_so():
    assert str(worldviews.explore_ties(one_station())).startswith("NO TIES")
