"""The warnings before a run."""

from collections.abc import Iterator

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.spec import Routed
from worldviews.theory.holdings import Holdings
from worldviews.theory.overload import overload_warnings
from worldviews.theory.restarts import restart_warnings
from worldviews.theory.routing import Routing
from worldviews.theory.units import pool_warnings, stock_warnings


def load_warnings(model: Model) -> list[str]:
    """One sentence for each station, crew or pool that has more work than it can do, and each likely mistake.

    The mistakes are in `take` and `give`, in shifts too short for a job that restarts, and in a `to_shortest`
    among unequal stations. The lack of a warning is no proof that the model is stable.
    """
    routing = Routing(model)
    holdings = Holdings(routing)
    warnings = [
        *_unequal_choices(model),
        *restart_warnings(routing),
        *pool_warnings(routing, holdings),
        *stock_warnings(routing),
    ]
    if not all(source.stops for source in model.sources.values()):
        warnings += overload_warnings(routing, holdings)
    return warnings


def _unequal_choices(model: Model) -> Iterator[str]:
    """Warns once of each set of unequal stations in a `to_shortest`, unless `shortest_by` is given."""
    if model.shortest_by is not None:
        return
    seen: set[frozenset[str]] = set()
    for path, table in model.tables():
        if not isinstance(table, Routed) or not table.to_shortest or frozenset(table.to_shortest) in seen:
            continue
        seen.add(frozenset(table.to_shortest))
        stations = [model.stations[name] for name in table.to_shortest]
        differences = []
        if len({station.servers for station in stations}) > 1:
            differences.append("servers")
        if len({station.capacity for station in stations}) > 1:
            differences.append("capacity")
        if differences:
            yield (
                f"{key_path([*path, 'to_shortest'])}: the stations differ in {' and '.join(differences)}, "
                "but a job counts only the jobs at each, so it may wait or be lost while another has room; "
                'set shortest_by to "excess" to allow for that, or to "jobs" to keep it'
            )
