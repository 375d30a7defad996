"""Servers, and what they depend on: crews, breakdowns and shifts."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from heapq import heapify, heappop, heappush
from itertools import accumulate
from typing import TYPE_CHECKING

from worldviews import model as spec
from worldviews.kernels.books.jobs import Job
from worldviews.kernels.books.log import place_id
from worldviews.model.sources_and_stations import Shifts
from worldviews.streams import Draws

if TYPE_CHECKING:
    from worldviews.kernels.books.stations import Station

# This stands for no limit. Python compares small integers much faster than an integer with `inf`.
UNLIMITED = (1 << 30) - 1
_FEW_STALE = 16  # So few stale entries are never worth rebuilding a heap.


class Crew:
    """A pool of people, with the stations that they serve and the failed servers that await them."""

    def __init__(self, name: str, size: int):
        self.name = name
        self.free = size
        self.stations: list[Station] = []
        self.failed: deque[Server] = deque()

    def take_repair(self) -> "Server":
        """Give a member to the server that failed first, and return that server."""
        self.free -= 1
        return self.failed.popleft()

    def __repr__(self) -> str:
        return self.name


class Breakdown:
    """How a station's servers fail. One that names no crew has an unlimited crew of its own."""

    def __init__(self, station: str, table: spec.Breakdown, crews: Mapping[str, Crew], draws: Draws):
        path = ("stations", station, "breakdown")
        self.fate = table.job
        self.crew = Crew(station, UNLIMITED) if table.crew is None else crews[table.crew]
        self.calendar = table.uptime is not None and table.clock == "calendar"
        self.repairs = iter(draws.durations(*path, "repair"))
        self._probability = table.probability
        self._round = draws.clock.round
        # A server fails either by chance in each service, or after a drawn uptime.
        if table.uptime is None:
            self._draws = iter(draws.uniforms(*path, "probability"))
        else:
            self._draws = iter(draws.durations(*path, "uptime"))

    def new_uptime(self) -> float:
        """The uptime of a new or repaired server. It is `inf` for one that fails by chance."""
        return next(self._draws) if self._probability is None else math.inf

    def time_to_failure(self, server: "Server", job: Job) -> float:
        """For a server that wears: how long the service that it starts can last before it fails."""
        if self._probability is None:
            return server.uptime
        uniform = next(self._draws)
        if uniform >= self._probability:
            return math.inf
        # Given a failure, the same draw is uniform below the probability, so it also says when it comes.
        return self._round(uniform / self._probability * job.left)


class Roster:
    """A station's shifts. `fate` is that of a job whose server goes off duty, or None if it works on."""

    def __init__(self, station: str, table: Shifts, draws: Draws):
        self.fate = None if table.job == "finish" else table.job
        self.lengths = iter(draws.shifts(station))
        self._servers = table.servers
        # For each shift, this is the most servers on duty in it or in one that is listed later.
        self._most_from = list(accumulate(reversed(table.servers), max))[::-1]
        self._repeats = table.repeat
        self.shift = 0

    def advance(self) -> int:
        """Go on to the next shift, and give its number of servers."""
        self.shift = (self.shift + 1) % len(self._servers)
        return self._servers[self.shift]

    def most_to_come(self) -> int:
        """The most servers on duty in this shift or a later one."""
        return self._most_from[0 if self._repeats else self.shift]


class Server:
    """One server. While it is `blocked`, its `job` is finished and waits at a door."""

    breakdown: Breakdown  # only at a station that has one

    def __init__(self, station: "Station", number: int):
        self.station = station
        self.number = number
        self.index = number - 1
        self.id = place_id(station.index, number)
        self.idle_key = -number  # The lowest idle server sorts to the end, where it is cheap to take.
        self.job: Job | None = None
        self.blocked = False
        self.up = True
        self.on_duty = number <= station.on_duty
        self.service_times: Iterator[float] | None = None  # its own service times, under `service_by_server`
        self.uptime = math.inf  # the uptime that it has left
        self.fails_only_in_service = False  # whether its failure timer runs only during service
        if station.breakdown is not None:
            self.breakdown = station.breakdown
            self.fails_only_in_service = not station.breakdown.calendar

    @property
    def serving(self) -> bool:
        """Whether it holds a job that has not finished."""
        return self.job is not None and not self.blocked

    def __repr__(self) -> str:
        return f"{self.station.name} {self.number}"


class InService:
    """The servers on duty that are serving, in a heap whose top has the job to pre-empt first.

    Nobody removes a server. Its entry goes stale when its job or duty changes, and is dropped when it is met.
    """

    def __init__(self, servers: list[Server]):
        self._servers = servers
        self._heap: list[tuple[float, int, int]] = []

    def add(self, server: Server) -> None:
        """Enter a server whose job or duty has changed, if it is serving on duty."""
        entry = self._entry(server)
        if entry is not None:
            heappush(self._heap, entry)
        if len(self._heap) > _FEW_STALE + 2 * len(self._servers):
            self._heap = [entry for entry in map(self._entry, self._servers) if entry]
            heapify(self._heap)

    def weakest(self) -> Server | None:
        """The server of the job with the highest priority number, the last to join among equals."""
        while self._heap:
            entry = self._heap[0]
            _, _, index = entry
            server = self._servers[index]
            if entry == self._entry(server):
                return server
            heappop(self._heap)
        return None

    @staticmethod
    def _entry(server: Server) -> tuple[float, int, int] | None:
        if server.job is None or server.blocked or not server.on_duty:
            return None
        # A heap gives its least entry, so the priority and the order are negated.
        return -server.job.source.priority, -server.job.order, server.index
