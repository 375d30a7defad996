"""Lines and tables for people to read, in a terminal or a notebook. Every cell is plain text."""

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

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_WIDE = 1000  # a file or a pipe has no edge to wrap at
_GAP = 2  # the spaces between columns

_Piece = tuple[str, str]  # text and its style


class Dim(str):
    """A cell to be shown faintly, such as a field that two records share."""


class ModelLine(str):
    """A line of TOML. A model file must be Unicode, so in a code page the line is written in ASCII."""


@dataclass(frozen=True)
class Grid:
    """A table whose first `labels` columns and last `notes` columns are words, with figures between."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    labels: int = 1
    notes: int = 0

    def alignment(self, column: int) -> Literal["left", "right"]:
        return "right" if self.labels <= column < len(self.header) - self.notes else "left"


Block = str | Grid


def format_value(value: Any) -> str:
    """A cell's text: counts in full, other numbers to about five digits, and a dash for none."""
    if value is None:
        return "-"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return replace_control_chars(str(value))


def format_count(count: int, noun: str) -> str:
    """A count with its noun, as in `1 row` and `1,200 rows`."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_exact(time: float) -> str:
    """A time with all its digits, since one bit can be the whole difference."""
    return repr(time).removesuffix(".0")


def replace_control_chars(text: str) -> str:
    """`text` without the control characters that would steer a terminal."""
    return _CONTROLS.sub("\ufffd", text)


def write_blocks(blocks: Iterable[Block], file: IO[str]) -> None:
    """Print lines and tables. In a terminal, tables fit its width."""
    from rich.console import Console
    from rich.segment import Segment, Segments
    from rich.style import Style

    console = Console(file=file, width=None if file.isatty() else _WIDE, force_jupyter=False)
    styles = {"": None, "bold": Style(bold=True), "dim": Style(dim=True)}
    pieces: list[_Piece] = []
    after_table = False
    for index, block in enumerate(blocks):
        # A blank line sets each table apart from its neighbours.
        if index > 0 and (after_table or isinstance(block, Grid)):
            pieces.append(("\n", ""))
        after_table = isinstance(block, Grid)
        if isinstance(block, Grid):
            pieces += _laid_out(block, console)
        elif isinstance(block, ModelLine) and not is_unicode(console.encoding):
            pieces.append((replace_control_chars(escaped(block)) + "\n", ""))
        else:
            pieces.append((replace_control_chars(block) + "\n", ""))
    if console.is_terminal:
        console.print(Segments(Segment(text, styles[style]) for text, style in pieces), crop=False)
    else:
        file.write("".join(text for text, _ in pieces))
        file.flush()


def _laid_out(grid: Grid, console: "Console") -> Iterator[_Piece]:
    """A table as pieces of text. Rich's own tables are too slow for the statistics of a large model."""

    def piece(cell: Any, style: str) -> _Piece:
        # A stand-in may be wider than its character, so it must be in place before the columns are measured.
        return as_written(format_value(cell), console.encoding), style

    header = [piece(heading, "bold") for heading in grid.header]
    body = [[piece(cell, "dim" if isinstance(cell, Dim) else "") for cell in row] for row in grid.rows]
    widths = _column_widths([header, *body], console.width)
    if grid.title:
        yield replace_control_chars(grid.title), "bold"
        yield "\n", ""
    yield from _row_pieces(grid, header, widths, console)
    rule = "-" if console.options.ascii_only else "─"
    yield rule * (sum(widths) + _GAP * (len(widths) - 1)) + "\n", ""
    for row in body:
        yield from _row_pieces(grid, row, widths, console)


def _column_widths(rows: list[list[_Piece]], total: int) -> list[int]:
    """Each column is as wide as its cells, except that the widest give way until the table fits."""
    from rich.cells import cell_len

    def widest_line(text: str) -> int:
        return max(map(cell_len, text.split("\n")))

    columns = zip_longest(*rows, fillvalue=("", ""))
    widths = [max(widest_line(text) for text, _ in column) for column in columns]
    room = total - _GAP * (len(widths) - 1)
    while sum(widths) > room and max(widths) > 1:
        widths[widths.index(max(widths))] -= 1
    return widths


def _row_pieces(grid: Grid, row: list[_Piece], widths: list[int], console: "Console") -> Iterator[_Piece]:
    """One row, on several lines if a cell must be folded."""
    from rich.cells import cell_len
    from rich.text import Text

    def folded(text: str, width: int) -> list[str]:
        if "\n" not in text and cell_len(text) <= width:
            return [text]
        return [line.plain.rstrip() for line in Text(text).wrap(console, width, overflow="fold")]

    cells = [folded(text, width) for (text, _), width in zip(row, widths, strict=False)]
    styles = [style for _, style in row]
    for line in zip_longest(*cells, fillvalue=""):
        spaces = 0  # these are written only if text follows, so that no line ends in spaces
        for column, text in enumerate(line):
            padding = widths[column] - cell_len(text)
            if not text:
                spaces += padding
            elif grid.alignment(column) == "right":
                yield " " * (spaces + padding) + text, styles[column]
                spaces = 0
            else:
                yield " " * spaces + text, styles[column]
                spaces = padding
            spaces += _GAP
        yield "\n", ""


def to_text(blocks: Iterable[Block]) -> str:
    text = io.StringIO()
    write_blocks(blocks, text)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def to_html(blocks: Iterable[Block]) -> str:
    """An HTML fragment. Its classes keep a notebook from reading dollar signs as mathematics."""
    parts = [
        f"<p>{_html_text(block)}</p>" if isinstance(block, str) else _html_table(block) for block in blocks
    ]
    return f'<div class="worldviews tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_table(grid: Grid) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        elements = []
        for column, cell in enumerate(cells):
            style = f"text-align:{grid.alignment(column)}"
            if isinstance(cell, Dim):
                style += ";opacity:.6"
            elements.append(f'<{tag} style="{style}">{_html_text(format_value(cell))}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>"

    caption = f"<caption>{_html_text(grid.title)}</caption>" if grid.title else ""
    body = "".join(line("td", row) for row in grid.rows)
    return f"<table>{caption}<thead>{line('th', grid.header)}</thead><tbody>{body}</tbody></table>"


def _html_text(text: str) -> str:
    # Some notebooks look for pairs of dollar signs within one text node, whatever its class.
    return html.escape(replace_control_chars(text)).replace("$", "<span>$</span>")


class Displayed:
    """Gives a result that has `tables` its printed form and its form in a notebook."""

    def tables(self) -> list[Block]:
        raise NotImplementedError

    def __str__(self) -> str:
        return to_text(self.tables())

    def _repr_html_(self) -> str:
        return to_html(self.tables())


_ERROR_HANDLER = "worldviews.stand-ins"
# A symbol that stands in a column of the table by hand, or in a histogram, keeps its width.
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


def escaped(text: str) -> str:
    """`text` in ASCII, with the escapes that TOML reads within double quotes."""
    return "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isascii():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _replace(error: UnicodeError) -> tuple[str, int]:
    """What to write for characters that a code page lacks, and where to resume."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    missing = error.object[error.start : error.end]
    if all(character in _STAND_INS for character in missing):
        return "".join(_STAND_INS[character] for character in missing), error.end
    # A sigma among other Greek letters is part of a name.
    return escaped(missing), error.end


codecs.register_error(_ERROR_HANDLER, _replace)


def use_stand_ins(stream: IO[str]) -> None:
    """Let `stream` write any text."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_ERROR_HANDLER)


def is_unicode(encoding: str) -> bool:
    return codecs.lookup(encoding).name.startswith("utf")


def as_written(text: str, encoding: str) -> str:
    """`text` as a stream of this `encoding` will show it."""
    return text if text.isascii() else text.encode(encoding, _ERROR_HANDLER).decode(encoding)
