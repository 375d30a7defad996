"""`worldviews compare`."""

from typing import Annotated, Any

import typer

from worldviews.cli import common, experiments, parallel, waivers


def command(
    model: common.RunnableArgument,
    kernels: common.KernelsOption = common.FOUR_KERNELS,
    seed: common.SeedOption = None,
    until: common.UntilOption = None,
    settings: common.SetOption = None,
    native: common.NativeOption = False,
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    audit: Annotated[
        bool, typer.Option("--audit", help="Also check each trajectory against the model's rules.")
    ] = False,
    cost: Annotated[bool, typer.Option("--cost", help="Count each kernel's work.")] = False,
    timeout: waivers.TimeoutOption = 60,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Check this many replications.")
    ] = None,
    only_replication: experiments.OnlyReplicationOption = None,
    workers: parallel.WorkersOption = 1,
    dask: parallel.DaskOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Check that several kernels give a model the same trajectory."""
    opened = common.open_runnable(model, settings, seed, until)
    options: dict[str, Any] = {"kernels": kernels, "native": native, "audit": audit, "timeout": timeout}
    options |= {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    verdict: Any
    with experiments.naming_flags():
        if replications is None:
            from worldviews.harness.compare.comparison import compare
            from worldviews.runner import checked_replication

            experiments.refuse_options("needs --replications N; add it", dask=dask)
            replication = checked_replication(only_replication or 0)
            verdict = compare(opened, replication=replication, cost=cost, workers=workers, **options)
        else:
            from worldviews.experiments.agreement import compare_replications

            problem = "is for a single comparison; leave out --replications"
            experiments.refuse_options(problem, only_replication=only_replication)
            with experiments.shared_work(workers, dask) as sharing:
                verdict = compare_replications(opened, replications, cost=cost, **options, **sharing)
    common.conclude(verdict, as_json)
