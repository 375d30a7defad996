"""What a model owes to the logs that it was read from: a row stays one job, and a second stays exact."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise, permutations
from typing import Any

from worldviews.datafiles.columns import Logged
from worldviews.datafiles.table import listed_rows
from worldviews.errors import KeyPath, ModelError, key_path
from worldviews.model.duration import Duration
from worldviews.model.sources_and_stations import Source, Station
from worldviews.model.table import Table
from worldviews.rules import limits
from worldviews.rules.fields import FrozenMap
from worldviews.support.files import tell

_OF_SERVERS = {"uptime", "repair"}  # durations whose rows are not jobs


def ticks_needed(given: int, sources: Mapping[str, Source], durations: Iterator[Duration]) -> int:
    """`ticks_per_unit`, raised so that logged times which no decimal holds, as 20 s in minutes, are whole."""
    columns = [*(source.times for source in sources.values()), *(duration.values for duration in durations)]
    parts = (column.parts for column in columns if isinstance(column, Logged))
    needed = math.lcm(given, *(count for count in parts if 10**9 % count))
    return needed if needed <= limits.COUNT else given


def in_order_of_arrival(sources: Mapping[str, Source], stations: Mapping[str, Station]) -> dict[str, Any]:
    """`sources` and `stations`, where each sequence follows the arrivals in its own rows."""
    times = {name: source.times for name, source in sources.items() if isinstance(source.times, Logged)}
    gaps = {name: log for name, source in sources.items() if (log := _sequence(source.interarrival))}
    if not times and not gaps:
        return {}
    _check_one_start(times)

    def follow(values: Logged, path: KeyPath) -> Logged:
        logs = {name: log for name, log in (times | gaps).items() if log.origin.sheet == values.origin.sheet}
        own = {name: log for name, log in logs.items() if _draws_from(name, path, sources, stations)}
        timed = {name: log for name, log in logs.items() if name in times}
        own_timed = {name: log for name, log in timed.items() if name in own}
        if not any(column.origin.left_out for column in (values, *logs.values())):
            if all(map(_in_file_order, (values, *timed.values()))):
                return values
            return _following(values, own_timed or timed, path)
        if _OF_SERVERS.intersection(path[2:]):
            return values
        if len(own) > max(1, len(own_timed)):
            problem = "is shared by sources whose gaps do not show who arrives first"
            raise ModelError(f"{problem}; give each its own under by_source", path)
        return _following(_in_arriving_rows(values, own, path), own_timed, path)

    return {
        "sources": _with_sequences(sources, ("sources",), follow),
        "stations": _with_sequences(stations, ("stations",), follow),
    }


def _sequence(value: Any) -> Logged | None:
    """The values of a `sequence` that was read from a file."""
    if isinstance(value, Duration) and value.dist == "sequence" and isinstance(value.values, Logged):
        return value.values
    return None


def _with_sequences(value: Any, path: KeyPath, change: Callable[[Logged, KeyPath], Logged]) -> Any:
    """A part of a model, with `change` applied to each logged sequence in it."""
    if values := _sequence(value):
        changed_values = change(values, path)
        return value if changed_values is values else value.model_copy(update={"values": changed_values})
    if isinstance(value, Table):
        keys = {key: _with_sequences(held, (*path, key), change) for key, held in vars(value).items()}
        changed = {key: held for key, held in keys.items() if held is not getattr(value, key)}
        return value.model_copy(update=changed) if changed else value
    if isinstance(value, Mapping) and any(isinstance(held, Table) for held in value.values()):
        return FrozenMap({key: _with_sequences(held, (*path, key), change) for key, held in value.items()})
    if isinstance(value, tuple) and value and isinstance(value[0], Table):
        return tuple(_with_sequences(held, (*path, index), change) for index, held in enumerate(value))
    return value


def _check_one_start(times: Mapping[str, Logged]) -> None:
    """Refuse sources that choose different rows of one log, if each would put its first arrival at 0."""
    for (name, log), (other_name, other) in permutations(times.items(), 2):
        if log.origin.sheet != other.origin.sheet or not log.origin.starts_at_earliest:
            continue
        if (log.origin.left_out or other.origin.left_out) and set(log.rows) != set(other.rows):
            raise ModelError(
                f"chooses other rows of the log than {key_path(('sources', other_name))}, and would put "
                "its own first arrival at time 0; give both the same start, the moment that becomes time 0",
                ("sources", name, "times"),
            )


def _in_arriving_rows(values: Logged, logs: Mapping[str, Logged], path: KeyPath) -> Logged:
    """`values` without the rows that its sources leave out. It must not leave out one that arrives."""
    unread = set(values.origin.left_out)
    absent: set[int] = set()
    for name, log in logs.items():
        if lacking := sorted(unread.intersection(log.rows)):
            raise ModelError(
                f"leaves out {listed_rows(lacking)}, in which {key_path(('sources', name))} has arrivals, so "
                "later jobs would get the values of other rows; give the source a where that leaves out the "
                'same rows, or fill in the cells, or draw at random with dist = "empirical"',
                path,
            )
        absent.update(log.origin.left_out)
    arriving = {row for log in logs.values() for row in log.rows}
    if not arriving.isdisjoint(values.rows):
        absent.update(values.rows)  # a source's first_row leaves out rows too
    absent -= arriving
    kept = [position for position, row in enumerate(values.rows) if row not in absent]
    if len(kept) == len(values):
        return values
    if not kept:
        raise ModelError("has none of the rows in which its jobs arrive; give both the same where", path)
    tell(f"{key_path(path)} takes {len(kept):,} of its {len(values):,} values: those of its arrivals")
    return values.at(kept)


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
    return values.at(order)
