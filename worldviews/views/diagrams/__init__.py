"""A queueing model as each world view would draw it, and in plain English.

`draw` and `describe` are the entry points. The modules `event_graph`, `activity_cycle` and `flows` each turn
a model into a `Diagram`, which can then be written as DOT, Mermaid or SVG.
"""

from collections.abc import Callable

from worldviews.errors import bad_value, spelling_hint
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.support.files import StrPath
from worldviews.views.diagrams.activity_cycle import activity_cycle
from worldviews.views.diagrams.diagram import Diagram
from worldviews.views.diagrams.english import english_paragraphs
from worldviews.views.diagrams.event_graph import event_graph
from worldviews.views.diagrams.flows import network, process_flow

__all__ = ["Diagram", "describe", "draw"]


_KINDS: dict[str, Callable[[Model], Diagram]] = {
    "event-graph": event_graph,
    "activity-cycle": activity_cycle,
    "process-flow": process_flow,
    "network": network,
}


def draw(model: Model | StrPath, kind: str = "network") -> Diagram:
    """`model` as an `event-graph`, an `activity-cycle` diagram, a `process-flow` or a `network`."""
    if kind not in _KINDS:
        raise bad_value(kind, f"there is no such diagram; {spelling_hint(kind, _KINDS)}", "kind")
    return _KINDS[kind](as_model(model))


def describe(model: Model | StrPath) -> str:
    """`model` in plain English, a paragraph for each of its parts."""
    return "\n\n".join(english_paragraphs(as_model(model)))
