"""What each record does to the sums.

A record takes its job out of whatever it was doing, and puts it into what the record says. So the levels
stay true to the records even if those break the rules, which is for the auditor to find.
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
    KNOWN_EVENTS,
    MOST_JOBS,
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

# Compiled code has no tuples to look an event up in.
# ruff: noqa: SIM109


DONE, NEEDS_ROOM, BAD_RECORD = range(3)

# These sets of events are words with a bit for each.
_OF_A_JOB = sum(1 << kind.code for kind in KINDS if kind.of_job)
_LEAVING = sum(1 << kind.code for kind in KINDS if kind.leaves)


def post_records(sums: Sums) -> int:
    """Post the records in hand, from `posted` on. If it stops early, `posted` is the record that it is at."""
    if sums.rows_to_rehash:
        _rehash(sums)
    for index in range(sums.posted, sums.to_post):
        if sums.needs_room:
            sums.posted = index
            return NEEDS_ROOM
        # The compiler copies `_post` into each branch, and drops from it what the event does not need.
        event = sums.event[index]
        if event == ARRIVE:
            is_good = _post(sums, index, ARRIVE)
        elif event == START:
            is_good = _post(sums, index, START)
        elif event == FINISH:
            is_good = _post(sums, index, FINISH)
        elif event == EXIT:
            is_good = _post(sums, index, EXIT)
        else:
            is_good = _post_other(sums, index)
        if not is_good:
            sums.posted = index
            return BAD_RECORD
    if sums.is_closing:
        _close(sums, sums.latest)
    return DONE


@cold
def _post_other(sums: Sums, index: int) -> bool:
    return _post(sums, index, sums.event[index])


def _post(sums: Sums, index: int, event: int) -> bool:
    """Post one record, unless it is bad. Nothing else checks the positions that machine code will use."""
    now, place, server = sums.time[index], sums.station[index], sums.server[index]
    if not (sums.now <= now <= sums.latest and 0 <= event < KNOWN_EVENTS and 0 <= place < sums.station_count):
        return False
    station = sums.stations[place]
    if not station.first_server_allowed <= server <= station.last_server_allowed:
        return False
    sums.now = now
    if sums.has_periods and now >= sums.period_end:
        _end_periods(sums, now)
    if (_OF_A_JOB >> event) & 1:
        source, number = sums.source[index], sums.job[index]
        if not (0 <= source < sums.source_count and 0 < number < MOST_JOBS):
            return False
        _post_job(sums, now, event, station, server, source, number)
    elif station.server_count:
        _post_server(now, event, station, _server_at(sums, station, server, now))
    station.counts[event] += 1
    return True


# Jobs


def _post_job(
    sums: Sums, now: float, event: int, station: Station, server: int, origin: int, number: int
) -> None:
    row = _row_of(sums, origin, number)
    job, source = sums.jobs[row], sums.sources[origin]
    previous = job.event
    sums.last_move = now
    source.counts[event] += 1

    if previous == NO_EVENT:
        _enter_system(sums, job, station, source, now)
    else:
        _uncount_job(sums, job, event, station, server, now)
    if event == BLOCK:  # the record names the station that the job waits for, and it stays where it is
        job.awaited = station.index
        _count_job(sums, BLOCK, sums.stations[job.station], job.server, now, 1)
    else:
        job.station = station.index
        job.server = server
        _count_job(sums, event, station, server, now, 1)
    job.event = event
    job.time = now

    if event == ARRIVE:
        if previous != JOCKEY:
            job.arrived = now
            job.period = sums.period
        if sums.has_periods:
            sums.periods[_period_row(sums, sums.period, station.index)].arrived += 1
    elif event == START:
        if previous == ARRIVE:
            _end_wait(sums, job, station, source, now, event)
            _take_units(sums, job, station, now)
    elif event == FINISH:
        observe(sums, station.times, job.arrived, now, False)
        _give_units(sums, job, station, now)
    elif event == EXIT:
        observe(sums, source.times, job.created, now, False)
        sums.exits += source.is_customer
    elif event == RENEGE:
        _end_wait(sums, job, station, source, now, event)
    elif event == BALK or event == LOSE:
        job.period = sums.period
        _end_wait(sums, job, station, source, now, event)

    if (_LEAVING >> event) & 1:
        _leave_system(sums, job, source, now)
        _free_row(sums, row, origin, number)


def _enter_system(sums: Sums, job: Job, station: Station, source: Source, now: float) -> None:
    job.created = job.arrived = now
    job.period = sums.period
    job.station = station.index  # in case its first record is a block
    source.made += 1
    source.created += 1
    if sums.by_source:
        move(source.jobs, now, 1)
    if source.is_customer:
        move(sums.customers, now, 1)
        if sums.has_periods:
            sums.periods[_period_row(sums, sums.period, sums.station_count)].arrived += 1


def _leave_system(sums: Sums, job: Job, source: Source, now: float) -> None:
    if sums.by_source:
        move(source.jobs, now, -1)
    if source.is_customer:
        move(sums.customers, now, -1)
    _give_back_all(sums, job, now)


def _uncount_job(sums: Sums, job: Job, event: int, station: Station, server: int, now: float) -> None:
    """Take the job from whatever its last record counted it among, now that a record of `event` has come.

    `_uncount_any` is right in every case. The first two branches are shortcuts for the usual ones: they use
    the station and server of the record, so the processor need not wait for those stored in the job.
    """
    if event == START and job.event == ARRIVE and job.station == station.index:
        _count_job(sums, ARRIVE, station, server, now, -1)
    elif event == FINISH and job.event == START and job.station == station.index and job.server == server:
        _count_job(sums, START, station, server, now, -1)
    elif job.event != FINISH:  # a job that has just finished is counted nowhere
        _uncount_any(sums, job, now)


@cold
def _uncount_any(sums: Sums, job: Job, now: float) -> None:
    _count_job(sums, job.event, sums.stations[job.station], job.server, now, -1)


def _count_job(sums: Sums, event: int, station: Station, number: int, now: float, change: int) -> None:
    """Change the count of the waiting, the served or the blocked: whichever `event` leaves a job among."""
    if event == ARRIVE or event == INTERRUPT:
        move(station.queue, now, change)
    elif event == START:
        move(station.busy, now, change)
        if station.server_count:
            server = _server_at(sums, station, number, now)
            server.serving += change
            if server.is_off:
                move(station.overtime, now, change)
    elif event == BLOCK:
        move(station.blocked, now, change)
        if station.server_count:
            server = _server_at(sums, station, number, now)
            server.blocked += change


# Waits


def _end_wait(sums: Sums, job: Job, station: Station, source: Source, now: float, event: int) -> None:
    """The job starts for the first time at `station`, or reneges, balks or is lost there."""
    _count_wait(sums, station.waits, job, now, event)
    if sums.by_source:
        _count_wait(sums, source.waits, job, now, event)
    if sums.has_pairs:
        pair = sums.pair_of[station.index * sums.source_count + source.index]
        _count_wait(sums, sums.pairs[pair], job, now, event)
    if sums.has_periods:
        _count_wait_in_period(sums, station.index, job, now, event)
        if source.is_customer:
            _count_wait_in_period(sums, sums.station_count, job, now, event)


def _is_observed(sums: Sums, event: int) -> bool:
    """Whether a wait that ends in `event` counts among the waits, and not only among the jobs offered."""
    return event == START or (event == RENEGE and sums.include_reneged != 0)


def _count_wait(sums: Sums, waits: Tally, job: Job, now: float, event: int) -> None:
    waits.offered += 1
    if _is_observed(sums, event):
        observe(sums, waits, job.arrived, now, event == START)


@inline_optional
def _count_wait_in_period(sums: Sums, place: int, job: Job, now: float, event: int) -> None:
    row = _period_row(sums, job.period, place)
    period = sums.periods[row]
    period.offered += 1
    if _is_observed(sums, event):
        period.waits += 1
        period.total_wait += now - job.arrived
        _count_within(sums, sums.period_within, row, job.arrived, now, event == START)


# Servers


def _server_at(sums: Sums, station: Station, number: int, now: float) -> Server:
    """The server, with its times brought up to `now`. The nearest stands in for one that is not there."""
    if number < 1:
        number = 1
    elif number > station.server_count:
        number = station.server_count
    server = sums.servers[station.first_server + number - 1]
    _spend_time(server, now)
    return server


def _spend_time(server: Server, now: float) -> None:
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
    if event == ON or event == OFF:
        # The change is 1 if the server goes off duty, -1 if it comes on, and 0 if it stays as it is.
        change = (event == OFF) - server.is_off
        if station.has_shifts and change:
            server.is_off += change
            move(station.on_duty, now, -change)
            move(station.overtime, now, change * server.serving)
        return
    if server.condition == IN_REPAIR:
        move(station.repairing, now, -1)
    if event == FAIL:
        server.condition = AWAITING_REPAIR
    elif event == REPAIR_START:
        server.condition = IN_REPAIR
        move(station.repairing, now, 1)
    else:
        server.condition = UP


# Periods, and the end


def _period_row(sums: Sums, period: int, place: int) -> int:
    return period * (sums.station_count + 1) + place


@cold
def _end_periods(sums: Sums, now: float) -> None:
    while now >= sums.period_end:
        _note_areas(sums, sums.period_end)
        sums.period += 1
        sums.period_end = sums.period_ends[sums.period]


@inline_optional
def _note_areas(sums: Sums, time: float) -> None:
    """The levels are only read, so that asking for periods changes no bit of any other figure."""
    for index in range(sums.station_count):
        station = sums.stations[index]
        period = sums.periods[_period_row(sums, sums.period, index)]
        period.queue = _area_at(station.queue, time)
        period.busy = _area_at(station.busy, time)
        period.on_duty = _area_at(station.on_duty, time)
        period.overtime = _area_at(station.overtime, time)
    period = sums.periods[_period_row(sums, sums.period, sums.station_count)]
    period.jobs = _area_at(sums.customers, time)


@cold
def _close(sums: Sums, end: float) -> None:
    if sums.has_periods:
        _end_periods(sums, end)
        _note_areas(sums, end)
    move(sums.customers, end, 0)  # a change of 0 only brings a level's area up to `end`
    for index in range(sums.source_count):
        move(sums.sources[index].jobs, end, 0)
    for index in range(sums.store_count):
        _move_store(sums, index, end, 0)
    for index in range(sums.server_count):
        _spend_time(sums.servers[index], end)
    for index in range(sums.station_count):
        station = sums.stations[index]
        move(station.queue, end, 0)
        move(station.busy, end, 0)
        move(station.blocked, end, 0)
        move(station.repairing, end, 0)


# The jobs in the system, in a hash table with chains

_SCATTER = 40_503  # keeps the jobs of different sources apart


def _bucket_of(sums: Sums, source: int, number: int) -> int:
    # Consecutive jobs get consecutive buckets, so a long queue is read in the order of memory.
    return (number + source * _SCATTER) & sums.bucket_mask


def _row_of(sums: Sums, source: int, number: int) -> int:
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


def _free_row(sums: Sums, row: int, source: int, number: int) -> None:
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
def _rehash(sums: Sums) -> None:
    """Put the jobs into new, empty buckets. The table has just grown, so all its old rows are in use."""
    for row in range(1, sums.rows_to_rehash):
        job = sums.jobs[row]
        bucket = _bucket_of(sums, job.key & ((1 << SOURCE_BITS) - 1), job.key >> SOURCE_BITS)
        job.next = sums.buckets[bucket]
        sums.buckets[bucket] = row
    sums.rows_to_rehash = 0


# Pools and stocks. No record names a unit: jobs take them at their first start at a station, and give them at
# its finish.


def _take_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    for index in range(station.first_take, station.first_give):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:
            holding = _holding_of(sums, job, lot.store)
            holding.units += lot.units
            _move_store(sums, lot.store, now, lot.units)
        else:
            _move_store(sums, lot.store, now, -lot.units)


def _give_units(sums: Sums, job: Job, station: Station, now: float) -> None:
    """A job gives a pool no more than it holds."""
    for index in range(station.first_give, station.end_of_lots):
        lot = sums.lots[index]
        if lot.store < sums.pool_count:
            holding = _holding_of(sums, job, lot.store)
            units = lot.units if lot.units < holding.units else holding.units
            holding.units -= units
            _move_store(sums, lot.store, now, -units)
        else:
            _move_store(sums, lot.store, now, lot.units)


def _give_back_all(sums: Sums, job: Job, now: float) -> None:
    while job.first_holding:
        row = job.first_holding
        holding = sums.holdings[row]
        _move_store(sums, holding.pool, now, -holding.units)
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


def _move_store(sums: Sums, index: int, now: float, units: int) -> None:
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


# The two kinds of sum: levels over time, and tallies of observations


def move(level: Level, now: float, change: int) -> None:
    """Bring the level's area up to `now`, and then add `change` to its value."""
    value = level.value
    if value > level.high and now > level.since:
        level.high = value
    level.area += value * (now - level.since)
    level.since = now
    level.value = value + change


def _area_at(level: Level, time: float) -> float:
    return level.area + level.value * (time - level.since)


def observe(sums: Sums, tally: Tally, begin: float, end: float, served: bool) -> None:
    """Count the span from `begin` to `end`. A wait that ends in a start is `served`."""
    value = end - begin
    tally.total += value
    if tally.count & (tally.count + 1) == 0:  # this is observation 1, 2, 4, 8 and so on
        _recentre(tally, tally.total / (tally.count + 1))
    tally.count += 1
    deviation = value - tally.centre
    tally.deviations += deviation
    tally.squares += deviation * deviation
    if value < tally.low:
        tally.low = value
    if value > tally.high:
        tally.high = value
        widen(tally.histogram, value)
    tally.histogram.counts[truncate(value * tally.histogram.scale)] += 1
    if sums.limit_count:
        _count_within(sums, sums.within, tally.number, begin, end, served)
    if sums.cell_room:
        _count_in_cell(sums, tally, value)


@cold
def _recentre(tally: Tally, centre: float) -> None:
    """Take the deviations from a new centre."""
    shift = centre - tally.centre
    tally.squares += shift * (tally.count * shift - 2 * tally.deviations)
    tally.deviations -= tally.count * shift
    tally.centre = centre


@cold
def widen(histogram: Histogram, value: float) -> None:
    """Make the bins wide enough to hold `value`."""
    doublings = 0
    while value * histogram.scale >= BINS:
        histogram.scale *= 0.5
        doublings += 1
    if doublings:
        for index in range(1, BINS):
            count = histogram.counts[index]
            histogram.counts[index] = 0
            # Machine code does not define a shift by more bits than a word has.
            histogram.counts[index >> doublings if doublings < 64 else 0] += count


def _count_within(
    sums: Sums, table: Array[Inline[Within]], row: int, begin: float, end: float, served: bool
) -> None:
    """Count the span from `begin` to `end` for each limit that it is within.

    A limit above 0 allows for the rounding of the span's ends, so that 0.4 - 0.1 is within 0.3.
    """
    rounding = 2 * float_spacing(end)
    for index in range(sums.limit_count):
        limit = sums.limits[index]
        is_within = end - begin <= (limit + rounding if limit else 0.0)
        within = table[row * sums.limit_count + index]
        within.observed += is_within
        within.served += is_within & served


def _count_in_cell(sums: Sums, tally: Tally, value: float) -> None:
    """A float's exponent picks an octave, and the first bits of its fraction pick a cell of that."""
    bits = float_bits(value)
    exponent = (bits >> FRACTION_BITS) & (OCTAVES - 1)
    octave = tally.number * OCTAVES + exponent
    if not sums.octaves[octave]:
        sums.octaves[octave] = sums.cell_count
        sums.cell_count += CELLS_PER_OCTAVE
        if sums.cell_count + TALLIES_PER_RECORD * CELLS_PER_OCTAVE > sums.cell_room:
            sums.needs_room = 1
    cell_in_octave = (bits >> (FRACTION_BITS - CELL_BITS)) & (CELLS_PER_OCTAVE - 1)
    cell = sums.cells[sums.octaves[octave] + cell_in_octave]
    if value < cell.low or not cell.count:
        cell.low = value
    if value > cell.high:
        cell.high = value
    cell.count += 1
