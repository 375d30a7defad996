"""`worldviews export`."""

import sys
from typing import Annotated

import typer

from worldviews.cli import common


def command(
    model: common.ModelArgument,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    replication: Annotated[int, typer.Option(metavar="N", help="Give the draws of this replication.")] = 0,
) -> None:
    """Print a model and its draws as the JSON that a cmd: kernel reads."""
    from worldviews.kernels.document import document
    from worldviews.runner import prepare
    from worldviews.streams import Draws

    opened = prepare(common.open_model(model, settings, seed, until))
    sys.stdout.flush()
    sys.stdout.buffer.writelines(piece.encode() for piece in document(opened, Draws(opened, replication)))
