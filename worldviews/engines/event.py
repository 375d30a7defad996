"""Event scheduling: a future event list, and routines that schedule and cancel one another."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from types import FunctionType
from typing import Any

from worldviews.engines.base import (
    NEVER,
    SUSPENDS,
    Routine,
    Stop,
    checked_delay,
    checked_priority,
    checked_routine,
    failure,
    name_of,
)
from worldviews.engines.event_lists import Entry, EventList, ListEngine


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
        self.rank: Rank | None = None

    def __repr__(self) -> str:
        return f"<Notice {self.name} at {self.time:.15g}>"


Rank = tuple[float, int, Notice]  # an entry without its time, so that it is built only once
_new = object.__new__


class EventEngine(ListEngine):
    """Runs notices by time, then by priority (lower first), then in the order of scheduling.

    They wait in `event_list`, which is a `Heap` unless another `EventList` is given.
    """

    def __init__(self, *, event_list: EventList | None = None) -> None:
        self._end = Notice(print, name="the start")
        super().__init__(event_list, self._end)
        # The head of the same list. Zero-delay notices are kept apart so that they need not sift through it.
        self._immediate: list[Rank] = []
        self._serials = count(1)
        self._cancelled = 0

    def schedule(
        self, delay: float, routine: Callable[..., object], *args: Any, priority: float = 0
    ) -> Notice:
        """Run `routine(*args)` after `delay`. Keep the notice if it may have to be cancelled."""
        # The usual cases of the checks, and `Notice.__init__`, are written out: calls would double the time.
        notice = _new(Notice)
        plain = type(routine) is FunctionType and not routine.__code__.co_flags & SUSPENDS
        notice.name = routine.__name__ if plain else checked_routine(routine)
        notice.routine = lambda args: routine(*args)
        notice.subject = args
        notice.priority = priority if type(priority) is int else checked_priority(priority)
        notice.entry = notice.rank = None
        notice.time = NEVER
        if type(delay) is not float or not delay >= 0.0:
            delay = 0.0 if type(delay) is int and not delay else checked_delay(delay)
        self.post(notice, delay)
        return notice

    def post(self, notice: Notice, delay: float) -> None:
        """Put a notice that is not pending on the list. Unlike `schedule`, this checks nothing."""
        notice.time = time = self.now + delay
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_at(self, notice: Notice, time: float) -> None:
        """As `post`, for a time that is already known: `now + (time - now)` need not be `time`."""
        notice.time = time
        notice.entry = entry = (time, notice.priority, next(self._serials), notice)
        push = self._push
        push(self._entries, entry)

    def post_now(self, notice: Notice) -> None:
        """Put a notice on the list with no delay, unless it is already pending.

        Among equal priorities it keeps the turn of its first posting, so give it a priority of its own.
        """
        if notice.entry is None:
            rank = notice.rank
            if rank is None:
                rank = notice.rank = (notice.priority, next(self._serials), notice)
            notice.time = self.now
            notice.entry = rank
            heappush(self._immediate, rank)

    def cancel(self, notice: Notice) -> None:
        """Take a notice off the list, if it is on it."""
        entry, notice.entry, notice.time = notice.entry, None, NEVER
        if entry is None:
            return
        if entry is notice.rank:
            self._immediate.remove(entry)
            heapify(self._immediate)
            return
        # Its entry is left to be skipped, and swept out once the dead are the greater part.
        self._cancelled += 1
        if self._cancelled > 32 and 2 * self._cancelled > len(self._entries):
            self._refill([e for e in self._entries if e[3].entry is e or e[3] is self._end])
            self._cancelled = 0

    def pending(self) -> list[Notice]:
        """The notices on the list, in the order in which they would run."""
        live = [entry for entry in self._entries if entry[3].entry is entry]
        return [entry[3] for entry in sorted(live + [(self.now, *rank) for rank in self._immediate])]

    def _loop(self, last: float, stop: Stop | None) -> bool:
        future, pop, immediate, observer = self._entries, self._pop, self._immediate, self.observer
        now, notice = self.now, self._end
        while True:
            try:
                for _ in self._steps_to_beat():
                    entry = future[0]
                    time = entry[0]
                    if immediate and (time > now or immediate[0] < entry[1:]):
                        notice = heappop(immediate)[2]
                    elif time > last:
                        return stop is not None and bool(stop())
                    elif stop is not None and time > now and stop():
                        return True
                    else:
                        notice = pop(future)[3]
                        if notice.entry is not entry:
                            self._cancelled -= 1
                            continue
                        self.now = now = time
                    notice.entry = None
                    notice.time = NEVER
                    routine = notice.routine
                    routine(notice.subject)
                    if observer is not None:
                        observer(notice)
            except Exception as error:
                raise failure(error, now, f"event {notice.name}", stop) from error
            if self.halted:
                return True
            self._beat(now, f"event {notice.name}")
