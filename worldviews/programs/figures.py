"""Reads the statistics that a program returns, and turns them into plain numbers, their *figures*.

A *program* is a model written as a Python function. It sets up a run, and before the run begins it returns
the statistics that the run will fill, in nested dicts such as `{"desk": {"waits": a_tally}}`. The *path* of a
statistic is the keys that lead to it, here `("desk", "waits")`.

`figures_of` gives the same dicts with each statistic replaced by its figures:
`{"desk": {"waits": {"count": 12, "mean": 3.5, ...}}}`. A function in place of a statistic is called, and its
result is the figure.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from simpy.resources.base import BaseResource

from worldviews.engines.base import located_error
from worldviews.engines.processes.resources import Usage
from worldviews.engines.statistics import Histogram, Tally, TimeWeighted, is_finite
from worldviews.errors import KeyPath, ModelError, bad_value, key_path
from worldviews.rules import fields

# The attributes that are read from each class of statistic. A level is a `TimeWeighted`.
LEVEL_FIGURES = ("mean", "min", "max", "area", "value")
_FIGURES_BY_CLASS = {
    Tally: ("count", "mean", "sd", "min", "max", "total"),
    TimeWeighted: LEVEL_FIGURES,
    Histogram: ("below", "above", "edges", "counts"),
}


def statistics_with_paths(returned: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield (path, statistic or function) for all that a program has `returned`, and raise at anything else.

    The function calls itself on each inner value, with the `path` of that value.
    """
    is_top_level = not path
    if isinstance(returned, Mapping):
        for name, inner in returned.items():
            # The name `end` is taken: beside these figures, it gives the time at which the run ended.
            if not isinstance(name, str) or (is_top_level and name == "end"):
                problem = "cannot name a statistic; take a word other than end, the run's own"
                raise bad_value(name, problem, *path)
            valid_name = fields.name(name)  # This raises unless the name is one short line of text.
            yield from statistics_with_paths(inner, (*path, valid_name))
    elif is_top_level:  # A program must return a dict, or nothing.
        if returned is not None:
            advice = 'return its statistics by name, as in {"waits": waits}'
            raise ModelError(f"returns {returned!r}; {advice}")
    elif isinstance(returned, Usage):  # This is our `Resource`, or SimPy's after `log.watch`.
        of_resource = {
            "utilization": lambda: returned.utilization,
            "waits": returned.waits,
            "queue": returned.queue,
            "busy": returned.busy,
        }
        yield from statistics_with_paths(of_resource, path)
    elif isinstance(returned, BaseResource):
        name = key_path(path)
        raise ModelError(
            f"returns {name} as SimPy has it, without statistics; return log.watch(name, resource)"
        )
    elif callable(returned) or isinstance(returned, tuple(_FIGURES_BY_CLASS)):
        yield path, returned
    else:
        raise ModelError(
            f"returns {returned!r} as {key_path(path)}, before the run has begun; return a Tally, a "
            "TimeWeighted, a Histogram, a Resource, or a function such as lambda: total / engine.now"
        )


def check_statistics(returned: Any) -> None:
    """Raise if a program has returned anything but statistics, so that a long run is not wasted."""
    list(statistics_with_paths(returned))


def figures_of(returned: Any, now: float | None) -> dict[str, Any]:
    """Return the figures of all that a program has `returned`, at the time `now`, as nested dicts.

    `now` is `None` for a model that has not been run. No function is then called, and each gives `None`.
    """
    tree: dict[Any, Any] = {}
    for path, statistic in statistics_with_paths(returned):
        branch = tree
        for name in path[:-1]:
            branch = branch.setdefault(name, {})
        branch[path[-1]] = _figures_of_one(statistic, path, now)
    return tree


def _figures_of_one(statistic: Any, path: KeyPath, now: float | None) -> Any:
    for kind, names in _FIGURES_BY_CLASS.items():
        if isinstance(statistic, kind):
            return {name: _as_python_number(getattr(statistic, name)) for name in names}
    return None if now is None else _result_of_function(statistic, path, now)


def _result_of_function(function: Any, path: KeyPath, now: float) -> Any:
    try:
        value = _as_python_number(function())
        if value is not None and not is_finite(value):
            raise ModelError(f"it gives {value!r}; return a finite number, or None if there is none")
    except Exception as error:
        raise located_error(error, now, f"the statistic {key_path(path)}") from error
    return value


def _as_python_number(value: Any) -> Any:
    """Return a finite number of any type as an int or a float, for JSON. Anything else passes through."""
    if getattr(value, "shape", None) == ():  # It is one of numpy's scalars.
        value = value.item()
    if not is_finite(value):
        return value
    return int(value) if isinstance(value, int) else float(value)
