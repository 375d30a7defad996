"""What a run of a program needs to itself, though Python has only one of each for the whole process."""

import io
import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any
from weakref import WeakSet

import numpy as np

from worldviews.engines.statistics import Statistic, collecting
from worldviews.programs.other_environments import OtherEnvironments
from worldviews.programs.siblings import Siblings
from worldviews.streams import Streams

_one_at_a_time = threading.RLock()  # Runs in several threads take turns, as the GIL makes them do anyway.


class GlobalState:
    """The state of `random` and `numpy.random`, the modules beside the file, and what the run has made.

    `compare` runs programs in turns, so a run gives all this back whenever it passes its records on.
    """

    def __init__(self, streams: Streams, siblings: Siblings | None, other_environments: OtherEnvironments):
        self.statistics: WeakSet[Statistic] = WeakSet()
        """Every statistic that the run has made and that still exists."""
        self._siblings = siblings
        self._other_environments = other_environments
        self._streams = streams
        self._seeded: Any = None  # the generators' states at the start
        self._reached: Any = None  # and when they were last given back
        self._undo = ExitStack()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Within this block the global state is the run's own. Afterwards it is the caller's again."""
        self._take()
        try:
            yield
        finally:
            self._undo.close()

    @contextmanager
    def given_back(self) -> Iterator[None]:
        """Within this block, which is inside `in_force`, the caller has its own state for a while."""
        self._undo.close()
        try:
            yield
        finally:
            self._take()

    @property
    def drew(self) -> bool:
        """Whether the run, which is over, has drawn from `random` or `numpy.random`."""
        python_before, numpy_before = self._seeded
        python_after, numpy_after = self._reached
        if python_before != python_after:
            return True
        before, after = numpy_before["state"], numpy_after["state"]
        return not all(np.array_equal(value, after.get(key)) for key, value in before.items())

    def _take(self) -> None:
        self._undo.enter_context(_one_at_a_time)
        self._undo.enter_context(self._own_generators())
        self._undo.enter_context(collecting(self.statistics))
        self._undo.enter_context(self._other_environments.noticed())
        if self._siblings is not None:
            self._undo.enter_context(self._siblings.importable())

    @contextmanager
    def _own_generators(self) -> Iterator[None]:
        """Seed the global generators the first time, and later take them up where the run left them."""
        callers = _generator_states()
        if self._seeded is None:
            random.seed(self._streams._seed_for("global random"))
            seed = self._streams._seed_for("global numpy")
            np.random.seed(np.frombuffer(seed.to_bytes(32, "big"), ">u4").tolist())  # it takes 32-bit words
            self._seeded = _generator_states()
        else:
            _restore_generators(self._reached)
        try:
            yield
        finally:
            self._reached = _generator_states()
            _restore_generators(callers)


def _global_generators() -> list[Any]:
    """The objects of which the functions of `random` and `numpy.random` are methods.

    Whatever holds such a function, or a distribution of scipy, holds one of these. A copy must share it with
    the original, since a run seeds no other.
    """
    return [random._inst, np.random.mtrand._rand]


def copy_sharing_generators(value: Any) -> Any:
    """A deep copy that still draws from the global generators, and not from copies of them."""
    return deepcopy(value, {id(generator): generator for generator in _global_generators()})


def pickle_sharing_generators(value: Any) -> bytes:
    """Functions are pickled by value. Once loaded, they draw from the loading process's global generators."""
    import cloudpickle

    positions = {id(generator): position for position, generator in enumerate(_global_generators())}

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> Any:
            if id(thing) in positions:
                return _global_generator, (positions[id(thing)],)
            return super().reducer_override(thing)

    file = io.BytesIO()
    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue()


def _global_generator(position: int) -> Any:
    return _global_generators()[position]


def _generator_states() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state(legacy=False)


def _restore_generators(states: tuple[Any, Any]) -> None:
    python_state, numpy_state = states
    random.setstate(python_state)
    np.random.set_state(numpy_state)
