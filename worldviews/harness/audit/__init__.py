"""The auditor, which checks that one trajectory obeys the rules of its model.

A *trajectory*, or *trace*, is the records of what happened in one run, such as each arrival and each start
of a service.

Kernels that share code can be wrong together and still agree, so the auditor is written from docs/rules.md
alone and uses no code of any kernel. It replays the records on its own copy of the model's state, and reports
each record that the rules do not allow.

This file has the public function `audit` and its result. The checking begins in `auditor.py`.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from worldviews.errors import ModelError, bad_value
from worldviews.harness.audit.auditor import Auditor, unlogged_events
from worldviews.harness.audit.violations import Violation
from worldviews.harness.waivers import NO_WAIVERS, Waivers, Words
from worldviews.model import Model
from worldviews.model.loading import prepare_model
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_exact
from worldviews.trace.reading import read_records
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Record

__all__ = ["Audit", "Auditor", "Violation", "audit", "unlogged", "unlogged_events"]

unlogged = unlogged_events  # users' programs may import it under this name


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """The outcome of `audit`. As a condition, it is true if the trajectory `passed`."""

    model: str
    """The model's name."""
    records: int
    """How many records the trajectory has."""
    violations: tuple[Violation, ...]
    """The first broken rules, ten at most."""
    native: bool
    """Whether simultaneous steps were allowed in any valid order, and not only in the order of the rules."""
    seed: int | None
    """The seed whose random draws the trajectory had to match, or `None` if any draws were allowed."""
    waived: Waivers = NO_WAIVERS
    """The differences from the rules that the caller chose to allow."""

    @property
    def passed(self) -> bool:
        return not self.violations

    def to_dict(self) -> dict[str, Any]:
        """What `audit --json` prints."""
        violations = [_violation_to_dict(violation) for violation in self.violations]
        return vars(self) | {"passed": self.passed, "violations": violations, "waived": self.waived.to_dict()}

    def tables(self) -> list[Block]:
        draws = "with any random draws" if self.seed is None else f"with the draws of seed {self.seed}"
        order = "any valid order" if self.native else "the order of the rules"
        conditions = f"{self.model}, {draws} and simultaneous steps in {order}"
        waived = [f"Waived: {self.waived}."] if self.waived else []
        if self.passed:
            return [f"passed: {self.records:,} records are a run of {conditions}.", *waived]
        rows = [
            [format_exact(found.time), found.place, found.rule, found.problem] for found in self.violations
        ]
        blocks: list[Block] = [  # A block is a paragraph or a table.
            f"FAILED: {self.records:,} records are not a run of {conditions}.",
            *waived,
            # `labels` is the number of columns that hold text, and so are aligned to the left.
            Grid("First violations", ["time", "where", "rule", "problem"], rows, labels=4),
        ]
        if self.violations[0].rule == "order":
            blocks.append("If the simulator orders simultaneous steps in its own way, audit it as native.")
        return blocks

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Audit of {self.records:,} records of {self.model!r}: {len(self.violations)} violations>"


def audit(
    model: Model | StrPath,
    trace: Iterable[Record] | StrPath,
    *,
    draws: bool = False,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    native: bool = False,
    tolerance: float = 0.0,
    accept: str | None = None,
    events: Words | None = None,
    ignore: Words | None = None,
) -> Audit:
    """Check that `trace` obeys the rules of `model`.

    `trace` is a `Trace`, any other iterable of records, or the path of a CSV file. `seed` and `until`, the
    time at which the run ends, replace the model's own.

    By default the trace may come from any random numbers. With `draws=True`, every duration and route must be
    exactly the one that the model's own random streams give. Passing a `seed`, or a `replication` other than
    0, implies `draws`. A seed has independent streams for each replication, which is one run of an
    experiment; `replication` says which of them the trace used.

    With `native=True`, simultaneous steps may come in any valid order, and not only in the order of the
    rules.

    The remaining options are waivers, which allow the trace to depart from the rules in some way:

    - `tolerance` is how far each time may be off, for a trace that was written with few digits.
    - `accept` names a grade of agreement, as in `compare`. Here any grade below `"identical"`, such as
      `"same_states"`, simply implies `native`.
    - `ignore="servers"` lets a job take any free server, and lets a record leave out the server's number.
      It implies `native`.
    - `events` lists the kinds of record that the trace logs. Of the kinds that the model can write, only
      `exit` may be left out, because a job that finishes and goes nowhere must have left. The auditor cannot
      infer the other kinds, so leaving out one of them raises `ModelError`.
    """
    model = prepare_model(model, seed=seed, until=until)
    draws = draws or seed is not None or bool(replication)
    names = Names.of(model)  # of its stations, its sources and the kinds of record
    waivers = Waivers.of(accept=accept, tolerance=tolerance, events=events, ignore=ignore)
    waivers.check_events(names.events)
    native = native or waivers.any_order or waivers.any_server
    auditor = Auditor(
        model,
        native=native,
        replication=replication,
        draws=draws,
        tolerance=tolerance,
        any_server=waivers.any_server,
        events=waivers.events,
    )
    if not isinstance(trace, str | os.PathLike | Iterable):
        raise bad_value(trace, "must be a Trace, records or the path of a CSV file", "trace")
    records = read_records(trace, names) if isinstance(trace, str | os.PathLike) else trace
    count = _feed(auditor, records, names)
    violations = tuple(auditor.finish())
    return Audit(model.name, count, violations, native, model.seed if draws else None, waivers)


def _feed(auditor: Auditor, records: Iterable[Record], names: Names) -> int:
    """Give `records` to `auditor`, and return how many there were."""
    # The recorder replaces the names in each record by numbers, and passes the records on in chunks.
    recorder = Recorder(names, auditor)
    count = 0
    for record in records:
        count += 1
        try:
            recorder.record(*record)
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(f"record {count:,} does not fit the model: {error}", ("trace",)) from None
    recorder.close()
    return count


def _violation_to_dict(violation: Violation) -> dict[str, Any]:
    fields = vars(violation) | {"time": _json_time(violation.time)}
    if violation.record is not None:
        fields["record"] = violation.record._asdict() | {"time": _json_time(violation.record.time)}
    return fields


def _json_time(time: float) -> float | str:
    """JSON has no number for infinity or NaN, so these become text."""
    return time if math.isfinite(time) else str(time)
