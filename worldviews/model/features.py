"""The features that a model uses, so that a kernel may support only some."""

import math
from collections.abc import Callable, Mapping

from worldviews.model.spec import TIMED_STEPS, Model, Routed, Station


def _any_station(test: Callable[[Station], object]) -> Callable[[Model], bool]:
    return lambda model: any(test(station) for station in model.stations.values())


def _any_route(test: Callable[[Routed], object]) -> Callable[[Model], bool]:
    return lambda model: any(test(table) for _, table in model.tables() if isinstance(table, Routed))


_TESTS: dict[str, Callable[[Model], bool]] = {
    "multi_source": lambda model: len(model.sources) > 1,
    "batch": lambda model: any(source.batch > 1 for source in model.sources.values()),
    "network": lambda model: len(model.stations) > 1 or _has_feedback(model),
    "multi_server": _any_station(lambda station: station.servers > 1),
    "infinite_servers": _any_station(lambda station: station.servers == math.inf),
    "capacity": _any_station(lambda station: station.capacity < math.inf),
    "discipline": _any_station(lambda station: station.discipline != "fifo"),
    "preempt": _any_station(lambda station: station.preempt),
    "patience": lambda model: any(path[-1] == "patience" for path, _ in model.durations()),
    "breakdown": _any_station(lambda station: station.breakdown),
    "crew": _any_station(lambda station: station.crew or (station.breakdown and station.breakdown.crew)),
    "by_source": _any_station(lambda station: station.by_source),
    "random_routing": _any_route(lambda table: isinstance(table.to, Mapping)),
    "to_shortest": _any_route(lambda table: table.to_shortest),
    "ties": lambda model: model.ties != TIMED_STEPS,
    "resolution": lambda model: model.resolution is not None,
    "departures": lambda model: model.departures is not None,
    "open_end": lambda model: model.until is None,
}

FEATURES = frozenset(_TESTS)


def _has_feedback(model: Model) -> bool:
    return any(
        place in model.stations
        for path, table in model.tables()
        if path[0] == "stations" and isinstance(table, Routed)
        for place in table.destinations
    )


def features_of(model: Model) -> frozenset[str]:
    """What `model` uses beyond one source and one first-come, first-served server run to `until`."""
    return frozenset(feature for feature, test in _TESTS.items() if test(model))
