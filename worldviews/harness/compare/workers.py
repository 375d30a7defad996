"""Lanes that run in processes of their own, a few chunks ahead of the comparison."""

import signal
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from multiprocessing import connection
from pickle import PicklingError
from typing import Any, NamedTuple

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.trajectories import Lane
from worldviews.harness.compare.verdict import KernelRun
from worldviews.support.worker_processes import become_worker, interrupts_deferred, process_context
from worldviews.trace.records import Records

_MOST_AHEAD = 4  # chunks; with fewer, the fast kernels would wait for the slow while a core is idle
_PARTING_SECONDS = 2


class _News(NamedTuple):
    """A lane's next chunk. The last, which may have no records, comes with the lane's `report`."""

    records: Records | None
    origins: list[str] | None
    seconds: float
    report: KernelRun | None
    refusal: ModelError | None


@contextmanager
def remote_lanes(makers: Mapping[str, Callable[[], Lane]], workers: int) -> Iterator[list[Lane]]:
    """A process for each lane, of which `workers` run at a time: kernels differ too much to deal them out."""
    context = process_context()
    forked = context.get_start_method() == "fork"
    turns = context.Semaphore(workers)
    lanes: list[_RemoteLane] = []
    try:
        for name, make in makers.items():
            with interrupts_deferred():
                lanes.append(_RemoteLane(name, make if forked else None, context, turns, lanes))
        if not forked:
            # Sending may have to wait for the worker, so it is left until Ctrl-C works again.
            for lane, make in zip(lanes, makers.values(), strict=True):
                lane.send_maker(make)
        yield list(lanes)
    finally:
        for lane in lanes:
            lane.process.terminate()
        for lane in lanes:
            lane.process.join(_PARTING_SECONDS)
            lane.process.kill()
            lane.process.join()
            lane.pipe.close()


class _RemoteLane(Lane):
    def __init__(
        self, name: str, make: Callable[[], Lane] | None, context: Any, turns: Any, team: list["_RemoteLane"]
    ):
        super().__init__(name, iter(self._next_chunk, None), None)
        self.ready: deque[_News | BaseException] = deque()
        self.heard_all = False
        self._news = _News(None, None, 0.0, None, None)
        self._team = team
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(make, far_end, turns))
        with far_end:
            self.process.start()

    def send_maker(self, make: Callable[[], Lane]) -> None:
        try:
            with suppress(ConnectionError):  # `_listen` reports a worker that has died
                self.pipe.send(make)
        except (PicklingError, AttributeError, TypeError) as error:
            problem = f"cannot be sent to a worker ({error}); define it at the top of a module"
            raise refuse(self.name, problem, "kernel") from None

    def pull(self) -> Records | None:
        records = super().pull()
        self.seconds = self._news.seconds
        if (report := self._news.report) and report.failure:
            self.cause, self.failure, self.refusal = report.cause, report.failure, self._news.refusal
        return records

    def _next_chunk(self) -> Records | None:
        if self._news.report:
            return None
        while not self.ready:
            self._listen()
        news = self.ready.popleft()
        if isinstance(news, BaseException):
            raise news
        self._news = news
        if news.records and news.origins:
            self.origins.append((news.records, news.origins))
        return news.records

    def _listen(self) -> None:
        """Take what any lane has to say. One that dies may hold a turn for ever, so all are watched."""
        live = [lane for lane in self._team if not lane.heard_all]
        ends = {lane.pipe if len(lane.ready) < _MOST_AHEAD else lane.process.sentinel: lane for lane in live}
        for end in connection.wait(list(ends)):
            lane = ends[end]
            try:
                lane.ready.append(news := lane.pipe.recv())
            except (EOFError, OSError):
                lane.process.join()
                status = lane.process.exitcode
                how = f"was killed by signal {-status}" if status < 0 else f"died with status {status}"
                way_out = "if memory was short, leave out --workers"
                raise ModelError(f"the worker process of {lane.name} {how}; {way_out}") from None
            lane.heard_all = isinstance(news, BaseException) or news.report is not None

    def report(self) -> KernelRun:
        own = super().report()
        return replace(self._news.report or own, failure=own.failure, cause=own.cause)


def _work(make: Callable[[], Lane] | None, pipe: Any, turns: Any) -> None:
    """The life of a worker. A forked one inherits `make`, and a spawned one is sent it."""

    def unwind(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, lambda number, frame: None)  # a second one must not cut this short
        raise KeyboardInterrupt  # so that a program that the kernel has started ends too

    become_worker()
    try:
        signal.signal(signal.SIGTERM, unwind)
        with suppress(ConnectionError, EOFError):  # the parent has died
            if make is None:
                make = pipe.recv()
            _send_chunks(make, pipe, turns)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _send_chunks(make: Callable[[], Lane], pipe: Any, turns: Any) -> None:
    report = None
    try:
        with closing(make()) as lane:
            while report is None:
                with turns:
                    records = lane.pull()
                    if records is None or lane.failure:
                        lane.close()
                        report = lane.report()
                origins = lane.origins[-1][1] if records and lane.origins else None
                pipe.send(_News(records, origins, lane.seconds, report, lane.refusal))
    except (ModelError, MemoryError) as error:
        pipe.send(error)
