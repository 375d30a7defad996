"""The base of every table of a model, and the declaration that each of its keys carries.

A table is immutable and validated by pydantic, whose errors are put into plain words. Each field is annotated
with a `Key`, from which the clock, the features and the fuzzer learn what they need to know of it.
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
    """What a key of a model is, as in `last: Annotated[float, Key(fields.non_negative, time=True)]`."""

    validate: Callable[[Any], Any]
    """Returns a given value in its normal form, or raises `ModelError`."""
    _: KW_ONLY
    feature: str | None = None
    """What a kernel must support to be given a model in which this key is not at its default."""
    rivals: tuple[str, ...] = ()
    """The keys of the same table that this one cannot go with."""
    time: bool = False
    """Whether it holds a time, several times or a duration."""
    sets_tick: bool = False
    """Whether the clock's tick must be fine enough to hold its numbers exactly."""
    words: tuple[str, ...] = ()
    """The fixed words that it may be."""
    implied: str | None = None
    """The word that holds if the key is left out. A model that states this word needs no feature for it."""

    @classmethod
    def one_of(cls, *words: str, **declared: Any) -> Self:
        """A key whose value is one of some fixed words."""
        return cls(fields.choice(*words), words=words, **declared)

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        """Has pydantic check the field with `validate` alone."""
        return PlainValidator(self.validate).__get_pydantic_core_schema__(source, handler)


class Table(BaseModel):
    """One table of a model file. Its fields are the file's keys; `None` stands for a key left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    table_name: ClassVar[str] = ""  # the first part of a key's full name, as in `station.capacity`

    def __init__(self, /, **keys: Any):
        known = type(self).model_fields
        # An unknown key is kept even if it is `None`, so that pydantic refuses it.
        given = {name: value for name, value in keys.items() if value is not None or name not in known}
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise self._explain(error) from None
        self._check_rivals()
        self._check()

    def _check_rivals(self) -> None:
        for name, key in keys_of(type(self)).items():
            for rival in key.rivals:
                if self._differs_from_default(name) and self._differs_from_default(rival):
                    problem = f"cannot go with {rival}; keep one of the two"
                    raise bad_value(plain_data(getattr(self, name)), problem, name)

    def _differs_from_default(self, name: str) -> bool:
        return bool(getattr(self, name) != type(self).model_fields[name].default)

    def _check(self) -> None:
        """Refuse keys that are valid one by one but not together."""

    @classmethod
    def _known_keys(cls) -> list[str]:
        """The keys that a file may have, in the order in which messages list them."""
        return list(cls.model_fields)

    @classmethod
    def _explain(cls, failure: ValidationError) -> ModelError:
        """One of pydantic's errors, in plain words."""
        errors = failure.errors()
        # A misspelt key is often the cause of a missing one, so it is reported first.
        for error in errors:
            if error["type"] == "extra_forbidden":
                way_out = spelling_hint(error["loc"][-1], cls._known_keys())
                return bad_value(error["input"], f"unknown key; {way_out}", *error["loc"])
        error = errors[0]
        path = error["loc"]
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, ModelError):
            return cause.under(*path)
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

    def _plain(self) -> Any:
        """This table as a file would hold it. A duration has shorter spellings."""
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return f"{type(self).__name__}({keys})"

    __str__ = __repr__


@cache
def keys_of(table: type[Table]) -> dict[str, Key]:
    """The declared keys of a kind of table. A subclass that restates a field keeps its declaration."""
    keys: dict[str, Key] = {}
    for base in reversed(table.__mro__):
        if issubclass(base, Table):
            for name, field in base.model_fields.items():
                for item in field.metadata:
                    if isinstance(item, Key):
                        keys[name] = item
    return keys


def plain_data(value: Any) -> Any:
    """A field's value as a file would hold it."""
    if isinstance(value, Table):
        return value._plain()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain_data(item) for item in value]
    if isinstance(value, float):
        if value == math.inf:
            return "inf"
        if value.is_integer() and abs(value) < 1e15:  # a larger one is shorter with an exponent
            return int(value)
    return value
