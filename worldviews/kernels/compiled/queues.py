"""A station's waiting jobs, and the sets of places at which a conditional step may have become possible."""

from worldviews.jit.structs import inline_optional
from worldviews.kernels.compiled import state
from worldviews.kernels.compiled.containers import add, append, has_any, include, push, remove, unlink
from worldviews.kernels.compiled.state import Crew, Heap, Job, Simulation, Station
from worldviews.kernels.compiled.timers import cancel_patience
from worldviews.rules.limits import SOURCES


def has_room(station: Station) -> bool:
    return not station.capacity or station.present + station.at_door < station.capacity


def is_closed(station: Station) -> bool:
    return bool(station.shifts) and not station.on_duty


def excess(station: Station) -> int:
    """The jobs at the station and its door, less the servers on duty."""
    return station.present + station.at_door - station.on_duty


def enqueue(sim: Simulation, job: Job, station: Station) -> None:
    """Put the job in the station's line, in a heap, or in both: jockeying needs the order of joining."""
    station.waiting += 1
    if _is_in_line(job, station):
        append(station.line, job)
    if station.discipline != state.FIFO or job.started:
        _sort_in(sim, job, station)


def dequeue(sim: Simulation, job: Job, station: Station) -> None:
    station.waiting -= 1
    if _is_in_line(job, station):
        unlink(job)
    if job.place.position:
        remove(_heap_of(job, station), job.place)
    if job.patience.position:
        cancel_patience(sim, job)
        station.impatient -= 1


def _is_in_line(job: Job, station: Station) -> bool:
    return not job.started and (station.discipline == state.FIFO or bool(station.group))


def _heap_of(job: Job, station: Station) -> Heap:
    return station.interrupted if job.started and station.takes else station.sorted


@inline_optional
def _sort_in(sim: Simulation, job: Job, station: Station) -> None:
    """Put the job into a heap, by the key of the station's discipline."""
    key = job.left  # this is the key of `spt`
    if station.discipline == state.FIFO:
        key = 0.0
    elif station.discipline == state.LIFO:
        key = -job.order
    elif station.discipline == state.PRIORITY:
        key = job.source.priority
    elif station.discipline == state.EDD:
        key = job.due
    push(sim, _heap_of(job, station), job.place, key, job.order)
    if station.preempts:
        add(sim.preempts, station.index)


def next_job(station: Station) -> Job:
    if station.interrupted.size:
        return station.interrupted.entries[1].handle.owner.job
    # With `fifo`, an interrupted job came before every job that has not started.
    return station.sorted.entries[1].handle.owner.job if station.sorted.size else station.line.next


def can_start(station: Station) -> bool:
    """Whether a job waits and a server is idle. An `inf` station gets more servers before the next step."""
    # `&` and `|` take no branch, as `and` and `or` would.
    return (station.waiting > 0) & (has_any(station.idle) | (station.unlimited != 0))


def lacks_units(station: Station) -> bool:
    """Whether the next job cannot have all that it must take. An interrupted job has its units already."""
    lot = station.takes
    while lot and lot.store.level >= lot.units:
        lot = lot.next
    return bool(lot) and not station.interrupted.size


def note_change(sim: Simulation, station: Station) -> None:
    """After any change in a station's jobs or servers: note what may now happen there."""
    if station.crew or station.takes:
        compete(sim, station)
    else:
        include(sim.starts, station.index, can_start(station))
    if station.group:
        add(sim.jockeys, station.group.index)
    if sim.can_deadlock and station.present == station.capacity and stands_still(station):
        sim.may_be_deadlocked = 1


def compete(sim: Simulation, station: Station) -> None:
    """Put a station in its turn among those that want its crew, or among those that take units."""
    if station.ready.position or station.waiting:
        _update_turn(sim, station)


@inline_optional
def _update_turn(sim: Simulation, station: Station) -> None:
    crew = station.crew
    rivals = crew.ready if crew else sim.takers
    if station.ready.position:
        remove(rivals, station.ready)
    if can_start(station) and not lacks_units(station):
        job = next_job(station)
        # Units go by rank and then by priority. A priority is below SOURCES, so one key holds both.
        key = station.rank if crew else station.rank * SOURCES + job.source.priority
        push(sim, rivals, station.ready, key, job.order)
        if crew:
            add(sim.crew_starts, crew.index)


def release(sim: Simulation, crew: Crew) -> None:
    """A member of the crew becomes free."""
    crew.free += 1
    if crew.first_failed:
        add(sim.repair_starts, crew.index)
    if crew.ready.size:
        add(sim.crew_starts, crew.index)


def is_jammed(station: Station) -> bool:
    """Whether every server that is on duty, or ever will be, holds a blocked job. There may be none."""
    count = station.shifts.most_ahead[station.shifts.entry] if station.shifts else station.server_count
    if station.unlimited or station.blocked_servers < count:
        return False
    if not station.shifts:
        return True
    index = 0  # some of the blocked servers may be off duty for good, so each is looked at
    while index < count and station.servers[index].blocked:
        index += 1
    return index == count


@inline_optional
def stands_still(station: Station) -> bool:
    """Whether a station's jobs stay where they are until another one admits a job, or one of them jockeys."""
    blocked = station.blocked_servers
    if not blocked or station.impatient or blocked + station.waiting != station.present:
        return False
    return not station.waiting or is_jammed(station)
