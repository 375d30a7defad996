"""The three-phase approach: A, advance the clock; B, run the bound events; C, try the conditional ones."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Engine,
    Routine,
    Stop,
    checked_delay,
    checked_priority,
    checked_routine,
    failure,
    name_of,
)


class Bound:
    """A B: once booked, `action(subject)` is bound to run at its time. It can then be booked again."""

    __slots__ = ("action", "booking", "name", "rank", "subject", "time")

    def __init__(self, action: Routine, subject: Any = None, rank: float = 0, name: str | None = None):
        self.action = action
        self.subject = subject
        self.rank = rank
        self.name = name or name_of(action)
        self.time = NEVER
        self.booking = 0  # the number of its line in the calendar; 0 while it has none

    def __repr__(self) -> str:
        return f"<B {self.name} at {self.time:.15g}>"


class Conditional(NamedTuple):
    """A C: `action(subject)` starts when `test(subject)` holds."""

    name: str
    test: Routine
    action: Routine
    subject: Any


class ThreePhaseEngine(Engine):
    """Bs due together run by priority (lower first), then as booked.

    After each C that starts, Bs booked for the same instant run, and the Cs are tried from the top.
    With `whole_passes`, the Cs are instead tried in whole passes until none starts, and such Bs wait.
    """

    def __init__(self, *, whole_passes: bool = False) -> None:
        super().__init__()
        self.now = 0.0
        self.whole_passes = whole_passes
        self.conditionals: list[Conditional] = []
        self._last_line = Bound(print, name="the start")  # keeps the calendar from being empty
        self._calendar: list[tuple[float, float, int, Bound]] = [(NEVER, NEVER, 0, self._last_line)]
        self._bookings = count(1)
        self._struck_out = 0
        self._tests: list[tuple[Routine, Any, Conditional]] = []

    def schedule(self, delay: float, action: Callable[..., object], *args: Any, priority: float = 0) -> Bound:
        """Book `action(*args)` as a B after `delay`."""
        bound = Bound(lambda args: action(*args), args, checked_priority(priority), checked_routine(action))
        self.book(bound, checked_delay(delay))
        return bound

    def conditional(self, test: Callable[[], object], action: Callable[[], object]) -> None:
        """Add a C at the bottom of the list."""
        checked_routine(test)
        self.add(Conditional(checked_routine(action), lambda _: test(), lambda _: action(), None))

    def add(self, conditional: Conditional) -> None:
        self.conditionals.append(conditional)
        if not self._halted:
            self._tests.append((conditional.test, conditional.subject, conditional))

    def book(self, bound: Bound, delay: float) -> None:
        """Write a B that is not booked into the calendar. Unlike `schedule`, this checks nothing."""
        bound.time = time = self.now + delay
        bound.booking = booking = next(self._bookings)
        heappush(self._calendar, (time, bound.rank, booking, bound))

    def cancel(self, bound: Bound) -> None:
        """Strike a B out of the calendar, if it is booked."""
        if bound.booking:
            bound.booking, bound.time = 0, NEVER
            self._struck_out += 1
            if self._struck_out > 32 + len(self._calendar) // 2 and not self._halted:
                self._calendar[:] = [line for line in self._calendar if line[3].booking == line[2]]
                heapify(self._calendar)
                self._struck_out = 0

    def pending(self) -> list[Bound]:
        """The booked Bs, in the order in which they would run."""
        return [bound for _, _, booking, bound in sorted(self._calendar) if booking == bound.booking != 0]

    def halt(self) -> None:
        super().halt()
        # With no C to try and a struck-out line due now, the loop can neither act nor move the clock.
        self._tests.clear()
        heappush(self._calendar, (self.now, -NEVER, next(self._bookings), self._last_line))
        self._struck_out += 1

    def _loop(self, last: float, stop: Stop | None) -> bool:
        calendar, observer, whole_passes = self._calendar, self.observer, self.whole_passes
        self._tests = tests = [(c.test, c.subject, c) for c in self.conditionals]
        now, mid_c_phase = self.now, False
        step: Bound | Conditional = self._last_line
        ran = step
        while True:
            try:
                for _ in self._steps_to_beat():
                    # B phase
                    if calendar[0][0] == now and not mid_c_phase:
                        _, _, booking, step = heappop(calendar)
                        if booking == step.booking:
                            step.booking, step.time, ran = 0, NEVER, step
                            action = step.action
                            action(step.subject)
                            if observer is not None:
                                observer(step)
                        else:
                            self._struck_out -= 1
                        if calendar[0][0] == now:
                            continue

                    # C phase
                    started = False
                    for test, subject, step in tests:
                        if test(subject):
                            started, ran = True, step
                            action = step.action
                            action(subject)
                            if observer is not None:
                                observer(step)
                            if not whole_passes:
                                break
                    mid_c_phase = started and whole_passes
                    if started:
                        continue

                    # A phase
                    while calendar[0][2] != calendar[0][3].booking:
                        heappop(calendar)
                        self._struck_out -= 1
                    time = calendar[0][0]
                    if stop is not None and time > now and stop():
                        return True
                    if time > last:
                        return False
                    self.now = now = time
            except Exception as error:
                raise failure(error, now, _place(step), stop) from error
            if self._halted:
                return True
            self._beat(now, _place(ran))


def _place(step: Bound | Conditional) -> str:
    return f"{'B' if isinstance(step, Bound) else 'C'} {step.name}"
