"""D/D/c, alone or in a line: jobs come at even gaps, have constant work, and never wait."""

import math

from worldviews.model import EXIT, Station
from worldviews.model.facts import breakdown_of, max_in_service
from worldviews.streams import Clock
from worldviews.support.tables import format_value
from worldviews.theory.moments import constant_of
from worldviews.theory.network import Flow, Network, NotExactError, SolvedStation


def is_deterministic(network: Network) -> bool:
    """Whether there is one endless source, and every gap and service is a constant."""
    source, *others = network.model.sources.values()
    if others or source.stops or source.interarrival is None:
        return False
    services = (service for name in network.visitors for service in network.services(name))
    return all(constant_of(duration) is not None for duration in (source.interarrival, *services))


def solve_deterministic(network: Network) -> dict[str, SolvedStation]:
    """Walk down the line from the source. Times are in ticks, as in a kernel, so 0.3 is three times 0.1."""
    model = network.model
    clock = Clock.of(model)
    source_name, source = next(iter(model.sources.items()))
    path = ("sources", source_name)
    assert source.interarrival is not None
    gap = clock.ticks(constant_of(source.interarrival))
    if source.batch > 1:
        raise NotExactError((*path, "batch"), "the formulas need jobs that arrive one at a time")
    if gap == 0:
        raise NotExactError((*path, "interarrival"), "jobs arrive without time passing")

    solved: dict[str, SolvedStation] = {}
    destinations = source.destinations
    while set(destinations) != {EXIT}:
        name = destinations[0]
        if len(set(destinations)) > 1 or name in solved:
            raise NotExactError(path, "the formula for constant times needs a line, with no choice or loop")
        station = model.stations[name]
        path = ("stations", name)
        _check_station(network, name)
        work = clock.ticks(constant_of(station.service_of(source_name)))
        _check_none_wait(station, path, source_name, gap, work)
        flow = Flow(rate=1 / clock.time(gap), wait=0.0, work=clock.time(work))
        solved[name] = SolvedStation(f"D/D/{max_in_service(station)}", {source_name: flow})
        destinations = station.route_of(source_name).destinations
    return solved


def _check_station(network: Network, name: str) -> None:
    if breakdown_of(network.model.stations[name]):
        problem = "the formula for breakdowns needs Poisson arrivals"
        raise NotExactError(("stations", name, "breakdown"), problem)
    network.check_servers(name)
    network.check_none_leave(name, "with constant times", jobs_can_wait=False)


def _check_none_wait(station: Station, path: tuple[str, ...], source: str, gap: float, work: float) -> None:
    """Refuse a station unless every job finds a server free."""
    load = work / (gap * max_in_service(station))
    if load > 1:
        if station.capacity < math.inf or station.patience_of(source) is not None:
            outcome = "no formula here says which jobs it turns away"
        else:
            outcome = "its queue grows for ever"
        raise NotExactError(path, f"its load is {format_value(load)}, above 1, so {outcome}")
    fully_loaded = load > 1 - 1e-6
    in_whole_ticks = work.is_integer() and gap.is_integer()
    if fully_loaded and not in_whole_ticks:
        raise NotExactError(path, "at a load of 1 rounding decides who waits; use at most nine decimals")
