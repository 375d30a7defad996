"""The keys that say how to read a data file."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any

from worldviews.errors import ModelError, bad_value, quote_value, spelling_hint
from worldviews.rules import fields

MOST_ROWS = 2_000_000
SAMPLE_ROWS = 200  # a file's layout is worked out from this many rows
ORDERS = ("day-first", "month-first", "year-first")
WHOLE_LINE = "\x1f"  # no text holds this character, so as a delimiter it leaves each line whole

Name = str | int  # a column's or sheet's name, or its number counted from 1
Word = str | float  # what `where` looks for in a cell

_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days", "weeks")
_SHORT_UNITS = dict(zip(("ms", "s", "min", "h", "d", "w"), _UNITS, strict=True))
_MARK_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "point": ".",
    "none": WHOLE_LINE,
}


class DataFileError(ModelError):
    """A fault in a data file. Its path is the key `file`."""

    advises_key = False
    """Whether the message suggests a key, so that a command can say how to give it."""


@dataclass(frozen=True)
class Options:
    """The validated keys, which docs/data-files.md explains. `None` leaves a matter to the file to show."""

    file: str = ""
    column: Name | tuple[Name | tuple[Name, ...], ...] | None = None
    sheet: Name | None = None
    header: bool | int | None = None
    first_row: int | None = None
    last_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    totals: str | None = None
    where: tuple[tuple[Name, tuple[Word, ...]], ...] | None = None
    blank: str | None = None
    unit: timedelta | None = None
    clock: str | None = None
    rollover: str | None = None
    dates: str | None = None
    timezone: str | None = None
    values: tuple[Any, ...] | None = None
    start: Any = None
    sort: bool = False

    @classmethod
    def of(cls, keys: Mapping[str, Any], known: Iterable[str]) -> "Options":
        """Validate `keys`, and refuse any that is not among `known`."""
        for key, value in keys.items():
            if key not in known:
                raise bad_value(value, f"unknown key; {spelling_hint(key, known)}", str(key))
        given = {key: value for key, value in keys.items() if value is not None}
        return cls(**{key: fields.validate_at(key, _VALIDATORS[key], value) for key, value in given.items()})

    @property
    def names(self) -> list[Name]:
        """Every name or number in `column`, with its nested lists flattened."""
        if self.column is None:
            return []
        parts = self.column if isinstance(self.column, tuple) else (self.column,)
        names: list[Name] = []
        for part in parts:
            names += part if isinstance(part, tuple) else [part]
        return names

    @property
    def name(self) -> str | None:
        """The first name in `column`, by which the header is found; `None` if it has only numbers."""
        return next((name for name in self.names if isinstance(name, str)), None)

    def error(self, problem: str, *, advises_key: bool = False) -> DataFileError:
        """An error whose `problem` continues a sentence that begins with the file, as in `is empty`."""
        error = DataFileError(problem, ("file",), value=quote_value(self.file))
        error.advises_key = advises_key
        return error


def with_where_table(settings: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The keys that `--read` gives, with each `where.NAME` moved into the table `where`.

    Several words for one column mean any of them.
    """
    keys: dict[str, Any] = {}
    where: dict[str, list[Any]] = {}
    for key, value in settings:
        if key.startswith("where."):
            conditions = {key.removeprefix("where.").strip('"'): value}
        elif key == "where" and isinstance(value, Mapping):
            conditions = dict(value)
        else:
            keys[key] = value
            continue
        for name, words in conditions.items():
            where.setdefault(name, []).extend(words if isinstance(words, list) else [words])
    if where:
        table = {name: words[0] if len(words) == 1 else words for name, words in where.items()}
        keys.setdefault("where", table)  # a `where` that is no table stays, so that it will be refused
    return keys


def _name_or_number(value: Any) -> Name:
    if not isinstance(value, str):
        return fields.whole(1, MOST_ROWS, ", or a name in quotes")(value)
    if not value.strip():
        raise bad_value(value, "is empty; give a name, or a number counted from 1")
    return fields.text(value)


def _column(value: Any, depth: int = 0) -> Any:
    """A name, or a list nested at most twice, as in `[[date, start], [date, end]]`."""
    if not fields.is_array(value) or depth == 2:
        return _name_or_number(value)
    parts = fields.array(lambda part: _column(part, depth + 1))(value)
    return parts[0] if len(parts) == 1 else parts


def _where(value: Any) -> tuple[tuple[Name, tuple[Word, ...]], ...]:
    if not isinstance(value, Mapping):
        example = 'where = { desk = "A" }, or --read where.desk=A'
        raise bad_value(value, f"must be a table of columns and their words, as in {example}")
    return tuple(
        (_name_or_number(name), fields.validate_at(str(name), _words, words)) for name, words in value.items()
    )


def _words(value: Any) -> tuple[Word, ...]:
    return fields.array(_word)(value) if fields.is_array(value) else (_word(value),)


def _word(value: Any) -> Word:
    if isinstance(value, bool | date):
        return str(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if not isinstance(value, str):
        raise bad_value(value, 'must be a word in quotes, a number or a list of them; "" is an empty cell')
    return fields.text(value)


def _header(value: Any) -> bool | int:
    return value if isinstance(value, bool) else fields.whole(1, MOST_ROWS, ", or false")(value)


def _delimiter(value: Any) -> str:
    mark = _MARK_NAMES.get(fields.text(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0':
        raise bad_value(value, 'must be one character such as ";", or "tab", "space" or "none"')
    return mark


def _decimal(value: Any) -> str:
    mark = _MARK_NAMES.get(fields.text(value).lower(), str(value))
    if mark not in (".", ","):
        raise bad_value(value, 'must be "." or ","')
    return mark


def _unit(value: Any) -> timedelta:
    word = fields.text(value).strip().lower()
    if word in _SHORT_UNITS:
        word = _SHORT_UNITS[word]
    elif word + "s" in _UNITS:
        word += "s"
    unit = fields.choice(*_UNITS)(word)
    return timedelta(**{unit: 1})


def _file(value: Any) -> str:
    return fields.text(os.fspath(value) if isinstance(value, os.PathLike) else value)


_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "file": _file,
    "column": _column,
    "sheet": _name_or_number,
    "header": _header,
    "first_row": fields.whole(1, MOST_ROWS),
    "last_row": fields.whole(1, MOST_ROWS),
    "delimiter": _delimiter,
    "decimal": _decimal,
    "encoding": fields.text,
    "totals": fields.choice("skip", "read"),
    "where": _where,
    "blank": fields.choice("skip"),
    "unit": _unit,
    "clock": fields.choice("h:mm", "m:ss", "h.mm", "m.ss", "hhmm", "hhmmss", "number"),
    "rollover": fields.choice("midnight", "12-hour", "none"),
    "dates": fields.choice(*ORDERS, "serial", "unix", "unix-ms"),
    "timezone": fields.text,
    "values": fields.array(lambda value: value),
    "start": lambda value: value,
    "sort": fields.flag,
}
# A source's `times` takes every key, and a duration all but the last three.
TIMES_KEYS = tuple(_VALIDATORS)
FILE_KEYS = TIMES_KEYS[: TIMES_KEYS.index("values")]
# These keys find the cells in a file, and so mean nothing for `values` that the model lists itself.
LAYOUT_KEYS = TIMES_KEYS[: TIMES_KEYS.index("unit")]
