"""Lanes that run in processes of their own, a few chunks ahead of the comparison."""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from multiprocessing import connection, parent_process
from pickle import PicklingError
from typing import Any, NamedTuple

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.findings import KernelRun
from worldviews.harness.compare.lanes import Lane
from worldviews.support.workers import process_context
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
    turns = context.Semaphore(workers)
    lanes: list[_RemoteLane] = []
    try:
        for name, make in makers.items():
            lanes.append(_RemoteLane(name, make, context, turns, lanes))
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
        self, name: str, make: Callable[[], Lane], context: Any, turns: Any, team: list["_RemoteLane"]
    ):
        super().__init__(name, iter(self._next_chunk, None), None)
        self.ready: deque[_News | BaseException] = deque()
        self.heard_all = False
        self._news = _News(None, None, 0.0, None, None)
        self._team = team
        self.pipe, far_end = context.Pipe(duplex=False)
        self.process = context.Process(target=_work, args=(make, far_end, turns))
        try:
            with far_end:
                self.process.start()
        except (PicklingError, AttributeError, TypeError) as error:
            problem = f"cannot be sent to a worker ({error}); define it at the top of a module"
            raise refuse(name, problem, "kernel") from None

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


def _work(make: Callable[[], Lane], pipe: Any, turns: Any) -> None:
    def watch_parent() -> None:
        parent: Any = parent_process()
        connection.wait([parent.sentinel])
        os._exit(1)

    def unwind(number: int, frame: object) -> None:
        raise KeyboardInterrupt  # so that a program that the kernel has started ends too

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, unwind)
    threading.Thread(target=watch_parent, daemon=True).start()
    lane, report = make(), None
    try:
        while report is None:
            with turns:
                records = lane.pull()
                if records is None or lane.failure:
                    lane.close()
                    report = lane.report()
            origins = lane.origins[-1][1] if records and lane.origins else None
            pipe.send(_News(records, origins, lane.seconds, report, lane.refusal))
    except KeyboardInterrupt:
        lane.close()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.kill(os.getpid(), signal.SIGTERM)
    except (ModelError, MemoryError) as error:
        pipe.send(error)
