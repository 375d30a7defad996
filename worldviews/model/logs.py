"""Adjusts a model that replays a log, so that each job gets the values in its own row.

A log is a sheet of a data file with one row for each job. A source reads its arrival times from one column,
and a station may read a `sequence` of service times, which it hands out in turn, from another:

    row   arrival   service
     2       9         4
     3       5         7

Reading the arrival times sorts them to 5, 9. The services must then be reordered to 7, 4, or each job would
get the other's. Likewise, if the source leaves out some rows, the sequence must leave them out too.
`match_rows_to_arrivals` does both. `Model` calls it when it is built, and also calls `ticks_needed`, which
keeps the logged times exact.

A column that was read from a file is a `Logged`: a tuple of numbers that also has `rows`, the row number of
each value, and `origin`, which names the `sheet` and the rows that a filter, such as the model's key `where`,
has `left_out`.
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

# These durations belong to servers and not to jobs. They are sorted along with a whole sheet, but if a filter
# leaves any row out, they stay as they were read.
_KEYS_OF_BREAKDOWNS = {"uptime", "repair"}


def ticks_needed(given: int, sources: Mapping[str, Source], durations: Iterator[Duration]) -> int:
    """Return the model's `ticks_per_unit`: a multiple of `given` that keeps all logged times exact.

    Kernels count time in ticks, and by default a tick is a decimal fraction of the model's unit. In a model
    in minutes, 20 seconds is 0.333..., so a log in whole seconds needs 60 ticks per unit. If the number
    needed is above `limits.COUNT`, `given` is returned.
    """
    columns = [source.times for source in sources.values()]
    columns += [duration.values for duration in durations]
    needed = given
    for column in columns:
        # Each time in a column is a multiple of 1 / `parts`. If `parts` divides 10**9, the times are decimals
        # of at most nine places, which the default tick already holds.
        if isinstance(column, Logged) and 10**9 % column.parts != 0:
            needed = math.lcm(needed, column.parts)
    return needed if needed <= limits.COUNT else given


def match_rows_to_arrivals(sources: Mapping[str, Source], stations: Mapping[str, Station]) -> dict[str, Any]:
    """Return new values for the model's keys `sources` and `stations`, with their sequences adjusted.

    The result is empty if no source reads its arrivals from a file.
    """
    logs = _ArrivalLogs(sources, stations)
    if not logs.times and not logs.gaps:
        return {}
    _check_same_time_zero(logs.times)
    return {
        "sources": _map_sequences(sources, ("sources",), logs.match),
        "stations": _map_sequences(stations, ("stations",), logs.match),
    }


class _ArrivalLogs:
    """The columns from which sources read their arrivals, by the source's name.

    A source reads either arrival `times`, which have been sorted, or the `gaps` between arrivals, which have
    not.
    """

    def __init__(self, sources: Mapping[str, Source], stations: Mapping[str, Station]):
        self._sources = sources
        self._stations = stations
        self.times: dict[str, Logged] = {}
        self.gaps: dict[str, Logged] = {}
        for name, source in sources.items():
            if isinstance(source.times, Logged):
                self.times[name] = source.times
            gaps = _logged_sequence(source.interarrival)
            if gaps:
                self.gaps[name] = gaps

    def match(self, values: Logged, path: KeyPath) -> Logged:
        """Return the `values` of the sequence at `path`, filtered and sorted as the arrivals are."""
        sheet = values.origin.sheet
        # Each of these four dicts maps the name of a source to its column of arrivals.
        on_sheet = {name: log for name, log in (self.times | self.gaps).items() if log.origin.sheet == sheet}
        times_on_sheet = {name: log for name, log in on_sheet.items() if name in self.times}
        # The "users" are those sources on this sheet whose jobs take values from this sequence.
        users = {name: log for name, log in on_sheet.items() if self._draws_from(name, path)}
        times_of_users = {name: log for name, log in times_on_sheet.items() if name in users}

        # If no row is left out, only the order can be wrong.
        has_every_row = not any(column.origin.left_out for column in (values, *on_sheet.values()))
        if has_every_row:
            if all(_in_file_order(column) for column in (values, *times_on_sheet.values())):
                return values
            # A sheet is sorted as a whole. So even if no user has arrival times, the sequence follows those
            # of the other sources on the sheet.
            return _sorted_by_arrival(values, times_of_users or times_on_sheet, path)

        # Otherwise the rows in which no job arrives are dropped, and then the rest are sorted.
        keys_within_station = path[2:]  # without the station's name, which might itself be "repair"
        if _KEYS_OF_BREAKDOWNS.intersection(keys_within_station):
            return values
        some_user_reads_gaps = len(times_of_users) < len(users)
        if len(users) > 1 and some_user_reads_gaps:
            problem = "is shared by sources whose gaps do not show who arrives first"
            raise ModelError(f"{problem}; give each its own under by_source", path)
        arriving = _drop_rows_without_arrivals(values, users, path)
        return _sorted_by_arrival(arriving, times_of_users, path)

    def _draws_from(self, source: str, path: KeyPath) -> bool:
        """Whether the jobs of `source` can take values from the duration at `path`.

        The path begins like `sources.web.due`, `stations.desk.service` or `stations.desk.by_source.web`.
        """
        section, owner, key, *rest = path
        if section == "sources":
            return source == owner
        if key == "by_source":
            return source == rest[0]
        # The station's own duration serves the source's jobs unless `by_source` replaces it for them.
        overrides = self._stations[str(owner)].by_source.get(source)
        is_replaced = getattr(overrides, str(key), None) is not None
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


def _logged_sequence(value: Any) -> Logged | None:
    """Return the column of `value` if it is a `sequence` duration read from a file, and otherwise `None`."""
    if isinstance(value, Duration) and value.dist == "sequence" and isinstance(value.values, Logged):
        return value.values
    return None


def _map_sequences(value: Any, path: KeyPath, change: Callable[[Logged, KeyPath], Logged]) -> Any:
    """Return `value`, the part of a model at `path`, with `change` applied to each logged sequence in it.

    A `Table` here is an object of the model, such as a `Station` or a `Duration`. It is immutable, so it is
    copied if something in it changes.
    """
    if values := _logged_sequence(value):
        changed_values = change(values, path)
        return value if changed_values is values else value.model_copy(update={"values": changed_values})
    if isinstance(value, Table):
        keys = {key: _map_sequences(item, (*path, key), change) for key, item in vars(value).items()}
        changed = {key: item for key, item in keys.items() if item is not getattr(value, key)}
        return value.model_copy(update=changed) if changed else value
    if isinstance(value, Mapping) and any(isinstance(item, Table) for item in value.values()):
        return FrozenMap({key: _map_sequences(item, (*path, key), change) for key, item in value.items()})
    if isinstance(value, tuple) and value and isinstance(value[0], Table):
        return tuple(_map_sequences(item, (*path, index), change) for index, item in enumerate(value))
    return value


def _check_same_time_zero(times: Mapping[str, Logged]) -> None:
    """Refuse two sources that take different rows of one log, if each counts time from its own first row.

    If the first walk-in came at 8:00 and the first booking at 9:00, both would otherwise arrive at time 0.
    """
    for (name, log), (other_name, other) in permutations(times.items(), 2):
        if log.origin.sheet != other.origin.sheet or not log.origin.starts_at_earliest:
            continue
        is_filtered = log.origin.left_out or other.origin.left_out
        if is_filtered and set(log.rows) != set(other.rows):
            raise ModelError(
                f"chooses other rows of the log than {key_path(('sources', other_name))}, and would put "
                "its own first arrival at time 0; give both the same start, the moment that becomes time 0",
                ("sources", name, "times"),
            )


def _drop_rows_without_arrivals(values: Logged, logs: Mapping[str, Logged], path: KeyPath) -> Logged:
    """Return `values` without the rows in which no job arrives. `logs` are the arrival columns, by source.

    Raises `ModelError` if `values` has left out a row in which a job does arrive.
    """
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
    # A source can also skip rows by its keys `first_row` and `last_row`, and `left_out` does not list those.
    # So a sequence that shares any row with the arrivals keeps only the shared rows. One that shares none
    # may be a separate table on the same sheet, and loses only the rows that were left out.
    if not arriving.isdisjoint(values.rows):
        absent.update(values.rows)
    absent -= arriving  # a row that one source leaves out may have an arrival of another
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
    """Return `values` in the order of the arrival times that `logs` give their rows.

    A value whose row is in none of the `logs` keeps its position.
    """
    position_of = {row: position for position, row in enumerate(values.rows)}
    arrivals: dict[int, float] = {}  # the arrival time in each row that `values` has too
    for name, log in logs.items():
        shared = {row: time for row, time in zip(log.rows, log, strict=True) if row in position_of}
        has_only_some_rows = 0 < len(shared) < len(log)
        if has_only_some_rows:
            problem = f"lacks some of the rows that {key_path(('sources', name, 'times'))} sorts"
            raise ModelError(f"{problem}; give both the same first_row, last_row and totals", path)
        if any(arrivals.get(row, time) != time for row, time in shared.items()):
            problem = "is in rows that several sources sort, each in its own way"
            raise ModelError(f"{problem}; give each its own under by_source, or sort the file itself", path)
        arrivals |= shared
    in_file_order = sorted(arrivals)
    in_arrival_order = sorted(in_file_order, key=lambda row: arrivals[row])  # ties keep the file's order
    # Refill the positions that these rows occupy: the first position gets the earliest arrival, and so on.
    positions = sorted(position_of[row] for row in arrivals)
    order = list(range(len(values)))  # for each new position, the old position of its value
    for position, row in zip(positions, in_arrival_order, strict=True):
        order[position] = position_of[row]
    return values.at(order)
