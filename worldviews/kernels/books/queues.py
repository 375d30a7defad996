"""Queues that know their discipline. In none of them does a step search among the waiting jobs.

A job that leaves from the middle of a queue is only marked as removed. It is dropped when it comes to the
front, or when the removed jobs have become so many that the queue is rebuilt without them.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Any, ClassVar

from worldviews import model as spec
from worldviews.kernels.books.jobs import Job

_MORE_THAN_PLACES = 10**5
_MORE_THAN_ARRIVALS = 10**13
_FEW_REMOVED = 16  # So few removed jobs are never worth a rebuild.


def as_priority(step: int, place: int, within: int = 0) -> int:
    """A priority that sorts as the tuple `(step, place, within)` would, but is faster to compare.

    A kernel orders simultaneous events by it: by the kind of `step`, then by the `place` in the model of the
    station or source, and then by a number `within` that place, such as a server's or a job's.
    """
    return (step * _MORE_THAN_PLACES + place) * _MORE_THAN_ARRIVALS + within


class JobHeap(list[tuple[float, int, Job]]):
    """Jobs by a key and then by their order of joining. Each entry is `(key, job.order, job)`."""

    def __init__(self) -> None:
        super().__init__()
        # This has the `order` of each removed job that is still in the heap. The top entry is never one of
        # them, so a heap that is not empty has a waiting job.
        self._removed: set[int] = set()

    def push(self, key: float, job: Job) -> None:
        heappush(self, (key, job.order, job))

    def first(self) -> Job:
        _, _, job = self[0]
        return job

    def first_key(self) -> float:
        """The smallest key, or `inf` if there is no job."""
        if not self:
            return math.inf
        key, _, _ = self[0]
        return key

    def take(self) -> Job:
        """Remove the first job, and return it."""
        _, _, job = heappop(self)
        while self._removed:
            _, order, _ = self[0]
            if order not in self._removed:
                break
            heappop(self)
            self._removed.remove(order)
        return job

    def discard(self, job: Job) -> None:
        """Remove a job that is here, and that will not come back during this visit."""
        _, first_order, _ = self[0]
        if first_order == job.order:
            self.take()
            return
        self._removed.add(job.order)
        if len(self._removed) > _FEW_REMOVED + len(self) // 2:
            self[:] = [(key, order, other) for key, order, other in self if order not in self._removed]
            heapify(self)
            self._removed.clear()

    def jobs(self) -> list[Job]:
        return [job for _, order, job in sorted(self) if order not in self._removed]

    def size(self) -> int:
        return len(self) - len(self._removed)


# Each discipline has a key, and the job with the lowest goes first.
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
        self._key: Callable[[Job], Any] = key
        if interrupted_first:
            self._key = lambda job: (not job.interrupted, key(job))

    def add(self, job: Job) -> None:
        heappush(self, (self._key(job), job.order, job))


class JockeyQueue(Queue):
    """A queue that also knows which of its jobs could move to another, in the order of their joining."""

    def __init__(self, discipline: str, *, interrupted_first: bool = False):
        super().__init__(discipline, interrupted_first=interrupted_first)
        # This serves as an ordered set. After removals, a plain dict would search for its last key.
        self.unstarted: OrderedDict[Job, None] = OrderedDict()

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
        # No removed job is at the front, so a queue with entries has a job.
        self._removed: set[Job] = set()

    def add(self, job: Job) -> None:
        if self and job.order < self[-1].order:
            # It was interrupted, so only other interrupted jobs can be ahead of it.
            position = next(position for position, other in enumerate(self) if other.order > job.order)
            self.insert(position, job)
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
        if len(self._removed) > _FEW_REMOVED + len(self) // 2:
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
    # An interrupted job keeps the units that it took. It goes first, since the others may wait for them.
    interrupted_first = bool(station.take)
    if jockeys:
        return JockeyQueue(station.discipline, interrupted_first=interrupted_first)
    shifts_interrupt = station.shifts is not None and station.shifts.job != "finish"
    if station.discipline != "fifo" or interrupted_first or shifts_interrupt:
        return Queue(station.discipline, interrupted_first=interrupted_first)
    if impatient or station.breakdown:
        return FifoQueue()
    return PlainQueue()
