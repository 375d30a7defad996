"""`worldviews golden record` and `worldviews golden check`."""

from typing import Annotated

import typer

from worldviews.cli import common
from worldviews.support.tables import counted

command = typer.Typer(
    no_args_is_help=True, help="Pin trajectories, and check later that they have not changed."
)


@command.command()
def record(
    models: Annotated[list[str], typer.Argument(metavar="MODEL...", help="Model files or bundled names.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The golden file to write.")],
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
) -> None:
    """Pin the trajectories of some models in one small file."""
    from worldviews.harness.golden import record_golden

    opened = [common.open_model(model, settings, seed, until) for model in models]
    records = record_golden(opened, out, kernel=kernel)
    common.show([f"Pinned {records:,} records of {counted(len(opened), 'model')} in {out}."])


@command.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A golden file.")],
    kernel: common.KernelOption = "event",
    as_json: common.JsonOption = False,
) -> None:
    """Run the pinned models again, and locate any change in time."""
    from worldviews.harness.golden import check_golden

    common.conclude(check_golden(file, kernel=kernel), as_json)
