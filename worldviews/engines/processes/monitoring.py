"""Reports the work of a process engine to its `Hooks`, for the tools that count that work or show it.

An engine gets a `Monitor` when hooks are attached. From then on it has the monitor wrap three things:

- each new process;
- each new *answer*, which is a function by which a resource serves its queue;
- each new *alarm*, which is a timer that can be cleared and set again.

SimPy has no hooks of its own, so the monitor also replaces the environment's `schedule`, `step` and `process`
with versions that report.

The reports distinguish timed events from *hand-overs*. A hand-over is a SimPy event of `URGENT` priority, by
which a process is started or woken without time passing.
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
    """Reports to `hooks` what happens on the SimPy environment `env`.

    It gives each timed event an attribute `timer`, which is the time when the event is due or the `Alarm`
    that will ring it. A tool can thus show how long a suspended process will wait.
    """

    def __init__(self, env: Any, hooks: "Hooks"):
        self._env = env
        self._hooks = hooks
        self._hand_overs = 0  # how many are in SimPy's queue
        self._simpy_schedule = env.schedule
        self._simpy_step = env.step
        self._simpy_process = env.process
        env.schedule = self._schedule
        env.step = self._step
        env.process = self._process

    def reporting_life(self, life: Life, name: str | None) -> Life:
        """Wrap `life`, the generator of a process, in one that reports each switch to it and from it."""
        # `life` is resumed either by `send` with an event's value, or by `throw` with an exception.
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
        """Wrap `answer` in a function that also reports whether the call has woken a process."""

        def answer_and_report() -> None:
            hand_overs_before = self._hand_overs
            answer()
            self._hooks.answered(answer, woke=self._hand_overs > hand_overs_before)

        return answer_and_report

    def alarm(self, priority: int) -> Alarm:
        return _ReportingAlarm(self._env, priority, self._hooks)

    # The replacements for the environment's methods

    def _schedule(self, event: Any, priority: int = NORMAL, delay: float = 0) -> None:
        self._simpy_schedule(event, priority, delay)
        if priority == URGENT:
            self._hand_overs += 1
        else:
            event.timer = self._env.now + delay
        self._hooks.listed(event, priority == URGENT)  # The event is now in SimPy's queue.

    def _step(self) -> None:
        is_hand_over = self._hand_overs > 0  # SimPy runs any hand-over before all other events.
        if is_hand_over:
            self._hand_overs -= 1
        # `due` and `ran` come before and after each event. Other engines pass the event in place of `None`.
        self._hooks.due(None, is_hand_over)
        self._simpy_step()
        self._hooks.ran(None)

    def _process(self, generator: Life) -> object:
        """Start a SimPy process, and then swap its generator for a reporting one.

        The generator cannot be wrapped first, since the process is named after it.
        """
        process = self._simpy_process(generator)
        process._generator = self.reporting_life(generator, process_name(process))
        process._generator.__name__ = getattr(generator, "__name__", "process")  # SimPy reads `name` from it.
        self._hooks.created(process)
        return process


class _ReportingAlarm(Alarm):
    """An alarm that tells the hooks when it is cleared before it has rung."""

    def __init__(self, env: simpy.Environment, priority: int, hooks: "Hooks"):
        super().__init__(env, priority)
        self._hooks = hooks

    def bell(self) -> Any:
        """Return the event that a process yields to wait for the alarm, with the alarm as its `timer`."""
        event: Any = super().bell()
        event.timer = self
        return event

    def clear(self) -> None:
        if self.time != NEVER:
            self._hooks.cancelled(self)
        super().clear()
