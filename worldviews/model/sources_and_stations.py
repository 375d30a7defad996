"""Sources and stations, and the tables within them, with the same names as in a model file.

A source may have a `Profile`. A station may have `Shifts`, a `Breakdown`, and a `BySource` for each source.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from worldviews import datafiles as data
from worldviews.errors import ModelError, bad_value
from worldviews.model.duration import Duration, as_duration, finite_duration
from worldviews.model.table import Key, Table, plain_data
from worldviews.rules import fields, limits
from worldviews.rules.fields import FrozenMap

EXIT = "exit"
DISCIPLINES = ("fifo", "lifo", "priority", "edd", "spt")
FATES = ("resume", "restart", "resample", "scrap")  # what can become of a job whose service is cut short


def _place(value: Any) -> str:
    name = fields.name(value)
    return EXIT if name.lower() == EXIT else name


def _destination(value: Any) -> str | FrozenMap[float]:
    if isinstance(value, str):
        return _place(value)
    if not isinstance(value, Mapping):
        raise bad_value(value, 'must be a station\'s name, "exit" or a table of probabilities')
    shares = fields.named(fields.non_negative, limits.STATIONS + 1)(value)
    places = FrozenMap({_place(name): share for name, share in shares.items()})
    total = math.fsum(places.values())
    if abs(total - 1) > 1e-9:
        raise bad_value(value, f"the probabilities sum to {total:.10g}; make them sum to 1")
    return places


def _listed_time(value: Any) -> float:
    is_written_date = isinstance(value, str) and (":" in value or value.count("-") == 2)
    if is_written_date or hasattr(value, "isoformat"):
        raise bad_value(value, 'dates need a unit; write times = { values = [...], unit = "minutes" }')
    return fields.non_negative(value)


def _times(value: Any) -> tuple[float, ...]:
    """Sorted arrival times, from a list or from a table that says how to read them."""
    read = data.read_times(value) if isinstance(value, Mapping) else value
    times = read if isinstance(read, data.Logged) else fields.array(_listed_time)(read)
    for index in range(1, len(times)):
        if times[index] < times[index - 1]:
            problem = f"is before the time ahead of it, {plain_data(times[index - 1])}; sort the times"
            raise bad_value(plain_data(times[index]), problem, index)
    return times


def _capacity(value: Any) -> int | float:
    """Accepts 0, so that the station can refuse it with advice that depends on its servers."""
    if isinstance(value, int | float) and value == 0 and value is not False:
        return 0
    return fields.whole_or_infinite()(value)


def _chance(value: Any) -> float:
    chance = fields.non_negative(value)
    if chance > 1:
        raise bad_value(value, "is a chance, so it must be from 0 to 1; write 25% as 0.25")
    return chance


def _lengths(value: Any) -> float | tuple[float, ...]:
    """The length of each period, or one length for all."""
    if fields.is_array(value):
        return fields.array(fields.positive)(value)
    return fields.positive(value)


def _expected(value: Any) -> tuple[float, ...]:
    if isinstance(value, Mapping):
        value = data.read_durations(value)
    return fields.array(fields.non_negative)(value)


def _check_lengths(lengths: float | tuple[float, ...], periods: int, key: str) -> None:
    """Refuse a list of `lengths` that does not match the number of `periods` that `key` lists."""
    if isinstance(lengths, tuple) and len(lengths) != periods:
        problem = f"has {len(lengths)} where {key} has {periods}; give one for each, or one number for all"
        raise bad_value(plain_data(lengths), problem, "lengths")


def _length_of_each(lengths: float | tuple[float, ...], periods: int) -> tuple[float, ...]:
    return lengths if isinstance(lengths, tuple) else (lengths,) * periods


# These keys are the same in several tables.
_Balk = Annotated[tuple[float, ...] | None, Key(fields.array(_chance), feature="balk")]
_Crew = Annotated[str | None, Key(fields.name, feature="crew")]
_Lengths = Annotated[float | tuple[float, ...], Key(_lengths, time=True, sets_tick=True)]
_Patience = Annotated[Duration | None, Key(as_duration, feature="patience", time=True)]
_Service = Annotated[Duration | None, Key(finite_duration, time=True)]


class Routed(Table):
    """A table that says where jobs go next."""

    to: Annotated[str | Mapping[str, float] | None, Key(_destination)] = None
    to_shortest: Annotated[
        tuple[str, ...] | None, Key(fields.array(fields.name), feature="to_shortest", rivals=("to",))
    ] = None

    @property
    def has_route(self) -> bool:
        return self.to is not None or self.to_shortest is not None

    @property
    def destinations(self) -> tuple[str, ...]:
        """The places where a job may go from here, `EXIT` among them."""
        if isinstance(self.to, Mapping):
            return tuple(place for place, share in self.to.items() if share > 0)
        if self.to_shortest is not None:
            return self.to_shortest
        return (EXIT if self.to is None else self.to,)

    @classmethod
    def _known_keys(cls) -> list[str]:
        """The route comes last, as people write it, although pydantic puts inherited fields first."""
        own = [key for key in cls.model_fields if key not in Routed.model_fields]
        return [*own, *Routed.model_fields]

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        return {key: keys[key] for key in self._known_keys() if key in keys}


class Profile(Table):
    """Poisson arrivals, so many `expected` in each period. One draw of `scale` multiplies them all."""

    table_name = "profile"

    expected: Annotated[tuple[float, ...], Key(_expected)]
    lengths: _Lengths
    repeat: Annotated[bool, Key(fields.flag)] = False
    scale: Annotated[Duration | None, Key(finite_duration)] = None

    def _check(self) -> None:
        _check_lengths(self.lengths, len(self.expected), "expected")
        if not any(self.expected):
            raise bad_value(
                plain_data(self.expected), "has nothing but zeros; expect some arrivals", "expected"
            )
        if self.scale is not None and self.scale.value == 0:
            raise bad_value(0, "would leave no arrivals; make it above 0", "scale")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each period."""
        return _length_of_each(self.lengths, len(self.expected))


class Source(Routed):
    """Where jobs come from. It takes the keys of `[sources.X]` in a model file, as keywords.

    For example, `Source(interarrival={"dist": "exponential", "mean": 4}, to="till")`.
    """

    table_name = "source"

    interarrival: Annotated[Duration | None, Key(finite_duration, time=True)] = None
    first: Annotated[float | None, Key(fields.non_negative, time=True, sets_tick=True)] = None
    times: Annotated[
        tuple[float, ...] | None, Key(_times, time=True, sets_tick=True, rivals=("interarrival", "first"))
    ] = None
    batch: Annotated[int, Key(fields.whole(1, limits.BATCH), feature="batch")] = 1
    limit: Annotated[int | None, Key(fields.absent_if_infinite(fields.whole(1)))] = None
    priority: Annotated[float, Key(fields.real)] = 0.0
    due: Annotated[Duration | None, Key(as_duration, time=True)] = None
    profile: Annotated[
        Profile | None, Key(Profile.from_dict, feature="profile", rivals=("interarrival", "first", "times"))
    ] = None
    last: Annotated[float | None, Key(fields.non_negative, feature="last", time=True, sets_tick=True)] = None
    resident: Annotated[bool, Key(fields.flag, feature="resident")] = False

    def _check(self) -> None:
        if not self.has_route:
            raise ModelError("is missing; name the station where this source's jobs go", ("to",))
        if EXIT in self.destinations and self.to is not None:
            raise bad_value(plain_data(self.to), "a source must lead to a station; name one", "to")

    @property
    def jobs(self) -> int | float:
        """The most jobs that this source can create: a whole number or `inf`.

        It creates just so many if the run lasts, unless it `stops_by_chance` before.
        """
        limit = math.inf if self.limit is None else self.limit
        return min(self._most_arrivals() * self.batch, limit)

    def _most_arrivals(self) -> int | float:
        if self.profile is not None:
            return math.inf
        if self.interarrival is None:
            return len(self.times) if self.times else 1
        if not self.interarrival.runs_out:
            return math.inf
        gaps = len(self.interarrival.written_times)
        return gaps if self.first is None else gaps + 1  # the arrival at `first` needs no gap

    @property
    def stops_by_chance(self) -> bool:
        """Whether it stops at a time, or after a number of jobs, that only its draws can tell."""
        if self.last is not None:
            return True
        if self.profile is not None:
            return not self.profile.repeat
        # A sum or a mixture ends when a sequence within it runs out.
        gaps = self.interarrival
        return gaps is not None and gaps.ends and not gaps.runs_out

    @property
    def stops(self) -> bool:
        """Whether a time comes after which it creates no more jobs."""
        return self.jobs < math.inf or self.stops_by_chance


class BySource(Routed):
    """What replaces a station's own keys for the jobs of one source."""

    table_name = "by_source"

    service: _Service = None
    patience: _Patience = None
    balk: _Balk = None


class Shifts(Table):
    """How many `servers` are on duty in each period, and the fate of a `job` whose server goes off."""

    table_name = "shifts"

    servers: Annotated[tuple[int, ...], Key(fields.array(fields.whole(0, limits.SERVERS)))]
    lengths: _Lengths
    repeat: Annotated[bool, Key(fields.flag)] = False
    job: Annotated[str, Key.one_of("finish", *FATES)] = "finish"

    def _check(self) -> None:
        _check_lengths(self.lengths, len(self.servers), "servers")
        if not any(self.servers):
            raise bad_value(self.servers, "has nobody ever on duty; put a server in some shift", "servers")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each shift."""
        return _length_of_each(self.lengths, len(self.servers))

    @property
    def closed_from(self) -> int | None:
        """The position of the shift with which the station closes for good, if it does."""
        if self.repeat or self.servers[-1] > 0:
            return None
        last_staffed = max(position for position, servers in enumerate(self.servers) if servers > 0)
        return last_staffed + 1


class Breakdown(Table):
    """How each server of a station fails and is repaired."""

    table_name = "breakdown"

    uptime: Annotated[Duration | None, Key(as_duration, time=True)] = None
    probability: Annotated[float | None, Key(fields.non_negative, rivals=("uptime",))] = None
    clock: Annotated[str, Key.one_of("calendar", "busy")] = "calendar"
    repair: Annotated[Duration, Key(finite_duration, time=True)]
    crew: _Crew = None
    job: Annotated[str, Key.one_of(*FATES)] = "resume"

    def _check(self) -> None:
        if self.probability is None:
            if self.uptime is None:
                raise ModelError("is missing; a breakdown needs uptime or probability", ("uptime",))
        elif self.probability >= 1:
            raise bad_value(
                plain_data(self.probability), "must be below 1, or no job could finish", "probability"
            )


class Station(Routed):
    """A queue with its servers. It takes the keys of `[stations.X]` in a model file, as keywords.

    For example, `Station(service=1.5, servers=2, to="exit")`.
    """

    table_name = "station"

    service: _Service = None
    service_by_server: Annotated[
        tuple[Duration, ...] | None,
        Key(fields.array(finite_duration), feature="service_by_server", time=True, rivals=("service",)),
    ] = None
    servers: Annotated[int | float, Key(fields.whole_or_infinite(limits.SERVERS), feature="multi_server")] = 1
    capacity: Annotated[int | float, Key(_capacity, feature="capacity")] = math.inf
    when_full: Annotated[str, Key.one_of("block", "lose")] = "block"
    discipline: Annotated[str, Key.one_of(*DISCIPLINES, feature="discipline")] = "fifo"
    preempt: Annotated[str | None, Key.one_of(*FATES, feature="preempt")] = None
    patience: _Patience = None
    crew: _Crew = None
    take: Annotated[Mapping[str, int], Key(fields.unit_counts, rivals=("crew", "preempt"))] = FrozenMap()
    give: Annotated[Mapping[str, int], Key(fields.unit_counts)] = FrozenMap()
    rank: Annotated[float, Key(fields.real, feature="rank")] = 0.0
    balk: _Balk = None
    shifts: Annotated[Shifts | None, Key(Shifts.from_dict, feature="shifts")] = None
    by_source: Annotated[
        Mapping[str, BySource], Key(fields.named(BySource.from_dict), feature="by_source")
    ] = FrozenMap()
    breakdown: Annotated[Breakdown | None, Key(Breakdown.from_dict, feature="breakdown")] = None

    def _check(self) -> None:
        if self.service is None and self.service_by_server is None:
            raise ModelError("is missing; add this key", ("service",))
        self._settle_servers()
        self._check_service_by_server()
        self._check_capacity()
        if self.preempt is not None and self.discipline != "priority":
            raise bad_value(self.preempt, 'needs discipline = "priority"', "preempt")
        if self.breakdown is not None and self.servers == math.inf:
            raise bad_value(self.servers, "cannot go with a breakdown; give a whole number", "servers")

    def _settle_servers(self) -> None:
        """Take `servers` from the keys that imply their number, and refuse numbers that disagree."""
        is_known = "servers" in self.model_fields_set
        for key, count in self._implied_servers():
            if is_known and count != self.servers:
                problem = (
                    f"makes {count} servers, but the station has {plain_data(self.servers)}; make them equal"
                )
                raise bad_value(plain_data(getattr(self, key)), problem, key)
            vars(self)["servers"] = count  # pydantic lets no frozen field be assigned
            is_known = True
        if self.take and not is_known:
            problem = (
                'is missing; beside take, say how many jobs can be served at once, or "inf" for no limit'
            )
            raise ModelError(problem, ("servers",))

    def _implied_servers(self) -> Iterator[tuple[str, int]]:
        if self.shifts is not None:
            yield "shifts", max(self.shifts.servers)
        if self.service_by_server is not None:
            yield "service_by_server", len(self.service_by_server)

    def _check_service_by_server(self) -> None:
        if self.service_by_server is None:
            return
        if self.discipline == "spt":
            problem = "cannot go with service_by_server, which draws no work in the queue; change one"
            raise bad_value(self.discipline, problem, "discipline")
        for source, own in self.by_source.items():
            if own.service is not None:
                problem = "cannot go with service_by_server; keep one of the two"
                raise bad_value(plain_data(own.service), problem, "by_source", source, "service")

    def _check_capacity(self) -> None:
        if self.capacity < self.servers < math.inf:
            problem = f"counts the jobs in service too, so it must be at least servers, {self.servers}"
            raise bad_value(self.capacity, f"{problem}; for no queue, make it {self.servers}", "capacity")
        if self.capacity == 0:
            problem = "counts the jobs in service too; leave it out, since inf servers have no queue"
            raise bad_value(0, problem, "capacity")

    def replace(self, **changes: Any) -> Self:
        if changes.get("shifts") is not None or changes.get("service_by_server") is not None:
            changes.setdefault("servers", None)  # the new key implies their number afresh
        return super().replace(**changes)

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        if self.take:  # `take` needs the servers stated, even if there is one
            keys["servers"] = plain_data(self.servers)
        return {key: keys[key] for key in self._known_keys() if key in keys}

    def route_of(self, source: str) -> Routed:
        """The table whose `to` or `to_shortest` holds for the jobs of `source`."""
        own = self.by_source.get(source)
        return own if own is not None and own.has_route else self

    def service_of(self, source: str) -> Duration:
        """The work of the jobs of `source`, at a station without `service_by_server`."""
        service: Duration | None = self._value_for(source, "service")
        if service is None:
            raise ModelError("has a duration for each server, not one for a source", ("service_by_server",))
        return service

    def balk_of(self, source: str) -> tuple[float, ...] | None:
        """The chances that a job of `source` balks, or `None` if it makes no such draw."""
        chances: tuple[float, ...] | None = self._value_for(source, "balk")
        return chances

    def patience_of(self, source: str) -> Duration | None:
        """The patience of the jobs of `source`, or `None` if they wait for ever."""
        patience: Duration | None = self._value_for(source, "patience")
        return None if patience is None or patience.never else patience

    def _value_for(self, source: str, key: str) -> Any:
        """The value that `by_source` gives `key` for `source`, or else the station's own."""
        own = self.by_source.get(source)
        if own is not None and getattr(own, key) is not None:
            return getattr(own, key)
        return getattr(self, key)
