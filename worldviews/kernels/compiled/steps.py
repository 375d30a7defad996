"""The steps of the rules.

A conditional step is given a station, crew or group where it may be possible. It happens once, or else
removes that place from the set of those to try.
"""

from math import inf

from worldviews.jit.structs import NULL
from worldviews.kernels.compiled import moves, queues, state
from worldviews.kernels.compiled.containers import (
    add,
    discard,
    draw,
    has_any,
    include,
    lowest,
    remove,
    request,
    turn_page,
    unlink,
)
from worldviews.kernels.compiled.endings import has_ended
from worldviews.kernels.compiled.moves import set_arrival
from worldviews.kernels.compiled.state import (
    CALENDAR,
    CHANCE,
    LAST,
    OVERTIME,
    Crew,
    Group,
    Job,
    Server,
    Simulation,
    Source,
    Station,
    Timer,
)
from worldviews.kernels.compiled.timers import earliest, first_patience, gather, reset_timer, set_timer
from worldviews.rules.records import (
    BALK,
    BLOCK,
    EXIT,
    FAIL,
    FINISH,
    JOCKEY,
    LOSE,
    OFF,
    ON,
    RENEGE,
    REPAIR_END,
    REPAIR_START,
)
from worldviews.trace.records import CHUNK

PAUSED, ENDED = range(2)


def advance(sim: Simulation) -> int:
    """Take steps until the run has `ENDED`, or is `PAUSED` because a chunk is full or a supply is needed."""
    sim.requested = 0
    sim.pause_at = CHUNK
    if not sim.begun:
        _begin(sim)
    if sim.written >= CHUNK:
        turn_page(sim)
    while sim.written < sim.pause_at:
        timer = earliest(sim)
        if timer.due > sim.now:
            if _take_conditional_step(sim):
                continue
            # The instant is over, so the clock moves to the next timer of either kind.
            patience_is_next = sim.patiences.size > 0 and first_patience(sim) < timer.due
            time = first_patience(sim) if patience_is_next else timer.due
            if time > sim.until or has_ended(sim):
                return ENDED
            sim.now = time
            if patience_is_next:
                continue  # reneging is a conditional step
        _fire(sim, timer)
    return PAUSED


def _take_conditional_step(sim: Simulation) -> bool:
    """Try the first conditional step in the order of the rules. Return whether there was any to try."""
    starter = NULL  # three branches share one call of `start`, so that its code is copied in only once
    if has_any(sim.admits):
        admit(sim, sim.stations[lowest(sim.admits)])
    elif has_any(sim.repair_starts):
        repair_start(sim, sim.crews[lowest(sim.repair_starts)])
    elif has_any(sim.starts):
        starter = sim.stations[lowest(sim.starts)]
    elif has_any(sim.crew_starts):
        starter = win_crew(sim, sim.crews[lowest(sim.crew_starts)])
    elif sim.takers.size:
        starter = win_units(sim)
    elif has_any(sim.preempts):
        preempt(sim, sim.stations[lowest(sim.preempts)])
    elif has_any(sim.jockeys):
        jockey(sim, sim.groups[lowest(sim.jockeys)])
    elif sim.later.size and (sim.gathering or not sim.patiences.size):
        gather(sim)  # this is no step of the rules, but the test for reneging needs the heap filled
    elif sim.patiences.size and first_patience(sim) <= sim.now:
        renege(sim, sim.patiences.entries[1].handle.owner.job)
    elif has_any(sim.losses):
        lose(sim, sim.stations[lowest(sim.losses)])
    else:
        return False
    if starter:
        start(sim, starter)
    return True


def _fire(sim: Simulation, timer: Timer) -> None:
    """Take the timer's step, which sets or cancels the timer itself."""
    if timer.step == state.FINISH_STEP:
        finish(sim, timer.owner.server)
    elif timer.step == state.ARRIVE_STEP or not sim.has_other_timers:
        # In a plain model `has_other_timers` reads as zero, so the optimiser drops the branches below.
        arrive(sim, timer.owner.source)
    elif timer.step == state.FAIL_STEP:
        fail(sim, timer.owner.server)
    elif timer.step == state.REPAIR_END_STEP:
        repair_end(sim, timer.owner.server)
    else:
        shift(sim, timer.owner.station)


def _begin(sim: Simulation) -> None:
    """Set the timers that run from time 0."""
    sim.begun = 1
    for index in range(sim.source_count):
        set_arrival(sim, sim.sources[index])
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.shifts:
            set_timer(sim, station.shifts.timer, draw(sim, station.shifts.lengths))
        if station.failure_mode == state.CALENDAR:
            for number in range(station.server_count):
                set_timer(sim, station.servers[number].failure, sim.now + station.servers[number].uptime)


# Timed steps


def finish(sim: Simulation, server: Server) -> None:
    """A service ends. The job moves on and frees its server, unless a full station blocks it."""
    station, job = server.station, server.job
    moves.record(sim, FINISH, station, server.number, job)
    moves.stop_service(sim, server)
    if station.gives:
        moves.give_units(sim, job, station)
    target = moves.shortest(job.visit.route) if job.visit.route.shortest else job.target
    # A job that returns to its own station already has a place there, so it neither balks nor waits.
    goes_on = bool(target) and target is not station
    balks = goes_on and moves.balks(sim, job, target)
    is_kept_out = goes_on and not balks and not queues.has_room(target)
    if is_kept_out and target.blocks:
        moves.record(sim, BLOCK, target, 0, job)
        server.blocked = 1
        station.blocked_servers += 1
        queues.note_change(sim, station)
    else:
        moves.depart(sim, server)
    if not target:
        moves.record(sim, EXIT, station, 0, job)
        if not job.source.resident:
            sim.exits_left -= 1
        moves.retire(sim, job)
    elif balks:
        moves.turn_away(sim, BALK, job, target)
    elif is_kept_out:
        moves.go_to_door(sim, job, target)
    else:
        moves.join(sim, job, target)


def repair_end(sim: Simulation, server: Server) -> None:
    station = server.station
    moves.record_server(sim, REPAIR_END, server)
    reset_timer(sim, server.repair, inf)
    queues.release(sim, station.repair_crew)
    server.down = 0
    if station.failure_mode != CHANCE:
        server.uptime = draw(sim, station.failures)
    if station.failure_mode == CALENDAR:
        set_timer(sim, server.failure, sim.now + server.uptime)
    if not server.job and moves.is_on_duty(server):
        add(station.idle, server.number - 1)
        queues.note_change(sim, station)


def fail(sim: Simulation, server: Server) -> None:
    station, crew = server.station, server.station.repair_crew
    moves.record_server(sim, FAIL, server)
    reset_timer(sim, server.failure, inf)
    server.down = 1
    server.next_failed = NULL
    if crew.first_failed:
        crew.last_failed.next_failed = server
    else:
        crew.first_failed = server
    crew.last_failed = server
    add(sim.repair_starts, crew.index)
    discard(station.idle, server.number - 1)
    if server.job and not server.blocked:
        moves.displace(sim, server, station.failure_fate)
    queues.note_change(sim, station)


def arrive(sim: Simulation, source: Source) -> None:
    """Create one job of a batch, so that a large batch can pause. The timer stays due until the last."""
    job = moves.new_job(sim, source)
    station = moves.shortest(source.route) if source.route.shortest else moves.draw_target(sim, source.route)
    if moves.balks(sim, job, station):
        moves.turn_away(sim, BALK, job, station)
    elif queues.has_room(station):
        moves.join(sim, job, station)
    else:
        # A job at a door writes no record, so the watchdog could not see an endless run of them.
        source.held_back = source.held_back + 1 if source.held_back_at == sim.now else 1
        source.held_back_at = sim.now
        if source.held_back > source.burst:
            request(sim, source.supply)
        moves.go_to_door(sim, job, station)
    source.batch_left -= 1
    if not source.batch_left or source.made >= source.limit:
        source.batch_left = source.batch
        moves.set_arrival(sim, source)


# Conditional steps


def admit(sim: Simulation, station: Station) -> None:
    if not station.at_door or station.present >= station.capacity:
        discard(sim.admits, station.index)
        return
    # The head of an empty line comes after every job.
    blocked, unblocked = station.blocked_at_door.next, station.unblocked_at_door.next
    job = blocked if blocked.order < unblocked.order else unblocked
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
    crew.first_failed = server.next_failed
    crew.free -= 1
    moves.record_server(sim, REPAIR_START, server)
    set_timer(sim, server.repair, sim.now + draw(sim, server.station.repairs))


def start(sim: Simulation, station: Station) -> None:
    """Start a job. That is always possible, since `note_change` keeps the set `starts` exact."""
    index = lowest(station.idle)
    discard(station.idle, index)
    if station.unlimited and not has_any(station.idle):
        request(sim, station.supply)
    moves.serve(sim, station.servers[index])
    if station.crew or station.takes:
        queues.compete(sim, station)
    else:
        include(sim.starts, station.index, queues.can_start(station))


def win_crew(sim: Simulation, crew: Crew) -> Station:
    """Give a member of the crew to the first station that is ready, and return that station, or else null."""
    if crew.free and crew.ready.size:
        crew.free -= 1
        return crew.ready.entries[1].handle.owner.station
    discard(sim.crew_starts, crew.index)
    return NULL  # type: ignore[no-any-return]


def win_units(sim: Simulation) -> Station:
    """Return the first station of the `takers`, once its next job has its units; or null if they are gone."""
    station = sim.takers.entries[1].handle.owner.station
    if queues.lacks_units(station):
        remove(sim.takers, station.ready)
        return NULL  # type: ignore[no-any-return]
    if not station.interrupted.size:  # an interrupted job has its units already
        moves.take_units(sim, queues.next_job(station), station)
    return station


def preempt(sim: Simulation, station: Station) -> None:
    if station.waiting and station.serving.size:
        least_urgent = station.serving.entries[1].handle.owner.job
        if queues.next_job(station).source.priority < least_urgent.source.priority:
            server = least_urgent.server
            moves.displace(sim, server, station.preempt_fate)
            if station.crew:
                station.crew.free -= 1  # the next job takes over the member
            moves.serve(sim, server)
            queues.note_change(sim, station)
            return
    discard(sim.preempts, station.index)


def renege(sim: Simulation, job: Job) -> None:
    station = job.station
    moves.record(sim, RENEGE, station, 0, job)
    queues.dequeue(sim, job, station)
    moves.retire(sim, job)
    moves.free_place(sim, station)
    queues.note_change(sim, station)


def lose(sim: Simulation, station: Station) -> None:
    job = station.unblocked_at_door.next
    if job is station.unblocked_at_door:
        discard(sim.losses, station.index)
        return
    unlink(job)
    station.at_door -= 1
    moves.turn_away(sim, LOSE, job, station)


# The timed step `shift`


def shift(sim: Simulation, station: Station) -> None:
    """Change one server's duty, so that a large change can pause. The timer stays due until the last."""
    shifts = station.shifts
    if shifts.changed == shifts.last_to_change:
        # No change is under way, so one begins. It affects the servers between the old number and the new.
        shifts.entry = shifts.entry + 1 if shifts.entry + 1 < shifts.count else 0
        old, new = station.on_duty, shifts.servers[shifts.entry]
        shifts.changed = old if old < new else new
        shifts.last_to_change = new if old < new else old
        station.on_duty = new
    if shifts.changed < shifts.last_to_change:
        server = station.servers[shifts.changed]
        shifts.changed += 1
        if moves.is_on_duty(server):
            _come_on(sim, server, station)
        else:
            _go_off(sim, server, station)
    if shifts.changed == shifts.last_to_change:
        reset_timer(sim, shifts.timer, sim.now + draw(sim, shifts.lengths))
        queues.note_change(sim, station)


def _come_on(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, ON, server)
    if not server.job and not server.down:
        add(station.idle, server.number - 1)
    elif server.job and not server.blocked and station.preempts:
        moves.expose_to_preemption(sim, server.job)
        add(sim.preempts, station.index)


def _go_off(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, OFF, server)
    discard(station.idle, server.number - 1)
    if server.job and not server.blocked:
        if station.shifts.fate == OVERTIME:
            moves.shelter_from_preemption(server.job)
        else:
            moves.displace(sim, server, station.shifts.fate)


# The conditional step `jockey`

_GAIN = 2  # the least difference in excess that is worth a move


def jockey(sim: Simulation, group: Group) -> None:
    """Move one job to the first station of the group that is short enough. No queue has to be read."""
    highest = -LAST
    for index in range(group.size):
        if _pressure(group.stations[index]) > highest:
            highest = _pressure(group.stations[index])
    for index in range(group.size):
        target = group.stations[index]
        needed = queues.excess(target) + _GAIN
        if needed <= highest and queues.has_room(target) and not queues.is_closed(target):
            _move(sim, _nearest(group, index, needed), target)
            return
    discard(sim.jockeys, group.index)


def _pressure(station: Station) -> int:
    """The station's excess, as it counts for a job that would jockey away.

    It is the least possible if no job there can jockey. At a closed station it is the greatest possible,
    since a job leaves that for any other.
    """
    if station.line.previous is station.line:
        return -LAST
    return LAST if queues.is_closed(station) else queues.excess(station)


def _nearest(group: Group, index: int, pressure: int) -> Station:
    """The station nearest to `index` with at least this pressure. The caller knows that one exists."""
    distance = 1
    while True:
        if index >= distance and _pressure(group.stations[index - distance]) >= pressure:
            return group.stations[index - distance]
        if index + distance < group.size and _pressure(group.stations[index + distance]) >= pressure:
            return group.stations[index + distance]
        distance += 1


def _move(sim: Simulation, origin: Station, target: Station) -> None:
    job = origin.line.previous
    moves.record(sim, JOCKEY, origin, 0, job)
    queues.dequeue(sim, job, origin)
    moves.free_place(sim, origin)
    queues.note_change(sim, origin)
    moves.join(sim, job, target)
