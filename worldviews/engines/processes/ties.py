"""Puts the timers that run out together on a process engine in the order that its tie-breaker gives.

SimPy's queue is a heap of entries: a time, a rank, a serial number and an event. The tied timers are
reordered by giving them one another's ranks and serial numbers.

Whether a unit comes in time depends on whether the end of patience goes before the grant, which is no timer.
So the end of patience can be put on either side of the grants that the other timers set off.
"""

from collections.abc import Iterator
from heapq import heapify
from typing import Any

import simpy
from simpy.events import URGENT, Condition

from worldviews.engines.base import TieBreaker, chosen_order
from worldviews.engines.processes.resources import Request
from worldviews.engines.processes.simpy_extensions import GIVE_UP, GRANT, process_name


def reorder_timers(env: simpy.Environment, tie_breaker: TieBreaker) -> None:
    """Reorder the timers that are due now. `tie_breaker` is given their names, such as `customer 3`."""
    queue: list[Any] = env._queue
    places = sorted(_places_of_timers_due(queue, env.now), key=lambda place: queue[place])
    if len(places) < 2:
        return
    entries = [queue[place] for place in places]
    timers = [timer for _, _, _, timer in entries]
    order = chosen_order(timers, lambda tied: tie_breaker([_timer_name(timer) for timer in tied]))
    ranks = _new_ranks(order, [rank for _, rank, _, _ in entries], tie_breaker)
    serials = sorted(serial for _, _, serial, _ in entries)
    for place, rank, serial, timer in zip(places, ranks, serials, order, strict=True):
        queue[place] = (env.now, rank, serial, timer)
    heapify(queue)


def _places_of_timers_due(queue: list[Any], now: float) -> Iterator[int]:
    """The places in the heap of the timers that run out now and that somebody waits for."""
    to_visit = [0]
    while to_visit:
        place = to_visit.pop()
        if place >= len(queue):
            continue
        time, rank, _, event = queue[place]
        if time != now:
            continue  # All that is below it in the heap is later too.
        if rank > URGENT and rank != GRANT and event.callbacks:
            yield place
        to_visit += [2 * place + 1, 2 * place + 2]  # its two children in the heap


def _new_ranks(order: list[Any], old_ranks: list[int], tie_breaker: TieBreaker) -> list[int]:
    """The timers take the old ranks in turn. Only ends of patience that come last go after the grants."""
    last_before_grants = max((rank for rank in old_ranks if rank < GRANT), default=GIVE_UP)
    ranks = [min(rank, last_before_grants) for rank in old_ranks]
    for position in reversed(range(len(order))):
        if not _goes_after_grants(order[position], tie_breaker, is_first=position == 0):
            break
        ranks[position] = GIVE_UP
    return ranks


def _goes_after_grants(timer: Any, tie_breaker: TieBreaker, *, is_first: bool) -> bool:
    """Whether `timer` is an end of patience that is to run after the grants of its instant."""
    owner = _owner(timer)
    if isinstance(owner, Request):
        return True
    is_race = isinstance(owner, Condition) and owner._evaluate is Condition.any_events
    if is_first or not is_race:
        return False
    # In SimPy's `request | env.timeout(patience)` the timeout goes before the grants, so this is a choice.
    return tie_breaker([_timer_name(timer), "what the other steps set off"]) == 1


def _owner(event: Any) -> Any:
    """The process, request or condition that waits for `event`."""
    for callback in event.callbacks or ():
        owner = getattr(callback, "__self__", None)
        if owner is not event:  # A condition is among its own callbacks.
            return owner
    return None


def _timer_name(timer: Any) -> str:
    owner = _owner(timer)
    if isinstance(owner, Request):
        return f"the end of patience of {owner.process.name}"
    if isinstance(owner, simpy.Process):
        return process_name(owner)
    while isinstance(owner, Condition):
        owner = _owner(owner)
    return f"the timeout of {process_name(owner)}" if isinstance(owner, simpy.Process) else "a timeout"
