"""A progress bar on standard error, for the command line on a terminal. The library itself draws none."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

ReportProgress = Callable[..., None]

DELAY_SECONDS = 0.5  # a command that is over sooner shows no bar
HINT_SECONDS = 3.0  # a command that is over sooner gives no hint
_REDRAW_SECONDS = 0.1


class _Terminal:
    """What the bars of one command share."""

    def __init__(self) -> None:
        self.process = os.getpid()  # a forked worker must not draw
        self.next_drawing = time.monotonic() + DELAY_SECONDS
        self.taken = False  # this is true while a bar has the terminal
        self.hint: str | None = None
        self.hint_due = time.monotonic() + HINT_SECONDS


_terminal: _Terminal | None = None


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within this block `progress_bar` draws, if standard error is a terminal."""
    global _terminal
    _terminal = _Terminal() if sys.stderr is not None and sys.stderr.isatty() else None
    try:
        yield
    finally:
        _terminal = None


def hint_if_slow(hint: str) -> None:
    """Have a bar say this above itself, once, if the command goes on for long."""
    if _terminal is not None:
        _terminal.hint = hint


@contextmanager
def progress_bar(unit: str, total: float | None = None) -> Iterator[ReportProgress]:
    """Gives `report(done, total=None)`, which takes the amount so far and, if it has changed, the total.

    The bar is gone when the block ends. Of blocks that overlap only the first draws, so a run shows its own
    progress alone, and is silent as one of many replications.
    """
    terminal = _terminal
    if terminal is None or terminal.taken or terminal.process != os.getpid():
        yield lambda done, total=None: None
        return
    bar: Any = None
    known_total = total

    def report(done: float, total: float | None = None) -> None:
        nonlocal bar, known_total
        if total:
            known_total = total
        if time.monotonic() < terminal.next_drawing or terminal.process != os.getpid():
            return
        terminal.next_drawing = time.monotonic() + _REDRAW_SECONDS
        if bar is None:
            bar = _new_bar()
        amount = f"{done:,.0f}/{known_total:,.0f} {unit}" if known_total else f"{done:,.0f} {unit}"
        bar.update(bar.task_ids[0], completed=done, total=known_total, description=amount)
        bar.start()
        if terminal.hint and time.monotonic() >= terminal.hint_due:
            bar.console.print(terminal.hint, markup=False, highlight=False, soft_wrap=True)
            terminal.hint_due = math.inf
        bar.refresh()

    terminal.taken = True
    try:
        yield report
    finally:
        terminal.taken = False
        if bar is not None:
            bar.stop()


def _new_bar() -> Any:
    from rich import progress
    from rich.console import Console

    # No thread redraws it, since workers cannot be forked beside one.
    bar = progress.Progress(
        progress.BarColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeRemainingColumn(),
        console=Console(file=sys.stderr),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=None)
    return bar
