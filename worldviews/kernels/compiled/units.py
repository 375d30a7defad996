"""Pools and stocks: what jobs take, hold and give."""

from worldviews.jit.structs import inline_optional
from worldviews.kernels.compiled.containers import request
from worldviews.kernels.compiled.queues import compete
from worldviews.kernels.compiled.state import Job, Lot, Simulation, Station, Store

# A stock that is only given to stops at this level, so as not to overflow. No run could take so many units.
_FULLEST = 2**62


def take(sim: Simulation, job: Job, station: Station) -> None:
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


def give(sim: Simulation, job: Job, station: Station) -> None:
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
