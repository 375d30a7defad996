"""The cashier by process interaction: a customer's life, from top to bottom."""

from itertools import count

import worldviews
from worldviews.engines import ProcessEngine, Recorder, Resource, Streams

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


@worldviews.program("process", until=480)
def by_processes(engine, streams, log):
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log.station, log.source = "cashier", "customers"
    cashier = Resource(engine, "cashier")

    def customer(job):
        log.record("arrive", job)
        yield cashier.seize()
        log.record("start", job, server=1)
        yield engine.hold(service())
        log.record("finish", job, server=1)
        cashier.release()
        log.record("exit", job)

    def door():
        for job in count(1):
            yield engine.hold(gap(), priority=1)
            engine.start(customer, job)

    engine.start(door)
    return {"waits": cashier.waits, "queue": cashier.queue}


def simulate(seed=1, until=480):
    """The same without the harness."""
    log = Recorder(engine := ProcessEngine())
    statistics = by_processes(engine, Streams(seed), log)
    engine.run(until)
    return log.trace, *statistics.values()


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
