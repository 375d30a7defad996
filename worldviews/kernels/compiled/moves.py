"""The parts that several steps have in common. Each notes the conditional steps that it may enable."""

from math import inf, trunc

from worldviews.kernels.compiled import state
from worldviews.kernels.compiled.containers import add, append, draw, push, remove, request, unlink, write
from worldviews.kernels.compiled.jit.structs import NULL
from worldviews.kernels.compiled.patience import cancel_patience, set_patience
from worldviews.kernels.compiled.state import Crew, Job, Route, Server, Simulation, Source, Station, Visit
from worldviews.rules.records import ARRIVE, INTERRUPT, SCRAP, START

_WHOLE = 2.0**52  # floats from here up have no fraction


def record(sim: Simulation, event: int, station: Station, server: int, job: Job) -> None:
    write(sim, event, station.index, server, job.source.index, job.number)


def new_job(sim: Simulation) -> Job:
    sim.alive += 1
    job = sim.spare
    if job:
        sim.spare = job.next
        return job
    sim.fresh_count -= 1
    if not sim.fresh_count:
        request(sim, sim.job_supply)
    job = sim.fresh[sim.fresh_count]
    job.place.owner.job = job.patience.owner.job = job
    return job


def retire(sim: Simulation, job: Job) -> None:
    sim.alive -= 1
    job.next, sim.spare = sim.spare, job


def set_arrival(sim: Simulation, source: Source) -> None:
    gap = draw(sim, source.gaps)
    if gap < inf:
        push(sim, sim.timers, source.timer, sim.now + gap, source.rank)
    else:
        sim.alive -= 1


def set_failure(sim: Simulation, server: Server, delay: float) -> None:
    if delay < inf:
        push(sim, sim.timers, server.failure, sim.now + delay, server.fail_rank)


# Routing


def draw_target(sim: Simulation, route: Route) -> Station:
    return route.places[trunc(draw(sim, route.choices))] if route.choices else route.target


def shortest(route: Route) -> Station:
    best = route.places[0]
    for index in range(1, route.shortest):
        other = route.places[index]
        if other.present + other.at_door < best.present + best.at_door:
            best = other
    return best


def visit_of(station: Station, job: Job) -> Visit:
    return station.by_source[job.source.index] if station.by_source else station.visit


def has_room(station: Station) -> bool:
    return station.present + station.at_door < station.capacity


def go_to_door(sim: Simulation, job: Job, station: Station) -> None:
    """The job is blocked if it still has a server."""
    sim.orders += 1
    job.order = sim.orders
    station.at_door += 1
    if job.server:
        append(station.blocked_at_door, job)
    else:
        append(station.loose_at_door, job)
        add(sim.losses, station.index)


def join(sim: Simulation, job: Job, station: Station) -> None:
    visit = visit_of(station, job)
    job.station, job.visit = station, visit
    job.work = job.left = draw(sim, visit.services)
    sim.orders += 1
    job.order = sim.orders
    if visit.patiences:
        due = sim.now + draw(sim, visit.patiences)
        set_patience(sim, job, due, state.rank_of(0, station.index, 0, 0) + job.order)
        station.impatient += 1
    job.target = draw_target(sim, visit.route)
    record(sim, ARRIVE, station, 0, job)
    station.present += 1
    station.waiting += 1
    if station.discipline == state.FIFO:
        append(station.line, job)
    else:
        sort_in(sim, job, station)
    offer(sim, station)
    if sim.can_deadlock and is_stuck(station):
        sim.suspect = 1


def free_place(sim: Simulation, station: Station) -> None:
    station.present -= 1
    if station.at_door:
        add(sim.admits, station.index)


def is_stuck(station: Station) -> bool:
    """Whether nothing can happen at a full station until another one admits a job."""
    servers = station.present if station.unlimited else station.server_count
    full = station.present == station.capacity
    return full and station.blocked_servers == servers and not station.impatient


# Queues


def sort_in(sim: Simulation, job: Job, station: Station) -> None:
    key = job.left
    if station.discipline == state.FIFO:
        key = 0.0
    elif station.discipline == state.LIFO:
        key = -1.0 * job.order
    elif station.discipline == state.PRIORITY:
        key = job.source.priority
    elif station.discipline == state.EDD:
        key = job.due
    push(sim, station.sorted, job.place, key, job.order)
    if station.preempts:
        add(sim.preempts, station.index)


def next_job(station: Station) -> Job:
    # With `fifo`, an interrupted job came before every job that has not started.
    return station.sorted.entries[1].ticket.owner.job if station.sorted.size else station.line.next


def leave_queue(sim: Simulation, job: Job, station: Station) -> None:
    station.waiting -= 1
    if job.place.position:
        remove(station.sorted, job.place)
    else:
        unlink(job)
    if job.patience.position:
        cancel_patience(sim, job)
        station.impatient -= 1


def can_start(station: Station) -> bool:
    """Whether a job waits and a server is idle. An `inf` station gets more before the next step."""
    return (station.waiting > 0) & (station.idle.count + station.unlimited > 0)


def offer(sim: Simulation, station: Station) -> None:
    """After a change in a station's queue or idle servers: note whether a job could start there."""
    if station.crew:
        ask_crew(sim, station)
    elif can_start(station):
        add(sim.starts, station.index)


def ask_crew(sim: Simulation, station: Station) -> None:
    crew = station.crew
    if station.ready.position:
        remove(crew.ready, station.ready)
    if can_start(station):
        push(sim, crew.ready, station.ready, 0.0, next_job(station).order)
        add(sim.crew_starts, crew.index)


def release(sim: Simulation, crew: Crew) -> None:
    crew.free += 1
    if crew.first_failed:
        add(sim.repair_starts, crew.index)
    if crew.ready.size:
        add(sim.crew_starts, crew.index)


# Servers


def serve(sim: Simulation, server: Server) -> None:
    """The next job starts on `server`."""
    station = server.station
    job = next_job(station)
    leave_queue(sim, job, station)
    server.job, job.server = job, server
    record(sim, START, station, server.number, job)
    server.finish_time = sim.now + job.left
    push(sim, sim.timers, server.timer, server.finish_time, server.finish_rank)
    if station.preempts or station.wear > state.CALENDAR:
        expose(sim, server)


def expose(sim: Simulation, server: Server) -> None:
    """Lay a service that starts open to pre-emption, and to the failures that only a service brings."""
    station, job = server.station, server.job
    if station.preempts:
        push(sim, station.serving, job.place, -job.source.priority, -job.order)
    if station.wear == state.BUSY:
        set_failure(sim, server, server.uptime)
    elif station.wear == state.CHANCE:
        u = draw(sim, station.failures)
        if u < station.probability:
            delay = u / station.probability * job.left
            if sim.rounds and delay < _WHOLE:
                delay = (delay + _WHOLE) - _WHOLE  # to a whole number, halves to even
            set_failure(sim, server, delay)


def shelter(sim: Simulation, server: Server) -> None:
    """Undo `expose` as a service stops. A failure that is due at this very time stays."""
    station = server.station
    if station.preempts:
        remove(station.serving, server.job.place)
    if station.wear > state.CALENDAR and server.failure.position:
        due = sim.timers.entries[server.failure.position].key
        if due > sim.now:
            server.uptime = due - sim.now
            remove(sim.timers, server.failure)


def displace(sim: Simulation, server: Server, fate: int) -> None:
    """The job in service is scrapped or returns to the queue. Its crew member is the caller's affair."""
    station, job = server.station, server.job
    shelter(sim, server)
    remove(sim.timers, server.timer)
    server.job = job.server = NULL
    record(sim, SCRAP if fate == state.SCRAP_JOB else INTERRUPT, station, server.number, job)
    if fate == state.SCRAP_JOB:
        retire(sim, job)
        free_place(sim, station)
        return
    if fate == state.RESAMPLE:
        job.work = draw(sim, job.visit.services)
    job.left = server.finish_time - sim.now if fate == state.RESUME else job.work
    station.waiting += 1
    sort_in(sim, job, station)


def depart(sim: Simulation, server: Server) -> None:
    """A finished job leaves its server and its station."""
    station = server.station
    server.job.server = NULL
    server.job = NULL
    if not server.down:
        add(station.idle, server.number - 1)
    free_place(sim, station)
    offer(sim, station)
