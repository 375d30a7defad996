"""`worldviews golden record` and `worldviews golden check`."""

from typing import Annotated

import typer

from worldviews.cli import common, waivers
from worldviews.support.tables import counted

command = typer.Typer(
    no_args_is_help=True, help="Pin trajectories, and check later that they have not changed."
)


@command.command()
def record(
    models: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL...",
            help="Model files, bundled names, or .py files of programs, whose code is run.",
        ),
    ],
    out: Annotated[str, typer.Option(metavar="FILE", help="The golden file to write.")],
    kernel: common.KernelOption = "event",
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: Annotated[
        bool, typer.Option("--native", help="Pin the kernel's own order, if it passes the audit.")
    ] = False,
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    timeout: waivers.TimeoutOption = 60,
) -> None:
    """Pin the trajectories of some models in one small file."""
    from worldviews.harness.golden import record_golden
    from worldviews.harness.waivers import Waivers
    from worldviews.kernels.registry import find_kernel
    from worldviews.model import Model

    opened = [common.open_runnable(model, settings, seed, until) for model in models]
    records = record_golden(
        opened,
        out,
        kernel=kernel,
        native=native,
        timeout=timeout,
        accept=accept,
        tolerance=tolerance,
        events=events,
        ignore=ignore,
    )
    declaring = find_kernel(kernel if any(isinstance(model, Model) for model in opened) else "event")
    waived = Waivers.of(declaring, accept=accept, tolerance=tolerance, events=events, ignore=ignore)
    pinned = f"Pinned {records:,} records of {counted(len(opened), 'model')} in {out}."
    common.show([pinned, *[f"Waived against the rules: {waived}."] * bool(waived)])


@command.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A golden file.")],
    programs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE.py...]", help="The pinned programs' files, whose code is run."),
    ] = None,
    kernel: common.KernelOption = "event",
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    timeout: waivers.TimeoutOption = 60,
    as_json: common.JsonOption = False,
) -> None:
    """Run the pinned models again, and locate any change in time."""
    from worldviews.harness.golden import check_golden

    common.conclude(
        check_golden(
            file,
            programs=programs or (),
            kernel=kernel,
            timeout=timeout,
            accept=accept,
            tolerance=tolerance,
            events=events,
            ignore=ignore,
        ),
        as_json,
    )
