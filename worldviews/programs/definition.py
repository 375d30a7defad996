"""Marks a function as a program of one world view."""

import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from copy import copy
from functools import partial, update_wrapper
from importlib import import_module
from typing import Any

import numpy as np

from worldviews.engines.base import Engine, is_number, name_of
from worldviews.engines.event_lists import find_event_list
from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.model.spec import GENERATORS, generator_of
from worldviews.programs.siblings import Siblings
from worldviews.rules import fields
from worldviews.trace.records import OpenNames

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
                raise ModelError(
                    f"is no parameter of {self.name}; {spelling_hint(key, self.parameters)}", (key,)
                )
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
                raise bad_value(name, 'an event graph runs on the event engine; write "event"', "view")
            function = as_function(function)
        elif isinstance(function, Program):
            function = function.function
        return Program(function, name, engine, defaults)

    return mark


def describe_arguments(subject: Any) -> str:
    """What a program has scheduled a routine with, briefly."""
    from worldviews.eventgraph.simulation import brief_text

    subject = getattr(subject, "arguments", subject)  # of an event graph's notice
    if subject is None:
        return ""
    arguments = subject if type(subject) is tuple else [subject]
    return ", ".join(map(brief_text, arguments))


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
            raise bad_value(view, f"there is no such world view; {spelling_hint(view, _ENGINES)}", "view")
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


# The settings that a model file has too, with their checks and defaults.
_OF_THE_RUN: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "until": (fields.absent_if_infinite(fields.non_negative), None),
    "warmup": (fields.non_negative, 0.0),
    "seed": (fields.whole(0, 2**64 - 1), 1),
    "generator": (generator_of, GENERATORS[0]),
}


class Programs:
    """What stands for a `Model` when the model is written by hand. `programs` has them by name."""

    # `__getattr__` finds these four among the settings, or else among the programs' defaults.
    until: float | None
    warmup: float
    seed: int
    generator: Any

    _is_written_by_hand = True  # so a tool that needs a model file can say why it refuses this

    def __init__(
        self,
        programs: Iterable[Program],
        name: str,
        file: str | None = None,
        description: str = "",
        siblings: Siblings | None = None,
    ):
        self.programs: dict[str, Program] = {}
        for position, one in enumerate(programs, 1):
            key = f"{one.name} #{position}" if one.name in self.programs else one.name
            self.programs[key] = one
        self._all = self.programs  # This keeps even those that `only` leaves out.
        self._siblings = siblings
        self.name = name
        self.file = file
        self.description = description
        self.settings: Mapping[str, Any] = {}
        """What has been replaced: parameters, and `until`, `warmup`, `seed` or `generator`."""
        self.names = OpenNames.empty()
        """Shared by all their runs, so that equal records have equal numbers."""

    def __getattr__(self, key: str) -> Any:
        """A setting of the run: as replaced, or else as the programs all give it, or else its default."""
        if key not in _OF_THE_RUN:
            raise AttributeError(f"Programs has no attribute {key!r}")
        if key in self.settings:
            return self.settings[key]
        _, default = _OF_THE_RUN[key]
        values = _written_values(self.programs, key)
        if not values:  # The programs that `only` has left out may still give it.
            values = _written_values(self._all, key)
        if len(set(values.values())) > 1:
            each = ", ".join(f"{value} in {name}" for name, value in values.items())
            raise ModelError(f"is {each}; give all the programs the same, or set it", (key,), self.file)
        return next(iter(values.values()), default)

    def replace(self, /, **changes: Any) -> "Programs":
        """The same programs with other values of their parameters, or of `until`, `warmup` or `seed`."""
        copied = copy(self)
        copied.names = OpenNames.empty()
        try:
            checked = {key: self._checked(key, value) for key, value in changes.items()}
        except ModelError as error:
            raise error.in_file(self.file) from None
        copied.settings = {**self.settings, **checked}
        return copied

    def _checked(self, key: str, value: Any) -> Any:
        """`value` as the setting `key`. A parameter that is a number or a truth value must stay one."""
        if key in _OF_THE_RUN:
            check, default = _OF_THE_RUN[key]
            return default if value is None else fields.validate_at(key, check, value)
        defaults = [one.parameters[key] for one in self.programs.values() if key in one.parameters]
        if not defaults:
            known = [name for one in self.programs.values() for name in one.parameters]
            way_out = spelling_hint(key, dict.fromkeys([*known, *_OF_THE_RUN]))
            raise ModelError(f"is no parameter of these programs; {way_out}", (key,))
        if isinstance(defaults[0], bool) and not isinstance(value, bool):
            raise bad_value(value, "must be true or false, as its default is", key)
        is_nan = isinstance(value, float | np.floating) and math.isnan(value)
        if is_number(defaults[0]) and value is not None and (is_nan or not is_number(value)):
            raise bad_value(value, "must be a number, as its default is", key)
        return value

    def choose(self, spec: object) -> str:
        """The name of the program that `spec` stands for: its own, or that of its world view.

        `event`, the default of every tool, is the first program if none has that view.
        Either may be followed by an event list, as in `event+calendar`.
        """
        for name, one in self.programs.items():
            if spec is one or spec == name:
                return name
        if isinstance(spec, str) and "+" in spec:
            name, _, event_list = spec.partition("+")
            return f"{self.choose(name)}+{event_list}"
        view = plain_view(spec) if isinstance(spec, str) else None
        for name, one in self.programs.items():
            if one.view == view:
                return name
        if view == "event":
            return next(iter(self.programs))
        known = dict.fromkeys([*self.programs, *(one.view for one in self.programs.values())])
        problem = f"is none of these programs, and no kernel runs a program; {spelling_hint(spec, known)}"
        raise bad_value(spec, problem, "kernel").in_file(self.file)

    def only(self, *specs: object) -> "Programs":
        """The programs that `specs` stand for. Without an `until` or `warmup`, they take the others'."""
        copied = self.replace()
        copied.programs = {name: self._program(name) for name in map(self.choose, specs)}
        return copied

    def first_and_its_copy(self) -> "Programs":
        """The first program and a copy of it, so that it can be compared with itself."""
        copied = self.replace()
        name, one = next(iter(self.programs.items()))
        copied.programs = {name: one, f"{name} #2": one}
        return copied

    def _program(self, chosen: str) -> Program:
        """The program for a name that `choose` has given, with its event list if the name has one."""
        if chosen in self.programs:
            return self.programs[chosen]
        name, _, event_list = chosen.partition("+")
        one = copy(self.programs[name])
        one.event_list = find_event_list(event_list, one.view, chosen)
        return one

    def maker(self, spec: object, *, native: bool = False) -> Callable[[], Any]:
        """What makes a run of one program, as `kernel_maker` does for a model."""
        from worldviews.programs.execution import Execution

        if native:
            raise ModelError(
                "is for the kernels; a program's order of ties is the one written in it", ("native",)
            )
        name = self.choose(spec)
        one = self._program(name)
        arguments = self._arguments_for(name, one)
        if self.until is not None and self.warmup > 0 and self.warmup >= self.until:
            raise bad_value(self.warmup, "leaves no time to observe; make it less than until", "warmup")
        return partial(Execution, one, arguments, self._siblings)

    def _arguments_for(self, name: str, one: Program) -> dict[str, Any]:
        """A value for each parameter of the program. A setting that it cannot take is refused."""
        for key in self.settings:
            if key not in one.parameters and key not in _OF_THE_RUN:
                problem = f"is no parameter of {name}; add it there, or leave that program out"
                raise ModelError(problem, (key,), self.file)
        arguments = {}
        for key, default in one.parameters.items():
            if key in _OF_THE_RUN:
                arguments[key] = getattr(self, key)
            else:
                arguments[key] = self.settings.get(key, default)
        for key, value in arguments.items():
            if value is REQUIRED:
                raise ModelError(f"has no default in {name}; give it one, or set it", (key,), self.file)
        return arguments

    def to_dict(self) -> dict[str, Any]:
        """Their name, and those of their settings that JSON can hold."""
        settings = {key: value for one in self.programs.values() for key, value in one.parameters.items()}
        settings |= self.settings
        settings |= {key: getattr(self, key) for key in _OF_THE_RUN}
        plain = {}
        for key in sorted(settings):
            with suppress(TypeError):  # a function or an array, say
                plain[key] = json.loads(json.dumps(settings[key], sort_keys=True, default=_as_dict))
        return {"name": self.name, "settings": plain}

    def __reduce__(self) -> tuple[Any, ...]:
        # The functions are pickled by value, so that a worker needs no file and can run those of a notebook.
        from worldviews.programs.global_state import pickle_sharing_generators

        with _importing(self._siblings):
            data = pickle_sharing_generators(vars(self) | {"names": None})
        return _unpickled, (data, self._siblings)

    def __copy__(self) -> "Programs":
        # Without this, `copy` would go through `__reduce__` and pickle the programs.
        copied = object.__new__(Programs)
        vars(copied).update(vars(self))
        return copied

    def __repr__(self) -> str:
        return f"<Programs {self.name!r}: {', '.join(self.programs)}>"


def _written_values(programs: Mapping[str, Program], key: str) -> dict[str, Any]:
    """The value that each program gives the run's setting `key`, if it gives one."""
    check, _ = _OF_THE_RUN[key]
    values = {}
    for name, one in programs.items():
        value = one.defaults.get(key)
        if value is not None and value is not REQUIRED:
            values[name] = fields.validate_at(key, check, value)
    return values


def _as_dict(value: Any) -> Any:
    if not hasattr(value, "to_dict"):
        raise TypeError(f"JSON cannot hold {type(value)}")
    return value.to_dict()


def _importing(siblings: Siblings | None) -> AbstractContextManager[None]:
    return nullcontext() if siblings is None else siblings.importable()


def _unpickled(data: bytes, siblings: Siblings | None) -> Programs:
    import pickle

    programs = object.__new__(Programs)
    with _importing(siblings):
        vars(programs).update(pickle.loads(data), names=OpenNames.empty())
    return programs
