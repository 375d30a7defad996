"""Models like a given one: the same shape, keys and fixed words, with other numbers, durations and seed."""

from collections.abc import Mapping
from fractions import Fraction
from statistics import median

from worldviews.harness.fuzz.choices import LONG, Chooser, Keys, stretched, with_overrides
from worldviews.model import Model
from worldviews.model.duration import as_duration
from worldviews.streams import Clock, Streams

_MOST = 100  # jobs of a source with a limit, and listed values: enough to show a fault, and quick to run
_MOST_PLACES = 6  # to wait at a station: so few that a short run fills them
_FACTORS = [Fraction(n, 10) for n in (5, 7, 8, 10, 10, 12, 15, 20)]


def vary(model: Model, seed: int, tie_density: float | None = None) -> Model:
    """The variant of `model` numbered `seed`.

    Each duration keeps its distribution, unless there is a `tie_density`: the chance that it is replaced by
    multiples of a common step, and not by a continuous one.
    """
    return Model.from_dict(_Variant(model, seed, tie_density).keys())


class _Variant:
    """Makes the keys of one variant. Each `vary_` method changes a table of them in place."""

    def __init__(self, model: Model, seed: int, tie_density: float | None):
        self.model = model
        self.seed = seed
        self.replaces_durations = tie_density is not None
        self.pace = model.derived(_pace)
        self.choose = Chooser(seed)
        self.choose.tie_density = tie_density or 0.0
        # A typical duration is about four steps, and a step is no finer than the model's clock.
        self.choose.step = max(_one_digit(self.pace / 4), Fraction(repr(model.resolution or 0)))

    def keys(self) -> Keys:
        choose = self.choose
        keys = self.model.to_dict()
        keys |= {"name": f"variant-{self.seed}", "seed": choose.whole(1, 999)}
        for table in ("crews", "pools", "stocks"):
            sizes = keys.get(table, {})
            keys[table] = {name: self.near(size, least=min(size, 1)) for name, size in sizes.items()}
        for source in keys["sources"].values():
            self.vary_source(source)
        for station in keys["stations"].values():
            self.vary_station(station, keys["pools"])
        if "departures" in keys:
            keys["departures"] = self.near(min(keys["departures"], _MOST))
        if "until" in keys:
            keys["until"] = choose.time(choose.whole(40, 400))
        if "warmup" in keys:
            keys["warmup"] = choose.time(choose.whole(1, 20))
        return keys

    def near(self, count: int, least: int = 1) -> int:
        """A count from about half of `count` to about half as much again."""
        return self.choose.whole(max(least, count // 2), max(least, count + count // 2 + 1))

    def vary_durations(self, table: Keys, *keys: str) -> None:
        for key in keys:
            if key in table:
                table[key] = self.another_duration(table[key], key)

    def another_duration(self, value: object, key: str) -> object:
        """A duration to take the place of `value`, which stands under `key`."""
        choose = self.choose
        duration = as_duration(value)
        if duration.never:
            return value
        # Without `until`, uptimes must stay long enough for every job to finish.
        must_stay_long = key == "uptime" and self.model.until is None
        ends_its_source = key == "interarrival" and duration.ends
        if self.replaces_durations and not ends_its_source:
            replacement = choose.duration(12 if key == "uptime" else 6)
            return stretched(replacement, LONG // 10 if must_stay_long else 1)
        if duration.runs_out and key not in ("interarrival", "uptime"):  # a variant may need more values
            value = {"dist": "sequence", "values": value, "repeat": True}
        factor = choose.pick(_FACTORS)
        mean = _mean(value)
        if must_stay_long:
            factor = max(factor, Fraction(2))
        elif mean > 10 * self.pace:  # so long a duration would seldom end within a short run
            factor *= _one_digit(choose.pick([1, 3, 10]) * self.pace / mean)
        return stretched(value, factor)

    def vary_route(self, table: Keys) -> None:
        if isinstance(table.get("to"), Mapping):
            weights = {place: self.choose.whole(1, 4) if share else 0 for place, share in table["to"].items()}
            table["to"] = {place: weight / sum(weights.values()) for place, weight in weights.items()}

    def vary_source(self, source: Keys) -> None:
        choose = self.choose
        self.vary_route(source)
        self.vary_durations(source, "interarrival", "due")
        for key in ("times", "interarrival"):
            if isinstance(source.get(key), list):
                del source[key][_MOST:]
        for key in ("first", "times"):
            if key in source:
                source[key] = stretched(source[key], choose.pick(_FACTORS))
        if "batch" in source:
            source["batch"] = self.near(min(source["batch"], _MOST), least=2)
        if "limit" in source:
            source["limit"] = self.near(min(source["limit"], _MOST))
        if "priority" in source:
            source["priority"] = choose.pick([-1, 1, 2, 3])
        if "last" in source:
            source["last"] = choose.time(choose.whole(20, 200))
        if profile := source.get("profile"):
            self.vary_lengths(profile, periods=len(profile["expected"]))
            profile["expected"] = [choose.whole(1, 8) if count else 0 for count in profile["expected"]]

    def vary_lengths(self, table: Keys, periods: int) -> None:
        lengths = [self.choose.time(self.choose.whole(4, 40)) for _ in range(periods)]
        table["lengths"] = lengths if isinstance(table["lengths"], list) else lengths[0]

    def vary_station(self, station: Keys, pools: Mapping[str, int]) -> None:
        choose = self.choose
        self.vary_servers(station)
        for table in with_overrides(station):
            self.vary_route(table)
            self.vary_durations(table, "service", "patience")
            if "balk" in table:
                table["balk"] = [choose.pick([0.1, 0.5, 0.9]) if 0 < p < 1 else p for p in table["balk"]]
        if services := station.get("service_by_server"):
            station["service_by_server"] = [self.another_duration(one, "service") for one in services]
        for key in ("take", "give"):
            for name, units in station.get(key, {}).items():
                # What is taken from a pool stays matched to what is given back.
                pool = pools.get(name)
                station[key][name] = min(units, pool) if pool else self.near(units)
        if "rank" in station:
            station["rank"] = choose.pick([-1, 1, 2])
        breakdown = station.get("breakdown", {})
        self.vary_durations(breakdown, "uptime", "repair")
        if breakdown.get("probability"):
            breakdown["probability"] = choose.pick([0.05, 0.2, 0.5])

    def vary_servers(self, station: Keys) -> None:
        """Vary the servers or their shifts, and the places to wait."""
        before = station.get("servers", 1)
        if shifts := station.get("shifts"):
            self.vary_lengths(shifts, periods=len(shifts["servers"]))
            closes_for_good = shifts["servers"][-1] == 0 and not shifts.get("repeat")
            if not closes_for_good:
                shifts["servers"] = self.choose.shuffled(shifts["servers"])
        elif before not in (1, "inf") and "service_by_server" not in station:
            station["servers"] = self.near(before, least=2)
        if "capacity" in station:
            after = station.get("servers", 1)
            if after == "inf":
                # Unlimited servers count as one here, so that the capacity stays at least 1.
                before = after = 1
            places_to_wait = min(station["capacity"] - before, _MOST_PLACES)
            station["capacity"] = after + self.near(places_to_wait, least=0)


def _one_digit(number: float) -> Fraction:
    """`number` rounded to one significant digit, so that the times made from it stay short decimals."""
    return Fraction(f"{number:.0e}")


def _mean(duration: object) -> float:
    """The mean of a few draws, which is near enough."""
    return float(Streams().blocks("mean", as_duration(duration), Clock())(64).mean())


def _pace(model: Model) -> float:
    """A typical time between one event and the next of its kind."""
    paced = {"interarrival", "service", "service_by_server"}
    means = []
    for path, duration in model.durations():
        keys = path[2:]  # those below the source or the station, whose own name could be any word
        if not paced.isdisjoint(keys):
            means.append(_mean(duration))
    positive = [mean for mean in means if mean]
    return median(positive) if positive else 1.0
