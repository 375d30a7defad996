"""An event graph on the event engine, and the table of its events."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from types import SimpleNamespace
from typing import Any, NamedTuple

from worldviews.engines.base import NEVER, checked_until
from worldviews.engines.event import EventEngine, Notice
from worldviews.engines.statistics import TimeWeighted
from worldviews.errors import ModelError, SimulationError, bad_value
from worldviews.eventgraph.simulation import Effects, GraphSimulation, Pending, State, brief_text, event_label
from worldviews.support.tables import Block, Displayed, Grid

Condition = Callable[[Any], object]

_ENDINGS = {"until": "its end time", "stop": "its condition", "empty": "an empty list"}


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
    def of(
        cls, simulation: GraphSimulation, notice: Pending, effects: Effects, show: Sequence[str]
    ) -> "Step":
        state = {name: getattr(simulation.state, name) for name in show}
        step = cls(
            notice.time,
            notice.event,
            notice.arguments,
            state,
            effects.scheduled,
            effects.cancelled,
            simulation.notices(),
        )
        # A statistic among the variables reads the time from the state. Its copy gets a clock that stands
        # at this step instead.
        return deepcopy(step, {id(simulation.state): SimpleNamespace(now=simulation.now)})

    @property
    def label(self) -> str:
        return event_label(self.event, self.arguments)


class GraphRun(Displayed):
    """How a run of a graph ended.

    `statistics` has a `TimeWeighted` for each state variable that was a finite number all along.
    """

    def __init__(self, world: GraphSimulation, events: int, ended_by: str):
        self._name = world.definition.name
        self.now = world.now
        self.state: State = world.state
        self.statistics: dict[str, TimeWeighted] = world.levels
        self.events = events
        self.ended_by = ended_by
        """`until`, `stop` or `empty`."""

    def tables(self) -> list[Block]:
        rows: list[tuple[Any, ...]] = []
        for name, value in vars(self.state).items():
            level = self.statistics.get(name)
            if level is None:
                rows.append((name, brief_text(value), None, None, None))
            else:
                rows.append((name, brief_text(value), level.mean, level.min, level.max))
        reason = _ENDINGS[self.ended_by]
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
        rows = [_row(step) for step in self.steps]
        variables = self.steps[0].state if self.steps else ()
        heads = ("time", "event", *variables, "schedules", "list")
        blocks: list[Block] = [Grid(self._title, heads, rows, labels=2, notes=2)]
        if self.cut:
            blocks.append(f"Cut after {len(rows):,} events; raise limit to see more.")
        return blocks


def _row(step: Step) -> tuple[str, ...]:
    values = [brief_text(value) for value in step.state.values()]
    effects = [str(notice) for notice in step.scheduled]
    effects += [f"cancels {notice}" for notice in step.cancelled]
    pending = [str(notice) for notice in step.pending]
    return f"{step.time:.7g}", step.label, *values, ", ".join(effects), ", ".join(pending)


class Execution:
    """Runs a simulation on the event engine, whose list it keeps equal to the simulation's notices.

    `watch` sees each event, and ends the run by returning true. A caller that brings its own `engine` also
    runs it, and the run then goes on to its end time even if the list is empty.
    """

    def __init__(
        self,
        simulation: GraphSimulation,
        stop: Condition | None,
        instant_limit: float,
        watch: Callable[[Pending, Effects], bool] | None = None,
        engine: EventEngine | None = None,
    ):
        self._simulation = simulation
        self._stop = stop
        self._watch = watch
        self._engine = EventEngine() if engine is None else engine
        self._ends_when_empty = engine is None
        self._engine.instant_limit = instant_limit
        self._posted: dict[int, Notice] = {}  # the engine's notice for each serial number of the simulation
        self._events = 0
        self._ended_by: str | None = None
        for notice in simulation.notices():
            self._post(notice)

    def run(self, until: float | None, warmup: float = 0) -> GraphRun:
        simulation = self._simulation
        last = checked_until(until, 0)
        try:
            warmup = checked_until(warmup or 0, 0)
        except ModelError:
            raise bad_value(warmup, "must be a time that is 0 or more", "warmup") from None
        if warmup and warmup >= last:
            raise bad_value(warmup, "leaves no time to observe; make it less than until", "warmup")
        if warmup:
            self._run_to(warmup)
            for level in simulation.levels.values():
                level.reset()
        if self._ended_by is None:
            self._run_to(last)
        return GraphRun(simulation, self._events, self._ended_by or "until")

    def _run_to(self, time: float) -> None:
        self._engine.run(time)
        if self._ended_by is None and time < NEVER:
            self._simulation.advance(time)

    def _post(self, pending: Pending) -> None:
        notice = Notice(self._fire, pending, pending.priority, pending.event)
        self._posted[pending.serial] = notice
        self._engine.post_at(notice, pending.time)

    def _fire(self, notice: Pending) -> None:
        simulation = self._simulation
        posted = self._posted
        engine_notice = posted.pop(notice.serial)
        try:
            effects = simulation.fire(notice)
            broken = simulation.broken_invariant()
            if broken:
                raise SimulationError(broken)
        except Exception:
            # The engine names its notice in the error. Spelling out arguments is too slow to do sooner.
            engine_notice.name = notice.label
            raise
        self._events += 1
        for scheduled in effects.scheduled:
            self._post(scheduled)
        for cancelled in effects.cancelled:
            self._engine.cancel(posted.pop(cancelled.serial))
        watcher_stops = self._watch is not None and self._watch(notice, effects)
        if watcher_stops or (self._stop is not None and self._stop(simulation.state)):
            self._ended_by = "stop"
        elif not posted and self._ends_when_empty:
            self._ended_by = "empty"
        if self._ended_by is not None:
            self._engine.halt()


def tabulate(
    simulation: GraphSimulation, until: float | None, stop: Condition | None, show: Sequence[str], limit: int
) -> GraphTable:
    """The table of the first `limit` events. One more is run, to tell whether the table is cut."""
    steps: list[Step] = []

    def watch(notice: Pending, effects: Effects) -> bool:
        steps.append(Step.of(simulation, notice, effects, show))
        return len(steps) > limit

    Execution(simulation, stop, instant_limit=NEVER, watch=watch).run(until)
    return GraphTable(simulation.definition.name, steps[:limit], cut=len(steps) > limit)
