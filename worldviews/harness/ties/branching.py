"""A run that can be saved at a tie, taken up again, and recognised when another order reaches it."""

import hashlib
import io
import itertools
import pickle
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, cast

import numpy as np

from worldviews.engines.three_phase import Bound
from worldviews.harness.ties.choosing import ChoosingEngine, ChoosingKernels
from worldviews.kernels.books import Job, Server, Station, System
from worldviews.model import Model
from worldviews.stats.statistics import Statistics
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Clock, Draws, Stream
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

# A fingerprint drops so many of the last bits of each sum, which depend on the order of adding.
_ROUNDED_BITS = 10


class _SharedStream:
    """A stream with its draws so far, which all branches share."""

    def __init__(self, stream: Stream):
        self.stream = stream
        self.values: list[float] = []


class _Cursor(Iterator[float]):
    """Where one branch stands in a shared stream."""

    def __init__(self, shared: _SharedStream):
        self.shared = shared
        self.position = 0

    def __next__(self) -> float:
        values = self.shared.values
        if self.position == len(values):
            values.append(self.shared.stream())
        self.position += 1
        return values[self.position - 1]


class _RewindableDraws:
    """Stands for `Draws`, but opens each stream as a cursor, so that a snapshot holds only a position."""

    def __init__(self, draws: Draws):
        self.cursors: dict[Stream, _Cursor] = {}
        self.clock = draws.clock
        self.burst = draws.burst
        self.gaps = self._with_cursors(draws.gaps)
        self.durations = self._with_cursors(draws.durations)
        self.routes = self._with_cursors(draws.routes)
        self.uniforms = self._with_cursors(draws.uniforms)
        self.shifts = self._with_cursors(draws.shifts)

    def _with_cursors(self, open_stream: Callable[..., Stream]) -> Callable[..., _Cursor]:
        def open_cursor(*path: str | int) -> _Cursor:
            stream = open_stream(*path)
            return self.cursors.setdefault(stream, _Cursor(_SharedStream(stream)))

        return open_cursor


class BranchingRun:
    """One branch at a time of a run: a kernel, its place in every stream, and its statistics so far."""

    def __init__(self, model: Model):
        draws = Draws(model)
        rewindable = _RewindableDraws(draws)
        self._recorder = Recorder(Names.of(model), self._receive)
        self._shared: list[Any] = []  # what snapshots refer to without copying
        self._positions: dict[int, int] = {}  # in `_shared`, by `id`
        self.statistics = Statistics(model)
        self._watchdog = Watchdog(model, draws)
        self._kernel = ChoosingKernels(None)()
        self._kernel.run(model, cast(Draws, rewindable), self._recorder)  # This only sets the model up.
        self._cursors = list(rewindable.cursors.values())
        self.tied: list[Bound] = []
        """The steps to choose from; none once the run has ended."""
        self._run_to_tie()

    def take(self, choice: int) -> None:
        """Take one of the tied steps, and go on to the next tie."""
        cast(ChoosingEngine, self._kernel.engine).take(self.tied[choice])
        self._run_to_tie()

    def distinct_choices(self) -> dict[int, int]:
        """The first of each set of interchangeable tied steps, by its position, and the size of the set."""
        times_of = self._times_of_jobs()
        # A finish is like no other if its server fails, or its station changes shift, in the same instant.
        stopping = {bound.subject for bound in self.tied if bound.name in ("fail", "shift")}
        sets: dict[Hashable, list[int]] = {}
        for position, bound in enumerate(self.tied):
            key: Hashable = bound  # This puts the step in a set of its own.
            if bound.name == "finish" and stopping.isdisjoint([bound.subject, bound.subject.station]):
                key = _likeness(bound.subject, times_of)
            sets.setdefault(key, []).append(position)
        return {positions[0]: len(positions) for positions in sets.values()}

    def _times_of_jobs(self) -> dict[tuple[int, int], tuple[float, float]]:
        """When each job in the system was created and when it came to its station, by source and number."""
        inside = self.statistics.state().jobs
        jobs = zip(inside.source.tolist(), inside.number.tolist(), strict=True)
        times = zip(inside.created.tolist(), inside.arrived.tolist(), strict=True)
        return dict(zip(jobs, times, strict=True))

    def _run_to_tie(self) -> None:
        system = self._kernel.system
        self.tied = cast(ChoosingEngine, self._kernel.engine).run_to_tie(system.until, system.stop)
        system.log.flush()
        self._recorder.close()

    def _receive(self, records: Records) -> None:
        self.statistics(records)
        self._watchdog(records)

    def save(self) -> bytes:
        """A snapshot for `restore` on this same object. It never leaves the memory."""
        file = io.BytesIO()
        state = (self._kernel, self._cursors, self.statistics, self._watchdog, self.tied)
        _Saver(file, self._share).dump(state)
        return file.getvalue()

    def restore(self, snapshot: bytes) -> None:
        loader = _Loader(io.BytesIO(snapshot), self._shared)
        self._kernel, self._cursors, self.statistics, self._watchdog, self.tied = loader.load()

    def _share(self, thing: Any) -> int:
        """The position of `thing` among the shared objects, to which it is added if it is new."""
        if id(thing) not in self._positions:
            self._positions[id(thing)] = len(self._shared)
            self._shared.append(thing)
        return self._positions[id(thing)]

    def fingerprint(self) -> bytes:
        """Equal for two branches that have the same future and the same statistics so far."""
        digest = hashlib.blake2b(repr(self._future()).encode(), digest_size=16)
        for array in self.statistics.sums():
            bits = (np.asarray(array, np.float64) + 0.0).view(np.int64)  # Adding 0.0 turns -0.0 into 0.0.
            rounded = (bits + 2 ** (_ROUNDED_BITS - 1)) >> _ROUNDED_BITS
            digest.update(rounded.tobytes())
        return digest.digest()

    def _future(self) -> Any:
        """All that can affect the rest of the run, in a form that does not depend on the way here."""
        system, engine = self._kernel.system, self._kernel.engine
        timers = [(bound.time, bound.name, repr(bound.subject)) for bound in [*self.tied, *engine.pending()]]
        return (
            engine.now,
            system.exited,
            [store.level for store in system.stores],
            [cursor.position for cursor in self._cursors],
            sorted(timers),
            [[_job_state(job) for job in jobs] for jobs in _competing_jobs(system)],
            [_station_state(station) for station in system.stations],
            [list(crew.failed) for crew in system.own_repair_crews + system.crews],
        )


def _competing_jobs(system: System) -> list[list[Job]]:
    """The jobs that compete for one station, one crew or the units, each group in order of arrival.

    Only this order can matter later, and not the arrival numbers themselves.
    """
    groups: dict[object, list[Job]] = {}
    for station in system.stations:
        contested: object = station
        if station.crew:
            contested = station.crew
        elif station.take:
            contested = system.storeroom
        served = [server.job for server in station.servers if server.job is not None and not server.blocked]
        groups.setdefault(contested, []).extend([*station.queue.jobs(), *served])
    return [sorted(jobs, key=lambda job: job.order) for jobs in groups.values()]


def _job_state(job: Job) -> tuple[Any, ...]:
    return _carried(job), job.work, job.left, job.target, job.patience is None, job.interrupted


def _station_state(station: Station) -> tuple[Any, ...]:
    servers = [(server.job, server.blocked, server.up, server.uptime) for server in station.servers]
    at_door = [_carried(job) for _, job in sorted(station.blocked_at_door + station.unblocked_at_door)]
    return servers, at_door


def _likeness(server: Server, times_of: dict[tuple[int, int], tuple[float, float]]) -> Hashable:
    """Equal for two finishes that could change places in any order without a change to any statistic."""
    station, job = server.station, server.job
    assert job is not None
    if job.target is None and not job.visit.shortest:
        # The job exits before any conditional step runs, so other steps see only how many have left.
        return station, job.source
    if station.breakdown or station.roster or server.service_times:
        return server  # It may matter which server is blocked.
    return (
        station,
        job.source,
        job.target,
        times_of[job.source.index, job.number],
        job.due,
        frozenset(job.held.items()),
    )


def _carried(job: Job) -> tuple[Any, ...]:
    """What a job keeps from one visit to the next."""
    return job.id, job.due, sorted((store.name, count) for store, count in job.held.items())


def _shared(position: int) -> None:
    """Stands in a snapshot for "the shared object at this position".

    It is never called: when `_Loader` meets its name, it substitutes a look-up in the list of shared objects.
    """


class _Saver(pickle.Pickler):
    """Pickles a run. What all branches share is not copied, but referred to by its position in a list."""

    _SHARED = frozenset({_SharedStream, Model, Clock, Recorder, FunctionType})

    def __init__(self, file: io.BytesIO, share: Callable[[Any], int]):
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._share = share

    def reducer_override(self, thing: Any) -> Any:
        # `persistent_id` would be slower, since it is called for every number and tuple too.
        if type(thing) in self._SHARED and thing is not _shared:
            return _shared, (self._share(thing),)
        # Python 3.14 cannot pickle these two, so each is rebuilt from its next value. The original counter
        # then skips a number, which does no harm, since only the order of its numbers matters.
        if type(thing) in (itertools.repeat, itertools.count):
            return type(thing), (next(thing),)
        return NotImplemented


class _Loader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]):
        super().__init__(file)
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _shared.__name__):
            return self._shared.__getitem__
        return super().find_class(module, name)
