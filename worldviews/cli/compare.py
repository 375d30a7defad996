"""`worldviews compare`."""

from typing import Annotated

import typer

from worldviews.cli import common


def command(
    model: common.ModelArgument,
    kernels: common.KernelsOption = common.FOUR_KERNELS,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    cost: Annotated[bool, typer.Option("--cost", help="Count each kernel's work.")] = False,
    timeout: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", min=0, max=1e6, help="Fail a kernel that is silent this long; 0 for never."
        ),
    ] = 60,
    as_json: common.JsonOption = False,
) -> None:
    """Check that several kernels give a model the same trajectory."""
    from worldviews.harness.comparing import compare

    verdict = compare(
        common.open_model(model, settings, seed, until), kernels, native=native, cost=cost, timeout=timeout
    )
    if as_json:
        common.show_json(verdict.to_dict())
    else:
        common.show(verdict.tables())
    raise typer.Exit(0 if verdict.passed else 1)
