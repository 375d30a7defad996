"""Runs the kernels of a comparison in worker processes, for `compare --workers`.

`worker_trajectories` starts one process for each kernel. The worker, whose main function is `_work`, runs the
kernel and sends each chunk of its records through a pipe. In the parent, a `_WorkerTrajectory` receives the
chunks, and the comparison reads it like any other `Trajectory`.

There may be more kernels than the user has asked for workers. A worker therefore holds one *slot* of a shared
semaphore while it computes a chunk, and there are only as many slots as were asked for.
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

# A worker may get this many chunks ahead of the comparison. With fewer, a fast kernel would often wait for a
# slow one while a core stood idle.
_MOST_CHUNKS_AHEAD = 4
_SECONDS_TO_EXIT = 2  # after which a worker that has been told to stop is killed


class _Message(NamedTuple):
    """What a worker sends for each chunk. If it cannot go on, it sends an exception instead."""

    chunk: Records | None = None
    """Only the last message may have no chunk."""
    origins: list[str] | None = None
    """If known, the line of the kernel's code that wrote each record of the chunk."""
    seconds: float = 0.0
    """The CPU time that the kernel has taken so far."""
    report: KernelRun | None = None
    """The kernel's entry in the verdict. The last message has it, and no other does."""
    refusal: ModelError | None = None
    """The error, if the kernel stopped because it found the model at fault."""


@contextmanager
def worker_trajectories(makers: Makers, workers: int) -> Iterator[list[Trajectory]]:
    """Start a process for each trajectory, and stop them all at the end of the `with` block.

    `makers` has, for each trajectory's name, the function that its worker calls to make it. At most `workers`
    processes compute at a time. Each kernel still gets its own process, because kernels differ so much in
    speed that dividing them among a fixed number of processes would leave cores idle.
    """
    context = process_context()
    # A forked worker inherits its maker. A spawned worker starts empty, and must be sent the maker.
    forked = context.get_start_method() == "fork"
    slots = context.Semaphore(workers)
    trajectories: list[_WorkerTrajectory] = []
    try:
        for name, make in makers.items():
            # Ctrl-C is held back while a worker starts, since the worker would otherwise print a traceback.
            with interrupts_deferred():
                inherited_maker = make if forked else None
                trajectories.append(_WorkerTrajectory(name, inherited_maker, context, slots, trajectories))
        if not forked:
            # Sending may block until the worker has started, so it is not done while Ctrl-C is held back.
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
    """Starts a worker process, and represents that worker's trajectory in the parent.

    `make` is `None` if it will follow through `send_maker`. `context` is the `multiprocessing` context.
    `peers` lists all the comparison's worker trajectories, and includes this one by the time chunks are read.
    """

    def __init__(
        self,
        name: str,
        make: Callable[[], Trajectory] | None,
        context: Any,
        slots: Any,
        peers: list["_WorkerTrajectory"],
    ):
        chunks = iter(self._next_chunk, None)  # this calls `_next_chunk` until it returns `None`
        # The worker checks its records against the model's names, so the parent does not need those.
        super().__init__(name, chunks, names=None)
        self.inbox: deque[_Message | BaseException] = deque()  # received, but not yet read by the comparison
        self.has_received_all = False
        self._latest_message = _Message()  # the latest that has been taken out of the inbox
        self._peers = peers
        self.pipe, workers_end = context.Pipe()
        self.process = context.Process(target=_work, args=(make, workers_end, slots))
        with workers_end:  # the parent closes its copy, so that the pipe ends if the worker dies
            self.process.start()

    def send_maker(self, make: Callable[[], Trajectory]) -> None:
        try:
            with suppress(ConnectionError):  # if the worker has died, `receive_message` will report that
                self.pipe.send(make)
        except (PicklingError, AttributeError, TypeError) as error:
            problem = f"cannot be sent to a worker ({error}); define it at the top of a module"
            raise bad_value(self.name, problem, "kernel") from None

    def read_chunk(self) -> Records | None:
        """Return the next chunk, and copy the CPU time and any failure from the worker's message."""
        chunk = super().read_chunk()
        self.seconds = self._latest_message.seconds
        report = self._latest_message.report
        if report and report.failure:
            self.cause = report.cause
            self.failure = report.failure
            self.refusal = self._latest_message.refusal
        return chunk

    def _next_chunk(self) -> Records | None:
        if self._latest_message.report:  # that was the last message
            return None
        while not self.inbox:
            self._wait_for_any_worker()
        message = self.inbox.popleft()
        if isinstance(message, BaseException):
            raise message
        self._latest_message = message
        if message.chunk and message.origins:
            self.recent_origins.append((message.chunk, message.origins))
        return message.chunk

    def _wait_for_any_worker(self) -> None:
        """Wait until some worker sends a message or dies.

        Waiting for this trajectory's worker alone could hang, since another worker may have died while it
        held the slot that this one needs.
        """
        peer_by_handle = {}
        for peer in self._peers:
            if peer.has_received_all:
                continue
            if len(peer.inbox) < _MOST_CHUNKS_AHEAD:
                peer_by_handle[peer.pipe] = peer
            else:
                # Leaving the pipe unread holds this worker back. Its sentinel becomes ready if it exits.
                peer_by_handle[peer.process.sentinel] = peer
        for ready in connection.wait(list(peer_by_handle)):
            peer_by_handle[ready].receive_message()

    def receive_message(self) -> None:
        """Move one message from the pipe to the inbox. Raise `ModelError` if the worker has died."""
        try:
            message = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            status = self.process.exitcode
            how = f"was killed by signal {-status}" if status < 0 else f"died with status {status}"
            advice = "if memory was short, leave out --workers"
            raise ModelError(f"the worker process of {self.name} {how}; {advice}") from None
        self.inbox.append(message)
        self.has_received_all = isinstance(message, BaseException) or message.report is not None

    def report(self) -> KernelRun:
        """Return the worker's report, with any failure that only the parent could find.

        For example, only the parent can see that a kernel has stopped before the others.
        """
        parents_report = super().report()
        report = self._latest_message.report or parents_report
        return replace(report, failure=parents_report.failure, cause=parents_report.cause)


def _work(make: Callable[[], Trajectory] | None, pipe: Any, slots: Any) -> None:
    """The main function of a worker. If `make` is `None`, the parent sends it through the `pipe`.

    The parent stops a worker with SIGTERM. The worker first unwinds its stack, so that any external program
    which the kernel has started is ended too, and only then lets the signal kill it.
    """

    def unwind(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, lambda number, frame: None)  # a second signal must not cut this short
        raise KeyboardInterrupt

    become_worker()
    try:
        signal.signal(signal.SIGTERM, unwind)
        with suppress(ConnectionError, EOFError):  # these mean that the parent has died
            if make is None:
                make = pipe.recv()
            _send_chunks(make, pipe, slots)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _send_chunks(make: Callable[[], Trajectory], pipe: Any, slots: Any) -> None:
    """Run the kernel, and send a `_Message` for each chunk until the trajectory ends or fails."""
    report = None
    try:
        with closing(make()) as trajectory:
            while report is None:
                with slots:
                    chunk = trajectory.read_chunk()
                    if chunk is None or trajectory.failure:
                        trajectory.close()
                        report = trajectory.report()
                origins = trajectory.latest_origins if chunk else None
                pipe.send(_Message(chunk, origins, trajectory.seconds, report, trajectory.refusal))
    except (ModelError, MemoryError) as error:
        pipe.send(error)
