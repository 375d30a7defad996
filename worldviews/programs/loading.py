"""Finds the programs in a Python file, or among what a caller has passed."""

import ast
import os
import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from worldviews.engines.base import name_of
from worldviews.errors import ModelError, spelling_hint
from worldviews.model.loading import bundled_folder, split_python_path
from worldviews.programs.definition import Program, Programs, program
from worldviews.programs.siblings import siblings_in
from worldviews.rules import limits
from worldviews.support.files import protect_input, read_bytes

if TYPE_CHECKING:
    from worldviews.eventgraph import EventGraph
    from worldviews.model import Model
    from worldviews.support.files import StrPath

# A tool that runs both kinds takes a model, a path to a model file or to a `.py` file, or programs.
AnyModel: TypeAlias = "Model | StrPath | Programs | Program | EventGraph | Sequence[Program | EventGraph]"

_MARK = 'mark a function of (engine, streams, log) with @worldviews.program("event") or another view'


def refers_to_programs(model: object) -> bool:
    """Whether `model` is meant as programs rather than as a model file."""
    if split_python_path(model) is not None:
        return True
    return any(isinstance(one, Programs) or callable(one) or _is_graph(one) for one in _as_list(model))


def _as_list(model: object) -> list[object]:
    return list(model) if isinstance(model, list | tuple) else [model]


def _is_graph(thing: object) -> bool:
    # The package is not imported here, since the run of a model file should load no engine but its own.
    graphs = sys.modules.get("worldviews.eventgraph")
    return graphs is not None and isinstance(thing, graphs.EventGraph)


def programs_of(model: Any) -> Programs:
    """The programs that `model` names or is. A file's code is run to find them."""
    if isinstance(model, Programs):
        return model
    named = split_python_path(model)
    if named is not None:
        file, wanted = named
        programs = _load(file)
        return programs.only(*wanted) if wanted else programs
    found = [_as_program(one) for one in _as_list(model)]
    return Programs(found, ", ".join(one.name for one in found))


def _as_program(thing: object) -> Program:
    if _is_graph(thing):
        return program("event")(thing)
    if not isinstance(thing, Program):
        name = name_of(thing) if callable(thing) else repr(thing)
        raise ModelError(f"{name} is not a program; {_MARK}")
    return thing


def _load(label: str) -> Programs:
    """The programs of the file that the user has named as `label`."""
    file = _find_file(label)
    source = read_bytes(file, limits.FILE_BYTES)
    protect_input(file, "the file of programs")
    siblings = siblings_in(file.resolve().parent)
    siblings.refresh()
    with siblings.importable():
        module = _executed(source, file.resolve(), label)
    found = _programs_in(module)
    if not found:
        raise ModelError(f"has no program or event graph at its top level; {_MARK}", file=label)
    _check_defined_once(found, source, label)
    name = file.stem.encode(errors="replace").decode()  # A file's name need not be valid Unicode.
    first_paragraph, _, _ = str(module.__doc__ or "").strip().partition("\n\n")
    return Programs(found, name, label, " ".join(first_paragraph.split()), siblings)


def _find_file(label: str) -> Path:
    if os.path.exists(label):
        return Path(label)
    bundled = {path.name: path for path in sorted(bundled_folder().glob("*.py"))}
    if label not in bundled:
        raise ModelError(
            f"no such file or bundled example; {spelling_hint(Path(label).name, bundled)}", file=label
        )
    return bundled[label]


def _programs_in(module: ModuleType) -> list[Program]:
    """Each program and event graph counts once, even if it has two names or the graph is marked too."""
    things = []
    for thing in vars(module).values():
        if (isinstance(thing, Program) or _is_graph(thing)) and thing not in things:
            things.append(thing)
    # A graph that has been marked as a program is already among `things` as that program.
    marked_graphs = [getattr(one.function, "graph", None) for one in things if isinstance(one, Program)]
    return [_as_program(thing) for thing in things if thing not in marked_graphs]


def _check_defined_once(programs: list[Program], source: bytes, label: str) -> None:
    """Refuse two programs of one name. Only the source shows them, since the second replaces the first."""
    functions = [node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)]
    definitions = Counter(function.name for function in functions if function.decorator_list)
    for one in programs:
        if definitions[one.name] > 1:
            problem = f"defines {one.name} twice, so one is lost; give each program its own name"
            raise ModelError(problem, file=label)


def _executed(source: bytes, file: Path, label: str) -> ModuleType:
    """Run the file, and return it as a module."""
    module = ModuleType(f"programs:{file.stem}")
    module.__file__ = str(file)
    # Dataclasses need the module in `sys.modules` while it runs. It is taken out afterwards, so that its
    # functions are pickled by value for the workers.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)
        ]
        what = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        raise ModelError(f"line {lines[-1]}: {what}" if lines else what, file=label) from error
    finally:
        del sys.modules[module.__name__]
    return module
