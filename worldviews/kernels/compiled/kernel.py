"""The Python side of the compiled kernel: it feeds the loop with draws and memory, and takes its records."""

from collections.abc import Callable
from contextlib import closing
from math import inf
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.kernels.compiled.building import build
from worldviews.kernels.compiled.jit.loading import machine_code
from worldviews.kernels.compiled.jit.structs import address
from worldviews.kernels.compiled.loop import advance
from worldviews.kernels.compiled.state import Page, Request, Simulation
from worldviews.kernels.compiled.statistics.totals import CompiledTotals, load_totals
from worldviews.kernels.compiled.supplies import Supplies
from worldviews.model import Model
from worldviews.model.usage import not_understood
from worldviews.rules.terms import BASE_TERMS, terms
from worldviews.streams import Clock, Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, Records

_PAGE = np.dtype(Page)
# These only shape the draws.
_DRAWN = terms(source="profile last", profile="expected lengths repeat scale", duration="dist=sum,mixture of")
# A model that keeps to these, with finitely many servers, sets no `Rare` field that matters.
_PLAIN = (
    {term for term in BASE_TERMS if term.startswith(("top.", "duration."))}
    | _DRAWN
    | terms(source="interarrival first times batch limit priority to", station="service servers to")
)


def load_code(*, plain: bool = False) -> Callable[[int], int]:
    """The compiled loop. All other code is loaded with it, so that no run pays for a compile."""
    full = machine_code(advance, "the compiled kernel")
    short = machine_code(advance, "its version for plain models", plain=True)
    load_totals()
    return short if plain else full


def _is_plain(model: Model) -> bool:
    return not not_understood(model, _PLAIN) and all(x.servers < inf for x in model.stations.values())


class CompiledKernel:
    """The loop comes back to Python after at most a chunk of records, which is when Ctrl-C is answered."""

    understands = (
        BASE_TERMS
        | _DRAWN
        | terms(
            top="pools stocks jockeying",
            source="resident",
            station="take give rank balk shifts service_by_server",
            by_source="balk",
            shifts="servers lengths repeat job=finish,resume,restart,resample,scrap",
        )
    )
    fast_totals = CompiledTotals

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        loop = load_code(plain=model.derived(_is_plain))
        with closing(Supplies()) as supplies:
            sim = build(model, draws, supplies)
            pages = _Pages(sim, draws.clock)
            while not loop(address(sim)):
                for request in (Request * sim.requested).from_address(sim.requests):  # type: ignore[arg-type]
                    try:
                        supplies.handlers[request.supply]()
                    except ModelError as error:
                        # The step went on past the fault, so what it wrote from there on is left out.
                        recorder.write(pages.first(request.written))
                        problem = f"at time {draws.clock.time(sim.now):.15g}, {error.problem}"
                        raise ModelError(problem, error.path, error.file, error.value) from None
                if sim.written >= CHUNK:
                    recorder.write(pages.turn())
            recorder.write(pages.first(sim.written))


class _Pages:
    """The memory that the loop writes records to, a chunk at a time."""

    def __init__(self, sim: Simulation, clock: Clock):
        self._sim = sim
        self._clock = clock
        self._scales = clock.unit != 1
        self._renew()

    def _renew(self) -> None:
        page = np.empty(_PAGE.itemsize, np.uint8)
        self._sim.set(page=page)
        columns = page.view(_PAGE)[0]
        self._columns: list[Any] = [columns[name] for name in _PAGE.names or ()]

    def first(self, count: int) -> Records:
        """A copy, so that a short trace does not hold on to a whole page."""
        ticks, *others = (column[:count].copy() for column in self._columns)
        return Records.from_columns(self._clock.time(ticks), *others)

    def turn(self) -> Records:
        """A full chunk, without a copy. What lies beyond it begins the next page."""
        full, extra = self._columns, self._sim.written - CHUNK
        self._renew()
        for old, new in zip(full, self._columns, strict=True):
            new[:extra] = old[CHUNK : CHUNK + extra]
        self._sim.written = extra
        ticks, *others = (column[:CHUNK] for column in full)
        if self._scales:
            ticks[:] = self._clock.time(ticks)
        return Records(ticks, *others)
