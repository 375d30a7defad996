"""`worldviews models`."""

from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.errors import refuse, suggest
from worldviews.support.tables import Grid


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this model's file.")] = None,
) -> None:
    """List the bundled models, or print one to start from."""
    from worldviews.model import bundled_models, load

    bundled = bundled_models()
    if name is None:
        rows = [[name, load(path).description] for name, path in bundled.items()]
        common.show([Grid("", ["name", "description"], rows, labels=2)])
    elif name in bundled:
        print(bundled[name].read_text(encoding="utf-8"), end="")
    else:
        raise refuse(name, f"there is no such bundled model; {suggest(name, bundled)}")
