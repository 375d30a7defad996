"""`CompiledKernel`, the Python side of the compiled kernel.

A run lays the model out as C structs, and then calls the machine code of the loop, `advance`, again and
again. The loop can neither allocate memory nor call Python, so it returns `PAUSED` whenever it needs more
memory or random draws, or has written a *chunk* of records to its buffer, the *page*. This file answers those
requests, hands the records to the recorder, and calls the loop again. Ctrl-C takes effect during such a
pause. The root of the structs is a `Simulation`, and their memory belongs to a `Supplies`, which also has the
*handlers*, the Python functions that answer requests.

The loop is compiled twice. The version for *plain* models, which use only the commonest features, is faster
because the code for all other features is left out of it.
"""

import sys
from collections.abc import Callable
from ctypes import sizeof
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.jit.loading import machine_code
from worldviews.jit.structs import FIELD_KINDS, address
from worldviews.kernels.compiled.building import build
from worldviews.kernels.compiled.state import Page, Request, Simulation
from worldviews.kernels.compiled.steps import PAUSED, advance
from worldviews.kernels.compiled.supplies import Supplies
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES, features_of
from worldviews.stats.ledger.ledger import tiered_posting
from worldviews.streams import Clock, Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, DTYPES, Records

# A page has an array for each column of the records. This has each array's dtype, and its offset in bytes.
_COLUMNS = [
    (dtype, getattr(Page, name).offset) for name, dtype in zip(FIELD_KINDS[Page], DTYPES, strict=True)
]

# A model is plain if it keeps to these features. It must also have no due dates, which no feature stands for.
_PLAIN_FEATURES = {
    "batch",
    "departures",
    "last",
    "mixture",
    "multi_server",
    "multi_source",
    "network",
    "open_end",
    "profile",
    "random_routing",
    "resolution",
    "sum",
    "ties",
}


def load_code(*, plain: bool = False) -> Callable[[int], int]:
    """Return the compiled loop, or its version for `plain` models. It takes the address of a `Simulation`.

    Both versions and the code for the statistics are loaded at the first call, so that no later run has to
    wait for a compiler.
    """
    full = machine_code(advance, "the compiled kernel")
    for_plain_models = machine_code(advance, "its version for plain models", plain=True)
    tiered_posting.compile()  # This code computes a run's statistics from its records.
    return for_plain_models if plain else full


def _is_plain(model: Model) -> bool:
    has_due_dates = any(source.due is not None for source in model.sources.values())
    return features_of(model) <= _PLAIN_FEATURES and not has_due_dates


class CompiledKernel:
    """Runs a model as machine code. It keeps the structs that it builds, for the model's next replication."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        idle = model.derived(_IdleSimulations)  # `derived` makes this once for each model, and caches it.
        simulation = idle.take() or _BuiltSimulation(model, draws)
        simulation.run(draws, recorder)
        idle.give_back(simulation)


class _BuiltSimulation:
    """A model laid out in memory. It runs one replication at a time, and is restored to time 0 after each."""

    def __init__(self, model: Model, draws: Draws):
        self._loop = load_code(plain=_is_plain(model))
        self._supplies = Supplies()
        self._sim = build(model, draws, self._supplies)

    def run(self, draws: Draws, recorder: Recorder) -> None:
        sim = self._sim
        pages = _Pages(sim, draws.clock)
        try:
            self._supplies.start(draws)
            while self._loop(address(sim)) == PAUSED:
                self._answer_requests(draws.clock, pages, recorder)
                if sim.written >= CHUNK:  # `written` counts the records on the page.
                    pages.pass_on(recorder)
            recorder.write(pages.copy_first(sim.written))
        finally:
            self._supplies.stop()  # This restores every struct to time 0.

    def _answer_requests(self, clock: Clock, pages: "_Pages", recorder: Recorder) -> None:
        """Call each handler that the last step has asked for, such as one that refills a buffer of draws."""
        sim = self._sim
        # `sim.requests` is only an address. This views the memory there as an array of `Request` structs.
        requests = (Request * sim.request_count).from_address(sim.requests)  # type: ignore[arg-type]
        for request in requests:
            try:
                self._supplies.handlers[request.handler]()
            except ModelError as error:
                # The model is at fault, as when a sequence has run out. Compiled code cannot raise, so the
                # step carried on after its request. Pass on only the records that it had written until then.
                recorder.write(pages.copy_first(request.written))
                problem = f"at time {clock.time(sim.now):.15g}, {error.problem}"
                raise ModelError(problem, error.path, error.file, error.value) from None


class _IdleSimulations:
    """The built simulations of one model that no run is using. Runs in several threads need one each."""

    def __init__(self, model: Model | None = None):
        """`Model.derived` makes one of these for each model, and passes the model, which is not needed."""
        self._simulations: list[_BuiltSimulation] = []

    def take(self) -> _BuiltSimulation | None:
        try:  # Testing for an empty list first would not be safe with several threads.
            return self._simulations.pop()
        except IndexError:
            return None

    def give_back(self, simulation: _BuiltSimulation) -> None:
        self._simulations.append(simulation)


class _Pages:
    """The page that the loop writes its records to.

    A full chunk goes to the recorder as views of the page, without a copy. Usually the recorder's *sinks*,
    which consume the records, are done with it at once, and the page is used again. If one keeps the records,
    as a trace does, the loop gets a new page.
    """

    def __init__(self, sim: Simulation, clock: Clock):
        self._sim = sim
        self._ticks_to_time = clock.time
        self._page = np.empty(sizeof(Page), np.uint8)
        self._previous_page: np.ndarray[Any, Any] | None = None  # held only so that it is not freed
        # Each view refers to the page, so a higher count than this means that a sink has kept some records.
        self._own_references = sys.getrefcount(self._page)
        sim.set(page=self._page, full_page=self._page)  # `set` stores only the array's address.

    def copy_first(self, count: int) -> Records:
        """Return a copy of the first `count` records, so that a short trace does not keep a whole page."""
        ticks, *others = [column.copy() for column in self._columns(count)]
        return Records(self._ticks_to_time(ticks), *others)

    def pass_on(self, recorder: Recorder) -> None:
        """Give the recorder the first CHUNK records, and make a page ready for the loop to go on with."""
        recorder.write(self._view_first(CHUNK))
        # The last step may have written a few records beyond the chunk. When the loop resumes, it copies them
        # from `full_page` to the top of `page`, so the old page must stay alive until then.
        self._sim.full_page = self._sim.page
        if sys.getrefcount(self._page) > self._own_references:
            self._previous_page = self._page
            self._page = np.empty_like(self._page)
            self._sim.set(page=self._page)

    def _view_first(self, count: int) -> Records:
        ticks, *others = self._columns(count)
        return Records(self._ticks_to_time(ticks), *others)

    def _columns(self, count: int) -> list[Any]:
        """Return a view of the first `count` values of each column."""
        return [np.ndarray(count, dtype, self._page, offset) for dtype, offset in _COLUMNS]
