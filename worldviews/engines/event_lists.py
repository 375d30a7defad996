"""Event lists: the structures that hold what is pending in the event and three-phase engines.

`EventList` is the protocol, which `Heap`, `SortedList` and `CalendarQueue` follow. `CountedList` counts the
work of any of them. `ListEngine` is what the two engines share in order to use one.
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

Entry = tuple[float, float, int, Any]  # time, priority, serial number, and the notice or the B

FEW_CANCELLED = 32  # So many cancelled entries are not worth a sweep of the list.
_HUGE = 1e300  # A calendar queue keeps days and their length below this, so that they stay finite.
_GAP_SAMPLE = 25  # A calendar queue estimates the usual gap from so many of its earliest times.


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


class _InOneList:
    """An event list whose entries are in one Python list, with the smallest first."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []

    def first(self) -> Entry:
        return self.entries[0]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)


class Heap(_InOneList):
    """A binary heap, the default `EventList`. Its work grows with the logarithm of its length."""

    def push(self, entry: Entry) -> None:
        heappush(self.entries, entry)

    def pop(self) -> Entry:
        return heappop(self.entries)


class SortedList(_InOneList):
    """The textbook `EventList`: kept in order, and searched from its latest entry for a new one's place."""

    def push(self, entry: Entry) -> None:
        place = len(self.entries)
        while place and entry < self.entries[place - 1]:
            place -= 1
        self.entries.insert(place, entry)

    def pop(self) -> Entry:
        return self.entries.pop(0)


class CalendarQueue:
    """An `EventList` like a desk calendar: a sorted page for each day of a year, used again every year.

    The pages are doubled or halved with the number of entries, and a day is then made three times as long
    as the usual gap among the earliest. Its work does not grow with its length while the gaps stay alike.
    """

    def __init__(self) -> None:
        self._pages: list[list[Entry]] = [[], []]
        self._day_length = 1.0
        self._today = 0  # no entry is on an earlier day
        self._first: Entry | None = None  # if it is known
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
        entry = self.first()
        self._first = None
        del self._pages[self._today % len(self._pages)][0]
        self._length -= 1
        if len(self._pages) > max(2, 2 * self._length):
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
        day = self._day(entry)
        insort(self._pages[day % len(self._pages)], entry)
        if day <= self._today:
            self._today = day
            self._first = None

    def _search(self) -> Entry:
        """Turn the pages from today to the first entry. A page may also hold entries of later years."""
        for _ in self._pages:
            page = self._pages[self._today % len(self._pages)]
            if page and self._day(page[0]) == self._today:
                return page[0]
            self._today += 1
            self._pages_turned += 1
        # A whole year is empty, so go straight to the earliest entry.
        entry = min(page[0] for page in self._pages if page)
        self._today = self._day(entry)
        return entry

    def _resize(self, pages: int) -> None:
        entries = list(self)
        earliest = sorted({entry[0] for entry in entries})[:_GAP_SAMPLE]
        gaps = sorted(later - earlier for earlier, later in pairwise(earliest))
        if gaps:
            median_gap = gaps[len(gaps) // 2]
            self._day_length = min(3 * median_gap, _HUGE)
        self._pages = [[] for _ in range(pages)]
        self._today = min(map(self._day, entries), default=0)
        self._first = None
        for entry in entries:
            self._write(entry)


EVENT_LISTS: dict[str, Callable[[], EventList]] = {
    "heap": Heap,
    "sorted": SortedList,
    "calendar": CalendarQueue,
}


class CountedList:
    """An `EventList` that counts the operations on another, and the comparisons of entries that they take."""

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
    def count_and_compare(entry: "_CountedEntry", other: Any) -> bool:
        entry.counts["list_comparisons"] += 1
        return compare(entry, other)

    return count_and_compare


class _CountedEntry(tuple[Any, ...]):
    """A copy of an entry that counts how often it is compared."""

    original: Entry
    counts: dict[str, int]

    __lt__ = _counting(tuple.__lt__)
    __le__ = _counting(tuple.__le__)
    __gt__ = _counting(tuple.__gt__)
    __ge__ = _counting(tuple.__ge__)


def _original(counted: Any) -> Entry:
    """The entry that was pushed. The event engine knows its entries by identity, so a copy will not do."""
    entry: Entry = counted.original
    return entry


class ListEngine(Engine):
    """An engine with an event list. It reads `_entries[0]`, and changes them by `_push` and `_pop`.

    For a `Heap` these are a plain list and `heapq`'s functions, so the protocol costs the default nothing.
    """

    def __init__(self, event_list: EventList | None, end_marker: object) -> None:
        super().__init__()
        self.now = 0.0
        # The end marker is never due and never leaves, so there is always a first entry.
        self._entries: Any = [(NEVER, NEVER, 0, end_marker)]
        self._cancelled = 0  # how many of the entries belong to steps that have been cancelled
        self.event_list = Heap() if event_list is None else event_list

    @property
    def event_list(self) -> EventList:
        """What holds the pending steps. Assign an empty one, outside a run, and they move into it."""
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
        self._refill([])
        self._event_list = event_list
        self._push: Any
        self._pop: Any
        if type(event_list) is Heap:
            self._entries = event_list.entries
            self._push, self._pop = heappush, heappop
        else:
            self._entries = _AsHeap(event_list)
            self._push, self._pop = _AsHeap.push, _AsHeap.pop
        self._refill(entries)

    def pending(self) -> list[Any]:
        """What is on the list, in the order in which it would run."""
        raise NotImplementedError

    def cancel(self, step: Any, /) -> None:
        """Take a step off the list, if it is on it."""
        raise NotImplementedError

    def _is_live(self, entry: Entry) -> bool:
        """Whether `entry` is the end marker, or the present entry of a step that has not been cancelled."""
        raise NotImplementedError

    def _list_in_place_of(self, step: Any, displaced: Any) -> None:
        """List `step` for the present time, with the priority of `displaced` for this once."""
        raise NotImplementedError

    def _run_tied_instant(self, stop: Stop | None) -> Outcome:
        assert self.tie_breaker is not None
        tied = [step for step in self.pending() if step.time == self.now]
        order = chosen_order(tied, self.tie_breaker)
        if order != tied:
            for step, displaced in zip(order, tied, strict=True):
                self.cancel(step)
                self._list_in_place_of(step, displaced)
        return self._run_through(self.now, stop)

    def _report_listing(self, step: Any, *, was_listed: bool, immediate: bool = False) -> None:
        assert self._hooks is not None
        if was_listed:
            self._hooks.listed_again(step)
        else:
            self._hooks.listed(step, immediate)

    def _drop_cancelled(self) -> None:
        self._refill([entry for entry in self._entries if self._is_live(entry)])
        self._cancelled = 0

    def _refill(self, entries: list[Entry]) -> None:
        """Replace the entries in place, since a running loop holds on to the list."""
        if isinstance(self._entries, list):
            self._entries[:] = entries
            heapify(self._entries)
            return
        while self._entries:
            self._entries.pop()
        for entry in entries:
            self._entries.push(entry)


class _AsHeap:
    """Lets an engine read any `EventList` as it reads a heap, and checks that the list keeps its order.

    An `EventList` is promised finite times, so the entries that are never due are kept here instead.
    """

    def __init__(self, event_list: EventList):
        self._list = event_list
        self._never: list[Entry] = []
        self._earliest = -NEVER  # no entry is before this time
        self._first: Entry | None = None  # if it is known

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


def find_event_list(name: str, view: str, spec: str) -> Callable[[], Any]:
    """The class of the event list `name`. It follows the `+` in `spec`, a kernel or a program of `view`."""
    if view not in ("event", "three-phase"):
        raise bad_value(spec, "only event and three-phase have an event list that can be chosen", "kernel")
    if ":" in name:
        found: Callable[[], Any] = import_object(name.strip())
        if not all(hasattr(found, method) for method in ("__call__", "push", "first", "pop")):
            raise bad_value(spec, "names no event list; name a class with push, first and pop", "kernel")
        return found
    if name.strip().lower() not in EVENT_LISTS:
        way_out = spelling_hint(name, [*EVENT_LISTS, "module:Class"])
        raise bad_value(spec, f"there is no such event list; {way_out}", "kernel")
    return EVENT_LISTS[name.strip().lower()]
