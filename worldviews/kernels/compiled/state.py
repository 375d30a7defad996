"""The state of a compiled run, as C structs. Times are in ticks.

Compiled code allocates nothing. What is about to run short has a `supply` number, by which it asks Python
for more before the next step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from worldviews.kernels.compiled.jit.structs import (
    KINDS,
    Inline,
    Int8,
    Int16,
    Int32,
    Row,
    Struct,
    Variant,
    lay_out,
)

FIFO, LIFO, PRIORITY, EDD, SPT = range(5)
RESUME, RESTART, RESAMPLE, SCRAP_JOB = range(4)
NO_FAILURE, CALENDAR, BUSY, CHANCE = range(4)
FINISH_STEP, REPAIR_END_STEP, FAIL_STEP, ARRIVE_STEP = range(4)

# A rank orders the timers that are due together. It is one number, to be compared at one stroke.
LAST_RANK = 2**63 - 1
_STEPS, _PER_PLACE, _PLACES = 8, 2**48, 2**12


def rank_of(turn: int, place: int, server: int, step: int) -> int:
    """By the step's turn in `ties`, then by station or source, then by server. `step_of` gives the step."""
    return (turn * _PLACES + place) * _PER_PLACE + server * _STEPS + step


def step_of(rank: int) -> int:
    return rank & _STEPS - 1


class Owner(Variant):
    job: Job
    server: Server
    source: Source
    station: Station


class Ticket(Struct):
    """Something's place in a heap, by which it can be taken out early."""

    position: int  # 0 while it is in none
    owner: Inline[Owner]


class Entry(Struct):
    key: float
    rank: int
    ticket: Ticket


class Heap(Struct):
    """A binary heap by key and then rank. Entries count from 1, and one that comes after all ends them."""

    entries: Row[Inline[Entry]]
    size: int
    room: int
    supply: int


class Bits(Struct):
    """A set of small numbers. A bit of `summary` says that a word of `words` has any."""

    count: int
    words: Row[int]
    summary: Row[int]


class Stream(Struct):
    values: Row[float]
    taken: int
    size: int
    supply: int


class Route(Struct):
    """A fixed `target`, or `places` to choose from by a stream or as the shortest. Null is the exit."""

    target: Station
    choices: Stream
    shortest: int  # how many places there are, with `to_shortest`
    places: Row[Station]


class Visit(Struct):
    """What holds at a station for the jobs of a source."""

    services: Stream
    patiences: Stream
    route: Inline[Route]


class Job(Struct):
    """A job, or the head of a circular line of jobs."""

    next: Job
    previous: Job
    source: Source
    number: int
    order: int  # when it joined its station or came to its door, as a count over the whole model
    work: float  # the latest draw
    left: float
    due: float
    visit: Visit
    station: Station
    target: Station
    server: Server  # the one that it is on, in service or blocked
    place: Inline[Ticket]  # in its station's `sorted` or `serving`
    patience: Inline[Ticket]


class Server(Struct):
    station: Station
    number: int
    job: Job
    blocked: int
    down: int
    finish_time: float
    uptime: float  # what is left of it
    next_failed: Server
    finish_rank: int
    fail_rank: int
    repair_rank: int
    timer: Inline[Ticket]  # for the end of a service or of a repair, which never overlap
    failure: Inline[Ticket]


class Crew(Struct):
    index: int
    free: int
    first_failed: Server
    last_failed: Server
    ready: Inline[Heap]  # stations that lack only a member, by the arrival of their next job


class Station(Struct):
    index: int
    present: int
    at_door: int
    capacity: int
    waiting: int
    discipline: int
    crew: Crew
    preempts: int
    wear: int  # NO_FAILURE, CALENDAR, BUSY or CHANCE
    visit: Visit
    by_source: Row[Visit]
    servers: Row[Server]
    idle: Inline[Bits]  # servers that are up and empty, from 0
    unlimited: int
    supply: int
    line: Inline[Job]  # with `fifo`, the jobs that have never started
    sorted: Inline[Heap]  # all other waiting jobs
    serving: Inline[Heap]  # with `preempt`; the job to displace is on top
    preempt_fate: int
    ready: Inline[Ticket]
    blocks: int
    blocked_at_door: Inline[Job]
    loose_at_door: Inline[Job]
    server_count: int
    blocked_servers: int
    impatient: int  # waiting jobs with a patience timer
    stuck: int
    failures: Stream  # uptimes, or uniforms with CHANCE
    probability: float
    repairs: Stream
    repair_crew: Crew
    failure_fate: int


class Source(Struct):
    index: int
    made: int
    limit: int
    batch: int
    batch_left: int
    priority: float
    gaps: Stream
    dues: Stream
    route: Inline[Route]
    timer: Inline[Ticket]
    rank: int
    held_back: int  # jobs sent to a door at the time `held_back_at`
    held_back_at: float
    burst: int
    supply: int  # asked for only to be refused, past the burst


class Columns(Struct):
    time: Row[float]
    event: Row[Int8]
    station: Row[Int16]
    server: Row[Int32]
    source: Row[Int16]
    job: Row[int]

    def point_at(self, columns: Sequence[Any]) -> None:
        self.set(**dict(zip(KINDS[Columns], columns, strict=True)))


class Request(Struct):
    supply: int
    written: int  # records at that moment


class Simulation(Struct):
    now: float
    written: int
    requested: int
    creating: Source  # in the middle of its batch
    timers: Inline[Heap]
    patiences: Inline[Heap]
    later: Inline[Heap]  # patience timers beyond the horizon, in no order
    horizon: float
    gathering: int
    sampler: int
    # For each conditional step, the stations or crews where it may have become possible.
    admits: Inline[Bits]
    repair_starts: Inline[Bits]
    starts: Inline[Bits]
    crew_starts: Inline[Bits]
    preempts: Inline[Bits]
    losses: Inline[Bits]
    stations: Row[Station]
    sources: Row[Source]
    crews: Row[Crew]
    station_count: int
    source_count: int
    orders: int
    spare: Job  # jobs that have left, for use again
    fresh: Row[Inline[Job]]
    fresh_count: int
    job_supply: int
    requests: Row[Inline[Request]]
    begun: int
    until: float
    open_ended: int
    exits_left: int
    alive: int  # jobs inside, and sources that have not stopped
    can_deadlock: int
    suspect: int  # a station has become stuck in this instant
    rounds: int
    records: Inline[Columns]


lay_out(Owner, Ticket, Entry, Heap, Bits, Stream, Route, Visit, Job, Server, Crew, Station, Source)
lay_out(Columns, Request, Simulation)
