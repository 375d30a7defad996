"""The tables of a model, with the same names as in a model file."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import PlainValidator, PrivateAttr

from worldviews.datafiles import columns as data
from worldviews.errors import KeyPath, ModelError, refuse, suggest
from worldviews.model.duration import Duration, finite_duration
from worldviews.model.generator import GENERATORS, Congruential, generator_of
from worldviews.model.table import Table, plain
from worldviews.rules import fields, limits
from worldviews.rules.fields import FrozenMap
from worldviews.rules.keys import TABLES
from worldviews.rules.steps import DEFAULT_TIES
from worldviews.support.files import StrPath, whole_file

T = TypeVar("T")

FORMAT = 1
EXIT = "exit"


def _place(value: Any) -> str:
    name = fields.name(value)
    return EXIT if name.lower() == EXIT else name


def _destination(value: Any) -> str | FrozenMap[float]:
    if isinstance(value, str):
        return _place(value)
    if not isinstance(value, Mapping):
        raise refuse(value, 'must be a station\'s name, "exit" or a table of probabilities')
    shares = fields.named(fields.non_negative, limits.STATIONS + 1)(value)
    places = FrozenMap({_place(name): share for name, share in shares.items()})
    total = math.fsum(places.values())
    if abs(total - 1) > 1e-9:
        raise refuse(value, f"the probabilities sum to {total:.10g}; make them sum to 1")
    return places


def _times(value: Any) -> tuple[float, ...]:
    def listed(time: Any) -> float:
        if hasattr(time, "isoformat") or (isinstance(time, str) and (":" in time or time.count("-") == 2)):
            raise refuse(time, 'dates need a unit; write times = { values = [...], unit = "minutes" }')
        return fields.non_negative(time)

    times = fields.array(listed)(data.read_times(value) if isinstance(value, Mapping) else value)
    for index in range(1, len(times)):
        if times[index] < times[index - 1]:
            problem = f"is before the time ahead of it, {plain(times[index - 1])}; sort the times"
            raise refuse(plain(times[index]), problem, index)
    return times


def _ties(value: Any) -> tuple[str, ...]:
    order = fields.array(fields.choice(*DEFAULT_TIES))(value)
    if sorted(order) != sorted(DEFAULT_TIES):
        raise refuse(value, f"must list each of {', '.join(DEFAULT_TIES)} once")
    return order


def _format(value: Any) -> int:
    if fields.whole(1)(value) > FORMAT:
        raise refuse(value, f"this version of worldviews reads format {FORMAT}; upgrade it")
    return FORMAT


def _word(table: str, key: str) -> PlainValidator:
    return PlainValidator(fields.choice(*TABLES[table][key].words))


_Duration = Annotated[Duration, PlainValidator(finite_duration)]
_OptionalDuration = Annotated[Duration | None, PlainValidator(finite_duration)]
_DurationOrNever = Annotated[Duration | None, PlainValidator(Duration.of)]
_Count = Annotated[int | None, PlainValidator(fields.absent_if_infinite(fields.whole(1)))]
_Crew = Annotated[str | None, PlainValidator(fields.name)]


class Routed(Table):
    """A table that says where jobs go next."""

    to: Annotated[str | Mapping[str, float] | None, PlainValidator(_destination)] = None
    to_shortest: Annotated[tuple[str, ...] | None, PlainValidator(fields.array(fields.name))] = None

    @property
    def has_route(self) -> bool:
        return self.to is not None or self.to_shortest is not None

    @property
    def destinations(self) -> tuple[str, ...]:
        """The places where a job may go from here, `EXIT` among them."""
        if isinstance(self.to, Mapping):
            return tuple(place for place, share in self.to.items() if share > 0)
        return self.to_shortest or (self.to or EXIT,)

    @classmethod
    def _known_keys(cls) -> list[str]:
        return sorted(cls.model_fields, key=lambda key: key in Routed.model_fields)

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        return {key: keys[key] for key in self._known_keys() if key in keys}


class Source(Routed):
    """Where jobs come from."""

    table_name = "source"

    interarrival: _OptionalDuration = None
    first: Annotated[float | None, PlainValidator(fields.non_negative)] = None
    times: Annotated[tuple[float, ...] | None, PlainValidator(_times)] = None
    batch: Annotated[int, PlainValidator(fields.whole(1, limits.BATCH))] = 1
    limit: _Count = None
    priority: Annotated[float, PlainValidator(fields.real)] = 0.0
    due: _DurationOrNever = None

    def _check(self) -> None:
        if not self.has_route:
            raise ModelError("is missing; name the station where this source's jobs go", ("to",))
        if EXIT in self.destinations and self.to is not None:
            raise refuse(plain(self.to), "a source must lead to a station; name one", "to")

    @property
    def jobs(self) -> int | float:
        """How many jobs this source creates if the run lasts: a whole number or `inf`."""
        arrivals: int | float = math.inf
        if self.interarrival is None:
            arrivals = len(self.times) if self.times else 1
        elif self.interarrival.runs_out:
            arrivals = len(self.interarrival.written_times) + (self.first is not None)
        return min(arrivals * self.batch, self.limit or math.inf)


class BySource(Routed):
    """What replaces a station's own keys for the jobs of one source."""

    table_name = "by_source"

    service: _OptionalDuration = None
    patience: _DurationOrNever = None


class Breakdown(Table):
    """How each server of a station fails and is repaired."""

    table_name = "breakdown"

    uptime: _DurationOrNever = None
    probability: Annotated[float | None, PlainValidator(fields.non_negative)] = None
    clock: Annotated[str, _word("breakdown", "clock")] = "calendar"
    repair: _Duration
    crew: _Crew = None
    job: Annotated[str, _word("breakdown", "job")] = "resume"

    def _check(self) -> None:
        if self.probability is None:
            if self.uptime is None:
                raise ModelError("is missing; a breakdown needs uptime or probability", ("uptime",))
        elif self.probability >= 1:
            raise refuse(plain(self.probability), "must be below 1, or no job could finish", "probability")


class Station(Routed):
    """A queue with its servers."""

    table_name = "station"

    service: _Duration
    servers: Annotated[int | float, PlainValidator(fields.whole_or_infinite(limits.SERVERS))] = 1
    capacity: Annotated[int | float, PlainValidator(fields.whole_or_infinite())] = math.inf
    when_full: Annotated[str, _word("station", "when_full")] = "block"
    discipline: Annotated[str, _word("station", "discipline")] = "fifo"
    preempt: Annotated[str | None, _word("station", "preempt")] = None
    patience: _DurationOrNever = None
    crew: _Crew = None
    by_source: Annotated[Mapping[str, BySource], PlainValidator(fields.named(BySource.from_dict))] = (
        FrozenMap()
    )
    breakdown: Annotated[Breakdown | None, PlainValidator(Breakdown.from_dict)] = None

    def _check(self) -> None:
        if self.capacity < self.servers < math.inf:
            problem = f"counts the jobs in service too, so it must be at least servers, {self.servers}"
            raise refuse(self.capacity, problem, "capacity")
        if self.preempt is not None and self.discipline != "priority":
            raise refuse(self.preempt, 'needs discipline = "priority"', "preempt")
        if self.breakdown is not None and self.servers == math.inf:
            raise refuse(self.servers, "cannot go with a breakdown; give a whole number", "servers")

    def route_of(self, source: str) -> Routed:
        """The table whose `to` or `to_shortest` holds for the jobs of `source`."""
        own = self.by_source.get(source)
        return own if own is not None and own.has_route else self

    def service_of(self, source: str) -> Duration:
        own = self.by_source.get(source)
        return own.service if own is not None and own.service is not None else self.service

    def patience_of(self, source: str) -> Duration | None:
        """The patience of the jobs of `source`, or `None` if they wait for ever."""
        own = self.by_source.get(source)
        patience = own.patience if own is not None and own.patience is not None else self.patience
        return None if patience is None or patience.never else patience


class Model(Table):
    """A whole model: immutable, hashable and valid. Tables may be given as objects or as dicts."""

    table_name = "top"

    format: Annotated[int, PlainValidator(_format)] = FORMAT
    name: Annotated[str, PlainValidator(fields.text)] = "model"
    description: Annotated[str | None, PlainValidator(fields.text)] = None
    until: Annotated[float | None, PlainValidator(fields.absent_if_infinite(fields.non_negative))] = None
    departures: _Count = None
    warmup: Annotated[float, PlainValidator(fields.non_negative)] = 0.0
    seed: Annotated[int, PlainValidator(fields.whole(0, 2**64 - 1))] = 1
    generator: Annotated[str | Congruential, PlainValidator(generator_of)] = GENERATORS[0]
    resolution: Annotated[float | None, PlainValidator(fields.positive)] = None
    ties: Annotated[tuple[str, ...], PlainValidator(_ties)] = DEFAULT_TIES
    crews: Annotated[Mapping[str, int], PlainValidator(fields.named(fields.whole(1)))] = FrozenMap()
    sources: Annotated[Mapping[str, Source], PlainValidator(fields.named(Source.from_dict, limits.SOURCES))]
    stations: Annotated[Mapping[str, Station], PlainValidator(fields.named(Station.from_dict))]

    _file: str | None = PrivateAttr(default=None)
    _derived: dict[object, Any] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **keys: Any):
        # A newer format may have keys unknown here; the version is then the real cause.
        if keys.get("format") is not None:
            fields.at("format", _format, keys["format"])
        super().__init__(**keys)

    @property
    def file(self) -> str | None:
        """The file that this model was read from, for messages. It has no part in equality."""
        return self._file

    def derived(self, fact: Callable[["Model"], T]) -> T:
        """`fact(self)`, worked out once. The caller must not change it."""
        known = self._derived
        if fact not in known:
            known[fact] = fact(self)
        found: T = known[fact]
        return found

    def __copy__(self) -> Self:
        copy = super().__copy__()
        copy._derived = {}  # `model_copy(update=...)` may change it
        return copy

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
        """Every source, station, breakdown and by_source table, with its path."""
        for name, source in self.sources.items():
            yield ("sources", name), source
        for name, station in self.stations.items():
            yield ("stations", name), station
            if station.breakdown is not None:
                yield ("stations", name, "breakdown"), station.breakdown
            for source_name, own in station.by_source.items():
                yield ("stations", name, "by_source", source_name), own

    def durations(self) -> Iterator[tuple[tuple[str, ...], Duration]]:
        """Every duration, with its key's path."""
        for path, table in self.tables():
            yield from (((*path, key), value) for key, value in table if isinstance(value, Duration))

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
