"""The variants of a sweep: every combination of the values given for some keys."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np

from worldviews.errors import ModelError, refuse, show
from worldviews.model.overrides import parse_path, parse_value, split_setting, with_values
from worldviews.model.table import plain
from worldviews.programs import Programs
from worldviews.rules import fields
from worldviews.runner import Runnable, prepare

MOST_VARIANTS = 10_000

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|[][{},]""")


def parse_vary(options: Iterable[str]) -> dict[str, list[Any]]:
    """The keys and values of some `KEY=A,B,C`."""
    vary: dict[str, list[Any]] = {}
    for option in options:
        key, listed = split_setting(option)
        texts = _split(listed)
        if not all(texts):
            raise refuse(option, "has an empty value; write none to take the key out", "--vary")
        if key in vary:
            raise refuse(option, f"varies {key} again; list all its values in one --vary", "--vary")
        vary[key] = [parse_value(text) for text in texts]
    return vary


def _split(listed: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    texts, depth, start = [], 0, 0
    for token in _TOKEN.finditer(listed):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "," and not depth:
            texts.append(listed[start : token.start()].strip())
            start = token.end()
    return [*texts, listed[start:].strip()]


def variants_of(model: Runnable, vary: Mapping[str, Iterable[Any]]) -> list[tuple[dict[str, Any], Runnable]]:
    """Each variant's settings and its model, ready to run. The last key changes fastest."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(key, str) for key in vary):
        raise refuse(vary, 'must give keys their values, as in {"stations.cut.servers": [1, 2]}', "vary")
    if len({parse_path(key) for key in vary}) < len(vary):
        raise refuse(list(vary), "names one key twice; keep one", "vary")
    axes = [fields.at(key, fields.array(_as_written), values) for key, values in vary.items()]
    count = math.prod(map(len, axes))
    if not 2 <= count <= MOST_VARIANTS:
        way_out = "list another value" if count < 2 else "list fewer values"
        raise ModelError(f"a sweep takes 2 to {MOST_VARIANTS:,} variants, and this has {count:,}; {way_out}")
    variants = []
    for values in product(*axes):
        settings = dict(zip(vary, values, strict=True))
        try:
            variant = (
                model.replace(**settings)
                if isinstance(model, Programs)
                else prepare(with_values(model, settings))
            )
            variants.append((settings, variant))
        except ModelError as error:
            problem = f"{error.problem} (with {describe(settings)})"
            raise ModelError(problem, error.path, error.file, error.value) from None
    return variants


def _as_written(value: Any) -> Any:
    """A value as a model file would hold it, whatever Python objects it came as."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_written(item) for key, item in value.items()}
    return [_as_written(item) for item in value] if isinstance(value, list | tuple | range) else plain(value)


def describe(settings: Mapping[str, Any]) -> str:
    """A variant's settings, for a message."""
    return ", ".join(f"{key} = {'none' if value is None else show(value)}" for key, value in settings.items())


def label(value: Any) -> float | str:
    """A setting's value for a cell: a number as it is, and anything else in full as `--vary` takes it."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return "none" if value is None else _toml(value)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value)
        return "{" + ", ".join(f"{k} = {_toml(v)}" for k, v in zip(keys, value.values(), strict=True)) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)
