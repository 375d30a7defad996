"""A row for each visit of a job to a station."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from worldviews.rules.records import ARRIVE, BALK, FINISH, JOCKEY, KINDS, LOSE, START
from worldviews.support.exports import import_pandas
from worldviews.support.files import StrPath, as_cell, whole_file
from worldviews.trace.recorder import Sink
from worldviews.trace.records import Names, Records
from worldviews.trace.trace import Trace
from worldviews.trace.writing import quoted


class Visit(NamedTuple):
    """A job's stay at a station. What did not happen, or has not yet, is `None`."""

    source: str
    job: int
    station: str
    server: int | None
    """That of its latest start."""
    arrival: float
    start: float | None
    """The first start, if it was interrupted."""
    finish: float | None
    leaving: float | None
    """Later than `finish` if it was blocked."""
    outcome: str
    """`finished`, `reneged`, `scrapped`, `jockeyed`, `lost` or `balked`; or, if the run ended first,
    `waiting`, `serving` or `blocked`."""
    wait: float | None
    """Until it started or reneged; from its first joining if it jockeyed."""


class _Stay:
    __slots__ = ("arrival", "finish", "joined", "outcome", "server", "start", "station", "wait")

    def __init__(self, station: int, time: float, joined: float):
        self.station, self.arrival, self.joined, self.outcome = station, time, joined, "waiting"
        self.server: int | None = None
        self.start: float | None = None
        self.finish: float | None = None
        self.wait: float | None = None


class _Tracker:
    """Holds the visits that are going on, and gives each up when it ends."""

    def __init__(self, names: Names):
        self._names = names
        self._stays: dict[tuple[int, int], _Stay] = {}

    def ended(self, records: Records) -> Iterator[Visit]:
        stays = self._stays
        for time, event, station, server, source, number in zip(
            *(column.tolist() for column in records.columns), strict=True
        ):
            kind, job = KINDS[event], (source, number)
            stay = stays.get(job)
            if event == ARRIVE or kind.leaves:
                joined = time
                if stay is not None:
                    if stay.outcome == "jockeyed":
                        joined = stay.joined
                    else:
                        stay.outcome = "finished" if stay.finish is not None else kind.outcome
                        stay.wait = time - stay.joined if stay.wait is None else stay.wait
                    yield self._visit(job, stays.pop(job), time)
                if event == ARRIVE:
                    stays[job] = _Stay(station, time, joined)
                elif event in (LOSE, BALK):  # a visit of no length, to the station that it did not join
                    yield self._visit(job, _Stay(station, time, time), time)._replace(outcome=kind.outcome)
            elif stay is not None:
                stay.outcome = "jockeyed" if event == JOCKEY else kind.job or ""
                if event == START:
                    stay.server = server
                    if stay.start is None:
                        stay.start, stay.wait = time, time - stay.joined
                elif event == FINISH:
                    stay.finish = time

    def unfinished(self) -> Iterator[Visit]:
        return (self._visit(job, stay, None) for job, stay in self._stays.items())

    def _visit(self, job: tuple[int, int], stay: _Stay, leaving: float | None) -> Visit:
        source, station = self._names.sources[job[0]], self._names.stations[stay.station]
        times = (stay.arrival, stay.start, stay.finish, leaving)
        return Visit(source, job[1], station, stay.server, *times, stay.outcome, stay.wait)


class Visits:
    """The visits of a whole run, warm-up included, in the order in which they ended; the unfinished last."""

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
    """A sink that writes each visit to a CSV file as it ends, and at last the unfinished ones."""
    tracker = _Tracker(names)
    cells = {name: quoted(as_cell(name)) for name in (*names.sources, *names.stations)}

    def write(visits: Iterable[Visit]) -> None:
        for source, job, station, *others in visits:
            rest = ",".join(["" if field is None else str(field) for field in others])
            file.write(f"{cells[source]},{job},{cells[station]},{rest}\n")

    with whole_file(path) as file:
        file.write(",".join(Visit._fields) + "\n")
        yield lambda records: write(tracker.ended(records))
        write(tracker.unfinished())
