"""Jobs, where they come from, and where they go."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, cast

from worldviews.errors import ModelError
from worldviews.kernels.books.log import job_id
from worldviews.model import EXIT, Model
from worldviews.model.spec import Routed
from worldviews.rules import limits
from worldviews.rules.records import KINDS
from worldviews.streams.draws import ENDLESS_SOURCE, Draws

if TYPE_CHECKING:
    from worldviews.kernels.books.stations import Station


class Store:
    """A pool or a stock. Its `level` is the number of units that nobody has taken."""

    def __init__(self, name: str, level: int, *, is_pool: bool):
        self.name = name
        self.level = level
        self.is_pool = is_pool

    def __repr__(self) -> str:
        return self.name


Units = Mapping[Store, int]


class Storeroom:
    """All pools and stocks, and the stations that take from them. All of those compete for units."""

    name = "units"

    def __init__(self, model: Model):
        self.stores = {name: Store(name, size, is_pool=True) for name, size in model.pools.items()}
        self.stores |= {name: Store(name, size, is_pool=False) for name, size in model.stocks.items()}
        self.stations: list[Station] = []

    def units(self, counts: Mapping[str, int]) -> Units:
        """A station's `take` or `give`, with the stores in place of their names."""
        return {self.stores[name]: count for name, count in counts.items()}

    def __repr__(self) -> str:
        return self.name


if TYPE_CHECKING:
    from worldviews.kernels.books.servers import Server
    from worldviews.kernels.books.stations import Station, Visit

NOT_DRAWN = -1.0  # A job has this as its work until it draws from the stream of the server that it gets.


@dataclass(slots=True, eq=False, repr=False, init=False)
class Job:
    """One job, and what it has drawn for its present visit."""

    source: "Source"
    number: int
    id: int  # stands for the source and the number in the log
    due: float
    held: dict[Store, int]  # the units that it has taken from pools

    # `Station.enter` sets these for each visit.
    visit: "Visit"
    order: int  # its place in the order of joining, counted over all stations
    work: float  # the whole service time, as last drawn
    left: float  # the time that its next start will need to finish
    patience: float | None  # None unless it may still renege
    target: "Station | None"  # its next station, or None for the exit

    server: "Server | None"  # the server that it blocks while it waits at a door
    _interrupted_in: int | None  # the `order` of the last visit in which it was interrupted

    def __init__(self, source: "Source", number: int, now: float):
        self.source = source
        self.number = number
        self.id = job_id(source.index, number)
        self.due = math.inf if source.dues is None else now + next(source.dues)
        self.held = {}
        self.patience = None
        self._interrupted_in = None
        source.counts.made += 1

    @property
    def interrupted(self) -> bool:
        """Whether it has been put back in the queue in this visit. If not, a waiting job has not started."""
        return self._interrupted_in == self.order

    def take(self, units: Units) -> None:
        """Take the units that a start needs. An interrupted job has them already."""
        if self.interrupted:
            return
        for store, count in units.items():
            store.level -= count
            if store.is_pool:
                self.held[store] = self.held.get(store, 0) + count

    def give(self, units: Units) -> list[Store]:
        """Add to stocks, and give back to pools what it holds of `units`. Return the stores that rose."""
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

    def note_interruption(self, fate: str, left: float) -> None:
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
        # The exit is no station, so `stations.get` gives None for it.
        if isinstance(spec.to, Mapping):
            # Each draw of a route is the position of a place in `to`, as a float.
            places = {float(position): stations.get(name) for position, name in enumerate(spec.to)}
            self.targets = map(places.__getitem__, draws.routes(*path, "to"))
        else:
            self.targets = repeat(stations.get(spec.to or EXIT))


def fewest_jobs(stations: list["Station"]) -> "Station":
    """Prefer an open station, then the one with the fewest jobs, then the first."""
    return min(stations, key=lambda station: (not station.on_duty, station.present + station.at_door))


def least_excess(stations: list["Station"]) -> "Station":
    """Prefer an open station, then one with room, then the least excess, then the first."""

    def preference(station: "Station") -> tuple[bool, bool, float]:
        excess = -math.inf if station.unlimited else station.excess
        return not station.on_duty, not station.has_room(), excess

    return min(stations, key=preference)


def shortest_rule(model: Model) -> Callable[[list["Station"]], "Station"]:
    """How a job picks among the stations of a `to_shortest`."""
    return least_excess if model.shortest_by == "excess" else fewest_jobs


class JobCounts:
    """How many jobs have been `made`, and how many have `gone` with each kind of record."""

    def __init__(self) -> None:
        self.made = 0
        self.gone = [0] * len(KINDS)

    def inside(self) -> int:
        """How many are still in the system."""
        return self.made - sum(self.gone)


class Source:
    """A source, with the streams that describe its arrivals.

    For each arrival, `gaps` gives the time until it, and `batches` the numbers of its jobs. For each job,
    `targets` gives its first station.
    """

    def __init__(
        self,
        index: int,
        name: str,
        model: Model,
        stations: Mapping[str, "Station"],
        draws: Draws,
        customers: JobCounts,
    ):
        spec = model.sources[name]
        path = ("sources", name)
        self.index = index
        self.name = name
        self.priority = spec.priority
        # Residents are counted apart, since they neither end a run nor keep it going.
        self.counts = JobCounts() if spec.resident else customers
        self.gaps = iter(draws.gaps(name))
        self.dues = None if spec.due is None else iter(draws.durations(*path, "due"))
        self.batches = _batches(spec.batch, spec.limit or limits.COUNT)
        route = Route(path, spec, stations, draws)
        targets = route.targets
        if route.shortest:
            # The map is lazy, so each job picks among the stations as they are when it arrives.
            targets = map(shortest_rule(model), repeat(route.shortest))
        self.targets = cast("Iterator[Station]", targets)  # A source never leads to the exit.
        self._most_in_an_instant = draws.burst(name)
        self._held_back = 0  # how many jobs were sent to a door at the time `_held_back_at`
        self._held_back_at = -1.0

    def count_job_sent_to_door(self, now: float) -> None:
        """Count a job that is sent to a door, and refuse a source that sends them without end.

        Such a job writes no record, so the watchdog could not see a loop of them in one instant.
        """
        if now != self._held_back_at:
            self._held_back_at = now
            self._held_back = 0
        self._held_back += 1
        if self._held_back > self._most_in_an_instant:
            raise ModelError(ENDLESS_SOURCE, ("sources", self.name))

    def __repr__(self) -> str:
        return self.name


def _batches(size: int, limit: int) -> Iterator[Iterable[int]]:
    """The numbers from 1 to `limit`, in batches of `size`.

    This is no generator, because the search of tie orders pickles a kernel in mid-run.
    """
    firsts = range(1, limit + 1, size)
    if size == 1:
        return zip(firsts)  # This gives (1,), (2,) and so on, faster than a range for each would.
    return map(partial(_batch, size, limit), firsts)


def _batch(size: int, limit: int, first: int) -> range:
    return range(first, min(first + size, limit + 1))
