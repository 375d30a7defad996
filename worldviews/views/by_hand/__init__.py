"""The table of a "simulation by hand", as textbooks print it to show how a simulation proceeds.

The table has a row for each step that a timer causes, such as an arrival or the end of a service. A row gives
the state, the running sums, and what the kernel has pending, such as its future event list.

`hand_table` collects the rows in a `HandTable`. The command `table --csv` calls `stream_rows` instead, so
that a long run need not fit in memory. Both run the kernel under a *probe*, which lets a writer from `rows`
read the kernel after each step. A *program* is a model written in Python, and its rows show the statistics
that it returns in place of the textbook's sums.
"""

import csv
from dataclasses import dataclass, field
from typing import IO, Any

from worldviews.errors import bad_value, spelling_hint
from worldviews.programs import AnyModel, Programs
from worldviews.runner import Runnable, as_runnable, prepare_runnable
from worldviews.support.files import StrPath, atomic_write, escape_formula
from worldviews.support.tables import Block, Displayed, Grid, format_exact
from worldviews.views.by_hand.rows import AnyRow, ProgramRow, ProgramRowWriter, RowSink, RowWriter
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Enough, Probe, Watcher, checked_window, format_time

PENDING_ON_SCREEN = 12  # A row on a screen lists this many pending items, and counts the rest.
# The legend under a program's table. A *level* is a time-weighted statistic.
_PROGRAM_KEY = "A level stands with its area ∫, and a tally with its count N and its sum Σ. All from time 0."


@dataclass(repr=False)
class HandTable(Displayed):
    """The rows of a simulation by hand. In a notebook it shows as a table."""

    model: str
    kernel: str
    holds: str
    """The heading of the pending items, such as "future event list"."""
    station: str | None
    """The one station that the sums cover, or None if they cover all."""
    rows: list[Any] = field(default_factory=list)
    """Each a `Row`, or for a program a `ProgramRow`."""
    cut: bool = False
    """Whether the limit on rows ended the table early."""

    @property
    def title(self) -> str:
        title = f"{self.model} on {self.kernel}"
        if self.station:
            title += f", station {self.station}"
        return title

    @property
    def key(self) -> str:
        """The legend under the table, which says what the symbols in the headings mean."""
        if isinstance(self.rows[0], ProgramRow):
            return _PROGRAM_KEY
        meaning_of_p_and_t = "finished here, T time here" if self.station else "exited, T time in system"
        return (
            f"Q waiting, B busy, N started, W wait, P {meaning_of_p_and_t}; "
            "Σ sum, * most, ∫ area. All from time 0."
        )

    def tables(self) -> list[Block]:
        first = self.rows[0]
        # Only a model with pools, stocks or shifts gets the column of free units and servers on duty.
        has_amounts = bool(first.free or first.on_duty)
        note_headings = [self.holds, "free, on duty"] if has_amounts else [self.holds]
        body = []
        for row in self.rows:
            pending = "; ".join(row.pending_items(most=PENDING_ON_SCREEN))
            cells = [format_time(row.time), row.label, *row.figures, pending]
            if has_amounts:
                amounts = [*row.free.items(), *row.on_duty.items()]
                cells.append("; ".join(f"{name} {amount:,}" for name, amount in amounts))
            body.append(cells)
        symbols = first.headings.values()  # `headings` maps each figure's CSV heading to a symbol, such as Q
        header = ["time", "event", *symbols, *note_headings]
        # `labels` and `notes` are the numbers of text columns to the left and to the right of the figures.
        grid = Grid(self.title, header, body, labels=2, notes=len(note_headings))
        return [grid, self.key]

    def to_csv(self, path: StrPath) -> None:
        with atomic_write(path) as file:
            write = CsvRows(file)
            for row in self.rows:
                write(row)

    def __repr__(self) -> str:
        return f"<HandTable of {self.title}: {len(self.rows):,} rows>"


class CsvRows:
    """Call this with each row to write it to a CSV file. `count` is the number of rows written so far."""

    def __init__(self, file: IO[str]):
        self._writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        self.count = 0

    def __call__(self, row: AnyRow) -> None:
        columns = _csv_columns(row)
        if self.count == 0:
            self._writer.writerow([heading for heading, _ in columns])
        self._writer.writerow([value for _, value in columns])
        self.count += 1


def _csv_columns(row: AnyRow) -> list[tuple[str, object]]:
    """Return the heading and the value of each column of `row`.

    Text that may begin with a user's name is escaped, so that a spreadsheet does not take it for a formula.
    """
    columns: list[tuple[str, object]] = [
        ("time", row.time),
        ("event", escape_formula(row.event)),
        ("subject", escape_formula(row.subject)),
    ]
    for heading, value in zip(row.headings, row.figures, strict=True):
        columns.append((escape_formula(heading), value))
    if len(row.stations) > 1:  # a lone station's figures are the totals
        for name, (queue, busy) in row.stations.items():
            columns += [(f"queue {name}", queue), (f"busy {name}", busy)]
    columns += [(f"free {name}", units) for name, units in row.free.items()]
    columns += [(f"on duty {name}", servers) for name, servers in row.on_duty.items()]
    if row.records is not None:  # Only a program's rows list their records.
        columns.append(("records", escape_formula(" | ".join(row.records))))
    pending = row.pending_items(format_exact)  # A screen rounds the times, but a file has them in full.
    columns.append(("pending", escape_formula(" | ".join(pending))))
    return columns


def hand_table(
    model: AnyModel,
    kernel: str = "event",
    *,
    start: float | None = None,
    end: float | None = None,
    station: str | None = None,
    native: bool = False,
    rows: int | None = None,
) -> HandTable:
    """Simulate `model` as by hand, and give at most `rows` rows from time `start` to `end`.

    The sums are over all stations, or over the one `station`. They run from time 0, whatever the warm-up.
    The table of a program has the statistics that it returns instead. With `native`, the kernel orders
    simultaneous steps in its own way, and not as the rules do.
    """
    model = without_warmup(model)
    probe = probe_of(kernel, native=native, model=model)
    if isinstance(model, Programs):
        kernel = model.choose(kernel)  # The title gives the name of the program that runs.
    if rows is not None and (not isinstance(rows, int) or rows < 1):
        raise bad_value(rows, "must be a whole number that is 1 or more", "rows")
    table = HandTable(model.name, f"native {kernel}" if native else kernel, probe.holds, station)

    def keep(row: AnyRow) -> None:
        if len(table.rows) == rows:
            table.cut = True
            raise Enough  # The probe catches this, and ends the run.
        table.rows.append(row)

    stream_rows(model, probe, keep, start, end, station)
    return table


def without_warmup(model: AnyModel) -> Runnable:
    """Load `model` with no warm-up. A table counts from time 0, and may end before a warm-up would."""
    return prepare_runnable(as_runnable(model).replace(warmup=0))


def stream_rows(
    model: Runnable,
    probe: Probe,
    sink: RowSink,
    start: float | None,
    end: float | None,
    station: str | None,
) -> None:
    """Run a model from `without_warmup`, and call `sink` with each row from time `start` to `end`.

    `sink` may raise `Enough` to end the run. `probe` is from `probe_of`, and decides which kernel runs.
    `station` is as in `hand_table`.
    """
    start, end = checked_window(model, start, end)
    writer: Watcher
    if isinstance(model, Programs):
        if station is not None:
            raise bad_value(station, "is for a model file; a program's table has what it returns", "station")
        writer = ProgramRowWriter(model, probe, sink, start)
    else:
        if station is not None and station not in model.stations:
            raise bad_value(
                station, f"there is no such station; {spelling_hint(station, model.stations)}", "station"
            )
        writer = RowWriter(model, probe, sink, start, station)
    probe.watch(model, writer, start, end)
