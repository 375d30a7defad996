"""The Python side of the compiled kernel: it feeds the loop with draws and memory, and takes its records."""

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

# For each column of a page, this has its type and its offset in bytes.
_COLUMNS = [
    (dtype, getattr(Page, name).offset) for name, dtype in zip(FIELD_KINDS[Page], DTYPES, strict=True)
]

# A model that keeps to these features, and gives its jobs no due dates, sets no `Rare` field that matters.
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
    """The compiled loop, or its version for `plain` models. All code is loaded now, so no run waits."""
    full = machine_code(advance, "the compiled kernel")
    for_plain_models = machine_code(advance, "its version for plain models", plain=True)
    tiered_posting.compile()  # the ledger's code, which computes a run's statistics
    return for_plain_models if plain else full


def _is_plain(model: Model) -> bool:
    has_due_dates = any(source.due is not None for source in model.sources.values())
    return features_of(model) <= _PLAIN_FEATURES and not has_due_dates


class CompiledKernel:
    """The loop comes back to Python after at most a chunk of records, which is when Ctrl-C is answered."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        idle = model.derived(_IdleSimulations)
        simulation = idle.take() or _BuiltSimulation(model, draws)
        simulation.run(draws, recorder)
        idle.give_back(simulation)


class _BuiltSimulation:
    """A model laid out in memory. It runs one replication at a time, and is as new after each."""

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
                if sim.written >= CHUNK:
                    pages.pass_on(recorder)
            recorder.write(pages.first(sim.written))
        finally:
            self._supplies.stop()

    def _answer_requests(self, clock: Clock, pages: "_Pages", recorder: Recorder) -> None:
        sim = self._sim
        requests = (Request * sim.requested).from_address(sim.requests)  # type: ignore[arg-type]
        for request in requests:
            try:
                self._supplies.handlers[request.supply]()
            except ModelError as error:
                # The step went on past the fault, so what it wrote from there on is left out.
                recorder.write(pages.first(request.written))
                problem = f"at time {clock.time(sim.now):.15g}, {error.problem}"
                raise ModelError(problem, error.path, error.file, error.value) from None


class _IdleSimulations:
    """The built simulations of one model that no run is using. Runs that overlap each get their own."""

    def __init__(self, model: Model | None = None):
        """`Model.derived` makes one of these for each model, and passes the model, which is not needed."""
        self._simulations: list[_BuiltSimulation] = []

    def take(self) -> _BuiltSimulation | None:
        try:
            return self._simulations.pop()
        except IndexError:
            return None

    def give_back(self, simulation: _BuiltSimulation) -> None:
        self._simulations.append(simulation)


class _Pages:
    """The memory that the loop writes records to, a chunk at a time."""

    def __init__(self, sim: Simulation, clock: Clock):
        self._sim = sim
        self._time = clock.time
        self._page = np.empty(sizeof(Page), np.uint8)
        self._previous_page: np.ndarray[Any, Any] | None = None  # held only so that it is not freed
        # Records are views of the page, so a higher count later means that a sink has kept some.
        self._own_references = sys.getrefcount(self._page)
        sim.set(page=self._page, full_page=self._page)

    def first(self, count: int) -> Records:
        """A copy of the first `count` records, so that a short trace does not hold on to a whole page."""
        times, *others = [column.copy() for column in self._columns(count)]
        return Records(self._time(times), *others)

    def pass_on(self, recorder: Recorder) -> None:
        """Give the recorder a full chunk, without a copy. The page is reused unless a sink has kept it."""
        recorder.write(self._records(CHUNK))
        self._sim.full_page = self._sim.page  # the loop moves the records beyond the chunk from there
        if sys.getrefcount(self._page) > self._own_references:
            # The old page must stay alive, since the loop has yet to copy the records beyond the chunk.
            self._previous_page = self._page
            self._page = np.empty_like(self._page)
            self._sim.set(page=self._page)

    def _records(self, count: int) -> Records:
        times, *others = self._columns(count)
        return Records(self._time(times), *others)

    def _columns(self, count: int) -> list[Any]:
        return [np.ndarray(count, dtype, self._page, offset) for dtype, offset in _COLUMNS]
