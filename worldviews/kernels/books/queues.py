"""The queues in which jobs wait for a server. `new_queue` picks the fastest class that suits a station.

All the queues have these methods, and are false when no job waits:

    add(job)      put a job in, when it joins the station or is interrupted
    first()       return the job that the discipline serves next
    take()        remove that job and return it
    discard(job)  remove a job from anywhere, because it reneges (gives up) or jockeys (changes stations)
    jobs()        return the waiting jobs in the order of service
    size()        return their number

Queues can be long, so those that need `discard` do not search for the job. They only mark it as removed. Its
entry is dropped when it reaches the front, or when about half the entries are marked and the queue is
rebuilt.

A job's `order` is a serial number that it gets on joining a station. A job is *interrupted* if it loses its
server during a service, as in a breakdown. It then returns to the queue with the same `order`.

This file also has `as_priority`, by which the kernels order simultaneous events in their event lists.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Any, ClassVar

from worldviews import model as spec
from worldviews.kernels.books.jobs import Job

_FEW_REMOVED = 16  # A queue is never rebuilt for fewer removed jobs than this.

# These exceed any `place` and any `within` that `as_priority` is given.
_PLACE_LIMIT = 10**5
_WITHIN_LIMIT = 10**13


def as_priority(step: int, place: int, within: int = 0) -> int:
    """Return an integer that sorts as the tuple `(step, place, within)` would, but is faster to compare.

    `step` ranks the kind of event, `place` ranks its station or source, and `within` ranks the server or the
    job at that station.
    """
    return (step * _PLACE_LIMIT + place) * _WITHIN_LIMIT + within


class JobHeap(list[tuple[float, int, Job]]):
    """A heap of jobs, sorted by a key and then by their order of joining.

    Each entry is `(key, job.order, job)`. This class is the base of `Queue`. Kernels also use it by itself,
    for the jobs that may renege.
    """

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
        while self._removed:  # Drop the removed jobs that have now come to the top.
            _, order, _ = self[0]
            if order not in self._removed:
                break
            heappop(self)
            self._removed.remove(order)
        return job

    def discard(self, job: Job) -> None:
        """Remove a job that is in the heap. It must not be added again with the same `order`."""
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


# The sort key of each discipline. The job with the lowest key goes first, and equal keys go by `order`.
_DISCIPLINES: dict[str, Callable[[Job], float]] = {
    "fifo": lambda job: 0,
    "lifo": lambda job: -job.order,
    "priority": lambda job: job.source.priority,
    "edd": lambda job: job.due,  # earliest due date
    "spt": lambda job: job.left,  # shortest processing time; `left` is the service that the job still needs
}


class Queue(JobHeap):
    """A queue for any discipline. With `interrupted_first`, interrupted jobs go ahead of all others."""

    def __init__(self, discipline: str, *, interrupted_first: bool = False):
        super().__init__()
        key = _DISCIPLINES[discipline]
        self._key: Callable[[Job], Any] = key
        if interrupted_first:
            self._key = lambda job: (not job.interrupted, key(job))

    def add(self, job: Job) -> None:
        heappush(self, (self._key(job), job.order, job))


class JockeyQueue(Queue):
    """A queue whose jobs may jockey to another station.

    Only a job that has never started here may do so. `unstarted` has those jobs in the order of joining.
    """

    def __init__(self, discipline: str, *, interrupted_first: bool = False):
        super().__init__(discipline, interrupted_first=interrupted_first)
        # This serves as an ordered set, whose last job is read often. A plain dict would have to scan
        # backwards over the slots of deleted keys to find it.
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
    """A faster queue for the discipline `fifo`, which needs no heap."""

    def __init__(self) -> None:
        super().__init__()
        # The removed jobs that are still in the deque. The front job is never one of them, so a deque that is
        # not empty has a waiting job.
        self._removed: set[Job] = set()

    def add(self, job: Job) -> None:
        if self and job.order < self[-1].order:
            # The job was interrupted, and returns to its old turn. Only other interrupted jobs can be ahead
            # of it, so the search is short.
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
        """Remove a job that is in the queue. It must not be added again."""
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

    # Binding the deque's own methods saves a Python call for each job.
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
    """Return the fastest kind of queue that will do for `station`.

    `impatient` says whether any of its jobs can renege, and `jockeys` whether they can change stations.
    """
    # At a station with `take`, a job needs units of some resource to start, and keeps them if it is
    # interrupted. It then goes first, since the other jobs may be waiting for those very units.
    interrupted_first = bool(station.take)
    if jockeys:
        return JockeyQueue(station.discipline, interrupted_first=interrupted_first)
    # Unless servers stay on to "finish" their jobs, the end of a shift can interrupt many jobs at once. A
    # `FifoQueue` would be slow then, since it searches for each one's turn.
    shifts_interrupt = station.shifts is not None and station.shifts.job != "finish"
    if station.discipline != "fifo" or interrupted_first or shifts_interrupt:
        return Queue(station.discipline, interrupted_first=interrupted_first)
    if impatient or station.breakdown:
        return FifoQueue()
    return PlainQueue()
