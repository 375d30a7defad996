"""`Table`, the base class of `Model`, `Station` and the other parts of a model, and `Key`, their fields.

The words are TOML's: a model file consists of tables, such as `[stations.desk]`, and a table has keys, such
as `servers`. Each kind of table is an immutable pydantic class with a field for each key. The field is
annotated with a `Key`, which holds its validator and the facts that other modules need about it:

    last: Annotated[float | None, Key(fields.non_negative, time=True)] = None

Pydantic's own errors never reach the user. `Table` turns them into a `ModelError` in plain words.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, GetCoreSchemaHandler, PlainValidator, ValidationError

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.rules import fields


@dataclass(frozen=True)
class Key:
    """The declaration of one key of a table: how to validate its value, and what kind of value it is."""

    validate: Callable[[Any], Any]
    """Returns a given value in its normal form, or raises `ModelError`."""
    _: KW_ONLY
    feature: str | None = None
    """The feature, such as "patience", that a kernel must support unless this key is left at its default."""
    conflicts: tuple[str, ...] = ()
    """The other keys of the same table that may not be given together with this key."""
    time: bool = False
    """Whether the value is a time, a list of times or a `Duration` (a distribution of times)."""
    sets_tick: bool = False
    """Whether this key's times decide the tick, the unit in which kernels count time.

    The tick is chosen to make such times whole numbers, so that sums like 0.1 + 0.2 are exact.
    """
    words: tuple[str, ...] = ()
    """The values allowed, if the value is one of some fixed words such as "fifo" and "lifo"."""
    implied: str | None = None
    """The word that applies when the key is left out, if the field's default is `None` and so does not say.

    A model that states this word has changed nothing, so it does not need the key's `feature`.
    """

    @classmethod
    def one_of(cls, *words: str, **declared: Any) -> Self:
        """Declare a key whose value is one of some fixed `words`. `declared` are further fields of `Key`."""
        return cls(fields.choice(*words), words=words, **declared)

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        """Tell pydantic to check the field with `validate`, and to ignore the field's type annotation."""
        return PlainValidator(self.validate).__get_pydantic_core_schema__(source, handler)


class Table(BaseModel):
    """One table of a model file. Its fields are the file's keys; `None` stands for a key left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    table_name: ClassVar[str] = ""  # the first part of a key's full name, as in `station.capacity`

    def __init__(self, /, **keys: Any):
        known = type(self).model_fields
        # `None` means that a key is left out, so such keys are dropped and get their defaults. An unknown key
        # is kept even then, so that pydantic refuses it.
        given = {name: value for name, value in keys.items() if value is not None or name not in known}
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise self._explain(error) from None
        self._check_conflicts()
        self._check()

    def _check_conflicts(self) -> None:
        for name, key in keys_of(type(self)).items():
            for other in key.conflicts:
                if self._differs_from_default(name) and self._differs_from_default(other):
                    problem = f"cannot go with {other}; keep one of the two"
                    raise bad_value(plain_data(getattr(self, name)), problem, name)

    def _differs_from_default(self, name: str) -> bool:
        return bool(getattr(self, name) != type(self).model_fields[name].default)

    def _check(self) -> None:
        """Subclasses raise `ModelError` here if keys that are valid one by one do not go together."""

    @classmethod
    def _known_keys(cls) -> list[str]:
        """The keys that a file may have, in the order in which messages list them."""
        return list(cls.model_fields)

    @classmethod
    def _explain(cls, failure: ValidationError) -> ModelError:
        """Choose one of the errors that pydantic found, and return it as a `ModelError` in plain words."""
        errors = failure.errors()
        # A misspelt key is often the cause of a missing one, so it is reported first.
        for error in errors:
            if error["type"] == "extra_forbidden":
                hint = spelling_hint(error["loc"][-1], cls._known_keys())
                return bad_value(error["input"], f"unknown key; {hint}", *error["loc"])
        error = errors[0]
        path = error["loc"]  # the keys that lead to the bad value
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, ModelError):  # one of our validators raised it, and pydantic wrapped it
            return cause.under(*path)  # This puts `path` in front of the error's own.
        if error["type"] == "missing":
            return ModelError("is missing; add this key", path)
        return bad_value(error["input"], error["msg"], *path)

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        """Validate what a TOML or JSON parser returned."""
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping) or not all(isinstance(key, str) for key in data):
            raise bad_value(data, f"must be a table with keys such as {', '.join(cls._known_keys()[:4])}")
        return cls(**data)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed. `None` takes a key out."""
        return type(self)(**(dict(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """The keys that differ from their defaults, as data that TOML and JSON can both hold."""
        return {name: plain_data(value) for name, value in self if self._differs_from_default(name)}

    def _as_plain_data(self) -> Any:
        """Return this table as plain data. `Duration` overrides this, to give a bare number or a list."""
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        # Only the keys count. Pydantic would also compare private attributes, such as a model's file name.
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return f"{type(self).__name__}({keys})"

    __str__ = __repr__


@cache
def keys_of(table: type[Table]) -> dict[str, Key]:
    """Return the `Key` of each field of a class of tables, by the field's name.

    Base classes are searched too, so that a subclass which redefines a field without a `Key` inherits one.
    """
    keys: dict[str, Key] = {}
    for base in reversed(table.__mro__):
        if issubclass(base, Table):
            for name, field in base.model_fields.items():
                for item in field.metadata:
                    if isinstance(item, Key):
                        keys[name] = item
    return keys


def plain_data(value: Any) -> Any:
    """Convert a field's value to the dicts, lists, numbers and strings that TOML and JSON can both hold."""
    if isinstance(value, Table):
        return value._as_plain_data()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_data(item) for item in value]
    if isinstance(value, float):
        if value == math.inf:
            return "inf"
        if value.is_integer() and abs(value) < 1e15:  # a larger number stays a float, to print as 1e+20
            return int(value)
    return value
