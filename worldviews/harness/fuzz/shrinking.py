"""Makes a model as simple as it can be while it still shows a failure."""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from fractions import Fraction
from itertools import islice
from typing import Any

from worldviews.errors import KeyPath, ModelError
from worldviews.harness.fuzz.choices import Keys
from worldviews.model import EXIT, Model
from worldviews.model.endings import check_can_end
from worldviews.model.features import Use, uses
from worldviews.model.spec import Routed

Changes = list[tuple[KeyPath, Any]]  # new values, each with its place

_GONE = object()
_CROWD = 100  # jobs


def shrink(model: Model, fails: Callable[[Model], bool]) -> Model:
    """A model that `fails` as `model` does, but would not after any one more of the simplifications here.

    Whole tables go first and the end time last, since a long run gives a fault more chances to show.
    """
    tried = {model}
    while True:
        before = model
        for simplify in (
            _thinner,
            _fewer_tables,
            _fewer_keys,
            _whole_times,
            _plainer_values,
            _smaller_numbers,
        ):
            position = 0
            while found := _first_failing(model, simplify, position, fails, tried):
                position, model = found  # what lost the failure just now is left to the next round
        if model is before:
            return model


def _first_failing(
    model: Model,
    simplify: Callable[[Model, Keys], Iterator[Changes]],
    start: int,
    fails: Callable[[Model], bool],
    tried: set[Model],
) -> tuple[int, Model] | None:
    keys = model.to_dict()
    size = _size(keys)
    for position, changes in islice(enumerate(simplify(model, keys)), start, None):
        try:
            candidate = Model.from_dict(_changed(keys, changes))
            check_can_end(candidate)
        except ModelError:
            continue
        # Every step makes the size smaller, so shrinking comes to an end.
        if candidate not in tried and _size(candidate.to_dict()) < size and not _floods(candidate):
            tried.add(candidate)
            if fails(candidate):
                return position, candidate
    return None


def _floods(model: Model) -> bool:
    """Whether a source makes jobs for ever in one instant. Every kernel would refuse that, but slowly."""
    return any(
        max(gaps) <= (model.resolution or 0) / 2
        for source in model.sources.values()
        if source.jobs == math.inf and source.interarrival and (gaps := source.interarrival.written_times)
    )


def _walk(value: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Every value inside `value` with its path, outer ones first."""
    if not isinstance(value, dict | list):
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield (*path, key), item
        yield from _walk(item, (*path, key))


def _numbers(keys: Keys) -> list[tuple[KeyPath, float]]:
    return [(path, value) for path, value in _walk(keys) if type(value) in (int, float)]


def _size(keys: Keys) -> tuple[float, ...]:
    numbers = [value for _, value in _numbers(keys)]
    values = sum(1 for _ in _walk(keys))
    digits = sum(len(repr(value)) for value in numbers if value % 1)
    return len(keys["stations"]), len(keys["sources"]), values, digits, sum(map(abs, numbers))


def _changed(keys: Keys, changes: Changes) -> Keys:
    keys = deepcopy(keys)
    for path, value in changes:
        table: Any = keys
        for key in path[:-1]:
            table = table[key]
        if value is _GONE:
            del table[path[-1]]
        else:
            table[path[-1]] = value
    for station in keys.get("stations", {}).values():
        if station.get("shifts") or station.get("service_by_server"):
            station.pop("servers", None)  # it follows from those
    return keys


def _without_station(model: Model, gone: str, heir: str) -> Iterator[tuple[KeyPath, Any]]:
    """The changes that send the jobs for one station to `heir`, or on to the exit where they cannot be."""
    for path, table in model.tables():
        place = next(x for x in model.stations if x != gone) if (heir, path[0]) == (EXIT, "sources") else heir
        if not isinstance(table, Routed):
            continue
        if isinstance(table.to, Mapping) and gone in (shares := dict(table.to)):
            shares[place] = shares.pop(gone) + shares.get(place, 0)
            yield (*path, "to"), shares
        elif gone in table.destinations:
            rest = [name for name in table.destinations if name != gone]
            yield from [((*path, "to_shortest"), rest or None), ((*path, "to"), None if rest else place)]
    yield ("jockeying",), [rest for group in model.jockeying if (rest := [x for x in group if x != gone])]
    yield ("stations", gone), _GONE


def _thinner(model: Model, keys: Keys) -> Iterator[Changes]:
    """A crowd is slow to run, so it is thinned before anything else is tried."""
    limits = {("sources", name, "limit"): source.limit or 0 for name, source in model.sources.items()}
    if sum(limits.values()) > _CROWD:
        fewer: Changes = [(path, limit // 2 + 1) for path, limit in limits.items() if limit]
        yield [*fewer, (("until",), model.until and model.until / 2)]
        yield fewer


def _fewer_tables(model: Model, keys: Keys) -> Iterator[Changes]:
    for gone in reversed([*model.stations]) if len(model.stations) > 1 else ():
        for heir in (EXIT, *(name for name in model.stations if name != gone)):
            yield [*_without_station(model, gone, heir)]
    for gone in reversed([*model.sources]):
        own = [path for path, _ in model.tables() if path[-2:] in (("by_source", gone), ("sources", gone))]
        yield [(path, _GONE) for path in own]
    for gone in model.crews:
        users = [use.path for use in uses(model) if use.path[-1] == "crew" and use.value == gone]
        yield [(path, _GONE) for path in (("crews", gone), *users)]
    for kind, gone in [(table, name) for table in ("pools", "stocks") for name in keys.get(table, ())]:
        lists = (use for use in uses(model) if use.term in ("station.take", "station.give"))
        users = [(*use.path, gone) for use in lists if gone in use.value]
        yield [(path, _GONE) for path in ((kind, gone), *users)]


def _fewer_keys(model: Model, keys: Keys) -> Iterator[Changes]:
    tables: set[KeyPath] = {(), *(path for path, _ in model.tables())}
    tables |= {use.path for use in uses(model) if use.term in ("station.take", "station.give")}
    for name, station in model.stations.items():
        for service in station.service_by_server or ():
            path: KeyPath = ("stations", name)
            yield [((*path, "service_by_server"), _GONE), ((*path, "service"), service)]
    for path, _ in _walk(keys):
        if (path in tables or path[:-1] in tables) and path[0] not in ("name", "format", "until"):
            yield [(path, _GONE)]


def _owner(model: Model, path: KeyPath) -> Use | None:
    """The key whose value is at `path`, or holds what is there."""
    around = (use for use in uses(model) if path[: len(use.path)] == use.path)
    return max(around, key=lambda use: len(use.path), default=None)


def _whole_times(model: Model, keys: Keys) -> Iterator[Changes]:
    """The model in a unit in which its times are small whole numbers."""
    owned = [(path, value, use) for path, value in _numbers(keys) if (use := _owner(model, path))]
    times = {path: value for path, value, use in owned if use.key.time}
    least = min(filter(None, times.values()), default=1)
    ratios = {path: Fraction(value / least).limit_denominator(60) for path, value in times.items()}
    scale = math.lcm(*(ratio.denominator for ratio in ratios.values()))
    rates = [(path, value * least / scale) for path, value, use in owned if use.term == "duration.rate"]
    yield [*((path, float(ratio * scale)) for path, ratio in ratios.items()), *rates]


def _plainer_values(model: Model, keys: Keys) -> Iterator[Changes]:
    durations = dict(model.durations())
    for path, value in _walk(keys):
        use = _owner(model, path)
        if not isinstance(value, dict | list) or use is None:
            continue
        if duration := durations.get(path):
            yield from ([(path, part)] for part in duration.of or ())
            for constant in dict.fromkeys([1, *(duration.values or [duration.mean or 2]), 2, 3]):
                yield [(path, constant)]
            if duration.values:
                yield [(path, {"dist": "sequence", "values": duration.values, "repeat": True})]
                yield [(path, duration.values)]
            elif duration.mean:
                yield [(path, {"dist": "exponential", "mean": duration.mean})]
        elif use.path == path and path[-1] in ("to", "to_shortest"):
            yield from ([(path, _GONE), ((*path[:-1], "to"), place)] for place in value)
        elif use.term == "source.profile":
            for gap in (1, {"dist": "exponential", "mean": min(use.value.periods)}):
                yield [(path, _GONE), ((*path[:-1], "interarrival"), gap)]
        if isinstance(value, dict):  # lists such as values and weights lose an entry together
            lists = [key for key, item in value.items() if isinstance(item, list)]
            for index in reversed(range(min(len(value[key]) for key in lists) if len(lists) > 1 else 0)):
                yield [((*path, key, index), _GONE) for key in lists]
        else:
            yield [(path, value[: len(value) // 2])]
            yield from ([((*path, index), _GONE)] for index in reversed(range(len(value))))


def _smaller_numbers(model: Model, keys: Keys) -> Iterator[Changes]:
    for path, value in _numbers(keys):
        for smaller in dict.fromkeys([0, 1, value // 2, value * 3 // 4, round(value), math.ceil(value) - 1]):
            if path != ("seed",) or smaller < 10:
                yield [(path, smaller)]
