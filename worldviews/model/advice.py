"""Errors that say what to write instead.

`guessing` finds what a faulty line or value seems to mean. The model is then loaded with the guess in place,
and the guess is offered as advice only if that works.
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
    mended_path,
    mended_value,
    toml_key,
    toml_value,
)
from worldviews.model.spec import TABLES, Model
from worldviews.model.table import plain_data

_MOST_FAULTS = 8
_LONGEST_ADVICE = 300
_DOUBTFUL_LIST = re.compile(
    r"^[^#\"'\n]*?"  # no comment or quote comes before it on its line
    r"(\[ ?\d+,\d+(?:, \d+(?:,\d+)?)+ ?\])",  # its first comma has no space after it, and its second has
    re.M,
)

# How to write a value at a path: in TOML, in JSON or on a command line.
Spelling = Callable[[KeyPath, Any], str]


class _MendedText(NamedTuple):
    """A value in quotes that was refused, and was meant as something else."""

    error: ModelError
    cause: str
    meant: Any

    def advised(self, spell: Spelling) -> ModelError:
        error = self.error
        problem = _advice(self.cause, spell(error.path, self.meant))
        return ModelError(problem, error.path, error.file, error.value)


def in_toml(path: KeyPath, value: Any) -> str:
    key = path[-1]
    return f"{toml_key(key)} = {toml_value(value)}" if isinstance(key, str) else toml_value(value)


def in_json(path: KeyPath, value: Any) -> str:
    key = path[-1]
    text = json.dumps(plain_data(value), ensure_ascii=False)
    return f"{json.dumps(key, ensure_ascii=False)}: {text}" if isinstance(key, str) else text


def as_setting(path: str, value: Any) -> str:
    """`KEY=VALUE` as a shell must be given it, or the value alone if there is no `path`."""
    return shlex.quote(f"{path}={toml_value(value)}") if path else toml_value(value)


def with_advice(error: ModelError, keys: Mapping[str, Any], spell: Spelling) -> ModelError:
    """The `error` with which `keys` were refused, and what to write if text was meant as something else."""
    mended, refusal = _mend_texts(keys, error)
    if not mended or not _is_mended(refusal):
        return error
    first, *others = (text.advised(spell) for text in mended)
    return ModelError("\n  ".join([first.problem, *map(str, others)]), error.path, error.file, error.value)


def toml_advice(text: str) -> str | None:
    """What is wrong with each line that TOML refuses and, if that mends the model, what to write."""
    lines = mended_lines(text)
    if not lines:
        return None
    shown = lines[:_MOST_FAULTS]
    causes = [f"line {line.number}: {line.cause}" for line in shown]
    try:
        keys = _keys_with(text, lines)
    except (ValueError, RecursionError) as error:
        return "\n  ".join([*causes, f"and once that is mended: {error}"])
    # The text is now TOML. The model may still refuse values in quotes, which are mended in turn.
    first_refusal = _refusal(keys)
    texts, refusal = _mend_texts(keys, first_refusal)
    can_advise = _is_mended(refusal) or _has_another_cause(first_refusal, text, lines)
    if not can_advise:
        return "\n  ".join([*causes, f"and once that is mended: {refusal}"])
    advice = [_advice(cause, line.mended) for cause, line in zip(causes, shown, strict=True)]
    return "\n  ".join([*advice, *(str(one.advised(in_toml)) for one in texts)])


def setting_advice(text: str, path: str) -> str | None:
    """What to write for a value that TOML refuses. No model is at hand, so only its key can check it."""
    key = path.rpartition(".")[2]
    found = mended_value(text, key)
    if found is None:
        return None
    cause, meant = found
    validators = [keys[key].validate for keys in TABLES.values() if key in keys]
    if validators and not any(_accepts(validator, meant) for validator in validators):
        return cause
    return _advice(cause, as_setting(path, meant))


def doubtful_lists(text: str) -> Iterator[str]:
    """Warnings of lists like `[1,5, 2,5]`, which are valid, but hardly meant as four numbers."""
    for found in _DOUBTFUL_LIST.finditer(text):
        line = text.count("\n", 0, found.start()) + 1
        count = found[1].count(",") + 1
        meant = re.sub(r",(?=\d)", ".", found[1])
        warning = f"warning: line {line} lists {count} numbers"
        try:
            Model.from_dict(tomllib.loads(text[: found.start(1)] + meant + text[found.end(1) :]))
        except ValueError:
            yield f"{warning}, since a comma is no decimal mark"
        else:
            yield f"{warning}; if its commas are decimal marks, write {meant}"


def _advice(cause: str, mended: str) -> str:
    return f"{cause}; write {mended}" if len(mended) <= _LONGEST_ADVICE else cause


def _accepts(validator: Callable[..., Any], value: Any) -> bool:
    try:
        validator(value)
    except ModelError as error:
        return _is_mended(error)
    return True


def _refusal(keys: Mapping[str, Any]) -> ModelError | None:
    try:
        Model.from_dict(keys)
    except ModelError as error:
        return error
    return None


def _is_mended(refusal: ModelError | None) -> bool:
    """Whether no fault is left in the text. A data file that cannot be read is no fault of the text."""
    return refusal is None or (refusal.path[-1:] == ("file",) and refusal.value is not None)


def _has_another_cause(refusal: ModelError | None, text: str, lines: Sequence[MendedLine]) -> bool:
    """Whether the `refusal` is surely no fault of the mended `lines`.

    That is so if they are all headers of tables, and the model is refused alike without them.
    """
    if refusal is None or not all(line.mended.startswith("[") for line in lines):
        return False
    blanked = [line._replace(mended="") for line in lines]
    try:
        without = _refusal(_keys_with(text, blanked))
        return without is not None and without.args == refusal.args
    except ValueError:
        return False


def _keys_with(text: str, lines: Sequence[MendedLine]) -> dict[str, Any]:
    """The keys of `text` with its lines mended. Every line keeps its number."""
    pieces = []
    position = 0
    for line in lines:
        line_breaks = text.count("\n", line.start, line.end)
        pieces += [text[position : line.start], line.mended, "\n" * line_breaks]
        position = line.end
    return tomllib.loads("".join(pieces) + text[position:])


def _mend_texts(keys: Any, error: ModelError | None) -> tuple[list[_MendedText], ModelError | None]:
    """Mend one refused text after another, from `error` on. Also returns the refusal that is left, if any."""
    mended: list[_MendedText] = []
    while error is not None and len(mended) < _MOST_FAULTS:
        found = _meant(keys, error.path)
        if found is None:
            break
        mended.append(_MendedText(error, *found))
        keys = _replaced(keys, error.path, mended[-1].meant)
        error = _refusal(keys)
    return mended, error


def _meant(keys: Any, path: KeyPath) -> tuple[str, Any] | None:
    """The cause, and what was meant, if the value at `path` is text that can be read as something else."""
    value = keys
    for key in path:
        is_item = isinstance(value, list) and isinstance(key, int) and key < len(value)
        if not (is_item or (isinstance(value, Mapping) and key in value)):
            return None
        value = value[key]
    if not isinstance(value, str):
        return None
    if path[-1] == "file":
        return mended_path(value)
    # The last part of the path may also be a position in a list, or the name of a station under `to`.
    is_key = isinstance(path[-1], str) and path[-2:-1] != ("to",)
    return mended_value(value, str(path[-1]) if is_key else "")


def _replaced(keys: Any, path: KeyPath, value: Any) -> Any:
    if not path:
        return value
    copy: Any = list(keys) if isinstance(keys, list) else dict(keys)
    copy[path[0]] = _replaced(keys[path[0]], path[1:], value)
    return copy
