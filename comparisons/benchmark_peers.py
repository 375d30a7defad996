"""The benchmark's models as a user of SimPy or of Ciw would write them.

Each gives the number of services finished and the mean time in the system. That is far less than
`worldviews.run` works out, so the comparison leans toward the peers.
The cashier alone keeps all that ours does.
"""

import math
import random
from dataclasses import dataclass
from itertools import count


def simpy_line(stations, servers, mean, until, seed):
    """Poisson arrivals at rate 1, through equal stations: a `Resource` each, and a process for each job."""
    import simpy

    random.seed(seed)
    env = simpy.Environment()
    line = [simpy.Resource(env, servers) for _ in range(stations)]
    rate = 1 / mean
    services = exits = 0
    total = 0.0

    def job():
        nonlocal services, exits, total
        created = env.now
        for station in line:
            with station.request() as request:
                yield request
                yield env.timeout(random.expovariate(rate))
            services += 1
        exits += 1
        total += env.now - created

    def source():
        while True:
            yield env.timeout(random.expovariate(1.0))
            env.process(job())

    env.process(source())
    env.run(until)
    return services, total / max(exits, 1)


def simpy_cashier(until, seed):
    """As models/cashier_process.py: four records a customer, the waits, and the queue's length over time."""
    import simpy

    random.seed(seed)
    env = simpy.Environment()
    cashier = simpy.Resource(env)
    records, waits = [], []
    length = longest = 0
    area = changed = 0.0

    def change_queue(step):
        nonlocal length, longest, area, changed
        if (now := env.now) > changed:
            area, longest, changed = area + length * (now - changed), max(longest, length), now
        length += step

    def customer(job):
        arrived = env.now
        records.append((arrived, "arrive", "cashier", None, "customers", job))
        change_queue(+1)
        with cashier.request() as request:
            yield request
            change_queue(-1)
            waits.append(env.now - arrived)
            records.append((env.now, "start", "cashier", 1, "customers", job))
            yield env.timeout(random.expovariate(1 / 4))
            records.append((env.now, "finish", "cashier", 1, "customers", job))
        records.append((env.now, "exit", "cashier", None, "customers", job))

    def door():
        for job in count(1):
            yield env.timeout(random.expovariate(1 / 5))
            env.process(customer(job))

    env.process(door())
    env.run(until)
    return len(waits), sum(waits) / max(len(waits), 1) + 4


def ciw_line(stations, servers, mean, until, seed):
    import ciw

    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.0)] + [None] * (stations - 1),
        service_distributions=[ciw.dists.Exponential(1 / mean) for _ in range(stations)],
        routing=[[float(to == at + 1) for to in range(stations)] for at in range(stations)],
        number_of_servers=[servers] * stations,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(until)
    gone = simulation.nodes[-1].all_individuals
    total = sum(job.data_records[-1].exit_date - job.data_records[0].arrival_date for job in gone)
    return len(simulation.get_all_records()), total / max(len(gone), 1)


@dataclass(order=True)
class _Part:
    order: int  # of arrival at its station, which it keeps when it is interrupted
    created: float
    work: float = 0.0
    place: object = None


class _Shop:
    """What the stations of `tandem-breakdowns` share."""

    def __init__(self):
        import simpy

        self.env = simpy.Environment()
        self.fitter = simpy.Resource(self.env, 1)
        self.orders = count()
        self.services = self.exits = 0
        self.total = 0.0


class _Station:
    def __init__(self, shop, after, *, servers, capacity, service, uptime, repair, fate, busy_clock=False):
        import simpy

        self.shop, self.env, self.after = shop, shop.env, after
        self.service, self.uptime, self.repair, self.fate = service, uptime, repair, fate
        self.places = simpy.Resource(shop.env, capacity)
        self.queue = simpy.PriorityStore(shop.env)
        self.interrupt = simpy.Interrupt
        for _ in range(servers):
            _Machine(self, busy_clock)

    def join(self, part, place):
        part.order, part.work, part.place = next(self.shop.orders), self.service(), place
        self.queue.put(part)

    def displace(self, part, done):
        if self.fate == "scrap":
            self.places.release(part.place)
            return
        if self.fate == "resume":
            part.work -= done
        self.queue.put(part)

    def pass_on(self, part):
        self.shop.services += 1
        old_place = part.place
        if self.after is None:
            self.shop.exits += 1
            self.shop.total += self.env.now - part.created
        else:
            place = self.after.places.request()
            yield place
            self.after.join(part, place)
        self.places.release(old_place)

    def mend(self):
        with self.shop.fitter.request() as fitter:
            yield fitter
            yield self.env.timeout(self.repair())


class _Machine:
    """A process that works and, on a calendar clock, one that interrupts it."""

    def __init__(self, station, busy_clock):
        self.station, self.env = station, station.env
        self.blocked = False
        self.repair = None
        if busy_clock:
            self.env.process(self.work_and_wear())
        else:
            self.worker = self.env.process(self.work())
            self.env.process(self.break_down())

    def work(self):
        station, env = self.station, self.env
        while True:
            part = None
            try:
                with station.queue.get() as next_part:
                    part = yield next_part
                started = env.now
                yield env.timeout(part.work)
            except station.interrupt:
                if part is not None:
                    station.displace(part, env.now - started)
            else:
                self.blocked = True
                yield from station.pass_on(part)
                self.blocked = False
            while self.repair is not None and self.repair.is_alive:
                yield self.repair

    def break_down(self):
        while True:
            yield self.env.timeout(self.station.uptime())
            self.repair = self.env.process(self.station.mend())
            if not self.blocked:
                self.worker.interrupt()
            yield self.repair

    def work_and_wear(self):
        station, env = self.station, self.env
        uptime = station.uptime()
        while True:
            part = yield station.queue.get()
            yield env.timeout(min(part.work, uptime))
            if part.work <= uptime:
                uptime -= part.work
                yield from station.pass_on(part)
            else:
                station.displace(part, uptime)
                yield from station.mend()
                uptime = station.uptime()


def simpy_breakdowns(until, seed):
    """models/tandem-breakdowns.toml, with a process for each machine as in SimPy's machine shop."""
    random.seed(seed)
    shop = _Shop()
    paint = _Station(
        shop,
        None,
        servers=2,
        capacity=5,
        service=lambda: random.expovariate(1 / 1.4),
        uptime=lambda: random.expovariate(1 / 300),
        repair=lambda: 12.5,
        fate="scrap",
    )
    weld = _Station(
        shop,
        paint,
        servers=1,
        capacity=4,
        service=lambda: random.triangular(0.4, 1.0, 0.7),
        uptime=lambda: random.weibullvariate(120, 1.5),
        repair=lambda: random.expovariate(1 / 5),
        fate="restart",
        busy_clock=True,
    )
    cut = _Station(
        shop,
        weld,
        servers=2,
        capacity=20,
        service=lambda: random.uniform(1.0, 2.0),
        uptime=lambda: random.expovariate(1 / 200),
        repair=lambda: random.triangular(4, 15, 8),
        fate="resume",
    )

    def source():
        while True:
            yield shop.env.timeout(random.expovariate(1.0))
            if cut.places.count < cut.places.capacity:
                cut.join(_Part(0, shop.env.now), cut.places.request())

    shop.env.process(source())
    shop.env.run(until)
    return shop.services, shop.total / max(shop.exits, 1)


CALLS = (100, 150, 150, 180, 200, 150, 150, 150, 120, 100, 80, 70, 60)  # expected in each hour
AGENTS = (4, 6, 8, 8, 8, 7, 8, 8, 6, 6, 4, 4, 4)
HOUR = 3600


def simpy_call_centre(days, seed):
    """So many replications of `call-centre-day`."""
    random.seed(seed)
    results = [simpy_day() for _ in range(math.ceil(days))]
    return sum(served for served, _, _ in results), sum(time for _, time, _ in results) / len(results)


def simpy_day():
    """The calls served, their mean time, and the share of them that waited at most 20 seconds."""
    import simpy

    env = simpy.Environment()
    agents = simpy.PriorityResource(env, max(AGENTS))
    served = within = 0
    total = 0.0

    def call():
        nonlocal served, within, total
        created = env.now
        patience = 0 if random.random() < 0.1 else random.expovariate(1 / 1000)
        with agents.request() as request:
            if not request.triggered:
                yield request | env.timeout(patience)
            if request.triggered:
                within += env.now - created <= 20
                yield env.timeout(random.expovariate(1 / 100))
                served += 1
                total += env.now - created

    def source():
        scale = random.gammavariate(400, 1 / 400)
        for hour, expected in enumerate(CALLS, 1):
            while env.now + (gap := random.expovariate(scale * expected / HOUR)) < hour * HOUR:
                yield env.timeout(gap)
                env.process(call())
            yield env.timeout(hour * HOUR - env.now)

    def roster():
        """An agent goes off duty by a request that comes before the callers'."""
        absences = []
        for on_duty in AGENTS:
            while len(absences) < max(AGENTS) - on_duty:
                absences.append(agents.request(priority=-1))
            while len(absences) > max(AGENTS) - on_duty:
                absence = absences.pop()
                absence.cancel()
                agents.release(absence)
            yield env.timeout(HOUR)

    env.process(roster())
    env.process(source())
    env.run()
    return served, total / served, within / served


def simpy_ward(until, seed):
    """The benchmark's `WARD`. A nurse goes off duty by a request that comes before the patients'."""
    import simpy

    random.seed(seed)
    env = simpy.Environment()
    beds, nurses, doctors = simpy.Resource(env, 12), simpy.PriorityResource(env, 4), simpy.Resource(env, 2)
    services = exits = 0
    total = 0.0

    def patient():
        nonlocal services, exits, total
        created = env.now
        with beds.request() as bed:
            yield bed
            yield env.timeout(random.expovariate(1 / 0.5))
            services += 1
            for staff, mean in ((nurses, 1.5), (doctors, 1.2)):
                with staff.request() as request:
                    yield request
                    yield env.timeout(random.expovariate(1 / mean))
                services += 1
        exits += 1
        total += env.now - created

    def source():
        while True:
            yield env.timeout(random.expovariate(1.0))
            env.process(patient())

    def roster():
        while True:
            yield env.timeout(480)
            with nurses.request(priority=-1), nurses.request(priority=-1):
                yield env.timeout(480)

    env.process(source())
    env.process(roster())
    env.run(until)
    return services, total / max(exits, 1)
