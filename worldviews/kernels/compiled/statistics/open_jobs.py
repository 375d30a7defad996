"""The jobs that are in the system, in a hash table with chains, to be compiled."""

from __future__ import annotations

from worldviews.jit.structs import NULL, Inline, Int16, Int32, Row, Struct, lay_out, seldom
from worldviews.stats.open_jobs import SOURCE_BITS

_SCATTER = 40_503  # keeps the jobs of different sources apart


class OpenJob(Struct):
    key: int  # 0 in a free row
    next: OpenJob
    time: float
    created: float
    arrived: float
    cell: Int32  # of `job_time`, for its present state
    server: Int32
    station: Int16
    awaited: Int16
    event: Int32


class Table(Struct):
    rows: Row[Inline[OpenJob]]
    buckets: Row[OpenJob]  # twice as many as rows
    mask: int  # their number, less 1
    free: OpenJob
    spare: int  # how many rows are free
    is_linked: int


lay_out(OpenJob, Table)


def bucket_of(table: Table, source: int, number: int) -> int:
    # Jobs that follow one another get buckets that do, so a long queue is read in the order of memory.
    return number + source * _SCATTER & table.mask


def key_of(source: int, number: int) -> int:
    return number << SOURCE_BITS | source


def find(table: Table, bucket: int, key: int) -> OpenJob:
    job = table.buckets[bucket]
    while job and job.key != key:
        job = job.next
    return job


def open_row(table: Table, bucket: int, key: int) -> OpenJob:
    job = table.free
    table.free, job.next, table.buckets[bucket] = job.next, table.buckets[bucket], job
    table.spare -= 1
    job.key = key
    return job


def close_row(table: Table, bucket: int, job: OpenJob) -> None:
    other = table.buckets[bucket]
    if other is job:
        table.buckets[bucket] = job.next
    else:
        while other.next is not job:
            other = other.next
        other.next = job.next
    _free(table, job)


def _free(table: Table, job: OpenJob) -> None:
    job.key, job.next, table.free = 0, table.free, job
    table.spare += 1


@seldom
def link(table: Table) -> None:
    """Chain the rows anew from their keys, after they have moved. The buckets are empty."""
    table.free, table.spare, table.is_linked = NULL, 0, 1
    for count in range(table.mask + 1 >> 1):
        job = table.rows[(table.mask >> 1) - count]
        if job.key:
            bucket = bucket_of(table, job.key & (1 << SOURCE_BITS) - 1, job.key >> SOURCE_BITS)
            job.next, table.buckets[bucket] = table.buckets[bucket], job
        else:
            _free(table, job)
