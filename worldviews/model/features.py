"""The keys and the features that a model uses, so that a kernel may support only some.

Most features stand for one key, whose field declares them. Others stand for a shape of the whole model, such
as `network`. Some have parts, such as `breakdown.busy`, which a kernel may declare in place of the whole.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

from worldviews.errors import KeyPath, bad_value, spelling_hint
from worldviews.model.duration import Duration
from worldviews.model.facts import reachable, when_full
from worldviews.model.sources_and_stations import DISCIPLINES, FATES
from worldviews.model.spec import EXIT, TABLES, Model, Routed, Station
from worldviews.model.table import Key, Table, keys_of, plain_data
from worldviews.rules import fields

_UNDECLARED = Key(fields.anything)  # stands for a field that a subclass has added


class UsedKey(NamedTuple):
    """A key that a model sets to something other than its default."""

    path: KeyPath  # such as ("stations", "desk", "capacity")
    term: str  # such as "station.capacity"
    key: Key
    value: Any

    @property
    def terms(self) -> tuple[str, ...]:
        """The term and, if the value is a fixed word, the term with it, such as "breakdown.job=scrap"."""
        return (self.term, f"{self.term}={self.value}") if self.key.words else (self.term,)


def used_keys(model: Model) -> tuple[UsedKey, ...]:
    """Every key that `model` sets, each followed by the keys within it."""
    return model.derived(_all_uses)


def _all_uses(model: Model) -> tuple[UsedKey, ...]:
    return tuple(_uses_within(model, ()))


def _uses_within(value: Any, path: KeyPath) -> Iterator[UsedKey]:
    if isinstance(value, Table) and value.table_name:
        yield from _uses_of_table(value, path)
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from _uses_within(item, (*path, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], Table):
        for index, item in enumerate(value):
            yield from _uses_within(item, (*path, index))


def _uses_of_table(table: Table, path: KeyPath) -> Iterator[UsedKey]:
    keys = keys_of(type(table))
    model_fields = type(table).model_fields
    for name, value in vars(table).items():
        key = keys.get(name, _UNDECLARED)
        if value in (None, model_fields[name].default, key.implied):
            continue
        yield UsedKey((*path, name), f"{table.table_name}.{name}", key, value)
        for inner in _uses_within(value, (*path, name)):
            if isinstance(value, Duration) and not key.time:
                # A profile's `scale` is drawn as a duration is, but its numbers are factors and not times.
                yield inner._replace(key=replace(inner.key, time=False, sets_tick=False))
            else:
                yield inner


def check_declared(model: Model) -> None:
    """Refuse a key or a word that the specification does not declare, since no kernel or tool would heed it.

    Validation does not see such a one if a subclass has added it or `model_copy` has put it in.
    """
    for use in used_keys(model):
        if use.key is _UNDECLARED:
            problem = "worldviews does not understand this key"
        elif use.key.words and use.value not in use.key.words:
            problem = "worldviews does not understand this value"
        else:
            continue
        raise bad_value(plain_data(use.value), problem, *use.path).in_file(model.file)


def _routes_from_stations(model: Model) -> Iterator[Routed]:
    for station in model.stations.values():
        yield station
        yield from station.by_source.values()


def _is_network(model: Model) -> bool:
    """Whether there are several stations, or one that jobs can come back to."""
    if len(model.stations) > 1:
        return True
    return any(set(route.destinations) != {EXIT} for route in _routes_from_stations(model))


def _has_infinite_servers(model: Model) -> bool:
    return any(station.servers == math.inf for station in model.stations.values())


def _has_random_routing(model: Model) -> bool:
    routes = [*model.sources.values(), *_routes_from_stations(model)]
    return any(isinstance(route.to, Mapping) for route in routes)


def _has_distribution(model: Model, dist: str) -> bool:
    return any(use.term == "duration.dist" and use.value == dist for use in used_keys(model))


# The features that a shape of the model stands for, each with its test.
_SHAPES: dict[str, Callable[[Model], bool]] = {
    "multi_source": lambda model: len(model.sources) > 1,
    "network": _is_network,
    "infinite_servers": _has_infinite_servers,
    "random_routing": _has_random_routing,
    "open_end": lambda model: model.until is None,
    "sum": lambda model: _has_distribution(model, "sum"),
    "mixture": lambda model: _has_distribution(model, "mixture"),
    "shifts": lambda model: "shift" in model.ties,  # the key `shifts` stands for this feature too
}


def _features_of_keys() -> Iterator[str]:
    for keys in TABLES.values():
        yield from (key.feature for key in keys.values() if key.feature)


ALL_FEATURES = frozenset([*_SHAPES, *_features_of_keys()])

# A kernel that declares no features is taken to support those of the first release. Never add to them.
FEATURES = frozenset(
    {
        "multi_source",
        "batch",
        "network",
        "multi_server",
        "infinite_servers",
        "capacity",
        "discipline",
        "preempt",
        "patience",
        "breakdown",
        "crew",
        "by_source",
        "random_routing",
        "to_shortest",
        "ties",
        "resolution",
        "departures",
        "open_end",
    }
)

# The parts of each feature, in rows. A model that uses the feature uses a part from each row: a breakdown
# has both a clock and a fate. So a kernel that names no part of some row is taken to support the row's first.
# For example, "breakdown.busy" alone brings "breakdown.resume" with it.
_PARTS: dict[str, tuple[tuple[str, ...], ...]] = {
    "network": (("line",), ("line", "branches", "loops")),
    "capacity": (("block", "lose"),),
    "discipline": (tuple(word for word in DISCIPLINES if word != "fifo"),),
    "preempt": (FATES,),
    "crew": (("service", "repair"),),
    "breakdown": (("calendar", "busy", "probability"), FATES),
    "shifts": (("finish", *FATES),),
}


def _names_of_parts() -> Iterator[str]:
    for feature, rows in _PARTS.items():
        for row in rows:
            yield from (f"{feature}.{word}" for word in row)


_ALL_PARTS = frozenset(_names_of_parts())


def _whole_of(name: str) -> str:
    """The feature that `name` is, or is a part of."""
    return name.partition(".")[0]


def _as_names(features: Iterable[str]) -> frozenset[str]:
    """Features may also be given as one text, with commas or spaces between them."""
    return frozenset(features.replace(",", " ").split() if isinstance(features, str) else features)


def features_of(model: Model) -> frozenset[str]:
    """What `model` uses beyond one source and one first-come, first-served server run to `until`."""
    of_shapes = {feature for feature, test in _SHAPES.items() if test(model)}
    of_keys = {use.key.feature for use in used_keys(model) if use.key.feature}
    return frozenset(of_shapes | of_keys)


def declared_features(kernel: object) -> frozenset[str]:
    """A kernel's `features`, or those of the first release if it declares none."""
    features = getattr(kernel, "features", None)
    return FEATURES if features is None else _as_names(features)


def expand_features(features: Iterable[str]) -> frozenset[str]:
    """`features` with each whole replaced by its parts. Raises `ModelError` at an unknown name."""
    names = set(_as_names(features))
    unknown = sorted(map(str, names - ALL_FEATURES - _ALL_PARTS))
    if unknown:
        way_out = spelling_hint(unknown[0], sorted(ALL_FEATURES | _ALL_PARTS))
        raise bad_value(unknown[0], f"there is no such feature; {way_out}", "features")
    names |= {part for part in _ALL_PARTS if _whole_of(part) in names}
    # A feature that is declared in part gets the first part of each row that is not mentioned.
    for feature, rows in _PARTS.items():
        named = set(supported_parts(feature, names))
        if named:
            names |= {f"{feature}.{row[0]}" for row in rows if named.isdisjoint(row)}
    return frozenset(names - _PARTS.keys())


def supported_parts(feature: str, expanded: Set[str]) -> list[str]:
    """The parts of `feature` that are among the `expanded`, such as "busy" for `breakdown.busy`."""
    return [word for word in chain(*_PARTS[feature]) if f"{feature}.{word}" in expanded]


def unsupported_features(model: Model, features: Iterable[str]) -> list[str]:
    """What `model` uses beyond `features`. Where some parts of a feature are there, the others are named."""
    if features == ALL_FEATURES:
        return []
    supported = expand_features(features)
    partly_supported = {_whole_of(name) for name in supported}
    lacking_wholes = features_of(model) - partly_supported
    lacking_parts = {part for part in _parts_of(model) - supported if _whole_of(part) in partly_supported}
    return sorted(lacking_wholes | lacking_parts)


def _parts_of(model: Model) -> set[str]:
    parts = set(_parts_of_network(model))
    for station in model.stations.values():
        parts.update(_parts_of_station(station))
    return parts


def _parts_of_station(station: Station) -> Iterator[str]:
    if when_full(station) is not None:
        yield f"capacity.{station.when_full}"
    if station.discipline != "fifo":
        yield f"discipline.{station.discipline}"
    if station.preempt is not None:
        yield f"preempt.{station.preempt}"
    if station.crew is not None:
        yield "crew.service"
    if station.shifts is not None:
        yield f"shifts.{station.shifts.job}"
    breakdown = station.breakdown
    if breakdown is not None:
        yield f"breakdown.{breakdown.clock}" if breakdown.probability is None else "breakdown.probability"
        yield f"breakdown.{breakdown.job}"
        if breakdown.crew is not None:
            yield "crew.repair"


def _parts_of_network(model: Model) -> Iterator[str]:
    """In a line, jobs enter at the first station and pass through them all in the order of the file."""
    line = [*model.stations, EXIT]
    onward: dict[str, set[str]] = {EXIT: set()}
    for name, station in model.stations.items():
        onward[name] = set(station.destinations)
        for own in station.by_source.values():
            if own.has_route:
                onward[name].update(own.destinations)
    if any(set(source.destinations) != {line[0]} for source in model.sources.values()):
        yield "network.branches"
    for name, following in pairwise(line):
        for place in onward[name] - {following}:
            leads_back = name in reachable([place], onward.__getitem__)
            yield "network.loops" if leads_back else "network.branches"
