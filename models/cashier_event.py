"""The cashier by event scheduling: each routine schedules whatever it makes possible."""

from collections import deque
from itertools import count

import worldviews
from worldviews.engines import EventEngine, Recorder, Streams, Tally, TimeWeighted

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


@worldviews.program("event", until=480)
def by_events(engine, streams, log):
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log.station, log.source = "cashier", "customers"
    waits, queue = Tally(), TimeWeighted(engine)
    numbers, line, serving = count(1), deque(), []

    def arrive():
        job = next(numbers)
        log.record("arrive", job)
        line.append((job, engine.now))
        queue.value += 1
        engine.schedule(gap(), arrive, priority=1)
        if len(line) == 1 and not serving:
            engine.schedule(0, start, priority=2)

    def start():
        job, arrived = line.popleft()
        queue.value -= 1
        waits.add(engine.now - arrived)
        serving.append(job)
        log.record("start", job, server=1)
        engine.schedule(service(), finish)

    def finish():
        job = serving.pop()
        log.record("finish", job, server=1)
        log.record("exit", job)
        if line:
            engine.schedule(0, start, priority=2)

    engine.schedule(gap(), arrive, priority=1)
    return {"waits": waits, "queue": queue}


def simulate(seed=1, until=480):
    """The same without the harness."""
    log = Recorder(engine := EventEngine())
    statistics = by_events(engine, Streams(seed), log)
    engine.run(until)
    return log.trace, *statistics.values()


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
