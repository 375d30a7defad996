"""Makes a model on which fuzzing has failed as simple as it can be, while it still shows the failure.

`shrink` is the entry point. It is a greedy search over the `_SIMPLIFIERS` at the end of this module. Each
simplifier yields ways to simplify the model, such as removing a station or halving a number. Each way is a
list of `Changes` to the model's *keys*, which are the nested dicts and lists of its file. The first changed
model that is valid, is smaller and still fails takes the place of the model. The search ends when no
simplifier can find such a model.

As in TOML, a *table* is a dict of keys, such as the one that describes a station.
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

# Each change is a path and a new value, such as (("stations", "a", "servers"), 1).
Changes = list[tuple[KeyPath, Any]]
_Simplifier = Callable[[Model, Keys], Iterator[Changes]]  # it gets the same model in both forms

_REMOVE = object()  # as the new value in a change, this removes the key or the list's entry
_MANY_JOBS = 100  # if the sources' limits add up to more jobs than this, they are halved first


def shrink(model: Model, fails: Callable[[Model], bool]) -> Model:
    """Return a simpler model for which `fails` is still true, and which no simplifier can take further."""
    tried = {model}  # `fails` is slow, so no model is given to it twice
    while True:
        model_before_round = model
        for simplify in _SIMPLIFIERS:
            # After a success, the simplifier starts anew on the simpler model. Its first candidates would be
            # much like those that have just been rejected, so it skips as many. The next round skips none.
            skipped = 0
            while found := _first_failing(model, simplify, skipped, fails, tried):
                skipped, model = found
        if model is model_before_round:
            return model


def _first_failing(
    model: Model, simplify: _Simplifier, skipped: int, fails: Callable[[Model], bool], tried: set[Model]
) -> tuple[int, Model] | None:
    """Return the first candidate after the `skipped` ones that still fails, as (its position, the model)."""
    keys = model.to_dict()
    size = _size(keys)
    for position, changes in islice(enumerate(simplify(model, keys)), skipped, None):
        try:
            candidate = Model.from_dict(_with_changes(keys, changes))
            check_can_end(candidate)
        except ModelError:  # simplifiers do not check that their changes leave a valid model
            continue
        # Only a strictly smaller model is taken, which ensures that the search ends.
        if candidate in tried or _size(candidate.to_dict()) >= size or _has_endless_instant(candidate):
            continue
        tried.add(candidate)
        if fails(candidate):
            return position, candidate
    return None


def _size(keys: Keys) -> tuple[float, ...]:
    """Return measures of how complex a model is. Sizes compare as tuples, so the first matters most."""
    numbers = [value for _, value in _numbers(keys)]
    entries = len(list(_walk(keys)))
    digits_of_fractions = sum(len(repr(value)) for value in numbers if value % 1 != 0)
    magnitude = sum(map(abs, numbers))
    return len(keys["stations"]), len(keys["sources"]), entries, digits_of_fractions, magnitude


def _has_endless_instant(model: Model) -> bool:
    """Whether a source would make jobs for ever in one instant, because all its gaps round to zero.

    Every kernel would refuse such a model in the end, but only after a long run.
    """
    rounds_to_zero = (model.resolution or 0) / 2
    for source in model.sources.values():
        if source.jobs == math.inf and source.interarrival:
            gaps = source.interarrival.written_times  # its constant or its listed values, if it has any
            if gaps and max(gaps) <= rounds_to_zero:
                return True
    return False


def _with_changes(keys: Keys, changes: Changes) -> Keys:
    """Return a copy of `keys` with the `changes` made."""
    keys = deepcopy(keys)
    for path, value in changes:
        container: Any = keys
        for key in path[:-1]:
            container = container[key]
        if value is _REMOVE:
            del container[path[-1]]
        else:
            container[path[-1]] = value
    # `shifts` and `service_by_server` each imply the number of servers. If a change has altered that number,
    # the key `servers` would contradict it.
    for station in keys.get("stations", {}).values():
        if station.get("shifts") or station.get("service_by_server"):
            station.pop("servers", None)
    return keys


def _removing(*paths: KeyPath) -> Changes:
    return [(path, _REMOVE) for path in paths]


def _walk(value: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield every value inside `value` with its path. A dict or a list comes before its contents."""
    if not isinstance(value, dict | list):
        return
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in entries:
        yield (*path, key), item
        yield from _walk(item, (*path, key))


def _numbers(keys: Keys) -> list[tuple[KeyPath, float]]:
    """Return every number in `keys` with its path. True and false are not counted as numbers."""
    return [(path, value) for path, value in _walk(keys) if type(value) in (int, float)]


def _enclosing_key(model: Model, path: KeyPath) -> UsedKey | None:
    """Return the innermost key of the model's specification whose value is at `path` or contains it.

    A `UsedKey` describes one key that a model sets. It has the key's `path` and `value`, and a `term` such as
    "station.capacity" that says which key it is. Its `key.time` says whether the value consists of times.
    """
    enclosing = (used for used in used_keys(model) if path[: len(used.path)] == used.path)
    return max(enclosing, key=lambda used: len(used.path), default=None)


def _takes_and_gives(model: Model) -> list[UsedKey]:
    """Return the stations' keys `take` and `give`, whose values map pools and stocks to numbers of units."""
    return [used for used in used_keys(model) if used.term in ("station.take", "station.give")]


# The simplifiers


def _fewer_jobs(model: Model, keys: Keys) -> Iterator[Changes]:
    """Halve a large model's jobs and end time `until`, or else just its jobs, to speed up later tries."""
    limits = {("sources", name, "limit"): source.limit or 0 for name, source in model.sources.items()}
    if sum(limits.values()) > _MANY_JOBS:
        halved_limits: Changes = [(path, limit // 2 + 1) for path, limit in limits.items() if limit]
        halved_until = None if model.until is None else model.until / 2
        yield [*halved_limits, (("until",), halved_until)]
        yield halved_limits


def _fewer_tables(model: Model, keys: Keys) -> Iterator[Changes]:
    """Remove one station, source, crew, pool or stock, together with all that refers to it."""
    if len(model.stations) > 1:
        for name in reversed(list(model.stations)):
            others = [other for other in model.stations if other != name]
            for successor in (EXIT, *others):
                yield _without_station(model, name, successor)
    for name in reversed(list(model.sources)):
        # A source has its own table, and may have one under each station's `by_source`.
        endings = (("sources", name), ("by_source", name))
        yield _removing(*(path for path, _ in model.tables() if path[-2:] in endings))
    for name in model.crews:
        references = [
            used.path for used in used_keys(model) if used.path[-1] == "crew" and used.value == name
        ]
        yield _removing(("crews", name), *references)
    for table in ("pools", "stocks"):
        for name in keys.get(table, ()):
            references = [(*used.path, name) for used in _takes_and_gives(model) if name in used.value]
            yield _removing((table, name), *references)


def _without_station(model: Model, removed: str, successor: str) -> Changes:
    """Return the changes that remove a station, and that send to `successor` the jobs that went to it."""
    changes: Changes = []
    for path, table in model.tables():
        if not isinstance(table, Routed):  # only a `Routed` table sends jobs anywhere
            continue
        destination = successor
        if successor == EXIT and path[0] == "sources":  # a source must send its jobs to a station
            destination = next(name for name in model.stations if name != removed)
        changes += _rerouted(path, table, removed, destination)
    # `jockeying` lists the groups of stations between whose queues a waiting job may move.
    groups = [[name for name in group if name != removed] for group in model.jockeying]
    changes.append((("jockeying",), [group for group in groups if group]))
    changes.append((("stations", removed), _REMOVE))
    return changes


def _rerouted(path: KeyPath, table: Routed, removed: str, destination: str) -> Changes:
    """Return the changes that keep the `table` at `path` from sending jobs to the `removed` station.

    A table routes its jobs by `to`, which is one name or a share for each of several, or by `to_shortest`,
    which lists stations. Setting either key to None unsets it.
    """
    if isinstance(table.to, Mapping) and removed in table.to:  # a random route
        shares = dict(table.to)
        shares[destination] = shares.pop(removed) + shares.get(destination, 0)
        return [((*path, "to"), shares)]
    if removed not in table.destinations:
        return []
    remaining = [name for name in table.destinations if name != removed]
    if remaining:  # jobs still choose the shortest queue among the others
        return [((*path, "to_shortest"), remaining), ((*path, "to"), None)]
    return [((*path, "to_shortest"), None), ((*path, "to"), destination)]


def _fewer_keys(model: Model, keys: Keys) -> Iterator[Changes]:
    """Give all the servers of a station the same service, or remove any one key or table."""
    for name, station in model.stations.items():
        for service in station.service_by_server or ():
            path: KeyPath = ("stations", name)
            yield [((*path, "service_by_server"), _REMOVE), ((*path, "service"), service)]
    table_paths: set[KeyPath] = {()}  # the empty path is that of the model's top table
    table_paths.update(path for path, _ in model.tables())
    table_paths.update(used.path for used in _takes_and_gives(model))
    for path, _ in _walk(keys):
        is_table_or_key = path in table_paths or path[:-1] in table_paths
        # `name` and `format` do not affect the run, and `until` is left for `_smaller_numbers` to shorten.
        if is_table_or_key and path[0] not in ("name", "format", "until"):
            yield _removing(path)


def _whole_times(model: Model, keys: Keys) -> Iterator[Changes]:
    """Change the unit of time so that all times are whole numbers: 0.2, 0.3 and 0.5 become 2, 3 and 5."""
    times, rates = {}, {}
    for path, value in _numbers(keys):
        used = _enclosing_key(model, path)
        if used and used.key.time:
            times[path] = value
        if used and used.term == "duration.rate":
            rates[path] = value
    shortest = min((time for time in times.values() if time), default=1)
    # Write each time as a multiple of the shortest, rounded to a simple fraction: 1, 3/2 and 5/2 in the
    # example. Multiplying by the common denominator then makes them all whole.
    ratios = {path: Fraction(time / shortest).limit_denominator(60) for path, time in times.items()}
    denominator = math.lcm(*(ratio.denominator for ratio in ratios.values()))
    changes: Changes = [(path, float(ratio * denominator)) for path, ratio in ratios.items()]
    changes += [(path, rate * shortest / denominator) for path, rate in rates.items()]  # a rate is 1 / time
    yield changes


def _plainer_values(model: Model, keys: Keys) -> Iterator[Changes]:
    """Replace one duration, route or profile of arrivals with a plainer one, or shorten one list."""
    durations = dict(model.durations())
    for path, value in _walk(keys):
        used = _enclosing_key(model, path)
        if not isinstance(value, dict | list) or used is None:
            continue
        table_path = path[:-1]
        is_choice_of_routes = used.path == path and path[-1] in ("to", "to_shortest")
        if path in durations:
            for plainer in _plainer_durations(durations[path]):
                yield [(path, plainer)]
        elif is_choice_of_routes:
            for destination in value:
                yield [(path, _REMOVE), ((*table_path, "to"), destination)]
        elif used.term == "source.profile":
            # A profile gives each period its own rate of arrivals. Try constant gaps, then Poisson arrivals.
            shortest_period = min(used.value.periods)
            for gap in (1, {"dist": "exponential", "mean": shortest_period}):
                yield [(path, _REMOVE), ((*table_path, "interarrival"), gap)]
        yield from _shorter_lists(path, value)


def _plainer_durations(duration: Duration) -> Iterator[Any]:
    """Yield the parts of a sum or a mixture, then some constants, and then plainer distributions."""
    yield from duration.of or ()
    typical_values = duration.values if duration.values else [duration.mean or 2]
    yield from dict.fromkeys([1, *typical_values, 2, 3])  # this drops repeats, and keeps the order
    if duration.values:
        yield {"dist": "sequence", "values": duration.values, "repeat": True}
        yield duration.values  # a bare list is a sequence that is read once
    elif duration.mean:
        yield {"dist": "exponential", "mean": duration.mean}


def _shorter_lists(path: KeyPath, value: Keys | list[Any]) -> Iterator[Changes]:
    """Halve the list at `path`, or drop one entry. In a table, drop the same entry from all its lists."""
    if isinstance(value, list):
        yield [(path, value[: len(value) // 2])]
        for index in reversed(range(len(value))):
            yield _removing((*path, index))
        return
    # The lists of one table, such as `values` and `weights`, usually have to keep equal lengths.
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    if len(lists) > 1:
        shortest_length = min(map(len, lists.values()))
        for index in reversed(range(shortest_length)):
            yield [((*path, key, index), _REMOVE) for key in lists]


def _smaller_numbers(model: Model, keys: Keys) -> Iterator[Changes]:
    """Replace one number with a smaller or a rounder one, trying the boldest change first."""
    for path, value in _numbers(keys):
        for smaller in dict.fromkeys([0, 1, value // 2, value * 3 // 4, round(value), math.ceil(value) - 1]):
            if path != ("seed",) or smaller < 10:  # a seed is simpler only if it has one digit
                yield [(path, smaller)]


# Whole tables are removed early. Numbers such as the end time are lowered last, because a long run gives the
# fault more chances to show while the other simplifiers are tried.
_SIMPLIFIERS = (_fewer_jobs, _fewer_tables, _fewer_keys, _whole_times, _plainer_values, _smaller_numbers)
