"""The one exception for bad input, and the pieces that its messages are made of."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

KeyPath = tuple[str | int, ...]

_BARE_KEY = re.compile(r"[^\s.\"\[\]=\\]+")
_MOST_CHOICES = 16  # that one message lists


class ModelError(ValueError):
    """Bad input: a model, a data or trace file, an option, or a mistake that shows only in the run.

    `path` is the offending key and `file` the file that holds it, where they are known.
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
        """The same error, seen from the table that holds its own."""
        return ModelError(self.problem, (*keys, *self.path), self.file, self.value)

    def in_file(self, file: str | None) -> "ModelError":
        """The same error, naming `file` unless it names one already."""
        return type(self)(self.problem, self.path, self.file or file, self.value)


class SimulationError(ModelError):
    """A mistake in a model written directly on an engine. Its `__cause__` is the original exception."""


class Unsupported(ModelError):
    """Raised by a kernel to skip a model that is beyond its scope. `fuzz` counts the skips."""

    def __init__(self, problem: str = "the kernel does not support this model", *details: Any):
        super().__init__(problem, *details)


def bad_value(value: Any, problem: str, *path: str | int) -> ModelError:
    """An error that shows the offending value."""
    return ModelError(problem, path, value=quote_value(value))


def key_path(path: Iterable[str | int]) -> str:
    """A path such as `stations.cut.service[2]`. Awkward names are quoted, so no two paths read alike."""
    return _key_path(*path)


@lru_cache(maxsize=4096, typed=True)  # every replication names the same streams and statistics
def _key_path(*path: str | int) -> str:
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
    """A value as a model file would spell it, cut to fit one line."""
    if isinstance(value, bool | str) or value is None:
        text = json.dumps(value, ensure_ascii=False)
    elif isinstance(value, int) and value.bit_length() > 400:
        text = "a number of over 100 digits"
    elif isinstance(value, list | tuple):
        text = "[" + ", ".join(_show_inner(item) for item in value[:12]) + "]"
    elif isinstance(value, Mapping):
        text = "{ " + ", ".join(f"{key} = {_show_inner(item)}" for key, item in value.items()) + " }"
    else:
        text = str(value)
    return text if len(text) <= 70 else text[:67] + "..."


def _show_inner(value: Any) -> str:
    return "..." if isinstance(value, list | tuple | Mapping) else quote_value(value)


def spelling_hint(word: object, choices: Iterable[str]) -> str:
    """The way out of a misspelling: the near match if there is one, else what may be written."""
    names = list(choices)
    folded = {_folded(name): name for name in names}
    near = difflib.get_close_matches(_folded(str(word)[:200]), folded, n=1)
    if near:
        return f"did you mean {quote_value(folded[near[0]])}?"
    if not names:
        return "none is defined"
    if len(names) > _MOST_CHOICES:
        names = [*names[:_MOST_CHOICES], "..."]
    return "choose from " + ", ".join(names)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
