"""One queue before several tellers, whose number is an argument of Run. With 3, it is multi-server.toml."""

from worldviews.eventgraph import EventGraph

graph = EventGraph("multi-server", Q=0, S=0)
gap = graph.stream("sources.customers.interarrival", {"dist": "exponential", "mean": 1.0})
service = graph.stream("stations.tellers.service", {"dist": "exponential", "mean": 2.4})


@graph.vertex
def Run(s, tellers):
    s.S = tellers


@graph.vertex
def Arrive(s):
    s.Q += 1


@graph.vertex
def Start(s):
    s.Q -= 1
    s.S -= 1


@graph.vertex
def Finish(s):
    s.S += 1


graph.edge(Run, Arrive, delay=gap)
graph.edge(Arrive, Arrive, delay=gap)
graph.edge(Arrive, Start, condition=lambda s: s.S > 0, priority=-1)
graph.edge(Start, Finish, delay=service)
graph.edge(Finish, Start, condition=lambda s: s.Q > 0, priority=-1)
graph.invariant(lambda s: s.Q >= 0 and s.S >= 0)

if __name__ == "__main__":
    print(graph.run(until=5000, warmup=500, arguments=3))
