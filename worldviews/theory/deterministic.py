"""Models with nothing but constants: jobs come at even gaps and pass down a line without waiting."""

import math

from worldviews.model import EXIT
from worldviews.model.facts import breakdown_of, places
from worldviews.streams import Clock
from worldviews.support.tables import figure
from worldviews.theory.moments import constant_of
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.solution import Flow, Solved


def is_deterministic(network: Network) -> bool:
    """Whether there is one endless source, and every gap and service is a constant."""
    source, *others = network.model.sources.values()
    if others or source.stops or source.interarrival is None:
        return False
    services = (service for place in network.visitors for service in network.services(place))
    return all(constant_of(duration) is not None for duration in (source.interarrival, *services))


def solve_deterministic(network: Network) -> dict[str, Solved]:
    """Times are compared in ticks, as a kernel does, so 0.3 is exactly three times 0.1."""
    model, clock = network.model, Clock.of(network.model)
    ((name, source),) = model.sources.items()
    assert source.interarrival is not None
    gap = clock.ticks(constant_of(source.interarrival))
    if source.batch > 1:
        raise NotExactError(("sources", name, "batch"), "the formulas need jobs that arrive one at a time")
    if gap == 0:
        raise NotExactError(("sources", name, "interarrival"), "jobs arrive without time passing")
    solved: dict[str, Solved] = {}
    path, onward = ("sources", name), source.destinations
    while (place := onward[0]) != EXIT or len(onward) > 1:
        if len(set(onward)) > 1 or place in solved:
            raise NotExactError(path, "the formula for constant times needs a line, with no choice or loop")
        station, path = model.stations[place], ("stations", place)
        if breakdown_of(station):
            raise NotExactError((*path, "breakdown"), "the formula for breakdowns needs Poisson arrivals")
        network.check_servers(place)
        network.check_none_leave(place, "with constant times", queues=False)
        work = clock.ticks(constant_of(station.service_of(name)))
        load = work / (gap * places(station))
        if load > 1:
            sheds = station.capacity < math.inf or station.patience_of(name) is not None
            outcome = "no formula here says which jobs it turns away" if sheds else "its queue grows for ever"
            raise NotExactError(path, f"its load is {figure(load)}, above 1, so {outcome}")
        if load > 1 - 1e-6 and not (work.is_integer() and gap.is_integer()):
            raise NotExactError(path, "at a load of 1 rounding decides who waits; use at most nine decimals")
        flow = Flow(1 / clock.time(gap), 0.0, clock.time(work))
        solved[place] = Solved(f"D/D/{places(station)}", {name: flow})
        onward = station.route_of(name).destinations
    return solved
