"""The base of every table of a model: immutable, validated by pydantic, with errors in plain words."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from worldviews.errors import ModelError, refuse, suggest
from worldviews.rules.fields import choice
from worldviews.rules.keys import TABLES


class Table(BaseModel):
    """One table of a model file. Its fields are the file's keys; `None` stands for a key left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    table_name: ClassVar[str] = ""  # in `rules.keys.TABLES`

    def __init__(self, /, **keys: Any):
        fields = type(self).model_fields
        try:
            super().__init__(**{k: v for k, v in keys.items() if v is not None or k not in fields})
        except ValidationError as error:
            raise self._explain(error) from None
        self._check_rivals()
        self._check()

    def _check_rivals(self) -> None:
        given, fields = vars(self), type(self).model_fields
        for name, key in TABLES.get(self.table_name, {}).items():
            for rival in key.rivals:
                if all(given[one] != fields[one].default for one in (name, rival)):
                    raise refuse(plain(given[name]), f"cannot go with {rival}; keep one of the two", name)

    def _check(self) -> None:
        """Refuse keys that are valid one by one but not together."""

    @classmethod
    def _known_keys(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def _explain(cls, failure: ValidationError) -> ModelError:
        # A misspelt key is often the cause of a missing one, so it is reported first.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        path = error["loc"]
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, ModelError):
            return cause.under(*path)
        if error["type"] == "extra_forbidden":
            return refuse(error["input"], f"unknown key; {suggest(path[-1], cls._known_keys())}", *path)
        if error["type"] == "missing":
            return ModelError("is missing; add this key", path)
        return refuse(error["input"], error["msg"], *path)

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        """Validate what a TOML or JSON parser returned."""
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping) or not all(isinstance(key, str) for key in data):
            raise refuse(data, f"must be a table with keys such as {', '.join(cls._known_keys()[:4])}")
        return cls(**data)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some keys changed. `None` takes a key out."""
        return type(self)(**(dict(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """The keys that differ from their defaults, as data that TOML and JSON can both hold."""
        fields = type(self).model_fields
        return {key: plain(value) for key, value in self if value != fields[key].default}

    def _plain(self) -> Any:
        return self.to_dict()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash(tuple(self.__dict__.values()))

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return f"{type(self).__name__}({keys})"

    __str__ = __repr__


def word(table: str, key: str) -> PlainValidator:
    """The validator of a key that is one of some fixed words."""
    return PlainValidator(choice(*TABLES[table][key].words))


def plain(value: Any) -> Any:
    """A field's value as a file would hold it."""
    if isinstance(value, Table):
        return value._plain()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, float):
        if value == math.inf:
            return "inf"
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    return value
