"""The Python side of the ledger: it hands records to the posting code, and gives its tables room to grow.

Besides the sums, it reads back the state of the jobs, and the changes of pools and stocks.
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
from worldviews.stats.ledger.posting import BAD_RECORD, NEEDS_ROOM, post_records
from worldviews.support.tables import format_exact
from worldviews.trace.records import DTYPES, Records

Integers = NDArray[np.integer]
Floats = NDArray[np.float64]


class OpenJobs(NamedTuple):
    """The jobs in the system, by number and then source. They are columns, since there may be millions."""

    source: Integers
    number: Integers
    event: Integers  # of its last record
    time: Floats  # of that record
    station: Integers  # where it is; a blocked job is still where it finished
    server: Integers  # the one that it is on, if it is in service or blocked
    awaited: Integers  # the station that it waits for, if it is blocked
    created: Floats
    arrived: Floats  # at its station; jockeying does not count as arriving


class Holding(NamedTuple):
    """Some units of a pool, held by the job at position `job` of the `OpenJobs`."""

    job: int
    pool: str
    units: int


class RunState(NamedTuple):
    """The state in which a trajectory leaves the system. It is a copy, so later records do not change it."""

    jobs: OpenJobs
    holdings: list[Holding]
    available: Mapping[str, int]  # the units of each pool and stock that could be taken now
    made: list[int]  # the jobs of each source since time 0
    last_move: float  # the time of the last record of a job


# Interpreting `load_after` records takes about as long as loading machine code. Interpreting `compile_after`
# takes half as long as compiling, whose result serves every later process too.
tiered_posting = Tiered(post_records, "the statistics", load_after=20_000, compile_after=500_000)

_COLUMNS = ("time", "event", "station", "server", "source", "job")
_FIRST_JOBS = 64  # must be a power of two, since a bucket is picked with a bit mask
_CALL_COST = 100  # each call of the interpreter costs as much as so many records
# Closing the sums writes to none of these, which can be large.
_NOT_CLOSED = ("jobs", "buckets", "holdings", "within", "octaves", "cells", "pair_of")


class Ledger:
    """The sums of a run from the time `start` on, and in each period of length `every` if that is given."""

    def __init__(self, model: Model, start: float = 0.0, every: Fraction | None = None):
        self.tables = layout.tables_for(model)
        self.start = start
        self.records = 0
        self._model = model
        self._every = every
        self._is_warming_up = start > 0
        if every is not None:
            self.tables.root.has_periods = True
            self.tables.root.period_end = start
            self._add_periods([start])
        self._is_plain = layout.is_plain(self.tables)
        self._make_room()

    def copy(self) -> "Ledger":
        other = copy(self)
        other.tables = self.tables.copy()
        return other

    def refuse_unknown_servers(self) -> None:
        """By default, a record of a server beyond a station's last counts for the last."""
        stations = self.tables.array("stations")
        counts = stations["server_count"]
        stations["first_server_allowed"] = 0  # a record that names no server has 0
        stations["last_server_allowed"] = np.where(counts > 0, counts, layout.ANY_SERVER)

    def log_changes(self) -> None:
        """Keep each change of a pool or stock for `take_changes`."""
        self.tables.root.change_room = 2 * self.tables.root.store_count
        self.tables.allocate("changes", self.tables.root.change_room)

    def take_changes(self) -> NDArray[Any]:
        """The rows of `Change` since the last call."""
        changes = self.tables.array("changes")[: self.tables.root.change_count].copy()
        self.tables.root.change_count = 0
        return changes

    def add(self, records: Records) -> None:
        """Take in the next records. A bad one raises `ModelError`."""
        columns = _checked_columns(records)
        if self._is_warming_up:
            early = int(np.searchsorted(columns[0], self.start))
            self._post([column[:early] for column in columns])
            columns = [column[early:] for column in columns]
            if len(columns[0]):
                self.restart(self.start)
        self._post(columns)

    def restart(self, time: float) -> None:
        """Forget the sums, and count from `time`. No record after `time` may have come yet."""
        self.start = time
        self._is_warming_up = False
        layout.reset_sums(self.tables, time)

    def closed(self, end: float) -> Tables[Sums]:
        """The tables with every level and server brought up to `end`. This ledger does not change."""
        other = copy(self)
        other.tables = self.tables.copy(shared=_NOT_CLOSED)
        if other._is_warming_up:
            other.restart(self.start)
        other.add_periods_up_to(end)
        other.tables.root.set(posted=0, to_post=0, latest=end, is_closing=True)
        tiered_posting(other.tables, {})
        return other.tables

    def _post(self, columns: list[NDArray[Any]]) -> None:
        sums, times = self.tables.root, columns[0]
        if not len(times):
            return
        if not math.isfinite(times[-1]):
            raise self._refusal(columns, len(times) - 1)
        sums.posted, sums.to_post, sums.latest = 0, len(times), times.item(-1)
        self.add_periods_up_to(sums.latest)
        tiered_posting.expect(len(times) + _CALL_COST)
        in_hand = dict(zip(_COLUMNS, columns, strict=True))
        while (outcome := tiered_posting(self.tables, in_hand, plain=self._is_plain)) == NEEDS_ROOM:
            self._make_room()
        if outcome == BAD_RECORD:
            raise self._refusal(columns, sums.posted)
        self.records += len(times)

    def _refusal(self, columns: list[NDArray[Any]], index: int) -> ModelError:
        """Say why posting stopped at the record `index`. A bad time further on can be the cause."""
        times = columns[0]
        before = np.append(self.tables.root.now, times[:-1])
        before[:index] = -math.inf  # a record before `index` counts as bad only if its time is not finite
        is_bad = ~np.isfinite(times) | (times < before)
        _, event, station, server, source, number = (column[index].item() for column in columns)
        names, stations = list(self._model.stations), self.tables.rows("stations")
        if is_bad.any():
            index = int(is_bad.argmax())
            time = format_exact(float(times[index]))
            problem = f"has the time {time}; times are finite, from 0, and never go back"
        elif not 0 <= event < KNOWN_EVENTS:
            kind = EVENTS[event] if 0 <= event < len(EVENTS) else event
            problem = f"cannot be counted: the statistics do not know records of kind {kind}"
        elif not 0 <= station < len(names):
            problem = f"names station number {station}, which the model does not have"
        elif not stations[station].first_server_allowed <= server <= stations[station].last_server_allowed:
            problem = f"names server {server} of {names[station]}, which the model does not have"
        elif not 0 <= source < len(self._model.sources):
            problem = f"is of a job, but names no source that the model has ({EVENTS[event]})"
        else:
            problem = f"names job {number}; jobs are numbered from 1, and below 2**52"
        return ModelError(f"record {self.records + index + 1:,} {problem}")

    # Room

    def _make_room(self) -> None:
        """Lengthen every table that the next record might outgrow."""
        tables, sums = self.tables, self.tables.root
        if not sums.free_job:
            rows = tables.length("jobs")
            more = max(rows, _FIRST_JOBS - rows)  # the table grows to `_FIRST_JOBS` rows, and then doubles
            sums.free_job = self._add_free_rows("jobs", more, 0)
            tables.allocate("buckets", 2 * tables.length("jobs"))
            sums.bucket_mask = tables.length("buckets") - 1
            sums.rows_to_rehash = rows
        if sums.spare_holdings < sums.pool_count:
            more = tables.length("holdings") + _FIRST_JOBS + sums.pool_count
            sums.free_holding = self._add_free_rows("holdings", more, sums.free_holding)
            sums.spare_holdings += more
        if sums.cell_room and sums.cell_count + TALLIES_PER_RECORD * CELLS_PER_OCTAVE > sums.cell_room:
            tables.extend("cells", sums.cell_room)
            sums.cell_room *= 2
        if sums.change_room and sums.change_count + sums.store_count > sums.change_room:
            tables.extend("changes", sums.change_room)
            sums.change_room *= 2
        sums.needs_room = False

    def _add_free_rows(self, name: str, count: int, first_free: int) -> int:
        """Chain new rows ahead of the row `first_free`, and give the first of them."""
        first = self.tables.length(name)
        self.tables.extend(name, count)
        following = self.tables.array(name)["next"]
        following[first:-1] = np.arange(first + 1, first + count)
        following[-1] = first_free
        return first

    def add_periods_up_to(self, time: float) -> None:
        """Have a period that ends after `time`. Periods end at the multiples of `every`."""
        if self._every is None:
            return
        last_end = float(self.tables.array("period_ends")[-1])
        if time < last_end:
            return
        # Multiples are taken of decimals, so that the third of `every = 0.1` is the 0.3 of the records.
        first = periods_before(self.start, self._every) + self.tables.length("period_ends")
        # Take the next multiple after `time`, and a spare one in case that rounds to `time` as a float.
        last = periods_before(time, self._every) + 2
        self._add_periods([float(self._every * count) for count in range(first, last + 1)])
        if self.tables.array("period_ends")[-1] <= time:
            raise ModelError(f"is too short for the clock to count at time {format_exact(time)}", ("every",))

    def _add_periods(self, ends: list[float]) -> None:
        tables, sums = self.tables, self.tables.root
        known = tables.length("period_ends")
        tables.extend("period_ends", len(ends))
        tables.array("period_ends")[known:] = ends
        rows = len(ends) * (sums.station_count + 1)
        tables.extend("periods", rows)
        tables.extend("period_within", rows * sums.limit_count)

    # The state

    @property
    def has_jobs(self) -> bool:
        return self.tables.array("jobs")["key"].nonzero()[0].size > 0

    def state(self) -> RunState:
        model, tables = self._model, self.tables
        jobs = tables.array("jobs")
        keys = jobs["key"]
        rows = keys.nonzero()[0]
        rows = rows[keys[rows].argsort()]
        keys = keys[rows]
        columns = {name: jobs[name][rows] for name in OpenJobs._fields if name not in ("source", "number")}
        source_mask = (1 << SOURCE_BITS) - 1
        inside = OpenJobs(source=keys & source_mask, number=keys >> SOURCE_BITS, **columns)
        available = {}
        for name, store in zip([*model.pools, *model.stocks], tables.rows("stores"), strict=True):
            if name in model.pools:
                available[name] = model.pools[name] - store.level.value
            else:
                available[name] = store.level.value
        holdings = sorted(self._holdings(jobs["first_holding"][rows])) if model.pools else []
        made = tables.array("sources")["made"].tolist()
        return RunState(inside, holdings, available, made, tables.root.last_move)

    def _holdings(self, first_holdings: NDArray[np.int32]) -> Iterator[Holding]:
        pools, holdings = list(self._model.pools), self.tables.array("holdings")
        for position in first_holdings.nonzero()[0].tolist():
            row = first_holdings[position]
            while row:
                row, pool, units = holdings[row].item()
                if units:
                    yield Holding(position, pools[pool], units)

    def comparable_arrays(self) -> Iterator[NDArray[Any]]:
        """The sums and the state as arrays, by which two ledgers can be compared, to within rounding.

        What depends on the order within an instant is left out: rows of jobs, centres and places of cells.
        """
        tables, state = self.tables, self.state()
        jobs, servers = state.jobs, tables.array("servers")
        yield from (jobs.source, jobs.number, jobs.event, jobs.time, jobs.station, jobs.server)
        yield from (jobs.created, jobs.arrived)
        pools = list(self._model.pools)
        yield np.array([(job, pools.index(pool), units) for job, pool, units in state.holdings])
        yield from (tables.array("stations")["counts"], tables.array("sources")["counts"])
        yield tables.array("sources")["created"]
        yield from (servers[name] for name in ("since", *layout.SERVER_TIMES))
        levels = np.concatenate(layout.level_columns(tables))
        yield from (levels[name] for name in ("value", "since", "area", "high"))
        yield tables.array("stores")["low"]
        tallies = np.concatenate(layout.tally_columns(tables))
        yield from (tallies[name] for name in ("offered", "count", "total", "low", "high"))
        centre = tallies["centre"]
        # This is the sum of the squared observations, which does not depend on the centre.
        yield tallies["squares"] + centre * (2 * tallies["deviations"] + tallies["count"] * centre)
        octaves = tables.array("octaves")
        cells = octaves[octaves.nonzero()[0], np.newaxis] + np.arange(CELLS_PER_OCTAVE)
        others = [tables.array(name) for name in ("within", "periods", "period_within")]
        for table in (tables.array("cells")[cells], *others):
            yield from (table[name] for name in table.dtype.names or ())


def periods_before(time: float, every: Fraction) -> int:
    """How many whole periods lie between 0 and `time`, which is read as the decimal that it prints as."""
    return math.floor(Fraction(repr(float(time))) / every)


def _checked_columns(records: Records) -> list[NDArray[Any]]:
    """The columns as machine code expects them, whatever an outside kernel has put into `records`."""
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
        changed = given[columns[-1] != given]
        if name != "time" and changed.size:
            raise ModelError(f"a record has the {name} {changed[0]}, which the model does not have")
    return columns


class UnitChanges:
    """Follows the units held of each pool, and the level of each stock, from their `initial` values."""

    def __init__(self, model: Model):
        self.names = [*model.pools, *model.stocks]
        self._ledger = Ledger(model)
        self._ledger.log_changes()
        self.initial = self._ledger.tables.array("stores")["level"]["value"].copy()

    def __call__(self, records: Records) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
        """For each change that the next records make: its time, its position in `names`, and its size."""
        self._ledger.add(records)
        changes = self._ledger.take_changes()
        return changes["time"], changes["store"], changes["units"]
