"""The one reader of delimited text, for data files and traces. Its memory does not grow with the file."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from itertools import islice, tee
from typing import IO

from worldviews.datafiles.table import Row
from worldviews.errors import ModelError, quote_value

DELIMITERS = "\t;|,"  # the comma is last, as it is the likeliest to stand inside a cell
# This delimiter means two or more spaces. It is for lined-up columns, whose cells may hold one space.
GAPS = "  "

_GAP_MARK = "\x1e"  # `csv` takes a delimiter of one character, so each gap is replaced by this
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"
# A NUL, or what the error handler "surrogateescape" leaves for a byte that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff\x00]")
_LONGEST_DATA_LINE = 1 << 24
_LONGEST_TRACE_LINE = 1 << 16


class WrongEncoding(ModelError):
    """A line is not text in the encoding with which the file was opened."""


class DelimitedText:
    """A file's rows. Any number of samples may be taken from its top before `rows` reads it once.

    With `strict`, bytes that `encoding` does not know are refused. A `trace` keeps the spaces in its cells,
    which may be part of a name, and its messages speak of lines.
    """

    def __init__(self, raw: IO[bytes], encoding: str, *, strict: bool = True, trace: bool = False):
        self._trace = trace
        self._noun = "line" if trace else "row"
        self._lines = self._decoded(io.TextIOWrapper(raw, encoding, "surrogateescape"), strict)

    def sample(self, delimiter: str, count: int) -> list[Row]:
        """The first `count` rows as `delimiter` would split them. A bad quote ends them, and is no error."""
        self._lines, ahead = tee(self._lines)
        return list(islice(self._split(ahead, delimiter, is_sample=True), count))

    def rows(self, delimiter: str) -> Iterator[Row]:
        """All rows that are not blank."""
        return self._split(self._lines, delimiter, is_sample=False)

    def _decoded(self, file: io.TextIOWrapper, strict: bool) -> Iterator[str]:
        longest = _LONGEST_TRACE_LINE if self._trace else _LONGEST_DATA_LINE
        for number in itertools.count(1):
            try:
                line = file.readline(longest)
            except UnicodeError:
                raise self._wrong_encoding(number, file.encoding) from None
            if not line:
                return
            if len(line) == longest:
                raise ModelError(f"{self._noun} {number} is too long; write one record to a line")
            if strict and _UNDECODED.search(line):
                raise self._wrong_encoding(number, file.encoding)
            if not line.isascii():
                # A lone byte A0 is the no-break space that the Windows code pages put between thousands.
                line = line.lstrip(_BYTE_ORDER_MARK).replace("\udca0", "\xa0")
                line = _UNDECODED.sub("\ufffd", line)
            yield line.removesuffix(_DOS_END_OF_FILE)

    def _wrong_encoding(self, number: int, encoding: str) -> WrongEncoding:
        if self._trace:
            return WrongEncoding(f"line {number} is not UTF-8 or UTF-16 text; save the file as UTF-8")
        return WrongEncoding(f"row {number} is not {encoding} text; save the file as UTF-8, or set encoding")

    def _split(self, lines: Iterator[str], delimiter: str, *, is_sample: bool) -> Iterator[Row]:
        if delimiter == GAPS:
            lines = map(_with_gaps_marked, lines)
            delimiter = _GAP_MARK
        elif delimiter == " ":
            lines = map(_with_plain_spaces, lines)
        trims = is_sample or not self._trace
        # The reader does not say which lines made a row, so they are taken from a copy in step with it.
        lines, copy_of_lines = tee(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=trims)
        rows_read = 0
        lines_read = 0
        try:
            for cells in reader:
                own_lines = list(islice(copy_of_lines, reader.line_num - lines_read))
                if len(own_lines) > 1 and not is_sample:
                    # A stray quote would swallow the rows below it, so a row of several lines is read
                    # again by a strict reader, which raises an error unless it is well formed.
                    list(csv.reader(own_lines, delimiter=delimiter, skipinitialspace=trims, strict=True))
                rows_read += 1
                lines_read = reader.line_num
                trimmed = [cell.strip() for cell in cells]
                # In a file of one column, a pair of quotes is how a missing value differs from a blank row.
                is_missing_value = trims and own_lines[-1].strip() == '""'
                if any(trimmed) or is_missing_value:
                    yield Row(rows_read, trimmed if trims else cells)
        except csv.Error:
            if not is_sample:
                problem = "has a quote that is not closed, or a huge cell"
                raise ModelError(f"{self._noun} {rows_read + 1} {problem}") from None


def _with_plain_spaces(line: str) -> str:
    """A line without tabs or outer spaces. The `#` of a commented header joins the first name."""
    line = line.replace("\t", GAPS).strip(" \n")
    return re.sub(r"^# +", "#", line) + "\n"


def _with_gaps_marked(line: str) -> str:
    return re.sub(" {2,}", _GAP_MARK, _with_plain_spaces(line))


def too_many_cells_message(row: Row, usual: Row, delimiter: str, word: str = "row") -> str:
    """The message for a row with more cells than `usual`. A stray delimiter has moved its values."""
    return (
        f"{word} {row.number} has {len(row.cells)} cells, but {word} {usual.number} has {len(usual.cells)}; "
        f"put quotes round any cell that holds {quote_value(delimiter)}"
    )
