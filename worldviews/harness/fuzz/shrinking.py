"""Makes a model as simple as it can be while it still shows a failure."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from fractions import Fraction
from typing import Any

from worldviews.errors import KeyPath, ModelError
from worldviews.model import EXIT, Model
from worldviews.model.endings import check_can_end

Keys = dict[str, Any]

_DURATIONS = ("interarrival", "due", "service", "patience", "uptime", "repair")
_TIMES = (*_DURATIONS, "until", "warmup", "resolution", "first", "times")
_NOT_TIMES = ("dist", "k", "shape", "weights", "repeat")  # among the keys of a duration
_ROUTES = ("to", "to_shortest")
_GONE = object()


def shrink(model: Model, fails: Callable[[Model], bool]) -> Model:
    """A model that `fails` as `model` does, but would not after any one more of the simplifications here.

    Whole tables go first and the end time last, since a long run gives a fault more chances to show.
    """
    tried = {model}
    while True:
        before = model
        for simplify in (_fewer_tables, _fewer_keys, _whole_times, _plainer_values, _smaller_numbers):
            while simpler := _first_failing(model, simplify, fails, tried):
                model = simpler
        if model is before:
            return model


def _first_failing(
    model: Model,
    simplify: Callable[[Keys], Iterator[Keys]],
    fails: Callable[[Model], bool],
    tried: set[Model],
) -> Model | None:
    keys = model.to_dict()
    size = _size(keys)
    for changed in simplify(keys):
        try:
            candidate = Model.from_dict(changed)
            check_can_end(candidate)
        except ModelError:
            continue
        # Every step makes the size smaller, so shrinking comes to an end.
        if candidate not in tried and _size(candidate.to_dict()) < size and not _floods(candidate):
            tried.add(candidate)
            if fails(candidate):
                return candidate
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
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, item in items:
        yield (*path, key), item
        yield from _walk(item, (*path, key))


def _numbers(keys: Keys) -> list[tuple[KeyPath, float]]:
    return [(path, value) for path, value in _walk(keys) if type(value) in (int, float)]


def _size(keys: Keys) -> tuple[float, ...]:
    numbers = [value for _, value in _numbers(keys)]
    values = sum(1 for _ in _walk(keys))
    digits = sum(len(repr(value)) for value in numbers if value % 1)
    return len(keys["stations"]), len(keys["sources"]), values, digits, sum(map(abs, numbers))


def _with(keys: Keys, *changes: tuple[KeyPath, Any]) -> Keys:
    keys = deepcopy(keys)
    for path, value in changes:
        table: Any = keys
        for key in path[:-1]:
            table = table[key]
        if value is _GONE:
            del table[path[-1]]
        else:
            table[path[-1]] = value
    return keys


def _routed(keys: Keys) -> Iterator[Keys]:
    yield from keys["sources"].values()
    for station in keys["stations"].values():
        yield station
        yield from station.get("by_source", {}).values()


def _without_station(keys: Keys, gone: str, heir: str) -> Keys:
    """`keys` with the jobs for one station sent to `heir`, or on to the exit where they cannot be."""
    keys = _with(keys, (("stations", gone), _GONE))
    for table in _routed(keys):
        is_source = any(table is source for source in keys["sources"].values())
        place = next(iter(keys["stations"])) if heir == EXIT and is_source else heir
        if "to_shortest" in table:
            table["to_shortest"] = [name for name in table["to_shortest"] if name != gone]
            if not table["to_shortest"]:
                del table["to_shortest"]
                table["to"] = place
        elif table.get("to") == gone:
            table["to"] = place
        elif isinstance(table.get("to"), dict) and gone in table["to"]:
            table["to"][place] = table["to"].pop(gone) + table["to"].get(place, 0)
    return keys


def _fewer_tables(keys: Keys) -> Iterator[Keys]:
    stations = list(keys["stations"])
    if len(stations) > 1:
        for gone in reversed(stations):
            for heir in (EXIT, *(name for name in stations if name != gone)):
                yield _without_station(keys, gone, heir)
    for gone in reversed(keys["sources"]):
        own = [("stations", name, "by_source", gone) for name in stations]
        paths = [("sources", gone), *(path for path, _ in _walk(keys) if path in own)]
        yield _with(keys, *((path, _GONE) for path in paths))
    for gone in keys.get("crews", ()):
        users = [path for path, value in _walk(keys) if path[-1] == "crew" and value == gone]
        yield _with(keys, *((path, _GONE) for path in (("crews", gone), *users)))


def _fewer_keys(keys: Keys) -> Iterator[Keys]:
    for path, _ in _walk(keys):
        inside_value = any(key in (*_TIMES, *_ROUTES, "ties") for key in path[2:-1]) or path[0] == "ties"
        if path == ("ties",) or not (inside_value or path[0] in ("name", "format", "until")):
            yield _with(keys, (path, _GONE))


def _whole_times(keys: Keys) -> Iterator[Keys]:
    """The model in a unit in which its times are small whole numbers."""
    times = [
        (path, value)
        for path, value in _numbers(keys)
        if any(key in _TIMES for key in path) and not any(key in _NOT_TIMES for key in path)
    ]
    least = min((value for path, value in times if value and path[-1] != "rate"), default=1)
    ratios = [
        (path, Fraction(value * least if path[-1] == "rate" else value / least).limit_denominator(60))
        for path, value in times
    ]
    scale = math.lcm(*(ratio.denominator for path, ratio in ratios if path[-1] != "rate"))
    yield _with(keys, *((path, float(x / scale if path[-1] == "rate" else x * scale)) for path, x in ratios))


def _plainer_values(keys: Keys) -> Iterator[Keys]:
    for path, value in _walk(keys):
        if not isinstance(value, dict | list):
            continue
        inner = [item for where, item in _walk(value) if not any(key in _NOT_TIMES for key in where)]
        if path[-1] in _DURATIONS:
            for constant in dict.fromkeys([1, *(item for item in inner if type(item) in (int, float)), 2, 3]):
                yield _with(keys, (path, constant))
            if isinstance(value, dict) and "values" in value:
                yield _with(keys, (path, {"dist": "sequence", "values": value["values"], "repeat": True}))
                yield _with(keys, (path, value["values"]))
            elif isinstance(value, dict) and "mean" in value:
                yield _with(keys, (path, {"dist": "exponential", "mean": value["mean"]}))
        elif path[-1] in _ROUTES:
            for place in value:
                yield _with(keys, (path, _GONE), ((*path[:-1], "to"), place))
        if isinstance(value, list):
            yield _with(keys, (path, value[: len(value) // 2]))
            for index in reversed(range(len(value))):
                yield _with(keys, ((*path, index), _GONE))


def _smaller_numbers(keys: Keys) -> Iterator[Keys]:
    for path, value in _numbers(keys):
        for smaller in dict.fromkeys([0, 1, value // 2, value * 3 // 4, round(value), math.ceil(value) - 1]):
            if path != ("seed",) or smaller < 10:
                yield _with(keys, (path, smaller))
