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
from worldviews.errors import ModelError, suggest
from worldviews.model.loading import bundled_folder, python_file
from worldviews.programs.collection import Programs
from worldviews.programs.marking import Program, program
from worldviews.programs.siblings import siblings_in
from worldviews.rules import limits
from worldviews.support.files import note_input, read_bytes

if TYPE_CHECKING:
    from worldviews.eventgraph import EventGraph
    from worldviews.model import Model
    from worldviews.support.files import StrPath

# What a tool takes that runs both kinds: a model, a path to a model file or to a `.py` file, or programs.
AnyModel: TypeAlias = "Model | StrPath | Programs | Program | EventGraph | Sequence[Program | EventGraph]"

_MARK = 'mark a function of (engine, streams, log) with @worldviews.program("event") or another view'


def is_written(model: object) -> bool:
    """Whether `model` is meant as programs rather than as a model file."""
    several = model if isinstance(model, list | tuple) else [model]
    return python_file(model) is not None or any(
        isinstance(one, Programs) or callable(one) or _is_graph(one) for one in several
    )


def _is_graph(thing: object) -> bool:
    # Without importing it: the run of a model file loads no engine but its own.
    graphs = sys.modules.get("worldviews.eventgraph")
    return graphs is not None and isinstance(thing, graphs.EventGraph)


def programs_of(model: Any) -> Programs:
    """The programs that `model` names or is. A file's code is run to find them."""
    if isinstance(model, Programs):
        return model
    if (named := python_file(model)) is not None:
        programs = _load(named[0])
        return programs.only(*named[1]) if named[1] else programs
    found = [_as_program(one) for one in (model if isinstance(model, list | tuple) else [model])]
    return Programs(found, ", ".join(one.name for one in found))


def _as_program(thing: object) -> Program:
    if _is_graph(thing):
        return program("event")(thing)
    if not isinstance(thing, Program):
        raise ModelError(f"{name_of(thing) if callable(thing) else repr(thing)} is not a program; {_MARK}")
    return thing


def _load(label: str) -> Programs:
    file = Path(label)
    if not os.path.exists(label):
        bundled = {path.name: path for path in sorted(bundled_folder().glob("*.py"))}
        if label not in bundled:
            raise ModelError(f"no such file or bundled example; {suggest(file.name, bundled)}", file=label)
        file = bundled[label]
    source = read_bytes(file, limits.FILE_BYTES)
    note_input(file, "the file of programs")
    siblings = siblings_in(file.resolve().parent)
    siblings.refresh()
    with siblings.importable():
        module = _executed(source, file.resolve(), label)
    things = {id(t): t for t in vars(module).values() if isinstance(t, Program) or _is_graph(t)}
    marked = [
        getattr(thing.function, "graph", None) for thing in things.values() if isinstance(thing, Program)
    ]
    found = [_as_program(thing) for thing in things.values() if thing not in marked]
    if not found:
        raise ModelError(f"has no program or event graph at its top level; {_MARK}", file=label)
    defined = Counter(
        n.name for n in ast.parse(source).body if isinstance(n, ast.FunctionDef) and n.decorator_list
    )
    for one in found:
        if defined[one.name] > 1:
            problem = f"defines {one.name} twice, so one is lost; give each program its own name"
            raise ModelError(problem, file=label)
    summary = " ".join(str(module.__doc__ or "").strip().partition("\n\n")[0].split())
    return Programs(found, file.stem.encode(errors="replace").decode(), label, summary, siblings)


def _executed(source: bytes, file: Path, label: str) -> ModuleType:
    """The file as a module."""
    module = ModuleType(f"programs:{file.stem}")
    module.__file__ = str(file)
    # It is known to Python only while it runs, as dataclasses need. Workers are then sent its code.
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
