"""Lays out the table of a simulation by hand for a terminal. The command `table` calls `table_lines`.

A row has a time, an event, some figures, and the items that the kernel has pending, such as its future
events. As the terminal gets narrower, the layout gives way in four stages:

1. The pending items move from beside the row to under it.
2. The gaps between the columns shrink from two spaces to one.
3. The event column gets narrower, and an event that is too long for it gets a line of its own.
4. The rows are *stacked*: every time and event gets a line of its own, above the figures.

Widths are in terminal cells, which `cell_len` counts, because a Chinese letter, for example, takes two.
"""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from rich.cells import cell_len, chop_cells, set_cell_size

from worldviews.support.tables import replace_control_chars
from worldviews.views.by_hand import PENDING_ON_SCREEN, HandTable
from worldviews.views.by_hand.rows import AnyRow
from worldviews.views.probes.base import format_time

_NARROWEST_TERMINAL = 20  # A narrower terminal is treated as this wide.
_NARROWEST_EVENT = 14  # With less room than this for the events, the rows are stacked.
_NARROWEST_TEXT = 8  # Text is never wrapped to less than this, however far it is indented.
_WIDE_GAP = "  "


class _RowTexts(NamedTuple):
    """The texts of the header or of one row."""

    time: str
    event: str
    figures: list[str]
    pending: list[str]


def table_lines(table: HandTable, width: int) -> Iterator[str]:
    """Yield the lines of `table`, none of them wider than `width`."""
    width = max(width, _NARROWEST_TERMINAL)
    headings = [replace_control_chars(heading) for heading in table.rows[0].headings.values()]
    pending_heading = table.holds  # such as "future event list"
    header = _RowTexts("time", "event", headings, pending=[pending_heading])
    decimals = _decimals(table.rows)
    body = [_row_texts(row, decimals) for row in table.rows]
    layout = _Layout([header, *body], width)

    yield from _wrapped(replace_control_chars(table.title).split(), width)
    yield from _wrapped(table.key.split(), width)  # the legend of the symbols in the headings
    if not layout.pending_beside:
        yield from _wrapped(f"Under each row: the {pending_heading}.".split(), width)
    yield ""
    yield from layout.columns(header)
    yield layout.rule(header)
    for row, texts in zip(table.rows, body, strict=True):
        yield from layout.columns(texts)
        for lead, items in _lists_under(row).items():
            yield from layout.listed(lead, items)
        if not layout.pending_beside:
            yield from layout.listed("> ", texts.pending)
        if layout.stacked:
            yield ""


def _row_texts(row: AnyRow, decimals: int) -> _RowTexts:
    figures = [_format_figure(figure, decimals) for figure in row.figures]
    pending = [replace_control_chars(item) for item in row.pending_items(most=PENDING_ON_SCREEN)]
    return _RowTexts(format_time(row.time), replace_control_chars(row.label), figures, pending)


def _lists_under(row: AnyRow) -> dict[str, list[str]]:
    """Return the lists that stand under a row, keyed by the words that lead them. Any list may be empty."""
    counts = []
    if len(row.stations) > 1:  # For a single station, the row's figures already show these counts.
        for name, (queue, busy) in row.stations.items():
            if queue or busy:
                counts.append(f"{replace_control_chars(name)} {queue}/{busy}")
    return {
        # The queue and the busy servers of each station.
        "Q/B ": counts,
        # The free units of each pool and stock.
        "free ": [f"{replace_control_chars(name)} {units:,}" for name, units in row.free.items()],
        # The servers on duty at each station that has shifts.
        "on duty ": [f"{replace_control_chars(name)} {servers:,}" for name, servers in row.on_duty.items()],
        # The records that this step wrote, if the model is a Python program.
        "log ": [replace_control_chars(record) for record in row.records or ()],
    }


class _Layout:
    """The widths of the columns, and what has to move out of them to fit the terminal."""

    def __init__(self, rows: list[_RowTexts], width: int):
        self._width = width
        self._time_width = max(cell_len(row.time) for row in rows)
        self._event_width = max(cell_len(row.event) for row in rows)
        figure_columns = zip(*(row.figures for row in rows), strict=True)
        self._figure_widths = [max(map(cell_len, column)) for column in figure_columns]
        pending_width = max(cell_len("; ".join(row.pending)) for row in rows)

        width_with_wide_gaps = self._columns_width(_WIDE_GAP)
        self.pending_beside = width_with_wide_gaps + len(_WIDE_GAP) + pending_width <= width
        self._gap = _WIDE_GAP if width_with_wide_gaps <= width else " "

        width_without_event = self._columns_width(self._gap) - self._event_width
        room_for_event = width - width_without_event
        self.stacked = room_for_event < min(self._event_width, _NARROWEST_EVENT)
        if self.stacked:
            self._indent = "  "
            # The figures have a line to themselves, so there may be room for wide gaps again.
            figures_width = sum(self._figure_widths) + len(_WIDE_GAP) * (len(self._figure_widths) - 1)
            if len(self._indent) + figures_width <= width:
                self._gap = _WIDE_GAP
        else:
            self._indent = " " * (self._time_width + len(self._gap))  # Lists line up with the events.
            self._event_width = min(self._event_width, room_for_event)

    def _columns_width(self, gap: str) -> int:
        widths = [self._time_width, self._event_width, *self._figure_widths]
        return sum(widths) + len(gap) * (len(widths) - 1)

    def columns(self, texts: _RowTexts) -> Iterator[str]:
        """Yield the line or lines with a row's time, event, figures and, if they fit, pending items."""
        time = texts.time.rjust(self._time_width)
        event = texts.event
        figures = [text.rjust(size) for text, size in zip(texts.figures, self._figure_widths, strict=True)]
        if self.stacked or cell_len(event) > self._event_width:
            # The time and the event get their own line, and their columns stay blank beside the figures.
            yield from _broken(time + self._gap + event, self._width)
            time = " " * self._time_width
            event = ""
        if self.stacked:
            for line in _wrapped(figures, self._width - len(self._indent), self._gap):
                yield self._indent + line
            return
        line = self._gap.join([time, set_cell_size(event, self._event_width), *figures])
        if self.pending_beside:
            line = (line + self._gap + "; ".join(texts.pending)).rstrip()
        yield line

    def rule(self, header: _RowTexts) -> str:
        """Return the horizontal line that goes under the header."""
        length = self._columns_width(self._gap)
        if self.pending_beside:
            length += len(_WIDE_GAP) + len(header.pending[0])
        return "─" * min(length, self._width)

    def listed(self, lead: str, items: list[str]) -> Iterator[str]:
        """Yield the lines, if any, that list `items` under a row, with `lead` before the first."""
        pieces = [f"{item};" for item in items[:-1]] + items[-1:]
        margin = self._indent + lead
        for line in _wrapped(pieces, self._width - len(margin)):
            yield margin + line
            margin = " " * len(margin)


def _wrapped(pieces: list[str], width: int, gap: str = " ") -> Iterator[str]:
    """Join `pieces` with `gap`, and yield them in lines. Only a piece longer than a line is split."""
    width = max(width, _NARROWEST_TEXT)
    line = ""
    for piece in pieces:
        if not line:
            line = piece
        elif cell_len(line + gap + piece) <= width:
            line += gap + piece
        else:
            yield from _broken(line, width)
            line = piece
    if line:
        yield from _broken(line, width)


def _broken(text: str, width: int) -> Iterator[str]:
    """Yield `text` in lines that end between words, and within a word only if that is too long by itself."""
    if cell_len(text) <= width:
        yield text
        return
    for line in textwrap.wrap(text, width, break_on_hyphens=False):
        yield from chop_cells(line, width)  # textwrap does not know that some letters take two cells.


def _decimals(rows: list[AnyRow]) -> int:
    """Return the number of decimals for all the figures that are floats. Counts are ints.

    If three decimals or fewer show every figure exactly, as in a textbook's example, that many are used.
    Otherwise the largest figure gets four significant digits, and at least two decimals.
    """
    values = []
    for row in rows:
        values += [figure for figure in row.figures if isinstance(figure, float)]
    for decimals in range(4):
        if all(abs(value - round(value, decimals)) <= 1e-9 * abs(value) for value in values):
            return decimals
    largest = max(map(abs, values))
    _, _, exponent_text = f"{largest:e}".partition("e")
    exponent = int(exponent_text)  # the power of ten of its first digit
    return max(2, 3 - exponent)


def _format_figure(value: float, decimals: int) -> str:
    if isinstance(value, int):
        return str(value)
    if value < 1e12:
        return f"{value:.{decimals}f}"
    return f"{value:.4g}"  # Fixed notation would be too long.
