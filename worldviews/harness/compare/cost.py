"""Counts a kernel's work in units that no machine changes.

The counting lives in subclasses of the engines, so a run that does not ask for it pays nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import simpy
from simpy.events import NORMAL, URGENT

from worldviews.engines.activity import Activity, ActivityEngine
from worldviews.engines.base import NEVER, Routine
from worldviews.engines.event import EventEngine, Notice
from worldviews.engines.process import Alarm, Life, ProcessEngine, Signal
from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.activity import ActivityKernel
from worldviews.kernels.event import EventKernel
from worldviews.kernels.process import ProcessKernel
from worldviews.kernels.three_phase import ThreePhaseKernel


@dataclass
class Cost:
    conditions_tested: int = 0
    tested_in_vain: int = 0
    time_cells_read: int = 0
    list_insertions: int = 0
    list_cancellations: int = 0
    longest_list: int = 0
    process_switches: int = 0


class _Meter:
    def __init__(self, cost: Cost):
        self.cost = cost
        self._length = 0

    def insert(self) -> None:
        self.cost.list_insertions += 1
        self._length += 1
        self.cost.longest_list = max(self.cost.longest_list, self._length)

    def remove(self, *, cancelled: bool = False) -> None:
        self._length -= 1
        self.cost.list_cancellations += cancelled

    def test(self, held: object) -> object:
        self.cost.conditions_tested += 1
        self.cost.tested_in_vain += not held
        return held

    def testing(self, condition: Routine) -> Routine:
        return lambda subject: self.test(condition(subject))


class _MeteredEvents(EventEngine):
    """A conditional event tests its step's condition once; it was in vain if it wrote no record."""

    def __init__(self, meter: _Meter, written: Callable[[], int]):
        super().__init__()
        self._meter = meter
        self._written = written

    def post(self, notice: Notice, delay: float) -> None:
        super().post(notice, delay)
        self._list(notice, conditional=False)

    def post_now(self, notice: Notice) -> None:
        if notice.entry is None:
            super().post_now(notice)
            self._list(notice, conditional=True)

    def cancel(self, notice: Notice) -> None:
        if notice.entry is not None:
            self._meter.remove(cancelled=True)
        super().cancel(notice)

    def _list(self, notice: Notice, *, conditional: bool) -> None:
        self._meter.insert()
        if not isinstance(notice.routine, _Counted):
            notice.routine = _Counted(notice.routine, self._meter, self._written if conditional else None)


@dataclass
class _Counted:
    """A listed routine that takes itself off the count as it runs."""

    routine: Routine
    meter: _Meter
    written: Callable[[], int] | None = None

    def __call__(self, subject: Any) -> None:
        self.meter.remove()
        before = self.written and self.written()
        self.routine(subject)
        if self.written is not None:
            self.meter.test(self.written() != before)


class _MeteredActivities(ActivityEngine):
    def __init__(self, meter: _Meter):
        super().__init__()
        self._meter = meter

    def add(self, activity: Activity) -> None:
        super().add(activity._replace(condition=self._meter.testing(activity.condition)))

    def _next_time(self) -> float:
        self._meter.cost.time_cells_read += sum(map(len, self.time_cells))
        return super()._next_time()


class _MeteredPhases(ThreePhaseEngine):
    def __init__(self, meter: _Meter):
        super().__init__()
        self._meter = meter

    def add(self, conditional: Conditional) -> None:
        super().add(conditional._replace(test=self._meter.testing(conditional.test)))

    def book(self, bound: Bound, delay: float) -> None:
        super().book(bound, delay)
        self._meter.insert()
        if not isinstance(bound.action, _Counted):
            bound.action = _Counted(bound.action, self._meter)

    def cancel(self, bound: Bound) -> None:
        if bound.booking:
            self._meter.remove(cancelled=True)
        super().cancel(bound)


class _MeteredEnvironment(simpy.Environment):
    def __init__(self, meter: _Meter):
        self.meter = meter
        self.hand_overs = 0
        super().__init__(0.0)

    def schedule(self, event: simpy.Event, priority: Any = NORMAL, delay: float = 0) -> None:
        super().schedule(event, priority, delay)
        self.meter.insert()
        self.hand_overs += priority == URGENT

    def step(self) -> None:
        self.meter.remove()
        super().step()


class _MeteredAlarm(Alarm):
    cost: Cost

    def clear(self) -> None:
        self.cost.list_cancellations += self.time != NEVER
        super().clear()


class _MeteredProcesses(ProcessEngine):
    """A resource tests a condition each time it answers a signal; it was in vain if it resumed nobody."""

    def __init__(self, meter: _Meter):
        self._env = _MeteredEnvironment(meter)
        super().__init__(self._env)
        self._meter = meter

    def process(self, life: Life) -> simpy.Process:
        return super().process(self._counting_switches(life))

    def _counting_switches(self, life: Life) -> Life:
        resume: Callable[[Any], simpy.Event] = life.send
        value = None
        while True:
            self._meter.cost.process_switches += 1
            try:
                event = resume(value)
            except StopIteration:
                return
            try:
                resume, value = life.send, (yield event)
            except simpy.Interrupt as interrupt:
                resume, value = life.throw, interrupt

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        def counted() -> None:
            before = self._env.hand_overs
            answer()
            self._meter.test(self._env.hand_overs != before)

        return super().signal(priority, counted)

    def alarm(self, priority: int) -> Alarm:
        alarm = _MeteredAlarm(self.env, priority)
        alarm.cost = self._meter.cost
        return alarm


def metered(kernel: object) -> Cost | None:
    """Give one of the four kernels, before it runs, an engine that counts. Other kernels are left alone."""
    meter = _Meter(Cost())
    if isinstance(kernel, EventKernel):
        kernel.engine = _MeteredEvents(meter, lambda: len(kernel.system.log))
    elif isinstance(kernel, ActivityKernel):
        kernel.engine = _MeteredActivities(meter)
    elif isinstance(kernel, ThreePhaseKernel):
        kernel.engine = _MeteredPhases(meter)
    elif isinstance(kernel, ProcessKernel):
        kernel.engine = _MeteredProcesses(meter)
    else:
        return None
    return meter.cost
