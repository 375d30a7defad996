"""The options and the progress bar of the commands that run many independent tasks."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

_REDRAW_SECONDS = 0.1

WorkersOption = Annotated[
    int, typer.Option("--workers", metavar="W", help="Share the work among this many processes.")
]
DaskOption = Annotated[
    str | None,
    typer.Option("--dask", metavar="ADDRESS", help="Do the work on the Dask cluster with this scheduler."),
]


@contextmanager
def progress_bar(unit: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on standard error, if that is a terminal. It is gone when the block ends.

    Gives `report(done, total=None)`, which takes the count so far and, if it has changed, the total.
    """
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return
    from rich import progress
    from rich.console import Console

    # No thread redraws it, since workers cannot be forked beside one.
    bar = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(unit),
        progress.TimeRemainingColumn(),
        console=Console(file=sys.stderr),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(unit, total=total)
    drawn = 0.0

    def report(done: int, total: int | None = None) -> None:
        nonlocal drawn
        bar.update(task, completed=done, total=total)
        if time.monotonic() - drawn >= _REDRAW_SECONDS:
            bar.refresh()
            drawn = time.monotonic()

    with bar:
        yield report
