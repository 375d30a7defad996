"""What `Totals.add` does, a record at a time, to be compiled.

Every sum of floats takes the same terms in the same order as its numpy twin, so the two agree to the bit.
"""

from __future__ import annotations

from worldviews.kernels.compiled.columns import Columns
from worldviews.kernels.compiled.jit.structs import Inline, Int16, Int32, Row, Struct, lay_out
from worldviews.kernels.compiled.statistics.tallies import Tally, greater, merge, observe
from worldviews.rules.records import ARRIVE, BLOCK, EVENTS, EXIT, FINISH, START
from worldviews.stats.open_jobs import NOTHING, SOURCE_BITS
from worldviews.stats.totals import IN_REPAIR, MOVING, UP, WAITING

# Spelt out, so that a new kind of record is refused until these sums have learnt what it means.
_KINDS = "arrive start finish exit block lose renege interrupt scrap fail repair_start repair_end"
_LEARNT = sum(1 << EVENTS.index(kind) for kind in _KINDS.split())
_PHASES, _CONDITIONS = MOVING + 1, IN_REPAIR + 1
_SCATTER = 40_503  # keeps the jobs of different sources apart in the table
_CROWDED = 8192  # rows; a larger table does not stay in the processor's caches
_STRIDE = 256


class OpenJob(Struct):
    """A row of a hash table with chains. Rows are linked by position, and row 0 stands for none."""

    key: int  # 0 in a free row
    time: float
    created: float
    arrived: float
    next: Int32
    cell: Int32  # of `job_time`, for its present state
    server: Int32
    station: Int16
    awaited: Int16
    event: int


class Effect(Struct):
    """A row of the table of kinds."""

    of_job: int
    leaves: int
    queue: int
    state: int  # the phase of its job afterwards, or the condition of its server


class Level(Struct):
    level: Row[int]
    since: Row[float]
    peak: Row[int]


class Sums(Struct):
    count: int
    done: int
    records: Inline[Columns]
    effects: Row[Inline[Effect]]  # by event
    start: float
    exits: int
    station_count: int
    source_count: int
    jobs: Row[Inline[OpenJob]]
    buckets: Row[Int32]  # twice as many as rows
    room: int
    free: int
    linked: int
    fetched: int  # only so that the reads of `_fetch_jobs` are not optimised away
    slot_counts: Row[int]
    first_slots: Row[int]
    condition: Row[int]
    holding: Row[int]
    changed: Row[float]
    station_counts: Row[int]
    source_counts: Row[int]
    created: Row[int]
    job_time: Row[float]
    source_time: Row[float]
    server_time: Row[float]
    queues: Inline[Level]
    population: Inline[Level]
    station_waits: Inline[Tally]
    station_times: Inline[Tally]
    source_waits: Inline[Tally]
    source_times: Inline[Tally]


lay_out(OpenJob, Effect, Level, Sums)


def take_in(sums: Sums) -> int:
    """Add a chunk from record `done` on. Gives 0 at a full table or, with `done` -1, an unfit record."""
    if not sums.linked:
        _link(sums)
    records = sums.records
    for index in range(sums.done, sums.count):
        if sums.room > _CROWDED and not index & _STRIDE - 1:
            _fetch_jobs(sums, index)
        event, station, source = records.event[index], records.station[index], records.source[index]
        known = 0 <= event < NOTHING and _LEARNT >> event & 1 and 0 <= station < sums.station_count
        if not known or (sums.effects[event].of_job and not 0 <= source < sums.source_count) or not sums.free:
            sums.done = -1 if sums.free else index
            return 0
        time = records.time[index]
        sums.station_counts[station * NOTHING + event] += time >= sums.start
        if sums.effects[event].of_job:
            _add_job(sums, time, event, station, records.server[index], source, records.job[index])
        else:
            slot = _slot(sums, station, records.server[index])
            _close_server_stretch(sums, slot, greater(time, sums.start))
            sums.condition[slot] = sums.effects[event].state
    merge(sums.station_waits)
    merge(sums.station_times)
    merge(sums.source_waits)
    merge(sums.source_times)
    return 1


def _add_job(
    sums: Sums, time: float, event: int, station: int, server: int, source: int, number: int
) -> None:
    counted, now = time >= sums.start, greater(time, sums.start)
    key = number << SOURCE_BITS | source
    row = sums.buckets[_bucket(sums, key)]
    while row and sums.jobs[row].key != key:
        row = sums.jobs[row].next
    if not row:
        row = _open(sums, key, time)
        sums.created[source] += counted
        _move(sums.population, 0, now, 1)
    job = sums.jobs[row]
    length = now - greater(job.time, sums.start)
    sums.job_time[job.cell] += length
    sums.source_time[source] += length
    sums.source_counts[source * NOTHING + event] += counted
    if event == BLOCK or job.event == BLOCK:
        slot = _slot(sums, job.station, job.server)
        _close_server_stretch(sums, slot, now)
        sums.holding[slot] += 1 if event == BLOCK else -1

    job.awaited = station
    effect = sums.effects[event]
    if effect.queue:
        _move(sums.queues, station, now, effect.queue)
    if event == ARRIVE:
        job.arrived = time
    elif event == START and counted and job.event == ARRIVE:
        observe(sums.station_waits, station, time - job.time)
        if sums.source_count > 1:
            observe(sums.source_waits, source, time - job.time)
    elif event == FINISH and counted:
        observe(sums.station_times, station, time - job.arrived)
    elif event == BLOCK:
        station, server = job.station, job.server
    elif event == EXIT:
        sums.exits += 1
        if counted:
            observe(sums.source_times, source, time - job.created)
    job.cell = _slot(sums, station, 0 if effect.state == WAITING else server) * _PHASES + effect.state
    if effect.leaves:
        _move(sums.population, 0, now, -1)
        _close(sums, row)
    job.time, job.event, job.station, job.server = time, event, station, server


def _slot(sums: Sums, station: int, server: int) -> int:
    last = sums.slot_counts[station]
    return sums.first_slots[station] + (0 if server < 1 else server - 1 if server < last else last - 1)


def _move(levels: Level, key: int, time: float, change: int) -> None:
    level, peak = levels.level[key], levels.peak[key]
    if level > peak and time > levels.since[key]:
        levels.peak[key] = level
    levels.level[key], levels.since[key] = level + change, time


def _close_server_stretch(sums: Sums, slot: int, now: float) -> None:
    condition = sums.condition[slot]
    weight = sums.holding[slot] if condition == UP else 1
    sums.server_time[slot * _CONDITIONS + condition] += (
        now - greater(sums.changed[slot], sums.start)
    ) * weight
    sums.changed[slot] = now


# The table of open jobs


def _bucket(sums: Sums, key: int) -> int:
    # Jobs that follow one another get buckets that do, so a long queue is read in the order of memory.
    return (key >> SOURCE_BITS) + (key & (1 << SOURCE_BITS) - 1) * _SCATTER & 2 * sums.room - 1


def _fetch_jobs(sums: Sums, first: int) -> None:
    """Read the rows of the next records. A loop without branches waits for many at the price of one."""
    for index in range(first, first + _STRIDE if first + _STRIDE < sums.count else sums.count):
        key = sums.records.job[index] << SOURCE_BITS | sums.records.source[index]
        job = sums.jobs[sums.buckets[_bucket(sums, key)]]
        sums.fetched ^= job.key ^ job.event


def _chain(sums: Sums, row: int) -> None:
    bucket = _bucket(sums, sums.jobs[row].key)
    sums.jobs[row].next, sums.buckets[bucket] = sums.buckets[bucket], row


def _link(sums: Sums) -> None:
    sums.free = 0
    for count in range(1, sums.room):
        row = sums.room - count
        if sums.jobs[row].key:
            _chain(sums, row)
        else:
            sums.jobs[row].next, sums.free = sums.free, row
    sums.linked = 1


def _open(sums: Sums, key: int, time: float) -> int:
    row = sums.free
    job = sums.jobs[row]
    sums.free = job.next
    job.key, job.event, job.cell = key, NOTHING, MOVING
    job.time, job.created, job.arrived = time, time, 0.0
    _chain(sums, row)
    return row


def _close(sums: Sums, row: int) -> None:
    job = sums.jobs[row]
    bucket = _bucket(sums, job.key)
    other = sums.buckets[bucket]
    if other == row:
        sums.buckets[bucket] = job.next
    else:
        while sums.jobs[other].next != row:
            other = sums.jobs[other].next
        sums.jobs[other].next = job.next
    job.key, job.next, sums.free = 0, sums.free, row
