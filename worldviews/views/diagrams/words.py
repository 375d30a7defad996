"""The parts of a model in a few words, and their places in a picture."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from worldviews.model import EXIT, Duration, Model, Source, Station, bundled_models
from worldviews.model.duration import PARAMETERS
from worldviews.model.facts import crews_of
from worldviews.model.spec import Routed
from worldviews.views.diagrams.layout import ranks

DISCIPLINES = {
    "fifo": "first come, first served",
    "lifo": "last come, first served",
    "priority": "by priority",
    "edd": "earliest due date first",
    "spt": "least work left first",
}
FATES = {
    "resume": "resumes later",
    "restart": "starts again",
    "resample": "starts again with new work",
    "scrap": "is scrapped",
}


def number(value: float) -> str:
    """As written if that is short. A fitted parameter has more digits than anyone reads, and gets four."""
    text = f"{value:.12g}"
    if len(text.partition("e")[0].replace(".", "").strip("-0")) <= 7:
        return text
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def title(model: Model) -> str:
    """A saved model keeps the name that it had, which is often the default or a bundled model's."""
    stem = Path(model.file).stem if model.file else model.name
    return stem if model.name in ("model", *bundled_models()) else model.name


def count(amount: float, noun: str) -> str:
    return f"{'unlimited' if amount == math.inf else f'{amount:,}'} {noun}{'' if amount == 1 else 's'}"


def listing(values: tuple[float, ...], most: int = 3) -> str:
    return ", ".join(map(number, values[:most])) + (", …" if len(values) > most else "")


def short(duration: Duration) -> str:
    """Such as `2.5`, `uniform(1, 2)` or `exponential(mean 3)`."""
    if duration.value is not None:
        return number(duration.value)
    if duration.of:
        parts = [short(part) for part in duration.drawn_parts]
        return f"({_first_three(parts, ' + ' if duration.dist == 'sum' else ' or ')})"
    if duration.values is not None:
        return (
            listing(duration.values) if duration.dist == "sequence" else f"one of {listing(duration.values)}"
        )
    named = duration.dist not in ("uniform", "triangular")
    values = (f"{key} {value}" if named else value for key, value in parameters(duration).items())
    return f"{duration.dist}({', '.join(values)})"


def parameters(duration: Duration) -> dict[str, str]:
    keys = ("rate",) if duration.rate is not None else PARAMETERS[duration.dist]
    return {key: number(getattr(duration, key)) for key in keys}


def arrivals(source: Source) -> str:
    closing = "" if source.last is None else f" until {number(source.last)}"
    if source.profile is not None:
        return f"expects {listing(source.profile.expected)}{closing}"
    if source.interarrival is not None:
        return f"gaps {short(source.interarrival)}{closing}"
    return f"at {listing(source.times or (source.first or 0.0,))}"


def work(station: Station) -> str:
    """The service, or that of each server."""
    services = [short(service) for service in station.service_by_server or filter(None, [station.service])]
    return _first_three(services, " | ")


def _first_three(parts: list[str], separator: str) -> str:
    return separator.join([*parts[:3], "…"] if len(parts) > 3 else parts)


def staffing(station: Station) -> str:
    """Such as `2 servers` or `0 to 3 servers`."""
    fewest = min(station.shifts.servers) if station.shifts else station.servers
    most = count(station.servers, "server")
    return f"{fewest} to {most}" if fewest < station.servers else most


def units(amounts: Mapping[str, int]) -> list[str]:
    return [f"{amount:,} of {name}" for name, amount in amounts.items()]


def neighbours(model: Model) -> list[tuple[str, str]]:
    """Each station of a jockeying group with those beside it in the list, which stand for all."""
    return [way for group in model.jockeying for pair in pairwise(group) for way in (pair, pair[::-1])]


class Link(NamedTuple):
    """A way that jobs can take, to a station or to `EXIT`."""

    target: str
    label: str


def links(table: Routed, whose: str = "") -> Iterator[Link]:
    for target in table.destinations:
        share = table.to[target] if isinstance(table.to, Mapping) else 1
        how = ""
        if len(table.to_shortest or ()) > 1:
            how = "if shortest"
        elif share < 1:
            how = f"{share * 100:.4g}%"
        yield Link(target, ": ".join(filter(None, (whose, how))))


def onward(model: Model, name: str) -> list[Link]:
    """Where jobs go from a station, by its own route and by those of single sources."""
    station = model.stations[name]
    own = {source: table for source, table in station.by_source.items() if table.has_route}
    common = links(station, "others" if own else "") if len(own) < len(model.sources) else ()
    return [*common, *(link for source, table in own.items() for link in links(table, source))]


def depths(model: Model) -> dict[str, int]:
    """How far down the network each station and `EXIT` lie. The sources are at 0."""
    numbers = {name: index for index, name in enumerate([*model.stations, EXIT], 1)}
    edges = [(0, numbers[to]) for source in model.sources.values() for to in source.destinations]
    edges += [
        (numbers[name], numbers[link.target]) for name in model.stations for link in onward(model, name)
    ]
    rank = ranks(len(numbers) + 1, edges)
    depth = {name: max(rank[number] - rank[0], 1) for name, number in numbers.items()}
    for group in model.jockeying:  # they stand side by side
        depth |= dict.fromkeys(group, max(depth[name] for name in group))
    return depth


def rows(model: Model, within: Mapping[str, int], top: Mapping[str, int]) -> Callable[[Any], int]:
    """The row of a node whose key is its kind and its place, and then `True` if that is a crew.

    The place of the kind `units` is a pool or a stock.

    The kinds in `top` have fixed rows. Below them, each station has a band with a row for each kind `within`.
    """
    depth, band, first = depths(model), max(within.values()) + 1, max(top.values()) + 1
    users: dict[tuple[bool, str | None], list[int]] = {}  # of each crew, and of each pool or stock
    for name, station in model.stations.items():
        for used in (
            *((False, crew) for crew in crews_of(station)),
            *((True, u) for u in {**station.take, **station.give}),
        ):
            users.setdefault(used, []).append(depth[name])

    def row(key: Any) -> int:
        kind, place, *of_crew = key
        if kind in top:
            return top[kind]
        levels = (
            users.get((kind == "units", place), [1]) if kind == "units" or any(of_crew) else [depth[place]]
        )
        level = sorted(levels)[len(levels) // 2]
        return first + band * (level - 1) + within[kind]

    return row
