"""A Dask cluster as an executor."""

import logging
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from worldviews.errors import ModelError, refuse

R = TypeVar("R")

_CONNECT_SECONDS = 10
_FEWEST_ASSUMED_THREADS = 16  # a cluster that is small at first may grow


@contextmanager
def connected(address: str) -> Iterator[Executor]:
    """The cluster whose scheduler is at `address`. Its failures within the block become `ModelError`s."""
    try:
        import distributed
    except ImportError:
        problem = 'needs Dask; install the dask extra (from a checkout: pip install ".[dask]")'
        raise refuse(address, problem, "--dask") from None
    dask: Any = distributed
    closed_error = getattr(dask.client, "ClosedClientError", CancelledError)  # older versions lack it
    way_out = "give a running scheduler's address, such as tcp://127.0.0.1:8786"
    if not address.strip():
        raise refuse(address, f"is empty; {way_out}", "--dask")
    try:
        client = dask.Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, OverflowError) as error:
        raise refuse(address, f"cannot be reached ({error}); {way_out}", "--dask") from None
    try:
        if not client.nthreads():
            print(f"warning: the cluster at {address} has no workers yet; waiting for one", file=sys.stderr)
        yield ClusterExecutor(client)
    except dask.KilledWorker:
        problem = "one task killed several workers in turn, perhaps for lack of memory; see their logs"
        raise refuse(address, problem, "--dask") from None
    except (CancelledError, dask.comm.CommClosedError, closed_error):
        raise refuse(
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
