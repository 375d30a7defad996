"""Finds the features that a model uses, so that a kernel (a simulator) need not support them all.

A kernel lists the features that it supports by name, and `unsupported_features` says what else a model needs.
There are two sorts of feature:

- Most belong to a key. The field for `patience` declares `feature="patience"`, so a model uses that feature
  if it sets the key. The first section of this file finds the keys that a model sets, in each of its
  *tables*, which are the parts of a model file such as `[stations.desk]`.
- Others describe the model's structure, such as `network`. The second section has a test for each.

Some features are divided into *parts*, such as `breakdown.busy` for breakdowns whose clock runs only during
service. A kernel may list parts in place of the whole feature. The last section deals with those.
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

# The keys that a model sets

_UNDECLARED = Key(fields.anything)  # the declaration assumed for a field that a user's subclass has added


class UsedKey(NamedTuple):
    """A key that a model sets to something other than its default."""

    path: KeyPath  # such as ("stations", "desk", "capacity")
    term: str  # the kind of table and the key, such as "station.capacity"
    key: Key  # the field's declaration: its `feature`, and the `words` allowed, such as "fifo" and "lifo"
    value: Any

    @property
    def terms(self) -> tuple[str, ...]:
        """The `term` and, if the value is one of the key's `words`, a form like "breakdown.job=scrap"."""
        return (self.term, f"{self.term}={self.value}") if self.key.words else (self.term,)


def used_keys(model: Model) -> tuple[UsedKey, ...]:
    """Return every key that `model` sets. A key that holds a table is followed by the keys within it."""
    return model.derived(_find_used_keys)  # `derived` computes this once for each model


def _find_used_keys(model: Model) -> tuple[UsedKey, ...]:
    return tuple(_used_keys_within(model, ()))


def _used_keys_within(value: Any, path: KeyPath) -> Iterator[UsedKey]:
    """Yield the keys set in any table that `value`, which is at `path` in the model, is or contains."""
    # A table without a `table_name`, such as the constants of a random generator, counts as a single value.
    if isinstance(value, Table) and value.table_name:
        yield from _used_keys_of_table(value, path)
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from _used_keys_within(item, (*path, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], Table):
        for index, item in enumerate(value):
            yield from _used_keys_within(item, (*path, index))


def _used_keys_of_table(table: Table, path: KeyPath) -> Iterator[UsedKey]:
    keys = keys_of(type(table))
    model_fields = type(table).model_fields
    for name, value in vars(table).items():
        key = keys.get(name, _UNDECLARED)
        # `implied` is the word that applies when the key is left out, so stating that word changes nothing.
        acts_as_default = value in (None, model_fields[name].default, key.implied)
        if acts_as_default:
            continue
        yield UsedKey((*path, name), f"{table.table_name}.{name}", key, value)
        for inner in _used_keys_within(value, (*path, name)):
            if isinstance(value, Duration) and not key.time:
                # A `Duration` is a constant or a distribution, whose keys, such as `mean`, are declared to be
                # times. But an arrival profile's `scale` uses one for a random factor, which is no time.
                # So its numbers also have no say in the tick, the unit in which kernels count time.
                yield inner._replace(key=replace(inner.key, time=False, sets_tick=False))
            else:
                yield inner


def check_declared(model: Model) -> None:
    """Raise `ModelError` if the model has a key or a fixed word that the model format does not define.

    Every kernel would silently ignore it. Validation cannot catch a key that a user's subclass has added, or
    a word that pydantic's `model_copy` has put in, so this check is separate.
    """
    for use in used_keys(model):
        if use.key is _UNDECLARED:
            problem = "worldviews does not understand this key"
        elif use.key.words and use.value not in use.key.words:
            problem = "worldviews does not understand this value"
        else:
            continue
        raise bad_value(plain_data(use.value), problem, *use.path).in_file(model.file)


# The features of a model's structure


def _routes_from_stations(model: Model) -> Iterator[Routed]:
    """Yield the tables that may send jobs on: each station, and its overrides for particular sources."""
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


# Each structural feature, with the test of whether a model uses it.
_STRUCTURAL_FEATURES: dict[str, Callable[[Model], bool]] = {
    "multi_source": lambda model: len(model.sources) > 1,
    "network": _is_network,
    "infinite_servers": _has_infinite_servers,
    "random_routing": _has_random_routing,
    "open_end": lambda model: model.until is None,
    "sum": lambda model: _has_distribution(model, "sum"),
    "mixture": lambda model: _has_distribution(model, "mixture"),
    # The key `shifts` declares this feature. A model without shifts needs it too, if it mentions "shift" in
    # `ties`, its order for simultaneous events.
    "shifts": lambda model: "shift" in model.ties,
}


def _features_of_keys() -> Iterator[str]:
    for keys in TABLES.values():
        yield from (key.feature for key in keys.values() if key.feature)


ALL_FEATURES = frozenset([*_STRUCTURAL_FEATURES, *_features_of_keys()])

# The features of the first release, which a kernel that lists none is taken to support. Never add to this
# set, or kernels written for that release would be given models that they cannot run.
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

# Parts of features

# The parts of each feature, in groups. Each group is one choice that a model makes. For example, a breakdown
# has a trigger (calendar, busy or probability), and a fate for the interrupted job (one of `FATES`).
#
# A kernel that lists some parts of a feature, but none from one of its groups, is taken to support the first
# part of that group. So "breakdown.busy" alone, which names no fate, brings "breakdown.resume" with it.
# `network` has a group with nothing but "line", so that "network.loops" alone brings "network.line".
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
    for feature, groups in _PARTS.items():
        for group in groups:
            yield from (f"{feature}.{word}" for word in group)


_ALL_PARTS = frozenset(_names_of_parts())


def _feature_of(name: str) -> str:
    """Return the feature that `name` is or is a part of: "breakdown" for "breakdown.busy"."""
    return name.partition(".")[0]


def _as_names(features: Iterable[str]) -> frozenset[str]:
    """Return `features` as a set. They may be given as one string, separated by commas or spaces."""
    return frozenset(features.replace(",", " ").split() if isinstance(features, str) else features)


def features_of(model: Model) -> frozenset[str]:
    """Return the features that `model` uses. One source and one FIFO server, run to `until`, use none."""
    structural = {feature for feature, test in _STRUCTURAL_FEATURES.items() if test(model)}
    of_keys = {use.key.feature for use in used_keys(model) if use.key.feature}
    return frozenset(structural | of_keys)


def declared_features(kernel: object) -> frozenset[str]:
    """A kernel's `features`, or those of the first release if it declares none."""
    features = getattr(kernel, "features", None)
    return FEATURES if features is None else _as_names(features)


def expand_features(features: Iterable[str]) -> frozenset[str]:
    """Return `features` with each feature that has parts replaced by those parts, and default parts added.

    Raises `ModelError` if a name is unknown.
    """
    names = set(_as_names(features))
    unknown = sorted(map(str, names - ALL_FEATURES - _ALL_PARTS))
    if unknown:
        hint = spelling_hint(unknown[0], sorted(ALL_FEATURES | _ALL_PARTS))
        raise bad_value(unknown[0], f"there is no such feature; {hint}", "features")
    # A whole feature brings all its parts.
    names |= {part for part in _ALL_PARTS if _feature_of(part) in names}
    # A feature of which only some parts are listed gets the default of each group that is not mentioned.
    for feature, groups in _PARTS.items():
        named = set(supported_parts(feature, names))
        if named:
            names |= {f"{feature}.{group[0]}" for group in groups if named.isdisjoint(group)}
    return frozenset(names - _PARTS.keys())


def supported_parts(feature: str, expanded: Set[str]) -> list[str]:
    """Return the parts of `feature` in `expanded`, a result of `expand_features`, as words like "busy"."""
    return [word for word in chain(*_PARTS[feature]) if f"{feature}.{word}" in expanded]


def unsupported_features(model: Model, features: Iterable[str]) -> list[str]:
    """Return what `model` needs beyond the `features` that a kernel supports.

    If the kernel supports some parts of a feature, the missing parts are named in place of the feature.
    """
    if features == ALL_FEATURES:  # a shortcut for the usual case
        return []
    supported = expand_features(features)
    wholly_or_partly = {_feature_of(name) for name in supported}
    missing_features = features_of(model) - wholly_or_partly
    missing_parts = {part for part in _parts_of(model) - supported if _feature_of(part) in wholly_or_partly}
    return sorted(missing_features | missing_parts)


def _parts_of(model: Model) -> set[str]:
    """Return the parts of features that `model` uses."""
    parts = set(_parts_of_network(model))
    for station in model.stations.values():
        parts.update(_parts_of_station(station))
    return parts


def _parts_of_station(station: Station) -> Iterator[str]:
    if when_full(station) is not None:  # its capacity is finite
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
    """Yield "network.loops" or "network.branches" for each route that does not keep to a simple line.

    In a line, jobs enter at the first station and pass through all stations in the order of the file.
    """
    line = [*model.stations, EXIT]
    onward: dict[str, set[str]] = {EXIT: set()}  # where jobs can go next from each place
    for name, station in model.stations.items():
        onward[name] = set(station.destinations)
        for overrides in station.by_source.values():
            if overrides.has_route:
                onward[name].update(overrides.destinations)
    if any(set(source.destinations) != {line[0]} for source in model.sources.values()):
        yield "network.branches"
    for name, following in pairwise(line):
        for place in onward[name] - {following}:
            leads_back = name in reachable([place], onward.__getitem__)
            yield "network.loops" if leads_back else "network.branches"
