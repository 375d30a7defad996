"""Checks today's trajectories against a golden file.

Each pinned model runs again, and its checkpoints are compared with those in the file. Two things can excuse
a change: a maths library that rounds differently, and waivers under which the kernel agrees with `event`.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import zip_longest
from typing import Any

from worldviews.errors import ModelError, key_path, quote_value
from worldviews.harness.compare.figures import moved
from worldviews.harness.compare.program_comparison import shared_figures
from worldviews.harness.compare.trajectories import TIMEOUT, Trajectory, checked_timeout
from worldviews.harness.compare.verdict import Cause, Verdict, finding_tables, unaudited_clause
from worldviews.harness.golden.digests import Checkpoint, maths_digest
from worldviews.harness.golden.file import Pin, PinnedProgram, read_pins
from worldviews.harness.golden.pinning import compare_with_event, digest_run
from worldviews.harness.waivers import NO_WAIVERS, Waivers, Words
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, is_built_in
from worldviews.programs import AnyModel, Programs, programs_of
from worldviews.rules.records import EVENTS
from worldviews.stats.returned import returned_statistics
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_exact

_LAST_BITS = "this machine's maths library rounds differently; on draws cut to 24 bits the run is identical"


class _DefaultKernel(str):
    """The default kernel, which is `event`, but can be told from an `event` that the caller has named."""


DEFAULT_KERNEL = _DefaultKernel("event")


@dataclass(frozen=True)
class Change:
    """Where a trajectory first differs: in these records, counted from 1, and so between these times.

    The ends are `None` if it goes on after the pinned one has ended.
    """

    first_record: int
    last_record: int | None
    start: float
    end: float | None

    def __str__(self) -> str:
        if self.last_record is None or self.end is None:
            return f"goes on after its last pinned record, at time {format_exact(self.start)}"
        if self.first_record == self.last_record:
            return f"first differs in record {self.first_record:,}, pinned at time {format_exact(self.end)}"
        times = f"between times {self.start:.8g} and {self.end:.8g}"
        return f"first differs {times}, in records {self.first_record:,} to {self.last_record:,}"


@dataclass(frozen=True)
class PinCheck:
    """One model's `status`: `same`, `last_bits`, `waived` or `changed`. `records` is how many were pinned."""

    model: str
    records: int
    status: str
    change: Change | None = None
    note: str = ""
    waived: Waivers = NO_WAIVERS


@dataclass(frozen=True, repr=False)
class GoldenCheck(Displayed):
    """The outcome of `check_golden`. It is true if it `passed`."""

    file: str
    kernel: str
    models: tuple[PinCheck, ...]
    verdict: Verdict | None = None
    """The comparison with `event` on the first model that changed, if the kernel fails that too."""

    @property
    def passed(self) -> bool:
        """Whether nothing has changed but the last bits of the maths library, or what was waived."""
        return all(model.status != "changed" for model in self.models)

    def to_dict(self) -> dict[str, Any]:
        """What `golden check --json` prints."""
        models = [asdict(model) | {"waived": model.waived.to_dict()} for model in self.models]
        verdict = None if self.verdict is None else self.verdict.to_dict()
        return vars(self) | {"passed": self.passed, "models": models, "verdict": verdict}

    def tables(self) -> list[Block]:
        changed = sum(model.status == "changed" for model in self.models)
        rows = [[one.model, one.status.replace("_", " "), one.records, one.note] for one in self.models]
        result = "FAILED" if changed else "passed"
        how_many = f"{changed:,} of the {len(rows):,} trajectories"
        blocks: list[Block] = [f"{result}: {how_many} in {self.file} changed on {self.kernel}."]
        distinct_waivers = dict.fromkeys(one.waived for one in self.models)
        blocks += [f"Waived: {waivers}." for waivers in distinct_waivers if waivers]
        blocks.append(Grid("", ["model", "status", "records", "note"], rows, labels=2, notes=1))
        if self.verdict is not None:
            blocks += finding_tables(self.verdict)
        return blocks

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<GoldenCheck of {self.file!r}: {'passed' if self.passed else 'failed'}>"


def check_golden(
    path: StrPath,
    *,
    kernel: KernelSpec = DEFAULT_KERNEL,
    timeout: float | None = TIMEOUT,
    accept: str | None = None,
    tolerance: float | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
    programs: "AnyModel | Iterable[AnyModel]" = (),
) -> GoldenCheck:
    """Run the models of a golden file again, and say which trajectories have changed, and from when.

    If an outside kernel made the pins, `kernel` must be given.

    With `accept`, `tolerance`, `events` or `ignore`, a trajectory that has changed is `waived` if it passes
    `compare` against `event`, whose own has not changed. They add to the waivers of the kernel and the file.
    Those count by themselves too, except against an order that an outside kernel has pinned as its own.

    A golden file holds no code. Pinned programs are looked for in `programs`: `.py` files, or the programs.
    """
    pins = read_pins(path)
    timeout = checked_timeout(timeout)
    pinned_by = next((pin.kernel for pin in pins if pin.kernel), None)
    if pinned_by and kernel is DEFAULT_KERNEL:
        problem = f"was pinned by the outside kernel {pinned_by}, and holds no code; name that with --kernel"
        raise ModelError(problem, file=os.fspath(path))
    models = [pin.model for pin in pins if not isinstance(pin.model, PinnedProgram)]
    model_kernel: KernelSpec
    program: KernelSpec
    if models:  # `kernel` runs the models, and any programs run as they were pinned
        model_kernel, program = kernel, "event"
    else:  # `kernel` may name a program to stand in for those that were pinned
        model_kernel, program = "event", kernel
    pins = _with_programs(pins, programs, program)
    stands_in = program != "event"

    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    declared = Waivers.of(find_kernel(model_kernel))
    declared.but(**asked).check_events(EVENTS)
    # A kernel that is missing, or does not support a model, is refused here so as not to count as a change.
    for model in models:
        kernel_maker(kernel, model)
    _check_applicable(NO_WAIVERS.but(**asked), pins, kernel, os.fspath(path))

    checks = []
    explanation = None
    for pin in pins:
        if isinstance(pin.model, Programs):
            checks.append(_check_program(pin, timeout, stands_in))
            continue
        waivers = pin.waived.but(**declared.to_dict()).but(**asked)
        check = _check_model(pin, kernel, waivers, asked, timeout)
        checks.append(check)
        if explanation is None and _event_may_explain(check, pin, kernel):
            verdict = _verdict_against_event(pin, kernel, waivers, timeout)
            explanation = None if verdict is None or verdict.passed else verdict
    runner = kernel_name(kernel) if models or stands_in else "their programs"
    return GoldenCheck(os.fspath(path), runner, tuple(checks), explanation)


def _event_may_explain(check: PinCheck, pin: Pin, kernel: KernelSpec) -> bool:
    """Whether a comparison with `event` could show the records of a change, which digests cannot."""
    return check.status == "changed" and check.change is not None and not pin.native and kernel != "event"


def _check_applicable(asked: Waivers, pins: list[Pin], kernel: KernelSpec, file: str) -> None:
    """Refuse waivers that could have no effect on the outcome."""
    for pin in pins:
        unpinned = ", ".join(event for event in asked.events or () if not pin.waived.judges(event))
        if unpinned:
            problem = f"pins no {unpinned} records of {pin.model.name} to judge; record it again with them"
            raise ModelError(problem, file=file)
    obstacles = [_obstacle_to_waivers(pin, kernel) for pin in pins]
    if asked and all(obstacles):
        raise ModelError(f"cannot be checked with {' '.join(asked.flags())}, since {obstacles[0]}", file=file)


def _obstacle_to_waivers(pin: Pin, kernel: KernelSpec) -> str | None:
    """Why no waiver can apply to this pin, if so.

    A file holds only digests, so a waiver can work only through a comparison with `event`.
    """
    if isinstance(pin.model, Programs):
        return "a program is pinned as it is"
    if pin.native:
        return "a native order is pinned as it is"
    if not _has_own_order(pin) and find_kernel(kernel) is find_kernel("event"):
        return "waivers excuse only another kernel against event; name one with --kernel"
    return None


def _check_model(
    pin: Pin, kernel: KernelSpec, waivers: Waivers, asked: Mapping[str, Any], timeout: float | None
) -> PinCheck:
    """Check a model's digests and, if they have changed, whether waivers excuse the change.

    `waivers` are all those of the file, the kernel and the caller, and `asked` the caller's alone.
    """
    check = replace(_check_digests(pin, kernel, timeout), waived=_left_out_of_digests(pin))
    if check.status != "changed":
        return check

    if _may_waive(pin, kernel, waivers, asked):
        # Digests cannot be compared under waivers. So `event` must still give what was pinned, and the kernel
        # must agree with `event` under the waivers.
        if not _event_is_unchanged(pin, timeout):
            return replace(check, note=f"{check.note}; event has changed too, which no waiver excuses")
        check = replace(check, waived=waivers)
        verdict = _verdict_against_event(pin, kernel, waivers, timeout)
        if verdict is not None and verdict.passed:
            note = f"{check.note}; its grade is {verdict.grade}{unaudited_clause(verdict.unaudited)}"
            return replace(check, status="waived", note=note)

    if _has_own_order(pin) and is_built_in(kernel):
        return replace(check, note=f"{check.note}; an outside kernel pinned it, so name that with --kernel")
    return check


def _left_out_of_digests(pin: Pin) -> Waivers:
    """The waivers that the digests already allow for, since what they hide was never hashed."""
    return Waivers(events=pin.waived.events, ignore=pin.waived.ignore)


def _has_own_order(pin: Pin) -> bool:
    """Whether the pinned trajectory is an outside kernel's own, in place of the one that `event` gives."""
    return bool(pin.rules)


def _may_waive(pin: Pin, kernel: KernelSpec, waivers: Waivers, asked: Mapping[str, Any]) -> bool:
    """Whether there are waivers that could excuse a change in the digests of `pin`."""
    if _obstacle_to_waivers(pin, kernel):
        return False
    if _has_own_order(pin) or pin.kernel:
        # An outside kernel was pinned so that a change in its order shows. Only the caller can waive that.
        return bool(NO_WAIVERS.but(**asked))
    return waivers != _left_out_of_digests(pin)


def _check_program(pin: Pin, timeout: float | None, stands_in: bool) -> PinCheck:
    """A program that `stands_in` for the pinned one need not return all its statistics."""
    checkpoints, trajectory = digest_run(pin, "event", pin.exact, timeout, steady_draws=False)
    check = _judge_run(pin, pin.exact, checkpoints, trajectory)
    returned = trajectory.report().stats
    if check.status == "same" and pin.statistics and returned:
        change = _changed_figure(pin.statistics, returned, all_needed=not stands_in)
        if change:
            check = replace(check, status="changed", note=f"has the same records, but {change}")
    return replace(check, model=f"{check.model}: {pin.model.choose('event')}")


def _changed_figure(pinned: Mapping[str, Any], run: Mapping[str, Any], *, all_needed: bool) -> str | None:
    """The first figure of the `pinned` statistics that has changed in the summary of a `run`, in words."""
    before = {**run, "statistics": pinned}
    changes = moved(shared_figures(before, run, 0.0), shared_figures(run, before, 0.0))
    if changes:
        path, (then, now) = next(iter(changes.items()))
        return f"{path} was {quote_value(then)} and is now {quote_value(now)}"
    returned = dict(returned_statistics(run["statistics"]))
    missing = [path for path, _ in returned_statistics(pinned) if path not in returned]
    return f"no longer returns {key_path(missing[0])}" if missing and all_needed else None


def _with_programs(pins: list[Pin], programs: Any, kernel: KernelSpec) -> list[Pin]:
    """`pins`, with each pinned program found among the given `programs`."""
    several = programs if isinstance(programs, Iterable) and not isinstance(programs, str) else [programs]
    if several and not any(isinstance(pin.model, PinnedProgram) for pin in pins):
        raise ModelError("the golden file pins no programs, and holds its models itself; name it alone")
    given = list(map(programs_of, several))
    found = []
    for pin in pins:
        if isinstance(pin.model, PinnedProgram):
            found.append(replace(pin, model=pin.model.found_in(given, kernel)))
        else:
            found.append(pin)
    return found


def _verdict_against_event(
    pin: Pin, kernel: KernelSpec, waivers: Waivers, timeout: float | None
) -> Verdict | None:
    try:
        return compare_with_event(pin, kernel, waivers, timeout)
    except ModelError:  # the pin's own check has reported this refusal
        return None


def _event_is_unchanged(pin: Pin, timeout: float | None) -> bool:
    """Whether `event` still gives the trajectory that the pinned one was, or was compared with."""
    if pin.rules:
        exact_end, *steady_end = pin.rules
        pin = replace(pin, exact=[exact_end], steady=steady_end or None)
    return _check_digests(pin, "event", timeout).status != "changed"


def _check_digests(pin: Pin, kernel: KernelSpec, timeout: float | None) -> PinCheck:
    """Check the exact run and, if that has changed and so has the maths library, the steady run."""
    check = _run(pin, kernel, pin.exact, timeout)
    if check.change and pin.steady is not None and maths_digest(pin.model) != pin.maths:
        second = _run(pin, kernel, pin.steady, timeout)
        return replace(check, status="last_bits", note=_LAST_BITS) if second.status == "same" else second
    return check


def _run(pin: Pin, kernel: KernelSpec, pinned: list[Checkpoint], timeout: float | None) -> PinCheck:
    checkpoints, trajectory = digest_run(pin, kernel, pinned, timeout, steady_draws=pinned is pin.steady)
    return _judge_run(pin, pinned, checkpoints, trajectory)


def _judge_run(
    pin: Pin, pinned: list[Checkpoint], checkpoints: list[Checkpoint], trajectory: Trajectory
) -> PinCheck:
    """Compare the `checkpoints` of a finished run with the `pinned` ones."""
    result = PinCheck(pin.model.name, pin.exact[-1].records, "changed")
    if trajectory.refusal:
        return replace(result, note=f"is now refused: {trajectory.refusal}")
    change = _first_change(pinned, checkpoints)
    # For these two failures, the place of the change says more than the failure does.
    is_located = change is not None and trajectory.cause in (Cause.BACK_IN_TIME, Cause.OVERRAN)
    if trajectory.failure and not is_located:
        return replace(result, note=f"the kernel {trajectory.failure}")
    return replace(result, change=change, note=str(change)) if change else replace(result, status="same")


def _first_change(pinned: list[Checkpoint], checkpoints: list[Checkpoint]) -> Change | None:
    agreed = Checkpoint(0, 0.0, "")
    for then, now in zip_longest(pinned, checkpoints):
        if then != now:
            if then is None or not then.records:
                return Change(agreed.records + 1, None, agreed.time, None)
            return Change(agreed.records + 1, then.records, agreed.time, then.time)
        agreed = then
    return None
