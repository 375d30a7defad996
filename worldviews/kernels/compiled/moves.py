"""The parts that several steps have in common: how jobs come, go, start and stop."""

from math import inf

from worldviews.jit.structs import NULL, inline_optional, truncate
from worldviews.kernels.compiled import queues, state
from worldviews.kernels.compiled.containers import add, append, draw, push, remove, request, write
from worldviews.kernels.compiled.queues import compete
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
from worldviews.kernels.compiled.timers import cancel_finish, reset_timer, set_finish, set_patience, set_timer
from worldviews.rules.records import ARRIVE, INTERRUPT, SCRAP, START

_WHOLE = 2.0**52  # floats from here up have no fraction
_NO_SOURCE = -1
_NO_JOB = 0


def record(sim: Simulation, event: int, station: Station, server: int, job: Job) -> None:
    """Write a record about a job. `server` is the server's number, or 0 for none."""
    write(sim, event, station.index, server, job.source.index, job.number)


def record_server(sim: Simulation, event: int, server: Server) -> None:
    write(sim, event, server.station.index, server.number, _NO_SOURCE, _NO_JOB)


def new_job(sim: Simulation, source: Source) -> Job:
    job = sim.spare_job
    sim.spare_job = job.next
    if not job.next:
        request(sim, sim.job_supply)
    source.made += 1
    job.source = source
    job.number = source.made
    job.due = sim.now + draw(sim, source.dues) if source.dues else inf
    if not source.resident:
        sim.customers += 1
    return job


def retire(sim: Simulation, job: Job) -> None:
    """The job leaves the system."""
    if job.held:
        give_back_all(sim, job)
    if not job.source.resident:
        sim.customers -= 1
    job.next = sim.spare_job
    sim.spare_job = job


def set_arrival(sim: Simulation, source: Source) -> None:
    gap = draw(sim, source.gaps)
    reset_timer(sim, source.timer, sim.now + gap)
    if gap == inf:
        sim.running_sources -= 1


# Routing


def draw_target(sim: Simulation, route: Route) -> Station:
    return route.places[truncate(draw(sim, route.choices))] if route.choices else route.target


def shortest(route: Route) -> Station:
    best = route.places[0]
    for index in range(1, route.shortest):
        if _is_shorter(route, route.places[index], best):
            best = route.places[index]
    return best


def _is_shorter(route: Route, station: Station, rival: Station) -> bool:
    """Prefer an open station. Then prefer fewer jobs or, with `by_excess`, room and then less excess."""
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
    return station.by_source[job.source.index] if station.by_source else station.visit


def balks(sim: Simulation, job: Job, station: Station) -> bool:
    visit, jobs = visit_of(station, job), station.present + station.at_door
    if not visit.balks:
        return False
    chance = visit.chances[jobs if jobs < visit.last_chance else visit.last_chance]
    return draw(sim, visit.balks) < chance


@inline_optional
def turn_away(sim: Simulation, event: int, job: Job, station: Station) -> None:
    """The job leaves without joining. It makes the draws of joining, so that later jobs keep theirs."""
    visit = visit_of(station, job)
    if not station.draws_at_start:
        draw(sim, visit.services)
    if visit.patiences:
        draw(sim, visit.patiences)
    draw_target(sim, visit.route)
    record(sim, event, station, 0, job)
    retire(sim, job)


def go_to_door(sim: Simulation, job: Job, station: Station) -> None:
    """The job waits outside a full station. It is blocked if it still has a server."""
    sim.orders += 1
    job.order = sim.orders
    station.at_door += 1
    if job.server:
        append(station.blocked_at_door, job)
    else:
        append(station.unblocked_at_door, job)
        add(sim.losses, station.index)
    if station.group:
        add(sim.jockeys, station.group.index)


def join(sim: Simulation, job: Job, station: Station) -> None:
    """The job joins the station's queue, and draws its service time, its patience and its next station."""
    visit = visit_of(station, job)
    sim.orders += 1
    job.order = sim.orders
    job.station = station
    job.visit = visit
    job.started = 0
    job.work = job.left = state.UNDRAWN if station.draws_at_start else draw(sim, visit.services)
    if visit.patiences:
        set_patience(sim, job, sim.now + draw(sim, visit.patiences))
        station.impatient += 1
    job.target = draw_target(sim, visit.route)
    record(sim, ARRIVE, station, 0, job)
    station.present += 1
    queues.enqueue(sim, job, station)
    queues.note_change(sim, station)


def free_place(sim: Simulation, station: Station) -> None:
    station.present -= 1
    if station.at_door:
        add(sim.admits, station.index)


# Servers


def is_on_duty(server: Server) -> bool:
    return not server.station.shifts or server.number <= server.station.on_duty


def serve(sim: Simulation, server: Server) -> None:
    """The next job starts on `server`."""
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
    sim.services += 1
    if station.preempts:
        expose_to_preemption(sim, job)
    if station.failure_mode == state.BUSY:
        set_timer(sim, server.failure, sim.now + server.uptime)
    elif station.failure_mode == state.CHANCE:
        # One draw decides both whether the server fails in this service, and how far into it.
        uniform = draw(sim, station.failures)
        if uniform < station.probability:
            delay = uniform / station.probability * job.left
            if sim.rounds and delay < _WHOLE:
                delay = (delay + _WHOLE) - _WHOLE  # this rounds to a whole number, halves to even
            set_timer(sim, server.failure, sim.now + delay)


def expose_to_preemption(sim: Simulation, job: Job) -> None:
    # The keys are negated, so that the top job is the least urgent, and of those the last to join.
    push(sim, job.station.serving, job.place, -job.source.priority, -job.order)


def shelter_from_preemption(job: Job) -> None:
    if job.place.position:
        remove(job.station.serving, job.place)


def stop_service(sim: Simulation, server: Server) -> None:
    """End or break off the server's service. A failure that is due at this very time still happens."""
    station = server.station
    cancel_finish(sim, server)
    sim.services -= 1
    if station.crew:
        queues.release(sim, station.crew)
    shelter_from_preemption(server.job)
    fails_only_in_service = station.failure_mode == state.BUSY or station.failure_mode == state.CHANCE
    if fails_only_in_service and sim.now < server.failure.due < inf:
        server.uptime = server.failure.due - sim.now
        reset_timer(sim, server.failure, inf)


@inline_optional
def displace(sim: Simulation, server: Server, fate: int) -> None:
    """The job in service is scrapped or returns to the queue. The server is not made idle."""
    station, job = server.station, server.job
    left = server.finish.due - sim.now
    stop_service(sim, server)
    server.job = job.server = NULL
    record(sim, SCRAP if fate == state.SCRAP else INTERRUPT, station, server.number, job)
    if fate == state.SCRAP:
        retire(sim, job)
        free_place(sim, station)
        return
    if fate == state.RESAMPLE:
        job.work = state.UNDRAWN if station.draws_at_start else draw(sim, job.visit.services)
    job.left = left if fate == state.RESUME else job.work
    queues.enqueue(sim, job, station)


def depart(sim: Simulation, server: Server) -> None:
    """A finished job leaves its server and its station."""
    station = server.station
    server.job.server = NULL
    server.job = NULL
    if not server.down and is_on_duty(server):
        add(station.idle, server.number - 1)
    free_place(sim, station)
    queues.note_change(sim, station)


# A stock that is only given to stops at this level, so as not to overflow. No run could take so many units.
_FULLEST = 2**62


def take_units(sim: Simulation, job: Job, station: Station) -> None:
    """The job takes the units that the station says, and holds those that come from pools."""
    wanted = station.takes
    while wanted:
        wanted.store.level -= wanted.units
        if wanted.store.is_pool:
            lot = _lot_of(job, wanted.store)
            if not lot:
                lot = _new_lot(sim, job, wanted.store)
            lot.units += wanted.units
        wanted = wanted.next
    if sim.lots_to_spare < 0:
        request(sim, sim.lot_supply)


def give_units(sim: Simulation, job: Job, station: Station) -> None:
    """The job gives what the station says, but to a pool no more than it holds."""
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
        _put_in(sim, given.store, units)
        given = given.next


@inline_optional
def give_back_all(sim: Simulation, job: Job) -> None:
    while job.held:
        lot = job.held
        _put_in(sim, lot.store, lot.units)
        job.held = lot.next
        lot.next = sim.spare_lot
        sim.spare_lot = lot
        sim.lots_to_spare += 1


def _put_in(sim: Simulation, store: Store, units: int) -> None:
    """Add units to a store, and let the stations that wait for it compete."""
    if not units or store.level > _FULLEST:
        return
    store.level += units
    index = 0
    while store.takers[index]:
        station = store.takers[index]
        if station.waiting and not station.ready.position:  # with a position, it competes already
            compete(sim, station)
        index += 1


def _lot_of(job: Job, pool: Store) -> Lot:
    """What the job holds of `pool`, or null."""
    lot = job.held
    while lot and lot.store is not pool:
        lot = lot.next
    return lot


def _new_lot(sim: Simulation, job: Job, pool: Store) -> Lot:
    lot = sim.spare_lot
    sim.spare_lot = lot.next
    sim.lots_to_spare -= 1
    lot.store = pool
    lot.units = 0
    lot.next = job.held
    job.held = lot
    return lot
