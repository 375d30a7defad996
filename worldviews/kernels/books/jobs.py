"""Jobs, the sources that make them, the routes that they follow, and the units that they take and give.

The kernels call these classes to keep track of jobs. A job's stay at one station is a *visit*. A job that
finds a station full waits at its *door*. A *store* is a pool of units that jobs borrow, or a stock of units
that they use up. A station's `take` is the units that a job needs in order to start, and its `give` is those
that the job puts in when it finishes.

All times are in ticks, the kernels' unit of time. A *stream* is an iterator over the random draws for one
purpose.
"""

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
    from worldviews.kernels.books.servers import Server
    from worldviews.kernels.books.stations import Station, Visit

# If each server of a station has its own service times, a job's work cannot be drawn until the job has a
# server. `Job.work` has this value until then.
NOT_DRAWN = -1.0


class Store:
    """A pool or a stock. Its `level` is the number of units that nobody has taken."""

    def __init__(self, name: str, level: int, *, is_pool: bool):
        self.name = name
        self.level = level
        self.is_pool = is_pool

    def __repr__(self) -> str:
        return self.name


Units = Mapping[Store, int]  # a number of units for each of some stores


class Storeroom:
    """All the pools and stocks of a model, and the `stations` that compete for their units."""

    name = "units"  # how it is shown to users who step through a run

    def __init__(self, model: Model):
        self.stores = {name: Store(name, size, is_pool=True) for name, size in model.pools.items()}
        self.stores |= {name: Store(name, size, is_pool=False) for name, size in model.stocks.items()}
        self.stations: list[Station] = []  # each station with `take` adds itself

    def units(self, counts: Mapping[str, int]) -> Units:
        """Convert a station's `take` or `give` from counts by name to counts by store."""
        return {self.stores[name]: count for name, count in counts.items()}

    def __repr__(self) -> str:
        return self.name


@dataclass(slots=True, eq=False, repr=False, init=False)
class Job:
    """One job, and what it has drawn for its present visit."""

    source: "Source"
    number: int  # counts from 1 for each source
    id: int  # the source and the number packed into one integer, for the log
    due: float  # its due date, or inf if it has none
    held: dict[Store, int]  # the units that it has taken from pools

    # `Station.enter` sets these for each visit.
    visit: "Visit"  # the streams from which it draws at this station
    order: int  # a serial number, which is higher for a job that joined later, at any station
    work: float  # the whole service time, as last drawn
    left: float  # the time that its next start will need to finish
    patience: float | None  # how long it will wait from joining, or None if it cannot renege (any more)
    target: "Station | None"  # its next station, or None for the exit

    server: "Server | None"  # while it waits at a door, the server that it still holds, if any
    _interrupted_in: int | None  # its `order` when it was last interrupted; a new visit changes `order`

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
        """Whether the job has been taken off a server and put back in the queue during this visit."""
        return self._interrupted_in == self.order

    def take_units(self, units: Units) -> None:
        """Take the units that a start needs. An interrupted job has them already."""
        if self.interrupted:
            return
        for store, count in units.items():
            store.level -= count
            if store.is_pool:
                self.held[store] = self.held.get(store, 0) + count

    def give_units(self, units: Units) -> list[Store]:
        """Put `units` into their stores, and return the stores whose level has risen.

        A pool gets back at most the units that the job holds of it.
        """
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
        """Give back all the units that the job holds, and return their pools."""
        return self.give_units(dict(self.held))

    def note_interruption(self, fate: str, left: float) -> None:
        """Mark the job as interrupted with `left` ticks to go, and set the time that its next start needs.

        `fate` is the model's word for what becomes of the work that was done.
        """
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
    """Where the jobs of a source or a station go next.

    With the key `to`, the stream `targets` yields each job's next station, or None for the exit. With
    `to_shortest`, `shortest` lists the stations to choose from, and `targets` is ignored. `path` locates
    `spec` in the model, such as `("stations", "cut")`, and so names the random stream.
    """

    def __init__(self, path: tuple[str, ...], spec: Routed, stations: Mapping[str, "Station"], draws: Draws):
        self.shortest = [stations[name] for name in spec.to_shortest or ()]
        self.targets: Iterator[Station | None]
        # The exit is no station, so `stations.get` gives None for it.
        if isinstance(spec.to, Mapping):
            # `to` has a probability for each name. A draw is the position of the chosen name, as a float.
            places = {float(position): stations.get(name) for position, name in enumerate(spec.to)}
            self.targets = map(places.__getitem__, draws.routes(*path, "to"))
        else:
            self.targets = repeat(stations.get(spec.to or EXIT))


def fewest_jobs(stations: list["Station"]) -> "Station":
    """Pick a station: prefer one with a server on duty, then the fewest jobs, then the first listed."""
    return min(stations, key=lambda station: (not station.on_duty, station.present + station.at_door))


def least_excess(stations: list["Station"]) -> "Station":
    """Pick a station: prefer one with a server on duty, then one with room, then the least excess.

    A station's excess is its jobs less its servers on duty. The first listed wins a tie.
    """

    def preference(station: "Station") -> tuple[bool, bool, float]:
        excess = -math.inf if station.unlimited else station.excess
        return not station.on_duty, not station.has_room(), excess

    return min(stations, key=preference)


def shortest_rule(model: Model) -> Callable[[list["Station"]], "Station"]:
    """Return the function by which a job picks among the stations of a `to_shortest`."""
    return least_excess if model.shortest_by == "excess" else fewest_jobs


class JobCounts:
    """How many jobs have been made, and how many have left the system."""

    def __init__(self) -> None:
        self.made = 0
        # How many have left, indexed by the kind of their last record, such as an exit or a renege.
        self.gone = [0] * len(KINDS)

    def inside(self) -> int:
        """How many are still in the system."""
        return self.made - sum(self.gone)


class Source:
    """A source of jobs, with the streams that describe its arrivals.

    For each arrival, `gaps` yields the time until it (inf once the source has stopped), and `batches` yields
    the numbers of its jobs. For each job, `targets` yields its first station, and `dues` the time allowed
    until its due date. The argument `customers` is the `JobCounts` that sources of ordinary jobs share.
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
        self.priority = spec.priority  # A lower number is more urgent.
        # A resident job is part of the plant, such as a supplier. It neither ends a run nor keeps it going,
        # so it is not counted with the customers.
        self.counts = JobCounts() if spec.resident else customers
        self.gaps = iter(draws.gaps(name))
        self.dues = None if spec.due is None else iter(draws.durations(*path, "due"))
        most_jobs = spec.limit or limits.COUNT  # `COUNT` is more jobs than any run makes.
        self.batches = _batches(spec.batch, most_jobs)
        route = Route(path, spec, stations, draws)
        targets = route.targets
        if route.shortest:
            # The map is lazy, so each job picks among the stations as they are when it arrives.
            targets = map(shortest_rule(model), repeat(route.shortest))
        self.targets = cast("Iterator[Station]", targets)  # A source never leads to the exit.
        self._most_in_an_instant = draws.burst(name)  # More jobs than this at one time mean an endless loop.
        self._sent_to_door = 0  # how many jobs have found their station full at the time `_sent_at`
        self._sent_at = -1.0

    def count_job_sent_to_door(self, now: float) -> None:
        """Count a new job that finds its station full. Raise `ModelError` if one instant has too many.

        A source whose gaps are all 0 would make jobs for ever. The run's watchdog usually finds such a loop
        in the records, but a job that waits at the door of a full station has not written a record yet.
        """
        if now != self._sent_at:
            self._sent_at = now
            self._sent_to_door = 0
        self._sent_to_door += 1
        if self._sent_to_door > self._most_in_an_instant:
            raise ModelError(ENDLESS_SOURCE, ("sources", self.name))

    def __repr__(self) -> str:
        return self.name


def _batches(size: int, limit: int) -> Iterator[Iterable[int]]:
    """Return the numbers from 1 to `limit` in batches of `size`. For 2 and 5, they are 1-2, 3-4 and 5.

    This is not a generator, which could not be pickled: the `ties` command pickles a kernel in mid-run.
    """
    firsts = range(1, limit + 1, size)
    if size == 1:
        return zip(firsts)  # This gives (1,), (2,) and so on, faster than a range for each would.
    return map(partial(_batch, size, limit), firsts)


def _batch(size: int, limit: int, first: int) -> range:
    return range(first, min(first + size, limit + 1))
