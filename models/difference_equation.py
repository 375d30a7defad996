"""The difference equation y(k+1) = a·y(k) + b as an event graph, in which time is k."""

from worldviews.eventgraph import EventGraph

graph = EventGraph("difference equation", y=0.0, a=0.0, b=0.0)


@graph.vertex
def Run(s, y, a, b):
    s.y, s.a, s.b = y, a, b


@graph.vertex
def Step(s):
    s.y = s.a * s.y + s.b


graph.edge(Run, Step, delay=1)
graph.edge(Step, Step, delay=1)

if __name__ == "__main__":
    print(graph.table(until=8, arguments=(0.0, 0.5, 1.0), show=["y"]))
