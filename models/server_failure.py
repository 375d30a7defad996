"""Two machines that may fail during a job, which cancels its finish. It is server-failure.toml.

A job is its number and its work. One that is interrupted goes back to its old place, to start again.
"""

from bisect import insort

from worldviews.eventgraph import EventGraph

CHANCE = 0.1

graph = EventGraph("server-failure", Q=0, arrived=0, line=[], idle=[1, 2], job={}, u=0.0)
gap = graph.stream("sources.jobs.interarrival", {"dist": "exponential", "mean": 1.0})
work = graph.stream("stations.machines.service", {"dist": "exponential", "mean": 1.0})
luck = graph.stream("stations.machines.breakdown.probability")
repair = graph.stream("stations.machines.breakdown.repair", {"dist": "exponential", "mean": 4.0})


@graph.vertex
def Arrive(s):
    s.arrived += 1
    s.line.append((s.arrived, work(s)))
    s.Q += 1


@graph.vertex
def Start(s, m):
    s.idle.remove(m)
    s.job[m] = s.line.pop(0)
    s.Q -= 1
    s.u = luck(s)


@graph.vertex
def Finish(s, m):
    del s.job[m]
    s.idle.append(m)


@graph.vertex
def Fail(s, m):
    insort(s.line, s.job.pop(m))
    s.Q += 1


@graph.vertex
def Repair(s, m):
    s.idle.append(m)


def machine(s, m):
    return m


graph.edge("Run", Arrive, delay=gap)
graph.edge(Arrive, Arrive, delay=gap)
graph.edge(Start, Finish, delay=lambda s, m: s.job[m][1], arguments=machine)
graph.edge(
    Start,
    Fail,
    condition=lambda s: s.u < CHANCE,
    delay=lambda s, m: s.u / CHANCE * s.job[m][1],
    arguments=machine,
)
graph.cancel(Fail, Finish, arguments=machine)
graph.edge(Fail, Repair, delay=repair, arguments=machine)
for vertex in (Arrive, Finish, Fail, Repair):
    graph.edge(
        vertex, Start, condition=lambda s: s.line and s.idle, priority=-1, arguments=lambda s: min(s.idle)
    )
graph.invariant(lambda s: len(s.line) == s.Q)

if __name__ == "__main__":
    print(graph.describe(), graph.run(until=5000, warmup=500), sep="\n\n")
