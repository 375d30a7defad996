"""The commands that check kernels and trajectories: `compare`, `diff`, `ties`, `audit`, `fuzz` and `golden`.

Each loads its input, calls the library and prints the result. A command whose check fails exits with 1.
These terms recur:

- `changes` are the options that alter a model as it is loaded, such as `--seed`.
- `waivers` are the options that say which differences a check is to allow.
- With `native`, a kernel orders simultaneous events in its own way, and not as our rules say.
- *Programs* are models that are written in Python, and not as model files.
- To *pin* a trajectory is to store its digests in a *golden file*, against which later runs are checked.

Typer turns each `*_command` function into a command: the parameters become its options, and the docstring
its help. A parameter whose type is a class such as `ModelOptions` stands for a whole group of options.
Each command imports what it needs only when it runs, so that the program starts quickly.
"""

import os
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from worldviews.cli import options, output
from worldviews.cli.options import ModelOptions, WaiverOptions, refuse_if_given
from worldviews.support.files import check_writable
from worldviews.support.progress import progress_bar
from worldviews.support.tables import format_count

KernelsOption = Annotated[
    str,
    typer.Option(
        metavar="A,B",
        help="Kernels by name or as module:Class, with commas between. "
        "To choose an event list, add +heap, +sorted or +calendar to event or three-phase.",
    ),
]
TimeoutOption = Annotated[
    float,
    typer.Option(
        metavar="SECONDS", min=0, max=1e6, help="Fail a kernel that is silent this long; 0 for never."
    ),
]


def compare_command(
    model: options.RunnableArgument,
    *,
    kernels: KernelsOption = options.FOUR_KERNELS,
    changes: ModelOptions,
    native: options.NativeOption = False,
    waivers: WaiverOptions,
    audit: Annotated[
        bool, typer.Option("--audit", help="Also check each trajectory against the model's rules.")
    ] = False,
    cost: Annotated[bool, typer.Option("--cost", help="Count each kernel's work.")] = False,
    timeout: TimeoutOption = 60,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Check this many replications.")
    ] = None,
    only_replication: options.OnlyReplicationOption = None,
    workers: options.WorkersOption = 1,
    dask: options.DaskOption = None,
    as_json: output.JsonOption = False,
) -> None:
    """Check that several kernels give a model the same trajectory."""
    loaded = changes.load_model_or_programs(model)
    keywords = waivers.as_keywords()
    keywords.update(kernels=kernels, native=native, audit=audit, cost=cost, timeout=timeout)
    verdict: Any
    with options.errors_naming_flags():
        if replications is None:
            from worldviews.harness.compare.comparison import compare
            from worldviews.runner import checked_replication

            refuse_if_given(options.NEEDS_REPLICATIONS, dask=dask)
            replication = checked_replication(only_replication or 0)
            verdict = compare(loaded, replication=replication, workers=workers, **keywords)
        else:
            from worldviews.experiments.agreement import compare_replications

            problem = "is for a single comparison; leave out --replications"
            refuse_if_given(problem, only_replication=only_replication)
            with options.workers_and_progress(workers, dask) as parallel_keywords:
                verdict = compare_replications(loaded, replications, **keywords, **parallel_keywords)
    output.print_result(verdict, as_json)
    output.exit_with_status(passed=verdict.passed)


def diff_command(
    traces: Annotated[list[str], typer.Argument(metavar="A.csv B.csv ...", help="Trace files.")],
    *,
    model: Annotated[
        str | None,
        typer.Option("--model", metavar="MODEL", help="Their model, for its warm-up, end and sizes."),
    ] = None,
    waivers: WaiverOptions,
    as_json: output.JsonOption = False,
) -> None:
    """Give the graded verdict for trace files from any simulator."""
    from worldviews.harness.compare.diff import diff

    verdict = diff(*traces, model=model, **waivers.as_keywords())
    output.print_result(verdict, as_json)
    output.exit_with_status(passed=verdict.passed)


def ties_command(
    model: options.RunnableArgument,
    *,
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    budget: Annotated[int, typer.Option(metavar="N", help="Branches to explore before sampling.")] = 5000,
    samples: Annotated[int, typer.Option(metavar="N", help="Orders to draw once the budget is spent.")] = 100,
    as_json: output.JsonOption = False,
) -> None:
    """Find out whether the order of simultaneous events matters to a model."""
    from worldviews.harness.ties import explore_ties

    study = explore_ties(changes.load_model_or_programs(model), kernel=kernel, budget=budget, samples=samples)
    output.print_result(study, as_json)


@dataclass(frozen=True)
class _AuditModelOptions(ModelOptions):
    """`ModelOptions` with other help for `--seed`. An audit runs nothing, but can check the random draws."""

    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Check the draws, against the streams of this seed.")
    ] = None


@dataclass(frozen=True)
class _AuditWaiverOptions(WaiverOptions):
    """`WaiverOptions` with another `--tolerance`: how far a time may be from the one that the rules give."""

    tolerance: Annotated[
        float, typer.Option(metavar="T", help="How far a time may be off, in a file with few digits.")
    ] = 0.0


def audit_command(
    model: options.ModelArgument,
    trace: Annotated[str, typer.Argument(metavar="TRACE.csv", help="A trajectory, from any simulator.")],
    *,
    draws: Annotated[
        bool, typer.Option("--draws", help="Also check every random draw against the model's streams.")
    ] = False,
    replication: Annotated[
        int | None, typer.Option(metavar="N", help="Check the draws, against those of this replication.")
    ] = None,
    changes: _AuditModelOptions,
    native: Annotated[
        bool, typer.Option("--native", help="Accept simultaneous steps in any physically valid order.")
    ] = False,
    waivers: _AuditWaiverOptions,
    as_json: output.JsonOption = False,
) -> None:
    """Check that a trajectory obeys the rules of its model."""
    from worldviews.harness.audit import audit

    # A seed or a replication has no other use in an audit, so giving either implies `--draws`.
    checks_draws = draws or changes.seed is not None or replication is not None
    result = audit(
        changes.load_model(model),
        trace,
        draws=checks_draws,
        replication=replication or 0,
        native=native,
        **waivers.as_keywords(),
    )
    output.print_result(result, as_json)
    output.exit_with_status(passed=result.passed)


def fuzz_command(
    *,
    models: Annotated[int, typer.Option(metavar="N", help="How many models to generate.")] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="Each seed gives other models.")] = 1,
    kernels: KernelsOption = options.FOUR_KERNELS,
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
    waivers: WaiverOptions,
    native: Annotated[
        bool, typer.Option("--native", help="Run each kernel in its own order, and only audit it.")
    ] = False,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save a failing model here, and not in a new file.")
    ] = None,
    timeout: TimeoutOption = 10,
    workers: options.WorkersOption = 1,
    dask: options.DaskOption = None,
    as_json: output.JsonOption = False,
) -> None:
    """Compare and audit kernels on generated models, and shrink the first failure."""
    from worldviews.harness.fuzz.fuzzing import fuzz
    from worldviews.support.workers import open_executor

    if out is not None:
        check_writable(out)
    with open_executor(workers, dask) as executor, progress_bar("models", models) as progress:
        result = fuzz(
            models,
            seed=seed,
            kernels=kernels,
            native=native,
            timeout=timeout,
            executor=executor,
            progress=progress,
            around=around,
            features=features,
            tie_density=tie_density,
            **waivers.as_keywords(),
        )
    # If a model failed, it is saved in a file, and the user is given a command that replays the failure.
    path = replay_command = None
    if result.failure:
        path = out or _unused_file_name(result.failure.model.name)
        replay_command = result.replay(path)
    # The result, which shows the model, is printed first, so that nothing is lost if the saving fails.
    if as_json:
        output.print_json(result.to_dict() | {"file": path, "replay": replay_command})
    else:
        output.print_tables(result.tables())
    if result.failure and path:
        result.failure.model.save(path)
        if not as_json:
            output.print_tables(["", f"Saved as {path}. Replay it with:", result.replay(path)])
    output.exit_with_status(passed=result.passed)


def _unused_file_name(stem: str) -> str:
    """Return the first of STEM.toml, STEM-2.toml and so on that does not exist."""
    name = f"{stem}.toml"
    number = 1
    while os.path.lexists(name):
        number += 1
        name = f"{stem}-{number}.toml"
    return name


def golden_record_command(
    models: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL...",
            help="Model files, bundled names, or .py files of programs, whose code is run.",
        ),
    ],
    *,
    out: Annotated[str, typer.Option(metavar="FILE", help="The golden file to write.")],
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    native: Annotated[
        bool, typer.Option("--native", help="Pin the kernel's own order, if it passes the audit.")
    ] = False,
    waivers: WaiverOptions,
    timeout: TimeoutOption = 60,
) -> None:
    """Pin the trajectories of some models in one small file."""
    from worldviews.harness.compare.verdict import unaudited_clause, unaudited_lines
    from worldviews.harness.golden.pinning import pin_models

    loaded = [changes.load_model_or_programs(model) for model in models]
    recording = pin_models(loaded, out, kernel, native, timeout, waivers.as_keywords())
    # Pinning audits each trajectory first. If the kernel logs too little for an audit, the output says so.
    unaudited = recording.unaudited
    pinned = f"Pinned {recording.records:,} records of {format_count(len(loaded), 'model')} in {out}"
    lines = [f"{pinned}{unaudited_clause(unaudited)}."]
    if recording.waived:
        lines.append(f"Waived against the rules: {recording.waived}.")
    output.print_tables([*lines, *unaudited_lines(unaudited)])


def golden_check_command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A golden file.")],
    programs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FILE.py...]", help="The pinned programs' files, whose code is run."),
    ] = None,
    *,
    kernel: Annotated[
        str | None,
        typer.Option(
            metavar="K", help="The kernel to check. It is event unless an outside one made the pins."
        ),
    ] = None,
    waivers: WaiverOptions,
    timeout: TimeoutOption = 60,
    as_json: output.JsonOption = False,
) -> None:
    """Run the pinned models again, and locate any change in time."""
    from worldviews.harness.golden.checking import DEFAULT_KERNEL, check_golden

    # If an outside kernel made the pins, `check_golden` insists that the user name a kernel. `DEFAULT_KERNEL`
    # means "event", but tells it that none was named.
    result = check_golden(
        file,
        programs=programs or (),
        kernel=DEFAULT_KERNEL if kernel is None else kernel,
        timeout=timeout,
        **waivers.as_keywords(),
    )
    output.print_result(result, as_json)
    output.exit_with_status(passed=result.passed)
