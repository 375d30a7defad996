"""The cashier in three phases: two Bs that do only what is certain, and one C."""

from collections import deque
from itertools import count

import worldviews
from worldviews.engines import Recorder, Streams, Tally, ThreePhaseEngine, TimeWeighted

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


@worldviews.program("three-phase", until=480)
def in_three_phases(engine, streams, log):
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log.station, log.source = "cashier", "customers"
    waits, queue = Tally(), TimeWeighted(engine)
    numbers, line, serving = count(1), deque(), []

    def arrive():  # B
        job = next(numbers)
        log.record("arrive", job)
        line.append((job, engine.now))
        queue.value += 1
        engine.schedule(gap(), arrive, priority=1)

    def start():  # C
        job, arrived = line.popleft()
        queue.value -= 1
        waits.add(engine.now - arrived)
        serving.append(job)
        log.record("start", job, server=1)
        engine.schedule(service(), finish)

    def finish():  # B
        job = serving.pop()
        log.record("finish", job, server=1)
        log.record("exit", job)

    engine.conditional(lambda: line and not serving, start)
    engine.schedule(gap(), arrive, priority=1)
    return {"waits": waits, "queue": queue}


def simulate(seed=1, until=480):
    """The same without the harness."""
    log = Recorder(engine := ThreePhaseEngine())
    statistics = in_three_phases(engine, Streams(seed), log)
    engine.run(until)
    return log.trace, *statistics.values()


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
