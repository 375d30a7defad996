"""An event graph as the function of a program."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from inspect import Parameter
from typing import Any

from worldviews.engines.base import Engine
from worldviews.engines.recorder import Recorder
from worldviews.engines.statistics import Histogram, Tally, TimeWeighted, is_finite
from worldviews.eventgraph import EventGraph as EventGraph
from worldviews.eventgraph.definition import RUN, Definition
from worldviews.eventgraph.running import Execution
from worldviews.eventgraph.simulation import Effects, GraphSimulation, Pending
from worldviews.programs.figures import LEVEL_FIGURES
from worldviews.streams import Streams

# A graph that declares the state variable `log=None` is given the log in it, and writes its own records.
_OWN_LOG = "log"
# `Recorder.record` has these keywords itself, so a variable of such a name is recorded with a `_` after it.
_RECORD_KEYWORDS = ("event", "job", "server", "station", "source")


def as_function(graph: EventGraph) -> Callable[..., Any]:
    """A function that builds `graph` on an engine.

    Its parameters are those of the vertex `Run`, and the first values of the state variables.
    """
    definition = graph._definition

    def build(engine: Any, streams: Streams, log: Recorder, /, **settings: Any) -> dict[str, Any]:
        engine.instant_limit = graph.instant_limit
        simulation = _new_simulation(definition, streams, settings)
        watcher = _Watcher(simulation, engine, log)
        # This posts the first notice. The engine is then run by whoever runs the program.
        Execution(simulation, None, graph.instant_limit, watcher.note, engine)
        return watcher.statistics

    # A program's parameters are read from its signature, so `build` gets one that lists the graph's.
    variables = {name: value for name, value in definition.variables.items() if name != _OWN_LOG}
    defaults = variables | _parameters_of_run(definition)
    parameters = [Parameter(name, Parameter.POSITIONAL_ONLY) for name in ("_engine", "_streams", "_log")]
    parameters += [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()]
    vars(build).update(__signature__=inspect.Signature(parameters), graph=graph)
    build.__name__ = definition.name
    return build


def _parameters_of_run(definition: Definition) -> dict[str, Any]:
    """The parameters of the vertex `Run`, with their defaults."""
    change = definition.vertices[RUN].change
    if change is None:
        return {}
    _state, *inputs = inspect.signature(change).parameters.values()
    return {parameter.name: parameter.default for parameter in inputs}


def _new_simulation(definition: Definition, streams: Streams, settings: dict[str, Any]) -> GraphSimulation:
    """The graph at its start, with `settings` shared out between the vertex `Run` and the state variables."""
    run = definition.vertices[RUN]
    of_run = _parameters_of_run(definition)
    variables = {name: value for name, value in settings.items() if name not in of_run}
    arguments = tuple(settings[name] for name in run.parameters)
    optional = {name: settings[name] for name in of_run if name in settings and name not in run.parameters}
    if run.change is not None:  # A vertex is called without its optional parameters, so those are bound here.
        run = replace(run, change=partial(run.change, **optional))
    definition = replace(
        definition, variables=definition.variables | variables, vertices=definition.vertices | {RUN: run}
    )
    return GraphSimulation(definition, streams, arguments)


class _Watcher:
    """After each event, updates the statistics and, unless the graph has a `log`, writes a record."""

    def __init__(self, simulation: GraphSimulation, engine: Engine, log: Recorder):
        self._vertices = simulation.definition.vertices
        self._state = vars(simulation.state)
        self._log = log
        self._graph_writes_records = _OWN_LOG in self._state and self._state[_OWN_LOG] is None
        if self._graph_writes_records:
            self._state[_OWN_LOG] = log
        # The graph's own levels stop at its last event. These follow the engine's clock, which runs on.
        simulation.levels.clear()
        self.statistics: dict[str, Any] = {}
        for name, value in self._state.items():
            if is_finite(value):
                self.statistics[name] = TimeWeighted(engine, value, name)
            elif isinstance(value, Tally | Histogram):
                self.statistics[name] = value

    def note(self, notice: Pending, effects: Effects) -> bool:
        """Called after each event. The result says whether to end the run, which it never asks for."""
        self._update_statistics()
        if not self._graph_writes_records:
            self._record(notice)
        return False

    def _update_statistics(self) -> None:
        for name, statistic in self.statistics.items():
            value = self._state[name]
            if isinstance(statistic, TimeWeighted):
                if is_finite(value):
                    statistic.value = value
                else:  # The variable is no number any more, so each of its figures is `None` from here on.
                    self.statistics[name] = dict.fromkeys(LEVEL_FIGURES, lambda: None)
            elif type(value) is type(statistic):  # The event may have put in a new tally or histogram.
                self.statistics[name] = value

    def _record(self, notice: Pending) -> None:
        """Write the event, with each argument and state variable that is a number or a word."""
        arguments = dict(zip(self._vertices[notice.event].parameters, notice.arguments, strict=True))
        values = {}
        for name, value in (arguments | self._state).items():
            if is_finite(value) or (isinstance(value, str) and value.strip()):
                key = f"{name}_" if name in _RECORD_KEYWORDS else name
                values[key] = value
        self._log.record(notice.event, **values)
