"""`ModelError`, the exception for all bad input, and helpers that build its messages.

A message names the file, the key, the value and the problem, leaving out whichever are not known:

    shop.toml: stations.cut.servers = 0: must be a whole number from 1 to 100,000
"""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

# The keys that lead to a value in a model, such as ("sources", "web", "times", 0). An integer is a position
# in a list, counted from 0.
KeyPath = tuple[str | int, ...]

_BARE_KEY = re.compile(r"[^\s.\"\[\]=\\]+")  # a name that needs no quotes in a path
_MOST_CHOICES = 16  # a hint lists no more choices than this
_LONGEST_VALUE = 70  # characters of a value that a message quotes
_MOST_ITEMS = 12  # items of a list that a message quotes
_LONGEST_WORD = 200  # characters of a word that are compared with the choices, which bounds the time taken


class ModelError(ValueError):
    """Bad input: a model, a data or trace file, an option, or a mistake that shows only in the run.

    `problem` says what is wrong. Where they are known, `path` is the offending key, `file` is the file that
    holds the key, and `value` is the key's value as text.
    """

    def __init__(self, problem: str, path: KeyPath = (), file: str | None = None, value: str | None = None):
        super().__init__(problem, path, file, value)
        self.problem = problem
        self.path = path
        self.file = file
        self.value = value

    def __str__(self) -> str:
        subject = " = ".join(part for part in (key_path(self.path), self.value) if part)
        return ": ".join(part for part in (self.file, subject, self.problem) if part)

    def under(self, *keys: str | int) -> "ModelError":
        """Return a copy of this error with `keys` put in front of its path.

        For example, `under("stations", "cut")` turns an error at `servers` into one at
        `stations.cut.servers`.
        """
        return ModelError(self.problem, (*keys, *self.path), self.file, self.value)

    def in_file(self, file: str | None) -> "ModelError":
        """Return a copy of this error that names `file`, unless it names a file already."""
        return type(self)(self.problem, self.path, self.file or file, self.value)


class SimulationError(ModelError):
    """A mistake in a simulation that is written in Python. Its `__cause__` is the original error, if any."""


class Unsupported(ModelError):
    """Raised by a kernel (a simulator) to skip a model that it cannot run. `fuzz` counts the skips."""

    def __init__(self, problem: str = "the kernel does not support this model", *details: Any):
        super().__init__(problem, *details)


def bad_value(value: Any, problem: str, *path: str | int) -> ModelError:
    """Return an error, for the caller to raise, which quotes the offending `value` of the key at `path`."""
    return ModelError(problem, path, value=quote_value(value))


def key_path(path: Iterable[str | int]) -> str:
    """Format a path for a message: `("sources", "web", "times", 0)` becomes `sources.web.times[1]`.

    Positions are shown counted from 1. A name with a dot, a space or the like is put in quotes, so that no
    two paths read alike.
    """
    return _cached_key_path(*path)


# Random streams and statistics are named by their paths too, so every replication formats the same ones.
@lru_cache(maxsize=4096, typed=True)
def _cached_key_path(*path: str | int) -> str:
    text = ""
    for key in path:
        if isinstance(key, int):
            text += f"[{key + 1}]"
        else:
            if text:
                text += "."
            text += key if _BARE_KEY.fullmatch(key) else json.dumps(key, ensure_ascii=False)
    return text


def quote_value(value: Any) -> str:
    """Format a value for a message, as a model file would spell it, and cut it to fit one line."""
    if isinstance(value, bool | str) or value is None:
        text = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, int) and value.bit_length() > 400:
        text = "a number of over 100 digits"  # `str` raises an error if an integer has thousands of digits
    elif isinstance(value, list | tuple):
        items = [_quote_item(item) for item in value[:_MOST_ITEMS]]
        if len(value) > _MOST_ITEMS:
            items.append("...")
        text = "[" + ", ".join(items) + "]"
    elif isinstance(value, Mapping):
        text = "{ " + ", ".join(f"{key} = {_quote_item(item)}" for key, item in value.items()) + " }"
    else:
        text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."


def _quote_item(value: Any) -> str:
    """Format an item of a list or a table. A nested list or table is left out."""
    return "..." if isinstance(value, list | tuple | Mapping) else quote_value(value)


def spelling_hint(word: object, choices: Iterable[str]) -> str:
    """Return the end of a message about an unknown `word`, given the valid `choices`.

    This is 'did you mean "fifo"?' if a choice is spelled nearly alike, and otherwise "choose from ...".
    """
    names = list(choices)
    by_normal_form = {_normalized(name): name for name in names}
    near = difflib.get_close_matches(_normalized(str(word)[:_LONGEST_WORD]), by_normal_form, n=1)
    if near:
        return f"did you mean {quote_value(by_normal_form[near[0]])}?"
    if not names:
        return "none is defined"
    if len(names) > _MOST_CHOICES:
        names = [*names[:_MOST_CHOICES], "..."]
    return "choose from " + ", ".join(names)


def _normalized(name: str) -> str:
    """Return `name` in a form in which case and Unicode variants of a letter make no difference."""
    return unicodedata.normalize("NFKC", name).casefold()
