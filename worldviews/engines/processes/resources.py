"""Resources that the processes of a user's model seize and release.

Start at `Resource`. Its `seize` queues a `Request`, which is the SimPy event that the process waits for.
Units are never handed out there and then. Whatever might allow a grant calls `_schedule_grant`, and `_grant`
runs later in the same instant, once the other processes that are due have had their turn to join the queue.

A granted request is kept in its process's `held`, an ordered set, until it is released. `NEVER` is infinity,
and so also stands for an unlimited capacity.

The statistics are in the base class `Usage`, which also keeps those of a `simpy.Resource` that is passed to
`log.watch`. The code reads and writes a statistic by `_value` and `_set`, which are faster than its property
`value`.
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

if TYPE_CHECKING:
    from worldviews.engines.process import ProcessEngine

_UNLIMITED = -1  # stands for an infinite capacity in a statistic, which takes only finite values
_FEW_STALE = 32  # It is not worth rebuilding a queue's heap to drop this few requests that have left.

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
        # The divisor of the utilization. It is the capacity, except in *overtime*: when the capacity is cut
        # below the number of units held, their holders keep them, and those units count as available too.
        self._available = TimeWeighted(engine)
        self.busy._reset_too = self._available  # They are reset together, so they cover the same time.
        self.waits = Tally("wait")
        """The time from each request to its grant."""

    @property
    def utilization(self) -> float | None:
        """The mean number of units held, divided by the mean number available, which includes overtime.

        It is `None` if no time has passed, if no unit was available, or if the capacity was ever infinite.
        """
        available = self._available
        # A constant capacity is taken as it is, since its mean over time could have a rounding error.
        mean_available = available.min if available.min == available.max else available.mean
        mean_busy = self.busy.mean
        if mean_busy is None or not mean_available or available.min == _UNLIMITED:
            return None
        return mean_busy / mean_available

    def reset(self) -> None:
        """Count anew from now, as after a warm-up."""
        for statistic in (self.queue, self.busy, self.waits):
            statistic.reset()

    def tables(self) -> list[Block]:
        header = ("seized", "mean wait", "max wait", "mean queue", "max queue", "utilization")
        waits, queue = self.waits, self.queue
        row = (waits.count, waits.mean, waits.max, queue.mean, queue.max, self.utilization)
        return [Grid(self.name, header, [row], labels=0)]

    def _note_capacity(self, capacity: float) -> None:
        """Update the number of units available, after a change of capacity or during overtime."""
        self._available.value = max(capacity, self.busy.value) if capacity < NEVER else _UNLIMITED


class Preempted(NamedTuple):
    """The `cause` of the `Interrupt` that a process gets when its units are taken by pre-emption.

    The process `by` has taken `units` units of `resource`, which had been held from the time `since`.
    """

    resource: Any
    by: Process
    since: float
    units: int


class Request(Wait):
    """One call of `seize`. It waits in the queue of a resource, and once granted it holds the units.

    As an event, it happens when `hand` is called with the value for the process to receive.
    """

    verb = "seize"  # for messages, as in "it never waited for its seize"
    deadline: Timer | None = None
    """The timer for the end of its patience, if it has one."""
    unit_numbers: list[int]
    """Set when it is granted: the units that it still holds, which are none after a pre-emption."""

    def __init__(self, process: Process, resource: Any, priority: float, units: int, preempts: bool):
        self.env = env = process.env  # `Event.__init__` is written out rather than called, for speed.
        self.callbacks = []
        self.process = process
        self.resource = resource
        self.priority = priority
        self.units = units
        self.preempts = preempts
        self.since = env._now  # when it was made, and then when it was granted
        self.waiting = True  # until it is granted or leaves the queue

    @property
    def waits_for(self) -> str:
        return str(self.resource.name if self.units == 1 else f"{self.units} units of {self.resource.name}")

    def __enter__(self) -> NoReturn:
        """Refuse `with resource.seize():`, which users of SimPy write by habit."""
        raise SimulationError(
            f"a seize of {self.resource.name} cannot head a with block; {_ADVICE_FOR_SIMPY_USERS}"
        )

    def __exit__(self, *error: object) -> None:
        """Python calls `__enter__` only if this exists too."""

    def abandon(self) -> None:
        """Leave the queue, because something else, such as an interrupt, has resumed the process."""
        if self.waiting:
            self.resource._leave_unserved(self)
            self.callbacks = _CallbacksOfAbandoned()

    def give_up(self, _: object) -> None:
        """Leave the queue and resume the process with `None`. This is the callback of the `deadline`."""
        if self.waiting:
            self.resource._leave_unserved(self)
            self.hand(None)


class _CallbacksOfAbandoned(list[Any]):
    """The callbacks of an abandoned request. They refuse a process that waits again, as it would hang."""

    def append(self, callback: Any) -> None:
        raise SimulationError("it waits again for a seize that it had left the queue of; seize anew")


def priority_and_patience_by_position(
    unnamed: tuple[Any, ...], priority: float, patience: float | None
) -> tuple[float, float | None]:
    """Return the priority and the patience of a call such as `seize(2)` or `seize(2, 10)`, with a warning.

    Such a call is allowed, but its author may well have meant two units. `seize` therefore collects its
    positional arguments as `unnamed`, to tell them from the keywords `priority` and `patience`.
    """
    given_twice = priority != 0 or (len(unnamed) == 2 and patience is not None)
    if len(unnamed) > 2 or given_twice:
        raise TypeError("seize() takes only priority and patience by position, and each only once")
    priority = unnamed[0]
    warnings.warn(
        f"seize takes {priority!r} as a priority, not as a number of units; "
        f"write priority={priority!r} or units=",
        stacklevel=3,
    )
    if len(unnamed) == 2:
        patience = unnamed[1]
    return priority, patience


def with_positional_signature(seize: F) -> F:
    """Have `help` and `inspect` show `seize(resource, priority, patience, *, ...)`, without `*unnamed`."""
    signature = inspect.signature(seize)
    resource, _unnamed, priority, patience, *rest = signature.parameters.values()
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [resource, priority.replace(kind=kind), patience.replace(kind=kind), *rest]
    vars(seize)["__signature__"] = signature.replace(parameters=parameters)
    return seize


class Resource(Usage):
    """`capacity` units, numbered from 1, that go to processes by priority and then in order of asking.

    Units are granted late in an instant, so that all who come at one time are queued before any is served.
    Nobody passes the head of the queue, even if it needs more units than are free.
    """

    def __init__(self, engine: "ProcessEngine", name: str = "the resource", capacity: float = 1):
        if not hasattr(engine, "_processes"):
            raise bad_value(engine, "must be a ProcessEngine; on the others, keep a count", "engine")
        if not isinstance(name, str):
            raise bad_value(name, "must be text; the number of units is capacity", "name")
        super().__init__(engine, name)
        self._processes = engine._processes  # This knows the running process, and whether the run is over.
        # The queue is a heap of (priority, serial number, request). A request that leaves unserved stays in
        # it as a stale entry, since removing it would take a search. The statistic `queue` has the number who
        # really wait.
        self._requests: list[tuple[float, int, Request]] = []
        self._serials = count()
        self._holders: dict[Request, None] = {}  # an ordered set, in the order of granting
        self._preemptors_waiting = 0  # how many of the waiting requests may pre-empt
        self._has_preempted = False  # Until it has, `seize` can skip `_forget_losses`.
        self._free_numbers: list[int] = []  # a heap of the units that have been used and are free again
        self._grant_signal = engine.signal(GRANT, self._grant)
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
        self._note_capacity(capacity)
        self._schedule_grant()

    @with_positional_signature
    def seize(
        self,
        *unnamed: Any,
        priority: float = 0,
        patience: float | None = None,
        units: int = 1,
        preempt: bool = False,
    ) -> simpy.Event:
        """Return the event for a process to yield, to get `units` at once. Its value is their lowest number.

        If `patience` runs out first, the value is `None`. An interrupt takes the process out of the queue.

        With `preempt`, a request at the head of the queue takes the units that it lacks from holders with a
        higher priority number: the highest first, and among equals the latest. Each of them loses all the
        units of that seize, and gets an `Interrupt` whose cause is a `Preempted`.
        """
        if unnamed:
            priority, patience = priority_and_patience_by_position(unnamed, priority, patience)
        processes = self._processes
        if processes.closed:  # The caller is a `finally` block after the run. Its event will never happen.
            return processes.env.event()

        # Calls take time, so each of the three checks below is called only if a quick test fails.
        process = processes.env._active_proc
        if type(process) is not Process:
            process = processes.active(f"seize {self.name}")  # This raises if the caller may not seize.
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
            self._preemptors_waiting += 1
        self.queue._set(self.queue._value + 1)
        self._schedule_grant()
        process.holds_and_seizes.append(request)  # The process checks this list for a forgotten `yield`.
        return request

    def release(self, *, units: int | None = None) -> None:
        """Give back what the active process seized last, or so many `units` of all that it holds.

        It does no harm to release what has been lost to pre-emption, as in a `finally` block.
        """
        processes = self._processes
        # After the run, a process's `finally` block runs when the engine is closed or when Python collects
        # the generator. A release from there must not disturb the statistics.
        if processes.closed or isinstance(sys.exception(), GeneratorExit):
            return
        process = processes.env._active_proc
        if type(process) is not Process:
            process = processes.active(f"release {self.name}")  # This raises if the caller may not release.
        for request in reversed(process.held):  # Find the latest seize of this resource.
            if request.resource is self:
                break
        else:
            raise SimulationError(f"it releases {self.name}, which it has not seized")
        was_preempted = not request.unit_numbers
        if units is None or was_preempted:
            del process.held[request]
            self._take_back(request, len(request.unit_numbers))
        else:
            self._release_units(process, units)
        self._schedule_grant()

    def request(self, *args: Any, **options: Any) -> NoReturn:
        """Raise an error with advice for users of SimPy, whose resources have this method."""
        raise SimulationError(f"{self.name} has no request(); {_ADVICE_FOR_SIMPY_USERS}")

    def _checked_units(self, units: Any, most: float, most_is: str) -> int:
        """Return `units` as an int from 1 to `most`, or raise. `most_is` explains the limit in the error."""
        if not (is_number(units) and units >= 1 and units % 1 == 0):
            raise SimulationError(f"units={units!r} of {self.name} is not a whole number from 1 up")
        if units > most:
            raise SimulationError(f"units={units!r} of {self.name} is more than the {most:g} that {most_is}")
        return int(units)

    def _forget_losses(self, process: Process) -> None:
        """Drop the seizes that `process` has lost here to pre-emption, now that it seizes again.

        They were kept only so that releasing them would be harmless.
        """
        for request in list(process.held):
            if request.resource is self and not request.unit_numbers:
                del process.held[request]

    def _release_units(self, process: Process, units: int) -> None:
        """Take back `units` of the units that `process` holds, starting with its latest seize."""
        requests = [request for request in process.held if request.resource is self and request.unit_numbers]
        units_held = sum(len(request.unit_numbers) for request in requests)
        left = self._checked_units(units, units_held, "the process holds")
        while left:
            request = requests.pop()
            taken = min(left, len(request.unit_numbers))
            self._take_back(request, taken)
            left -= taken
            if not request.unit_numbers:
                del process.held[request]

    def _schedule_grant(self) -> None:
        """Have `_grant` called later in this instant, if anyone waits and a unit is free or may be taken."""
        if self.queue._value and (self.busy._value < self._capacity or self._preemptors_waiting):
            self._grant_signal.send()

    def _grant(self) -> None:
        """Serve the head of the queue, if its units are free or can be taken from others."""
        if not self.queue._value:
            return
        _, _, request = self._requests[0]
        while not request.waiting:  # It has left the queue.
            heappop(self._requests)
            _, _, request = self._requests[0]
        lacking = self.busy._value + request.units - self._capacity
        if lacking > 0:
            has_made_room = request.preempts and self._preempt(request, lacking)
            if not has_made_room:
                return
        heappop(self._requests)
        self._stop_waiting(request)
        request.unit_numbers = self._take_units(request.units)
        self._holders[request] = None
        request.process.held[request] = None
        now = request.env._now
        self.waits.add(now - request.since)
        request.since = now
        request.hand(request.unit_numbers[0])
        self._schedule_grant()  # The next in the queue is considered after this process has run.

    def _take_units(self, units: int) -> list[int]:
        """Make the lowest free units busy, and return their numbers."""
        busy = int(self.busy._value)
        numbers: list[int] = []
        while len(numbers) < units:
            busy += 1
            # If no used unit is free, those held are numbered from 1 without a gap, so the next is `busy`.
            numbers.append(heappop(self._free_numbers) if self._free_numbers else busy)
        self.busy._set(busy)
        return numbers

    def _preempt(self, request: Request, lacking: float) -> bool:
        """Take at least `lacking` units from less urgent holders, for `request`, and return true.

        If they hold too few, take none and return false.
        """
        victims = [
            holder
            for holder in self._holders
            if holder.priority > request.priority and holder.process is not request.process
        ]
        # Victims are popped from the end: the highest priority number first and, since the sort is stable,
        # the latest grant among equals.
        victims.sort(key=lambda victim: victim.priority)
        if sum(len(victim.unit_numbers) for victim in victims) < lacking:
            return False
        self._has_preempted = True
        losses: dict[Process, Preempted] = {}  # A process is interrupted once, however many seizes it loses.
        while lacking > 0:
            victim = victims.pop()
            lost = len(victim.unit_numbers)
            self._take_back(victim, lost)
            lacking -= lost
            if victim.process in losses:
                lost += losses[victim.process].units
            losses[victim.process] = Preempted(self, request.process, victim.since, lost)
        for process, loss in losses.items():
            process.interrupt(loss)
        return True

    def _take_back(self, request: Request, units: int) -> None:
        """Free the last `units` of the units that `request` holds."""
        kept = len(request.unit_numbers) - units
        while len(request.unit_numbers) > kept:
            heappush(self._free_numbers, request.unit_numbers.pop())
        if not kept:
            self._holders.pop(request, None)
        was_busy = self.busy._value
        self.busy._set(was_busy - units)
        if was_busy > self._capacity:  # Some overtime has ended.
            self._note_capacity(self._capacity)

    def _stop_waiting(self, request: Request) -> None:
        """Count `request` out of the queue, whether it is served or not, and disarm its deadline."""
        request.waiting = False
        if request.preempts:
            self._preemptors_waiting -= 1
        self.queue._set(self.queue._value - 1)
        if request.deadline is not None and not request.deadline.processed:
            request.deadline.callbacks.clear()

    def _leave_unserved(self, request: Request) -> None:
        self._stop_waiting(request)
        self._schedule_grant()  # Smaller requests behind this one may now be served.
        # Its entry stays in the heap for `_grant` to skip. Once most entries are stale, drop them together.
        if len(self._requests) > _FEW_STALE + 2 * self.queue.value:
            self._requests = [
                (priority, serial, queued) for priority, serial, queued in self._requests if queued.waiting
            ]
            heapify(self._requests)


def _checked_capacity(capacity: float) -> float:
    if not (is_number(capacity) and capacity >= 0 and (capacity == NEVER or capacity % 1 == 0)):
        raise bad_value(capacity, "must be a whole number from 0 up, or inf", "capacity")
    return capacity
