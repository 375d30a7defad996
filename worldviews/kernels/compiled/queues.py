"""A station's queue in compiled code, and what a change in it may make possible.

The kernel's steps call `enqueue`, `dequeue` and `next_job`. A queue is kept in up to three containers:

- `line` is a linked list of the jobs that have not started, in the order of joining. A `fifo` station serves
  from it. Any station in a `group` keeps it too, since its last job may *jockey*, or change queues.
- `sorted_jobs` is a heap in the order of the discipline. With `fifo`, it has only the interrupted jobs.
- At a station whose jobs take units from pools or stocks, interrupted jobs are in the heap `interrupted_jobs`
  instead. They already hold their units, and go before all others.

A waiting job whose `started` is set is an interrupted one. A job that finds a station full is not in the
queue, but waits at the station's *door*. If it keeps its previous server meanwhile, it is *blocked*.

The main loop does not scan the stations for work. It tries only those in its sets of *candidates*, so every
step that changes a station must call `note_change`, which keeps those sets up to date.

A job or a station sits in a heap by a *handle*, which knows its position there. The compiler inlines every
function, except that it may choose for one that is marked `inline_optional`.
"""

from worldviews.jit.structs import inline_optional
from worldviews.kernels.compiled import state
from worldviews.kernels.compiled.containers import (
    add,
    append,
    has_any,
    is_in_heap,
    push,
    remove,
    set_membership,
    top_owner,
    unlink,
)
from worldviews.kernels.compiled.state import Crew, Heap, Job, Simulation, Station
from worldviews.kernels.compiled.timers import cancel_patience
from worldviews.rules.limits import SOURCES


def has_room(station: Station) -> bool:
    """Whether a job may join. Jobs that wait at the door count too, and a capacity of 0 means no limit."""
    return not station.capacity or station.present + station.at_door < station.capacity


def is_closed(station: Station) -> bool:
    return bool(station.shifts) and not station.on_duty


def excess(station: Station) -> int:
    """The jobs at the station and its door, less the servers on duty. Queues are compared by this."""
    return station.present + station.at_door - station.on_duty


# The queue


def enqueue(sim: Simulation, job: Job, station: Station) -> None:
    """Put a job that has joined or been interrupted in the line, in a heap, or in both."""
    station.waiting += 1
    if _belongs_in_line(job, station):
        append(station.line, job)
    if station.discipline != state.FIFO or job.started:
        _push_by_discipline(sim, job, station)


def dequeue(sim: Simulation, job: Job, station: Station) -> None:
    """Take any job out of the queue, and cancel its patience timer."""
    station.waiting -= 1
    if _belongs_in_line(job, station):
        unlink(job)
    if is_in_heap(job.station_handle):
        remove(_heap_of(job, station), job.station_handle)
    if is_in_heap(job.patience_handle):
        cancel_patience(sim, job)
        station.impatient_jobs -= 1


def next_job(station: Station) -> Job:
    """Return the job that is to start next. The queue must not be empty."""
    if station.interrupted_jobs.size:
        return top_owner(station.interrupted_jobs).job
    # With `fifo`, the heap has only interrupted jobs, and those joined before every job in the line.
    return top_owner(station.sorted_jobs).job if station.sorted_jobs.size else station.line.next


def _belongs_in_line(job: Job, station: Station) -> bool:
    return not job.started and (station.discipline == state.FIFO or bool(station.group))


def _heap_of(job: Job, station: Station) -> Heap:
    return station.interrupted_jobs if job.started and station.takes else station.sorted_jobs


@inline_optional
def _push_by_discipline(sim: Simulation, job: Job, station: Station) -> None:
    """Put the job into its heap. The lowest key goes first, and equal keys go in the order of joining."""
    # `job.order` is a serial number from when the job joined, and `job.left` is the service that it needs.
    key = job.left  # the key of `spt`, shortest processing time
    if station.discipline == state.FIFO:
        key = 0.0
    elif station.discipline == state.LIFO:
        key = -job.order
    elif station.discipline == state.PRIORITY:
        key = job.source.priority
    elif station.discipline == state.EDD:  # earliest due date
        key = job.due_date
    push(sim, _heap_of(job, station), job.station_handle, key, job.order)
    if station.preempts:  # The job may be more urgent than one in service.
        add(sim.preempt_candidates, station.index)


# What may happen next


def note_change(sim: Simulation, station: Station) -> None:
    """Note that the station's jobs or servers have changed. A job may start or jockey, or be deadlocked."""
    if station.crew or station.takes:
        update_readiness(sim, station)
    else:
        set_membership(sim.start_candidates, station.index, can_start(station))
    if station.group:
        add(sim.jockey_candidates, station.group.index)
    # A deadlock is a circle of stations that are all full and held up. The main loop searches for one only
    # after this flag is set.
    if sim.can_deadlock and station.present == station.capacity and is_held_up(station):
        sim.may_be_deadlocked = 1


def can_start(station: Station) -> bool:
    """Whether a job waits and a server is idle.

    An `unlimited` station, which has `inf` servers, counts as having an idle one. Its servers are made as
    they are needed, by the Python code that drives the compiled loop.
    """
    # `&` and `|` are used because `and` and `or` would branch, which is slower.
    return (station.waiting > 0) & (has_any(station.idle) | (station.unlimited != 0))


def lacks_units(station: Station) -> bool:
    """Whether some pool or stock has fewer units than the next job must take."""
    lot = station.takes  # a linked list: each lot has a pool or stock, its `store`, and the `units` to take
    while lot and lot.store.level >= lot.units:
        lot = lot.next
    return bool(lot) and not station.interrupted_jobs.size  # An interrupted job has its units already.


def update_readiness(sim: Simulation, station: Station) -> None:
    """Update the place of a station among those that compete for a crew member or for units.

    The stations that are ready to start a job wait in a heap, whose top is the one to go first.
    Each crew has such a heap, and all stations that take units share another.
    """
    if is_in_heap(station.ready_handle) or station.waiting:
        _update_ready_heap(sim, station)


@inline_optional
def _update_ready_heap(sim: Simulation, station: Station) -> None:
    """Take the station out of its heap, and put it back with a fresh key if it is ready."""
    crew = station.crew
    ready = crew.ready_stations if crew else sim.ready_for_units
    if is_in_heap(station.ready_handle):
        remove(ready, station.ready_handle)
    if can_start(station) and not lacks_units(station):
        job = next_job(station)
        # A crew goes to the station of lowest rank. So do units, but among equal ranks the job's priority
        # decides. A priority is a whole number below SOURCES, the limit on the number of sources, so one key
        # can hold both. In either case, the job that joined first wins a tie.
        key = station.rank if crew else station.rank * SOURCES + job.source.priority
        push(sim, ready, station.ready_handle, key, job.order)
        if crew:
            add(sim.crew_start_candidates, crew.index)


def release_member(sim: Simulation, crew: Crew) -> None:
    """Free a member of the crew, who may now start a repair or a service."""
    crew.free += 1
    if crew.first_failed:  # A failed server is waiting for this crew.
        add(sim.repair_candidates, crew.index)
    if crew.ready_stations.size:
        add(sim.crew_start_candidates, crew.index)


# Stations that cannot move


@inline_optional
def is_held_up(station: Station) -> bool:
    """Whether the station has a blocked job, and no job that is in service, can renege or can start."""
    blocked = station.blocked_servers
    if not blocked or station.impatient_jobs:
        return False
    if blocked + station.waiting != station.present:  # The other jobs are in service.
        return False
    return not station.waiting or is_jammed(station)


def is_jammed(station: Station) -> bool:
    """Whether every server that is on duty, now or in a later shift, holds a blocked job.

    This is also true of a station that has closed for good, since it has no such server.
    """
    # `count` is the most servers that are on duty in this shift or in any later one.
    count = station.shifts.most_to_come[station.shifts.current] if station.shifts else station.server_count
    if station.unlimited or station.blocked_servers < count:
        return False
    if not station.shifts:
        return True
    # The servers in question are the first `count`. Some of the blocked ones may be others, which have gone
    # off duty for good, so each must be looked at.
    index = 0
    while index < count and station.servers[index].blocked:
        index += 1
    return index == count
