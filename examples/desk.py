"""A queue with several servers in SimPy, as a kernel. It has one bug, for the harness to find."""

import simpy


class Desk:
    def run(self, model, draws, recorder):
        (source,), (station,) = model.sources, model.stations
        env = simpy.Environment()
        servers = simpy.Resource(env, model.stations[station].servers)

        def log(event, job):
            recorder.record(draws.clock.time(env.now), event, station, None, source, job)

        def customer(job):
            work = draws.durations("stations", station, "service")()
            log("arrive", job)
            with servers.request() as request:
                yield request
                log("start", job)
                yield env.timeout(work)
                log("finish", job)

        def arrivals():
            for job, gap in enumerate(draws.gaps(source), 1):
                yield env.timeout(gap)
                env.process(customer(job))

        env.process(arrivals())
        self.advance(env, draws.clock.ticks(model.until))

    def advance(self, env, until):
        env.run(until)
