"""The parts that several steps have in common. Each notes the conditional steps that it may enable."""

from math import inf

from worldviews.kernels.compiled.containers import add, append, draw, push, remove, request, unlink, write
from worldviews.kernels.compiled.jit.structs import NULL
from worldviews.kernels.compiled.patience import cancel_patience, set_patience
from worldviews.kernels.compiled.state import (
    BUSY,
    CALENDAR,
    CHANCE,
    EDD,
    FIFO,
    LIFO,
    PLACE_SHIFT,
    PRIORITY,
    RESAMPLE,
    RESUME,
    SCRAP_JOB,
    SERVER_SHIFT,
    Crew,
    Job,
    Route,
    Server,
    Source,
    Station,
    Visit,
    World,
)
from worldviews.rules.records import ARRIVE, INTERRUPT, SCRAP, START

_WHOLE = 2.0**52  # floats from here up have no fraction


def record(world: World, event: int, station: Station, server: int, job: Job) -> None:
    write(world, event, station.index, server, job.source.index, job.number)


def new_job(world: World) -> Job:
    world.alive += 1
    job = world.spare
    if job:
        world.spare = job.next
        return job
    world.fresh_count -= 1
    if not world.fresh_count:
        request(world, world.job_supply)
    job = world.fresh[world.fresh_count]
    job.place.owner.job = job
    job.patience.owner.job = job
    return job


def retire(world: World, job: Job) -> None:
    world.alive -= 1
    job.next = world.spare
    world.spare = job


def set_arrival(world: World, source: Source) -> None:
    gap = draw(world, source.gaps)
    if gap < inf:
        push(world, world.timers, source.timer, world.now + gap, source.rank)
    else:
        world.alive -= 1


def set_failure(world: World, server: Server, delay: float) -> None:
    if delay < inf:
        rank = server.station.fail_rank + (server.number << SERVER_SHIFT)
        push(world, world.timers, server.failure, world.now + delay, rank)


# Routing


def draw_target(world: World, route: Route) -> Station:
    return route.places[int(draw(world, route.choices))] if route.choices else route.target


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


def go_to_door(world: World, job: Job, station: Station) -> None:
    """The job is blocked if it still has a server."""
    world.orders += 1
    job.order = world.orders
    station.at_door += 1
    if job.server:
        append(station.blocked_at_door, job)
    else:
        append(station.loose_at_door, job)
        add(world.losses, station.index)


def join(world: World, job: Job, station: Station) -> None:
    visit = visit_of(station, job)
    job.visit = visit
    job.work = draw(world, visit.services)
    job.left = job.work
    world.orders += 1
    job.order = world.orders
    if visit.patiences:
        due = world.now + draw(world, visit.patiences)
        set_patience(world, job, due, (station.index << PLACE_SHIFT) + job.order)
        station.impatient += 1
    job.target = draw_target(world, visit.route)
    record(world, ARRIVE, station, 0, job)
    station.present += 1
    station.waiting += 1
    if station.discipline == FIFO:
        append(station.line, job)
    else:
        sort_in(world, job, station)
    offer(world, station)
    if world.can_deadlock and is_stuck(station):
        world.suspect = 1


def free_place(world: World, station: Station) -> None:
    station.present -= 1
    if station.at_door:
        add(world.admits, station.index)


def is_stuck(station: Station) -> bool:
    """Whether nothing can happen at a full station until another one admits a job."""
    servers = station.present if station.unlimited else station.server_count
    return (
        station.present == station.capacity and station.blocked_servers == servers and not station.impatient
    )


# Queues


def sort_in(world: World, job: Job, station: Station) -> None:
    key = job.left
    if station.discipline == FIFO:
        key = 0.0
    elif station.discipline == LIFO:
        key = float(-job.order)
    elif station.discipline == PRIORITY:
        key = job.source.priority
    elif station.discipline == EDD:
        key = job.due
    push(world, station.sorted, job.place, key, job.order)
    if station.preempts:
        add(world.preempts, station.index)


def next_job(station: Station) -> Job:
    # With `fifo`, an interrupted job came before every job that has not started.
    return station.sorted.entries[1].ticket.owner.job if station.sorted.size else station.line.next


def leave_queue(world: World, job: Job, station: Station) -> None:
    station.waiting -= 1
    if job.place.position:
        remove(station.sorted, job.place)
    else:
        unlink(job)
    if job.patience.position:
        cancel_patience(world, job)
        station.impatient -= 1


def can_start(station: Station) -> bool:
    """Whether a job waits and a server is idle. An `inf` station gets more before the next step."""
    return (station.waiting > 0) & (station.idle.count + station.unlimited > 0)


def offer(world: World, station: Station) -> None:
    """After a change in a station's queue or idle servers: note whether a job could start there."""
    if station.crew:
        ask_crew(world, station)
    elif can_start(station):
        add(world.starts, station.index)


def ask_crew(world: World, station: Station) -> None:
    crew = station.crew
    if station.ready.position:
        remove(crew.ready, station.ready)
    if can_start(station):
        push(world, crew.ready, station.ready, 0.0, next_job(station).order)
        add(world.crew_starts, crew.index)


def release(world: World, crew: Crew) -> None:
    crew.free += 1
    if crew.first_failed:
        add(world.repair_starts, crew.index)
    if crew.ready.size:
        add(world.crew_starts, crew.index)


# Servers


def serve(world: World, server: Server) -> None:
    """The next job starts on `server`."""
    station = server.station
    job = next_job(station)
    leave_queue(world, job, station)
    server.job = job
    job.server = server
    record(world, START, station, server.number, job)
    server.finish_time = world.now + job.left
    rank = station.finish_rank + (server.number << SERVER_SHIFT)
    push(world, world.timers, server.timer, server.finish_time, rank)
    if station.preempts or station.wear > CALENDAR:
        expose(world, server)


def expose(world: World, server: Server) -> None:
    """Lay a service that starts open to pre-emption, and to the failures that only a service brings."""
    station, job = server.station, server.job
    if station.preempts:
        push(world, station.serving, job.place, -job.source.priority, -job.order)
    if station.wear == BUSY:
        set_failure(world, server, server.uptime)
    elif station.wear == CHANCE:
        u = draw(world, station.failures)
        if u < station.probability:
            delay = u / station.probability * job.left
            if world.rounds and delay < _WHOLE:
                delay = (delay + _WHOLE) - _WHOLE  # to a whole number, halves to even
            set_failure(world, server, delay)


def shelter(world: World, server: Server) -> None:
    """Undo `expose` as a service stops. A failure that is due at this very time stays."""
    station = server.station
    if station.preempts:
        remove(station.serving, server.job.place)
    if station.wear > CALENDAR and server.failure.position:
        due = world.timers.entries[server.failure.position].key
        if due > world.now:
            server.uptime = due - world.now
            remove(world.timers, server.failure)


def displace(world: World, server: Server, fate: int) -> None:
    """The job in service is scrapped or returns to the queue. Its crew member is the caller's affair."""
    station, job = server.station, server.job
    shelter(world, server)
    remove(world.timers, server.timer)
    server.job = NULL
    job.server = NULL
    record(world, SCRAP if fate == SCRAP_JOB else INTERRUPT, station, server.number, job)
    if fate == SCRAP_JOB:
        retire(world, job)
        free_place(world, station)
        return
    if fate == RESAMPLE:
        job.work = draw(world, job.visit.services)
    job.left = server.finish_time - world.now if fate == RESUME else job.work
    station.waiting += 1
    sort_in(world, job, station)


def depart(world: World, server: Server) -> None:
    """A finished job leaves its server and its station."""
    station = server.station
    server.job.server = NULL
    server.job = NULL
    if not server.down:
        add(station.idle, server.number - 1)
    free_place(world, station)
    offer(world, station)
