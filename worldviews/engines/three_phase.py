"""The three-phase approach: A, advance the clock; B, run the bound steps; C, try the conditional ones.

A *B* is a step that is bound to happen at a known time, such as the end of a service. It is *booked* in the
*calendar*, which is this world view's event list. A *C* is a step that starts whenever its test holds, such
as the start of a service. `ThreePhaseEngine._loop` has the three phases.

The calendar, `_entries`, holds a tuple (time, rank, booking, B) for each booking, with the earliest first.
`booking` is a serial number, which the B remembers. Cancelling a B leaves its entry in the calendar, since
removing it would take a search. The engine discards an entry whose `booking` is no longer that of its B.
The base class supplies the calendar, and `_push` and `_pop`, which work on it as `heapq`'s functions do.

A tool that counts or shows the engine's work attaches `_hooks`, which are otherwise `None`.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

from worldviews.engines.base import (
    NEVER,
    Hooks,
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


class Bound:
    """A B: once booked, `action(subject)` is bound to run at its time. It can then be booked again."""

    __slots__ = ("action", "booking", "name", "rank", "subject", "time")

    def __init__(self, action: Routine, subject: Any = None, rank: float = 0, name: str | None = None):
        self.action = action
        self.subject = subject
        self.rank = rank  # its priority among the Bs that are due together, lower first
        self.name = name or name_of(action)
        self.time = NEVER  # when it is due, if it is booked
        self.booking = 0  # the serial number of its entry in the calendar, or 0 if it is not booked

    def __repr__(self) -> str:
        return f"<B {self.name} at {self.time:.15g}>"


class Conditional(NamedTuple):
    """A C: `action(subject)` starts when `test(subject)` holds."""

    name: str
    test: Routine
    action: Routine
    subject: Any


# A C's test, its subject and the C itself. Python unpacks a plain tuple faster than it reads named fields.
_Test = tuple[Routine, Any, Conditional]


class ThreePhaseEngine(ListEngine):
    """Runs Bs and Cs. Bs that are due together run by priority (lower first), then in the order of booking.

    After each C that starts, any Bs booked for the same instant run, and the Cs are tried again from the top.

    With `whole_passes`, a pass goes on to the bottom of the list even after a C has started. Passes are
    repeated until one starts nothing, and only then do Bs booked for the same instant run.

    The calendar is `event_list`, which is a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, whole_passes: bool = False, event_list: EventList | None = None) -> None:
        # The end marker is never due. It stays last in the calendar, so that there is always a first entry.
        # It is also `_last_run` until a step has run. Its name is for the message of an error in that time.
        end_marker = Bound(do_nothing, name="the start")
        super().__init__(event_list, end_marker)
        self.whole_passes = whole_passes
        self.conditionals: list[Conditional] = []
        self._bookings = count(1)
        self._tests: list[_Test] = []  # `conditionals`, in the form that the C phase reads
        self._pass_again = False  # whether another whole pass over the Cs must come before the next B
        self._last_run: Bound | Conditional = end_marker
        self._failed: Conditional | None = None  # the C whose test or action has raised
        # A user may override the method `scan`, to choose which Cs are worth testing. It is then told which
        # steps have run since its previous call, or `None` if that is not known.
        self._scan_is_overridden = False
        self._run_since_scan: list[Bound | Conditional] | None = None

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        """Go round the phases through the time `last`, or until `stop()` holds at the end of an instant.

        The loop also returns after a batch of steps. The base class then checks that time is passing, and
        calls it again.
        """
        calendar = self._entries  # `calendar[0][0]` is the time of the earliest entry.
        pop = self._pop
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED

            # B phase: run one B, and go round again while more are due now.
            if calendar[0][0] == self.now and not self._pass_again:
                _, _, booking, bound = pop(calendar)
                if booking == bound.booking:
                    self._run_b(bound)
                else:  # That B has been cancelled since this entry was made.
                    self._cancelled_count -= 1
                if calendar[0][0] == self.now or self.halted:
                    continue

            # C phase: try the Cs, and go round again if any has started.
            started = self._try_cs()
            self._pass_again = started and self.whole_passes
            if started:
                continue

            # A phase: advance the clock to the next B.
            time, _, booking, bound = calendar[0]
            if booking != bound.booking:  # That B has been cancelled, so look further.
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
        action = bound.action  # Python calls a stored function faster through a local name.
        action(bound.subject)
        if self._reports_steps:
            self._report(bound)

    def _try_cs(self) -> bool:
        """Start the first C whose test holds or, with `whole_passes`, every one. Return whether any did."""
        started = False
        tests = self._tests_from_scan() if self._scan_is_overridden else self._tests
        for test, subject, conditional in tests:
            try:
                if not test(subject):
                    continue
                started = True
                self._last_run = conditional
                action = conditional.action
                action(subject)
                if self._reports_steps:
                    self._report(conditional)
            except Exception:
                self._failed = conditional
                raise
            if self.halted or not self.whole_passes:
                break
        return started

    def _next_time(self) -> float:
        """Return the time of the earliest booked B, and discard the cancelled entries ahead of it."""
        while True:
            first: Entry = self._entries[0]
            time, _, booking, bound = first
            if booking == bound.booking:
                return time
            self._pop(self._entries)
            self._cancelled_count -= 1

    # What a model calls

    def schedule(self, delay: float, action: Callable[..., object], *args: Any, priority: float = 0) -> Bound:
        """Book `action(*args)` as a B after `delay`."""
        rank = checked_priority(priority)
        name = checked_routine(action)
        bound = Bound(lambda subject: action(*subject), args, rank, name)
        self.book(bound, checked_delay(delay))
        return bound

    def conditional(self, test: Callable[[], object], action: Callable[[], object]) -> None:
        """Add a C at the bottom of the list."""
        check_condition(test)
        name = checked_routine(action)
        self.add(Conditional(name, lambda _: test(), lambda _: action(), subject=None))

    def add(self, conditional: Conditional) -> None:
        """Add a C at the bottom of the list. Unlike the method `conditional`, this checks nothing."""
        if self._hooks is not None:
            conditional = _with_hooks(conditional, self._hooks)
        self.conditionals.append(conditional)
        self._tests.append((conditional.test, conditional.subject, conditional))
        self._run_since_scan = None

    def scan(self, steps: list[Bound | Conditional] | None) -> Iterable[Conditional]:
        """Return the Cs to test now, in order. A subclass may override this to skip Cs that cannot start.

        `steps` are the Bs and Cs that have run since the previous scan. It is `None` if anything may have
        changed: in the first scan of a run, and after a C is added.

        Without `whole_passes`, the engine stops reading the result at the first C that starts. So if `scan`
        is a generator and is resumed after yielding a C, it knows that this C's test has failed.
        """
        return self.conditionals

    def book(self, bound: Bound, delay: float) -> None:
        """Write a B that is not booked into the calendar. Unlike `schedule`, this checks nothing."""
        bound.time = time = self.now + delay
        if self._hooks is not None:
            self._tell_hooks_of_listing(bound, was_listed=bound.booking != 0)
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
        # Its entry stays for the loop to discard. Once most entries are cancelled, drop them together.
        self._cancelled_count += 1
        if self._cancelled_count > FEW_CANCELLED + len(self._entries) // 2:
            self._drop_cancelled()

    def pending(self) -> list[Bound]:
        """The booked Bs, in the order in which they would run."""
        live = sorted(entry for entry in self._entries if self._is_live(entry))
        return [bound for _, _, _, bound in live if bound.booking]  # the end marker is not booked

    # What the base classes call, to run the loop and to report on it

    def _run_through(self, last: float, stop: Stop | None) -> Outcome:
        """Prepare for a run. The model may have edited `conditionals` or replaced `scan` since the last."""
        self._tests = [(c.test, c.subject, c) for c in self.conditionals]
        self._pass_again = False
        self._failed = None
        # `__func__` is the function behind a method. A plain function assigned to `engine.scan` has none.
        self._scan_is_overridden = getattr(self.scan, "__func__", None) is not ThreePhaseEngine.scan
        self._run_since_scan = None
        return super()._run_through(last, stop)

    def _tests_from_scan(self) -> Iterator[_Test]:
        """Yield the tests of the Cs that an overridden `scan` chooses."""
        steps = self._run_since_scan
        self._run_since_scan = []
        for conditional in self.scan(steps):
            yield conditional.test, conditional.subject, conditional

    def _attach(self, hooks: Hooks) -> None:
        super()._attach(hooks)
        self.conditionals[:] = [_with_hooks(conditional, hooks) for conditional in self.conditionals]

    def _wants_reports(self) -> bool:
        """Whether the loop must call `_report`, which also collects the steps for an overridden `scan`."""
        return self._scan_is_overridden or super()._wants_reports()

    def _report(self, step: Bound | Conditional) -> None:
        if self._run_since_scan is not None:
            self._run_since_scan.append(step)
        super()._report(step)

    def _is_live(self, entry: Entry) -> bool:
        """Whether `entry` still counts, and so must be kept when the cancelled entries are dropped."""
        _, _, booking, bound = entry
        return bool(booking == bound.booking)  # For the end marker, both are 0.

    def _list_now_with_priority_of(self, step: Bound, other: Bound) -> None:
        """Book `step` for now, with the rank of `other` for this once, in order to reorder tied Bs."""
        own_rank = step.rank
        step.rank = other.rank
        self.book(step, 0.0)
        step.rank = own_rank

    def _place_of_error(self) -> str:
        return _name_in_message(self._last_run if self._failed is None else self._failed)

    def _place_of_zero_time_loop(self) -> str:
        return _name_in_message(self._last_run)

    def _advice_on_zero_time_loop(self) -> str:
        if self.conditionals:
            return f"have each C make its own test false, {super()._advice_on_zero_time_loop()}"
        return super()._advice_on_zero_time_loop()


def _with_hooks(conditional: Conditional, hooks: Hooks) -> Conditional:
    """Return a copy of the C whose test also tells `hooks` each of its results."""
    return conditional._replace(test=reporting_test(conditional.test, conditional, hooks))


def _name_in_message(step: Bound | Conditional) -> str:
    return f"B {step.name}" if isinstance(step, Bound) else f"C {step.name}"
