"""Checks whether the models of a golden file still give the trajectories that were recorded in it.

The file has a *pin* for each trajectory: a model or a Python program, and *checkpoints*, which are hashes of
its records up to certain points. `check_golden` runs each pin again and compares the checkpoints with the
stored ones, `pin.exact`. If they differ, two things can excuse the change:

- This machine's maths library rounds differently. A pin that depends on the library also has the checkpoints
  of a *steady* run, whose draws are rounded to 24 bits. If that run is unchanged, the status is `last_bits`.
- The user gives *waivers*, such as a tolerance in the times. Hashes cannot be compared within a tolerance, so
  our built-in kernel `event` serves as a go-between. If `event` still gives its recorded trajectory, and the
  kernel agrees with `event` under the waivers, the status is `waived`.

An *outside kernel* is a simulator of the user's own, as opposed to one that is built in.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

from worldviews.errors import ModelError, key_path, quote_value
from worldviews.harness.compare.figures import differing_figures
from worldviews.harness.compare.program_comparison import shared_figures
from worldviews.harness.compare.trajectories import TIMEOUT, Trajectory, checked_timeout
from worldviews.harness.compare.verdict import Cause, Verdict, finding_tables, unaudited_clause
from worldviews.harness.golden.digests import Checkpoint, maths_digest
from worldviews.harness.golden.file import Pin, PinnedProgram, only_program_name, read_pins
from worldviews.harness.golden.pinning import compare_with_event, digest_run
from worldviews.harness.waivers import NO_WAIVERS, Waivers, Words
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import find_kernel, is_built_in
from worldviews.programs import AnyModel, Programs, programs_of
from worldviews.rules.records import EVENTS
from worldviews.stats.returned import returned_statistics
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_exact

_LAST_BITS_NOTE = (
    "this machine's maths library rounds differently; on draws cut to 24 bits the run is identical"
)


class _DefaultKernel(str):
    """The default of `kernel`. It equals "event", but `is` can tell it from an "event" that was passed."""


DEFAULT_KERNEL = _DefaultKernel("event")


@dataclass(frozen=True)
class Change:
    """The stretch between two checkpoints in which a trajectory first differs from its pin.

    It is given by record numbers, which count from 1, and by times. `last_record` and `end` are `None` if the
    trajectory differs only by going on after the pinned one has ended.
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
    """The result for one pin."""

    model: str
    records: int
    """How many records were pinned."""
    status: str
    """One of "same", "last_bits", "waived" and "changed"."""
    change: Change | None = None
    """Where the records first differ. It is `None` if they do not, or if the run failed."""
    note: str = ""
    waived: Waivers = NO_WAIVERS


@dataclass(frozen=True, repr=False)
class GoldenCheck(Displayed):
    """The result of `check_golden`. It is true if it `passed`."""

    file: str
    kernel: str
    models: tuple[PinCheck, ...]
    verdict: Verdict | None = None
    """The first failed comparison with `event` on a model that changed. It shows the records at fault."""

    @property
    def passed(self) -> bool:
        """Whether nothing has changed but the last bits of the maths library, or what was waived."""
        return all(check.status != "changed" for check in self.models)

    def to_dict(self) -> dict[str, Any]:
        """Return what `golden check --json` prints."""
        models = [asdict(check) | {"waived": check.waived.to_dict()} for check in self.models]
        verdict = None if self.verdict is None else self.verdict.to_dict()
        return vars(self) | {"passed": self.passed, "models": models, "verdict": verdict}

    def tables(self) -> list[Block]:
        changed = sum(check.status == "changed" for check in self.models)
        rows = [
            [check.model, check.status.replace("_", " "), check.records, check.note] for check in self.models
        ]
        result = "FAILED" if changed else "passed"
        how_many = f"{changed:,} of the {len(rows):,} trajectories"
        blocks: list[Block] = [f"{result}: {how_many} in {self.file} changed on {self.kernel}."]
        distinct_waivers = dict.fromkeys(check.waived for check in self.models)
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

    With `accept`, `tolerance`, `events` or `ignore`, a trajectory that has changed has the status `waived` if
    it passes `compare` against `event`, provided that the trajectory of `event` has not changed. The kernel
    may declare such waivers too, and the file may hold some; an option replaces the waiver of the same name.
    A pin that an outside kernel made can be waived only if you give at least one of these options.

    A golden file holds no code, so pass any pinned `programs` again, as `.py` files or as the programs.
    """
    file = os.fspath(path)
    pins = read_pins(path)
    timeout = checked_timeout(timeout)
    pinned_by = next((pin.kernel for pin in pins if pin.kernel), None)
    if pinned_by and kernel is DEFAULT_KERNEL:
        problem = f"was pinned by the outside kernel {pinned_by}, and holds no code; name that with --kernel"
        raise ModelError(problem, file=file)

    # If the file has any models, `kernel` runs them. If it has only programs, `kernel` may name a substitute:
    # another program, which is to give the same trajectories as the pinned ones.
    models = [pin.model for pin in pins if not isinstance(pin.model, PinnedProgram)]
    substitute = kernel if not models and kernel != "event" else None
    pins = _with_programs_found(pins, programs, substitute)

    asked = {"accept": accept, "tolerance": tolerance, "events": events, "ignore": ignore}
    declared = Waivers.of(find_kernel(kernel if models else "event"))
    declared.overridden_by(**asked).check_events(EVENTS)  # this refuses an unknown kind of record in `events`
    for model in models:
        # This raises `ModelError` if the kernel does not support the model, which must not pass for a change.
        kernel_maker(kernel, model)
    callers_waivers = Waivers.of(**asked)
    _refuse_useless_waivers(callers_waivers, pins, kernel, file)

    checks = []
    failing_verdict = None  # it explains the first change that a comparison with `event` can explain
    for pin in pins:
        if isinstance(pin.model, Programs):
            checks.append(_check_program(pin, timeout, is_substitute=substitute is not None))
            continue
        all_waivers = pin.waived.overridden_by(**declared.to_dict()).overridden_by(**asked)
        check = _check_model(pin, kernel, all_waivers, callers_waivers, timeout)
        checks.append(check)
        if failing_verdict is None and _event_may_explain(check, pin, kernel):
            verdict = _verdict_against_event(pin, kernel, all_waivers, timeout)
            if verdict is not None and not verdict.passed:
                failing_verdict = verdict
    run_by = kernel_name(kernel) if models or substitute is not None else "their programs"
    return GoldenCheck(file, run_by, tuple(checks), failing_verdict)


def _with_programs_found(pins: list[Pin], programs: Any, substitute: KernelSpec | None) -> list[Pin]:
    """Return `pins`, with the name of each pinned program replaced by its code from `programs`.

    If a `substitute` is named, the program of that name takes the place of each pinned one.
    """
    listed = programs if isinstance(programs, Iterable) and not isinstance(programs, str) else [programs]
    if listed and not any(isinstance(pin.model, PinnedProgram) for pin in pins):
        raise ModelError("the golden file pins no programs, and holds its models itself; name it alone")
    given = list(map(programs_of, listed))
    found = []
    for pin in pins:
        if isinstance(pin.model, PinnedProgram):
            found.append(replace(pin, model=pin.model.find_in(given, substitute)))
        else:
            found.append(pin)
    return found


def _refuse_useless_waivers(waivers: Waivers, pins: list[Pin], kernel: KernelSpec, file: str) -> None:
    """Raise `ModelError` if `waivers` name records that were not pinned, or could excuse no pin."""
    for pin in pins:
        unpinned = ", ".join(event for event in waivers.events or () if not pin.waived.judges(event))
        if unpinned:
            problem = f"pins no {unpinned} records of {pin.model.name} to judge; record it again with them"
            raise ModelError(problem, file=file)
    reasons = [_why_waivers_cannot_apply(pin, kernel) for pin in pins]
    if waivers and all(reasons):
        raise ModelError(f"cannot be checked with {' '.join(waivers.flags())}, since {reasons[0]}", file=file)


def _why_waivers_cannot_apply(pin: Pin, kernel: KernelSpec) -> str | None:
    """Return the reason if a comparison with `event` could excuse no change in this pin, or else `None`."""
    if isinstance(pin.model, Programs):
        return "a program is pinned as it is"
    if pin.native:  # the kernel ordered simultaneous steps in its own way
        return "a native order is pinned as it is"
    if not _may_differ_from_event(pin) and find_kernel(kernel) is find_kernel("event"):
        return "waivers excuse only another kernel against event; name one with --kernel"
    return None


def _may_differ_from_event(pin: Pin) -> bool:
    """Whether an outside kernel made the pin under waivers, so that it need not be the trajectory of `event`.

    Only such a pin has the field `rules`, which is named for the trajectory that the rules prescribe. It
    holds the final checkpoint that `event` gave at the time, and then that of its steady run if it had one.
    """
    return bool(pin.rules)


def _check_model(
    pin: Pin, kernel: KernelSpec, all_waivers: Waivers, callers_waivers: Waivers, timeout: float | None
) -> PinCheck:
    """Check a model's checkpoints and, if they have changed, whether waivers excuse the change.

    `all_waivers` combines those of the file, the kernel and the caller.
    """
    check = replace(_check_checkpoints(pin, kernel, timeout), waived=_waivers_within_checkpoints(pin))
    if check.status != "changed":
        return check

    if _waivers_may_excuse(pin, kernel, all_waivers, callers_waivers):
        if not _event_is_unchanged(pin, timeout):
            return replace(check, note=f"{check.note}; event has changed too, which no waiver excuses")
        check = replace(check, waived=all_waivers)
        verdict = _verdict_against_event(pin, kernel, all_waivers, timeout)
        if verdict is not None and verdict.passed:
            note = f"{check.note}; its grade is {verdict.grade}{unaudited_clause(verdict.unaudited)}"
            return replace(check, status="waived", note=note)

    if _may_differ_from_event(pin) and is_built_in(kernel):
        return replace(check, note=f"{check.note}; an outside kernel pinned it, so name that with --kernel")
    return check


def _waivers_within_checkpoints(pin: Pin) -> Waivers:
    """Return the pin's waivers that leave out records or servers, which were therefore never hashed."""
    return Waivers(events=pin.waived.events, ignore=pin.waived.ignore)


def _waivers_may_excuse(pin: Pin, kernel: KernelSpec, all_waivers: Waivers, callers_waivers: Waivers) -> bool:
    """Whether there are waivers that could excuse a change in the checkpoints of `pin`."""
    if _why_waivers_cannot_apply(pin, kernel):
        return False
    made_by_outside_kernel = pin.kernel or _may_differ_from_event(pin)  # older files lack the kernel's name
    if made_by_outside_kernel:
        # The point of such a pin is to show a change in the kernel's own order or times. The kernel's usual
        # waivers would excuse just those changes, so they count only if the caller gives a waiver too.
        return bool(callers_waivers)
    # The checkpoints have changed in spite of the waivers within them, so only a further waiver could help.
    return all_waivers != _waivers_within_checkpoints(pin)


def _event_is_unchanged(pin: Pin, timeout: float | None) -> bool:
    """Whether `event` still gives the trajectory that it gave when the pin was made."""
    if pin.rules:
        # The pin's own checkpoints are an outside kernel's, so put those of `event` in their place.
        final_exact, *final_steady = pin.rules
        pin = replace(pin, exact=[final_exact], steady=final_steady or None)
    return _check_checkpoints(pin, "event", timeout).status != "changed"


def _event_may_explain(check: PinCheck, pin: Pin, kernel: KernelSpec) -> bool:
    """Whether to compare the kernel with `event` to show the changed records, which hashes cannot."""
    records_changed = check.status == "changed" and check.change is not None
    return records_changed and not pin.native and kernel != "event"


def _verdict_against_event(
    pin: Pin, kernel: KernelSpec, waivers: Waivers, timeout: float | None
) -> Verdict | None:
    """Compare the kernel with `event`. Return `None` if they refuse the model."""
    try:
        return compare_with_event(pin, kernel, waivers, timeout)
    except ModelError:  # the check of the pin's checkpoints has already reported this
        return None


def _check_program(pin: Pin, timeout: float | None, *, is_substitute: bool) -> PinCheck:
    """Check a program's checkpoints, and then the statistics that it returns."""
    # `digest_run` ignores the kernel for a program, so "event" is only a placeholder.
    checkpoints, trajectory = digest_run(pin, "event", pin.exact, timeout, steady_draws=False)
    check = _judge_run(pin, pin.exact, checkpoints, trajectory)
    summary = trajectory.report().stats
    if check.status == "same" and pin.statistics and summary:
        change = _describe_changed_statistic(pin.statistics, summary)
        if not change and not is_substitute:  # a substitute need not return all the pinned statistics
            change = _describe_missing_statistic(pin.statistics, summary)
        if change:
            check = replace(check, status="changed", note=f"has the same records, but {change}")
    return replace(check, model=f"{check.model}: {only_program_name(pin.model)}")


def _describe_changed_statistic(pinned: Mapping[str, Any], summary: Mapping[str, Any]) -> str | None:
    """Describe the first number in the `pinned` statistics that is different in a run's `summary`, if any."""
    pinned_summary = {**summary, "statistics": pinned}
    # `shared_figures` gives the numbers in its first argument, for the statistics that both arguments have.
    # The records are the same, so there is no difference in their times for a tolerance to excuse.
    old_figures = shared_figures(pinned_summary, summary, tolerance=0.0)
    new_figures = shared_figures(summary, pinned_summary, tolerance=0.0)
    changes = differing_figures(old_figures, new_figures)
    if not changes:
        return None
    path, (old, new) = next(iter(changes.items()))
    return f"{path} was {quote_value(old)} and is now {quote_value(new)}"


def _describe_missing_statistic(pinned: Mapping[str, Any], summary: Mapping[str, Any]) -> str | None:
    """Describe the first of the `pinned` statistics that a run's `summary` lacks, if any."""
    returned = dict(returned_statistics(summary["statistics"]))
    missing = [path for path, _ in returned_statistics(pinned) if path not in returned]
    return f"no longer returns {key_path(missing[0])}" if missing else None


def _check_checkpoints(pin: Pin, kernel: KernelSpec, timeout: float | None) -> PinCheck:
    """Check the ordinary run. If that has changed, and so has the maths library, check the steady run."""

    def run_against(expected: list[Checkpoint], *, steady_draws: bool) -> PinCheck:
        # Given `expected`, the run takes its checkpoints at the same places, and stops once one differs.
        checkpoints, trajectory = digest_run(pin, kernel, expected, timeout, steady_draws=steady_draws)
        return _judge_run(pin, expected, checkpoints, trajectory)

    check = run_against(pin.exact, steady_draws=False)
    if not check.change or pin.steady is None:
        return check
    library_is_unchanged = maths_digest(pin.model) == pin.maths
    if library_is_unchanged:
        return check
    steady_check = run_against(pin.steady, steady_draws=True)
    if steady_check.status == "same":
        return replace(check, status="last_bits", note=_LAST_BITS_NOTE)
    return steady_check


def _judge_run(
    pin: Pin, expected: list[Checkpoint], checkpoints: list[Checkpoint], trajectory: Trajectory
) -> PinCheck:
    """Compare the `checkpoints` of a finished run with the `expected` ones."""
    result = partial(PinCheck, pin.model.name, pin.exact[-1].record_count)
    if trajectory.refusal:  # the kernel has found the model at fault
        return result("changed", note=f"is now refused: {trajectory.refusal}")
    change = _first_change(expected, checkpoints)
    # A kernel that goes back in time or past the end has written wrong records. If the checkpoints show
    # where the records first changed, that is more useful than the failure.
    wrote_wrong_records = trajectory.cause in (Cause.BACK_IN_TIME, Cause.OVERRAN)
    if trajectory.failure and not (wrote_wrong_records and change):
        return result("changed", note=f"the kernel {trajectory.failure}")
    if change:
        return result("changed", change, note=str(change))
    return result("same")


def _first_change(expected: list[Checkpoint], checkpoints: list[Checkpoint]) -> Change | None:
    """Return the stretch from the last checkpoint that agrees to the first that does not, if there is one."""
    last_agreed = Checkpoint(record_count=0, time=0.0, digest="")
    for old, new in zip_longest(expected, checkpoints):
        if old != new:
            first_record = last_agreed.record_count + 1
            pinned_run_has_ended = old is None or old.record_count == 0  # 0 if it had no records at all
            if pinned_run_has_ended:
                return Change(first_record, None, last_agreed.time, None)
            return Change(first_record, old.record_count, last_agreed.time, old.time)
        last_agreed = old
    return None
