"""`worldviews run`."""

from typing import Annotated

import typer

from worldviews.cli import common


def command(
    model: common.ModelArgument,
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    trace: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Write the trajectory here.")] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Run a model on one kernel and print its statistics."""
    from worldviews.runner import run

    result = run(common.open_model(model, settings, seed, until), kernel, native=native, trace=trace or False)
    if as_json:
        common.show_json(result.stats)
    else:
        common.show(result.tables())
