"""Activity scanning: time cells, and condition and action pairs that are scanned over and over."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Engine,
    Outcome,
    Routine,
    Stop,
    batch_of_steps,
    check_condition,
    checked_delay,
    checked_routine,
    chosen_order,
    do_nothing,
    is_number,
    reporting_test,
)
from worldviews.errors import SimulationError

if TYPE_CHECKING:
    from worldviews.engines.base import Hooks


class Activity(NamedTuple):
    """Whenever `condition(subject)` holds, `action(subject)` may run."""

    name: str
    condition: Routine
    action: Routine
    subject: Any


class TimeCells(list[float]):
    """A row of time cells. Each holds the time at which something is due, or `inf`."""

    def __init__(self, engine: "ActivityEngine", name: str, size: int, owner: Any):
        super().__init__([NEVER] * size)
        self.name = name
        self.owner = owner
        self._engine = engine

    def set(self, delay: float, index: int = 0) -> None:
        """Make a cell due after `delay`."""
        self[index] = self._engine.now + checked_delay(delay)

    def cancel(self, index: int = 0) -> None:
        """Empty a cell, so that nothing is due in it."""
        self[index] = NEVER

    def due(self) -> bool:
        """Whether some cell holds the present time."""
        return self._engine.now in self

    def take(self) -> int:
        """Empty the first cell that is due, or the one that a tie-breaker picks, and return its index."""
        engine = self._engine
        try:
            index = self.index(engine.now)
        except ValueError:
            raise SimulationError(f"no cell of {self.name} is due; test due() before take()") from None
        if engine.tie_breaker is not None:
            due = self._due_indices()
            if len(due) > 1:
                index = due[engine.tie_breaker([f"{self.name} {one}" for one in due])]
        self[index] = NEVER
        return index

    def _due_indices(self) -> list[int]:
        return [index for index in range(len(self)) if self[index] == self._engine.now]


class _ReportingCells(TimeCells):
    """A row that tells the engine's hooks whenever it is searched, even by a subclass of the engine."""

    def __iter__(self) -> Iterator[float]:
        if self._engine._hooks is not None:
            self._engine._hooks.cells_read(len(self))
        return super().__iter__()


class ActivityEngine(Engine):
    """Scans the activities until none can act, then moves the clock to the smallest time cell.

    The scan starts again from the top after every action or, with `whole_passes`, only at the bottom.
    """

    def __init__(self, *, whole_passes: bool = False) -> None:
        super().__init__()
        self.now = 0.0
        self.whole_passes = whole_passes
        self.activities: list[Activity] = []
        self.time_cells: list[TimeCells] = []
        # The scan reads each condition and its subject from a plain tuple, which Python unpacks fastest.
        self._conditions: list[tuple[Routine, Any, Activity]] = []
        # This activity is never scanned. It gives messages a name to use until a real one has run.
        self._last_run = Activity("the start", do_nothing, do_nothing, None)
        self._failed: Activity | None = None  # the one whose condition or action has raised
        self._due_at_last_beat: list[tuple[TimeCells, dict[int, float]]] = []
        # Rows that were made before hooks were attached do not report a search, so `_next_time` reports this
        # many cells for them.
        self._cells_before_hooks = 0

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED
            if self._scan():
                continue
            time = self._next_time()
            if stop is not None and stop():
                return Outcome.STOPPED
            if time > last:
                return Outcome.FINISHED
            self.now = time
        return Outcome.UNFINISHED

    def _scan(self) -> bool:
        """Run the first activity that can act or, in a whole pass, each. The result is whether any did."""
        acted = False
        for condition, subject, activity in self._conditions:
            try:
                if not condition(subject):
                    continue
                acted = True
                self._last_run = activity
                action = activity.action
                action(subject)
                if self._watched:
                    self._report(activity)
            except Exception:
                self._failed = activity
                raise
            if self.halted or not self.whole_passes:
                break
        return acted

    def _next_time(self) -> float:
        """The smallest time cell after now. One that no activity has emptied must not hold the clock back."""
        if self._hooks is not None:
            self._hooks.cells_read(self._cells_before_hooks)
        time = NEVER
        now = self.now
        for row in self.time_cells:
            for cell in row:
                if cell < time and cell > now:
                    time = cell
        return time

    # What a model calls

    def cells(self, name: str, size: int = 1, owner: Any = None) -> TimeCells:
        """A new row of empty time cells."""
        if not (is_number(size) and size >= 0 and size % 1 == 0):
            raise SimulationError(f"the size {size!r} of the time cells {name} is not a whole number")
        kind = TimeCells if self._hooks is None else _ReportingCells
        row = kind(self, name, int(size), owner)
        self.time_cells.append(row)
        return row

    def activity(self, condition: Callable[[], object], action: Callable[[], object]) -> None:
        """Add an activity at the bottom of the list."""
        check_condition(condition)
        self.add(Activity(checked_routine(action), lambda _: condition(), lambda _: action(), None))

    def add(self, activity: Activity) -> None:
        """Add an activity at the bottom of `activities`. Unlike `activity`, this checks nothing."""
        if self._hooks is not None:
            activity = _with_hooks(activity, self._hooks)
        self.activities.append(activity)
        self._conditions.append((activity.condition, activity.subject, activity))

    # What the base class calls, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        self._conditions = [(one.condition, one.subject, one) for one in self.activities]
        self._failed = None
        return super()._run_through(last, stop)

    def _attach(self, hooks: "Hooks") -> None:
        super()._attach(hooks)
        self.activities[:] = [_with_hooks(activity, hooks) for activity in self.activities]
        self._cells_before_hooks = sum(len(row) for row in self.time_cells)

    def _place_of_error(self) -> str:
        activity = self._last_run if self._failed is None else self._failed
        return f"activity {activity.name}"

    # Ties

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        """The timed activities change places in the list for this instant."""
        assert self.tie_breaker is not None
        places = self._places_of_timed_activities()
        tied = [self.activities[place] for place in places]
        self._put_activities(places, chosen_order(tied, self.tie_breaker))
        try:
            return self._run_through(self.now, stop)
        finally:
            self._put_activities(places, tied)

    def _places_of_timed_activities(self) -> list[int]:
        """An activity is timed if the clock has made it possible: it can act now, but not just before.

        This tests the conditions out of turn, so they must change nothing.
        """
        possible = {place: one for place, one in enumerate(self.activities) if one.condition(one.subject)}
        now = self.now
        self.now = math.nextafter(now, -NEVER)
        try:
            return [place for place, one in possible.items() if not one.condition(one.subject)]
        finally:
            self.now = now

    def _put_activities(self, places: list[int], activities: list[Activity]) -> None:
        for place, activity in zip(places, activities, strict=True):
            self.activities[place] = activity

    # Advice on a loop in zero time. Its usual cause is an action that leaves its time cell due.

    def _beat(self) -> None:
        """Note the cells that are due, so that the next beat can tell whether any has stayed so."""
        super()._beat()
        self._due_at_last_beat = []
        for row in self.time_cells:
            if row.due():
                times = {index: row[index] for index in row._due_indices()}
                self._due_at_last_beat.append((row, times))

    def _place_of_loop(self) -> str:
        return f"activity {self._last_run.name}"

    def _way_out_of_loop(self) -> str:
        for row, were_due in self._due_at_last_beat:
            # A cell that has been set again holds an equal time, but not the same object.
            untouched = {index: time for index, time in were_due.items() if row[index] is time}
            if untouched and _depends_on(self._last_run, row, untouched):
                return f"a time cell of {row.name} stays due; empty it with take() in the action"
        return f"have the action make its condition false, {super()._way_out_of_loop()}"


def _depends_on(activity: Activity, row: TimeCells, cells: dict[int, float]) -> bool:
    """Whether the activity's condition holds, and would not if these cells of `row` were empty."""
    if not activity.condition(activity.subject):
        return False
    for index in cells:
        row[index] = NEVER
    holds_without = activity.condition(activity.subject)
    for index, time in cells.items():
        row[index] = time
    return not holds_without


def _with_hooks(activity: Activity, hooks: "Hooks") -> Activity:
    return activity._replace(condition=reporting_test(activity.condition, activity, hooks))
