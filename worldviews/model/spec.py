"""A whole model, with the same names as in a model file, and the checks that span its tables."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, PrivateAttr

from worldviews.errors import KeyPath, ModelError, bad_value, spelling_hint
from worldviews.model.duration import Duration
from worldviews.model.logs import in_order_of_arrival, ticks_needed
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

FORMAT = 1
GENERATORS = ("pcg64", "marse-roberts")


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
    """The name of a generator, or the constants of a congruential one."""
    if isinstance(value, Congruential | Mapping):
        return Congruential.from_dict(value)
    return fields.choice(*GENERATORS)(value)


def _ties(value: Any) -> tuple[str, ...]:
    order = fields.array(fields.choice(*TIMED_STEPS))(value)
    if len(set(order)) < len(order) or not set(DEFAULT_TIES) <= set(order):
        optional = " or ".join(step for step in TIMED_STEPS if step not in DEFAULT_TIES)
        raise bad_value(value, f"must list each of {', '.join(DEFAULT_TIES)} once, and may list {optional}")
    return order


def _format(value: Any) -> int:
    if fields.whole(1)(value) > FORMAT:
        raise bad_value(value, f"this version of worldviews reads format {FORMAT}; upgrade it")
    return FORMAT


def _groups(value: Any) -> tuple[tuple[str, ...], ...]:
    """The groups of stations among which jobs jockey."""
    groups = list(value) if fields.is_array(value) else [value]
    if not groups:
        return ()
    if not all(fields.is_array(group) for group in groups):
        raise bad_value(value, 'must be a list of groups of stations, such as [["a", "b"]]')
    return fields.array(fields.array(fields.name))(groups)


def _numbers(item: Callable[[Any], float]) -> Callable[[Any], tuple[float, ...]]:
    """One number or a list of them, which may be empty. Each is kept once."""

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


def _not_shares(percents: tuple[float, ...]) -> tuple[float, ...]:
    """Refuse percentiles that are all below 1, since 0.9 is nearly always a mistake for 90."""
    highest = max(percents, default=0)
    if 0 < highest < 1:
        way_out = f"write {100 * highest:g}, or add a higher one such as 50 if you mean so low a percentile"
        raise bad_value(highest, f"is a percentage, not a share; {way_out}")
    return percents


def _durations_in(table: Table, path: KeyPath) -> Iterator[tuple[KeyPath, Duration]]:
    """The durations in the keys of `table`, each followed by its own parts."""
    found: dict[KeyPath, Any] = {}
    for key, value in vars(table).items():
        if isinstance(value, Duration):
            found[(*path, key)] = value
        elif isinstance(value, tuple) and value and isinstance(value[0], Duration):
            for index, part in enumerate(value):
                found[(*path, key, index)] = part
    for place, duration in found.items():
        yield place, duration
        yield from _durations_in(duration, place)


def _check_exists(kind: str, name: str, known: Collection[str], path: KeyPath) -> None:
    if name not in known:
        raise bad_value(name, f"there is no such {kind}; {spelling_hint(name, known)}", *path)


class Model(Table):
    """A whole model: immutable, hashable and valid. Tables may be given as objects or as dicts."""

    table_name = "top"

    format: Annotated[int, Key(_format)] = FORMAT
    name: Annotated[str, Key(fields.text)] = "model"
    description: Annotated[str | None, Key(fields.text)] = None
    until: Annotated[float | None, Key(fields.absent_if_infinite(fields.non_negative), time=True)] = None
    departures: Annotated[
        int | None, Key(fields.absent_if_infinite(fields.whole(1)), feature="departures")
    ] = None
    warmup: Annotated[float, Key(fields.non_negative, time=True)] = 0.0
    within: Annotated[tuple[float, ...], Key(_numbers(fields.non_negative), time=True)] = ()
    percentiles: Annotated[tuple[float, ...], Key(_numbers(_percent)), AfterValidator(_not_shares)] = ()
    include_reneged: Annotated[bool, Key(fields.flag)] = False
    waits_by_source: Annotated[bool, Key(fields.flag)] = False
    every: Annotated[float | None, Key(fields.positive, time=True)] = None
    seed: Annotated[int, Key(fields.whole(0, 2**64 - 1))] = 1
    generator: Annotated[str | Congruential, Key(generator_of)] = GENERATORS[0]
    resolution: Annotated[float | None, Key(fields.positive, feature="resolution", time=True)] = None
    ticks_per_unit: Annotated[int, Key(fields.whole(1))] = 1
    ties: Annotated[tuple[str, ...], Key(_ties, feature="ties")] = DEFAULT_TIES
    jockeying: Annotated[tuple[tuple[str, ...], ...], Key(_groups, feature="jockeying")] = ()
    # The default is `None` and not "jobs", so that a warning can tell whether the user has chosen.
    shortest_by: Annotated[
        str | None, Key.one_of("jobs", "excess", feature="shortest_by", implied="jobs")
    ] = None
    crews: Annotated[Mapping[str, int], Key(fields.unit_counts)] = FrozenMap()
    pools: Annotated[Mapping[str, int], Key(fields.unit_counts, feature="pools")] = FrozenMap()
    stocks: Annotated[Mapping[str, int], Key(fields.named(fields.whole(0)), feature="stocks")] = FrozenMap()
    sources: Annotated[Mapping[str, Source], Key(fields.named(Source.from_dict, limits.SOURCES))]
    stations: Annotated[Mapping[str, Station], Key(fields.named(Station.from_dict))]

    _file: str | None = PrivateAttr(default=None)
    _derived: dict[object, Any] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **keys: Any):
        # A newer format may have keys unknown here; the version is then the real cause.
        if keys.get("format") is not None:
            fields.validate_at("format", _format, keys["format"])
        super().__init__(**keys)
        # Data files can change these keys, and pydantic lets no frozen field be assigned.
        durations = (duration for _, duration in self.durations())
        vars(self)["ticks_per_unit"] = ticks_needed(self.ticks_per_unit, self.sources, durations)
        vars(self).update(in_order_of_arrival(self.sources, self.stations))

    @property
    def file(self) -> str | None:
        """The file that this model was read from, for messages. It has no part in equality."""
        return self._file

    def derived(self, fact: Callable[["Model"], T]) -> T:
        """`fact(self)`, worked out once. The caller must not change it."""
        # Every replication asks several times, and pydantic is slow to find a private attribute.
        known = (self.__pydantic_private__ or {})["_derived"]
        if fact not in known:
            known[fact] = fact(self)
        found: T = known[fact]
        return found

    def __copy__(self) -> Self:
        copy = super().__copy__()
        copy._derived = {}  # the facts may not hold once `model_copy(update=...)` has changed the copy
        return copy

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        # What was derived may point into memory that belongs to this model, as a compiled simulation does.
        return Table.__deepcopy__(self.__copy__(), memo)

    def __getstate__(self) -> dict[Any, Any]:
        return Table.__getstate__(self.__copy__())

    def from_file(self, file: str | None) -> Self:
        """A copy whose messages name `file`."""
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
        self._check_units()
        self._check_groups()

    def _check_units(self) -> None:
        for name in self.stocks:
            if name in self.pools:
                raise ModelError("is the name of a pool too; rename one of them", ("stocks", name))
        for place, station in self.stations.items():
            for name, count in station.take.items():
                path = ("stations", place, "take", name)
                self._check_pool_or_stock(name, count, path)
                if name in self.pools and count > self.pools[name]:
                    problem = f"is more than the pool's {self.pools[name]}; take fewer, or enlarge it"
                    raise bad_value(count, problem, *path)
            for name, count in station.give.items():
                self._check_pool_or_stock(name, count, ("stations", place, "give", name))

    def _check_pool_or_stock(self, name: str, count: int, path: KeyPath) -> None:
        if name not in self.pools and name not in self.stocks:
            known = [*self.pools, *self.stocks]
            way_out = spelling_hint(name, known) if known else "add it under [pools] or [stocks]"
            raise bad_value(count, f"there is no such pool or stock; {way_out}", *path)

    def _check_groups(self) -> None:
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
        named = [table.to] if isinstance(table.to, str) else list(table.to or ())
        for name in named:
            if name not in self.stations:
                places = [*self.stations] if isinstance(table, Source) else [*self.stations, EXIT]
                _check_exists("station", name, places, (*path, "to"))
        for name in table.to_shortest or ():
            _check_exists("station", name, self.stations, (*path, "to_shortest"))

    def tables(self) -> Iterator[tuple[tuple[str, ...], Table]]:
        """Every source and station, and every table within them but the durations, with its path."""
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
            for source_name, own in station.by_source.items():
                yield ("stations", name, "by_source", source_name), own

    def durations(self) -> Iterator[tuple[KeyPath, Duration]]:
        """Every duration with its key's path: those of each server, and the parts of others, too."""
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


# The vocabulary of models: every key, by the name of its table and its own, as in `TABLES["station"]["to"]`.
TABLES: dict[str, dict[str, Key]] = {
    table.table_name: keys_of(table)
    for table in (Model, Source, Profile, Station, BySource, Shifts, Breakdown, Duration)
}
