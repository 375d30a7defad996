"""A simulation by hand laid out for a terminal of a given width."""

from collections.abc import Iterator

from rich.cells import cell_len, chop_cells, set_cell_size

from worldviews.support.tables import printable
from worldviews.views.by_hand.table import HandTable, Row
from worldviews.views.probes.base import brief

_PENDING_SHOWN = 12
_NARROWEST_EVENT = 14


def lines(table: HandTable, width: int) -> Iterator[str]:
    """What is pending stands beside the figures if it fits, and otherwise under each row."""
    width = max(width, 20)
    header = ["time", "event", *map(printable, table.rows[0].headings.values())]
    decimals = _decimals(table.rows)
    body = [
        [brief(r.time), printable(r.label), *(_number(n, decimals) for n in r.figures)] for r in table.rows
    ]
    sizes = [max(map(cell_len, column)) for column in zip(header, *body, strict=True)]
    pending = [[printable(item) for item in row.pending_items(most=_PENDING_SHOWN)] for row in table.rows]
    roomy = sum(sizes) + 2 * len(sizes)
    beside = roomy + max(len(table.holds), *(cell_len("; ".join(items)) for items in pending)) <= width
    gap = "  " if roomy - 2 <= width else " "
    room = width - (sum(sizes) - sizes[1]) - len(gap) * (len(sizes) - 1)
    # Where even a short event column leaves no room, time and event have a line to themselves.
    stacked = room < min(sizes[1], _NARROWEST_EVENT)
    sizes[1] = sizes[1] if stacked else min(sizes[1], room)
    if stacked and sum(sizes[2:]) + 2 * len(sizes[2:]) <= width:
        gap = "  "
    indent = " " * (2 if stacked else sizes[0] + len(gap))

    def laid_out(cells: list[str], last: str) -> Iterator[str]:
        figures = [cell.rjust(size) for cell, size in zip(cells[2:], sizes[2:], strict=True)]
        if stacked or cell_len(cells[1]) > sizes[1]:
            yield from chop_cells(cells[0].rjust(sizes[0]) + gap + cells[1], width)
            cells = ["", ""]
        if stacked:
            yield from _wrapped(figures, gap, indent, width)
        else:
            line = gap.join([cells[0].rjust(sizes[0]), set_cell_size(cells[1], sizes[1]), *figures])
            yield (line + gap + last).rstrip() if beside else line

    yield from _wrapped(printable(table.title).split(), " ", "", width)
    yield from _wrapped(table.key.split(), " ", "", width)
    if not beside:
        yield from _wrapped(f"Under each row: the {table.holds}.".split(), " ", "", width)
    yield ""
    yield from laid_out(header, table.holds)
    yield "─" * min(width, sum(sizes) + len(gap) * (len(sizes) - 1) + beside * (len(table.holds) + 2))
    for row, cells, items in zip(table.rows, body, pending, strict=True):
        yield from laid_out(cells, "; ".join(items))
        if len(row.stations) > 1:
            counts = [f"{printable(name)} {q}/{b}" for name, (q, b) in row.stations.items() if q or b]
            yield from _listed("Q/B ", counts, indent, width)
        for lead, amounts in (("free ", row.free), ("on duty ", row.on_duty)):
            yield from _listed(
                lead, [f"{printable(name)} {n:,}" for name, n in amounts.items()], indent, width
            )
        yield from _listed("log ", [printable(record) for record in row.records or ()], indent, width)
        if not beside:
            yield from _listed("> ", items, indent, width)
        if stacked:
            yield ""


def _listed(lead: str, items: list[str], indent: str, width: int) -> Iterator[str]:
    pieces = [f"{item};" for item in items[:-1]] + items[-1:]
    for index, line in enumerate(_wrapped(pieces, " ", "", width - len(indent + lead))):
        yield indent + (" " * len(lead) if index else lead) + line


def _wrapped(pieces: list[str], gap: str, indent: str, width: int) -> Iterator[str]:
    """Lines that break between pieces, and within one only if it is too long by itself."""
    line, room = "", max(width - len(indent), 8)
    for piece in pieces:
        if line and cell_len(line + gap + piece) > room:
            yield from (indent + part for part in chop_cells(line, room))
            line = ""
        line += gap + piece if line else piece
    if line:
        yield from (indent + part for part in chop_cells(line, room))


def _decimals(rows: list[Row]) -> int:
    """As many as the sums have if they are short decimals, else enough for four digits of the largest."""
    sums = [value for row in rows for value in row.figures if isinstance(value, float)]
    for decimals in range(4):
        if all(abs(value - round(value, decimals)) <= 1e-9 * abs(value) for value in sums):
            return decimals
    return max(2, 3 - int(f"{max(map(abs, sums)):e}".partition("e")[2]))


def _number(value: float, decimals: int) -> str:
    if isinstance(value, int):
        return str(value)
    return f"{value:.{decimals}f}" if value < 1e12 else f"{value:.4g}"
