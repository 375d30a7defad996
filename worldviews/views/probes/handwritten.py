"""The probes of programs, which are models that a user has written in Python on one of the four engines.

A probe looks inside a run, to supply the table of a simulation by hand and the page that steps through a run.
It reports to a *watcher* during the *window*, which is the stretch of time that the user asked to see.

The engine calls the probe's hooks, such as `ran`. The probe calls `note` to log a piece of the engine's work,
and `_report` to say that a routine, such as an event, is over and whether it made a *step*. A model file has
its steps defined by the rules. A program has no such rules, so here a step is any routine that writes a
record or is the first to run at a new time.

Three of the probes inherit from the probe of the kernel with the same world view. The process probe cannot,
since that kernel's probe relies on labels that only the kernel puts on its events.
"""

import math
from collections.abc import Callable
from heapq import nsmallest
from typing import Any

import simpy
from simpy.events import Condition

from worldviews.engines.base import Stop
from worldviews.engines.process import Alarm, Life
from worldviews.engines.processes.lifecycle import describe_event
from worldviews.engines.processes.simpy_extensions import process_name
from worldviews.engines.statistics import Tally, TimeWeighted
from worldviews.errors import key_path
from worldviews.programs.definition import describe_arguments
from worldviews.programs.figures import statistics_with_paths
from worldviews.runner import Runnable
from worldviews.stats.display import describe
from worldviews.trace.records import Names
from worldviews.views.probes.base import Pending, Probe, Watcher
from worldviews.views.probes.kernels import ActivityProbe, EventProbe, ThreePhaseProbe


class ProgramProbe(Probe):
    """What the probes of programs share. Here `self.kernel` is the object that runs the program."""

    _last_report_time = -math.inf  # the time of the previous routine

    def subject_text(self, subject: Any) -> str:
        return describe_arguments(subject)

    def state(self) -> dict[str, float]:
        """Return the present figures of the statistics that the program returned, by their column headings.

        A `TimeWeighted` called `queue` gives its value as "queue" and its area as "∫queue". A `Tally` called
        `wait` gives its count as "N wait" and its sum as "Σwait".
        """
        state: dict[str, float] = {}
        for path, statistic in statistics_with_paths(self.kernel.returned):
            name = key_path(path)
            if isinstance(statistic, TimeWeighted):
                state |= {name: statistic.value, f"∫{name}": statistic.area}
            elif isinstance(statistic, Tally):
                state |= {f"N {name}": statistic.count, f"Σ{name}": statistic.total}
        return state

    def _install_driver(self) -> None:
        """Make the program call `_drive` in place of running its engine straight to the end."""
        self.kernel.driver = self._drive

    def _drive(self, run_to: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        """Run to the end of the window. Then check whether the program has ended by itself."""
        super()._drive(run_to, until, stop)
        # If the program called `halt` in the middle of a step, the records of that step are unreported.
        if self._has_written():
            self._report("halt", None)
        if self.engine.halted or not self._has_a_timer():
            self.ended = True

    def _has_a_timer(self) -> bool:
        earliest, _ = self.pending(1)
        return any(item.time < math.inf for item in earliest)

    def _made_a_step(self, name: str) -> bool:
        clock_moved = self.now > max(self._last_report_time, 0)  # The clock starts at 0.
        return clock_moved or self._has_written()

    def _report(self, name: str, subject: Any) -> None:
        super()._report(name, subject)
        self._last_report_time = self.now


class _EventProgramProbe(ProgramProbe, EventProbe):
    def ran(self, item: Any) -> None:
        # `EventProbe` marks an event that wrote no record as having run in vain. That would be wrong here,
        # because a program's event may change its variables without writing a record.
        self._report(item.name, item.subject)


class _ActivityProgramProbe(ProgramProbe, ActivityProbe):
    def _cell_name(self, row: Any, position: int) -> str:
        """Return the index of a time cell in its row, unless it is the only cell there."""
        return str(position) if len(row) > 1 else ""


class _ThreePhaseProgramProbe(ProgramProbe, ThreePhaseProbe):
    pass


class _ProcessProgramProbe(ProgramProbe):
    """The probe of a program of processes.

    One step may take several SimPy events, because processes resume one another by *hand-overs*, which are
    events without delay. The probe counts the hand-overs that are scheduled and have not yet run. When none
    is left, the step is over, and it is named after the first process that ran in it.
    """

    holds = "suspended processes"  # what this world view calls the items that `pending` returns
    needs_hooks_from_start = True  # Processes and timers from before the window must be known too.

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        self._hand_overs = 0
        self._first_process: str | None = None  # in the step that is under way
        # The engine lists the processes from `engine.start`, but not those from SimPy's own `env.process`.
        self._simpy_processes: list[simpy.Process] = []

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        self._names = Names.of(model)
        super().watch(model, watcher, start, end)

    def created(self, process: simpy.Process) -> None:
        self._simpy_processes.append(process)  # The program has called `env.process`.

    def listed(self, item: Any, immediate: bool) -> None:
        if immediate:  # A hand-over has been scheduled.
            self._hand_overs += 1

    def due(self, item: Any, immediate: bool) -> None:
        if immediate:  # A hand-over is about to run.
            self._hand_overs -= 1

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        """Note that the process with the generator `life` has started, resumed, been interrupted or ended."""
        if not name:
            name = getattr(life, "__name__", "a process")
        if self._first_process is None:
            self._first_process = name
        kind, _, number = name.partition(" ")  # as in "customer 3"
        self.note(verb, kind, number)

    def answered(self, answer: Any, woke: bool) -> None:
        """Note that the engine has called `answer` to wake a waiting process, and whether it woke any."""
        # `answer` is usually a method of a resource, but a program's own signal may have a plain function.
        resource = getattr(answer, "__self__", None)
        owner = getattr(resource, "name", "a signal")
        self.note("answered" if woke else "in vain", "grants a unit", owner)

    def ran(self, item: Any) -> None:
        """After each SimPy event, report the step if it is over and in the window."""
        if self._hand_overs:
            return
        first = self._first_process
        self._first_process = None
        if not self.in_window:
            return
        if first is not None:
            self._report(first, None)
        elif self._has_written():
            self._report(self._first_record_in_words(), None)

    def _first_record_in_words(self) -> str:
        """Name a step in which no process runs, as when SimPy grants a request that has waited."""
        self._flush_records()  # Now `_unreported` has all the records of this step, in batches.
        first_batch = self._unreported[0]
        first_record = next(first_batch.named(self._names))
        return describe(first_record)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        """Return the `most` processes that are due first, or all of them, and the number that are alive."""
        self._simpy_processes = [process for process in self._simpy_processes if process.is_alive]
        alive = [*self.engine.suspended(), *self._simpy_processes]
        if most is None:
            most = len(alive)
        pending = []
        for process in nsmallest(most, alive, key=lambda process: _due_time(process.target)):
            name = process_name(process)
            awaited = process.target  # the SimPy event that the process has yielded
            waits_for = describe_event(awaited)
            pending.append(Pending(_due_time(awaited), "resume", name, process=name, waits_for=waits_for))
        return pending, len(alive)


def _due_time(event: Any) -> float:
    """Return the time at which the timer behind a SimPy event runs out, or `inf` if it has no timer."""
    if isinstance(event, Condition) and not event.triggered:
        # An `any_of` is due with its earliest part, and an `all_of` with its latest.
        times = [_due_time(part) for part in event._events if not part.processed]
        if event._evaluate is Condition.any_events:
            return min(times, default=math.inf)
        return max(times, default=math.inf)
    # While hooks are attached, the engine gives each timed event a `timer`, which is a time or an alarm.
    timer = getattr(event, "timer", math.inf)
    return float(timer.time if isinstance(timer, Alarm) else timer)


# The keys are the world views.
PROGRAM_PROBES: dict[str, type[ProgramProbe]] = {
    "event": _EventProgramProbe,
    "activity": _ActivityProgramProbe,
    "three-phase": _ThreePhaseProgramProbe,
    "process": _ProcessProgramProbe,
}
