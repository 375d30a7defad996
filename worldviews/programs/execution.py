"""One run of one program. To the tools it is a kernel."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import partial
from typing import Any

from worldviews.engines.base import STEPS_PER_BEAT, failure
from worldviews.engines.processes.deadlock import summary
from worldviews.engines.recorder import Recorder
from worldviews.errors import ModelError, SimulationError
from worldviews.programs.figures import figures, leaves
from worldviews.programs.marking import Program
from worldviews.streams import Clock, Streams
from worldviews.trace.recorder import Recorder as Trajectory

OPEN_STEPS = 2_000_000  # a run without `until` that goes on for longer is taken to be endless


class _Books:
    """What the probes and `--cost` read of a kernel's books: the clock's unit, and the log."""

    def __init__(self, log: Recorder):
        self.clock, self.log, self.flush = Clock(), self, log._flush
        self._count = log._count

    def __len__(self) -> int:
        return self._count()


class Execution:
    """Makes the engine and the log, has the program build its model on them, and runs it."""

    def __init__(self, program: Program, parameters: Mapping[str, Any]):
        self.program = program
        self.engine = program.new_engine()
        self.returned: Any = None
        """The statistics as the program returned them."""
        self.built: Callable[[], object] = lambda: None
        """Called once the model is built, before it runs."""
        self._parameters = parameters
        self._log = Recorder(self.engine)
        self.system = _Books(self._log)
        self._summary: dict[str, Any] = {}
        self.halted = False
        self._steps_left = math.inf
        self.engine.halt = partial(self._halt, self.engine.halt)
        if program.view == "process":  # it is closed once its statistics have been read
            self.engine.run = partial(self.engine.run, pause=True)
            self.engine._warn_of_deadlock = lambda: None  # its summary tells of one

    def run(self, model: Any, streams: Streams, recorder: Trajectory) -> None:
        engine = self.engine
        self._log._send_to(model.names, recorder.write)
        with self._running():
            self._build(streams)
            self.built()
            engine.heartbeat = partial(self._beat, engine.heartbeat)
            self._steps_left = OPEN_STEPS if model.until is None else math.inf
            if model.warmup:
                # What happens at the very time of the warm-up counts, as it does in a model file.
                engine.run(math.nextafter(model.warmup, 0))
                if not self.halted:
                    engine._move_clock(model.warmup)
                for _, statistic in leaves(self.returned):
                    getattr(statistic, "reset", lambda: None)()
            if not self.halted:
                engine.run(model.until)
            self._summary = {
                "warmup": model.warmup,
                "end": engine.now,
                "ended_by": "halt" if self.halted else "empty" if model.until is None else "until",
                "records": self._log._count(),
                "statistics": figures(self.returned, engine.now),
            }
            if self.program.view == "process" and (deadlock := engine.deadlock()):
                self._summary["deadlock"] = summary(deadlock, engine.now)

    def summary(self) -> dict[str, Any]:
        """The statistics of the run that has ended."""
        return self._summary

    def outline(self, model: Any) -> dict[str, Any]:
        """A summary with the keys that a run would give, for which the model is built but not run."""
        with self._running():
            self._build(Streams(model.seed, 0, model.generator))
            return {"end": None, "statistics": figures(self.returned, None)}

    def _build(self, streams: Streams) -> None:
        def refuse_to_run(*args: Any, **options: Any) -> None:
            raise SimulationError("it calls engine.run; leave that to the harness, and give it an until")

        run, self.engine.run = self.engine.run, refuse_to_run
        # A copy, or what one run does to a list among the settings would show in the next.
        parameters = {
            k: deepcopy(v) if isinstance(v, list | dict) else v for k, v in self._parameters.items()
        }
        try:
            self.returned = self.program(self.engine, streams, self._log, **parameters)
            list(leaves(self.returned))
        except Exception as error:
            raise failure(error, 0, f"program {self.program.name}") from error
        self.engine.run = run

    def _halt(self, halt: Callable[[], None]) -> None:
        halt()
        self.halted = True

    def _beat(self, own: Callable[[], object] | None) -> None:
        # Records are passed on only here, between steps, where the harness can safely suspend the run.
        self._log._flush()
        self._steps_left -= STEPS_PER_BEAT
        if self._steps_left < 0:
            raise SimulationError(
                f"at time {self.engine.now:.15g}, {self.program.name} has not ended after "
                f"{OPEN_STEPS:,} steps; set until (a distant one, if it halts by itself)"
            )
        if own is not None:
            own()

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Pass on the last records, end the processes, and say on which line a mistake was made."""
        try:
            yield
            self._log._flush()
        except ModelError as error:
            self._log._flush()
            raise _located(error) from error.__cause__
        finally:
            with suppress(SimulationError):  # the run is over, and its first error is the one to report
                getattr(self.engine, "close", lambda: None)()


def _located(error: ModelError) -> ModelError:
    frames = list(traceback.walk_tb(getattr(error.__cause__, "__traceback__", None)))
    for frame, line in reversed(frames):
        file = frame.f_code.co_filename
        if (
            not frame.f_globals.get("__name__", "").startswith(("worldviews.", "simpy."))
            and "site-packages" not in file
        ):
            return type(error)(f"{error.problem} ({file}, line {line})", error.path, error.file, error.value)
    return error
