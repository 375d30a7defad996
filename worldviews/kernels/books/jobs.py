"""Jobs, where they come from, and where they go."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, cast

from worldviews.errors import ModelError
from worldviews.kernels.books.log import job_id
from worldviews.model import EXIT, Model
from worldviews.model.spec import Routed
from worldviews.rules import limits
from worldviews.streams.draws import ENDLESS_SOURCE, Draws

if TYPE_CHECKING:
    from worldviews.kernels.books.stations import Server, Station, Visit


class Job:
    """One job. `order` is the number of its latest arrive record among all of them."""

    order: int
    visit: "Visit"
    work: float  # the latest draw
    left: float
    target: "Station | None"  # where its routing number leads; None is the exit
    server: "Server | None"  # at a door: the server that it blocks

    def __init__(self, source: "Source", number: int, now: float):
        self.source = source
        self.number = number
        self.id = job_id(source.index, number)
        self.due: float = math.inf if source.dues is None else now + next(source.dues)
        self.patience: float | None = None  # only while it may still renege

    def displace(self, fate: str, left: float) -> None:
        """Set the work left after an interruption that the job survives."""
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
    return min(stations, key=lambda station: station.present + station.at_door)


def _batch(size: int, end: int, first: int) -> range:
    return range(first, min(first + size, end))


class Source:
    """A source. `batches` gives the numbers of the jobs of each arrival, up to its limit."""

    def __init__(self, index: int, name: str, model: Model, stations: Mapping[str, "Station"], draws: Draws):
        spec, path = model.sources[name], ("sources", name)
        self.index = index
        self.name = name
        self.priority = spec.priority
        self.gaps = iter(draws.gaps(name))
        self.dues = None if spec.due is None else iter(draws.durations(*path, "due"))
        end = (spec.limit or limits.COUNT) + 1
        firsts = range(1, end, spec.batch)
        self.batches: Iterator[Iterable[int]] = (
            zip(firsts) if spec.batch == 1 else map(partial(_batch, spec.batch, end), firsts)
        )
        route = Route(path, spec, stations, draws)
        targets = map(fewest_jobs, repeat(route.shortest)) if route.shortest else route.targets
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
