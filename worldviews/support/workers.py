"""Independent tasks in this process, on local worker processes, or on a Dask cluster."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from worldviews.errors import ModelError, refuse
from worldviews.support import cluster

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
        raise refuse(workers, f"must be a whole number from 1 to {MOST_WORKERS:,}", "workers")
    if dask is not None and workers > 1:
        raise refuse(workers, "cannot go with --dask, whose cluster has its own; keep one", "--workers")
    if dask is not None:
        with cluster.connected(dask) as executor:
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
        yield from _map_on(cluster.adapted(executor), function, iter(items), on_result)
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
