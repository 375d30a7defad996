"""Tells the `Hooks` of a process engine what its processes and SimPy do.

The engine passes what it makes through its `Monitor`. SimPy has no hooks of its own, so the monitor also
wraps three methods of the environment.

A *hand-over* is an urgent SimPy event, by which one process starts or wakes another without time passing.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import simpy
from simpy.events import NORMAL, URGENT

from worldviews.engines.base import NEVER
from worldviews.engines.processes.lifecycle import Life
from worldviews.engines.processes.simpy_extensions import Alarm, process_name

if TYPE_CHECKING:
    from worldviews.engines.base import Hooks


class Monitor:
    """Reports to `hooks`. It notes on each timed event, as `timer`, the time or the alarm behind it."""

    def __init__(self, env: Any, hooks: "Hooks"):
        self._env = env
        self._hooks = hooks
        self._hand_overs = 0  # how many urgent events are listed; SimPy takes these before all others
        self._simpy_schedule = env.schedule
        self._simpy_step = env.step
        self._simpy_process = env.process
        env.schedule = self._schedule
        env.step = self._step
        env.process = self._process

    def followed(self, life: Life, name: str | None) -> Life:
        """A generator that does what `life` does, and reports each switch to it and from it."""
        resume: Callable[[Any], simpy.Event] = life.send
        value: Any = None
        verb = "started"
        while True:
            self._hooks.switched(life, name, verb)
            try:
                event = resume(value)
            except StopIteration as end:
                self._hooks.switched(life, name, "ended")
                return end.value
            self._hooks.suspended(life, getattr(event, "timer", None))
            try:
                value = yield event
                resume, verb = life.send, "resumed"
            except GeneratorExit:
                life.close()
                raise
            except Exception as error:
                value = error
                resume, verb = life.throw, "interrupted"

    def reporting_answer(self, answer: Callable[[], object]) -> Callable[[], None]:
        """The `answer` to a signal, made to report whether it has woken a process."""

        def answer_and_report() -> None:
            before = self._hand_overs
            answer()
            self._hooks.answered(answer, self._hand_overs > before)

        return answer_and_report

    def alarm(self, priority: int) -> Alarm:
        return _ReportingAlarm(self._env, priority, self._hooks)

    def _schedule(self, event: Any, priority: int = NORMAL, delay: float = 0) -> None:
        self._simpy_schedule(event, priority, delay)
        if priority == URGENT:
            self._hand_overs += 1
        else:
            event.timer = self._env.now + delay
        self._hooks.listed(event, priority == URGENT)

    def _step(self) -> None:
        is_hand_over = self._hand_overs > 0
        if is_hand_over:
            self._hand_overs -= 1
        self._hooks.due(None, is_hand_over)
        self._simpy_step()
        self._hooks.ran(None)

    def _process(self, generator: Life) -> object:
        process = self._simpy_process(generator)
        process._generator = self.followed(generator, process_name(process))
        process._generator.__name__ = getattr(generator, "__name__", "process")  # SimPy reads `name` from it.
        self._hooks.created(process)
        return process


class _ReportingAlarm(Alarm):
    def __init__(self, env: simpy.Environment, priority: int, hooks: "Hooks"):
        super().__init__(env, priority)
        self._hooks = hooks

    def bell(self) -> Any:
        event: Any = super().bell()
        event.timer = self
        return event

    def clear(self) -> None:
        if self.time != NEVER:
            self._hooks.cancelled(self)
        super().clear()
