"""Compares trajectories that already exist: trace files, `Trace` objects, or lists of records.

`diff` grades them as `compare` grades kernels: identical, same states, same statistics, or different. The
grading needs the names of the stations and sources. It also needs a model, to follow the state of each job
and server and to compute statistics. If the caller has no model, `_survey` first reads the trajectories once
and makes up a stand-in.

The records of a *program*, which is a model written in Python, may have events that no model has, or carry
named values. No model can follow such records, so they are graded only as identical or different.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value
from worldviews.harness.compare.grading import Outcome, grade_trajectories
from worldviews.harness.compare.trajectories import Trajectory
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.waivers import Waivers, Words
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.rules.records import EVENTS, KINDS
from worldviews.support.files import StrPath
from worldviews.trace.reading import read_records
from worldviews.trace.records import MOST_OWN_EVENTS, Names, OpenNames, Record, Records
from worldviews.trace.trace import chunked, values_of

Stored = StrPath | Iterable[Record]  # a trajectory as the caller gives it: a file, or its records
_Reader = Callable[[], Iterable[Record]]  # each call returns one trajectory's records from the beginning

_SERVER_EVENTS = {kind.name for kind in KINDS if not kind.of_job}  # such as "fail", which is about no job
# The statistics need a model with shifts, balking or jockeying for these events. A stand-in has none.
_EVENTS_BEYOND_A_STAND_IN = {"on", "off", "balk", "jockey"}
_MOST_NAMES = 32_000  # of stations, and of sources, since a record holds their numbers in 16 bits


def diff(
    *trajectories: Stored | Mapping[str, Stored],
    model: Model | StrPath | None = None,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> Verdict:
    """Compare two or more trajectories, given one by one or as a mapping from names.

    Without `model`, the statistics that are compared run from time 0 to each trajectory's last record, and
    leave out what only a model knows (utilization, occupancy, crews). Records with events or values of their
    own are graded only as identical or different.

    `accept`, `tolerance`, `events` and `ignore` relax the check, as they do in `compare`.
    """
    waivers = Waivers.of(accept=accept, tolerance=tolerance, events=events, ignore=ignore)
    model = None if model is None else as_model(model)
    model_names = None if model is None else Names.of(model)
    readers = {name: _reader(stored, model_names) for name, stored in _by_name(trajectories).items()}
    if len(readers) < 2:
        raise bad_value(list(readers), "a comparison needs two trajectories; add another")
    if model_names is None:
        context = _survey(readers.values())
    else:
        context = _Context(model_names, model, counts_only=False)
    waivers.check_events(context.names.events)

    try:
        runs, pairs, first_difference = _grade(readers, context, waivers)
    except _CarriesValuesError:
        # Start again without a model. `OpenNames` are the kind of names under which records may have values.
        context = context._replace(names=OpenNames(*context.names), model=None)
        runs, pairs, first_difference = _grade(readers, context, waivers)
    if model is None:  # the statistics of a stand-in serve for grading, but are not shown
        runs = {name: replace(run, stats=None) for name, run in runs.items()}
    return Verdict(", ".join(readers), runs, pairs, first_difference)


class _Context(NamedTuple):
    """What the grading must know about the trajectories before it reads them."""

    names: Names
    model: Model | None
    """The caller's model or a stand-in. It is `None` if no model can follow the records."""
    counts_only: bool
    """Whether each event's count and mean time must serve in place of the usual statistics."""


class _CarriesValuesError(Exception):
    """Raised on meeting a record with values, so that `diff` starts again without a model.

    Starting again in that rare case is cheaper than first searching every trajectory for values.
    """


def _by_name(trajectories: tuple[Any, ...]) -> dict[str, Stored]:
    """Return the arguments of `diff` under unique names. A file is named by its path."""
    if len(trajectories) == 1 and isinstance(trajectories[0], Mapping):
        return dict(trajectories[0])
    named: dict[str, Stored] = {}
    for position, trajectory in enumerate(trajectories, 1):
        name = os.fspath(trajectory) if isinstance(trajectory, str | os.PathLike) else f"trace {position}"
        if name in named:
            name = f"{name} #{position}"
        named[name] = trajectory
    return named


def _reader(trajectory: Stored, names: Names | None) -> _Reader:
    """Return a function that reads the trajectory, and that can be called more than once.

    An ordinary file is read again each time. A pipe or an iterator cannot be, and so is held in memory.
    """
    if isinstance(trajectory, str | os.PathLike):
        path = trajectory
        if os.path.isfile(path):
            return lambda: read_records(path, names)
        trajectory = read_records(path, names)
    if not isinstance(trajectory, Iterable):
        raise bad_value(trajectory, "is not a trajectory; give a path, a Trace or a list of Record")
    records = list(trajectory) if isinstance(trajectory, Iterator) else trajectory
    return lambda: records


def _survey(readers: Iterable[_Reader]) -> _Context:
    """Read the trajectories once, to learn their names and, if possible, to make a stand-in model."""
    highest_server: dict[str, int] = {}  # by station, for every station that is seen
    # These two dicts serve as sets that keep the order in which the names are first seen.
    sources: dict[str, None] = {}
    events: dict[str, None] = {}
    stations_with_server_events = set()
    job_is_missing = False  # from a record that a model would write with a job
    for read in readers:
        for _, event, station, server, source, job in read():
            highest_server[station] = max(highest_server.get(station, 1), server or 0)
            events[event] = None
            if source is not None:
                sources[source] = None
            if event in _SERVER_EVENTS:
                stations_with_server_events.add(station)
            elif source is None or job is None:
                job_is_missing = True

    own_events = [event for event in events if event not in EVENTS]  # those that a program has made up
    names = Names(tuple(highest_server), tuple(sources), (*EVENTS, *own_events))
    if max(len(names.stations), len(names.sources)) > _MOST_NAMES or len(own_events) > MOST_OWN_EVENTS:
        raise ModelError(
            f"the trajectories have over {_MOST_NAMES:,} stations or sources, "
            f"or over {MOST_OWN_EVENTS} own events"
        )
    model = None
    if not job_is_missing and not own_events:
        servers = {station: highest_server[station] for station in stations_with_server_events}
        model = _stand_in_model(names, servers)
    return _Context(names, model, counts_only=not _EVENTS_BEYOND_A_STAND_IN.isdisjoint(events))


def _stand_in_model(names: Names, servers: Mapping[str, int]) -> Model | None:
    """Return a model with these stations and sources, or `None` if no valid model can have them.

    `servers` counts the servers of the stations whose servers fail or change shift. The other stations get
    unlimited servers. The model is never run, so its services and routes are only placeholders.
    """
    stations = {name: {"service": 0, "servers": servers.get(name, math.inf)} for name in names.stations}
    sources = {name: {"to": names.stations[0]} for name in names.sources}
    try:
        return Model(sources=sources, stations=stations)
    except ModelError:
        return None


def _grade(readers: Mapping[str, _Reader], context: _Context, waivers: Waivers) -> Outcome:
    names, model, counts_only = context
    # A `Trajectory` that is given `names` checks that each record is one that a model could write.
    trajectories = [
        Trajectory(name, _chunks(name, read(), names), names if model else None)
        for name, read in readers.items()
    ]
    return grade_trajectories(
        trajectories, names, model, waivers, may_be_empty=False, counts_only=counts_only
    )


def _chunks(trajectory_name: str, records: Iterable[Record], names: Names) -> Iterator[Records]:
    """Yield `records` in chunks. At a bad record, raise a `ModelError` that gives the record's number."""
    record_number = 0
    allows_values = isinstance(names, OpenNames)

    def counted_records() -> Iterator[Record]:
        nonlocal record_number
        for record in records:
            record_number += 1
            if values_of(record) and not allows_values:
                raise _CarriesValuesError
            yield record

    try:
        yield from chunked(counted_records(), names)
    except ModelError:  # the reader of a file has already said where the fault is
        raise
    except (LookupError, ValueError, TypeError) as error:
        raise ModelError(f"record {record_number:,}: {error}", file=trajectory_name) from None
