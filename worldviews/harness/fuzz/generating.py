"""Generates the random models on which `fuzz` tries kernels. They are small, and full of simultaneous events.

`generate_model` is the entry point. It builds a model as `Keys`, the nested dicts that a model file has, in
two passes. `_BasicModel` makes a model with the basic `FEATURES`, and `_Extension` adds the rest of
`ALL_FEATURES`, such as shifts and pools. Two special kinds of model come from `stress_models`: a *knot* tends
to deadlock, and a *crowd* has many jobs. The keys themselves are explained in docs/model-format.md.

A feature is a name such as "capacity". Some have parts, such as "capacity.block" and "capacity.lose". The set
`allowed` has what the caller permits, and lists such a feature only by its parts.

All randomness comes from a `Chooser`, which is always called `choose`. It counts time in *steps* of a common
grid, so that events often tie, and `choose.time` converts steps to a time. The probabilities and ranges here
only aim at variety. A choice that is listed several times is that much more likely.
"""

from collections.abc import Iterable, Set
from fractions import Fraction
from typing import Any

from worldviews.errors import bad_value
from worldviews.harness.fuzz.choices import LONG_ENOUGH_STEPS, Chooser, Keys, with_by_source_tables
from worldviews.harness.fuzz.stress_models import FEWEST_KNOT_STATIONS, KNOT_FEATURES, make_crowded, make_knot
from worldviews.model import EXIT, Model
from worldviews.model.features import ALL_FEATURES, FEATURES, expand_features, supported_parts
from worldviews.model.sources_and_stations import DISCIPLINES, FATES
from worldviews.model.spec import GENERATORS
from worldviews.rules import fields
from worldviews.rules.steps import DEFAULT_TIES

_STATION_NAMES = "abcdefgh"
_SOURCE_NAMES = ("red", "blue", "green")
_SEEDS_PER_KNOT = 8  # every eighth seed gives a knot, if the features allow it

# The lengths that a model's step may have. 1/3 and 3e-10 are included because they have too many decimals
# for the clock to count them exactly.
_STEP_LENGTHS = [
    Fraction(step) for step in ("1",) * 6 + ("0.1", "0.1", "0.1", "0.05", "0.7", "1/3", "3e-10", "60")
]

# A theme is a set of features that cause trouble together, but that chance would seldom combine. If features
# beyond the basic ones are allowed, half the models use all the features of one theme.
_DEADLOCK_THEME = {"network", "capacity", "random_routing", "open_end", "batch"}
_THEMES = (
    _DEADLOCK_THEME,
    {"open_end"},  # a run without `until`, which may stall with jobs left in it
    {"multi_source", "discipline", "preempt", "breakdown"},  # pre-emption on a server that fails
    {"batch", "capacity", "multi_server"},  # many jobs at once at a full station
)
_ROUTE_KEYS = ("to", "to_shortest")


def generate_model(
    seed: int,
    *,
    features: Iterable[str] = FEATURES,
    tie_density: float | None = None,
    stations: int = 4,
    crowd: int = 0,
) -> Model:
    """Return the model numbered `seed`, which has at most `stations` stations and uses only `features`.

    The default `FEATURES` are the basic ones; pass `ALL_FEATURES` to add shifts, pools and the rest.

    `tie_density` is the chance that a duration takes a few multiples of a common step rather than follow a
    continuous distribution: at 0 no timers tie, at 1 most do. By default it varies, and is mostly high.
    If `crowd` is not 0, about that many jobs come, to long queues or many servers. Otherwise a few dozen do.

    A seed gives the same model on every machine, but may give another in a later version.
    """
    seed = fields.validate_at("seed", fields.whole(0, 2**64 - 1), seed)
    stations = fields.validate_at("stations", fields.whole(1, len(_STATION_NAMES)), stations)
    allowed = expand_features(features)
    choose = Chooser(seed)
    # This also sets the step and the tie density of `choose`, which a knot needs too.
    basic = _BasicModel(choose, allowed, checked_density(tie_density), stations)
    crowd = fields.validate_at("crowd", fields.whole(0), crowd)
    may_be_knot = allowed >= KNOT_FEATURES and stations >= FEWEST_KNOT_STATIONS and not crowd
    if may_be_knot and seed % _SEEDS_PER_KNOT == _SEEDS_PER_KNOT - 1:
        names = list(_STATION_NAMES[: choose.whole(FEWEST_KNOT_STATIONS, stations)])
        keys = make_knot(choose, names, allowed)
    else:
        horizon = choose.whole(20, 80)  # the length of the run, in steps
        keys = basic.keys(horizon)
        _Extension(choose, keys, allowed, horizon, basic.has_loops).apply()
    if crowd:
        make_crowded(choose, keys, allowed, crowd)
    return Model(name=f"generated-{seed}", **keys)


def checked_density(tie_density: float | None) -> float | None:
    """Return `tie_density`, or raise `ModelError` if it is neither `None` nor a probability."""
    if tie_density is not None and fields.validate_at("tie_density", fields.non_negative, tie_density) > 1:
        raise bad_value(tie_density, "must lie between 0 and 1", "tie_density")
    return tie_density


def _whole_features(allowed: Set[str]) -> set[str]:
    """Return the features that are allowed at least in part: "capacity.block" gives "capacity"."""
    return {name.partition(".")[0] for name in allowed}


class _BasicModel:
    """Makes a model with the basic features.

    The constructor chooses its outline: the features that it uses, its grid of times, and the names of its
    stations, sources and crews. The method `keys` fills that outline in.
    """

    def __init__(
        self, choose: Chooser, allowed: frozenset[str], tie_density: float | None, most_stations: int
    ):
        self.choose = choose
        self.allowed = allowed
        available = _whole_features(allowed)

        # Each model leaves out some features altogether, so that the others interact more often. This is
        # known as swarm testing.
        share_used = choose.pick([0.4, 0.7, 1.0])
        self.features = {name for name in sorted(FEATURES) if choose.chance(share_used) and name in available}
        allows_more_than_basic = bool(available - FEATURES)
        self.theme = choose.pick(_THEMES) if allows_more_than_basic and choose.chance(0.5) else set()
        self.seeks_deadlock = self.theme == _DEADLOCK_THEME
        if self.seeks_deadlock:
            self.features -= {"patience", "departures"}  # these would undo a deadlock, or end the run first
        self.features |= self.theme & available

        if tie_density is None:
            tie_density = choose.pick([1.0, 1.0, 1.0, 0.85, 0.85, 0.5, 0.1])
        choose.tie_density = tie_density
        choose.step = choose.pick(_STEP_LENGTHS)

        self.stations = [_STATION_NAMES[0]]
        self.has_loops = False  # whether a job may come back to a station
        if "network" in available and (choose.chance(0.85) or self.seeks_deadlock):
            fewest = min(2, most_stations) if self.seeks_deadlock else 1
            self.stations = list(_STATION_NAMES[: choose.whole(fewest, most_stations)])
            self.has_loops = (choose.chance(0.45) or self.seeks_deadlock) and "network.loops" in allowed
        # Without branches, jobs enter at the first station and may not skip any.
        self.may_branch = "network.branches" in allowed
        source_count = choose.whole(2, 3) if self.uses("multi_source", 0.85) else 1
        self.sources = _SOURCE_NAMES[:source_count]
        crew_count = choose.whole(1, 2) if self.uses("crew", 0.7) else 0
        self.crews = ["staff", "fitters"][:crew_count]
        # An open-ended model has no `until`, so it must be built to come to an end by itself.
        self.open_ended = self.uses("open_end", 0.25)
        # Small capacities on a loop make a deadlock likely, since that needs a cycle of full stations.
        self.small_capacities = self.has_loops and self.uses("capacity", 0.3)

    def uses(self, feature: str, probability: float) -> bool:
        """Decide whether to use a feature here: never if the model omits it, always if its theme has it."""
        return (self.choose.chance(probability) or feature in self.theme) and feature in self.features

    def pick_allowed(self, feature: str, words: Iterable[str]) -> str:
        """Pick one of `words`, such as "lose", for which the feature's part ("capacity.lose") is allowed."""
        # The default discipline, "fifo", is not a feature, and so is always allowed.
        allowed_words = ("fifo", *supported_parts(feature, self.allowed))
        return self.choose.pick([word for word in words if word in allowed_words])

    def keys(self, horizon: int) -> Keys:
        """Return the model as its file would have it. It is to run for about `horizon` steps."""
        choose = self.choose
        stations = {name: self.station(index) for index, name in enumerate(self.stations)}
        keys: Keys = {"seed": choose.whole(1, 999), "stations": stations}
        if self.uses("departures", 0.5 if self.open_ended else 0.15):
            keys["departures"] = choose.whole(1, 15)
        # An open-ended run needs a limit on each source's jobs, unless it is sure to reach its count of
        # `departures`.
        all_jobs_can_exit = not any(map(_may_keep_jobs_from_exit, stations.values()))
        ends_by_departures = "departures" in keys and all_jobs_can_exit
        needs_limit = self.open_ended and not ends_by_departures
        keys["sources"] = {name: self.source(needs_limit, horizon) for name in self.sources}
        keys["crews"] = {name: choose.pick([1, 1, 2, 3]) for name in self.crews}
        if not self.open_ended:
            keys["until"] = choose.time(horizon + choose.pick([0, 0, 0, 0.5]))
        if choose.chance(0.2):
            keys["warmup"] = choose.time(choose.whole(1, 10))
        if self.uses("resolution", 0.2 * choose.tie_density):
            tenths_of_a_step = choose.pick([10, 10, 20, 5, 1])
            keys["resolution"] = choose.time(Fraction(tenths_of_a_step, 10))
        if self.uses("ties", 0.5):
            keys["ties"] = choose.shuffled(DEFAULT_TIES)  # the order in which kinds of tied step are taken
        if choose.chance(0.05):
            keys["generator"] = choose.pick(GENERATORS[1:])  # any random number generator but the default
        return keys

    def source(self, needs_limit: bool, horizon: int) -> Keys:
        choose = self.choose
        # Most sources feed the first station, but some may feed any.
        entrance_count = choose.pick([1, 1, len(self.stations) if self.may_branch else 1])
        keys = self.route(self.stations[:entrance_count], side_choices=[])
        on_grid = choose.chance(choose.tie_density)  # whether its jobs come at whole numbers of steps
        arrivals = self.arrivals(on_grid, horizon)
        keys |= arrivals
        if "times" not in keys and on_grid and choose.chance(0.4):
            keys["first"] = choose.time(choose.whole(0, 4))  # the time of its first arrival
        fires_only_once = not arrivals
        if self.uses("batch", 0.9 if fires_only_once else 0.3):
            keys["batch"] = choose.whole(2, 4)
        if needs_limit or choose.chance(0.2):
            keys["limit"] = choose.whole(2, 20)
        if choose.chance(0.75):
            keys["priority"] = choose.pick([0, 1, 1, 2, 2, -1, 0.5])
        if choose.chance(0.5):
            keys["due"] = choose.duration(most_steps=20, may_be_zero=True)
        return keys

    def arrivals(self, on_grid: bool, horizon: int) -> Keys:
        """Return the keys that say when a source's jobs come."""
        choose = self.choose
        draw = choose.random() if on_grid else 1.0  # off the grid, only the last of the four cases applies
        if draw < 0.12:  # at listed times
            count = choose.whole(1, 12)
            return {"times": sorted(choose.time(choose.whole(0, horizon // 2)) for _ in range(count))}
        if draw < 0.24:  # after listed gaps
            return {"interarrival": choose.times(most_steps=4, count=choose.whole(2, 14))}
        if draw <= 0.32:  # only once
            return {}
        # After random gaps, which are longer if there are more sources.
        return {"interarrival": choose.duration(most_steps=2 + 2 * len(self.sources), on_grid=on_grid)}

    def station(self, index: int) -> Keys:
        """Return the table of the station at `index` in `self.stations`."""
        choose = self.choose
        keys: Keys = {"service": self.service(), **self.onward_route(index)}
        servers = choose.whole(2, 3) if self.uses("multi_server", 0.45) else 1
        infinite = servers > 1 and self.uses("infinite_servers", 0.25)
        keys["servers"] = "inf" if infinite else servers
        keys |= self.capacity(servers)
        keys |= self.discipline()
        if self.uses("patience", 0.35):
            keys["patience"] = choose.duration(most_steps=6, may_be_zero=True)
        if self.crews and choose.chance(0.55) and "crew.service" in self.allowed:
            keys["crew"] = choose.pick(self.crews)
        if not infinite and self.uses("breakdown", 0.55):
            keys["breakdown"] = self.breakdown()
        if self.uses("by_source", 0.3):
            sources = choose.some(self.sources, choose.whole(1, 2))
            keys["by_source"] = {name: self.overrides(index) for name in sources}
        return keys

    def capacity(self, servers: int) -> Keys:
        if self.small_capacities and "capacity.block" in self.allowed:
            return {"capacity": servers + self.choose.pick([0, 0, 1])}
        if not self.uses("capacity", 0.6):
            return {}
        return {
            "capacity": servers + self.choose.pick([0, 0, 1, 1, 2, 3]),
            "when_full": self.pick_allowed("capacity", ["block", "block", "lose"]),
        }

    def discipline(self) -> Keys:
        if not self.uses("discipline", 0.65):
            return {}
        discipline = self.pick_allowed("discipline", DISCIPLINES)
        if self.uses("preempt", 0.4) and "discipline.priority" in self.allowed:
            # `FATES` are what may happen to a job whose service is interrupted, such as "resume" and "scrap".
            return {"discipline": "priority", "preempt": self.pick_allowed("preempt", FATES)}
        return {"discipline": discipline}

    def overrides(self, index: int) -> Keys:
        """Return what the station at `index` does differently for the jobs of one source."""
        choose = self.choose
        keys = self.onward_route(index) if choose.chance(0.5) else {}
        if self.uses("patience", 0.4):
            never_reneges = choose.chance(0.25)
            keys["patience"] = "inf" if never_reneges else choose.duration(most_steps=6, may_be_zero=True)
        if not keys or choose.chance(0.5):
            keys["service"] = self.service()
        return keys

    def service(self) -> Any:
        # On a loop, services that take no time could keep the clock from moving.
        return self.choose.duration(most_steps=self.choose.pick([2, 4, 6]), may_be_zero=not self.has_loops)

    def breakdown(self) -> Keys:
        choose = self.choose
        keys: Keys = {
            "repair": choose.duration(most_steps=4, may_be_zero=True),
            "job": self.pick_allowed("breakdown", FATES),
        }
        if self.crews and choose.chance(0.65) and "crew.repair" in self.allowed:
            keys["crew"] = choose.pick(self.crews)
        # A server fails either with some probability for each job, or after an uptime.
        may_have_uptime = "breakdown.calendar" in self.allowed or "breakdown.busy" in self.allowed
        prefers_probability = choose.chance(0.25) or not may_have_uptime
        if prefers_probability and "breakdown.probability" in self.allowed:
            keys["probability"] = choose.pick([0.1, 0.25, 0.5])
        else:
            keys["clock"] = self.pick_allowed("breakdown", ["calendar", "busy"])
            keys["uptime"] = self.uptime()
        return keys

    def uptime(self) -> Any:
        """Return the time between failures. In an open-ended model, it must let every job finish."""
        choose = self.choose
        on_grid = choose.chance(choose.tie_density)
        if not on_grid:
            mean_steps = 12 if self.open_ended else choose.whole(3, 9)
            return {"dist": "exponential", "mean": choose.time(mean_steps)}
        if choose.chance(0.25):  # a plain list, after which the server fails no more
            return choose.times(most_steps=8, count=choose.whole(1, 8))
        if self.open_ended:  # one uptime in each round is long enough for any service
            values = [*choose.times(most_steps=8, count=choose.whole(1, 4)), choose.time(LONG_ENOUGH_STEPS)]
            return {"dist": "sequence", "values": values, "repeat": True}
        return choose.duration(most_steps=choose.pick([4, 10]), on_grid=True)

    def onward_route(self, index: int) -> Keys:
        """Return the keys that say where jobs go from the station at `index`."""
        choose = self.choose
        ahead = self.stations[index + 1 :]
        if not self.may_branch:
            ahead = ahead[:1]
        behind = self.stations[: index + 1] if self.has_loops else []  # this includes the station itself

        forms_a_ring = self.has_loops and self.seeks_deadlock and self.features.issuperset(_DEADLOCK_THEME)
        if forms_a_ring:  # each station leads to the next, and the last mostly leads back to the first
            return {"to": ahead[0] if ahead else {behind[0]: 0.7, EXIT: 0.3}}
        if ahead and not self.may_branch:
            return self.route(ahead, side_choices=behind)
        # A route may have no way to the exit, but only if `until` will end the run.
        chance_of_no_exit = 0.6 if self.small_capacities and not ahead else 0.25
        if behind and not self.open_ended and choose.chance(chance_of_no_exit):
            return self.route(behind + ahead, side_choices=[])
        main_choices = ahead if ahead and choose.chance(0.8) else [EXIT]
        return self.route(main_choices, side_choices=[*behind, *ahead, EXIT])

    def route(self, main_choices: list[str], side_choices: list[str]) -> Keys:
        """Return the keys of a route whose main destination is one of `main_choices`.

        If the route splits at random, its other destinations come from both lists.
        """
        choose = self.choose
        main = main_choices[0] if choose.chance(0.6) else choose.pick(main_choices)
        if main != EXIT and len(main_choices) > 1 and self.uses("to_shortest", 0.35):
            return {"to_shortest": choose.some(main_choices, choose.whole(2, 3))}
        others = [place for place in dict.fromkeys(side_choices + main_choices) if place != main]
        if not others or not self.uses("random_routing", 0.6 if self.has_loops else 0.35):
            return {"to": main}
        splits: list[tuple[float, ...]] = [(0.5, 0.5), (0.7, 0.3), (1, 0)]  # the first share goes to `main`
        if len(others) > 1:
            splits.append((0.5, 0.25, 0.25))
        shares = choose.pick(splits)
        destinations = [main, *choose.some(others, len(shares) - 1)]
        entries = list(zip(destinations, shares, strict=True))
        return {"to": dict(choose.shuffled(entries))}


def _may_keep_jobs_from_exit(station: Keys) -> bool:
    """Whether a station could lose, block or scrap its jobs, or always serve others ahead of them."""
    risky_keys = ("capacity", "patience", "breakdown", "discipline")
    return any(key in table for table in with_by_source_tables(station) for key in risky_keys)


class _Extension:
    """Adds the features beyond the basic ones to a model's `keys`, in place, when `apply` is called.

    `horizon` is the length of the run in steps. `has_loops` says whether a job may come back to a station.
    """

    def __init__(self, choose: Chooser, keys: Keys, allowed: Set[str], horizon: int, has_loops: bool):
        self.choose = choose
        self.keys = keys
        self.allowed = allowed
        self.horizon = horizon
        self.has_loops = has_loops
        self.open_ended = "until" not in keys
        self.stations: dict[str, Keys] = keys["stations"]
        self.sources: dict[str, Keys] = keys["sources"]
        # As in the basic model, each model leaves out some features altogether.
        share_used = choose.pick([0.2, 0.5, 0.5, 1.0])
        available = _whole_features(allowed)
        further_features = sorted(ALL_FEATURES - FEATURES)
        self.features = {name for name in further_features if choose.chance(share_used) and name in available}

    def uses(self, feature: str, probability: float) -> bool:
        """Decide whether to use a feature here. It is never used if this model leaves it out."""
        return self.choose.chance(probability) and feature in self.features

    def apply(self) -> None:
        if not self.features:
            return
        choose, keys = self.choose, self.keys
        if self.uses("jockeying", 0.9) and "network.branches" in self.allowed:
            self.add_jockeying()
        self.add_pools_and_stocks()
        for station in self.stations.values():
            self.add_take_and_give(station)
            self.extend_station(station)
        if self.open_ended:
            self.stop_shifts_repeating_in_groups()
        for position, source in enumerate(self.sources.values()):
            self.extend_source(source)
            # Resident jobs, such as suppliers, are part of the plant. An open-ended run ends when the other
            # jobs are done, so its first source is never made resident.
            if self.uses("resident", 0.4) and (position > 0 or not self.open_ended):
                source["resident"] = True
        if "ties" in keys and self.uses("shifts", 0.6):  # give changes of shift a place in the order of ties
            keys["ties"].insert(choose.whole(0, len(keys["ties"])), "shift")
        if self.uses("shortest_by", 0.8):
            keys["shortest_by"] = "excess"  # `to_shortest` then counts a station's jobs less its servers

    def add_jockeying(self) -> None:
        """Form one or two groups of stations, within which waiting jobs may change queues."""
        choose = self.choose
        candidates = [name for name, station in self.stations.items() if station["servers"] != "inf"]
        if len(candidates) < 2:
            return
        start = choose.whole(0, len(candidates) - 2)
        members = candidates[start : start + choose.whole(2, 4)]
        # Jockeying can make a loop. That is safe only with an `until`, and with services chosen for loops.
        if self.open_ended or not self.has_loops:
            self.put_side_by_side(members[0], members[-1])
        members = choose.shuffled(members)
        two_groups = len(members) == 4 and choose.chance(0.5)
        self.keys["jockeying"] = [members[:2], members[2:]] if two_groups else [members]
        for source in self.sources.values():
            if choose.chance(0.4) and "to_shortest" in self.allowed:
                source |= {"to": None, "to_shortest": choose.shuffled(members)}

    def put_side_by_side(self, first: str, last: str) -> None:
        """Give the stations from `first` to `last` the route of the last.

        If a led to b and both were in one group, a job could go from a to b, jockey back to a, and so on for
        ever, even within one instant.
        """
        route = {key: value for key, value in self.stations[last].items() if key in _ROUTE_KEYS}
        for name, station in self.stations.items():
            if first <= name <= last:  # the names are letters, in station order
                _remove_keys(station, *_ROUTE_KEYS)
                station |= route

    def stop_shifts_repeating_in_groups(self) -> None:
        """Keep the shifts of jockeying groups from repeating.

        Otherwise a job that cannot start could jockey at every change of shift, and the run would never end.
        """
        for group in self.keys.get("jockeying", ()):
            for name in group:
                if "shifts" in self.stations[name]:
                    self.stations[name]["shifts"]["repeat"] = False

    def add_pools_and_stocks(self) -> None:
        choose = self.choose
        if self.uses("pools", 0.8):
            names = ("berths", "tugs")[: choose.whole(1, 2)]
            self.keys["pools"] = {name: choose.whole(1, 4) for name in names}
        if self.uses("stocks", 0.7):
            names = ("parts", "oil")[: choose.whole(1, 2)]
            self.keys["stocks"] = {name: choose.pick([0, 2, 5, 12]) for name in names}

    def add_take_and_give(self, station: Keys) -> None:
        """Have a station take and give units of the pools and stocks."""
        choose = self.choose
        # By name, the most that one job may take: the whole of a pool, or 2 units of a stock.
        most_taken = self.keys.get("pools", {}) | dict.fromkeys(self.keys.get("stocks", ()), 2)
        names = list(most_taken)
        if names and choose.chance(0.6):
            station |= {"crew": None, "preempt": None}  # a station with `take` may have neither
            taken = choose.some(names, choose.whole(1, 2))
            station["take"] = {name: choose.whole(1, most_taken[name]) for name in taken}
        if names and choose.chance(0.65):
            given = choose.some(names, choose.whole(1, 3))
            station["give"] = {name: choose.whole(1, 3) for name in given}
        if self.uses("rank", 0.6):  # it decides between stations that want the same crew or units
            station["rank"] = choose.pick([-1, 1, 1, 2, 0.5])

    def extend_station(self, station: Keys) -> None:
        choose = self.choose
        servers = station["servers"]
        if servers != "inf" and self.uses("shifts", 0.55):
            station["shifts"] = self.shifts(servers)
        for table in with_by_source_tables(station):
            if self.uses("balk", 0.4):  # the chances of not joining with 0, 1, 2 ... jobs there
                table["balk"] = [choose.pick([0, 0, 0.25, 0.5, 0.5, 1]) for _ in range(choose.whole(1, 4))]
            self.make_compound(table, "service")
            self.make_compound(table, "patience")
        breakdown = station.get("breakdown", {})
        self.make_compound(breakdown, "repair")
        if not self.open_ended:  # otherwise the uptime stays as it was made, long enough for jobs to finish
            self.make_compound(breakdown, "uptime")
        # "spt" orders the queue by each job's service time, which therefore cannot depend on the server.
        servers_may_differ = servers != "inf" and station.get("discipline") != "spt"
        if servers_may_differ and self.uses("service_by_server", 0.4):
            others = [
                choose.duration(most_steps=4, may_be_zero=not self.has_loops) for _ in range(servers - 1)
            ]
            station["service_by_server"] = choose.shuffled([station["service"], *others])
            _remove_keys(station, "service")

    def shifts(self, servers: int) -> Keys:
        choose = self.choose
        periods = choose.whole(1, 4)
        if choose.chance(0.8):  # this makes a single period rare
            periods += 1
        # One period has all the servers on duty.
        in_other_periods = [choose.whole(0, servers) for _ in range(periods - 1)]
        on_duty = choose.shuffled([servers, *in_other_periods])
        lengths = self.period_lengths(10, periods)
        fate = choose.pick(supported_parts("shifts", self.allowed))  # of a job whose server goes off duty
        if self.open_ended and fate in ("restart", "resample"):
            # The job loses its progress at the end of each shift, so one shift must be long enough for it.
            lengths[on_duty.index(servers)] = choose.time(LONG_ENOUGH_STEPS)
        return {
            "servers": on_duty,
            "lengths": max(lengths) if choose.chance(0.3) else lengths,  # one number applies to all periods
            "repeat": choose.chance(0.6),
            "job": fate,
        }

    def period_lengths(self, most_steps: int, periods: int) -> list[float]:
        """Return a length for each period, which is above zero and at most about `most_steps` steps."""
        times = self.choose.times(most_steps, periods, may_be_zero=False)
        return [time if time > 0 else self.choose.time(1) for time in times]

    def extend_source(self, source: Keys) -> None:
        choose = self.choose
        if self.uses("profile", 0.3):
            _remove_keys(source, "interarrival", "first", "times")
            source["profile"] = self.profile()
        self.make_compound(source, "interarrival")
        self.make_compound(source, "due")
        if self.uses("last", 0.4):
            source["last"] = choose.time(choose.whole(0, self.horizon))
        # The basic model may rely on `departures` to end the run. The features added here can keep jobs from
        # the exit, so the source must now stop by itself: at its `last` time, or at a limit on its jobs.
        if self.open_ended and "last" not in source:
            source.setdefault("limit", choose.whole(2, 20))

    def profile(self) -> Keys:
        """Return a rate of arrivals that varies over four periods, given as the arrivals expected in each."""
        choose = self.choose
        busy_period = choose.whole(1, 6)
        other_periods = [choose.pick([0, 0.5, 3]) for _ in range(3)]
        expected = choose.shuffled([busy_period, *other_periods])
        lengths = self.period_lengths(self.horizon // 3, len(expected))
        return {
            "expected": expected,
            "lengths": choose.pick([lengths, max(lengths)]),
            "scale": choose.pick([None, None, 1.5, {"dist": "gamma", "mean": 1, "sd": 0.5}]),
            "repeat": choose.chance(0.5),
        }

    def make_compound(self, table: Keys, key: str) -> None:
        """Sometimes replace the duration under `key` with a sum or a mixture that has it as one part.

        Except for an uptime, this is occasionally repeated, which nests one compound duration in another.
        """
        choose = self.choose
        if table.get(key, "inf") == "inf":
            return
        while choose.chance(0.25):
            kind = choose.pick(["sum", "mixture"])
            if kind not in self.features:
                return
            may_be_zero = kind == "sum"  # a sum is still at least as long as the original duration
            others = [
                choose.duration(most_steps=3, may_be_zero=may_be_zero) for _ in range(choose.whole(1, 2))
            ]
            table[key] = {"dist": kind, "of": [table[key], *others]}
            if kind == "mixture":
                table[key]["weights"] = [2, *(choose.whole(0, 2) for _ in others)]
            if key == "uptime" or choose.chance(0.7):
                return


def _remove_keys(table: Keys, *keys: str) -> None:
    """Remove `keys` from a table, and from any tables under its `by_source`."""
    for affected in with_by_source_tables(table):
        for key in keys:
            affected.pop(key, None)
