"""The ten steps of the model rules.

A conditional step is given a station or crew where it may be possible. It happens once, or else strikes the
place off its list.
"""

from math import inf

from worldviews.kernels.compiled.containers import (
    add,
    discard,
    draw,
    lowest,
    push,
    request,
    unlink,
    write,
)
from worldviews.kernels.compiled.jit.structs import NULL
from worldviews.kernels.compiled.moves import (
    ask_crew,
    can_start,
    depart,
    displace,
    draw_target,
    free_place,
    go_to_door,
    has_room,
    is_stuck,
    join,
    leave_queue,
    new_job,
    next_job,
    offer,
    record,
    release,
    retire,
    serve,
    set_arrival,
    set_failure,
    shelter,
    shortest,
    visit_of,
)
from worldviews.kernels.compiled.state import (
    CALENDAR,
    CHANCE,
    SERVER_SHIFT,
    Crew,
    Job,
    Server,
    Source,
    Station,
    World,
)
from worldviews.rules.records import BLOCK, EXIT, FAIL, FINISH, LOSE, RENEGE, REPAIR_END, REPAIR_START

# Timed steps


def finish(world: World, server: Server) -> None:
    station, job = server.station, server.job
    record(world, FINISH, station, server.number, job)
    if station.crew:
        release(world, station.crew)
    if station.preempts or station.wear > CALENDAR:
        shelter(world, server)
    target = shortest(job.visit.route) if job.visit.route.shortest else job.target
    if not target:
        record(world, EXIT, station, 0, job)
        world.exits_left -= 1
        depart(world, server)
        retire(world, job)
    elif has_room(target) or target is station:
        depart(world, server)
        join(world, job, target)
    else:
        if target.blocks:
            record(world, BLOCK, target, 0, job)
            server.blocked = 1
            station.blocked_servers += 1
            if world.can_deadlock and is_stuck(station):
                world.suspect = 1
        else:
            depart(world, server)
        go_to_door(world, job, target)


def repair_end(world: World, server: Server) -> None:
    station = server.station
    write(world, REPAIR_END, station.index, server.number, -1, 0)
    release(world, station.repair_crew)
    server.down = 0
    if station.wear != CHANCE:
        server.uptime = draw(world, station.failures)
    if station.wear == CALENDAR:
        set_failure(world, server, server.uptime)
    if not server.job:
        add(station.idle, server.number - 1)
        offer(world, station)


def fail(world: World, server: Server) -> None:
    station = server.station
    write(world, FAIL, station.index, server.number, -1, 0)
    server.down = 1
    crew = station.repair_crew
    server.next_failed = NULL
    if crew.first_failed:
        crew.last_failed.next_failed = server
    else:
        crew.first_failed = server
    crew.last_failed = server
    add(world.repair_starts, crew.index)
    if not server.job:
        discard(station.idle, server.number - 1)
    elif not server.blocked:
        if station.crew:
            release(world, station.crew)
        displace(world, server, station.failure_fate)
    offer(world, station)


def arrive(world: World, source: Source) -> None:
    """Create one job of a batch, so that a large batch can pause for draws, room and Ctrl-C."""
    job = new_job(world)
    source.made += 1
    job.source = source
    job.number = source.made
    job.due = world.now + draw(world, source.dues) if source.dues else inf
    station = shortest(source.route) if source.route.shortest else draw_target(world, source.route)
    if has_room(station):
        join(world, job, station)
    else:
        # A job at a door writes no record, so the watchdog could not see an endless run of them.
        source.held_back = source.held_back + 1 if source.held_back_at == world.now else 1
        source.held_back_at = world.now
        if source.held_back > source.burst:
            request(world, source.supply)
        go_to_door(world, job, station)
    source.batch_left -= 1
    if source.batch_left and source.made < source.limit:
        world.creating = source
    else:
        world.creating = NULL
        source.batch_left = source.batch
        set_arrival(world, source)


# Conditional steps


def admit(world: World, station: Station) -> None:
    if not station.at_door or station.present >= station.capacity:
        discard(world.admits, station.index)
        return
    # The head of an empty line comes after every job.
    blocked, loose = station.blocked_at_door.next, station.loose_at_door.next
    job = blocked if blocked.order < loose.order else loose
    unlink(job)
    station.at_door -= 1
    if job.server:
        job.server.blocked = 0
        job.server.station.blocked_servers -= 1
        depart(world, job.server)
    join(world, job, station)


def repair_start(world: World, crew: Crew) -> None:
    server = crew.first_failed
    if not server or not crew.free:
        discard(world.repair_starts, crew.index)
        return
    station = server.station
    crew.first_failed = server.next_failed
    crew.free -= 1
    write(world, REPAIR_START, station.index, server.number, -1, 0)
    rank = station.repair_rank + (server.number << SERVER_SHIFT)
    push(world, world.timers, server.timer, world.now + draw(world, station.repairs), rank)


def start(world: World, station: Station) -> None:
    if can_start(station):
        _seize(world, station)
    if not can_start(station):
        discard(world.starts, station.index)


def start_with_crew(world: World, crew: Crew) -> None:
    if not crew.free or not crew.ready.size:
        discard(world.crew_starts, crew.index)
        return
    station = crew.ready.entries[1].ticket.owner.station
    crew.free -= 1
    _seize(world, station)
    ask_crew(world, station)


def _seize(world: World, station: Station) -> None:
    index = lowest(station.idle)
    discard(station.idle, index)
    if station.unlimited and not station.idle.count:
        request(world, station.supply)
    serve(world, station.servers[index])


def preempt(world: World, station: Station) -> None:
    if station.waiting and station.serving.size:
        weakest = station.serving.entries[1].ticket.owner.job
        if next_job(station).source.priority < weakest.source.priority:
            server = weakest.server
            displace(world, server, station.preempt_fate)
            serve(world, server)
            offer(world, station)
            return
    discard(world.preempts, station.index)


def renege(world: World, job: Job, station: Station) -> None:
    record(world, RENEGE, station, 0, job)
    leave_queue(world, job, station)
    retire(world, job)
    free_place(world, station)
    offer(world, station)


def lose(world: World, station: Station) -> None:
    job = station.loose_at_door.next
    if job is station.loose_at_door:
        discard(world.losses, station.index)
        return
    unlink(job)
    station.at_door -= 1
    visit = visit_of(station, job)
    draw(world, visit.services)
    if visit.patiences:
        draw(world, visit.patiences)
    draw_target(world, visit.route)
    record(world, LOSE, station, 0, job)
    retire(world, job)
