"""Finds the theory that applies to a model."""

import math
from collections.abc import Mapping

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.loading import loaded
from worldviews.support.files import StrPath
from worldviews.theory.closed_network import is_closed, solve_closed
from worldviews.theory.deterministic import is_deterministic, solve_deterministic
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.open_network import solve_open
from worldviews.theory.result import Theory
from worldviews.theory.single import has_product_form
from worldviews.theory.solution import Solved, all_values

_MOST_NAMED = 4


def theory(model: Model | StrPath) -> Theory:
    """The exact long-run values of `model`, as far as formulas reach, and the reasons where they do not."""
    model = loaded(model)
    network = Network(model)
    try:
        solved, reasons = _solve(network)
        values = all_values(network, solved)
        if not all(map(math.isfinite, values.values())):
            raise OverflowError
    except NotExactError as reason:
        return Theory(model.name, reasons=(str(reason),))
    except (OverflowError, ZeroDivisionError):
        return Theory(model.name, reasons=("the model's numbers are too extreme to compute with",))
    chances = (
        {name: one.unserved[way] for name, one in solved.items() if way in one.unserved}
        for way in ("lost", "balked", "reneged")
    )
    return Theory(model.name, _name(network, solved), values, tuple(dict.fromkeys(reasons)), *chances)


def _solve(network: Network) -> tuple[dict[str, Solved], list[str]]:
    if is_deterministic(network):
        return solve_deterministic(network), []
    if network.model.resolution is not None:
        raise NotExactError(["resolution"], "rounds every duration, and the formulas are for continuous time")
    return (solve_closed(network), []) if is_closed(network) else solve_open(network)


def _name(network: Network, solved: Mapping[str, Solved]) -> str | None:
    if not solved:
        return None
    kinds = [station.name for station in solved.values()]
    whole, linked = len(solved) == len(network.visitors), any(network.routes.feeders[name] for name in solved)
    if whole and (is_closed(network) or (len(solved) == 1 and not linked)):
        return kinds[0]
    if whole and is_deterministic(network):
        return "deterministic line"
    if whole and linked and all(has_product_form(network, name) for name in solved):
        return "open Jackson network"
    named = [f"{station.name} at {key_path([name])}" for name, station in solved.items()]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return ", ".join(named[:_MOST_NAMED]) + more
