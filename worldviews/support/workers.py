"""Runs independent tasks, such as replications, in this process, on local workers or on a Dask cluster.

    with open_executor(workers=4) as executor:
        for result in ordered_map(run_replication, range(100), executor):
            ...

The results come in the order of the items, however the work was shared. The function usually carries a whole
model, which is costly to send. So it is sent to each worker only once, and the worker keeps it for the
following tasks. The first half of this file does that for local processes, and the second half for Dask.
"""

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
_TASKS_PER_WORKER = 4  # this many are submitted ahead, so that workers have work while one task is slow
_ASSUMED_WORKERS = 64  # an executor that does not say how many workers it has is taken to have this many
# Messages blame "the kernel or program", as a user's own simulator is the part that may fail to pickle.
_PICKLING_ADVICE = "define it at the top level of a module"


@contextmanager
def open_executor(workers: int = 1, dask: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor with `workers` local processes, or for the Dask scheduler at the address `dask`.

    For a single worker, yield None, which tells `ordered_map` to work in this process. Tasks that are
    unfinished when the block ends are abandoned.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS:
        raise bad_value(workers, f"must be a whole number from 1 to {MOST_WORKERS:,}", "workers")
    if dask is not None and workers > 1:
        raise bad_value(workers, "cannot go with --dask, whose cluster has its own; keep one", "--workers")
    if dask is not None:
        with _connect_to_cluster(dask) as executor:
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
    """Yield `function(item)` for each item, in order. `items` is read lazily, and may be endless.

    Put large data, such as a model, into `function` rather than into the items. Each worker process keeps one
    copy of `function`, with whatever that has cached, from task to task. Threads share the original.

    `on_result(item, result)` is called in the caller's thread as soon as a task ends, even if the tasks for
    earlier items are still running. Closing the generator, or an exception, cancels the waiting tasks.
    """
    if executor is None:
        for item in items:
            result = function(item)
            on_result(item, result)
            yield result
        return
    try:
        yield from _map_on(_replace_dask_executor(executor), function, iter(items), on_result)
    except BrokenExecutor as error:
        raise ModelError(
            "a worker process died; if memory was short, use fewer workers, "
            'and in a script keep the work under if __name__ == "__main__"'
        ) from error


@dataclass
class _Task(Generic[T, R]):
    item: T
    future: Future[R] = field(init=False)  # this is replaced if the task has to be submitted again
    finished: bool = False  # whether `future` is done, and its outcome is final


def _map_on(
    executor: Executor, function: Callable[[T], R], items: Iterator[T], on_result: Callable[[T, R], None]
) -> Generator[R, None, None]:
    """Do the work of `ordered_map` on an executor.

    A pool of processes cannot address a task to a given worker. So the first tasks, one for each worker,
    carry the function, and later tasks rely on the worker's copy. If such a task reaches a worker that has no
    copy, it fails with `_FunctionMissing`, and is submitted again with the function.
    """
    workers = getattr(executor, "_max_workers", _ASSUMED_WORKERS)
    call_with_function, call_without_function = _make_calls(function, executor)
    numbered_items = enumerate(items)
    pending: deque[_Task[T, R]] = deque()  # the tasks that are not yet yielded, in the order of `items`
    ended: SimpleQueue[_Task[T, R]] = SimpleQueue()  # the tasks whose futures are done, in order of ending

    def submit(call: Callable[[T], R], task: _Task[T, R]) -> None:
        task.future = executor.submit(call, task.item)
        task.future.add_done_callback(lambda _: ended.put(task))

    def wait_for_any_task() -> None:
        task = ended.get()
        error = task.future.exception()
        if isinstance(error, _FunctionMissing):
            submit(call_with_function, task)
            return
        task.finished = True
        if error is None:  # an exception is raised later, when it is this task's turn to be yielded
            on_result(task.item, task.future.result())

    try:
        while True:
            room = _TASKS_PER_WORKER * workers - len(pending)
            for number, item in islice(numbered_items, room):
                new_task: _Task[T, R] = _Task(item)
                submit(call_with_function if number < workers else call_without_function, new_task)
                pending.append(new_task)
            if not pending:
                return
            while not pending[0].finished:
                wait_for_any_task()
            yield pending.popleft().future.result()
    finally:
        for task in pending:
            task.future.cancel()


def _make_calls(function: Callable[[T], R], executor: Executor) -> tuple[Callable[[T], R], Callable[[T], R]]:
    """Return two forms of `function`: one that sends it along, and one that uses the worker's copy."""
    from concurrent.futures import ProcessPoolExecutor

    if not isinstance(executor, ProcessPoolExecutor):
        return function, function  # threads need no copy, and `_ClusterExecutor` sends its own
    try:
        pickled_function = pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        problem = f"the kernel or program cannot be sent to workers ({error}); {_PICKLING_ADVICE}"
        raise ModelError(problem) from None
    function_id = os.urandom(16)  # this tells the function from one that an earlier map left in the worker
    call_with_function = partial(_call_in_worker, function_id, pickled_function)
    call_without_function = partial(_call_in_worker, function_id, None)
    return call_with_function, call_without_function


class _FunctionMissing(Exception):
    """The worker has not been sent the task's function."""


# In a worker process, this holds just the latest function that it was sent, under that function's id.
_function_in_worker: dict[bytes, Callable[[Any], Any]] = {}


def _call_in_worker(function_id: bytes, pickled_function: bytes | None, item: Any) -> Any:
    """Run one task in a worker process.

    The function is unpickled here, where a failure can be reported. If the pool unpickled it, a failure would
    kill the worker.
    """
    if function_id not in _function_in_worker:
        if pickled_function is None:
            raise _FunctionMissing
        _function_in_worker.clear()
        try:
            _function_in_worker[function_id] = pickle.loads(pickled_function)
        except (ImportError, AttributeError) as error:
            problem = f"the workers cannot import the kernel or program ({error}); {_PICKLING_ADVICE}"
            raise ModelError(problem) from None
    return _function_in_worker[function_id](item)


# Dask. It is optional, and its package for clusters is called `distributed`.

_CONNECT_SECONDS = 10
_FEWEST_ASSUMED_THREADS = 16  # a small cluster may grow, so it is sent tasks for at least this many threads


@contextmanager
def _connect_to_cluster(address: str) -> Iterator[Executor]:
    """Yield an executor for the scheduler at `address`. A failure of the cluster becomes a `ModelError`."""
    try:
        import distributed
    except ImportError:
        problem = 'needs Dask; install the dask extra (from a checkout: pip install ".[dask]")'
        raise bad_value(address, problem, "--dask") from None
    dask: Any = distributed  # the alias turns off type checking, since Dask is only partly typed
    closed_error = getattr(dask.client, "ClosedClientError", CancelledError)  # older versions lack it
    advice = "give a running scheduler's address, such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise bad_value(address, f"is empty; {advice}", "--dask")
    try:
        client = dask.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise bad_value(address, f"cannot be reached ({error}); {advice}", "--dask") from None
    try:
        if not client.nthreads():
            print(f"warning: the cluster at {address} has no workers yet; waiting for one", file=sys.stderr)
        yield _ClusterExecutor(client)
    except dask.KilledWorker:
        problem = "one task killed several workers in turn, perhaps for lack of memory; see their logs"
        raise bad_value(address, problem, "--dask") from None
    except (CancelledError, dask.comm.CommClosedError, closed_error):
        problem = "the scheduler was lost; start it and run the command again"
        raise bad_value(address, problem, "--dask") from None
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


def _replace_dask_executor(executor: Executor) -> Executor:
    """If the caller passed Dask's own executor, from `client.get_executor()`, return ours for that client."""
    # Importing Dask is slow. If the module has not been imported, the executor cannot be one of Dask's.
    dask_executors = sys.modules.get("distributed.cfexecutor")
    if dask_executors is not None and isinstance(executor, dask_executors.ClientExecutor):
        return _ClusterExecutor(executor._client)
    return executor


class _ClusterExecutor(Executor):
    """An executor for a Dask client, which improves on Dask's own in three ways.

    It sends a function once, however many tasks call it. It refuses a worker that has another version of this
    package. And it does not fail if a worker dies just after finishing a task.
    """

    def __init__(self, client: Any):
        self._client = client
        # The standard library's executors have this attribute too, and `_map_on` reads it.
        self._max_workers = max(sum(client.nthreads().values()), _FEWEST_ASSUMED_THREADS)
        self._sent_function: object = None  # the function that was sent last
        self._pickle_future: Any = None  # Dask's future for that function's pickle, which is on the cluster
        self._run_task = _make_task_runner(_own_version())

    def submit(self, function: Callable[..., R], /, *arguments: Any, **keywords: Any) -> Future[R]:
        if self._sent_function is not function:
            # The pickle is put on the cluster as the result of a task that merely returns it. If the worker
            # that holds it dies, Dask repeats that task, whereas data sent with `client.scatter` is lost.
            return_pickle = partial(bytes, _cloudpickle(function))
            self._pickle_future = self._client.submit(return_pickle, pure=False)
            self._sent_function = function
        function_id = self._pickle_future.key
        run_task = partial(self._run_task, function_id, _cloudpickle((arguments, keywords)))
        # Dask replaces a future among a task's arguments by its result, so `run_task` receives the pickle.
        # `pure=False` keeps Dask from merging tasks that look alike.
        dask_future = self._client.submit(run_task, self._pickle_future, pure=False)
        return self._as_standard_future(dask_future)

    def _as_standard_future(self, dask_future: Any) -> Future[Any]:
        """Return a `concurrent.futures.Future` that will get the outcome of a task on the cluster."""
        future: Future[Any] = Future()

        async def copy_outcome() -> None:
            with suppress(InvalidStateError):  # `future` may have been cancelled in the meantime
                try:
                    worker, problem, result = await dask_future  # see `_make_task_runner`
                except Exception as error:
                    future.set_exception(error)
                    return
                if problem:
                    future.set_exception(ModelError(f"the worker {worker} {problem}", ("--dask",)))
                else:
                    future.set_result(result)

        future.add_done_callback(lambda _: dask_future.release())  # the cluster may then drop the task
        self._client.loop.add_callback(copy_outcome)
        return future


def _cloudpickle(thing: object) -> bytes:
    """Pickle with Dask's pickler, which sends the code of nested functions rather than their names."""
    cloudpickle: Any = sys.modules["cloudpickle"]  # Dask has imported it
    return bytes(cloudpickle.dumps(thing))


def _make_task_runner(wanted_version: str | None) -> Callable[[str, bytes, bytes], tuple[str, str, Any]]:
    """Return the function that runs a task on a Dask worker, if that worker has the `wanted_version`.

    That function returns the worker's address, a problem and the task's result. The problem says why the
    worker cannot run the task, and is "" if it can. Because the worker may lack this package altogether, the
    function is nested, so that its code is sent, and it uses nothing else from this module.
    """

    def run_task(function_id: str, pickled_arguments: bytes, pickled_function: bytes) -> tuple[str, str, Any]:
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
        thread_state = dask.worker.thread_state  # each thread keeps its own copy of the latest function
        try:
            if getattr(thread_state, "worldviews_key", None) != function_id:
                thread_state.worldviews_function = pickle.loads(pickled_function)
                thread_state.worldviews_key = function_id
            arguments, keywords = pickle.loads(pickled_arguments)
        except Exception as error:
            return worker, f"cannot import the kernel or program ({error}); install it there", None
        try:
            return worker, "", thread_state.worldviews_function(*arguments, **keywords)
        except ValueError as error:
            # A kernel given as `module:Class` is imported only as the task runs. If that fails, the error is
            # a `ModelError` whose `path` is "kernel". We avoid importing that class, which is a `ValueError`.
            is_about_kernel = getattr(error, "path", None) == ("kernel",)
            if not is_about_kernel:
                raise
            return worker, f"cannot import the kernel or program ({error}); install it there", None

    return run_task


def _own_version() -> str | None:
    """Return this package's version, or None if it is run from a checkout without being installed."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("worldviews")
    except PackageNotFoundError:
        return None
