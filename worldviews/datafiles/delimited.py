"""The one reader of delimited text, for data files and traces. Its memory does not grow with the file."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, repeat, tee
from typing import IO

from worldviews.datafiles.table import Row
from worldviews.errors import ModelError, show

DELIMITERS = "\t;|,"  # the comma is last, as it is the likeliest to stand inside a cell
GAPS = "  "  # two or more spaces, between columns that are lined up and whose cells may hold one
_UNDECODED = re.compile("[\udc80-\udcff\x00]")


class DelimitedText:
    """A file's rows. Any number of samples may be taken from its top before `rows` reads it once.

    With `strict`, bytes that `encoding` does not know are refused. A `trace` keeps the spaces in its cells,
    which may be part of a name, and its messages speak of lines.
    """

    def __init__(self, raw: IO[bytes], encoding: str, *, strict: bool = True, trace: bool = False):
        self._trace, self._word = trace, "line" if trace else "row"
        self._lines = self._decoded(io.TextIOWrapper(raw, encoding, "surrogateescape"), strict)

    def sample(self, delimiter: str, count: int) -> list[Row]:
        self._lines, ahead = tee(self._lines)
        return list(islice(self._split(ahead, delimiter, trial=True), count))

    def rows(self, delimiter: str) -> Iterator[Row]:
        return self._split(self._lines, delimiter, trial=False)

    def _decoded(self, file: io.TextIOWrapper, strict: bool) -> Iterator[str]:
        longest, number = 1 << (16 if self._trace else 24), 0
        try:
            for number, line in enumerate(iter(lambda: file.readline(longest), ""), 1):
                if len(line) == longest:
                    raise ModelError(f"{self._word} {number} is too long; write one record to a line")
                if strict and _UNDECODED.search(line):
                    number -= 1
                    raise UnicodeError
                if not line.isascii():
                    # A lone A0 is the no-break space that the Windows code pages put between thousands.
                    line = _UNDECODED.sub("\ufffd", line.lstrip("\ufeff").replace("\udca0", "\xa0"))
                yield line.removesuffix("\x1a")  # DOS ends a file with this
        except UnicodeError:
            kind = "UTF-8 or UTF-16" if self._trace else file.encoding
            way_out = "save the file as UTF-8" + ("" if self._trace else ", or set encoding")
            raise ModelError(f"{self._word} {number + 1} is not {kind} text; {way_out}") from None

    def _split(self, lines: Iterator[str], delimiter: str, *, trial: bool) -> Iterator[Row]:
        if delimiter in (" ", GAPS):
            lines = map(_spaced, lines, repeat(delimiter))
            delimiter = "\x1e" if delimiter == GAPS else " "
        lines, again = tee(lines)
        number, done, trim = 0, 0, trial or not self._trace
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=trim)
        try:
            for cells in reader:
                spanned = list(islice(again, reader.line_num - done))
                if len(spanned) > 1 and not trial:
                    # A stray quote would swallow the rows below it, so such a row must be well formed.
                    list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=trim, strict=True))
                number, done = number + 1, reader.line_num
                # In a file of one column, a pair of quotes is how a missing value differs from a blank row.
                if any(trimmed := [cell.strip() for cell in cells]) or (trim and spanned[-1].strip() == '""'):
                    yield Row(number, trimmed if trim else cells)
        except csv.Error:
            if not trial:
                problem = "has a quote that is not closed, or a huge cell"
                raise ModelError(f"{self._word} {number + 1} {problem}") from None


def _spaced(line: str, delimiter: str) -> str:
    """A line with its columns marked alike. The `#` of a commented header is no column."""
    line = re.sub(r"^# +", "#", line.replace("\t", GAPS).strip(" \n"))
    return (re.sub(" {2,}", "\x1e", line) if delimiter == GAPS else line) + "\n"


def too_wide(row: Row, model: Row, delimiter: str, word: str = "row") -> str:
    """The fault of a row with too many cells: a stray delimiter moves values into the wrong column."""
    return (
        f"{word} {row.number} has {len(row.cells)} cells, but {word} {model.number} has {len(model.cells)}; "
        f"put quotes round any cell that holds {show(delimiter)}"
    )
