"""What each key of a model is. A key is known by its table and its name, as in `station.capacity`."""

from typing import NamedTuple

DISCIPLINES = ("fifo", "lifo", "priority", "edd", "spt")
FATES = ("resume", "restart", "resample", "scrap")
PARAMETERS = {
    "constant": ("value",),
    "sequence": ("values",),
    "exponential": ("mean",),
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "erlang": ("k", "mean"),
    "gamma": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "normal": ("mean", "sd"),
    "weibull": ("shape", "scale"),
    "discrete": ("values", "weights"),
    "empirical": ("values",),
    "sum": ("of",),
    "mixture": ("of", "weights"),
}


class Key(NamedTuple):
    feature: str | None = None  # that a model uses if the key is not at its default
    time: bool = False  # it holds a time, times or a duration
    sets_tick: bool = False  # its numbers have a say in the clock's unit
    rivals: tuple[str, ...] = ()  # keys of its table that it cannot go with
    words: tuple[str, ...] = ()  # the fixed words that it may be
    implied: str | None = None  # the word that holds if the key is left out; to give it uses no feature
    for_readers: bool = True  # false if only shared code, such as the clock, needs to know it


_TIME = Key(time=True)
_WRITTEN_TIME = Key(time=True, sets_tick=True)
_ROUTE = {"to": Key(), "to_shortest": Key("to_shortest", rivals=("to",))}

TABLES: dict[str, dict[str, Key]] = {
    "top": {
        "format": Key(),
        "name": Key(),
        "description": Key(),
        "until": _TIME,
        "departures": Key("departures"),
        "warmup": _TIME,
        "within": Key(time=True, for_readers=False),
        "percentiles": Key(for_readers=False),
        "include_reneged": Key(for_readers=False),
        "waits_by_source": Key(for_readers=False),
        "every": Key(time=True, for_readers=False),
        "seed": Key(),
        "generator": Key(),
        "resolution": Key("resolution", time=True),
        "ticks_per_unit": Key(for_readers=False),
        "ties": Key("ties"),
        "crews": Key(),
        "pools": Key("pools"),
        "stocks": Key("stocks"),
        "jockeying": Key("jockeying"),
        "shortest_by": Key("shortest_by", words=("jobs", "excess"), implied="jobs"),
        "sources": Key(),
        "stations": Key(),
    },
    "source": {
        "interarrival": _TIME,
        "first": _WRITTEN_TIME,
        "times": Key(time=True, sets_tick=True, rivals=("interarrival", "first")),
        "profile": Key("profile", rivals=("interarrival", "first", "times")),
        "last": Key("last", time=True, sets_tick=True),
        "resident": Key("resident"),
        "batch": Key("batch"),
        "limit": Key(),
        "priority": Key(),
        "due": _TIME,
        **_ROUTE,
    },
    "station": {
        "service": _TIME,
        "service_by_server": Key("service_by_server", time=True, rivals=("service",)),
        "servers": Key("multi_server"),
        "shifts": Key("shifts"),
        "capacity": Key("capacity"),
        "when_full": Key(words=("block", "lose")),
        "discipline": Key("discipline", words=DISCIPLINES),
        "preempt": Key("preempt", words=FATES),
        "patience": Key("patience", time=True),
        "crew": Key("crew"),
        "take": Key(rivals=("crew", "preempt")),
        "give": Key(),
        "rank": Key("rank"),
        "balk": Key("balk"),
        "by_source": Key("by_source"),
        "breakdown": Key("breakdown"),
        **_ROUTE,
    },
    "by_source": {"service": _TIME, "patience": Key("patience", time=True), "balk": Key("balk"), **_ROUTE},
    "shifts": {
        "servers": Key(),
        "lengths": _WRITTEN_TIME,
        "repeat": Key(),
        "job": Key(words=("finish", *FATES)),
    },
    "profile": {"expected": Key(), "lengths": _WRITTEN_TIME, "repeat": Key(), "scale": Key()},
    "breakdown": {
        "uptime": _TIME,
        "probability": Key(rivals=("uptime",)),
        "clock": Key(words=("calendar", "busy")),
        "repair": _TIME,
        "crew": Key("crew"),
        "job": Key(words=FATES),
    },
    "duration": {
        "dist": Key(words=tuple(PARAMETERS)),
        "value": _WRITTEN_TIME,
        "k": Key(),
        "mean": _TIME,
        "rate": Key(),
        "sd": _TIME,
        "low": _TIME,
        "mode": _TIME,
        "high": _TIME,
        "shape": Key(),
        "scale": _TIME,
        "values": _WRITTEN_TIME,
        "of": _TIME,
        "weights": Key(),
        "repeat": Key(),
    },
}
