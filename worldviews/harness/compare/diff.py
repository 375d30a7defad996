"""The graded verdict for trajectories that already exist: trace files, traces, or lists of records."""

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

Stored = StrPath | Iterable[Record]
_Reader = Callable[[], Iterable[Record]]
_OF_SERVERS = {kind.name for kind in KINDS if not kind.of_job}
_NEED_A_MODEL = {"on", "off", "balk", "jockey"}  # the statistics follow these only where a model has the rule
_MOST_NAMES = 32_000  # of stations, and of sources; their columns have 16 bits


def diff(
    *trajectories: Stored | Mapping[str, Stored],
    model: Model | StrPath | None = None,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> Verdict:
    """Compare two or more trajectories, given one by one or as a mapping from names.

    Without `model`, statistics run from time 0 to each one's last record, and leave out what only a model
    knows (utilization, occupancy, crews). Records with events or values of their own are just
    identical or different.

    `accept`, `tolerance`, `events` and `ignore` ask for less, as they do of `compare`.
    """
    waivers = Waivers.of(accept=accept, tolerance=tolerance, events=events, ignore=ignore)
    model = None if model is None else as_model(model)
    known = None if model is None else Names.of(model)
    readers = {name: _reader(trajectory, known) for name, trajectory in _named(trajectories).items()}
    if len(readers) < 2:
        raise bad_value(list(readers), "a comparison needs two trajectories; add another")
    survey = _survey(readers.values()) if known is None else _Survey(known, model, partial=False)
    waivers.check_events(survey.names.events)

    try:
        runs, pairs, first_difference = _grade(readers, survey, waivers)
    except _CarriesValuesError:  # a model's states and statistics know nothing of values
        without_model = survey._replace(names=OpenNames(*survey.names), model=None)
        runs, pairs, first_difference = _grade(readers, without_model, waivers)
    if model is None:
        runs = {name: replace(run, stats=None) for name, run in runs.items()}
    return Verdict(", ".join(readers), runs, pairs, first_difference)


class _Survey(NamedTuple):
    """What must be known of the trajectories before they are compared."""

    names: Names
    model: Model | None
    """The model by which their states and statistics are followed, if they are a model's records."""
    partial: bool
    """Whether they have records that the statistics of that model cannot follow."""


def _grade(readers: Mapping[str, _Reader], survey: _Survey, waivers: Waivers) -> Outcome:
    names, model, partial = survey
    trajectories = [
        Trajectory(name, _chunks(name, read(), names), names if model else None)
        for name, read in readers.items()
    ]
    return grade_trajectories(trajectories, names, model, waivers, may_be_empty=False, partial=partial)


def _named(trajectories: tuple[Any, ...]) -> dict[str, Stored]:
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
    """A way to read a trajectory twice. Only what cannot be, such as a pipe, is held in memory."""
    if isinstance(trajectory, str | os.PathLike):
        path = trajectory
        if os.path.isfile(path):
            return lambda: read_records(path, names)
        trajectory = read_records(path, names)
    if not isinstance(trajectory, Iterable):
        raise bad_value(trajectory, "is not a trajectory; give a path, a Trace or a list of Record")
    records = list(trajectory) if isinstance(trajectory, Iterator) else trajectory
    return lambda: records


def _survey(readers: Iterable[_Reader]) -> _Survey:
    """Read the trajectories once, to learn from their records what a model would have told."""
    highest_server: dict[str, int] = {}  # by station
    sources: dict[str, None] = {}  # a dict keeps the order in which the names come
    seen_events: dict[str, None] = {}
    with_server_records = set()
    lacks_a_job = False
    for read in readers:
        for _, event, station, server, source, job in read():
            highest_server[station] = max(highest_server.get(station, 1), server or 0)
            seen_events[event] = None
            if source is not None:
                sources[source] = None
            if event in _OF_SERVERS:
                with_server_records.add(station)
            elif source is None or job is None:
                lacks_a_job = True

    own_events = [event for event in seen_events if event not in EVENTS]
    names = Names(tuple(highest_server), tuple(sources), (*EVENTS, *own_events))
    if max(len(names.stations), len(names.sources)) > _MOST_NAMES or len(own_events) > MOST_OWN_EVENTS:
        raise ModelError(
            f"the trajectories have over {_MOST_NAMES:,} stations or sources, "
            f"or over {MOST_OWN_EVENTS} own events"
        )
    model = None
    if not lacks_a_job and not own_events:
        model = _stand_in_model(names, {station: highest_server[station] for station in with_server_records})
    return _Survey(names, model, partial=not _NEED_A_MODEL.isdisjoint(seen_events))


def _stand_in_model(names: Names, servers: Mapping[str, int]) -> Model | None:
    """A model that has just these names and counts of `servers`, or `None` if that is no valid model."""
    stations = {name: {"service": 0, "servers": servers.get(name, math.inf)} for name in names.stations}
    sources = {name: {"to": names.stations[0]} for name in names.sources}
    try:
        return Model(sources=sources, stations=stations)
    except ModelError:
        return None


class _CarriesValuesError(Exception):
    """A record has values, so the comparison must start again without a model.

    Raising this is cheaper than searching every trajectory for values first.
    """


def _chunks(label: str, records: Iterable[Record], names: Names) -> Iterator[Records]:
    """`records` in chunks. A bad record is refused with its number, and with `label` as its file."""
    count = 0
    open_to_values = isinstance(names, OpenNames)

    def counted() -> Iterator[Record]:
        nonlocal count
        for record in records:
            count += 1
            if values_of(record) and not open_to_values:
                raise _CarriesValuesError
            yield record

    try:
        yield from chunked(counted(), names)
    except ModelError:
        raise
    except (LookupError, ValueError, TypeError) as error:
        raise ModelError(f"record {count:,}: {error}", file=label) from None
