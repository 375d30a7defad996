"""`EventGraph`, with which users write an event graph, run it, and have it described or checked.

An event graph has state variables, a vertex for each kind of event, and edges by which one event schedules or
cancels another. The user's functions take the *state* first, an object with the variables as attributes:

    graph = EventGraph("arrivals", Q=0)

    @graph.vertex
    def Enter(s):
        s.Q += 1

    graph.edge("Run", Enter)
    graph.edge(Enter, Enter, delay=5, condition=lambda s: s.Q < 10)

This class checks what it is given and keeps it in a `Definition`. The other modules do the work.
"""

import inspect
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, TypeVar

from worldviews.engines.base import checked_delay, checked_priority, checked_routine, checked_until
from worldviews.errors import ModelError, SimulationError, bad_value, spelling_hint
from worldviews.eventgraph import describing, lint
from worldviews.eventgraph.definition import POSITIONAL, RUN, Definition, Draw, Edge, Function, Vertex
from worldviews.eventgraph.describing import describe_changes, describe_term
from worldviews.eventgraph.hazards import Exploration, Explorer, OutcomeFunction
from worldviews.eventgraph.running import Condition, GraphRun, GraphRunner, GraphTable, tabulate
from worldviews.eventgraph.simulation import GraphSimulation, brief_text
from worldviews.model.duration import as_duration
from worldviews.rules import fields
from worldviews.streams import Streams
from worldviews.support.tables import Block, Displayed, Grid

V = TypeVar("V", bound=Function | str)  # `vertex` returns its argument, so that it can be a decorator.


class EventGraph(Displayed):
    """State variables, given with their first values, and the vertices and edges added to them.

    Every graph has a vertex `Run`, which occurs at time 0. Each run starts from a copy of the first values.
    """

    _is_written_by_hand = True  # A tool that takes only model files reads this, to explain its refusal.

    def __init__(self, name: str = "graph", /, **variables: Any):
        for variable, value in variables.items():
            if variable == "now" or variable.startswith("_"):
                raise ModelError("is kept for the state's own use; rename the variable", (variable,))
            try:
                deepcopy(value)
            except Exception as error:
                problem = f"cannot be copied for each run ({error}); set it in the Run vertex"
                raise ModelError(problem, (variable,)) from None
        self._definition = Definition(fields.validate_at("name", fields.name, name), variables)
        self._draws: dict[str, Draw] = {}
        self.instant_limit: float = 100_000
        """More events than about this many in one instant are refused as an endless loop."""

    # Writing

    def vertex(self, vertex: V, name: str | None = None) -> V:
        """Add a vertex: a function of the state and its parameters, or just a name if it changes nothing."""
        if isinstance(vertex, str):
            new = Vertex(fields.validate_at("vertex", fields.name, vertex))
        else:
            own_name = checked_routine(vertex)  # This refuses anything but a plain function.
            name = fields.validate_at("name", fields.name, own_name if name is None else name)
            new = Vertex(name, vertex, _parameters_of_vertex(vertex, name))
        existing = self._definition.vertices.get(new.name)
        # Only the empty `Run` with which every graph begins may be replaced.
        if existing is not None and existing != Vertex(RUN):
            raise ModelError(f"there is already a vertex {new.name}; give each its own name")
        self._definition.vertices[new.name] = new
        return vertex

    def edge(
        self,
        origin: Function | str,
        target: Function | str,
        *,
        condition: Function | None = None,
        delay: Function | float = 0,
        priority: Function | float = 0,
        arguments: Any = None,
    ) -> None:
        """After `origin` has made its changes, if `condition` holds, schedule `target`.

        `arguments` are for `target`'s parameters, in a tuple if there are several. Of events at one time,
        the lower `priority` goes first. A function here takes the state, or the state and all of `origin`'s
        parameters.
        """
        edge = Edge(
            self._name_of_vertex(origin),
            self._name_of_vertex(target),
            cancels=False,
            condition=condition,
            arguments=arguments,
            delay=delay,
            priority=priority,
        )
        self._add_edge(edge)

    def cancel(
        self,
        origin: Function | str,
        target: Function | str,
        *,
        condition: Function | None = None,
        arguments: Any = None,
    ) -> None:
        """Add an edge that cancels the first pending `target`: with these `arguments`, if any are given."""
        edge = Edge(
            self._name_of_vertex(origin),
            self._name_of_vertex(target),
            cancels=True,
            condition=condition,
            arguments=arguments,
        )
        self._add_edge(edge)

    def invariant(self, holds: Condition) -> Condition:
        """Add a function of the state that must be true after every event."""
        self._definition.invariants.append(_checked_function_of_state(holds, "invariant"))
        return holds

    def stream(self, name: str, duration: Any = None) -> Draw:
        """Return a random stream. `duration` is a distribution as in a model file, or `None` for uniforms.

        Give the stream as an edge's `delay`, or call it with the state to get a draw.
        """
        name = fields.validate_at("name", fields.text, name)
        draw = Draw(name, None if duration is None else fields.validate_at(name, as_duration, duration))
        if self._draws.setdefault(name, draw) != draw:
            raise ModelError(f"the stream {name} already has another distribution; give each its own name")
        return draw

    def _name_of_vertex(self, vertex: Function | str) -> str:
        """The name of a vertex that is given by its name or by its function."""
        if isinstance(vertex, str):
            return vertex
        for known in self._definition.vertices.values():
            if known.change is not None and known.change == vertex:
                return known.name
        raise ModelError(f"{getattr(vertex, '__name__', vertex)!r} is not a vertex; add it with graph.vertex")

    def _add_edge(self, edge: Edge) -> None:
        """Check the edge's constants and add it. What its functions return is checked during a run."""
        try:
            if edge.condition is not None and not callable(edge.condition):
                raise SimulationError(
                    f"the condition {edge.condition!r} is not a function; write one like lambda s: s.Q > 0"
                )
            if not callable(edge.delay):
                checked_delay(edge.delay)
            if not callable(edge.priority):
                checked_priority(edge.priority)
        except SimulationError as error:  # No run is under way, so the error is one of the model.
            raise ModelError(f"{edge}: {error}") from None
        self._definition.edges.append(edge)

    # Running

    def run(
        self,
        until: float | None = None,
        stop: Condition | None = None,
        *,
        streams: Streams | None = None,
        arguments: Any = (),
        warmup: float = 0,
    ) -> GraphRun:
        """Run through time `until`, until `stop(state)` holds after an event, or until no event is pending.

        `arguments` are passed to the vertex `Run`. The time-weighted statistics start at `warmup`.
        """
        simulation = self._new_simulation(stop, streams, arguments)
        return GraphRunner(simulation, stop, self.instant_limit).run(until, warmup)

    def table(
        self,
        until: float | None = None,
        stop: Condition | None = None,
        *,
        streams: Streams | None = None,
        arguments: Any = (),
        show: Sequence[str] | None = None,
        limit: int = 200,
    ) -> GraphTable:
        """The first `limit` events of a run, with the state variables in `show`, or with all."""
        known = self._definition.variables
        if isinstance(show, str):
            show = [show]
        show = list(known if show is None else show)
        for name in show:
            if name not in known:
                raise bad_value(
                    name, f"there is no such state variable; {spelling_hint(name, known)}", "show"
                )
        limit = fields.validate_at("limit", fields.whole(1), limit)
        return tabulate(self._new_simulation(stop, streams, arguments), until, stop, show, limit)

    def explore_ties(
        self,
        until: float | None = None,
        stop: Condition | None = None,
        *,
        streams: Streams | None = None,
        arguments: Any = (),
        outcome: OutcomeFunction | None = None,
        limit: int = 50_000,
    ) -> Exploration:
        """Look for an order of simultaneous events that breaks an invariant, raises, or changes the outcome.

        Only events of equal time and priority are reordered. The outcome is `outcome(state)` at the end. By
        default it is the variables, their means over time and the time at the end. The search runs at most
        `limit` events in all.
        """
        outcome = None if outcome is None else _checked_function_of_state(outcome, "outcome")
        limit = fields.validate_at("limit", fields.whole(1), limit)
        simulation = self._new_simulation(stop, streams, arguments)
        return Explorer(simulation, checked_until(until, now=0), stop, outcome, limit).explore()

    def _new_simulation(
        self, stop: Condition | None, streams: Streams | None, arguments: Any
    ) -> GraphSimulation:
        if stop is not None:
            _checked_function_of_state(stop, "stop")
        if not isinstance(streams, Streams | None):
            raise bad_value(streams, "must be like Streams(seed=2)", "streams")
        streams = Streams() if streams is None else streams.rewound()  # Every run begins at the first draws.
        return GraphSimulation(self._definition, streams, arguments)

    # Reading

    def lint(self) -> list[str]:
        """The mistakes that show without a run, one sentence each."""
        return [*lint.errors(self._definition), *lint.warnings(self._definition)]

    def describe(self) -> str:
        """The graph in English, a line for each edge."""
        return "\n".join(describing.describe_edge(self._definition, edge) for edge in self._definition.edges)

    def to_dot(self) -> str:
        """The graph for Graphviz. Cancelling edges are dashed."""
        return describing.dot(self._definition)

    def to_mermaid(self) -> str:
        """The graph as a Mermaid flowchart. Cancelling edges are dotted."""
        return describing.mermaid(self._definition)

    def tables(self) -> list[Block]:
        """Return what printing the graph shows: its variables, vertices, edges and invariants."""
        definition = self._definition
        variables = ", ".join(f"{name} = {brief_text(value)}" for name, value in definition.variables.items())
        vertices = [
            (str(vertex), "; ".join(describe_changes(vertex.change)))
            for vertex in definition.vertices.values()
        ]
        return [
            f"{definition.name}: {variables}" if variables else definition.name,
            Grid("", ("vertex", "changes"), vertices, labels=2),
            *self.describe().splitlines(),
            *(
                f"After every event, {describe_term(holds, 'an invariant holds')}."
                for holds in definition.invariants
            ),
        ]


def _parameters_of_vertex(change: Function, name: str) -> tuple[str, ...]:
    """Return the names that a vertex's function takes after the state. Any with a default is left out."""
    declared = inspect.signature(change).parameters.values()
    required = [parameter for parameter in declared if parameter.default is parameter.empty]
    if not required or any(parameter.kind not in POSITIONAL for parameter in required):
        raise ModelError(f"the vertex {name} must take the state and then its parameters, like (s) or (s, i)")
    return tuple(parameter.name for parameter in required[1:])


def _checked_function_of_state(function: Condition, key: str) -> Condition:
    """Return `function`. Raise, naming the argument `key`, unless it can be called with the state alone."""
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        raise ModelError("must be a function of the state, like lambda s: s.Q >= 0", (key,)) from None
    return function
