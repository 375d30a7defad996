"""Runs one model on several kernels, on common random numbers, and gives the verdict."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.audit import Auditor
from worldviews.harness.compare.findings import KernelRun
from worldviews.harness.compare.grading import grade
from worldviews.harness.compare.lanes import KernelLane
from worldviews.harness.compare.verdict import Verdict
from worldviews.kernels import WORLD_VIEWS, Kernel, KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import is_built_in
from worldviews.model import Model
from worldviews.runner import prepare
from worldviews.support.files import StrPath
from worldviews.trace.records import Names

TIMEOUT = 60.0


def compare(
    model: Model | StrPath,
    kernels: Iterable[KernelSpec] | str = WORLD_VIEWS,
    *,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    native: bool = False,
    cost: bool = False,
    audit: bool = False,
    timeout: float | None = TIMEOUT,
) -> Verdict:
    """Check that `kernels` give `model` the same records, with times equal bit for bit.

    With `native`, each orders simultaneous events in its own way. With `cost`, their work is counted.
    With `audit`, each trajectory is also checked against the model, which `Verdict.passed` allows for.
    A kernel fails if it passes on no records for `timeout` seconds. If all kernels find the model at
    fault, their `ModelError` is raised.
    """
    model = prepare(model, seed=seed, until=until)
    makers = {name: kernel_maker(spec, model, native=native) for name, spec in named_kernels(kernels).items()}
    return judge(model, makers, replication, native=native, cost=cost, audit=audit, timeout=timeout)


def judge(
    model: Model,
    makers: Mapping[str, Callable[[], Kernel]],
    replication: int = 0,
    *,
    native: bool,
    audit: bool,
    timeout: float | None,
    cost: bool = False,
    brief: bool = False,
    most: float = math.inf,
) -> Verdict:
    """`compare` on a prepared model. A `brief` verdict passes or fails alike, but comes sooner.

    It has no statistics, and of kernels that must be identical only the first is audited. Native
    kernels are only audited. A kernel that writes more than `most` records raises `TooLong`.
    """
    costs: dict[str, Any] = {}
    if cost:
        makers = {name: _metering(make, name, costs) for name, make in makers.items()}
    lanes = [KernelLane(name, make, model, replication, timeout, most) for name, make in makers.items()]
    built_in = [lane for lane in lanes if is_built_in(lane.name)]
    auditors: dict[KernelLane, Auditor] = {}
    for lane in lanes:
        lane.yardsticks = built_in
        if audit and not (brief and auditors and not native):
            auditors[lane] = Auditor(model, native=native, replication=replication)
            lane.sinks.append(auditors[lane])
    try:
        grading = grade(lanes, Names.of(model), None if brief else model, follow=not (brief and native))
    finally:
        for lane in lanes:
            lane.close()
    refusals = [lane.refusal for lane in lanes if lane.refusal is not None]
    # Kernels may get a record or two further into the failing step, so only a conflict counts against them.
    conflict = any(pair.difference and all(pair.difference.records.values()) for pair in grading.pairs)
    if len(refusals) == len(lanes) and (native or (not conflict and len({r.path for r in refusals}) == 1)):
        raise refusals[0]

    runs = {}
    for lane in lanes:
        stats, counted = grading.stats.get(lane.name), costs.get(lane.name)
        runs[lane.name] = KernelRun(
            lane.records,
            lane.seconds,
            stats and {"model": model.name, "seed": model.seed, **stats},
            lane.failure,
            counted and asdict(counted),
            tuple(map(str, auditors[lane].finish())) if lane in auditors and not lane.refusal else None,
            lane.cause,
        )
    return Verdict(model.name, runs, grading.pairs, grading.first_difference, native, model.seed)


def named_kernels(kernels: Iterable[KernelSpec] | str) -> dict[str, KernelSpec]:
    """The kernels to compare, under distinct names. `event` joins them if none is built in.

    Otherwise, outside kernels that all stopped early, or all wrote nothing, would agree.
    """
    if isinstance(kernels, str):
        kernels = [name.strip() for name in kernels.split(",") if name.strip()]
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


def _metering(make: Callable[[], Kernel], name: str, costs: dict[str, Any]) -> Callable[[], Kernel]:
    from worldviews.harness.compare.cost import metered

    def make_metered() -> Kernel:
        kernel = make()
        costs[name] = metered(kernel)
        return kernel

    return make_metered
