"""All the bookkeeping of one run, built from a model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from worldviews.engines.base import Engine
from worldviews.errors import ModelError, SimulationError
from worldviews.kernels.books.jobs import Census, Source, shortest_rule
from worldviews.kernels.books.log import Log
from worldviews.kernels.books.servers import Crew
from worldviews.kernels.books.standstill import Standstill
from worldviews.kernels.books.stations import Group, Station, Visit
from worldviews.kernels.books.units import Storeroom
from worldviews.model import Model
from worldviews.model.endings import can_deadlock, can_stall
from worldviews.rules.records import EXIT
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


class System:
    """The sources, stations, crews, stores and groups of one run, in file order, and its log.

    Times are in ticks.
    """

    def __init__(self, model: Model, draws: Draws, recorder: Recorder):
        self.storeroom = Storeroom(model)
        self.stores = list(self.storeroom.stores.values())
        self.customers = Census()
        crews = {name: Crew(name, size) for name, size in model.crews.items()}
        self.groups = [Group(index, names) for index, names in enumerate(model.jockeying or ())]
        groups = {name: group for group in self.groups for name in group.names}
        stations = {
            name: Station(index, name, table, crews, self.storeroom, groups.get(name), draws)
            for index, (name, table) in enumerate(model.stations.items())
        }
        sources = {
            name: Source(index, name, model, stations, draws, self.customers)
            for index, name in enumerate(model.sources)
        }
        orders = count()
        for name, station in stations.items():
            table = model.stations[name]
            station.orders = orders
            station.visit = Visit(name, "", table, stations, draws)
            station.by_source = {sources[s]: Visit(name, s, table, stations, draws) for s in table.by_source}
        for group in self.groups:
            group.stations = [stations[name] for name in group.names]

        self.sources = list(sources.values())
        self.stations = list(stations.values())
        self.crews = list(crews.values())
        repairing = [station.breakdown.crew for station in self.stations if station.breakdown is not None]
        self.own_repair_crews = [crew for crew in repairing if crews.get(crew.name) is not crew]
        """The stand-ins for the breakdowns that name no crew, in station order."""
        self.repair_crews = self.own_repair_crews + [crew for crew in self.crews if crew in repairing]
        self.shortest = shortest_rule(model)
        self.clock = draws.clock
        self.log = Log(draws.clock, recorder)
        self.stopped_sources = 0
        self.until = draws.clock.ticks(model.until)
        self._departures = model.departures
        self._open_ended = model.until is None
        self._can_deadlock = self._open_ended and can_deadlock(model)
        can_get_stuck = self._can_deadlock or (self._open_ended and can_stall(model))
        self._standstill = Standstill(model, self.stations) if can_get_stuck else None

    @property
    def exited(self) -> int:
        """How many jobs have exited, residents apart."""
        return self.customers.gone[EXIT]

    @property
    def stop(self) -> Callable[[], bool] | None:
        """Whether the run ends with an instant that is over; `None` if only `until` can end it."""
        return self._ended if self._open_ended or self._departures is not None else None

    def _ended(self) -> bool:
        if self._departures is not None and self.customers.gone[EXIT] >= self._departures:
            return True
        if not self._open_ended:
            return False
        sources_stopped = self.stopped_sources == len(self.sources)
        if sources_stopped and not self.customers.inside():
            return True
        if self._standstill is None:
            return False
        if sources_stopped and self._standstill.no_job_can_move():
            return True
        return self._can_deadlock and self._standstill.deadlocked()

    @contextmanager
    def logging(self, engine: Engine) -> Iterator[None]:
        """Pass the log on while `engine` runs, and put its errors in the model's own time."""
        engine.heartbeat = self.log.flush
        engine.instant_limit = float("inf")  # the watchdog tells a large batch from a loop; an engine cannot
        try:
            yield
        except SimulationError as error:
            self.log.flush()
            cause = error.__cause__ or error
            if not isinstance(cause, ModelError):
                raise cause from cause.__cause__  # a fault of the kernel, not of the model
            time = self.clock.time(engine.now)
            raise ModelError(
                f"at time {time:.15g}, {cause.problem}", cause.path, cause.file, cause.value
            ) from None
        self.log.flush()
