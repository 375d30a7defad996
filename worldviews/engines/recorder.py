"""The recorder of a model written directly on an engine."""

from collections.abc import Iterator

from worldviews.engines.statistics import HasNow, with_now
from worldviews.errors import SimulationError, refuse
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.trace.records import Record
from worldviews.trace.trace import Trace

# What the columns of `Records` can hold.
_MOST_NAMES = {"event": 127, "station": 32767, "source": 32767}
_HIGHEST = {"server": 2**31 - 1, "job": 2**37 - 1}


class Recorder:
    """Writes a trajectory, at the engine's times, that `worldviews.diff` can compare with any other.

    `station` and `source` stand for those that a record leaves out. A record of no job has no source.
    """

    def __init__(self, engine: HasNow, station: str | None = None, source: str | None = None):
        self._engine = with_now(engine)
        self._station = station
        self._source = source
        self._records: list[Record] = []
        self._names: dict[str, set[str]] = {"event": set(EVENTS), "station": set(), "source": set()}

    def record(
        self,
        event: str,
        job: int | None = None,
        *,
        server: int | None = None,
        station: str | None = None,
        source: str | None = None,
    ) -> None:
        """Write one record. Any name will do for `event`; jobs and servers are numbered from 1."""
        station = self._station if station is None else station
        if station is None:
            raise SimulationError(f"the record {event!r} has no station; give one to record or to Recorder")
        if source is None and job is not None:
            source = self._source
        server, job = _numbered("server", server), _numbered("job", job)
        self._check_name("event", event)
        self._check_name("station", station)
        if source is not None:
            self._check_name("source", source)
        self._records.append(Record(float(self._engine.now), event, station, server, source, job))

    def _check_name(self, kind: str, name: str) -> None:
        known = self._names[kind]
        if not isinstance(name, str) or name not in known:
            fields.at(kind, fields.name, name)
            if len(known) == _MOST_NAMES[kind]:
                raise refuse(name, f"a trajectory holds at most {len(known):,} {kind} names", kind)
            known.add(name)

    @property
    def trace(self) -> Trace:
        """The records so far."""
        return Trace.from_records(self._records)

    def __iter__(self) -> Iterator[Record]:
        return iter(self._records)

    def __repr__(self) -> str:
        return f"<Recorder of {len(self._records):,} records>"


def _numbered(kind: str, number: int | None) -> int | None:
    if number is None or (type(number) is int and 0 < number <= _HIGHEST[kind]):
        return number
    return fields.at(kind, fields.whole(1, _HIGHEST[kind]), number)
