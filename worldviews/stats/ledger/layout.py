"""The structs in which the ledger keeps a run's running sums, and the functions that set them up.

The ledger reads a run's records one by one (`posting` does that), and keeps two main kinds of sum. A `Level`
follows a count over time, such as the length of a queue. A `Tally` sums up observations, such as waits.

The code that updates the sums is compiled, so they are C structs. `Sums`, the last struct below, is the root.
Its `Array` fields are *tables*, and a row of one table refers to a row of another by its index. `Inline`
marks a struct that lies within its holder, and `Annotated[Array[int], n]` is n integers within it. A flag is
an integer, 0 or 1. All times are in the model's own unit, not in ticks.

`Rare` marks a field that only optional features need. A model that uses none of them is *plain* (see
`is_plain`). Its rare fields stay zero whatever its records say, so it can use machine code that skips them.
"""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from worldviews.jit.structs import Array, Inline, Int8, Int16, Int32, Rare, Struct, Tables, lay_out
from worldviews.model import Model
from worldviews.model.facts import routes_of
from worldviews.rules.records import JOCKEY

# The ledger knows the event codes below this, of which JOCKEY is the highest. If a new kind of record is
# added to the rules, it gets a higher code, and is refused until the ledger has been taught what it means.
KNOWN_EVENTS = JOCKEY + 1
NO_EVENT = -1  # a job's `event` before its first record
UP, AWAITING_REPAIR, IN_REPAIR = range(3)  # the values of a server's `condition`

BINS = 32  # in every histogram
FIRST_BINS_PER_UNIT = 2.0**1000  # bins start far too narrow, so that the values alone decide their width

# Percentiles are read from counts in narrow ranges of values, called *cells*. An *octave* is the range from
# one power of two to the next, in which all floats have the same exponent. Each octave is cut into 256 cells
# by the first bits of a float's fraction, so the two ends of a cell differ by at most 1 part in 256.
OCTAVES = 2048  # the number of exponents that a float can have
FRACTION_BITS = 52  # a float's fraction is in its lowest 52 bits, and its exponent is in the next 11
CELL_BITS = 8
CELLS_PER_OCTAVE = 1 << CELL_BITS
# One record adds to at most three tallies: a wait counts for its station, its source, and the two together.
TALLIES_PER_RECORD = 3

# A job's key has its source in the low 11 bits and its number in the next 52, which fills a signed integer.
SOURCE_BITS = 11
JOB_NUMBER_BOUND = 1 << 52


class Level(Struct):
    """A count that goes up and down over time."""

    value: int
    since: float  # the time of the last update
    area: float  # the integral of the value over time, up to `since`
    high: int  # the highest value that has lasted longer than an instant


class Histogram(Struct):
    """Equal bins from 0 up. When a value lies beyond the last, bins are merged in pairs until it fits."""

    bins_per_unit: float  # 1 / the width of a bin; always a power of two
    counts: Annotated[Array[int], BINS]


class Tally(Struct):
    """Observed lengths of time: waits, or times spent at a station or in the system."""

    number: int  # all tallies are numbered from 0, to find their rows in `Sums.within` and `Sums.octaves`
    offered: int  # in a tally of waits: the jobs that started, reneged, balked or were lost
    count: int
    total: float
    # The variance is worked out from deviations from `centre`, which is kept near the mean. Squares of the
    # observations themselves would lose precision if the mean were large.
    centre: float
    deviations: float  # the sum of the deviations
    squares: float  # the sum of their squares
    low: float
    high: float
    histogram: Inline[Histogram]


class Within(Struct):
    """The counts for one limit in the model's `within`, from which come figures such as `wait_within_20`."""

    observed: int  # how many observations were no longer than the limit
    served: int  # how many of them are waits that ended with the start of service


class Cell(Struct):
    """For percentiles: the number, the least and the greatest of the observations in one cell."""

    count: int
    low: float
    high: float


class Server(Struct):
    """What a server has been doing from the time `since` on, and how it spent its time before that."""

    since: float
    # These count the jobs on the server, normally 0 or 1. If a trace does not name servers, all the jobs of
    # a station count for its first server.
    serving: int
    blocked: int
    condition: int  # UP, AWAITING_REPAIR or IN_REPAIR
    is_off: Rare[int]  # whether it is off duty
    duty_time: float  # `serving_time`, `blocked_time` and `down_time` are parts of this
    serving_time: float
    blocked_time: float
    down_time: float
    off_time: float
    overtime: float  # the part of `off_time` spent serving


class Station(Struct):
    index: int  # its own row in `Sums.stations`
    first_server: int  # the row of its server 1 in `Sums.servers`; its other servers follow
    server_count: int  # 0 if the station has unlimited servers, which get no rows
    min_server_number: int  # a record with a server number outside these bounds is refused
    max_server_number: int
    has_shifts: Rare[int]
    # A job may take units of pools and stocks when it starts here, and give units when it finishes. It takes
    # the amounts in `Sums.lots[first_take:first_give]`, and gives those in `[first_give:end_of_lots]`.
    first_take: Rare[int]
    first_give: Rare[int]
    end_of_lots: Rare[int]
    counts: Annotated[Array[int], KNOWN_EVENTS]  # the number of its records, by event code
    queue: Inline[Level]  # jobs that wait
    busy: Inline[Level]  # jobs in service
    blocked: Inline[Level]  # jobs that have finished, and wait for room at their next station
    repairing: Inline[Level]  # servers in repair
    on_duty: Inline[Level]  # servers on duty
    overtime: Inline[Level]  # jobs in service on a server that has gone off duty
    waits: Inline[Tally]
    times: Inline[Tally]  # from a job's arrival here to its finish


class Source(Struct):
    index: int  # its own row in `Sums.sources`
    # A *customer* is any job but a resident, which is part of the plant, such as a supplier. The figures of
    # the whole system count only customers.
    is_customer: int
    made: int  # its jobs since time 0
    created: int  # its jobs since the end of the warm-up
    counts: Annotated[Array[int], KNOWN_EVENTS]  # the number of its jobs' records, by event code
    jobs: Inline[Level]  # its jobs in the system; kept only if `Sums.has_source_sums`
    waits: Inline[Tally]  # kept only if `Sums.has_source_sums`
    times: Inline[Tally]  # from a job's creation to its exit


class Store(Struct):
    """A pool or a stock. A pool's level is the units that jobs hold, and a stock's is the units in it."""

    level: Inline[Level]
    low: int  # the lowest level that has lasted longer than an instant


class Lot(Struct):
    """A number of units of one store, which a job takes or gives at a station."""

    store: int  # a row of `Sums.stores`
    units: int


class Holding(Struct):
    """The units of one pool that a job holds. A job's holdings form a linked list."""

    next: int  # the row of the job's next holding, or of the next free row; 0 ends the list
    pool: int  # a row of `Sums.stores`
    units: int


class Change(Struct):
    """A change of a store's level. Changes are logged only on request, for plots."""

    time: float
    store: int
    units: int  # negative if the level falls


class Job(Struct):
    """A job in the system. Jobs are found by their key, in a hash table whose buckets are linked lists."""

    key: int  # (number << SOURCE_BITS) | source; 0 in a free row
    time: float  # of its last record
    created: float
    arrived: float  # when it came to its station; jockeying to another station does not change this
    next: Int32  # the row of the next job in its bucket, or of the next free row; 0 ends the list
    event: Int32  # of its last record
    station: Int16  # where it is; a blocked job is still at the station where it finished
    awaited: Int16  # if it is blocked, the station that it waits to enter
    server: Int32  # if it is in service or blocked, the number of its server
    period: Rare[Int32]  # the period in which it `arrived`
    first_holding: Rare[Int32]  # a row of `Sums.holdings`, or 0 for none


class Period(Struct):
    """The sums of one station, or of the system, in one period, such as an hour, if the model sets `every`.

    A wait counts in the period in which it began.
    """

    arrived: int
    offered: int  # as in `Tally`
    waits: int  # how many waits were observed
    total_wait: float
    # These are the areas of the levels of the same names, from the end of the warm-up to the end of the
    # period. Only the system has `jobs`, the area of its customers, and only a station has the others.
    jobs: float
    queue: float
    busy: float
    on_duty: float
    overtime: float


class Sums(Struct):
    """The root struct, from which the posting code reaches every table."""

    # The chunk of records that is being posted
    time_column: Array[float]
    event_column: Array[Int8]
    station_column: Array[Int16]
    server_column: Array[Int32]
    source_column: Array[Int16]
    job_column: Array[int]
    next_record: int  # the index at which posting is to start, or at which it stopped early
    chunk_length: int
    latest_time: float  # the time of the chunk's last record; `period_ends` must reach beyond it
    is_closing: int  # set by Python to have every level and server brought up to `latest_time`
    must_grow: int  # set by the posting code when a table may be too short for the next record

    now: float  # the time of the last record posted
    last_move: float  # the time of the last record that was about a job
    exits: int  # of customers, since time 0
    customers: Inline[Level]

    stations: Array[Inline[Station]]
    station_count: int
    sources: Array[Inline[Source]]
    source_count: int
    # This is 0 if the model has a single source, of customers. That source needs no level or waits of its
    # own, because its level is `customers` and its waits are those of the stations.
    has_source_sums: Rare[int]
    servers: Array[Inline[Server]]
    server_count: int

    jobs: Array[Inline[Job]]  # row 0 is not used
    buckets: Array[Int32]  # the row of the first job in each bucket, or 0
    bucket_mask: int  # the number of buckets, which is a power of two, less 1
    first_free_job: int
    rows_to_rehash: int  # just after `jobs` has grown, its old length; otherwise 0

    stores: Array[Inline[Store]]  # the pools, and then the stocks
    store_count: int
    pool_count: int
    lots: Array[Inline[Lot]]
    holdings: Array[Inline[Holding]]  # row 0 is not used
    first_free_holding: int
    free_holding_count: int
    changes: Array[Inline[Change]]
    change_count: int
    change_capacity: int  # the length of `changes`; 0 if changes are not logged

    include_reneged: int  # whether the wait of a job that reneges is observed too
    limits: Array[float]  # the model's `within`
    limit_count: Rare[int]
    within: Array[Inline[Within]]  # indexed by tally number * limit_count + limit
    # This is indexed by tally number * OCTAVES + exponent. It gives the first of the octave's consecutive
    # rows in `cells`, or 0 as long as no observation has fallen in that octave.
    octaves: Array[Int32]
    cells: Array[Inline[Cell]]
    cell_count: int  # the rows of `cells` that are taken
    cell_capacity: Rare[int]  # the length of `cells`; 0 if the model asks for no percentiles
    # With the model's `waits_by_source`, each *pair* of a station and a source has a tally of waits.
    has_pairs: Rare[int]
    pair_rows: Array[Int32]  # indexed by station * source_count + source; gives a row of `pair_waits`
    pair_waits: Array[Inline[Tally]]  # row 0 takes any wait of a pair that the model's routes rule out

    has_periods: Rare[int]
    period: Rare[int]  # the current period; the warm-up is period 0
    period_end: float  # the end of the current period
    period_ends: Array[float]
    periods: Array[Inline[Period]]  # for each period, a row for each station and then one for the system
    period_within: Array[Inline[Within]]  # indexed by row of `periods` * limit_count + limit


lay_out(Level, Histogram, Tally, Within, Cell, Server, Station, Source)
lay_out(Store, Lot, Holding, Change, Job, Period, Sums)


# Setting the tables up

# These name the fields of a `Station` that are levels, and the fields of a `Server` that sum up time.
STATION_LEVELS = ("queue", "busy", "blocked", "repairing", "on_duty", "overtime")
SERVER_TIMES = ("duty_time", "serving_time", "blocked_time", "down_time", "off_time", "overtime")
NO_SERVER_BOUND = 1 << 31  # as a bound, this allows every server number, since a record has 32 bits for it
_NO_LOW = 2**63 - 1  # a store's `low` starts as the largest integer, so that any level replaces it
_FIRST_OCTAVES = 16  # the table of cells starts with enough rows for this many octaves


def tables_for(model: Model) -> Tables[Sums]:
    """Make the tables for time 0. Those of jobs, holdings, changes and periods are left to grow later."""
    stations, sources = len(model.stations), len(model.sources)
    tables = Tables(
        Sums(
            station_count=stations,
            source_count=sources,
            has_source_sums=sources > 1 or any(source.resident for source in model.sources.values()),
            store_count=len(model.pools) + len(model.stocks),
            pool_count=len(model.pools),
            include_reneged=model.include_reneged,
            limit_count=len(model.within),
            has_pairs=model.waits_by_source,
            period_end=math.inf,
        )
    )
    for name in ("jobs", "holdings"):
        tables.allocate(name, 1)  # row 0 is never used, so that 0 can end a linked list
    for name in ("buckets", "changes", "period_ends", "periods", "period_within"):
        tables.allocate(name, 0)
    tables.allocate("limits", len(model.within))
    tables.array("limits")[:] = model.within
    _add_stations(tables, model)
    _add_stores(tables, model)
    _add_pairs(tables, model)
    tables.allocate("sources", sources)
    tables.array("sources")["index"] = range(sources)
    tables.array("sources")["is_customer"] = [not source.resident for source in model.sources.values()]
    if model.percentiles:
        tables.root.cell_capacity = _FIRST_OCTAVES * CELLS_PER_OCTAVE
    reset_sums(tables, 0.0)
    return tables


def is_plain(tables: Tables[Sums]) -> bool:
    """Whether every `Rare` field is zero and stays so. If so, the quicker machine code can be used."""
    sums = tables.root
    has_extra_sums = (
        sums.has_source_sums or sums.has_pairs or sums.has_periods or sums.limit_count or sums.cell_capacity
    )
    return not (has_extra_sums or sums.store_count or tables.array("stations")["has_shifts"].any())


def _add_stations(tables: Tables[Sums], model: Model) -> None:
    counts = [0 if spec.servers == math.inf else int(spec.servers) for spec in model.stations.values()]
    tables.root.server_count = sum(counts)
    tables.allocate("servers", sum(counts))
    tables.allocate("stations", len(counts))
    is_off = tables.array("servers")["is_off"]
    first = 0
    rows = tables.rows("stations")
    for index, spec in enumerate(model.stations.values()):
        station = rows[index]
        station.index = index
        station.first_server = first
        station.server_count = counts[index]
        station.min_server_number = -NO_SERVER_BOUND
        station.max_server_number = NO_SERVER_BOUND
        station.has_shifts = spec.shifts is not None
        station.on_duty.value = spec.shifts.servers[0] if spec.shifts else counts[index]
        # The servers beyond those of the first shift start off duty.
        is_off[first + station.on_duty.value : first + counts[index]] = True
        first += counts[index]


def _add_stores(tables: Tables[Sums], model: Model) -> None:
    levels = dict.fromkeys(model.pools, 0) | dict(model.stocks)
    tables.allocate("stores", len(levels))
    tables.array("stores")["level"]["value"] = list(levels.values())
    position = {name: index for index, name in enumerate(levels)}
    lots: list[tuple[int, int]] = []
    for station, spec in zip(tables.rows("stations"), model.stations.values(), strict=True):
        station.first_take = len(lots)
        lots += [(position[name], units) for name, units in spec.take.items()]
        station.first_give = len(lots)
        lots += [(position[name], units) for name, units in spec.give.items()]
        station.end_of_lots = len(lots)
    tables.allocate("lots", len(lots))
    tables.array("lots")[:] = lots


def station_source_pairs(model: Model) -> list[tuple[str, str]]:
    """Each station with each source whose jobs can come there, in the order of `pair_waits` from row 1."""
    if not model.waits_by_source:
        return []
    return [(station, source) for station, sources in routes_of(model).visitors.items() for source in sources]


def _add_pairs(tables: Tables[Sums], model: Model) -> None:
    pairs = station_source_pairs(model)
    tables.allocate("pair_waits", len(pairs) + 1 if model.waits_by_source else 0)
    tables.allocate("pair_rows", len(model.stations) * len(model.sources) if model.waits_by_source else 0)
    stations = {name: index for index, name in enumerate(model.stations)}
    sources = {name: index for index, name in enumerate(model.sources)}
    pair_rows = tables.array("pair_rows")
    for number, (station, source) in enumerate(pairs, 1):
        pair_rows[stations[station] * len(sources) + sources[source]] = number


def tally_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Return numpy views that together cover every tally, in the order of the tallies' numbers."""
    stations, sources = tables.array("stations"), tables.array("sources")
    return [
        stations["waits"],
        stations["times"],
        sources["waits"],
        sources["times"],
        tables.array("pair_waits"),
    ]


def level_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Return numpy views that together cover every level."""
    stations = tables.array("stations")
    # `customers` is in no table, so its memory is viewed as an array of one level.
    level_dtype = stations.dtype["queue"]
    customers = np.frombuffer(memoryview(tables.root.customers), level_dtype)
    others = [customers, tables.array("sources")["jobs"], tables.array("stores")["level"]]
    return [stations[name] for name in STATION_LEVELS] + others


def reset_sums(tables: Tables[Sums], time: float) -> None:
    """Empty the sums, so that they count from `time`, as at the end of the warm-up.

    The state of the jobs, servers and units is kept. So are the periods, which have a row for the warm-up.
    """
    tables.array("stations")["counts"] = 0
    tables.array("sources")["counts"] = 0
    tables.array("sources")["created"] = 0
    servers = tables.array("servers")
    servers["since"] = time
    for name in SERVER_TIMES:
        servers[name] = 0.0
    for levels in level_columns(tables):
        levels["since"] = time
        levels["area"] = 0.0
        levels["high"] = 0
    tables.array("stores")["low"] = _NO_LOW
    _reset_tallies(tables)


def _reset_tallies(tables: Tables[Sums]) -> None:
    """Empty and number the tallies, and empty their counts for service levels and percentiles."""
    tally_count = 0
    for tallies in tally_columns(tables):
        tallies[:] = 0
        tallies["number"] = range(tally_count, tally_count + len(tallies))
        tallies["low"] = math.inf
        tallies["high"] = -math.inf
        tallies["histogram"]["bins_per_unit"] = FIRST_BINS_PER_UNIT
        tally_count += len(tallies)
    sums = tables.root
    tables.allocate("within", tally_count * sums.limit_count)
    tables.allocate("octaves", tally_count * OCTAVES if sums.cell_capacity else 0)
    tables.allocate("cells", sums.cell_capacity)
    sums.cell_count = 1  # row 0 is never used, so that 0 in `octaves` can mean that an octave has no cells
