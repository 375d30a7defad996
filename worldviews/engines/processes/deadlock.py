"""Finds the processes that wait for what can never come, and says who waits for what."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import simpy
from simpy.events import Condition
from simpy.resources.resource import Request as SimPyRequest

from worldviews.engines.processes.lifecycle import Lives, Process
from worldviews.engines.processes.resources import Request
from worldviews.engines.processes.timers import Hold

_MOST_NAMED = 8


class DeadlockWarning(UserWarning):
    """A run has ended with processes that wait for one another. A filter can make it an error."""


class Waiting(NamedTuple):
    """A suspended process, by name. `held_by` names those who hold the resource that it waits for."""

    process: str
    waits_for: str
    held_by: tuple[str, ...]

    def __str__(self) -> str:
        holders = ", ".join(self.held_by[:_MOST_NAMED])
        if len(self.held_by) > _MOST_NAMED:
            holders += ", ..."
        return f"{self.process} waits for {self.waits_for}" + (f", held by {holders}" if holders else "")


def summary(deadlock: list[Waiting], now: float) -> dict[str, Any]:
    """A deadlock as a program's statistics hold it."""
    return {"time": now, "waiting": list(map(str, deadlock))}


def described(processes: list[Process]) -> list[Waiting]:
    holders: dict[object, tuple[str, ...]] = {None: ()}  # by resource, since a whole queue has the same
    rows = []
    for process in processes:
        request = next(_requests(process.target), None)
        resource = request and request.resource
        if resource not in holders:
            holders[resource] = tuple(
                dict.fromkeys(holder.name for holder, _ in _holders(resource) if holder)
            )
        rows.append(Waiting(process.name, process.waits_for, holders[resource]))
    return rows


def deadlocked(lives: Lives) -> list[Process]:
    """The processes that wait in vain for a unit or for another's end, and those that they wait for.

    All are suspects at first. One is cleared if what it waits for can come without any suspect's help.
    """
    search = _Search(lives)
    suspects = list(lives.alive)
    while len(left := search.still_stuck(suspects)) < len(suspects):
        suspects = left[::-1]  # a chain of waits is cleared in one pass if that runs the right way
    # One that only waits for a SimPy event, as an idle server does, is no part of it unless it is in the way.
    awaited = {part for process in suspects for part in _parts(process.target)}
    resources = {request.resource for process in suspects for request in _requests(process.target)}
    holders = {holder for resource in resources for holder, _ in _holders(resource)}
    return [
        process
        for process in lives.alive
        if process in search.stuck
        and (
            process in holders
            or process in awaited
            or any(isinstance(part, Request | SimPyRequest | Process) for part in _parts(process.target))
        )
    ]


class _Search:
    def __init__(self, lives: Lives):
        self.stuck = set(lives.alive)
        self._at_rest = lives.nothing_due()
        self._blocked: dict[Any, set[Any]] = {}

    def still_stuck(self, suspects: list[Process]) -> list[Process]:
        self._blocked.clear()
        for process in suspects:
            if self._can_come(process.target):
                self.stuck.remove(process)
        return [process for process in suspects if process in self.stuck]

    def _can_come(self, event: simpy.Event) -> bool:
        if event.triggered or isinstance(event, Hold):  # an endless hold is meant to be so
            return True
        if isinstance(event, Condition):
            either = any if event._evaluate is Condition.any_events else all
            return either(map(self._can_come, event._events))
        if isinstance(event, Request | SimPyRequest):
            if event.resource not in self._blocked:
                self._blocked[event.resource] = self._blocked_at(event.resource)
            return event not in self._blocked[event.resource]
        if isinstance(event, Process):
            return event not in self.stuck
        return not self._at_rest

    def _blocked_at(self, resource: Any) -> set[Any]:
        kept = sum(units for holder, units in _holders(resource) if holder in self.stuck)
        if isinstance(resource, simpy.Resource):
            return set(resource.queue) if kept >= resource.capacity else set()
        if not kept or resource._granting._sent:
            return set()
        free = (resource.capacity if self._at_rest else resource._most) - kept  # a shift may bring units back
        blocked: set[Any] = set()
        for _, _, request in sorted(resource._requests):
            if request.waiting and request.deadline is None and (blocked or request.units > free):
                blocked.add(request)
        return blocked


def _parts(event: simpy.Event) -> Iterator[Any]:
    if isinstance(event, Condition):
        for part in event._events:
            yield from _parts(part)
    elif not event.triggered:
        yield event


def _requests(event: simpy.Event) -> Iterator[Any]:
    return (part for part in _parts(event) if isinstance(part, Request | SimPyRequest))


def _holders(resource: Any) -> list[tuple[Any, int]]:
    if isinstance(resource, simpy.Resource):
        return [(request.proc, 1) for request in resource.users]
    return [(request.process, len(request.numbers)) for request in resource._holders]
