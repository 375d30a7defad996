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
from worldviews.kernels.books import Job, Server
from worldviews.model import Model
from worldviews.stats.statistics import Statistics
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Clock, Draws, Stream
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records


class _Tape:
    """The draws of a stream so far, kept for all branches."""

    def __init__(self, stream: Stream):
        self.stream = stream
        self.values: list[float] = []


class _Head(Iterator[float]):
    """Where one branch stands on a tape."""

    def __init__(self, tape: _Tape):
        self.tape = tape
        self.position = 0

    def __next__(self) -> float:
        values = self.tape.values
        if self.position == len(values):
            values.append(self.tape.stream())
        self.position += 1
        return values[self.position - 1]


class _TapedDraws:
    def __init__(self, draws: Draws):
        self.heads: dict[Stream, _Head] = {}
        self.clock, self.burst = draws.clock, draws.burst
        self.gaps, self.durations = self._taped(draws.gaps), self._taped(draws.durations)
        self.routes, self.uniforms = self._taped(draws.routes), self._taped(draws.uniforms)
        self.shifts = self._taped(draws.shifts)

    def _taped(self, open_stream: Callable[..., Stream]) -> Callable[..., _Head]:
        def open_head(*path: str | int) -> _Head:
            stream = open_stream(*path)
            return self.heads.setdefault(stream, _Head(_Tape(stream)))

        return open_head


class BranchingRun:
    """One branch at a time of a run: a kernel, its place in every stream, and its statistics so far."""

    def __init__(self, model: Model):
        draws = Draws(model)
        taped = _TapedDraws(draws)
        self._recorder = Recorder(Names.of(model), self._receive)
        self._shared: list[Any] = []  # what snapshots refer to without copying
        self._positions: dict[int, int] = {}
        self.statistics = Statistics(model)
        self._watchdog = Watchdog(model, draws)
        self._kernel = ChoosingKernels(None)()
        self._kernel.run(model, cast(Draws, taped), self._recorder)
        self._heads = list(taped.heads.values())
        self.tied: list[Bound] = []
        """The steps to choose from; none once the run has ended."""
        self._settle()

    def take(self, choice: int) -> None:
        """Take one of the tied steps, and go on to the next tie."""
        cast(ChoosingEngine, self._kernel.engine).take(self.tied[choice])
        self._settle()

    def distinct_choices(self) -> dict[int, int]:
        """The first of each set of interchangeable tied steps, by its position, and the size of the set."""
        inside = self.statistics.state().jobs
        jobs = zip(inside.source.tolist(), inside.number.tolist(), strict=True)
        pasts = zip(inside.created.tolist(), inside.arrived.tolist(), strict=True)
        past_of = dict(zip(jobs, pasts, strict=True))
        stopping = {bound.subject for bound in self.tied if bound.name in ("fail", "shift")}
        sets: dict[Hashable, list[int]] = {}
        for position, bound in enumerate(self.tied):
            alike = bound.name == "finish" and not {bound.subject, bound.subject.station} & stopping
            sets.setdefault(_likeness(bound.subject, past_of) if alike else bound, []).append(position)
        return {positions[0]: len(positions) for positions in sets.values()}

    def _settle(self) -> None:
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
        _Saver(file, self._share).dump(
            (self._kernel, self._heads, self.statistics, self._watchdog, self.tied)
        )
        return file.getvalue()

    def restore(self, snapshot: bytes) -> None:
        loader = _Loader(io.BytesIO(snapshot), self._shared)
        self._kernel, self._heads, self.statistics, self._watchdog, self.tied = loader.load()

    def _share(self, thing: Any) -> int:
        if id(thing) not in self._positions:
            self._positions[id(thing)] = len(self._shared)
            self._shared.append(thing)
        return self._positions[id(thing)]

    def fingerprint(self) -> bytes:
        """Equal for two branches that have the same future and the same statistics so far."""
        digest = hashlib.blake2b(repr(self._future()).encode(), digest_size=16)
        for array in self.statistics.sums():
            # Sums taken in another order differ in their last bits, which are dropped.
            digest.update(((np.asarray(array, np.float64) + 0.0).view(np.int64) + 512 >> 10).tobytes())
        return digest.digest()

    def _future(self) -> Any:
        system, engine = self._kernel.system, self._kernel.engine
        # Only the order of the arrival numbers matters, and only within a station or among rivals.
        rivals: dict[Any, list[Job]] = {}
        for station in system.stations:
            held = [server.job for server in station.servers if server.job is not None and not server.blocked]
            shared = station.crew or (system.storeroom if station.take else station)
            rivals.setdefault(shared, []).extend([*station.queue.jobs(), *held])
        return (
            engine.now,
            system.exited,
            [store.level for store in system.stores],
            [head.position for head in self._heads],
            sorted(
                (bound.time, bound.name, repr(bound.subject)) for bound in [*self.tied, *engine.pending()]
            ),
            [
                [
                    (_carried(job), job.work, job.left, job.target, job.patience is None, job.interrupted)
                    for job in jobs
                ]
                for jobs in (sorted(group, key=lambda job: job.order) for group in rivals.values())
            ],
            [
                (
                    [(server.job, server.blocked, server.up, server.uptime) for server in station.servers],
                    [_carried(job) for _, job in sorted(station.blocked_at_door + station.unblocked_at_door)],
                )
                for station in system.stations
            ],
            [list(crew.failed) for crew in system.own_repair_crews + system.crews],
        )


def _likeness(server: Server, past_of: dict[tuple[int, int], tuple[float, float]]) -> Hashable:
    """Equal for two finishes that could change places in any order without a change to any statistic."""
    station, job = server.station, server.job
    assert job is not None
    if job.target is None and not job.visit.shortest:
        return station, job.source  # both exit before any conditional step, so the rest see only a count
    if station.breakdown or station.roster or server.works:
        return server  # it may matter which one is blocked
    return (
        station,
        job.source,
        job.target,
        past_of[job.source.index, job.number],
        job.due,
        frozenset(job.held.items()),
    )


def _carried(job: Job) -> tuple[Any, ...]:
    """What a job keeps from one visit to the next."""
    return job.id, job.due, sorted((store.name, count) for store, count in job.held.items())


def _shared(position: int) -> None:
    """Stands in a snapshot for the loader's list of shared things."""


class _Saver(pickle.Pickler):
    _SHARED = frozenset({_Tape, Model, Clock, Recorder, FunctionType})

    def __init__(self, file: io.BytesIO, share: Callable[[Any], int]):
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._share = share

    def reducer_override(self, thing: Any) -> Any:
        # Not `persistent_id`, which would be called for every number and tuple too.
        if type(thing) in self._SHARED and thing is not _shared:
            return _shared, (self._share(thing),)
        # Python 3.14 no longer pickles these two. Skipping a number of a counter does no harm.
        if type(thing) in (itertools.repeat, itertools.count):
            return type(thing), (next(thing),)
        return NotImplemented


class _Loader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]):
        super().__init__(file)
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        return (
            self._shared.__getitem__
            if (module, name) == (__name__, "_shared")
            else super().find_class(module, name)
        )
