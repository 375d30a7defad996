"""Probes of a hand-written program. Its steps are those that move the clock or write a record."""

import math
from collections.abc import Callable
from heapq import nsmallest
from typing import Any

from worldviews.engines.base import Stop
from worldviews.engines.process import Life
from worldviews.engines.statistics import Tally, TimeWeighted
from worldviews.errors import key_path
from worldviews.programs.figures import leaves
from worldviews.programs.marking import arguments_of
from worldviews.runner import Runnable
from worldviews.views.probes.activity import ActivityProbe
from worldviews.views.probes.base import Pending, Probe, Watcher
from worldviews.views.probes.event import EventProbe, ThreePhaseProbe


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

    def watch(self, model: Runnable, watcher: Watcher, start: float = 0.0, end: float | None = None) -> None:
        super().watch(model.replace(warmup=0) if model.warmup else model, watcher, start, end)

    def _run_in_two_legs(
        self, run: Callable[..., object], until: float | None, stop: Stop | None = None
    ) -> None:
        def leg(time: float, stop: Stop | None) -> None:
            if not self.kernel.halted:
                run(time)

        super()._run_in_two_legs(leg, math.inf if until is None else until, stop)
        if self._has_written():  # a halt has cut a step short
            self._after("halt", None)
        self.ended |= self.kernel.halted or not any(item.time < math.inf for item in self.pending(1)[0])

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
    _hand_overs = 0  # those under way: a step is over when none is left
    _first: str | None = None  # the first process to run in the present step

    def listed(self, item: Any, immediate: bool) -> None:
        self._hand_overs += immediate

    def due(self, item: Any, immediate: bool) -> None:
        self._hand_overs -= immediate

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        name = name or getattr(life, "__name__", "a process")
        self._first = self._first or name
        self.note(verb, *name.partition(" ")[::2])

    def answered(self, answer: Any, woke: bool) -> None:
        owner = getattr(getattr(answer, "__self__", None), "name", "a signal")
        self.note("answered" if woke else "in vain", "grants a unit", owner)

    def ran(self, item: Any) -> None:
        if not self._hand_overs:
            first, self._first = self._first, None
            if self.noting and (first or self._has_written()):
                self._after(first or "SimPy", None)

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        def due(process: Any) -> float:
            timer = getattr(process.target, "timer", math.inf)
            return float(getattr(timer, "time", timer))

        alive = self.engine.suspended()
        first = nsmallest(len(alive) if most is None else most, alive, due)
        return [Pending(due(p), "resume", p.name, p.name, p.waits_for) for p in first], len(alive)


PROGRAM_PROBES: dict[str, type[ProgramProbe]] = {
    "event": _Events,
    "activity": _Activities,
    "three-phase": _Phases,
    "process": _Processes,
}
