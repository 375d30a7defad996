"""The cashier in the manner of GPSS: a transaction passes through blocks, with no yield."""

from itertools import count

import worldviews
from worldviews.engines import (
    ProcessEngine,
    Recorder,
    Resource,
    Streams,
    Tally,
    TimeWeighted,
    hold,
    release,
    seize,
)

GAP = {"dist": "exponential", "mean": 5}
SERVICE = {"dist": "exponential", "mean": 4}


@worldviews.program("process", until=480)
def by_blocks(engine, streams, log):
    gap = streams.durations("sources.customers.interarrival", GAP)
    service = streams.durations("stations.cashier.service", SERVICE)
    log.station, log.source = "cashier", "customers"
    cashier, waits, line = Resource(engine, "cashier"), Tally(), TimeWeighted(engine)

    def customer(job):
        joined = queue(job)  # QUEUE LINE
        seize(cashier)  # SEIZE CASHIER
        depart(job, joined)  # DEPART LINE
        advance(job, service())  # ADVANCE 4,FN$EXPO
        release(cashier)  # RELEASE CASHIER
        terminate(job)  # TERMINATE

    def generate(transaction):
        for job in count(1):
            hold(gap(), priority=1)
            engine.start(transaction, job)

    def queue(job):
        log.record("arrive", job)
        line.value += 1
        return engine.now

    def depart(job, joined):
        log.record("start", job, server=1)
        line.value -= 1
        waits.add(engine.now - joined)

    def advance(job, time):
        hold(time)  # suspends the customer, from one call further down
        log.record("finish", job, server=1)

    def terminate(job):
        log.record("exit", job)

    engine.start(generate, customer)  # GENERATE 5,FN$EXPO
    return {"waits": waits, "queue": line}


def simulate(seed=1, until=480):
    """The same without the harness."""
    log = Recorder(engine := ProcessEngine())
    statistics = by_blocks(engine, Streams(seed), log)
    engine.run(until)
    return log.trace, *statistics.values()


if __name__ == "__main__":
    trace, waits, queue = simulate()
    print(f"{waits.count} started, mean wait {waits.mean:.3f}, mean queue {queue.mean:.3f}")
