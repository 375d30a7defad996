"""Law and Kelton's time-shared computer in four world views. Time is in seconds.

Each terminal thinks, sends a job, and waits for it. One processor serves the jobs round robin.
"""

from collections import deque

import worldviews
from worldviews.engines import Resource, Tally, TimeWeighted

THINK = {"dist": "exponential", "mean": 25}
WORK = {"dist": "exponential", "mean": 0.8}
SWAP = 0.015
# The mean response for each number of terminals in Law and Kelton, from one run each.
PUBLISHED = {10: 1.324, 20: 2.17, 30: 5.50, 40: 12.70}


class Computer:
    """The state and the accounts, which are the same in every view. Terminals are numbered from 1."""

    def __init__(self, engine, streams, log, quantum, jobs):
        self.engine, self.log, self.quantum, self.jobs = engine, log, quantum, jobs
        self.think, self.work = streams.durations("think", THINK), streams.durations("work", WORK)
        self.sent, self.left = {}, {}
        self.response, self.queue, self.busy = Tally(), TimeWeighted(engine), TimeWeighted(engine)

    def submit(self, terminal):
        self.sent[terminal], self.left[terminal] = self.engine.now, self.work()
        self.queue.value += 1
        self.log.record("submit", terminal=terminal, work=self.left[terminal])

    def begin_turn(self, terminal):
        """The result is how long the turn lasts."""
        self.queue.value -= 1
        self.busy.value = 1
        self.log.record("turn", terminal=terminal, left=self.left[terminal])
        turn = min(self.left[terminal], self.quantum)
        self.left[terminal] -= turn
        return turn + SWAP

    def end_turn(self, terminal):
        """The result is whether the job needs another."""
        self.busy.value = 0
        if self.left[terminal] > 0:
            self.queue.value += 1
            return True
        response = self.engine.now - self.sent[terminal]
        self.response.add(response)
        self.log.record("respond", terminal=terminal, response=response)
        if self.response.count == self.jobs:
            self.engine.halt()
        return False

    def statistics(self):
        return {"response": self.response, "queue": self.queue, "busy": self.busy}


@worldviews.program("event")
def by_events(engine, streams, log, terminals=10, quantum=0.1, jobs=1000):
    computer, line = Computer(engine, streams, log, quantum, jobs), deque()  # its head has the processor

    def submit(terminal):
        computer.submit(terminal)
        line.append(terminal)
        if len(line) == 1:
            engine.schedule(0, begin_turn)

    def begin_turn():
        engine.schedule(computer.begin_turn(line[0]), end_turn)

    def end_turn():
        terminal = line.popleft()
        if computer.end_turn(terminal):
            line.append(terminal)
        else:
            engine.schedule(computer.think(), submit, terminal)
        if line:
            engine.schedule(0, begin_turn)

    for terminal in range(1, terminals + 1):
        engine.schedule(computer.think(), submit, terminal)
    return computer.statistics()


@worldviews.program("activity")
def by_activities(engine, streams, log, terminals=10, quantum=0.1, jobs=1000):
    computer, line = Computer(engine, streams, log, quantum, jobs), deque()
    thinking, turn = engine.cells("thinking", terminals), engine.cells("turn")

    def submit():
        terminal = thinking.take() + 1
        computer.submit(terminal)
        line.append(terminal)

    def begin_turn():
        turn.set(computer.begin_turn(line[0]))

    def end_turn():
        turn.take()
        terminal = line.popleft()
        if computer.end_turn(terminal):
            line.append(terminal)
        else:
            thinking.set(computer.think(), terminal - 1)

    engine.activity(thinking.due, submit)
    engine.activity(turn.due, end_turn)
    engine.activity(lambda: line and not computer.busy.value, begin_turn)
    for index in range(terminals):
        thinking.set(computer.think(), index)
    return computer.statistics()


@worldviews.program("three-phase")
def in_three_phases(engine, streams, log, terminals=10, quantum=0.1, jobs=1000):
    computer, line = Computer(engine, streams, log, quantum, jobs), deque()

    def submit(terminal):  # B
        computer.submit(terminal)
        line.append(terminal)

    def begin_turn():  # C
        terminal = line.popleft()
        engine.schedule(computer.begin_turn(terminal), end_turn, terminal)

    def end_turn(terminal):  # B
        if computer.end_turn(terminal):
            line.append(terminal)
        else:
            engine.schedule(computer.think(), submit, terminal)

    engine.conditional(lambda: line and not computer.busy.value, begin_turn)
    for terminal in range(1, terminals + 1):
        engine.schedule(computer.think(), submit, terminal)
    return computer.statistics()


@worldviews.program("process")
def by_processes(engine, streams, log, terminals=10, quantum=0.1, jobs=1000):
    computer, processor = Computer(engine, streams, log, quantum, jobs), Resource(engine, "the processor")

    def user(terminal):
        while True:
            yield engine.hold(computer.think())
            computer.submit(terminal)
            unfinished = True
            while unfinished:
                yield processor.seize()
                yield engine.hold(computer.begin_turn(terminal))
                unfinished = computer.end_turn(terminal)
                processor.release()

    for terminal in range(1, terminals + 1):
        engine.start(user, terminal)
    return computer.statistics()


if __name__ == "__main__":
    print("terminals  published  our mean    sd of one run")
    for terminals, published in PUBLISHED.items():
        mean = worldviews.replicate(in_three_phases.with_values(terminals=terminals), 10).estimates[
            "response.mean"
        ]
        print(f"{terminals:9}  {published:9.2f}  {mean.mean:5.2f} ± {mean.half_width:.2f}  {mean.sd:.2f}")
