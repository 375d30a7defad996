"""The features that a model uses, so that a kernel may support only some."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from itertools import pairwise
from typing import Any, NamedTuple

from worldviews.errors import KeyPath, refuse, suggest
from worldviews.model.facts import reachable, when_full
from worldviews.model.spec import EXIT, Model, Routed
from worldviews.model.table import Table
from worldviews.rules.keys import DISCIPLINES, FATES, TABLES, Key


class Use(NamedTuple):
    """A key that a model sets to something other than its default."""

    path: KeyPath
    term: str
    key: Key
    value: Any

    @property
    def terms(self) -> tuple[str, ...]:
        return (self.term, f"{self.term}={self.value}") if self.key.words else (self.term,)


def uses(model: Model) -> tuple[Use, ...]:
    """Found from the tables' own fields, so that a key which nobody has declared is found too."""
    return model.derived(_all_uses)


def _as_pure_number(use: Use) -> Use:
    return use._replace(key=use.key._replace(time=False, sets_tick=False))


def _all_uses(model: Model) -> tuple[Use, ...]:
    return tuple(_uses(model, ()))


def _uses(value: Any, path: KeyPath) -> Iterator[Use]:
    if isinstance(value, Table) and value.table_name:
        keys, fields = TABLES.get(value.table_name, {}), type(value).model_fields
        for name, held in vars(value).items():
            key = keys.get(name, Key())
            if held not in (None, fields[name].default, key.implied):
                term = f"{value.table_name}.{name}"
                yield Use((*path, name), term, key, held)
                inner = _uses(held, (*path, name))
                yield from map(_as_pure_number, inner) if term == "profile.scale" else inner
    elif isinstance(value, Mapping):
        for name, held in value.items():
            yield from _uses(held, (*path, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], Table):
        for index, held in enumerate(value):
            yield from _uses(held, (*path, index))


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

# The parts of a feature, such as `breakdown.busy`, which can be named in place of the whole. A model needs
# one from each row, so the first of a row is implied if no other is named.
_PARTS: dict[str, tuple[tuple[str, ...], ...]] = {
    "network": (("line",), ("line", "branches", "loops")),
    "capacity": (("block", "lose"),),
    "discipline": (DISCIPLINES[1:],),
    "preempt": (FATES,),
    "crew": (("service", "repair"),),
    "breakdown": (("calendar", "busy", "probability"), FATES),
    "shifts": (("finish", *FATES),),
}
_FINER = frozenset(f"{feature}.{word}" for feature, rows in _PARTS.items() for row in rows for word in row)


def features_of(model: Model) -> frozenset[str]:
    """What `model` uses beyond one source and one first-come, first-served server run to `until`."""
    shapes = (feature for feature, test in _SHAPES.items() if test(model))
    return frozenset(shapes) | {use.key.feature for use in uses(model) if use.key.feature}


def expand(features: Iterable[str]) -> frozenset[str]:
    """`features` with each whole replaced by its parts. Raises `ModelError` at an unknown name."""
    names = set(features.replace(",", " ").split() if isinstance(features, str) else features)
    if unknown := sorted(map(str, names - ALL_FEATURES - _FINER)):
        way_out = suggest(unknown[0], sorted(ALL_FEATURES | _FINER))
        raise refuse(unknown[0], f"there is no such feature; {way_out}", "features")
    names |= {part for part in _FINER if part.partition(".")[0] in names}
    for feature, rows in _PARTS.items():
        if named := set(words_of(feature, names)):
            names |= {f"{feature}.{row[0]}" for row in rows if named.isdisjoint(row)}
    return frozenset(names - _PARTS.keys())


def words_of(feature: str, expanded: Set[str]) -> list[str]:
    """The parts of `feature` that are among the `expanded`, such as "busy" for `breakdown.busy`."""
    return [word for row in _PARTS[feature] for word in row if f"{feature}.{word}" in expanded]


def lacking(model: Model, features: Iterable[str]) -> list[str]:
    """What `model` uses beyond `features`. Where some parts of a feature are there, the others are named."""
    known, used = expand(features), features_of(model)
    partly = {name.partition(".")[0] for name in known}
    parts = (
        {part for part in _parts_of(model) if part.partition(".")[0] in partly} if _FINER - known else set()
    )
    return sorted((used - partly) | (parts - known))


def declared_features(kernel: object) -> frozenset[str]:
    """A kernel's `features`, or those of the first release if it declares none."""
    features = getattr(kernel, "features", None)
    if features is None:
        return FEATURES
    return frozenset(features.replace(",", " ").split() if isinstance(features, str) else features)


def _parts_of(model: Model) -> Iterator[str]:
    yield from _parts_of_network(model)
    for station in model.stations.values():
        words = [
            ("capacity", when_full(station)),
            ("discipline", station.discipline != "fifo" and station.discipline),
            ("preempt", station.preempt),
            ("crew", station.crew and "service"),
            ("shifts", station.shifts and station.shifts.job),
        ]
        if (breakdown := station.breakdown) is not None:
            clock = breakdown.clock if breakdown.probability is None else "probability"
            words += [
                ("breakdown", clock),
                ("breakdown", breakdown.job),
                ("crew", breakdown.crew and "repair"),
            ]
        yield from (f"{feature}.{word}" for feature, word in words if word)


def _parts_of_network(model: Model) -> Iterator[str]:
    """In a line, jobs enter at the first station and pass through them all in the order of the file."""
    line = [*model.stations, EXIT]
    onward = {
        name: {
            place
            for table in (station, *station.by_source.values())
            if table is station or table.has_route
            for place in table.destinations
        }
        for name, station in model.stations.items()
    }
    if any(set(source.destinations) != {line[0]} for source in model.sources.values()):
        yield "network.branches"
    for name, following in pairwise(line):
        for place in onward[name] - {following}:
            back = name in reachable([place], lambda station: onward.get(station, ()))
            yield "network.loops" if back else "network.branches"
