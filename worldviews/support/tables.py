"""Formats results for people to read: in a terminal, in a file, or as HTML in a notebook.

A result describes itself as a list of *blocks*. Each block is a line of text, or a table, which is a `Grid`.
`write_blocks`, `to_text` and `to_html` render such a list. Cells often hold users' own names, so they are
always treated as plain text, and never as markup.

On Windows, output to a file or a pipe is not Unicode, but uses a *code page* such as cp1252, which lacks many
characters. We keep that encoding, because the output's reader expects it. Our own symbols are then replaced
by *stand-ins* in ASCII, such as +/- for ±. Any other missing character is escaped, so that nothing is lost.
"""

import codecs
import html
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import IO, TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from rich.console import Console


class Dim(str):
    """A cell to be shown faintly, such as a field that is the same in two records that are compared."""


class ModelLine(str):
    """A line of TOML for the user to copy into a model file.

    A model file must be Unicode. So in a code page, all the line's characters beyond ASCII are escaped.
    """


@dataclass(frozen=True)
class Grid:
    """A table. Its columns of numbers are aligned right, and its columns of words are aligned left."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    labels: int = 1  # how many columns of words stand to the left of the numbers
    notes: int = 0  # how many columns of words stand to their right

    def alignment(self, column: int) -> Literal["left", "right"]:
        return "right" if self.labels <= column < len(self.header) - self.notes else "left"


Block = str | Grid


class Displayed:
    """A base class for results. A subclass implements `tables`, and then prints well, in a notebook too."""

    def tables(self) -> list[Block]:
        raise NotImplementedError

    def __str__(self) -> str:
        return to_text(self.tables())

    def _repr_html_(self) -> str:
        return to_html(self.tables())


# Single values.

_CONTROL_CHARS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # all but the tab and the newline


def format_value(value: Any) -> str:
    """Return a cell's text: an integer in full, a float to about five digits, and a dash for None."""
    if value is None:
        return "-"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, float):
        # 123,456 is easier to read than 1.2346e+05.
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return replace_control_chars(str(value))


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, as in `1 row` and `1,200 rows`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_exact(time: float) -> str:
    """Return a time with all its digits, since two times that are compared may differ only in the last."""
    return repr(time).removesuffix(".0")


def replace_control_chars(text: str) -> str:
    """Replace each control character by U+FFFD, so that a user's text cannot send commands to a terminal."""
    return _CONTROL_CHARS.sub("\ufffd", text)


# Code pages.

# The bars of a histogram, and the Σ (sum) and ∫ (area) in headings, get one character each, so that columns
# stay aligned.
_STAND_INS = {
    **dict(zip("▁▂▃▄▅▆▇█", ".:-=+*#@", strict=True)),
    "Σ": "S",
    "∫": "A",
    "─": "-",
    "–": "-",
    "−": "-",
    "×": "x",
    "“": '"',
    "”": '"',
    "±": "+/-",
    "…": "...",
    "→": "->",
}
_ERROR_HANDLER = "worldviews.stand-ins"  # the name under which `codecs` knows `_substitute`


def _substitute(error: UnicodeError) -> tuple[str, int]:
    """Return what to write for a run of characters that a code page lacks, and where to resume encoding."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    missing = error.object[error.start : error.end]
    # Stand-ins are used only if the whole run has them. A Σ among other Greek letters is part of a name.
    if all(character in _STAND_INS for character in missing):
        return "".join(_STAND_INS[character] for character in missing), error.end
    return _escape_to_ascii(missing), error.end


codecs.register_error(_ERROR_HANDLER, _substitute)


def _escape_to_ascii(text: str) -> str:
    """Return `text` in ASCII, with the escapes that TOML reads within double quotes."""
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    if character.isascii():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def use_stand_ins(stream: IO[str]) -> None:
    """Make `stream` write a stand-in or an escape, rather than fail, if its encoding lacks a character."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_ERROR_HANDLER)


def _with_stand_ins(text: str, encoding: str) -> str:
    """Return `text` as a stream with this `encoding` will show it."""
    return text if text.isascii() else text.encode(encoding, _ERROR_HANDLER).decode(encoding)


def _is_unicode(encoding: str) -> bool:
    return codecs.lookup(encoding).name.startswith("utf")


# Text. The library Rich measures, wraps and styles it. Rich's own tables are too slow for the statistics of a
# large model, so tables are laid out here. Each `_pieces_of` function yields its output as styled pieces.

_Piece = tuple[str, str]  # some text, and its style: "bold", "dim" or ""
_NEWLINE = ("\n", "")
_COLUMN_GAP = 2  # spaces
_WIDTH_OF_FILES = 1000  # a file or a pipe has no right edge, so its tables are in effect never wrapped


def to_text(blocks: Iterable[Block]) -> str:
    text = io.StringIO()
    write_blocks(blocks, text)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def write_blocks(blocks: Iterable[Block], file: IO[str]) -> None:
    """Print lines and tables. In a terminal, the tables are styled, and wrapped to fit its width."""
    from rich.console import Console
    from rich.segment import Segment, Segments
    from rich.style import Style

    console = Console(file=file, width=None if file.isatty() else _WIDTH_OF_FILES, force_jupyter=False)
    pieces = list(_pieces_of_blocks(blocks, console))
    if console.is_terminal:
        styles = {"": None, "bold": Style(bold=True), "dim": Style(dim=True)}
        console.print(Segments(Segment(text, styles[style]) for text, style in pieces), crop=False)
    else:
        file.write("".join(text for text, _ in pieces))
        file.flush()


def _pieces_of_blocks(blocks: Iterable[Block], console: "Console") -> Iterator[_Piece]:
    follows_table = False
    for index, block in enumerate(blocks):
        # A blank line sets each table apart from its neighbours.
        if index > 0 and (follows_table or isinstance(block, Grid)):
            yield _NEWLINE
        follows_table = isinstance(block, Grid)
        if isinstance(block, Grid):
            yield from _pieces_of_grid(block, console)
        elif isinstance(block, ModelLine) and not _is_unicode(console.encoding):
            yield replace_control_chars(_escape_to_ascii(block)) + "\n", ""
        else:
            yield replace_control_chars(block) + "\n", ""


def _pieces_of_grid(grid: Grid, console: "Console") -> Iterator[_Piece]:
    def piece(cell: Any, style: str) -> _Piece:
        # A stand-in may be wider than its character, so it must be in place before the columns are measured.
        return _with_stand_ins(format_value(cell), console.encoding), style

    header = [piece(heading, "bold") for heading in grid.header]
    body = [[piece(cell, "dim" if isinstance(cell, Dim) else "") for cell in row] for row in grid.rows]
    widths = _column_widths([header, *body], console.width)
    if grid.title:
        yield replace_control_chars(grid.title), "bold"
        yield _NEWLINE
    yield from _pieces_of_row(grid, header, widths, console)
    dash = "-" if console.options.ascii_only else "─"
    table_width = sum(widths) + _COLUMN_GAP * (len(widths) - 1)
    yield dash * table_width + "\n", ""
    for row in body:
        yield from _pieces_of_row(grid, row, widths, console)


def _column_widths(rows: list[list[_Piece]], available_width: int) -> list[int]:
    """Make each column as wide as its cells, and then narrow the widest columns until the table fits."""
    from rich.cells import cell_len as display_width  # a Chinese character, for example, takes two places

    def widest_line(text: str) -> int:
        return max(map(display_width, text.split("\n")))

    columns = zip_longest(*rows, fillvalue=("", ""))
    widths = [max(widest_line(text) for text, _ in column) for column in columns]
    room_for_cells = available_width - _COLUMN_GAP * (len(widths) - 1)
    while sum(widths) > room_for_cells and max(widths) > 1:
        widths[widths.index(max(widths))] -= 1
    return widths


def _pieces_of_row(grid: Grid, row: list[_Piece], widths: list[int], console: "Console") -> Iterator[_Piece]:
    """Yield one row of a table. It takes several lines if a cell is wider than its column."""
    from rich.cells import cell_len as display_width
    from rich.text import Text

    def wrap(text: str, width: int) -> list[str]:
        if "\n" not in text and display_width(text) <= width:
            return [text]
        return [line.plain.rstrip() for line in Text(text).wrap(console, width, overflow="fold")]

    lines_of_each_cell = [wrap(text, width) for (text, _), width in zip(row, widths, strict=False)]
    styles = [style for _, style in row]
    for texts_in_line in zip_longest(*lines_of_each_cell, fillvalue=""):
        pending_spaces = 0  # these are written only if text follows, so that no line ends in spaces
        for column, text in enumerate(texts_in_line):
            padding = widths[column] - display_width(text)
            if not text:
                pending_spaces += padding
            elif grid.alignment(column) == "right":
                yield " " * (pending_spaces + padding) + text, styles[column]
                pending_spaces = 0
            else:
                yield " " * pending_spaces + text, styles[column]
                pending_spaces = padding
            pending_spaces += _COLUMN_GAP
        yield _NEWLINE


# HTML. A notebook would read the text between two dollar signs as mathematics, which must be prevented.


def to_html(blocks: Iterable[Block]) -> str:
    """Return an HTML fragment. Its two `ignore` classes tell MathJax to leave it alone."""
    parts = [
        f"<p>{_html_text(block)}</p>" if isinstance(block, str) else _html_table(block) for block in blocks
    ]
    return f'<div class="worldviews tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(grid: Grid) -> str:
    def html_row(tag: str, cells: Sequence[Any]) -> str:
        elements = []
        for column, cell in enumerate(cells):
            style = f"text-align:{grid.alignment(column)}"
            if isinstance(cell, Dim):
                style += ";opacity:.6"
            elements.append(f'<{tag} style="{style}">{_html_text(format_value(cell))}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>"

    caption = f"<caption>{_html_text(grid.title)}</caption>" if grid.title else ""
    body = "".join(html_row("td", row) for row in grid.rows)
    return f"<table>{caption}<thead>{html_row('th', grid.header)}</thead><tbody>{body}</tbody></table>"


def _html_text(text: str) -> str:
    # Some notebooks overlook the `ignore` classes, and look for a pair of dollar signs within one text
    # node. So each dollar sign gets a node of its own.
    return html.escape(replace_control_chars(text)).replace("$", "<span>$</span>")
