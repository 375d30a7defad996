"""`System`, which builds all the bookkeeping of one run from a model, and tells when the run is over.

A kernel makes a `System`, and then runs its engine like this:

    with system.logging(engine):
        engine.run(system.until, system.stop)

A *crew* is people whom stations share for services and repairs. A *store* has units that jobs borrow or use
up. Waiting jobs *jockey*, or change queues, among the stations of a *group*. A *resident* job is part of the
plant, such as a supplier, and so has no say in when the run ends. All other jobs are *customers*.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from worldviews.engines.base import Engine
from worldviews.errors import ModelError, SimulationError
from worldviews.kernels.books.jobs import Job, JobCounts, Source, Storeroom, shortest_rule
from worldviews.kernels.books.log import Log
from worldviews.kernels.books.servers import Crew
from worldviews.kernels.books.standstill import Standstill
from worldviews.kernels.books.stations import ANY_SOURCE, Group, Station, Visit
from worldviews.model import Model
from worldviews.model.endings import can_deadlock, can_stall
from worldviews.rules.records import EXIT
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


class System:
    """The sources, stations, crews, stores and jockeying groups of one run, and the log of its records.

    The lists are in the order of the model file. Times are in ticks, the kernels' unit of time.
    """

    def __init__(self, model: Model, draws: Draws, recorder: Recorder):
        self.storeroom = Storeroom(model)
        self.stores = list(self.storeroom.stores.values())
        self.customers = JobCounts()
        """How many customers have been made, and how many have left. The sources share these counts."""
        crews = {name: Crew(name, size) for name, size in model.crews.items()}
        self.crews = list(crews.values())
        self.groups = [Group(index, names) for index, names in enumerate(model.jockeying or ())]
        stations = self._make_stations(model, crews, draws)
        self.stations = list(stations.values())
        sources = {
            name: Source(index, name, model, stations, draws, self.customers)
            for index, name in enumerate(model.sources)
        }
        self.sources = list(sources.values())
        _add_visits(model, stations, sources, draws)

        repairing = [station.breakdown.crew for station in self.stations if station.breakdown is not None]
        self.own_repair_crews = [crew for crew in repairing if crew not in self.crews]
        """The unlimited crews, one for each station whose breakdown names no crew of the model."""
        self.repair_crews = self.own_repair_crews + [crew for crew in self.crews if crew in repairing]
        """Every crew that does repairs, in the order in which their repairs start within an instant."""
        self._pick_shortest = shortest_rule(model)
        self.clock = draws.clock  # converts between ticks and the model's time
        self.log = Log(draws.clock, recorder)
        self._recorder = recorder

        # The remaining attributes decide when the run ends.
        self.stopped_sources = 0
        """How many sources will make no more jobs. The kernel keeps this count."""
        self.until = draws.clock.ticks(model.until)  # inf if the model has no `until`
        self._departures = model.departures  # the number of exits that ends the run, or None
        self._open_ended = model.until is None
        # A run without `until` also ends at a deadlock, where full stations block one another, or at a stall,
        # where jobs wait for what will never come. `Standstill` tests for both, if the model allows either.
        self._can_deadlock = self._open_ended and can_deadlock(model)
        can_get_stuck = self._can_deadlock or (self._open_ended and can_stall(model))
        self._standstill = Standstill(model, self.stations) if can_get_stuck else None

    def _make_stations(self, model: Model, crews: dict[str, Crew], draws: Draws) -> dict[str, Station]:
        group_of = {name: group for group in self.groups for name in group.names}
        stations = {}
        for index, (name, table) in enumerate(model.stations.items()):
            stations[name] = Station(index, name, table, crews, self.storeroom, group_of.get(name), draws)
        for group in self.groups:
            group.stations = [stations[name] for name in group.names]
        return stations

    def next_station(self, job: Job) -> Station | None:
        """Return the station to which a job that has just finished goes, or None if it exits."""
        if job.visit.shortest:  # These are the stations among which the job picks the shortest queue.
            return self._pick_shortest(job.visit.shortest)
        return job.target  # This was drawn when the job joined its station.

    @property
    def exited(self) -> int:
        """How many customers have exited."""
        return self.customers.gone[EXIT]

    @property
    def stop(self) -> Callable[[], bool] | None:
        """The test for the engine to call after each instant, or None if only `until` can end the run."""
        if self._open_ended or self._departures is not None:
            return self._ended
        return None

    def _ended(self) -> bool:
        """Whether the run is over: enough jobs have exited, no job is left, or jobs are stuck for good."""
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
        """Pass the log's records to the recorder while `engine` runs, and once more at the end.

        If a step finds a fault in the model, raise a `ModelError` that gives the time in the model's units.
        """
        if self._recorder._on_engine is not None:  # a hook by which the harness measures the engine's work
            self._recorder._on_engine(engine)
        engine.heartbeat = self.log.flush  # The engine calls this every few thousand steps.
        # An engine normally raises after very many steps in one instant, to stop an endless loop. But a large
        # batch of arrivals rightly needs that many, so the limit is lifted. Endless loops are caught instead
        # by the run's watchdog, which reads the records and knows the model.
        engine.instant_limit = float("inf")
        try:
            yield
        except SimulationError as error:
            self.log.flush()
            cause = error.__cause__ or error  # The engine has wrapped what a step raised.
            if not isinstance(cause, ModelError):
                # The kernel is at fault, not the model, so its exception goes on as it was raised.
                raise cause from cause.__cause__
            time = self.clock.time(engine.now)
            problem = f"at time {time:.15g}, {cause.problem}"
            raise ModelError(problem, cause.path, cause.file, cause.value) from None
        self.log.flush()


def _add_visits(model: Model, stations: dict[str, Station], sources: dict[str, Source], draws: Draws) -> None:
    """Give each station its `Visit` objects, which draw a job's service time, patience and next station.

    A source for which the station has special values, under `by_source`, gets a `Visit` of its own.
    """
    # Crews and stores compare jobs of different stations by their order of joining, so all share one counter.
    order_counter = count()
    for name, station in stations.items():
        table = model.stations[name]
        station.order_counter = order_counter
        station.visit = Visit(name, ANY_SOURCE, table, stations, draws)
        station.by_source = {}
        for source in table.by_source:
            station.by_source[sources[source]] = Visit(name, source, table, stations, draws)
