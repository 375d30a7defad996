"""Reads trajectories from CSV or JSON files, as other programs and spreadsheets save them."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

from worldviews.errors import ModelError, show, suggest
from worldviews.rules import limits
from worldviews.rules.records import EVENTS
from worldviews.support.files import StrPath, from_cell, reason, unicode_encoding
from worldviews.trace.json_rows import json_rows
from worldviews.trace.records import Names, Record
from worldviews.trace.trace import Trace

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50
_ROWS_AHEAD = 1000  # searched for a time that shows which mark is the decimal one
_LONGEST_LINE = 1 << 16
_MOST_EVENTS = 127 - len(EVENTS)  # beside a model's own; `Records` has a byte for each
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "missing", "-", "\\n"}
_UNDECODED = re.compile("[\udc80-\udcff\x00]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([., '’\u00a0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?!\1)(?:[.,][0-9]*)?")


def read_records(path: StrPath, names: Names | None = None) -> Iterator[Record]:
    """The records of a trace file, in memory that does not grow with its length.

    With `names`, those of a model, any other event, station or source is refused. Whether the records make
    sense together is the auditor's question, not the reader's.
    """
    try:
        with open(path, "rb") as raw:
            encoding = unicode_encoding(raw.peek(512))
            if os.fspath(path).lower().endswith(".json"):
                rows = json_rows(io.TextIOWrapper(raw, encoding))
                yield from _records(rows, list(Record._fields), names, "record")
            else:
                lines = _lines(io.TextIOWrapper(raw, encoding, "surrogateescape"))
                above, delimiter, header = _find_header(lines)
                yield from _records(_rows(lines, delimiter, above, len(header)), header, names, "line")
    except ModelError as error:
        raise error.in_file(os.fspath(path)) from None
    except UnicodeError:
        raise ModelError("is cut short or is not text; save it as UTF-8", file=os.fspath(path)) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {reason(error)}", file=os.fspath(path)) from None


def read_trace(path: StrPath, names: Names | None = None) -> Trace:
    """A whole trace file in memory."""
    return Trace.from_records(read_records(path, names), names)


def _lines(file: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
        if _UNDECODED.search(line):
            raise ModelError(f"line {number} is not UTF-8 or UTF-16 text; save the file as UTF-8 CSV")
        if len(line) == _LONGEST_LINE:
            raise ModelError(f"line {number} is too long for a trace; write one record to a line")
        yield line.removesuffix("\x1a")  # DOS ends a file with this


def _records(
    rows: Iterator[tuple[int, list[str]]], header: list[str], names: Names | None, unit: str
) -> Iterator[Record]:
    columns = [header.index(field) for field in Record._fields]
    ahead = list(islice(rows, _ROWS_AHEAD))
    numbers = _Numbers([row[columns[0]] for _, row in ahead])
    readers: list[Callable[[str], Any]] = [
        numbers.time,
        _Vocabulary("event", names and names.events, _MOST_EVENTS).__getitem__,
        _Vocabulary("station", names and names.stations, limits.STATIONS).__getitem__,
        lambda cell: numbers.count(cell, 1 << 31),
        _Vocabulary("source", names and names.sources, limits.SOURCES).__getitem__,
        lambda cell: numbers.count(cell, 1 << 37),
    ]
    source, job = columns[4:]
    plan = list(zip(readers, columns, strict=True))
    for line, row in chain(ahead, rows):
        # "NA" is a source's name beside a job's number, and no source without one.
        if _plain(row[job]).lower() in _MISSING and _plain(row[source]).lower() in _MISSING:
            row[source] = ""
        values = []
        try:
            for read, column in plan:
                values.append(read(row[column]))
        except ValueError as error:
            where = f"{unit} {line}, column {header[column]}"
            raise ModelError(f"{where}: {show(row[column])} {error}") from None
        yield Record(*values)


def _find_header(lines: Iterator[str]) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter and the column names. Lines above it are titles."""
    closest: list[str] = []
    for number, line in enumerate(islice(lines, _LINES_ABOVE_HEADER), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            header = [_plain(cell).lstrip("# ").lower() for cell in cells]
            found = [field for field in Record._fields if field in header]
            if len(found) == len(Record._fields):
                for twice in (field for field in found if header.count(field) > 1):
                    raise ModelError(f"line {number} has the column {twice} twice; keep one")
                return number, delimiter, header
            closest = max(closest, found, key=len)
    missing = ", ".join(field for field in Record._fields if field not in closest)
    problem = f"has no column {missing}" if len(closest) > 1 else "has no header"
    raise ModelError(f"{problem}; a trace begins with the line {','.join(Record._fields)}")


def _rows(lines: Iterator[str], delimiter: str, above: int, width: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, with their line numbers, filled up to `width` cells."""
    reader = csv.reader(lines, delimiter=delimiter)
    while True:
        line = above + reader.line_num + 1
        try:
            row = next(reader, None)
        except csv.Error:
            raise ModelError(f"line {line} opens a quotation that never ends; close it") from None
        if row is None:
            return
        if len(row) > width and "".join(row[width:]).strip():
            raise ModelError(
                f"line {line} has {len(row)} cells, but the header has {width}; "
                f"put quotes round any cell that holds {show(delimiter)}"
            )
        if "".join(row).strip():
            yield line, row + [""] * (width - len(row))


def _plain(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _plain(name)).casefold().split())


class _Vocabulary(dict[str, str | None]):
    """The names that the cells of one column stand for: `known` ones or, without those, up to `most`."""

    def __init__(self, kind: str, known: Sequence[str] | None, most: int):
        self._kind, self._known, self._most = kind, known, most
        self._seen: set[str] = set()

    def __missing__(self, cell: str) -> str | None:
        name = self._name(cell)
        if len(self) < 4 * limits.STATIONS:
            self[cell] = name
        return name

    def _name(self, cell: str) -> str | None:
        name = from_cell(_plain(cell))
        if not name:
            if self._kind == "source":
                return None
            raise ValueError(f"is empty; every record has its {self._kind}")
        if self._known is None:
            if self._kind == "event" and name.lower() in EVENTS:
                return name.lower()
            self._seen.add(name)
            if len(self._seen) > self._most:
                raise ValueError(f"is one {self._kind} too many; the limit is {self._most:,}")
            return name
        for exact in (from_cell(cell), name):
            if exact in self._known:
                return exact
        alike = [known for known in self._known if _folded(known) == _folded(name)]
        if len(alike) != 1:
            raise ValueError(f"is no known {self._kind}; {suggest(name, self._known)}")
        return alike[0]


class _Numbers:
    """Reads numbers with the decimal mark that `times` show. `1,234` is refused if they show none."""

    def __init__(self, times: Sequence[str]):
        self._mark = ""
        for cell in map(_plain, times):
            marks = re.findall("[.,]", cell)
            if marks and not _EITHER_WAY.fullmatch(cell) and marks.count(marks[-1]) == 1:
                self._mark = marks[-1]
                break

    def time(self, cell: str) -> float:
        time = self._number(cell)
        if not math.isfinite(time):
            raise ValueError("is too large for a time")
        return time

    def count(self, cell: str, bound: int) -> int | None:
        if _plain(cell).lower() in _MISSING:
            return None
        number = self._number(cell)
        if not (0 < number < bound and number.is_integer()):
            raise ValueError(f"must be a whole number from 1 to {bound - 1:,}, or empty")
        return int(number)

    def _number(self, cell: str) -> float:
        if self._mark != "," and _NUMBER.fullmatch(cell):
            return float(cell)
        text = _plain(cell).removeprefix("'").replace("\u2212", "-")
        if not self._mark and "," in text and _EITHER_WAY.fullmatch(text):
            raise ValueError(f"can be read in two ways; write {text.replace(',', '')} or use a decimal point")
        grouped = _GROUPED.fullmatch(text)
        if grouped and grouped[1] != (self._mark or "."):
            text = text.replace(grouped[1], "")
        if self._mark != ".":
            text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            raise ValueError("is not a number; write one such as 12.5, with one decimal mark throughout")
        return float(text)
