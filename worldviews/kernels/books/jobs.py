"""Jobs, where they come from, and where they go."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, cast

from worldviews.errors import ModelError
from worldviews.kernels.books.log import job_id
from worldviews.kernels.books.units import Store, Units
from worldviews.model import EXIT, Model
from worldviews.model.spec import Routed
from worldviews.rules import limits
from worldviews.rules.records import KINDS
from worldviews.streams.draws import ENDLESS_SOURCE, Draws

if TYPE_CHECKING:
    from worldviews.kernels.books.servers import Server
    from worldviews.kernels.books.stations import Station, Visit

NOT_DRAWN = -1.0  # the work of a job that will draw it from the server that it gets


@dataclass(slots=True, eq=False, repr=False, init=False)
class Job:
    """One job, and what it has drawn for its present visit."""

    source: "Source"
    number: int
    id: int
    due: float
    held: dict[Store, int]  # units of pools
    visit: "Visit"
    order: int  # rises with every joining, at any station
    work: float  # the latest draw
    left: float
    patience: float | None  # only while it may still renege
    target: "Station | None"  # where its routing number leads; None is the exit
    server: "Server | None"  # at a door: the server that it blocks
    _interrupted_in: int | None  # the `order` of that visit

    def __init__(self, source: "Source", number: int, now: float):
        self.source = source
        self.number = number
        self.id = job_id(source.index, number)
        self.due = math.inf if source.dues is None else now + next(source.dues)
        self.held = {}
        self.patience = self._interrupted_in = None
        source.census.made += 1

    @property
    def interrupted(self) -> bool:
        """Whether it has been put back in the queue in this visit. If not, a waiting job has not started."""
        return self._interrupted_in == self.order

    def take(self, units: Units) -> None:
        """At a start. An interrupted job has its units already."""
        for store, count in () if self.interrupted else units.items():
            store.level -= count
            if store.is_pool:
                self.held[store] = self.held.get(store, 0) + count

    def give(self, units: Units) -> list[Store]:
        """Add to stocks, and give back to pools what it holds of `units`. The result is those that rose."""
        risen = []
        for store, count in units.items():
            if store.is_pool:
                held = self.held.pop(store, 0)
                count = min(count, held)
                if held > count:
                    self.held[store] = held - count
            if count:
                store.level += count
                risen.append(store)
        return risen

    def give_all_back(self) -> list[Store]:
        return self.give(dict(self.held))

    def displace(self, fate: str, left: float) -> None:
        """Set the work left after an interruption that the job survives."""
        self._interrupted_in = self.order
        if fate == "resume":
            self.left = left
        elif fate == "restart":
            self.left = self.work
        elif fate == "resample":
            self.left = self.work = next(self.visit.services)
        else:
            raise ModelError(f"the kernels do not understand the fate {fate!r}")

    def __repr__(self) -> str:
        return f"{self.source.name} {self.number}"


class Route:
    """The `to` or `to_shortest` of one table. `targets` gives a job's next station, or None for the exit."""

    def __init__(self, path: tuple[str, ...], spec: Routed, stations: Mapping[str, "Station"], draws: Draws):
        self.shortest = [stations[name] for name in spec.to_shortest or ()]
        self.targets: Iterator[Station | None]
        if isinstance(spec.to, Mapping):
            places = {float(index): stations.get(name) for index, name in enumerate(spec.to)}
            self.targets = map(places.__getitem__, draws.routes(*path, "to"))
        else:
            self.targets = repeat(stations.get(spec.to or EXIT))


def fewest_jobs(stations: list["Station"]) -> "Station":
    """An open station if there is one, then the one with the fewest jobs, then the first."""
    return min(stations, key=lambda station: (not station.on_duty, station.present + station.at_door))


def least_excess(stations: list["Station"]) -> "Station":
    """An open station if there is one, then one with room, then the least excess, then the first."""

    def preference(station: "Station") -> tuple[bool, bool, float]:
        excess = -math.inf if station.unlimited else station.excess
        return not station.on_duty, not station.has_room(), excess

    return min(stations, key=preference)


def shortest_rule(model: Model) -> Callable[[list["Station"]], "Station"]:
    """How a job picks among the stations of a `to_shortest`."""
    return least_excess if model.shortest_by == "excess" else fewest_jobs


def _batch(size: int, end: int, first: int) -> range:
    return range(first, min(first + size, end))


class Census:
    """How many jobs have been made, and how many have gone with each kind of record."""

    def __init__(self) -> None:
        self.made = 0
        self.gone = [0] * len(KINDS)

    def inside(self) -> int:
        return self.made - sum(self.gone)


class Source:
    """A source. `batches` gives the numbers of the jobs of each arrival, up to its limit."""

    def __init__(
        self,
        index: int,
        name: str,
        model: Model,
        stations: Mapping[str, "Station"],
        draws: Draws,
        customers: Census,
    ):
        spec, path = model.sources[name], ("sources", name)
        self.index = index
        self.name = name
        self.priority = spec.priority
        self.census = Census() if spec.resident else customers
        self.gaps = iter(draws.gaps(name))
        self.dues = None if spec.due is None else iter(draws.durations(*path, "due"))
        end = (spec.limit or limits.COUNT) + 1
        firsts = range(1, end, spec.batch)
        self.batches: Iterator[Iterable[int]] = (
            zip(firsts) if spec.batch == 1 else map(partial(_batch, spec.batch, end), firsts)
        )
        route = Route(path, spec, stations, draws)
        targets = map(shortest_rule(model), repeat(route.shortest)) if route.shortest else route.targets
        self.targets = cast("Iterator[Station]", targets)  # a source never leads to the exit
        self._burst = draws.burst(name)
        self._held_back = 0
        self._held_back_at = -1.0

    def count_held_back(self, now: float) -> None:
        """Note a job sent to a door. It writes no record, so the watchdog could not see a loop of them."""
        self._held_back = self._held_back + 1 if now == self._held_back_at else 1
        self._held_back_at = now
        if self._held_back > self._burst:
            raise ModelError(ENDLESS_SOURCE, ("sources", self.name))

    def __repr__(self) -> str:
        return self.name
