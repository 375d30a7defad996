"""Random models: small, quick, thick with ties, and mixing every feature of the rules.

`_BasicModel` makes a model with the features of the first release, and `_Extension` adds the further rules
to it. Some seeds give a knot instead, which is a model that tends to jam (see `knots`). A crowd is a model
that has been scaled up to many jobs (see `crowding`).
"""

from collections.abc import Iterable, Set
from fractions import Fraction
from typing import Any

from worldviews.errors import bad_value
from worldviews.harness.fuzz.choices import LONG, Chooser, Keys, with_overrides
from worldviews.harness.fuzz.stress_models import FEWEST_KNOT_STATIONS, KNOT_FEATURES, make_crowded, make_knot
from worldviews.model import EXIT, Model
from worldviews.model.features import ALL_FEATURES, FEATURES, expand_features, supported_parts
from worldviews.model.sources_and_stations import DISCIPLINES, FATES
from worldviews.model.spec import GENERATORS
from worldviews.rules import fields
from worldviews.rules.steps import DEFAULT_TIES

_STATIONS = "abcdefgh"
_SEEDS_PER_KNOT = 8  # one seed in so many gives a knot
_SOURCES = ("red", "blue", "green")
# Times are multiples of one step. Thirds and the tiny step have too many decimals for the clock's unit.
# A choice that is listed several times, here and below, is so much the likelier.
_STEPS = [Fraction(step) for step in ("1",) * 6 + ("0.1", "0.1", "0.1", "0.05", "0.7", "1/3", "3e-10", "60")]
# A theme is a set of features that chance seldom brings together. Half the models that may use more than
# `FEATURES` have all of one theme.
_THEMES = (
    {"network", "capacity", "random_routing", "open_end", "batch"},  # a deadlock
    {"open_end"},  # a stall
    {"multi_source", "discipline", "preempt", "breakdown"},  # pre-emption on a server that fails
    {"batch", "capacity", "multi_server"},  # many jobs at once at a full station
)
_KEYS_THAT_HINDER = ("capacity", "patience", "breakdown", "discipline")  # they can keep jobs from the exit
_ROUTE_KEYS = ("to", "to_shortest")


def generate_model(
    seed: int,
    *,
    features: Iterable[str] = FEATURES,
    tie_density: float | None = None,
    stations: int = 4,
    crowd: int = 0,
) -> Model:
    """The model numbered `seed`, with at most `stations` stations and no features but `features`.

    `FEATURES` are those of the first release; pass `ALL_FEATURES` to have every rule mixed in.
    `tie_density` is the chance that a duration takes a few multiples of a common step rather than follow a
    continuous distribution: at 0 no timers tie, at 1 most do. By default it varies, and is mostly high.
    With `crowd`, about so many jobs come, to long queues or many servers; otherwise a few dozen do.
    A seed gives the same model on every machine, but may give another in a later version.
    """
    seed = fields.validate_at("seed", fields.whole(0, 2**64 - 1), seed)
    stations = fields.validate_at("stations", fields.whole(1, len(_STATIONS)), stations)
    allowed = expand_features(features)
    choose = Chooser(seed)
    basic = _BasicModel(choose, allowed, checked_density(tie_density), stations)
    crowd = fields.validate_at("crowd", fields.whole(0), crowd)
    may_be_knot = allowed >= KNOT_FEATURES and stations >= FEWEST_KNOT_STATIONS and not crowd
    if may_be_knot and seed % _SEEDS_PER_KNOT == _SEEDS_PER_KNOT - 1:
        names = list(_STATIONS[: choose.whole(FEWEST_KNOT_STATIONS, stations)])
        keys = make_knot(choose, names, allowed)
    else:
        horizon = choose.whole(20, 80)  # the length of the run, in steps
        keys = basic.keys(horizon)
        _Extension(choose, keys, allowed, horizon, basic.loops).apply()
    if crowd:
        make_crowded(choose, keys, allowed, crowd)
    return Model(name=f"generated-{seed}", **keys)


def checked_density(tie_density: float | None) -> float | None:
    if tie_density is not None and fields.validate_at("tie_density", fields.non_negative, tie_density) > 1:
        raise bad_value(tie_density, "must lie between 0 and 1", "tie_density")
    return tie_density


def _offered(allowed: Set[str]) -> set[str]:
    """The features of which anything is allowed: `capacity.block` offers `capacity`."""
    return {name.partition(".")[0] for name in allowed}


class _BasicModel:
    """Chooses the outline of a model, and the grid of its times. `keys` then fills the outline in."""

    def __init__(
        self, choose: Chooser, allowed: frozenset[str], tie_density: float | None, most_stations: int
    ):
        self.choose = choose
        self.allowed = allowed
        offered = _offered(allowed)

        # Each model leaves out some features, so that the rest meet more often (swarm testing).
        richness = choose.pick([0.4, 0.7, 1.0])
        self.features = {name for name in sorted(FEATURES) if choose.chance(richness) and name in offered}
        has_further_rules = bool(offered - FEATURES)
        self.theme = choose.pick(_THEMES) if has_further_rules and choose.chance(0.5) else set()
        self.seeks_deadlock = "network" in self.theme
        if self.seeks_deadlock:
            self.features -= {"patience", "departures"}  # these would undo a deadlock, or end the run first
        self.features |= self.theme & offered

        if tie_density is None:
            tie_density = choose.pick([1.0, 1.0, 1.0, 0.85, 0.85, 0.5, 0.1])
        choose.tie_density = tie_density
        choose.step = choose.pick(_STEPS)

        self.stations = [_STATIONS[0]]
        self.loops = False  # whether a job may come back to a station
        if "network" in offered and (choose.chance(0.85) or self.seeks_deadlock):
            fewest = min(2, most_stations) if self.seeks_deadlock else 1
            self.stations = list(_STATIONS[: choose.whole(fewest, most_stations)])
            self.loops = (choose.chance(0.45) or self.seeks_deadlock) and "network.loops" in allowed
        self.branches = "network.branches" in allowed
        sources = choose.whole(2, 3) if self.uses("multi_source", 0.85) else 1
        self.sources = _SOURCES[:sources]
        crews = choose.whole(1, 2) if self.uses("crew", 0.7) else 0
        self.crews = ["staff", "fitters"][:crews]
        self.open_ended = self.uses("open_end", 0.25)  # it has no `until`
        # A deadlock needs a cycle of full stations.
        self.small_capacities = self.loops and self.uses("capacity", 0.3)

    def uses(self, feature: str, probability: float) -> bool:
        """Whether to use a feature here: always if the theme has it, never if the model leaves it out."""
        return (self.choose.chance(probability) or feature in self.theme) and feature in self.features

    def word(self, feature: str, choices: Iterable[str]) -> str:
        """One of `choices` that the finer features allow. The default discipline is always allowed."""
        allowed = ("fifo", *supported_parts(feature, self.allowed))
        return self.choose.pick([word for word in choices if word in allowed])

    def keys(self, horizon: int) -> Keys:
        """The model as its file would have it, to run for about `horizon` steps."""
        choose = self.choose
        stations = {name: self.station(index) for index, name in enumerate(self.stations)}
        keys: Keys = {"seed": choose.whole(1, 999), "stations": stations}
        if self.uses("departures", 0.5 if self.open_ended else 0.15):
            keys["departures"] = choose.whole(1, 15)
        # Without `until`, an endless source is safe only where nothing keeps jobs from the exit.
        ends_by_departures = "departures" in keys and not any(map(_hinders_jobs, stations.values()))
        needs_limit = self.open_ended and not ends_by_departures
        keys["sources"] = {name: self.source(needs_limit, horizon) for name in self.sources}
        keys["crews"] = {name: choose.pick([1, 1, 2, 3]) for name in self.crews}
        if not self.open_ended:
            keys["until"] = choose.time(horizon + choose.pick([0, 0, 0, 0.5]))
        if choose.chance(0.2):
            keys["warmup"] = choose.time(choose.whole(1, 10))
        if self.uses("resolution", 0.2 * choose.tie_density):
            keys["resolution"] = choose.time(Fraction(choose.pick([10, 10, 20, 5, 1]), 10))
        if self.uses("ties", 0.5):
            keys["ties"] = choose.shuffled(DEFAULT_TIES)
        if choose.chance(0.05):
            keys["generator"] = choose.pick(GENERATORS[1:])
        return keys

    def source(self, needs_limit: bool, horizon: int) -> Keys:
        choose = self.choose
        entrances = choose.pick([1, 1, len(self.stations) if self.branches else 1])
        keys = self.route(self.stations[:entrances], [])
        on_grid = choose.chance(choose.tie_density)
        arrivals = self.arrivals(on_grid, horizon)
        keys |= arrivals
        if "times" not in keys and on_grid and choose.chance(0.4):
            keys["first"] = choose.time(choose.whole(0, 4))
        if self.uses("batch", 0.3 if arrivals else 0.9):
            keys["batch"] = choose.whole(2, 4)
        if needs_limit or choose.chance(0.2):
            keys["limit"] = choose.whole(2, 20)
        if choose.chance(0.75):
            keys["priority"] = choose.pick([0, 1, 1, 2, 2, -1, 0.5])
        if choose.chance(0.5):
            keys["due"] = choose.duration(20, zero=True)
        return keys

    def arrivals(self, on_grid: bool, horizon: int) -> Keys:
        """When a source's jobs come: at listed times, after listed gaps, only once, or after drawn gaps."""
        choose = self.choose
        draw = choose.random() if on_grid else 1.0  # off the grid, the gaps are always drawn
        if draw < 0.12:
            count = choose.whole(1, 12)
            return {"times": sorted(choose.time(choose.whole(0, horizon // 2)) for _ in range(count))}
        if draw < 0.24:
            return {"interarrival": choose.times(4, choose.whole(2, 14))}
        if draw <= 0.32:
            return {}
        return {"interarrival": choose.duration(2 + 2 * len(self.sources), on_grid=on_grid)}

    def station(self, index: int) -> Keys:
        choose = self.choose
        keys: Keys = {"service": self.service(), **self.onward_route(index)}
        servers = choose.whole(2, 3) if self.uses("multi_server", 0.45) else 1
        infinite = servers > 1 and self.uses("infinite_servers", 0.25)
        keys["servers"] = "inf" if infinite else servers
        keys |= self.capacity(servers)
        keys |= self.discipline()
        if self.uses("patience", 0.35):
            keys["patience"] = choose.duration(6, zero=True)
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
            "when_full": self.word("capacity", ["block", "block", "lose"]),
        }

    def discipline(self) -> Keys:
        if not self.uses("discipline", 0.65):
            return {}
        discipline = self.word("discipline", DISCIPLINES)
        if self.uses("preempt", 0.4) and "discipline.priority" in self.allowed:
            return {"discipline": "priority", "preempt": self.word("preempt", FATES)}
        return {"discipline": discipline}

    def overrides(self, index: int) -> Keys:
        """What a station does differently for the jobs of one source."""
        choose = self.choose
        keys = self.onward_route(index) if choose.chance(0.5) else {}
        if self.uses("patience", 0.4):
            keys["patience"] = "inf" if choose.chance(0.25) else choose.duration(6, zero=True)
        if not keys or choose.chance(0.5):
            keys["service"] = self.service()
        return keys

    def service(self) -> Any:
        # On a loop, services that take no time could keep the clock from moving.
        return self.choose.duration(self.choose.pick([2, 4, 6]), zero=not self.loops)

    def breakdown(self) -> Keys:
        choose = self.choose
        keys: Keys = {"repair": choose.duration(4, zero=True), "job": self.word("breakdown", FATES)}
        if self.crews and choose.chance(0.65) and "crew.repair" in self.allowed:
            keys["crew"] = choose.pick(self.crews)
        may_have_uptime = "breakdown.calendar" in self.allowed or "breakdown.busy" in self.allowed
        if (choose.chance(0.25) or not may_have_uptime) and "breakdown.probability" in self.allowed:
            keys["probability"] = choose.pick([0.1, 0.25, 0.5])
        else:
            keys["clock"] = self.word("breakdown", ["calendar", "busy"])
            keys["uptime"] = self.uptime()
        return keys

    def uptime(self) -> Any:
        """Without `until`, some uptimes must be long enough for any job to finish."""
        choose = self.choose
        if not choose.chance(choose.tie_density):
            steps = 12 if self.open_ended else choose.whole(3, 9)
            return {"dist": "exponential", "mean": choose.time(steps)}
        if choose.chance(0.25):
            return choose.times(8, choose.whole(1, 8))
        if self.open_ended:
            values = [*choose.times(8, choose.whole(1, 4)), choose.time(LONG)]
            return {"dist": "sequence", "values": values, "repeat": True}
        return choose.duration(choose.pick([4, 10]), on_grid=True)

    def onward_route(self, index: int) -> Keys:
        """Where jobs go from the station at `index`."""
        choose = self.choose
        ahead = self.stations[index + 1 :]
        if not self.branches:
            ahead = ahead[:1]
        behind = self.stations[: index + 1] if self.loops else []
        if behind and self.seeks_deadlock and self.theme <= self.features:  # the stations form a ring
            return {"to": ahead[0] if ahead else {behind[0]: 0.7, EXIT: 0.3}}
        if ahead and not self.branches:
            return self.route(ahead, behind)
        chance_of_no_exit = 0.6 if self.small_capacities and not ahead else 0.25
        if behind and not self.open_ended and choose.chance(chance_of_no_exit):  # a closed loop needs `until`
            return self.route(behind + ahead, [])
        places = ahead if ahead and choose.chance(0.8) else [EXIT]
        return self.route(places, [*behind, *ahead, EXIT])

    def route(self, places: list[str], others: list[str]) -> Keys:
        """A route that can always lead to one of `places`, and by chance to `others`."""
        choose = self.choose
        main = places[0] if choose.chance(0.6) else choose.pick(places)
        if main != EXIT and len(places) > 1 and self.uses("to_shortest", 0.35):
            return {"to_shortest": choose.some(places, choose.whole(2, 3))}
        rest = [place for place in dict.fromkeys(others + places) if place != main]
        if not rest or not self.uses("random_routing", 0.6 if self.loops else 0.35):
            return {"to": main}
        splits: list[tuple[float, ...]] = [(0.5, 0.5), (0.7, 0.3), (1, 0)]
        if len(rest) > 1:
            splits.append((0.5, 0.25, 0.25))
        shares = choose.pick(splits)
        destinations = [main, *choose.some(rest, len(shares) - 1)]
        return {"to": dict(choose.shuffled(list(zip(destinations, shares, strict=True))))}


def _hinders_jobs(station: Keys) -> bool:
    return any(key in table for table in with_overrides(station) for key in _KEYS_THAT_HINDER)


class _Extension:
    """Adds to a model's `keys`, in place, the rules beyond `FEATURES`: pools, shifts, balking and the rest.

    `horizon` is the length of the run in steps, and `loops` says whether a job may come back to a station.
    """

    def __init__(self, choose: Chooser, keys: Keys, allowed: Set[str], horizon: int, loops: bool):
        self.choose = choose
        self.keys = keys
        self.allowed = allowed
        self.horizon = horizon
        self.loops = loops
        self.open_ended = "until" not in keys
        self.stations: dict[str, Keys] = keys["stations"]
        self.sources: dict[str, Keys] = keys["sources"]
        richness = choose.pick([0.2, 0.5, 0.5, 1.0])
        offered = _offered(allowed)
        further = sorted(ALL_FEATURES - FEATURES)
        self.features = {name for name in further if choose.chance(richness) and name in offered}

    def uses(self, feature: str, probability: float) -> bool:
        return self.choose.chance(probability) and feature in self.features

    def apply(self) -> None:
        if not self.features:
            return
        choose, keys = self.choose, self.keys
        if self.uses("jockeying", 0.9) and "network.branches" in self.allowed:
            self.add_jockeying()
        self.add_pools_and_stocks()
        for station in self.stations.values():
            self.add_units(station)
            self.extend_station(station)
        if self.open_ended:
            self.end_shifts_of_groups()
        for position, source in enumerate(self.sources.values()):
            self.extend_source(source)
            # A run without `until` ends by its customers, so its first source stays one of customers.
            if self.uses("resident", 0.4) and (position > 0 or not self.open_ended):
                source["resident"] = True
        if "ties" in keys and self.uses("shifts", 0.6):
            keys["ties"].insert(choose.whole(0, len(keys["ties"])), "shift")
        if self.uses("shortest_by", 0.8):
            keys["shortest_by"] = "excess"

    def add_jockeying(self) -> None:
        choose = self.choose
        finite = [name for name, station in self.stations.items() if station["servers"] != "inf"]
        if len(finite) < 2:
            return
        first = choose.whole(0, len(finite) - 2)
        members = finite[first : first + choose.whole(2, 4)]
        if self.open_ended or not self.loops:
            self.put_side_by_side(members[0], members[-1])
        members = choose.shuffled(members)
        two_groups = len(members) == 4 and choose.chance(0.5)
        self.keys["jockeying"] = [members[:2], members[2:]] if two_groups else [members]
        for source in self.sources.values():
            if choose.chance(0.4) and "to_shortest" in self.allowed:
                source |= {"to": None, "to_shortest": choose.shuffled(members)}

    def put_side_by_side(self, first: str, last: str) -> None:
        """Give the stations from `first` to `last` the route of the last.

        Otherwise a job could jockey back along its route for ever, even within one instant.
        """
        route = {key: value for key, value in self.stations[last].items() if key in _ROUTE_KEYS}
        for name, station in self.stations.items():
            if first <= name <= last:  # the names are letters, in station order
                _remove_keys(station, *_ROUTE_KEYS)
                station |= route

    def end_shifts_of_groups(self) -> None:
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

    def add_units(self, station: Keys) -> None:
        """Have a station take and give units of the pools and stocks."""
        choose = self.choose
        most_taken = self.keys.get("pools", {}) | dict.fromkeys(self.keys.get("stocks", ()), 2)
        names = list(most_taken)
        if names and choose.chance(0.6):
            station |= {"crew": None, "preempt": None}  # neither can go with `take`
            taken = choose.some(names, choose.whole(1, 2))
            station["take"] = {name: choose.whole(1, most_taken[name]) for name in taken}
        if names and choose.chance(0.65):
            given = choose.some(names, choose.whole(1, 3))
            station["give"] = {name: choose.whole(1, 3) for name in given}
        if self.uses("rank", 0.6):
            station["rank"] = choose.pick([-1, 1, 1, 2, 0.5])

    def extend_station(self, station: Keys) -> None:
        choose = self.choose
        servers = station["servers"]
        if servers != "inf" and self.uses("shifts", 0.55):
            station["shifts"] = self.shifts(servers)
        for table in with_overrides(station):
            if self.uses("balk", 0.4):
                table["balk"] = [choose.pick([0, 0, 0.25, 0.5, 0.5, 1]) for _ in range(choose.whole(1, 4))]
            self.make_compound(table, "service")
            self.make_compound(table, "patience")
        breakdown = station.get("breakdown", {})
        self.make_compound(breakdown, "repair")
        if not self.open_ended:
            self.make_compound(breakdown, "uptime")
        if servers != "inf" and station.get("discipline") != "spt" and self.uses("service_by_server", 0.4):
            others = [choose.duration(4, zero=not self.loops) for _ in range(servers - 1)]
            station["service_by_server"] = choose.shuffled([station["service"], *others])
            _remove_keys(station, "service")

    def shifts(self, servers: int) -> Keys:
        choose = self.choose
        periods = choose.whole(1, 4)
        if choose.chance(0.8):
            periods += 1
        fewer_on_duty = [choose.whole(0, servers) for _ in range(periods - 1)]
        on_duty = choose.shuffled([servers, *fewer_on_duty])
        lengths = self.lengths(10, periods)
        job = choose.pick(supported_parts("shifts", self.allowed))
        if self.open_ended and job in ("restart", "resample"):  # one shift must be long enough for any job
            lengths[on_duty.index(servers)] = choose.time(LONG)
        return {
            "servers": on_duty,
            "lengths": max(lengths) if choose.chance(0.3) else lengths,
            "repeat": choose.chance(0.6),
            "job": job,
        }

    def lengths(self, most: int, periods: int) -> list[float]:
        """The lengths of some periods, of up to `most` steps. None is zero."""
        times = self.choose.times(most, periods, zero=False)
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
        if self.open_ended and "last" not in source:  # the further rules may keep jobs from the exit
            source.setdefault("limit", choose.whole(2, 20))

    def profile(self) -> Keys:
        choose = self.choose
        busy_period = choose.whole(1, 6)
        other_periods = [choose.pick([0, 0.5, 3]) for _ in range(3)]
        expected = choose.shuffled([busy_period, *other_periods])
        lengths = self.lengths(self.horizon // 3, len(expected))
        return {
            "expected": expected,
            "lengths": choose.pick([lengths, max(lengths)]),
            "scale": choose.pick([None, None, 1.5, {"dist": "gamma", "mean": 1, "sd": 0.5}]),
            "repeat": choose.chance(0.5),
        }

    def make_compound(self, table: Keys, key: str) -> None:
        """By chance, make the duration under `key` a part of a sum or a mixture, and that of another."""
        choose = self.choose
        if table.get(key, "inf") == "inf":
            return
        while choose.chance(0.25):
            kind = choose.pick(["sum", "mixture"])
            if kind not in self.features:
                return
            others = [choose.duration(3, zero=kind == "sum") for _ in range(choose.whole(1, 2))]
            table[key] = {"dist": kind, "of": [table[key], *others]}
            if kind == "mixture":
                table[key]["weights"] = [2, *(choose.whole(0, 2) for _ in others)]
            if key == "uptime" or choose.chance(0.7):
                return


def _remove_keys(table: Keys, *keys: str) -> None:
    """Take keys out of a table, and out of what it has for each source."""
    for own in with_overrides(table):
        for key in keys:
            own.pop(key, None)
