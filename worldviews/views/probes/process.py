"""The process kernel's live generators, and what each of them waits for."""

from collections.abc import Callable
from dataclasses import dataclass
from heapq import nsmallest
from itertools import islice
from typing import Any

import simpy
from simpy.events import NORMAL, URGENT

from worldviews.engines.base import NEVER
from worldviews.engines.process import Alarm, Life, ProcessEngine, Signal, Wait
from worldviews.kernels.books.log import JOB_STRIDE
from worldviews.kernels.process import ProcessKernel
from worldviews.rules.records import EVENTS
from worldviews.views.probes.base import Pending, Probe


@dataclass(eq=False, slots=True)
class _Process:
    """A live generator. It waits for a timer, for an alarm or, with neither, for another process."""

    generator: Any
    name: str = ""
    timer: float = NEVER
    alarm: Alarm | None = None

    @property
    def due(self) -> float:
        return self.timer if self.alarm is None else self.alarm.time


class _Environment(simpy.Environment):
    """Counts the hand-overs under way: a step of the rules is over when none is left."""

    def __init__(self) -> None:
        self.hand_overs = 0
        self.latest: tuple[simpy.Event | None, float | Alarm] = (None, NEVER)
        """The timer or bell made last, with when it is due. A process yields one as soon as it has it."""
        super().__init__(0.0)

    def schedule(self, event: simpy.Event, priority: Any = NORMAL, delay: float = 0) -> None:
        super().schedule(event, priority, delay)
        if priority == URGENT:
            self.hand_overs += 1
        else:
            self.latest = (event, self.now + delay)

    def step(self) -> None:
        self.hand_overs -= self.hand_overs > 0  # they come before all else
        super().step()


class _Alarm(Alarm):
    env: _Environment

    def bell(self) -> Wait:
        bell = super().bell()
        self.env.latest = (bell, self)
        return bell


class _NotingEngine(ProcessEngine):
    def __init__(self, probe: "ProcessProbe"):
        self.noting_env = _Environment()
        super().__init__(self.noting_env)
        self._probe = probe
        # Apart, so that a long queue of jobs need not be searched for the next timer.
        self.timed: dict[_Process, None] = {}
        self.untimed: dict[_Process, None] = {}

    def process(self, life: Life) -> simpy.Process:
        return super().process(self._followed(life))

    def _followed(self, life: Life) -> Life:
        process, probe = _Process(life), self._probe
        resume: Callable[[Any], simpy.Event] = life.send
        verb, value = "started", None
        process.name = probe.name_of(life)
        while True:
            probe.note(verb, process.generator.__name__, process.name)
            try:
                event = resume(value)
            except StopIteration:
                probe.note("ended", process.generator.__name__, process.name)
                return
            latest, due = self.noting_env.latest
            due = due if event is latest else NEVER
            process.timer, process.alarm = (NEVER, due) if isinstance(due, Alarm) else (due, None)
            group = self.timed if event is latest else self.untimed
            group[process] = None
            try:
                resume, verb, value = life.send, "resumed", (yield event)
            except simpy.Interrupt as interrupt:
                resume, verb, value = life.throw, "interrupted", interrupt
            del group[process]

    def signal(self, priority: int, answer: Callable[[], object]) -> Signal:
        def noted() -> None:
            before = self.noting_env.hand_overs
            answer()
            verb = "answered" if self.noting_env.hand_overs > before else "in vain"
            self._probe.note_answer(verb, answer)

        return super().signal(priority, noted)

    def alarm(self, priority: int) -> Alarm:
        alarm = _Alarm(self.env, priority)
        alarm.env = self.noting_env
        return alarm


class ProcessProbe(Probe):
    holds = "suspended processes"

    def __init__(self, native: bool):
        super().__init__(native)
        self.kernel = ProcessKernel(native=native)
        self.kernel.engine = self._engine = _NotingEngine(self)
        self._owners: dict[object, object] = {}
        self._source: str | None = None  # the one that has just woken

    def _owner(self, resource: object) -> object:
        if resource not in self._owners:
            system = self.system
            owners: list[Any] = [*system.stations, *system.crews, *system.own_repair_crews]
            self._owners = {owner.control: owner for owner in owners}
        return self._owners[resource]

    def name_of(self, generator: Any) -> str:
        """From its arguments, which its frame holds even before it has run."""
        kind, names = generator.__name__, generator.gi_frame.f_locals
        if kind == "job":
            return f"{names['source']} {names['job_id'] // JOB_STRIDE}"
        return str(
            self._owner(names["self"]) if kind == "impatience" else names.get("server") or names["source"]
        )

    def note(self, verb: str, step: str, subject: Any, due: float = NEVER) -> None:
        super().note(verb, step, subject, due)
        if self.noting and (verb, step) == ("resumed", "source"):
            self._source = subject

    def note_answer(self, verb: str, answer: Any) -> None:
        if self.noting:
            self.note(verb, answer.__name__.strip("_"), self._owner(answer.__self__))

    def pending(self, most: int | None = None) -> tuple[list[Pending], int]:
        timed, untimed = self._engine.timed, self._engine.untimed
        count = len(timed) + len(untimed)
        most = count if most is None else most
        # A list that is cut still shows both kinds.
        first = nsmallest(most - min(len(untimed), most // 3), timed, lambda process: process.due)
        first += islice(untimed, most - len(first))
        first.sort(key=lambda process: (process.due, process.alarm is not None and process.due == NEVER))
        return [self._describe(process) for process in first], count

    def _describe(self, process: _Process) -> Pending:
        generator = process.generator
        kind, inner = generator.__name__, generator.gi_yieldfrom
        names = (inner or generator).gi_frame.f_locals
        timed = process in self._engine.timed
        if kind == "source":
            step, subject, wait = "arrive", process.name, "next arrival"
        elif kind == "impatience":
            step, subject, wait = "renege", process.name, "first deadline"
        elif kind == "breakdowns":
            subject = process.name
            step, wait = (
                ("fail", "a failure")
                if process.alarm is not None
                else ("repair_end", "end of repair")
                if timed
                else ("repair_start", "a repairer")
            )
        elif timed:
            step, subject, wait = "finish", str(names["server"]), f"finish on {names['server']}"
        elif inner is not None:
            step, subject, wait = "admit", str(names["station"]), f"a place at {names['station']}"
        else:
            step, subject, wait = "start", str(names["station"]), f"a server at {names['station']}"
        return Pending(self.time(process.due), step, subject, f"{kind} {process.name}", wait)

    def _attach(self) -> None:
        env = self._engine.noting_env
        while env.hand_overs:  # at time 0: let each process run to its first wait
            env.step()
        self._engine.observer = self._observe

    def _observe(self, _: object) -> None:
        if self._engine.noting_env.hand_overs:
            return
        source, self._source = self._source, None
        if source is not None:
            self._after("arrive", source)
        elif self._has_written():
            # No part of this kernel knows the steps by name; they show in what the processes write.
            self.system.log.flush()
            first = self._fresh[0]
            event = EVENTS[first.event[0]]
            name = {"arrive": "admit", "interrupt": "preempt", "scrap": "preempt"}.get(event, event)
            self._after(name, self.system.stations[first.station[0]])
        else:
            self._after("", None)
