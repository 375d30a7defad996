"""How a local worker process starts and ends."""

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

_MOST_ON_WINDOWS = 61  # the most processes that it can wait for
_GRACE_SECONDS = 0.2  # a dismissed worker has this long to finish sending a result
_INTERRUPTS = (signal.SIGINT, signal.SIGTERM)


def process_context() -> Any:
    """How worker processes are started."""
    # A forked worker is ready at once, with everything imported, but forking is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    return multiprocessing.get_context("fork" if can_fork else "spawn")


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """A pool whose workers end with the block, even in the middle of a task."""
    context = process_context()
    if sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    # Every worker watches `dismissal`, and exits once anything is written to `dismiss`.
    dismissal, dismiss = context.Pipe(duplex=False)
    with dismissal, dismiss:
        prints_to_stderr = sys.stdout is sys.stderr
        pool = _Pool(workers, context, initializer=_join_pool, initargs=(dismissal, prints_to_stderr))
        try:
            yield pool
        finally:
            dismiss.send_bytes(b"")
            pool.shutdown(cancel_futures=True)


def _join_pool(dismissal: Any, prints_to_stderr: bool) -> None:
    become_worker(dismissal)
    if prints_to_stderr:  # a spawned worker does not inherit the redirection that `--json` makes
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
    handlers = {}
    # The signals are blocked below. But another thread can still take one, and Python would then run its
    # handler in this thread, so the handlers are replaced as well.
    if threading.current_thread() is threading.main_thread():
        for number in _INTERRUPTS:
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda number, frame: received.append(number))
    can_block = hasattr(signal, "pthread_sigmask")
    if can_block:
        blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)  # a new process inherits this
    try:
        yield
    finally:
        if can_block:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def become_worker(*dismissals: Any) -> None:
    """Leave Ctrl-C to the parent, and exit when the parent dies or writes to a pipe in `dismissals`."""

    def watch() -> None:
        parent: Any = multiprocessing.parent_process()
        connection.wait([parent.sentinel, *dismissals])
        time.sleep(_GRACE_SECONDS)  # a result cut off halfway would leave the parent waiting for the rest
        end_trees_and_exit()

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)
