"""Probes of a hand-written program. Its steps are those that move the clock or write a record."""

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
    """What the probes of programs share. Their `kernel` is one run of a program."""

    _last_step_time = -math.inf

    def subject(self, subject: Any) -> str:
        return describe_arguments(subject)

    def state(self) -> dict[str, float]:
        """The value and the area of each level that it returns, and the count and sum of each tally."""
        state: dict[str, float] = {}
        for path, statistic in statistics_with_paths(self.kernel.returned):
            name = key_path(path)
            if isinstance(statistic, TimeWeighted):
                state |= {name: statistic.value, f"∫{name}": statistic.area}
            elif isinstance(statistic, Tally):
                state |= {f"N {name}": statistic.count, f"Σ{name}": statistic.total}
        return state

    def _take_control(self) -> None:
        self.kernel.driver = self._drive

    def _drive(self, run: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        super()._drive(run, until, stop)
        if self._has_written():  # A halt has cut a step short.
            self._report("halt", None)
        if self.engine.halted or not self._has_a_timer():
            self.ended = True

    def _has_a_timer(self) -> bool:
        earliest, _ = self.pending(1)
        return any(item.time < math.inf for item in earliest)

    def _made_a_step(self, name: str) -> bool:
        clock_moved = self.now > max(self._last_step_time, 0)  # The clock starts at 0.
        return clock_moved or self._has_written()

    def _report(self, name: str, subject: Any) -> None:
        super()._report(name, subject)
        self._last_step_time = self.now


class _EventProgramProbe(ProgramProbe, EventProbe):
    def ran(self, item: Any) -> None:
        # A program's event may change its state without a record, so none is marked as run in vain.
        self._report(item.name, item.subject)


class _ActivityProgramProbe(ProgramProbe, ActivityProbe):
    def _cell_name(self, row: Any, position: int) -> str:
        return str(position) if len(row) > 1 else ""


class _ThreePhaseProgramProbe(ProgramProbe, ThreePhaseProbe):
    pass


class _ProcessProgramProbe(ProgramProbe):
    """A step is over when no hand-over between processes is left, and is named after its first process."""

    holds = "suspended processes"
    from_the_start = True

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        self._hand_overs = 0
        self._first_process: str | None = None  # in the step that is under way
        self._simpy_processes: list[simpy.Process] = []  # The engine lists only those from its `start`.

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        self._names = Names.of(model)
        super().watch(model, watcher, start, end)

    def created(self, process: simpy.Process) -> None:
        self._simpy_processes.append(process)

    def listed(self, item: Any, immediate: bool) -> None:
        if immediate:
            self._hand_overs += 1

    def due(self, item: Any, immediate: bool) -> None:
        if immediate:
            self._hand_overs -= 1

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        if not name:
            name = getattr(life, "__name__", "a process")
        if self._first_process is None:
            self._first_process = name
        kind, _, number = name.partition(" ")
        self.note(verb, kind, number)

    def answered(self, answer: Any, woke: bool) -> None:
        resource = getattr(answer, "__self__", None)  # A program may answer a signal with a plain function.
        owner = getattr(resource, "name", "a signal")
        self.note("answered" if woke else "in vain", "grants a unit", owner)

    def ran(self, item: Any) -> None:
        if self._hand_overs:
            return
        first = self._first_process
        self._first_process = None
        if not self.noting:
            return
        if first is not None:
            self._report(first, None)
        elif self._has_written():
            self._report(self._first_record_in_words(), None)

    def _first_record_in_words(self) -> str:
        """The name of a step in which no process runs, as when SimPy grants a request that has waited."""
        self.system.log.flush()
        return describe(next(self._unreported[0].named(self._names)))

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        self._simpy_processes = [process for process in self._simpy_processes if process.is_alive]
        alive = [*self.engine.suspended(), *self._simpy_processes]
        if most is None:
            most = len(alive)
        pending = []
        for process in nsmallest(most, alive, key=lambda process: _due(process.target)):
            name = process_name(process)
            pending.append(
                Pending(_due(process.target), "resume", name, name, describe_event(process.target))
            )
        return pending, len(alive)


def _due(event: Any) -> float:
    """When the timer behind `event` runs out, or `inf` if it has none."""
    if isinstance(event, Condition) and not event.triggered:
        # An `any_of` is due with its earliest part, and an `all_of` with its latest.
        times = [_due(part) for part in event._events if not part.processed]
        if event._evaluate is Condition.any_events:
            return min(times, default=math.inf)
        return max(times, default=math.inf)
    timer = getattr(event, "timer", math.inf)  # The engine's hooks put a time or an alarm there.
    return float(timer.time if isinstance(timer, Alarm) else timer)


PROGRAM_PROBES: dict[str, type[ProgramProbe]] = {
    "event": _EventProgramProbe,
    "activity": _ActivityProgramProbe,
    "three-phase": _ThreePhaseProgramProbe,
    "process": _ProcessProgramProbe,
}
