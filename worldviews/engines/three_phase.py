"""The three-phase approach: A, advance the clock; B, run the bound events; C, try the conditional ones."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Outcome,
    Routine,
    Stop,
    batch_of_steps,
    check_condition,
    checked_delay,
    checked_priority,
    checked_routine,
    do_nothing,
    name_of,
    reporting_test,
)
from worldviews.engines.event_lists import FEW_CANCELLED, Entry, EventList, ListEngine

if TYPE_CHECKING:
    from worldviews.engines.base import Hooks


class Bound:
    """A B: once booked, `action(subject)` is bound to run at its time. It can then be booked again."""

    __slots__ = ("action", "booking", "name", "rank", "subject", "time")

    def __init__(self, action: Routine, subject: Any = None, rank: float = 0, name: str | None = None):
        self.action = action
        self.subject = subject
        self.rank = rank
        self.name = name or name_of(action)
        self.time = NEVER
        self.booking = 0  # the serial number of its entry in the calendar, or 0 if it is not booked

    def __repr__(self) -> str:
        return f"<B {self.name} at {self.time:.15g}>"


class Conditional(NamedTuple):
    """A C: `action(subject)` starts when `test(subject)` holds."""

    name: str
    test: Routine
    action: Routine
    subject: Any


# The scan reads a C's test and subject from a plain tuple, which Python unpacks fastest.
_Test = tuple[Routine, Any, Conditional]


class ThreePhaseEngine(ListEngine):
    """Bs due together run by priority (lower first), then as booked.

    After each C that starts, Bs booked for the same instant run, and the Cs are tried from the top.
    With `whole_passes`, the Cs are instead tried in whole passes until none starts, and such Bs wait.
    The calendar is `event_list`, a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, whole_passes: bool = False, event_list: EventList | None = None) -> None:
        # This B never runs. It keeps the calendar from being empty, and stands as the last step before any
        # has run, so its name is for the messages of that time.
        end_marker = Bound(do_nothing, name="the start")
        super().__init__(event_list, end_marker)
        self.whole_passes = whole_passes
        self.conditionals: list[Conditional] = []
        self._bookings = count(1)
        self._tests: list[_Test] = []
        self._pass_again = False  # whether another whole pass must come before the next B
        self._last_run: Bound | Conditional = end_marker
        self._failed: Conditional | None = None  # the C whose test or action has raised
        self._has_own_scan = False  # whether `scan` is overridden
        self._run_since_scan: list[Bound | Conditional] | None = None  # what `scan` is to be told

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        # An entry is (time, rank, booking, B), so `calendar[0][0]` is the time of the earliest.
        calendar = self._entries
        pop = self._pop
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED

            # B phase: run the Bs that are due now.
            if calendar[0][0] == self.now and not self._pass_again:
                _, _, booking, bound = pop(calendar)
                if booking == bound.booking:
                    self._run_b(bound)
                else:  # That B has been cancelled since this entry was made.
                    self._cancelled -= 1
                if calendar[0][0] == self.now or self.halted:
                    continue

            # C phase: try the Cs until none starts.
            started = self._try_cs()
            self._pass_again = started and self.whole_passes
            if started:
                continue

            # A phase: advance the clock to the next B.
            time, _, booking, bound = calendar[0]
            if booking != bound.booking:  # That B has been cancelled.
                time = self._next_time()
            if stop is not None and time > self.now and stop():
                return Outcome.STOPPED
            if time > last:
                return Outcome.FINISHED
            self.now = time
        return Outcome.UNFINISHED

    def _run_b(self, bound: Bound) -> None:
        self._last_run = bound
        bound.booking = 0
        bound.time = NEVER
        if self._hooks is not None:
            self._hooks.due(bound, immediate=False)
        action = bound.action
        action(bound.subject)
        if self._watched:
            self._report(bound)

    def _try_cs(self) -> bool:
        """Start the first C that can start or, in a whole pass, each. The result is whether any did."""
        started = False
        tests = self._own_scan() if self._has_own_scan else self._tests
        for test, subject, conditional in tests:
            try:
                if not test(subject):
                    continue
                started = True
                self._last_run = conditional
                action = conditional.action
                action(subject)
                if self._watched:
                    self._report(conditional)
            except Exception:
                self._failed = conditional
                raise
            if self.halted or not self.whole_passes:
                break
        return started

    def _next_time(self) -> float:
        """The time of the earliest B. Cancelled entries ahead of it are discarded."""
        while True:
            first: Entry = self._entries[0]
            time, _, booking, bound = first
            if booking == bound.booking:
                return time
            self._pop(self._entries)
            self._cancelled -= 1

    # What a model calls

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
        if self._hooks is not None:
            conditional = _with_hooks(conditional, self._hooks)
        self.conditionals.append(conditional)
        self._tests.append((conditional.test, conditional.subject, conditional))
        self._run_since_scan = None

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
        if self._hooks is not None:
            self._report_listing(bound, was_listed=bound.booking != 0)
        bound.booking = booking = next(self._bookings)
        push = self._push
        push(self._entries, (time, bound.rank, booking, bound))

    def cancel(self, bound: Bound) -> None:
        """Take a B out of the calendar, if it is booked."""
        if not bound.booking:
            return
        if self._hooks is not None:
            self._hooks.cancelled(bound)
        bound.booking = 0
        bound.time = NEVER
        # Removing its entry would take a search. The loop skips it instead, unless too many pile up.
        self._cancelled += 1
        if self._cancelled > FEW_CANCELLED + len(self._entries) // 2:
            self._drop_cancelled()

    def pending(self) -> list[Bound]:
        """The booked Bs, in the order in which they would run."""
        live = sorted(entry for entry in self._entries if self._is_live(entry))
        return [bound for _, _, _, bound in live if bound.booking]  # the end marker is not booked

    # What the base classes call, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        self._tests = [(c.test, c.subject, c) for c in self.conditionals]
        self._pass_again = False
        self._failed = None
        # A subclass may override `scan`, or a function may be assigned to it.
        self._has_own_scan = getattr(self.scan, "__func__", None) is not ThreePhaseEngine.scan
        self._run_since_scan = None
        return super()._run_through(last, stop)

    def _own_scan(self) -> Iterator[_Test]:
        steps = self._run_since_scan
        self._run_since_scan = []
        for conditional in self.scan(steps):
            yield conditional.test, conditional.subject, conditional

    def _attach(self, hooks: "Hooks") -> None:
        super()._attach(hooks)
        self.conditionals[:] = [_with_hooks(conditional, hooks) for conditional in self.conditionals]

    def _wants_reports(self) -> bool:
        return self._has_own_scan or super()._wants_reports()

    def _report(self, step: Bound | Conditional) -> None:
        if self._run_since_scan is not None:
            self._run_since_scan.append(step)
        super()._report(step)

    def _is_live(self, entry: Entry) -> bool:
        _, _, booking, bound = entry
        return bool(booking == bound.booking)

    def _list_in_place_of(self, step: Bound, displaced: Bound) -> None:
        own_rank = step.rank
        step.rank = displaced.rank
        self.book(step, 0.0)
        step.rank = own_rank

    def _place_of_error(self) -> str:
        return _place(self._last_run if self._failed is None else self._failed)

    def _place_of_loop(self) -> str:
        return _place(self._last_run)

    def _way_out_of_loop(self) -> str:
        if self.conditionals:
            return f"have each C make its own test false, {super()._way_out_of_loop()}"
        return super()._way_out_of_loop()


def _with_hooks(conditional: Conditional, hooks: "Hooks") -> Conditional:
    return conditional._replace(test=reporting_test(conditional.test, conditional, hooks))


def _place(step: Bound | Conditional) -> str:
    return f"B {step.name}" if isinstance(step, Bound) else f"C {step.name}"
