"""Turns an event graph into the function of a program, so that the tools can run it as they run any other.

A *program* is a function of `(engine, streams, log, ...)` that builds a model on the engine, and returns its
statistics by name, for the coming run to fill. Its further parameters are *settings*, which the user can
change. `as_function` makes such a function for a graph. A graph's settings are the initial values of its
state variables, and the parameters of `Run`, the vertex with which every graph starts.
"""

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
from worldviews.eventgraph.running import GraphRunner
from worldviews.eventgraph.simulation import Effects, GraphSimulation, Pending
from worldviews.programs.figures import LEVEL_FIGURES
from worldviews.streams import Streams

# If a graph declares the state variable `log=None`, it gets the program's log there, and writes its own
# records. For any other graph, a record is written automatically after each event.
_LOG_VARIABLE = "log"
# `Recorder.record` has these keywords itself, so a variable of such a name is recorded with a `_` after it.
_RECORD_KEYWORDS = ("event", "job", "server", "station", "source")


def as_function(graph: EventGraph) -> Callable[..., Any]:
    """Return a function that builds `graph` on an engine, and has a keyword for each setting of the graph."""
    definition = graph._definition

    def build(engine: Any, streams: Streams, log: Recorder, /, **settings: Any) -> dict[str, Any]:
        simulation = _new_simulation(definition, streams, settings)
        observer = _Observer(simulation, engine, log)
        runner = GraphRunner(
            simulation,
            stop=None,
            instant_limit=graph.instant_limit,
            watch=observer.after_event,
            engine=engine,
        )
        runner.post_first_notices()  # This only schedules `Run`. The program's caller runs the engine.
        return observer.statistics

    # A program's parameters are read from its signature, so `build` gets one that lists the graph's.
    variables = {name: value for name, value in definition.variables.items() if name != _LOG_VARIABLE}
    defaults = variables | _parameters_of_run(definition)
    parameters = [Parameter(name, Parameter.POSITIONAL_ONLY) for name in ("_engine", "_streams", "_log")]
    parameters += [Parameter(name, Parameter.KEYWORD_ONLY, default=value) for name, value in defaults.items()]
    vars(build)["__signature__"] = inspect.Signature(parameters)
    # A user's module may hold both the graph and this program. The loader reads `graph` to count them as one.
    vars(build)["graph"] = graph
    build.__name__ = definition.name
    return build


def _parameters_of_run(definition: Definition) -> dict[str, Any]:
    """The parameters of the vertex `Run`, each with its default or else `Parameter.empty`."""
    change = definition.vertices[RUN].change  # the vertex's function, if it has one
    if change is None:
        return {}
    _state, *inputs = inspect.signature(change).parameters.values()
    return {parameter.name: parameter.default for parameter in inputs}


def _new_simulation(definition: Definition, streams: Streams, settings: dict[str, Any]) -> GraphSimulation:
    """Return a new simulation of the graph. Each setting is an argument of `Run`, or an initial value."""
    run_parameters = _parameters_of_run(definition)
    run_settings = {name: value for name, value in settings.items() if name in run_parameters}
    initial_values = {name: value for name, value in settings.items() if name not in run_parameters}

    # A vertex's `parameters` are only those without a default, and only they are passed when it occurs. So
    # the settings for those with a default are bound to its function here.
    run = definition.vertices[RUN]
    arguments = tuple(run_settings[name] for name in run.parameters)
    optional = {name: value for name, value in run_settings.items() if name not in run.parameters}
    if run.change is not None:
        run = replace(run, change=partial(run.change, **optional))

    definition = replace(
        definition, variables=definition.variables | initial_values, vertices=definition.vertices | {RUN: run}
    )
    return GraphSimulation(definition, streams, arguments)


class _Observer:
    """After each event, updates the statistics and, unless the graph does so itself, writes a record.

    `statistics` is what the program returns. It has a `TimeWeighted` of each numeric variable, and also the
    variables that are themselves tallies or histograms.
    """

    def __init__(self, simulation: GraphSimulation, engine: Engine, log: Recorder):
        self._vertices = simulation.definition.vertices
        self._state = vars(simulation.state)
        self._log = log
        self._graph_writes_records = _LOG_VARIABLE in self._state and self._state[_LOG_VARIABLE] is None
        if self._graph_writes_records:
            self._state[_LOG_VARIABLE] = log
        # `simulation.levels` are time-weighted statistics too, but their clock stops at the last event. A
        # program's statistics must cover the time up to `until`, so new ones read the engine's clock instead.
        simulation.levels.clear()
        self.statistics: dict[str, Any] = {}
        for name, value in self._state.items():
            if is_finite(value):
                self.statistics[name] = TimeWeighted(engine, value, name)
            elif isinstance(value, Tally | Histogram):
                self.statistics[name] = value

    def after_event(self, notice: Pending, effects: Effects) -> bool:
        """Observe the event that has just run. Return false, which tells the runner to go on."""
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
                else:
                    # The variable has stopped being a number, so its mean, min and so on are reported as
                    # `None`. A program must return each plain figure as a function, to be called at the end.
                    self.statistics[name] = dict.fromkeys(LEVEL_FIGURES, lambda: None)
            elif isinstance(statistic, Tally | Histogram) and isinstance(value, Tally | Histogram):
                self.statistics[name] = value  # The event may have assigned a new one to the variable.

    def _record(self, notice: Pending) -> None:
        """Write the event, with each argument and state variable that is a number or a word."""
        arguments = dict(zip(self._vertices[notice.event].parameters, notice.arguments, strict=True))
        values = {}
        for name, value in (arguments | self._state).items():
            if is_finite(value) or (isinstance(value, str) and value.strip()):
                key = f"{name}_" if name in _RECORD_KEYWORDS else name
                values[key] = value
        self._log.record(notice.event, **values)
