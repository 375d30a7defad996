"""Runs one model on several kernels, on common random numbers, and gives the verdict."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.grading import Grading, grade
from worldviews.harness.compare.lanes import KernelLane, guard_against_runaways
from worldviews.harness.compare.verdict import KernelRun, Verdict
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
    costs: dict[str, Any] = {}
    if cost:
        makers = {name: _metering(make, name, costs) for name, make in makers.items()}
    lanes = [KernelLane(name, make, model, replication, timeout) for name, make in makers.items()]
    guard_against_runaways(lanes)
    auditors = {}
    if audit:
        from worldviews.harness.audit import Auditor

        for lane in lanes:
            auditors[lane.name] = Auditor(model, native=native, replication=replication)
            lane.sinks.append(auditors[lane.name])
    try:
        grading = grade(lanes, Names.of(model), model)
    finally:
        for lane in lanes:
            lane.close()
    _raise_shared_refusal(lanes, grading, native)

    runs = {}
    for lane in lanes:
        stats, counted = grading.stats[lane.name], costs.get(lane.name)
        runs[lane.name] = KernelRun(
            lane.records,
            lane.seconds,
            stats and {"model": model.name, "seed": model.seed, **stats},
            lane.failure,
            counted and asdict(counted),
            tuple(map(str, auditors[lane.name].finish())) if audit and not lane.refusal else None,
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


def _raise_shared_refusal(lanes: list[KernelLane], grading: Grading, native: bool) -> None:
    refusals = [lane.refusal for lane in lanes if lane.refusal is not None]
    if len(refusals) < len(lanes):
        return
    # Kernels may get a record or two further into the failing step, so only a conflict counts against them.
    conflict = any(pair.difference and all(pair.difference.records.values()) for pair in grading.pairs)
    if native or (not conflict and len({refusal.path for refusal in refusals}) == 1):
        raise refusals[0]
