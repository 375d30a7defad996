"""Finds the programs in a Python file, or among the objects that a caller has passed.

A program is a function marked with `@worldviews.program`, or an event graph. The tools ask
`refers_to_programs` whether they were given programs or a model file, and `programs_of` then loads them. The
path `shop.py` means all the programs at the top level of that file, and `shop.py:a,b` only those two.
"""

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

# What a user may pass to a tool that runs both model files and programs. A path may name either.
AnyModel: TypeAlias = "Model | StrPath | Programs | Program | EventGraph | Sequence[Program | EventGraph]"

_ADVICE_TO_MARK = (
    'mark a function of (engine, streams, log) with @worldviews.program("event") or another view'
)


def refers_to_programs(model: object) -> bool:
    """Whether `model` is meant as programs rather than as a model file."""
    if split_python_path(model) is not None:  # It is a path such as `shop.py` or `shop.py:a,b`.
        return True
    # Any function counts, so that one whose mark was forgotten gets an error that says so.
    return any(isinstance(item, Programs) or callable(item) or _is_graph(item) for item in _as_list(model))


def _as_list(model: object) -> list[object]:
    return list(model) if isinstance(model, list | tuple) else [model]


def _is_graph(thing: object) -> bool:
    # Importing `eventgraph` here would load the event engine, even for a run that uses another engine. There
    # is no need, because no graph can exist until somebody has imported that package.
    graphs = sys.modules.get("worldviews.eventgraph")
    return graphs is not None and isinstance(thing, graphs.EventGraph)


def programs_of(model: Any) -> Programs:
    """Return the `Programs` that `model` stands for.

    `model` is a program, an event graph, or a list of programs and graphs. It may also be the path of a
    Python file, whose code is then run.
    """
    if isinstance(model, Programs):
        return model
    file_and_names = split_python_path(model)
    if file_and_names is not None:
        file, names = file_and_names
        programs = _load(file)
        return programs.only(*names) if names else programs
    found = [_as_program(item) for item in _as_list(model)]
    return Programs(found, name=", ".join(each.name for each in found))


def _as_program(thing: object) -> Program:
    if _is_graph(thing):
        return program("event")(thing)
    if not isinstance(thing, Program):
        name = name_of(thing) if callable(thing) else repr(thing)
        raise ModelError(f"{name} is not a program; {_ADVICE_TO_MARK}")
    return thing


def _load(given_path: str) -> Programs:
    """Run a file and return its programs. Errors name the file by `given_path`, as the user wrote it."""
    file = _find_file(given_path)
    source = read_bytes(file, limits.FILE_BYTES)
    protect_input(file, "the file of programs")  # so that no output of the command overwrites it
    siblings = siblings_in(file.resolve().parent)  # the modules beside the file, which it may import
    siblings.refresh()  # The folder may have changed since another file was loaded from it.
    with siblings.importable():
        module = _run_as_module(source, file.resolve(), given_path)
    found = _programs_in(module)
    if not found:
        raise ModelError(
            f"has no program or event graph at its top level; {_ADVICE_TO_MARK}", file=given_path
        )
    _check_defined_once(found, source, given_path)
    name = file.stem.encode(errors="replace").decode()  # A file's name need not be valid Unicode.
    first_paragraph, _, _ = str(module.__doc__ or "").strip().partition("\n\n")
    description = " ".join(first_paragraph.split())
    return Programs(found, name, given_path, description, siblings)


def _find_file(given_path: str) -> Path:
    """Return the user's own file or, if there is none, the package's example of that name."""
    if os.path.exists(given_path):
        return Path(given_path)
    bundled = {path.name: path for path in sorted(bundled_folder().glob("*.py"))}
    if given_path not in bundled:
        raise ModelError(
            f"no such file or bundled example; {spelling_hint(Path(given_path).name, bundled)}",
            file=given_path,
        )
    return bundled[given_path]


def _programs_in(module: ModuleType) -> list[Program]:
    """Return the programs and event graphs of a module. One that has two names there counts once."""
    things = []
    for thing in vars(module).values():
        if (isinstance(thing, Program) or _is_graph(thing)) and thing not in things:
            things.append(thing)
    # After `wash = program("event", until=100)(graph)`, the module holds both the graph and a program made of
    # it. Only the program counts. Its function keeps the graph in the attribute `graph`.
    marked_graphs = [getattr(thing.function, "graph", None) for thing in things if isinstance(thing, Program)]
    return [_as_program(thing) for thing in things if thing not in marked_graphs]


def _check_defined_once(programs: list[Program], source: bytes, given_path: str) -> None:
    """Refuse two programs of one name. Only the source shows them, since the second replaces the first."""
    functions = [node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)]
    # A function becomes a program by a decorator, so one without any may be a helper of the same name.
    definitions = Counter(function.name for function in functions if function.decorator_list)
    for name in (each.name for each in programs):
        if definitions[name] > 1:
            problem = f"defines {name} twice, so one is lost; give each program its own name"
            raise ModelError(problem, file=given_path)


def _run_as_module(source: bytes, file: Path, given_path: str) -> ModuleType:
    """Run the file, and return it as a module."""
    module = ModuleType(f"programs:{file.stem}")
    module.__file__ = str(file)
    # A dataclass in the file looks its module up in `sys.modules`. The module is taken out afterwards, or its
    # functions would be pickled as references to it, which a worker process could not import.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines_in_file = [frame.lineno for frame in frames if frame.filename == str(file)]
        problem = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        if lines_in_file:
            problem = f"line {lines_in_file[-1]}: {problem}"
        raise ModelError(problem, file=given_path) from error
    finally:
        del sys.modules[module.__name__]
    return module
