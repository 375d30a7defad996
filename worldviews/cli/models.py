"""`worldviews models`."""

import re
import sys
from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.errors import refuse, suggest
from worldviews.support.tables import Grid

_CREDIT = re.compile(r"# Source: ([^,\n]*)")  # the first line of a model in the gallery


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this model's file.")] = None,
) -> None:
    """List the bundled models, or print one to start from."""
    from worldviews.model import bundled_models, load
    from worldviews.model.loading import bundled_folder

    bundled = bundled_models()
    programs = {path.name: path for path in sorted(bundled_folder().glob("*.py"))}
    if name is None:
        texts = {name: path.read_text(encoding="utf-8") for name, path in bundled.items()}
        after = {name: found[1] for name, text in texts.items() if (found := _CREDIT.match(text))}
        rows = {name: [name, load(path).description] for name, path in bundled.items()}
        examples = [row for name, row in rows.items() if name not in after]
        gallery = [[*rows[name], source] for name, source in after.items()]
        small = Grid("Small examples", ["name", "description"], examples, labels=2)
        published = Grid("Gallery of published models", ["name", "description", "after"], gallery, labels=3)
        common.show([small, published, f"Written in Python: {', '.join(programs)}."])
    elif name in (files := bundled | programs):
        # A model or a program must be UTF-8, whatever the console's code page.
        sys.stdout.flush()
        sys.stdout.buffer.write(files[name].read_bytes())
    else:
        raise refuse(name, f"there is no such bundled model; {suggest(name, files)}")
