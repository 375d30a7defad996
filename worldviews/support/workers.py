"""Independent tasks in this process, on local worker processes, or on a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from worldviews.errors import ModelError, refuse

T = TypeVar("T")
R = TypeVar("R")

MOST_WORKERS = 1024
_TASKS_PER_WORKER = 4  # in flight, so that one slow task leaves no worker idle
_UNKNOWN_WORKERS = 64  # assumed of an executor that does not say how many it has
_GRACE_SECONDS = 0.2
_CONNECT_SECONDS = 10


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
    with _processes(workers) if dask is None else _cluster(dask) as executor:
        yield executor


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    executor: Executor | None,
    on_result: Callable[[T, R], None] = lambda item, result: None,
) -> Generator[R, None, None]:
    """`function` of each item, in order. Only a few are in flight, so `items` may be endless.

    `on_result` hears of each result as it comes, out of turn too, in the caller's thread.
    Closing the iterator, or an exception in it, cancels the tasks that have not started.
    """
    if executor is None:
        for item in items:
            result = function(item)
            on_result(item, result)
            yield result
        return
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


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    # A forked worker is ready at once, with everything imported, but forking is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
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


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        import distributed
    except ImportError:
        problem = 'needs Dask; install the dask extra (from a checkout: pip install ".[dask]")'
        raise refuse(address, problem, "--dask") from None
    dask: Any = distributed
    closed = getattr(dask.client, "ClosedClientError", CancelledError)  # not in older versions
    way_out = "give a running scheduler's address, such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise refuse(address, f"is empty; {way_out}", "--dask")
    try:
        client = dask.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise refuse(address, f"cannot be reached ({error}); {way_out}", "--dask") from None
    try:
        threads = sum(client.nthreads().values())
        if not threads:
            print(f"warning: the cluster at {address} has no workers yet; waiting for one", file=sys.stderr)
        _check_versions(client, address)
        yield _ClusterExecutor(client, threads)
    except dask.KilledWorker:
        problem = "one task killed several workers in turn, perhaps for lack of memory; see their logs"
        raise refuse(address, problem, "--dask") from None
    except (CancelledError, dask.comm.CommClosedError, closed):
        raise refuse(
            address, "the scheduler was lost; start it and run the command again", "--dask"
        ) from None
    finally:
        log = logging.getLogger("distributed.client")  # it prints a traceback if closed while reconnecting
        was_disabled, log.disabled = log.disabled, True
        try:
            client.close()
        finally:
            log.disabled = was_disabled


class _ClusterExecutor(Executor):
    """Dask's own executor takes a result for an error if its worker dies just after handing it over."""

    def __init__(self, client: Any, threads: int):
        self._client = client
        self._max_workers = max(threads, 16)  # more may join

    def submit(self, function: Callable[..., R], /, *arguments: Any, **keywords: Any) -> Future[R]:
        local: Future[R] = Future()
        # In a partial, the arguments are out of reach of Dask's search for tasks within tuples.
        remote = self._client.submit(partial(function, *arguments, **keywords), pure=False)

        async def collect() -> None:
            with suppress(InvalidStateError):  # cancelled in the meantime
                try:
                    result = await remote
                except Exception as error:
                    local.set_exception(error)
                else:
                    local.set_result(result)

        local.add_done_callback(lambda _: remote.release())
        self._client.loop.add_callback(collect)
        return local


def _check_versions(client: Any, address: str) -> None:
    """Refuse workers with another version of this package, or none, whose results might differ."""
    from importlib.metadata import version

    if (here := _own_version()) is None:
        return
    # The standard library's function, since a worker that lacks this package could not load one of ours.
    for worker, there in client.run(version, "worldviews", on_error="return").items():
        if there != here and not isinstance(there, OSError):
            has = f"worldviews {there}" if isinstance(there, str) else "no worldviews"
            raise refuse(address, f"the worker {worker} has {has}; install version {here} there", "--dask")


def _own_version() -> str | None:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("worldviews")
    except PackageNotFoundError:  # run from a checkout
        return None
