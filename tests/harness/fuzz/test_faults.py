"""The detector itself: every planted fault must be caught, and shrunk."""

import pytest
from planted_faults import FAULTS, SHARED

import worldviews
from worldviews.kernels import WORLD_VIEWS
from worldviews.model.features import ALL_FEATURES, FEATURES
from worldviews.testing import generate_model

# Only to save time: other seeds find these too, but later, or in a model that is slower to shrink.
SEEDS = {
    "preemption_displaces_the_earliest_arrival": 23,
    "door_admits_the_latest_blocked_job": 19,
    "job_at_the_door_takes_up_its_own_place": 5,
    "freed_place_wakes_nobody": 4,
}


def test_faults_are_planted_everywhere():
    assert len(FAULTS) >= 20
    assert {fault.kernel for fault in FAULTS.values()} == {*WORLD_VIEWS, SHARED}
    assert {fault.needs.split()[0] for fault in FAULTS.values() if fault.needs} == ALL_FEATURES - FEATURES


def kernels_for(fault):
    return ["event", "three-phase" if fault.kernel in ("event", SHARED) else fault.kernel]


@pytest.mark.parametrize("name", [name for name, fault in FAULTS.items() if fault.needs])
def test_fault_in_a_further_rule_is_caught(name):
    """Shrinking is the slow part, and the next test covers it."""
    fault, kernels = FAULTS[name], kernels_for(FAULTS[name])
    for seed in range(100):
        model = generate_model(seed, features=FEATURES | set(fault.needs.split()))
        with fault.planted():
            verdict = worldviews.compare(model, kernels, audit=True)
        if not verdict.passed:
            break
    assert not verdict.passed, "the fault was missed, or no longer has an effect"
    assert (verdict.first_difference is None) == (fault.kernel == SHARED)
    assert worldviews.compare(model, kernels, audit=True).passed, "it fails without the fault too"


@pytest.mark.parametrize("name", [name for name, fault in FAULTS.items() if not fault.needs])
def test_fault_is_caught_and_shrunk(name):
    fault, kernels = FAULTS[name], kernels_for(FAULTS[name])
    with fault.planted():
        failure = worldviews.fuzz(300, seed=SEEDS.get(name, 2), kernels=kernels, features=FEATURES).failure
    assert failure is not None, "the fault was missed, or no longer has an effect"
    assert len(failure.model.stations) <= 2
    assert len(failure.model.to_toml().splitlines()) <= 30
    assert not failure.verdict.passed
    if fault.kernel == SHARED:
        # Comparing cannot see these, since the kernels agree with each other.
        assert failure.verdict.first_difference is None
    else:
        assert not failure.verdict.identical
    assert worldviews.compare(failure.model, kernels, audit=True).passed, "it fails without the fault too"
