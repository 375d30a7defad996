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
from worldviews.kernels.compiled.state import Request, World
from worldviews.kernels.compiled.statistics.totals import CompiledTotals, load_totals
from worldviews.kernels.compiled.supplies import Supplies
from worldviews.model import Model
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

    fast_totals = CompiledTotals

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        loop = load_code()
        with closing(Supplies()) as supplies:
            world = build(model, draws, supplies)
            page = _Page(world, draws.clock)
            while not loop(address(world)):
                for request in (Request * world.requested).from_address(world.requests):  # type: ignore[arg-type]
                    try:
                        supplies.handlers[request.supply]()
                    except ModelError as error:
                        # The step went on past the fault, so what it wrote from there on is left out.
                        recorder.write(page.first(request.written))
                        problem = f"at time {draws.clock.time(world.now):.15g}, {error.problem}"
                        raise ModelError(problem, error.path, error.file, error.value) from None
                world.requested = 0
                if world.written >= CHUNK:
                    recorder.write(page.turn())
            recorder.write(page.first(world.written))


class _Page:
    """The columns that the loop writes to."""

    def __init__(self, world: World, clock: Clock):
        self._world = world
        self._clock = clock
        self._renew()

    def _renew(self) -> None:
        self._columns: list[Any] = [np.empty(CHUNK + _OVERRUN, dtype) for dtype in DTYPES]
        time, event, station, server, source, job = self._columns
        self._world.set(time=time, event=event, station=station, server=server, source=source, job=job)

    def first(self, count: int) -> Records:
        """A copy, so that a short trace does not hold on to a whole page."""
        ticks, *others = (column[:count].copy() for column in self._columns)
        return Records.from_columns(self._clock.time(ticks), *others)

    def turn(self) -> Records:
        """A full chunk, without a copy. What lies beyond it begins the next page."""
        full, extra = self._columns, self._world.written - CHUNK
        self._renew()
        for old, new in zip(full, self._columns, strict=True):
            new[:extra] = old[CHUNK : CHUNK + extra]
        self._world.written = extra
        ticks, *others = (column[:CHUNK] for column in full)
        if self._clock.unit != 1:
            ticks[:] = self._clock.time(ticks)
        return Records.from_columns(ticks, *others)
