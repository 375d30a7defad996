"""The keys and words that a model uses, and the refusal of those that a reader does not understand."""

from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

from worldviews.errors import KeyPath, ModelError, refuse
from worldviews.model.spec import Model
from worldviews.model.table import Table, plain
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


def not_understood(model: Model, understood: Set[str]) -> list[Use]:
    return [use for use in uses(model) if use.key.for_readers and not understood >= set(use.terms)]


def check_understood(model: Model, understood: Set[str], reader: str) -> None:
    """Raise `ModelError` at the first key or word of `model` that `reader`, such as "theory", lacks."""
    for use in not_understood(model, understood):
        what = "value" if use.term in understood else "key"
        error: ModelError = refuse(plain(use.value), f"{reader} does not understand this {what}", *use.path)
        raise error.in_file(model.file)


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
