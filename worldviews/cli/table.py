"""`worldviews table`."""

import shutil
import sys
from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.errors import ModelError

FromOption = Annotated[float | None, typer.Option("--from", metavar="T", help="The window's start.")]
ToOption = Annotated[float | None, typer.Option("--to", metavar="T", help="The window's end.")]

_ROWS_UNASKED = 200


def command(
    model: common.RunnableArgument,
    kernel: Annotated[
        str, typer.Option(metavar="K", help="event, activity, three-phase, process, or a program.")
    ] = "event",
    start: FromOption = None,
    end: ToOption = None,
    station: Annotated[str | None, typer.Option(metavar="NAME", help="Count only this station.")] = None,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    csv: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Save the table here instead.")] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Print the table of a simulation by hand, with what the kernel has pending."""
    from worldviews.support.files import whole_file
    from worldviews.support.tables import printable
    from worldviews.views.by_hand.table import CsvRows, hand_table, stream_rows, without_warmup
    from worldviews.views.by_hand.terminal import lines
    from worldviews.views.probes import probe_of
    from worldviews.views.probes.base import brief

    prepared = without_warmup(common.open_runnable(model, settings, seed, until))
    if csv is not None:
        if as_json:
            raise ModelError("cannot go with --json; keep one of the two", ("--csv",))
        with whole_file(csv) as file:
            write = CsvRows(file)
            stream_rows(prepared, probe_of(kernel, native=native, model=prepared), write, start, end, station)
        print(f"Wrote {write.count:,} rows to {printable(csv)}.", file=sys.stderr)
        return
    rows = _ROWS_UNASKED if end is None and until is None and not as_json else None
    table = hand_table(prepared, kernel, start=start, end=end, station=station, native=native, rows=rows)
    if as_json:
        common.show_json({"model": table.model, "kernel": kernel, "rows": [r.to_dict() for r in table.rows]})
        return
    for line in lines(table, shutil.get_terminal_size().columns):
        print(line)
    if table.cut:
        common.warn(
            f"stopped after {rows} rows, at time {brief(table.rows[-1].time)}; use --to or --csv for more"
        )
