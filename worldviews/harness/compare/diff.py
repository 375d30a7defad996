"""The graded verdict for trajectories that already exist: trace files, traces, or lists of records."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.grading import Grading, grade
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.waivers import Waivers, Words
from worldviews.model import Model
from worldviews.model.loading import loaded
from worldviews.rules.records import EVENTS, KINDS
from worldviews.support.files import StrPath
from worldviews.trace.reading import read_records
from worldviews.trace.records import MOST_OWN_EVENTS, Names, OpenNames, Record, Records
from worldviews.trace.trace import chunked, values_of

Trajectory = StrPath | Iterable[Record]
_Reader = Callable[[], Iterable[Record]]
_OF_SERVERS = {kind.name for kind in KINDS if not kind.of_job}
_NEED_A_MODEL = {"on", "off", "balk", "jockey"}  # the statistics follow these only where a model has the rule


def diff(
    *trajectories: Trajectory | Mapping[str, Trajectory],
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
    model = None if model is None else loaded(model)
    known = None if model is None else Names.of(model)
    readers = {name: _reader(trajectory, known) for name, trajectory in _named(trajectories).items()}
    if len(readers) < 2:
        raise refuse(list(readers), "a comparison needs two trajectories; add another")
    names, measured, seen = _survey(readers.values()) if known is None else (known, model, set())
    waivers.check_events(names.events)

    def graded(names: Names, measured: Model | None) -> Grading:
        checked = names if measured else None
        lanes = [Lane(name, _chunks(name, read(), names), checked) for name, read in readers.items()]
        return grade(lanes, names, measured, waivers, may_be_empty=False, partial=bool(seen & _NEED_A_MODEL))

    try:
        runs, pairs, first_difference = graded(names, measured)
    except _CarriesValuesError:  # a model's states and statistics know nothing of them
        runs, pairs, first_difference = graded(OpenNames(*names), None)
    runs = {name: run if model else replace(run, stats=None) for name, run in runs.items()}
    return Verdict(", ".join(readers), runs, pairs, first_difference)


def _named(trajectories: tuple[Any, ...]) -> dict[str, Trajectory]:
    if len(trajectories) == 1 and isinstance(trajectories[0], Mapping):
        return dict(trajectories[0])
    named: dict[str, Trajectory] = {}
    for position, trajectory in enumerate(trajectories, 1):
        name = os.fspath(trajectory) if isinstance(trajectory, str | os.PathLike) else f"trace {position}"
        named[f"{name} #{position}" if name in named else name] = trajectory
    return named


def _reader(trajectory: Trajectory, names: Names | None) -> _Reader:
    """A way to read a trajectory twice. Only what cannot be, such as a pipe, is held in memory."""
    if isinstance(trajectory, str | os.PathLike):
        path = trajectory
        if os.path.isfile(path):
            return lambda: read_records(path, names)
        trajectory = read_records(path, names)
    if not isinstance(trajectory, Iterable):
        raise refuse(trajectory, "is not a trajectory; give a path, a Trace or a list of Record")
    records = list(trajectory) if isinstance(trajectory, Iterator) else trajectory
    return lambda: records


def _survey(readers: Iterable[_Reader]) -> tuple[Names, Model | None, set[str]]:
    """The names in the records, a model to measure them by if they are of that kind, and their events."""
    stations: dict[str, int] = {}  # with the highest server seen
    sources: dict[str, None] = {}
    seen: dict[str, None] = {}
    failing, standard = set(), True
    for read in readers:
        for _, event, station, server, source, job in read():
            stations[station] = max(stations.get(station, 1), server or 0)
            seen[event] = None
            if source is not None:
                sources[source] = None
            if event in _OF_SERVERS:
                failing.add(station)
            elif source is None or job is None:
                standard = False
    events = dict.fromkeys(EVENTS) | seen
    names = Names(tuple(stations), tuple(sources), tuple(events))
    if len(stations) > 32_000 or len(sources) > 32_000 or len(events) > len(EVENTS) + MOST_OWN_EVENTS:
        raise ModelError(
            f"the trajectories have over 32,000 stations or sources, or over {MOST_OWN_EVENTS} own events"
        )
    model = None
    if standard and len(events) == len(EVENTS):
        sizes = {s: {"service": 0, "servers": n if s in failing else math.inf} for s, n in stations.items()}
        with suppress(ModelError):
            model = Model(sources={name: {"to": next(iter(stations))} for name in sources}, stations=sizes)
    return names, model, set(seen)


class _CarriesValuesError(Exception):
    """A record has values, so the comparison must start again without a model.

    Raising this is cheaper than searching every trajectory for values first.
    """


def _chunks(label: str, records: Iterable[Record], names: Names) -> Iterator[Records]:
    count, open_to_values = 0, isinstance(names, OpenNames)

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
