"""Trajectories that run in worker processes, a few chunks ahead of the comparison.

Each worker reads one trajectory and sends its chunks through a pipe. In the parent, a `_WorkerTrajectory`
receives them. A semaphore limits how many workers compute at a time.
"""

import signal
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from multiprocessing import connection
from pickle import PicklingError
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value
from worldviews.harness.compare.trajectories import Makers, Trajectory
from worldviews.harness.compare.verdict import KernelRun
from worldviews.support.worker_processes import become_worker, interrupts_deferred, process_context
from worldviews.trace.records import Records

_MOST_AHEAD = 4  # chunks; with fewer, the fast kernels would wait for the slow while a core is idle
_SECONDS_TO_EXIT = 2


class _Message(NamedTuple):
    """A trajectory's next chunk. The last message, which may have no records, has the `report`."""

    records: Records | None
    origins: list[str] | None
    seconds: float
    report: KernelRun | None
    refusal: ModelError | None


@contextmanager
def worker_trajectories(makers: Makers, workers: int) -> Iterator[list[Trajectory]]:
    """Start a process for each trajectory, of which `workers` run at a time.

    Kernels differ so much in speed that a fixed share of them for each worker would leave cores idle.
    """
    context = process_context()
    forked = context.get_start_method() == "fork"
    slots = context.Semaphore(workers)
    trajectories: list[_WorkerTrajectory] = []
    try:
        for name, make in makers.items():
            with interrupts_deferred():
                inherited = make if forked else None  # a spawned worker is sent it below
                trajectories.append(_WorkerTrajectory(name, inherited, context, slots, trajectories))
        if not forked:
            # Sending may have to wait for the worker, so it is left until Ctrl-C works again.
            for trajectory, make in zip(trajectories, makers.values(), strict=True):
                trajectory.send_maker(make)
        yield list(trajectories)
    finally:
        for trajectory in trajectories:
            trajectory.process.terminate()
        for trajectory in trajectories:
            trajectory.process.join(_SECONDS_TO_EXIT)
            trajectory.process.kill()
            trajectory.process.join()
            trajectory.pipe.close()


class _WorkerTrajectory(Trajectory):
    """Starts a worker, and stands for its trajectory. `peers` are all those of the comparison."""

    def __init__(
        self,
        name: str,
        make: Callable[[], Trajectory] | None,
        context: Any,
        slots: Any,
        peers: list["_WorkerTrajectory"],
    ):
        super().__init__(name, iter(self._next_chunk, None), None)
        self.inbox: deque[_Message | BaseException] = deque()
        self.finished = False
        self._latest = _Message(None, None, 0.0, None, None)
        self._peers = peers
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(make, far_end, slots))
        with far_end:
            self.process.start()

    def send_maker(self, make: Callable[[], Trajectory]) -> None:
        try:
            with suppress(ConnectionError):  # `_receive` reports a worker that has died
                self.pipe.send(make)
        except (PicklingError, AttributeError, TypeError) as error:
            problem = f"cannot be sent to a worker ({error}); define it at the top of a module"
            raise bad_value(self.name, problem, "kernel") from None

    def read_chunk(self) -> Records | None:
        records = super().read_chunk()
        self.seconds = self._latest.seconds
        report = self._latest.report
        if report and report.failure:
            self.cause = report.cause
            self.failure = report.failure
            self.refusal = self._latest.refusal
        return records

    def _next_chunk(self) -> Records | None:
        if self._latest.report:
            return None
        while not self.inbox:
            self._receive()
        message = self.inbox.popleft()
        if isinstance(message, BaseException):
            raise message
        self._latest = message
        if message.records and message.origins:
            self.origins.append((message.records, message.origins))
        return message.records

    def _receive(self) -> None:
        """Wait for a message from any worker.

        All workers are watched, since one that dies may hold a slot that the others wait for.
        """
        watched = {}
        for peer in self._peers:
            if peer.finished:
                continue
            if len(peer.inbox) < _MOST_AHEAD:
                watched[peer.pipe] = peer
            else:  # it is far enough ahead, so only its exit matters
                watched[peer.process.sentinel] = peer
        for ready in connection.wait(list(watched)):
            watched[ready].take_message()

    def take_message(self) -> None:
        """Move one message from the pipe to the inbox. Raise `ModelError` if the worker has died."""
        try:
            message = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            status = self.process.exitcode
            how = f"was killed by signal {-status}" if status < 0 else f"died with status {status}"
            way_out = "if memory was short, leave out --workers"
            raise ModelError(f"the worker process of {self.name} {how}; {way_out}") from None
        self.inbox.append(message)
        self.finished = isinstance(message, BaseException) or message.report is not None

    def report(self) -> KernelRun:
        own = super().report()
        return replace(self._latest.report or own, failure=own.failure, cause=own.cause)


def _work(make: Callable[[], Trajectory] | None, pipe: Any, slots: Any) -> None:
    """The main function of a worker. A forked one inherits `make`, and a spawned one is sent it."""

    def unwind(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, lambda number, frame: None)  # a second one must not cut this short
        raise KeyboardInterrupt  # unwinding also ends any program that the kernel has started

    become_worker()
    try:
        signal.signal(signal.SIGTERM, unwind)
        with suppress(ConnectionError, EOFError):  # the parent has died
            if make is None:
                make = pipe.recv()
            _send_chunks(make, pipe, slots)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _send_chunks(make: Callable[[], Trajectory], pipe: Any, slots: Any) -> None:
    report = None
    try:
        with closing(make()) as trajectory:
            while report is None:
                with slots:
                    records = trajectory.read_chunk()
                    if records is None or trajectory.failure:
                        trajectory.close()
                        report = trajectory.report()
                origins = trajectory.latest_origins if records else None
                pipe.send(_Message(records, origins, trajectory.seconds, report, trajectory.refusal))
    except (ModelError, MemoryError) as error:
        pipe.send(error)
