"""Mistakes that would otherwise give a wrong answer in silence, or wrong advice."""

from functools import partial

import pytest

from worldviews.engines import ActivityEngine, SimulationError, Tally, ThreePhaseEngine, TimeWeighted

ADDERS = [lambda: ActivityEngine().activity, lambda: ThreePhaseEngine().conditional]


def forgets(line=()):
    if line:
        print(len(line) > 1)


def sometimes(line=()):
    if line:
        return True


def or_none(line=()):
    return line or None


@pytest.mark.parametrize("adder", ADDERS)
def test_a_condition_must_return_something(adder):
    for condition in (forgets, partial(forgets, [])):
        with pytest.raises(SimulationError, match="forgets returns nothing"):
            adder()(condition, print)
    for condition in (sometimes, or_none, [].__len__, lambda: None):
        adder()(condition, print)


def test_a_level_is_as_true_as_its_value():
    level = TimeWeighted(ActivityEngine(), 0)
    with pytest.warns(UserWarning, match="test its value"):
        assert not level
    assert level == 0
    level.value = 2
    assert level and level != 0 and {level: 1}[level] == 1
    with pytest.warns(UserWarning, match="test its count"):
        assert Tally()


def test_a_forgotten_take_is_told_from_a_loop_with_no_delay():
    def advice(action):
        engine = ActivityEngine()
        engine.instant_limit = 3000
        bell, starved = engine.cells("bell"), engine.cells("starved")
        bell.set(2)
        starved.set(2)
        engine.activity(bell.due, lambda: action(bell))
        engine.activity(starved.due, starved.take)
        with pytest.raises(SimulationError, match=r"^at time 2") as caught:
            engine.run()
        return str(caught.value).partition("; ")[2]

    assert advice(lambda bell: None) == "a time cell of bell stays due; empty it with take() in the action"
    assert "give the loop a delay" in advice(lambda bell: bell.set(0, bell.take()))
