"""Runs one model on several kernels, on common random numbers, and gives the verdict."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.findings import KernelRun, Pair
from worldviews.harness.compare.grading import Grading, grade
from worldviews.harness.compare.lanes import Lane
from worldviews.harness.compare.programs import ProgramLane, chosen_programs, with_statistics
from worldviews.harness.compare.running import TIMEOUT, KernelLane
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.waivers import NOTHING, Waivers, Words
from worldviews.kernels import WORLD_VIEWS, Kernel, KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, is_built_in, takes_native
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.runner import runnable
from worldviews.stats.statistics import Statistics
from worldviews.support.progress import progress_bar
from worldviews.support.workers import MOST_WORKERS
from worldviews.trace.records import Names

Makers = Mapping[str, Callable[[], Kernel]]

_LISTED_KERNEL = re.compile(r"""(?:"[^"]*"|'[^']*'|[^,])+""")  # a program's arguments may quote a comma


def compare(
    model: AnyModel,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    *,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    native: bool = False,
    cost: bool = False,
    audit: bool = False,
    timeout: float | None = TIMEOUT,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
    workers: int = 1,
) -> Verdict:
    """Check that `kernels` give `model` the same records, with times equal bit for bit.

    Four options ask for less, and override what a kernel declares under the same names: `accept` is the
    worst grade that passes, times may differ by `tolerance`, only the kinds of record in `events` are
    judged, and with `ignore="servers"` a job may take any free server or name none.

    With `native`, each kernel orders simultaneous events in its own way. With `cost`, their work is counted.
    With `audit`, each trajectory is also checked against the model, which `Verdict.passed` allows for.
    With `workers`, so many kernels run at a time, each in a process of its own. A kernel fails if it passes
    on no records for `timeout` seconds. If all kernels find the model at fault, their `ModelError` is raised.

    Given a list of programs, or a `.py` file of them, it compares them all, or those that `kernels` name.
    Statistics that two of them return under one name must agree too.
    """
    model = runnable(model, seed=seed, until=until)
    if isinstance(model, Programs):
        own = Waivers.of(accept=accept, tolerance=tolerance, events=events, ignore=ignore)
        if workers != 1:
            raise refuse(workers, "cannot share one run of programs; compare several replications", "workers")
        chosen = chosen_programs(model, kernels, native=native, audit=audit)
        return _of_programs(chosen, replication, own, timeout=timeout, cost=cost)
    named = named_kernels(kernels)
    waivers = kernel_waivers(named, accept=accept, tolerance=tolerance, events=events, ignore=ignore)
    workers = fields.at("workers", fields.whole(1, MOST_WORKERS), workers)
    makers = kernel_makers(named, model, native, waivers)
    options: dict[str, Any] = {"native": native, "cost": cost, "audit": audit, "timeout": timeout}
    return judge(model, makers, replication, waivers=waivers, workers=workers, **options)


def _of_programs(programs: Programs, replication: int, waivers: Waivers, **options: Any) -> Verdict:
    makers = {
        name: partial(ProgramLane, name, programs, replication, **options) for name in programs.programs
    }
    with open_lanes(makers, programs.until) as lanes:
        runs, pairs, first_difference = grade(lanes, programs.names, None, waivers, may_be_empty=False)
    _raise_shared_refusal(lanes, pairs, native=False)
    waivers.check_events(programs.names.events)
    runs = {lane.name: replace(runs[lane.name], stats=lane.report().stats) for lane in lanes}
    graded = (
        with_statistics(p, runs[p.first], runs[p.second], exact_times=not waivers.tolerance) for p in pairs
    )
    return Verdict(
        programs.name, runs, tuple(graded), first_difference, False, programs.seed, of_programs=True
    )


def named_kernels(kernels: Iterable[KernelSpec] | str) -> dict[str, KernelSpec]:
    """The kernels to compare, under distinct names. `event` joins them if none is built in.

    Otherwise, outside kernels that all stopped early, or all wrote nothing, would agree.
    """
    if isinstance(kernels, str):
        kernels = [name.strip() for name in _LISTED_KERNEL.findall(kernels) if name.strip()]
    specs: list[KernelSpec] = list(kernels)
    if specs and not any(is_built_in(spec) for spec in specs):
        specs.insert(0, "event")
    if len(specs) < 2:
        raise refuse([kernel_name(spec) for spec in specs], "a comparison needs two; add another", "kernels")
    named: dict[str, KernelSpec] = {}
    for position, spec in enumerate(specs, 1):
        name = kernel_name(spec)
        named[f"{name} #{position}" if name in named else name] = spec
    return named


def kernel_waivers(named: Mapping[str, KernelSpec], **options: Any) -> dict[str, Waivers]:
    """For each kernel, what it declares, overridden by the `options` that are not `None`."""
    waivers = {name: Waivers.of(find_kernel(spec), **options) for name, spec in named.items()}
    for own in waivers.values():
        own.check_events(EVENTS)
    return waivers


def kernel_makers(
    named: Mapping[str, KernelSpec], model: Model, native: bool, waivers: Mapping[str, Waivers]
) -> dict[str, Callable[[], Kernel]]:
    """A kernel whose order is waived is always in its native one, and need not be told."""
    return {
        name: kernel_maker(spec, model, native=native and (not waivers[name].any_order or takes_native(spec)))
        for name, spec in named.items()
    }


def judge(
    model: Model, makers: Makers, replication: int = 0, *, waivers: Mapping[str, Waivers] = {}, **options: Any
) -> Verdict:
    """`compare` on a prepared model, with the `options` of `_graded`.

    What one kernel declares excuses no other: each set of waivers has its own round with a built-in kernel.
    """
    reference = next(filter(is_built_in, makers), next(iter(makers)))
    gradings = []
    for own in dict.fromkeys(waivers.get(name, NOTHING) for name in makers):
        some = {n: make for n, make in makers.items() if n == reference or waivers.get(n, NOTHING) == own}
        if len(some) > 1:
            gradings.append(_graded(model, some, replication, own, reference, **options))
    runs: dict[str, KernelRun] = {}
    for grading in reversed(gradings):
        runs |= grading.runs
    if runs[reference].waivers != waivers.get(reference, NOTHING):  # they were another kernel's
        runs[reference] = replace(runs[reference], waivers=NOTHING)
    worst = min(gradings, key=lambda grading: all(pair.accepted for pair in grading.pairs))
    pairs = tuple(pair for grading in gradings for pair in grading.pairs)
    ordered = {name: runs[name] for name in makers}
    return Verdict(model.name, ordered, pairs, worst.first_difference, options["native"], model.seed)


def _graded(
    model: Model,
    makers: Makers,
    replication: int,
    waivers: Waivers,
    reference: str,
    *,
    native: bool,
    audit: bool,
    timeout: float | None,
    cost: bool = False,
    workers: int = 1,
    brief: bool = False,
    most: float = math.inf,
) -> Grading:
    """A `brief` grading passes or fails alike, but comes sooner.

    It has no statistics, and of kernels that must be identical only the `reference` is audited. Native
    kernels are only audited. A kernel that writes more than `most` records raises `TooLong`.
    """
    options: dict[str, Any] = {"timeout": timeout, "native": native, "cost": cost, "most": most}
    lane_of = partial(
        KernelLane, model=model, replication=replication, waivers=waivers, traced=not brief, **options
    )
    audits_all = not brief or native or bool(waivers)
    lane_makers = {
        name: partial(lane_of, name, make, audit=audit and (audits_all or name == reference))
        for name, make in makers.items()
    }
    # The statistics that are shown are those of a whole trajectory, whatever part of it is judged.
    whole = Statistics(model, replication=replication) if waivers.hides and not brief else None
    with open_lanes(lane_makers, model.until, workers) as lanes:
        if whole:
            lanes[list(makers).index(reference)].sinks.append(whole)
        if brief and native:
            while sum(lane.pull() is not None for lane in lanes):
                pass
            grading = Grading({lane.name: lane.report() for lane in lanes}, (), None)
        else:
            measured = model if waivers.any_order or not brief else None
            grading = grade(lanes, Names.of(model), measured, waivers, replication=replication)
    _raise_shared_refusal(lanes, grading.pairs, native)
    for name, run in grading.runs.items():
        stats = whole.summary() if whole and name == reference and not run.failure else run.stats
        grading.runs[name] = replace(run, stats=stats and {"model": model.name, "seed": model.seed, **stats})
    return grading


@contextmanager
def open_lanes(
    makers: Mapping[str, Callable[[], Lane]], until: float | None, workers: int = 1
) -> Iterator[list[Lane]]:
    """Lanes that show their progress, are measured against the built-in ones, and are closed at the end."""
    with ExitStack() as stack:
        if workers > 1:
            from worldviews.harness.compare.remote import remote_lanes

            lanes = stack.enter_context(remote_lanes(makers, workers))
        else:
            lanes = [stack.enter_context(closing(make())) for make in makers.values()]
        report = stack.enter_context(progress_bar("units of time" if until else "records", until))
        first = lanes[0]
        first.sinks.append(lambda _: report(first.last_time if until else first.records))
        built_in = [lane for lane in lanes if is_built_in(lane.name)]
        for lane in lanes:
            lane.yardsticks = built_in
        yield lanes


def _raise_shared_refusal(lanes: list[Lane], pairs: Iterable[Pair], native: bool) -> None:
    refusals = [lane.refusal for lane in lanes if lane.refusal is not None]
    if len(refusals) < len(lanes):
        return
    # Kernels may get a record or two further into the failing step, so only a conflict counts against them.
    conflict = any(
        pair.accept == "identical" and pair.difference and all(pair.difference.records.values())
        for pair in pairs
    )
    if native or (not conflict and len({refusal.path for refusal in refusals}) == 1):
        raise refusals[0]
