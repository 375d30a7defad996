"""Reads model files, finds the bundled example models, and prepares a model to run.

`load` reads a file and `loads` reads text. The tools call `as_model`, which accepts a `Model` or a path, or
`prepare_model`, which also checks that a run of the model can end.
"""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from worldviews import datafiles
from worldviews.errors import ModelError, bad_value, quote_value, spelling_hint
from worldviews.model.advice import (
    decimal_comma_warnings,
    spell_in_json,
    spell_in_toml,
    toml_advice,
    with_advice,
)
from worldviews.model.endings import check_can_end
from worldviews.model.features import check_declared
from worldviews.model.spec import Model
from worldviews.rules import fields, limits
from worldviews.support.files import StrPath, print_notice, protect_input, read_text

# The end of the error for a user who passes a program, a simulation written in Python, in place of a model.
_NEEDS_A_MODEL_FILE = (
    "and this tool works from the sources, stations and rules that only a model file declares; "
    "programs go to compare, run, sweep, ties, golden, table and report"
)
_PYTHON_FILE = re.compile(r"(?P<file>.*\.py)(?::(?P<programs>[^/\\.]+))?", re.I | re.S)


def bundled_folder() -> Path:
    package = Path(__file__).parent.parent
    # An installed package has the example models inside it. A source checkout keeps them beside the package.
    return package / "_models" if (package / "_models").is_dir() else package.parent / "models"


def bundled_models() -> dict[str, Path]:
    """The bundled model files by name."""
    return dict(sorted((path.stem, path) for path in bundled_folder().glob("*.toml")))


def split_python_path(path: object) -> tuple[str, list[str]] | None:
    """Split `FILE.py:A,B` into the file and the names of the simulations to take from it, `["A", "B"]`.

    A bare `FILE.py` gives an empty list. Return `None` if `path` does not name a Python file.
    """
    if not isinstance(path, str | os.PathLike):
        return None
    found = _PYTHON_FILE.fullmatch(os.fsdecode(path))
    if found is None:
        return None
    names = [name.strip() for name in (found["programs"] or "").split(",")]
    return found["file"], [name for name in names if name]


def load(path: StrPath) -> Model:
    """Read a TOML or JSON model file or, where there is no such file, the bundled model of that name."""
    label = os.fspath(path)  # messages name the model as the user did
    if split_python_path(label):
        raise ModelError(f"is Python code, {_NEEDS_A_MODEL_FILE}", file=label)
    file = _find(label)
    text = read_text(file, limits.FILE_BYTES)
    protect_input(file, "the model file")  # no output of this command may overwrite it
    name = file.stem.encode(errors="replace").decode()  # a file's name need not be valid Unicode
    is_json = file.suffix.lower() == ".json"
    try:
        model = _build(text, name, file.parent, is_json)
        return model.from_file(label)  # a copy whose later error messages name the file
    except ModelError as error:
        raise error.in_file(label) from None


def _find(label: str) -> Path:
    """Return the file that `label` names. The user's own file hides a bundled model of that name."""
    is_folder = os.path.isdir(label)
    if os.path.exists(label) and not is_folder:
        return Path(label)
    bundled = bundled_models()
    if label in bundled:
        return bundled[label]
    if is_folder:
        return Path(label)  # reading it will fail, with an error that says it is a folder
    raise ModelError(f"no such file or bundled model; {spelling_hint(Path(label).stem, bundled)}", file=label)


def as_model(model: Model | StrPath) -> Model:
    """Return `model` itself if it is a `Model`, and otherwise load it from that path or bundled name."""
    if isinstance(model, Model):
        # A model made in Python may have keys that no kernel knows, which `check_declared` refuses. Every
        # replication calls this function, so `derived` is used to run the check only once for each model.
        model.derived(check_declared)
        return model
    if isinstance(model, str | os.PathLike):
        return load(model)
    # A program, or a list of programs, gets a more helpful error. The modules that define programs import
    # this one, so `isinstance` cannot be used here. A program is recognised by a class attribute instead.
    first = model[0] if isinstance(model, list | tuple) and model else model
    if getattr(type(first), "_is_written_by_hand", False):
        raise bad_value(repr(model), f"is written by hand, {_NEEDS_A_MODEL_FILE}", "model")
    raise bad_value(model, "must be a Model, a path or a bundled name", "model")


def loads(text: str, *, name: str = "model", folder: StrPath = ".") -> Model:
    """Read a model from TOML or JSON text. Data files are looked for in `folder`."""
    return _build(text.removeprefix("\ufeff"), name, Path(folder))


def _build(text: str, name: str, folder: Path, is_json: bool = False) -> Model:
    """Parse and validate the `text` of a model.

    `name` is the model's name unless the text gives one, and `folder` is where its data files are. The text
    is TOML, unless `is_json` is set or it begins with a brace.
    """
    is_json = is_json or text.lstrip().startswith("{")
    # This context variable says where data files are. It is set before parsing, because after a syntax error
    # `toml_advice` builds a corrected model to test its advice.
    token = datafiles.model_folder.set(folder)
    try:
        written = _parse_json(text) if is_json else _parse_toml(text)
        keys = {"name": name, **written}  # a `name` key in the text overrides the default
        try:
            return Model.from_dict(keys)
        except ModelError as error:
            # Add a suggested correction to the error, written in the syntax that the user chose.
            raise with_advice(error, keys, spell_in_json if is_json else spell_in_toml) from None
    except RecursionError:
        raise ModelError("is nested too deeply to be a model") from None
    finally:
        datafiles.model_folder.reset(token)


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        keys = tomllib.loads(text)
    except ValueError as error:
        problem = toml_advice(text) or _toml_problem(error, text)
        raise ModelError(f"is not valid TOML: {problem}") from None
    for warning in decimal_comma_warnings(text):
        print_notice(warning)
    return keys


def _parse_json(text: str) -> dict[str, Any]:
    try:
        keys = json.loads(text, object_pairs_hook=_table_without_repeated_keys)
    except json.JSONDecodeError as error:
        if text.startswith("inf", error.pos):
            problem = f'line {error.lineno}: its infinity is "inf", in quotes'
        else:
            problem = _with_line(error, text, error.lineno)
        raise ModelError(f"is not valid JSON: {problem}") from None
    except ModelError:  # a repeated key; this is a `ValueError` too, but must not be reworded below
        raise
    except ValueError as error:  # an integer with more digits than Python reads
        raise ModelError(f"is not valid JSON: {error}") from None
    if not isinstance(keys, dict):
        raise bad_value(keys, "is not a model; write one JSON object with sources and stations")
    return keys


def _toml_problem(error: ValueError, text: str) -> str:
    """Return the TOML parser's own message, with the faulty line if the message gives its number."""
    # Before Python 3.14, `tomllib` gives the line's number only in its message.
    place = re.search(r"line (\d+), column \d+\)$", str(error))
    return str(error) if place is None else _with_line(error, text, int(place[1]))


def _with_line(error: ValueError, text: str, line_number: int) -> str:
    """Return a parser's message, followed by the line that it objects to."""
    line = text.split("\n")[line_number - 1]
    return f"{error}; correct {quote_value(line.strip())}"


def _table_without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"the key {quote_value(key)} stands twice in one table; keep one")
        table[key] = value
    return table


def checked_replication(number: int) -> int:
    """Validate the number of a replication, which is one of several independent runs, counted from 0."""
    return fields.validate_at("replication", fields.whole(0), number)


def prepare_model(model: Model | StrPath, *, seed: int | None = None, until: float | None = None) -> Model:
    """Load `model` if need be, replace its `seed` and `until` where given, and check that its run can end."""
    model = as_model(model)
    changes: dict[str, Any] = {}
    if seed is not None:
        changes["seed"] = seed
    if until is not None:
        changes["until"] = until
    if changes:
        model = model.replace(**changes)
    try:
        check_can_end(model)
    except ModelError as error:
        raise error.in_file(model.file) from None
    return model
