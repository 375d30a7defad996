"""Variants of a model: the same, but for the values at some keys."""

import json
import re
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from worldviews.errors import ModelError, key_path, refuse, show, suggest
from worldviews.model.spec import Model

# Two ways to say one thing: giving either takes out the other. Validation refuses other rivals.
_PAIRS = (("to", "to_shortest"), ("uptime", "probability"), ("mean", "rate"), ("file", "values"))
_RIVALS = {key: (rival,) for pair in _PAIRS for key, rival in (pair, pair[::-1])}
_RIVALS |= {"times": ("interarrival", "first"), "interarrival": ("times",)}
_KEY = re.compile(r'("(?:[^"\\]|\\.)*")|([^."]+)')
_NAMED = ("sources", "stations", "crews", "by_source", "to")  # tables whose keys are the user's names


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """A validated variant. Keys are paths such as `stations.cut.servers`; `None` takes a key out."""
    if not changes:
        return model
    keys = model.to_dict()
    try:
        for text, value in changes.items():
            _set(keys, parse_path(text), value, changes)
        return Model.from_dict(keys).from_file(model.file)
    except ModelError as error:
        raise error.in_file(model.file) from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """The path and the value of `KEY=VALUE`."""
    path, text = split_setting(setting)
    return path, parse_value(text)


def split_setting(setting: str) -> tuple[str, str]:
    if parts := re.fullmatch(r'((?:"(?:[^"\\]|\\.)*"|[^"=])*)=(.*)', setting, re.S):
        return parts[1].strip(), parts[2].strip()
    raise ModelError(f"{show(setting)} is not KEY=VALUE; write it like stations.cut.servers=3")


def parse_value(text: str) -> Any:
    """A value as TOML would read it. A bare word is text, and `none` or nothing at all is `None`."""
    if text.lower() in ("", "none"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":
            raise ModelError(f"{show(text)} is not a TOML value; check its brackets and quotes") from None
    try:
        return float(text)  # such as .5, which TOML refuses
    except ValueError:
        return text


def parse_path(text: str) -> tuple[str, ...]:
    """The keys of a dotted path. A name that holds a dot goes in double quotes."""
    if '"' not in text:
        return tuple(key.strip() for key in text.split("."))
    try:
        return tuple(json.loads(quoted) if quoted else bare.strip() for quoted, bare in _KEY.findall(text))
    except ValueError:
        raise ModelError(f"{show(text)} is not a key's path; check its quotes") from None


def _set(keys: dict[str, Any], path: tuple[str, ...], value: Any, changes: Mapping[str, Any]) -> None:
    table = keys
    for depth, key in enumerate(path[:-1]):
        if depth == 1 and path[0] in ("sources", "stations") and key not in table:
            raise ModelError(f"there is no such {path[0][:-1]}; {suggest(key, table)}", path[:2])
        inner = table.setdefault(key, {})
        if isinstance(inner, list) and key not in ("ties", "to_shortest", "times"):
            inner = table[key] = {"dist": "sequence", "values": inner}
        if not isinstance(inner, dict):
            problem = f"has no key {show(path[depth + 1])}; set {key_path(path[: depth + 1])} as a whole"
            raise refuse(inner, problem, *path[: depth + 1])
        table = inner
    key = path[-1]
    if value is None:
        if len(path) > 1 and path[-2] in _NAMED and key not in table:
            raise ModelError(f"is not there to take out; {suggest(key, table)}", path)
        if table.pop(key, None) is None:
            table[key] = None  # validation names it if it is unknown
        return
    if len(path) < 2 or path[-2] not in _NAMED:
        given = {parse_path(text) for text in changes}
        for rival in _RIVALS.get(key, ()):
            if (*path[:-1], rival) not in given:
                table.pop(rival, None)
    table[key] = deepcopy(value)
