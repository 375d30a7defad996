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
    from worldviews.harness.compare.verdict import unaudited_clause, unaudited_lines
    from worldviews.harness.golden.pinning import pin_models

    opened = [common.open_runnable(model, settings, seed, until) for model in models]
    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    records, waived, unaudited = pin_models(opened, out, kernel, native, timeout, asked)
    pinned = f"Pinned {records:,} records of {counted(len(opened), 'model')} in {out}"
    lines = [f"{pinned}{unaudited_clause(unaudited)}."]
    if waived:
        lines.append(f"Waived against the rules: {waived}.")
    common.show([*lines, *unaudited_lines(unaudited)])


@command.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A golden file.")],
    programs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE.py...]", help="The pinned programs' files, whose code is run."),
    ] = None,
    kernel: Annotated[
        str | None,
        typer.Option(
            metavar="K", help="The kernel to check. It is event unless an outside one made the pins."
        ),
    ] = None,
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    timeout: waivers.TimeoutOption = 60,
    as_json: common.JsonOption = False,
) -> None:
    """Run the pinned models again, and locate any change in time."""
    from worldviews.harness.golden.checking import UNNAMED, check_golden

    common.conclude(
        check_golden(
            file,
            programs=programs or (),
            kernel=UNNAMED if kernel is None else kernel,
            timeout=timeout,
            accept=accept,
            tolerance=tolerance,
            events=events,
            ignore=ignore,
        ),
        as_json,
    )
