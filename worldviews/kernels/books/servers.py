"""Servers, and the crews, breakdowns and shifts that decide when they can work.

`Station` builds these objects from the model, and the kernels read and change them. A parameter `table` is
the part of the model that describes the object. Times are in *ticks*, the unit in which kernels count.

A job's *fate* is the model's word for what happens to it when it loses its server in mid-service: "resume",
"restart", "resample" or "scrap". `InService`, at the end, finds the job that a pre-emption displaces.
"""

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


class Crew:
    """People whom stations share. A member is held for one service or one repair."""

    def __init__(self, name: str, size: int):
        self.name = name
        self.free = size  # how many members are free
        self.stations: list[Station] = []  # those that need a member for each service
        self.failed: deque[Server] = deque()  # the servers that await a repair, in the order of failing

    def take_repair(self) -> "Server":
        """Give a member to the server that failed first, and return that server."""
        self.free -= 1
        return self.failed.popleft()

    def __repr__(self) -> str:
        return self.name


class Breakdown:
    """How a station's servers fail and are repaired. They fail in one of three ways:

    - after an `uptime` on the calendar clock, which runs all the time;
    - after an `uptime` on the busy clock, which runs only during service;
    - by chance, with a `probability` for each service.

    If the model names no crew for the repairs, the station gets an unlimited crew of its own.
    """

    def __init__(self, station: str, table: spec.Breakdown, crews: Mapping[str, Crew], draws: Draws):
        path = ("stations", station, "breakdown")
        self.fate = table.job
        self.crew = Crew(station, UNLIMITED) if table.crew is None else crews[table.crew]
        self.on_calendar_clock = table.uptime is not None and table.clock == "calendar"
        self.repairs = iter(draws.durations(*path, "repair"))
        self._probability = table.probability  # None if the servers have an `uptime`
        self._round = draws.clock.round  # rounds to whole ticks if the model has a `resolution`
        if table.uptime is None:
            self._draws = iter(draws.uniforms(*path, "probability"))
        else:
            self._draws = iter(draws.durations(*path, "uptime"))

    def new_uptime(self) -> float:
        """Draw the uptime of a new or repaired server. Return `inf` if the servers fail by chance."""
        return next(self._draws) if self._probability is None else math.inf

    def time_to_failure(self, server: "Server", job: Job) -> float:
        """Return how long `server`, which is starting `job`, can work before it fails.

        This is only for servers that fail on the busy clock or by chance. For the latter, the result is `inf`
        if the server gets through this service.
        """
        if self._probability is None:
            return server.uptime
        uniform = next(self._draws)
        if uniform >= self._probability:
            return math.inf
        # The same draw also places the failure within the service. With a probability of 0.2, a draw of
        # 0.05 makes the server fail a quarter of the way through the work that the job has left.
        return self._round(uniform / self._probability * job.left)


class Roster:
    """A station's shifts, each of which has a length and a number of servers on duty."""

    def __init__(self, station: str, table: Shifts, draws: Draws):
        self.fate = None if table.job == "finish" else table.job
        """The fate of a job whose server goes off duty, or None if the server finishes it as overtime."""
        self.lengths = iter(draws.shifts(station))  # yields inf for a last shift that never ends
        self._servers = table.servers
        # For each shift, this is the most servers on duty from then on: [1, 3, 2] gives [3, 3, 2].
        self._most_from = list(accumulate(reversed(table.servers), max))[::-1]
        self._repeats = table.repeat
        self.shift = 0  # the position of the present shift

    def advance(self) -> int:
        """Go on to the next shift, and return its number of servers."""
        self.shift = (self.shift + 1) % len(self._servers)
        return self._servers[self.shift]

    def most_to_come(self) -> int:
        """The most servers on duty in this shift or a later one."""
        return self._most_from[0 if self._repeats else self.shift]


class Server:
    """One server of a station. Its `number` counts from 1, and its `index` from 0.

    It is `blocked` while its `job` has finished but cannot leave, because the next station is full.
    """

    breakdown: Breakdown  # set only if the station has breakdowns

    def __init__(self, station: "Station", number: int):
        self.station = station
        self.number = number
        self.index = number - 1
        self.id = place_id(station.index, number)  # stands for the server in the log
        # The station keeps its idle servers in a list that is sorted by this key. The lowest-numbered server
        # is always used first, so it sorts to the end, where `pop` is cheap.
        self.idle_key = -number
        self.job: Job | None = None
        self.blocked = False
        self.up = True  # false from a failure to the end of its repair
        self.on_duty = number <= station.on_duty
        self.service_times: Iterator[float] | None = None  # its own, if the station has `service_by_server`
        self.uptime = math.inf  # the uptime that it has left
        self.fails_only_in_service = False  # true for failures on the busy clock or by chance
        if station.breakdown is not None:
            self.breakdown = station.breakdown
            self.fails_only_in_service = not station.breakdown.on_calendar_clock

    @property
    def serving(self) -> bool:
        """Whether it holds a job that has not finished."""
        return self.job is not None and not self.blocked

    def __repr__(self) -> str:
        return f"{self.station.name} {self.number}"


_FEW_STALE = 16  # It is not worth rebuilding the heap of `InService` to drop this few stale entries.


class InService:
    """The servers of a station whose jobs can be pre-empted: those that are on duty and serving.

    They are in a heap whose top has the least urgent job. An entry is not removed when its server's job or
    duty changes. It becomes *stale*, and is dropped when it reaches the top or when the heap is rebuilt.
    """

    def __init__(self, servers: list[Server]):
        self._servers = servers
        self._heap: list[tuple[float, int, int]] = []  # its entries come from `_entry`

    def add(self, server: Server) -> None:
        """Note that a server's job or duty has changed. It enters the heap only if it can be pre-empted."""
        entry = self._entry(server)
        if entry is not None:
            heappush(self._heap, entry)
        is_mostly_stale = len(self._heap) > _FEW_STALE + 2 * len(self._servers)
        if is_mostly_stale:
            self._heap = [entry for entry in map(self._entry, self._servers) if entry]
            heapify(self._heap)

    def least_urgent(self) -> Server | None:
        """Return the server whose job has the highest priority number, and of those the last to join."""
        while self._heap:
            entry = self._heap[0]
            _, _, index = entry
            server = self._servers[index]
            if entry == self._entry(server):
                return server
            heappop(self._heap)  # The entry is stale.
        return None

    @staticmethod
    def _entry(server: Server) -> tuple[float, int, int] | None:
        """Return the heap entry for the server as it is now, or None if it cannot be pre-empted."""
        if server.job is None or server.blocked or not server.on_duty:
            return None
        # A heap gives its least entry, so the priority and the order of joining are negated.
        return -server.job.source.priority, -server.job.order, server.index
