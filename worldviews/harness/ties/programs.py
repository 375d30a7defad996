"""A program with a choice wherever several of its timers run out together.

Before an instant begins, the steps that are due in it change places among themselves. What they then make
possible, such as an event with no delay, a C or a grant, keeps the order that the program gives it.
"""

import math
from collections.abc import Callable
from functools import partial
from heapq import heappop
from typing import Any

from simpy.events import URGENT

from worldviews.engines.base import NEVER, horizon
from worldviews.engines.processes.timers import GRANT
from worldviews.programs import Programs
from worldviews.programs.marking import arguments_of

# From the time and the names of the tied steps, in the program's order, the position of the one to take.
Chooser = Callable[[float, Any], int]
Shuffle = Callable[[list[Any], Callable[[Any], str]], list[Any]]

_INSTANTS_PER_BEAT = 4096


def choosing_program(programs: Programs, choose: Chooser) -> Any:
    """A run of the first of `programs`, which asks `choose` at every tie."""
    execution = programs.maker(next(iter(programs.programs)))()
    engine, run = execution.engine, execution.engine.run
    next_time, arrange = _VIEWS[execution.program.view]

    def shuffle(tied: list[Any], name: Callable[[Any], str]) -> list[Any]:
        left = list(tied)
        chosen = [left.pop(choose(engine.now, list(map(name, left)))) for _ in tied[1:]]
        return chosen + left

    def take(row: Any) -> int:
        """Of the cells of one row that are due together, the program would take the first."""
        due = [index for index, time in enumerate(row) if time == engine.now]
        if len(due) < 2:
            return int(type(row).take(row))
        row[index := due[choose(engine.now, [f"{row.name} {index}" for index in due])]] = NEVER
        return index

    def cells(make: Callable[..., Any], *args: Any, **options: Any) -> Any:
        row = make(*args, **options)
        row.take = partial(take, row)
        return row

    def run_by_instants(until: float | None) -> None:
        instants, time = 0, engine.now
        while time <= horizon(until) and not execution.halted:
            engine._move_clock(time)
            restore = arrange(engine, shuffle)
            run(time)
            if restore is not None:
                restore()
            instants += 1
            if instants % _INSTANTS_PER_BEAT == 0:
                engine.heartbeat()
            time = next_time(engine)
        if until is not None and not execution.halted:
            run(until)

    engine.run = run_by_instants
    if execution.program.view == "activity":
        engine.cells = partial(cells, engine.cells)
    return execution


def _first_listed(engine: Any) -> float:
    return next((item.time for item in engine.pending()), NEVER)


def _arrange_listed(priority: str, post: str, engine: Any, shuffle: Shuffle) -> None:
    tied = [item for item in engine.pending() if item.time == engine.now]
    priorities = [getattr(item, priority) for item in tied]
    order = shuffle(tied, lambda item: f"{item.name} {arguments_of(item.subject)}".strip())
    for item, place in zip(order, priorities, strict=True) if order != tied else ():
        own = getattr(item, priority)
        engine.cancel(item)
        setattr(item, priority, place)
        getattr(engine, post)(item, 0.0)
        setattr(item, priority, own)


def _arrange_activities(engine: Any, shuffle: Shuffle) -> Callable[[], None]:
    """The timed activities are those that the clock has made possible."""
    activities, now = engine.activities, engine.now
    possible = [n for n, activity in enumerate(activities) if activity.condition(activity.subject)]
    engine.now = math.nextafter(now, -NEVER)
    places = [n for n in possible if not activities[n].condition(activities[n].subject)]
    engine.now = now
    tied = [activities[n] for n in places]

    def put(order: list[Any]) -> None:
        for place, activity in zip(places, order, strict=True):
            activities[place] = activity

    put(shuffle(tied, lambda activity: activity.name))
    return partial(put, tied)


def _first_awaited(engine: Any) -> float:
    return min((entry[0] for entry in engine.env._queue if entry[3].callbacks), default=NEVER)


def _arrange_holds(engine: Any, shuffle: Shuffle) -> None:
    queue = engine.env._queue
    while queue and queue[0][0] < engine.now:  # timers that nobody waits for any more
        heappop(queue)
    timed = (
        n
        for n, (time, rank, _, e) in enumerate(queue)
        if time == engine.now and URGENT < rank < GRANT and e.callbacks
    )
    places = sorted(timed, key=lambda n: queue[n][:3])
    for place, event in zip(places, shuffle([queue[n][3] for n in places], _woken), strict=True):
        queue[place] = (*queue[place][:3], event)


def _woken(event: Any) -> str:
    return str(getattr(getattr(event.callbacks[0], "__self__", None), "name", "a timeout"))


_VIEWS: dict[str, tuple[Callable[[Any], float], Callable[[Any, Shuffle], Callable[[], None] | None]]] = {
    "event": (_first_listed, partial(_arrange_listed, "priority", "post")),
    "three-phase": (_first_listed, partial(_arrange_listed, "rank", "book")),
    "activity": (lambda engine: engine._next_time(), _arrange_activities),
    "process": (_first_awaited, _arrange_holds),
}
