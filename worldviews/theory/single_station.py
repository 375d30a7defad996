"""One station whose arrivals are Poisson: which formula holds there, and what it gives."""

import math
from collections.abc import Mapping

from worldviews.model import Breakdown
from worldviews.model.facts import breakdown_of, impatient, places
from worldviews.support.tables import figure
from worldviews.theory import formulas
from worldviews.theory.moments import Moments, constant_of, is_exponential, is_independent, mixture, moments
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.solution import Flow, Solved

# These choose without regard to a job's work or source, so they share their mean waits.
BLIND = ("fifo", "lifo")


def has_product_form(network: Network, name: str) -> bool:
    """Whether a station may stand in a Jackson network: it then turns Poisson input into Poisson output."""
    station = network.model.stations[name]
    if _is_chain(network, name) or breakdown_of(station):
        return False
    return station.servers == math.inf or (network.is_exponential(name) and network.discipline(name) in BLIND)


def _is_chain(network: Network, name: str) -> bool:
    """Whether jobs may leave unserved, so that the station is solved as a birth-and-death chain."""
    station = network.model.stations[name]
    reneges = station.servers < math.inf and impatient(station, network.visitors[name])
    return reneges or station.capacity < math.inf or network.balk(name) is not None


def _impatience(network: Network, name: str) -> float:
    station = network.model.stations[name]
    return network.impatience(name) if station.servers < station.capacity else 0.0


def check_station(network: Network, name: str) -> None:
    """Refuse a station for which no formula holds, whatever its load."""
    station = network.model.stations[name]
    network.check_servers(name)
    network.check_services(name)
    if breakdown := breakdown_of(station):
        _check_breakdown(network, name, breakdown)
        network.check_none_leave(name, "beside breakdowns")
        network.check_queue(name, ["fifo"])
    elif network.balk(name) or _impatience(network, name):
        # Who reneges, and so the wait of the others, depends on the order of service.
        network.check_exponential(name, "with balking or reneging")
        if station.servers < station.capacity:
            network.check_queue(name, ["fifo"] if _impatience(network, name) else BLIND)
    elif station.capacity <= station.servers:
        return  # nobody waits, so only the mean service counts
    elif station.servers == 1 and station.capacity == math.inf:
        network.check_queue(name, [*BLIND, "priority"])
    else:
        network.check_queue(name, BLIND)
        network.check_exponential(name, "with several servers" if station.servers > 1 else "with a capacity")


def _check_breakdown(network: Network, name: str, breakdown: Breakdown) -> None:
    station, path = network.model.stations[name], ("stations", name, "breakdown")
    if station.servers > 1 or station.capacity < math.inf:
        raise NotExactError(path, "the formula for breakdowns needs one server and no capacity")
    if breakdown.uptime is None:
        raise NotExactError((*path, "probability"), "the formula for breakdowns needs an exponential uptime")
    if not is_exponential(breakdown.uptime):
        raise NotExactError((*path, "uptime"), f"is {breakdown.uptime.dist}; the formula needs exponential")
    if not is_independent(breakdown.repair):
        raise NotExactError((*path, "repair"), "a sequence is not a series of independent draws")
    # Exponential work has no memory, so drawing it anew changes nothing.
    if breakdown.job != "resume" and not (breakdown.job == "resample" and network.is_exponential(name)):
        raise NotExactError((*path, "job"), f"is {breakdown.job}; the formula needs jobs that resume")


def solve_station(network: Network, name: str, rates: Mapping[str, float]) -> Solved:
    """A station that `check_station` has passed, with the arrival rate of each source's jobs."""
    station = network.model.stations[name]
    if not all(0 < rate < math.inf for rate in rates.values()):
        raise NotExactError(("stations", name), "its arrival rate is too extreme to compute with")
    work = {source: moments(station.service_of(source)) for source in rates}
    classes = {source: (rate, work[source]) for source, rate in rates.items()}
    rate, load = math.fsum(rates.values()), math.fsum(r * w.mean for r, w in classes.values())
    kind = f"M/{_letter(network, name)}/{station.servers}"

    def flows(wait: float, held: float = 0.0) -> dict[str, Flow]:
        return {s: Flow(r, wait, w.mean, w.mean * held) for s, (r, w) in classes.items()}

    if _is_chain(network, name):
        return _solve_chain(network, name, classes)
    if station.servers == math.inf:
        return Solved(kind, flows(0.0))
    if breakdown := breakdown_of(station):
        assert breakdown.uptime is not None
        uptime, repair = moments(breakdown.uptime).mean, moments(breakdown.repair)
        ratio, calendar = repair.mean / uptime, breakdown.clock == "calendar"
        _check_stable(name, load * (1 + ratio))
        wait = formulas.unreliable_wait(list(classes.values()), uptime, repair, calendar=calendar)
        down = ratio / (1 + ratio) if calendar else load * ratio
        return Solved(f"{kind} with breakdowns on the {breakdown.clock} clock", flows(wait, held=ratio), down)
    _check_stable(name, load / station.servers)
    if station.servers > 1:
        return Solved(kind, flows(formulas.erlang_c_queue(load, int(station.servers)) / rate))
    if network.discipline(name) == "priority":
        return Solved(f"{kind} with priorities", _by_priority(network, name, classes))
    return Solved(kind, flows(formulas.priority_waits([(rate, mixture(classes.values()))])[0]))


def _solve_chain(network: Network, name: str, classes: Mapping[str, tuple[float, Moments]]) -> Solved:
    station, balk, impatience = network.model.stations[name], network.balk(name), _impatience(network, name)
    rate, load = math.fsum(r for r, _ in classes.values()), math.fsum(r * w.mean for r, w in classes.values())
    limited = station.capacity < math.inf
    if balk and not (limited or impatience or 1 in balk):
        _check_stable(name, load * (1 - balk[-1]) / station.servers)
    held = formulas.birth_death(
        load, places(station), station.capacity, balk or (0.0,), impatience * load / rate
    )
    if held is None or not (held.admitted or held.balked == 1):
        raise NotExactError(
            ("stations", name, *["capacity"] * limited), "gives too many states to compute with"
        )
    if not held.admitted:
        raise NotExactError(("stations", name, "balk"), "every job balks, so there is nothing to solve")
    wait = (held.queue - held.in_vain) / (rate * held.admitted)
    flows = {
        source: Flow(
            r * held.admitted, wait, w.mean, reneging=r * held.reneged, in_vain=held.in_vain * r / rate
        )
        for source, (r, w) in classes.items()
    }
    kind = f"M/{_letter(network, name)}/{places(station)}"
    if limited:
        kind += f"/{station.capacity}"
    if impatience:
        kind += "+M (Erlang A)"
    if balk:
        kind += " with balking"
    ways = {
        "lost": (limited, held.lost),
        "balked": (balk, held.balked),
        "reneged": (impatience, held.reneged),
    }
    return Solved(kind, flows, unserved={way: chance for way, (used, chance) in ways.items() if used})


def _by_priority(
    network: Network, name: str, classes: Mapping[str, tuple[float, Moments]]
) -> dict[str, Flow]:
    sources = network.model.sources
    levels = sorted(network.priorities(name))
    members = [[pair for s, pair in classes.items() if sources[s].priority == level] for level in levels]
    pooled = [(math.fsum(rate for rate, _ in pairs), mixture(pairs)) for pairs in members]
    waits = dict(zip(levels, formulas.priority_waits(pooled), strict=True))
    return {s: Flow(rate, waits[sources[s].priority], work.mean) for s, (rate, work) in classes.items()}


def _check_stable(name: str, load: float) -> None:
    if not load < formulas.FULL:
        problem = f"its load is {figure(load)}, not below 1, so its queue has no long-run mean"
        raise NotExactError(("stations", name), problem)


def _letter(network: Network, name: str) -> str:
    if network.is_exponential(name):
        return "M"
    constants = {constant_of(network.model.stations[name].service_of(s)) for s in network.visitors[name]}
    return "D" if len(constants) == 1 and None not in constants else "G"
