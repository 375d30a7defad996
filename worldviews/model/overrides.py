"""Variants of a model: the same, but for the values at some keys."""

import json
import re
import tomllib
from collections.abc import Mapping, Set
from copy import deepcopy
from typing import Any

from worldviews.datafiles import Logged
from worldviews.errors import KeyPath, ModelError, bad_value, key_path, quote_value, spelling_hint
from worldviews.model.advice import as_setting, in_toml, setting_advice, with_advice
from worldviews.model.duration import Duration
from worldviews.model.spec import Model, Station
from worldviews.model.table import Table, plain_data

# Keys that say one thing in different ways: to set one takes out those that it replaces.
_REPLACES = {
    "to": ("to_shortest",),
    "to_shortest": ("to",),
    "uptime": ("probability",),
    "probability": ("uptime",),
    "mean": ("rate",),
    "rate": ("mean",),
    "file": ("values",),
    "values": ("file",),
    "interarrival": ("times", "profile"),
    "times": ("interarrival", "profile", "first"),
    "profile": ("interarrival", "times", "first"),
    "service": ("service_by_server",),
    "service_by_server": ("service",),
}
# This matches one key of a path: a quoted one, or a bare one.
_KEY = re.compile(r'("(?:[^"\\]|\\.)*")|([^."]+)')
# Keys whose tables hold the user's names, so that a station may be called `to` or `crews`.
_NAMED = ("sources", "stations", "crews", "pools", "stocks", "by_source", "to", "take", "give")
_DURATIONS = ("interarrival", "due", "service", "patience", "uptime", "repair", "scale")


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """A validated variant. Keys are paths such as `stations.cut.servers`; `None` takes a key out."""
    if not changes:
        return model
    keys = _keys(model)
    try:
        paths = {_with_positions(parse_path(text)): text for text in changes}
        for path, text in paths.items():
            _set(keys, path, changes[text], paths.keys())
    except ModelError as error:
        raise error.in_file(model.file) from None

    def spell(path: KeyPath, value: Any) -> str:
        """Advice on a changed key is spelled for the command line, and any other for the model file."""
        return as_setting(paths[path], value) if path in paths else in_toml(path, value)

    try:
        return Model.from_dict(keys).from_file(model.file)
    except ModelError as error:
        raise with_advice(error, keys, spell).in_file(model.file) from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """The path and the value of `KEY=VALUE`."""
    path, text = split_setting(setting)
    return path, parse_value(text, path)


def split_setting(setting: str) -> tuple[str, str]:
    """The two sides of `KEY=VALUE`, which is split at the first `=` outside double quotes."""
    if parts := re.fullmatch(r'((?:"(?:[^"\\]|\\.)*"|[^"=])*)=(.*)', setting, re.S):
        return parts[1].strip(), parts[2].strip()
    raise ModelError(f"{quote_value(setting)} is not KEY=VALUE; write it like stations.cut.servers=3")


def parse_value(text: str, path: str = "") -> Any:
    """A value as TOML would read it. A bare word is text, and `none` or nothing at all is `None`."""
    if text.lower() in ("", "none"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":
            way_out = setting_advice(text, path) or "check its brackets and quotes"
            raise ModelError(f"{quote_value(text)} is not a TOML value; {way_out}") from None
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
        raise ModelError(f"{quote_value(text)} is not a key's path; check its quotes") from None


def _leads_to_names(key: str | int, *, is_name: bool) -> bool:
    """Whether the table under `key` has the user's names for keys. A station that is called `to` has not."""
    return not is_name and key in _NAMED


def _with_positions(path: tuple[str, ...]) -> KeyPath:
    """`path` with each key such as `servers[2]` split into a key and an index, unless it is a name."""
    found: list[str | int] = []
    holds_names = False
    for key in path:
        indexed = re.fullmatch(r"(\w+)((?:\[\d{1,9}\])+)", key)
        if indexed and not holds_names:
            found.append(indexed[1])
            found += [int(position) - 1 for position in re.findall(r"\d+", indexed[2])]
        else:
            found.append(key)
        holds_names = _leads_to_names(key, is_name=holds_names)
    return tuple(found)


def _keys(value: Any) -> Any:
    """As `to_dict`, but columns of data files stay as they are, and so keep their rows."""
    if isinstance(value, Duration) and value.dist == "constant":
        return plain_data(value)
    if isinstance(value, Table):
        given = {key: held for key, held in value if held != type(value).model_fields[key].default}
        if isinstance(value, Station) and value.take:
            given["servers"] = value.servers
        return _keys(given)
    if isinstance(value, Mapping):
        return {key: _keys(held) for key, held in value.items()}
    if isinstance(value, tuple) and not isinstance(value, Logged):
        return [_keys(held) for held in value]
    return value


def _set(keys: dict[str, Any], path: KeyPath, value: Any, given: Set[KeyPath]) -> None:
    """Put `value` at `path` within `keys`. `given` has the paths of all the changes that are being made."""
    table: Any = keys
    key: Any
    holds_names = False  # whether the keys of `table` are the user's names
    for depth, key in enumerate(path):
        here = path[: depth + 1]
        is_last = here == path
        if isinstance(table, list):
            key = _position(table, here)
        elif isinstance(key, int):
            raise ModelError("is no list; set it as a whole", path[:depth])
        elif holds_names:
            if key not in table:
                _check_new_name(table, here, is_last=is_last, value=value)
        elif value is not None and (is_last or key not in table):
            _drop_replaced(table, here, given)
        if is_last:
            break
        table = _descend(table, key, path, depth, holds_names)
        holds_names = _leads_to_names(key, is_name=holds_names)
    if value is not None:
        table[key] = deepcopy(value)
    elif isinstance(table, list):
        del table[key]
    else:
        removed = table.pop(key, None)
        if removed is None:
            table[key] = None  # the key may be misspelt, and validation must see it to say so
    _drop_implied_servers(keys, path, given)


def _check_new_name(table: Mapping[str, Any], path: KeyPath, *, is_last: bool, value: Any) -> None:
    """A name that `table` lacks cannot be taken out, and a new source or station must be given whole."""
    if is_last and value is None:
        problem = "is not there to take out"
    elif not is_last and len(path) == 2:
        problem = f"there is no such {str(path[0]).removesuffix('s')}"
    else:
        return
    raise ModelError(f"{problem}; {spelling_hint(path[-1], table)}", path)


def _drop_replaced(table: dict[str, Any], path: KeyPath, given: Set[KeyPath]) -> None:
    """Take out the keys that the one at `path` replaces. Any that is being set too stays, and is refused."""
    for replaced in _REPLACES.get(str(path[-1]), ()):
        its_path = (*path[:-1], replaced)
        if not any(other[: len(its_path)] == its_path for other in given):
            table.pop(replaced, None)


def _descend(table: Any, key: Any, path: KeyPath, depth: int, holds_names: bool) -> Any:
    """The table or list at `key`, which is at `depth` in `path`, in a form whose parts can be set."""
    inner = table[key] if isinstance(table, list) else table.setdefault(key, {})
    if isinstance(inner, list | Logged) and not holds_names and key in _DURATIONS:
        inner = {"dist": "sequence", "values": inner}  # only the long form has keys such as `repeat`
    elif isinstance(inner, Logged):
        inner = list(inner)
    table[key] = inner
    is_indexed_list = isinstance(inner, list) and _is_position(path[depth + 1])
    if not isinstance(inner, dict) and not is_indexed_list:
        problem = f"has no key {quote_value(path[depth + 1])}; set {key_path(path[: depth + 1])} as a whole"
        raise bad_value(inner, problem, *path[: depth + 1])
    return inner


def _drop_implied_servers(keys: dict[str, Any], path: KeyPath, given: Set[KeyPath]) -> None:
    """Let a station's `servers` follow a change at `path` to its shifts or its `service_by_server`."""
    if len(path) > 2 and path[0] == "stations" and _changes_servers(path[2:]):
        station = keys["stations"][path[1]]
        implied = station.get("shifts") or station.get("service_by_server")
        if implied and (*path[:2], "servers") not in given:
            station.pop("servers", None)


def _changes_servers(path: KeyPath) -> bool:
    """Whether a change at this `path` within a station can change the number of its servers."""
    return path[0] == "service_by_server" or path == ("shifts",) or path[:2] == ("shifts", "servers")


def _is_position(key: str | int) -> bool:
    return isinstance(key, int) or key.isdecimal()


def _position(items: list[Any], path: KeyPath) -> int:
    """The index that the last key of `path` names, as `[2]` or `.2`, counted from 1."""
    index = path[-1] if isinstance(path[-1], int) else int(path[-1]) - 1
    if not 0 <= index < len(items):
        raise ModelError(f"has places 1 to {len(items)}; name one of them, or set it as a whole", path[:-1])
    return index
