"""`Source`, which creates jobs, `Station`, which serves them, and the tables that these two contain.

Each class stands for a table of a model file, and each field for a key, as docs/model-format.md describes
them. The validators of single keys come first in this file, and then the classes.

A field is annotated with a `Key`, whose first argument validates the value. Its other arguments are:

- `conflicts`: the keys that may not be given together with this key;
- `feature`: what a kernel (a simulator) must support to run a model that uses the key;
- `time`: the value is a time or a duration;
- `sets_tick`: the tick, the unit in which kernels count time, must divide the value exactly.

`Key.one_of` declares a key whose value is one of some fixed words. A `Duration` is a constant, a distribution
or a *sequence*, which is a list of values that are used in turn.

Once every field is valid, the base class `Table` calls `_check` for the rules that involve several keys.
`plain_data` turns a validated value back into the form that a file has, for messages and for saving.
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

EXIT = "exit"  # the destination of a job that leaves the system
# The orders in which a queue can be served. "edd" is earliest due date, and "spt" shortest processing time.
DISCIPLINES = ("fifo", "lifo", "priority", "edd", "spt")
# What can become of a job whose service is cut short: it later does the rest of its work, does all of it
# again, draws a new service time, or is discarded.
FATES = ("resume", "restart", "resample", "scrap")


def _station_or_exit(value: Any) -> str:
    name = fields.name(value)
    return EXIT if name.lower() == EXIT else name


def _route(value: Any) -> str | FrozenMap[float]:
    """Validate the key `to`: one destination, or a table that gives the probability of each destination."""
    if isinstance(value, str):
        return _station_or_exit(value)
    if not isinstance(value, Mapping):
        raise bad_value(value, 'must be a station\'s name, "exit" or a table of probabilities')
    given = fields.named(fields.non_negative, limits.STATIONS + 1)(value)  # one more for the exit
    chances = FrozenMap({_station_or_exit(name): chance for name, chance in given.items()})
    total = math.fsum(chances.values())
    if abs(total - 1) > 1e-9:
        raise bad_value(value, f"the probabilities sum to {total:.10g}; make them sum to 1")
    return chances


def _listed_time(value: Any) -> float:
    """Validate one entry in a plain list of arrival times. "9:30" or "2024-05-01" gets special advice."""
    is_written_date = isinstance(value, str) and (":" in value or value.count("-") == 2)
    is_date_object = hasattr(value, "isoformat")
    if is_written_date or is_date_object:
        raise bad_value(value, 'dates need a unit; write times = { values = [...], unit = "minutes" }')
    return fields.non_negative(value)


def _times(value: Any) -> tuple[float, ...]:
    """Validate a source's `times`: a sorted list, or a table with a data file or dates to read."""
    read = data.read_times(value) if isinstance(value, Mapping) else value
    # What `read_times` returns is of the type `Logged`, and has been validated already.
    times = read if isinstance(read, data.Logged) else fields.array(_listed_time)(read)
    for index in range(1, len(times)):
        if times[index] < times[index - 1]:
            problem = f"is before the time ahead of it, {plain_data(times[index - 1])}; sort the times"
            raise bad_value(plain_data(times[index]), problem, index)
    return times


def _capacity(value: Any) -> int | float:
    """Validate a `capacity`. 0 is let through, so that `Station` can refuse it with better advice."""
    if isinstance(value, int | float) and value == 0 and value is not False:
        return 0
    return fields.whole_or_infinite()(value)


def _chance(value: Any) -> float:
    chance = fields.non_negative(value)
    if chance > 1:
        raise bad_value(value, "is a chance, so it must be from 0 to 1; write 25% as 0.25")
    return chance


def _lengths(value: Any) -> float | tuple[float, ...]:
    """Validate the `lengths` of periods: a list with one for each period, or one number for all."""
    if fields.is_array(value):
        return fields.array(fields.positive)(value)
    return fields.positive(value)


def _expected(value: Any) -> tuple[float, ...]:
    """Validate a profile's `expected` arrivals: a list, or a table that names a column of a data file."""
    if isinstance(value, Mapping):
        value = data.read_durations(value)  # this reads a column of numbers, which here are counts
    return fields.array(fields.non_negative)(value)


def _check_lengths(lengths: float | tuple[float, ...], periods: int, key: str) -> None:
    """Refuse a list of `lengths` that does not match the number of `periods` that `key` lists."""
    if isinstance(lengths, tuple) and len(lengths) != periods:
        problem = f"has {len(lengths)} where {key} has {periods}; give one for each, or one number for all"
        raise bad_value(plain_data(lengths), problem, "lengths")


def _length_of_each(lengths: float | tuple[float, ...], periods: int) -> tuple[float, ...]:
    return lengths if isinstance(lengths, tuple) else (lengths,) * periods


# The declarations of the keys that several tables share.
# `balk[n]` is the probability that a job which finds n others refuses to join. The last entry holds for all
# greater numbers too.
_Balk = Annotated[tuple[float, ...] | None, Key(fields.array(_chance), feature="balk")]
# A crew is a group of people whom stations share. One member is held for each service or repair.
_Crew = Annotated[str | None, Key(fields.name, feature="crew")]
_Lengths = Annotated[float | tuple[float, ...], Key(_lengths, time=True, sets_tick=True)]
# Patience is how long a job waits before it gives up and leaves.
_Patience = Annotated[Duration | None, Key(as_duration, feature="patience", time=True)]
_Service = Annotated[Duration | None, Key(finite_duration, time=True)]


class Routed(Table):
    """The base of the tables that say where jobs go next. With neither key, jobs leave the system."""

    to: Annotated[str | Mapping[str, float] | None, Key(_route)] = None
    # The stations among which a job picks the shortest queue.
    to_shortest: Annotated[
        tuple[str, ...] | None, Key(fields.array(fields.name), feature="to_shortest", conflicts=("to",))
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
        """List the keys with `to` and `to_shortest` last, as people write them. Pydantic has them first."""
        own_keys = [key for key in cls.model_fields if key not in Routed.model_fields]
        return [*own_keys, *Routed.model_fields]

    def to_dict(self) -> dict[str, Any]:
        """The keys that differ from their defaults, with the route last."""
        keys = super().to_dict()
        return {key: keys[key] for key in self._known_keys() if key in keys}


class Profile(Table):
    """Poisson arrivals whose rate varies by period, such as the hours of a day.

    `expected` is the mean number of arrivals in each period, and `lengths` says how long the periods are.
    With `repeat`, the periods start again after the last. `scale` is drawn once in each run, and multiplies
    all the expected numbers, which makes some days busier than others.
    """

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
    # The time of the first arrival. By default it comes after one `interarrival` gap.
    first: Annotated[float | None, Key(fields.non_negative, time=True, sets_tick=True)] = None
    # The times of all the arrivals, in place of gaps between them.
    times: Annotated[
        tuple[float, ...] | None, Key(_times, time=True, sets_tick=True, conflicts=("interarrival", "first"))
    ] = None
    batch: Annotated[int, Key(fields.whole(1, limits.BATCH), feature="batch")] = 1  # jobs per arrival
    # The most jobs that the source creates.
    limit: Annotated[int | None, Key(fields.absent_if_infinite(fields.whole(1)))] = None
    priority: Annotated[float, Key(fields.real)] = 0.0  # a lower number is more urgent
    # The time from a job's creation to its due date.
    due: Annotated[Duration | None, Key(as_duration, time=True)] = None
    profile: Annotated[
        Profile | None,
        Key(Profile.from_dict, feature="profile", conflicts=("interarrival", "first", "times")),
    ] = None
    # The time after which no job arrives.
    last: Annotated[float | None, Key(fields.non_negative, feature="last", time=True, sets_tick=True)] = None
    # Whether the jobs model a permanent part of the system, such as a supplier or the weather. A run that
    # goes on until no job is left does not wait for them.
    resident: Annotated[bool, Key(fields.flag, feature="resident")] = False

    def _check(self) -> None:
        if not self.has_route:
            raise ModelError("is missing; name the station where this source's jobs go", ("to",))
        if EXIT in self.destinations and self.to is not None:
            raise bad_value(plain_data(self.to), "a source must lead to a station; name one", "to")

    @property
    def jobs(self) -> int | float:
        """The most jobs that this source can create: a whole number or `inf`.

        In a run that lasts long enough it creates exactly this many, unless it `stops_by_chance` sooner.
        """
        limit = math.inf if self.limit is None else self.limit
        return min(self._most_arrivals() * self.batch, limit)

    def _most_arrivals(self) -> int | float:
        if self.profile is not None:
            return math.inf
        if self.interarrival is None:
            return len(self.times) if self.times else 1  # without `times`, there is a single arrival
        if not self.interarrival.runs_out:  # only a sequence that does not repeat has a fixed number of gaps
            return math.inf
        gaps = len(self.interarrival.written_times)
        return gaps if self.first is None else gaps + 1  # the arrival at `first` needs no gap

    @property
    def stops_by_chance(self) -> bool:
        """Whether the source stops after a number of jobs that may depend on its random draws."""
        if self.last is not None:  # the draws decide how many jobs come before that time
            return True
        if self.profile is not None:
            return not self.profile.repeat
        # A duration `ends` if it is or contains a sequence that does not repeat. It `runs_out` if it is that
        # sequence itself, and then the number of gaps is known. But a mixture of several durations, for
        # example, uses up a sequence among them after a random number of gaps.
        gaps = self.interarrival
        return gaps is not None and gaps.ends and not gaps.runs_out

    @property
    def stops(self) -> bool:
        """Whether a time comes after which the source creates no more jobs."""
        return self.jobs < math.inf or self.stops_by_chance


class BySource(Routed):
    """The keys that replace a station's own for the jobs of one source. `None` keeps the station's value."""

    table_name = "by_source"

    service: _Service = None
    patience: _Patience = None
    balk: _Balk = None


class Shifts(Table):
    """How many `servers` are on duty in each shift, and the `lengths` of the shifts.

    With `repeat`, the shifts start again after the last; otherwise the last holds for ever. `job` says what
    happens to a job whose server goes off duty. With "finish", the server works overtime to complete the job.
    """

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
        """The index of the shift from which nobody is ever on duty again, or `None` if there is none."""
        if self.repeat or self.servers[-1] > 0:
            return None
        last_staffed = max(position for position, servers in enumerate(self.servers) if servers > 0)
        return last_staffed + 1


class Breakdown(Table):
    """How each server of a station fails and is repaired.

    A server fails after an `uptime`, or else with a `probability` in each service. The uptime runs all the
    time on the "calendar" `clock`, and only during services on the "busy" clock. `job` says what happens to
    the job in service.
    """

    table_name = "breakdown"

    uptime: Annotated[Duration | None, Key(as_duration, time=True)] = None
    probability: Annotated[float | None, Key(fields.non_negative, conflicts=("uptime",))] = None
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
        Key(fields.array(finite_duration), feature="service_by_server", time=True, conflicts=("service",)),
    ] = None
    servers: Annotated[int | float, Key(fields.whole_or_infinite(limits.SERVERS), feature="multi_server")] = 1
    # The most jobs that the station holds, waiting or in service.
    capacity: Annotated[int | float, Key(_capacity, feature="capacity")] = math.inf
    # A job that finds the station full either stays on its previous server until there is room, or is lost.
    when_full: Annotated[str, Key.one_of("block", "lose")] = "block"
    discipline: Annotated[str, Key.one_of(*DISCIPLINES, feature="discipline")] = "fifo"
    # If given, an urgent job takes the server of a less urgent job, which meets this fate.
    preempt: Annotated[str | None, Key.one_of(*FATES, feature="preempt")] = None
    patience: _Patience = None
    crew: _Crew = None
    # The units that a job takes when its service starts, and gives when it finishes, by the name of a pool
    # (whose units are borrowed) or a stock (whose units are used up or made).
    take: Annotated[Mapping[str, int], Key(fields.unit_counts, conflicts=("crew", "preempt"))] = FrozenMap()
    give: Annotated[Mapping[str, int], Key(fields.unit_counts)] = FrozenMap()
    # Among stations that compete for a crew or for units, the lowest rank starts first.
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
        self._infer_servers()
        self._check_service_by_server()
        self._check_capacity()
        if self.preempt is not None and self.discipline != "priority":
            raise bad_value(self.preempt, 'needs discipline = "priority"', "preempt")
        if self.breakdown is not None and self.servers == math.inf:
            raise bad_value(self.servers, "cannot go with a breakdown; give a whole number", "servers")

    def _infer_servers(self) -> None:
        """Set `servers` from the keys that imply their number, and refuse numbers that disagree."""
        is_known = "servers" in self.model_fields_set  # whether the user has stated the number
        for key, count in self._implied_servers():
            if is_known and count != self.servers:
                problem = (
                    f"makes {count} servers, but the station has {plain_data(self.servers)}; make them equal"
                )
                raise bad_value(plain_data(getattr(self, key)), problem, key)
            vars(self)["servers"] = count  # the table is frozen, so a plain assignment would raise
            is_known = True
        if self.take and not is_known:  # with `take`, the default of 1 server does not apply
            problem = (
                'is missing; beside take, say how many jobs can be served at once, or "inf" for no limit'
            )
            raise ModelError(problem, ("servers",))

    def _implied_servers(self) -> Iterator[tuple[str, int]]:
        """Yield each key that implies a number of servers, with that number."""
        if self.shifts is not None:
            yield "shifts", max(self.shifts.servers)
        if self.service_by_server is not None:
            yield "service_by_server", len(self.service_by_server)

    def _check_service_by_server(self) -> None:
        if self.service_by_server is None:
            return
        if self.discipline == "spt":  # it sorts by service time, which is unknown until a job has its server
            problem = "cannot go with service_by_server, which draws no work in the queue; change one"
            raise bad_value(self.discipline, problem, "discipline")
        for source, overrides in self.by_source.items():
            if overrides.service is not None:
                problem = "cannot go with service_by_server; keep one of the two"
                raise bad_value(plain_data(overrides.service), problem, "by_source", source, "service")

    def _check_capacity(self) -> None:
        if self.capacity < self.servers < math.inf:
            problem = f"counts the jobs in service too, so it must be at least servers, {self.servers}"
            raise bad_value(self.capacity, f"{problem}; for no queue, make it {self.servers}", "capacity")
        if self.capacity == 0:  # only a station with inf servers gets here with 0
            problem = "counts the jobs in service too; leave it out, since inf servers have no queue"
            raise bad_value(0, problem, "capacity")

    def replace(self, **changes: Any) -> Self:
        if changes.get("shifts") is not None or changes.get("service_by_server") is not None:
            changes.setdefault("servers", None)  # drop the old number, so that it is inferred again
        return super().replace(**changes)

    def to_dict(self) -> dict[str, Any]:
        keys = super().to_dict()
        if self.take:  # with `take`, `servers` is required, so it is written even at its default of 1
            keys["servers"] = plain_data(self.servers)
        return {key: keys[key] for key in self._known_keys() if key in keys}

    def route_of(self, source: str) -> Routed:
        """The table whose `to` or `to_shortest` holds for the jobs of `source`."""
        overrides = self.by_source.get(source)
        return overrides if overrides is not None and overrides.has_route else self

    def service_of(self, source: str) -> Duration:
        """The service time of the jobs of `source`. Raises `ModelError` if there is `service_by_server`."""
        service: Duration | None = self._value_for(source, "service")
        if service is None:
            raise ModelError("has a duration for each server, not one for a source", ("service_by_server",))
        return service

    def balk_of(self, source: str) -> tuple[float, ...] | None:
        """The `balk` probabilities that hold for the jobs of `source`, or `None` if there are none."""
        chances: tuple[float, ...] | None = self._value_for(source, "balk")
        return chances

    def patience_of(self, source: str) -> Duration | None:
        """The patience of the jobs of `source`, or `None` if they wait for ever."""
        patience: Duration | None = self._value_for(source, "patience")
        return None if patience is None or patience.never else patience

    def _value_for(self, source: str, key: str) -> Any:
        """The value that `by_source` gives `key` for `source`, or else the station's own."""
        overrides = self.by_source.get(source)
        if overrides is not None and getattr(overrides, key) is not None:
            return getattr(overrides, key)
        return getattr(self, key)
