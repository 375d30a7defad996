"""The decorator `program`, the `Program` that it makes, and `Programs`, a collection that the tools run.

A program is a function that builds a model on an engine. One file may hold several programs of the same
system, each in another world view. Where a tool would take a `Model` and a kernel, it takes `Programs` and
the name of one of them.

A program has two kinds of *setting*, both of which a user can change with `--set`. Its *parameters* are the
function's own, such as `servers=2`. The *run settings* are `until`, `warmup`, `seed` and `generator` (of
random numbers), which a model file has too.

Errors here are `ModelError(problem, (key,), file)`, which is shown as "file: key: problem".
"""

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

# Each world view's module and class in `worldviews.engines`. They are imported only when they are needed.
_ENGINES = {
    "event": "event.EventEngine",
    "activity": "activity.ActivityEngine",
    "three-phase": "three_phase.ThreePhaseEngine",
    "process": "process.ProcessEngine",
}
REQUIRED = inspect.Parameter.empty  # the default of a parameter that has none

# Each run setting, with the function that validates it and its default.
_RUN_SETTINGS: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "until": (fields.absent_if_infinite(fields.non_negative), None),
    "warmup": (fields.non_negative, 0.0),
    "seed": (fields.whole(0, 2**64 - 1), 1),
    "generator": (generator_of, GENERATORS[0]),
}


class Program:
    """A function marked by `program`. Calling it calls the function.

    `engine` is the user's own subclass of an engine, or `None` for the built-in engine of `view`. `defaults`
    override those in the function's signature, and may also give run settings.
    """

    _is_written_by_hand = True  # A tool that takes only model files reads this, to explain its refusal.

    def __init__(
        self, function: Callable[..., Any], view: str, engine: type[Engine] | None, defaults: dict[str, Any]
    ):
        update_wrapper(self, function, updated=())  # Take its name and docstring, but not its attributes.
        self.function = function
        self.name = name_of(function)
        self.view = view
        self._engine_class = engine
        self.event_list: Callable[[], Any] | None = None
        """The class of its engine's event list, if one was chosen, as by `--kernel event+calendar`."""
        in_signature = _own_parameters(function)
        self.defaults = in_signature | defaults
        """The defaults of its parameters, and of any run settings that it gives."""
        self.parameters = {key: self.defaults[key] for key in in_signature}
        """The defaults of its parameters alone, which are those after the engine, streams and log."""

    def with_values(self, /, **values: Any) -> "Program":
        """Return the same program with other defaults for its parameters, `until`, `warmup` or `seed`."""
        for key in values:
            if key not in (*self.parameters, "until", "warmup", "seed"):
                raise ModelError(
                    f"is no parameter of {self.name}; {spelling_hint(key, self.parameters)}", (key,)
                )
        return Program(self.function, self.view, self._engine_class, self.defaults | values)

    def new_engine(self) -> Any:
        engine_class = self._engine_class or _built_in_engine(self.view)
        engine: Any = engine_class()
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
    An `EventGraph` needs no mark, but can be given one to set `until` and `warmup`.
    """
    view_name, engine = _view_and_engine(view)
    defaults = {key: value for key, value in (("until", until), ("warmup", warmup)) if value is not None}

    def mark(function: Any) -> Program:
        from worldviews.programs.graphs import EventGraph, as_function

        if isinstance(function, EventGraph):
            if view_name != "event":
                raise bad_value(view_name, 'an event graph runs on the event engine; write "event"', "view")
            function = as_function(function)
        elif isinstance(function, Program):  # It is being marked again, perhaps with another engine.
            function = function.function
        return Program(function, view_name, engine, defaults)

    return mark


def _usual_spelling(name: str) -> str:
    """The usual spelling of a world view's name, such as `three-phase` for `Three_Phase`."""
    return name.strip().lower().replace("_", "-")


def _built_in_engine(view: str) -> type[Engine]:
    module, _, name = _ENGINES[view].partition(".")
    engine: type[Engine] = getattr(import_module(f"worldviews.engines.{module}"), name)
    return engine


def _view_and_engine(view: Any) -> tuple[str, type[Engine] | None]:
    """Return the name of the world view, and the engine's class if `view` is one rather than a name."""
    if isinstance(view, str):
        if _usual_spelling(view) not in _ENGINES:
            raise bad_value(view, f"there is no such world view; {spelling_hint(view, _ENGINES)}", "view")
        return _usual_spelling(view), None
    for name in _ENGINES:
        if isinstance(view, type) and issubclass(view, _built_in_engine(name)):
            return name, view
    raise ModelError('a program needs its world view; write it like @worldviews.program("event")')


def _own_parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """The parameters of `function` after the engine, the streams and the log, with their defaults."""
    name = name_of(function)
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        raise ModelError(f"the program {name} yields or awaits; put that in a function, and engine.start it")
    try:
        signature = inspect.signature(function)
        first_three = signature.bind_partial(None, None, None).arguments
    except (TypeError, ValueError):
        raise ModelError(
            f"the program {name} must take (engine, streams, log), then its parameters"
        ) from None
    settable_by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {
        key: parameter.default
        for key, parameter in signature.parameters.items()
        if key not in first_three and parameter.kind in settable_by_name
    }


class Programs:
    """Programs of one system, with the settings of their runs. The tools take this in place of a `Model`.

    `file` is the file that they came from, if any, and `siblings` makes the modules beside it importable.
    """

    # The run settings are read as attributes, as those of a `Model` are. `__getattr__` supplies them.
    until: float | None
    warmup: float
    seed: int
    generator: Any

    _is_written_by_hand = True  # A tool that takes only model files reads this, to explain its refusal.

    def __init__(
        self,
        programs: Iterable[Program],
        name: str,
        file: str | None = None,
        description: str = "",
        siblings: Siblings | None = None,
    ):
        self.programs: dict[str, Program] = {}
        """The programs by name. A repeated name gets the program's position, as in `shop #2`."""
        for position, member in enumerate(programs, 1):
            key = f"{member.name} #{position}" if member.name in self.programs else member.name
            self.programs[key] = member
        self._all_programs = self.programs  # The method `only` narrows `programs`, but leaves this whole.
        self._siblings = siblings
        self.name = name
        self.file = file
        self.description = description
        self.settings: Mapping[str, Any] = {}
        """The parameters and run settings that `replace` has changed."""
        self.names = OpenNames.empty()
        """Records are stored as numbers, and this numbers each event, station and source when it is first
        named. The programs share it, so that equal records have equal numbers."""

    def __getattr__(self, key: str) -> Any:
        """Return a run setting: as `replace` has set it, or else as the programs give it, or its default."""
        if key not in _RUN_SETTINGS:
            raise AttributeError(f"Programs has no attribute {key!r}")
        if key in self.settings:
            return self.settings[key]
        _, default = _RUN_SETTINGS[key]
        values = _values_given_by(self.programs, key)
        if not values:  # The programs that `only` has left out may still give it.
            values = _values_given_by(self._all_programs, key)
        if len(set(values.values())) > 1:
            each = ", ".join(f"{value} in {name}" for name, value in values.items())
            raise ModelError(f"is {each}; give all the programs the same, or set it", (key,), self.file)
        return next(iter(values.values()), default)  # the value on which they all agree, if there is one

    def replace(self, /, **changes: Any) -> "Programs":
        """Return a copy, with other values of any parameters or run settings that are given."""
        copied = copy(self)
        copied.names = OpenNames.empty()  # Its runs may write other records, so their names start afresh.
        try:
            checked = {key: self._checked(key, value) for key, value in changes.items()}
        except ModelError as error:
            raise error.in_file(self.file) from None
        copied.settings = {**self.settings, **checked}
        return copied

    def _checked(self, key: str, value: Any) -> Any:
        """Validate `value` for the setting `key`. A bool must stay a bool, and a number a number or None."""
        if key in _RUN_SETTINGS:
            check, default = _RUN_SETTINGS[key]
            return default if value is None else fields.validate_at(key, check, value)
        defaults = [member.parameters[key] for member in self.programs.values() if key in member.parameters]
        if not defaults:
            known = [name for member in self.programs.values() for name in member.parameters]
            hint = spelling_hint(key, dict.fromkeys([*known, *_RUN_SETTINGS]))
            raise ModelError(f"is no parameter of these programs; {hint}", (key,))
        if isinstance(defaults[0], bool) and not isinstance(value, bool):
            raise bad_value(value, "must be true or false, as its default is", key)
        is_nan = isinstance(value, float | np.floating) and math.isnan(value)
        is_number_or_none = value is None or (is_number(value) and not is_nan)
        if is_number(defaults[0]) and not is_number_or_none:
            raise bad_value(value, "must be a number, as its default is", key)
        return value

    def choose(self, spec: object) -> str:
        """Return the name of the program that `spec` asks for, where a tool would take a kernel.

        `spec` is a `Program`, a program's name, or a world view, which asks for the first program in that
        view. A name or a view may be followed by the data structure for the engine's event list. For
        example, `event+calendar` gives `shop+calendar` if `shop` is the first program in the event view.
        """
        for name, member in self.programs.items():
            if spec is member or spec == name:
                return name
        if isinstance(spec, str) and "+" in spec:
            name, _, event_list = spec.partition("+")
            return f"{self.choose(name)}+{event_list}"
        view = _usual_spelling(spec) if isinstance(spec, str) else None
        for name, member in self.programs.items():
            if member.view == view:
                return name
        if view == "event":  # This is every tool's default, so it must work whatever views there are.
            return next(iter(self.programs))
        known = dict.fromkeys([*self.programs, *(member.view for member in self.programs.values())])
        problem = f"is none of these programs, and no kernel runs a program; {spelling_hint(spec, known)}"
        raise bad_value(spec, problem, "kernel").in_file(self.file)

    def only(self, *specs: object) -> "Programs":
        """Return a collection of just the programs that `specs` ask for, each as in `choose`."""
        copied = self.replace()
        copied.programs = {name: self._program(name) for name in map(self.choose, specs)}
        return copied

    def first_and_its_copy(self) -> "Programs":
        """Return a collection with the first program twice, so that it can be compared with itself."""
        copied = self.replace()
        name, first = next(iter(self.programs.items()))
        copied.programs = {name: first, f"{name} #2": first}
        return copied

    def _program(self, chosen: str) -> Program:
        """The program for a name that `choose` has given, with its event list if the name has one."""
        if chosen in self.programs:
            return self.programs[chosen]
        name, _, event_list = chosen.partition("+")
        member = copy(self.programs[name])
        member.event_list = find_event_list(event_list, member.view, chosen)
        return member

    def maker(self, spec: object, *, native: bool = False) -> Callable[[], Any]:
        """Return a function that makes a new `Execution`, one run, of the program that `spec` asks for.

        `native` asks a kernel for its world view's own order of ties. A program has no other, so it is
        refused.
        """
        from worldviews.programs.execution import Execution

        if native:
            raise ModelError(
                "is for the kernels; a program's order of ties is the one written in it", ("native",)
            )
        name = self.choose(spec)
        member = self._program(name)
        arguments = self._arguments_for(name, member)
        ends_in_warmup = self.until is not None and self.warmup > 0 and self.warmup >= self.until
        if ends_in_warmup:
            raise bad_value(self.warmup, "leaves no time to observe; make it less than until", "warmup")
        return partial(Execution, member, arguments, self._siblings)

    def _arguments_for(self, name: str, member: Program) -> dict[str, Any]:
        """Return a value for each parameter of a program. Raise if one lacks it, or a setting is unknown."""
        for key in self.settings:
            if key not in member.parameters and key not in _RUN_SETTINGS:
                problem = f"is no parameter of {name}; add it there, or leave that program out"
                raise ModelError(problem, (key,), self.file)
        arguments = {}
        for key, default in member.parameters.items():
            if key in _RUN_SETTINGS:
                arguments[key] = getattr(self, key)
            else:
                arguments[key] = self.settings.get(key, default)
        for key, value in arguments.items():
            if value is REQUIRED:
                raise ModelError(f"has no default in {name}; give it one, or set it", (key,), self.file)
        return arguments

    def to_dict(self) -> dict[str, Any]:
        """Return the name and the settings, for a stored result, without those that JSON cannot hold."""
        settings = {
            key: value for member in self.programs.values() for key, value in member.parameters.items()
        }
        settings |= self.settings
        settings |= {key: getattr(self, key) for key in _RUN_SETTINGS}
        plain = {}
        for key in sorted(settings):
            with suppress(TypeError):  # a function or an array, say
                # The round trip makes the value equal to one read back from a file: a tuple becomes a list.
                as_json = json.dumps(settings[key], sort_keys=True, default=_to_dict_or_raise)
                plain[key] = json.loads(as_json)
        return {"name": self.name, "settings": plain}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the programs for a worker process, which will number the names in its records afresh.

        The functions' own code is pickled, and not a reference to their module. The worker therefore need
        not load their file, and can run programs that were written in a notebook.
        """
        from worldviews.programs.global_state import pickle_sharing_generators

        with _with_modules_importable(self._siblings):
            # The global generators of `random` and numpy are not copied. The worker uses its own.
            data = pickle_sharing_generators(vars(self) | {"names": None})
        return _unpickled, (data, self._siblings)

    def __copy__(self) -> "Programs":
        # Without this, `copy` would go through `__reduce__` and pickle the programs.
        copied = object.__new__(Programs)
        vars(copied).update(vars(self))
        return copied

    def __repr__(self) -> str:
        return f"<Programs {self.name!r}: {', '.join(self.programs)}>"


def _values_given_by(programs: Mapping[str, Program], key: str) -> dict[str, Any]:
    """Return the value that each program gives the run setting `key`, by name, if it gives one."""
    check, _ = _RUN_SETTINGS[key]
    values = {}
    for name, member in programs.items():
        value = member.defaults.get(key)
        if value is not None and value is not REQUIRED:
            values[name] = fields.validate_at(key, check, value)
    return values


def _to_dict_or_raise(value: Any) -> Any:
    if not hasattr(value, "to_dict"):
        raise TypeError(f"JSON cannot hold {type(value)}")
    return value.to_dict()


def _with_modules_importable(siblings: Siblings | None) -> AbstractContextManager[None]:
    return nullcontext() if siblings is None else siblings.importable()


def _unpickled(data: bytes, siblings: Siblings | None) -> Programs:
    import pickle

    programs = object.__new__(Programs)
    with _with_modules_importable(siblings):
        vars(programs).update(pickle.loads(data), names=OpenNames.empty())
    return programs


def describe_arguments(subject: Any) -> str:
    """Return the arguments of a step that a program has scheduled as brief text, such as `3, rush`.

    The tools that list a program's steps call this with a step's `subject`. That is the tuple of arguments
    given to `engine.schedule`, an event graph's own notice, any single value, or `None`.
    """
    from worldviews.eventgraph.simulation import brief_text

    subject = getattr(subject, "arguments", subject)  # An event graph's notice holds its arguments.
    if subject is None:
        return ""
    arguments = subject if type(subject) is tuple else [subject]
    return ", ".join(map(brief_text, arguments))
