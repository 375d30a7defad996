"""Gives each run of a *program*, a user's model written in Python, its own version of the global state.

`GlobalState` installs these four things for a run, and afterwards puts back what was there:

- the states of `random` and `numpy.random`, seeded from the run's `Streams`;
- the program's *siblings*, which are the modules that it imports from beside its own file;
- the set to which every newly made statistic, such as a `Tally`, adds itself;
- the watch for *other environments*, which catches a program that builds its model on a SimPy environment of
  its own rather than on the engine's.

The functions at the end copy and pickle a program's parameters without duplicating the global generators.
"""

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

# Only one run can have its state installed, so runs in several threads take turns.
_one_at_a_time = threading.RLock()


class GlobalState:
    """The global state of one run.

    `compare` runs several programs in turns, and may switch whenever one hands it some records. So a run can
    give the state back for a while, and then take it up where it left off.
    """

    def __init__(self, streams: Streams, siblings: Siblings | None, other_environments: OtherEnvironments):
        self.statistics: WeakSet[Statistic] = WeakSet()
        """Every statistic that the run has made and that still exists."""
        self._siblings = siblings
        self._other_environments = other_environments
        self._streams = streams
        # Each is a pair of states, of `random` and of `numpy.random`, or `None` before the run.
        self._states_at_start: Any = None
        self._latest_states: Any = None  # when the run last gave the generators back
        self._undo = ExitStack()  # Closing this undoes `_install`.

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Within this block the global state is the run's own. Afterwards it is the caller's again."""
        self._install()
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
            self._install()

    @property
    def drew(self) -> bool:
        """Whether the run, which is over, has drawn from `random` or `numpy.random`."""
        python_before, numpy_before = self._states_at_start
        python_after, numpy_after = self._latest_states
        if python_before != python_after:
            return True
        # The state of numpy's generator is a dict that holds arrays, so `==` cannot compare it.
        before, after = numpy_before["state"], numpy_after["state"]
        return not all(np.array_equal(value, after.get(key)) for key, value in before.items())

    def _install(self) -> None:
        self._undo.enter_context(_one_at_a_time)
        self._undo.enter_context(self._own_generators())
        self._undo.enter_context(collecting(self.statistics))
        self._undo.enter_context(self._other_environments.watching())
        if self._siblings is not None:
            self._undo.enter_context(self._siblings.importable())

    @contextmanager
    def _own_generators(self) -> Iterator[None]:
        """Seed the global generators the first time, and later take them up where the run left them."""
        callers_states = _generator_states()
        if self._states_at_start is None:
            random.seed(self._streams._seed_for("global random"))
            # This seed has 256 bits, and numpy takes a long seed only as a list of 32-bit words.
            seed_bytes = self._streams._seed_for("global numpy").to_bytes(32, "big")
            np.random.seed(np.frombuffer(seed_bytes, ">u4").tolist())
            self._states_at_start = _generator_states()
        else:
            _restore_generators(self._latest_states)
        try:
            yield
        finally:
            self._latest_states = _generator_states()
            _restore_generators(callers_states)


def _global_generators() -> list[Any]:
    """Return the two hidden objects whose methods are the functions of `random` and `numpy.random`.

    A parameter such as `[random.random]`, or a distribution from scipy, refers to one of these objects. A
    plain deep copy or pickle of the parameter could duplicate the generator, and no run would seed the
    duplicate.
    """
    return [random._inst, np.random.mtrand._rand]


def copy_sharing_generators(value: Any) -> Any:
    """A deep copy that still draws from the global generators, and not from copies of them."""
    already_copied = {id(generator): generator for generator in _global_generators()}
    return deepcopy(value, memo=already_copied)


def pickle_sharing_generators(value: Any) -> bytes:
    """Pickle `value` with its functions' code, so that it draws from the loading process's generators."""
    import cloudpickle

    positions = {id(generator): position for position, generator in enumerate(_global_generators())}

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> Any:
            if id(thing) in positions:  # Pickle a call that will look the generator up, and not its state.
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
