"""Event scheduling: a future event list, and routines that schedule and cancel one another.

A `Notice` says which routine to run. `EventEngine._loop` takes the earliest notice from the list, moves the
clock to its time, and runs it. Hand-written models call `schedule` and `cancel`. The event kernel makes its
notices once, and lists them again and again by the faster `post` and `post_now`.

The list holds *entries*, which are tuples that sort in the order of running. There are two heaps of them:

- `_entries` has (time, priority, serial number, notice) for each *timed* notice. It belongs to the base
  class, as do `_push` and `_pop`, which are `heappush` and `heappop` unless the user chooses another list.
- `_immediate` has (priority, serial number, notice) for each *immediate* notice, which is one from
  `post_now`. These are always due now, and a small heap of their own is faster than the long one.

Cancelling a timed notice leaves its entry in the heap, since removing it would take a search. An entry
therefore counts only while it is its notice's `entry`, and the loop discards any other.

A tool that counts or shows the engine's work attaches `_hooks`, which are otherwise `None`.
"""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from types import FunctionType
from typing import Any

from worldviews.engines.base import (
    NEVER,
    YIELDS_OR_AWAITS,
    Outcome,
    Routine,
    Stop,
    batch_of_steps,
    checked_delay,
    checked_priority,
    checked_routine,
    do_nothing,
    name_of,
)
from worldviews.engines.event_lists import FEW_CANCELLED, Entry, EventList, ListEngine


class Notice:
    """An event notice, which runs `routine(subject)`. Once run or cancelled, it can be posted again."""

    __slots__ = ("entry", "immediate_entry", "name", "priority", "routine", "subject", "time")

    def __init__(self, routine: Routine, subject: Any = None, priority: float = 0, name: str | None = None):
        self.routine = routine
        self.subject = subject
        self.priority = priority
        self.name = name or name_of(routine)
        self.time = NEVER
        """When the notice is due: `inf` if it is not on the list."""
        self.entry: Entry | ImmediateEntry | None = None  # `None` if the notice is not on the list
        self.immediate_entry: ImmediateEntry | None = None  # made by the first `post_now`, and then reused

    def __repr__(self) -> str:
        return f"<Notice {self.name} at {self.time:.15g}>"


ImmediateEntry = tuple[float, int, Notice]  # priority, serial number and notice

_new_without_init = object.__new__


class EventEngine(ListEngine):
    """Runs notices by time, then by priority (lower first), then in the order of scheduling.

    They wait in `event_list`, which is a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, event_list: EventList | None = None) -> None:
        # The end marker is never due. It stays last in `_entries`, so that there is always a first entry.
        # It is also `_last_run` until an event has run. Its name is for the message of an error in that time.
        self._end_marker = Notice(do_nothing, name="the start")
        super().__init__(event_list, self._end_marker)
        self._immediate: list[ImmediateEntry] = []
        self._serials = count(1)
        self._last_run = self._end_marker  # the notice that is running, or that ran last

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        """Run notices through the time `last`, or until `stop()` holds at the end of an instant.

        The loop also returns after a batch of notices. The base class then checks that time is passing, and
        calls it again.
        """
        timed, immediate, pop = self._entries, self._immediate, self._pop
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED
            entry = timed[0]
            time = entry[0]
            # An immediate notice goes before a timed one that is due later. If both are due now, they go by
            # priority and then serial number. `entry[1:]` is the timed entry without its time.
            if immediate and (time > self.now or immediate[0] < entry[1:]):
                _, _, notice = heappop(immediate)
                self._run_notice(notice)
            elif stop is not None and time > self.now and stop():
                return Outcome.STOPPED
            elif time > last:
                return Outcome.FINISHED
            else:
                _, _, _, notice = pop(timed)
                if notice.entry is entry:
                    self.now = time
                    self._run_notice(notice)
                else:  # The notice was cancelled after this entry was made.
                    self._cancelled_count -= 1
        return Outcome.UNFINISHED

    def _run_notice(self, notice: Notice) -> None:
        self._last_run = notice
        is_immediate = notice.entry is notice.immediate_entry
        notice.entry = None
        notice.time = NEVER
        if self._hooks is not None:
            self._hooks.due(notice, is_immediate)
        routine = notice.routine  # Python calls a stored function faster through a local name.
        routine(notice.subject)
        if self._reports_steps:
            self._report(notice)

    def schedule(
        self, delay: float, routine: Callable[..., object], *args: Any, priority: float = 0
    ) -> Notice:
        """Run `routine(*args)` after `delay`. Keep the notice if it may have to be cancelled."""
        # Hand-written models call this for every event, and calls to `Notice.__init__` and to the three
        # checks would double its time. So a check is called only for an argument that is not plainly valid,
        # and the notice's fields are set here.
        is_plain_function = type(routine) is FunctionType and not routine.__code__.co_flags & YIELDS_OR_AWAITS
        name = routine.__name__ if is_plain_function else checked_routine(routine)
        if type(priority) is not int:
            priority = checked_priority(priority)
        if type(delay) is not float or not delay >= 0.0:  # Unlike `delay < 0.0`, this also catches nan.
            is_plain_zero = type(delay) is int and delay == 0  # as in `schedule(0, start)`, which is common
            delay = 0.0 if is_plain_zero else checked_delay(delay)

        notice = _new_without_init(Notice)
        notice.routine = lambda subject: routine(*subject)
        notice.subject = args
        notice.priority = priority
        notice.name = name
        notice.time = NEVER
        notice.entry = notice.immediate_entry = None
        self.post(notice, delay)
        return notice

    def post(self, notice: Notice, delay: float) -> None:
        """List a notice that is not pending, to run after `delay`. Unlike `schedule`, this checks nothing."""
        notice.time = time = self.now + delay
        if self._hooks is not None:
            self._tell_hooks_of_listing(notice, was_listed=notice.entry is not None)
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_at(self, notice: Notice, time: float) -> None:
        """List a notice to run at exactly `time`, which `post(notice, time - now)` could miss by rounding."""
        notice.time = time
        if self._hooks is not None:
            self._tell_hooks_of_listing(notice, was_listed=notice.entry is not None)
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_now(self, notice: Notice) -> None:
        """List a notice to run in the present instant, unless it is already pending.

        The notice keeps the serial number of its first `post_now` for ever. Two such notices of equal
        priority therefore always run in the order of their first postings, so give each a priority of its
        own.
        """
        was_listed = notice.entry is not None
        if not was_listed:
            if notice.immediate_entry is None:
                notice.immediate_entry = (notice.priority, next(self._serials), notice)
            notice.time = self.now
            notice.entry = notice.immediate_entry
            heappush(self._immediate, notice.immediate_entry)
        if self._hooks is not None:
            self._tell_hooks_of_listing(notice, was_listed=was_listed, immediate=True)

    def cancel(self, notice: Notice) -> None:
        """Take a notice off the list, if it is on it."""
        entry = notice.entry
        if entry is None:
            return
        if self._hooks is not None:
            self._hooks.cancelled(notice)
        notice.entry = None
        notice.time = NEVER
        if entry is notice.immediate_entry:  # That heap is short, so the entry is removed at once.
            self._immediate.remove(entry)
            heapify(self._immediate)
            return
        # The timed entry stays for the loop to discard. Once most entries are cancelled, drop them together.
        self._cancelled_count += 1
        if self._cancelled_count > FEW_CANCELLED and 2 * self._cancelled_count > len(self._entries):
            self._drop_cancelled()

    def pending(self) -> list[Notice]:
        """The notices on the list, in the order in which they would run."""
        entries = [entry for entry in self._entries if self._is_live(entry)]
        entries += [(self.now, *immediate_entry) for immediate_entry in self._immediate]
        return [notice for _, _, _, notice in sorted(entries) if notice is not self._end_marker]

    # What the base classes call

    def _is_live(self, entry: Entry) -> bool:
        """Whether `entry` still counts, and so must be kept when the cancelled entries are dropped."""
        _, _, _, notice = entry
        return notice.entry is entry or notice is self._end_marker

    def _next_time(self) -> float:
        pending = self.pending()
        return pending[0].time if pending else NEVER

    def _place_of_error(self) -> str:
        return f"event {self._last_run.name}"

    def _list_now_with_priority_of(self, step: Notice, other: Notice) -> None:
        """Post `step` for now, with the priority of `other` for this once, in order to reorder a tie."""
        own_priority = step.priority
        step.priority = other.priority
        self.post(step, 0.0)
        step.priority = own_priority
