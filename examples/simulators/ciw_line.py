"""Ciw as a kernel: a line of stations with buffers and impatient jobs. The subclasses only log and draw."""

import math

import ciw


class Drawn(ciw.dists.Distribution):
    """Ciw copies a distribution for each class of customer, but a function stays shared."""

    def __init__(self, draw):
        self.draw = draw

    def sample(self, t=None, ind=None):
        return self.draw(ind)


class Ciw:
    features = ("network.line", "multi_server", "capacity.block", "patience")
    accept = "same_states"

    def run(self, model, draws, recorder):
        ((source, spec),) = model.sources.items()
        names, stations = list(model.stations), list(model.stations.values())

        def log(event, node, job, server=None):
            time = draws.clock.time(float(node.now))
            recorder.record(time, event, names[node.id_number - 1], server, source, job.id_number)

        def go_to(node, job, event):
            """A job draws as it joins or is lost, where Ciw would draw its work at the start."""
            name = names[node.id_number - 1]
            job.work = draws.durations("stations", name, "service")()
            impatient = model.stations[name].patience
            job.patience = draws.durations("stations", name, "patience")() if impatient else math.inf
            log(event, node, job)

        class Node(ciw.Node):
            def release(self, job, following, reroute=False):
                if following.id_number != -1:
                    go_to(following, job, "arrive")
                super().release(job, following, reroute)

            def attach_server(self, server, job):
                log("start", self, job, server.id_number)
                super().attach_server(server, job)

            def next_node(self, job):
                log("finish", self, job, job.server.id_number)
                following = super().next_node(job)
                if following.id_number == -1:
                    log("exit", self, job)
                return following

            def block_individual(self, job, following):
                log("block", following, job)
                super().block_individual(job, following)

            def write_reneging_record(self, job):
                log("renege", self, job)
                super().write_reneging_record(job)

        class Arrivals(ciw.ArrivalNode):
            def send_individual(self, node, job):
                go_to(node, job, "arrive")
                super().send_individual(node, job)

            def record_rejection(self, node, job):
                go_to(node, job, "lose")
                super().record_rejection(node, job)

        gaps = Drawn(lambda _: draws.gaps(source)())
        network = ciw.create_network(
            arrival_distributions=[gaps if name == spec.to else None for name in names],
            service_distributions=[Drawn(lambda job: job.work)] * len(names),
            reneging_time_distributions=[Drawn(lambda job: job.patience)] * len(names),
            routing=[[float(name == station.to) for name in names] for station in stations],
            number_of_servers=[station.servers for station in stations],
            queue_capacities=[station.capacity - station.servers for station in stations],
        )
        ciw.seed(1)  # Ciw breaks ties at random
        simulation = ciw.Simulation(network, node_class=Node, arrival_node_class=Arrivals)
        # Ciw stops short of its time limit, and `until` is part of the run.
        simulation.simulate_until_max_time(math.nextafter(draws.clock.ticks(model.until), math.inf))
