"""Starts worker processes on this machine, and makes sure that they end promptly and quietly.

`process_pool` is the pool behind `--workers`. The comparison of kernels needs no pool, and starts its own
workers with `process_context`, `interrupts_deferred` and `become_worker`.

Workers leave Ctrl-C to their parent, so that the user sees one message rather than a traceback from each.
Each worker has a thread that ends it when the parent dies or tells it to stop, even in the middle of a task.
"""

import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import connection
from typing import Any, TypeVar

from worldviews.support.process_trees import end_trees_and_exit

R = TypeVar("R")

_MOST_ON_WINDOWS = 61  # `ProcessPoolExecutor` allows no more workers there
_GRACE_SECONDS = 0.2  # a worker that must stop has this long to finish sending a result
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)


def process_context() -> Any:
    """Return the `multiprocessing` context with which to start workers."""
    # A forked worker is ready at once, with everything imported, but forking is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    return multiprocessing.get_context("fork" if can_fork else "spawn")


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """Yield a pool whose workers are stopped when the block ends, even in the middle of a task."""
    context = process_context()
    if sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    # Every worker watches this pipe, and exits once anything is written to it. No worker reads the message,
    # so one is enough for them all.
    stop_reader, stop_writer = context.Pipe(duplex=False)
    with stop_reader, stop_writer:
        # With `--json`, the command has redirected `print` to standard error. The workers must do the same.
        prints_to_stderr = sys.stdout is sys.stderr
        pool = _Pool(
            workers, context, initializer=_start_pool_worker, initargs=(stop_reader, prints_to_stderr)
        )
        try:
            yield pool
        finally:
            stop_writer.send_bytes(b"")
            pool.shutdown(cancel_futures=True)


def _start_pool_worker(stop_reader: Any, prints_to_stderr: bool) -> None:
    become_worker(stop_reader)
    if prints_to_stderr:  # a forked worker inherits the redirection, but a spawned one does not
        sys.stdout = sys.stderr


class _Pool(ProcessPoolExecutor):
    """A pool that is not interrupted while it starts a worker."""

    def submit(self, function: Callable[..., R], /, *arguments: Any, **keywords: Any) -> Future[R]:
        with interrupts_deferred():  # any submission may start a worker
            return super().submit(function, *arguments, **keywords)


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends.

    A worker that is started in the block puts them off too, until it calls `become_worker`. Without this,
    an interrupt that came while the worker was starting would make it print a traceback.
    """
    received: list[int] = []
    old_handlers = {}
    # First replace Python's handlers by one that only notes the signal. The blocking below is not enough: the
    # system may give the signal to another thread, and Python then still runs its handler in the main thread.
    if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
        for number in _INTERRUPTS:
            has_python_handler = callable(signal.getsignal(number))
            if has_python_handler:
                old_handlers[number] = signal.signal(number, lambda number, frame: received.append(number))
    # Then block the signals in this thread. A new process inherits that, and so is protected as it starts.
    can_block = hasattr(signal, "pthread_sigmask")  # Windows cannot
    if can_block:
        blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
    try:
        yield
    finally:
        if can_block:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def become_worker(*stop_pipes: Any) -> None:
    """Make this process a worker. Call this first in a new process.

    From now on it ignores Ctrl-C, and exits when its parent dies or writes to one of the `stop_pipes`.
    """

    def exit_when_told() -> None:
        parent: Any = multiprocessing.parent_process()
        connection.wait([parent.sentinel, *stop_pipes])
        time.sleep(_GRACE_SECONDS)  # a result cut off halfway would leave the parent waiting for the rest
        end_trees_and_exit()  # this also kills any outside programs that the worker has started

    threading.Thread(target=exit_when_told, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a forked worker has inherited the parent's handler
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)  # `interrupts_deferred` blocked them
