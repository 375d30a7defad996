"""The features that a model uses, so that a kernel may support only some."""

import math
from collections.abc import Callable, Mapping

from worldviews.model.spec import Model, Routed
from worldviews.model.usage import uses
from worldviews.rules.keys import TABLES


def _has_feedback(model: Model) -> bool:
    return any(
        place in model.stations
        for path, table in model.tables()
        if path[0] == "stations" and isinstance(table, Routed)
        for place in table.destinations
    )


# The features that no single key stands for.
_SHAPES: dict[str, Callable[[Model], bool]] = {
    "multi_source": lambda model: len(model.sources) > 1,
    "network": lambda model: len(model.stations) > 1 or _has_feedback(model),
    "infinite_servers": lambda model: any(s.servers == math.inf for s in model.stations.values()),
    "random_routing": lambda model: any(
        isinstance(table, Routed) and isinstance(table.to, Mapping) for _, table in model.tables()
    ),
    "open_end": lambda model: model.until is None,
    "sum": lambda model: any(duration.dist == "sum" for _, duration in model.durations()),
    "mixture": lambda model: any(duration.dist == "mixture" for _, duration in model.durations()),
    "shifts": lambda model: "shift" in model.ties,  # besides the key itself
}

ALL_FEATURES = frozenset(_SHAPES) | {
    key.feature for keys in TABLES.values() for key in keys.values() if key.feature
}

# Those of the first release, which a kernel that declares none is taken to support. Never add to them.
FEATURES = frozenset(
    """multi_source batch network multi_server infinite_servers capacity discipline preempt patience breakdown
    crew by_source random_routing to_shortest ties resolution departures open_end""".split()  # noqa: SIM905
)


def features_of(model: Model) -> frozenset[str]:
    """What `model` uses beyond one source and one first-come, first-served server run to `until`."""
    shapes = (feature for feature, test in _SHAPES.items() if test(model))
    return frozenset(shapes) | {use.key.feature for use in uses(model) if use.key.feature}
