"""Two servers with a tie at time 5, which a priority on the edges into Start makes harmless."""

from worldviews.eventgraph import EventGraph


def two_servers(start_priority=0):
    graph = EventGraph("two servers", Q=0, S=2)

    @graph.vertex
    def Arrive(s):
        s.Q += 1

    @graph.vertex
    def Start(s):
        s.Q -= 1
        s.S -= 1

    @graph.vertex
    def End(s):
        s.S += 1

    graph.edge("Run", Arrive)
    graph.edge(Arrive, Arrive, delay=1)
    graph.edge(Arrive, Start, condition=lambda s: s.S > 0, priority=start_priority)
    graph.edge(Start, End, delay=2.5)
    graph.edge(End, Start, condition=lambda s: s.Q > 0, priority=start_priority)
    graph.invariant(lambda s: s.S >= 0)
    return graph


if __name__ == "__main__":
    print(two_servers().explore_ties(until=7.5))
    print("\nWith priority -1 on the edges into Start:")
    print(two_servers(-1).explore_ties(until=7.5))
