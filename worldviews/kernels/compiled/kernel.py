"""The Python side of the compiled kernel: it feeds the loop with draws and memory, and takes its records."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.kernels.compiled.building import build
from worldviews.kernels.compiled.jit.loading import machine_code
from worldviews.kernels.compiled.jit.structs import address
from worldviews.kernels.compiled.loop import advance
from worldviews.kernels.compiled.state import Request, Simulation
from worldviews.kernels.compiled.statistics.totals import CompiledTotals, load_totals
from worldviews.kernels.compiled.supplies import Supplies
from worldviews.model import Model
from worldviews.rules.terms import BASE_TERMS
from worldviews.streams import Clock, Draws
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, DTYPES, Records

_OVERRUN = 8  # more records than the step that fills a chunk can write


def load_code() -> Callable[[int], int]:
    """The compiled loop. The statistics are loaded with it, so that no run pays for a compile."""
    loop = machine_code(advance, "the compiled kernel")
    load_totals()
    return loop


class CompiledKernel:
    """The loop comes back to Python after at most a chunk of records, which is when Ctrl-C is answered."""

    understands = BASE_TERMS
    fast_totals = CompiledTotals

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        loop = load_code()
        with closing(Supplies()) as supplies:
            sim = build(model, draws, supplies)
            page = _Page(sim, draws.clock)
            while not loop(address(sim)):
                for request in (Request * sim.requested).from_address(sim.requests):  # type: ignore[arg-type]
                    try:
                        supplies.handlers[request.supply]()
                    except ModelError as error:
                        # The step went on past the fault, so what it wrote from there on is left out.
                        recorder.write(page.first(request.written))
                        problem = f"at time {draws.clock.time(sim.now):.15g}, {error.problem}"
                        raise ModelError(problem, error.path, error.file, error.value) from None
                sim.requested = 0
                if sim.written >= CHUNK:
                    recorder.write(page.turn())
            recorder.write(page.first(sim.written))


class _Page:
    """The columns that the loop writes to."""

    def __init__(self, sim: Simulation, clock: Clock):
        self._sim = sim
        self._clock = clock
        self._renew()

    def _renew(self) -> None:
        self._columns: list[Any] = [np.empty(CHUNK + _OVERRUN, dtype) for dtype in DTYPES]
        self._sim.records.point_at(self._columns)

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
        if self._clock.unit != 1:
            ticks[:] = self._clock.time(ticks)
        return Records.from_columns(ticks, *others)
