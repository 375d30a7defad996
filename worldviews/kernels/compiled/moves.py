"""The actions from which the compiled steps are made: how jobs come and go, start and stop, and use units.

`steps` calls these functions, and has already checked that each is possible. Besides changing the state, an
action adds its station or crew to the sets of *candidates*, from which the loop picks the next step to try.
It does so either directly or through `queues.note_change`.

This code is compiled to machine code, and works on the structs of `state`. A field that does not apply, such
as the `patiences` of a station where jobs never give up, is null and tests as false. `draw` returns the next
value of a random stream. `ask_python` has Python do something before the next step, such as allocate memory.
A function is inlined into every caller unless it is marked `inline_optional`.

A job that finds a station full waits at its *door*, and is *blocked* if it keeps its last server meanwhile. A
job's `work` is its whole service time, and `left` is the part that it still needs. Times are in ticks of the
model's clock.
"""

from math import inf

from worldviews.jit.structs import NULL, inline_optional, truncate
from worldviews.kernels.compiled import queues, state
from worldviews.kernels.compiled.containers import (
    add,
    append,
    ask_python,
    draw,
    is_in_heap,
    push,
    remove,
    write_record,
)
from worldviews.kernels.compiled.state import (
    Job,
    Lot,
    Route,
    Server,
    Simulation,
    Source,
    Station,
    Store,
    Visit,
)
from worldviews.kernels.compiled.timers import (
    cancel_finish,
    cancel_timer,
    move_timer,
    set_finish,
    set_patience,
    set_timer,
)
from worldviews.rules.records import ARRIVE, INTERRUPT, SCRAP, START

# A record has these in the columns that do not apply to it.
NO_SERVER = 0
_NO_SOURCE = -1
_NO_JOB = 0

# Records and jobs


def record(sim: Simulation, event: int, station: Station, server: int, job: Job) -> None:
    """Write a record about a job. `server` is a server's number, or `NO_SERVER`."""
    write_record(sim, event, station.index, server, job.source.index, job.number)


def record_server(sim: Simulation, event: int, server: Server) -> None:
    write_record(sim, event, server.station.index, server.number, _NO_SOURCE, _NO_JOB)


def new_job(sim: Simulation, source: Source) -> Job:
    """Make the source's next job, from the list of unused structs."""
    job = sim.spare_job
    sim.spare_job = job.next
    if not job.next:
        ask_python(sim, sim.add_jobs_handler)
    source.made += 1
    job.source = source
    job.number = source.made
    job.due_date = sim.now + draw(sim, source.dues) if source.dues else inf
    if not source.resident:  # Resident jobs are part of the plant, and `customers` counts only the others.
        sim.customers += 1
    return job


def leave_system(sim: Simulation, job: Job) -> None:
    """Give back the job's units, and return its struct to the unused ones."""
    if job.held:
        give_back_all(sim, job)
    if not job.source.resident:
        sim.customers -= 1
    job.next = sim.spare_job
    sim.spare_job = job


def set_next_arrival(sim: Simulation, source: Source) -> None:
    gap = draw(sim, source.gaps)
    move_timer(sim, source.timer, sim.now + gap)
    if gap == inf:  # The source has stopped.
        sim.running_sources -= 1


# Routing


def draw_target(sim: Simulation, route: Route) -> Station:
    """Return the next station of a random or a fixed route, or null for the exit."""
    if not route.choices:
        return route.target
    position = truncate(draw(sim, route.choices))  # The stream has positions in `targets`, as floats.
    return route.targets[position]


def shortest(route: Route) -> Station:
    """Return the station that a job picks on a `to_shortest` route. The first listed wins a tie."""
    best = route.targets[0]
    for index in range(1, route.shortest_of):  # `shortest_of` is the length of `targets`.
        if _is_shorter(route, route.targets[index], best):
            best = route.targets[index]
    return best


def _is_shorter(route: Route, station: Station, rival: Station) -> bool:
    """Whether a job prefers `station` to `rival`.

    It always prefers a station with a server on duty. If that does not decide, it prefers fewer jobs or, with
    `by_excess`, a station with room and then less *excess*, which is jobs less servers on duty.
    """
    if queues.is_closed(station) != queues.is_closed(rival):
        return queues.is_closed(rival)
    if not route.by_excess:
        return station.present + station.at_door < rival.present + rival.at_door
    if queues.has_room(station) != queues.has_room(rival):
        return queues.has_room(station)
    if station.unlimited or rival.unlimited:
        return not rival.unlimited  # with `inf` servers, the excess is minus infinity
    return queues.excess(station) < queues.excess(rival)


def visit_of(station: Station, job: Job) -> Visit:
    """Return the streams and the route that the station has for the job's source."""
    return station.by_source[job.source.index] if station.by_source else station.visit


def balks(sim: Simulation, job: Job, station: Station) -> bool:
    """Draw whether the job refuses to join. The chance depends on how many jobs are there."""
    visit, jobs = visit_of(station, job), station.present + station.at_door
    if not visit.balk_draws:
        return False
    # The last chance in the list holds for all greater numbers of jobs.
    chance = visit.balk_chances[jobs if jobs < visit.last_balk_index else visit.last_balk_index]
    return draw(sim, visit.balk_draws) < chance


@inline_optional
def turn_away(sim: Simulation, event: int, job: Job, station: Station) -> None:
    """The job leaves the system without joining, with the record `event`, which is BALK or LOSE.

    It uses up the draws that `join` would make, so that later jobs get the same draws either way.
    """
    visit = visit_of(station, job)
    if not station.draws_at_start:  # Otherwise a job draws its work only when it gets a server.
        draw(sim, visit.services)
    if visit.patiences:
        draw(sim, visit.patiences)
    draw_target(sim, visit.route)
    record(sim, event, station, NO_SERVER, job)
    leave_system(sim, job)


def go_to_door(sim: Simulation, job: Job, station: Station) -> None:
    """The job waits outside a full station. It is blocked if it still has a server."""
    sim.last_order += 1
    job.order = sim.last_order  # This serial number shows who came to the door first.
    station.at_door += 1
    if job.server:
        append(station.blocked_at_door, job)
    else:
        append(station.unblocked_at_door, job)
        add(sim.lose_candidates, station.index)
    if station.group:
        add(sim.jockey_candidates, station.group.index)


def join(sim: Simulation, job: Job, station: Station) -> None:
    """The job joins the station's queue, and draws its service time, its patience and its next station."""
    visit = visit_of(station, job)
    sim.last_order += 1
    job.order = sim.last_order
    job.station = station
    job.visit = visit
    job.started = 0
    # With `draws_at_start`, each server has its own service times, so the work is drawn only in `serve`.
    job.work = job.left = state.UNDRAWN if station.draws_at_start else draw(sim, visit.services)
    if visit.patiences:
        set_patience(sim, job, sim.now + draw(sim, visit.patiences))
        station.impatient_jobs += 1
    job.target = draw_target(sim, visit.route)
    record(sim, ARRIVE, station, NO_SERVER, job)
    station.present += 1
    queues.enqueue(sim, job, station)
    queues.note_change(sim, station)


def free_place(sim: Simulation, station: Station) -> None:
    """A job has left the station, so one at the door may be admitted."""
    station.present -= 1
    if station.at_door:
        add(sim.admit_candidates, station.index)


# Servers


def is_on_duty(server: Server) -> bool:
    """Whether the server is on duty. With `on_duty` equal to n, those on duty are the servers 1 to n."""
    return not server.station.shifts or server.number <= server.station.on_duty


def serve(sim: Simulation, server: Server) -> None:
    """Start the next job of the queue on `server`."""
    station = server.station
    job = queues.next_job(station)
    queues.dequeue(sim, job, station)
    server.job = job
    job.server = server
    job.started = 1
    if station.draws_at_start and job.left == state.UNDRAWN:
        job.work = job.left = draw(sim, server.services)
    record(sim, START, station, server.number, job)
    set_finish(sim, server, sim.now + job.left)
    sim.jobs_in_service += 1
    if station.preempts:
        add_to_preemptable(sim, job)
    if station.failure_mode == state.BUSY:  # The server's uptime runs only during service.
        set_timer(sim, server.failure, sim.now + server.uptime)
    elif station.failure_mode == state.CHANCE:  # Each service has a fixed probability of a failure.
        _draw_failure(sim, server, job)


def _draw_failure(sim: Simulation, server: Server, job: Job) -> None:
    """Draw whether the server fails during the service that is starting, and if so set its timer.

    One draw also places the failure. With a probability of 0.2, a draw of 0.05 is a quarter of the way
    through.
    """
    station = server.station
    uniform = draw(sim, station.failure_draws)
    if uniform < station.probability:
        delay = uniform / station.probability * job.left
        if sim.rounds_to_ticks:
            delay = _round(delay)
        set_timer(sim, server.failure, sim.now + delay)


_NO_FRACTIONS_FROM = 2.0**52  # A float that is this large has no bits left for a fraction.


def _round(number: float) -> float:
    """Round a number of 0 or more as `round` does, by adding so much to it that its fraction is lost."""
    return (number + _NO_FRACTIONS_FROM) - _NO_FRACTIONS_FROM if number < _NO_FRACTIONS_FROM else number


def add_to_preemptable(sim: Simulation, job: Job) -> None:
    # The heap has its least entry on top. Negating both keys puts there the job with the highest priority
    # number, which is the least urgent, and of those the last to join. The job's `station_handle` tracks its
    # position in the heap, so that it can be removed.
    push(sim, job.station.preemptable_jobs, job.station_handle, -job.source.priority, -job.order)


def remove_from_preemptable(job: Job) -> None:
    if is_in_heap(job.station_handle):
        remove(job.station.preemptable_jobs, job.station_handle)


def stop_service(sim: Simulation, server: Server) -> None:
    """Stop the timers of a service that ends or is broken off, and free its crew member."""
    station = server.station
    cancel_finish(sim, server)
    sim.jobs_in_service -= 1
    if station.crew:
        queues.release_member(sim, station.crew)
    remove_from_preemptable(server.job)
    fails_only_in_service = station.failure_mode == state.BUSY or station.failure_mode == state.CHANCE
    # Such a server keeps the uptime that it has left. A failure that is due at this very time still happens.
    if fails_only_in_service and sim.now < server.failure.due < inf:
        server.uptime = server.failure.due - sim.now
        cancel_timer(sim, server.failure)


@inline_optional
def displace(sim: Simulation, server: Server, fate: int) -> None:
    """Break off the server's service. Its job is scrapped or queues again, as `fate` says.

    The server does not become idle, since it has failed, has gone off duty, or is about to get another job.
    """
    station, job = server.station, server.job
    left = server.finish.due - sim.now
    stop_service(sim, server)
    server.job = job.server = NULL
    record(sim, SCRAP if fate == state.SCRAP else INTERRUPT, station, server.number, job)
    if fate == state.SCRAP:
        leave_system(sim, job)
        free_place(sim, station)
        return
    if fate == state.RESAMPLE:
        job.work = state.UNDRAWN if station.draws_at_start else draw(sim, job.visit.services)
    job.left = left if fate == state.RESUME else job.work  # With RESTART or RESAMPLE, it begins again.
    queues.enqueue(sim, job, station)


def depart(sim: Simulation, server: Server) -> None:
    """A finished job leaves its server and its station."""
    station = server.station
    server.job.server = NULL
    server.job = NULL
    if not server.down and is_on_duty(server):
        add(station.idle, server.number - 1)  # The set counts servers from 0.
    free_place(sim, station)
    queues.note_change(sim, station)


# Units. A *store* is a pool, whose units jobs borrow, or a stock, whose units they use up or make. A *lot* is
# some units of one store. What a station takes or gives, and what a job holds, are linked lists of lots.

# A stock stops growing at this level, so that its 64-bit count cannot overflow. No run could use it up.
_HIGHEST_LEVEL = 2**62


def take_units(sim: Simulation, job: Job, station: Station) -> None:
    """The job takes the units that it needs to start, and notes those that it borrows from pools."""
    wanted = station.takes
    while wanted:
        wanted.store.level -= wanted.units
        if wanted.store.is_pool:
            lot = _lot_of(job, wanted.store)
            if not lot:
                lot = _new_lot(sim, job, wanted.store)
            lot.units += wanted.units
        wanted = wanted.next
    if sim.lots_to_spare < 0:  # This counts the unused lots, less the most that one start may need.
        ask_python(sim, sim.add_lots_handler)


def give_units(sim: Simulation, job: Job, station: Station) -> None:
    """A finished job gives what the station's `give` says, but to a pool no more than it holds."""
    given = station.gives
    while given:
        units = given.units
        if given.store.is_pool:
            lot = _lot_of(job, given.store)
            held = lot.units if lot else 0
            if held < units:
                units = held
            if units:
                lot.units -= units
        _add_to_store(sim, given.store, units)
        given = given.next


@inline_optional
def give_back_all(sim: Simulation, job: Job) -> None:
    """Return all the job's borrowed units to their pools, and its lots to the unused ones."""
    while job.held:
        lot = job.held
        _add_to_store(sim, lot.store, lot.units)
        job.held = lot.next
        lot.next = sim.spare_lot
        sim.spare_lot = lot
        sim.lots_to_spare += 1


def _add_to_store(sim: Simulation, store: Store, units: int) -> None:
    """Add units to a store, which may make the stations that take from it ready to start."""
    if not units or store.level > _HIGHEST_LEVEL:
        return
    store.level += units
    index = 0
    while store.takers[index]:  # A null ends the array.
        station = store.takers[index]
        # A station that is already in the heap of ready stations needs no second look.
        if station.waiting and not is_in_heap(station.ready_handle):
            queues.update_readiness(sim, station)
        index += 1


def _lot_of(job: Job, pool: Store) -> Lot:
    """Return the job's lot of `pool`, or null if it has none."""
    lot = job.held
    while lot and lot.store is not pool:
        lot = lot.next
    return lot


def _new_lot(sim: Simulation, job: Job, pool: Store) -> Lot:
    """Give the job an empty lot of `pool`, from the unused ones."""
    lot = sim.spare_lot
    sim.spare_lot = lot.next
    sim.lots_to_spare -= 1
    lot.store = pool
    lot.units = 0
    lot.next = job.held
    job.held = lot
    return lot
