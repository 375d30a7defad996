"""`worldviews fuzz`."""

from itertools import count
from os.path import lexists
from typing import Annotated

import typer

from worldviews.cli import common, parallel, waivers
from worldviews.support.progress import progress_bar


def command(
    models: Annotated[int, typer.Option(metavar="N", help="How many models to generate.")] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="Each seed gives other models.")] = 1,
    kernels: common.KernelsOption = common.FOUR_KERNELS,
    around: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="Keep this model's shape, keys and words, and vary the rest."),
    ] = None,
    features: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Use no features but these, such as network.line,capacity."),
    ] = None,
    tie_density: Annotated[
        float | None, typer.Option(metavar="P", help="From 0, where no timers tie, to 1, where most do.")
    ] = None,
    accept: waivers.AcceptOption = None,
    tolerance: waivers.ToleranceOption = None,
    events: waivers.EventsOption = None,
    ignore: waivers.IgnoreOption = None,
    native: Annotated[
        bool, typer.Option("--native", help="Run each kernel in its own order, and only audit it.")
    ] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save a failing model here, and not in a new file.")
    ] = None,
    timeout: waivers.TimeoutOption = 10,
    workers: parallel.WorkersOption = 1,
    dask: parallel.DaskOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Compare and audit kernels on generated models, and shrink the first failure."""
    from worldviews.harness.fuzz.fuzzing import fuzz
    from worldviews.support.files import check_writable
    from worldviews.support.workers import open_executor

    if out is not None:
        check_writable(out)
    with open_executor(workers, dask) as executor, progress_bar("models", models) as report:
        result = fuzz(
            models,
            seed=seed,
            kernels=kernels,
            native=native,
            timeout=timeout,
            executor=executor,
            progress=report,
            around=around,
            features=features,
            tie_density=tie_density,
            accept=accept,
            tolerance=tolerance,
            events=events,
            ignore=ignore,
        )
    failure = result.failure
    path = failure and (out or _unused(failure.model.name))
    # The model is printed before it is saved, so that a folder that cannot be written loses nothing.
    if as_json:
        common.show_json(result.to_dict() | {"file": path, "replay": path and result.replay(path)})
    else:
        common.show(result.tables())
    if failure and path:
        failure.model.save(path)
        if not as_json:
            common.show(["", f"Saved as {path}. Replay it with:", result.replay(path)])
    raise typer.Exit(0 if result.passed else 1)


def _unused(stem: str) -> str:
    names = (f"{stem}.toml" if n == 1 else f"{stem}-{n}.toml" for n in count(1))
    return next(name for name in names if not lexists(name))
