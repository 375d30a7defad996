"""Event scheduling: a future event list, and routines that schedule and cancel one another."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count, repeat
from typing import Any

from worldviews.engines.base import (
    NEVER,
    STEPS_PER_BEAT,
    Engine,
    Routine,
    Stop,
    checked_delay,
    failure,
    horizon,
    name_of,
)


class Notice:
    """An event notice, which runs `routine(subject)`. Once run or cancelled, it can be posted again."""

    __slots__ = ("entry", "name", "priority", "routine", "subject")

    def __init__(self, routine: Routine, subject: Any = None, priority: float = 0, name: str | None = None):
        self.routine = routine
        self.subject = subject
        self.priority = priority
        self.name = name or name_of(routine)
        self.entry: Entry | None = None  # its place on the list, while it is pending

    @property
    def time(self) -> float:
        """When the notice is due: `inf` if it is not on the list."""
        return NEVER if self.entry is None else self.entry[0]


Entry = tuple[float, float, int, Notice]  # time, priority, serial number


class EventEngine(Engine):
    """Runs notices by time, then by priority (lower first), then in the order of scheduling."""

    def __init__(self) -> None:
        super().__init__()
        self.now = 0.0
        self._end = Notice(print, name="the start")  # stays on the list, which is thus never empty
        self._future: list[Entry] = [(NEVER, NEVER, 0, self._end)]
        # The head of the same list. Zero-delay notices are kept apart so that they need not sift through it.
        self._immediate: list[Entry] = []
        self._serials = count(1)
        self._cancelled = 0

    def schedule(
        self, delay: float, routine: Callable[..., object], *args: Any, priority: float = 0
    ) -> Notice:
        """Run `routine(*args)` after `delay`."""
        notice = Notice(lambda args: routine(*args), args, priority, name_of(routine))
        self.post(notice, checked_delay(delay))
        return notice

    def post(self, notice: Notice, delay: float) -> None:
        """Put a notice that is not pending on the list. Unlike `schedule`, this checks nothing."""
        notice.entry = entry = (self.now + delay, notice.priority, next(self._serials), notice)
        heappush(self._future, entry)

    def post_now(self, notice: Notice) -> None:
        """Put a notice on the list with no delay, unless it is already pending."""
        if notice.entry is None:
            notice.entry = entry = (self.now, notice.priority, next(self._serials), notice)
            heappush(self._immediate, entry)

    def cancel(self, notice: Notice) -> None:
        """Take a notice off the list, if it is on it."""
        if notice.entry is None:
            return
        # Its entry is left to be skipped, and swept out once the dead are the greater part.
        notice.entry = None
        self._cancelled += 1
        if self._cancelled > 32 and 2 * self._cancelled > len(self._future):
            for part in (self._future, self._immediate):
                part[:] = [entry for entry in part if entry[3].entry is entry or entry[3] is self._end]
                heapify(part)
            self._cancelled = 0

    def pending(self) -> list[Notice]:
        """The notices on the list, in the order in which they would run."""
        return [entry[3] for entry in sorted(self._immediate + self._future) if entry[3].entry is entry]

    def run(self, until: float | None = None, stop: Stop | None = None) -> None:
        """Run through time `until`, or until the list is empty or `stop()` holds as an instant ends."""
        future, immediate, observer = self._future, self._immediate, self.observer
        now, last, notice = self.now, horizon(until), self._end
        while True:
            try:
                for _ in repeat(None, STEPS_PER_BEAT):
                    time = future[0][0]
                    if immediate and (time > now or immediate[0] < future[0]):
                        entry = heappop(immediate)
                    elif time > now and (time > last or (stop is not None and stop())):
                        return
                    else:
                        entry = heappop(future)
                    notice = entry[3]
                    if notice.entry is not entry:
                        self._cancelled -= 1
                        continue
                    notice.entry = None
                    self.now = now = entry[0]
                    routine = notice.routine
                    routine(notice.subject)
                    if observer is not None:
                        observer(notice)
            except Exception as error:
                raise failure(error, now, f"event {notice.name}") from error
            self._beat(now, f"event {notice.name}")
