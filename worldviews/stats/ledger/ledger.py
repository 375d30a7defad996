"""The ledger, which keeps the running sums of a run, and the state of its jobs and units.

Begin with the class `Ledger`. It is given a run's records in chunks, and *posts* them, which means adding
them to the sums. The loop that does so, `post_records`, may run as machine code, and can neither allocate
nor raise. `Ledger` does both for it: it extends the tables when the loop asks, and turns the loop's refusal
of a record into an error message.

The sums are in `Tables`: a root struct of the class `Sums`, and arrays of structs that are found by name.
The structs are declared in `layout`. Times are in the model's own unit.
"""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import ModelError
from worldviews.jit.structs import Tables
from worldviews.jit.tiering import Tiered
from worldviews.model import Model
from worldviews.rules.records import EVENTS
from worldviews.stats.ledger import layout
from worldviews.stats.ledger.layout import (
    CELLS_PER_OCTAVE,
    KNOWN_EVENTS,
    SOURCE_BITS,
    TALLIES_PER_RECORD,
    Sums,
)
from worldviews.stats.ledger.posting import BAD_RECORD, MUST_GROW, post_records
from worldviews.support.tables import format_exact
from worldviews.trace.records import DTYPES, Records

Integers = NDArray[np.integer]
Floats = NDArray[np.float64]


class OpenJobs(NamedTuple):
    """The jobs in the system, sorted by number and then by source.

    There may be millions, so each field is an array with an element for each job. Stations and sources are
    given by their indices in the model.
    """

    source: Integers
    number: Integers
    event: Integers  # the event code of the job's last record
    time: Floats  # the time of that record
    station: Integers  # where the job is; a blocked job is still at the station where it finished
    server: Integers  # the number of its server, if it is in service or blocked
    awaited: Integers  # the station that it waits to enter, if it is blocked
    created: Floats
    arrived: Floats  # when it came to its station; jockeying to another station does not change this


class Holding(NamedTuple):
    """Some units of a pool, held by the job at index `job` of the `OpenJobs`."""

    job: int
    pool: str
    units: int


class RunState(NamedTuple):
    """The state in which a trajectory leaves the system. It is a copy, so later records do not change it."""

    jobs: OpenJobs
    holdings: list[Holding]
    available: Mapping[str, int]  # the units of each pool and stock that could be taken now
    made: list[int]  # how many jobs each source has made since time 0
    last_move: float  # the time of the last record that was about a job


# This runs `post_records` in the interpreter until the process has posted enough records to repay machine
# code. Interpreting 20,000 records takes about as long as loading that code from the cache. Interpreting
# 500,000 takes half as long as compiling it, and the compiled code then serves every later process too.
tiered_posting = Tiered(post_records, "the statistics", load_after=20_000, compile_after=500_000)
_CALL_COST = 100  # setting the interpreter up for one call takes about as long as posting this many records

_COLUMNS = ("time", "event", "station", "server", "source", "job")
_COLUMN_FIELDS = tuple(f"{name}_column" for name in _COLUMNS)  # the fields of `Sums` that point at them
_FIRST_JOB_ROWS = 64  # must be a power of two, since a job's hash bucket is picked with a bit mask
_EXTRA_HOLDING_ROWS = 64
# `Ledger.closed` need not copy these tables, which can be large, since it writes to none of them.
_UNCHANGED_BY_CLOSING = ("jobs", "buckets", "holdings", "within", "octaves", "cells", "pair_rows")


class Ledger:
    """The sums of a run from the time `start` on, which is the end of the warm-up.

    If `every` is given, there are also sums for each period of that length.
    """

    def __init__(self, model: Model, start: float = 0.0, every: Fraction | None = None):
        self.tables = layout.tables_for(model)
        self.start = start
        self.records = 0  # how many have been posted, including those of the warm-up
        self._model = model
        self._every = every
        self._is_warming_up = start > 0
        if every is not None:
            self.tables.root.has_periods = True
            self.tables.root.period_end = start
            self._add_periods([start])  # period 0 is the warm-up
        # A *plain* model uses no optional feature, and so can use a quicker version of the machine code.
        self._is_plain = layout.is_plain(self.tables)
        self._grow_tables()

    @property
    def now(self) -> float:
        """The time of the last record."""
        return self.tables.root.now

    @property
    def exits(self) -> int:
        """How many jobs have exited since time 0, not counting resident jobs."""
        return self.tables.root.exits

    def copy(self) -> "Ledger":
        other = copy(self)
        other.tables = self.tables.copy()
        return other

    def refuse_unknown_servers(self) -> None:
        """From now on, refuse a record that names a server that its station lacks.

        By default such a record is accepted, and server 5 of a station with 3 counts as server 3.
        """
        stations = self.tables.array("stations")
        counts = stations["server_count"]  # 0 stands for unlimited servers
        stations["min_server_number"] = 0  # a record that names no server has 0
        stations["max_server_number"] = np.where(counts > 0, counts, layout.NO_SERVER_BOUND)

    def log_changes(self) -> None:
        """From now on, log each change of a *store*, which is a pool or a stock, for `take_changes`."""
        self.tables.root.change_capacity = 2 * self.tables.root.store_count  # `_grow_tables` adds more
        self.tables.allocate("changes", self.tables.root.change_capacity)

    def take_changes(self) -> NDArray[Any]:
        """Return the changes since the last call, as an array with the fields `time`, `store` and `units`."""
        changes = self.tables.array("changes")[: self.tables.root.change_count].copy()
        self.tables.root.change_count = 0
        return changes

    def add(self, records: Records) -> None:
        """Post the next records. A bad record raises `ModelError`."""
        columns = _checked_columns(records)
        if self._is_warming_up:
            # The warm-up's records are posted for the state that they leave. Their sums are then dropped.
            warmup_records = int(np.searchsorted(columns[0], self.start))  # column 0 has the times
            self._post([column[:warmup_records] for column in columns])
            columns = [column[warmup_records:] for column in columns]
            if len(columns[0]):
                self.restart(self.start)
        self._post(columns)

    def restart(self, time: float) -> None:
        """Forget the sums, and count from `time`. No record after `time` may have come yet."""
        self.start = time
        self._is_warming_up = False
        layout.reset_sums(self.tables, time)

    def closed(self, end: float) -> Tables[Sums]:
        """Return a copy of the tables in which the sums over time reach to `end`. This ledger can go on."""
        other = copy(self)
        other.tables = self.tables.copy(shared=_UNCHANGED_BY_CLOSING)
        if other._is_warming_up:
            other.restart(self.start)
        other.add_periods_up_to(end)
        # The posting code is called with no records, only to close the sums.
        other.tables.root.set(next_record=0, chunk_length=0, latest_time=end, is_closing=True)
        tiered_posting(other.tables, inputs={})
        return other.tables

    def _post(self, columns: list[NDArray[Any]]) -> None:
        sums, times = self.tables.root, columns[0]
        if not len(times):
            return
        if not math.isfinite(times[-1]):
            raise self._bad_record_error(columns, len(times) - 1)
        sums.next_record = 0
        sums.chunk_length = len(times)
        sums.latest_time = times.item(-1)
        self.add_periods_up_to(sums.latest_time)
        tiered_posting.expect(len(times) + _CALL_COST)
        chunk = dict(zip(_COLUMN_FIELDS, columns, strict=True))
        while (outcome := tiered_posting(self.tables, chunk, plain=self._is_plain)) == MUST_GROW:
            self._grow_tables()
        if outcome == BAD_RECORD:
            raise self._bad_record_error(columns, sums.next_record)
        self.records += len(times)

    def _bad_record_error(self, columns: list[NDArray[Any]], index: int) -> ModelError:
        """Make the error that says why posting stopped at the record `index` of `columns`.

        The posting code refuses any record that is later than the last of its chunk. With the times 1, 5, 2
        it thus stops at the 5, though the 2 is at fault. A bad time is therefore looked for first.
        """
        times = columns[0]
        previous_times = np.append(self.tables.root.now, times[:-1])
        previous_times[:index] = -math.inf  # the order of the records before `index` is not in question
        has_bad_time = ~np.isfinite(times) | (times < previous_times)
        _, event, station, server, source, number = (column[index].item() for column in columns)
        names, stations = list(self._model.stations), self.tables.rows("stations")
        if has_bad_time.any():
            index = int(has_bad_time.argmax())
            time = format_exact(float(times[index]))
            problem = f"has the time {time}; times are finite, from 0, and never go back"
        elif not 0 <= event < KNOWN_EVENTS:
            kind = EVENTS[event] if 0 <= event < len(EVENTS) else event
            problem = f"cannot be counted: the statistics do not know records of kind {kind}"
        elif not 0 <= station < len(names):
            problem = f"names station number {station}, which the model does not have"
        elif not stations[station].min_server_number <= server <= stations[station].max_server_number:
            problem = f"names server {server} of {names[station]}, which the model does not have"
        elif not 0 <= source < len(self._model.sources):
            problem = f"is of a job, but names no source that the model has ({EVENTS[event]})"
        else:
            problem = f"names job {number}; jobs are numbered from 1, and below 2**52"
        return ModelError(f"record {self.records + index + 1:,} {problem}")

    # Growing the tables

    def _grow_tables(self) -> None:
        """Extend every table that the next record might overflow."""
        tables, sums = self.tables, self.tables.root
        if not sums.first_free_job:
            self._grow_jobs()
        if sums.free_holding_count < sums.pool_count:  # a job may take units of every pool at once
            more = tables.length("holdings") + _EXTRA_HOLDING_ROWS + sums.pool_count
            sums.first_free_holding = self._add_free_rows("holdings", more, sums.first_free_holding)
            sums.free_holding_count += more
        # The cells are the counts for percentiles. A capacity of 0 means that a table is not in use.
        cells_needed = sums.cell_count + TALLIES_PER_RECORD * CELLS_PER_OCTAVE
        if sums.cell_capacity and cells_needed > sums.cell_capacity:
            tables.extend("cells", sums.cell_capacity)
            sums.cell_capacity *= 2
        if sums.change_capacity and sums.change_count + sums.store_count > sums.change_capacity:
            tables.extend("changes", sums.change_capacity)
            sums.change_capacity *= 2
        sums.must_grow = False

    def _grow_jobs(self) -> None:
        """Double the table of jobs, and give its hash table new buckets, which the posting code will fill."""
        tables, sums = self.tables, self.tables.root
        old_rows = tables.length("jobs")
        new_rows = max(2 * old_rows, _FIRST_JOB_ROWS)
        sums.first_free_job = self._add_free_rows("jobs", new_rows - old_rows, first_free=0)
        tables.allocate("buckets", 2 * new_rows)
        sums.bucket_mask = tables.length("buckets") - 1
        sums.rows_to_rehash = old_rows

    def _add_free_rows(self, name: str, count: int, first_free: int) -> int:
        """Add `count` rows to a table, at the front of its linked list of free rows. Return the first.

        `first_free` is the row with which that list has begun so far, or 0 if the list is empty.
        """
        first = self.tables.length(name)
        self.tables.extend(name, count)
        following = self.tables.array(name)["next"]
        following[first:-1] = np.arange(first + 1, first + count)
        following[-1] = first_free
        return first

    def add_periods_up_to(self, time: float) -> None:
        """Add periods, if necessary, until one ends after `time`. Periods end at the multiples of `every`."""
        if self._every is None:
            return
        last_end = float(self.tables.array("period_ends")[-1])
        if time < last_end:
            return
        # The table has the end of the warm-up, followed by the multiples of `every` that come after it.
        first_multiple = periods_before(self.start, self._every) + self.tables.length("period_ends")
        # Go on to the next multiple after `time`, and one more in case that one rounds to `time` as a float.
        last_multiple = periods_before(time, self._every) + 2
        # `every` is a fraction, so that 3 times 0.1 gives the same float as the 0.3 in a record.
        self._add_periods([float(self._every * n) for n in range(first_multiple, last_multiple + 1)])
        if self.tables.array("period_ends")[-1] <= time:
            raise ModelError(f"is too short for the clock to count at time {format_exact(time)}", ("every",))

    def _add_periods(self, ends: list[float]) -> None:
        tables, sums = self.tables, self.tables.root
        known = tables.length("period_ends")
        tables.extend("period_ends", len(ends))
        tables.array("period_ends")[known:] = ends
        # A period has a row for each station and one for the system.
        rows = len(ends) * (sums.station_count + 1)
        tables.extend("periods", rows)
        tables.extend("period_within", rows * sums.limit_count)

    # Reading the state back

    @property
    def has_jobs(self) -> bool:
        return self.tables.array("jobs")["key"].nonzero()[0].size > 0  # a free row has the key 0

    def state(self) -> RunState:
        model, tables = self._model, self.tables
        jobs = tables.array("jobs")
        # A job's key has its number in the high bits and its source in the low bits.
        keys = jobs["key"]
        used_rows = keys.nonzero()[0]
        rows = used_rows[keys[used_rows].argsort()]
        keys = keys[rows]
        columns = {name: jobs[name][rows] for name in OpenJobs._fields if name not in ("source", "number")}
        source_mask = (1 << SOURCE_BITS) - 1
        open_jobs = OpenJobs(source=keys & source_mask, number=keys >> SOURCE_BITS, **columns)
        available = {}
        for name, store in zip([*model.pools, *model.stocks], tables.rows("stores"), strict=True):
            if name in model.pools:
                available[name] = model.pools[name] - store.level.value  # its level is the units held
            else:
                available[name] = store.level.value
        holdings = sorted(self._holdings(jobs["first_holding"][rows])) if model.pools else []
        made = tables.array("sources")["made"].tolist()
        return RunState(open_jobs, holdings, available, made, tables.root.last_move)

    def _holdings(self, first_rows: NDArray[np.int32]) -> Iterator[Holding]:
        """Walk each job's linked list of holdings. `first_rows` has where each list begins, or 0 for none."""
        pools, holdings = list(self._model.pools), self.tables.array("holdings")
        for job in first_rows.nonzero()[0].tolist():
            row = first_rows[job]
            while row:
                next_row, pool, units = holdings[row].item()
                if units:  # a holding stays in the list after its units have been given back
                    yield Holding(job, pools[pool], units)
                row = next_row

    def comparable_arrays(self) -> Iterator[NDArray[Any]]:
        """Yield the state and the sums as arrays, by which two ledgers can be compared to within rounding.

        Two runs may write the records of one instant in different orders, and still come to the same state
        and statistics. Whatever would differ between them, such as the row that a job was given, is left out.
        """
        yield from self._comparable_state()
        yield from self._comparable_counts_and_levels()
        yield from self._comparable_observations()

    def _comparable_state(self) -> Iterator[NDArray[Any]]:
        state = self.state()
        jobs = state.jobs
        yield from (jobs.source, jobs.number, jobs.event, jobs.time, jobs.station, jobs.server)
        yield from (jobs.created, jobs.arrived)
        pools = list(self._model.pools)
        yield np.array([(job, pools.index(pool), units) for job, pool, units in state.holdings])

    def _comparable_counts_and_levels(self) -> Iterator[NDArray[Any]]:
        tables = self.tables
        yield from (tables.array("stations")["counts"], tables.array("sources")["counts"])
        yield tables.array("sources")["created"]
        servers = tables.array("servers")
        yield from (servers[name] for name in ("since", *layout.SERVER_TIMES))
        levels = np.concatenate(layout.level_columns(tables))
        yield from (levels[name] for name in ("value", "since", "area", "high"))
        yield tables.array("stores")["low"]

    def _comparable_observations(self) -> Iterator[NDArray[Any]]:
        tables = self.tables
        tallies = np.concatenate(layout.tally_columns(tables))
        yield from (tallies[name] for name in ("offered", "count", "total", "low", "high"))
        # A tally sums the deviations from a centre that depends on the order of its observations. They are
        # converted to the sum of the squares of the observations themselves, which does not.
        centre = tallies["centre"]
        yield tallies["squares"] + centre * (2 * tallies["deviations"] + tallies["count"] * centre)
        # The counts for percentiles, `cells`, are allotted in blocks in the order of first use, which may
        # differ between runs. `octaves` has a fixed order, and gives each block's first row, or 0 if unused.
        octaves = tables.array("octaves")
        first_rows = octaves[octaves.nonzero()[0]]
        cells = tables.array("cells")[first_rows[:, np.newaxis] + np.arange(CELLS_PER_OCTAVE)]
        for table in (cells, tables.array("within"), tables.array("periods"), tables.array("period_within")):
            yield from (table[name] for name in table.dtype.names or ())


def periods_before(time: float, every: Fraction) -> int:
    """How many whole periods lie between 0 and `time`, which is read as the decimal that it prints as."""
    return math.floor(Fraction(repr(float(time))) / every)


def _checked_columns(records: Records) -> list[NDArray[Any]]:
    """Return the columns of `records` as contiguous arrays of the types that the machine code expects.

    A user's own kernel may have put anything into them. Raise `ModelError` if that cannot be converted.
    """
    columns = []
    shape = (len(records),)
    for name, dtype in zip(_COLUMNS, DTYPES, strict=True):
        given = np.asarray(getattr(records, name))
        is_numeric = given.dtype.kind in "biuf"  # boolean, integer, unsigned or float
        if given.shape != shape or not is_numeric:
            raise ModelError(f"the column {name} of some records is not {len(records):,} numbers, as time is")
        if given.dtype == dtype:
            columns.append(np.ascontiguousarray(given))
            continue
        with np.errstate(invalid="ignore"):
            columns.append(given.astype(dtype))
        changed = given[columns[-1] != given]  # such as station 1.5, or 70,000, which overflows 16 bits
        if name != "time" and changed.size:  # a bad time is reported later, when its record is posted
            raise ModelError(f"a record has the {name} {changed[0]}, which the model does not have")
    return columns


class UnitChanges:
    """Works out from a run's records how the units held of each pool, and the level of each stock, change.

    Plots use this. `names` lists the pools and the stocks, and `initial` has their values at time 0.
    """

    def __init__(self, model: Model):
        self.names = [*model.pools, *model.stocks]
        self._ledger = Ledger(model)
        self._ledger.log_changes()
        self.initial = self._ledger.tables.array("stores")["level"]["value"].copy()

    def __call__(self, records: Records) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """Return the times, the indices in `names` and the signed sizes of the next records' changes."""
        self._ledger.add(records)
        changes = self._ledger.take_changes()
        return changes["time"], changes["store"], changes["units"]
