"""What `Totals.add` does, a record at a time, to be compiled.

Every sum of floats takes the same terms in the same order as its numpy twin, so the two agree to the bit.
"""

from __future__ import annotations

from collections.abc import Iterable

from worldviews.jit.structs import Inline, Int8, Int16, Int32, Row, Struct, lay_out, seldom
from worldviews.kernels.compiled.statistics import open_jobs
from worldviews.kernels.compiled.statistics.open_jobs import OpenJob, Table
from worldviews.kernels.compiled.statistics.tallies import Tally, greater, merge, observe
from worldviews.rules.records import ARRIVE, BLOCK, EXIT, FINISH, KINDS, START
from worldviews.stats.open_jobs import LEAVES, NOTHING, OF_JOB
from worldviews.stats.totals import AWAITING_REPAIR, IN_REPAIR, MOVING, PHASES, QUEUE_CHANGE, UP, WAITING

STRIDE = 256  # records between two looks at the table of open jobs
_CROWDED = 1 << 14  # buckets; a larger table does not stay in the processor's caches
_PHASE_COUNT, _CONDITION_COUNT = MOVING + 1, IN_REPAIR + 1


def _packed(column: Iterable[int]) -> int:
    """A column of the table of kinds as one constant, so that the compiler can look a known event up."""
    return sum(int(value) << 2 * kind.code for kind, value in zip(KINDS, column, strict=False))


def _look_up(column: int, event: int) -> int:
    return column >> 2 * event & 3


# Spelt out, so that a new kind of record is refused until these sums have learnt what it means.
_NAMES = "arrive start finish exit block lose renege interrupt scrap fail repair_start repair_end"
_LEARNT = _packed(kind.name in _NAMES.split() for kind in KINDS)
_OF_JOB, _LEAVES, _PHASE, _QUEUE_CHANGE_PLUS_1 = map(_packed, (OF_JOB, LEAVES, PHASES, QUEUE_CHANGE + 1))
_CONDITIONS = {"awaiting_repair": AWAITING_REPAIR, "in_repair": IN_REPAIR}
_CONDITION = _packed(_CONDITIONS.get(kind.server or "", UP) for kind in KINDS)


class Level(Struct):
    level: Row[int]
    since: Row[float]
    peak: Row[int]


class Sums(Struct):
    count: int
    done: int
    time: Row[float]
    event: Row[Int8]
    station: Row[Int16]
    server: Row[Int32]
    source: Row[Int16]
    job: Row[int]
    start: float
    exits: int
    station_count: int
    source_count: int
    jobs: Inline[Table]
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


lay_out(Level, Sums)


def take_in(sums: Sums) -> int:
    """Add a chunk from record `done` on. Gives 0 at a full table or, with `done` -1, an unfit record."""
    if not sums.jobs.is_linked:
        open_jobs.link(sums.jobs)
    while sums.done < sums.count:
        first, last = sums.done, sums.done + STRIDE if sums.done + STRIDE < sums.count else sums.count
        if sums.jobs.spare < STRIDE:
            return 0
        if sums.jobs.mask > _CROWDED:
            _fetch_jobs(sums, first, last)
        sums.done = last if _add_stride(sums, first, last) else -1
        if sums.done < 0:
            return 0
    merge(sums.station_waits)
    merge(sums.station_times)
    merge(sums.source_waits)
    merge(sums.source_times)
    return 1


def _add_stride(sums: Sums, index: int, last: int) -> bool:
    """The four usual events after the warm-up each get a copy of the code, without what they do not need."""
    while index < last:
        event = sums.event[index] if sums.time[index] >= sums.start else -1
        if event == ARRIVE:
            is_fit = _add(sums, index, ARRIVE, True)
        elif event == START:
            is_fit = _add(sums, index, START, True)
        elif event == FINISH:
            is_fit = _add(sums, index, FINISH, True)
        elif event == EXIT:
            is_fit = _add(sums, index, EXIT, True)
        else:
            is_fit = _add_any(sums, index)
        if not is_fit:
            return False
        index += 1
    return True


@seldom
def _add_any(sums: Sums, index: int) -> bool:
    event = sums.event[index]
    is_known = 0 <= event < NOTHING and _look_up(_LEARNT, event) != 0
    return is_known and _add(sums, index, event, sums.time[index] >= sums.start)


def _add(sums: Sums, index: int, event: int, counted: bool) -> bool:
    station, source = (
        sums.station[index] & 0xFFFF,
        sums.source[index] & 0xFFFF,
    )  # a negative one is then large
    if station >= sums.station_count or (_look_up(_OF_JOB, event) and source >= sums.source_count):
        return False
    sums.station_counts[station * NOTHING + event] += counted
    if _look_up(_OF_JOB, event):
        _add_job(sums, index, event, counted, station, source)
    else:
        slot = _slot(sums, station, sums.server[index])
        _close_server_stretch(sums, slot, sums.time[index] if counted else sums.start)
        sums.condition[slot] = _look_up(_CONDITION, event)
    return True


def _add_job(sums: Sums, index: int, event: int, counted: bool, station: int, source: int) -> None:
    time, server, number = sums.time[index], sums.server[index], sums.job[index]
    now = time if counted else sums.start
    bucket, key = open_jobs.bucket_of(sums.jobs, source, number), open_jobs.key_of(source, number)
    job = open_jobs.find(sums.jobs, bucket, key)
    if job:
        length = now - greater(job.time, sums.start)
        sums.job_time[job.cell] += length
        sums.source_time[source] += length
    else:
        job = open_jobs.open_row(sums.jobs, bucket, key)
        job.event, job.created, job.arrived = NOTHING, time, 0.0
        sums.created[source] += counted
        _move(sums.population, 0, now, 1)
    sums.source_counts[source * NOTHING + event] += counted
    if event == BLOCK or job.event == BLOCK:
        _change_holding(sums, job, now, 1 if event == BLOCK else -1)
    change, phase = _look_up(_QUEUE_CHANGE_PLUS_1, event) - 1, _look_up(_PHASE, event)
    if change:
        _move(sums.queues, station, now, change)
    if event == ARRIVE:
        job.arrived = time
    elif event == START and counted and job.event == ARRIVE:
        observe(sums.station_waits, station, time - job.arrived)
        if sums.source_count > 1:
            observe(sums.source_waits, source, time - job.arrived)
    elif event == FINISH and counted:
        observe(sums.station_times, station, time - job.arrived)
    elif event == EXIT:
        sums.exits += 1
        if counted:
            observe(sums.source_times, source, time - job.created)
    if _look_up(_LEAVES, event):
        _move(sums.population, 0, now, -1)
        open_jobs.close_row(sums.jobs, bucket, job)
        return
    job.awaited = station
    if event == BLOCK:
        station, server = job.station, job.server
    slot = (
        0
        if phase == MOVING
        else sums.first_slots[station]
        if phase == WAITING
        else _slot(sums, station, server)
    )
    job.cell = slot * _PHASE_COUNT + phase  # no figure reads the time spent moving
    job.time, job.event, job.station, job.server = time, event, station, server


def _slot(sums: Sums, station: int, server: int) -> int:
    last = sums.slot_counts[station]
    within = server if server < last else last
    return sums.first_slots[station] + (within if within > 1 else 1) - 1


def _move(levels: Level, key: int, time: float, change: int) -> None:
    level = levels.level[key]
    if level > levels.peak[key] and time > levels.since[key]:
        levels.peak[key] = level
    levels.level[key], levels.since[key] = level + change, time


@seldom
def _change_holding(sums: Sums, job: OpenJob, now: float, change: int) -> None:
    slot = _slot(sums, job.station, job.server)
    _close_server_stretch(sums, slot, now)
    sums.holding[slot] += change


def _close_server_stretch(sums: Sums, slot: int, now: float) -> None:
    condition, length = sums.condition[slot], now - greater(sums.changed[slot], sums.start)
    sums.server_time[slot * _CONDITION_COUNT + condition] += length * (
        sums.holding[slot] if condition == UP else 1
    )
    sums.changed[slot] = now


def _fetch_jobs(sums: Sums, first: int, last: int) -> None:
    """Read the rows of the next records. A tight loop waits for many at the price of one."""
    for index in range(first, last):
        job = sums.jobs.buckets[open_jobs.bucket_of(sums.jobs, sums.source[index], sums.job[index])]
        if job:
            sums.fetched ^= job.key ^ job.event
