"""The three-phase kernel with a choice wherever several timed steps are due together."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from heapq import heapify
from typing import Any, TypeVar

import simpy
from simpy.events import URGENT, Condition

from worldviews.engines.activity import TimeCells
from worldviews.engines.base import NEVER, STEPS_PER_BEAT, Stop, failure, horizon
from worldviews.engines.processes.environment import process_name
from worldviews.engines.processes.resources import Request
from worldviews.engines.processes.timers import GIVE_UP, GRANT
from worldviews.engines.three_phase import Bound, ThreePhaseEngine
from worldviews.kernels import kernel_maker
from worldviews.kernels.three_phase import ThreePhaseKernel
from worldviews.programs import Programs
from worldviews.programs.marking import arguments_of
from worldviews.runner import Runnable

# From the time in ticks and the tied steps, in the model's order, the position of the one to take.
Chooser = Callable[[float, list[Bound]], int]


class ChoosingEngine(ThreePhaseEngine):
    """Asks `choose` at every tie. Without it, `run` does nothing, and the caller uses `settle` and `take`."""

    def __init__(self, choose: Chooser | None):
        super().__init__()
        self._choose = choose
        self._due: list[tuple[int, Bound]] = []  # out of the calendar, with their bookings
        self._steps = 0

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        try:
            while self._choose is not None and (tied := self.settle(until, stop)):
                self.take(tied[self._choose(self.now, tied)])
        except Exception as error:
            raise failure(error, self.now, "a step") from error

    def settle(self, until: float | None, stop: Stop | None) -> list[Bound]:
        """Go on to the next tie and return its steps; at the end of the run, none."""
        while True:
            due = self._due_now()
            silent = [bound for bound in due if bound.name == "lose_patience"]  # no step of the rules
            if silent or len(due) == 1:
                for bound in silent or due:
                    self.take(bound)
            elif due:
                return due
            elif ready := next((c for c in self.conditionals if c.test(c.subject)), None):
                ready.action(ready.subject)
                self._count_step()
            else:
                while self._entries[0][2] != self._entries[0][3].booking:
                    self._pop(self._entries)
                if self._entries[0][0] > horizon(until) or (stop is not None and stop()):
                    return []
                self.now = self._entries[0][0]

    def take(self, bound: Bound) -> None:
        bound.booking, bound.time = 0, NEVER
        bound.action(bound.subject)
        self._count_step()

    def _due_now(self) -> list[Bound]:
        while self._entries[0][0] == self.now:
            self._due.append(self._pop(self._entries)[2:])
        self._due = [(booking, bound) for booking, bound in self._due if booking == bound.booking]
        return sorted((bound for _, bound in self._due), key=lambda bound: bound.rank)

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps % STEPS_PER_BEAT == 0 and self.heartbeat is not None:
            self.heartbeat()


@dataclass
class ChoosingKernels:
    """A factory of three-phase kernels that ask `choose` at every tie."""

    choose: Chooser | None
    name = "three-phase"
    features = ThreePhaseKernel.features

    def __call__(self) -> ThreePhaseKernel:
        kernel = ThreePhaseKernel()
        kernel.engine = ChoosingEngine(self.choose)
        return kernel


def choosing(model: Runnable, choose: Chooser) -> Any:
    """A kernel for a model, or a run of a program, that asks `choose` at every tie."""
    if isinstance(model, Programs):
        return choosing_program(model, choose)
    return kernel_maker(ChoosingKernels(choose), model)()


def step_name(bound: Bound | str) -> str:
    """Such as `finish cut 2` or `arrive parts`. A program's steps come as their names."""
    return bound if isinstance(bound, str) else f"{bound.name} {bound.subject!r}"


# From the time and the names of the tied steps, in the program's order, the position of the one to take.
T = TypeVar("T")

_INSTANTS_PER_BEAT = 4096


def choosing_program(programs: Programs, choose: Any) -> Any:
    """A run of the first of `programs`, which asks `choose` at every tie."""
    execution = programs.maker(next(iter(programs.programs)))()
    tie_breaker = _TIE_BREAKERS[execution.program.view](execution.engine, choose)
    execution.engine.driver = tie_breaker.run_by_instants
    return execution


class _TieBreaker:
    """Runs an engine an instant at a time, with the timers of each in the order that `choose` gives."""

    def __init__(self, engine: Any, choose: Any):
        self._engine = engine
        self._choose = choose

    def run_by_instants(self, advance: Callable[..., None], until: float | None, stop: Stop | None) -> None:
        engine = self._engine
        instants, time = 0, engine.now
        while time <= horizon(until):
            engine._move_clock(time)
            self._run_instant(advance)
            if engine.halted:
                return
            instants += 1
            if instants % _INSTANTS_PER_BEAT == 0:
                engine.heartbeat()
            time = self._next_time(until)
        if until is not None:
            engine._move_clock(until)

    def _run_instant(self, advance: Callable[..., None]) -> None:
        raise NotImplementedError

    def _next_time(self, until: float | None) -> float:
        return float(self._engine._next_time())

    def _chosen_order(self, tied: list[T], name: Callable[[T], str]) -> list[T]:
        left, order = list(tied), []
        while len(left) > 1:
            position = self._choose(self._engine.now, [name(step) for step in left])
            order.append(left.pop(position))
        return order + left


class _ListTieBreaker(_TieBreaker):
    """Lists the tied steps again in the chosen order, each with the priority of the place that it takes."""

    def _run_instant(self, advance: Callable[..., None]) -> None:
        now = self._engine.now
        tied = [item for item in self._engine.pending() if item.time == now]
        order = self._chosen_order(tied, lambda item: f"{item.name} {arguments_of(item.subject)}".strip())
        if order != tied:
            for item, displaced in zip(order, tied, strict=True):
                self._engine.cancel(item)
                self._list_in_place_of(item, displaced)
        advance(now)

    def _list_in_place_of(self, item: Any, displaced: Any) -> None:
        raise NotImplementedError


class _EventTieBreaker(_ListTieBreaker):
    def _list_in_place_of(self, item: Any, displaced: Any) -> None:
        own, item.priority = item.priority, displaced.priority
        self._engine.post(item, 0.0)
        item.priority = own


class _ThreePhaseTieBreaker(_ListTieBreaker):
    def _list_in_place_of(self, item: Any, displaced: Any) -> None:
        own, item.rank = item.rank, displaced.rank
        self._engine.book(item, 0.0)
        item.rank = own


class _ActivityTieBreaker(_TieBreaker):
    """The timed activities are those that the clock has made possible. The cells of one row can tie too."""

    def __init__(self, engine: Any, choose: Any):
        super().__init__(engine, choose)
        engine._choose_cell = self._choose_cell

    def _run_instant(self, advance: Callable[..., None]) -> None:
        activities = self._engine.activities
        places = self._timed_places()
        tied = [activities[place] for place in places]
        order = self._chosen_order(tied, lambda activity: activity.name)
        for place, activity in zip(places, order, strict=True):
            activities[place] = activity
        advance(self._engine.now)
        for place, activity in zip(places, tied, strict=True):
            activities[place] = activity

    def _timed_places(self) -> list[int]:
        engine = self._engine
        activities, now = engine.activities, engine.now
        possible = [n for n, activity in enumerate(activities) if activity.condition(activity.subject)]
        engine.now = math.nextafter(now, -NEVER)
        places = [n for n in possible if not activities[n].condition(activities[n].subject)]
        engine.now = now
        return places

    def _choose_cell(self, row: TimeCells) -> int:
        now = self._engine.now
        due = [index for index, time in enumerate(row) if time == now]
        if len(due) == 1:
            return due[0]
        return due[self._choose(now, [f"{row.name} {index}" for index in due])]


class _ProcessTieBreaker(_TieBreaker):
    """Rewrites SimPy's queue, whose entries are a time, a rank, a serial number and an event.

    Whether a unit comes in time depends on whether the end of patience goes before the grant, which is no
    timer. So the end of patience is tried on both sides of what the other timers set off.
    """

    def _next_time(self, until: float | None) -> float:
        lives = self._engine.lives
        if until is None and lives.alive and lives.nothing_due():  # the engine ends an open run here too
            return NEVER
        return super()._next_time(until)

    def _run_instant(self, advance: Callable[..., None]) -> None:
        queue, now = self._engine.env._queue, self._engine.now
        places = sorted(_timers_due(queue, now), key=lambda place: queue[place])
        if len(places) > 1:
            _, ranks, serials, timers = zip(*(queue[place] for place in places), strict=True)
            order = self._chosen_order(list(timers), _timer_name)
            entries = zip(self._ranks(order, ranks), sorted(serials), order, strict=True)
            for place, entry in zip(places, entries, strict=True):
                queue[place] = (now, *entry)
            heapify(queue)
        advance(now)

    def _ranks(self, order: list[Any], own_ranks: tuple[int, ...]) -> list[int]:
        """The timers take the ranks in turn, but only a final end of patience may come after the grants."""
        last_before_grants = max((rank for rank in own_ranks if rank < GRANT), default=GIVE_UP)
        ranks = [min(rank, last_before_grants) for rank in own_ranks]
        for position in reversed(range(len(order))):
            if not self._goes_after_grants(order[position], is_first=position == 0):
                break
            ranks[position] = GIVE_UP
        return ranks

    def _goes_after_grants(self, timer: Any, *, is_first: bool) -> bool:
        owner = _owner(timer)
        if isinstance(owner, Request):
            return True
        if is_first or not _is_race(owner):
            return False
        # In SimPy's `request | env.timeout(patience)`, the timeout goes before the grants.
        return self._choose(self._engine.now, [_timer_name(timer), "what the other steps set off"]) == 1


def _timers_due(queue: list[Any], now: float) -> Iterator[int]:
    """The places in the heap of the timers that run out now and that somebody waits for."""
    places = [0]
    while places:
        place = places.pop()
        if place < len(queue) and queue[place][0] == now:
            _, rank, _, event = queue[place]
            if rank > URGENT and rank != GRANT and event.callbacks:
                yield place
            places += 2 * place + 1, 2 * place + 2


def _owner(event: Any) -> Any:
    """The process, request or condition that waits for `event`."""
    owners = (getattr(callback, "__self__", None) for callback in event.callbacks or ())
    return next((owner for owner in owners if owner is not event), None)  # a condition also calls itself


def _is_race(owner: Any) -> bool:
    return isinstance(owner, Condition) and owner._evaluate is Condition.any_events


def _timer_name(timer: Any) -> str:
    owner = _owner(timer)
    if isinstance(owner, Request):
        return f"the end of patience of {owner.process.name}"
    if isinstance(owner, simpy.Process):
        return process_name(owner)
    while isinstance(owner, Condition):
        owner = _owner(owner)
    return f"the timeout of {process_name(owner)}" if isinstance(owner, simpy.Process) else "a timeout"


_TIE_BREAKERS: dict[str, type[_TieBreaker]] = {
    "event": _EventTieBreaker,
    "three-phase": _ThreePhaseTieBreaker,
    "activity": _ActivityTieBreaker,
    "process": _ProcessTieBreaker,
}
