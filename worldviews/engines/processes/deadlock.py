"""Finds the processes that wait for what can never come, and says who waits for what."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import simpy
from simpy.events import Condition
from simpy.resources.resource import Request as SimPyRequest

from worldviews.engines.processes.lifecycle import Process, ProcessTable
from worldviews.engines.processes.resources import Request
from worldviews.engines.processes.simpy_extensions import Hold

_MOST_NAMED = 8


class DeadlockWarning(UserWarning):
    """A run has ended with processes that wait for one another. A filter can make it an error."""


class Waiting(NamedTuple):
    """A suspended process, by name. `held_by` names those who hold the resource that it waits for."""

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


def summary(deadlock: list[Waiting], now: float) -> dict[str, Any]:
    """A deadlock as a program's statistics hold it."""
    return {"time": now, "waiting": list(map(str, deadlock))}


def described(processes: list[Process]) -> list[Waiting]:
    """What each of `processes` waits for, and who holds it."""
    names_of_holders: dict[object, tuple[str, ...]] = {}  # They are found once for a whole queue.
    rows = []
    for process in processes:
        held_by: tuple[str, ...] = ()
        requests = _requests(process.target)
        if requests:
            resource = requests[0].resource
            if resource not in names_of_holders:
                names = [holder.name for holder, _ in _holders(resource) if holder is not None]
                names_of_holders[resource] = tuple(dict.fromkeys(names))
            held_by = names_of_holders[resource]
        rows.append(Waiting(process.name, process.waits_for, held_by))
    return rows


def deadlocked(table: ProcessTable) -> list[Process]:
    """The processes that wait in vain for a unit or for another's end, and those that they wait for.

    A process that only waits for a SimPy event, as an idle server does, is left out unless another waits
    for it or for its units.
    """
    stuck = _Search(table).stuck_processes()
    in_deadlock = set()
    for process in stuck:
        for part in _parts(process.target):
            if isinstance(part, Process):
                in_deadlock.update([process, part])
            elif isinstance(part, Request | SimPyRequest):
                in_deadlock.add(process)
    awaited_resources = {request.resource for process in stuck for request in _requests(process.target)}
    for resource in awaited_resources:
        in_deadlock.update(holder for holder, _ in _holders(resource))
    return [process for process in table.alive if process in stuck and process in in_deadlock]


class _Search:
    """Finds the stuck processes by elimination.

    At first all count as stuck. A process is cleared if its event can come without help from a stuck one, and
    this is repeated until a whole pass clears none.
    """

    def __init__(self, table: ProcessTable):
        self._processes = list(table.alive)
        self._stuck = set(table.alive)
        self._nothing_due = table.nothing_due()
        self._blocked: dict[Any, set[Any]] = {}  # by resource, the requests found blocked in this pass

    def stuck_processes(self) -> set[Process]:
        suspects = self._processes
        while True:
            self._blocked.clear()
            for process in suspects:
                if self._can_come(process.target):
                    self._stuck.remove(process)
            if len(self._stuck) == len(suspects):
                return self._stuck
            # A chain of waits is cleared in one pass if that runs the right way, so the passes alternate.
            suspects = [process for process in reversed(suspects) if process in self._stuck]

    def _can_come(self, event: simpy.Event) -> bool:
        if event.triggered or isinstance(event, Hold):  # Even an endless hold is the model's intention.
            return True
        if isinstance(event, Condition):
            any_or_all = any if event._evaluate is Condition.any_events else all
            return any_or_all(map(self._can_come, event._events))
        if isinstance(event, Request | SimPyRequest):
            if event.resource not in self._blocked:
                self._blocked[event.resource] = self._blocked_requests(event.resource)
            return event not in self._blocked[event.resource]
        if isinstance(event, Process):
            return event not in self._stuck
        return not self._nothing_due  # Any process that is still to run might trigger it.

    def _blocked_requests(self, resource: Any) -> set[Any]:
        """The requests that cannot be granted while the stuck processes keep their units."""
        kept = sum(units for holder, units in _holders(resource) if holder in self._stuck)
        if isinstance(resource, simpy.Resource):
            return set(resource.queue) if kept >= resource.capacity else set()
        # The rest is for our own `Resource`. If it is about to grant in this instant, nobody is blocked yet.
        if not kept or resource._granting._sent:
            return set()
        # While anything is due, a shift may still bring the capacity back to its peak.
        capacity = resource.capacity if self._nothing_due else resource._peak_capacity
        blocked: set[Any] = set()
        for _, _, request in sorted(resource._requests):
            if not request.waiting or request.deadline is not None:  # One with a deadline can give up.
                continue
            if blocked or request.units > capacity - kept:  # Nobody passes a blocked request.
                blocked.add(request)
        return blocked


def _parts(event: simpy.Event) -> Iterator[Any]:
    """The single events in `event`, which may be such as `a | b`, that have not yet happened."""
    if isinstance(event, Condition):
        for part in event._events:
            yield from _parts(part)
    elif not event.triggered:
        yield event


def _requests(event: simpy.Event) -> list[Any]:
    return [part for part in _parts(event) if isinstance(part, Request | SimPyRequest)]


def _holders(resource: Any) -> list[tuple[Any, int]]:
    """For each granted request, its process and how many units it holds."""
    if isinstance(resource, simpy.Resource):
        return [(request.proc, 1) for request in resource.users]
    return [(request.process, len(request.numbers)) for request in resource._holders]
