"""Keeps Python's cycle collector from walking the same objects, such as a long queue, over and over."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Reference counting frees the jobs, so little garbage waits for the collector even at this high threshold.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

_lock = threading.RLock()
_open_blocks = 0  # blocks may overlap, in greenlets or threads, and need not end in order
_usual_thresholds = gc.get_threshold()


@contextmanager
def infrequent_gc() -> Iterator[None]:
    """Collect seldom until the last such block has ended."""
    global _open_blocks, _usual_thresholds
    with _lock:
        if _open_blocks == 0:
            _usual_thresholds = gc.get_threshold()
            youngest_generation = _usual_thresholds[0]
            if 0 < youngest_generation < _OBJECTS_BETWEEN_COLLECTIONS:  # 0 means that the collector is off
                gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if _open_blocks == 0:
                gc.set_threshold(*_usual_thresholds)
