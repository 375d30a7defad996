"""Makes Python's garbage collector run less often during a simulation.

By default, the collector looks for cycles after every few hundred new objects. A run creates millions, and
the collector would waste time walking the same live objects, such as a long queue, again and again.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Finished jobs are freed by reference counting, so little garbage piles up even with this high threshold.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

# The threshold is global, but `with infrequent_gc()` blocks can overlap in threads or greenlets, and can end
# in any order. So the open blocks are counted: the first raises the threshold, and the last restores it.
_lock = threading.RLock()
_open_blocks = 0
_usual_thresholds = gc.get_threshold()


@contextmanager
def infrequent_gc() -> Iterator[None]:
    """Run the garbage collector less often within this block."""
    global _open_blocks, _usual_thresholds
    with _lock:
        if _open_blocks == 0:
            _usual_thresholds = gc.get_threshold()
            usual_objects = _usual_thresholds[0]  # a threshold of 0 means "never collect", and is kept
            if 0 < usual_objects < _OBJECTS_BETWEEN_COLLECTIONS:
                gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if _open_blocks == 0:
                gc.set_threshold(*_usual_thresholds)
