"""Sets the ledger's tables up for a model, and empties their sums."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from worldviews.jit.structs import Array, Inline, Int8, Int16, Int32, Rare, Struct, Tables, lay_out
from worldviews.model import Model
from worldviews.model.facts import routes_of
from worldviews.rules.records import JOCKEY

# A new kind of record gets a higher code, so it is refused until the ledger has learnt what it means.
KNOWN_EVENTS = JOCKEY + 1
NO_EVENT = -1  # stands before a job's first record
UP, AWAITING_REPAIR, IN_REPAIR = range(3)

BINS = 32
FINEST_SCALE = 2.0**1000  # a histogram starts with bins this narrow, and widens them as values come
OCTAVES = 2048  # the exponents that a float can have
FRACTION_BITS = 52  # of a float; its exponent stands above them
CELL_BITS = 8  # so many bits of the fraction pick a cell, whose ends thus differ by at most 1 part in 256
CELLS_PER_OCTAVE = 1 << CELL_BITS
TALLIES_PER_RECORD = 3  # a wait counts for its station, for its source, and for the two together
# A job's key has its source in the low 11 bits and its number in the next 52, which fills a signed word.
SOURCE_BITS = 11
MOST_JOBS = 1 << 52


class Level(Struct):
    """A count that goes up and down. `high` is the highest value that has lasted for some time."""

    value: int
    since: float
    area: float  # under the value, up to `since`
    high: int


class Histogram(Struct):
    """Bins from 0 up, a power of two wide. They pair up when a value outgrows them."""

    scale: float  # 1 / their width
    counts: Annotated[Array[int], BINS]


class Tally(Struct):
    """Observed spans of time: waits, or times at a station or in the system."""

    number: int  # its row of `Sums.within` and of `Sums.octaves`
    offered: int  # for waits: the jobs that started, reneged, balked or were lost
    count: int
    total: float
    centre: float  # deviations are taken from a value near the mean, so a large mean costs no precision
    deviations: float
    squares: float  # of the deviations
    low: float
    high: float
    histogram: Inline[Histogram]


class Within(Struct):
    """The spans that are within one limit."""

    observed: int
    served: int  # those of them that are waits, and ended in a start


class Cell(Struct):
    """For percentiles: the observations whose floats begin with the same bits."""

    count: int
    low: float
    high: float


class Server(Struct):
    """What a server is doing `since` some time, and how it has spent the time before."""

    since: float
    serving: int  # jobs; where records name no server, the first stands for all and may have several
    blocked: int
    condition: int  # UP, AWAITING_REPAIR or IN_REPAIR
    is_off: Rare[int]
    duty_time: float  # the next three are parts of this
    serving_time: float
    blocked_time: float
    down_time: float
    off_time: float
    overtime: float  # the part of `off_time` spent serving


class Station(Struct):
    index: int
    first_server: int
    server_count: int  # 0 for `inf` servers, which are not told apart
    first_server_allowed: int  # these two bound the server numbers that a record may have
    last_server_allowed: int
    has_shifts: Rare[int]
    first_take: Rare[int]  # its lots: those that it takes, and then those that it gives
    first_give: Rare[int]
    end_of_lots: Rare[int]
    counts: Annotated[Array[int], KNOWN_EVENTS]
    queue: Inline[Level]
    busy: Inline[Level]
    blocked: Inline[Level]
    repairing: Inline[Level]
    on_duty: Inline[Level]
    overtime: Inline[Level]
    waits: Inline[Tally]
    times: Inline[Tally]


class Source(Struct):
    index: int
    is_customer: int  # 0 for a source of resident jobs
    made: int  # since time 0
    created: int  # since the warm-up
    counts: Annotated[Array[int], KNOWN_EVENTS]
    jobs: Inline[Level]  # these two are kept only if `by_source`
    waits: Inline[Tally]
    times: Inline[Tally]


class Store(Struct):
    """A pool, whose level is the units that jobs hold, or a stock."""

    level: Inline[Level]
    low: int  # the lowest level that has lasted for some time


class Lot(Struct):
    """So many units of a store, which a station takes or gives."""

    store: int
    units: int


class Holding(Struct):
    """Units of a pool that a job holds. Holdings are chained by `next`, which is 0 in the last."""

    next: int
    pool: int
    units: int


class Change(Struct):
    """A change of a store's level, for those who want to draw it."""

    time: float
    store: int
    units: int


class Job(Struct):
    """A job in the system. The fields that `OpenJobs` has too mean the same."""

    key: int  # its number and its source; 0 in a free row
    time: float
    created: float
    arrived: float
    next: Int32  # in its bucket, or among the free rows; 0 in the last
    event: Int32
    station: Int16
    awaited: Int16
    server: Int32
    period: Rare[Int32]  # the one in which it `arrived`
    first_holding: Rare[Int32]


class Period(Struct):
    """A station, or the system, in one period. A wait counts in the period in which it began."""

    arrived: int
    offered: int
    waits: int
    total_wait: float
    # These are the areas of the levels from the warm-up to the end of the period.
    jobs: float  # for the system; the rest are for a station
    queue: float
    busy: float
    on_duty: float
    overtime: float


class Sums(Struct):
    """The root struct, from which the posting code reaches every table."""

    # The records in hand are the columns of a `Records`.
    time: Array[float]
    event: Array[Int8]
    station: Array[Int16]
    server: Array[Int32]
    source: Array[Int16]
    job: Array[int]
    posted: int
    to_post: int
    latest: float  # no record in hand may be later, and there are periods up to it
    is_closing: int  # asks for every sum to be brought up to `latest`
    needs_room: int  # a table that grows may be too short for the next record

    now: float
    last_move: float  # the time of the last record of a job
    exits: int  # of customers, since time 0
    customers: Inline[Level]

    stations: Array[Inline[Station]]
    station_count: int
    sources: Array[Inline[Source]]
    source_count: int
    # This is 0 for a lone source of customers, whose jobs are the system's and whose waits are the stations'.
    by_source: Rare[int]
    servers: Array[Inline[Server]]
    server_count: int

    jobs: Array[Inline[Job]]  # row 0 is not used
    buckets: Array[Int32]  # the first job of each
    bucket_mask: int  # the number of buckets, which is a power of two, less 1
    free_job: int
    rows_to_rehash: int  # after `jobs` has grown: its old length, until those rows are in the new buckets

    stores: Array[Inline[Store]]  # the pools come first
    store_count: int
    pool_count: int
    lots: Array[Inline[Lot]]
    holdings: Array[Inline[Holding]]  # row 0 is not used
    free_holding: int
    spare_holdings: int
    changes: Array[Inline[Change]]
    change_count: int
    change_room: int  # 0 unless they are logged

    include_reneged: int
    limits: Array[float]
    limit_count: Rare[int]
    within: Array[Inline[Within]]  # by tally and limit
    octaves: Array[Int32]  # by tally and exponent: the first of its `cells`, or 0 while it has none
    cells: Array[Inline[Cell]]
    cell_count: int
    cell_room: Rare[int]  # 0 without percentiles
    has_pairs: Rare[int]  # for `waits_by_source`
    pair_of: Array[Int32]  # by station and source; pair 0 takes the jobs that are where no route leads
    pairs: Array[Inline[Tally]]

    has_periods: Rare[int]
    period: Rare[int]  # the warm-up is period 0
    period_end: float
    period_ends: Array[float]
    periods: Array[Inline[Period]]  # by period and station, with the system after the last station
    period_within: Array[Inline[Within]]  # by row of `periods` and limit


lay_out(Level, Histogram, Tally, Within, Cell, Server, Station, Source)
lay_out(Store, Lot, Holding, Change, Job, Period, Sums)


STATION_LEVELS = ("queue", "busy", "blocked", "repairing", "on_duty", "overtime")
SERVER_TIMES = ("duty_time", "serving_time", "blocked_time", "down_time", "off_time", "overtime")
ANY_SERVER = 1 << 31  # no server number in a record, which has 32 bits, lies beyond this
_NO_LOW = 2**63 - 1  # a store's `low` starts as the largest integer, so that any level replaces it
_FIRST_OCTAVES = 16  # the table of cells starts with room for so many octaves


def station_source_pairs(model: Model) -> list[tuple[str, str]]:
    """For `waits_by_source`: each station with each source that can come there. They count from 1."""
    if not model.waits_by_source:
        return []
    return [(station, source) for station, sources in routes_of(model).visitors.items() for source in sources]


def tables_for(model: Model) -> Tables[Sums]:
    """The tables at time 0. Those that grow as the run goes have no room yet."""
    stations, sources = len(model.stations), len(model.sources)
    tables = Tables(
        Sums(
            station_count=stations,
            source_count=sources,
            by_source=sources > 1 or any(source.resident for source in model.sources.values()),
            store_count=len(model.pools) + len(model.stocks),
            pool_count=len(model.pools),
            include_reneged=model.include_reneged,
            limit_count=len(model.within),
            has_pairs=model.waits_by_source,
            period_end=math.inf,
        )
    )
    for name in ("jobs", "holdings"):
        tables.allocate(name, 1)  # row 0 is never used, so that 0 can end a chain
    for name in ("buckets", "changes", "period_ends", "periods", "period_within"):
        tables.allocate(name, 0)
    tables.allocate("limits", len(model.within))
    tables.array("limits")[:] = model.within
    _add_stations(tables, model)
    _add_units(tables, model)
    _add_pairs(tables, model)
    tables.allocate("sources", sources)
    tables.array("sources")["index"] = range(sources)
    tables.array("sources")["is_customer"] = [not source.resident for source in model.sources.values()]
    if model.percentiles:
        tables.root.cell_room = _FIRST_OCTAVES * CELLS_PER_OCTAVE
    reset_sums(tables, 0.0)
    return tables


def is_plain(tables: Tables[Sums]) -> bool:
    """Whether every `Rare` field is zero and stays so. The quicker, plain machine code will then do."""
    sums = tables.root
    has_extra_sums = (
        sums.by_source or sums.has_pairs or sums.has_periods or sums.limit_count or sums.cell_room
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
        station.first_server_allowed = -ANY_SERVER
        station.last_server_allowed = ANY_SERVER
        station.has_shifts = spec.shifts is not None
        station.on_duty.value = spec.shifts.servers[0] if spec.shifts else counts[index]
        # The servers beyond those of the first shift start off duty.
        is_off[first + station.on_duty.value : first + counts[index]] = True
        first += counts[index]


def _add_units(tables: Tables[Sums], model: Model) -> None:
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


def _add_pairs(tables: Tables[Sums], model: Model) -> None:
    pairs = station_source_pairs(model)
    tables.allocate("pairs", len(pairs) + 1 if model.waits_by_source else 0)
    tables.allocate("pair_of", len(model.stations) * len(model.sources) if model.waits_by_source else 0)
    stations = {name: index for index, name in enumerate(model.stations)}
    sources = {name: index for index, name in enumerate(model.sources)}
    pair_of = tables.array("pair_of")
    for number, (station, source) in enumerate(pairs, 1):
        pair_of[stations[station] * len(sources) + sources[source]] = number


def tally_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Views that hold every tally between them, in the order of their numbers."""
    stations, sources = tables.array("stations"), tables.array("sources")
    return [stations["waits"], stations["times"], sources["waits"], sources["times"], tables.array("pairs")]


def level_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Views that hold every level between them."""
    stations = tables.array("stations")
    # This level lies in the root, so it is viewed as an array of one. Every level has the dtype of `queue`.
    customers = np.frombuffer(memoryview(tables.root.customers), stations.dtype["queue"])
    others = [customers, tables.array("sources")["jobs"], tables.array("stores")["level"]]
    return [stations[name] for name in STATION_LEVELS] + others


def reset_sums(tables: Tables[Sums], time: float) -> None:
    """Empty every sum but those of the periods. Jobs, servers and units stay as they are."""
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

    count = 0
    for tallies in tally_columns(tables):
        tallies[:] = 0
        tallies["number"] = range(count, count + len(tallies))
        tallies["low"] = math.inf
        tallies["high"] = -math.inf
        tallies["histogram"]["scale"] = FINEST_SCALE
        count += len(tallies)
    sums = tables.root
    tables.allocate("within", count * sums.limit_count)
    tables.allocate("octaves", count * OCTAVES if sums.cell_room else 0)
    tables.allocate("cells", sums.cell_room)
    sums.cell_count = 1  # 0 stands for an octave that has no cells
