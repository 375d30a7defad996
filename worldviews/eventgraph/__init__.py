"""Schruben's event graphs: run on the event engine, tabulated, described, drawn, linted and explored."""

from worldviews.eventgraph.graph import EventGraph
from worldviews.eventgraph.hazards import Exploration, Hazard
from worldviews.eventgraph.running import GraphRun, GraphTable

__all__ = ["EventGraph", "Exploration", "GraphRun", "GraphTable", "Hazard"]
