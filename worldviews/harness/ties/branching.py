"""A run of a model that stops at each tie, and can be saved there and restored.

A *tie* is a point in a run at which several timed steps are due at once. The search in `exploring` tries
each of the tied steps in turn, and each way of going on is a *branch* of the run. `BranchingRun` gives the
search three things, and the helpers for each follow the class in the same order:

- `save` and `restore` go back to a tie without running the model again from the start. A *snapshot* is a
  pickle of the kernel and the statistics.
- `fingerprint` is a hash of the run's state, which shows when two branches have come to the same state.
- `distinct_choices` finds the tied steps that are interchangeable, so that only one of them need be tried.

The run uses the three-phase kernel, in which a timed step is a `Bound`. A step has a `name`, such as "finish"
or "shift", and a `subject`, such as the server that finishes or the station whose shift changes.
"""

import hashlib
import io
import itertools
import pickle
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from worldviews.engines.three_phase import Bound
from worldviews.harness.ties.choosing import ChoosingEngine, ChoosingKernels
from worldviews.kernels.books import Job, Server, Station, System
from worldviews.model import Model
from worldviews.stats.statistics import Statistics
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Clock, Draws, Stream
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

# Two branches may add the same numbers in different orders, so that their sums differ in the last few bits.
# A fingerprint rounds this many bits off each sum, which leaves about 12 significant digits.
_ROUNDED_BITS = 10

# Maps a job, as (the index of its source, its number), to the times (created, arrived at present station).
_JobTimes = dict[tuple[int, int], tuple[float, float]]


class BranchingRun:
    """A run of `model` that follows one branch at a time. It begins by running to the first tie."""

    def __init__(self, model: Model):
        draws = Draws(model)  # the model's streams of random numbers
        rewindable = _RewindableDraws(draws)
        # The kernel writes a record of each thing that happens. The recorder passes the records on to the
        # statistics, and to a watchdog that raises an error if the run would never end.
        self._recorder = Recorder(Names.of(model), self._receive_records)
        self.statistics = Statistics(model)
        self._watchdog = Watchdog(model, draws)
        self._shared_objects = _SharedObjects()

        # With no function to choose for it, the kernel's `run` only sets the model up and opens its streams.
        # This class then drives the kernel's engine.
        make_kernel = ChoosingKernels(choose=None)
        self._kernel = make_kernel()
        self._kernel.run(model, cast(Draws, rewindable), self._recorder)
        self._cursors = list(rewindable.cursors.values())  # how far this branch has read each stream

        self.tied: list[Bound] = []
        """The steps to choose from at the present tie. The list is empty once the run has ended."""
        self._run_to_tie()

    def take(self, position: int) -> None:
        """Take the step at `position` in `tied`, and run on to the next tie or to the end."""
        cast(ChoosingEngine, self._kernel.engine).take(self.tied[position])
        self._run_to_tie()

    def _run_to_tie(self) -> None:
        system = self._kernel.system  # the stations, jobs and so on, and the conditions that end the run
        self.tied = cast(ChoosingEngine, self._kernel.engine).run_to_tie(system.until, system.stop)
        # The log and the recorder both buffer records. Empty them, to bring the statistics up to date.
        # The recorder can still be used after `close`.
        system.log.flush()
        self._recorder.close()

    def _receive_records(self, records: Records) -> None:
        self.statistics(records)
        self._watchdog(records)

    def save(self) -> bytes:
        """Return a snapshot of the run, which only `restore` on this same object can read."""
        file = io.BytesIO()
        state = (self._kernel, self._cursors, self.statistics, self._watchdog, self.tied)
        _SnapshotPickler(file, self._shared_objects).dump(state)
        return file.getvalue()

    def restore(self, snapshot: bytes) -> None:
        unpickler = _SnapshotUnpickler(io.BytesIO(snapshot), self._shared_objects)
        self._kernel, self._cursors, self.statistics, self._watchdog, self.tied = unpickler.load()

    def fingerprint(self) -> bytes:
        """Return a hash that is equal for two branches with the same state and the same statistics so far."""
        digest = hashlib.blake2b(repr(self._comparable_state()).encode(), digest_size=16)
        for array in self.statistics.sums():
            digest.update(_rounded_bytes(array))
        return digest.digest()

    def _comparable_state(self) -> tuple[Any, ...]:
        """Return all that can affect the rest of the run, leaving out how the run came to this state.

        States are compared by their `repr`, in which a job, server or station appears as its name.
        """
        system = self._kernel.system
        engine = self._kernel.engine
        steps_to_come = [*self.tied, *engine.pending()]
        timers = [(step.time, step.name, repr(step.subject)) for step in steps_to_come]
        all_crews = system.own_repair_crews + system.crews
        return (
            engine.now,
            system.exited,  # This count matters because a run may be set to end after so many exits.
            [store.level for store in system.stores],
            [cursor.position for cursor in self._cursors],
            sorted(timers),
            [[_job_state(job) for job in jobs] for jobs in _competing_jobs(system)],
            [_station_state(station) for station in system.stations],
            [list(crew.failed) for crew in all_crews],  # the servers that wait for each crew to repair them
        )

    def distinct_choices(self) -> dict[int, int]:
        """Group the tied steps into interchangeable sets. Return {position of a set's first step: set size}.

        For example, if `tied` holds three interchangeable finishes and then an arrival, the result is
        `{0: 3, 3: 1}`. Only finishes are ever taken to be interchangeable.
        """
        job_times = self._job_times()
        # A failure or a change of shift can break off a service. If either is in this tie, it matters which
        # finishes come before it, so the finishes at that server or station are not interchangeable.
        disrupted_places = {step.subject for step in self.tied if step.name in ("fail", "shift")}
        positions_by_key: dict[Hashable, list[int]] = {}
        for position, step in enumerate(self.tied):
            key: Hashable = step  # Unless the key is replaced below, the step is in a set of its own.
            if step.name == "finish":
                server = step.subject
                if server not in disrupted_places and server.station not in disrupted_places:
                    key = _finish_key(server, job_times)
            positions_by_key.setdefault(key, []).append(position)
        return {positions[0]: len(positions) for positions in positions_by_key.values()}

    def _job_times(self) -> _JobTimes:
        """Return the times of the jobs now in the system, which only the statistics keep."""
        columns = self.statistics.state().jobs  # arrays with one element for each job
        jobs = zip(columns.source.tolist(), columns.number.tolist(), strict=True)
        times = zip(columns.created.tolist(), columns.arrived.tolist(), strict=True)
        return dict(zip(jobs, times, strict=True))


# Saving and restoring: the random numbers
#
# A stream of random numbers is not copied into a snapshot. Instead, all branches share one list of the values
# drawn from the stream, and each branch has only a cursor into that list.


class _SharedStream:
    def __init__(self, stream: Stream):
        self.draw = stream  # Calling a stream draws its next value.
        self.values: list[float] = []  # all that any branch has drawn so far


class _Cursor(Iterator[float]):
    """Reads a shared stream for one branch, and draws a value only if no branch has drawn it yet."""

    def __init__(self, stream: _SharedStream):
        self.stream = stream
        self.position = 0

    def __next__(self) -> float:
        values = self.stream.values
        if self.position == len(values):
            values.append(self.stream.draw())
        self.position += 1
        return values[self.position - 1]


class _RewindableDraws:
    """Takes the place of `Draws` for the kernel, and returns a cursor where `Draws` returns a stream."""

    def __init__(self, draws: Draws):
        self.cursors: dict[Stream, _Cursor] = {}
        # These two attributes of `Draws` involve no stream, so they are passed on as they are.
        self.clock = draws.clock
        self.burst = draws.burst
        # Each of these methods opens the stream for a path such as "stations", "cut", "service".
        self.gaps = self._returning_cursor(draws.gaps)
        self.durations = self._returning_cursor(draws.durations)
        self.routes = self._returning_cursor(draws.routes)
        self.uniforms = self._returning_cursor(draws.uniforms)
        self.shifts = self._returning_cursor(draws.shifts)

    def _returning_cursor(self, open_stream: Callable[..., Stream]) -> Callable[..., _Cursor]:
        def open_cursor(*path: str | int) -> _Cursor:
            stream = open_stream(*path)
            if stream not in self.cursors:
                self.cursors[stream] = _Cursor(_SharedStream(stream))
            return self.cursors[stream]

        return open_cursor


# Saving and restoring: the pickles

# Objects of these types are the same for all branches, so a snapshot refers to them instead of copying them.
# Functions are among them because pickle cannot copy a lambda or a nested function.
_SHARED_TYPES = frozenset({_SharedStream, Model, Clock, Recorder, FunctionType})


class _SharedObjects:
    """The objects of the shared types that a run's snapshots refer to, each by its index in `objects`."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self._index_by_id: dict[int, int] = {}

    def index_of(self, obj: Any) -> int:
        """Return the index of `obj`, which is added to the list if it is new."""
        if id(obj) not in self._index_by_id:
            self._index_by_id[id(obj)] = len(self.objects)
            self.objects.append(obj)
        return self._index_by_id[id(obj)]


def _look_up_shared(index: int) -> None:
    """A placeholder. A snapshot holds each shared object as a call of this function with the object's index.

    `_SnapshotUnpickler` replaces the function with a real look-up, so this body never runs. Pickle's own hook
    for such references, `persistent_id`, would be slower, since it is called for every number and tuple too.
    """


class _SnapshotPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: _SharedObjects):
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._shared = shared

    def reducer_override(self, obj: Any) -> Any:
        """Return (function, arguments) for the call that restores `obj`, or `NotImplemented` to copy it."""
        # The placeholder is a function too, but it must be pickled in the usual way, by its name.
        if type(obj) in _SHARED_TYPES and obj is not _look_up_shared:
            return _look_up_shared, (self._shared.index_of(obj),)
        # Python 3.14 cannot pickle a `repeat` or a `count`, so each is rebuilt from its next value. Reading
        # that value makes the original `count` skip a number. This does no harm, since the kernel uses the
        # numbers only to tell which job came first.
        if type(obj) in (itertools.repeat, itertools.count):
            return type(obj), (next(obj),)
        return NotImplemented


class _SnapshotUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: _SharedObjects):
        super().__init__(file)
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        """Return the class or function that a snapshot names, with a real look-up for the placeholder."""
        if (module, name) == (__name__, _look_up_shared.__name__):
            return self._shared.objects.__getitem__
        return super().find_class(module, name)


# The parts of a fingerprint


def _rounded_bytes(array: NDArray[Any]) -> bytes:
    """Return the bytes of the numbers in `array`, as floats with their last `_ROUNDED_BITS` rounded off."""
    floats = np.asarray(array, np.float64) + 0.0  # Adding 0.0 turns -0.0 into 0.0, whose bits differ.
    bits = floats.view(np.int64)
    half = 2 ** (_ROUNDED_BITS - 1)  # Adding this makes the shift round to the nearest, rather than down.
    rounded: NDArray[np.int64] = (bits + half) >> _ROUNDED_BITS
    return rounded.tobytes()


def _competing_jobs(system: System) -> list[list[Job]]:
    """Return the jobs that are queued or in service, in groups that compete for the same resource.

    Each job has a serial number, `order`, that shows when it joined its queue. The kernel compares these
    numbers only between competing jobs. Each group is therefore sorted by them, and the numbers themselves,
    which differ between branches that are otherwise alike, can be left out of the fingerprint.
    """
    jobs_by_resource: dict[object, list[Job]] = {}
    for station in system.stations:
        resource: object = station
        if station.crew:  # The station's services need a member of a crew, which other stations may share.
            resource = station.crew
        elif station.take:  # Its jobs take units from pools or stocks, which are all in the one storeroom.
            resource = system.storeroom
        served = [server.job for server in station.servers if server.job is not None and not server.blocked]
        jobs_by_resource.setdefault(resource, []).extend([*station.queue.jobs(), *served])
    return [sorted(jobs, key=lambda job: job.order) for jobs in jobs_by_resource.values()]


def _job_state(job: Job) -> tuple[Any, ...]:
    """Return the state of a job that is queued or in service."""
    return (
        _state_between_visits(job),
        job.work,  # its whole service time at this station
        job.left,  # the service time that it needs when it next starts
        job.target,  # its next station
        job.patience is None,  # If the job can still give up waiting, its deadline is among the timers.
        job.interrupted,
    )


def _state_between_visits(job: Job) -> tuple[Any, ...]:
    """Return what a job keeps from one station to the next: its identity, due date and borrowed units."""
    units_held = sorted((store.name, count) for store, count in job.held.items())
    return job.id, job.due, units_held


def _station_state(station: Station) -> tuple[Any, ...]:
    """Return the state of a station's servers, and of the jobs that wait at its door because it is full."""
    servers = [(server.job, server.blocked, server.up, server.uptime) for server in station.servers]
    # Both lists hold (serial number, job), so sorting puts the jobs in the order in which they came.
    door_entries = sorted(station.blocked_at_door + station.unblocked_at_door)
    return servers, [_state_between_visits(job) for _, job in door_entries]


# Interchangeable steps


def _finish_key(server: Server, job_times: _JobTimes) -> Hashable:
    """Return a key for the finish of the job on `server`.

    Two tied finishes have equal keys only if swapping them, in any order of the tie, changes no statistic.
    """
    station = server.station
    job = server.job
    assert job is not None
    # `target` is the job's next station. It is `None` for a job that will exit, but also for one that will
    # pick the shortest of several queues when it has finished.
    will_exit = job.target is None and not job.visit.shortest
    if will_exit:
        # Every such job is gone before any waiting job can start. The other tied steps are affected only by
        # how many of these jobs have left, and not by which.
        return station, job.source

    # The next station may be full, and the job then stays on its server and blocks it. If servers can differ
    # in their failures, shifts or speeds, it matters which is blocked, so this finish gets a key of its own.
    servers_can_differ = station.breakdown or station.roster or server.service_times
    if servers_can_differ:
        return server

    # Swapping two finishes swaps the jobs' places at the next station, so the jobs must be alike in all that
    # the model or the statistics will use later.
    times = job_times[job.source.index, job.number]
    units_held = frozenset(job.held.items())
    return station, job.source, job.target, times, job.due, units_held
