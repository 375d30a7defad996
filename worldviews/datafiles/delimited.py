"""Splits delimited text, such as CSV, into rows of cells, without holding the whole file in memory.

It serves two callers: the reader of data files, and the reader of traces, which are files of a simulation's
records. Neither knows the delimiter at first. So each calls `DelimitedText.sample` to try several delimiters
on the top of the file, and then `DelimitedText.rows` to read all of it.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from itertools import islice, tee
from typing import IO

from worldviews.datafiles.table import Row
from worldviews.errors import ModelError, quote_value

DELIMITERS = "\t;|,"  # callers try these in order; the comma is last, as it often stands inside a cell
# This delimiter means two or more spaces. It is for lined-up columns, whose cells may hold one space.
WIDE_SPACE = "  "

# `csv` takes a delimiter of only one character, so each wide space is replaced by this control character.
_WIDE_SPACE_STAND_IN = "\x1e"
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"
_ERROR_HANDLER = "worldviews.mark-undecoded"  # the name under which `codecs` knows `_mark_undecoded`
# This pattern finds the marks that `_mark_undecoded` leaves, and NULs, which also betray a wrong encoding.
_UNDECODED = re.compile("[\udc00-\udcff\x00]")
# These limits, in characters, keep a file without line ends from filling the memory.
_LONGEST_DATA_LINE = 1 << 24
_LONGEST_TRACE_LINE = 1 << 16


def _mark_undecoded(error: UnicodeError) -> tuple[str, int]:
    """Return the character U+DCXX for each byte XX that cannot be decoded, and where to resume decoding.

    Python decodes many lines ahead, so an exception would not show which line is bad, but a mark does.
    Python's own "surrogateescape" will not do: it cannot mark bytes below 128, as UTF-16 and UTF-32 need.
    """
    if not isinstance(error, UnicodeDecodeError):
        raise error
    undecoded = error.object[error.start : error.end]
    return "".join(chr(0xDC00 + byte) for byte in undecoded), error.end


codecs.register_error(_ERROR_HANDLER, _mark_undecoded)


class WrongEncoding(ModelError):
    """A line is not text in the encoding with which the file was opened."""


class DelimitedText:
    """A file's rows. Any number of samples may be taken from its top, before `rows` reads it once.

    With `strict`, a byte that is not valid in `encoding` raises `WrongEncoding`. Otherwise it becomes U+FFFD.
    Cells are trimmed, unless `trace` says that the file is a trace. In a trace, outer spaces may be part of a
    name, so `rows` keeps them. Errors about a trace speak of lines rather than rows.
    """

    def __init__(self, raw: IO[bytes], encoding: str, *, strict: bool = True, trace: bool = False):
        self._is_trace = trace
        self._row_word = "line" if trace else "row"
        self._lines = self._read_lines(io.TextIOWrapper(raw, encoding, _ERROR_HANDLER), strict)

    def sample(self, delimiter: str, count: int) -> list[Row]:
        """Return the first `count` rows as `delimiter` would split them, with their cells trimmed.

        The delimiter may be the wrong one, so text that cannot be split just ends the sample early.
        """
        self._lines, copy_of_lines = tee(self._lines)  # the lines that the sample reads are kept for later
        return list(islice(self._split(copy_of_lines, delimiter, is_sample=True), count))

    def rows(self, delimiter: str) -> Iterator[Row]:
        """Yield all the rows that are not blank. Their numbers count from 1, and include the blank rows."""
        return self._split(self._lines, delimiter, is_sample=False)

    def _read_lines(self, file: io.TextIOWrapper, strict: bool) -> Iterator[str]:
        longest = _LONGEST_TRACE_LINE if self._is_trace else _LONGEST_DATA_LINE
        for number in itertools.count(1):
            try:
                line = file.readline(longest)
            except UnicodeError:
                # The codec has rejected the whole file, as "utf-16" does if there is no byte order mark.
                raise self._wrong_encoding_error(number, file.encoding) from None
            if not line:
                return
            if len(line) == longest:
                raise ModelError(f"{self._row_word} {number} is too long; write one record to a line")
            if strict and _UNDECODED.search(line):
                raise self._wrong_encoding_error(number, file.encoding)
            if not line.isascii():
                line = line.lstrip(_BYTE_ORDER_MARK)
                # The byte A0 is the no-break space that Windows code pages put between thousands. It is
                # restored even if the code page is unknown, so that such numbers can be read.
                line = line.replace("\udca0", "\xa0")
                line = _UNDECODED.sub("\ufffd", line)
            yield line.removesuffix(_DOS_END_OF_FILE)

    def _wrong_encoding_error(self, number: int, encoding: str) -> WrongEncoding:
        if self._is_trace:
            return WrongEncoding(f"line {number} is not UTF-8 or UTF-16 text; save the file as UTF-8")
        return WrongEncoding(f"row {number} is not {encoding} text; save the file as UTF-8, or set encoding")

    def _split(self, lines: Iterator[str], delimiter: str, *, is_sample: bool) -> Iterator[Row]:
        """Yield the rows of `lines` that are not blank. Bad quotes raise an error, except in a sample."""
        if delimiter == WIDE_SPACE:
            lines = map(_replace_wide_spaces, lines)
            delimiter = _WIDE_SPACE_STAND_IN
        elif delimiter == " ":
            lines = map(_tidy_spaces, lines)
        trims_cells = is_sample or not self._is_trace
        # The checks below need each row's own text, which spans several lines if a quoted cell does. `csv`
        # says only how many lines it has read, so their text is taken from a copy of the iterator.
        lines, copy_of_lines = tee(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=trims_cells)
        rows_read = 0
        lines_read = 0
        try:
            for cells in reader:
                lines_of_row = list(islice(copy_of_lines, reader.line_num - lines_read))
                if len(lines_of_row) > 1 and not is_sample:
                    _check_quotes(lines_of_row, delimiter, trims_cells)
                rows_read += 1
                lines_read = reader.line_num
                trimmed = [cell.strip() for cell in cells]
                # In a file of one column, a missing value is a line of two quotes. It is not a blank row.
                is_missing_value = trims_cells and lines_of_row[-1].strip() == '""'
                if any(trimmed) or is_missing_value:
                    yield Row(rows_read, trimmed if trims_cells else cells)
        except csv.Error:
            if not is_sample:
                problem = "has a quote that is not closed, or a huge cell"
                raise ModelError(f"{self._row_word} {rows_read + 1} {problem}") from None


def _check_quotes(lines_of_row: list[str], delimiter: str, trims_cells: bool) -> None:
    """Raise `csv.Error` unless a row of several lines is properly quoted.

    By default, `csv` lets a stray quote swallow the rows below it, so the row is read again strictly.
    """
    list(csv.reader(lines_of_row, delimiter=delimiter, skipinitialspace=trims_cells, strict=True))


def _tidy_spaces(line: str) -> str:
    """Prepare a line for splitting at spaces: turn each tab into two spaces, and trim its ends."""
    line = line.replace("\t", WIDE_SPACE).strip(" \n")
    # In a header such as `# time wait`, the `#` must not become a column of its own.
    return re.sub(r"^# +", "#", line) + "\n"


def _replace_wide_spaces(line: str) -> str:
    return re.sub(" {2,}", _WIDE_SPACE_STAND_IN, _tidy_spaces(line))


def too_many_cells_message(row: Row, usual: Row, delimiter: str, word: str = "row") -> str:
    """Return the message for a `row` with more cells than the `usual` one. `word` is "row" or "line"."""
    return (
        f"{word} {row.number} has {len(row.cells)} cells, but {word} {usual.number} has {len(usual.cells)}; "
        f"put quotes round any cell that holds {quote_value(delimiter)}"
    )
