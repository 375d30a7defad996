"""Runs an event graph on the event engine, and makes a table of its events. Start at `GraphRunner`.

A `GraphSimulation` holds the state and the pending events of a run, and can fire any one of them, but does
not choose which. The runner leaves that to an `EventEngine`. So each pending event exists twice: as the
simulation's `Pending`, and as the engine's `Notice` that will fire it.
"""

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

Condition = Callable[[Any], object]  # It takes the graph's state, and returns a truth value.

# A run ends at the time `until`, by its `stop` condition, or when its event list is empty. These words follow
# "ended by" in the summary.
_ENDINGS = {"until": "its end time", "stop": "its condition", "empty": "an empty list"}


class Step(NamedTuple):
    """A row of a table: an event, what it scheduled and cancelled, and the state and event list after it."""

    time: float
    event: str
    arguments: tuple[Any, ...]
    state: dict[str, Any]
    scheduled: list[Pending]
    cancelled: list[Pending]
    pending: list[Pending]

    @classmethod
    def of(cls, simulation: GraphSimulation, fired: Pending, effects: Effects, show: Sequence[str]) -> "Step":
        """Take a snapshot just after the event `fired`, with the state variables named in `show`."""
        state = {name: getattr(simulation.state, name) for name in show}
        step = cls(
            time=fired.time,
            event=fired.event,
            arguments=fired.arguments,
            state=state,
            scheduled=effects.scheduled,
            cancelled=effects.cancelled,
            pending=simulation.notices(),
        )
        # The step is copied, since later events may change a list in it. A variable may be a statistic that
        # refers back to the live state to read the time. `memo` makes the copy refer to a stopped clock.
        stopped_clock = SimpleNamespace(now=simulation.now)
        return deepcopy(step, memo={id(simulation.state): stopped_clock})

    @property
    def label(self) -> str:
        return event_label(self.event, self.arguments)


class GraphRun(Displayed):
    """How a run of a graph ended: the time, the `state`, and the number of `events` that ran.

    `statistics` has a `TimeWeighted` for each state variable that was a finite number all along. The argument
    `world` is the simulation that has ended.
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
        # The first two and the last two columns hold words, and are aligned to the left.
        blocks: list[Block] = [Grid(self._title, heads, rows, labels=2, notes=2)]
        if self.cut:
            blocks.append(f"Cut after {len(rows):,} events; raise limit to see more.")
        return blocks


def _row(step: Step) -> tuple[str, ...]:
    values = [brief_text(value) for value in step.state.values()]
    effects = [str(event) for event in step.scheduled]
    effects += [f"cancels {event}" for event in step.cancelled]
    pending = [str(event) for event in step.pending]
    return f"{step.time:.7g}", step.label, *values, ", ".join(effects), ", ".join(pending)


class GraphRunner:
    """Runs a simulation on an event engine.

    The run ends early if `stop(state)` holds after an event. `watch` is called with each event and its
    effects, and can also end the run, by returning true. More than about `instant_limit` events at one time
    are refused as an endless loop.

    Usually the runner makes its own engine, and the caller calls `run`. A caller that passes an `engine`
    calls `post_first_notices` instead, and runs that engine itself.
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
        self._engine.instant_limit = instant_limit
        # A caller's engine is left to run on to its end time, even when no event is pending.
        self._ends_when_empty = engine is None
        self._notices: dict[int, Notice] = {}  # the engine's notice for each `Pending`, by serial number
        self._event_count = 0
        self._ended_by: str | None = None  # `stop` or `empty`, once the run has ended in that way

    def post_first_notices(self) -> None:
        """Put the events that are pending in the simulation on the engine's list."""
        for pending in self._simulation.notices():
            self._post(pending)

    def run(self, until: float | None, warmup: float = 0) -> GraphRun:
        """Run through the time `until`, with the time-weighted statistics starting at `warmup`."""
        end = checked_until(until, now=0)
        warmup = _checked_warmup(warmup, end)
        self.post_first_notices()
        if warmup:
            self._run_to(warmup)
            for level in self._simulation.levels.values():
                level.reset()
        if self._ended_by is None:
            self._run_to(end)
        return GraphRun(self._simulation, self._event_count, self._ended_by or "until")

    def _run_to(self, time: float) -> None:
        self._engine.run(time)
        if self._ended_by is None and time < NEVER:
            self._simulation.advance(time)  # The simulation's own clock has stayed at the last event.

    def _post(self, pending: Pending) -> None:
        notice = Notice(self._fire, pending, pending.priority, pending.event)
        self._notices[pending.serial] = notice
        self._engine.post_at(notice, pending.time)

    def _fire(self, pending: Pending) -> None:
        """Fire the event that the engine has chosen, and repeat its effects on the engine's list."""
        simulation = self._simulation
        notices = self._notices
        notice = notices.pop(pending.serial)
        try:
            effects = simulation.fire(pending)
            broken = simulation.broken_invariant()  # a message, if the state fails one of the user's checks
            if broken:
                raise SimulationError(broken)
        except Exception:
            # The engine puts the notice's name in the error, and `Leave(2)` says more than `Leave`. Making
            # that label for every event would be too slow.
            notice.name = pending.label
            raise
        self._event_count += 1
        for scheduled in effects.scheduled:
            self._post(scheduled)
        for cancelled in effects.cancelled:
            self._engine.cancel(notices.pop(cancelled.serial))

        watcher_stops = self._watch is not None and self._watch(pending, effects)
        if watcher_stops or (self._stop is not None and self._stop(simulation.state)):
            self._ended_by = "stop"
        elif not notices and self._ends_when_empty:
            self._ended_by = "empty"
        if self._ended_by is not None:
            self._engine.halt()


def _checked_warmup(warmup: float | None, end: float) -> float:
    """Return `warmup` as a float, or 0 for `None`. Raise unless it is 0 or a time before `end`."""
    try:
        time = checked_until(warmup or 0, now=0)
    except ModelError:  # That error speaks of `until`.
        raise bad_value(warmup, "must be a time that is 0 or more", "warmup") from None
    if time and time >= end:
        raise bad_value(time, "leaves no time to observe; make it less than until", "warmup")
    return time


def tabulate(
    simulation: GraphSimulation, until: float | None, stop: Condition | None, show: Sequence[str], limit: int
) -> GraphTable:
    """Return the table of the first `limit` events, with a column for each state variable named in `show`.

    One more event is run, to tell whether the table is cut.
    """
    steps: list[Step] = []

    def watch(fired: Pending, effects: Effects) -> bool:
        steps.append(Step.of(simulation, fired, effects, show))
        return len(steps) > limit

    # `limit` ends even an endless loop, and the table then shows that loop, so the engine need not refuse it.
    GraphRunner(simulation, stop, instant_limit=NEVER, watch=watch).run(until)
    return GraphTable(simulation.definition.name, steps[:limit], cut=len(steps) > limit)
