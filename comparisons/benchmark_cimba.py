"""The benchmark's lines in cimba: a store for each queue and a process for each server.

The classes stand at the top of a module of their own because cimba compiles them from their annotations.
"""

import cimba as cb


class Station(cb.Model):
    mean: cb.Param[float] = 1.0
    last: cb.Param[bool] = False
    onward: cb.Ref["Station"]
    queue: cb.Store[float]  # of creation times
    services: cb.Output[int] = 0
    total: cb.Output[float] = 0.0

    @cb.on_start
    def reset(self):
        self.services = 0
        self.total = 0.0

    @cb.function
    def serve(self) -> None:
        while True:
            created = self.queue.get()
            cb.hold(cb.random.exponential(self.mean))
            self.services += 1
            if self.last:
                self.total += cb.now() - created
            else:
                self.onward.queue.put(created)


class OneServer(Station):
    @cb.process
    def server(self):
        self.serve()


class TwoServers(Station):
    @cb.process(copies=2)
    def server(self):
        self.serve()


class Line(cb.Model):
    stations: list[Station]
    first: cb.Ref[Station]

    @cb.process
    def source(self):
        while True:
            cb.hold(cb.random.exponential(1.0))
            self.first.queue.put(cb.now())


def cimba_line(stations, servers, mean, until, seed):
    line = Line()
    line.stations = places = [{1: OneServer, 2: TwoServers}[servers]() for _ in range(stations)]
    line.first = places[0]
    for station, onward in zip(places, [*places[1:], places[-1]], strict=True):
        station.mean, station.onward, station.last = mean, onward, onward is station
    results = cb.Experiment(line, window=cb.Window(duration=until), seed=seed).run(
        workers=1, on_failure="raise"
    )
    services = [int(results[station].services.values.item()) for station in places]
    return sum(services), float(results[places[-1]].total.values.item()) / max(services[-1], 1)
