"""Event lists: the priority queues that hold the pending steps of the event and three-phase engines.

The file has three parts:

1. `EventList` is the protocol, which `Heap`, `SortedList` and `CalendarQueue` follow. Users may add their
   own.
2. `CountedList` wraps any event list, and counts its work for `compare --cost`.
3. `ListEngine` is the base class of the two engines, and connects them to whichever list is chosen.
"""

import math
from bisect import insort
from collections.abc import Callable, Iterator
from heapq import heapify, heappop, heappush
from itertools import chain, pairwise
from typing import Any, Protocol, runtime_checkable

from worldviews.engines.base import NEVER, Engine, Outcome, Stop, chosen_order, name_of
from worldviews.errors import SimulationError, bad_value, spelling_hint
from worldviews.support.importing import import_object

# An entry is (time, priority, serial number, step). The step is an event notice or a three-phase `Bound`.
Entry = tuple[float, float, int, Any]

FEW_CANCELLED = 32  # An engine does not rebuild its list to drop so few cancelled entries.
_HUGE = 1e300  # A calendar queue caps day numbers and the length of a day at this, so that they stay finite.
_GAP_SAMPLE = 25  # A calendar queue estimates the usual gap between entries from this many of the earliest.


@runtime_checkable
class EventList(Protocol):
    """Holds entries, and gives them back smallest first.

    An entry is a tuple that begins with a finite time. Compare whole entries with `<`: no two are equal,
    and their order settles ties. Cancelling needs no method, since the engine skips a cancelled entry.
    """

    def push(self, entry: Entry) -> None:
        """Add `entry`. It may be earlier than any other, even than the last one popped."""

    def first(self) -> Entry:
        """The smallest entry. The list is not empty."""

    def pop(self) -> Entry:
        """Remove and return the smallest entry. The list is not empty."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Entry]:
        """The entries, in any order."""


class _ListBacked:
    """The common part of the event lists that keep their entries in one list, with the smallest at 0."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []

    def first(self) -> Entry:
        return self.entries[0]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)


class Heap(_ListBacked):
    """A binary heap, the default `EventList`. Its work grows with the logarithm of its length."""

    def push(self, entry: Entry) -> None:
        heappush(self.entries, entry)

    def pop(self) -> Entry:
        return heappop(self.entries)


class SortedList(_ListBacked):
    """The textbook `EventList`: kept in order, and searched from its latest entry for a new one's place."""

    def push(self, entry: Entry) -> None:
        place = len(self.entries)
        while place and entry < self.entries[place - 1]:
            place -= 1
        self.entries.insert(place, entry)

    def pop(self) -> Entry:
        return self.entries.pop(0)


class CalendarQueue:
    """An `EventList` like a desk calendar, which has a sorted page for each day and is reused every year.

    An entry's day is its time divided by the length of a day, and it goes on page `day % number of pages`.
    With 4 pages and days of length 1, the times 1.5 and 5.2 share page 1, a year apart. To find the first
    entry, the queue turns the pages from today until one begins with an entry of the current year.

    The pages are doubled or halved to keep about one entry on each. A day is then made three times as long as
    the usual gap between the earliest entries. So the work does not grow with the number of entries, as long
    as the gaps stay alike.
    """

    def __init__(self) -> None:
        self._pages: list[list[Entry]] = [[], []]
        self._day_length = 1.0
        self._today = 0  # the day at which a search begins; no entry is on an earlier day
        self._first: Entry | None = None  # the smallest entry, or `None` if it must be searched for
        self._length = 0
        self._pages_turned = 0

    def push(self, entry: Entry) -> None:
        self._write(entry)
        self._length += 1
        if self._length > 2 * len(self._pages):
            self._resize(2 * len(self._pages))

    def first(self) -> Entry:
        if self._first is None:
            self._first = self._search()
        return self._first

    def pop(self) -> Entry:
        entry = self.first()  # This leaves `_today` at the entry's day.
        self._first = None
        del self._pages[self._today % len(self._pages)][0]
        self._length -= 1
        if len(self._pages) > 2 and len(self._pages) > 2 * self._length:
            self._resize(len(self._pages) // 2)
        return entry

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Entry]:
        return chain.from_iterable(self._pages)

    def work_counts(self) -> dict[str, int]:
        """How often the search for the first entry has gone on to another day."""
        return {"pages_turned": self._pages_turned}

    def _day(self, entry: Entry) -> int:
        days = entry[0] / self._day_length
        return math.floor(min(max(days, -_HUGE), _HUGE))

    def _write(self, entry: Entry) -> None:
        """Put `entry` on its page, in order."""
        day = self._day(entry)
        insort(self._pages[day % len(self._pages)], entry)
        if day <= self._today:  # The new entry may be the smallest.
            self._today = day
            self._first = None

    def _search(self) -> Entry:
        """Return the smallest entry, and move `_today` on to its day."""
        for _ in self._pages:
            page = self._pages[self._today % len(self._pages)]
            if page and self._day(page[0]) == self._today:  # A page may hold only entries of later years.
                return page[0]
            self._today += 1
            self._pages_turned += 1
        # A whole year is empty, so go straight to the earliest entry.
        entry = min(page[0] for page in self._pages if page)
        self._today = self._day(entry)
        return entry

    def _resize(self, page_count: int) -> None:
        """Choose a new length of day, and write all the entries again on `page_count` pages."""
        entries = list(self)
        earliest = sorted({entry[0] for entry in entries})[:_GAP_SAMPLE]
        gaps = sorted(later - earlier for earlier, later in pairwise(earliest))
        if gaps:
            median_gap = gaps[len(gaps) // 2]
            self._day_length = min(3 * median_gap, _HUGE)
        self._pages = [[] for _ in range(page_count)]
        self._today = min(map(self._day, entries), default=0)
        self._first = None
        for entry in entries:
            self._write(entry)


# The event lists that a user can name, as in the kernel `event+calendar`.
EVENT_LISTS: dict[str, Callable[[], EventList]] = {
    "heap": Heap,
    "sorted": SortedList,
    "calendar": CalendarQueue,
}


def find_event_list(name: str, view: str, spec: str) -> Callable[[], Any]:
    """Return the class of the event list `name`, which is a key of `EVENT_LISTS` or `module:Class`.

    `view` is the world view that is to use the list. `spec` is all that the user wrote, such as
    `event+calendar`, and is quoted in errors.
    """
    if view not in ("event", "three-phase"):
        raise bad_value(spec, "only event and three-phase have an event list that can be chosen", "kernel")
    if ":" in name:
        found: Callable[[], Any] = import_object(name.strip())
        if not all(hasattr(found, method) for method in ("__call__", "push", "first", "pop")):
            raise bad_value(spec, "names no event list; name a class with push, first and pop", "kernel")
        return found
    key = name.strip().lower()
    if key not in EVENT_LISTS:
        advice = spelling_hint(name, [*EVENT_LISTS, "module:Class"])
        raise bad_value(spec, f"there is no such event list; {advice}", "kernel")
    return EVENT_LISTS[key]


class CountedList:
    """An `EventList` that counts the operations on another, and the comparisons of entries that they take.

    The inner list is given a copy of each entry, which adds to the count whenever it is compared.
    """

    def __init__(self, event_list: EventList):
        self.name = name_of(event_list)
        self._list = event_list
        self._counts = {"list_operations": 0, "list_comparisons": 0}

    def push(self, entry: Entry) -> None:
        self._counts["list_operations"] += 1
        counted: Any = _CountedEntry(entry)
        counted.original = entry
        counted.counts = self._counts
        self._list.push(counted)

    def first(self) -> Entry:
        return _original(self._list.first())

    def pop(self) -> Entry:
        self._counts["list_operations"] += 1
        return _original(self._list.pop())

    def __len__(self) -> int:
        return len(self._list)

    def __iter__(self) -> Iterator[Entry]:
        return map(_original, self._list)

    def work_counts(self) -> dict[str, int]:
        """Pushes and pops, comparisons, and the counts that the list keeps itself."""
        if hasattr(self._list, "work_counts"):
            return {**self._counts, **self._list.work_counts()}
        return dict(self._counts)


def _counting(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    """Wrap a comparison method of `tuple` so that each call is counted."""

    def count_and_compare(entry: "_CountedEntry", other: Any) -> bool:
        entry.counts["list_comparisons"] += 1
        return compare(entry, other)

    return count_and_compare


class _CountedEntry(tuple[Any, ...]):
    """A copy of an entry that counts how often it is compared."""

    original: Entry
    counts: dict[str, int]  # shared with the `CountedList` that made this copy

    __lt__ = _counting(tuple.__lt__)
    __le__ = _counting(tuple.__le__)
    __gt__ = _counting(tuple.__gt__)
    __ge__ = _counting(tuple.__ge__)


def _original(counted: Any) -> Entry:
    """Return the very entry that was pushed, since the event engine recognises its entries by identity."""
    entry: Entry = counted.original
    return entry


class ListEngine(Engine):
    """The base class of the engines that have an event list.

    A subclass uses its list as it would use `heapq`: it reads the first entry as `_entries[0]`, and calls
    `_push(_entries, entry)` and `_pop(_entries)`. For the default `Heap`, these really are a Python list and
    the functions of `heapq`, which is fastest. Any other `EventList` is wrapped in a `_HeapAdapter`.

    Cancelling a step leaves its entry on the list, for the subclass's loop to discard when it comes first.
    """

    _push: Any
    _pop: Any

    def __init__(self, event_list: EventList | None, end_marker: object) -> None:
        super().__init__()
        self.now = 0.0
        # `end_marker` is a placeholder step that is never due, so there is always a first entry to read.
        self._entries: Any = [(NEVER, NEVER, 0, end_marker)]
        self._cancelled_count = 0  # how many of the entries belong to steps that have been cancelled
        self.event_list = Heap() if event_list is None else event_list

    @property
    def event_list(self) -> EventList:
        """What holds the pending steps. Assign an empty list outside a run, and the steps move into it."""
        return self._event_list

    @event_list.setter
    def event_list(self, event_list: EventList) -> None:
        if self._running:
            raise SimulationError("the event list cannot be replaced during a run")
        if isinstance(event_list, type) or not isinstance(event_list, EventList):
            problem = "must be an object such as CalendarQueue(), with push, first, pop, __len__ and __iter__"
            raise bad_value(name_of(event_list), problem, "event_list")
        if len(event_list):
            raise bad_value(name_of(event_list), "is in use; give each engine an empty one", "event_list")
        entries = list(self._entries)
        self._refill([])  # The old list is left empty, so that it can be used again.
        self._event_list = event_list
        if type(event_list) is Heap:
            self._entries = event_list.entries
            self._push, self._pop = heappush, heappop
        else:
            self._entries = _HeapAdapter(event_list)
            self._push, self._pop = _HeapAdapter.push, _HeapAdapter.pop
        self._refill(entries)

    # What each of the two engines supplies

    def pending(self) -> list[Any]:
        """What is on the list, in the order in which it would run."""
        raise NotImplementedError

    def cancel(self, step: Any, /) -> None:
        """Take a step off the list, if it is on it."""
        raise NotImplementedError

    def _is_live(self, entry: Entry) -> bool:
        """Whether `entry` is the end marker, or the present entry of a step that has not been cancelled."""
        raise NotImplementedError

    def _list_now_with_priority_of(self, step: Any, other: Any) -> None:
        """List `step` for the present time, with the priority of the step `other` for this once."""
        raise NotImplementedError

    # What they share

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        """Run the present instant, with the steps that are due in the order that the tie-breaker gives.

        The tie-breaker is a function that a tool supplies, in order to try other orders than the model's.
        The steps are listed again in its order. The first takes the priority of the step that was first, and
        so on, so that the list gives them back in the new order.
        """
        assert self.tie_breaker is not None
        tied = [step for step in self.pending() if step.time == self.now]
        order = chosen_order(tied, self.tie_breaker)
        if order != tied:
            for step, displaced in zip(order, tied, strict=True):
                self.cancel(step)
                self._list_now_with_priority_of(step, displaced)
        return self._run_through(self.now, stop)

    def _tell_hooks_of_listing(self, step: Any, *, was_listed: bool, immediate: bool = False) -> None:
        assert self._hooks is not None
        if was_listed:
            self._hooks.listed_again(step)
        else:
            self._hooks.listed(step, immediate)

    def _drop_cancelled(self) -> None:
        self._refill([entry for entry in self._entries if self._is_live(entry)])
        self._cancelled_count = 0

    def _refill(self, entries: list[Entry]) -> None:
        """Replace all the entries in place, since a running loop holds a reference to the list."""
        if isinstance(self._entries, list):  # It is the default heap, with no adapter.
            self._entries[:] = entries
            heapify(self._entries)
            return
        while self._entries:
            self._entries.pop()
        for entry in entries:
            self._entries.push(entry)


class _HeapAdapter:
    """Lets an engine use any `EventList` as it uses a heap, and checks that the list keeps its order.

    An `EventList` is promised finite times, so entries at the time `NEVER` are kept in the adapter instead.
    """

    def __init__(self, event_list: EventList):
        self._list = event_list
        self._never: list[Entry] = []  # a heap
        self._earliest = -math.inf  # No entry on the list is before this time, unless the list is faulty.
        self._first: Entry | None = None  # the smallest entry, or `None` if the list must be asked again

    def push(self, entry: Entry) -> None:
        self._first = None
        if entry[0] == NEVER:
            heappush(self._never, entry)
        else:
            self._earliest = min(self._earliest, entry[0])
            self._list.push(entry)

    def pop(self) -> Entry:
        first = self[0]
        self._first = None
        if first[0] == NEVER:
            return heappop(self._never)
        entry = self._list.pop()
        if entry is not first or entry[0] < self._earliest:
            raise SimulationError(f"the event list {name_of(self._list)} has not given its smallest entry")
        self._earliest = entry[0]
        return entry

    def __getitem__(self, _: int) -> Entry:
        """The first entry, which is the only one that an engine asks for."""
        if self._first is None:
            self._first = self._list.first() if len(self._list) else self._never[0]
        return self._first

    def __len__(self) -> int:
        return len(self._list) + len(self._never)

    def __iter__(self) -> Iterator[Entry]:
        return chain(self._list, self._never)
