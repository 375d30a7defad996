"""Records golden files: checks that each trajectory is sound, digests it, and writes the pins."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value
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
from worldviews.harness.golden.digests import Checkpoint, Digests, by_name, make_steady, maths_digest
from worldviews.harness.golden.file import Pin, check_replaceable, write_pins
from worldviews.harness.waivers import Grade, Waivers, Words
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, needs_outside_code, takes_native
from worldviews.model import Model
from worldviews.programs import AnyModel, Programs
from worldviews.rules.records import EVENTS
from worldviews.runner import prepare_runnable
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
    several: Any = models
    if isinstance(models, Model | str) or not isinstance(models, Iterable):
        several = [models]
    prepared = [prepare_runnable(model) for model in several]
    if not prepared:
        raise bad_value([], "is empty; name at least one model", "models")
    # If there are models, `kernel` runs them, and every program is pinned. Otherwise it may name a program.
    has_models = any(isinstance(model, Model) for model in prepared)
    waivers = Waivers.of(find_kernel(kernel if has_models else "event"), **asked)
    check_writable(path)
    check_replaceable(path)
    pins = []
    unlogged: set[str] = set()
    for model in prepared:
        if isinstance(model, Model):
            pin, lacked = _pin_model(model, kernel, waivers, native, timeout)
            pins.append(pin)
            unlogged.update(lacked)
        elif native or Waivers.of(**asked):
            raise ModelError(
                "a program is pinned as it is; leave out native and all waivers", file=model.file
            )
        else:
            names_a_program = not has_models and kernel != "event"
            names = [kernel] if names_a_program else model.programs
            pins += [_pin_program(model.only(name), timeout) for name in names]
    write_pins(pins, path)
    unaudited = {}
    if unlogged:
        unaudited[kernel_name(kernel)] = tuple(sorted(unlogged, key=EVENTS.index))
    return Recording(sum(pin.exact[-1].records for pin in pins), waivers, unaudited)


def _pin_model(
    model: Model, kernel: KernelSpec, waivers: Waivers, native: bool, timeout: float | None
) -> tuple[Pin, tuple[str, ...]]:
    """The pin, and the kinds of record for lack of which the kernel could not be audited."""
    outside = kernel_name(kernel) if needs_outside_code(kernel) else None
    blank = Pin(model, [], maths_digest(model), waived=waivers, native=native, kernel=outside)
    unlogged = _check_sound(blank, kernel, timeout) if waivers or outside else ()
    pin = _with_checkpoints(blank, kernel, timeout)
    if waivers and outside and not native:
        # A later waiver compares with `event`, so the file must be able to tell that it has not changed.
        of_event = _with_checkpoints(blank, "event", timeout)
        ends = [of_event.exact[-1]]
        if of_event.steady:
            ends.append(of_event.steady[-1])
        pin = replace(pin, rules=ends)
    return pin, unlogged


def _pin_program(program: Programs, timeout: float | None) -> Pin:
    name = program.choose("event")
    pin = _with_checkpoints(Pin(program, []), name, timeout)
    if not pin.exact[-1].records:
        raise ModelError(f"{name} writes no records to pin; call log.record", file=program.file)
    return pin


def _check_sound(pin: Pin, kernel: KernelSpec, timeout: float | None) -> tuple[str, ...]:
    """Refuse a broken trajectory, which once pinned would pass every later check.

    The result is the kinds of record for lack of which it could not be audited.
    """
    verdict = compare_with_event(pin, kernel, pin.waived, timeout)
    _, run = verdict.kernels.values()  # the first is that of `event`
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
    raise bad_value(kernel_name(kernel), problem, "kernel")


def compare_with_event(pin: Pin, kernel: KernelSpec, waivers: Waivers, timeout: float | None) -> Verdict:
    """`kernel` compared with `event` and audited, under these `waivers` and no others."""
    accept = waivers.accept
    if pin.native and not waivers.any_order:  # a native order is by its nature another order
        accept = Grade.SAME_STATES
    asked = vars(waivers) | {"accept": accept}
    comparison = Comparison.of(["event", kernel], asked, native=pin.native, audit=True, timeout=timeout)
    return comparison.run(pin.model)


def _with_checkpoints(pin: Pin, kernel: KernelSpec, timeout: float | None) -> Pin:
    """`pin` with its checkpoints, and with the figures that a program returns."""

    def run(*, steady_draws: bool) -> tuple[list[Checkpoint], Trajectory]:
        checkpoints, trajectory = digest_run(pin, kernel, None, timeout, steady_draws=steady_draws)
        if trajectory.refusal:
            raise trajectory.refusal
        if trajectory.failure:
            raise bad_value(kernel_name(kernel), f"on {pin.model.name} it {trajectory.failure}", "kernel")
        return checkpoints, trajectory

    exact, trajectory = run(steady_draws=False)
    steady = None
    if pin.maths:
        steady, _ = run(steady_draws=True)
    returned = trajectory.report().stats
    return replace(pin, exact=exact, steady=steady, statistics=returned["statistics"] if returned else None)


def digest_run(
    pin: Pin,
    kernel: KernelSpec,
    pinned: list[Checkpoint] | None,
    timeout: float | None,
    *,
    steady_draws: bool,
) -> tuple[list[Checkpoint], Trajectory]:
    """Digest what the waivers of `pin` leave of a run. It stops once it differs from the `pinned` one."""
    model = pin.model
    name = kernel_name(kernel)
    trajectory: Trajectory
    if isinstance(model, Programs):
        trajectory = ProgramTrajectory(model.choose("event"), model, timeout=timeout)
    else:
        make = kernel_maker(kernel, model, native=pin.native and takes_native(kernel))
        adjust = make_steady if steady_draws else None
        trajectory = KernelTrajectory(name, make, model, timeout=timeout, waivers=pin.waived, adjust=adjust)
    counts = [point.records for point in pinned if point.records] if pinned else None
    digests = Digests(counts)
    with open_trajectories({name: lambda: trajectory}, model.until):
        for records in judged_chunks(trajectory, Names.of(model), pin.waived):
            digests(by_name(records, model.names) if isinstance(model, Programs) else records)
            if pinned and digests.differs_from(pinned):
                break
    return digests.checkpoints(), trajectory
