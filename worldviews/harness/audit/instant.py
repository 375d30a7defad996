"""Looks ahead within the instant that is being audited."""

import math
from collections import Counter, deque
from collections.abc import Sequence

from worldviews.harness.audit.state import REACHING, Job, Row, Server, Source, Station
from worldviews.rules import records as r


class Instant:
    """The records of one time that are still to come.

    A job that finds no room writes nothing until it is admitted or lost, and a draw may be unknown until
    its record comes. Both can be learnt by looking ahead within the instant.
    """

    def __init__(self, rows: Sequence[Row], sources: Sequence[Source]):
        self._of_job: dict[tuple[int, int], deque[Row]] = {}
        self._of_server: dict[tuple[int, int], deque[Row]] = {}
        self.unborn: Counter[int] = Counter()  # by station, jobs whose first record is still to come there
        self.on_their_way: Counter[int] = Counter()  # likewise, jobs from other stations
        self.reaching: Counter[int] = Counter()  # by station, all such records of the instant
        self.opening = True  # no record has been followed yet
        self.doors_known = False  # `Order` is at work, and puts at the doors the jobs that write no record
        self.timed_steps = 0
        for row in rows:
            _, event, station, server, source, job = row
            if job:
                if job > sources[source].made and (source, job) not in self._of_job:
                    self.unborn[station] += 1
                    self.timed_steps += (job - 1) % sources[source].spec.batch == 0
                self._of_job.setdefault((source, job), deque()).append(row)
                self.reaching[station] += event in REACHING
            if server or not job:
                self._of_server.setdefault((station, server), deque()).append(row)
            self.timed_steps += event in (r.FINISH, r.REPAIR_END, r.FAIL, r.RENEGE)
        self.timed_steps += len({(row.station, row.event) for row in rows if row.event in (r.ON, r.OFF)})

    def unseen(self, station: Station) -> int:
        """How many jobs may be at a station's door without a record or `Order` having said so."""
        if self.doors_known:
            return 0
        waits = station.spec.capacity < math.inf
        return self.on_their_way[station.index] + waits * self.unborn[station.index]

    def pass_over(self, row: Row) -> None:
        if row.job:
            self._of_job[row.source, row.job].popleft()
        if row.server or not row.job:
            self._of_server[row.station, row.server].popleft()

    def next_of_job(self, source: int, number: int) -> Row | None:
        rows = self._of_job.get((source, number))
        return rows[0] if rows else None

    def next_of_server(self, server: Server) -> int | None:
        """The event of a server's next record, but for what a shift does. One with no server may be its."""
        station = server.station.index
        rows = self._of_server.get((station, server.number)) or self._of_server.get((station, 0)) or ()
        return next((row.event for row in rows if row.event not in (r.ON, r.OFF, r.INTERRUPT, r.SCRAP)), None)

    def next_event(self, job: Job) -> int | None:
        row = self.next_of_job(job.source.index, job.number)
        return None if row is None else row.event
