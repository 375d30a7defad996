"""A model in plain English. The functions that yield give a sentence at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence

from worldviews.model import EXIT, Breakdown, Duration, Model, Source, Station
from worldviews.model.endings import can_stall
from worldviews.model.facts import breakdown_of
from worldviews.model.spec import Routed
from worldviews.rules.steps import DEFAULT_TIES
from worldviews.views.diagrams.words import (
    DISCIPLINES,
    FATES,
    count,
    duration_label,
    listed_times,
    listing,
    number,
    parameters,
    title,
    units,
)

_MOST_LISTED = 24  # A list shows this many values, so that the hours of a day fit.
_EXCESS = (
    "A station's excess is its jobs less its servers on duty. A job that picks the least excess "
    "prefers an open station to a closed one, and then one with room to a full one."
)


def english(model: Model) -> list[str]:
    """A paragraph on the whole, one on each source and station, and one on the run."""
    parts = [count(len(model.sources), "source"), count(len(model.stations), "station")]
    parts += [f"a crew of {size:,} called {name}" for name, size in model.crews.items()]
    parts += [f"a pool of {size:,} called {name}" for name, size in model.pools.items()]
    parts += [f"a stock called {name} that starts at {level:,}" for name, level in model.stocks.items()]
    paragraphs = [model.description] if model.description else []
    paragraphs.append(f"The model {title(model)} has {_joined(parts)}.")
    paragraphs += [" ".join(_source(model, name, source)) for name, source in model.sources.items()]
    paragraphs += [" ".join(_station(model, name, station)) for name, station in model.stations.items()]
    paragraphs += [_jockeying(group) for group in model.jockeying if len(group) > 1]
    if model.shortest_by == "excess":
        paragraphs.append(_EXCESS)
    paragraphs.append(" ".join(_run(model)))
    return paragraphs


def _joined(parts: Sequence[str], conjunction: str = "and") -> str:
    """Such as `a, b and c`."""
    if len(parts) == 1:
        return parts[0]
    return f"{', '.join(parts[:-1])} {conjunction} {parts[-1]}"


def _time(duration: Duration) -> str:
    """A duration as a noun phrase, to follow "lasts" or "after". The verb "takes" is kept for units."""
    if duration.value is not None:
        return number(duration.value)
    if duration.of:
        return _compound_time([_time(part) for part in duration.of], duration.weights)
    if duration.values is None:
        return _named_distribution(duration)
    values = _listed(duration.values)
    if duration.dist == "sequence":
        return f"{values} in turn, over and over" if duration.repeat else f"{values} in turn"
    if duration.weights is None:
        return f"a time drawn from {values}"
    return f"a time drawn from {values} with weights {listing(duration.weights, _MOST_LISTED)}"


def _compound_time(parts: list[str], weights: tuple[float, ...] | None) -> str:
    """A mixture of `parts` or, without `weights`, their sum."""
    if weights is None:
        return f"the sum of {_joined(parts)}" if len(parts) > 1 else parts[0]
    total = math.fsum(weights)
    choices = [
        f"{part} with probability {weight / total:.4g}" for part, weight in zip(parts, weights, strict=True)
    ]
    return _joined(choices, "or")


def _named_distribution(duration: Duration) -> str:
    name = duration.dist.title() if duration.dist in ("erlang", "weibull") else duration.dist
    article = "an" if duration.dist in ("erlang", "exponential") else "a"
    stated = _joined([f"{key} {value}" for key, value in parameters(duration).items()])
    if duration.dist == "normal":
        stated += ", truncated at 0"
    return f"{article} {name} time ({stated})"


def _listed(values: tuple[float, ...]) -> str:
    total = f" ({len(values):,} values)" if len(values) > _MOST_LISTED else ""
    return listing(values, _MOST_LISTED) + total


def _periods(lengths: float | tuple[float, ...], noun: str) -> str:
    each = _listed(lengths) if isinstance(lengths, tuple) else f"{number(lengths)} each"
    return f"in {noun} that last {each}"


def _balking(chances: tuple[float, ...]) -> str:
    if len(chances) == 1:
        return f"balks with probability {number(chances[0])}"
    return f"balks with probability {_listed(chances)} if it finds 0 to {len(chances) - 1} or more jobs there"


def _jockeying(group: tuple[str, ...]) -> str:
    return (
        f"The queues of {_joined(group)} stand side by side. The last job of one moves to another with "
        "room that has at least two fewer beyond its servers on duty, or that is open when its own is closed."
    )


def _route(model: Model, table: Routed) -> str:
    if table.to_shortest is not None:
        measure = "the least excess" if model.shortest_by == "excess" else "the fewest jobs"
        return f"goes to whichever of {_joined(table.to_shortest)} has {measure}"
    if isinstance(table.to, Mapping):
        shares = table.to
        choices = [f"{_goes_to(to)} with probability {number(shares[to])}" for to in table.destinations]
        return _joined(choices, "or")
    return _goes_to(EXIT if table.to is None else table.to)


def _goes_to(place: str) -> str:
    return "leaves the system" if place == EXIT else f"goes to {place}"


def _arrivals(name: str, source: Source) -> Iterator[str]:
    jobs = "a job" if source.batch == 1 else count(source.batch, "job")
    creates = f"Source {name} creates {jobs}"
    if profile := source.profile:
        yield f"{creates} at each arrival of a Poisson process."
        then = "over and over" if profile.repeat else "and then none"
        periods = _periods(profile.lengths, "periods")
        yield f"It expects {_listed(profile.expected)} arrivals {periods}, {then}."
        if profile.scale is not None:
            yield f"One factor, drawn once a run as {duration_label(profile.scale)}, multiplies them all."
    elif source.interarrival is None:
        times = listed_times(source)
        at = "at time" if len(times) == 1 else "at each of the times"
        yield f"{creates} {at} {listing(times, _MOST_LISTED)}."
    else:
        first = "" if source.first is None else f" at time {number(source.first)} and then"
        yield f"{creates}{first} after each gap, which lasts {_time(source.interarrival)}."


def _source(model: Model, name: str, source: Source) -> Iterator[str]:
    yield from _arrivals(name, source)
    if source.limit is not None:
        yield f"It stops after {count(source.limit, 'job')}."
    if source.last is not None:
        yield f"It creates none after time {number(source.last)}."
    if source.resident:
        yield "Its jobs are part of the plant, and the system's statistics leave them out."
    if source.priority:
        yield f"Its jobs have priority {number(source.priority)}; a lower number goes first."
    if source.due is not None and not source.due.never:
        yield f"A job is due after {_time(source.due)}."
    yield f"Each job {_route(model, source)}."


def _station(model: Model, name: str, station: Station) -> Iterator[str]:
    yield f"Station {name} has {count(station.servers, 'server')}."
    if shifts := station.shifts:
        then = "over and over" if shifts.repeat else "and the last shift holds for ever"
        yield f"On duty are {_listed(shifts.servers)} of them {_periods(shifts.lengths, 'shifts')}, {then}."
        fate = "is finished as overtime" if shifts.job == "finish" else FATES[shifts.job]
        yield f"A job whose server goes off duty {fate}."
    if station.balk is not None:
        yield f"A job that comes {_balking(station.balk)}."
    yield f"Jobs are taken {DISCIPLINES[station.discipline]}."
    yield from _service(station)
    yield from _units(model, station)
    if station.capacity < math.inf:
        fate = "a job that comes is lost"
        if station.when_full == "block":
            fate = "a new job is lost, and one from another station stays blocked on its server"
        yield f"It holds at most {count(station.capacity, 'job')}, those in service included."
        yield f"When it is full, {fate}."
    if station.preempt is not None:
        yield f"A more urgent job displaces one in service, which {FATES[station.preempt]}."
    if station.patience is not None and not station.patience.never:
        yield f"A job that has not started leaves after {_time(station.patience)}."
    if breakdown := breakdown_of(station):
        yield from _breakdown(breakdown)
    yield f"A finished job {_route(model, station)}."
    yield from _exceptions(model, station)


def _service(station: Station) -> Iterator[str]:
    if station.service is not None:
        yield f"A service lasts {_time(station.service)}."
    own_services = station.service_by_server or ()
    for server, service in enumerate(own_services[:_MOST_LISTED], 1):
        yield f"On server {server} a service lasts {_time(service)}."
    if len(own_services) > _MOST_LISTED:
        yield "Each of the others has a duration of its own too."
    if station.crew is not None:
        yield f"Each service needs a member of {station.crew}."


def _exceptions(model: Model, station: Station) -> Iterator[str]:
    for source, own in station.by_source.items():
        changes = []
        if own.service is not None:
            changes.append(f"is served for {_time(own.service)}")
        if own.patience is not None:
            changes.append("waits for ever" if own.patience.never else f"waits at most {_time(own.patience)}")
        if own.balk is not None:
            changes.append(_balking(own.balk))
        if own.has_route:
            changes.append(_route(model, own))
        if changes:
            yield f"But a job of {source} {_joined(changes)}."


def _units(model: Model, station: Station) -> Iterator[str]:
    if station.take:
        at_once = ", all at once" if len(station.take) > 1 else ""
        yield f"To start, a job takes {_joined(units(station.take))}{at_once}."
    if station.rank:
        yield f"Its rank for a crew or for units is {number(station.rank)}; a lower one goes first."
    returned = {name: amount for name, amount in station.give.items() if name in model.pools}
    if returned:
        yield f"On finishing, a job gives back {_joined(units(returned))}."
    made = {name: amount for name, amount in station.give.items() if name in model.stocks}
    if made:
        yield f"On finishing, a job makes {_joined(units(made))}."


def _breakdown(breakdown: Breakdown) -> Iterator[str]:
    if breakdown.uptime is None:
        assert breakdown.probability is not None
        yield f"A start ends in the server's failure with probability {number(breakdown.probability)}."
    else:
        spent = "serving" if breakdown.clock == "busy" else "being up"
        yield f"Each server fails after {spent} for {_time(breakdown.uptime)}."
    crew = "" if breakdown.crew is None else f" and needs a member of {breakdown.crew}"
    yield f"A repair lasts {_time(breakdown.repair)}{crew}."
    yield f"An interrupted job {FATES[breakdown.job]}."


def _run(model: Model) -> Iterator[str]:
    ends = []
    if model.until is not None:
        ends.append(f"at time {number(model.until)}")
    if model.departures is not None:
        ends.append(f"with exit number {model.departures:,}")
    if model.until is None:
        ends.append("when no job is left or to come")
        if can_stall(model):
            ends.append("when it stalls")
    whichever = ", whichever is first" if len(ends) > 1 else ""
    yield f"The run ends {_joined(ends, 'or')}{whichever}."
    yield f"Statistics start at time {number(model.warmup)}, and the seed is {model.seed}."
    if model.resolution is not None:
        yield f"All times are rounded to multiples of {number(model.resolution)}."
    if model.ties != DEFAULT_TIES:
        yield f"Timed steps that tie go in the order {', '.join(model.ties)}."
