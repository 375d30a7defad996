"""Law and Kelton's (s, S) inventory in four world views. Time is in months.

Demands are backlogged. A monthly review that finds the level below s orders up to S.
"""

import worldviews
from worldviews.engines import TimeWeighted

GAP = {"dist": "exponential", "mean": 0.1}
SIZE = {"dist": "discrete", "values": [1, 2, 3, 4], "weights": [1, 2, 2, 1]}
LEAD = {"dist": "uniform", "low": 0.5, "high": 1.0}
# The monthly cost of each (s, S) in Law and Kelton, from one run each.
PUBLISHED = {
    (20, 40): 126.61,
    (20, 60): 122.74,
    (20, 100): 125.32,
    (40, 60): 126.37,
    (60, 80): 150.02,
    (60, 100): 143.20,
}


class Store:
    """The state and the accounts, which are the same in every view. It decides no time and no order."""

    def __init__(self, engine, streams, log, s, S):
        self.engine, self.log, self.s, self.S = engine, log, s, S
        self.gap = streams.durations("gap", GAP)
        self.size = streams.durations("size", SIZE)
        self.lead = streams.durations("lead", LEAD)
        self.stock, self.held, self.short = (TimeWeighted(engine, level) for level in (60, 60, 0))
        self.spent = 0

    def is_low(self):
        return self.stock.value < self.s

    def sell(self):
        self.change(-int(self.size()))
        self.log.record("demand", level=self.stock.value)

    def order(self):
        amount = self.S - self.stock.value
        self.spent += 32 + 3 * amount
        self.log.record("order", amount=amount)
        return amount

    def receive(self, amount):
        self.change(amount)
        self.log.record("delivery", level=self.stock.value)

    def change(self, amount):
        self.stock.value += amount
        self.held.value = max(self.stock.value, 0)
        self.short.value = max(-self.stock.value, 0)

    def statistics(self):
        costs = {
            "ordering": lambda: self.spent / self.engine.now,
            "holding": lambda: 1 * self.held.mean,
            "shortage": lambda: 5 * self.short.mean,
        }
        return {"cost": lambda: sum(cost() for cost in costs.values()), **costs, "stock": self.stock}


# No view holds a review at `until`: an order then would be paid for by a month that is not simulated.


@worldviews.program("event")
def by_events(engine, streams, log, s=20, S=40, until=120):
    store = Store(engine, streams, log, s, S)

    def demand():
        store.sell()
        engine.schedule(store.gap(), demand)

    def review():
        if store.is_low():
            engine.schedule(store.lead(), store.receive, store.order())
        if engine.now + 1 < until:
            engine.schedule(1, review)

    engine.schedule(store.gap(), demand)
    engine.schedule(0, review)
    return store.statistics()


@worldviews.program("activity")
def by_activities(engine, streams, log, s=20, S=40, until=120):
    store = Store(engine, streams, log, s, S)
    customer, month, lorry = engine.cells("demand"), engine.cells("review"), engine.cells("delivery")
    load = []

    def demand():
        store.sell()
        customer.set(store.gap())

    def deliver():
        lorry.take()
        store.receive(load.pop())

    def order():
        load.append(store.order())
        lorry.set(store.lead())

    def end_review():
        month.take()
        if engine.now + 1 < until:
            month.set(1)

    engine.activity(customer.due, demand)
    engine.activity(lorry.due, deliver)
    engine.activity(lambda: month.due() and store.is_low() and not load, order)
    engine.activity(month.due, end_review)
    customer.set(store.gap())
    month.set(0)
    return store.statistics()


@worldviews.program("three-phase")
def in_three_phases(engine, streams, log, s=20, S=40, until=120):
    store = Store(engine, streams, log, s, S)
    reviewed = None  # the time of a review that has not led to an order

    def demand():  # B
        store.sell()
        engine.schedule(store.gap(), demand)

    def review():  # B
        nonlocal reviewed
        reviewed = engine.now
        if engine.now + 1 < until:
            engine.schedule(1, review)

    def order():  # C
        nonlocal reviewed
        reviewed = None
        engine.schedule(store.lead(), store.receive, store.order())

    engine.conditional(lambda: reviewed == engine.now and store.is_low(), order)
    engine.schedule(store.gap(), demand)
    engine.schedule(0, review)
    return store.statistics()


@worldviews.program("process")
def by_processes(engine, streams, log, s=20, S=40, until=120):
    store = Store(engine, streams, log, s, S)

    def customers():
        while True:
            yield engine.hold(store.gap())
            store.sell()

    def manager():
        while engine.now < until:
            if store.is_low():
                engine.start(lorry, store.order())
            yield engine.hold(1)

    def lorry(amount):
        yield engine.hold(store.lead())
        store.receive(amount)

    engine.start(customers)
    engine.start(manager)
    return store.statistics()


if __name__ == "__main__":
    print("  s    S  published  our mean   sd of one run")
    for (s, S), published in PUBLISHED.items():
        cost = worldviews.replicate(by_events.with_values(s=s, S=S), 30).estimates["cost"]
        print(f"{s:3}  {S:3}  {published:9.2f}  {cost.mean:.1f} ± {cost.half_width:.1f}  {cost.sd:.1f}")
