"""The model's things in a compiled run, as C structs. Times are in ticks.

Compiled code allocates nothing. A heap, a stream or the like has a `supply` number, by which it asks Python
for more when it is about to run short. The loop then pauses before the next step.

A *plain* model uses only the commonest features, and has machine code of its own. There every `Rare` field
reads as zero, so the optimiser drops the code that depends on it. Test a rare pointer before following it.
"""

from __future__ import annotations

from typing import Annotated

from worldviews.jit.structs import (
    Array,
    Inline,
    Int8,
    Int16,
    Int32,
    Rare,
    Struct,
    Variant,
    lay_out,
)
from worldviews.trace.records import CHUNK

FIFO, LIFO, PRIORITY, EDD, SPT = range(5)
RESUME, RESTART, RESAMPLE, SCRAP, OVERTIME = range(5)  # the fates of a job whose server is taken from it
NO_FAILURE, CALENDAR, BUSY, CHANCE = range(4)  # the failure modes of a station
FINISH_STEP, ARRIVE_STEP, REPAIR_END_STEP, FAIL_STEP, SHIFT_STEP = range(5)
LAST = 2**63 - 1  # the greatest integer, which sorts after every `turn` and `order`
PAGE_ROWS = CHUNK + 8  # the step that fills a chunk may write a few records more
WORD_BITS = 64  # how many numbers each word of a `BitSet` stands for
UNDRAWN = -1.0  # the work of a job that will draw it from its server's stream


class Owner(Variant):
    """What a timer or a handle belongs to."""

    job: Job
    server: Server
    source: Source
    station: Station


class Handle(Struct):
    """The position of its owner's entry in a heap, by which the entry can be taken out early."""

    position: int  # 0 while it is in none
    owner: Inline[Owner]


class Entry(Struct):
    key: float
    turn: int  # decides between equal keys
    handle: Handle


class Heap(Struct):
    """A binary heap by key and then turn. Entries count from 1, and a sentinel follows the last."""

    entries: Array[Inline[Entry]]
    size: int
    room: int  # the size at which it asks to grow
    supply: int


class Timer(Struct):
    due: float  # inf while it is not set
    leaf: int  # its node in the tournament tree of `timers`
    step: int  # the step that it fires, such as FINISH_STEP
    owner: Inline[Owner]


class BitSet(Struct):
    """A set of small numbers, with a bit for each."""

    first: int  # the bits of the numbers below 64
    others: int  # how many numbers from 64 up are in the set
    words: Array[int]  # their bits
    summary: Array[int]  # a bit for each of the `words` that is not 0


class Stream(Struct):
    """A buffer of draws, which Python refills."""

    values: Array[float]
    taken: int
    size: int
    supply: int


class Route(Struct):
    """A fixed `target`, or `places` to choose from by a stream or as the shortest. Null is the exit."""

    target: Station
    choices: Stream
    shortest: Rare[int]  # with `to_shortest`, how many places there are; otherwise 0
    by_excess: Rare[int]
    places: Array[Station]


class Visit(Struct):
    """What holds at a station for the jobs of a source."""

    services: Stream  # null with `service_by_server`
    patiences: Rare[Stream]
    route: Inline[Route]
    balks: Rare[Stream]
    chances: Array[float]  # of balking, by the number of jobs there
    last_chance: int  # the position of the last of the `chances`, which holds for more jobs too


class Store(Struct):
    """A pool or a stock."""

    level: int
    is_pool: int
    takers: Array[Station]  # the stations that take from it, and then a null


class Lot(Struct):
    """Units of a store, in a chain: what a station takes or gives, or what a job holds."""

    next: Lot
    store: Store
    units: int


class Job(Struct):
    """A job, or the head of a circular line of jobs."""

    next: Job
    previous: Job
    source: Source
    number: int
    left: float  # of its service time
    target: Station  # where it goes next; null is the exit
    visit: Visit
    station: Rare[Station]
    order: Rare[int]  # when it joined its station or came to its door, as a count over the whole model
    work: Rare[float]  # its whole service time, as last drawn
    due: Rare[float]
    server: Rare[Server]  # the one that it is on, in service or blocked
    started: Rare[int]  # whether it has been in service in this visit
    held: Rare[Lot]
    place: Rare[Inline[Handle]]  # in one of its station's heaps
    patience: Rare[Inline[Handle]]  # in the simulation's `patiences` or `later`


class Server(Struct):
    station: Station
    number: int
    job: Job
    finish: Inline[Timer]
    finish_handle: Inline[Handle]  # at an `inf` station
    services: Rare[Stream]
    blocked: Rare[int]
    down: Rare[int]
    uptime: float  # the time that is left until it fails
    next_failed: Server
    failure: Inline[Timer]
    repair: Inline[Timer]


class Crew(Struct):
    index: int
    free: int
    first_failed: Server
    last_failed: Server
    ready: Inline[Heap]  # stations that lack only a member


class Group(Struct):
    """Stations between which jobs jockey."""

    index: int
    size: int
    stations: Array[Station]


class Lead(Struct):
    """A `Lead` of `streams.timetables`, in a chain of all that one station can need over another."""

    next: Lead
    jobs: float
    origin_shift: int
    target_shift: int


class Feeder(Struct):
    """A `Feeder` of `model.doors`, in a chain of all that lead to one station."""

    next: Feeder
    station: Station
    balances: int


class Door(Struct):
    """A `Door` of `model.doors`."""

    feeders: Feeder
    arrivals: float
    arrivals_balance: int


class Shifts(Struct):
    entry: int  # the shift that is under way
    count: int
    servers: Array[int]
    most_ahead: Array[int]  # the most that are on duty in this entry or any later one
    lengths: Stream
    fate: int
    timer: Inline[Timer]
    # A change of shift is made a server at a time. The servers numbered above `changed`, up to and
    # including `last_to_change`, have yet to change. The change is over when the two are equal.
    changed: int
    last_to_change: int


class Station(Struct):
    index: int
    waiting: int
    visit: Visit
    servers: Array[Server]
    idle: Inline[BitSet]  # the servers that are up, on duty and empty, each as its number less 1
    line: Inline[Job]  # with `fifo` or jockeying, the jobs that have not started, as they joined
    present: Rare[int]
    at_door: Rare[int]
    capacity: Rare[int]  # 0 for no limit
    discipline: Rare[int]
    by_source: Rare[Array[Visit]]
    crew: Rare[Crew]
    takes: Rare[Lot]
    gives: Rare[Lot]
    group: Rare[Group]
    shifts: Rare[Shifts]
    draws_at_start: Rare[int]  # a job draws its work from its server's stream
    preempts: Rare[int]
    failure_mode: Rare[int]  # NO_FAILURE, CALENDAR, BUSY or CHANCE
    unlimited: Rare[int]
    impatient: Rare[int]  # waiting jobs with a patience timer
    sorted: Rare[Inline[Heap]]  # waiting jobs, unless `line` or `interrupted` orders them
    interrupted: Rare[Inline[Heap]]  # with `take`, the interrupted jobs
    serving: Inline[Heap]  # with `preempt`, the jobs on servers on duty; the one to displace is on top
    finishes: Inline[Heap]  # with `inf` servers, their timers; `earliest_finish` stands for the earliest
    earliest_finish: Inline[Timer]
    server_count: int
    on_duty: int
    supply: int  # an `inf` station asks for this to get more servers
    preempt_fate: int
    rank: int
    ready: Inline[Handle]  # in its crew's `ready`, or among the `takers`
    blocks: int  # a job that finds it full stays on its server
    blocked_at_door: Inline[Job]
    unblocked_at_door: Inline[Job]  # these jobs are lost unless they get room in this instant
    blocked_servers: int
    # These serve `endings`, and are set only if a deadlock or a stall can end the run.
    stuck: int  # no job may ever leave, as far as the search has got
    leads: Array[Lead]  # over each station of its group
    door: Door
    onward: Array[Station]  # where its jobs may go when they have finished; the last is NULL
    places: float  # how many jobs can be in service at once
    is_entrance: int  # a source leads here
    may_get_jobs: int  # a job that can move may be here, now or later
    # These are set only with breakdowns.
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
    priority: int  # its place among the model's priority numbers, from 0
    resident: Rare[int]
    gaps: Stream
    dues: Rare[Stream]
    route: Inline[Route]
    timer: Inline[Timer]
    held_back: int  # jobs sent to a door at the time `held_back_at`
    held_back_at: float
    burst: int  # the most jobs that it may make in one instant
    supply: int  # it asks for this when `held_back` passes `burst`, and Python then raises an error


class Request(Struct):
    """Something that the loop needs of Python before the next step."""

    supply: int
    written: int  # the number of records at that moment


class Page(Struct):
    """The columns of `Records`."""

    time: Annotated[Array[float], PAGE_ROWS]
    event: Annotated[Array[Int8], PAGE_ROWS]
    station: Annotated[Array[Int16], PAGE_ROWS]
    server: Annotated[Array[Int32], PAGE_ROWS]
    source: Annotated[Array[Int16], PAGE_ROWS]
    job: Annotated[Array[int], PAGE_ROWS]


class Simulation(Struct):
    now: float
    page: Page
    full_page: Page  # the last that Python has taken a chunk from
    written: int
    pause_at: int  # the loop returns when so many records are written: a chunk, or 0 after a request
    requested: int
    # The tournament of timers. For each match, the winner and the `ordinal` of its time.
    winners: Array[Timer]
    winning_times: Array[int]
    has_other_timers: Rare[int]  # the model has timers of failures or shifts
    patiences: Rare[Inline[Heap]]
    later: Rare[Inline[Heap]]  # patience timers beyond the horizon, in no order
    horizon: float  # a patience timer that is due by this time is in `patiences`
    gathering: int  # the position in `later` at which `gather` has paused, or 0
    sampler: int  # the state of the generator that samples `later`
    # For each conditional step, the stations, crews or groups where it may have become possible.
    admits: Rare[Inline[BitSet]]
    repair_starts: Rare[Inline[BitSet]]
    starts: Inline[BitSet]
    crew_starts: Rare[Inline[BitSet]]
    takers: Rare[Inline[Heap]]
    preempts: Rare[Inline[BitSet]]
    jockeys: Rare[Inline[BitSet]]
    losses: Rare[Inline[BitSet]]
    stations: Array[Station]
    sources: Array[Source]
    crews: Array[Crew]
    groups: Array[Group]
    station_count: int
    source_count: int
    orders: Rare[int]  # the last `order` given to a job
    spare_job: Job  # the first of a chain of unused ones
    job_supply: int
    spare_lot: Lot
    lots_to_spare: int  # beyond those that one start may need
    lot_supply: int
    requests: Array[Inline[Request]]
    begun: int
    until: float  # always finite, so that the run ends when the next timer is due at inf
    open_ended: int
    exits_left: int
    customers: int  # jobs inside that are not resident
    running_sources: int
    has_doors: int  # stations have a `door`, since jockeying may undo what looks like a deadlock
    services: Rare[int]  # how many are under way
    can_stall: Rare[int]
    can_deadlock: Rare[int]
    may_be_deadlocked: Rare[int]  # the end of this instant must look for a deadlock
    rounds: int  # times are whole numbers of ticks


lay_out(Owner, Handle, Entry, Heap, Timer, BitSet, Stream, Route, Visit, Store, Lot, Job, Server, Crew)
lay_out(Group, Lead, Feeder, Door, Shifts, Station, Source, Request, Page, Simulation)
