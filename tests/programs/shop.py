"""A shop small enough to work out by hand. It starts with 10, sells 3 every 2, and gets 5 every 4."""

import worldviews
from worldviews.engines import Tally, TimeWeighted


class Shop:
    def __init__(self, engine, log, sale):
        self.log, self.sale = log, sale
        self.stock, self.sold = TimeWeighted(engine, 10), Tally()

    def sell(self):
        amount = min(self.sale, self.stock.value)
        self.stock.value -= amount
        self.sold.add(amount)
        self.log.record("sell", level=self.stock.value, kind="full" if amount == self.sale else "short")

    def restock(self):
        self.stock.value += 5
        self.log.record("restock", level=self.stock.value)

    def statistics(self):
        return {"stock": self.stock, "sold": self.sold, "takings": lambda: 2 * self.sold.total}


def repeat(engine, gap, action, priority):
    def step():
        action()
        engine.schedule(gap, step, priority=priority)

    step.__name__ = action.__name__
    engine.schedule(gap, step, priority=priority)


@worldviews.program("event", until=8)
def by_events(engine, streams, log, sale=3):
    shop = Shop(engine, log, sale)
    repeat(engine, 2, shop.sell, 0)
    repeat(engine, 4, shop.restock, 1)
    return shop.statistics()


@worldviews.program("activity")
def by_activities(engine, streams, log, sale=3):
    shop, customer, lorry = Shop(engine, log, sale), engine.cells("customer"), engine.cells("lorry")

    def sell():
        shop.sell()
        customer.set(2)

    def restock():
        shop.restock()
        lorry.set(4)

    engine.activity(customer.due, sell)
    engine.activity(lorry.due, restock)
    customer.set(2)
    lorry.set(4)
    return shop.statistics()


@worldviews.program("three-phase")
def in_phases(engine, streams, log, sale=3):
    return by_events(engine, streams, log, sale)  # two Bs and no C


@worldviews.program("process")
def by_processes(engine, streams, log, sale=3):
    shop = Shop(engine, log, sale)

    def every(gap, action, priority):
        while True:
            yield engine.hold(gap, priority)
            action()

    engine.start(every, 2, shop.sell, 0, name="sell")
    engine.start(every, 4, shop.restock, 1, name="restock")
    return shop.statistics()
