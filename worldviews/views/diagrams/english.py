"""Describes a model in plain English, for `describe` and for the report.

Begin at `english_paragraphs`. The functions named `..._sentences` yield the sentences of a paragraph, and the
small ones above them make phrases for those sentences.
"""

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
    count_phrase,
    duration_label,
    format_number,
    listed_times,
    model_title,
    number_list,
    parameter_texts,
    unit_phrases,
)

_MOST_LISTED = 24  # A list shows at most this many values, which is enough for the hours of a day.
_EXCESS_PARAGRAPH = (
    "A station's excess is its jobs less its servers on duty. A job that picks the least excess "
    "prefers an open station to a closed one, and then one with room to a full one."
)


def english_paragraphs(model: Model) -> list[str]:
    """Return a paragraph on the whole model, one on each source and station, and one on the run."""
    parts = [count_phrase(len(model.sources), "source"), count_phrase(len(model.stations), "station")]
    parts += [f"a crew of {size:,} called {name}" for name, size in model.crews.items()]
    parts += [f"a pool of {size:,} called {name}" for name, size in model.pools.items()]
    parts += [f"a stock called {name} that starts at {level:,}" for name, level in model.stocks.items()]

    paragraphs = [model.description] if model.description else []
    paragraphs.append(f"The model {model_title(model)} has {_joined(parts)}.")
    for name, source in model.sources.items():
        paragraphs.append(" ".join(_source_sentences(model, name, source)))
    for name, station in model.stations.items():
        paragraphs.append(" ".join(_station_sentences(model, name, station)))
    paragraphs += [_jockeying_paragraph(group) for group in model.jockeying if len(group) > 1]
    if model.shortest_by == "excess":
        paragraphs.append(_EXCESS_PARAGRAPH)
    paragraphs.append(" ".join(_run_sentences(model)))
    return paragraphs


def _joined(parts: Sequence[str], conjunction: str = "and") -> str:
    """Such as `a, b and c`."""
    if len(parts) == 1:
        return parts[0]
    return f"{', '.join(parts[:-1])} {conjunction} {parts[-1]}"


def _duration_phrase(duration: Duration) -> str:
    """Return a noun phrase to follow "lasts" or "after", such as `2.5` or `an exponential time (mean 3)`."""
    if duration.value is not None:
        return format_number(duration.value)
    if duration.of:  # It is a sum or a mixture of other durations.
        return _compound_phrase([_duration_phrase(part) for part in duration.of], duration.weights)
    if duration.values is None:
        return _named_distribution(duration)
    # What remains is a list of values, which are either used in turn or drawn at random.
    values = _long_list(duration.values)
    if duration.dist == "sequence":
        return f"{values} in turn, over and over" if duration.repeat else f"{values} in turn"
    if duration.weights is None:
        return f"a time drawn from {values}"
    return f"a time drawn from {values} with weights {number_list(duration.weights, _MOST_LISTED)}"


def _compound_phrase(parts: list[str], weights: tuple[float, ...] | None) -> str:
    """Return the phrase for a mixture of `parts` with these `weights`, or for their sum if there are none."""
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
    stated = _joined([f"{key} {value}" for key, value in parameter_texts(duration).items()])
    if duration.dist == "normal":
        stated += ", truncated at 0"
    return f"{article} {name} time ({stated})"


def _long_list(values: tuple[float, ...]) -> str:
    """Return the values as a list. If there are too many, give the first ones and say how many there are."""
    total = f" ({len(values):,} values)" if len(values) > _MOST_LISTED else ""
    return number_list(values, _MOST_LISTED) + total


def _periods_phrase(lengths: float | tuple[float, ...], noun: str) -> str:
    """Such as `in shifts that last 8 each`, or `in shifts that last 8, 4` if `lengths` is a tuple."""
    each = _long_list(lengths) if isinstance(lengths, tuple) else f"{format_number(lengths)} each"
    return f"in {noun} that last {each}"


def _balking_phrase(chances: tuple[float, ...]) -> str:
    """`chances[n]` is the chance that a job balks if it finds n jobs. The last also holds for any more."""
    if len(chances) == 1:
        return f"balks with probability {format_number(chances[0])}"
    return (
        f"balks with probability {_long_list(chances)} if it finds 0 to {len(chances) - 1} or more jobs there"
    )


def _jockeying_paragraph(group: tuple[str, ...]) -> str:
    return (
        f"The queues of {_joined(group)} stand side by side. The last job of one moves to another with "
        "room that has at least two fewer beyond its servers on duty, or that is open when its own is closed."
    )


def _route_phrase(model: Model, routed: Routed) -> str:
    """Such as `goes to till`. `routed` is a source, a station, or a station's entry in `by_source`."""
    if routed.to_shortest is not None:
        measure = "the least excess" if model.shortest_by == "excess" else "the fewest jobs"
        return f"goes to whichever of {_joined(routed.to_shortest)} has {measure}"
    if isinstance(routed.to, Mapping):
        shares = routed.to
        choices = [
            f"{_goes_to(to)} with probability {format_number(shares[to])}" for to in routed.destinations
        ]
        return _joined(choices, "or")
    return _goes_to(EXIT if routed.to is None else routed.to)


def _goes_to(place: str) -> str:
    return "leaves the system" if place == EXIT else f"goes to {place}"


def _arrival_sentences(name: str, source: Source) -> Iterator[str]:
    jobs = "a job" if source.batch == 1 else count_phrase(source.batch, "job")
    creates = f"Source {name} creates {jobs}"
    if profile := source.profile:
        yield f"{creates} at each arrival of a Poisson process."
        then = "over and over" if profile.repeat else "and then none"
        periods = _periods_phrase(profile.lengths, "periods")
        yield f"It expects {_long_list(profile.expected)} arrivals {periods}, {then}."
        if profile.scale is not None:
            yield f"One factor, drawn once a run as {duration_label(profile.scale)}, multiplies them all."
    elif source.interarrival is None:
        times = listed_times(source)
        at = "at time" if len(times) == 1 else "at each of the times"
        yield f"{creates} {at} {number_list(times, _MOST_LISTED)}."
    else:
        first = "" if source.first is None else f" at time {format_number(source.first)} and then"
        yield f"{creates}{first} after each gap, which lasts {_duration_phrase(source.interarrival)}."


def _source_sentences(model: Model, name: str, source: Source) -> Iterator[str]:
    yield from _arrival_sentences(name, source)
    if source.limit is not None:
        yield f"It stops after {count_phrase(source.limit, 'job')}."
    if source.last is not None:
        yield f"It creates none after time {format_number(source.last)}."
    if source.resident:
        yield "Its jobs are part of the plant, and the system's statistics leave them out."
    if source.priority:
        yield f"Its jobs have priority {format_number(source.priority)}; a lower number goes first."
    if source.due is not None and not source.due.never:
        yield f"A job is due after {_duration_phrase(source.due)}."
    yield f"Each job {_route_phrase(model, source)}."


def _station_sentences(model: Model, name: str, station: Station) -> Iterator[str]:
    yield f"Station {name} has {count_phrase(station.servers, 'server')}."
    if shifts := station.shifts:
        then = "over and over" if shifts.repeat else "and the last shift holds for ever"
        periods = _periods_phrase(shifts.lengths, "shifts")
        yield f"On duty are {_long_list(shifts.servers)} of them {periods}, {then}."
        fate = "is finished as overtime" if shifts.job == "finish" else FATES[shifts.job]
        yield f"A job whose server goes off duty {fate}."
    if station.balk is not None:
        yield f"A job that comes {_balking_phrase(station.balk)}."
    yield f"Jobs are taken {DISCIPLINES[station.discipline]}."
    yield from _service_sentences(station)
    yield from _unit_sentences(model, station)
    if station.capacity < math.inf:
        fate = "a job that comes is lost"
        if station.when_full == "block":
            fate = "a new job is lost, and one from another station stays blocked on its server"
        yield f"It holds at most {count_phrase(station.capacity, 'job')}, those in service included."
        yield f"When it is full, {fate}."
    if station.preempt is not None:
        yield f"A more urgent job displaces one in service, which {FATES[station.preempt]}."
    if station.patience is not None and not station.patience.never:
        yield f"A job that has not started leaves after {_duration_phrase(station.patience)}."
    if breakdown := breakdown_of(station):
        yield from _breakdown_sentences(breakdown)
    yield f"A finished job {_route_phrase(model, station)}."
    yield from _by_source_sentences(model, station)


def _service_sentences(station: Station) -> Iterator[str]:
    if station.service is not None:
        yield f"A service lasts {_duration_phrase(station.service)}."
    own_services = station.service_by_server or ()
    for server, service in enumerate(own_services[:_MOST_LISTED], 1):
        yield f"On server {server} a service lasts {_duration_phrase(service)}."
    if len(own_services) > _MOST_LISTED:
        yield "Each of the others has a duration of its own too."
    if station.crew is not None:
        yield f"Each service needs a member of {station.crew}."


def _by_source_sentences(model: Model, station: Station) -> Iterator[str]:
    """Yield a sentence for each source whose jobs the station treats differently from the rest."""
    for source, override in station.by_source.items():
        changes = []
        if override.service is not None:
            changes.append(f"is served for {_duration_phrase(override.service)}")
        if override.patience is not None:
            if override.patience.never:
                changes.append("waits for ever")
            else:
                changes.append(f"waits at most {_duration_phrase(override.patience)}")
        if override.balk is not None:
            changes.append(_balking_phrase(override.balk))
        if override.has_route:
            changes.append(_route_phrase(model, override))
        if changes:
            yield f"But a job of {source} {_joined(changes)}."


def _unit_sentences(model: Model, station: Station) -> Iterator[str]:
    if station.take:
        at_once = ", all at once" if len(station.take) > 1 else ""
        yield f"To start, a job takes {_joined(unit_phrases(station.take))}{at_once}."
    if station.rank:
        yield f"Its rank for a crew or for units is {format_number(station.rank)}; a lower one goes first."
    returned = {name: amount for name, amount in station.give.items() if name in model.pools}
    if returned:
        yield f"On finishing, a job gives back {_joined(unit_phrases(returned))}."
    made = {name: amount for name, amount in station.give.items() if name in model.stocks}
    if made:
        yield f"On finishing, a job makes {_joined(unit_phrases(made))}."


def _breakdown_sentences(breakdown: Breakdown) -> Iterator[str]:
    if breakdown.uptime is None:
        assert breakdown.probability is not None  # A breakdown has one or the other.
        yield f"A start ends in the server's failure with probability {format_number(breakdown.probability)}."
    else:
        spent = "serving" if breakdown.clock == "busy" else "being up"
        yield f"Each server fails after {spent} for {_duration_phrase(breakdown.uptime)}."
    crew = "" if breakdown.crew is None else f" and needs a member of {breakdown.crew}"
    yield f"A repair lasts {_duration_phrase(breakdown.repair)}{crew}."
    yield f"An interrupted job {FATES[breakdown.job]}."


def _run_sentences(model: Model) -> Iterator[str]:
    ends = []
    if model.until is not None:
        ends.append(f"at time {format_number(model.until)}")
    if model.departures is not None:
        ends.append(f"with exit number {model.departures:,}")
    if model.until is None:
        ends.append("when no job is left or to come")
        if can_stall(model):
            ends.append("when it stalls")
    whichever = ", whichever is first" if len(ends) > 1 else ""
    yield f"The run ends {_joined(ends, 'or')}{whichever}."
    yield f"Statistics start at time {format_number(model.warmup)}, and the seed is {model.seed}."
    if model.resolution is not None:
        yield f"All times are rounded to multiples of {format_number(model.resolution)}."
    if model.ties != DEFAULT_TIES:
        yield f"Timed steps that tie go in the order {', '.join(model.ties)}."
