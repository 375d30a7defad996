"""The keys that say how to read a data file, and the errors that point into one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from worldviews.errors import ModelError, refuse, show, suggest
from worldviews.rules import fields

MOST_ROWS = 2_000_000
TOP = 200  # a file's layout is worked out from this many rows

_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days", "weeks")
_SHORT_UNITS = dict(zip(("ms", "s", "min", "h", "d", "w"), _UNITS, strict=True))
_MARK_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "point": "."}


class Row(NamedTuple):
    """A row that is not blank, numbered as a spreadsheet shows it. An empty cell is `""`."""

    number: int
    cells: list[Any]

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Options:
    """Validated keys. `None` leaves a matter to be worked out from the file."""

    file: str = ""
    column: str | int | None = None
    sheet: str | int | None = None
    header: bool | int | None = None
    first_row: int | None = None
    last_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    unit: timedelta | None = None
    values: tuple[Any, ...] | None = None
    start: Any = None
    dates: str | None = None
    timezone: str | None = None
    sort: bool = False

    @classmethod
    def of(cls, keys: Mapping[str, Any], known: Iterable[str]) -> "Options":
        for key, value in keys.items():
            if key not in known:
                raise refuse(value, f"unknown key; {suggest(key, known)}", str(key))
        given = {key: value for key, value in keys.items() if value is not None}
        return cls(**{key: fields.at(key, _VALIDATORS[key], value) for key, value in given.items()})

    def error(self, problem: str) -> ModelError:
        return refuse(self.file, problem, "file")


@dataclass(frozen=True)
class Column:
    """The cells to be read, with what it takes to say where one of them is."""

    options: Options
    rows: list[Row]
    index: int = 0
    label: str = ""
    sheet: str | None = None
    delimiter: str | None = None

    @property
    def cells(self) -> list[Any]:
        return [row.cell(self.index) for row in self.rows]

    def error(self, position: int, problem: str) -> ModelError:
        """An error whose `problem` goes on from the cell's content, as in `is negative`."""
        cell = self.rows[position].cell(self.index)
        if self.options.values is not None:
            return refuse(cell, problem, "values", self.rows[position].number - 1)
        sheet = "" if self.sheet is None else f"sheet {show(self.sheet)}, "
        place = f"{sheet}row {self.rows[position].number}, column {self.label}"
        return self.options.error(f"{place}: {'the cell' if cell == '' else show(cell)} {problem}")

    def bad_cell(self, position: int, wanted: str) -> ModelError:
        """The error for a cell that is not `wanted`, with the key that leaves it out if it is at an end."""
        cells, way_out = self.cells, "correct it"
        if self.options.values is None and len(cells) > 1:
            if position == 0:
                way_out += f", or set first_row = {self.rows[1].number} if the data begin below it"
            elif len(cells) - position <= 5 or all(cell == "" for cell in cells[position:]):
                way_out += f", or set last_row = {self.rows[position - 1].number} if the data end above it"
        problem = "is empty" if cells[position] == "" else f"is not {wanted}"
        return self.error(position, f"{problem}; {way_out}")


def _name_or_number(value: Any) -> str | int:
    if not isinstance(value, str):
        return fields.whole(1, MOST_ROWS, ", or a name in quotes")(value)
    if not value.strip():
        raise refuse(value, "is empty; give a name, or a number counted from 1")
    return fields.text(value)


def _header(value: Any) -> bool | int:
    return value if isinstance(value, bool) else fields.whole(1, MOST_ROWS, ", or false")(value)


def _delimiter(value: Any) -> str:
    mark = _MARK_NAMES.get(fields.text(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0':
        raise refuse(value, 'must be one character such as ";", or "tab" or "space"')
    return mark


def _decimal(value: Any) -> str:
    mark = _MARK_NAMES.get(fields.text(value).lower(), str(value))
    if mark not in (".", ","):
        raise refuse(value, 'must be "." or ","')
    return mark


def _unit(value: Any) -> timedelta:
    word = fields.text(value).strip().lower()
    word = _SHORT_UNITS.get(word, word + "s" if word + "s" in _UNITS else word)
    return timedelta(**{fields.choice(*_UNITS)(word): 1})


_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "file": lambda value: fields.text(value.__fspath__() if hasattr(value, "__fspath__") else value),
    "column": _name_or_number,
    "sheet": _name_or_number,
    "header": _header,
    "first_row": fields.whole(1, MOST_ROWS),
    "last_row": fields.whole(1, MOST_ROWS),
    "delimiter": _delimiter,
    "decimal": _decimal,
    "encoding": fields.text,
    "unit": _unit,
    "values": fields.array(lambda value: value),
    "start": lambda value: value,
    "dates": fields.choice("day-first", "month-first", "year-first", "serial", "unix"),
    "timezone": fields.text,
    "sort": fields.flag,
}
TIMES_KEYS = tuple(_VALIDATORS)
FILE_KEYS = TIMES_KEYS[: TIMES_KEYS.index("values")]
