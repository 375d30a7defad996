"""Resources that the processes of a user's model seize and release.

A `Resource` queues each `Request` and grants it units. Its statistics are in its base class `Usage`, which
also serves SimPy's own resources when they are watched.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import simpy

from worldviews.engines.base import NEVER, checked_delay, checked_priority, is_number
from worldviews.engines.processes.lifecycle import Process
from worldviews.engines.processes.simpy_extensions import GIVE_UP, GRANT, Timer, Wait
from worldviews.engines.statistics import HasNow, Tally, TimeWeighted
from worldviews.errors import SimulationError, bad_value
from worldviews.support.tables import Block, Displayed, Grid

_UNLIMITED = -1  # stands for an infinite capacity in a statistic
_FEW_WITHDRAWN = 32  # So many entries of requests that have left are not worth a sweep of the queue.


F = TypeVar("F", bound=Callable[..., Any])

_ADVICE_FOR_SIMPY_USERS = (
    "write `yield resource.seize()` and later `resource.release()`, "
    "or make a simpy.Resource and pass it to log.watch"
)


class Usage(Displayed):
    """How a resource has been used: its `utilization`, `waits`, `queue` and `busy`."""

    def __init__(self, engine: HasNow, name: str):
        self.name = name
        self.queue = TimeWeighted(engine, name="queue")
        """How many processes wait."""
        self.busy = TimeWeighted(engine, name="busy")
        """How many units are held."""
        self._on_offer = TimeWeighted(engine)  # the capacity, or more while some work overtime
        self.busy._reset_too = self._on_offer
        self.waits = Tally("wait")
        """From asking to being granted."""

    @property
    def utilization(self) -> float | None:
        """The share of the units' time in which they were held. Overtime counts as the units' time too."""
        mean, on_offer = self.busy.mean, self._on_offer
        # A constant capacity is taken as it is, since its mean over time would be rounded.
        units = on_offer.min if on_offer.min == on_offer.max else on_offer.mean
        if mean is None or not units or on_offer.min == _UNLIMITED:
            return None
        return mean / units

    def reset(self) -> None:
        """Count anew from now, as after a warm-up."""
        for statistic in (self.queue, self.busy, self.waits):
            statistic.reset()

    def tables(self) -> list[Block]:
        header = ("seized", "mean wait", "max wait", "mean queue", "max queue", "utilization")
        waits, queue = self.waits, self.queue
        row = (waits.count, waits.mean, waits.max, queue.mean, queue.max, self.utilization)
        return [Grid(self.name, header, [row], labels=0)]

    def _note_offer(self, capacity: float) -> None:
        self._on_offer.value = max(capacity, self.busy.value) if capacity < NEVER else _UNLIMITED


class Preempted(NamedTuple):
    """The `cause` of the `Interrupt` of a process that has lost `units` of `resource`, held `since` then."""

    resource: Any
    by: Process
    since: float
    units: int


class Request(Wait):
    """A seize: first a place in the queue of a resource, and then the units that it holds."""

    verb = "seize"
    deadline: Timer | None = None
    numbers: list[int]
    """Once granted, the units that it still holds: none after a pre-emption."""

    def __init__(self, process: Process, resource: Any, priority: float, units: int, preempts: bool):
        self.env = env = process.env
        self.callbacks = []
        self.process = process
        self.resource = resource
        self.priority = priority
        self.units = units
        self.preempts = preempts
        self.since = env._now  # when it was made, and then when it was granted
        self.waiting = True

    @property
    def waits_for(self) -> str:
        return str(self.resource.name if self.units == 1 else f"{self.units} units of {self.resource.name}")

    def __enter__(self) -> NoReturn:
        raise SimulationError(
            f"a seize of {self.resource.name} cannot head a with block; {_ADVICE_FOR_SIMPY_USERS}"
        )

    def __exit__(self, *error: object) -> None:
        """Python calls `__enter__` only if this exists too."""

    def abandon(self) -> None:
        """Its process has been resumed by something else, and so leaves the queue."""
        if self.waiting:
            self.resource._leave(self)
            self.callbacks = _Withdrawn()

    def give_up(self, _: object) -> None:
        if self.waiting:
            self.resource._leave(self)
            self.hand(None)


class _Withdrawn(list[Any]):
    """The callbacks of a request that will never be granted. To wait for it again would be to hang."""

    def append(self, callback: Any) -> None:
        raise SimulationError("it waits again for a seize that it had left the queue of; seize anew")


def given_by_position(
    unnamed: tuple[Any, ...], priority: float, patience: float | None
) -> tuple[float, float | None]:
    """The priority and the patience of a `seize` that was given them by position."""
    given_twice = priority != 0 or (len(unnamed) == 2 and patience is not None)
    if len(unnamed) > 2 or given_twice:
        raise TypeError("seize() takes only priority and patience by position, and each only once")
    first = unnamed[0]
    warnings.warn(
        f"seize takes {first!r} as a priority, not as a number of units; write priority={first!r} or units=",
        stacklevel=3,
    )
    if len(unnamed) == 2:
        patience = unnamed[1]
    return first, patience


def positional_too(seize: F) -> F:
    """Give `seize` a signature in which `priority` and `patience` can be passed by position.

    The function itself takes them through `*unnamed`, so that it can warn of such a call: `seize(2)` is
    easily meant as two units.
    """
    signature = inspect.signature(seize)
    resource, _unnamed, priority, patience, *rest = signature.parameters.values()
    positional = [parameter.replace(kind=resource.kind) for parameter in (priority, patience)]
    vars(seize)["__signature__"] = signature.replace(parameters=[resource, *positional, *rest])
    return seize


if TYPE_CHECKING:
    from worldviews.engines.process import ProcessEngine


class Resource(Usage):
    """`capacity` units, numbered from 1, that go to processes by priority and then in order of asking.

    A unit is granted late in its instant, so that all who come together are in the queue before it is.
    Nobody passes the head of the queue, even if it needs more units than are free.
    """

    def __init__(self, engine: "ProcessEngine", name: str = "the resource", capacity: float = 1):
        if not hasattr(engine, "_processes"):
            raise bad_value(engine, "must be a ProcessEngine; on the others, keep a count", "engine")
        if not isinstance(name, str):
            raise bad_value(name, "must be text; the number of units is capacity", "name")
        super().__init__(engine, name)
        self._processes = engine._processes
        self._requests: list[tuple[float, int, Request]] = []  # a heap, by priority and then serial number
        self._holders: dict[Request, None] = {}  # in the order of granting
        self._preempting = 0  # how many of those who wait may pre-empt
        self._has_preempted = False
        self._serials = count()
        self._returned: list[int] = []  # a heap of the free units that have been used before
        self._granting = engine.signal(GRANT, self._grant)
        self._peak_capacity: float = 0  # the greatest capacity so far
        self.capacity = capacity

    @property
    def capacity(self) -> float:
        """The number of units. It can be assigned at any time, even 0. Those who hold one keep it."""
        return self._capacity

    @capacity.setter
    def capacity(self, capacity: float) -> None:
        self._capacity = _checked_capacity(capacity)
        self._peak_capacity = max(self._peak_capacity, capacity)
        self._note_offer(capacity)
        self._offer()

    @positional_too
    def seize(
        self,
        *unnamed: Any,
        priority: float = 0,
        patience: float | None = None,
        units: int = 1,
        preempt: bool = False,
    ) -> simpy.Event:
        """The event for a process to yield, to get `units` all at once. Its value is their lowest number.

        If `patience` runs out first, the value is `None`. An interrupt takes the process out of the queue.

        With `preempt`, at the head of the queue it takes what it lacks from holders of a higher priority
        number: the highest first, and among equals the latest. Each loses all the units of that seize, and
        gets an `Interrupt` whose cause is a `Preempted`.
        """
        if unnamed:
            priority, patience = given_by_position(unnamed, priority, patience)
        processes = self._processes
        if processes.closed:
            return processes.env.event()
        process = processes.env._active_proc
        if type(process) is not Process:
            process = processes.active(f"seize {self.name}")
        if type(priority) is not int:
            checked_priority(priority)
        if type(units) is not int or units != 1:
            # If the capacity has been 0 so far, nobody can tell how many units it will have.
            most = self._peak_capacity if self._peak_capacity > 0 else NEVER
            units = self._checked_units(units, most, "it has ever had")
        request = Request(process, self, priority, units, preempt)
        if patience is not None and checked_delay(patience) < NEVER:
            request.deadline = Timer(request.env, float(patience), GIVE_UP)
            request.deadline.callbacks.append(request.give_up)
        if self._has_preempted:
            self._forget_losses(process)
        heappush(self._requests, (priority, next(self._serials), request))
        if preempt:
            self._preempting += 1
        self.queue._set(self.queue._value + 1)
        self._offer()
        process.expected.append(request)
        return request

    def release(self, *, units: int | None = None) -> None:
        """Give back what the active process seized last, or so many `units` of all that it holds.

        It does no harm to release what has been lost to pre-emption, as in a `finally` block.
        """
        processes = self._processes
        if processes.closed or isinstance(sys.exception(), GeneratorExit):
            return  # This is a `finally` block after the run, which must not disturb the statistics.
        process = processes.env._active_proc
        if type(process) is not Process:
            process = processes.active(f"release {self.name}")
        for request in reversed(process.held):
            if request.resource is self:
                break
        else:
            raise SimulationError(f"it releases {self.name}, which it has not seized")
        if units is None or not request.numbers:
            del process.held[request]
            self._take_back(request, len(request.numbers))
        else:
            self._release_units(process, units)
        self._offer()

    def request(self, *args: Any, **options: Any) -> NoReturn:
        """Refused with advice, since this is no `simpy.Resource`."""
        raise SimulationError(f"{self.name} has no request(); {_ADVICE_FOR_SIMPY_USERS}")

    def _checked_units(self, units: Any, most: float, whose: str) -> int:
        if not (is_number(units) and units >= 1 and units % 1 == 0):
            raise SimulationError(f"units={units!r} of {self.name} is not a whole number from 1 up")
        if units > most:
            raise SimulationError(f"units={units!r} of {self.name} is more than the {most:g} that {whose}")
        return int(units)

    def _forget_losses(self, process: Process) -> None:
        """A process that seizes again need not release what it has lost here to pre-emption."""
        for request in list(process.held):
            if request.resource is self and not request.numbers:
                del process.held[request]

    def _release_units(self, process: Process, units: int) -> None:
        """Take back so many of the units that `process` holds, the latest first."""
        requests = [request for request in process.held if request.resource is self and request.numbers]
        units_held = sum(len(request.numbers) for request in requests)
        left = self._checked_units(units, units_held, "the process holds")
        while left:
            request = requests.pop()
            taken = min(left, len(request.numbers))
            self._take_back(request, taken)
            left -= taken
            if not request.numbers:
                del process.held[request]

    def _offer(self) -> None:
        """Have `_grant` called later in this instant, if it might find something to do."""
        if self.queue._value and (self.busy._value < self._capacity or self._preempting):
            self._granting.send()

    def _grant(self) -> None:
        """Serve the head of the queue, if its units are free or can be taken from others."""
        if not self.queue._value:
            return
        _, _, request = self._requests[0]
        while not request.waiting:  # It has left the queue.
            heappop(self._requests)
            _, _, request = self._requests[0]
        lacking = self.busy._value + request.units - self._capacity
        if lacking > 0 and not (request.preempts and self._preempt(request, lacking)):
            return
        heappop(self._requests)
        self._withdraw(request)
        request.numbers = self._take_units(request.units)
        self._holders[request] = None
        request.process.held[request] = None
        now = request.env._now
        self.waits.add(now - request.since)
        request.since = now
        request.hand(request.numbers[0])
        self._offer()

    def _take_units(self, units: int) -> list[int]:
        """Make the lowest free units busy, and return their numbers."""
        busy = int(self.busy._value)
        numbers: list[int] = []
        while len(numbers) < units:
            busy += 1
            # If none has been returned, the busy units are numbered from 1 without a gap.
            numbers.append(heappop(self._returned) if self._returned else busy)
        self.busy._set(busy)
        return numbers

    def _preempt(self, request: Request, lacking: float) -> bool:
        """Free what `request` lacks, if that can be done; otherwise disturb nobody."""
        victims = [
            holder
            for holder in self._holders
            if holder.priority > request.priority and holder.process is not request.process
        ]
        # The last is taken first: the highest priority number and, as the sort is stable, the latest grant.
        victims.sort(key=lambda victim: victim.priority)
        if sum(len(victim.numbers) for victim in victims) < lacking:
            return False
        self._has_preempted = True
        losses: dict[Process, Preempted] = {}  # A process is interrupted once, however many seizes it loses.
        while lacking > 0:
            victim = victims.pop()
            lost = len(victim.numbers)
            self._take_back(victim, lost)
            lacking -= lost
            if victim.process in losses:
                lost += losses[victim.process].units
            losses[victim.process] = Preempted(self, request.process, victim.since, lost)
        for process, loss in losses.items():
            process.interrupt(loss)
        return True

    def _take_back(self, request: Request, units: int) -> None:
        kept = len(request.numbers) - units
        while len(request.numbers) > kept:
            heappush(self._returned, request.numbers.pop())
        if not kept:
            self._holders.pop(request, None)
        was_busy = self.busy._value
        self.busy._set(was_busy - units)
        if was_busy > self._capacity:  # Some overtime has ended.
            self._note_offer(self._capacity)

    def _withdraw(self, request: Request) -> None:
        """`request` stops waiting, whether it is served or not."""
        request.waiting = False
        if request.preempts:
            self._preempting -= 1
        self.queue._set(self.queue._value - 1)
        if request.deadline is not None and not request.deadline.processed:
            request.deadline.callbacks.clear()

    def _leave(self, request: Request) -> None:
        """`request` leaves the queue unserved. Smaller requests behind it may now be granted."""
        self._withdraw(request)
        self._offer()
        # Removing its entry would take a search. `_grant` skips it instead, unless too many pile up.
        if len(self._requests) > _FEW_WITHDRAWN + 2 * self.queue.value:
            self._requests = [
                (priority, serial, one) for priority, serial, one in self._requests if one.waiting
            ]
            heapify(self._requests)


def _checked_capacity(capacity: float) -> float:
    if not (is_number(capacity) and capacity >= 0 and (capacity == NEVER or capacity % 1 == 0)):
        raise bad_value(capacity, "must be a whole number from 0 up, or inf", "capacity")
    return capacity
