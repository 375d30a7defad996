import random
from itertools import count, permutations

import pytest
from example_models import example

from worldviews import ModelError
from worldviews.engines import SimulationError, Tally
from worldviews.eventgraph import EventGraph

two_servers = example("two_servers_tie").two_servers


def tied(*changes, **variables):
    """A graph whose vertices A, B, ... all occur at time 1."""
    graph = EventGraph(**variables)
    for name, change in zip("ABCDEFGH", changes, strict=False):
        graph.edge("Run", graph.vertex(change, name), delay=1)
    return graph


def test_the_two_servers_go_to_minus_one():
    hazard = two_servers().explore_ties(until=7.5).hazard
    assert (hazard.kind, hazard.time, hazard.state["S"]) == ("invariant", 5, -1)
    assert hazard.order == ("End", "Arrive", "Start", "Start")


def test_with_the_priority_no_order_matters():
    exploration = two_servers(-1).explore_ties(until=100)
    assert exploration.hazard is None and exploration.complete and exploration.ties > 10


def test_an_order_that_the_engine_would_not_take_is_found():
    graph = tied(lambda s: s.stock.append(1), lambda s: s.stock.pop(), stock=[])
    graph.run()
    hazard = graph.explore_ties().hazard
    assert (hazard.kind, hazard.order, hazard.usual) == ("error", ("B",), False)
    assert "at time 1, in event B: IndexError" in hazard.problem


@pytest.mark.parametrize("bad", list(permutations("ABCD")), ids="".join)
def test_the_one_bad_order_among_24_is_found(bad):
    graph = tied(*(lambda s, name=name: s.log.append(name) for name in "ABCD"), log=[])
    graph.invariant(lambda s: tuple(s.log) != bad)
    hazard = graph.explore_ties().hazard
    assert (hazard.kind, hazard.order) == ("invariant", bad)


def test_a_changed_outcome():
    graph = tied(lambda s: setattr(s, "x", s.x + 1), lambda s: setattr(s, "x", s.x * 3), x=1)
    exploration = graph.explore_ties()
    assert (exploration.hazard.order, exploration.hazard.kind) == (("B", "A"), "outcome")
    assert "x is 4 instead of 6" in str(exploration)
    assert graph.explore_ties(outcome=lambda s: s.x % 2).complete


def test_a_difference_that_heals_shows_in_the_mean():
    graph = tied(lambda s: setattr(s, "x", 4), lambda s: setattr(s, "x", 2), x=0)
    graph.edge("Run", graph.vertex(lambda s: setattr(s, "x", 0), "Clear"), delay=2)
    assert graph.explore_ties().hazard.problem == "at the end, the mean of x is 2 instead of 1"


def test_a_hazard_that_takes_two_unusual_orders():
    graph = tied(lambda s: s.log.append("A"), lambda s: s.log.append("B"), log=[])
    for name in "AB":
        graph.edge("Run", name, delay=2)
    graph.invariant(lambda s: s.log != list("BABA"))
    hazard = graph.explore_ties().hazard
    assert [step.event for step in hazard.table.steps] == list("BABA")


def test_orders_that_commute_are_merged_and_rounding_is_no_hazard():
    graph = tied(*(lambda s, x=x: s.sum.add(x) for x in (0.1, 0.2, 0.3, 0.7)), sum=Tally())
    assert graph.explore_ties().complete
    graph = tied(*(lambda s, n=n: s.seen.update({n}) for n in range(7)), seen=set())
    exploration = graph.explore_ties()
    assert exploration.complete and exploration.events < 5040


def test_every_order_has_the_same_draws():
    graph = tied(lambda s: s.a.append(u(s)), lambda s: s.b.append(v(s)), a=[], b=[])
    u, v = graph.stream("u"), graph.stream("v")
    for name in "AB":
        graph.edge(name, name, delay=1)
    assert graph.explore_ties(until=30).complete
    v = u
    assert graph.explore_ties(until=30).hazard.kind == "outcome"


def test_an_argument_stays_the_object_that_the_state_holds():
    graph = tied(lambda s: None, lambda s: None, box=[])
    graph.edge("Run", graph.vertex(lambda s, box: box.append(1), "Fill"), delay=2, arguments=lambda s: s.box)
    assert graph.explore_ties().complete


def test_the_limit_is_owned_up_to():
    graph = tied(*(lambda s, n=n: s.log.append(n) for n in range(6)), log=[])
    exploration = graph.explore_ties(outcome=lambda s: len(s.log), limit=100)
    assert exploration.hazard is None and not exploration.complete
    assert "not every order was tried" in str(exploration)
    with pytest.raises(ModelError, match="has not ended after 50 events"):
        two_servers(-1).explore_ties(limit=50)


def test_a_fault_in_every_order_is_no_tie_hazard():
    graph = tied(lambda s: None, lambda s: None)
    graph.edge("Run", graph.vertex(lambda s: 1 / 0, "Crash"), delay=2)
    with pytest.raises(SimulationError, match="at time 2, in event Crash: ZeroDivisionError"):
        graph.explore_ties()


def test_a_graph_that_does_not_repeat_itself_is_refused():
    for outside in (random.Random(1).random, count().__next__):
        graph = tied(lambda s, outside=outside: s.log.append(outside()), lambda s: None, log=[])
        with pytest.raises(ModelError, match="two runs in the same order differ"):
            graph.explore_ties()
