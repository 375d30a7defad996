"""An example of each key of a model, for `rules/test_vocabulary.py`.

An example gives a key several values, each of which makes another model. `None` leaves the key out. For a key
with fixed words, the values are all its words. Most examples change an M/M/1 queue, so that theory has a
formula that it would wrongly offer if it overlooked the key.
"""

from dataclasses import dataclass, field

from small_models import cycle, exponential

from worldviews import Model
from worldviews.model.overrides import with_values

QUEUE = Model(
    until=60,
    sources={"s": {"interarrival": exponential(1), "to": "a"}},
    stations={"a": {"service": exponential(0.7)}},
)


@dataclass
class Example:
    path: str  # as `--set` takes it
    values: list
    given: dict = field(default_factory=dict)  # the other keys that the example needs

    def models(self):
        return [with_values(QUEUE, self.given | {self.path: value}) for value in self.values]


def service(dist, key, values, /, **others):
    """An example of a parameter of a distribution."""
    return Example("stations.a.service", [{"dist": dist, key: value, **others} for value in values])


def two_stations(**keys):
    """The station `a`, and a station `b` with these keys."""
    return {"a": {"service": exponential(0.7)}, "b": {"service": exponential(0.5), **keys}}


def two_sources(**keys):
    """The source `s`, and a source `t` with these keys."""
    return {
        "s": {"interarrival": exponential(2), "to": "a"},
        "t": {"interarrival": exponential(2), "to": "a", **keys},
    }


FATES = ["resume", "restart", "resample", "scrap"]
TWO_SOURCES = {"sources": two_sources()}
TWO_PRIORITIES = {"sources": two_sources(priority=1), "stations.a.discipline": "priority"}
TWO_STATIONS = {"stations": two_stations()}
A_LINE = TWO_STATIONS | {"stations.a.to": "b"}
A_CHOICE = TWO_STATIONS | {"sources.s.to": {"a": 0.5, "b": 0.5}}
THREE_STATIONS = {"stations": two_stations() | {"c": {"service": exponential(0.3)}}}
TWO_SERVERS = {"stations.a.servers": 2}
A_POOL = TWO_SERVERS | {"pools.p": 2, "stations.a.take": {"p": 1}, "stations.a.give": {"p": 1}}
A_STOCK = {"stocks.parts": 5, "stations.a.servers": 1, "stations.a.take": {"parts": 1}}
A_PROFILE = {"sources.s.profile": {"expected": [5, 20], "lengths": 15, "repeat": True}}
SHIFTS = {"stations.a.shifts": {"servers": [2, 0], "lengths": [4, 2], "repeat": True}}
A_BREAKDOWN = {"stations.a.breakdown": {"uptime": exponential(5), "repair": exponential(0.5)}}
# The auditor can tell `restart` from `resample` only if it knows the work.
KNOWN_WORK = {"stations.a.service": cycle(0.4, 1.1, 0.6)}
TIED = {"sources.s.interarrival": 1, "stations.a.service": 1}
# Both stations wait for the one unit of a pool.
RIVAL_STATIONS = {
    "pools.p": 1,
    "sources.s.to": {"a": 0.5, "b": 0.5},
    "stations": {
        name: {"service": exponential(0.9), "servers": 1, "take": {"p": 1}, "give": {"p": 1}} for name in "ab"
    },
}
DISTRIBUTIONS = [
    {"dist": "constant", "value": 0.6},
    {"dist": "sequence", "values": [0.2, 1], "repeat": True},
    {"dist": "exponential", "mean": 0.6},
    {"dist": "uniform", "low": 0.2, "high": 1},
    {"dist": "triangular", "low": 0.2, "mode": 0.4, "high": 1},
    {"dist": "erlang", "k": 2, "mean": 0.6},
    {"dist": "gamma", "mean": 0.6, "sd": 0.3},
    {"dist": "lognormal", "mean": 0.6, "sd": 0.3},
    {"dist": "normal", "mean": 0.6, "sd": 0.3},
    {"dist": "weibull", "shape": 2, "scale": 0.6},
    {"dist": "discrete", "values": [0.2, 1], "weights": [3, 1]},
    {"dist": "empirical", "values": [0.2, 0.5, 1]},
    {"dist": "sum", "of": [0.2, exponential(0.4)]},
    {"dist": "mixture", "of": [0.2, exponential(0.8)], "weights": [1, 1]},
]

# These keys change what happens in a run.
RULES = {
    "top.until": Example("until", [60, 30]),
    "top.departures": Example("departures", [None, 10]),
    "top.seed": Example("seed", [None, 2]),
    "top.generator": Example("generator", [None, "marse-roberts"]),
    "top.resolution": Example("resolution", [None, 0.5]),
    "top.ticks_per_unit": Example(
        "ticks_per_unit", [None, 3], {"sources.s.interarrival": 1 / 3, "stations.a.service": 1, "until": 20}
    ),
    "top.ties": Example("ties", [None, ["arrive", "finish", "repair_end", "fail"]], TIED),
    "top.jockeying": Example("jockeying", [None, [["a", "b"]]], A_CHOICE),
    "top.shortest_by": Example(
        "shortest_by",
        ["jobs", "excess"],
        {"stations": two_stations(servers=3), "sources.s.to_shortest": ["a", "b"]},
    ),
    "top.crews": Example("crews.c", [1, 2], TWO_SERVERS | {"stations.a.crew": "c"}),
    "top.pools": Example("pools.p", [2, 1], A_POOL),
    "top.stocks": Example("stocks.parts", [5, 20], A_STOCK),
    "top.sources": Example("sources", [QUEUE.to_dict()["sources"], two_sources()]),
    "top.stations": Example("stations", [two_stations(), two_stations(servers=2)], {"sources.s.to": "b"}),
    "source.interarrival": Example("sources.s.interarrival", [exponential(1), 1]),
    "source.first": Example("sources.s.first", [None, 5]),
    "source.times": Example("sources.s.times", [[1, 2, 4], [1, 3]]),
    "source.batch": Example("sources.s.batch", [None, 2], {"stations.a.service": exponential(0.3)}),
    "source.limit": Example("sources.s.limit", [None, 10]),
    "source.last": Example("sources.s.last", [None, 20]),
    "source.priority": Example("sources.t.priority", [1, -1], TWO_PRIORITIES),
    "source.due": Example(
        "sources.t.due",
        [1, 9],
        {"sources": two_sources(), "sources.s.due": 5, "stations.a.discipline": "edd"},
    ),
    "source.profile": Example("sources.s.profile", [{"expected": [n], "lengths": 60} for n in (20, 40)]),
    "source.resident": Example("sources.t.resident", [None, True], TWO_SOURCES | {"departures": 20}),
    "source.to": Example("sources.s.to", ["a", "b", {"a": 0.5, "b": 0.5}], TWO_STATIONS),
    "source.to_shortest": Example("sources.s.to_shortest", [["a", "b"], ["b", "a"]], TWO_STATIONS),
    "profile.expected": Example("sources.s.profile.expected", [[5, 20], [20, 5]], A_PROFILE),
    "profile.lengths": Example("sources.s.profile.lengths", [15, [10, 30]], A_PROFILE),
    "profile.repeat": Example("sources.s.profile.repeat", [True, False], A_PROFILE),
    "profile.scale": Example("sources.s.profile.scale", [None, 0.5], A_PROFILE),
    "station.service": Example("stations.a.service", [exponential(0.7), 0.5]),
    "station.service_by_server": Example(
        "stations.a.service_by_server",
        [[0.5, 2], [2, 0.5]],
    ),
    "station.servers": Example("stations.a.servers", [None, 2, "inf"]),
    "station.capacity": Example("stations.a.capacity", [None, 2]),
    "station.when_full": Example(
        "stations.b.when_full", ["block", "lose"], A_LINE | {"stations.b.capacity": 1}
    ),
    "station.discipline": Example(
        "stations.a.discipline",
        ["fifo", "lifo", "priority", "edd", "spt"],
        {"sources": two_sources(priority=1, due=4), "sources.s.due": 5},
    ),
    "station.preempt": Example("stations.a.preempt", [None, *FATES], TWO_PRIORITIES | KNOWN_WORK),
    "station.patience": Example("stations.a.patience", [None, exponential(1)]),
    "station.crew": Example("stations.a.crew", [None, "c"], TWO_SERVERS | {"crews.c": 1}),
    "station.take": Example("stations.a.take", [None, {"parts": 1}], A_STOCK),
    "station.give": Example("stations.a.give", [None, {"parts": 1}], A_STOCK),
    "station.rank": Example("stations.b.rank", [1, -1], RIVAL_STATIONS),
    "station.balk": Example("stations.a.balk", [None, [0, 0.5, 1]]),
    "station.shifts": Example("stations.a.shifts", [None, SHIFTS["stations.a.shifts"]]),
    "station.by_source": Example("stations.a.by_source", [None, {"t": {"patience": 1}}], TWO_SOURCES),
    "station.breakdown": Example("stations.a.breakdown", [None, A_BREAKDOWN["stations.a.breakdown"]]),
    "station.to": Example("stations.a.to", [None, "b", {"a": 0.1, "exit": 0.9}], TWO_STATIONS),
    "station.to_shortest": Example("stations.a.to_shortest", [None, ["b", "c"]], THREE_STATIONS),
    "by_source.service": Example("stations.a.by_source.t.service", [0.5, 0.2], TWO_SOURCES),
    "by_source.patience": Example("stations.a.by_source.t.patience", [None, exponential(1)], TWO_SOURCES),
    "by_source.balk": Example("stations.a.by_source.t.balk", [None, [0, 0.5, 1]], TWO_SOURCES),
    "by_source.to": Example("stations.a.by_source.t.to", [None, "b"], TWO_SOURCES | TWO_STATIONS),
    "by_source.to_shortest": Example(
        "stations.a.by_source.t.to_shortest", [None, ["b", "c"]], TWO_SOURCES | THREE_STATIONS
    ),
    "shifts.servers": Example("stations.a.shifts.servers", [[2, 0], [1, 2]], SHIFTS),
    "shifts.lengths": Example("stations.a.shifts.lengths", [[4, 2], 3], SHIFTS),
    "shifts.repeat": Example("stations.a.shifts.repeat", [True, False], SHIFTS),
    "shifts.job": Example("stations.a.shifts.job", ["finish", *FATES], SHIFTS | KNOWN_WORK),
    "breakdown.uptime": Example("stations.a.breakdown.uptime", [exponential(5), 4], A_BREAKDOWN),
    "breakdown.probability": Example(
        "stations.a.breakdown.probability", [0, 0.2], {"stations.a.breakdown": {"repair": 0.2}}
    ),
    "breakdown.clock": Example("stations.a.breakdown.clock", ["calendar", "busy"], A_BREAKDOWN),
    "breakdown.repair": Example("stations.a.breakdown.repair", [exponential(0.5), 0.2], A_BREAKDOWN),
    "breakdown.crew": Example(
        "stations.a.breakdown.crew",
        [None, "c"],
        TWO_SERVERS | {"crews.c": 1, "stations.a.breakdown": {"uptime": exponential(5), "repair": 2}},
    ),
    "breakdown.job": Example("stations.a.breakdown.job", FATES, A_BREAKDOWN | KNOWN_WORK),
    "duration.dist": Example("stations.a.service", DISTRIBUTIONS),
    "duration.value": service("constant", "value", [0.5, 0.6]),
    "duration.k": service("erlang", "k", [2, 9], mean=0.6),
    "duration.mean": service("exponential", "mean", [0.7, 0.6]),
    "duration.rate": service("exponential", "rate", [2, 3]),
    "duration.sd": service("gamma", "sd", [0.3, 0.7], mean=0.6),
    "duration.low": service("uniform", "low", [0.2, 0], high=1),
    "duration.mode": service("triangular", "mode", [0.4, 0.9], low=0.2, high=1),
    "duration.high": service("uniform", "high", [1, 0.5], low=0.2),
    "duration.shape": service("weibull", "shape", [2, 1], scale=0.6),
    "duration.scale": service("weibull", "scale", [0.6, 0.3], shape=2),
    "duration.values": service("empirical", "values", [[0.2, 0.5, 1], [0.1, 0.6]]),
    "duration.of": service("sum", "of", [[0.2, exponential(0.4)], [0.1, 0.3]]),
    "duration.weights": service("discrete", "weights", [[3, 1], [1, 1]], values=[0.2, 1]),
    "duration.repeat": Example("sources.s.interarrival", [cycle(1, 2), [1, 2]]),
}

# These keys change only the statistics that a run reports.
MEASURES = {
    "top.warmup": Example("warmup", [None, 10]),
    "top.within": Example("within", [None, 1]),
    "top.percentiles": Example("percentiles", [None, 90]),
    "top.include_reneged": Example("include_reneged", [None, True], {"stations.a.patience": 1}),
    "top.waits_by_source": Example("waits_by_source", [None, True], TWO_SOURCES),
    "top.every": Example("every", [None, 20]),
}

# These keys change only what a model is called.
LABELS = {
    "top.name": Example("name", [None, "bank"]),
    "top.description": Example("description", [None, "A bank with one teller."]),
}
