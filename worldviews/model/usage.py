"""The keys and words that a model uses."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from worldviews.errors import KeyPath
from worldviews.model.spec import Model
from worldviews.model.table import Table
from worldviews.rules.keys import TABLES, Key


class Use(NamedTuple):
    """A key that a model sets to something other than its default."""

    path: KeyPath
    term: str
    key: Key
    value: Any

    @property
    def terms(self) -> tuple[str, ...]:
        return (self.term, f"{self.term}={self.value}") if self.key.words else (self.term,)


def uses(model: Model) -> tuple[Use, ...]:
    """Found from the tables' own fields, so that a key which nobody has declared is found too."""
    return model.derived(_all_uses)


def _as_pure_number(use: Use) -> Use:
    return use._replace(key=use.key._replace(time=False, sets_tick=False))


def _all_uses(model: Model) -> tuple[Use, ...]:
    return tuple(_uses(model, ()))


def _uses(value: Any, path: KeyPath) -> Iterator[Use]:
    if isinstance(value, Table) and value.table_name:
        keys, fields = TABLES.get(value.table_name, {}), type(value).model_fields
        for name, held in vars(value).items():
            key = keys.get(name, Key())
            if held not in (None, fields[name].default, key.implied):
                term = f"{value.table_name}.{name}"
                yield Use((*path, name), term, key, held)
                inner = _uses(held, (*path, name))
                yield from map(_as_pure_number, inner) if term == "profile.scale" else inner
    elif isinstance(value, Mapping):
        for name, held in value.items():
            yield from _uses(held, (*path, name))
    elif isinstance(value, tuple) and value and isinstance(value[0], Table):
        for index, held in enumerate(value):
            yield from _uses(held, (*path, index))
