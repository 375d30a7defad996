"""Schruben's event graphs: run on the event engine, tabulated, described, drawn, linted and explored.

`graph` is what users call, and `definition` holds what they have written. `state` says what one event does to
a run. `running` takes the events in the engine's order, and `hazards` takes tied ones in every other order.
`lint` and `describing` read a graph without running it, with `source` to read its functions.
"""

from worldviews.eventgraph.graph import EventGraph
from worldviews.eventgraph.hazards import Exploration, Hazard
from worldviews.eventgraph.running import GraphRun, GraphTable

__all__ = ["EventGraph", "Exploration", "GraphRun", "GraphTable", "Hazard"]
