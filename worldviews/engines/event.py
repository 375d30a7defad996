"""Event scheduling: a future event list, and routines that schedule and cancel one another."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from types import FunctionType
from typing import Any

from worldviews.engines.base import (
    NEVER,
    SUSPENDS,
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

    __slots__ = ("entry", "name", "priority", "rank", "routine", "subject", "time")

    def __init__(self, routine: Routine, subject: Any = None, priority: float = 0, name: str | None = None):
        self.routine = routine
        self.subject = subject
        self.priority = priority
        self.name = name or name_of(routine)
        self.time = NEVER
        """When the notice is due: `inf` if it is not on the list."""
        self.entry: Entry | Rank | None = None  # its place on the list, while it is pending
        self.rank: Rank | None = None  # its place among the immediate notices, from its first `post_now`

    def __repr__(self) -> str:
        return f"<Notice {self.name} at {self.time:.15g}>"


# An immediate notice is listed by its priority and serial number. With no time in it, this can be reused.
Rank = tuple[float, int, Notice]
_new = object.__new__


class EventEngine(ListEngine):
    """Runs notices by time, then by priority (lower first), then in the order of scheduling.

    They wait in `event_list`, which is a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, event_list: EventList | None = None) -> None:
        # The marker also stands as the running notice until the first one runs, which explains its name.
        self._end_marker = Notice(do_nothing, name="the start")
        super().__init__(event_list, self._end_marker)
        # Notices from `post_now` have a small heap of their own, to save sifting them through the long one.
        self._immediate: list[Rank] = []
        self._serials = count(1)
        self._notice = self._end_marker  # the one that is running, or that ran last

    def _loop(self, last: float, stop: Stop | None) -> Outcome:
        timed, immediate, pop = self._entries, self._immediate, self._pop
        for _ in batch_of_steps():
            if self.halted:
                return Outcome.STOPPED
            entry = timed[0]
            time = entry[0]
            # An immediate notice goes before a timed one that is due later. If both are due now, they go by
            # priority and then serial number, which are the entry without its time.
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
                    self._cancelled -= 1
        return Outcome.UNFINISHED

    def _run_notice(self, notice: Notice) -> None:
        self._notice = notice
        is_immediate = notice.entry is notice.rank
        notice.entry = None
        notice.time = NEVER
        if self._hooks is not None:
            self._hooks.due(notice, is_immediate)
        routine = notice.routine
        routine(notice.subject)
        if self._watched:
            self._report(notice)

    def schedule(
        self, delay: float, routine: Callable[..., object], *args: Any, priority: float = 0
    ) -> Notice:
        """Run `routine(*args)` after `delay`. Keep the notice if it may have to be cancelled."""
        # `Notice.__init__` and the usual case of each check are written out, as calls would double the time.
        notice = _new(Notice)
        if type(routine) is FunctionType and not routine.__code__.co_flags & SUSPENDS:
            notice.name = routine.__name__
        else:
            notice.name = checked_routine(routine)
        notice.routine = lambda args: routine(*args)
        notice.subject = args
        notice.priority = priority if type(priority) is int else checked_priority(priority)
        notice.entry = notice.rank = None
        notice.time = NEVER
        if type(delay) is int and delay == 0:
            delay = 0.0
        elif type(delay) is not float or not delay >= 0.0:  # Written so, the test catches nan too.
            delay = checked_delay(delay)
        self.post(notice, delay)
        return notice

    def post(self, notice: Notice, delay: float) -> None:
        """Put a notice that is not pending on the list. Unlike `schedule`, this checks nothing."""
        notice.time = time = self.now + delay
        if self._hooks is not None:
            self._report_listing(notice, was_listed=notice.entry is not None)
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_at(self, notice: Notice, time: float) -> None:
        """As `post`, for a time that is already known: `now + (time - now)` need not be `time`."""
        notice.time = time
        if self._hooks is not None:
            self._report_listing(notice, was_listed=notice.entry is not None)
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_now(self, notice: Notice) -> None:
        """Put a notice on the list with no delay, unless it is already pending.

        Among equal priorities it keeps the turn of its first posting, so give it a priority of its own.
        """
        was_listed = notice.entry is not None
        if not was_listed:
            if notice.rank is None:
                notice.rank = (notice.priority, next(self._serials), notice)
            notice.time = self.now
            notice.entry = notice.rank
            heappush(self._immediate, notice.rank)
        if self._hooks is not None:
            self._report_listing(notice, was_listed=was_listed, immediate=True)

    def cancel(self, notice: Notice) -> None:
        """Take a notice off the list, if it is on it."""
        entry = notice.entry
        if entry is None:
            return
        if self._hooks is not None:
            self._hooks.cancelled(notice)
        notice.entry = None
        notice.time = NEVER
        if entry is notice.rank:
            self._immediate.remove(entry)
            heapify(self._immediate)
            return
        # Removing a timed entry would take a search. The loop skips it instead, unless too many pile up.
        self._cancelled += 1
        if self._cancelled > FEW_CANCELLED and 2 * self._cancelled > len(self._entries):
            self._drop_cancelled()

    def pending(self) -> list[Notice]:
        """The notices on the list, in the order in which they would run."""
        entries = [entry for entry in self._entries if self._is_live(entry)]
        entries += [(self.now, *rank) for rank in self._immediate]
        return [notice for _, _, _, notice in sorted(entries) if notice is not self._end_marker]

    def _is_live(self, entry: Entry) -> bool:
        _, _, _, notice = entry
        return notice.entry is entry or notice is self._end_marker

    def _next_time(self) -> float:
        pending = self.pending()
        return pending[0].time if pending else NEVER

    def _place_of_error(self) -> str:
        return f"event {self._notice.name}"

    def _list_in_place_of(self, step: Notice, displaced: Notice) -> None:
        own_priority = step.priority
        step.priority = displaced.priority
        self.post(step, 0.0)
        step.priority = own_priority
