"""An event graph as the function of a program."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from worldviews.engines.base import Engine
from worldviews.engines.recorder import Recorder
from worldviews.engines.statistics import Histogram, Tally, TimeWeighted, is_finite
from worldviews.eventgraph import EventGraph as EventGraph
from worldviews.eventgraph.parts import RUN, Parts
from worldviews.eventgraph.running import Execution
from worldviews.eventgraph.state import Effects, Pending, World
from worldviews.programs.figures import LEVEL_FIGURES
from worldviews.streams import Streams

_OWN_LOG = "log"
_TAKEN = ("event", "job", "server", "station", "source")  # by `Recorder.record` itself


def as_function(graph: EventGraph) -> Callable[..., Any]:
    """Its parameters are those of the vertex `Run`, and the first values of the state variables."""
    parts = graph._parts

    def build(engine: Any, streams: Streams, log: Recorder, /, **settings: Any) -> dict[str, Any]:
        engine.instant_limit = graph.instant_limit
        world = _world(parts, streams, settings)
        watcher = _Watcher(world, engine, log)
        Execution(world, None, graph.instant_limit, watcher.note, engine)
        return watcher.statistics

    own = inspect.Parameter
    defaults = {name: value for name, value in parts.variables.items() if name != _OWN_LOG} | _of_run(parts)
    signature = [own(name, own.POSITIONAL_ONLY) for name in ("_engine", "_streams", "_log")]
    signature += [own(name, own.KEYWORD_ONLY, default=value) for name, value in defaults.items()]
    vars(build).update(__signature__=inspect.Signature(signature), graph=graph)
    build.__name__ = parts.name
    return build


def _of_run(parts: Parts) -> dict[str, Any]:
    change = parts.vertices[RUN].change
    inputs = [] if change is None else list(inspect.signature(change).parameters.values())[1:]
    return {parameter.name: parameter.default for parameter in inputs}


def _world(parts: Parts, streams: Streams, settings: dict[str, Any]) -> World:
    run = parts.vertices[RUN]
    optional = {name: settings.pop(name) for name in _of_run(parts).keys() & settings.keys()}
    arguments = tuple(optional.pop(name) for name in run.parameters)
    if run.change is not None:
        run = replace(run, change=partial(run.change, **optional))
    parts = replace(parts, variables=parts.variables | settings, vertices=parts.vertices | {RUN: run})
    return World(parts, streams, arguments)


class _Watcher:
    """After each event, updates the statistics and, unless the graph has a `log`, writes a record."""

    def __init__(self, world: World, engine: Engine, log: Recorder):
        self._vertices, self._state = world.parts.vertices, vars(world.state)
        self._log = None if self._state.get(_OWN_LOG, ...) is None else log
        if self._log is None:
            self._state[_OWN_LOG] = log
        world.levels.clear()  # these follow the engine's clock, which runs on after the last event
        self.statistics: dict[str, Any] = {
            name: TimeWeighted(engine, value, name) if is_finite(value) else value
            for name, value in self._state.items()
            if is_finite(value) or isinstance(value, Tally | Histogram)
        }

    def note(self, notice: Pending, effects: Effects) -> bool:
        for name, statistic in self.statistics.items():
            value = self._state[name]
            if isinstance(statistic, TimeWeighted) and is_finite(value):
                statistic.value = value
            elif isinstance(statistic, TimeWeighted):
                self.statistics[name] = dict.fromkeys(LEVEL_FIGURES, lambda: None)
            elif type(value) is type(statistic):
                self.statistics[name] = value
        if self._log is not None:
            named = dict(zip(self._vertices[notice.event].parameters, notice.arguments, strict=True))
            values = {
                f"{name}_" if name in _TAKEN else name: value
                for name, value in (named | self._state).items()
                if is_finite(value) or (isinstance(value, str) and value.strip())
            }
            self._log.record(notice.event, **values)
        return False
