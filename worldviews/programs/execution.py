"""One run of one program. Start at `Execution.run`.

A program is a user's function that builds a model on an engine and returns its statistics, without running
it. `Execution` calls the function, runs the engine, resets the statistics at the end of the warm-up, and
reads them at the end.

The *tools*, such as `compare` and `table`, are written for kernels, the simulators that run a model file. So
an `Execution` has a kernel's `run`, `engine` and `system`. The program writes records to its own log, and the
execution passes them on in chunks to the tool's `HarnessRecorder`.

A tool may pause the run on the way, by setting a *driver*. That is a function which is called as
`driver(advance, until, stop)`, and calls `advance(time)` as often as it likes.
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
from worldviews.programs.figures import check_statistics, figures_of, statistics_with_paths
from worldviews.programs.global_state import GlobalState, copy_sharing_generators
from worldviews.programs.other_environments import OtherEnvironments
from worldviews.programs.siblings import Siblings
from worldviews.streams import Clock, Streams
from worldviews.trace.recorder import Recorder as HarnessRecorder
from worldviews.trace.records import Records

if TYPE_CHECKING:
    from worldviews.programs.definition import Program

OPEN_STEPS = 2_000_000  # A run without `until` that takes more steps than this is refused as endless.

_VIEWS_WITH_CONDITIONS = ("activity", "three-phase")
_ADVICE_ON_RUNNING = "leave that to the harness, and give the end as in @worldviews.program(view, until=100)"


class Execution:
    """Makes an engine and a log, has `program` build its model on them, and runs it.

    `parameters` are the program's keyword arguments. `siblings` are the modules in the folder of the
    program's file, which it may import.
    """

    def __init__(self, program: "Program", parameters: Mapping[str, Any], siblings: Siblings | None = None):
        self.program = program
        self.engine = program.new_engine()
        self.returned: Any = None
        """What the program has returned: its live statistics, in nested dicts."""
        self.on_built: Callable[[], object] = lambda: None
        """Called once the model is built, before it runs."""
        self.driver: Driver | None = None
        """A tool that shows only part of a run sets this, to advance the run itself. No summary is made."""
        self._parameters = parameters
        self._siblings = siblings
        self._log = Recorder(self.engine)
        self.system = _System(self._log)
        self._env = getattr(self.engine, "env", None)  # Only the process engine has a SimPy environment.
        # This catches a program that builds its model on a SimPy environment of its own, which never runs.
        self._other_environments = OtherEnvironments(self._env, self._log._count)
        self._summary: dict[str, Any] = {}
        self._steps_left = math.inf  # before the run is refused as endless
        self._until: float | None = None
        self._warmup = 0.0
        self._warming_up = False
        self._resume_time: float | None = None  # See `_run_engine_with_conditions`.
        if program.view == "process":
            self.engine.warns_of_deadlock = False  # The summary reports a deadlock instead.

    def run(self, model: Any, streams: Streams, recorder: HarnessRecorder) -> None:
        """Build the model and run it.

        `model` is the `Programs` object, which stands where a kernel gets a model file. It has the run's
        `until` and `warmup`, and the `names` of the events, stations and sources that records refer to.
        """
        engine = self.engine
        self._log._send_to(model.names, partial(self._write_to_harness, recorder))
        self._steps_left = OPEN_STEPS if model.until is None else math.inf
        self._until = model.until
        self._warmup = model.warmup
        self._warming_up = model.warmup > 0
        with self._isolated(streams):
            self._build(streams)
            self.on_built()
            engine.heartbeat = partial(self._heartbeat, engine.heartbeat)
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
        """Build the model but do not run it, and return a summary that shows which statistics it has."""
        streams = Streams(model.seed, replication=0, generator=model.generator)
        with self._isolated(streams):
            self._build(streams)
            return {"end": None, "statistics": figures_of(self.returned, None)}

    def _build(self, streams: Streams) -> None:
        """Call the program, and raise if it has made one of the mistakes that show before the run."""
        # Lists and dicts are copied, so that what one run does to them does not show in the next.
        parameters = {
            key: copy_sharing_generators(value) if isinstance(value, list | dict) else value
            for key, value in self._parameters.items()
        }
        # A program must not run its own model. `engine.run` calls the engine's driver, so a driver that
        # raises forbids it until the program has returned. SimPy's `env.run` stays forbidden.
        if isinstance(self._env, Environment):
            self._env.before_run = _refuse_env_run
        original_driver = self.engine.driver
        self.engine.driver = _refuse_engine_run
        try:
            self.returned = self.program(self.engine, streams, self._log, **parameters)
            self._other_environments.check_after_build(self.engine)
            if 0 < self._warmup <= self.engine.now:  # Only `env.step` can have moved the clock.
                raise SimulationError(
                    f"it calls env.step, and so runs past the warm-up; {_ADVICE_ON_RUNNING}"
                )
            check_statistics(self.returned)
        except Exception as error:
            raise located_error(error, now=0, place=f"program {self.program.name}") from error
        self.engine.driver = original_driver

    def _advance(self, until: float | None, stop: None = None) -> None:
        """Run on through `until`, and reset the statistics if the warm-up ends on the way.

        A driver may call this many times, and the trajectory is the same however often the run pauses.
        Drivers also pass a stop condition, but a program has none.
        """
        engine = self.engine
        if self._warming_up and self._warmup <= finite_end(until):  # `None` becomes the largest float.
            # What happens at the very time `warmup` is counted, as it is for a model file. So pause at the
            # float just before, and reset before the steps of that instant run.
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
            engine.run(until, pause=True)  # This keeps its processes alive until `_isolated` closes it.
        elif self.program.view in _VIEWS_WITH_CONDITIONS:
            self._run_engine_with_conditions(until)
        else:
            engine.run(until)

    def _run_engine_with_conditions(self, until: float | None) -> None:
        """Run an activity or three-phase engine, so that a pause does not change the trajectory.

        These engines begin each `run` by testing their conditions. Say that a run pauses at 10, between
        steps at 8 and 12. A condition such as `now > 9` would then start its action at 10, but at 12 in an
        unbroken run. So each pause notes the time of the next step in `_resume_time`, and the run goes on
        from there. Before the first pause it is `None`.
        """
        engine = self.engine
        if self._resume_time is not None:
            if self._resume_time > finite_end(until):  # Nothing is due by `until`, so only the clock moves.
                if until is not None and until < NEVER:
                    engine._move_clock(until)
                return
            engine._move_clock(self._resume_time)
        engine.run(until)
        is_pause = finite_end(until) < finite_end(self._until)
        # Search for the next time only at a pause. At the end of the run, the search would needlessly add to
        # the engine's work, which `compare --cost` counts.
        self._resume_time = engine._next_time() if is_pause else NEVER

    def _reset_statistics(self) -> None:
        """Reset every statistic that the run has made, and every one that the program has returned.

        A returned statistic may be older than the run, as when it was made at the top of a module.
        """
        for statistic in list(self._global_state.statistics):
            statistic.reset()
        for _, statistic in statistics_with_paths(self.returned):
            if hasattr(statistic, "reset"):  # A function that computes a figure has nothing to reset.
                statistic.reset()

    def _summarize(self) -> dict[str, Any]:
        engine = self.engine
        if engine.halted:
            ended_by = "halt"
        elif self._until is None:
            ended_by = "empty"
        else:
            ended_by = "until"
        summary = {
            "warmup": self._warmup,
            "end": engine.now,
            "ended_by": ended_by,
            "records": self._log._count(),
            "statistics": figures_of(self.returned, engine.now),
        }
        deadlock = engine.deadlock() if self.program.view == "process" else []
        if deadlock:
            summary["deadlock"] = deadlock_summary(deadlock, engine.now)
        return summary

    def _write_to_harness(self, recorder: HarnessRecorder, records: Records) -> None:
        # `compare` runs programs in turns, and may switch to another while it takes these records. So the
        # program's global state, such as that of `random`, is put aside during the call.
        with self._global_state.given_back():
            recorder.write(records)

    def _heartbeat(self, programs_heartbeat: Callable[[], object] | None) -> None:
        """Pass the records on, and raise if the run seems endless. The engine calls this between batches.

        `programs_heartbeat` is the function that the program itself had set as the heartbeat, if any.
        """
        # No step is under way now, so it is safe for the harness to suspend the run.
        self._log._flush()
        self._steps_left -= STEPS_PER_BATCH
        if self._steps_left < 0:
            raise SimulationError(
                f"at time {self.engine.now:.15g}, {self.program.name} has not ended after "
                f"{OPEN_STEPS:,} steps; set until (a distant one, if it halts by itself)"
            )
        if programs_heartbeat is not None:
            programs_heartbeat()

    @contextmanager
    def _isolated(self, streams: Streams) -> Iterator[None]:
        """Give the program its own global state, such as that of `random`, for the length of the block.

        Afterwards, pass on the last records, end the processes, and add the user's line to any error.
        """
        self._global_state = GlobalState(streams, self._siblings, self._other_environments)
        with self._global_state.in_force():
            try:
                yield
                self._log._flush()
            except ModelError as error:
                self._log._flush()  # The records up to an error can still be compared and shown.
                raise _with_users_line(error) from error.__cause__
            finally:
                if self.program.view == "process":
                    # Closing runs the processes' `finally` blocks. An error in those must not hide the result
                    # of the run, or the error with which it has failed.
                    with suppress(SimulationError):
                        self.engine.close()


class _System:
    """What the tools read of a kernel's `system`, for a program: the unit of its clock, and its log."""

    def __init__(self, log: Recorder):
        self.clock = Clock()  # A program's engine keeps time in the model's own unit.
        self.log = _KernelStyleLog(log)


class _KernelStyleLog:
    """Gives a program's log the two methods that the tools call on a kernel's."""

    def __init__(self, log: Recorder):
        self._log = log

    def __len__(self) -> int:
        return self._log._count()

    def flush(self) -> None:
        self._log._flush()


def _refuse_engine_run(*_: object) -> NoReturn:
    raise SimulationError(f"it calls engine.run, but a program must not run the engine; {_ADVICE_ON_RUNNING}")


def _refuse_env_run() -> NoReturn:
    raise SimulationError(f"it calls env.run, but a program must not run the engine; {_ADVICE_ON_RUNNING}")


def _with_users_line(error: ModelError) -> ModelError:
    """Return `error` with the file and line at which the user's own code led to it, if there is one."""
    frames = list(traceback.walk_tb(getattr(error.__cause__, "__traceback__", None)))
    for frame, line in reversed(frames):
        file = frame.f_code.co_filename
        module = frame.f_globals.get("__name__", "")
        is_library = module.startswith(("worldviews.", "simpy.")) or "site-packages" in file
        if not is_library:
            return type(error)(f"{error.problem} ({file}, line {line})", error.path, error.file, error.value)
    return error
