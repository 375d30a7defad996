"""The cashier by activity scanning: conditions and actions, with two time cells."""

from collections import deque
from itertools import count

import worldviews
from worldviews.engines import ActivityEngine, Recorder, Streams, Tally, TimeWeighted

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


@worldviews.program("activity", until=480)
def by_activities(engine, streams, log):
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log.station, log.source = "cashier", "customers"
    waits, queue = Tally(), TimeWeighted(engine)
    numbers, line, serving = count(1), deque(), []
    arrival, completion = engine.cells("arrival"), engine.cells("completion")

    def arrive():
        arrival.take()
        job = next(numbers)
        log.record("arrive", job)
        line.append((job, engine.now))
        queue.value += 1
        arrival.set(gap())

    def start():
        job, arrived = line.popleft()
        queue.value -= 1
        waits.add(engine.now - arrived)
        serving.append(job)
        log.record("start", job, server=1)
        completion.set(service())

    def finish():
        completion.take()
        job = serving.pop()
        log.record("finish", job, server=1)
        log.record("exit", job)

    engine.activity(completion.due, finish)
    engine.activity(arrival.due, arrive)
    engine.activity(lambda: line and not serving, start)
    arrival.set(gap())
    return {"waits": waits, "queue": queue}


def simulate(seed=1, until=480):
    """The same without the harness."""
    log = Recorder(engine := ActivityEngine())
    statistics = by_activities(engine, Streams(seed), log)
    engine.run(until)
    return log.trace, *statistics.values()


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
