"""A model in plain English."""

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
    listing,
    number,
    parameters,
    short,
    title,
    units,
)

_LISTED = 24  # the hours of a day


def english(model: Model) -> list[str]:
    """A paragraph on the whole, one on each source and station, and one on the run."""
    parts = [count(len(model.sources), "source"), count(len(model.stations), "station")]
    parts += [f"a crew of {size:,} called {name}" for name, size in model.crews.items()]
    parts += [f"a pool of {size:,} called {name}" for name, size in model.pools.items()]
    parts += [f"a stock called {name} that starts at {level:,}" for name, level in model.stocks.items()]
    return [
        *filter(None, [model.description]),
        f"The model {title(model)} has {_joined(parts)}.",
        *(" ".join(_source(model, name, source)) for name, source in model.sources.items()),
        *(" ".join(_station(model, name, station)) for name, station in model.stations.items()),
        *(_jockeying(group) for group in model.jockeying if len(group) > 1),
        *_excess(model),
        " ".join(_run(model)),
    ]


def _joined(parts: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def _time(duration: Duration) -> str:
    """A noun phrase, to follow words such as "takes" or "after"."""
    if duration.value is not None:
        return number(duration.value)
    if duration.of:
        parts = [_time(part) for part in duration.of]
        if duration.weights is None:
            return f"the sum of {_joined(parts)}" if len(parts) > 1 else parts[0]
        chances = [f"{weight / math.fsum(duration.weights):.4g}" for weight in duration.weights]
        return _joined([f"{p} with probability {c}" for p, c in zip(parts, chances, strict=True)], "or")
    if duration.values is None:
        stated = _joined([f"{key} {value}" for key, value in parameters(duration).items()])
        name = duration.dist.title() if duration.dist in ("erlang", "weibull") else duration.dist
        cut = ", truncated at 0" if duration.dist == "normal" else ""
        return f"{'an' if name[0] in 'eE' else 'a'} {name} time ({stated}{cut})"
    values = _listed(duration.values)
    if duration.dist == "sequence":
        return f"{values} in turn" + (", over and over" if duration.repeat else "")
    weights = "" if duration.weights is None else f" with weights {listing(duration.weights, _LISTED)}"
    return f"a time drawn from {values}{weights}"


def _listed(values: tuple[float, ...]) -> str:
    total = f" ({len(values):,} values)" if len(values) > _LISTED else ""
    return listing(values, _LISTED) + total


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


def _excess(model: Model) -> Iterator[str]:
    if model.shortest_by == "excess":
        yield (
            "A station's excess is its jobs less its servers on duty. A job that picks the least excess "
            "prefers an open station to a closed one, and then one with room to a full one."
        )


def _route(model: Model, table: Routed) -> str:
    def place(name: str) -> str:
        return "leaves the system" if name == EXIT else f"goes to {name}"

    if table.to_shortest is not None:
        measure = "the least excess" if model.shortest_by == "excess" else "the fewest jobs"
        return f"goes to whichever of {_joined(table.to_shortest)} has {measure}"
    if isinstance(table.to, Mapping):
        shares = table.to
        return _joined(
            [f"{place(to)} with probability {number(shares[to])}" for to in table.destinations], "or"
        )
    return place(table.to or EXIT)


def _source(model: Model, name: str, source: Source) -> Iterator[str]:
    what = f"Source {name} creates {'a job' if source.batch == 1 else count(source.batch, 'job')}"
    if profile := source.profile:
        yield f"{what} at each arrival of a Poisson process."
        then = "over and over" if profile.repeat else "and then none"
        periods = _periods(profile.lengths, "periods")
        yield f"It expects {_listed(profile.expected)} arrivals {periods}, {then}."
        if profile.scale is not None:
            yield f"One factor, drawn once a run as {short(profile.scale)}, multiplies them all."
    elif source.interarrival is None:
        times = source.times or (source.first or 0.0,)
        yield f"{what} at {'time' if len(times) == 1 else 'each of the times'} {listing(times, _LISTED)}."
    else:
        first = "" if source.first is None else f" at time {number(source.first)} and then"
        yield f"{what}{first} after each gap, which lasts {_time(source.interarrival)}."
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
        yield f"A service takes {_time(station.service)}."
    for server, service in enumerate((station.service_by_server or ())[:_LISTED], 1):
        yield f"On server {server} a service takes {_time(service)}."
    if len(station.service_by_server or ()) > _LISTED:
        yield "Each of the others has a duration of its own too."
    if station.crew is not None:
        yield f"Each service needs a member of {station.crew}."


def _exceptions(model: Model, station: Station) -> Iterator[str]:
    for source, own in station.by_source.items():
        changes = [f"takes {_time(own.service)}"] if own.service is not None else []
        if own.patience is not None:
            changes.append("waits for ever" if own.patience.never else f"waits at most {_time(own.patience)}")
        changes += [_balking(own.balk)] if own.balk is not None else []
        changes += [_route(model, own)] if own.has_route else []
        if changes:
            yield f"But a job of {source} {_joined(changes)}."


def _units(model: Model, station: Station) -> Iterator[str]:
    if station.take:
        at_once = ", all at once" if len(station.take) > 1 else ""
        yield f"To start, a job takes {_joined(units(station.take))}{at_once}."
    if station.rank:
        yield f"Its rank for a crew or for units is {number(station.rank)}; a lower one goes first."
    for verb, kind in (("gives back", model.pools), ("makes", model.stocks)):
        if given := {name: amount for name, amount in station.give.items() if name in kind}:
            yield f"On finishing, a job {verb} {_joined(units(given))}."


def _breakdown(breakdown: Breakdown) -> Iterator[str]:
    if breakdown.uptime is None:
        yield f"A start ends in the server's failure with probability {number(breakdown.probability or 0)}."
    else:
        spent = "serving" if breakdown.clock == "busy" else "being up"
        yield f"Each server fails after {spent} for {_time(breakdown.uptime)}."
    crew = "" if breakdown.crew is None else f" and needs a member of {breakdown.crew}"
    yield f"A repair takes {_time(breakdown.repair)}{crew}."
    yield f"An interrupted job {FATES[breakdown.job]}."


def _run(model: Model) -> Iterator[str]:
    ends = [] if model.until is None else [f"at time {number(model.until)}"]
    ends += [] if model.departures is None else [f"with exit number {model.departures:,}"]
    ends += ["when no job is left or to come"] if model.until is None else []
    ends += ["when it stalls"] if model.until is None and can_stall(model) else []
    yield f"The run ends {_joined(ends, 'or')}{', whichever is first' if len(ends) > 1 else ''}."
    yield f"Statistics start at time {number(model.warmup)}, and the seed is {model.seed}."
    if model.resolution is not None:
        yield f"All times are rounded to multiples of {number(model.resolution)}."
    if model.ties != DEFAULT_TIES:
        yield f"Timed steps that tie go in the order {', '.join(model.ties)}."
