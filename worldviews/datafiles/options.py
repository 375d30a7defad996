"""The options that say how to read a data file, and their validation.

Users write them as the keys of a table in a model, or with `--read` on the command line:

    times = { file = "log.csv", column = "arrived", unit = "minutes", where = { desk = "A" } }

`Options.of` checks such a table, and the other modules of this package read the resulting `Options`.
docs/data-files.md explains each option for users.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any

from worldviews.errors import ModelError, bad_value, quote_value, spelling_hint
from worldviews.rules import fields

MOST_ROWS = 2_000_000  # in one data file
SAMPLE_ROWS = 200  # a file's header, delimiter and so on are worked out from this many rows at its top
DATE_ORDERS = ("day-first", "month-first", "year-first")
WHOLE_LINE = "\x1f"  # the delimiter "none": ordinary text lacks this character, so no line is split

Name = str | int  # a column's or sheet's name, or its number counted from 1
Word = str | float  # what `where` looks for in a cell

_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days", "weeks")
_SHORT_UNITS = dict(zip(("ms", "s", "min", "h", "d", "w"), _UNITS, strict=True))
_CHARACTERS_BY_NAME = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "point": ".",
    "none": WHOLE_LINE,
}


class DataFileError(ModelError):
    """A fault in a data file. Its message blames the option `file`."""

    advises_option = False
    """Whether the message tells the user to set an option. If so, a command adds a hint about `--read`."""


@dataclass(frozen=True)
class Options:
    """The validated options. `None` means that the user gave none, and the reader works the matter out."""

    # Where the cells are.
    file: str = ""
    column: Name | tuple[Name | tuple[Name, ...], ...] | None = None
    """One column, or several: `[date, time]`, `[start, end]` or `[[date, start], [date, end]]`."""
    sheet: Name | None = None
    header: bool | int | None = None  # its row's number, or True for the first row, or False for no header
    first_row: int | None = None  # rows are numbered from 1, as in a spreadsheet
    last_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    encoding: str | None = None

    # Which rows to leave out.
    totals: str | None = None  # "skip" or "read"; without either, a row of totals is an error
    where: tuple[tuple[Name, tuple[Word, ...]], ...] | None = None
    """Pairs of a column and some words. A row is kept if each of these columns has one of its words."""
    blank: str | None = None  # "skip" leaves out the rows whose cell is empty

    # How to read dates and times.
    unit: timedelta | None = None  # the length of the model's unit of time
    clock: str | None = None
    """The format of a time, such as "hhmm". The value "number" says that 0830 is just the number 830."""
    rollover: str | None = None  # why a time may be earlier than the time above it, such as "midnight"
    dates: str | None = None
    """One of `DATE_ORDERS`, or else what a date that is written as a number counts.

    "serial" counts days, as spreadsheets do. "unix" and "unix-ms" count seconds and milliseconds since 1970.
    """
    timezone: str | None = None

    # These are only for arrival times.
    values: tuple[Any, ...] | None = None  # the cells themselves, given in place of a file
    start: Any = None  # the number, time of day or date that becomes the model's time 0
    sort: bool = False

    @classmethod
    def of(cls, keys: Mapping[str, Any], known: Iterable[str]) -> "Options":
        """Return the options that `keys` set. A bad value, or a key that is not `known`, raises an error.

        `known` has the keys that make sense for the caller, such as `TIMES_KEYS` or `FILE_KEYS`.
        """
        for key, value in keys.items():
            if key not in known:
                raise bad_value(value, f"unknown key; {spelling_hint(key, known)}", str(key))
        validated = {}
        for key, value in keys.items():
            if value is not None:
                validated[key] = fields.validate_at(key, _VALIDATORS[key], value)
        return cls(**validated)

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
    def name_in_header(self) -> str | None:
        """The name by which the header is found: the first in `column` that is not a number, if any."""
        return next((name for name in self.names if isinstance(name, str)), None)

    def error(self, problem: str, *, advises_option: bool = False) -> DataFileError:
        """Return an error about the file. `problem` follows the file's name, as "is empty" would."""
        error = DataFileError(problem, ("file",), value=quote_value(self.file))
        error.advises_option = advises_option
        return error


def with_where_table(settings: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Turn the KEY=VALUE pairs of `--read` into the table that a model would have.

    The conditions are gathered under `where`. For example, `where.desk=A`, `where.desk=B` and `blank=skip`
    become `{"blank": "skip", "where": {"desk": ["A", "B"]}}`.
    """
    keys: dict[str, Any] = {}
    words_by_column: dict[str, list[Any]] = {}
    for key, value in settings:
        if key.startswith("where."):
            conditions = {key.removeprefix("where.").strip('"'): value}
        elif key == "where" and isinstance(value, Mapping):
            conditions = dict(value)
        else:
            keys[key] = value
            continue
        for name, words in conditions.items():
            words_by_column.setdefault(name, []).extend(words if isinstance(words, list) else [words])
    # If `keys` has a `where` already, it is a mistake such as `where=A`. It is kept for validation to report.
    if words_by_column and "where" not in keys:
        keys["where"] = {
            name: words[0] if len(words) == 1 else words for name, words in words_by_column.items()
        }
    return keys


# Each validator takes a value as the user wrote it, and returns it in the form for `Options` or raises an
# error. Those from `fields` are general: `fields.whole(1, 9)`, for example, makes one for the numbers 1 to 9.


def _name_or_number(value: Any) -> Name:
    if not isinstance(value, str):
        return fields.whole(1, MOST_ROWS, alternative=", or a name in quotes")(value)
    if not value.strip():
        raise bad_value(value, "is empty; give a name, or a number counted from 1")
    return fields.text(value)


def _column(value: Any, depth: int = 0) -> Any:
    """Validate a name, or a list of names and lists of names. A list of one item becomes that item.

    `depth` is the number of lists around `value`. Inside two lists, only a name or a number is accepted.
    """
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
    if isinstance(value, bool | date):  # TOML reads an unquoted true or 2024-03-01 as one of these
        return str(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if not isinstance(value, str):
        raise bad_value(value, 'must be a word in quotes, a number or a list of them; "" is an empty cell')
    return fields.text(value)


def _header(value: Any) -> bool | int:
    if isinstance(value, bool):
        return value
    return fields.whole(1, MOST_ROWS, alternative=", or false")(value)


def _character(value: Any) -> str:
    """Return the character that a name such as "tab" stands for, and any other text as it is."""
    return _CHARACTERS_BY_NAME.get(fields.text(value).lower(), str(value))


def _delimiter(value: Any) -> str:
    character = _character(value)
    if len(character) != 1 or character.isalnum() or character in '"\r\n\0':
        raise bad_value(value, 'must be one character such as ";", or "tab", "space" or "none"')
    return character


def _decimal(value: Any) -> str:
    mark = _character(value)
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


# The order matters, because the lists of keys below are slices of this table.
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
    "dates": fields.choice(*DATE_ORDERS, "serial", "unix", "unix-ms"),
    "timezone": fields.text,
    "values": fields.array(lambda value: value),
    "start": lambda value: value,  # this and `values` are checked when the times are read
    "sort": fields.flag,
}
# A source's arrival times take every key.
TIMES_KEYS = tuple(_VALIDATORS)
# A duration that is read from a file takes all but `values`, `start` and `sort`.
FILE_KEYS = TIMES_KEYS[: TIMES_KEYS.index("values")]
# The keys from `file` to `blank` find the cells in a file, and so cannot go with `values`.
LAYOUT_KEYS = TIMES_KEYS[: TIMES_KEYS.index("unit")]
