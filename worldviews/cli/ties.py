"""`worldviews ties`."""

from typing import Annotated

import typer

from worldviews.cli import common


def command(
    model: common.RunnableArgument,
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    budget: Annotated[int, typer.Option(metavar="N", help="Branches to explore before sampling.")] = 5000,
    samples: Annotated[int, typer.Option(metavar="N", help="Orders to draw once the budget is spent.")] = 100,
    as_json: common.JsonOption = False,
) -> None:
    """Find out whether the order of simultaneous events matters to a model."""
    from worldviews.harness.ties import explore_ties

    opened = common.open_runnable(model, settings, seed, until)
    study = explore_ties(opened, kernel=kernel, budget=budget, samples=samples)
    if as_json:
        common.show_json(study.to_dict())
    else:
        common.show(study.tables())
