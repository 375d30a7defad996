"""Keeps Python's cycle collector from walking the same objects, such as a long queue, over and over."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Jobs are freed by reference counting, so few cycles wait for the collector, and this bounds them.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

_lock = threading.RLock()
_runs = 0  # they overlap, in greenlets or threads, and need not end in order
_usual = gc.get_threshold()


@contextmanager
def rare_collections() -> Iterator[None]:
    global _runs, _usual
    with _lock:
        if not _runs:
            _usual = gc.get_threshold()
            if 0 < _usual[0] < _OBJECTS_BETWEEN_COLLECTIONS:
                gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                gc.set_threshold(*_usual)
