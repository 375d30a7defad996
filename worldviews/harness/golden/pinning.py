"""Records golden files."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.compare.grading import judged_chunks
from worldviews.harness.compare.program_comparison import ProgramTrajectory
from worldviews.harness.compare.trajectories import (
    TIMEOUT,
    KernelTrajectory,
    Trajectory,
    checked_timeout,
    open_trajectories,
)
from worldviews.harness.compare.verdict import Verdict, headline, unaudited_lines
from worldviews.harness.golden.digests import Checkpoint, Digests, maths_digest, steady
from worldviews.harness.golden.file import Pin, by_name, check_replaceable, write_pins
from worldviews.harness.waivers import Waivers, Words
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, needs_outside_code, takes_native
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules.records import EVENTS
from worldviews.runner import runnable
from worldviews.support.files import StrPath, check_writable
from worldviews.trace.records import Names


def record_golden(
    models: "Iterable[AnyModel] | AnyModel",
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
    If it logs too little for the audit, a warning says so, and says what to log.

    Of programs, each is pinned, or the one that `kernel` names. The file holds their settings and the figures
    that they return, but no code.
    """
    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    recording = pin_models(models, path, kernel, native, timeout, asked)
    for line in unaudited_lines(recording.unaudited):
        warnings.warn(line, stacklevel=2)
    return recording.records


class Recording(NamedTuple):
    """What has been pinned."""

    records: int
    waived: Waivers
    unaudited: Mapping[str, tuple[str, ...]]
    """If the kernel could not be audited: its name, and the kinds of record that the auditor lacked."""


def pin_models(
    models: "Iterable[AnyModel] | AnyModel",
    path: StrPath,
    kernel: KernelSpec,
    native: bool,
    timeout: float | None,
    asked: Mapping[str, Any],
) -> Recording:
    """The work of `record_golden`. `asked` has the waivers, with `None` for those that were not given."""
    timeout = checked_timeout(timeout)
    several: Any = (
        models if isinstance(models, Iterable) and not isinstance(models, Model | str) else [models]
    )
    prepared = [runnable(model) for model in several]
    if not prepared:
        raise refuse([], "is empty; name at least one model", "models")
    # Beside models, `kernel` is theirs, and every program is pinned.
    has_models = any(isinstance(model, Model) for model in prepared)
    waivers = Waivers.of(find_kernel(kernel if has_models else "event"), **asked)
    check_writable(path)
    check_replaceable(path)
    pins = []
    unlogged: set[str] = set()
    for model in prepared:
        if isinstance(model, Model):
            pin, lacked = _of_model(model, kernel, waivers, native, timeout)
            pins.append(pin)
            unlogged.update(lacked)
        elif native or Waivers.of(**asked):
            raise ModelError(
                "a program is pinned as it is; leave out native and all waivers", file=model.file
            )
        else:
            names = model.programs if has_models or kernel == "event" else [kernel]
            pins += [_of_program(model.only(name), timeout) for name in names]
    write_pins(pins, path)
    unaudited = {kernel_name(kernel): tuple(sorted(unlogged, key=EVENTS.index))} if unlogged else {}
    return Recording(sum(pin.exact[-1].records for pin in pins), waivers, unaudited)


def _of_model(
    model: Model, kernel: KernelSpec, waivers: Waivers, native: bool, timeout: float | None
) -> tuple[Pin, tuple[str, ...]]:
    """The pin, and the kinds of record for lack of which the kernel could not be audited."""
    outside = kernel_name(kernel) if needs_outside_code(kernel) else None
    blank = Pin(model, [], maths_digest(model), waived=waivers, native=native, kernel=outside)
    unlogged = _check_sound(blank, kernel, timeout) if waivers or outside else ()
    pin = _filled(blank, kernel, timeout)
    if waivers and outside and not native:
        rules = _filled(blank, "event", timeout)
        pin = replace(pin, rules=[rules.exact[-1], *(rules.steady or ())[-1:]])
    return pin, unlogged


def _of_program(program: Programs, timeout: float | None) -> Pin:
    pin = _filled(Pin(program, []), name := program.choose("event"), timeout)
    if not pin.exact[-1].records:
        raise ModelError(f"{name} writes no records to pin; call log.record", file=program.file)
    return pin


def _check_sound(pin: Pin, kernel: KernelSpec, timeout: float | None) -> tuple[str, ...]:
    """Refuse a broken trajectory, which once pinned would pass every later check.

    The result is the kinds of record for lack of which it could not be audited.
    """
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
        return run.unlogged
    problem = f"on {pin.model.name} it {fault}; mend it before pinning it, with the help of compare"
    raise refuse(kernel_name(kernel), problem, "kernel")


def against_the_rules(pin: Pin, kernel: KernelSpec, waivers: Waivers, timeout: float | None) -> Verdict:
    """`kernel` compared with `event` and audited, under these `waivers` and no others."""
    accept = "same_states" if pin.native and not waivers.any_order else waivers.accept
    asked = vars(waivers) | {"accept": accept}
    return Comparison.of(["event", kernel], asked, native=pin.native, audit=True, timeout=timeout).run(
        pin.model
    )


def _filled(pin: Pin, kernel: KernelSpec, timeout: float | None) -> Pin:
    """`pin` with its checkpoints, and with the figures that a program returns."""

    def run(*, steady_draws: bool) -> tuple[list[Checkpoint], Trajectory]:
        checkpoints, trajectory = digested(pin, kernel, None, timeout, steady_draws=steady_draws)
        if trajectory.refusal:
            raise trajectory.refusal
        if trajectory.failure:
            raise refuse(kernel_name(kernel), f"on {pin.model.name} it {trajectory.failure}", "kernel")
        return checkpoints, trajectory

    exact, trajectory = run(steady_draws=False)
    second = run(steady_draws=True)[0] if pin.maths else None
    returned = trajectory.report().stats
    return replace(pin, exact=exact, steady=second, statistics=returned["statistics"] if returned else None)


def digested(
    pin: Pin,
    kernel: KernelSpec,
    pinned: list[Checkpoint] | None,
    timeout: float | None,
    *,
    steady_draws: bool,
) -> tuple[list[Checkpoint], Trajectory]:
    """Digest what the waivers of `pin` leave of a run. It stops once it has left the `pinned` one."""
    model, name = pin.model, kernel_name(kernel)
    trajectory: Trajectory
    if isinstance(model, Programs):
        trajectory = ProgramTrajectory(model.choose("event"), model, timeout=timeout)
    else:
        make = kernel_maker(kernel, model, native=pin.native and takes_native(kernel))
        adjust = steady if steady_draws else None
        trajectory = KernelTrajectory(name, make, model, timeout=timeout, waivers=pin.waived, adjust=adjust)
    digests = Digests([point.records for point in pinned if point.records] if pinned else None)
    with open_trajectories({name: lambda: trajectory}, model.until):
        for records in judged_chunks(trajectory, Names.of(model), pin.waived):
            digests(by_name(records, model.names) if isinstance(model, Programs) else records)
            if pinned and digests.has_left(pinned):
                break
    return digests.checkpoints(), trajectory
