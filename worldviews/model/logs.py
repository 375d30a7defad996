"""Keeps a model true to the logs that it was read from.

A log has a row for each job. If the arrival times are sorted or filtered, each `sequence` that is read from
the same sheet must be treated alike, or a job would get the service time of another row. And the clock's tick
must be fine enough to hold the logged times exactly.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise, permutations
from typing import Any

from worldviews.datafiles import Logged
from worldviews.datafiles.table import format_row_numbers
from worldviews.errors import KeyPath, ModelError, key_path
from worldviews.model.duration import Duration
from worldviews.model.sources_and_stations import Source, Station
from worldviews.model.table import Table
from worldviews.rules import limits
from worldviews.rules.fields import FrozenMap
from worldviews.support.files import print_notice

_DRAWN_BY_SERVERS = {"uptime", "repair"}  # the rows of these durations are not jobs


def ticks_needed(given: int, sources: Mapping[str, Source], durations: Iterator[Duration]) -> int:
    """The model's `ticks_per_unit`: the `given` one, raised until every logged time is whole ticks.

    This matters for times that no decimal can hold, such as 20 seconds in a model of minutes.
    """
    columns = [source.times for source in sources.values()]
    columns += [duration.values for duration in durations]
    needed = given
    for column in columns:
        # Where `parts` divides a power of ten, the times are decimals, and the clock finds their tick itself.
        if isinstance(column, Logged) and 10**9 % column.parts != 0:
            needed = math.lcm(needed, column.parts)
    return needed if needed <= limits.COUNT else given


def in_order_of_arrival(sources: Mapping[str, Source], stations: Mapping[str, Station]) -> dict[str, Any]:
    """The keys `sources` and `stations`, with each logged sequence matched to the arrivals in its rows."""
    logs = _ArrivalLogs(sources, stations)
    if not logs.times and not logs.gaps:
        return {}
    _check_one_start(logs.times)
    return {
        "sources": _with_sequences(sources, ("sources",), logs.match),
        "stations": _with_sequences(stations, ("stations",), logs.match),
    }


class _ArrivalLogs:
    """The columns from which sources read their arrival `times` or their `gaps`, by the source's name."""

    def __init__(self, sources: Mapping[str, Source], stations: Mapping[str, Station]):
        self._sources = sources
        self._stations = stations
        self.times: dict[str, Logged] = {}
        self.gaps: dict[str, Logged] = {}
        for name, source in sources.items():
            if isinstance(source.times, Logged):
                self.times[name] = source.times
            gaps = _sequence(source.interarrival)
            if gaps:
                self.gaps[name] = gaps

    def match(self, values: Logged, path: KeyPath) -> Logged:
        """The `values` of the sequence at `path`: those of the rows that arrive, in order of arrival."""
        sheet = values.origin.sheet
        logs = {name: log for name, log in (self.times | self.gaps).items() if log.origin.sheet == sheet}
        # Among the logs on this sheet, one is "own" if its source's jobs draw on this sequence.
        # It is "timed" if it has arrival times, which can be sorted, rather than gaps.
        own = {name: log for name, log in logs.items() if self._draws_from(name, path)}
        timed = {name: log for name, log in logs.items() if name in self.times}
        own_timed = {name: log for name, log in timed.items() if name in own}

        # If no row is left out, only the order can be wrong.
        has_every_row = not any(column.origin.left_out for column in (values, *logs.values()))
        if has_every_row:
            if all(_in_file_order(column) for column in (values, *timed.values())):
                return values
            return _sorted_by_arrival(values, own_timed if own_timed else timed, path)

        # Otherwise the rows in which no job arrives are dropped first.
        if _DRAWN_BY_SERVERS.intersection(path[2:]):
            return values
        if len(own) > 1 and len(own_timed) < len(own):
            problem = "is shared by sources whose gaps do not show who arrives first"
            raise ModelError(f"{problem}; give each its own under by_source", path)
        arriving = _in_arriving_rows(values, own, path)
        return _sorted_by_arrival(arriving, own_timed, path)

    def _draws_from(self, source: str, path: KeyPath) -> bool:
        """Whether the jobs of `source` can draw on the duration at `path`."""
        section, owner, key, *rest = path  # such as stations, desk, by_source, and then a source's name
        if section == "sources":
            return source == owner
        if key == "by_source":
            return source == rest[0]
        own_keys = self._stations[str(owner)].by_source.get(source)
        is_replaced = getattr(own_keys, str(key), None) is not None
        return not is_replaced and owner in self._stations_reached(source)

    def _stations_reached(self, source: str) -> set[str]:
        reached = set()
        ahead = list(self._sources[source].destinations)
        while ahead:
            place = ahead.pop()
            if place in self._stations and place not in reached:
                reached.add(place)
                ahead += self._stations[place].route_of(source).destinations
        return reached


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
    absent: set[int] = set()  # the rows in which no job arrives
    for name, log in logs.items():
        if lacking := sorted(unread.intersection(log.rows)):
            raise ModelError(
                f"leaves out {format_row_numbers(lacking)}, "
                f"in which {key_path(('sources', name))} has arrivals, so "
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
    print_notice(f"{key_path(path)} takes {len(kept):,} of its {len(values):,} values: those of its arrivals")
    return values.at(kept)


def _in_file_order(column: Logged) -> bool:
    return all(above < row for above, row in pairwise(column.rows))


def _sorted_by_arrival(values: Logged, logs: Mapping[str, Logged], path: KeyPath) -> Logged:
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
    in_file_order = sorted(arrivals)
    in_arrival_order = sorted(in_file_order, key=lambda row: arrivals[row])  # ties keep the file's order
    # The positions that those rows hold are dealt out to them again, in order of arrival.
    places = sorted(position_of[row] for row in arrivals)
    order = list(range(len(values)))
    for place, row in zip(places, in_arrival_order, strict=True):
        order[place] = position_of[row]
    return values.at(order)
