"""Independent tasks in this process, on local worker processes, or on a Dask cluster."""

import logging
import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from worldviews.errors import ModelError, bad_value

T = TypeVar("T")
R = TypeVar("R")

MOST_WORKERS = 1024
_TASKS_PER_WORKER = 4  # this many are submitted ahead, so that one slow task leaves no worker idle
_UNKNOWN_WORKERS = 64  # an executor that does not say how many it has is taken to have this many
_IMPORTABLE = "define it at the top level of a module"


@contextmanager
def open_executor(workers: int = 1, dask: str | None = None) -> Iterator[Executor | None]:
    """`workers` local processes, or the Dask cluster whose scheduler is at `dask`, or `None` for one worker.

    Tasks that are unfinished when the block ends are abandoned.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS:
        raise bad_value(workers, f"must be a whole number from 1 to {MOST_WORKERS:,}", "workers")
    if dask is not None and workers > 1:
        raise bad_value(workers, "cannot go with --dask, whose cluster has its own; keep one", "--workers")
    if dask is not None:
        with connected(dask) as executor:
            yield executor
    elif workers > 1:
        from worldviews.support.worker_processes import process_pool

        with process_pool(workers) as executor:
            yield executor
    else:
        yield None


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    executor: Executor | None,
    on_result: Callable[[T, R], None] = lambda item, result: None,
) -> Generator[R, None, None]:
    """`function` of each item, in order. Only a few are in flight, so `items` may be endless.

    `function` is not sent anew with each task, so it is the place for a model, and not the items. A worker
    process keeps its one copy, with whatever that has cached, from task to task. Threads share the original.
    `on_result` is called in the caller's thread as soon as each result comes, even if that is out of turn.
    Closing the iterator, or an exception in it, cancels the tasks that have not started.
    """
    if executor is None:
        for item in items:
            result = function(item)
            on_result(item, result)
            yield result
        return
    try:
        yield from _map_on(adapted(executor), function, iter(items), on_result)
    except BrokenExecutor as error:
        raise ModelError(
            "a worker process died; if memory was short, use fewer workers, "
            'and in a script keep the work under if __name__ == "__main__"'
        ) from error


@dataclass
class _Task(Generic[T, R]):
    item: T
    future: Future[R] = field(init=False)
    finished: bool = False


def _map_on(
    executor: Executor, function: Callable[[T], R], items: Iterator[T], on_result: Callable[[T, R], None]
) -> Generator[R, None, None]:
    workers = getattr(executor, "_max_workers", _UNKNOWN_WORKERS)
    with_function, without_function = _calls(function, executor)
    numbered = enumerate(items)
    pending: deque[_Task[T, R]] = deque()  # these are not yet yielded, and stand in the order of `items`
    ended: SimpleQueue[_Task[T, R]] = SimpleQueue()  # these stand in the order in which they ended

    def submit(call: Callable[[T], R], task: _Task[T, R]) -> None:
        task.future = executor.submit(call, task.item)
        task.future.add_done_callback(lambda _: ended.put(task))

    try:
        while True:
            room = _TASKS_PER_WORKER * workers - len(pending)
            for number, item in islice(numbered, room):
                task: _Task[T, R] = _Task(item)
                submit(with_function if number < workers else without_function, task)
                pending.append(task)
            if not pending:
                return
            while not pending[0].finished:
                task = ended.get()
                error = task.future.exception()
                if isinstance(error, _FunctionMissing):
                    submit(with_function, task)
                    continue
                task.finished = True
                if error is None:  # an exception waits for its turn, like a result
                    on_result(task.item, task.future.result())
            yield pending.popleft().future.result()
    finally:
        for task in pending:
            task.future.cancel()


def _calls(function: Callable[[T], R], executor: Executor) -> tuple[Callable[[T], R], Callable[[T], R]]:
    """Two forms of `function`: one that sends it to the worker, and one that uses the worker's copy.

    A pool of processes cannot address a task to a given worker. So the first tasks carry the function, and a
    later one that reaches a worker without it raises `_FunctionMissing`, to be submitted again.
    """
    from concurrent.futures import ProcessPoolExecutor

    if not isinstance(executor, ProcessPoolExecutor):
        return function, function
    try:
        pickled = pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        problem = f"the kernel or program cannot be sent to workers ({error}); {_IMPORTABLE}"
        raise ModelError(problem) from None
    key = os.urandom(16)
    return partial(_call_in_worker, key, pickled), partial(_call_in_worker, key, None)


class _FunctionMissing(Exception):
    """The worker has not been sent the task's function."""


# In a worker, this holds the latest function that it was sent, under its key.
_kept: dict[bytes, Callable[[Any], Any]] = {}


def _call_in_worker(key: bytes, pickled: bytes | None, item: Any) -> Any:
    """Run a task. The function is unpickled within it, because a failure outside would kill the worker."""
    if key not in _kept:
        if pickled is None:
            raise _FunctionMissing
        _kept.clear()
        try:
            _kept[key] = pickle.loads(pickled)
        except (ImportError, AttributeError) as error:
            problem = f"the workers cannot import the kernel or program ({error}); {_IMPORTABLE}"
            raise ModelError(problem) from None
    return _kept[key](item)


_CONNECT_SECONDS = 10
_FEWEST_ASSUMED_THREADS = 16  # a cluster that is small at first may grow


@contextmanager
def connected(address: str) -> Iterator[Executor]:
    """The cluster whose scheduler is at `address`. Its failures within the block become `ModelError`s."""
    try:
        import distributed
    except ImportError:
        problem = 'needs Dask; install the dask extra (from a checkout: pip install ".[dask]")'
        raise bad_value(address, problem, "--dask") from None
    dask: Any = distributed
    closed_error = getattr(dask.client, "ClosedClientError", CancelledError)  # older versions lack it
    way_out = "give a running scheduler's address, such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise bad_value(address, f"is empty; {way_out}", "--dask")
    try:
        client = dask.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise bad_value(address, f"cannot be reached ({error}); {way_out}", "--dask") from None
    try:
        if not client.nthreads():
            print(f"warning: the cluster at {address} has no workers yet; waiting for one", file=sys.stderr)
        yield ClusterExecutor(client)
    except dask.KilledWorker:
        problem = "one task killed several workers in turn, perhaps for lack of memory; see their logs"
        raise bad_value(address, problem, "--dask") from None
    except (CancelledError, dask.comm.CommClosedError, closed_error):
        raise bad_value(
            address, "the scheduler was lost; start it and run the command again", "--dask"
        ) from None
    finally:
        _close_quietly(client)


def _close_quietly(client: Any) -> None:
    """Close a client with its log off, since it logs a traceback if it is closed while reconnecting."""
    log = logging.getLogger("distributed.client")
    was_disabled = log.disabled
    log.disabled = True
    try:
        client.close()
    finally:
        log.disabled = was_disabled


def adapted(executor: Executor) -> Executor:
    """Our executor in place of one from a Dask client's `get_executor`, and any other as it is."""
    dask_executors = sys.modules.get("distributed.cfexecutor")  # importing Dask only to ask would be slow
    if dask_executors is not None and isinstance(executor, dask_executors.ClientExecutor):
        return ClusterExecutor(executor._client)
    return executor


class ClusterExecutor(Executor):
    """Sends a function once however many tasks call it, and runs none on a worker of another version.

    Dask's own executor does neither. It also reports an error if a worker dies just after giving a result.
    """

    def __init__(self, client: Any):
        self._client = client
        # The standard library's executors have this attribute too, and `ordered_map` reads it.
        self._max_workers = max(sum(client.nthreads().values()), _FEWEST_ASSUMED_THREADS)
        self._function: object = None  # the function that was sent last
        self._remote_function: Any = None  # Dask's future for its pickle on the cluster
        self._guarded = _guarded_call(_own_version())

    def submit(self, function: Callable[..., R], /, *arguments: Any, **keywords: Any) -> Future[R]:
        local: Future[R] = Future()
        if self._function is not function:
            # The pickle is sent as the result of a task. Unlike scattered data, Dask makes that again if
            # the worker that holds it dies.
            self._remote_function = self._client.submit(partial(bytes, _pickled(function)), pure=False)
            self._function = function
        call = partial(self._guarded, self._remote_function.key, _pickled((arguments, keywords)))
        remote = self._client.submit(call, self._remote_function, pure=False)

        async def collect() -> None:
            with suppress(InvalidStateError):  # `local` may have been cancelled in the meantime
                try:
                    worker, problem, result = await remote
                except Exception as error:
                    local.set_exception(error)
                    return
                if problem:
                    local.set_exception(ModelError(f"the worker {worker} {problem}", ("--dask",)))
                else:
                    local.set_result(result)

        local.add_done_callback(lambda _: remote.release())
        self._client.loop.add_callback(collect)
        return local


def _pickled(thing: object) -> bytes:
    cloudpickle: Any = sys.modules["cloudpickle"]  # Dask's own pickler, which it has imported
    return bytes(cloudpickle.dumps(thing))


def _guarded_call(wanted_version: str | None) -> Callable[[str, bytes, bytes], tuple[str, str, Any]]:
    """What a worker runs. It is nested, and so sent as code, since a worker may lack this package.

    It returns the worker's address, what makes that worker unfit for the task (or `""`), and the result.
    """

    def call(key: str, pickled_arguments: bytes, pickled_function: bytes) -> tuple[str, str, Any]:
        import importlib.metadata
        import pickle

        import distributed

        dask: Any = distributed
        worker = dask.get_worker().address
        try:
            installed = f"worldviews {importlib.metadata.version('worldviews')}"
        except ImportError:
            installed = "no worldviews"
        if wanted_version is not None and installed != f"worldviews {wanted_version}":
            return worker, f"has {installed}; install version {wanted_version} there", None
        kept = dask.worker.thread_state  # each thread keeps its own copy of the latest function
        try:
            if getattr(kept, "worldviews_key", None) != key:
                kept.worldviews_function = pickle.loads(pickled_function)
                kept.worldviews_key = key
            arguments, keywords = pickle.loads(pickled_arguments)
        except Exception as error:
            return worker, f"cannot import the kernel or program ({error}); install it there", None
        try:
            return worker, "", kept.worldviews_function(*arguments, **keywords)
        except ValueError as error:  # `ModelError` is one, and cannot be imported here
            if getattr(error, "path", None) != ("kernel",):
                raise
            return worker, f"cannot import the kernel or program ({error}); install it there", None

    return call


def _own_version() -> str | None:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("worldviews")
    except PackageNotFoundError:  # the package is run from a checkout
        return None
