"""Turns a run's records into a table with a row for each visit of a job to a station.

`Visits` gives the rows of a trace that is in memory. `visits_file` writes them while a run goes on, for
`worldviews run --jobs`. Both use `_Tracker`, which keeps each job's *open* visit, and ends it when the job
arrives at its next station or leaves the system. A job *jockeys* when it moves from one station's queue to
another's. That begins a new visit, but its wait goes on.

In the records, events, stations and sources are integer codes. `KINDS[event]` describes an event.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from worldviews.rules.records import ARRIVE, BALK, FINISH, JOCKEY, KINDS, LOSE, START
from worldviews.support.exports import import_pandas
from worldviews.support.files import StrPath, atomic_write, escape_formula
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, Records
from worldviews.trace.trace import Trace
from worldviews.trace.writing import csv_quoted


class Visit(NamedTuple):
    """A job's stay at a station. A field is `None` if its event did not happen, or has not happened yet."""

    source: str
    job: int
    station: str
    server: int | None
    """The server on which it last started."""
    arrival: float
    start: float | None
    """When its service began. If the service was interrupted, this is the first start."""
    finish: float | None
    leaving: float | None
    """When it left the station. This is later than `finish` if the job was blocked."""
    outcome: str
    """`finished`, `reneged`, `scrapped`, `jockeyed`, `lost` or `balked`; or, if the run ended first,
    `waiting`, `serving` or `blocked`."""
    wait: float | None
    """How long it waited until it started or reneged. If it jockeyed, the whole wait is in the visit in which
    the wait ended, and the earlier visits have `None`."""


@dataclass(slots=True)
class _OpenVisit:
    """A visit that has not ended."""

    station: int  # an index into the stations' names; the other fields are as in `Visit`
    arrival: float
    waiting_since: float  # earlier than `arrival` if the job has jockeyed here
    outcome: str = "waiting"
    server: int | None = None
    start: float | None = None
    finish: float | None = None
    wait: float | None = None

    def update(self, event: int, time: float, server: int) -> None:
        """Apply a record that does not end the visit."""
        if event == JOCKEY:
            self.outcome = "jockeyed"
        else:
            self.outcome = KINDS[event].job or ""  # the job's new state, such as "serving" or "blocked"
        if event == START:
            self.server = server
            if self.start is None:
                self.start = time
                self.wait = time - self.waiting_since
        elif event == FINISH:
            self.finish = time

    def close(self, event: int, time: float) -> None:
        """Apply the record in which the job leaves the system or arrives at its next station."""
        if self.outcome == "jockeyed":
            return  # its wait goes on at the next station
        # A job that did not finish here has left the system, and the event says how, such as "reneged".
        self.outcome = "finished" if self.finish is not None else KINDS[event].outcome
        if self.wait is None:
            self.wait = time - self.waiting_since


class _Tracker:
    """Follows the records of a run, and holds the open visit of each job by its source and number."""

    def __init__(self, names: Names):
        self._names = names
        self._open: dict[tuple[int, int], _OpenVisit] = {}

    def ended(self, records: Records) -> Iterator[Visit]:
        """Follow the next `records`, and yield each visit that ends in them."""
        columns = [column.tolist() for column in records.columns]
        for time, event, station, server, source, number in zip(*columns, strict=True):
            job = (source, number)
            if event == ARRIVE or KINDS[event].leaves:  # `leaves` means leaving the system
                yield from self._move_on(job, event, time, station)
            elif job in self._open:
                self._open[job].update(event, time, server)

    def unfinished(self) -> Iterator[Visit]:
        return (self._row(job, visit, leaving=None) for job, visit in self._open.items())

    def _move_on(self, job: tuple[int, int], event: int, time: float, station: int) -> Iterator[Visit]:
        """Yield the visits that end when the job arrives at `station`, or leaves the system."""
        waiting_since = time
        if previous := self._open.pop(job, None):
            previous.close(event, time)
            if previous.outcome == "jockeyed":
                waiting_since = previous.waiting_since
            yield self._row(job, previous, time)
        if event == ARRIVE:
            self._open[job] = _OpenVisit(station, time, waiting_since)
        elif event in (LOSE, BALK):
            # The job never joined this station, but gets a row for it that begins and ends now.
            refused = _OpenVisit(station, arrival=time, waiting_since=time, outcome=KINDS[event].outcome)
            yield self._row(job, refused, leaving=time)

    def _row(self, job: tuple[int, int], visit: _OpenVisit, leaving: float | None) -> Visit:
        source, number = job
        return Visit(
            source=self._names.sources[source],
            job=number,
            station=self._names.stations[visit.station],
            server=visit.server,
            arrival=visit.arrival,
            start=visit.start,
            finish=visit.finish,
            leaving=leaving,
            outcome=visit.outcome,
            wait=visit.wait,
        )


class Visits:
    """The visits of a whole run, warm-up included, in the order in which they ended.

    The visits that were unfinished at the end of the run come last.
    """

    def __init__(self, trace: Trace):
        self._trace = trace

    def __iter__(self) -> Iterator[Visit]:
        tracker = _Tracker(self._trace.names)
        for chunk in self._trace.chunks:
            yield from tracker.ended(chunk)
        yield from tracker.unfinished()

    def to_csv(self, path: StrPath) -> None:
        """Write what `run --jobs` writes."""
        with visits_file(path, self._trace.names) as write:
            for chunk in self._trace.chunks:
                write(chunk)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a column for each field of `Visit`."""
        types = dict.fromkeys(Visit._fields, "float64") | {"job": "int64", "server": "Int64"}
        types |= dict.fromkeys(("source", "station", "outcome"), "category")
        return import_pandas().DataFrame(list(self), columns=list(Visit._fields)).astype(types)


@contextmanager
def visits_file(path: StrPath, names: Names) -> Iterator[Sink]:
    """Open a CSV file of visits, and provide a function to call with each chunk of a run's records.

    Each visit is written when it ends. The unfinished visits are written when the `with` block is left.
    """
    tracker = _Tracker(names)
    name_cells = {name: csv_quoted(escape_formula(name)) for name in (*names.sources, *names.stations)}

    with atomic_write(path) as file:

        def write(visits: Iterable[Visit]) -> None:
            for source, job, station, *others in visits:
                rest = ",".join(["" if field is None else str(field) for field in others])
                file.write(f"{name_cells[source]},{job},{name_cells[station]},{rest}\n")

        file.write(",".join(Visit._fields) + "\n")
        yield lambda records: write(tracker.ended(records))
        write(tracker.unfinished())
