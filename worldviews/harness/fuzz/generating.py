"""Random models: small, quick, thick with ties, and mixing every feature of the rules."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.fuzz import crowding, knots
from worldviews.harness.fuzz.choices import LONG, Dice, Keys
from worldviews.harness.fuzz.extending import Extension
from worldviews.model import EXIT, Model
from worldviews.model.features import FEATURES, expand, words_of
from worldviews.model.sources_and_stations import DISCIPLINES, FATES
from worldviews.model.spec import GENERATORS
from worldviews.rules import fields
from worldviews.rules.steps import DEFAULT_TIES

_STATIONS = "abcdefgh"
_SEEDS_PER_KNOT = 8
_SOURCES = ("red", "blue", "green")
# Times are multiples of one step. Thirds and the tiny step have too many decimals for the clock's unit.
_STEPS = [Fraction(step) for step in ("1",) * 6 + ("0.1", "0.1", "0.1", "0.05", "0.7", "1/3", "3e-10", "60")]
# Features that chance seldom brings together: for a deadlock, a stall, a worn server that is pre-empted, and
# a throng at a door. Half the models that may use more than `FEATURES` have all of one such theme.
_THEMES = (
    {"network", "capacity", "random_routing", "open_end", "batch"},
    {"open_end"},
    {"multi_source", "discipline", "preempt", "breakdown"},
    {"batch", "capacity", "multi_server"},
)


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
    seed = fields.at("seed", fields.whole(0, 2**64 - 1), seed)
    stations = fields.at("stations", fields.whole(1, len(_STATIONS)), stations)
    maker = _Maker(seed, expand(features), checked_density(tie_density), stations)
    crowd = fields.at("crowd", fields.whole(0), crowd)
    may_be_knot = maker.allowed >= knots.NEEDED and stations >= knots.FEWEST_STATIONS and not crowd
    if may_be_knot and seed % _SEEDS_PER_KNOT == _SEEDS_PER_KNOT - 1:
        names = list(_STATIONS[: maker.whole(knots.FEWEST_STATIONS, stations)])
        keys = knots.knot(maker, names, maker.allowed)
    else:
        keys = maker.model()
    if crowd:
        crowding.crowd(maker, keys, maker.allowed, crowd)
    return Model(name=f"generated-{seed}", **keys)


def checked_density(tie_density: float | None) -> float | None:
    if tie_density is not None and fields.at("tie_density", fields.non_negative, tie_density) > 1:
        raise refuse(tie_density, "must lie between 0 and 1", "tie_density")
    return tie_density


class _Maker(Dice):
    def __init__(self, seed: int, allowed: frozenset[str], density: float | None, stations: int):
        super().__init__(seed)
        self.allowed, offered = allowed, {name.partition(".")[0] for name in allowed}
        # Each model leaves out some features, so that the rest meet more often (swarm testing).
        richness = self.pick([0.4, 0.7, 1.0])
        self.features = {name for name in sorted(FEATURES) if self.chance(richness) and name in offered}
        self.theme = self.pick(_THEMES) if offered - FEATURES and self.chance(0.5) else set()
        looped = "network" in self.theme
        self.features = (
            self.features - {"patience", "departures"} if looped else self.features
        ) | self.theme & offered
        self.density = self.pick([1.0, 1.0, 1.0, 0.85, 0.85, 0.5, 0.1]) if density is None else density
        self.step = self.pick(_STEPS)
        network = "network" in offered and (self.chance(0.85) or looped)
        self.stations = list(_STATIONS[: self.whole(min(1 + looped, stations), stations) if network else 1])
        self.cycles = network and (self.chance(0.45) or looped) and "network.loops" in allowed
        self.branches = "network.branches" in allowed
        self.sources = _SOURCES[: self.whole(2, 3) if self.uses("multi_source", 0.85) else 1]
        self.crews = ["staff", "fitters"][: self.whole(1, 2) if self.uses("crew", 0.7) else 0]
        self.open = self.uses("open_end", 0.25)
        self.tight = self.cycles and self.uses("capacity", 0.3)  # a deadlock needs a cycle of full stations

    def uses(self, feature: str, probability: float) -> bool:
        return (self.chance(probability) or feature in self.theme) and feature in self.features

    def word(self, feature: str, choices: Iterable[str]) -> str:
        """One of `choices` that the finer features allow. Each discipline may give way to the default."""
        allowed = ("fifo", *words_of(feature, self.allowed))
        return self.pick([word for word in choices if word in allowed])

    def model(self) -> Keys:
        horizon = self.whole(20, 80)
        stations = {name: self.station(index) for index, name in enumerate(self.stations)}
        keys: Keys = {"seed": self.whole(1, 999), "stations": stations}
        if self.uses("departures", 0.5 if self.open else 0.15):
            keys["departures"] = self.whole(1, 15)
        # Without `until`, an endless source is safe only where nothing keeps jobs from the exit.
        hindered = any(
            key in table
            for station in stations.values()
            for table in (station, *station.get("by_source", {}).values())
            for key in ("capacity", "patience", "breakdown", "discipline")
        )
        finite = self.open and (hindered or "departures" not in keys)
        keys["sources"] = {name: self.source(finite, horizon) for name in self.sources}
        keys["crews"] = {name: self.pick([1, 1, 2, 3]) for name in self.crews}
        if not self.open:
            keys["until"] = self.time(horizon + self.pick([0, 0, 0, 0.5]))
        if self.chance(0.2):
            keys["warmup"] = self.time(self.whole(1, 10))
        if self.uses("resolution", 0.2 * self.density):
            keys["resolution"] = self.time(Fraction(self.pick([10, 10, 20, 5, 1]), 10))
        if self.uses("ties", 0.5):
            keys["ties"] = self.some(DEFAULT_TIES, len(DEFAULT_TIES))
        if self.chance(0.05):
            keys["generator"] = self.pick(GENERATORS[1:])
        Extension(self, keys, self.allowed, horizon, self.cycles).apply()
        return keys

    def source(self, finite: bool, horizon: int) -> Keys:
        keys: Keys = self.route(
            self.stations[: self.pick([1, 1, len(self.stations) if self.branches else 1])], []
        )
        on_grid = self.chance(self.density)
        kind = self.random() if on_grid else 1.0
        if kind < 0.12:
            keys["times"] = sorted(self.time(self.whole(0, horizon // 2)) for _ in range(self.whole(1, 12)))
        elif kind < 0.24:
            keys["interarrival"] = self.values(4, self.whole(2, 14))
        elif kind > 0.32:
            keys["interarrival"] = self.duration(2 + 2 * len(self.sources), on_grid=on_grid)
        if "times" not in keys and on_grid and self.chance(0.4):
            keys["first"] = self.time(self.whole(0, 4))
        if self.uses("batch", 0.3 if kind > 0.32 or kind < 0.24 else 0.9):
            keys["batch"] = self.whole(2, 4)
        if finite or self.chance(0.2):
            keys["limit"] = self.whole(2, 20)
        if self.chance(0.75):
            keys["priority"] = self.pick([0, 1, 1, 2, 2, -1, 0.5])
        if self.chance(0.5):
            keys["due"] = self.duration(20, zero=True)
        return keys

    def station(self, index: int) -> Keys:
        keys: Keys = {"service": self.service(), **self.onward(index)}
        servers = self.whole(2, 3) if self.uses("multi_server", 0.45) else 1
        infinite = servers > 1 and self.uses("infinite_servers", 0.25)
        keys["servers"] = "inf" if infinite else servers
        if self.tight and "capacity.block" in self.allowed:
            keys["capacity"] = servers + self.pick([0, 0, 1])
        elif self.uses("capacity", 0.6):
            keys["capacity"] = servers + self.pick([0, 0, 1, 1, 2, 3])
            keys["when_full"] = self.word("capacity", ["block", "block", "lose"])
        if self.uses("discipline", 0.65):
            keys["discipline"] = self.word("discipline", DISCIPLINES)
            if self.uses("preempt", 0.4) and "discipline.priority" in self.allowed:
                keys |= {"discipline": "priority", "preempt": self.word("preempt", FATES)}
        if self.uses("patience", 0.35):
            keys["patience"] = self.duration(6, zero=True)
        if self.crews and self.chance(0.55) and "crew.service" in self.allowed:
            keys["crew"] = self.pick(self.crews)
        if not infinite and self.uses("breakdown", 0.55):
            keys["breakdown"] = self.breakdown()
        if self.uses("by_source", 0.3):
            keys["by_source"] = {name: self.own(index) for name in self.some(self.sources, self.whole(1, 2))}
        return keys

    def own(self, index: int) -> Keys:
        keys = self.onward(index) if self.chance(0.5) else {}
        if self.uses("patience", 0.4):
            keys["patience"] = "inf" if self.chance(0.25) else self.duration(6, zero=True)
        if not keys or self.chance(0.5):
            keys["service"] = self.service()
        return keys

    def service(self) -> Any:
        return self.duration(self.pick([2, 4, 6]), zero=not self.cycles)

    def breakdown(self) -> Keys:
        keys: Keys = {"repair": self.duration(4, zero=True), "job": self.word("breakdown", FATES)}
        if self.crews and self.chance(0.65) and "crew.repair" in self.allowed:
            keys["crew"] = self.pick(self.crews)
        timed = {"breakdown.calendar", "breakdown.busy"} & self.allowed
        if (self.chance(0.25) or not timed) and "breakdown.probability" in self.allowed:
            return keys | {"probability": self.pick([0.1, 0.25, 0.5])}
        keys["clock"] = self.word("breakdown", ["calendar", "busy"])
        if not self.chance(self.density):
            keys["uptime"] = {"dist": "exponential", "mean": self.time(12 if self.open else self.whole(3, 9))}
        elif self.chance(0.25):
            keys["uptime"] = self.values(8, self.whole(1, 8))
        elif self.open:
            values = [*self.values(8, self.whole(1, 4)), self.time(LONG)]
            keys["uptime"] = {"dist": "sequence", "values": values, "repeat": True}
        else:
            keys["uptime"] = self.duration(self.pick([4, 10]), on_grid=True)
        return keys

    def onward(self, index: int) -> Keys:
        ahead = self.stations[index + 1 : None if self.branches else index + 2]
        behind = self.stations[: index + 1] if self.cycles else []
        if behind and self.theme <= self.features and "network" in self.theme:  # a ring, which can lock
            return {"to": ahead[0] if ahead else {behind[0]: 0.7, EXIT: 0.3}}
        if ahead and not self.branches:
            return self.route(ahead, behind)
        if behind and not self.open and self.chance(0.6 if self.tight and not ahead else 0.25):
            return self.route(behind + ahead, [])  # a closed loop needs `until`
        return self.route(ahead if ahead and self.chance(0.8) else [EXIT], [*behind, *ahead, EXIT])

    def route(self, places: list[str], others: list[str]) -> Keys:
        """A route that may always lead to one of `places`, and by chance to `others`."""
        sure = places[0] if self.chance(0.6) else self.pick(places)
        if sure != EXIT and len(places) > 1 and self.uses("to_shortest", 0.35):
            return {"to_shortest": self.some(places, self.whole(2, 3))}
        rest = [place for place in dict.fromkeys(others + places) if place != sure]
        if rest and self.uses("random_routing", 0.6 if self.cycles else 0.35):
            shares = self.pick([(0.5, 0.5), (0.7, 0.3), (1, 0), (0.5, 0.25, 0.25)][: 2 + min(len(rest), 2)])
            table = list(zip([sure, *self.some(rest, len(shares) - 1)], shares, strict=True))
            return {"to": dict(self.some(table, len(table)))}
        return {"to": sure}
