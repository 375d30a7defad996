"""Solves models in which nothing is random: a line of one or more D/D/c queues.

One source sends jobs at a constant gap, and each station has c servers and a constant service time, its
*work*. If the work is at most c gaps at every station, no job ever waits, so the solution is immediate.

The function `theory` of the module `exact` calls `solve_deterministic` if `is_deterministic` holds. A model
that fails any check has no exact solution here, and a `NotExactError` names the key of the model to blame.
"""

import math

from worldviews.model import EXIT, Station
from worldviews.model.facts import breakdown_of, max_in_service
from worldviews.streams import Clock
from worldviews.support.tables import format_value
from worldviews.theory.moments import constant_of
from worldviews.theory.network import Flow, Network, NotExactError, SolvedStation


def is_deterministic(network: Network) -> bool:
    """Whether the model has a single source, which never stops, and all gaps and services are constant."""
    source, *others = network.model.sources.values()
    if others or source.stops or source.interarrival is None:
        return False
    reachable_stations = network.visitors
    services = (service for name in reachable_stations for service in network.services(name))
    return all(constant_of(duration) is not None for duration in (source.interarrival, *services))


def solve_deterministic(network: Network) -> dict[str, SolvedStation]:
    """Follow the line from the source to the exit, and return the solution of each station by its name.

    Times are compared in ticks, the unit in which a simulation counts. With a tick of 0.1, a work of 0.3 is
    exactly three gaps of 0.1, which in floating point it would not be.
    """
    model = network.model
    clock = Clock.of(model)
    source_name, source = next(iter(model.sources.items()))
    path = ("sources", source_name)  # the source or station that the jobs have reached, which an error blames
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
    """Refuse a station at which anything but a plain service can happen."""
    if breakdown_of(network.model.stations[name]):
        problem = "the formula for breakdowns needs Poisson arrivals"
        raise NotExactError(("stations", name, "breakdown"), problem)
    network.check_plain_servers(name)
    network.check_no_balking_or_reneging(name, "with constant times", jobs_can_wait=False)


def _check_none_wait(station: Station, path: tuple[str, ...], source: str, gap: float, work: float) -> None:
    """Refuse a station unless every job finds a server free. `gap` and `work` are in ticks."""
    load = work / (gap * max_in_service(station))
    if load > 1:
        if station.capacity < math.inf or station.patience_of(source) is not None:
            outcome = "no formula here says which jobs it turns away"
        else:
            outcome = "its queue grows for ever"
        raise NotExactError(path, f"its load is {format_value(load)}, above 1, so {outcome}")
    # At a load of exactly 1, a job arrives just as a server comes free. Unless the times are whole ticks,
    # rounding errors in the run may put the arrival first, and the job would wait. By default, the clock's
    # tick is fine enough for any time that is written with up to nine decimals.
    fully_loaded = load > 1 - 1e-6
    in_whole_ticks = work.is_integer() and gap.is_integer()
    if fully_loaded and not in_whole_ticks:
        raise NotExactError(path, "at a load of 1 rounding decides who waits; use at most nine decimals")
