"""An event graph on the event engine, and the table of its events."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from types import SimpleNamespace
from typing import Any, NamedTuple

from worldviews.engines.base import NEVER, checked_until
from worldviews.engines.event import EventEngine, Notice
from worldviews.engines.statistics import TimeWeighted
from worldviews.errors import ModelError, SimulationError, refuse
from worldviews.eventgraph.state import Effects, Pending, State, World, shown
from worldviews.support.tables import Block, Displayed, Grid

Condition = Callable[[Any], object]


class Step(NamedTuple):
    """One event, with the state and the list as it left them."""

    time: float
    event: str
    arguments: tuple[Any, ...]
    state: dict[str, Any]
    scheduled: list[Pending]
    cancelled: list[Pending]
    pending: list[Pending]

    @classmethod
    def of(cls, world: World, notice: Pending, effects: Effects, show: Sequence[str]) -> "Step":
        state = {name: getattr(world.state, name) for name in show}
        step = cls(notice.time, notice.event, notice.arguments, state, *effects, world.notices())
        # A statistic among the variables must keep the time of this step.
        return deepcopy(step, {id(world.state): SimpleNamespace(now=world.now)})

    @property
    def label(self) -> str:
        return Pending(self.time, 0, 0, self.event, self.arguments).label


class GraphRun(Displayed):
    """How a run of a graph ended.

    `statistics` has a `TimeWeighted` for each state variable that was a finite number all along.
    """

    def __init__(self, world: World, events: int, ended_by: str):
        self._name = world.parts.name
        self.now = world.now
        self.state: State = world.state
        self.statistics: dict[str, TimeWeighted] = world.levels
        self.events = events
        self.ended_by = ended_by
        """`until`, `stop` or `empty`."""

    def tables(self) -> list[Block]:
        rows = []
        for name, value in vars(self.state).items():
            level = self.statistics.get(name)
            rows.append(
                (
                    name,
                    shown(value),
                    *((level.mean, level.min, level.max) if level is not None else [None] * 3),
                )
            )
        reason = {"until": "its end time", "stop": "its condition", "empty": "an empty list"}[self.ended_by]
        return [
            f"{self._name}: {self.events:,} events, ended at {self.now:.10g} by {reason}",
            Grid("", ("variable", "at the end", "mean over time", "min", "max"), rows),
        ]


class GraphTable(Displayed):
    """A row for each event. It is `cut` if the run had more events than the table's limit."""

    def __init__(self, title: str, steps: list[Step], cut: bool = False):
        self._title = title
        self.steps = steps
        self.cut = cut

    def tables(self) -> list[Block]:
        rows = [
            (
                f"{step.time:.7g}",
                step.label,
                *map(shown, step.state.values()),
                ", ".join([*map(str, step.scheduled), *(f"cancels {notice}" for notice in step.cancelled)]),
                ", ".join(map(str, step.pending)),
            )
            for step in self.steps
        ]
        variables = self.steps[0].state if self.steps else ()
        grid = Grid(self._title, ("time", "event", *variables, "schedules", "list"), rows, labels=2, notes=2)
        return [grid, *([f"Cut after {len(rows):,} events; raise limit to see more."] if self.cut else [])]


class Execution:
    """A run: it keeps the engine's list equal to a world's. `watch` sees each event, and may end the run.

    Whoever brings an `engine` runs it, and it then goes on to its end time even if the list is empty.
    """

    def __init__(
        self,
        world: World,
        stop: Condition | None,
        instant_limit: float,
        watch: Callable[[Pending, Effects], bool] | None = None,
        engine: EventEngine | None = None,
    ):
        self._world = world
        self._stop = stop
        self._watch = watch
        self._engine, self._ends_when_empty = engine or EventEngine(), engine is None
        self._engine.instant_limit = instant_limit
        self._posted: dict[int, Notice] = {}
        self._events = 0
        self._ended_by: str | None = None
        for notice in world.notices():
            self._post(notice)

    def run(self, until: float | None, warmup: float = 0) -> GraphRun:
        world, last = self._world, checked_until(until, 0)
        try:
            warmup = checked_until(warmup or 0, 0)
        except ModelError:
            raise refuse(warmup, "must be a time that is 0 or more", "warmup") from None
        if warmup and warmup >= last:
            raise refuse(warmup, "leaves no time to observe; make it less than until", "warmup")
        if warmup:
            self._run_to(warmup)
            for level in world.levels.values():
                level.reset()
        if self._ended_by is None:
            self._run_to(last)
        return GraphRun(world, self._events, self._ended_by or "until")

    def _run_to(self, time: float) -> None:
        self._engine.run(time)
        if self._ended_by is None and time < NEVER:
            self._world.advance(time)

    def _post(self, pending: Pending) -> None:
        self._posted[pending.serial] = notice = Notice(self._fire, pending, pending.priority, pending.event)
        self._engine.post_at(notice, pending.time)

    def _fire(self, notice: Pending) -> None:
        world, posted = self._world, self._posted
        own = posted.pop(notice.serial)
        try:
            effects = world.fire(notice)
            if broken := world.broken_invariant():
                raise SimulationError(broken)
        except Exception:
            own.name = notice.label  # only now are the arguments worth spelling out
            raise
        self._events += 1
        for scheduled in effects.scheduled:
            self._post(scheduled)
        for cancelled in effects.cancelled:
            self._engine.cancel(posted.pop(cancelled.serial))
        enough = self._watch is not None and self._watch(notice, effects)
        if enough or (self._stop is not None and self._stop(world.state)):
            self._ended_by = "stop"
        elif not posted and self._ends_when_empty:
            self._ended_by = "empty"
        if self._ended_by is not None:
            self._engine.halt()


def tabulate(
    world: World, until: float | None, stop: Condition | None, show: Sequence[str], limit: int
) -> GraphTable:
    steps: list[Step] = []

    def watch(notice: Pending, effects: Effects) -> bool:
        steps.append(Step.of(world, notice, effects, show))
        return len(steps) > limit

    Execution(world, stop, NEVER, watch).run(until)
    return GraphTable(world.parts.name, steps[:limit], len(steps) > limit)
