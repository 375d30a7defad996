"""Independent tasks in this process, on local worker processes, or on a Dask cluster."""

import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from worldviews.errors import ModelError, refuse
from worldviews.support import cluster

T = TypeVar("T")
R = TypeVar("R")

MOST_WORKERS = 1024
_TASKS_PER_WORKER = 4  # in flight, so that one slow task leaves no worker idle
_UNKNOWN_WORKERS = 64  # assumed of an executor that does not say how many it has
_GRACE_SECONDS = 0.2
_IMPORTABLE = "define it at the top level of a module"


@contextmanager
def open_executor(workers: int = 1, dask: str | None = None) -> Iterator[Executor | None]:
    """`workers` local processes, or the Dask cluster whose scheduler is at `dask`, or `None` for one worker.

    Tasks that are unfinished when the block ends are abandoned.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS:
        raise refuse(workers, f"must be a whole number from 1 to {MOST_WORKERS:,}", "workers")
    if dask is not None and workers > 1:
        raise refuse(workers, "cannot go with --dask, whose cluster has its own; keep one", "--workers")
    if dask is None and workers == 1:
        yield None
        return
    with _processes(workers) if dask is None else cluster.connected(dask) as executor:
        yield executor


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    executor: Executor | None,
    on_result: Callable[[T, R], None] = lambda item, result: None,
) -> Generator[R, None, None]:
    """`function` of each item, in order. Only a few are in flight, so `items` may be endless.

    A cluster is sent `function` only once, so that is the place for a model, and not the items.
    `on_result` hears of each result as it comes, out of turn too, in the caller's thread.
    Closing the iterator, or an exception in it, cancels the tasks that have not started.
    """
    if executor is None:
        for item in items:
            result = function(item)
            on_result(item, result)
            yield result
        return
    if type(executor).__name__ == "ClientExecutor":  # from a Dask client's `get_executor`
        executor = cluster.ClusterExecutor(vars(executor)["_client"])
    elif type(executor).__name__ == "ProcessPoolExecutor":  # by name, as importing either is slow
        function = _Parcel(function)
    window = _TASKS_PER_WORKER * getattr(executor, "_max_workers", _UNKNOWN_WORKERS)
    waiting = iter(items)
    pending: deque[Future[R]] = deque()
    unheard: dict[Future[R], T] = {}
    ended: SimpleQueue[Future[R]] = SimpleQueue()
    try:
        while True:
            for item in islice(waiting, window - len(pending)):
                pending.append(executor.submit(function, item))
                unheard[pending[-1]] = item
                pending[-1].add_done_callback(ended.put)
            if not pending:
                return
            while pending[0] in unheard:
                future = ended.get()
                item = unheard.pop(future)
                if future.exception() is None:  # an exception waits for its turn, like a result
                    on_result(item, future.result())
            yield pending.popleft().result()
    except BrokenExecutor as error:
        raise ModelError(
            "a worker process died; if memory was short, use fewer workers, "
            'and in a script keep the work under if __name__ == "__main__"'
        ) from error
    finally:
        for future in pending:
            future.cancel()


class _Parcel:
    """A function that a worker unpacks only within its task. Failing sooner would kill the worker."""

    def __init__(self, function: Callable[[Any], Any]):
        try:
            self._pickled = pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ModelError(
                f"the kernel or program cannot be sent to workers ({error}); {_IMPORTABLE}"
            ) from None

    def __call__(self, item: Any) -> Any:
        try:
            function = pickle.loads(self._pickled)
        except (ImportError, AttributeError) as error:
            raise ModelError(
                f"the workers cannot import the kernel or program ({error}); {_IMPORTABLE}"
            ) from None
        return function(item)


def process_context() -> Any:
    """How worker processes are started."""
    import multiprocessing

    # A forked worker is ready at once, with everything imported, but forking is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    return multiprocessing.get_context("fork" if can_fork else "spawn")


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    from concurrent.futures import ProcessPoolExecutor

    context = process_context()
    if sys.platform == "win32":
        workers = min(workers, 61)  # the most that it can wait for
    listen, dismiss = context.Pipe(duplex=False)
    with listen, dismiss:
        executor = ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(listen,))
        try:
            yield executor
        finally:
            dismiss.send_bytes(b"")
            executor.shutdown(cancel_futures=True)


def _start_worker(dismissal: Any) -> None:
    """Leave Ctrl-C to the parent, and exit when it dies or has no more use for the task in hand."""
    from multiprocessing import connection, parent_process

    def watch() -> None:
        parent: Any = parent_process()
        connection.wait([dismissal, parent.sentinel])
        time.sleep(_GRACE_SECONDS)  # a result cut off halfway would leave the parent waiting for the rest
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
