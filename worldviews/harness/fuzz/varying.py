"""Models like a given one: the same shape, keys and fixed words, with other numbers, durations and seed."""

from collections.abc import Mapping
from fractions import Fraction
from statistics import median

from worldviews.harness.fuzz.choices import LONG, Dice, Keys, stretched
from worldviews.model import Model
from worldviews.model.duration import as_duration
from worldviews.streams import Clock, Streams

_MOST = 100  # jobs of a source with a limit, and listed values: enough to show a fault, and quick to run
_FACTORS = [Fraction(n, 10) for n in (5, 7, 8, 10, 10, 12, 15, 20)]


def vary(model: Model, seed: int, tie_density: float | None = None) -> Model:
    """The variant of `model` numbered `seed`.

    Each duration keeps its distribution, unless there is a `tie_density`: the chance that it is replaced by
    multiples of a common step, and not by a continuous one.
    """
    return Model.from_dict(_Variant(model, seed, tie_density).keys)


class _Variant(Dice):
    def __init__(self, model: Model, seed: int, density: float | None):
        super().__init__(seed)
        self.model, self.replaces, self.density = model, density is not None, density or 0.0
        self.pace = model.derived(_pace)
        # The typical duration is about four steps.
        self.step = max(Fraction(f"{self.pace / 4:.0e}"), Fraction(repr(model.resolution or 0)))
        keys = self.keys = model.to_dict()
        keys |= {"name": f"variant-{seed}", "seed": self.whole(1, 999)}
        for table in ("crews", "pools", "stocks"):
            keys[table] = {name: self.count(size, min(size, 1)) for name, size in keys.get(table, {}).items()}
        for source in keys["sources"].values():
            self.source(source)
        for station in keys["stations"].values():
            self.station(station)
        if "departures" in keys:
            keys["departures"] = self.count(min(keys["departures"], _MOST))
        if "until" in keys:
            keys["until"] = self.time(self.whole(40, 400))
        if "warmup" in keys:
            keys["warmup"] = self.time(self.whole(1, 20))

    def count(self, count: int, least: int = 1) -> int:
        return self.whole(max(least, count // 2), max(least, count + count // 2 + 1))

    def scaled(self, table: Keys, *names: str) -> None:
        table |= {name: stretched(table[name], self.pick(_FACTORS)) for name in names if name in table}

    def durations(self, table: Keys, *names: str) -> None:
        table |= {name: self.another(table[name], name) for name in names if name in table}

    def another(self, value: object, key: str) -> object:
        duration = as_duration(value)
        if duration.never:
            return value
        # Without `until`, uptimes must stay long enough for every job to finish.
        lasting = key == "uptime" and self.model.until is None
        if self.replaces and not (duration.ends and key == "interarrival"):
            return stretched(self.duration(12 if key == "uptime" else 6), LONG // 10 if lasting else 1)
        if duration.runs_out and key not in ("interarrival", "uptime"):  # a variant may need more values
            value = {"dist": "sequence", "values": value, "repeat": True}
        factor, mean = self.pick(_FACTORS), _mean(value)
        if mean > 10 * self.pace and not lasting:  # or it would seldom run its course in a short run
            factor *= Fraction(f"{self.pick([1, 3, 10]) * self.pace / mean:.0e}")
        return stretched(value, max(factor, Fraction(2)) if lasting else factor)

    def route(self, table: Keys) -> None:
        if isinstance(table.get("to"), Mapping):
            weights = {place: self.whole(1, 4) if share else 0 for place, share in table["to"].items()}
            table["to"] = {place: weight / sum(weights.values()) for place, weight in weights.items()}

    def source(self, source: Keys) -> None:
        self.route(source)
        self.durations(source, "interarrival", "due")
        for key in ("times", "interarrival"):
            if isinstance(source.get(key), list):
                del source[key][_MOST:]
        self.scaled(source, "first", "times")
        for key, least in (("batch", 2), ("limit", 1)):
            if key in source:
                source[key] = self.count(min(source[key], _MOST), least)
        if "priority" in source:
            source["priority"] = self.pick([-1, 1, 2, 3])
        if "last" in source:
            source["last"] = self.time(self.whole(20, 200))
        if profile := source.get("profile"):
            self.periods(profile, "expected")
            profile["expected"] = [self.whole(1, 8) if count else 0 for count in profile["expected"]]

    def periods(self, table: Keys, key: str) -> None:
        lengths = [self.time(self.whole(4, 40)) for _ in table[key]]
        table["lengths"] = lengths if isinstance(table["lengths"], list) else lengths[0]

    def station(self, station: Keys) -> None:
        self.servers(station)
        for table in (station, *station.get("by_source", {}).values()):
            self.route(table)
            self.durations(table, "service", "patience")
            if "balk" in table:
                table["balk"] = [self.pick([0.1, 0.5, 0.9]) if 0 < x < 1 else x for x in table["balk"]]
        if "service_by_server" in station:
            station["service_by_server"] = [self.another(x, "service") for x in station["service_by_server"]]
        for key in ("take", "give"):
            for name, units in station.get(key, {}).items():
                # What is taken from a pool stays matched to what is given back.
                pool = self.keys["pools"].get(name)
                station[key][name] = min(units, pool) if pool else self.count(units)
        if "rank" in station:
            station["rank"] = self.pick([-1, 1, 2])
        breakdown = station.get("breakdown", {})
        self.durations(breakdown, "uptime", "repair")
        if breakdown.get("probability"):
            breakdown["probability"] = self.pick([0.05, 0.2, 0.5])

    def servers(self, station: Keys) -> None:
        before = servers = station.get("servers", 1)
        if shifts := station.get("shifts"):
            self.periods(shifts, "servers")
            if shifts["servers"][-1] or shifts.get("repeat"):  # one that closes for good goes on doing so
                shifts["servers"] = self.some(shifts["servers"], len(shifts["servers"]))
        elif servers not in (1, "inf") and "service_by_server" not in station:
            servers = station["servers"] = self.count(servers, 2)
        if "capacity" in station:
            before, servers = (1, 1) if servers == "inf" else (before, servers)
            station["capacity"] = servers + self.count(min(station["capacity"] - before, 6), 0)


def _mean(duration: object) -> float:
    return float(Streams().blocks("mean", as_duration(duration), Clock())(64).mean())


def _pace(model: Model) -> float:
    """A typical time between one event and the next of its kind."""
    paced = {"interarrival", "service", "service_by_server"}
    means = [_mean(duration) for path, duration in model.durations() if not paced.isdisjoint(path[2:])]
    return median([mean for mean in means if mean] or [1.0])
