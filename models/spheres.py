"""Hard spheres in open space. The clock jumps from one collision to the next.

Each pair on a collision course has one Collide pending. A collision changes two courses, so Plan goes
through the other spheres, cancels each collision that has gone stale, and schedules the new ones.
"""

import math
from itertools import product

import numpy as np

from worldviews.eventgraph import EventGraph

RADIUS = 0.5

graph = EventGraph("spheres", mass=None, x=None, v=None, moved=0.0, collisions=0, first=None)
uniform = graph.stream("spheres")


def totals(s):
    """The kinetic energy, then the momentum along each axis."""
    return np.array([s.mass @ (s.v**2).sum(axis=1) / 2, *(s.mass @ s.v)])


def time_to_touch(s, i, k):
    apart, closing = s.x[i] - s.x[k], s.v[i] - s.v[k]
    approach, excess = apart @ closing, apart @ apart - (2 * RADIUS) ** 2
    discriminant = approach**2 - (closing @ closing) * excess
    if approach >= 0 or discriminant <= 0:
        return math.inf
    return max(excess, 0) / (math.sqrt(discriminant) - approach)


@graph.vertex
def Run(s, side):
    """Set the spheres on a cubic grid, heading roughly for its middle."""
    s.x = 2.0 * np.array(list(product(range(side), repeat=3))) - (side - 1)
    s.v = np.array([[uniform(s) - 0.5 for _ in place] for place in s.x]) - s.x / side
    s.mass = np.array([1 + 2 * uniform(s) for _ in s.x])
    s.first = totals(s)


@graph.vertex
def Collide(s, i, j):
    """Move all spheres up to now, and bounce these two."""
    s.x += s.v * (s.now - s.moved)
    s.moved = s.now
    apart = s.x[i] - s.x[j]
    impulse = 2 * apart * (apart @ (s.v[i] - s.v[j])) / (apart @ apart) / (1 / s.mass[i] + 1 / s.mass[j])
    s.v[i] -= impulse / s.mass[i]
    s.v[j] += impulse / s.mass[j]
    s.collisions += 1


@graph.vertex
def Launch(s, i):
    """Begin the plans of sphere i."""


@graph.vertex
def Plan(s, i, k):
    """Look again at the spheres i and k."""


def pair(s, i, k):
    return min(i, k), max(i, k)


graph.edge(Run, Launch, priority=-1, arguments=0)
graph.edge(Launch, Plan, priority=-1, arguments=lambda s, i: (i, 0))
graph.edge(Launch, Launch, condition=lambda s, i: i + 1 < len(s.x), priority=-1, arguments=lambda s, i: i + 1)
graph.edge(Collide, Plan, priority=-1, arguments=lambda s, i, j: (i, 0))
graph.edge(Collide, Plan, priority=-1, arguments=lambda s, i, j: (j, 0))
graph.cancel(Plan, Collide, arguments=pair)
graph.edge(Plan, Collide, delay=time_to_touch, arguments=pair)  # a delay of inf schedules nothing
graph.edge(
    Plan, Plan, condition=lambda s, i, k: k + 1 < len(s.x), priority=-1, arguments=lambda s, i, k: (i, k + 1)
)


@graph.invariant
def conserved(s):
    """Energy and momentum are as at the start."""
    return abs(totals(s) - s.first).max() < 1e-9


if __name__ == "__main__":
    run = graph.run(arguments=3)  # until the spheres have flown apart and the list is empty
    print(f"{len(run.state.x)} spheres, {run.state.collisions} collisions, the last at time {run.now:.3f}")
    for when, (energy, *momentum) in (("before", run.state.first), ("after", totals(run.state))):
        print(f"{when:6} energy {energy:.9f}, momentum", *(f"{p:.9f}" for p in momentum))
