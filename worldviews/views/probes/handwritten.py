"""Probes of a hand-written program. Its steps are those that move the clock or write a record."""

import math
from collections.abc import Callable
from heapq import nsmallest
from typing import Any

import simpy
from simpy.events import Condition

from worldviews.engines.base import Stop
from worldviews.engines.process import Life
from worldviews.engines.processes.environment import process_name
from worldviews.engines.processes.lifecycle import in_words
from worldviews.engines.statistics import Tally, TimeWeighted
from worldviews.errors import key_path
from worldviews.programs.figures import leaves
from worldviews.programs.marking import arguments_of
from worldviews.runner import Runnable
from worldviews.stats.display import describe
from worldviews.trace.records import Names
from worldviews.views.probes.base import Pending, Probe, Watcher
from worldviews.views.probes.kernels import ActivityProbe, EventProbe, ThreePhaseProbe


class ProgramProbe(Probe):
    _stepped_at = -math.inf

    def subject(self, subject: Any) -> str:
        return arguments_of(subject)

    def state(self) -> dict[str, float]:
        """The value and the area of each level that it returns, and the count and sum of each tally."""
        state: dict[str, float] = {}
        for path, statistic in leaves(self.kernel.returned):
            name = key_path(path)
            if isinstance(statistic, TimeWeighted):
                state |= {name: statistic.value, f"∫{name}": statistic.area}
            elif isinstance(statistic, Tally):
                state |= {f"N {name}": statistic.count, f"Σ{name}": statistic.total}
        return state

    def _take_control(self) -> None:
        self.kernel.driver = self._run_in_two_legs

    def _run_in_two_legs(self, run: Callable[..., object], until: float | None, stop: Stop | None) -> None:
        super()._run_in_two_legs(run, until, stop)
        if self._has_written():  # a halt has cut a step short
            self._after("halt", None)
        self.ended |= self.engine.halted or not any(item.time < math.inf for item in self.pending(1)[0])

    def _made_a_step(self, name: str) -> bool:
        return self.now > max(self._stepped_at, 0) or self._has_written()

    def _after(self, name: str, subject: Any) -> None:
        super()._after(name, subject)
        self._stepped_at = self.now


class _Events(ProgramProbe, EventProbe):
    def ran(self, item: Any) -> None:
        self._after(item.name, item.subject)  # one that writes nothing need not have run in vain


class _Activities(ProgramProbe, ActivityProbe):
    def _cell(self, row: Any, index: int) -> str:
        return str(index) if len(row) > 1 else ""


class _Phases(ProgramProbe, ThreePhaseProbe):
    pass


class _Processes(ProgramProbe):
    holds = "suspended processes"
    from_the_start = True

    def __init__(self, kernel: Any):
        super().__init__(kernel)
        self._hand_overs = 0  # those under way: a step is over when none is left
        self._first: str | None = None  # the first process to run in the present step
        self._simpy_processes: list[simpy.Process] = []  # the engine lists only those that it has started

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        self._names = Names.of(model)
        super().watch(model, watcher, start, end)

    def created(self, process: simpy.Process) -> None:
        self._simpy_processes.append(process)

    def listed(self, item: Any, immediate: bool) -> None:
        self._hand_overs += immediate

    def due(self, item: Any, immediate: bool) -> None:
        self._hand_overs -= immediate

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        name = name or getattr(life, "__name__", "a process")
        self._first = self._first or name
        kind, _, number = name.partition(" ")
        self.note(verb, kind, number)

    def answered(self, answer: Any, woke: bool) -> None:
        owner = getattr(getattr(answer, "__self__", None), "name", "a signal")
        self.note("answered" if woke else "in vain", "grants a unit", owner)

    def ran(self, item: Any) -> None:
        if self._hand_overs:
            return
        first, self._first = self._first, None
        if not self.noting:
            return
        if first is not None:
            self._after(first, None)
        elif self._has_written():
            self._after(self._first_record_in_words(), None)

    def _first_record_in_words(self) -> str:
        """The name of a step in which no process runs, as when SimPy grants a request that has waited."""
        self.system.log.flush()
        return describe(next(self._fresh[0].named(self._names)))

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        self._simpy_processes = [process for process in self._simpy_processes if process.is_alive]
        alive = [*self.engine.suspended(), *self._simpy_processes]
        first = nsmallest(len(alive) if most is None else most, alive, lambda process: _due(process.target))
        pending = []
        for process in first:
            name = process_name(process)
            pending.append(Pending(_due(process.target), "resume", name, name, in_words(process.target)))
        return pending, len(alive)


def _due(event: Any) -> float:
    """When the timer behind `event` runs out, or `inf` if it has none."""
    if isinstance(event, Condition) and not event.triggered:
        times = [_due(part) for part in event._events if not part.processed]
        first_or_last = min if event._evaluate is Condition.any_events else max
        return first_or_last(times, default=math.inf)
    timer = getattr(event, "timer", math.inf)
    return float(getattr(timer, "time", timer))


PROGRAM_PROBES: dict[str, type[ProgramProbe]] = {
    "event": _Events,
    "activity": _Activities,
    "three-phase": _Phases,
    "process": _Processes,
}
