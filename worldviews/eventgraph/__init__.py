"""Schruben's event graphs, in which each vertex is an event, and each edge schedules or cancels another.

- `graph`: `EventGraph`, the class that users call. Start here.
- `definition`: the vertices and edges that a user has written.
- `simulation`: the state of one run, and what one event does to it.
- `running`: runs a graph by event scheduling, and makes a table of its events.
- `hazards`: tries other orders of simultaneous events, to find one that changes the result.
- `lint`: finds mistakes without a run.
- `describing`: puts a graph into English and into diagrams, by reading the source of the user's functions.
"""

from worldviews.eventgraph.graph import EventGraph
from worldviews.eventgraph.hazards import Exploration, Hazard
from worldviews.eventgraph.running import GraphRun, GraphTable

__all__ = ["EventGraph", "Exploration", "GraphRun", "GraphTable", "Hazard"]
