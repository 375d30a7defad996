"""How the event and three-phase engines keep their entries in any `EventList`."""

from collections.abc import Callable, Iterator
from heapq import heapify, heappop, heappush
from itertools import chain
from typing import Any

from worldviews.engines.base import NEVER, Engine, name_of
from worldviews.engines.event_lists import EVENT_LISTS, Entry, EventList, Heap
from worldviews.errors import SimulationError, refuse, suggest
from worldviews.support.importing import imported


class ListEngine(Engine):
    """An engine with an event list. It reads `_entries[0]`, and changes them by `_push` and `_pop`.

    For a `Heap` these are a plain list and `heapq`'s functions, so the protocol costs the default nothing.
    """

    def __init__(self, event_list: EventList | None, end: object) -> None:
        super().__init__()
        self.now = 0.0
        self._entries: Any = [(NEVER, NEVER, 0, end)]  # this one stays, so that there is always a first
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
            raise refuse(name_of(event_list), problem, "event_list")
        if len(event_list):
            raise refuse(name_of(event_list), "is in use; give each engine an empty one", "event_list")
        entries = list(self._entries)
        self._refill([])
        self._event_list = event_list
        self._push: Any
        self._pop: Any
        if type(event_list) is Heap:
            self._entries, self._push, self._pop = event_list.entries, heappush, heappop
        else:
            self._entries, self._push, self._pop = _AsHeap(event_list), _AsHeap.push, _AsHeap.pop
        self._refill(entries)

    def pending(self) -> list[Any]:
        """What is on the list, in the order in which it would run."""
        raise NotImplementedError

    def _next_time(self) -> float:
        pending = self.pending()
        return float(pending[0].time) if pending else NEVER

    def _refill(self, entries: list[Entry]) -> None:
        if isinstance(self._entries, list):
            self._entries[:] = entries
            heapify(self._entries)
            return
        while self._entries:
            self._entries.pop()
        for entry in entries:
            self._entries.push(entry)


class _AsHeap:
    """Any `EventList`, read as the engines read a heap. What is never due is kept out of it."""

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
        first, self._first = self[0], None
        if first[0] == NEVER:
            return heappop(self._never)
        entry = self._list.pop()
        if entry is not first or entry[0] < self._earliest:
            raise SimulationError(f"the event list {name_of(self._list)} has not given its smallest entry")
        self._earliest = entry[0]
        return entry

    def __getitem__(self, _: int) -> Entry:
        if self._first is None:
            self._first = self._list.first() if len(self._list) else self._never[0]
        return self._first

    def __len__(self) -> int:
        return len(self._list) + len(self._never)

    def __iter__(self) -> Iterator[Entry]:
        return chain(self._list, self._never)


def find_event_list(name: str, view: str, spec: str) -> Callable[[], Any]:
    """What makes the event list that follows the `+` in `spec`, a kernel or a program of `view`."""
    if view not in ("event", "three-phase"):
        raise refuse(spec, "only event and three-phase have an event list that can be chosen", "kernel")
    if ":" in name:
        found: Callable[[], Any] = imported(name.strip())
        if not all(hasattr(found, method) for method in ("__call__", "push", "first", "pop")):
            raise refuse(spec, "names no event list; name a class with push, first and pop", "kernel")
        return found
    if name.strip().lower() not in EVENT_LISTS:
        way_out = suggest(name, [*EVENT_LISTS, "module:Class"])
        raise refuse(spec, f"there is no such event list; {way_out}", "kernel")
    return EVENT_LISTS[name.strip().lower()]
