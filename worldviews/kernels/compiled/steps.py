"""The compiled kernel's loop, `advance`, and the steps of `docs/rules.md` that it takes.

A *timed* step happens when its timer is due. A *conditional* step happens when the state allows it, once no
timer is due. The loop does not scan for those. For each conditional step it has a set of *candidates*: the
stations, crews or groups where some change may have made the step possible. The step's function is called
with the lowest candidate. It either takes the step once, or finds it impossible and drops the candidate.

The loop returns to Python between steps whenever it has written a CHUNK of records, or `ask_python` has been
called for more memory or random draws. Nothing can be supplied in the middle of a step, so a long step, such
as the arrival of a large batch, is taken in pieces.

The structs are those of `state`. `add`, `discard` and `lowest` work on sets of small numbers: the candidates,
by their `index`, and a station's `idle` servers, each as its number less 1. The `owner` of a timer or a heap
entry is the job, server, station or source that it stands for.

A job that finds a station full waits at its *door*, and is *blocked* if it keeps its last server meanwhile.
The members of a *crew* are shared by stations, for services or repairs. *Units* are what a job takes from a
pool or a stock in order to start. Waiting jobs *jockey* (change queues) between the stations of a *group*,
which are compared by their *excess*: their jobs less their servers on duty. Times are in ticks.
"""

from worldviews.jit.structs import NULL
from worldviews.kernels.compiled import moves, queues, state
from worldviews.kernels.compiled.containers import (
    add,
    ask_python,
    carry_over_records,
    discard,
    draw,
    has_any,
    is_empty,
    lowest,
    remove,
    set_membership,
    top_owner,
    unlink,
)
from worldviews.kernels.compiled.endings import has_ended
from worldviews.kernels.compiled.moves import NO_SERVER
from worldviews.kernels.compiled.state import (
    CALENDAR,
    CHANCE,
    MAX_INT,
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
from worldviews.kernels.compiled.timers import (
    cancel_timer,
    earliest_timer,
    move_timer,
    needs_refill,
    next_patience_due,
    refill_near_patiences,
    set_timer,
)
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
    """Take steps until the run has `ENDED`, or is `PAUSED` for Python, which then calls this again."""
    sim.request_count = 0
    sim.pause_at = CHUNK  # `ask_python` lowers this to 0, which ends the loop below.
    if not sim.begun:
        _begin(sim)
    if sim.written >= CHUNK:  # Python has just taken a chunk.
        carry_over_records(sim)
    while sim.written < sim.pause_at:
        timer = earliest_timer(sim)
        if timer.due > sim.now:
            if _take_conditional_step(sim):
                continue
            # The instant is over, so the clock moves on. Patience timers are kept apart from all the others,
            # and one of them may be due before `timer`.
            patience_is_next = sim.near_patiences.size > 0 and next_patience_due(sim) < timer.due
            time = next_patience_due(sim) if patience_is_next else timer.due
            if time > sim.until or has_ended(sim):
                return ENDED
            sim.now = time
            if patience_is_next:
                continue  # Reneging counts as a conditional step, so the next pass takes it.
        _fire(sim, timer)
    return PAUSED


def _take_conditional_step(sim: Simulation) -> bool:
    """Try the first conditional step in the order of the rules. Return whether there was any to try."""
    # Three branches pick a station to start a job. They share one call of `start`, since the compiler copies
    # a function's code into every place that calls it.
    starter = NULL
    if has_any(sim.admit_candidates):
        admit(sim, sim.stations[lowest(sim.admit_candidates)])
    elif has_any(sim.repair_candidates):
        repair_start(sim, sim.crews[lowest(sim.repair_candidates)])
    elif has_any(sim.start_candidates):
        starter = sim.stations[lowest(sim.start_candidates)]
    elif has_any(sim.crew_start_candidates):
        starter = grant_member(sim, sim.crews[lowest(sim.crew_start_candidates)])
    elif sim.ready_for_units.size:
        starter = grant_units(sim)
    elif has_any(sim.preempt_candidates):
        preempt(sim, sim.stations[lowest(sim.preempt_candidates)])
    elif has_any(sim.jockey_candidates):
        jockey(sim, sim.groups[lowest(sim.jockey_candidates)])
    elif needs_refill(sim):
        # This is no step of the rules. It puts the earliest patience timers where the next branch looks.
        refill_near_patiences(sim)
    elif sim.near_patiences.size and next_patience_due(sim) <= sim.now:
        renege(sim, top_owner(sim.near_patiences).job)
    elif has_any(sim.lose_candidates):
        lose(sim, sim.stations[lowest(sim.lose_candidates)])
    else:
        return False
    if starter:
        start(sim, starter)
    return True


def _fire(sim: Simulation, timer: Timer) -> None:
    """Take the step of a timer that is due. The step itself moves or cancels the timer."""
    if timer.step == state.FINISH_STEP:
        finish(sim, timer.owner.server)
    elif timer.step == state.ARRIVE_STEP or not sim.has_other_timers:
        # The second test changes no result. The loop is also compiled for simple models, where
        # `has_other_timers` is the constant 0, and there it lets the optimiser drop the branches below.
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
        moves.set_next_arrival(sim, sim.sources[index])
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.shifts:
            set_timer(sim, station.shifts.timer, draw(sim, station.shifts.lengths))
        # A CALENDAR uptime runs all the time. In the other modes, each service sets the failure timer.
        if station.failure_mode == CALENDAR:
            for position in range(station.server_count):
                server = station.servers[position]
                set_timer(sim, server.failure, sim.now + server.uptime)


# Timed steps


def finish(sim: Simulation, server: Server) -> None:
    """A service ends. The job moves on and frees its server, unless a full station blocks it."""
    station, job = server.station, server.job
    moves.record(sim, FINISH, station, server.number, job)
    moves.stop_service(sim, server)
    if station.gives:
        moves.give_units(sim, job, station)

    # Decide what becomes of the job. It drew its target on joining, unless it picks the shortest of some
    # stations now. A null target is the exit.
    route = job.visit.route
    target = moves.shortest(route) if route.shortest_of else job.target
    # A job that returns to its own station already has a place there, so it neither balks nor waits.
    goes_elsewhere = bool(target) and target is not station
    balks = goes_elsewhere and moves.balks(sim, job, target)
    is_kept_out = goes_elsewhere and not balks and not queues.has_room(target)

    # Free the server, unless the job is blocked.
    if is_kept_out and target.blocks:
        moves.record(sim, BLOCK, target, NO_SERVER, job)
        server.blocked = 1
        station.blocked_servers += 1
        queues.note_change(sim, station)
    else:
        moves.depart(sim, server)

    # Move the job.
    if not target:
        moves.record(sim, EXIT, station, NO_SERVER, job)
        # A run may end after a number of departures. Resident jobs, such as suppliers, do not count.
        if not job.source.resident:
            sim.exits_left -= 1
        moves.leave_system(sim, job)
    elif balks:
        moves.turn_away(sim, BALK, job, target)
    elif is_kept_out:
        moves.go_to_door(sim, job, target)
    else:
        moves.join(sim, job, target)


def repair_end(sim: Simulation, server: Server) -> None:
    """A server is up again, with a new uptime unless it fails by chance, and its repairer is free."""
    station = server.station
    moves.record_server(sim, REPAIR_END, server)
    cancel_timer(sim, server.repair)
    queues.release_member(sim, station.repair_crew)
    server.down = 0
    if station.failure_mode != CHANCE:
        server.uptime = draw(sim, station.failure_draws)
    if station.failure_mode == CALENDAR:
        set_timer(sim, server.failure, sim.now + server.uptime)
    if not server.job and moves.is_on_duty(server):
        add(station.idle, server.number - 1)
        queues.note_change(sim, station)


def fail(sim: Simulation, server: Server) -> None:
    """A server fails, waits for its repair crew, and gives up any job that it is serving."""
    station, crew = server.station, server.station.repair_crew
    moves.record_server(sim, FAIL, server)
    cancel_timer(sim, server.failure)
    server.down = 1
    _wait_for_repair(server, crew)
    add(sim.repair_candidates, crew.index)
    discard(station.idle, server.number - 1)
    if server.job and not server.blocked:
        moves.displace(sim, server, station.failure_fate)
    queues.note_change(sim, station)


def _wait_for_repair(server: Server, crew: Crew) -> None:
    """Put the server at the end of the crew's linked list of failed servers."""
    server.next_failed = NULL
    if crew.first_failed:
        crew.last_failed.next_failed = server
    else:
        crew.first_failed = server
    crew.last_failed = server


def arrive(sim: Simulation, source: Source) -> None:
    """One new job balks, joins its first station, or goes to its door.

    A batch takes one call for each job, so that the loop can pause between them. The source's timer stays due
    until the last job of the batch.
    """
    job = moves.new_job(sim, source)
    route = source.route
    station = moves.shortest(route) if route.shortest_of else moves.draw_target(sim, route)
    if moves.balks(sim, job, station):
        moves.turn_away(sim, BALK, job, station)
    elif queues.has_room(station):
        moves.join(sim, job, station)
    else:
        _count_job_sent_to_door(sim, source)
        moves.go_to_door(sim, job, station)
    source.batch_left -= 1
    if not source.batch_left or source.made >= source.limit:
        source.batch_left = source.batch
        moves.set_next_arrival(sim, source)


def _count_job_sent_to_door(sim: Simulation, source: Source) -> None:
    """Have Python raise an error if the source sends too many jobs to a door in one instant.

    A source whose gaps are all 0 would make jobs for ever. The run's watchdog usually finds such a loop in
    the records, but a job at a door has not written a record yet.
    """
    source.sent_to_door = source.sent_to_door + 1 if source.sent_at == sim.now else 1
    source.sent_at = sim.now
    if source.sent_to_door > source.most_per_instant:
        ask_python(sim, source.endless_handler)


def shift(sim: Simulation, station: Station) -> None:
    """One server comes on duty or goes off.

    A change of shift takes one call for each server, so that the loop can pause between them. The timer stays
    due until the last. The servers numbered above `changed`, up to `last_to_change`, have yet to change. To
    go from 2 on duty to 5, or from 5 to 2, these two start as 2 and 5, and servers 3, 4 and 5 change in turn.
    """
    shifts = station.shifts
    if shifts.changed == shifts.last_to_change:
        # No change is under way, so one begins. It affects the servers between the old number and the new.
        shifts.current = shifts.current + 1 if shifts.current + 1 < shifts.count else 0
        old, new = station.on_duty, shifts.servers[shifts.current]
        shifts.changed = old if old < new else new  # the lesser
        shifts.last_to_change = new if old < new else old  # the greater
        station.on_duty = new
    if shifts.changed < shifts.last_to_change:
        server = station.servers[shifts.changed]
        shifts.changed += 1
        if moves.is_on_duty(server):
            _come_on(sim, server, station)
        else:
            _go_off(sim, server, station)
    if shifts.changed == shifts.last_to_change:
        move_timer(sim, shifts.timer, sim.now + draw(sim, shifts.lengths))
        queues.note_change(sim, station)


def _come_on(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, ON, server)
    if not server.job and not server.down:
        add(station.idle, server.number - 1)
    elif server.job and not server.blocked and station.preempts:
        # The server was finishing its job as overtime, during which the job could not be pre-empted.
        moves.add_to_preemptable(sim, server.job)
        add(sim.preempt_candidates, station.index)


def _go_off(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, OFF, server)
    discard(station.idle, server.number - 1)
    if server.job and not server.blocked:
        if station.shifts.fate == OVERTIME:  # The server finishes its job, which is not displaced.
            moves.remove_from_preemptable(server.job)
        else:
            moves.displace(sim, server, station.shifts.fate)


# Conditional steps


def admit(sim: Simulation, station: Station) -> None:
    """The first job at the door takes a free place, and frees the server that it blocked, if any."""
    if not station.at_door or station.present >= station.capacity:
        discard(sim.admit_candidates, station.index)
        return
    # The door has two lines, and the job with the lower `order` came first. The `next` of an empty line is a
    # dummy whose `order` is higher than any job's.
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
    """A free member begins to repair the server that failed first."""
    server = crew.first_failed
    if not server or not crew.free:
        discard(sim.repair_candidates, crew.index)
        return
    crew.first_failed = server.next_failed
    crew.free -= 1
    moves.record_server(sim, REPAIR_START, server)
    set_timer(sim, server.repair, sim.now + draw(sim, server.station.repairs))


def start(sim: Simulation, station: Station) -> None:
    """The next job starts on the lowest idle server.

    This needs no check, since a station stops being a candidate as soon as it cannot start.
    """
    index = lowest(station.idle)
    discard(station.idle, index)
    if station.unlimited and not has_any(station.idle):  # `inf` servers are made as they are needed.
        ask_python(sim, station.add_servers_handler)
    moves.serve(sim, station.servers[index])
    # The station stays a candidate only if it can start another job.
    if station.crew or station.takes:  # It competes with other stations for a crew member or for units.
        queues.update_readiness(sim, station)
    else:
        set_membership(sim.start_candidates, station.index, queues.can_start(station))


def grant_member(sim: Simulation, crew: Crew) -> Station:
    """Give a member to the station whose turn it is, and return that station, or null if none can start."""
    if crew.free and crew.ready_stations.size:
        crew.free -= 1
        return top_owner(crew.ready_stations).station
    discard(sim.crew_start_candidates, crew.index)
    return NULL  # type: ignore[no-any-return]


def grant_units(sim: Simulation) -> Station:
    """Give units to the next job of the station whose turn it is, and return that station.

    If another station has taken the units since this one became ready, drop it and return null.
    """
    station = top_owner(sim.ready_for_units).station
    if queues.lacks_units(station):
        remove(sim.ready_for_units, station.ready_handle)
        return NULL  # type: ignore[no-any-return]
    if not station.interrupted_jobs.size:  # An interrupted job would go first, and has its units already.
        moves.take_units(sim, queues.next_job(station), station)
    return station


def preempt(sim: Simulation, station: Station) -> None:
    """The next job in the queue takes the server of a less urgent job. Priority 0 is the most urgent."""
    if station.waiting and station.preemptable_jobs.size:
        least_urgent = top_owner(station.preemptable_jobs).job
        if queues.next_job(station).source.priority < least_urgent.source.priority:
            server = least_urgent.server
            moves.displace(sim, server, station.preempt_fate)
            if station.crew:
                station.crew.free -= 1  # `displace` has freed the member, whom the next job takes over.
            moves.serve(sim, server)
            queues.note_change(sim, station)
            return
    discard(sim.preempt_candidates, station.index)


def renege(sim: Simulation, job: Job) -> None:
    """A job whose patience has run out leaves."""
    station = job.station
    moves.record(sim, RENEGE, station, NO_SERVER, job)
    queues.dequeue(sim, job, station)
    moves.leave_system(sim, job)
    moves.free_place(sim, station)
    queues.note_change(sim, station)


def lose(sim: Simulation, station: Station) -> None:
    """A job that is still at the door after all admissions is lost, unless it is blocked."""
    job = station.unblocked_at_door.next
    if job is station.unblocked_at_door:  # The line is circular, so this means that it is empty.
        discard(sim.lose_candidates, station.index)
        return
    unlink(job)
    station.at_door -= 1
    moves.turn_away(sim, LOSE, job, station)


_JOCKEY_GAP = 2  # A job moves to a station whose excess is at least this much below that of its own.


def jockey(sim: Simulation, group: Group) -> None:
    """One waiting job moves to another station of the group.

    The target is the first station to which any job would move. Of the stations with such a job, the origin
    is the one nearest to the target.
    """
    highest = -MAX_INT
    for index in range(group.size):
        if _excess_as_origin(group.stations[index]) > highest:
            highest = _excess_as_origin(group.stations[index])
    for index in range(group.size):
        target = group.stations[index]
        needed = queues.excess(target) + _JOCKEY_GAP
        if needed <= highest and queues.has_room(target) and not queues.is_closed(target):
            _move_last_job(sim, _nearest_origin(group, index, needed), target)
            return
    discard(sim.jockey_candidates, group.index)


def _excess_as_origin(station: Station) -> int:
    """Return the station's excess, or -MAX_INT if none of its jobs can move, or MAX_INT if it is closed."""
    if is_empty(station.line):  # `line` has the jobs that have not started. Only they move.
        return -MAX_INT
    # A station is closed if it has no server on duty. Its jobs then move to any open station.
    return MAX_INT if queues.is_closed(station) else queues.excess(station)


def _nearest_origin(group: Group, index: int, needed: int) -> Station:
    """Return the station nearest to `index` whose excess is at least `needed`. There must be one."""
    distance = 1
    while True:
        before, after = index - distance, index + distance
        if before >= 0 and _excess_as_origin(group.stations[before]) >= needed:
            return group.stations[before]
        if after < group.size and _excess_as_origin(group.stations[after]) >= needed:
            return group.stations[after]
        distance += 1


def _move_last_job(sim: Simulation, origin: Station, target: Station) -> None:
    job = origin.line.previous  # The line is circular, so this is the last job to have joined.
    moves.record(sim, JOCKEY, origin, NO_SERVER, job)
    queues.dequeue(sim, job, origin)
    moves.free_place(sim, origin)
    queues.note_change(sim, origin)
    moves.join(sim, job, target)
