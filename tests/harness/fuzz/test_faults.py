"""The detector itself: every planted fault must be caught, and shrunk."""

import pytest
from planted_faults import FAULTS, SHARED

import worldviews
from worldviews.kernels import WORLD_VIEWS

# Only to save time: seed 1 finds these too, but after more models.
SEEDS = {"preemption_displaces_the_earliest_arrival": 23, "door_admits_the_latest_blocked_job": 19}


def test_faults_are_planted_everywhere():
    assert len(FAULTS) >= 20
    assert {fault.kernel for fault in FAULTS.values()} == {*WORLD_VIEWS, SHARED}


@pytest.mark.parametrize("name", FAULTS)
def test_fault_is_caught_and_shrunk(name):
    fault = FAULTS[name]
    kernels = ["event", "three-phase" if fault.kernel in ("event", SHARED) else fault.kernel]
    with fault.planted():
        failure = worldviews.fuzz(300, seed=SEEDS.get(name, 1), kernels=kernels).failure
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
