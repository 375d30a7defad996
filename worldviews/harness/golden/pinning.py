"""Records golden files, against which later runs can be checked.

To *pin* a trajectory is to store its model with *checkpoints*, which are hashes of its records up to certain
points. `record_golden` is the entry point. It takes models, which a kernel runs, and also *programs*, which
are models written in Python. `digest_run` makes one run and its checkpoints, and is used for checking too.

Our built-in kernel `event` is the default, and is trusted. An outside kernel is first compared with it and
*audited*, which checks its records against the rules, since a wrong trajectory, once pinned, would pass every
later check. *Waivers* are the differences from `event` that the user allows such a kernel, for example a
tolerance in its times.

A `Pin` has the checkpoints of an ordinary run under `exact`. Some draws depend on how the machine's maths
library rounds. For a model with such draws, `maths` identifies that rounding, and `steady` has the
checkpoints of a second run on *steady* draws, which are rounded so as to be the same on every machine.
"""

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
from worldviews.harness.golden.digests import (
    Checkpoint,
    Digests,
    make_steady,
    maths_digest,
    with_names_hashed,
)
from worldviews.harness.golden.file import Pin, check_replaceable, only_program_name, write_pins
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
    """Pin the trajectories of `models` in a file that holds the models too. Return the count of records.

    An outside kernel must first pass `compare` and the audit, which `accept`, `tolerance`, `events` and
    `ignore` relax. With `native`, the kernel orders simultaneous steps in its own way, and the audit is
    enough. What is pinned is the kernel's own order and times. If the kernel logs too little for the audit,
    a warning says what else to log.

    Given programs, it pins each of them, or only the one that `kernel` names. The file holds their settings
    and the statistics that they return, but no code.
    """
    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    recording = pin_models(models, path, kernel, native, timeout, asked)
    for line in unaudited_lines(recording.unaudited):
        warnings.warn(line, stacklevel=2)
    return recording.records


class Recording(NamedTuple):
    """A summary of what has been pinned."""

    records: int
    """The number of records in all the trajectories together."""
    waived: Waivers
    unaudited: Mapping[str, tuple[str, ...]]
    """If the kernel could not be audited: under its name, the kinds of record that the auditor lacked."""


def pin_models(
    models: "Iterable[AnyModel] | AnyModel",
    path: StrPath,
    kernel: KernelSpec,
    native: bool,
    timeout: float | None,
    asked: Mapping[str, Any],
) -> Recording:
    """Do the work of `record_golden`, and return the details that the command prints.

    `asked` has the caller's waivers by name, with `None` for those that were not given.
    """
    timeout = checked_timeout(timeout)
    loaded = _load_all(models)
    # If there are any models, `kernel` runs them. If there are only programs, it may name one of those.
    has_models = any(isinstance(model, Model) for model in loaded)
    names_a_program = not has_models and kernel != "event"
    # These are the waivers that the kernel declares, overridden by the caller's. `event` declares none.
    waivers = Waivers.of(find_kernel(kernel if has_models else "event"), **asked)
    check_writable(path)
    check_replaceable(path)

    pins = []
    unlogged: set[str] = set()
    for model in loaded:
        if isinstance(model, Model):
            pin, unlogged_here = _pin_model(model, kernel, waivers, native, timeout)
            pins.append(pin)
            unlogged.update(unlogged_here)
            continue
        # The kernel does not run programs, so only the caller's own waivers are a mistake here.
        if native or Waivers.of(**asked):
            problem = "a program is pinned as it is; leave out native and all waivers"
            raise ModelError(problem, file=model.file)
        program_names = [kernel] if names_a_program else model.programs
        pins += [_pin_program(model.only(name), timeout) for name in program_names]
    write_pins(pins, path)

    unaudited = {}
    if unlogged:
        unaudited[kernel_name(kernel)] = tuple(sorted(unlogged, key=EVENTS.index))
    return Recording(sum(pin.exact[-1].record_count for pin in pins), waivers, unaudited)


def _load_all(models: Any) -> list[Model | Programs]:
    """Load and check the argument `models`, which may be one model or several."""
    is_single = isinstance(models, Model | str) or not isinstance(models, Iterable)
    loaded = [prepare_runnable(model) for model in ([models] if is_single else models)]
    if not loaded:
        raise bad_value([], "is empty; name at least one model", "models")
    return loaded


def _pin_model(
    model: Model, kernel: KernelSpec, waivers: Waivers, native: bool, timeout: float | None
) -> tuple[Pin, tuple[str, ...]]:
    """Return the pin, and any kinds of record that the kernel would have to log in order to be audited."""
    outside_name = kernel_name(kernel) if needs_outside_code(kernel) else None
    blank = Pin(
        model, exact=[], maths=maths_digest(model), waived=waivers, native=native, kernel=outside_name
    )
    unlogged: tuple[str, ...] = ()
    if waivers or outside_name:
        unlogged = _compare_and_audit(blank, kernel, timeout)
    pin = _with_checkpoints(blank, kernel, timeout)
    if waivers and outside_name and not native:
        # A later check may excuse a change in this kernel because it still agrees with `event`. That check
        # must be able to tell that `event` itself has not changed, so its final checkpoints are stored too.
        event_pin = _with_checkpoints(blank, "event", timeout)
        final_checkpoints = [event_pin.exact[-1]]
        if event_pin.steady:
            final_checkpoints.append(event_pin.steady[-1])
        pin = replace(pin, rules=final_checkpoints)  # `event` gives the trajectory of the rules
    return pin, unlogged


def _pin_program(program: Programs, timeout: float | None) -> Pin:
    name = only_program_name(program)
    pin = _with_checkpoints(Pin(program, exact=[]), name, timeout)
    if pin.exact[-1].record_count == 0:
        raise ModelError(f"{name} writes no records to pin; call log.record", file=program.file)
    return pin


def _compare_and_audit(pin: Pin, kernel: KernelSpec, timeout: float | None) -> tuple[str, ...]:
    """Raise `ModelError` unless the kernel's trajectory is fit to be pinned.

    Return the kinds of record that the auditor needed and the kernel does not log, which are usually none.
    """
    verdict = compare_with_event(pin, kernel, pin.waived, timeout)
    _event_run, run = verdict.kernels.values()
    # `unchecked` says why the waivers left nothing to compare, and `unaudited` why the audit could not run.
    # A native order need not agree with `event`, so the audit is its only check, and must be able to run.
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
    """Compare `kernel` with `event` on the pin's model under `waivers`, and audit both."""
    # `accept` is the worst grade of agreement that passes, and is "identical" by default. A native order
    # need not be identical, so it gets the next grade, which allows `any_order` within an instant. The caller
    # ignores a native order's grade, but `Comparison` needs this waiver in order to run an outside kernel
    # that has no option `native` because it always keeps its own order.
    accept = waivers.accept
    if pin.native and not waivers.any_order:
        accept = Grade.SAME_STATES
    asked = vars(waivers) | {"accept": accept}
    comparison = Comparison.of(["event", kernel], asked, native=pin.native, audit=True, timeout=timeout)
    return comparison.run(pin.model)


def _with_checkpoints(pin: Pin, kernel: KernelSpec, timeout: float | None) -> Pin:
    """Run the pin's model. Return `pin` with its checkpoints, and with any statistics of a program."""

    def run(*, steady_draws: bool) -> tuple[list[Checkpoint], Trajectory]:
        checkpoints, trajectory = digest_run(
            pin, kernel, expected=None, timeout=timeout, steady_draws=steady_draws
        )
        if trajectory.refusal:  # the kernel has found the model at fault
            raise trajectory.refusal
        if trajectory.failure:
            raise bad_value(kernel_name(kernel), f"on {pin.model.name} it {trajectory.failure}", "kernel")
        return checkpoints, trajectory

    exact, trajectory = run(steady_draws=False)
    steady = None
    if pin.maths:  # the draws depend on this machine's maths library
        steady, _ = run(steady_draws=True)
    summary = trajectory.report().stats  # only a program has one here
    return replace(pin, exact=exact, steady=steady, statistics=summary["statistics"] if summary else None)


def digest_run(
    pin: Pin,
    kernel: KernelSpec,
    expected: list[Checkpoint] | None,
    timeout: float | None,
    *,
    steady_draws: bool,
) -> tuple[list[Checkpoint], Trajectory]:
    """Run the pin's model. Return its checkpoints, and the trajectory, which tells of any failure.

    Whatever the pin's waivers hide is left out of the checkpoints. When a run is checked, `expected` has the
    stored checkpoints. The new ones are then taken at the same places, and the run stops once one differs.
    """
    model = pin.model
    name = kernel_name(kernel)
    trajectory: Trajectory
    if isinstance(model, Programs):
        trajectory = ProgramTrajectory(only_program_name(model), model, timeout=timeout)
    else:
        trajectory = KernelTrajectory(
            name,
            kernel_maker(kernel, model, native=pin.native and takes_native(kernel)),
            model,
            timeout=timeout,
            waivers=pin.waived,
            adjust_draws=make_steady if steady_draws else None,
        )
    record_counts = None
    if expected:
        # An empty run has one checkpoint, after 0 records. `Digests` makes that one without being asked.
        record_counts = [checkpoint.record_count for checkpoint in expected if checkpoint.record_count]
    digests = Digests(record_counts)
    with open_trajectories({name: lambda: trajectory}, model.until):  # it shows progress, and closes the run
        for chunk in judged_chunks(trajectory, Names.of(model), pin.waived):
            # A model fixes the numbers that stand for names in its records, but a program does not.
            digests(with_names_hashed(chunk, model.names) if isinstance(model, Programs) else chunk)
            if expected and digests.differs_from(expected):
                break
    return digests.checkpoints(), trajectory
