"""Makes a model as simple as it can be while it still shows a failure.

Each simplifier yields candidates, as lists of changes to the model's keys. The first candidate that is
valid, smaller and still failing replaces the model. This goes on until no simplifier has such a candidate.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from fractions import Fraction
from itertools import islice
from typing import Any

from worldviews.errors import KeyPath, ModelError
from worldviews.harness.fuzz.choices import Keys
from worldviews.model import EXIT, Duration, Model
from worldviews.model.endings import check_can_end
from worldviews.model.features import UsedKey, used_keys
from worldviews.model.spec import Routed

Changes = list[tuple[KeyPath, Any]]  # new values, each with its place

_GONE = object()  # as a new value, it removes the key
_CROWD = 100  # jobs


def shrink(model: Model, fails: Callable[[Model], bool]) -> Model:
    """A model that `fails` as `model` does, but would not after any one more of the simplifications here.

    Whole tables go first and the end time last, since a long run gives a fault more chances to show.
    """
    tried = {model}
    while True:
        before = model
        for simplify in _SIMPLIFIERS:
            # After a success the search goes on from the same position. Earlier ones wait a round.
            position = 0
            while found := _first_failing(model, simplify, position, fails, tried):
                position, model = found
        if model is before:
            return model


def _first_failing(
    model: Model,
    simplify: Callable[[Model, Keys], Iterator[Changes]],
    start: int,
    fails: Callable[[Model], bool],
    tried: set[Model],
) -> tuple[int, Model] | None:
    """The first candidate of `simplify`, from position `start` on, that still fails; and its position."""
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
    for source in model.sources.values():
        if source.jobs == math.inf and source.interarrival:
            gaps = source.interarrival.written_times
            rounds_to_zero = (model.resolution or 0) / 2
            if gaps and max(gaps) <= rounds_to_zero:
                return True
    return False


def _walk(value: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Every value inside `value` with its path, outer ones first."""
    if not isinstance(value, dict | list):
        return
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in entries:
        yield (*path, key), item
        yield from _walk(item, (*path, key))


def _numbers(keys: Keys) -> list[tuple[KeyPath, float]]:
    return [(path, value) for path, value in _walk(keys) if type(value) in (int, float)]


def _size(keys: Keys) -> tuple[float, ...]:
    """Measures of how complex a model is, the most important first."""
    numbers = [value for _, value in _numbers(keys)]
    entries = len(list(_walk(keys)))
    digits_of_fractions = sum(len(repr(value)) for value in numbers if value % 1 != 0)
    magnitude = sum(map(abs, numbers))
    return len(keys["stations"]), len(keys["sources"]), entries, digits_of_fractions, magnitude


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


def _without_station(model: Model, gone: str, successor: str) -> Changes:
    """The changes that remove a station, and send its jobs to `successor`."""
    changes: Changes = []
    for path, table in model.tables():
        if not isinstance(table, Routed):
            continue
        place = successor
        if successor == EXIT and path[0] == "sources":  # a source must send its jobs to a station
            place = next(name for name in model.stations if name != gone)
        if isinstance(table.to, Mapping) and gone in table.to:
            shares = dict(table.to)
            shares[place] = shares.pop(gone) + shares.get(place, 0)
            changes.append(((*path, "to"), shares))
        elif gone in table.destinations:  # it is the only destination, or one of a `to_shortest`
            rest = [name for name in table.destinations if name != gone]
            if rest:
                changes += [((*path, "to_shortest"), rest), ((*path, "to"), None)]
            else:
                changes += [((*path, "to_shortest"), None), ((*path, "to"), place)]
    groups = [[name for name in group if name != gone] for group in model.jockeying]
    changes.append((("jockeying",), [group for group in groups if group]))
    changes.append((("stations", gone), _GONE))
    return changes


def _fewer_jobs(model: Model, keys: Keys) -> Iterator[Changes]:
    """A crowd is slow to run, so it is thinned before anything else is tried."""
    limits = {("sources", name, "limit"): source.limit or 0 for name, source in model.sources.items()}
    if sum(limits.values()) > _CROWD:
        fewer: Changes = [(path, limit // 2 + 1) for path, limit in limits.items() if limit]
        until = None if model.until is None else model.until / 2
        yield [*fewer, (("until",), until)]
        yield fewer


def _fewer_tables(model: Model, keys: Keys) -> Iterator[Changes]:
    """The model without one station, source, crew, pool or stock."""
    if len(model.stations) > 1:
        for gone in reversed(list(model.stations)):
            others = [name for name in model.stations if name != gone]
            for successor in (EXIT, *others):
                yield _without_station(model, gone, successor)
    for gone in reversed(list(model.sources)):
        # The source's own table goes, and so does its table under each station's `by_source`.
        own = [path for path, _ in model.tables() if path[-2:] in (("by_source", gone), ("sources", gone))]
        yield _removing(*own)
    for gone in model.crews:
        users = [use.path for use in used_keys(model) if use.path[-1] == "crew" and use.value == gone]
        yield _removing(("crews", gone), *users)
    for table in ("pools", "stocks"):
        for gone in keys.get(table, ()):
            users = [(*use.path, gone) for use in _takes_and_gives(model) if gone in use.value]
            yield _removing((table, gone), *users)


def _removing(*paths: KeyPath) -> Changes:
    return [(path, _GONE) for path in paths]


def _takes_and_gives(model: Model) -> list[UsedKey]:
    return [use for use in used_keys(model) if use.term in ("station.take", "station.give")]


def _fewer_keys(model: Model, keys: Keys) -> Iterator[Changes]:
    """The model with one service for all the servers of a station, or without one key or table."""
    for name, station in model.stations.items():
        for service in station.service_by_server or ():
            path: KeyPath = ("stations", name)
            yield [((*path, "service_by_server"), _GONE), ((*path, "service"), service)]
    tables: set[KeyPath] = {()}  # the empty path is that of the model's top table
    tables.update(path for path, _ in model.tables())
    tables.update(use.path for use in _takes_and_gives(model))
    for path, _ in _walk(keys):
        is_table_or_key = path in tables or path[:-1] in tables
        if is_table_or_key and path[0] not in ("name", "format", "until"):
            yield _removing(path)


def _owner(model: Model, path: KeyPath) -> UsedKey | None:
    """The key whose value is at `path`, or holds what is there."""
    around = (use for use in used_keys(model) if path[: len(use.path)] == use.path)
    return max(around, key=lambda use: len(use.path), default=None)


def _whole_times(model: Model, keys: Keys) -> Iterator[Changes]:
    """The model in a unit in which its times are small whole numbers."""
    times, rates = {}, {}
    for path, value in _numbers(keys):
        use = _owner(model, path)
        if use and use.key.time:
            times[path] = value
        if use and use.term == "duration.rate":
            rates[path] = value
    shortest = min((time for time in times.values() if time), default=1)
    # Each time is close to a simple fraction of the shortest. Their common denominator makes them all whole.
    ratios = {path: Fraction(time / shortest).limit_denominator(60) for path, time in times.items()}
    scale = math.lcm(*(ratio.denominator for ratio in ratios.values()))
    changes: Changes = [(path, float(ratio * scale)) for path, ratio in ratios.items()]
    changes += [(path, rate * shortest / scale) for path, rate in rates.items()]
    yield changes


def _plainer_values(model: Model, keys: Keys) -> Iterator[Changes]:
    """The model with a plainer duration, route or profile, or with a shorter list."""
    durations = dict(model.durations())
    for path, value in _walk(keys):
        use = _owner(model, path)
        if not isinstance(value, dict | list) or use is None:
            continue
        table = path[:-1]
        if path in durations:
            for plainer in _plainer_durations(durations[path]):
                yield [(path, plainer)]
        elif use.path == path and path[-1] in ("to", "to_shortest"):  # a choice becomes one of its places
            for place in value:
                yield [(path, _GONE), ((*table, "to"), place)]
        elif use.term == "source.profile":  # a profile becomes constant or exponential gaps
            for gap in (1, {"dist": "exponential", "mean": min(use.value.periods)}):
                yield [(path, _GONE), ((*table, "interarrival"), gap)]
        yield from _shorter_lists(path, value)


def _plainer_durations(duration: Duration) -> Iterator[Any]:
    """Its parts, then constants, then plainer distributions."""
    yield from duration.of or ()
    typical = duration.values if duration.values else [duration.mean or 2]
    yield from dict.fromkeys([1, *typical, 2, 3])
    if duration.values:
        yield {"dist": "sequence", "values": duration.values, "repeat": True}
        yield duration.values
    elif duration.mean:
        yield {"dist": "exponential", "mean": duration.mean}


def _shorter_lists(path: KeyPath, value: Keys | list[Any]) -> Iterator[Changes]:
    if isinstance(value, list):
        yield [(path, value[: len(value) // 2])]
        for index in reversed(range(len(value))):
            yield _removing((*path, index))
        return
    # The lists of one table, such as values and weights, must lose an entry together.
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    if len(lists) > 1:
        for index in reversed(range(min(map(len, lists.values())))):
            yield [((*path, key, index), _GONE) for key in lists]


def _smaller_numbers(model: Model, keys: Keys) -> Iterator[Changes]:
    for path, value in _numbers(keys):
        for smaller in dict.fromkeys([0, 1, value // 2, value * 3 // 4, round(value), math.ceil(value) - 1]):
            if path != ("seed",) or smaller < 10:  # a seed is simpler only if it has one digit
                yield [(path, smaller)]


_SIMPLIFIERS = (_fewer_jobs, _fewer_tables, _fewer_keys, _whole_times, _plainer_values, _smaller_numbers)
