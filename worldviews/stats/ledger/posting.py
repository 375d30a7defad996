"""Posts a run's records to the ledger, which means adding each record to the running sums.

A record is one event of the run, and the *ledger* is the set of sums from which the run's statistics are
read. The class `Ledger` calls `post_records` with the struct `Sums`, which holds a chunk of records and all
the tables that are to be updated. Most sums are of two kinds. A *level* is a count that changes over time,
such as a queue's length, and keeps the area under its graph. A *tally* sums up observed lengths of time, such
as waits. Sums are kept for each station, for each source of jobs, and for the whole system.

The ledger remembers each job's last record. The job's next record takes it out of the level that the last
one put it in, and puts it in a new one: a `start` after an `arrive` moves it from `queue` to `busy`. The
levels thus follow the records even if the records break the rules, which is checked elsewhere.

`worldviews.jit` compiles this file, so it uses only numbers and structs, and cannot raise or allocate. When a
table is nearly full, the code sets `must_grow`, and returns before the next record so that Python can extend
the table. Every function is inlined into its callers unless it is marked `cold` or `inline_optional`.
"""

from worldviews.jit.structs import Array, Inline, cold, float_bits, float_spacing, inline_optional, truncate
from worldviews.rules.records import (
    ARRIVE,
    BALK,
    BLOCK,
    EXIT,
    FAIL,
    FINISH,
    INTERRUPT,
    JOCKEY,
    KINDS,
    LOSE,
    OFF,
    ON,
    RENEGE,
    REPAIR_START,
    START,
)
from worldviews.stats.ledger.layout import (
    AWAITING_REPAIR,
    BINS,
    CELL_BITS,
    CELLS_PER_OCTAVE,
    FRACTION_BITS,
    IN_REPAIR,
    JOB_NUMBER_BOUND,
    KNOWN_EVENTS,
    NO_EVENT,
    OCTAVES,
    SOURCE_BITS,
    TALLIES_PER_RECORD,
    UP,
    Histogram,
    Holding,
    Job,
    Level,
    Server,
    Source,
    Station,
    Sums,
    Tally,
    Within,
)

# The linter would have `event in (A, B)`, but our compiled code cannot use tuples.
# ruff: noqa: SIM109


DONE, MUST_GROW, BAD_RECORD = range(3)  # the results of `post_records`

# These are sets of events, with a bit for each event code. `(events >> event) & 1` tests for a member.
_JOB_EVENTS = sum(1 << kind.code for kind in KINDS if kind.of_job)  # the other events are about a server
_LEAVING_EVENTS = sum(1 << kind.code for kind in KINDS if kind.leaves)  # the job leaves the system

_NOT_A_WAIT = False  # the last argument of `_observe`, for a time at a station or in the system


def post_records(sums: Sums) -> int:
    """Post the chunk's records from `next_record` on, and return DONE.

    If it returns MUST_GROW or BAD_RECORD instead, `next_record` is the first record that was not posted.
    """
    if sums.rows_to_rehash:  # Python has just extended the table of jobs
        _rehash(sums)
    for index in range(sums.next_record, sums.chunk_length):
        if sums.must_grow:
            sums.next_record = index
            return MUST_GROW
        # The four commonest events are passed as constants. The compiler inlines `_post` into each branch,
        # and can then drop from each copy the code for all other events.
        event = sums.event_column[index]
        if event == ARRIVE:
            is_good = _post(sums, index, ARRIVE)
        elif event == START:
            is_good = _post(sums, index, START)
        elif event == FINISH:
            is_good = _post(sums, index, FINISH)
        elif event == EXIT:
            is_good = _post(sums, index, EXIT)
        else:
            is_good = _post_uncommon(sums, index)
        if not is_good:
            sums.next_record = index
            return BAD_RECORD
    if sums.is_closing:  # Python is about to read figures from the sums
        _close(sums, sums.latest_time)
    return DONE


@cold
def _post_uncommon(sums: Sums, index: int) -> bool:
    return _post(sums, index, sums.event_column[index])


def _post(sums: Sums, index: int, event: int) -> bool:
    """Post one record and return True, or return False if the record is bad.

    Machine code does not check indices, so these tests alone keep a bad record from corrupting memory.
    """
    now = sums.time_column[index]
    station_index = sums.station_column[index]
    server_number = sums.server_column[index]
    if not sums.now <= now <= sums.latest_time:  # from the previous record to the chunk's last
        return False
    if not (0 <= event < KNOWN_EVENTS and 0 <= station_index < sums.station_count):
        return False
    station = sums.stations[station_index]
    if not station.min_server_number <= server_number <= station.max_server_number:
        return False
    sums.now = now
    # A model that sets `every` also has sums for each *period* of that length, such as each hour.
    if sums.has_periods and now >= sums.period_end:
        _end_periods(sums, now)
    if (_JOB_EVENTS >> event) & 1:
        source_index, job_number = sums.source_column[index], sums.job_column[index]
        if not (0 <= source_index < sums.source_count and 0 < job_number < JOB_NUMBER_BOUND):
            return False
        _post_job(sums, now, event, station, server_number, source_index, job_number)
    elif station.server_count:  # a station with unlimited servers keeps no sums for them
        _post_server(now, event, station, _updated_server(sums, station, server_number, now))
    station.counts[event] += 1
    return True


# Jobs


def _post_job(
    sums: Sums,
    now: float,
    event: int,
    station: Station,
    server_number: int,
    source_index: int,
    job_number: int,
) -> None:
    row = _find_or_add_job(sums, source_index, job_number)
    job, source = sums.jobs[row], sums.sources[source_index]
    previous_event = job.event
    sums.last_move = now  # if the run comes to a standstill, this tells since when
    source.counts[event] += 1

    # Move the job from its old level to its new one.
    if previous_event == NO_EVENT:
        _enter_system(sums, job, station, source, now)
    else:
        _uncount_job(sums, job, event, station, server_number, now)
    if event == BLOCK:
        # This record names the full station that the job waits for. The job itself stays on its server.
        job.awaited = station.index
        _count_job(sums, BLOCK, sums.stations[job.station], job.server, now, 1)
    else:
        job.station = station.index
        job.server = server_number
        _count_job(sums, event, station, server_number, now, 1)
    job.event = event
    job.time = now

    # Begin or end the job's wait, observe its time at the station or in the system, and let it take or give
    # units of the model's pools and stocks.
    if event == ARRIVE:
        if previous_event != JOCKEY:  # a job that has changed queues goes on with the same wait
            job.arrived = now
            job.period = sums.period
        if sums.has_periods:
            sums.periods[_period_row(sums, sums.period, station.index)].arrived += 1
    elif event == START:
        if previous_event == ARRIVE:  # otherwise the job resumes after an interruption
            _end_wait(sums, job, station, source, now, event)
            _take_units(sums, job, station, now)
    elif event == FINISH:
        _observe(sums, station.times, job.arrived, now, _NOT_A_WAIT)
        _give_units(sums, job, station, now)
    elif event == EXIT:
        _observe(sums, source.times, job.created, now, _NOT_A_WAIT)
        sums.exits += source.is_customer
    elif event == RENEGE:
        _end_wait(sums, job, station, source, now, event)
    elif event == BALK or event == LOSE:
        job.period = sums.period  # the job never joined this station, so no `arrive` has set its period
        _end_wait(sums, job, station, source, now, event)

    if (_LEAVING_EVENTS >> event) & 1:
        _leave_system(sums, job, source, now)
        _remove_job(sums, row, source_index, job_number)


def _enter_system(sums: Sums, job: Job, station: Station, source: Source, now: float) -> None:
    """Count a new job.

    Only *customers* count in the system's sums. The other jobs are part of the plant, such as a supplier.
    """
    job.created = job.arrived = now
    job.period = sums.period
    job.station = station.index  # a `block` reads this, and a faulty trace may begin a job with one
    source.made += 1  # this counts from time 0
    source.created += 1  # this is reset at the end of the warm-up
    if sums.has_source_sums:  # this is off for a lone source of customers, whose sums are the system's
        _change_level(source.jobs, now, 1)
    if source.is_customer:
        _change_level(sums.customers, now, 1)
        if sums.has_periods:
            system_place = sums.station_count  # in each period, the system's row follows the stations'
            sums.periods[_period_row(sums, sums.period, system_place)].arrived += 1


def _leave_system(sums: Sums, job: Job, source: Source, now: float) -> None:
    if sums.has_source_sums:
        _change_level(source.jobs, now, -1)
    if source.is_customer:
        _change_level(sums.customers, now, -1)
    _give_back_all(sums, job, now)


def _uncount_job(sums: Sums, job: Job, event: int, station: Station, server_number: int, now: float) -> None:
    """Take the job out of the level that its last record put it in. The arguments describe its new record.

    `_uncount_any` is right in every case. The first two branches are shortcuts for the usual cases: they use
    the station and server of the new record, so the processor need not wait for those stored in the job.
    """
    if event == START and job.event == ARRIVE and job.station == station.index:
        # The job starts at the station where it has been waiting.
        _count_job(sums, ARRIVE, station, server_number, now, -1)
    elif (
        event == FINISH
        and job.event == START
        and job.station == station.index
        and job.server == server_number
    ):
        # The job finishes on the server where it started.
        _count_job(sums, START, station, server_number, now, -1)
    elif job.event != FINISH:  # a job that has just finished is in no level
        _uncount_any(sums, job, now)


@cold
def _uncount_any(sums: Sums, job: Job, now: float) -> None:
    _count_job(sums, job.event, sums.stations[job.station], job.server, now, -1)


def _count_job(sums: Sums, event: int, station: Station, server_number: int, now: float, change: int) -> None:
    """Add `change`, 1 or -1, to the level that a job is in after `event`: `queue`, `busy` or `blocked`."""
    if event == ARRIVE or event == INTERRUPT:
        _change_level(station.queue, now, change)
    elif event == START:
        _change_level(station.busy, now, change)
        if station.server_count:
            server = _updated_server(sums, station, server_number, now)
            server.serving += change
            if server.is_off:  # a job in service on a server that is off duty counts as overtime
                _change_level(station.overtime, now, change)
    elif event == BLOCK:
        _change_level(station.blocked, now, change)
        if station.server_count:
            server = _updated_server(sums, station, server_number, now)
            server.blocked += change


# Waits


def _end_wait(sums: Sums, job: Job, station: Station, source: Source, now: float, event: int) -> None:
    """Count the wait of a job that first starts at `station`, or that reneges, balks or is lost there."""
    _count_wait(sums, station.waits, job, now, event)
    if sums.has_source_sums:
        _count_wait(sums, source.waits, job, now, event)
    if sums.has_pairs:  # there is a tally for each pair of a station and a source
        pair = sums.pair_rows[station.index * sums.source_count + source.index]
        _count_wait(sums, sums.pair_waits[pair], job, now, event)
    if sums.has_periods:
        _count_wait_in_period(sums, station.index, job, now, event)
        if source.is_customer:
            system_place = sums.station_count
            _count_wait_in_period(sums, system_place, job, now, event)


def _is_wait_observed(sums: Sums, event: int) -> bool:
    """Whether the length of a wait that ends in `event` enters the statistics of waits."""
    return event == START or (event == RENEGE and sums.include_reneged != 0)


def _count_wait(sums: Sums, waits: Tally, job: Job, now: float, event: int) -> None:
    waits.offered += 1  # this counts every job that asked for service, however its wait ended
    if _is_wait_observed(sums, event):
        _observe(sums, waits, job.arrived, now, event == START)


@inline_optional
def _count_wait_in_period(sums: Sums, place: int, job: Job, now: float, event: int) -> None:
    """Count a wait in the period in which it began. `place` stands for a station or for the system."""
    row = _period_row(sums, job.period, place)
    period = sums.periods[row]
    period.offered += 1
    if _is_wait_observed(sums, event):
        period.waits += 1
        period.total_wait += now - job.arrived
        _count_within(sums, sums.period_within, row, job.arrived, now, event == START)


# Servers


def _updated_server(sums: Sums, station: Station, server_number: int, now: float) -> Server:
    """Return a server of `station`, after bringing its times up to `now`.

    A trace may name no server (number 0), or one that the station lacks. The first or the last is then used.
    """
    if server_number < 1:
        server_number = 1
    elif server_number > station.server_count:
        server_number = station.server_count
    server = sums.servers[station.first_server + server_number - 1]
    _update_server_times(server, now)
    return server


def _update_server_times(server: Server, now: float) -> None:
    """Add the time since the last update to the totals for what the server has been doing meanwhile."""
    length = now - server.since
    server.since = now
    if server.is_off:
        server.off_time += length
        server.overtime += server.serving * length
        return
    server.duty_time += length
    server.serving_time += server.serving * length
    if server.condition != UP:  # a server that is both blocked and down counts as down
        server.down_time += length
    elif server.blocked:
        server.blocked_time += server.blocked * length


def _post_server(now: float, event: int, station: Station, server: Server) -> None:
    """Post a record in which a server comes on or goes off duty, fails, or starts or ends a repair."""
    if event == ON or event == OFF:
        # The change is 1 if the server goes off duty, -1 if it comes on, and 0 if it stays as it is.
        change = (event == OFF) - server.is_off
        if station.has_shifts and change:
            server.is_off += change
            _change_level(station.on_duty, now, -change)
            _change_level(station.overtime, now, change * server.serving)
        return
    if server.condition == IN_REPAIR:
        _change_level(station.repairing, now, -1)
    if event == FAIL:
        server.condition = AWAITING_REPAIR
    elif event == REPAIR_START:
        server.condition = IN_REPAIR
        _change_level(station.repairing, now, 1)
    else:  # the repair has ended
        server.condition = UP


# Periods, and the end of the run


def _period_row(sums: Sums, period: int, place: int) -> int:
    """An index into `sums.periods`. Each period has a row per *place*: every station, then the system."""
    return period * (sums.station_count + 1) + place


@cold
def _end_periods(sums: Sums, now: float) -> None:
    """End every period that is over by `now`."""
    while now >= sums.period_end:
        _save_areas(sums, sums.period_end)
        sums.period += 1
        sums.period_end = sums.period_ends[sums.period]


@inline_optional
def _save_areas(sums: Sums, time: float) -> None:
    """Save the areas that the levels have at `time` in the rows of the current period.

    The levels themselves are not updated. That would round their areas differently, and so asking for
    periods would change the last digits of other figures.
    """
    for index in range(sums.station_count):
        station = sums.stations[index]
        period = sums.periods[_period_row(sums, sums.period, index)]
        period.queue = _area_at(station.queue, time)
        period.busy = _area_at(station.busy, time)
        period.on_duty = _area_at(station.on_duty, time)
        period.overtime = _area_at(station.overtime, time)
    system_place = sums.station_count
    period = sums.periods[_period_row(sums, sums.period, system_place)]
    period.jobs = _area_at(sums.customers, time)


@cold
def _close(sums: Sums, end: float) -> None:
    """Bring the levels and the servers' times up to `end`, so that figures can be read from them.

    A station's levels `on_duty` and `overtime` are left out, because only its periods use them.
    """
    if sums.has_periods:
        _end_periods(sums, end)
        _save_areas(sums, end)
    _change_level(sums.customers, end, 0)  # a change of 0 only brings a level's area up to `end`
    for index in range(sums.source_count):
        _change_level(sums.sources[index].jobs, end, 0)
    for index in range(sums.store_count):
        _change_store(sums, index, end, 0)
    for index in range(sums.server_count):
        _update_server_times(sums.servers[index], end)
    for index in range(sums.station_count):
        station = sums.stations[index]
        _change_level(station.queue, end, 0)
        _change_level(station.busy, end, 0)
        _change_level(station.blocked, end, 0)
        _change_level(station.repairing, end, 0)


# The jobs in the system are rows of `sums.jobs`, which a hash table finds. Each bucket is a linked list of
# rows, joined by `next` and ended by 0. The rows that are free form another such list.

_SOURCE_STRIDE = 40_503  # every source numbers its jobs from 1, so each gets its own offset among the buckets


def _bucket_of(sums: Sums, source_index: int, job_number: int) -> int:
    # Consecutive jobs get consecutive buckets, so a long queue is read in the order of memory.
    return (job_number + source_index * _SOURCE_STRIDE) & sums.bucket_mask


def _find_or_add_job(sums: Sums, source_index: int, job_number: int) -> int:
    """Return the job's row. A job that is not in the system gets a new row, whose `event` is `NO_EVENT`."""
    bucket = _bucket_of(sums, source_index, job_number)
    key = (job_number << SOURCE_BITS) | source_index
    row = sums.buckets[bucket]
    while row:
        job = sums.jobs[row]
        if job.key == key:
            return row
        row = job.next
    row = sums.first_free_job
    job = sums.jobs[row]
    sums.first_free_job = job.next
    if not sums.first_free_job:
        sums.must_grow = 1
    job.key = key
    job.event = NO_EVENT
    job.next = sums.buckets[bucket]
    sums.buckets[bucket] = row
    return row


def _remove_job(sums: Sums, row: int, source_index: int, job_number: int) -> None:
    """Unlink the job's `row` from its bucket, and make it the first free row."""
    job = sums.jobs[row]
    bucket = _bucket_of(sums, source_index, job_number)
    if sums.buckets[bucket] == row:
        sums.buckets[bucket] = job.next
    else:
        before = sums.jobs[sums.buckets[bucket]]
        while before.next != row:
            before = sums.jobs[before.next]
        before.next = job.next
    job.key = 0
    job.next = sums.first_free_job
    sums.first_free_job = row


@cold
def _rehash(sums: Sums) -> None:
    """Link the jobs into the new, empty buckets that Python has made on extending the table of jobs.

    The table grows only when it is full, so each of its old rows holds a job.
    """
    for row in range(1, sums.rows_to_rehash):
        job = sums.jobs[row]
        source_index = job.key & ((1 << SOURCE_BITS) - 1)
        bucket = _bucket_of(sums, source_index, job.key >> SOURCE_BITS)
        job.next = sums.buckets[bucket]
        sums.buckets[bucket] = row
    sums.rows_to_rehash = 0


# A *pool* has units that jobs borrow, and a *stock* has units that they use up or make. Both are *stores*.
# No record mentions units, so the ledger infers them from each station's *lots*, such as 2 units of store 0.
# A job takes some of the lots at its first start there, and gives the others when it finishes.
# A pool's level is the units that jobs hold, so taking raises it. A stock's level falls instead.
# A *holding* is the units of one pool that one job holds.


def _take_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    for index in range(station.first_take, station.first_give):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:  # the pools come first among the stores
            holding = _find_or_add_holding(sums, job, lot.store)
            holding.units += lot.units
            _change_store(sums, lot.store, now, lot.units)
        else:
            _change_store(sums, lot.store, now, -lot.units)


def _give_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    for index in range(station.first_give, station.end_of_lots):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:
            holding = _find_or_add_holding(sums, job, lot.store)
            # A job cannot give back more than it holds.
            units = lot.units if lot.units < holding.units else holding.units
            holding.units -= units
            _change_store(sums, lot.store, now, -units)
        else:
            _change_store(sums, lot.store, now, lot.units)


def _give_back_all(sums: Sums, job: Job, now: float) -> None:
    """Return all the job's units to their pools, and free the rows in its linked list of holdings."""
    while job.first_holding:
        row = job.first_holding
        holding = sums.holdings[row]
        _change_store(sums, holding.pool, now, -holding.units)
        job.first_holding = holding.next
        holding.next = sums.first_free_holding
        sums.first_free_holding = row
        sums.free_holding_count += 1


def _find_or_add_holding(sums: Sums, job: Job, pool: int) -> Holding:
    """Return the job's holding of `pool`. If the job has none yet, add one with 0 units."""
    row = job.first_holding
    while row:
        holding = sums.holdings[row]
        if holding.pool == pool:
            return holding
        row = holding.next
    row = sums.first_free_holding
    holding = sums.holdings[row]
    sums.first_free_holding = holding.next
    sums.free_holding_count -= 1
    if sums.free_holding_count < sums.pool_count:  # the next record may need a row for every pool
        sums.must_grow = 1
    holding.pool = pool
    holding.units = 0
    holding.next = job.first_holding
    job.first_holding = row
    return holding


def _change_store(sums: Sums, index: int, now: float, units: int) -> None:
    """Add `units` to the level of a store. Log the change too, if Python has made room for such a log."""
    store = sums.stores[index]
    if store.level.value < store.low and now > store.level.since:  # a value that lasted no time is no extreme
        store.low = store.level.value
    _change_level(store.level, now, units)
    if sums.change_capacity and units:
        change = sums.changes[sums.change_count]
        change.time = now
        change.store = index
        change.units = units
        sums.change_count += 1
        if sums.change_count + sums.store_count > sums.change_capacity:  # a record may change every store
            sums.must_grow = 1


# The two kinds of sum: levels over time, and tallies of observations


def _change_level(level: Level, now: float, change: int) -> None:
    """Bring the level's area up to `now`, and then add `change` to its value."""
    value = level.value
    if value > level.high and now > level.since:  # a value that lasted no time is no extreme
        level.high = value
    level.area += value * (now - level.since)
    level.since = now
    level.value = value + change


def _area_at(level: Level, time: float) -> float:
    return level.area + level.value * (time - level.since)


def _observe(sums: Sums, tally: Tally, begin: float, end: float, served: bool) -> None:
    """Add the observation `end - begin` to `tally`. `served` says that it is a wait that ended in a start."""
    value = end - begin
    tally.total += value
    # The variance comes from deviations from a centre, which is precise only if the centre is near the mean.
    # The centre is therefore moved to the mean at observation 1, 2, 4, 8 and so on.
    if tally.count & (tally.count + 1) == 0:  # `count + 1` is a power of two
        _recentre(tally, tally.total / (tally.count + 1))
    tally.count += 1
    deviation = value - tally.centre
    tally.deviations += deviation
    tally.squares += deviation * deviation
    if value < tally.low:
        tally.low = value
    if value > tally.high:
        tally.high = value
        widen(tally.histogram, value)  # only a new maximum can lie beyond the last bin
    tally.histogram.counts[truncate(value * tally.histogram.bins_per_unit)] += 1
    if sums.limit_count:  # the model asks for service levels, such as the share of waits of at most 20
        _count_within(sums, sums.within, tally.number, begin, end, served)
    if sums.cell_capacity:  # the model asks for percentiles
        _count_in_cell(sums, tally, value)


@cold
def _recentre(tally: Tally, centre: float) -> None:
    """Move the tally's centre. Each deviation d becomes d - shift, so adjust the sums of d and of d²."""
    shift = centre - tally.centre
    tally.squares += shift * (tally.count * shift - 2 * tally.deviations)
    tally.deviations -= tally.count * shift
    tally.centre = centre


@cold
def widen(histogram: Histogram, value: float) -> None:
    """Double the width of the bins, merging their counts in pairs, until `value` falls in one of them."""
    doublings = 0
    while value * histogram.bins_per_unit >= BINS:
        histogram.bins_per_unit *= 0.5
        doublings += 1
    if doublings:
        for index in range(1, BINS):
            count = histogram.counts[index]
            histogram.counts[index] = 0
            # In machine code, the result of a shift by 64 bits or more is undefined.
            merged_index = index >> doublings if doublings < 64 else 0
            histogram.counts[merged_index] += count


def _count_within(
    sums: Sums, table: Array[Inline[Within]], owner: int, begin: float, end: float, served: bool
) -> None:
    """Count the observation `end - begin` for each of the model's service-level limits that it is within.

    `table` has a row for each limit of each `owner`, which is a tally's number or a row of `sums.periods`.
    In floats, 0.4 - 0.1 is just above 0.3, so a limit above 0 is stretched by the possible rounding error.
    """
    rounding = 2 * float_spacing(end)
    for index in range(sums.limit_count):
        limit = sums.limits[index]
        is_within = end - begin <= (limit + rounding if limit else 0.0)
        within = table[owner * sums.limit_count + index]
        within.observed += is_within
        within.served += is_within & served


def _count_in_cell(sums: Sums, tally: Tally, value: float) -> None:
    """Count `value` in its *cell*, one of the narrow ranges of values from which percentiles are read.

    The float's exponent picks an *octave*, such as 4 to 8, and the first bits of its fraction pick one of the
    octave's cells. An octave is given its rows of `sums.cells` when the first value falls in it.
    """
    bits = float_bits(value)
    exponent = (bits >> FRACTION_BITS) & (OCTAVES - 1)
    octave = tally.number * OCTAVES + exponent
    if not sums.octaves[octave]:  # this is the octave's first row of `sums.cells`, or 0 if it has none yet
        sums.octaves[octave] = sums.cell_count
        sums.cell_count += CELLS_PER_OCTAVE
        if sums.cell_count + TALLIES_PER_RECORD * CELLS_PER_OCTAVE > sums.cell_capacity:
            sums.must_grow = 1
    cell_in_octave = (bits >> (FRACTION_BITS - CELL_BITS)) & (CELLS_PER_OCTAVE - 1)
    cell = sums.cells[sums.octaves[octave] + cell_in_octave]
    if value < cell.low or not cell.count:
        cell.low = value
    if value > cell.high:
        cell.high = value
    cell.count += 1
