"""Marks a function as a program of one world view."""

import inspect
from collections.abc import Callable
from functools import update_wrapper
from importlib import import_module
from typing import Any

from worldviews.engines.base import Engine, name_of
from worldviews.errors import ModelError, refuse, suggest

# An engine is imported only when a program of its view needs it.
_ENGINES = {
    "event": "event.EventEngine",
    "activity": "activity.ActivityEngine",
    "three-phase": "three_phase.ThreePhaseEngine",
    "process": "process.ProcessEngine",
}
REQUIRED = inspect.Parameter.empty  # the default of a parameter that has none


class Program:
    """A function marked by `program`. Calling it calls the function."""

    _is_written_by_hand = True  # so a tool that needs a model file can say why it refuses this

    def __init__(
        self, function: Callable[..., Any], view: str, engine: type[Engine] | None, defaults: dict[str, Any]
    ):
        update_wrapper(self, function, updated=())
        self.function = function
        self.name = name_of(function)
        self.view = view
        self._engine = engine
        self.event_list: Callable[[], Any] | None = None
        """What makes its engine's event list, if one has been named for it."""
        own = _parameters(function)
        self.defaults = own | defaults
        """The defaults of its parameters, and of the run's `until`, `warmup` and `seed` if it has any."""
        self.parameters = {key: self.defaults[key] for key in own}
        """Each parameter after the first three, with its default."""

    def with_values(self, /, **values: Any) -> "Program":
        """The same program with other defaults of its parameters: in Python, what `--set` is to a command."""
        for key in values:
            if key not in (*self.parameters, "until", "warmup", "seed"):
                raise ModelError(f"is no parameter of {self.name}; {suggest(key, self.parameters)}", (key,))
        return Program(self.function, self.view, self._engine, self.defaults | values)

    def new_engine(self) -> Any:
        kind = _stock_engine(self.view) if self._engine is None else self._engine
        engine: Any = kind()
        if self.event_list is not None:
            engine.event_list = self.event_list()
        return engine

    def __call__(self, *args: Any, **parameters: Any) -> Any:
        return self.function(*args, **parameters)

    def __repr__(self) -> str:
        return f"<Program {self.name} ({self.view})>"


def program(
    view: str | type[Engine], *, until: float | None = None, warmup: float | None = None
) -> Callable[[Any], Program]:
    """Mark `function(engine, streams, log)` as a model in the world view `view`.

    `view` is "event", "activity", "three-phase" or "process", or a subclass of one of the four engines.
    The function builds its model on `engine`, draws from `streams` and writes to `log`, but does not run
    it. It returns its statistics by name: each a `Tally`, `TimeWeighted`, `Histogram` or `Resource`, a
    function that computes a number when the run is over, or a dict of these.

    Its further parameters are what `--set` and `--vary` change. One named `until`, `warmup` or `seed` is
    given that of the run. The run goes through time `until`, and the statistics are reset at `warmup`.
    An `EventGraph` needs no mark, but can be given one to set these two.
    """
    name, engine = _view_and_engine(view)
    defaults = {key: value for key, value in (("until", until), ("warmup", warmup)) if value is not None}

    def mark(function: Any) -> Program:
        from worldviews.programs.graphs import EventGraph, as_function

        if isinstance(function, EventGraph):
            if name != "event":
                raise refuse(name, 'an event graph runs on the event engine; write "event"', "view")
            function = as_function(function)
        elif isinstance(function, Program):
            function = function.function
        return Program(function, name, engine, defaults)

    return mark


def arguments_of(subject: Any) -> str:
    """What a program has scheduled a routine with, briefly."""
    from worldviews.eventgraph.state import shown

    subject = getattr(subject, "arguments", subject)  # of an event graph's notice
    if subject is None:
        return ""
    arguments = subject if type(subject) is tuple else [subject]
    return ", ".join(map(shown, arguments))


def plain_view(name: str) -> str:
    """The usual spelling of a world view's name, such as `three-phase` for `Three_Phase`."""
    return name.strip().lower().replace("_", "-")


def _stock_engine(view: str) -> type[Engine]:
    module, _, name = _ENGINES[view].partition(".")
    engine: type[Engine] = getattr(import_module(f"worldviews.engines.{module}"), name)
    return engine


def _view_and_engine(view: Any) -> tuple[str, type[Engine] | None]:
    """The name of the world view, and the class of the engine if the user has given one."""
    if isinstance(view, str):
        if plain_view(view) not in _ENGINES:
            raise refuse(view, f"there is no such world view; {suggest(view, _ENGINES)}", "view")
        return plain_view(view), None
    for name in _ENGINES:
        if isinstance(view, type) and issubclass(view, _stock_engine(name)):
            return name, view
    raise ModelError('a program needs its world view; write it like @worldviews.program("event")')


def _parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters of `function` after the engine, the streams and the log, with their defaults."""
    name = name_of(function)
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        raise ModelError(f"the program {name} yields or awaits; put that in a function, and engine.start it")
    try:
        signature = inspect.signature(function)
        given = signature.bind_partial(None, None, None).arguments
    except (TypeError, ValueError):
        raise ModelError(
            f"the program {name} must take (engine, streams, log), then its parameters"
        ) from None
    return {
        key: parameter.default
        for key, parameter in signature.parameters.items()
        if key not in given and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
