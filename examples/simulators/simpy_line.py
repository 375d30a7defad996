"""A line of single machines that break down, in ordinary SimPy."""

import simpy


class Line:
    features = ("network.line", "breakdown.calendar", "breakdown.resume")
    accept = "same_states"  # SimPy orders simultaneous events in its own way
    tolerance = 1e-9  # `left -= now - began` rounds differently from `due - now`

    def run(self, model, draws, recorder):
        env = simpy.Environment()
        ((source, spec),) = model.sources.items()
        machines = {name: simpy.PreemptiveResource(env) for name in model.stations}

        def log(event, station, server=None, job=None):
            recorder.record(draws.clock.time(env.now), event, station, server, job and source, job)

        def part(job):
            place = spec.to
            while place != "exit":
                name, place = place, model.stations[place].to or "exit"
                left = draws.durations("stations", name, "service")()
                log("arrive", name, job=job)
                while True:
                    with machines[name].request(priority=job, preempt=False) as request:
                        began = None
                        try:
                            yield request
                            log("start", name, 1, job)
                            began = env.now
                            yield env.timeout(max(left, 0))  # rounding can take it below 0
                            break
                        except simpy.Interrupt:
                            if began is not None:
                                left -= env.now - began
                                log("interrupt", name, 1, job)
                log("finish", name, 1, job)
            log("exit", name, job=job)

        def breakdowns(name):
            while True:
                yield env.timeout(draws.durations("stations", name, "breakdown", "uptime")())
                with machines[name].request(priority=0) as request:
                    log("fail", name, 1)
                    yield request
                    log("repair_start", name, 1)
                    yield env.timeout(draws.durations("stations", name, "breakdown", "repair")())
                    log("repair_end", name, 1)

        def arrivals():
            for job, gap in enumerate(draws.gaps(source), 1):
                yield env.timeout(gap)
                env.process(part(job))

        env.process(arrivals())
        for name, station in model.stations.items():
            if station.breakdown:
                env.process(breakdowns(name))
        while env.peek() <= draws.clock.ticks(model.until):  # env.run(until) would leave out the last instant
            env.step()
