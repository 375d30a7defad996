"""What changes from one period of the day to the next: servers on duty, and the rate of arrivals."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from worldviews.datafiles import columns as data
from worldviews.datafiles.columns import read_durations
from worldviews.errors import ModelError, refuse
from worldviews.model.duration import Duration, as_duration, finite_duration
from worldviews.model.table import Table, plain, word
from worldviews.rules import fields, limits
from worldviews.rules.fields import FrozenMap


def _lengths(value: Any) -> float | tuple[float, ...]:
    return fields.array(fields.positive)(value) if fields.is_array(value) else fields.positive(value)


def _expected(value: Any) -> tuple[float, ...]:
    return fields.array(fields.non_negative)(read_durations(value) if isinstance(value, Mapping) else value)


def _each(lengths: float | tuple[float, ...], periods: int, key: str) -> tuple[float, ...]:
    if not isinstance(lengths, tuple):
        return (lengths,) * periods
    if len(lengths) != periods:
        problem = f"has {len(lengths)} where {key} has {periods}; give one for each, or one number for all"
        raise refuse(plain(lengths), problem, "lengths")
    return lengths


_Lengths = Annotated[float | tuple[float, ...], PlainValidator(_lengths)]
_Flag = Annotated[bool, PlainValidator(fields.flag)]


class Shifts(Table):
    """How many `servers` are on duty in each period, and the fate of a `job` whose server goes off."""

    table_name = "shifts"

    servers: Annotated[tuple[int, ...], PlainValidator(fields.array(fields.whole(0, limits.SERVERS)))]
    lengths: _Lengths
    repeat: _Flag = False
    job: Annotated[str, word("shifts", "job")] = "finish"

    def _check(self) -> None:
        _each(self.lengths, len(self.servers), "servers")
        if not any(self.servers):
            raise refuse(self.servers, "has nobody ever on duty; put a server in some shift", "servers")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each shift."""
        return _each(self.lengths, len(self.servers), "servers")

    @property
    def closed_from(self) -> int | None:
        """The position of the shift with which the station closes for good, if it does."""
        if self.repeat or self.servers[-1]:
            return None
        return max(position for position, servers in enumerate(self.servers) if servers) + 1


class Profile(Table):
    """Poisson arrivals, so many `expected` in each period. One draw of `scale` multiplies them all."""

    table_name = "profile"

    expected: Annotated[tuple[float, ...], PlainValidator(_expected)]
    lengths: _Lengths
    repeat: _Flag = False
    scale: Annotated[Duration | None, PlainValidator(finite_duration)] = None

    def _check(self) -> None:
        _each(self.lengths, len(self.expected), "expected")
        if not any(self.expected):
            raise refuse(plain(self.expected), "has nothing but zeros; expect some arrivals", "expected")
        if self.scale is not None and self.scale.value == 0:
            raise refuse(0, "would leave no arrivals; make it above 0", "scale")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each period."""
        return _each(self.lengths, len(self.expected), "expected")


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

    read = data.read_times(value) if isinstance(value, Mapping) else value
    times = read if isinstance(read, data.Logged) else fields.array(listed)(read)
    for index in range(1, len(times)):
        if times[index] < times[index - 1]:
            problem = f"is before the time ahead of it, {plain(times[index - 1])}; sort the times"
            raise refuse(plain(times[index]), problem, index)
    return times


def _capacity(value: Any) -> int | float:
    """0 is let by, so that the station, which knows its servers, can say how to have no queue."""
    if isinstance(value, int | float) and value == 0 and value is not False:
        return 0
    return fields.whole_or_infinite()(value)


def _chance(value: Any) -> float:
    chance = fields.non_negative(value)
    if chance > 1:
        raise refuse(value, "is a chance, so it must be from 0 to 1; write 25% as 0.25")
    return chance


_Duration = Annotated[Duration, PlainValidator(finite_duration)]
_OptionalDuration = Annotated[Duration | None, PlainValidator(finite_duration)]
_Durations = Annotated[tuple[Duration, ...] | None, PlainValidator(fields.array(finite_duration))]
_DurationOrNever = Annotated[Duration | None, PlainValidator(as_duration)]
Count = Annotated[int | None, PlainValidator(fields.absent_if_infinite(fields.whole(1)))]
Units = Annotated[Mapping[str, int], PlainValidator(fields.named(fields.whole(1)))]
_Chances = Annotated[tuple[float, ...] | None, PlainValidator(fields.array(_chance))]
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
    """Where jobs come from. It takes the keys of `[sources.X]` in a model file, as keywords.

    For example, `Source(interarrival={"dist": "exponential", "mean": 4}, to="till")`.
    """

    table_name = "source"

    interarrival: _OptionalDuration = None
    first: Annotated[float | None, PlainValidator(fields.non_negative)] = None
    times: Annotated[tuple[float, ...] | None, PlainValidator(_times)] = None
    batch: Annotated[int, PlainValidator(fields.whole(1, limits.BATCH))] = 1
    limit: Count = None
    priority: Annotated[float, PlainValidator(fields.real)] = 0.0
    due: _DurationOrNever = None
    profile: Annotated[Profile | None, PlainValidator(Profile.from_dict)] = None
    last: Annotated[float | None, PlainValidator(fields.non_negative)] = None
    resident: Annotated[bool, PlainValidator(fields.flag)] = False

    def _check(self) -> None:
        if not self.has_route:
            raise ModelError("is missing; name the station where this source's jobs go", ("to",))
        if EXIT in self.destinations and self.to is not None:
            raise refuse(plain(self.to), "a source must lead to a station; name one", "to")

    @property
    def jobs(self) -> int | float:
        """The most jobs that this source can create: a whole number or `inf`.

        It creates just so many if the run lasts, unless it `stops_by_chance` before.
        """
        arrivals: int | float = math.inf
        if self.profile is not None:
            pass
        elif self.interarrival is None:
            arrivals = len(self.times) if self.times else 1
        elif self.interarrival.runs_out:
            arrivals = len(self.interarrival.written_times) + (self.first is not None)
        return min(arrivals * self.batch, self.limit or math.inf)

    @property
    def stops_by_chance(self) -> bool:
        """Whether it stops at a time, or after a number of jobs, that only its draws can tell."""
        gaps = self.interarrival
        return (
            self.last is not None
            or (self.profile is not None and not self.profile.repeat)
            or (gaps is not None and gaps.ends and not gaps.runs_out)
        )

    @property
    def stops(self) -> bool:
        """Whether a time comes when it has no timer."""
        return self.jobs < math.inf or self.stops_by_chance


class BySource(Routed):
    """What replaces a station's own keys for the jobs of one source."""

    table_name = "by_source"

    service: _OptionalDuration = None
    patience: _DurationOrNever = None
    balk: _Chances = None


class Breakdown(Table):
    """How each server of a station fails and is repaired."""

    table_name = "breakdown"

    uptime: _DurationOrNever = None
    probability: Annotated[float | None, PlainValidator(fields.non_negative)] = None
    clock: Annotated[str, word("breakdown", "clock")] = "calendar"
    repair: _Duration
    crew: _Crew = None
    job: Annotated[str, word("breakdown", "job")] = "resume"

    def _check(self) -> None:
        if self.probability is None:
            if self.uptime is None:
                raise ModelError("is missing; a breakdown needs uptime or probability", ("uptime",))
        elif self.probability >= 1:
            raise refuse(plain(self.probability), "must be below 1, or no job could finish", "probability")


class Station(Routed):
    """A queue with its servers. It takes the keys of `[stations.X]` in a model file, as keywords.

    For example, `Station(service=1.5, servers=2, to="exit")`.
    """

    table_name = "station"

    service: _OptionalDuration = None
    service_by_server: _Durations = None
    servers: Annotated[int | float, PlainValidator(fields.whole_or_infinite(limits.SERVERS))] = 1
    capacity: Annotated[int | float, PlainValidator(_capacity)] = math.inf
    when_full: Annotated[str, word("station", "when_full")] = "block"
    discipline: Annotated[str, word("station", "discipline")] = "fifo"
    preempt: Annotated[str | None, word("station", "preempt")] = None
    patience: _DurationOrNever = None
    crew: _Crew = None
    take: Units = FrozenMap()
    give: Units = FrozenMap()
    rank: Annotated[float, PlainValidator(fields.real)] = 0.0
    balk: _Chances = None
    shifts: Annotated[Shifts | None, PlainValidator(Shifts.from_dict)] = None
    by_source: Annotated[Mapping[str, BySource], PlainValidator(fields.named(BySource.from_dict))] = (
        FrozenMap()
    )
    breakdown: Annotated[Breakdown | None, PlainValidator(Breakdown.from_dict)] = None

    def _check(self) -> None:
        if self.service is None and self.service_by_server is None:
            raise ModelError("is missing; add this key", ("service",))
        self._settle_servers()
        if self.service_by_server is not None:
            if self.discipline == "spt":
                problem = "cannot go with service_by_server, which draws no work in the queue; change one"
                raise refuse(self.discipline, problem, "discipline")
            for source, own in self.by_source.items():
                if own.service is not None:
                    problem = "cannot go with service_by_server; keep one of the two"
                    raise refuse(plain(own.service), problem, "by_source", source, "service")
        if self.capacity < self.servers < math.inf:
            problem = f"counts the jobs in service too, so it must be at least servers, {self.servers}"
            raise refuse(self.capacity, f"{problem}; for no queue, make it {self.servers}", "capacity")
        if self.capacity == 0:
            problem = "counts the jobs in service too; leave it out, since inf servers have no queue"
            raise refuse(0, problem, "capacity")
        if self.preempt is not None and self.discipline != "priority":
            raise refuse(self.preempt, 'needs discipline = "priority"', "preempt")
        if self.breakdown is not None and self.servers == math.inf:
            raise refuse(self.servers, "cannot go with a breakdown; give a whole number", "servers")

    def _settle_servers(self) -> None:
        stated = "servers" in self.model_fields_set
        for key, count in self._implied_servers():
            if stated and count != self.servers:
                problem = f"makes {count} servers, but the station has {plain(self.servers)}; make them equal"
                raise refuse(plain(getattr(self, key)), problem, key)
            vars(self)["servers"], stated = count, True
        if self.take and not stated:
            problem = (
                'is missing; beside take, say how many jobs can be served at once, or "inf" for no limit'
            )
            raise ModelError(problem, ("servers",))

    def _implied_servers(self) -> Iterator[tuple[str, int]]:
        if self.shifts is not None:
            yield "shifts", max(self.shifts.servers)
        if self.service_by_server is not None:
            yield "service_by_server", len(self.service_by_server)

    def replace(self, **changes: Any) -> Self:
        implied = changes.get("shifts") is not None or changes.get("service_by_server") is not None
        return super().replace(**({"servers": None} if implied else {}) | changes)

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        if self.take:  # it needs even one server stated
            keys["servers"] = plain(self.servers)
        return {key: keys[key] for key in self._known_keys() if key in keys}

    def route_of(self, source: str) -> Routed:
        """The table whose `to` or `to_shortest` holds for the jobs of `source`."""
        own = self.by_source.get(source)
        return own if own is not None and own.has_route else self

    def service_of(self, source: str) -> Duration:
        """The work of the jobs of `source`, at a station without `service_by_server`."""
        own = self.by_source.get(source)
        service = own.service if own is not None and own.service is not None else self.service
        if service is None:
            raise ModelError("has a duration for each server, not one for a source", ("service_by_server",))
        return service

    def balk_of(self, source: str) -> tuple[float, ...] | None:
        """The chances that a job of `source` balks, or `None` if it makes no such draw."""
        own = self.by_source.get(source)
        return own.balk if own is not None and own.balk is not None else self.balk

    def patience_of(self, source: str) -> Duration | None:
        """The patience of the jobs of `source`, or `None` if they wait for ever."""
        own = self.by_source.get(source)
        patience = own.patience if own is not None and own.patience is not None else self.patience
        return None if patience is None or patience.never else patience
