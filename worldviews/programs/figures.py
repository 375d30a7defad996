"""The figures of the statistics that a program returns."""

from collections.abc import Iterator, Mapping
from typing import Any

from simpy.resources.base import BaseResource

from worldviews.engines.base import located_error
from worldviews.engines.processes.resources import Usage
from worldviews.engines.statistics import Histogram, Tally, TimeWeighted, is_finite
from worldviews.errors import KeyPath, ModelError, bad_value, key_path
from worldviews.rules import fields

LEVEL_FIGURES = ("mean", "min", "max", "area", "value")
_FIGURES = {
    Tally: ("count", "mean", "sd", "min", "max", "total"),
    TimeWeighted: LEVEL_FIGURES,
    Histogram: ("below", "above", "edges", "counts"),
}
_FORM = 'return its statistics by name, as in {"waits": waits}'


def statistics_with_paths(returned: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Each statistic or function in the nested dicts that a program has returned, with its path.

    A resource counts as a dict of its own statistics. Anything else is refused.
    """
    is_top_level = not path
    if isinstance(returned, Mapping):
        for name, inner in returned.items():
            if not isinstance(name, str) or (is_top_level and name == "end"):
                problem = "cannot name a statistic; take a word other than end, the run's own"
                raise bad_value(name, problem, *path)
            yield from statistics_with_paths(inner, (*path, fields.name(name)))
    elif is_top_level:  # A program must return a dict, or nothing.
        if returned is not None:
            raise ModelError(f"returns {returned!r}; {_FORM}")
    elif isinstance(returned, Usage):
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
    elif callable(returned) or isinstance(returned, tuple(_FIGURES)):
        yield path, returned
    else:
        raise ModelError(
            f"returns {returned!r} as {key_path(path)}, before the run has begun; return a Tally, a "
            "TimeWeighted, a Histogram, a Resource, or a function such as lambda: total / engine.now"
        )


def figures(returned: Any, now: float | None) -> dict[str, Any]:
    """The figures at time `now`, as nested dicts. If `now` is `None`, so is each function's figure."""
    tree: dict[Any, Any] = {}
    for path, leaf in statistics_with_paths(returned):
        branch = tree
        for name in path[:-1]:
            branch = branch.setdefault(name, {})
        branch[path[-1]] = _figures_of(leaf, path, now)
    return tree


def _figures_of(leaf: Any, path: KeyPath, now: float | None) -> Any:
    for kind, names in _FIGURES.items():
        if isinstance(leaf, kind):
            return {name: _plain(getattr(leaf, name)) for name in names}
    return None if now is None else _computed(leaf, path, now)


def _computed(function: Any, path: KeyPath, now: float) -> Any:
    try:
        value = _plain(function())
        if value is not None and not is_finite(value):
            raise ModelError(f"it gives {value!r}; return a finite number, or None if there is none")
    except Exception as error:
        raise located_error(error, now, f"the statistic {key_path(path)}") from error
    return value


def _plain(value: Any) -> Any:
    """A number as JSON can hold it, whatever type the model computed it in."""
    if getattr(value, "shape", None) == ():  # It is one of numpy's scalars.
        value = value.item()
    if not is_finite(value):
        return value
    return int(value) if isinstance(value, int) else float(value)
