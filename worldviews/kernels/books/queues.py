"""Queues that know their discipline. In none of them does a step search among the waiting jobs."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Any, ClassVar

from worldviews import model as spec
from worldviews.kernels.books.jobs import Job

_MORE_THAN_PLACES, _MORE_THAN_ARRIVALS = 10**5, 10**13


def as_priority(step: int, place: int, within: int = 0) -> int:
    """One number that sorts as the three do, since engines compare numbers faster than tuples."""
    return (step * _MORE_THAN_PLACES + place) * _MORE_THAN_ARRIVALS + within


class JobHeap(list[tuple[float, int, Job]]):
    """Jobs by a key and then by arrival. Any of them can be removed without a search."""

    def __init__(self) -> None:
        super().__init__()
        self._removed: set[int] = set()  # never holds the top, so the heap is empty when it looks empty

    def push(self, key: float, job: Job) -> None:
        heappush(self, (key, job.order, job))

    def first(self) -> Job:
        return self[0][2]

    def first_key(self) -> float:
        return self[0][0] if self else math.inf

    def take(self) -> Job:
        job = heappop(self)[2]
        while self._removed and self[0][1] in self._removed:
            self._removed.remove(heappop(self)[1])
        return job

    def discard(self, job: Job) -> None:
        """Remove a job that is here, and that will not come back during this visit."""
        if self[0][1] == job.order:
            self.take()
            return
        self._removed.add(job.order)
        if len(self._removed) > 16 + len(self) // 2:
            self[:] = [entry for entry in self if entry[1] not in self._removed]
            heapify(self)
            self._removed.clear()

    def jobs(self) -> list[Job]:
        return [entry[2] for entry in sorted(self) if entry[1] not in self._removed]

    def size(self) -> int:
        return len(self) - len(self._removed)


_DISCIPLINES: dict[str, Callable[[Job], float]] = {
    "fifo": lambda job: 0,
    "lifo": lambda job: -job.order,
    "priority": lambda job: job.source.priority,
    "edd": lambda job: job.due,
    "spt": lambda job: job.left,
}


class Queue(JobHeap):
    """Waiting jobs in the order of a discipline, if need be with the interrupted ones ahead of the rest."""

    def __init__(self, discipline: str, *, interrupted_first: bool = False):
        super().__init__()
        key = _DISCIPLINES[discipline]
        self._key: Callable[[Job], Any] = (
            (lambda job: (not job.interrupted, key(job))) if interrupted_first else key
        )

    def add(self, job: Job) -> None:
        heappush(self, (self._key(job), job.order, job))


class JockeyQueue(Queue):
    """A queue that also knows which of its jobs could move to another, in the order of their joining."""

    def __init__(self, discipline: str, *, interrupted_first: bool = False):
        super().__init__(discipline, interrupted_first=interrupted_first)
        self.unstarted: OrderedDict[Job, None] = OrderedDict()  # a dict would search for its last key

    def add(self, job: Job) -> None:
        super().add(job)
        if not job.interrupted:
            self.unstarted[job] = None

    def take(self) -> Job:
        job = super().take()
        self.unstarted.pop(job, None)
        return job

    def discard(self, job: Job) -> None:
        super().discard(job)
        self.unstarted.pop(job, None)


class FifoQueue(deque[Job]):
    """Waiting jobs in the order of arrival. One that reneges is skipped when it comes to the front."""

    def __init__(self) -> None:
        super().__init__()
        self._removed: set[Job] = set()  # never holds the first, so the queue is empty when it looks empty

    def add(self, job: Job) -> None:
        if self and job.order < self[-1].order:
            # It was interrupted, so only other interrupted jobs can be ahead of it.
            self.insert(next(at for at, other in enumerate(self) if other.order > job.order), job)
        else:
            self.append(job)

    def first(self) -> Job:
        return self[0]

    def take(self) -> Job:
        job = self.popleft()
        while self._removed and self[0] in self._removed:
            self._removed.remove(self.popleft())
        return job

    def discard(self, job: Job) -> None:
        """Remove a job that is here, and that will not come back."""
        if self[0] is job:
            self.take()
            return
        self._removed.add(job)
        if len(self._removed) > 16 + len(self) // 2:
            waiting = self.jobs()
            self.clear()
            self.extend(waiting)
            self._removed.clear()

    def jobs(self) -> list[Job]:
        return [job for job in self if job not in self._removed]

    def size(self) -> int:
        return len(self) - len(self._removed)


class PlainQueue(deque[Job]):
    """A faster `FifoQueue` for a station where no job leaves the queue early or returns to it."""

    __slots__ = ()

    add: ClassVar[Callable[["PlainQueue", Job], None]] = deque.append
    take: ClassVar[Callable[["PlainQueue"], Job]] = deque.popleft
    discard: ClassVar[Callable[["PlainQueue", Job], None]] = deque.remove

    def first(self) -> Job:
        return self[0]

    def jobs(self) -> list[Job]:
        return list(self)

    def size(self) -> int:
        return len(self)


def new_queue(station: spec.Station, *, impatient: bool, jockeys: bool) -> Queue | FifoQueue | PlainQueue:
    """The fastest kind of queue that will do for `station`."""
    if jockeys:
        return JockeyQueue(station.discipline, interrupted_first=bool(station.take))
    if station.discipline != "fifo" or station.take or (station.shifts and station.shifts.job != "finish"):
        return Queue(station.discipline, interrupted_first=bool(station.take))
    return FifoQueue() if impatient or station.breakdown else PlainQueue()
