"""The jobs in the system, in a hash table with chains, and the units of pools and stocks that they move.

No record names a unit. Jobs take them at their first start at a station, and give them at its finish.
"""

from worldviews.jit.structs import cold
from worldviews.stats.ledger.structs import NO_EVENT, SOURCE_BITS, Holding, Job, Station, Sums
from worldviews.stats.ledger.tallies import move

_SCATTER = 40_503  # keeps the jobs of different sources apart


def _bucket_of(sums: Sums, source: int, number: int) -> int:
    # Consecutive jobs get consecutive buckets, so a long queue is read in the order of memory.
    return (number + source * _SCATTER) & sums.bucket_mask


def row_of(sums: Sums, source: int, number: int) -> int:
    """The job's row. A job that is not in the system gets a new one, whose `event` is `NO_EVENT`."""
    bucket, key = _bucket_of(sums, source, number), (number << SOURCE_BITS) | source
    row = sums.buckets[bucket]
    while row:
        job = sums.jobs[row]
        if job.key == key:
            return row
        row = job.next
    row = sums.free_job
    job = sums.jobs[row]
    sums.free_job = job.next
    if not sums.free_job:
        sums.needs_room = 1
    job.key = key
    job.event = NO_EVENT
    job.next = sums.buckets[bucket]
    sums.buckets[bucket] = row
    return row


def free_row(sums: Sums, row: int, source: int, number: int) -> None:
    job = sums.jobs[row]
    bucket = _bucket_of(sums, source, number)
    if sums.buckets[bucket] == row:
        sums.buckets[bucket] = job.next
    else:
        before = sums.jobs[sums.buckets[bucket]]
        while before.next != row:
            before = sums.jobs[before.next]
        before.next = job.next
    job.key = 0
    job.next = sums.free_job
    sums.free_job = row


@cold
def rehash(sums: Sums) -> None:
    """Put the jobs into new, empty buckets. The table has just grown, so all its old rows are in use."""
    for row in range(1, sums.rows_to_rehash):
        job = sums.jobs[row]
        bucket = _bucket_of(sums, job.key & ((1 << SOURCE_BITS) - 1), job.key >> SOURCE_BITS)
        job.next = sums.buckets[bucket]
        sums.buckets[bucket] = row
    sums.rows_to_rehash = 0


# Pools and stocks


def take_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    for index in range(station.first_take, station.first_give):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:
            holding = _holding_of(sums, job, lot.store)
            holding.units += lot.units
            move_store(sums, lot.store, now, lot.units)
        else:
            move_store(sums, lot.store, now, -lot.units)


def give_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    """A job gives a pool no more than it holds."""
    for index in range(station.first_give, station.end_of_lots):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:
            holding = _holding_of(sums, job, lot.store)
            units = lot.units if lot.units < holding.units else holding.units
            holding.units -= units
            move_store(sums, lot.store, now, -units)
        else:
            move_store(sums, lot.store, now, lot.units)


def give_back_all(sums: Sums, job: Job, now: float) -> None:
    while job.first_holding:
        row = job.first_holding
        holding = sums.holdings[row]
        move_store(sums, holding.pool, now, -holding.units)
        job.first_holding = holding.next
        holding.next = sums.free_holding
        sums.free_holding = row
        sums.spare_holdings += 1


def _holding_of(sums: Sums, job: Job, pool: int) -> Holding:
    """What the job holds of `pool`. If it has never held any, it gets a holding of no units."""
    row = job.first_holding
    while row:
        holding = sums.holdings[row]
        if holding.pool == pool:
            return holding
        row = holding.next
    row = sums.free_holding
    holding = sums.holdings[row]
    sums.free_holding = holding.next
    sums.spare_holdings -= 1
    if sums.spare_holdings < sums.pool_count:
        sums.needs_room = 1
    holding.pool = pool
    holding.units = 0
    holding.next = job.first_holding
    job.first_holding = row
    return holding


def move_store(sums: Sums, index: int, now: float, units: int) -> None:
    store = sums.stores[index]
    if store.level.value < store.low and now > store.level.since:
        store.low = store.level.value
    move(store.level, now, units)
    if sums.change_room and units:
        change = sums.changes[sums.change_count]
        change.time = now
        change.store = index
        change.units = units
        sums.change_count += 1
        if sums.change_count + sums.store_count > sums.change_room:
            sums.needs_room = 1
