"""One run of one program. To the tools it is a kernel.

The program only builds its model. `Execution` runs the engine, resets the statistics at the warm-up, passes
the records on, and reads the statistics at the end.
"""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

from worldviews.engines.base import NEVER, STEPS_PER_BATCH, Driver, finite_end, located_error
from worldviews.engines.processes.deadlock import deadlock_summary
from worldviews.engines.processes.simpy_extensions import Environment
from worldviews.engines.recorder import Recorder
from worldviews.errors import ModelError, SimulationError
from worldviews.programs.figures import figures, statistics_with_paths
from worldviews.programs.global_state import GlobalState, copy_sharing_generators
from worldviews.programs.other_environments import OtherEnvironments
from worldviews.programs.siblings import Siblings
from worldviews.streams import Clock, Streams
from worldviews.trace.recorder import Recorder as Trajectory
from worldviews.trace.records import Records

if TYPE_CHECKING:
    from worldviews.programs.definition import Program

OPEN_STEPS = 2_000_000  # a run without `until` that goes on for longer is taken to be endless

_SCANNING_VIEWS = ("activity", "three-phase")
_LEAVE_THE_RUN = "leave that to the harness, and give the end as in @worldviews.program(view, until=100)"


class _CountOfRecords:
    """Makes a program's log look like a kernel's to the probes: it has a length, and can be flushed."""

    def __init__(self, log: Recorder):
        self._log = log

    def __len__(self) -> int:
        return self._log._count()

    def flush(self) -> None:
        self._log._flush()


class _Books:
    """What the probes and `--cost` read of a kernel's books: the clock's unit, and the log."""

    def __init__(self, log: Recorder):
        self.clock = Clock()
        self.log = _CountOfRecords(log)


class Execution:
    """Makes the engine and the log, has the program build its model on them, and runs it."""

    def __init__(self, program: "Program", parameters: Mapping[str, Any], siblings: Siblings | None = None):
        self.program = program
        self.engine = program.new_engine()
        self.returned: Any = None
        """The statistics as the program returned them."""
        self.on_built: Callable[[], object] = lambda: None
        """Called once the model is built, before it runs."""
        self.driver: Driver | None = None
        """If set, this drives the whole run, as a probe does. It may stop early, so no summary is made."""
        self._parameters = parameters
        self._siblings = siblings
        self._log = Recorder(self.engine)
        self.system = _Books(self._log)
        self._other_environments = OtherEnvironments(getattr(self.engine, "env", None), self._log._count)
        self._summary: dict[str, Any] = {}
        self._steps_left = math.inf
        self._until: float | None = None
        self._warmup = 0.0
        self._warming_up = False
        self._next_instant: float | None = None  # where a scanning engine that has paused goes on
        if program.view == "process":
            self.engine.warns_of_deadlock = False  # The summary reports a deadlock instead.

    def run(self, model: Any, streams: Streams, recorder: Trajectory) -> None:
        engine = self.engine
        self._log._send_to(model.names, partial(self._pass_on, recorder))
        self._steps_left = OPEN_STEPS if model.until is None else math.inf
        self._until = model.until
        self._warmup = model.warmup
        self._warming_up = model.warmup > 0
        with self._running(streams):
            self._build(streams)
            self.on_built()
            engine.heartbeat = partial(self._beat, engine.heartbeat)
            if self.driver is not None:
                self.driver(self._advance, model.until, None)
            else:
                self._advance(model.until)
            self._other_environments.check_after_run()
            if self.driver is None:
                self._summary = self._summarize()

    def summary(self) -> dict[str, Any]:
        """The statistics of the run that has ended."""
        return self._summary

    @property
    def drew_globally(self) -> bool:
        """Whether the run that has ended drew from `random` or `numpy.random`."""
        return self._global_state.drew

    def summary_without_running(self, model: Any) -> dict[str, Any]:
        """A summary with the keys that a run would give, for which the model is built but not run."""
        streams = Streams(model.seed, 0, model.generator)
        with self._running(streams):
            self._build(streams)
            return {"end": None, "statistics": figures(self.returned, None)}

    def _build(self, streams: Streams) -> None:
        """Call the program. Until it returns, the engine and its environment refuse to run."""
        # Lists and dicts are copied, so that what one run does to them does not show in the next.
        parameters = {
            key: copy_sharing_generators(value) if isinstance(value, list | dict) else value
            for key, value in self._parameters.items()
        }
        env = getattr(self.engine, "env", None)
        if isinstance(env, Environment):
            env.before_run = _refuse_env_run
        driver = self.engine.driver
        self.engine.driver = _refuse_engine_run
        try:
            self.returned = self.program(self.engine, streams, self._log, **parameters)
            self._other_environments.check_after_build(self.engine)
            if 0 < self._warmup <= self.engine.now:
                raise SimulationError(f"it calls env.step, and so runs past the warm-up; {_LEAVE_THE_RUN}")
            list(
                statistics_with_paths(self.returned)
            )  # This refuses what is no statistic before the run, not after it.
        except Exception as error:
            raise located_error(error, 0, f"program {self.program.name}") from error
        self.engine.driver = driver

    def _advance(self, until: float | None, stop: None = None) -> None:
        """Run on through `until`. The trajectory is the same however often the run pauses on the way."""
        engine = self.engine
        if self._warming_up and self._warmup <= finite_end(until):
            # What happens at the very time of the warm-up counts, as it does in a model file.
            self._run_engine(math.nextafter(self._warmup, 0))
            if not engine.halted:
                engine._move_clock(self._warmup)
            self._reset_statistics()
            self._warming_up = False
        self._run_engine(until)

    def _run_engine(self, until: float | None) -> None:
        engine = self.engine
        if engine.halted:
            return
        if self.program.view == "process":
            engine.run(until, pause=True)  # it is closed once its statistics have been read
        elif self.program.view in _SCANNING_VIEWS:
            self._run_scanning_engine(until)
        else:
            engine.run(until)

    def _run_scanning_engine(self, until: float | None) -> None:
        """Run on from the next instant at which something is due, not from where the engine has paused.

        Such an engine begins each run by testing its conditions. A test at the time of the pause would be
        one that an unbroken run does not make, and it might succeed.
        """
        engine = self.engine
        if self._next_instant is not None:
            if self._next_instant > finite_end(until):
                if until is not None and until < NEVER:
                    engine._move_clock(until)
                return
            engine._move_clock(self._next_instant)
        engine.run(until)
        if finite_end(until) < finite_end(self._until):  # This is only a pause.
            self._next_instant = engine._next_time()
        else:
            self._next_instant = NEVER  # The run is over. `--cost` would count a search for the next time.

    def _reset_statistics(self) -> None:
        for statistic in list(self._global_state.statistics):
            statistic.reset()
        for _, returned in statistics_with_paths(
            self.returned
        ):  # one of these may have been made before the run
            if hasattr(returned, "reset"):
                returned.reset()

    def _summarize(self) -> dict[str, Any]:
        engine = self.engine
        if engine.halted:
            ended_by = "halt"
        elif self._until is None:
            ended_by = "empty"
        else:
            ended_by = "until"
        found = {
            "warmup": self._warmup,
            "end": engine.now,
            "ended_by": ended_by,
            "records": self._log._count(),
            "statistics": figures(self.returned, engine.now),
        }
        deadlock = engine.deadlock() if self.program.view == "process" else []
        if deadlock:
            found["deadlock"] = deadlock_summary(deadlock, engine.now)
        return found

    def _pass_on(self, recorder: Trajectory, records: Records) -> None:
        with self._global_state.given_back():  # the harness may run another program meanwhile
            recorder.write(records)

    def _beat(self, own: Callable[[], object] | None) -> None:
        """The engine's heartbeat. `own` is the one that the program has set, if any."""
        # Records are passed on only here, between steps, where the harness can safely suspend the run.
        self._log._flush()
        self._steps_left -= STEPS_PER_BATCH
        if self._steps_left < 0:
            raise SimulationError(
                f"at time {self.engine.now:.15g}, {self.program.name} has not ended after "
                f"{OPEN_STEPS:,} steps; set until (a distant one, if it halts by itself)"
            )
        if own is not None:
            own()

    @contextmanager
    def _running(self, streams: Streams) -> Iterator[None]:
        """Give the program its own global state for the block.

        Afterwards, pass on the last records, end the processes, and add the user's line to any error.
        """
        self._global_state = GlobalState(streams, self._siblings, self._other_environments)
        with self._global_state.in_force():
            try:
                yield
                self._log._flush()
            except ModelError as error:
                self._log._flush()
                raise _located(error) from error.__cause__
            finally:
                if self.program.view == "process":
                    # The run is over, and its first error is the one to report.
                    with suppress(SimulationError):
                        self.engine.close()


def _refuse_engine_run(*_: object) -> NoReturn:
    raise SimulationError(f"it calls engine.run, but a program must not run the engine; {_LEAVE_THE_RUN}")


def _refuse_env_run() -> NoReturn:
    raise SimulationError(f"it calls env.run, but a program must not run the engine; {_LEAVE_THE_RUN}")


def _located(error: ModelError) -> ModelError:
    """`error` with the innermost line of the user's own code that led to it."""
    frames = list(traceback.walk_tb(getattr(error.__cause__, "__traceback__", None)))
    for frame, line in reversed(frames):
        file = frame.f_code.co_filename
        module = frame.f_globals.get("__name__", "")
        is_library = module.startswith(("worldviews.", "simpy.")) or "site-packages" in file
        if not is_library:
            return type(error)(f"{error.problem} ({file}, line {line})", error.path, error.file, error.value)
    return error
