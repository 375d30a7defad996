"""Schruben's carwash as an event graph: Q cars wait, and S bays are free. It is carwash.toml."""

from worldviews.eventgraph import EventGraph

graph = EventGraph("carwash", Q=0, S=1)
gap = graph.stream("sources.cars.interarrival", {"dist": "uniform", "low": 3, "high": 8})
wash = graph.stream("stations.bay.service", {"dist": "uniform", "low": 3, "high": 7})


@graph.vertex
def Enter(s):
    s.Q += 1


@graph.vertex
def Start(s):
    s.Q -= 1
    s.S -= 1


@graph.vertex
def Leave(s):
    s.S += 1


graph.edge("Run", Enter, delay=gap)
graph.edge(Enter, Enter, delay=gap)
graph.edge(Enter, Start, condition=lambda s: s.S > 0, priority=-1)
graph.edge(Start, Leave, delay=wash)
graph.edge(Leave, Start, condition=lambda s: s.Q > 0, priority=-1)
graph.invariant(lambda s: s.Q >= 0 and s.S >= 0)

if __name__ == "__main__":
    print(graph, graph.table(until=15), graph.run(until=5000), sep="\n\n")
