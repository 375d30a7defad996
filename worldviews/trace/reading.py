"""Reads trajectories from CSV or JSON files, as other programs and spreadsheets save them."""

import io
import json
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, dropwhile, islice
from typing import IO, Any

from worldviews.datafiles.delimited import DELIMITERS, DelimitedText, too_many_cells_message
from worldviews.datafiles.numbers import evident_decimal_marks, parse_number
from worldviews.datafiles.options import SAMPLE_ROWS
from worldviews.datafiles.table import Row
from worldviews.errors import ModelError, quote_value, spelling_hint
from worldviews.rules import limits
from worldviews.rules.records import EVENTS, ON
from worldviews.support.files import StrPath, detect_encoding, escape_formula, os_error_text, unescape_formula
from worldviews.support.progress import progress_bar
from worldviews.trace.recorder import JOB_BOUND, SERVER_BOUND
from worldviews.trace.records import MOST_OWN_EVENTS, Names, Record
from worldviews.trace.trace import Trace
from worldviews.trace.writing import VALUE_COLUMN

_ROWS_AHEAD = 1000  # searched for a time that shows which mark is the decimal one
_MOST_SPELLINGS = 4 * limits.STATIONS  # so many spellings of names are remembered, which bounds the memory
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "missing", "-", "\\n"}


def read_records(path: StrPath, names: Names | None = None) -> Iterator[Record]:
    """The records of a trace file, in memory that does not grow with its length.

    With `names`, those of a model, any other event, station or source is refused. Whether the records make
    sense together is the auditor's question, not the reader's.
    """
    try:
        with open(path, "rb") as raw, progress_bar("bytes", os.fstat(raw.fileno()).st_size or None) as report:
            records = parse_records(raw, names, is_json=os.fspath(path).lower().endswith(".json"))
            for count, record in enumerate(records):
                if count % 4096 == 0 and not raw.closed and raw.seekable():
                    report(raw.tell())
                yield record
    except ModelError as error:
        raise error.in_file(os.fspath(path)) from None
    except UnicodeError:
        raise ModelError("is cut short or is not text; save it as UTF-8", file=os.fspath(path)) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {os_error_text(error)}", file=os.fspath(path)) from None


def read_trace(path: StrPath, names: Names | None = None) -> Trace:
    """Read a whole trace file, CSV or JSON, from any simulator. A bad cell raises `ModelError`."""
    return Trace.from_records(read_records(path, names), names)


def parse_records(raw: io.BufferedReader, names: Names | None, *, is_json: bool = False) -> Iterator[Record]:
    """The records of an open file or pipe."""
    encoding = detect_encoding(raw.peek(512))
    if is_json:
        return _records(json_rows(io.TextIOWrapper(raw, encoding)), list(Record._fields), names, "record")
    text = DelimitedText(raw, encoding, trace=True)
    delimiter, header = _find_header(text)
    return _records(_below(header, text, delimiter), header.cells, names, "line")


def _records(
    rows: Iterator[tuple[int, list[str]]], header: list[str], names: Names | None, unit: str
) -> Iterator[Record]:
    """The records of numbered `rows` of cells. `unit` is what an error calls a row: a line or a record."""
    ahead = list(islice(rows, _ROWS_AHEAD))
    reader = _RowReader(header, [cells for _, cells in ahead], names)
    for row_number, cells in chain(ahead, rows):
        yield reader.record(cells, unit, row_number)


class _RowReader:
    """Turns rows of cells into records. It learns the file's habits from the `first_rows`."""

    def __init__(self, header: list[str], first_rows: list[list[str]], names: Names | None):
        self._header = header
        columns = {field: header.index(field) for field in Record._fields}
        self._source_column = columns["source"]
        self._job_column = columns["job"]
        self._value_columns = {
            column: name.removeprefix(VALUE_COLUMN) for column, name in enumerate(header) if _is_value(name)
        }
        numbers = _Numbers([row[columns["time"]] for row in first_rows])
        self._numbers = numbers

        any_case = self._events_in_any_case(first_rows, columns["event"])
        events = _Vocabulary("event", names.events if names else None, MOST_OWN_EVENTS, any_case)
        stations = _Vocabulary("station", names.stations if names else None, limits.STATIONS)
        sources = _Vocabulary("source", names.sources if names else None, limits.SOURCES)
        readers: dict[str, Callable[[str], Any]] = {
            "time": numbers.time,
            "event": events.__getitem__,
            "station": stations.__getitem__,
            "server": lambda cell: numbers.count(cell, SERVER_BOUND),
            "source": sources.__getitem__,
            "job": lambda cell: numbers.count(cell, JOB_BOUND),
        }
        self._fields = [(readers[field], columns[field]) for field in Record._fields]

    def _events_in_any_case(self, first_rows: list[list[str]], column: int) -> Sequence[str]:
        """The kinds of record that are recognised though written as `Start` or `START`."""
        if any(self._values(row) for row in first_rows):
            return ()  # this is a program's trace, whose own event Start is not a model's start
        # The first release left `on` and the kinds after it free for programs, which may have an event On.
        # These are therefore recognised only in a file that has the older kinds in capitals too.
        oldest = EVENTS[:ON]
        seen = {row[column].strip() for row in first_rows}
        has_capitals = any(name.lower() in oldest and not name.islower() for name in seen)
        return EVENTS if has_capitals else oldest

    def _values(self, row: list[str]) -> list[tuple[str, str]]:
        """The name and the cell of each value. A row of `json_rows` has them in pairs after its fields."""
        in_columns = [(name, row[column]) for column, name in self._value_columns.items()]
        pairs = row[len(self._header) :]
        return in_columns + list(zip(pairs[::2], pairs[1::2], strict=True))

    def record(self, row: list[str], unit: str, row_number: int) -> Record:
        # A source could be called "NA", so that word means no source only where the job is missing too.
        if _is_missing(row[self._job_column]) and _is_missing(row[self._source_column]):
            row[self._source_column] = ""
        fields = []
        for read, column in self._fields:
            try:
                fields.append(read(row[column]))
            except ValueError as error:
                where = f"{unit} {row_number}, column {self._header[column]}"
                raise ModelError(f"{where}: {quote_value(row[column])} {error}") from None
        record = Record(*fields)
        if not self._value_columns and len(row) == len(self._header):
            return record
        values = {name: self._numbers.value(cell) for name, cell in self._values(row) if cell.strip()}
        return record.carrying(values)


def _is_missing(cell: str) -> bool:
    return _plain(cell).lower() in _MISSING


def _is_value(heading: str) -> bool:
    return heading.startswith(VALUE_COLUMN) and heading.removeprefix(VALUE_COLUMN).isidentifier()


def _find_header(text: DelimitedText) -> tuple[str, Row]:
    """The delimiter, and the header with its names in plain form. Lines above it are titles."""
    closest: list[str] = []  # the most fields that any line has had, for the error
    for delimiter in reversed(DELIMITERS):
        for line, cells in text.sample(delimiter, SAMPLE_ROWS):
            header = [cell if _is_value(cell) else cell.lstrip("# ").lower() for cell in map(_plain, cells)]
            found = [field for field in Record._fields if field in header]
            if len(found) == len(Record._fields):
                for name in (*found, *filter(_is_value, header)):
                    if header.count(name) > 1:
                        raise ModelError(f"line {line} has the column {name} twice; keep one")
                return delimiter, Row(line, header)
            closest = max(closest, found, key=len)
    missing = ", ".join(field for field in Record._fields if field not in closest)
    problem = f"has no column {missing}" if len(closest) > 1 else "has no header"
    raise ModelError(f"{problem}; a trace begins with the line {','.join(Record._fields)}")


def _below(header: Row, text: DelimitedText, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, each with as many cells as it has."""
    width = len(header.cells)
    for row in dropwhile(lambda row: row.number <= header.number, text.rows(delimiter)):
        if "".join(row.cells[width:]).strip():
            raise ModelError(too_many_cells_message(row, header, delimiter, "line"))
        yield row.number, row.cells[:width] + [""] * (width - len(row.cells))


def _plain(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _plain(name)).casefold().split())


class _Vocabulary(dict[str, str | None]):
    """The names that the cells of one column stand for: `known` ones or, without those, up to `most`.

    It is a dict from cells to names that fills itself, so that a cell that was seen before costs one look-up.
    """

    def __init__(self, kind: str, known: Sequence[str] | None, most: int, any_case: Sequence[str] = ()):
        self._kind = kind
        self._known = known
        self._most = most
        self._any_case = any_case
        self._seen: set[str] = set()

    def __missing__(self, cell: str) -> str | None:
        name = self._name(cell)
        if len(self) < _MOST_SPELLINGS:
            self[cell] = name
        return name

    def _name(self, cell: str) -> str | None:
        name = unescape_formula(_plain(cell))
        if not name:
            if self._kind == "source":
                return None
            raise ValueError(f"is empty; every record has its {self._kind}")
        if self._known is None:
            if name.lower() in self._any_case or (self._kind == "event" and name in EVENTS):
                return name.lower()
            self._seen.add(name)
            if len(self._seen) > self._most:
                raise ValueError(f"is one {self._kind} too many; the limit is {self._most:,}")
            return name
        for exact in (unescape_formula(cell), name):
            if exact in self._known:
                return exact
        alike = [known for known in self._known if _folded(known) == _folded(name)]
        if len(alike) != 1:
            raise ValueError(f"is no known {self._kind}; {spelling_hint(name, self._known)}")
        return alike[0]


class _Numbers:
    """Reads numbers with the decimal mark that `times` show. `1,234` is refused if they show none."""

    def __init__(self, times: Sequence[str]):
        self._mark = next(evident_decimal_marks(map(_plain, times)), "")

    def time(self, cell: str) -> float:
        time = self._number(cell)
        if not math.isfinite(time):
            raise ValueError("is too large for a time")
        return time

    def count(self, cell: str, bound: int) -> int | None:
        if _is_missing(cell):
            return None
        count = self._number(cell)
        if not (0 < count < bound and count.is_integer()):
            raise ValueError(f"must be a whole number from 1 to {bound - 1:,}, or empty")
        return int(count)

    def value(self, cell: str) -> float | str:
        """A number, or else a word. Whatever follows an apostrophe is a word."""
        text = _plain(cell)
        if text.startswith("'"):
            return cell.lstrip()[1:]
        with suppress(ValueError):
            return int(text) if text.lstrip("-").isdecimal() else self.time(text)
        return text

    def _number(self, cell: str) -> float:
        if self._mark != "," and cell.isascii() and cell.replace(".", "", 1).isdigit():
            return float(cell)  # as programs write it
        text = _plain(cell).removeprefix("'")
        value = parse_number(text, self._mark or ".")
        if not self._mark and "," in text and (with_comma := parse_number(text, ",")) is not None:
            if value is not None:
                raise ValueError(f"can be read in two ways; write {value:.0f} or use a decimal point")
            return with_comma
        if value is None:
            raise ValueError("is not a number; write one such as 12.5, with one decimal mark throughout")
        return value


_PIECE = 1 << 16  # characters of a JSON trace that are read at a time
_MARK = re.compile(r"\s*(\S?)\s*")  # the bracket or comma before or after a record
_FORM = f"a JSON trace is an array of objects with the keys {', '.join(Record._fields)}"


class _Number(str):
    """A number as it was written."""


def json_rows(file: IO[str]) -> Iterator[tuple[int, list[str]]]:
    """Each record's number and its fields, spelled as the cells of a CSV trace would be.

    The name and the cell of each of its values follow. The array is read in pieces, and never held whole.
    """
    decoder = json.JSONDecoder(parse_float=_Number, parse_int=_Number)
    text = ""
    position = 0
    count = 0
    while True:
        if len(text) - position < _PIECE // 2:
            text = text[position:] + file.read(_PIECE)
            position = 0
        found = _MARK.match(text, position)
        assert found is not None
        mark = found[1]
        position = found.end()
        is_empty_array = count == 0 and mark + text[position:].strip() == "[]"
        is_end_of_array = count > 0 and mark == "]" and position == len(text)
        if is_empty_array or is_end_of_array:
            return
        expected_mark = "[" if count == 0 else ","
        count += 1
        try:
            if mark != expected_mark:
                raise ValueError(mark)
            record, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError):
            raise ModelError(f"record {count} is cut short or is not valid JSON; {_FORM}") from None
        yield count, _json_cells(record, count)


def _json_cells(record: Any, count: int) -> list[str]:
    problem = f"is not an object of plain values; {_FORM}"
    if not isinstance(record, dict):
        raise ModelError(f"record {count} {problem}")
    fields = [record.get(field) for field in Record._fields]
    values = record["values"] if isinstance(record.get("values"), dict) else {}
    if any(isinstance(item, dict | list) for item in (*fields, *values.values())):
        raise ModelError(f"record {count} {problem}")
    cells = ["" if field is None else escape_formula(str(field)) for field in fields]
    for name, value in values.items():
        if value is None:
            cells += [name, ""]
        elif isinstance(value, _Number):
            cells += [name, value]
        else:
            cells += [name, f"'{value}"]  # a word stays one, even if it looks like a number
    return cells
