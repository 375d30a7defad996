"""The parts of a model in a few words, and their places in a picture."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from worldviews.model import EXIT, Duration, Model, Source
from worldviews.model.facts import crews_of
from worldviews.model.spec import Routed
from worldviews.rules.keys import PARAMETERS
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
    return f"{value:.12g}"


def count(amount: float, noun: str) -> str:
    return f"{'unlimited' if amount == math.inf else f'{amount:,}'} {noun}{'' if amount == 1 else 's'}"


def listing(values: tuple[float, ...], most: int = 3) -> str:
    return ", ".join(map(number, values[:most])) + (", …" if len(values) > most else "")


def short(duration: Duration) -> str:
    """Such as `2.5`, `uniform(1, 2)` or `exponential(mean 3)`."""
    if duration.value is not None:
        return number(duration.value)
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
    if source.interarrival is not None:
        return f"gaps {short(source.interarrival)}"
    return f"at {listing(source.times or (source.first or 0.0,))}"


class Link(NamedTuple):
    """A way that jobs can take, to a station or to `EXIT`."""

    target: str
    label: str


def links(table: Routed, whose: str = "") -> Iterator[Link]:
    for target in table.destinations:
        share = table.to[target] if isinstance(table.to, Mapping) else 1
        how = (
            "if shortest" if len(table.to_shortest or ()) > 1 else f"{share * 100:.4g}%" if share < 1 else ""
        )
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
    return {name: max(rank[number] - rank[0], 1) for name, number in numbers.items()}


def rows(model: Model, within: Mapping[str, int], top: Mapping[str, int]) -> Callable[[Any], int]:
    """The row of a node whose key is its kind and its place, and then `True` if that is a crew.

    The kinds in `top` have fixed rows. Below them, each station has a band with a row for each kind `within`.
    """
    depth, band, first = depths(model), max(within.values()) + 1, max(top.values()) + 1
    users: dict[str | None, list[int]] = {}
    for name, station in model.stations.items():
        for crew in crews_of(station):
            users.setdefault(crew, []).append(depth[name])

    def row(key: Any) -> int:
        kind, place, *of_crew = key
        if kind in top:
            return top[kind]
        level = sorted(users[place])[len(users[place]) // 2] if any(of_crew) else depth[place]
        return first + band * (level - 1) + within[kind]

    return row
