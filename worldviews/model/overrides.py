"""Makes a variant of a model by changing some of its keys, as `--set stations.cut.servers=3` does.

`with_values` is the entry point. It turns the model into nested dicts and lists, applies each change there,
and validates the result as a new model. The `parse_` functions read changes from the command line.

A path has two sorts of step. In `stations.cut.servers`, `stations` and `servers` are *keys* of the model
format, whereas `cut` is a *name* that the user chose. A name may look like a key, since a station can be
called `to`, so the code that follows a path tracks which sort comes next, in `holds_names`. A path may also
pick an item of a list, counted from 1, as `times[2]` or `times.2`.
"""

import json
import re
import tomllib
from collections.abc import Mapping, Set
from copy import deepcopy
from typing import Any

from worldviews.datafiles import Logged
from worldviews.errors import KeyPath, ModelError, bad_value, key_path, quote_value, spelling_hint
from worldviews.model.advice import setting_advice, spell_as_setting, spell_in_toml, with_advice
from worldviews.model.duration import Duration
from worldviews.model.spec import Model, Station
from worldviews.model.table import Table, plain_data

# For each key, its alternatives, which are removed when it is set. For example, setting the `rate` of an
# exponential removes its `mean`.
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
_QUOTED = r'"(?:[^"\\]|\\.)*"'  # text in double quotes, in which a backslash escapes the next character
_STEP = re.compile(rf'({_QUOTED})|([^."]+)')  # one step of a path, either quoted or bare
_SETTING = re.compile(rf'((?:{_QUOTED}|[^"=])*)=(.*)', re.S)  # a path, an `=` outside quotes, and a value
# The keys whose tables are indexed by the user's names.
_TABLES_OF_NAMES = ("sources", "stations", "crews", "pools", "stocks", "by_source", "to", "take", "give")
_DURATION_KEYS = ("interarrival", "due", "service", "patience", "uptime", "repair", "scale")


def with_values(model: Model, changes: Mapping[str, Any]) -> Model:
    """Return a validated copy of `model` with `changes` made.

    `changes` maps paths such as `stations.cut.servers` to new values. The value `None` removes a key.
    """
    if not changes:
        return model
    keys = _editable_copy(model)
    try:
        # This maps each parsed path to its text in `changes`.
        paths = {_split_indexes(parse_path(text)): text for text in changes}
        for path, text in paths.items():
            _set(keys, path, changes[text], paths.keys())
    except ModelError as error:
        raise error.in_file(model.file) from None

    def spell(path: KeyPath, value: Any) -> str:
        """Spell a suggested value as a `--set` argument if the key was changed, and else as TOML."""
        return spell_as_setting(paths[path], value) if path in paths else spell_in_toml(path, value)

    try:
        return Model.from_dict(keys).from_file(model.file)  # `from_file` only notes the name of the file
    except ModelError as error:
        raise with_advice(error, keys, spell).in_file(model.file) from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """Parse `KEY=VALUE` into the text of the path and the value."""
    path, text = split_setting(setting)
    return path, parse_value(text, path)


def split_setting(setting: str) -> tuple[str, str]:
    """Split `KEY=VALUE` into two strings, at the first `=` that is outside double quotes."""
    if parts := _SETTING.fullmatch(setting):
        return parts[1].strip(), parts[2].strip()
    raise ModelError(f"{quote_value(setting)} is not KEY=VALUE; write it like stations.cut.servers=3")


def parse_value(text: str, path: str = "") -> Any:
    """Parse `text` as a TOML value. A bare word is a string, and `none` or nothing at all is `None`.

    `path` is the key that is being set, which is used only to give better advice in an error.
    """
    if text.lower() in ("", "none"):
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":  # this was meant as a list, a table or a quoted string, not as a bare word
            hint = setting_advice(text, path) or "check its brackets and quotes"
            raise ModelError(f"{quote_value(text)} is not a TOML value; {hint}") from None
    try:
        return float(text)  # such as .5, which TOML refuses
    except ValueError:
        return text


def parse_path(text: str) -> tuple[str, ...]:
    """Split a dotted path into its steps. A name that holds a dot must be in double quotes."""
    if '"' not in text:
        return tuple(key.strip() for key in text.split("."))
    try:
        return tuple(json.loads(quoted) if quoted else bare.strip() for quoted, bare in _STEP.findall(text))
    except ValueError:
        raise ModelError(f"{quote_value(text)} is not a key's path; check its quotes") from None


def _leads_to_names(key: str | int, *, is_name: bool) -> bool:
    """Whether the table under `key` is indexed by the user's names.

    `is_name` says that `key` is itself a name. A station that is called `to` has ordinary keys under it.
    """
    return not is_name and key in _TABLES_OF_NAMES


def _split_indexes(path: tuple[str, ...]) -> KeyPath:
    """Split each key such as `servers[2]` in `path` into `servers` and the index 1. Names are left whole."""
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


def _editable_copy(value: Any) -> Any:
    """Return a model, or a part of one, as nested dicts and lists, leaving out default values.

    Unlike `to_dict`, this keeps a column read from a data file as a `Logged` tuple. Such a tuple knows its
    row numbers, which the new model needs to match service times to arrivals.
    """
    if isinstance(value, Duration) and value.dist == "constant":
        return plain_data(value)  # a bare number
    if isinstance(value, Table):  # a pydantic object, such as a `Station`; iterating yields its fields
        given = {key: item for key, item in value if item != type(value).model_fields[key].default}
        if isinstance(value, Station) and value.take:
            # A station with the key `take` must state its `servers`, even if they are the default.
            given["servers"] = value.servers
        return _editable_copy(given)
    if isinstance(value, Mapping):
        return {key: _editable_copy(item) for key, item in value.items()}
    if isinstance(value, tuple) and not isinstance(value, Logged):
        return [_editable_copy(item) for item in value]
    return value


def _set(keys: dict[str, Any], path: KeyPath, value: Any, all_paths: Set[KeyPath]) -> None:
    """Put `value` at `path` within `keys`. `all_paths` are the paths of all changes that are being made."""
    container, key = _follow_path(keys, path, value, all_paths)
    if value is not None:
        container[key] = deepcopy(value)
    elif isinstance(container, list):
        del container[key]
    else:
        removed = container.pop(key, None)
        if removed is None:
            # There was nothing to remove, so the key may be misspelt. Validation ignores a known key whose
            # value is `None`, but reports an unknown key.
            container[key] = None
    _drop_implied_servers(keys, path, all_paths)


def _follow_path(keys: dict[str, Any], path: KeyPath, value: Any, all_paths: Set[KeyPath]) -> tuple[Any, Any]:
    """Return the dict or list in which `path` ends, and the key or index at which `value` belongs there.

    On the way, missing tables are created, and the keys that conflict with the change are removed.
    """
    container: Any = keys
    key: Any
    holds_names = False  # whether `container` is indexed by the user's names
    for depth, key in enumerate(path):
        here = path[: depth + 1]
        is_last = here == path
        if isinstance(container, list):
            key = _list_index(container, here)
        elif isinstance(key, int):
            raise ModelError("is no list; set it as a whole", path[:depth])
        elif holds_names:
            if key not in container:
                _check_new_name(container, here, is_last=is_last, value=value)
        else:
            # Setting `profile.lengths` writes `profile` too, if the source has no profile yet.
            writes_this_key = value is not None and (is_last or key not in container)
            if writes_this_key:
                _drop_replaced(container, here, all_paths)
        if is_last:
            break
        container = _descend(container, key, path, depth, holds_names)
        holds_names = _leads_to_names(key, is_name=holds_names)
    return container, key


def _check_new_name(table: Mapping[str, Any], path: KeyPath, *, is_last: bool, value: Any) -> None:
    """Check a change that involves a name which `table` lacks. The name is the last step of `path`.

    The change may add the name. But it cannot remove it, or set one key of a source or station that does not
    exist. `is_last` says whether the change's own path ends at the name.
    """
    if is_last and value is None:
        problem = "is not there to take out"
    elif not is_last and len(path) == 2:  # such as `stations.typo` in `stations.typo.servers`
        problem = f"there is no such {str(path[0]).removesuffix('s')}"
    else:
        return
    raise ModelError(f"{problem}; {spelling_hint(path[-1], table)}", path)


def _drop_replaced(table: dict[str, Any], path: KeyPath, all_paths: Set[KeyPath]) -> None:
    """Remove from `table` the keys that are alternatives to the key at `path`.

    An alternative that the user is setting too is kept, so that validation reports the conflict.
    """
    for replaced in _REPLACES.get(str(path[-1]), ()):
        its_path = (*path[:-1], replaced)
        is_being_set = any(other[: len(its_path)] == its_path for other in all_paths)
        if not is_being_set:
            table.pop(replaced, None)


def _descend(container: Any, key: Any, path: KeyPath, depth: int, holds_names: bool) -> Any:
    """Return `container[key]` as a dict or list that the rest of `path` can edit. `key` is step `depth`."""
    inner = container[key] if isinstance(container, list) else container.setdefault(key, {})
    is_duration = not holds_names and key in _DURATION_KEYS
    if is_duration and isinstance(inner, list | Logged):
        # A duration given as a list is short for a sequence. Write that out, so that the path can go on to
        # one of its keys, as in `service.repeat`.
        inner = {"dist": "sequence", "values": inner}
    elif isinstance(inner, Logged):
        inner = list(inner)
    container[key] = inner
    here, next_step = path[: depth + 1], path[depth + 1]
    is_indexed_list = isinstance(inner, list) and _is_list_position(next_step)
    if not isinstance(inner, dict) and not is_indexed_list:
        problem = f"has no key {quote_value(next_step)}; set {key_path(here)} as a whole"
        raise bad_value(inner, problem, *here)
    return inner


def _drop_implied_servers(keys: dict[str, Any], path: KeyPath, all_paths: Set[KeyPath]) -> None:
    """Remove a station's `servers` after a change at `path` to its `shifts` or `service_by_server`.

    Those keys imply the number of servers, so the new model infers it again, unless the user is setting it
    too.
    """
    is_within_station = len(path) > 2 and path[0] == "stations"
    if is_within_station and _changes_servers(path[2:]):
        station = keys["stations"][path[1]]
        implied = station.get("shifts") or station.get("service_by_server")
        if implied and (*path[:2], "servers") not in all_paths:
            station.pop("servers", None)


def _changes_servers(path: KeyPath) -> bool:
    """Whether a change at this `path` within a station can change the number of its servers."""
    return path[0] == "service_by_server" or path == ("shifts",) or path[:2] == ("shifts", "servers")


def _is_list_position(key: str | int) -> bool:
    return isinstance(key, int) or key.isdecimal()


def _list_index(items: list[Any], path: KeyPath) -> int:
    """Return the index into `items` that the last step of `path` names, or raise if it is out of range."""
    # An integer step is an index already. A step such as the "2" of `times.2` is counted from 1.
    index = path[-1] if isinstance(path[-1], int) else int(path[-1]) - 1
    if not 0 <= index < len(items):
        raise ModelError(f"has places 1 to {len(items)}; name one of them, or set it as a whole", path[:-1])
    return index
