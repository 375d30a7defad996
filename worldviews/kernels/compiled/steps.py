"""The ten steps of the model rules.

A conditional step is given a station or crew where it may be possible. It happens once, or else strikes the
place off its list.
"""

from math import inf

from worldviews.kernels.compiled import moves
from worldviews.kernels.compiled.containers import add, discard, draw, lowest, push, request, unlink, write
from worldviews.kernels.compiled.jit.structs import NULL
from worldviews.kernels.compiled.state import CALENDAR, CHANCE, Crew, Job, Server, Simulation, Source, Station
from worldviews.rules.records import BLOCK, EXIT, FAIL, FINISH, LOSE, RENEGE, REPAIR_END, REPAIR_START

# Timed steps


def finish(sim: Simulation, server: Server) -> None:
    station, job = server.station, server.job
    moves.record(sim, FINISH, station, server.number, job)
    if station.crew:
        moves.release(sim, station.crew)
    if station.preempts or station.wear > CALENDAR:
        moves.shelter(sim, server)
    target = moves.shortest(job.visit.route) if job.visit.route.shortest else job.target
    if not target:
        moves.record(sim, EXIT, station, 0, job)
        sim.exits_left -= 1
        moves.depart(sim, server)
        moves.retire(sim, job)
    elif moves.has_room(target) or target is station:
        moves.depart(sim, server)
        moves.join(sim, job, target)
    else:
        if target.blocks:
            moves.record(sim, BLOCK, target, 0, job)
            server.blocked = 1
            station.blocked_servers += 1
            if sim.can_deadlock and moves.is_stuck(station):
                sim.suspect = 1
        else:
            moves.depart(sim, server)
        moves.go_to_door(sim, job, target)


def repair_end(sim: Simulation, server: Server) -> None:
    station = server.station
    write(sim, REPAIR_END, station.index, server.number, -1, 0)
    moves.release(sim, station.repair_crew)
    server.down = 0
    if station.wear != CHANCE:
        server.uptime = draw(sim, station.failures)
    if station.wear == CALENDAR:
        moves.set_failure(sim, server, server.uptime)
    if not server.job:
        add(station.idle, server.number - 1)
        moves.offer(sim, station)


def fail(sim: Simulation, server: Server) -> None:
    station = server.station
    write(sim, FAIL, station.index, server.number, -1, 0)
    server.down = 1
    crew = station.repair_crew
    server.next_failed = NULL
    if crew.first_failed:
        crew.last_failed.next_failed = server
    else:
        crew.first_failed = server
    crew.last_failed = server
    add(sim.repair_starts, crew.index)
    if not server.job:
        discard(station.idle, server.number - 1)
    elif not server.blocked:
        if station.crew:
            moves.release(sim, station.crew)
        moves.displace(sim, server, station.failure_fate)
    moves.offer(sim, station)


def arrive(sim: Simulation, source: Source) -> None:
    """Create one job of a batch, so that a large batch can pause for draws, room and Ctrl-C."""
    job = moves.new_job(sim)
    source.made += 1
    job.source, job.number = source, source.made
    job.due = sim.now + draw(sim, source.dues) if source.dues else inf
    station = moves.shortest(source.route) if source.route.shortest else moves.draw_target(sim, source.route)
    if moves.has_room(station):
        moves.join(sim, job, station)
    else:
        # A job at a door writes no record, so the watchdog could not see an endless run of them.
        source.held_back = source.held_back + 1 if source.held_back_at == sim.now else 1
        source.held_back_at = sim.now
        if source.held_back > source.burst:
            request(sim, source.supply)
        moves.go_to_door(sim, job, station)
    source.batch_left -= 1
    if source.batch_left and source.made < source.limit:
        sim.creating = source
    else:
        sim.creating, source.batch_left = NULL, source.batch
        moves.set_arrival(sim, source)


# Conditional steps


def admit(sim: Simulation, station: Station) -> None:
    if not station.at_door or station.present >= station.capacity:
        discard(sim.admits, station.index)
        return
    # The head of an empty line comes after every job.
    blocked, loose = station.blocked_at_door.next, station.loose_at_door.next
    job = blocked if blocked.order < loose.order else loose
    unlink(job)
    station.at_door -= 1
    if job.server:
        job.server.blocked = 0
        job.server.station.blocked_servers -= 1
        moves.depart(sim, job.server)
    moves.join(sim, job, station)


def repair_start(sim: Simulation, crew: Crew) -> None:
    server = crew.first_failed
    if not server or not crew.free:
        discard(sim.repair_starts, crew.index)
        return
    station = server.station
    crew.first_failed = server.next_failed
    crew.free -= 1
    write(sim, REPAIR_START, station.index, server.number, -1, 0)
    push(sim, sim.timers, server.timer, sim.now + draw(sim, station.repairs), server.repair_rank)


def start(sim: Simulation, station: Station) -> None:
    if moves.can_start(station):
        _seize(sim, station)
    if not moves.can_start(station):
        discard(sim.starts, station.index)


def start_with_crew(sim: Simulation, crew: Crew) -> None:
    if not crew.free or not crew.ready.size:
        discard(sim.crew_starts, crew.index)
        return
    station = crew.ready.entries[1].ticket.owner.station
    crew.free -= 1
    _seize(sim, station)
    moves.ask_crew(sim, station)


def _seize(sim: Simulation, station: Station) -> None:
    index = lowest(station.idle)
    discard(station.idle, index)
    if station.unlimited and not station.idle.count:
        request(sim, station.supply)
    moves.serve(sim, station.servers[index])


def preempt(sim: Simulation, station: Station) -> None:
    if station.waiting and station.serving.size:
        weakest = station.serving.entries[1].ticket.owner.job
        if moves.next_job(station).source.priority < weakest.source.priority:
            server = weakest.server
            moves.displace(sim, server, station.preempt_fate)
            moves.serve(sim, server)
            moves.offer(sim, station)
            return
    discard(sim.preempts, station.index)


def renege(sim: Simulation, job: Job) -> None:
    station = job.station
    moves.record(sim, RENEGE, station, 0, job)
    moves.leave_queue(sim, job, station)
    moves.retire(sim, job)
    moves.free_place(sim, station)
    moves.offer(sim, station)


def lose(sim: Simulation, station: Station) -> None:
    job = station.loose_at_door.next
    if job is station.loose_at_door:
        discard(sim.losses, station.index)
        return
    unlink(job)
    station.at_door -= 1
    visit = moves.visit_of(station, job)
    draw(sim, visit.services)
    if visit.patiences:
        draw(sim, visit.patiences)
    moves.draw_target(sim, visit.route)
    moves.record(sim, LOSE, station, 0, job)
    moves.retire(sim, job)
