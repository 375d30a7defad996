"""Puts the timers that run out together on a process engine in the order that its tie-breaker gives.

This is how `worldviews ties` tries other orders of a model that is written as processes. A *tie-breaker* is a
function that is given a list of choices, and returns the position of the one to go first. Start at
`reorder_timers`.

SimPy's queue is a heap of entries (time, priority, serial number, event). The tied timers are reordered by
giving them one another's priorities and serial numbers. Within an instant, the priorities run in this order:

1. `URGENT`, for the events that start or wake a process;
2. those of ordinary timers, which are SimPy's timeouts and the engine's holds;
3. `GRANT`, at which a resource serves its queue;
4. `GIVE_UP`, for the timer that ends the patience of a `seize(patience=...)`.

Patience needs more care. Suppose that a server is released at time 5, just as a waiting customer's patience
runs out. The release does not serve the customer itself, but sets off a grant. So the customer is served only
if the end of patience runs after that grant. An end of patience that the tie-breaker puts after the other
timers is therefore also put after the grants, and one that it puts earlier runs before them.
"""

from collections.abc import Iterator, Sequence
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
    indices = sorted(_indices_of_timers_due(queue, env.now), key=lambda index: queue[index])
    if len(indices) < 2:
        return
    entries = [queue[index] for index in indices]  # in the order in which they would have run
    _, old_priorities, serials, timers = zip(*entries, strict=True)

    order = chosen_order(list(timers), lambda tied: tie_breaker([_timer_name(timer) for timer in tied]))
    priorities = _new_priorities(order, old_priorities, tie_breaker)
    for index, priority, serial, timer in zip(indices, priorities, sorted(serials), order, strict=True):
        queue[index] = (env.now, priority, serial, timer)
    heapify(queue)


def _indices_of_timers_due(queue: list[Any], now: float) -> Iterator[int]:
    """Yield the index in the heap of each timer that runs out now and that somebody waits for."""
    to_visit = [0]
    while to_visit:
        index = to_visit.pop()
        if index >= len(queue):
            continue
        time, priority, _, event = queue[index]
        if time != now:
            continue  # All that is below it in the heap is later too.
        is_timer = priority > URGENT and priority != GRANT
        if is_timer and event.callbacks:
            yield index
        to_visit += [2 * index + 1, 2 * index + 2]  # its two children in the heap


def _new_priorities(order: list[Any], old_priorities: Sequence[int], tie_breaker: TieBreaker) -> list[int]:
    """Return a priority for each timer in `order`. `old_priorities` are the timers' own, lowest first."""
    # The n-th timer of the new order gets the n-th old priority. An ordinary timer must not get `GIVE_UP` in
    # this way, as it would then run after the grants. So the priorities are capped at the highest ordinary
    # one, if there is any.
    cap = max((priority for priority in old_priorities if priority < GRANT), default=GIVE_UP)
    priorities = [min(priority, cap) for priority in old_priorities]
    # If the order finishes with some ends of patience, put those after the grants.
    for position in reversed(range(len(order))):
        if not _goes_after_grants(order[position], tie_breaker, is_first=position == 0):
            break
        priorities[position] = GIVE_UP
    return priorities


def _goes_after_grants(timer: Any, tie_breaker: TieBreaker, *, is_first: bool) -> bool:
    """Whether `timer`, from the end of the order, is an end of patience that is to run after the grants."""
    waiter = _waiter(timer)
    if isinstance(waiter, Request):  # The timer is the deadline of a `seize(patience=...)`.
        return True
    # A SimPy model writes patience as `request | env.timeout(patience)`. That is an ordinary timer, which
    # runs before the grants even when it comes last. So that both orders can be tried, the tie-breaker is
    # asked whether it or the grants go first. If it is the first timer, no other has yet set off a grant.
    is_simpy_patience = isinstance(waiter, Condition) and waiter._evaluate is Condition.any_events
    if is_first or not is_simpy_patience:
        return False
    grants = "what the other steps set off"
    choices = [_timer_name(timer), grants]
    goes_first = choices[tie_breaker(choices)]
    return goes_first == grants


def _waiter(event: Any) -> Any:
    """Return the process, request or `Condition` that waits for `event`, or `None`."""
    for callback in event.callbacks or ():
        waiter = getattr(callback, "__self__", None)  # Each of the three waits with a method of its own.
        if waiter is not event:  # A `Condition` has one of its own methods among its callbacks too.
            return waiter
    return None


def _timer_name(timer: Any) -> str:
    """Name a timer for the user, after the process that waits for it."""
    waiter = _waiter(timer)
    if isinstance(waiter, Request):
        return f"the end of patience of {waiter.process.name}"
    if isinstance(waiter, simpy.Process):
        return process_name(waiter)
    while isinstance(waiter, Condition):  # The timer is part of `a | b`, which may be part of another.
        waiter = _waiter(waiter)
    return f"the timeout of {process_name(waiter)}" if isinstance(waiter, simpy.Process) else "a timeout"
