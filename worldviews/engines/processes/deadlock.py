"""Finds the deadlocked processes of a process engine, and says who waits for what.

Start at `deadlocked`, which works in two stages. It first finds the *stuck* processes, which wait for an
event that can never happen. Being stuck is not always a fault: a server that waits for work at the end of a
run is merely idle. So the second stage keeps only the processes that wait for a resource or for another
process, and the processes that keep them waiting.

A resource has a number of *units*, its capacity. A process *holds* those that it has been granted.

The event that a process waits for is its `target`. That may be a request for our `Resource` or for SimPy's,
another process, any other SimPy event, or a `Condition` such as `a | b` that combines these.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import simpy
from simpy.events import Condition
from simpy.resources.resource import Request as SimPyRequest

from worldviews.engines.processes.lifecycle import Process, ProcessTable
from worldviews.engines.processes.resources import Request
from worldviews.engines.processes.simpy_extensions import Hold

_MOST_NAMED = 8  # A message names at most this many holders of a resource.


class DeadlockWarning(UserWarning):
    """A run has ended with processes that wait for one another. A filter can make it an error."""


class Waiting(NamedTuple):
    """A suspended process's name, what it waits for in words and, if that is a resource, who holds it."""

    process: str
    waits_for: str
    held_by: tuple[str, ...]

    def __str__(self) -> str:
        text = f"{self.process} waits for {self.waits_for}"
        if self.held_by:
            text += ", held by " + ", ".join(self.held_by[:_MOST_NAMED])
        if len(self.held_by) > _MOST_NAMED:
            text += ", ..."
        return text


def deadlocked(table: ProcessTable) -> list[Process]:
    """Return the deadlocked processes, oldest first."""
    stuck = _StuckSearch(table).stuck_processes()
    in_deadlock = set()
    for process in stuck:
        for part in _pending_parts(process.target):
            if isinstance(part, Process):  # It waits for the end of that other process.
                in_deadlock.update([process, part])
            elif isinstance(part, Request | SimPyRequest):
                in_deadlock.add(process)
    # A stuck process also belongs to the deadlock if it holds units that another waits for.
    awaited_resources = {
        request.resource for process in stuck for request in _pending_requests(process.target)
    }
    for resource in awaited_resources:
        in_deadlock.update(holder for holder, _ in _holders(resource))
    return [process for process in table.alive if process in stuck and process in in_deadlock]


def deadlock_summary(deadlock: list[Waiting], now: float) -> dict[str, Any]:
    """Return a deadlock as plain data, for the statistics of a run."""
    return {"time": now, "waiting": list(map(str, deadlock))}


def describe_waits(processes: list[Process]) -> list[Waiting]:
    """Return what each of `processes` waits for and, if that is a resource, who holds it."""
    names_of_holders: dict[object, tuple[str, ...]] = {}  # a cache by resource, since a queue can be long
    rows = []
    for process in processes:
        held_by: tuple[str, ...] = ()
        requests = _pending_requests(process.target)
        if requests:
            resource = requests[0].resource
            if resource not in names_of_holders:
                names = [holder.name for holder, _ in _holders(resource) if holder is not None]
                names_of_holders[resource] = tuple(dict.fromkeys(names))  # without repeats
            held_by = names_of_holders[resource]
        rows.append(Waiting(process.name, process.waits_for, held_by))
    return rows


class _StuckSearch:
    """Finds the stuck processes by elimination.

    At first all count as stuck. A process is cleared if its event can happen without help from a stuck one.
    Passes over the remaining processes are repeated until one clears nobody.
    """

    def __init__(self, table: ProcessTable):
        self._processes = list(table.alive)
        self._stuck = set(table.alive)
        self._nothing_due = table.nothing_due()  # whether the model has run out of scheduled events
        self._blocked: dict[Any, set[Any]] = {}  # caches `_blocked_requests` by resource, for one pass

    def stuck_processes(self) -> set[Process]:
        suspects = self._processes
        while True:
            self._blocked.clear()
            for process in suspects:
                if self._can_happen(process.target):
                    self._stuck.remove(process)
            if len(self._stuck) == len(suspects):  # This pass has cleared nobody.
                return self._stuck
            # If A waits for B and B for C, one pass in the order C, B, A clears all three, but the opposite
            # order needs three passes. So the direction alternates.
            suspects = [process for process in reversed(suspects) if process in self._stuck]

    def _can_happen(self, event: simpy.Event) -> bool:
        """Whether `event` can happen even if none of the processes that still count as stuck ever runs."""
        # A `Hold` is a delay, which needs nobody's help. Even an infinite delay is intended, and so no fault.
        if event.triggered or isinstance(event, Hold):
            return True
        if isinstance(event, Condition):
            any_or_all = any if event._evaluate is Condition.any_events else all  # `a | b`, or else `a & b`
            return any_or_all(map(self._can_happen, event._events))
        if isinstance(event, Request | SimPyRequest):
            if event.resource not in self._blocked:
                self._blocked[event.resource] = self._blocked_requests(event.resource)
            return event not in self._blocked[event.resource]
        if isinstance(event, Process):
            return event not in self._stuck
        # It is a plain event. As long as any event is scheduled, some process might yet trigger this one.
        return not self._nothing_due

    def _blocked_requests(self, resource: Any) -> set[Any]:
        """Return the requests that cannot be granted while the stuck processes keep their units."""
        stuck_units = sum(units for holder, units in _holders(resource) if holder in self._stuck)
        if isinstance(resource, simpy.Resource):
            return set(resource.queue) if stuck_units >= resource.capacity else set()

        # The rest is for our own `Resource`, whose requests can be for several units.
        is_about_to_grant = resource._grant_signal.is_pending  # It will serve its queue in this instant.
        if not stuck_units or is_about_to_grant:
            return set()
        # A model can change the capacity, as for a night shift. While events are still scheduled, assume that
        # the capacity may return to its highest value so far.
        capacity = resource.capacity if self._nothing_due else resource._peak_capacity
        blocked: set[Any] = set()
        for _, _, request in sorted(resource._requests):  # from the head of the queue
            # Skip a request that has left the queue, or that will give up at its deadline.
            if not request.waiting or request.deadline is not None:
                continue
            # Nobody passes in the queue, so every request behind a blocked one is blocked too.
            if blocked or request.units > capacity - stuck_units:
                blocked.add(request)
        return blocked


def _pending_parts(event: simpy.Event) -> Iterator[Any]:
    """Yield the single events in `event`, such as `a` and `b` in `a | b`, that are yet to happen."""
    if isinstance(event, Condition):
        for part in event._events:
            yield from _pending_parts(part)
    elif not event.triggered:
        yield event


def _pending_requests(event: simpy.Event) -> list[Any]:
    return [part for part in _pending_parts(event) if isinstance(part, Request | SimPyRequest)]


def _holders(resource: Any) -> list[tuple[Any, int]]:
    """Return (process, number of units) for each granted request.

    The process is `None` for a SimPy request that was made outside any process.
    """
    if isinstance(resource, simpy.Resource):
        return [(request.proc, 1) for request in resource.users]
    return [(request.process, len(request.unit_numbers)) for request in resource._holders]
