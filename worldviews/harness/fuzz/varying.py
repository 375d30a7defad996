"""Makes random variants of a user's model, for `fuzz --around MODEL`.

A simulator that was written for one plant can run only models of that shape. A variant therefore keeps the
model's stations and routes, uses the same features, and keeps choices such as a queue's discipline. It gets
other numbers, other durations and another seed, and is cut down so that it runs quickly.

The work is done on `Keys`: the nested dicts, or *tables*, that a model file would have. All random choices
come from a `Chooser`, called `choose`. New times are counted in *steps*, and a step is about a quarter of the
model's typical duration. Thus `choose.time(choose.whole(1, 20))` is a random time of 1 to 20 steps.
"""

from collections.abc import Mapping
from fractions import Fraction
from statistics import median

from worldviews.harness.fuzz.choices import Chooser, Keys, stretched, with_by_source_tables
from worldviews.model import Model
from worldviews.model.duration import as_duration
from worldviews.streams import Clock, Streams

# Limits on jobs, batches, departures and lists of arrivals are first cut to this many. That is enough to show
# a fault, and is quick to run.
_MOST_JOBS = 100
_MOST_WAITING_PLACES = 6  # a station's waiting places are first cut to this, so that a short run fills them
_LONG_UPTIME_FACTOR = 6  # this makes a new uptime, the time between failures, much longer than a new service
# A duration is stretched by one of these factors, which lie between 0.5 and 2.
_FACTORS = [Fraction(tenths, 10) for tenths in (5, 7, 8, 10, 10, 12, 15, 20)]


def vary(model: Model, seed: int, tie_density: float | None = None) -> Model:
    """Return a variant of `model`. The same `seed` always gives the same variant.

    By default each duration keeps its distribution, and is only stretched. With a `tie_density`, durations
    are replaced. With that probability, a new duration takes whole numbers of steps, so that events often
    fall on the same instant. Otherwise it has a continuous distribution.
    """
    return Model.from_dict(_Variant(model, seed, tie_density).make())


class _Variant:
    """Makes one variant, in the form that a model file has. Each `vary_` method changes a table in place."""

    def __init__(self, model: Model, seed: int, tie_density: float | None):
        self.model = model
        self.seed = seed
        self.replaces_durations = tie_density is not None
        self.typical_duration = model.derived(_typical_duration)  # `derived` computes it once for a model
        self.choose = Chooser(seed)
        self.choose.tie_density = tie_density or 0.0
        # The model rounds its times to its `resolution`, if it has one, so a step must be no finer.
        resolution = Fraction(repr(model.resolution or 0))
        self.choose.step = max(_one_digit(self.typical_duration / 4), resolution)

    def make(self) -> Keys:
        choose = self.choose
        keys = self.model.to_dict()
        keys |= {"name": f"variant-{self.seed}", "seed": choose.whole(1, 999)}
        for table in ("crews", "pools", "stocks"):
            sizes = keys.get(table, {})
            # Only a size that was 0, such as an empty stock, may come out as 0.
            keys[table] = {name: self.near(size, least=min(size, 1)) for name, size in sizes.items()}
        for source in keys["sources"].values():
            self.vary_source(source)
        for station in keys["stations"].values():
            self.vary_station(station, keys["pools"])
        if "departures" in keys:
            keys["departures"] = self.near(min(keys["departures"], _MOST_JOBS))
        if "until" in keys:
            keys["until"] = choose.time(choose.whole(40, 400))
        if "warmup" in keys:
            keys["warmup"] = choose.time(choose.whole(1, 20))
        return keys

    def near(self, count: int, least: int = 1) -> int:
        """Return a random whole number from about 0.5 to 1.5 times `count`, and no less than `least`."""
        return self.choose.whole(max(least, count // 2), max(least, count + count // 2 + 1))

    def vary_source(self, source: Keys) -> None:
        choose = self.choose
        self.vary_route(source)
        self.vary_durations(source, "interarrival", "due")
        for key in ("times", "interarrival"):
            if isinstance(source.get(key), list):
                del source[key][_MOST_JOBS:]
        for key in ("first", "times"):
            if key in source:
                source[key] = stretched(source[key], choose.pick(_FACTORS))
        if "batch" in source:
            source["batch"] = self.near(min(source["batch"], _MOST_JOBS), least=2)
        if "limit" in source:
            source["limit"] = self.near(min(source["limit"], _MOST_JOBS))
        if "priority" in source:
            source["priority"] = choose.pick([-1, 1, 2, 3])
        if "last" in source:
            source["last"] = choose.time(choose.whole(20, 200))
        if profile := source.get("profile"):  # it has the expected number of arrivals in each period
            self.vary_period_lengths(profile, periods=len(profile["expected"]))
            profile["expected"] = [choose.whole(1, 8) if count else 0 for count in profile["expected"]]

    def vary_station(self, station: Keys, pool_sizes: Mapping[str, int]) -> None:
        choose = self.choose
        self.vary_servers_and_capacity(station)
        for table in with_by_source_tables(station):  # the station, and its overrides for single sources
            self.vary_route(table)
            self.vary_durations(table, "service", "patience")
            if "balk" in table:  # a list of the chances of not joining; those of 0 and 1 are kept
                table["balk"] = [choose.pick([0.1, 0.5, 0.9]) if 0 < p < 1 else p for p in table["balk"]]
        if services := station.get("service_by_server"):
            station["service_by_server"] = [self.new_duration(service, "service") for service in services]
        for key in ("take", "give"):  # the units of pools and stocks that a job takes or gives here
            for name, units in station.get(key, {}).items():
                if name in pool_sizes:
                    # Jobs must give back to a pool what they took, so these units are not varied at random.
                    # They are only cut to the pool's new size.
                    station[key][name] = min(units, pool_sizes[name])
                else:  # it is a stock
                    station[key][name] = self.near(units)
        if "rank" in station:  # its priority among stations that want the same crew or units
            station["rank"] = choose.pick([-1, 1, 2])
        breakdown = station.get("breakdown", {})
        self.vary_durations(breakdown, "uptime", "repair")
        if breakdown.get("probability"):
            breakdown["probability"] = choose.pick([0.05, 0.2, 0.5])

    def vary_servers_and_capacity(self, station: Keys) -> None:
        old_servers = station.get("servers", 1)
        if shifts := station.get("shifts"):
            self.vary_period_lengths(shifts, periods=len(shifts["servers"]))
            closes_for_good = shifts["servers"][-1] == 0 and not shifts.get("repeat")
            if not closes_for_good:  # shuffling could take that final closure away
                shifts["servers"] = self.choose.shuffled(shifts["servers"])
        elif old_servers not in (1, "inf") and "service_by_server" not in station:
            station["servers"] = self.near(old_servers, least=2)

        if "capacity" in station:  # a capacity counts both the jobs in service and those that wait
            new_servers = station.get("servers", 1)
            if new_servers == "inf":
                # Unlimited servers count as one here, so that the capacity stays at least 1.
                old_servers = new_servers = 1
            waiting_places = min(station["capacity"] - old_servers, _MOST_WAITING_PLACES)
            station["capacity"] = new_servers + self.near(waiting_places, least=0)

    def vary_route(self, table: Keys) -> None:
        """Give a random route new probabilities. A probability of 0 stays 0."""
        if isinstance(table.get("to"), Mapping):
            weights = {place: self.choose.whole(1, 4) if share else 0 for place, share in table["to"].items()}
            table["to"] = {place: weight / sum(weights.values()) for place, weight in weights.items()}

    def vary_period_lengths(self, table: Keys, periods: int) -> None:
        """Vary the `lengths` of a profile or of shifts, which are a list or one number for all periods."""
        lengths = [self.choose.time(self.choose.whole(4, 40)) for _ in range(periods)]
        table["lengths"] = lengths if isinstance(table["lengths"], list) else lengths[0]

    def vary_durations(self, table: Keys, *keys: str) -> None:
        for key in keys:
            if key in table:
                table[key] = self.new_duration(table[key], key)

    def new_duration(self, value: object, key: str) -> object:
        """Return a duration to take the place of `value`, which stands under a `key` such as "service"."""
        choose = self.choose
        duration = as_duration(value)
        if duration.never:  # it is "inf"
            return value
        # A run without `until` goes on until every job has finished. If uptimes were shorter than services,
        # a job that starts again after each failure would never finish.
        must_stay_long = key == "uptime" and self.model.until is None
        # A duration `ends` if it is or contains a list of values that does not repeat. A source stops when
        # such gaps are used up, and with a new duration it might never stop.
        stops_its_source = key == "interarrival" and duration.ends
        if self.replaces_durations and not stops_its_source:
            replacement = choose.duration(most_steps=12 if key == "uptime" else 6)
            return stretched(replacement, _LONG_UPTIME_FACTOR if must_stay_long else 1)

        # A variant may serve more jobs than the model did, so a list of values that is read only once is
        # made to repeat. Lists of gaps and of uptimes may run out: the arrivals or the failures then stop.
        is_list_read_once = duration.runs_out
        if is_list_read_once and key not in ("interarrival", "uptime"):
            value = {"dist": "sequence", "values": value, "repeat": True}
        factor = choose.pick(_FACTORS)
        mean = _estimated_mean(value)
        if must_stay_long:
            factor = max(factor, Fraction(2))
        elif mean > 10 * self.typical_duration:
            # Such a long duration would seldom end in a short run, so it is cut to a few typical ones.
            new_mean = choose.pick([1, 3, 10]) * self.typical_duration
            factor *= _one_digit(new_mean / mean)
        return stretched(value, factor)


def _one_digit(number: float) -> Fraction:
    """Round `number` to one significant digit, so that the times made from it stay short decimals."""
    return Fraction(f"{number:.0e}")


def _estimated_mean(duration: object) -> float:
    """Return the mean of 64 draws from a duration. They are the same draws each time."""
    draw = Streams().blocks("mean", as_duration(duration), Clock())  # "mean" only names the random stream
    return float(draw(64).mean())


def _typical_duration(model: Model) -> float:
    """Return the median of the mean gaps between arrivals and mean services that are above 0, or else 1."""
    wanted_keys = {"interarrival", "service", "service_by_server"}
    means = []
    for path, duration in model.durations():
        # In a path such as ("stations", "desk", "service"), the first two items are skipped, because a
        # station or a source could itself be called "service".
        if not wanted_keys.isdisjoint(path[2:]):
            means.append(_estimated_mean(duration))
    positive = [mean for mean in means if mean]
    return median(positive) if positive else 1.0
