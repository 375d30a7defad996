"""What a model owes to the logs that it was read from: a row stays one job, and a second stays exact."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from worldviews.datafiles.columns import Logged
from worldviews.errors import KeyPath, ModelError, key_path
from worldviews.model.duration import Duration
from worldviews.model.places import Source, Station
from worldviews.model.table import Table
from worldviews.rules import limits
from worldviews.rules.fields import FrozenMap


def ticks_needed(given: int, sources: Mapping[str, Source], durations: Iterator[Duration]) -> int:
    """`ticks_per_unit`, raised so that logged times which no decimal holds, as 20 s in minutes, are whole."""
    columns = [*(source.times for source in sources.values()), *(duration.values for duration in durations)]
    parts = (column.parts for column in columns if isinstance(column, Logged))
    needed = math.lcm(given, *(count for count in parts if 10**9 % count))
    return needed if needed <= limits.COUNT else given


def in_order_of_arrival(sources: Mapping[str, Source], stations: Mapping[str, Station]) -> dict[str, Any]:
    """`sources` and `stations`, where each sequence follows the arrival times in its own rows."""
    logs = {name: source.times for name, source in sources.items() if isinstance(source.times, Logged)}
    if not logs:
        return {}

    def follow(value: Any, path: KeyPath) -> Any:
        if isinstance(value, Duration) and value.dist == "sequence" and isinstance(value.values, Logged):
            values = value.values
            alike = {name: log for name, log in logs.items() if log.sheet == values.sheet}
            if all(map(_in_file_order, (values, *alike.values()))):
                return value
            own = {name: log for name, log in alike.items() if _draws_from(name, path, sources, stations)}
            return value.model_copy(update={"values": _following(values, own or alike, path)})
        if isinstance(value, Table):
            keys = {key: follow(held, (*path, key)) for key, held in vars(value).items()}
            changed = {key: held for key, held in keys.items() if held is not getattr(value, key)}
            return value.model_copy(update=changed) if changed else value
        if isinstance(value, Mapping) and any(isinstance(held, Table) for held in value.values()):
            return FrozenMap({key: follow(held, (*path, key)) for key, held in value.items()})
        if isinstance(value, tuple) and value and isinstance(value[0], Table):
            return tuple(follow(held, (*path, index)) for index, held in enumerate(value))
        return value

    return {"sources": follow(sources, ("sources",)), "stations": follow(stations, ("stations",))}


def _in_file_order(column: Logged) -> bool:
    return all(above < row for above, row in pairwise(column.rows))


def _draws_from(
    name: str, path: KeyPath, sources: Mapping[str, Source], stations: Mapping[str, Station]
) -> bool:
    """Whether the jobs of source `name` can draw on the duration at `path`."""
    if path[0] == "sources" or path[2] == "by_source":
        return name == path[1 if path[0] == "sources" else 3]
    reached, ahead = set(), list(sources[name].destinations)
    while ahead:
        if (place := ahead.pop()) in stations and place not in reached:
            reached.add(place)
            ahead += stations[place].route_of(name).destinations
    own = stations[str(path[1])].by_source.get(name)
    return path[1] in reached and getattr(own, str(path[2]), None) is None


def _following(values: Logged, logs: Mapping[str, Logged], path: KeyPath) -> Logged:
    """`values` in the order in which their rows arrive. Rows that no source reads keep their places."""
    position_of = {row: position for position, row in enumerate(values.rows)}
    arrivals: dict[int, float] = {}
    for name, log in logs.items():
        shared = {row: time for row, time in zip(log.rows, log, strict=True) if row in position_of}
        if 0 < len(shared) < len(log):
            problem = f"lacks some of the rows that {key_path(('sources', name, 'times'))} sorts"
            raise ModelError(f"{problem}; give both the same first_row, last_row and totals", path)
        if any(arrivals.get(row, time) != time for row, time in shared.items()):
            problem = "is in rows that several sources sort, each in its own way"
            raise ModelError(f"{problem}; give each its own under by_source, or sort the file itself", path)
        arrivals |= shared
    order = list(range(len(values)))
    arriving = sorted(sorted(arrivals), key=arrivals.__getitem__)
    for place, row in zip(sorted(map(position_of.__getitem__, arrivals)), arriving, strict=True):
        order[place] = position_of[row]
    return values.reordered(order)
