"""Activity scanning: time cells, and condition and action pairs that are scanned over and over."""

from collections.abc import Callable
from typing import Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Engine,
    Routine,
    Stop,
    check_condition,
    checked_delay,
    checked_routine,
    failure,
    is_number,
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
        """Empty the first cell that is due, and return its index."""
        engine = self._engine
        try:
            index = self.index(engine.now)
        except ValueError:
            raise SimulationError(f"no cell of {self.name} is due; test due() before take()") from None
        if engine._choose_cell is not None:
            index = engine._choose_cell(self)
        self[index] = NEVER
        return index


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
        self._scan: list[tuple[Routine, Any, Activity]] = []
        # `ties` sets this, to have `take` choose among the cells of a row that are due together.
        self._choose_cell: Callable[[TimeCells], int] | None = None
        # For the advice on a loop: the activity that acted last, and the cells that were due a beat ago.
        self._acted = Activity("the start", bool, bool, None)
        self._were_due: list[tuple[TimeCells, int, float]] = []

    def cells(self, name: str, size: int = 1, owner: Any = None) -> TimeCells:
        """A new row of empty time cells."""
        if not (is_number(size) and size >= 0 and size % 1 == 0):
            raise SimulationError(f"the size {size!r} of the time cells {name} is not a whole number")
        self.time_cells.append(TimeCells(self, name, int(size), owner))
        return self.time_cells[-1]

    def activity(self, condition: Callable[[], object], action: Callable[[], object]) -> None:
        """Add an activity at the bottom of the list."""
        check_condition(condition)
        self.add(Activity(checked_routine(action), lambda _: condition(), lambda _: action(), None))

    def add(self, activity: Activity) -> None:
        self.activities.append(activity)
        if not self.halted:
            self._scan.append((activity.condition, activity.subject, activity))

    def halt(self) -> None:
        super().halt()
        self._scan.clear()  # cuts a whole pass short

    def _loop(self, last: float, stop: Stop | None) -> bool:
        self._scan = scan = [(activity.condition, activity.subject, activity) for activity in self.activities]
        observer, whole_passes = self.observer, self.whole_passes
        activity = acted = self._acted
        while True:
            try:
                for _ in self._steps_to_beat():
                    quiet = True
                    for condition, subject, activity in scan:
                        if condition(subject):
                            quiet, acted = False, activity
                            activity.action(subject)
                            if observer is not None:
                                observer(activity)
                            if not whole_passes:
                                break
                    if quiet:
                        time = self._next_time()
                        if stop is not None and stop():
                            return True
                        if time > last:
                            return False
                        self.now = time
            except Exception as error:
                raise failure(error, self.now, f"activity {activity.name}", stop) from error
            if self.halted:
                return True
            self._acted, now = acted, self.now
            self._beat(now, f"activity {acted.name}")
            rows = (row for row in self.time_cells if now in row)
            self._were_due = [(row, n, row[n]) for row in rows for n in range(len(row)) if row[n] == now]

    def _way_out_of_loop(self) -> str:
        _, condition, _, subject = self._acted
        untouched = [(row, n, time) for row, n, time in self._were_due if row[n] is time]
        for cells in self.time_cells:
            due = [(n, time) for row, n, time in untouched if row is cells]
            if due and condition(subject):
                for n, _ in due:
                    cells[n] = NEVER
                to_blame = not condition(subject)
                for n, time in due:
                    cells[n] = time
                if to_blame:
                    return f"a time cell of {cells.name} stays due; empty it with take() in the action"
        return f"have the action make its condition false, {super()._way_out_of_loop()}"

    def _next_time(self) -> float:
        # A cell whose time has come and gone, because no activity emptied it, must not hold the clock.
        time, now = NEVER, self.now
        for cells in self.time_cells:
            for cell in cells:
                if cell < time and cell > now:
                    time = cell
        return time
