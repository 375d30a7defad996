"""The cashier by process interaction: a customer's life, from top to bottom."""

from itertools import count

from worldviews.engines import ProcessEngine, Recorder, Resource, Streams

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


def simulate(seed=1, until=480):
    engine, streams = ProcessEngine(), Streams(seed)
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log = Recorder(engine, "cashier", "customers")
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
    engine.run(until)
    return log.trace, cashier.waits, cashier.queue


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
