"""The three-phase approach: A, advance the clock; B, run the bound events; C, try the conditional ones."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Routine,
    Stop,
    check_condition,
    checked_delay,
    checked_priority,
    checked_routine,
    failure,
    name_of,
)
from worldviews.engines.event_lists import EventList, ListEngine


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


class ThreePhaseEngine(ListEngine):
    """Bs due together run by priority (lower first), then as booked.

    After each C that starts, Bs booked for the same instant run, and the Cs are tried from the top.
    With `whole_passes`, the Cs are instead tried in whole passes until none starts, and such Bs wait.
    The calendar is `event_list`, a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, whole_passes: bool = False, event_list: EventList | None = None) -> None:
        self._last_line = Bound(print, name="the start")
        super().__init__(event_list, self._last_line)
        self.whole_passes = whole_passes
        self.conditionals: list[Conditional] = []
        self._bookings = count(1)
        self._struck_out = 0
        self._tests: list[tuple[Routine, Any, Conditional]] = []
        self._unscanned: list[Bound | Conditional] | None = None  # the steps to tell `scan` of

    def schedule(self, delay: float, action: Callable[..., object], *args: Any, priority: float = 0) -> Bound:
        """Book `action(*args)` as a B after `delay`."""
        bound = Bound(lambda args: action(*args), args, checked_priority(priority), checked_routine(action))
        self.book(bound, checked_delay(delay))
        return bound

    def conditional(self, test: Callable[[], object], action: Callable[[], object]) -> None:
        """Add a C at the bottom of the list."""
        check_condition(test)
        self.add(Conditional(checked_routine(action), lambda _: test(), lambda _: action(), None))

    def add(self, conditional: Conditional) -> None:
        """Add a C at the bottom of `conditionals`. Unlike `conditional`, this checks nothing."""
        self.conditionals.append(conditional)
        self._unscanned = None
        if not self.halted:
            self._tests.append((conditional.test, conditional.subject, conditional))

    def scan(self, steps: list[Bound | Conditional] | None) -> Iterable[Conditional]:
        """The Cs to test now, in order. A subclass may override this, to leave out some that cannot start.

        `steps` are the Bs and Cs that have run since the previous scan. It is `None` if anything may have
        changed: in the first scan of a run, and after a C is added. Unless in whole passes, the engine
        stops reading at the first C that starts, so a generator goes on only past a test that has failed.
        """
        return self.conditionals

    def book(self, bound: Bound, delay: float) -> None:
        """Write a B that is not booked into the calendar. Unlike `schedule`, this checks nothing."""
        bound.time = time = self.now + delay
        bound.booking = booking = next(self._bookings)
        push = self._push
        push(self._entries, (time, bound.rank, booking, bound))

    def cancel(self, bound: Bound) -> None:
        """Strike a B out of the calendar, if it is booked."""
        if bound.booking:
            bound.booking, bound.time = 0, NEVER
            self._struck_out += 1
            if self._struck_out > 32 + len(self._entries) // 2 and not self.halted:
                self._refill([line for line in self._entries if line[3].booking == line[2]])
                self._struck_out = 0

    def pending(self) -> list[Bound]:
        """The booked Bs, in the order in which they would run."""
        return [bound for _, _, booking, bound in sorted(self._entries) if booking == bound.booking != 0]

    def halt(self) -> None:
        super().halt()
        # The loop does not test `halted` within a step. Emptying the tests keeps it from starting a C, and a
        # cancelled entry at the present time keeps it from running another B or moving the clock.
        self._tests.clear()
        self._push(self._entries, (self.now, -NEVER, next(self._bookings), self._last_line))
        self._struck_out += 1

    def _loop(self, last: float, stop: Stop | None) -> bool:
        calendar, pop, observer, whole_passes = self._entries, self._pop, self.observer, self.whole_passes
        self._tests = [(c.test, c.subject, c) for c in self.conditionals]
        tests: Iterable[tuple[Routine, Any, Conditional]] = self._tests
        if getattr(self.scan, "__func__", None) is not ThreePhaseEngine.scan:
            tests = observer = _OwnScan(self)
        now, mid_c_phase = self.now, False
        step: Bound | Conditional = self._last_line
        ran = step
        while True:
            try:
                for _ in self._steps_to_beat():
                    # B phase
                    if calendar[0][0] == now and not mid_c_phase:
                        _, _, booking, step = pop(calendar)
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
                        pop(calendar)
                        self._struck_out -= 1
                    time = calendar[0][0]
                    if stop is not None and time > now and stop():
                        return True
                    if time > last:
                        return False
                    self.now = now = time
            except Exception as error:
                raise failure(error, now, _place(step), stop) from error
            if self.halted:
                return True
            self._beat(now, _place(ran))

    def _way_out_of_loop(self) -> str:
        if self.conditionals:
            return f"have each C make its own test false, {super()._way_out_of_loop()}"
        return super()._way_out_of_loop()


class _OwnScan:
    """Stands in the loop for the list of tests and for the observer, if `scan` has been replaced."""

    def __init__(self, engine: ThreePhaseEngine):
        self._engine, self._observer = engine, engine.observer
        engine._unscanned = None

    def __call__(self, step: Bound | Conditional) -> None:
        if self._engine._unscanned is not None:
            self._engine._unscanned.append(step)
        if self._observer is not None:
            self._observer(step)

    def __iter__(self) -> Iterator[tuple[Routine, Any, Conditional]]:
        engine = self._engine
        steps, engine._unscanned = engine._unscanned, []
        for conditional in engine.scan(steps):
            if engine.halted:
                return
            yield conditional.test, conditional.subject, conditional


def _place(step: Bound | Conditional) -> str:
    return f"{'B' if isinstance(step, Bound) else 'C'} {step.name}"
