"""`Model`, the top-level table of a model file, and the checks that involve several of its tables.

Begin at `Model`; most functions above it validate single keys. Each field is a key that docs/model-format.md
describes. It is annotated with a `Key`, whose first argument is the validator. `time` marks a value that is a
time, and `feature` names what a kernel (a simulator) must support to run a model that uses the key. Once
every field is valid, the base class `Table` calls `_check`.

A `Duration` is a constant or a distribution, such as a service time. A *path* says where a value is in the
file, as in `("stations", "desk", "service")`.
"""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, PrivateAttr

from worldviews.errors import KeyPath, ModelError, bad_value, spelling_hint
from worldviews.model.duration import Duration
from worldviews.model.logs import match_rows_to_arrivals, ticks_needed
from worldviews.model.sources_and_stations import (
    EXIT,
    Breakdown,
    BySource,
    Profile,
    Routed,
    Shifts,
    Source,
    Station,
)
from worldviews.model.table import Key, Table, keys_of
from worldviews.rules import fields, limits
from worldviews.rules.fields import FrozenMap
from worldviews.rules.steps import DEFAULT_TIES, TIMED_STEPS
from worldviews.support.files import StrPath, atomic_write

__all__ = ["EXIT", "FORMAT", "TABLES", "Breakdown", "BySource", "Model", "Routed", "Source", "Station"]

T = TypeVar("T")

FORMAT = 1  # the newest version of the model file format
GENERATORS = ("pcg64", "marse-roberts")  # the named random number generators; the first is the default


class Congruential(Table):
    """A linear congruential generator: z ← (multiplier · z + increment) mod modulus."""

    multiplier: Annotated[int, Key(fields.whole(1, 2**128))]
    increment: Annotated[int, Key(fields.whole(0, 2**128))] = 0
    modulus: Annotated[int, Key(fields.whole(2, 2**128))]

    def _check(self) -> None:
        for key in ("multiplier", "increment"):
            if getattr(self, key) >= self.modulus:
                raise bad_value(getattr(self, key), f"must be below the modulus, {self.modulus}", key)


def generator_of(value: Any) -> str | Congruential:
    """Validate the key `generator`: the name of a generator, or the constants of a congruential one."""
    if isinstance(value, Congruential | Mapping):
        return Congruential.from_dict(value)
    return fields.choice(*GENERATORS)(value)


def _ties(value: Any) -> tuple[str, ...]:
    """Validate the key `ties`, which orders the steps whose timers are due at the same time."""
    order = fields.array(fields.choice(*TIMED_STEPS))(value)
    has_repeats = len(set(order)) < len(order)
    if has_repeats or not set(DEFAULT_TIES) <= set(order):
        optional = " or ".join(step for step in TIMED_STEPS if step not in DEFAULT_TIES)
        raise bad_value(value, f"must list each of {', '.join(DEFAULT_TIES)} once, and may list {optional}")
    return order


def _format(value: Any) -> int:
    if fields.whole(1)(value) > FORMAT:
        raise bad_value(value, f"this version of worldviews reads format {FORMAT}; upgrade it")
    return FORMAT


def _jockeying_groups(value: Any) -> tuple[tuple[str, ...], ...]:
    """Validate the key `jockeying`, which lists the groups of stations within which jobs change queues."""
    groups = list(value) if fields.is_array(value) else [value]
    if not groups:
        return ()
    if not all(fields.is_array(group) for group in groups):
        raise bad_value(value, 'must be a list of groups of stations, such as [["a", "b"]]')
    return fields.array(fields.array(fields.name))(groups)


def _number_or_list(item: Callable[[Any], float]) -> Callable[[Any], tuple[float, ...]]:
    """Return a validator of one number or a list of numbers, each of which must pass `item`.

    The list may be empty, and repeated numbers are dropped.
    """

    def validate(value: Any) -> tuple[float, ...]:
        if not fields.is_array(value):
            return (item(value),)
        numbers = [fields.validate_at(index, item, entry) for index, entry in enumerate(value)]
        return tuple(dict.fromkeys(numbers))

    return validate


def _percent(value: Any) -> float:
    if not 0 <= fields.real(value) <= 100:
        raise bad_value(value, "must be from 0 to 100; write 90 for the 90th percentile")
    return fields.real(value)


def _refuse_fractions(percents: tuple[float, ...]) -> tuple[float, ...]:
    """Refuse percentiles that are all below 1, since 0.9 is nearly always a mistake for 90."""
    highest = max(percents, default=0)
    if 0 < highest < 1:
        hint = f"write {100 * highest:g}, or add a higher one such as 50 if you mean so low a percentile"
        raise bad_value(highest, f"is a percentage, not a share; {hint}")
    return percents


def _durations_in(table: Table, path: KeyPath) -> Iterator[tuple[KeyPath, Duration]]:
    """Yield each duration in `table` with its path, and then its parts if it is a sum or a mixture."""
    found: dict[KeyPath, Any] = {}
    for key, value in vars(table).items():
        if isinstance(value, Duration):
            found[(*path, key)] = value
        elif isinstance(value, tuple) and value and isinstance(value[0], Duration):
            for index, part in enumerate(value):
                found[(*path, key, index)] = part
    for duration_path, duration in found.items():
        yield duration_path, duration
        yield from _durations_in(duration, duration_path)


def _check_exists(kind: str, name: str, known: Collection[str], path: KeyPath) -> None:
    """Raise an error at `path` unless `name` is `known`. `kind` is a noun such as "station"."""
    if name not in known:
        raise bad_value(name, f"there is no such {kind}; {spelling_hint(name, known)}", *path)


class Model(Table):
    """A whole model: immutable, hashable and valid. Tables may be given as objects or as dicts."""

    table_name = "top"  # the keys of this table stand at the top level of the file

    format: Annotated[int, Key(_format)] = FORMAT
    name: Annotated[str, Key(fields.text)] = "model"
    description: Annotated[str | None, Key(fields.text)] = None
    # The time at which the run ends.
    until: Annotated[float | None, Key(fields.absent_if_infinite(fields.non_negative), time=True)] = None
    # The run ends when this many jobs have exited.
    departures: Annotated[
        int | None, Key(fields.absent_if_infinite(fields.whole(1)), feature="departures")
    ] = None
    # The time before which no statistics are gathered.
    warmup: Annotated[float, Key(fields.non_negative, time=True)] = 0.0
    # The next five keys ask for more statistics:
    # - `within` lists waits, and gives the share of jobs that start within each;
    # - `percentiles` gives those percentiles of the waits and times, such as the 90th;
    # - `include_reneged` adds the waits of the jobs that gave up;
    # - `waits_by_source` gives each station's waits separately for the jobs of each source;
    # - `every` cuts the run into periods of that length, and gives figures for each.
    within: Annotated[tuple[float, ...], Key(_number_or_list(fields.non_negative), time=True)] = ()
    percentiles: Annotated[
        tuple[float, ...], Key(_number_or_list(_percent)), AfterValidator(_refuse_fractions)
    ] = ()
    include_reneged: Annotated[bool, Key(fields.flag)] = False
    waits_by_source: Annotated[bool, Key(fields.flag)] = False
    every: Annotated[float | None, Key(fields.positive, time=True)] = None
    seed: Annotated[int, Key(fields.whole(0, 2**64 - 1))] = 1
    generator: Annotated[str | Congruential, Key(generator_of)] = GENERATORS[0]
    # If given, all times are rounded to multiples of this.
    resolution: Annotated[float | None, Key(fields.positive, feature="resolution", time=True)] = None
    # Kernels count time in ticks. In a model in minutes, 60 here makes every second a whole number of ticks.
    ticks_per_unit: Annotated[int, Key(fields.whole(1))] = 1
    ties: Annotated[tuple[str, ...], Key(_ties, feature="ties")] = DEFAULT_TIES
    jockeying: Annotated[tuple[tuple[str, ...], ...], Key(_jockeying_groups, feature="jockeying")] = ()
    # How jobs compare stations to pick the shortest queue: by their "jobs", or by the "excess" of jobs over
    # servers. `None` acts as "jobs", but shows that the user has not chosen. The user is then warned if the
    # stations differ in size.
    shortest_by: Annotated[
        str | None, Key.one_of("jobs", "excess", feature="shortest_by", implied="jobs")
    ] = None
    # The size of each crew (people whom stations share), pool (units that jobs borrow) and stock (units that
    # jobs use up or make).
    crews: Annotated[Mapping[str, int], Key(fields.unit_counts)] = FrozenMap()
    pools: Annotated[Mapping[str, int], Key(fields.unit_counts, feature="pools")] = FrozenMap()
    stocks: Annotated[Mapping[str, int], Key(fields.named(fields.whole(0)), feature="stocks")] = FrozenMap()
    sources: Annotated[Mapping[str, Source], Key(fields.named(Source.from_dict, limits.SOURCES))]
    stations: Annotated[Mapping[str, Station], Key(fields.named(Station.from_dict))]

    _file: str | None = PrivateAttr(default=None)
    _derived: dict[object, Any] = PrivateAttr(default_factory=dict)  # the cache of `derived`

    def __init__(self, /, **keys: Any):
        # The format is checked first. A file of a newer format may have keys that are unknown here, and the
        # user should then be told to upgrade, not that a key is misspelt.
        if keys.get("format") is not None:
            fields.validate_at("format", _format, keys["format"])
        super().__init__(**keys)
        # A model that reads data files needs two adjustments. The times may need a finer tick. And if the
        # arrival times were sorted or filtered, the service times from the same rows must be treated alike.
        # The model is frozen, so the adjusted keys are written straight into its `vars`.
        durations = (duration for _, duration in self.durations())
        vars(self)["ticks_per_unit"] = ticks_needed(self.ticks_per_unit, self.sources, durations)
        vars(self).update(match_rows_to_arrivals(self.sources, self.stations))

    @property
    def file(self) -> str | None:
        """The file that this model was read from, for messages. It has no part in equality."""
        return self._file

    def derived(self, fact: Callable[["Model"], T]) -> T:
        """Return `fact(self)`, which is computed only once for each model.

        `fact` is any function or class that takes a model. All callers share the result, so none may change
        it.
        """
        # This is `self._derived`. Pydantic's own lookup is slow, and every replication calls this method.
        cache = (self.__pydantic_private__ or {})["_derived"]
        if fact not in cache:
            cache[fact] = fact(self)
        found: T = cache[fact]
        return found

    def __copy__(self) -> Self:
        copy = super().__copy__()
        copy._derived = {}  # `model_copy(update=...)` may change the copy, which would outdate the cache
        return copy

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        # The cache may hold a compiled simulation, which points into raw memory and cannot be copied or
        # pickled. So this method and the next work on a shallow copy, whose cache is empty.
        return Table.__deepcopy__(self.__copy__(), memo)

    def __getstate__(self) -> dict[Any, Any]:
        return Table.__getstate__(self.__copy__())

    def from_file(self, file: str | None) -> Self:
        """Return a copy that is marked as coming from `file`, for its error messages. No file is read."""
        copy = self.model_copy()
        copy._file = file
        return copy

    def replace(self, **changes: Any) -> Self:
        return super().replace(**changes).from_file(self.file)

    def _check(self) -> None:
        for key, tables in (("sources", self.sources), ("stations", self.stations)):
            if not tables:
                raise ModelError(f"is empty; add a table such as [{key}.first]", (key,))
        servers = sum(station.servers for station in self.stations.values() if station.servers < math.inf)
        if servers > limits.SERVERS:
            raise ModelError(
                f"have {servers:,} servers in all; the limit is {limits.SERVERS:,}", ("stations",)
            )
        for name in self.stations:
            if name.lower() == EXIT:
                raise ModelError('"exit" means leaving the system; rename the station', ("stations", name))
        for path, table in self.tables():
            self._check_names(path, table)
        self._check_pools_and_stocks()
        self._check_jockeying_groups()

    def _check_pools_and_stocks(self) -> None:
        for name in self.stocks:
            if name in self.pools:
                raise ModelError("is the name of a pool too; rename one of them", ("stocks", name))
        for station_name, station in self.stations.items():
            for name, count in station.take.items():
                path = ("stations", station_name, "take", name)
                self._check_pool_or_stock(name, count, path)
                if name in self.pools and count > self.pools[name]:
                    problem = f"is more than the pool's {self.pools[name]}; take fewer, or enlarge it"
                    raise bad_value(count, problem, *path)
            for name, count in station.give.items():
                self._check_pool_or_stock(name, count, ("stations", station_name, "give", name))

    def _check_pool_or_stock(self, name: str, count: int, path: KeyPath) -> None:
        """Refuse a `take` or a `give` of `count` units of `name`, if no pool or stock has that name."""
        if name not in self.pools and name not in self.stocks:
            known = [*self.pools, *self.stocks]
            hint = spelling_hint(name, known) if known else "add it under [pools] or [stocks]"
            raise bad_value(count, f"there is no such pool or stock; {hint}", *path)

    def _check_jockeying_groups(self) -> None:
        grouped: set[str] = set()
        for index, group in enumerate(self.jockeying):
            path = ("jockeying", index)
            for name in group:
                _check_exists("station", name, self.stations, path)
                if name in grouped:
                    raise bad_value(name, "is listed twice; a station can be in one group, once", *path)
                if self.stations[name].servers == math.inf:
                    problem = "has inf servers, so its queue has no length to compare; give it a whole number"
                    raise bad_value(name, problem, *path)
                grouped.add(name)

    def _check_names(self, path: KeyPath, table: Table) -> None:
        """Refuse a station, crew or source that `table` names and the model lacks."""
        if isinstance(table, Routed):
            self._check_route(path, table)
        if isinstance(table, Station | Breakdown) and table.crew is not None:
            _check_exists("crew in [crews]", table.crew, self.crews, (*path, "crew"))
        if isinstance(table, Station):
            for name in table.by_source:
                _check_exists("source", name, self.sources, (*path, "by_source"))

    def _check_route(self, path: KeyPath, table: Routed) -> None:
        # `to` is one name, a table of probabilities by name, or `None`.
        named = [table.to] if isinstance(table.to, str) else list(table.to or ())
        for name in named:
            if name not in self.stations:
                # A station may send its jobs to the exit, but a source may not.
                places = [*self.stations] if isinstance(table, Source) else [*self.stations, EXIT]
                _check_exists("station", name, places, (*path, "to"))
        for name in table.to_shortest or ():
            _check_exists("station", name, self.stations, (*path, "to_shortest"))

    def tables(self) -> Iterator[tuple[tuple[str, ...], Table]]:
        """Yield each source and station with its path, and each table within them that is not a duration."""
        for name, source in self.sources.items():
            yield ("sources", name), source
            if source.profile is not None:
                yield ("sources", name, "profile"), source.profile
        for name, station in self.stations.items():
            yield ("stations", name), station
            if station.shifts is not None:
                yield ("stations", name, "shifts"), station.shifts
            if station.breakdown is not None:
                yield ("stations", name, "breakdown"), station.breakdown
            for source_name, overrides in station.by_source.items():
                yield ("stations", name, "by_source", source_name), overrides

    def durations(self) -> Iterator[tuple[KeyPath, Duration]]:
        """Yield each duration in the model with its path, including the parts of sums and mixtures."""
        for path, table in self.tables():
            yield from _durations_in(table, path)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "name": self.name} | super().to_dict()

    def to_toml(self) -> str:
        """The text of a model file that reads back equal, with the values of data files written in."""
        import tomli_w

        return tomli_w.dumps(self.to_dict(), indent=2)

    def save(self, path: StrPath) -> None:
        """Write the model as JSON if `path` ends in `.json`, else as TOML."""
        as_json = str(path).lower().endswith(".json")
        with atomic_write(path) as file:
            file.write(json.dumps(self.to_dict(), indent=2) + "\n" if as_json else self.to_toml())


# The declaration of every key, by the table's name and then the key's, as in `TABLES["station"]["to"]`.
TABLES: dict[str, dict[str, Key]] = {
    table.table_name: keys_of(table)
    for table in (Model, Source, Profile, Station, BySource, Shifts, Breakdown, Duration)
}
