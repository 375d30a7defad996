"""A shop that reorders when its stock runs out, written as events and as processes."""

import worldviews
from worldviews.engines import TimeWeighted

GAP = {"dist": "exponential", "mean": 0.5}


@worldviews.program("event", until=100)
def by_events(engine, streams, log, order=10):
    gap = streams.durations("gap", GAP)
    stock, missed = TimeWeighted(engine, order), []

    def customer():
        if stock.value == 0:
            missed.append(engine.now)
        else:
            stock.value -= 1
            log.record("sell", level=stock.value)
            if stock.value == 0:
                engine.schedule(2, delivery)
        engine.schedule(gap(), customer)

    def delivery():
        stock.value += order
        log.record("deliver", level=stock.value)

    engine.schedule(gap(), customer)
    return {"stock": stock, "cost": lambda: stock.mean + 20 * len(missed) / engine.now}


@worldviews.program("process", until=100)
def by_processes(engine, streams, log, order=10):
    gap = streams.durations("gap", GAP)
    stock = TimeWeighted(engine, order)

    def customers():
        while True:
            yield engine.hold(gap())
            if stock.value > 0:
                stock.value -= 1
                log.record("sell", level=stock.value)
                if stock.value == 0:
                    engine.start(lorry)

    def lorry():
        yield engine.hold(2)
        stock.value += order
        log.record("deliver", level=stock.value)

    engine.start(customers)
    return {"stock": stock}
