"""Activity scanning: time cells, and pairs of a condition and an action that are scanned over and over.

This world view has no event list. A model writes the times at which things are due into *time cells*, such as
one cell for each server's end of service. An *activity* has a condition, such as "a server's cell holds the
present time" or "a job waits and a server is free", and an action that must make the condition false again.

`ActivityEngine._loop` scans the activities until none can act, and then moves the clock to the next time in
any cell. The base class `Engine` calls that loop for a *batch* of a few thousand steps at a time.

The rest of the file serves tools and error messages. A tool may attach `Hooks`, which are told of the
engine's work, or set a *tie-breaker*, a function that is given the steps that are due together and returns
the position of the one to take next.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Engine,
    Hooks,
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
        self.owner = owner  # what the cells belong to, such as a station; tables label them with it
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
            tied = self._due_indices()
            if len(tied) > 1:
                names = [f"{self.name} {tied_index}" for tied_index in tied]
                index = tied[engine.tie_breaker(names)]
        self[index] = NEVER
        return index

    def _due_indices(self) -> list[int]:
        return [index for index in range(len(self)) if self[index] == self._engine.now]


class _ReportingCells(TimeCells):
    """A row that tells the engine's `Hooks` when it is read, so that a tool can count the engine's work.

    The row itself reports, so that the count stays right if a subclass of the engine searches in another way.
    """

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
        # Each activity's condition and subject, and the activity itself. The scan reads this copy of
        # `activities`, because Python unpacks a plain tuple faster than it reads named fields.
        self._conditions: list[tuple[Routine, Any, Activity]] = []
        # An error message names the activity that ran last. This placeholder is named until one has run.
        self._last_run = Activity("the start", do_nothing, do_nothing, None)
        self._failed: Activity | None = None  # the activity whose condition or action has raised
        # For explaining a zero-time loop: the rows that had cells due, each with those cells' times by index.
        self._due_after_last_batch: list[tuple[TimeCells, dict[int, float]]] = []
        # How many cells were made before hooks were attached. Their rows do not report being read, so
        # `_next_time` reports them.
        self._cells_before_hooks = 0

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        """Scan and move the clock for up to a batch of steps, none of them after the time `last`.

        `stop` is a condition for ending the run sooner. It is tested when an instant is over.
        """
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
        """Run the first activity that can act or, with `whole_passes`, every one. Return whether any did."""
        acted = False
        for condition, subject, activity in self._conditions:
            try:
                if not condition(subject):
                    continue
                acted = True
                self._last_run = activity
                action = activity.action  # Python calls a stored function faster through a local name.
                action(subject)
                if self._reports_steps:  # A tool or an observer wants to be told of each step.
                    self._report(activity)
            except Exception:
                self._failed = activity
                raise
            if self.halted or not self.whole_passes:
                break
        return acted

    def _next_time(self) -> float:
        """Return the smallest time after now in any cell, or `NEVER`.

        A cell that came due but that no activity emptied is passed over, or the clock could never move on.
        """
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
        """Make a row of `size` empty time cells."""
        if not (is_number(size) and size >= 0 and size % 1 == 0):
            raise SimulationError(f"the size {size!r} of the time cells {name} is not a whole number")
        kind = TimeCells if self._hooks is None else _ReportingCells
        row = kind(self, name, int(size), owner)
        self.time_cells.append(row)
        return row

    def activity(self, condition: Callable[[], object], action: Callable[[], object]) -> None:
        """Add an activity at the bottom of the list."""
        check_condition(condition)
        name = checked_routine(action)
        self.add(Activity(name, lambda _: condition(), lambda _: action(), subject=None))

    def add(self, activity: Activity) -> None:
        """Add an activity at the bottom of the list. Unlike the method `activity`, this checks nothing."""
        if self._hooks is not None:
            activity = _with_hooks(activity, self._hooks)
        self.activities.append(activity)
        self._conditions.append((activity.condition, activity.subject, activity))

    # What the base class calls, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        """Run the loop, batch after batch, through the time `last`."""
        # The model or a tie-breaker may have reordered `activities` since the previous run.
        self._conditions = [(activity.condition, activity.subject, activity) for activity in self.activities]
        self._failed = None
        return super()._run_through(last, stop)

    def _attach(self, hooks: Hooks) -> None:
        super()._attach(hooks)
        self.activities[:] = [_with_hooks(activity, hooks) for activity in self.activities]
        self._cells_before_hooks = sum(len(row) for row in self.time_cells)

    def _place_of_error(self) -> str:
        activity = self._last_run if self._failed is None else self._failed
        return f"activity {activity.name}"

    # Running with a tie-breaker

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        """Run the present instant, with the activities that have just come due in the tie-breaker's order.

        The order of the list is what settles ties, so those activities swap positions in it for the instant.
        """
        assert self.tie_breaker is not None
        positions = self._positions_of_activities_come_due()
        tied = [self.activities[position] for position in positions]
        self._put_activities(positions, chosen_order(tied, self.tie_breaker))
        try:
            return self._run_through(self.now, stop)
        finally:
            self._put_activities(positions, tied)

    def _positions_of_activities_come_due(self) -> list[int]:
        """Find the activities that the clock has made possible: they can act now, but not a moment before.

        This tests the conditions outside a scan, so a condition must have no side effects.
        """
        possible_now = self._positions_of_possible(range(len(self.activities)))
        now = self.now
        self.now = math.nextafter(now, -math.inf)
        try:
            possible_before = set(self._positions_of_possible(possible_now))
        finally:
            self.now = now
        return [position for position in possible_now if position not in possible_before]

    def _positions_of_possible(self, positions: Iterable[int]) -> list[int]:
        """Return those of `positions` at which the activity's condition holds."""
        return [position for position in positions if _can_act(self.activities[position])]

    def _put_activities(self, positions: list[int], activities: list[Activity]) -> None:
        for position, activity in zip(positions, activities, strict=True):
            self.activities[position] = activity

    # Explaining a zero-time loop, in which activities go on acting and the clock never moves. The usual cause
    # is an action that forgets to empty its time cell.

    def _between_batches(self) -> None:
        """Also note the cells that are due, to tell a batch later whether any was never emptied."""
        super()._between_batches()
        self._due_after_last_batch = []
        for row in self.time_cells:
            if row.due():
                times = {index: row[index] for index in row._due_indices()}
                self._due_after_last_batch.append((row, times))

    def _place_of_zero_time_loop(self) -> str:
        return f"activity {self._last_run.name}"

    def _advice_on_zero_time_loop(self) -> str:
        for row, were_due in self._due_after_last_batch:
            # A cell that was emptied and set to now again holds an equal float, but not the same object. So
            # `is` finds the cells that nothing has written to for a whole batch.
            untouched = {index: time for index, time in were_due.items() if row[index] is time}
            if untouched and _depends_on(self._last_run, row, untouched):
                return f"a time cell of {row.name} stays due; empty it with take() in the action"
        return f"have the action make its condition false, {super()._advice_on_zero_time_loop()}"


def _depends_on(activity: Activity, row: TimeCells, times_by_index: dict[int, float]) -> bool:
    """Whether the activity can act, but could not if these cells of `row` were empty."""
    if not _can_act(activity):
        return False
    for index in times_by_index:
        row[index] = NEVER
    can_act_without = _can_act(activity)
    for index, time in times_by_index.items():
        row[index] = time
    return not can_act_without


def _can_act(activity: Activity) -> bool:
    return bool(activity.condition(activity.subject))


def _with_hooks(activity: Activity, hooks: Hooks) -> Activity:
    """Return a copy of the activity whose condition also tells `hooks` each of its results."""
    return activity._replace(condition=reporting_test(activity.condition, activity, hooks))
