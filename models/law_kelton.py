"""Law and Kelton's M/M/1 program as an event graph: gaps and services take turns on one stream."""

from collections import deque
from math import log

from worldviews.engines import MarseRoberts, Tally
from worldviews.eventgraph import EventGraph

graph = EventGraph("Law and Kelton's M/M/1", Q=0, busy=0, arrivals=deque(), waits=Tally(), U=MarseRoberts(1))


def exponential(s, mean):
    return -mean * log(s.U())


@graph.vertex
def Arrive(s):
    s.Q += 1
    s.arrivals.append(s.now)


@graph.vertex
def Start(s):
    s.Q -= 1
    s.busy = 1
    s.waits.add(s.now - s.arrivals.popleft())


@graph.vertex
def Depart(s):
    s.busy = 0


graph.edge("Run", Arrive, delay=lambda s: exponential(s, 1.0))
graph.edge(Arrive, Arrive, delay=lambda s: exponential(s, 1.0))  # drawn before the service, as they do
graph.edge(Arrive, Start, condition=lambda s: not s.busy, priority=-1)
graph.edge(Start, Depart, delay=lambda s: exponential(s, 0.5))
graph.edge(Depart, Start, condition=lambda s: s.Q > 0, priority=-1)

if __name__ == "__main__":
    run = graph.run(stop=lambda s: s.waits.count == 1000)
    print(f"mean wait    {run.state.waits.mean:8.3f}")
    print(f"mean queue   {run.statistics['Q'].mean:8.3f}")
    print(f"utilization  {run.statistics['busy'].mean:8.3f}")
    print(f"end          {run.now:8.3f}")
