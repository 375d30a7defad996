"""Reads a trajectory from a CSV or JSON file, which another simulator or a spreadsheet may have saved.

Begin with `read_records`. Reading has two stages. First the file becomes rows of text cells, by `_csv_rows`
or `_json_rows`. Then `_RowReader` turns each row into a `Record`. It forgives what other tools do to a file,
such as decimal commas, "NA" for an empty cell or names in capitals, but refuses what is ambiguous.

A record has six fields: time, event, station, server, source and job. The events of a model file are the
*standard* ones, such as `arrive` and `start`. A *program*, which is a model written in Python, may name
events of its own. Its records may also carry named *values*, which are numbers or words. A CSV file has those
in columns such as `values.size`, and a JSON file under the key "values".
"""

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

_RECORDS_PER_REPORT = 4096  # the progress bar is updated after this many records
_ROWS_AHEAD = 1000  # this many rows are read first, to learn the file's decimal mark and use of capitals
_MOST_CELLS_CACHED = 4 * limits.STATIONS  # each `_Vocabulary` has room for a few spellings of every name
# Other tools write these for an empty cell. The last is the \N of databases, in lower case.
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "missing", "-", "\\n"}


def read_records(path: StrPath, names: Names | None = None) -> Iterator[Record]:
    """Yield the records of a trace file, using memory that does not grow with its length.

    With `names`, those of a model, any other event, station or source is refused. Whether the records make
    sense together is the auditor's question, not the reader's.
    """
    try:
        with open(path, "rb") as raw, progress_bar("bytes", os.fstat(raw.fileno()).st_size or None) as report:
            records = parse_records(raw, names, is_json=os.fspath(path).lower().endswith(".json"))
            for count, record in enumerate(records):
                # The file may be closed already, if the parser has read ahead to its end.
                if count % _RECORDS_PER_REPORT == 0 and not raw.closed and raw.seekable():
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
        return _to_records(_json_rows(io.TextIOWrapper(raw, encoding)), list(Record._fields), names, "record")
    text = DelimitedText(raw, encoding, trace=True)  # `trace` keeps the spaces round each cell
    delimiter, header = _find_header(text)
    return _to_records(_csv_rows(header, text, delimiter), header.cells, names, "line")


def _to_records(
    rows: Iterator[tuple[int, list[str]]], header: list[str], names: Names | None, row_noun: str
) -> Iterator[Record]:
    """Yield a record for each row, given as its number and its cells. Errors call a row a `row_noun`."""
    ahead = list(islice(rows, _ROWS_AHEAD))
    reader = _RowReader(header, [cells for _, cells in ahead], names)
    for row_number, cells in chain(ahead, rows):
        yield reader.record(cells, row_noun, row_number)


class _RowReader:
    """Turns rows of cells into records. It learns the file's habits from the `first_rows`."""

    def __init__(self, header: list[str], first_rows: list[list[str]], names: Names | None):
        self._header = header
        columns = {field: header.index(field) for field in Record._fields}
        self._source_column = columns["source"]
        self._job_column = columns["job"]
        # This maps the index of each column of values to the name of the value.
        self._value_columns = {
            column: name.removeprefix(VALUE_COLUMN)
            for column, name in enumerate(header)
            if _is_value_column(name)
        }
        numbers = _NumberReader([row[columns["time"]] for row in first_rows])
        self._numbers = numbers

        any_case = self._events_in_any_case(first_rows, columns["event"])
        events = _Vocabulary("event", names.events if names else None, MOST_OWN_EVENTS, any_case)
        stations = _Vocabulary("station", names.stations if names else None, limits.STATIONS)
        sources = _Vocabulary("source", names.sources if names else None, limits.SOURCES)
        # Each of these converts a cell, or raises a `ValueError` whose text is to follow the quoted cell.
        readers: dict[str, Callable[[str], Any]] = {
            "time": numbers.time,
            "event": events.__getitem__,
            "station": stations.__getitem__,
            "server": lambda cell: numbers.serial_number(cell, SERVER_BOUND),
            "source": sources.__getitem__,
            "job": lambda cell: numbers.serial_number(cell, JOB_BOUND),
        }
        self._fields = [(readers[field], columns[field]) for field in Record._fields]

    def _events_in_any_case(self, first_rows: list[list[str]], column: int) -> Sequence[str]:
        """The standard events that are to be recognised even if they are written as `Start` or `START`.

        A program may have events of its own with such names, and those must be kept as they are.
        """
        if any(self._values(row) for row in first_rows):
            return ()  # only a program's records have values
        # The standard events from `on` to the end of `EVENTS` are newer than the others. A stored trace of a
        # program may have an event of its own called `On`, which must keep that name. So `On` is read as
        # `on` only if the file writes the older events with capitals too, as in `Start`.
        older_events = EVENTS[:ON]
        seen = {row[column].strip() for row in first_rows}
        has_capitals = any(name.lower() in older_events and not name.islower() for name in seen)
        return EVENTS if has_capitals else older_events

    def _values(self, row: list[str]) -> list[tuple[str, str]]:
        """The name and the cell of each value in `row`.

        A CSV row has values in the columns that the header names. A JSON row has them after its six fields
        instead, as a name, a cell, a name, a cell and so on.
        """
        in_columns = [(name, row[column]) for column, name in self._value_columns.items()]
        pairs = row[len(self._header) :]
        return in_columns + list(zip(pairs[::2], pairs[1::2], strict=True))

    def record(self, row: list[str], row_noun: str, row_number: int) -> Record:
        # A source could be called "NA", so that word means no source only where the job is missing too.
        if _is_missing(row[self._job_column]) and _is_missing(row[self._source_column]):
            row[self._source_column] = ""
        fields = []
        for read, column in self._fields:
            try:
                fields.append(read(row[column]))
            except ValueError as error:
                where = f"{row_noun} {row_number}, column {self._header[column]}"
                raise ModelError(f"{where}: {quote_value(row[column])} {error}") from None
        record = Record(*fields)
        if not self._value_columns and len(row) == len(self._header):
            return record  # the row has no values
        values = {name: self._numbers.value(cell) for name, cell in self._values(row) if cell.strip()}
        return record.carrying(values)


def _is_missing(cell: str) -> bool:
    return _stripped(cell).lower() in _MISSING


def _is_value_column(heading: str) -> bool:
    return heading.startswith(VALUE_COLUMN) and heading.removeprefix(VALUE_COLUMN).isidentifier()


def _find_header(text: DelimitedText) -> tuple[str, Row]:
    """Return the delimiter and the header, which is the first line that names all six fields of a record.

    Any lines above the header, such as titles, are ignored.
    """
    closest: list[str] = []  # the fields of the line that has named the most, for the error message
    for delimiter in reversed(DELIMITERS):  # reversed, so that the comma is tried first
        for line, cells in text.sample(delimiter, SAMPLE_ROWS):
            headings = [_heading(cell) for cell in cells]
            found = [field for field in Record._fields if field in headings]
            if len(found) == len(Record._fields):
                for name in (*found, *filter(_is_value_column, headings)):
                    if headings.count(name) > 1:
                        raise ModelError(f"line {line} has the column {name} twice; keep one")
                return delimiter, Row(line, headings)
            closest = max(closest, found, key=len)
    missing = ", ".join(field for field in Record._fields if field not in closest)
    # A title may contain one field's name by chance, so it takes two to count as an attempt at a header.
    problem = f"has no column {missing}" if len(closest) > 1 else "has no header"
    raise ModelError(f"{problem}; a trace begins with the line {','.join(Record._fields)}")


def _heading(cell: str) -> str:
    """A header's cell in standard form, so that "# Time" is "time". The name of a value keeps its case."""
    text = _stripped(cell)
    return text if _is_value_column(text) else text.lstrip("# ").lower()


def _csv_rows(header: Row, text: DelimitedText, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row below the header, padded to the header's width."""
    width = len(header.cells)
    for row in dropwhile(lambda row: row.number <= header.number, text.rows(delimiter)):
        has_extra_text = "".join(row.cells[width:]).strip()
        if has_extra_text:
            raise ModelError(too_many_cells_message(row, header, delimiter, "line"))
        yield row.number, row.cells[:width] + [""] * (width - len(row.cells))


def _stripped(cell: str) -> str:
    """`cell` without the spaces, byte order marks and zero-width spaces round it."""
    return cell.strip().strip("\ufeff\u200b")


def _normalized(name: str) -> str:
    """`name` in a form that ignores differences of case, of spacing, and of how accents are encoded."""
    return " ".join(unicodedata.normalize("NFC", _stripped(name)).casefold().split())


class _Vocabulary(dict[str, str | None]):
    """Maps the cells of one column to the names that they stand for. `kind` is the column's heading.

    If the model's names are `known`, each cell must match one. Otherwise any names are accepted, up to `most`
    different ones, and those listed in `any_case` are put into lower case.

    It is a dict that fills itself, so that a cell which has been seen before costs only a look-up.
    """

    def __init__(self, kind: str, known: Sequence[str] | None, most: int, any_case: Sequence[str] = ()):
        self._kind = kind
        self._known = known
        self._most = most
        self._any_case = any_case
        self._new_names: set[str] = set()

    def __missing__(self, cell: str) -> str | None:
        name = self._name(cell)
        if len(self) < _MOST_CELLS_CACHED:
            self[cell] = name
        return name

    def _name(self, cell: str) -> str | None:
        # A name such as "=x" is written as "'=x", so that spreadsheets do not take it for a formula.
        name = unescape_formula(_stripped(cell))
        if not name:
            if self._kind == "source":
                return None
            raise ValueError(f"is empty; every record has its {self._kind}")
        if self._known is None:
            return self._accept(name)
        # A model's name may begin or end with a space, so the cell is first tried as it stands.
        for candidate in (unescape_formula(cell), name):
            if candidate in self._known:
                return candidate
        alike = [known for known in self._known if _normalized(known) == _normalized(name)]
        if len(alike) != 1:
            raise ValueError(f"is no known {self._kind}; {spelling_hint(name, self._known)}")
        return alike[0]

    def _accept(self, name: str) -> str:
        """Accept a name that cannot be checked against a model. A standard event is exempt from `most`."""
        if name.lower() in self._any_case or (self._kind == "event" and name in EVENTS):
            return name.lower()
        self._new_names.add(name)
        if len(self._new_names) > self._most:
            raise ValueError(f"is one {self._kind} too many; the limit is {self._most:,}")
        return name


class _NumberReader:
    """Reads numbers with the file's decimal mark, which it learns from the first cells of the column `time`.

    A time such as `1,5` or `1.5` shows the mark. If none does, `1,234` could mean two things and is refused.
    """

    def __init__(self, times: Sequence[str]):
        self._mark = next(evident_decimal_marks(map(_stripped, times)), "")  # "" if it is unknown

    def time(self, cell: str) -> float:
        time = self._number(cell)
        if not math.isfinite(time):
            raise ValueError("is too large for a time")
        return time

    def serial_number(self, cell: str, bound: int) -> int | None:
        """The number of a server or a job, from 1 and below `bound`, or `None` if the cell is empty."""
        if _is_missing(cell):
            return None
        number = self._number(cell)
        if not (0 < number < bound and number.is_integer()):
            raise ValueError(f"must be a whole number from 1 to {bound - 1:,}, or empty")
        return int(number)

    def value(self, cell: str) -> float | str:
        """A record's value: an integer, a finite float, or else a word. A leading apostrophe marks a word."""
        text = _stripped(cell)
        if text.startswith("'"):
            return cell.lstrip()[1:]
        with suppress(ValueError):
            is_integer = text.lstrip("-").isdecimal()
            return int(text) if is_integer else self.time(text)  # `time` reads any finite float
        return text

    def _number(self, cell: str) -> float:
        is_simple = cell.isascii() and cell.replace(".", "", 1).isdigit()
        if is_simple and self._mark != ",":
            return float(cell)  # a shortcut for the usual cell, such as 12 or 12.5
        text = _stripped(cell).removeprefix("'")
        value = parse_number(text, self._mark or ".")
        if not self._mark and "," in text:
            # The comma may be a decimal mark, or may separate thousands.
            with_decimal_comma = parse_number(text, ",")
            if with_decimal_comma is not None:
                if value is not None:
                    raise ValueError(f"can be read in two ways; write {value:.0f} or use a decimal point")
                return with_decimal_comma
        if value is None:
            raise ValueError("is not a number; write one such as 12.5, with one decimal mark throughout")
        return value


# JSON traces

_JSON_READ_SIZE = 1 << 16  # in characters
_PUNCTUATION = re.compile(r"\s*(\S?)\s*")  # finds the bracket or comma that comes before or after a record
_JSON_FORM = f"a JSON trace is an array of objects with the keys {', '.join(Record._fields)}"


class _JsonNumber(str):
    """The text of a JSON number. Its class tells it from a JSON string that looks like a number."""


def _json_rows(file: IO[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's number, from 1, and its cells as a CSV trace would have them.

    `json.load` would hold the whole array in memory. This reads the brackets and commas of the array itself,
    and has the decoder read one record at a time.
    """
    decoder = json.JSONDecoder(parse_float=_JsonNumber, parse_int=_JsonNumber)
    text = ""
    position = 0
    record_number = 0
    while True:
        # Keep enough text ahead of `position` to hold any sensible record whole.
        if len(text) - position < _JSON_READ_SIZE // 2:
            text = text[position:] + file.read(_JSON_READ_SIZE)
            position = 0
        found = _PUNCTUATION.match(text, position)
        assert found is not None
        punctuation = found[1]
        position = found.end()
        is_empty_array = record_number == 0 and punctuation + text[position:].strip() == "[]"
        is_end_of_array = record_number > 0 and punctuation == "]" and position == len(text)
        if is_empty_array or is_end_of_array:
            return
        expected = "[" if record_number == 0 else ","
        record_number += 1
        try:
            if punctuation != expected:
                raise ValueError(punctuation)
            record, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError):
            problem = f"is cut short or is not valid JSON; {_JSON_FORM}"
            raise ModelError(f"record {record_number} {problem}") from None
        yield record_number, _json_cells(record, record_number)


def _json_cells(record: Any, record_number: int) -> list[str]:
    """The six fields of a decoded `record` as cells, followed by the name and the cell of each value."""
    problem = f"is not an object of plain values; {_JSON_FORM}"
    if not isinstance(record, dict):
        raise ModelError(f"record {record_number} {problem}")
    fields = [record.get(field) for field in Record._fields]
    values = record["values"] if isinstance(record.get("values"), dict) else {}
    if any(isinstance(item, dict | list) for item in (*fields, *values.values())):
        raise ModelError(f"record {record_number} {problem}")
    cells = ["" if field is None else escape_formula(str(field)) for field in fields]
    for name, value in values.items():
        if value is None:
            cells += [name, ""]
        elif isinstance(value, _JsonNumber):
            cells += [name, value]
        else:
            cells += [name, f"'{value}"]  # the apostrophe keeps a string such as "007" a word
    return cells
