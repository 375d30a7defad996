"""Resources that the processes of a user's model seize and release."""

import sys
from heapq import heapify, heappop, heappush
from itertools import count
from typing import TYPE_CHECKING, Any

import simpy

from worldviews.engines.base import NEVER, checked_delay, checked_priority, is_number
from worldviews.engines.processes.named import Process
from worldviews.engines.processes.timers import GIVE_UP, GRANT, Timer, Wait
from worldviews.engines.statistics import Tally, TimeWeighted
from worldviews.errors import SimulationError, refuse
from worldviews.support.tables import Block, Displayed, Grid

if TYPE_CHECKING:
    from worldviews.engines.process import ProcessEngine


class _Request(Wait):
    def __init__(self, process: Process, resource: str):
        super().__init__(process.env)
        self.waits_for = resource
        self.process = process
        self.since = process.env.now
        self.waiting = True
        self.deadline: Timer | None = None


class _Withdrawn(list[Any]):
    """The callbacks of a request that will never be granted. To wait for it again would be to hang."""

    def append(self, callback: Any) -> None:
        raise SimulationError("it waits again for a seize that it had left the queue of; seize anew")


class Resource(Displayed):
    """`capacity` units, numbered from 1, that go to processes by priority and then in order of asking.

    A unit is granted late in its instant, so that all who come together are in the queue before it is.
    """

    def __init__(self, engine: "ProcessEngine", name: str = "the resource", capacity: float = 1):
        if not hasattr(engine, "lives"):
            raise refuse(engine, "must be a ProcessEngine; on the others, keep a count", "engine")
        if not isinstance(name, str):
            raise refuse(name, "must be text; the number of units is capacity", "name")
        if not (is_number(capacity) and capacity >= 1 and (capacity == NEVER or capacity % 1 == 0)):
            raise refuse(capacity, "must be a whole number from 1 up, or inf", "capacity")
        self.name = name
        self.capacity = capacity
        self.queue = TimeWeighted(engine, name="queue")
        """How many processes wait."""
        self.busy = TimeWeighted(engine, name="busy")
        """How many units are held."""
        self.waits = Tally("wait")
        """From asking to being granted."""
        self._lives = engine.lives
        self._requests: list[tuple[float, int, _Request]] = []
        self._serials = count()
        self._returned: list[int] = []  # the free units below the highest ever used
        self._granting = engine.signal(GRANT, self._grant)

    def seize(self, priority: float = 0, patience: float | None = None) -> simpy.Event:
        """The event for a process to yield, to get a unit. Its value is the unit's number.

        If `patience` runs out first, the value is `None`. An interrupt takes the process out of the queue.
        """
        if self._lives.closed:
            return self._lives.env.event()
        request = _Request(self._lives.active(f"seize {self.name}"), self.name)
        entry = checked_priority(priority), next(self._serials), request
        if patience is not None and checked_delay(patience) < NEVER:
            request.deadline = Timer(request.env, float(patience), GIVE_UP)
            request.deadline.callbacks.append(lambda _: self._give_up(request))
        heappush(self._requests, entry)
        self.queue.value += 1
        self._offer()
        return self._lives.expect(request, "seize", self._abandon)

    def release(self) -> None:
        """Give back the unit that the active process seized last."""
        if self._lives.closed or isinstance(sys.exception(), GeneratorExit):
            return  # from a `finally` block after the run, which must not disturb the statistics
        held = self._lives.active(f"release {self.name}").held
        for index in reversed(range(len(held))):
            if held[index][0] is self:
                heappush(self._returned, held.pop(index)[1])
                self.busy.value -= 1
                self._offer()
                return
        raise SimulationError(f"it releases {self.name}, which it has not seized")

    @property
    def utilization(self) -> float | None:
        """The share of the units' time in which they were held."""
        mean = self.busy.mean
        return None if mean is None or self.capacity == NEVER else mean / self.capacity

    def reset(self) -> None:
        """Count anew from now, as after a warm-up."""
        for statistic in (self.queue, self.busy, self.waits):
            statistic.reset()

    def tables(self) -> list[Block]:
        header = ("seized", "mean wait", "max wait", "mean queue", "max queue", "utilization")
        waits, queue = self.waits, self.queue
        row = (waits.count, waits.mean, waits.max, queue.mean, queue.max, self.utilization)
        return [Grid(self.name, header, [row], labels=0)]

    def _offer(self) -> None:
        if self.queue.value and self.busy.value < self.capacity:
            self._granting.send()

    def _grant(self) -> None:
        if not self.queue.value:
            return
        request = heappop(self._requests)[2]
        while not request.waiting:
            request = heappop(self._requests)[2]
        self._withdraw(request)
        self.busy.value += 1
        unit = heappop(self._returned) if self._returned else int(self.busy.value)
        request.process.held.append((self, unit))
        self.waits.add(request.env.now - request.since)
        request.hand(unit)
        self._offer()

    def _give_up(self, request: _Request) -> None:
        if request.waiting:
            self._withdraw(request)
            request.hand(None)

    def _abandon(self, request: _Request) -> None:
        if request.waiting:
            self._withdraw(request)
            request.callbacks = _Withdrawn()

    def _withdraw(self, request: _Request) -> None:
        request.waiting = False
        self.queue.value -= 1
        if request.deadline is not None and not request.deadline.processed:
            request.deadline.callbacks.clear()
        # Its entry is left to be skipped, and swept out once the dead are the greater part.
        if len(self._requests) > 32 + 2 * self.queue.value:
            self._requests = [entry for entry in self._requests if entry[2].waiting]
            heapify(self._requests)
