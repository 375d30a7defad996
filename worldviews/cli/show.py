"""`worldviews show`."""

import shutil
import sys
import textwrap
import warnings
from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.errors import refuse, suggest
from worldviews.support.tables import printable

_VIEWS = ("english", "event-graph", "activity-cycle", "process-flow", "network")
_FORMATS = ("dot", "mermaid", "svg")


def command(
    model: common.ModelArgument,
    view: Annotated[
        str, typer.Option("--as", metavar="VIEW", help=f"One of {', '.join(_VIEWS)}.")
    ] = "english",
    form: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="For a diagram: dot (default), mermaid or svg."),
    ] = None,
    settings: common.SetOption = None,
) -> None:
    """Describe a model in English, or draw it as a world view would."""
    from worldviews.views.diagrams import describe, draw

    for option, value, choices in (("--as", view, _VIEWS), ("--format", form, _FORMATS)):
        if value is not None and value not in choices:
            elsewhere = option == "--as" and value in _FORMATS
            way_out = f"try --as event-graph --format {value}" if elsewhere else suggest(value, choices)
            raise refuse(value, f"is not known; {way_out}", option)
    if view == "english" and form is not None:
        raise refuse(form, "is for a diagram; choose one, as with --as event-graph", "--format")
    opened = common.open_model(model, settings)
    if view == "english":
        width = min(shutil.get_terminal_size().columns, 100)
        for line in printable(describe(opened)).split("\n"):
            print(textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False))
        return
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        text: str = getattr(draw(opened, view), f"to_{form or 'dot'}")()
    for warning in caught:
        common.warn(str(warning.message))
    # The readers of all three formats expect UTF-8, whatever the console's code page.
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()
