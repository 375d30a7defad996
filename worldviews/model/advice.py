"""Adds advice to the errors in a model file, which tells the user what to write instead.

For the line `service = 1,5`, the error is "the decimal mark is a point; write service = 1.5". Such advice has
two pieces: the *cause*, and the *mended* line or value. The module `guessing` supplies both. This module
tests each guess by building the model with the guess in place, and leaves the guess out if that fails.
Throughout, `keys` is a parsed model file, made of nested dicts and lists, and a `path` leads to one value.

There is an entry point for each sort of fault:

- `toml_advice`, for a file that is not valid TOML;
- `with_advice`, for a file that parses but has a string where none belongs, as in `service = "5 min"`;
- `setting_advice`, for a value on the command line that is not valid TOML;
- `decimal_comma_warnings`, for a list such as `[1,5, 2,5]`.
"""

import json
import re
import shlex
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from worldviews.errors import KeyPath, ModelError
from worldviews.model.guessing import (
    MendedLine,
    mended_lines,
    mended_value,
    mended_windows_path,
    toml_key,
    toml_value,
)
from worldviews.model.spec import TABLES, Model
from worldviews.model.table import plain_data

_MOST_FAULTS = 8  # a message lists at most this many faulty lines, and this many faulty strings
_LONGEST_ADVICE = 300  # characters; a longer mended line is left out of the message
_LIST_WITH_DECIMAL_COMMAS = re.compile(
    r"^[^#\"'\n]*?"  # the start of the line, with no comment or quote in it
    r"(\[ ?\d+,\d+(?:, \d+(?:,\d+)?)+ ?\])",  # no space follows its first comma, but one follows its second
    re.M,
)

# A function that shows the user how to write a value at a path: in TOML, in JSON or on a command line.
Spelling = Callable[[KeyPath, Any], str]


class _MendedString(NamedTuple):
    """A string that validation refused with `error`, the `cause`, and the value that was `meant`."""

    error: ModelError
    cause: str
    meant: Any

    def as_error(self, spell: Spelling) -> ModelError:
        """Return the error, with the advice in place of its original problem."""
        error = self.error
        problem = _cause_and_fix(self.cause, spell(error.path, self.meant))
        return ModelError(problem, error.path, error.file, error.value)


def spell_in_toml(path: KeyPath, value: Any) -> str:
    key = path[-1]
    return f"{toml_key(key)} = {toml_value(value)}" if isinstance(key, str) else toml_value(value)


def spell_in_json(path: KeyPath, value: Any) -> str:
    key = path[-1]
    text = json.dumps(plain_data(value), ensure_ascii=False)
    return f"{json.dumps(key, ensure_ascii=False)}: {text}" if isinstance(key, str) else text


def spell_as_setting(path: str, value: Any) -> str:
    """Return `KEY=VALUE` quoted for a shell, or the value alone if `path` is empty."""
    return shlex.quote(f"{path}={toml_value(value)}") if path else toml_value(value)


def with_advice(error: ModelError, keys: Mapping[str, Any], spell: Spelling) -> ModelError:
    """Improve the `error` that validating the parsed model `keys` raised, if strings are to blame.

    The result has a line of advice for each faulty string. If mending the strings does not make the model
    valid, `error` is returned unchanged.
    """
    mended, remaining_error = _mend_strings(keys, error)
    if not mended or not _text_is_valid(remaining_error):
        return error
    first, *others = (string.as_error(spell) for string in mended)
    # The error itself prints the first fault's key and value. Each further fault needs its own.
    return ModelError("\n  ".join([first.problem, *map(str, others)]), error.path, error.file, error.value)


def toml_advice(text: str) -> str | None:
    """Return a message with a line for each statement in `text` that is not valid TOML.

    Each line gives the cause and, if the mended model is valid, what to write. Return `None` if there is no
    guess.
    """
    lines = mended_lines(text)
    if not lines:
        return None
    shown = lines[:_MOST_FAULTS]
    causes = [f"line {line.number}: {line.cause}" for line in shown]
    try:
        keys = _parse_with(text, lines)
    except (ValueError, RecursionError) as error:
        return "\n  ".join([*causes, f"and once that is mended: {error}"])
    # The text now parses. Validation may still refuse strings such as "5 min", so those are mended next.
    first_error = _validation_error(keys)
    strings, remaining_error = _mend_strings(keys, first_error)
    # The mended lines are shown if they lead to a valid model, or are not to blame for its error.
    can_advise = _text_is_valid(remaining_error) or _is_unrelated(first_error, text, lines)
    if not can_advise:
        return "\n  ".join([*causes, f"and once that is mended: {remaining_error}"])
    advice = [_cause_and_fix(cause, line.mended) for cause, line in zip(causes, shown, strict=True)]
    return "\n  ".join([*advice, *(str(string.as_error(spell_in_toml)) for string in strings)])


def setting_advice(text: str, path: str) -> str | None:
    """Return advice on `text`, a value for the key at `path` that is not valid TOML, or else `None`.

    `path` is written with dots, as in "stations.a.service". There is no model here in which to test the
    guess, so it is tested only against the rules for a key named "service".
    """
    key = path.rpartition(".")[2]
    found = mended_value(text, key)
    if found is None:
        return None
    cause, meant = found
    # `TABLES` has the declared keys of each kind of table, and several kinds may have a key of this name.
    validators = [declared[key].validate for declared in TABLES.values() if key in declared]
    if validators and not any(_accepts(validator, meant) for validator in validators):
        return cause
    return _cause_and_fix(cause, spell_as_setting(path, meant))


def decimal_comma_warnings(text: str) -> Iterator[str]:
    """Yield a warning for each list like `[1,5, 2,5]`, which is valid but probably means `[1.5, 2.5]`."""
    for found in _LIST_WITH_DECIMAL_COMMAS.finditer(text):
        line = text.count("\n", 0, found.start()) + 1
        count = found[1].count(",") + 1
        meant = re.sub(r",(?=\d)", ".", found[1])
        warning = f"warning: line {line} lists {count} numbers"
        mended_text = text[: found.start(1)] + meant + text[found.end(1) :]
        try:
            Model.from_dict(tomllib.loads(mended_text))
        except ValueError:  # the model would be invalid with decimals, so they are not suggested
            yield f"{warning}, since a comma is no decimal mark"
        else:
            yield f"{warning}; if its commas are decimal marks, write {meant}"


def _cause_and_fix(cause: str, mended: str) -> str:
    return f"{cause}; write {mended}" if len(mended) <= _LONGEST_ADVICE else cause


def _accepts(validator: Callable[..., Any], value: Any) -> bool:
    try:
        validator(value)
    except ModelError as error:
        return _text_is_valid(error)
    return True


def _validation_error(keys: Mapping[str, Any]) -> ModelError | None:
    """Build a model from `keys`. Return the error that this raises, or `None` if the model is valid."""
    try:
        Model.from_dict(keys)
    except ModelError as error:
        return error
    return None


def _text_is_valid(error: ModelError | None) -> bool:
    """Whether the model's text is free of faults, given the `error` from validating it, if any.

    An error that quotes the value of a `file` key means that a data file cannot be read, which is no fault of
    the text.
    """
    return error is None or (error.path[-1:] == ("file",) and error.value is not None)


def _is_unrelated(error: ModelError | None, text: str, lines: Sequence[MendedLine]) -> bool:
    """Whether the mended `lines` are certainly not to blame for the `error` that the mended model has.

    This is known only if the lines are all table headers, and the model has the same error without them.
    For example, a file of just `[stations.my s]` lacks a source, whether that header is mended or removed.
    """
    if error is None or not all(line.mended.startswith("[") for line in lines):
        return False
    blanked = [line._replace(mended="") for line in lines]
    try:
        without = _validation_error(_parse_with(text, blanked))
        return without is not None and without.args == error.args
    except ValueError:
        return False


def _parse_with(text: str, lines: Sequence[MendedLine]) -> dict[str, Any]:
    """Parse `text` as TOML, with the mended `lines` in place of the faulty ones. Line numbers are kept."""
    pieces = []
    position = 0
    for line in lines:
        line_breaks = text.count("\n", line.start, line.end)
        pieces += [text[position : line.start], line.mended, "\n" * line_breaks]
        position = line.end
    return tomllib.loads("".join(pieces) + text[position:])


def _mend_strings(keys: Any, error: ModelError | None) -> tuple[list[_MendedString], ModelError | None]:
    """Mend the string that `error` complains of, validate again, and repeat while there is a guess.

    Return the strings that were mended, and the error that remains, or `None` if the model is then valid.
    """
    mended: list[_MendedString] = []
    while error is not None and len(mended) < _MOST_FAULTS:
        found = _guess_string_at(keys, error.path)
        if found is None:
            break
        mended.append(_MendedString(error, *found))
        keys = _with_value_at(keys, error.path, mended[-1].meant)
        error = _validation_error(keys)
    return mended, error


def _guess_string_at(keys: Any, path: KeyPath) -> tuple[str, Any] | None:
    """Return the cause and the intended value for the string at `path`, or `None` if there is no guess."""
    value = keys
    for key in path:
        is_item = isinstance(value, list) and isinstance(key, int) and key < len(value)
        is_entry = isinstance(value, Mapping) and key in value
        if not (is_item or is_entry):
            return None
        value = value[key]
    if not isinstance(value, str):
        return None
    if path[-1] == "file":
        return mended_windows_path(value)
    # The key helps the guess, since some keys take numbers and others text. But the path may instead end with
    # a position in a list, or with the name of a station under `to`. The key is then passed as empty.
    is_key = isinstance(path[-1], str) and path[-2:-1] != ("to",)
    return mended_value(value, str(path[-1]) if is_key else "")


def _with_value_at(keys: Any, path: KeyPath, value: Any) -> Any:
    """Return a copy of the nested dicts and lists `keys`, with `value` at `path`."""
    if not path:
        return value
    copy: Any = list(keys) if isinstance(keys, list) else dict(keys)
    copy[path[0]] = _with_value_at(keys[path[0]], path[1:], value)
    return copy
