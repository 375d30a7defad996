"""A whole model, with the same names as in a model file."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, PlainValidator, PrivateAttr

from worldviews.errors import KeyPath, ModelError, refuse, suggest
from worldviews.model.duration import Duration
from worldviews.model.logs import in_order_of_arrival, ticks_needed
from worldviews.model.sources_and_stations import (
    EXIT,
    Breakdown,
    BySource,
    Count,
    Routed,
    Source,
    Station,
    Units,
)
from worldviews.model.table import Table, word
from worldviews.rules import fields, limits
from worldviews.rules.fields import FrozenMap
from worldviews.rules.keys import TABLES as TABLES
from worldviews.rules.steps import DEFAULT_TIES, TIMED_STEPS
from worldviews.support.files import StrPath, whole_file

GENERATORS = ("pcg64", "marse-roberts")


class Congruential(Table):
    """z ← (multiplier · z + increment) mod modulus."""

    multiplier: Annotated[int, PlainValidator(fields.whole(1, 2**128))]
    increment: Annotated[int, PlainValidator(fields.whole(0, 2**128))] = 0
    modulus: Annotated[int, PlainValidator(fields.whole(2, 2**128))]

    def _check(self) -> None:
        for key in ("multiplier", "increment"):
            if getattr(self, key) >= self.modulus:
                raise refuse(getattr(self, key), f"must be below the modulus, {self.modulus}", key)


def generator_of(value: Any) -> str | Congruential:
    if isinstance(value, Congruential | Mapping):
        return Congruential.from_dict(value)
    return fields.choice(*GENERATORS)(value)


__all__ = ["EXIT", "FORMAT", "Breakdown", "BySource", "Model", "Routed", "Source", "Station"]

T = TypeVar("T")

FORMAT = 1


def _ties(value: Any) -> tuple[str, ...]:
    order = fields.array(fields.choice(*TIMED_STEPS))(value)
    if len(set(order)) < len(order) or not set(DEFAULT_TIES) <= set(order):
        optional = " or ".join(step for step in TIMED_STEPS if step not in DEFAULT_TIES)
        raise refuse(value, f"must list each of {', '.join(DEFAULT_TIES)} once, and may list {optional}")
    return order


def _format(value: Any) -> int:
    if fields.whole(1)(value) > FORMAT:
        raise refuse(value, f"this version of worldviews reads format {FORMAT}; upgrade it")
    return FORMAT


def _groups(value: Any) -> tuple[tuple[str, ...], ...]:
    groups = list(value) if fields.is_array(value) else [value]
    if not all(fields.is_array(group) for group in groups):
        raise refuse(value, 'must be a list of groups of stations, such as [["a", "b"]]')
    return fields.array(fields.array(fields.name))(groups) if groups else ()


def _numbers(item: Callable[[Any], float]) -> PlainValidator:
    """One number or a list of them, which may be empty. Each is kept once."""

    def validate(value: Any) -> tuple[float, ...]:
        if not fields.is_array(value):
            return (item(value),)
        return tuple(dict.fromkeys(fields.at(index, item, entry) for index, entry in enumerate(value)))

    return PlainValidator(validate)


def _percent(value: Any) -> float:
    if not 0 <= fields.real(value) <= 100:
        raise refuse(value, "must be from 0 to 100; write 90 for the 90th percentile")
    return fields.real(value)


def _not_shares(percents: tuple[float, ...]) -> tuple[float, ...]:
    """Whoever asks for nothing above 0.9 is thinking of quantiles, and would be given nearly the least."""
    if 0 < (highest := max(percents, default=0)) < 1:
        way_out = f"write {100 * highest:g}, or add a higher one such as 50 if you mean so low a percentile"
        raise refuse(highest, f"is a percentage, not a share; {way_out}")
    return percents


def _durations_in(table: Table, path: KeyPath) -> Iterator[tuple[KeyPath, Duration]]:
    for key, value in vars(table).items():
        if isinstance(value, Duration):
            found: Iterable[tuple[KeyPath, Duration]] = [((*path, key), value)]
        elif isinstance(value, tuple) and value and isinstance(value[0], Duration):
            found = (((*path, key, index), part) for index, part in enumerate(value))
        else:
            continue
        for place, duration in found:
            yield place, duration
            yield from _durations_in(duration, place)


class Model(Table):
    """A whole model: immutable, hashable and valid. Tables may be given as objects or as dicts."""

    table_name = "top"

    format: Annotated[int, PlainValidator(_format)] = FORMAT
    name: Annotated[str, PlainValidator(fields.text)] = "model"
    description: Annotated[str | None, PlainValidator(fields.text)] = None
    until: Annotated[float | None, PlainValidator(fields.absent_if_infinite(fields.non_negative))] = None
    departures: Count = None
    warmup: Annotated[float, PlainValidator(fields.non_negative)] = 0.0
    within: Annotated[tuple[float, ...], _numbers(fields.non_negative)] = ()
    percentiles: Annotated[tuple[float, ...], _numbers(_percent), AfterValidator(_not_shares)] = ()
    include_reneged: Annotated[bool, PlainValidator(fields.flag)] = False
    waits_by_source: Annotated[bool, PlainValidator(fields.flag)] = False
    every: Annotated[float | None, PlainValidator(fields.positive)] = None
    seed: Annotated[int, PlainValidator(fields.whole(0, 2**64 - 1))] = 1
    generator: Annotated[str | Congruential, PlainValidator(generator_of)] = GENERATORS[0]
    resolution: Annotated[float | None, PlainValidator(fields.positive)] = None
    ticks_per_unit: Annotated[int, PlainValidator(fields.whole(1))] = 1
    ties: Annotated[tuple[str, ...], PlainValidator(_ties)] = DEFAULT_TIES
    jockeying: Annotated[tuple[tuple[str, ...], ...], PlainValidator(_groups)] = ()
    # `None` means "jobs". It is kept apart so that a warning can tell whether the user has chosen.
    shortest_by: Annotated[str | None, word("top", "shortest_by")] = None
    crews: Units = FrozenMap()
    pools: Units = FrozenMap()
    stocks: Annotated[Mapping[str, int], PlainValidator(fields.named(fields.whole(0)))] = FrozenMap()
    sources: Annotated[Mapping[str, Source], PlainValidator(fields.named(Source.from_dict, limits.SOURCES))]
    stations: Annotated[Mapping[str, Station], PlainValidator(fields.named(Station.from_dict))]

    _file: str | None = PrivateAttr(default=None)
    _derived: dict[object, Any] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **keys: Any):
        # A newer format may have keys unknown here; the version is then the real cause.
        if keys.get("format") is not None:
            fields.at("format", _format, keys["format"])
        super().__init__(**keys)
        ticks = ticks_needed(self.ticks_per_unit, self.sources, (found for _, found in self.durations()))
        vars(self).update(in_order_of_arrival(self.sources, self.stations), ticks_per_unit=ticks)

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
        copy._derived = {}  # `model_copy(update=...)` may change it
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
            for key, units in (("take", station.take), ("give", station.give)):
                for name, count in units.items():
                    path = ("stations", place, key, name)
                    if name not in self.pools and name not in self.stocks:
                        known = [*self.pools, *self.stocks]
                        way_out = suggest(name, known) if known else "add it under [pools] or [stocks]"
                        raise refuse(count, f"there is no such pool or stock; {way_out}", *path)
                    if key == "take" and count > self.pools.get(name, count):
                        problem = f"is more than the pool's {self.pools[name]}; take fewer, or enlarge it"
                        raise refuse(count, problem, *path)

    def _check_groups(self) -> None:
        grouped: set[str] = set()
        for index, group in enumerate(self.jockeying):
            for name in group:
                if name not in self.stations:
                    problem = f"there is no such station; {suggest(name, self.stations)}"
                elif name in grouped:
                    problem = "is listed twice; a station can be in one group, once"
                elif self.stations[name].servers == math.inf:
                    problem = "has inf servers, so its queue has no length to compare; give it a whole number"
                else:
                    grouped.add(name)
                    continue
                raise refuse(name, problem, "jockeying", index)

    def _check_names(self, path: KeyPath, table: Table) -> None:
        def need(kind: str, name: str, known: Mapping[str, Any], key: str, *more: str) -> None:
            if name not in known and name not in more:
                raise refuse(name, f"there is no such {kind}; {suggest(name, [*known, *more])}", *path, key)

        if isinstance(table, Routed):
            for name in [table.to] if isinstance(table.to, str) else table.to or ():
                need("station", name, self.stations, "to", *([] if isinstance(table, Source) else [EXIT]))
            for name in table.to_shortest or ():
                need("station", name, self.stations, "to_shortest")
        if isinstance(table, Station | Breakdown) and table.crew is not None:
            need("crew in [crews]", table.crew, self.crews, "crew")
        if isinstance(table, Station):
            for name in table.by_source:
                need("source", name, self.sources, "by_source")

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
        with whole_file(path) as file:
            file.write(json.dumps(self.to_dict(), indent=2) + "\n" if as_json else self.to_toml())
