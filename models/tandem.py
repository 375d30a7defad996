"""Two stations in tandem, with one set of vertices whose parameter k is the station. It is tandem.toml."""

from worldviews.eventgraph import EventGraph

graph = EventGraph("tandem", Q=[0, 0], S=[2, 1])
gap = graph.stream("sources.jobs.interarrival", {"dist": "exponential", "mean": 1.0})
route = graph.stream("stations.first.to")
service = [
    graph.stream("stations.first.service", {"dist": "exponential", "mean": 1.5}),
    graph.stream("stations.second.service", {"dist": "exponential", "mean": 1.2}),
]


@graph.vertex
def Arrive(s, k):
    s.Q[k] += 1


@graph.vertex
def Start(s, k):
    s.Q[k] -= 1
    s.S[k] -= 1


@graph.vertex
def Finish(s, k, onward):
    s.S[k] += 1


graph.edge("Run", Arrive, delay=gap, arguments=0)
graph.edge(Arrive, Arrive, condition=lambda s, k: k == 0, delay=gap, arguments=0)
graph.edge(Arrive, Start, condition=lambda s, k: s.S[k] > 0, priority=-1, arguments=lambda s, k: k)
# Jobs start in order of arrival and may finish in another, so the route is drawn here and carried along.
graph.edge(
    Start, Finish, delay=lambda s, k: service[k](s), arguments=lambda s, k: (k, k == 0 and route(s) < 0.6)
)
graph.edge(Finish, Arrive, condition=lambda s, k, onward: onward, priority=-2, arguments=1)
graph.edge(
    Finish, Start, condition=lambda s, k, onward: s.Q[k] > 0, priority=-1, arguments=lambda s, k, onward: k
)
graph.invariant(lambda s: min(*s.Q, *s.S) >= 0)

if __name__ == "__main__":
    print(graph.describe(), graph.table(until=4), sep="\n\n")
