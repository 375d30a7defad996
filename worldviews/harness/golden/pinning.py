"""Records golden files."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from worldviews.errors import refuse
from worldviews.harness.compare.comparing import compare, open_lanes
from worldviews.harness.compare.explain import headline
from worldviews.harness.compare.grading import judged_chunks
from worldviews.harness.compare.running import TIMEOUT, KernelLane
from worldviews.harness.compare.verdict import Verdict
from worldviews.harness.golden.digests import Checkpoint, Digests, maths_digest, steady
from worldviews.harness.golden.file import Pin, check_replaceable, write_pins
from worldviews.harness.waivers import Waivers, Words
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, is_built_in, takes_native
from worldviews.model import Model
from worldviews.runner import prepare
from worldviews.support.files import StrPath, check_writable
from worldviews.trace.records import Names


def record_golden(
    models: Iterable[Model | StrPath] | Model | StrPath,
    path: StrPath,
    *,
    kernel: KernelSpec = "event",
    native: bool = False,
    timeout: float | None = TIMEOUT,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> int:
    """Pin the trajectories of `models` in a file that holds the models too. Returns the count of records.

    An outside kernel must first pass `compare` and the audit, for which `accept`, `tolerance`, `events` and
    `ignore` ask less. With `native`, the audit is enough. What is pinned is the kernel's own order and times.
    """
    several = [models] if isinstance(models, Model | str | os.PathLike) else models
    prepared = [prepare(model) for model in several]
    if not prepared:
        raise refuse([], "is empty; name at least one model", "models")
    waivers = Waivers.of(
        find_kernel(kernel), accept=accept, tolerance=tolerance, events=events, ignore=ignore
    )
    check_writable(path)
    check_replaceable(path)
    pins = []
    for model in prepared:
        blank = Pin(model, [], maths_digest(model), waived=waivers, native=native)
        if waivers or not is_built_in(kernel):
            _check_sound(blank, kernel, timeout)
        pins.append(_filled(blank, kernel, timeout))
        if waivers and not native and not is_built_in(kernel):
            rules = _filled(blank, "event", timeout)
            pins[-1] = replace(pins[-1], rules=[rules.exact[-1], *(rules.steady or ())[-1:]])
    write_pins(pins, path)
    return sum(pin.exact[-1].records for pin in pins)


def _check_sound(pin: Pin, kernel: KernelSpec, timeout: float | None) -> None:
    """A pinned trajectory passes every later check, so a broken one must not be pinned."""
    verdict = against_the_rules(pin, kernel, pin.waived, timeout)
    run = list(verdict.kernels.values())[-1]
    if run.failure:
        fault = run.failure
    elif run.violations:
        fault = f"breaks the rules: {run.violations[0]}"
    elif verdict.unchecked or (pin.native and run.unaudited):
        fault = f"cannot be checked, since {verdict.unchecked or run.unaudited}"
    elif not verdict.accepted and not pin.native:
        fault = f"does not pass: {headline(verdict).rstrip('.')}"
    else:
        return
    problem = f"on {pin.model.name} it {fault}; mend it before pinning it, with the help of compare"
    raise refuse(kernel_name(kernel), problem, "kernel")


def against_the_rules(pin: Pin, kernel: KernelSpec, waivers: Waivers, timeout: float | None) -> Verdict:
    """`kernel` compared with `event` and audited, under these `waivers` and no others."""
    accept = "same_states" if pin.native and not waivers.any_order else waivers.accept
    options: dict[str, Any] = vars(waivers) | {"accept": accept, "native": pin.native, "timeout": timeout}
    return compare(pin.model, ["event", kernel], audit=True, **options)


def _filled(pin: Pin, kernel: KernelSpec, timeout: float | None) -> Pin:
    def run(*, steady_draws: bool) -> list[Checkpoint]:
        checkpoints, lane = digested(pin, kernel, None, timeout, steady_draws=steady_draws)
        if lane.failure:
            raise lane.refusal or refuse(
                kernel_name(kernel), f"on {pin.model.name} it {lane.failure}", "kernel"
            )
        return checkpoints

    return replace(pin, exact=run(steady_draws=False), steady=run(steady_draws=True) if pin.maths else None)


def digested(
    pin: Pin,
    kernel: KernelSpec,
    pinned: list[Checkpoint] | None,
    timeout: float | None,
    *,
    steady_draws: bool,
) -> tuple[list[Checkpoint], KernelLane]:
    """Digest what the waivers of `pin` leave of a run. It stops once it has left the `pinned` one."""
    model, name = pin.model, kernel_name(kernel)
    make = kernel_maker(kernel, model, native=pin.native and takes_native(kernel))
    adjust = steady if steady_draws else None
    lane = KernelLane(name, make, model, timeout=timeout, waivers=pin.waived, adjust=adjust)
    digests = Digests([point.records for point in pinned if point.records] if pinned else None)
    with open_lanes({name: lambda: lane}, model.until):
        for records in judged_chunks(lane, Names.of(model), pin.waived):
            digests(records)
            if pinned and digests.has_left(pinned):
                break
    return digests.checkpoints(), lane
