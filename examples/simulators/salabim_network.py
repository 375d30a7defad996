"""salabim as a kernel: a network of resources, with priorities, random routes and impatient jobs."""

import math

import salabim


class Salabim:
    features = (
        "network.branches",
        "random_routing",
        "multi_source",
        "multi_server",
        "patience",
        "discipline.priority",
    )
    accept = "same_states"
    events = ("arrive", "start", "finish", "renege")
    ignore = "servers"  # a Resource does not number its units

    def run(self, model, draws, recorder):
        env = salabim.Environment(yieldless=False, random_seed="")
        resources = {
            name: salabim.Resource(capacity=s.servers, env=env) for name, s in model.stations.items()
        }

        def route(table, *path):
            if table.to is None or isinstance(table.to, str):
                return table.to or "exit"
            return list(table.to)[int(draws.routes(*path, "to")())]

        class Job(salabim.Component):
            def process(self, source, number, place):
                def log(event):
                    recorder.record(draws.clock.time(env.now()), event, place, None, source, number)

                while place != "exit":
                    station, path = model.stations[place], ("stations", place)
                    work = draws.durations(*path, "service")()
                    patience = draws.durations(*path, "patience")() if station.patience else math.inf
                    following = route(station, *path)
                    priority = model.sources[source].priority if station.discipline == "priority" else 0
                    log("arrive")
                    yield self.request((resources[place], 1, priority), fail_delay=patience)
                    if self.failed():
                        log("renege")
                        return
                    log("start")
                    yield self.hold(work)
                    log("finish")
                    self.release()
                    place = following

        class Source(salabim.Component):
            def process(self, source):
                for number, gap in enumerate(draws.gaps(source), 1):
                    if gap == math.inf:
                        return
                    yield self.hold(gap)
                    Job(
                        source=source,
                        number=number,
                        place=route(model.sources[source], "sources", source),
                        env=env,
                    )

        for source in model.sources:
            Source(source=source, env=env)
        env.run(till=draws.clock.ticks(model.until))
