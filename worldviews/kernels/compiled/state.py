"""The C structs that hold the whole state of a compiled run. `Simulation`, at the end, is their root.

The module `building` fills them in from a model, and the compiled steps change them. Every field starts as
zero. Times are in ticks, and flags are ints. A field's annotation says how it is stored:

    Job           a pointer to a struct, which may be null
    Inline[Job]   a struct within this one
    Array[Job]    a pointer to an array, whose length is kept elsewhere
    Rare[...]     a field that only models with less common features need

The loop is compiled a second time for *plain* models, which need no `Rare` field. In that code every such
field reads as zero, so the optimiser drops all that depends on it. A `Rare` pointer is null there, so code
must test it before following it.

Compiled code cannot allocate memory or draw random numbers. When it is about to run short, it asks for a
Python function to be called before the next step. A field named `..._handler` has that function's number.

A job that finds a station full waits at its *door*. If it keeps its last server meanwhile, it is *blocked*.
A *chain* is a list that is linked by `next` and ends in null.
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

# The queue disciplines. EDD is earliest due date, and SPT is shortest processing time.
FIFO, LIFO, PRIORITY, EDD, SPT = range(5)
# The *fates* of a job that is pre-empted, or whose server fails or goes off duty. With OVERTIME, the server
# finishes the job although its shift is over.
RESUME, RESTART, RESAMPLE, SCRAP, OVERTIME = range(5)
# How a station's servers fail: never, after an uptime that runs always or only in service, or by chance.
NO_FAILURE, CALENDAR, BUSY, CHANCE = range(4)
# The steps that a timer can cause.
FINISH_STEP, ARRIVE_STEP, REPAIR_END_STEP, FAIL_STEP, SHIFT_STEP = range(5)

MAX_INT = 2**63 - 1
WORD_BITS = 64
UNDRAWN = -1.0  # the work of a job that will draw it only when it gets a server
# The length of the buffer of records. Python takes CHUNK records at a time, but the step that completes a
# chunk may write a few more.
PAGE_ROWS = CHUNK + 8


# General containers


class Owner(Variant):
    """A C union: a pointer to whatever a timer or a heap entry stands for."""

    job: Job
    server: Server
    source: Source
    station: Station


class Handle(Struct):
    """The part of a job, server or station that knows its position in a heap, so that it can be removed."""

    position: int  # 0 while it is in no heap
    owner: Inline[Owner]


class Entry(Struct):
    key: float
    tie_break: int  # decides between equal keys
    handle: Handle


class Heap(Struct):
    """A binary heap with the least entry on top."""

    entries: Array[Inline[Entry]]  # the top is at index 1, and a sentinel follows the last entry
    size: int
    grow_at: int  # the size at which it asks for a larger array
    grow_handler: int


class Timer(Struct):
    """A pending step.

    All timers are leaves of one binary *tournament tree*. Each other node holds the earlier timer of its two
    children, so the root holds the earliest of all.
    """

    due: float  # inf while it is not set
    leaf: int  # the number of its node in that tree
    step: int  # the step that it causes, such as FINISH_STEP
    owner: Inline[Owner]


class BitSet(Struct):
    """A set of small numbers, with a bit for each. Most sets need only the field `first`."""

    first: int  # the bits of the numbers below 64
    others: int  # how many numbers from 64 up are in the set
    words: Array[int]  # the bits of those numbers, 64 to a word; word 0 is unused
    summary: Array[int]  # a bit for each of the `words`, which is set if that word is not 0


class Stream(Struct):
    """A buffer of the random draws for one purpose, which Python refills."""

    values: Array[float]
    taken: int  # how many of the values have been used
    size: int
    refill_handler: int


# The things of the model


class Route(Struct):
    """Where jobs go next: to a fixed station, a random one, or the shortest. A null station is the exit."""

    target: Station  # the station of a fixed route
    choices: Stream  # for a random route, positions in `targets`; otherwise null
    shortest_of: Rare[int]  # with `to_shortest`, the length of `targets`; otherwise 0
    by_excess: Rare[int]  # whether "shortest" counts the jobs less the servers on duty, or just the jobs
    targets: Array[Station]


class Visit(Struct):
    """The streams and the route that a station has for the jobs of a source."""

    services: Stream  # null if each server has a stream of its own
    patiences: Rare[Stream]  # null if the jobs never renege
    route: Inline[Route]
    balk_draws: Rare[Stream]  # uniforms; null if the jobs never balk
    balk_chances: Array[float]  # indexed by the number of jobs at the station
    last_balk_index: int  # the last index of `balk_chances`, whose chance holds for more jobs too


class Store(Struct):
    """A pool, whose units jobs borrow, or a stock, whose units they use up or make."""

    level: int  # how many units can be taken
    is_pool: int
    takers: Array[Station]  # the stations that take from it, and then a null


class Lot(Struct):
    """Some units of one store. A chain of lots says what a station takes or gives, or what a job holds."""

    next: Lot
    store: Store
    units: int


class Job(Struct):
    """A job, or the head of a *line*. A line is a circular list of jobs, whose head stands for no job."""

    next: Job
    previous: Job
    source: Source
    number: int  # counts from 1 for each source
    left: float  # the time that its next start will need to finish
    target: Station  # where it goes next; null is the exit
    visit: Visit  # the streams and the route that it has at its present station
    station: Rare[Station]
    order: Rare[int]  # a serial number, given anew whenever it joins a station or comes to a door
    work: Rare[float]  # its whole service time, as last drawn
    due_date: Rare[float]
    server: Rare[Server]  # the server that it is on, in service or blocked; otherwise null
    started: Rare[int]  # whether it has been in service at this station; if it waits, it was interrupted
    held: Rare[Lot]  # the chain of the units that it has borrowed from pools
    station_handle: Rare[Inline[Handle]]  # its position in whichever heap of its station holds it
    patience_handle: Rare[Inline[Handle]]  # its position among the simulation's patience timers


class Server(Struct):
    station: Station
    number: int  # counts from 1 at each station
    job: Job  # null while it is empty
    finish: Inline[Timer]
    finish_handle: Inline[Handle]  # with `inf` servers, its position in the station's heap `finishes`
    services: Rare[Stream]  # its own service times, with `service_by_server`
    blocked: Rare[int]
    down: Rare[int]
    uptime: float  # the time that is left until it fails
    next_failed: Server  # the server behind it in the wait for a repair crew
    failure: Inline[Timer]
    repair: Inline[Timer]


class Crew(Struct):
    """People whom stations share. A member is held for one service or one repair."""

    index: int
    free: int  # how many members are free
    # These are the two ends of the list of servers that await a repair. The first is null if none does.
    first_failed: Server
    last_failed: Server
    ready_stations: Inline[Heap]  # the stations that could start a job if they had a member


class Group(Struct):
    """Stations between which waiting jobs jockey (change queues)."""

    index: int
    size: int
    stations: Array[Station]


# The next three structs serve only the search for a deadlock. Stations are not deadlocked if a job may yet
# get away from one of them by jockeying. A job jockeys from an origin to a target when the origin has a large
# enough *lead*, which is how many more jobs it has. With one server at each, the lead must be 2. A smaller
# lead can still grow, if more jobs can come to the origin's door.


class Lead(Struct):
    """The lead at which a job jockeys. It varies with the servers on duty, so a chain lists its values."""

    next: Lead
    jobs: float  # the size of the lead; minus infinity while the origin has no server on duty
    # This value can still occur as long as neither station is past the shift with the index given here.
    origin_shift: int
    target_shift: int


class Feeder(Struct):
    """A station from which jobs may come to the `Door` that lists it."""

    next: Feeder
    station: Station
    # Whether its jobs pick the shortest queue in a group of like stations. Such jobs spread evenly, and so
    # never build up a lead that makes a job jockey.
    balances: int


class Door(Struct):
    """The ways by which jobs can come to the door of a station of a group."""

    feeders: Feeder  # the chain of the stations that lead here
    arrivals: float  # the most jobs that sources can send here in one instant
    arrivals_balance: int  # as `Feeder.balances`, for all those jobs


class Shifts(Struct):
    current: int  # the index of the shift that is under way
    count: int
    servers: Array[int]  # for each shift, how many servers are on duty; they are the lowest-numbered
    most_to_come: Array[int]  # for each shift, the most that are on duty in it or in any later one
    lengths: Stream
    fate: int  # of a job whose server goes off duty
    timer: Inline[Timer]
    # A change of shift is made a server at a time. The servers numbered above `changed`, up to and
    # including `last_to_change`, have yet to change. The change is over when the two are equal.
    changed: int
    last_to_change: int


class Station(Struct):
    """A queue, its servers and its door.

    The queue is kept in `line`, `sorted_jobs` and `interrupted_jobs`. A simple `fifo` station needs only the
    first.
    """

    index: int
    waiting: int  # how many jobs are in the queue
    visit: Visit  # for all jobs, unless there is a `by_source`
    servers: Array[Server]
    idle: Inline[BitSet]  # the servers that are up, on duty and empty, each as its number less 1
    line: Inline[Job]  # with `fifo` or in a group, the jobs that have not started, in the order of joining
    present: Rare[int]  # how many jobs are in the queue or on a server
    at_door: Rare[int]  # how many jobs are at the door
    capacity: Rare[int]  # 0 for no limit
    discipline: Rare[int]  # FIFO, LIFO and so on

    # Each of these is null or 0 if the station does not have the feature.
    by_source: Rare[Array[Visit]]  # indexed by the source
    crew: Rare[Crew]  # each service needs a member of this crew
    takes: Rare[Lot]  # what a job takes when it starts
    gives: Rare[Lot]  # what a job gives when it finishes
    group: Rare[Group]
    shifts: Rare[Shifts]
    draws_at_start: Rare[int]  # whether a job draws its work from its server's stream
    preempts: Rare[int]  # whether a more urgent job displaces one in service
    failure_mode: Rare[int]  # NO_FAILURE, CALENDAR, BUSY or CHANCE
    unlimited: Rare[int]  # whether it has `inf` servers, which are then made as they are needed

    impatient_jobs: Rare[int]  # how many waiting jobs have a patience timer
    # This has the waiting jobs in the order of the discipline. With `fifo`, it has only the interrupted ones.
    sorted_jobs: Rare[Inline[Heap]]
    interrupted_jobs: Rare[Inline[Heap]]  # with `takes`, interrupted jobs are here instead, and go first
    preemptable_jobs: Inline[Heap]  # with `preempts`, the jobs on servers on duty, the least urgent on top

    # An unlimited station keeps its servers' finish times in a heap, and has one timer for the earliest.
    finishes: Inline[Heap]
    earliest_finish: Inline[Timer]
    server_count: int  # the length of `servers`
    on_duty: int  # how many servers are on duty
    add_servers_handler: int

    preempt_fate: int
    rank: int  # the lower rank wins when stations compete for a crew or for units
    ready_handle: Inline[Handle]  # its position in `Crew.ready_stations` or `Simulation.ready_for_units`

    blocks: int  # whether a job that finds it full stays on its last server
    blocked_at_door: Inline[Job]  # the line of the jobs that do so
    unblocked_at_door: Inline[Job]  # the line of the others, which are lost unless they get in this instant
    blocked_servers: int  # how many of its own servers hold a blocked job

    # These serve the search for a deadlock, and for a *stall*, in which jobs are left but none can move.
    # `stuck` and `may_get_jobs` are marks that the search makes.
    stuck: int  # whether no job can ever leave, as far as the search has found
    leads: Array[Lead]  # for each station of its group, the chain of the leads that make a job move there
    door: Door  # how jobs can come here
    onward: Array[Station]  # the stations to which its finished jobs may go, and then a null
    most_in_service: float  # the lesser of its servers and its capacity
    is_entrance: int  # whether a source leads here
    may_get_jobs: int  # whether a job that can still move may be here, now or later

    # These are set only with breakdowns.
    failure_draws: Stream  # uptimes, or uniforms with CHANCE
    probability: float  # with CHANCE, that a server fails during a service
    repairs: Stream
    repair_crew: Crew
    failure_fate: int


class Source(Struct):
    index: int
    made: int  # how many jobs it has made
    limit: int  # how many it may make
    batch: int  # how many jobs come in one arrival
    batch_left: int  # how many jobs of the present arrival it has yet to make
    priority: int  # the rank of its priority among those of all sources; 0 is the most urgent
    resident: Rare[int]  # whether its jobs are not customers but part of the plant, such as suppliers
    gaps: Stream  # the times between arrivals, and inf once it has stopped
    dues: Rare[Stream]  # the time from a job's arrival to its due date
    route: Inline[Route]
    timer: Inline[Timer]
    # These stop a source that makes jobs without end at a full station, while no time passes.
    sent_to_door: int  # how many jobs it has sent to a door at the time `sent_at`
    sent_at: float
    most_per_instant: int
    endless_handler: int  # raises the error, when `sent_to_door` passes `most_per_instant`


# The run as a whole


class Request(Struct):
    """Asks Python to call the function numbered `handler` before the next step."""

    handler: int
    written: int  # how many records there were when it was made; if the handler raises, the run ends there


class Page(Struct):
    """The buffer to which records are written. It has an array of PAGE_ROWS for each of their columns."""

    time: Annotated[Array[float], PAGE_ROWS]
    event: Annotated[Array[Int8], PAGE_ROWS]
    station: Annotated[Array[Int16], PAGE_ROWS]
    server: Annotated[Array[Int32], PAGE_ROWS]
    source: Annotated[Array[Int16], PAGE_ROWS]
    job: Annotated[Array[int], PAGE_ROWS]


class Simulation(Struct):
    now: float

    page: Page  # the page that is being written
    # The page from which Python last took a chunk. The records beyond the chunk are copied from it to the top
    # of `page`. The two are the same page, unless Python has kept the chunk.
    full_page: Page
    written: int  # how many records are on `page`
    pause_at: int  # the loop returns to Python when `written` reaches this: CHUNK, or 0 after a request
    request_count: int  # how many of the `requests` await Python

    # For each node of the tournament tree, these have the earliest timer beneath it and that timer's time.
    # The time is stored as the integer with the same bits, since such integers sort as the times do.
    winners: Array[Timer]
    winning_times: Array[int]
    has_other_timers: Rare[int]  # whether there are timers besides those of finishes and arrivals

    # The times at which jobs run out of patience are not in that tree. Those up to the time `horizon` are in
    # a heap. The rest are in an unsorted array, from which the heap is refilled when it is empty.
    near_patiences: Rare[Inline[Heap]]
    far_patiences: Rare[Inline[Heap]]  # the unsorted array; it is a `Heap` only so that it can grow as one
    horizon: float
    is_refilling: int  # whether a refill has paused for the heap to grow
    sampler_state: int  # of the random generator that samples `far_patiences` to choose the next horizon

    # For each step that has no timer, these have the indices of the places where it may have become possible.
    admit_candidates: Rare[Inline[BitSet]]  # stations
    repair_candidates: Rare[Inline[BitSet]]  # crews
    start_candidates: Inline[BitSet]  # stations that need neither a crew member nor units
    crew_start_candidates: Rare[Inline[BitSet]]  # crews
    ready_for_units: Rare[Inline[Heap]]  # stations that take units, with the one whose turn is first on top
    preempt_candidates: Rare[Inline[BitSet]]  # stations
    jockey_candidates: Rare[Inline[BitSet]]  # groups
    lose_candidates: Rare[Inline[BitSet]]  # stations

    stations: Array[Station]
    sources: Array[Source]
    crews: Array[Crew]
    groups: Array[Group]
    station_count: int
    source_count: int
    last_order: Rare[int]  # the last `order` that was given to a job

    # Jobs and lots are taken from chains of unused structs, and go back there when they are done with.
    spare_job: Job
    add_jobs_handler: int
    spare_lot: Lot
    lots_to_spare: int  # how many lots are unused, less the most that one start may need
    add_lots_handler: int
    requests: Array[Inline[Request]]

    begun: int  # whether the first timers have been set
    until: float  # the end of the run; it is finite even in an open-ended run, so that inf is beyond it
    open_ended: int  # whether the model has no `until`
    exits_left: int  # how many more exits end the run
    customers: int  # how many jobs are in the system, not counting those of `resident` sources
    running_sources: int  # how many sources have not stopped
    may_jockey_out_of_deadlock: int  # whether the model allows that; only then are `door` and `onward` set
    jobs_in_service: Rare[int]
    can_stall: Rare[int]  # whether the run can end with jobs that wait for ever for units or a server on duty
    can_deadlock: Rare[int]  # whether the run can end with blocked jobs that wait for one another
    may_be_deadlocked: Rare[int]  # whether to search for a deadlock at the end of this instant
    rounds_to_ticks: int  # whether computed durations are rounded to whole ticks


# The classes refer to one another, so they get their C layouts only once all exist.
lay_out(Owner, Handle, Entry, Heap, Timer, BitSet, Stream, Route, Visit, Store, Lot, Job, Server, Crew)
lay_out(Group, Lead, Feeder, Door, Shifts, Station, Source, Request, Page, Simulation)
