"""Records golden files, and checks today's trajectories against them."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any

from worldviews.errors import ModelError, refuse
from worldviews.harness.compare.comparing import compare
from worldviews.harness.golden.digests import Checkpoint, checkpoints, maths_digest
from worldviews.harness.golden.file import Pin, check_replaceable, read_pins, write_pins
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import is_built_in
from worldviews.model import Model
from worldviews.runner import prepare
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, exact

_LAST_BITS = "this machine's maths library rounds differently; on draws cut to 24 bits the run is identical"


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
            return f"goes on after its last pinned record, at time {exact(self.start)}"
        if self.first_record == self.last_record:
            return f"first differs in record {self.first_record:,}, pinned at time {exact(self.end)}"
        times = f"between times {self.start:.8g} and {self.end:.8g}"
        return f"first differs {times}, in records {self.first_record:,} to {self.last_record:,}"


@dataclass(frozen=True)
class PinCheck:
    """One model's `status`: `same`, `last_bits` or `changed`. `records` is how many were pinned."""

    model: str
    records: int
    status: str
    change: Change | None = None
    note: str = ""


@dataclass(frozen=True, repr=False)
class GoldenCheck(Displayed):
    """The outcome of `check_golden`. It is true if it `passed`."""

    file: str
    kernel: str
    models: tuple[PinCheck, ...]

    @property
    def passed(self) -> bool:
        """Whether nothing has changed but, perhaps, the last bits of the maths library."""
        return all(model.status != "changed" for model in self.models)

    def to_dict(self) -> dict[str, Any]:
        """What `golden check --json` prints."""
        return vars(self) | {"passed": self.passed, "models": [asdict(model) for model in self.models]}

    def tables(self) -> list[Block]:
        changed = sum(model.status == "changed" for model in self.models)
        rows = [[one.model, one.status.replace("_", " "), one.records, one.note] for one in self.models]
        return [
            f"{'FAILED' if changed else 'passed'}: {changed:,} of the {len(rows):,} trajectories in "
            f"{self.file} changed on {self.kernel}.",
            Grid("", ["model", "status", "records", "note"], rows, labels=2, notes=1),
        ]

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<GoldenCheck of {self.file!r}: {'passed' if self.passed else 'failed'}>"


def record_golden(
    models: Iterable[Model | StrPath] | Model | StrPath, path: StrPath, *, kernel: KernelSpec = "event"
) -> int:
    """Pin the trajectories of `models` in a file that holds the models too. Returns the count of records."""
    several = [models] if isinstance(models, Model | str | os.PathLike) else models
    prepared = [prepare(model) for model in several]
    if not prepared:
        raise refuse([], "is empty; name at least one model", "models")
    check_replaceable(path)
    pins = []
    for model in prepared:
        if not is_built_in(kernel):
            _check_sound(model, kernel)
        maths = maths_digest(model)
        steady = checkpoints(model, kernel, steady=True) if maths else None
        pins.append(Pin(model, checkpoints(model, kernel), maths, steady))
    write_pins(pins, path)
    return sum(pin.exact[-1].records for pin in pins)


def _check_sound(model: Model, kernel: KernelSpec) -> None:
    """A pinned trajectory passes every later check, so a broken one must not be pinned."""
    outcome = list(compare(model, ["event", kernel], audit=True).kernels.values())[-1]
    if fault := outcome.failure or (outcome.violations and f"breaks the rules: {outcome.violations[0]}"):
        raise refuse(kernel_name(kernel), f"on {model.name} it {fault}; mend it before pinning it", "kernel")


def check_golden(path: StrPath, *, kernel: KernelSpec = "event") -> GoldenCheck:
    """Run the models of a golden file again, and say which trajectories have changed, and from when."""
    pins = read_pins(path)
    for pin in pins:  # a kernel that is not there, or not fit, is bad input and no change
        kernel_maker(kernel, pin.model)
    return GoldenCheck(os.fspath(path), kernel_name(kernel), tuple(_check(pin, kernel) for pin in pins))


def _check(pin: Pin, kernel: KernelSpec) -> PinCheck:
    name, records = pin.model.name, pin.exact[-1].records
    try:
        change = _change(pin.model, kernel, pin.exact, steady=False)
        if change is None:
            return PinCheck(name, records, "same")
        # Only a library that is seen to differ is an excuse, and only for what it can explain.
        if pin.steady is not None and maths_digest(pin.model) != pin.maths:
            steady_change = _change(pin.model, kernel, pin.steady, steady=True)
            if steady_change is None:
                return PinCheck(name, records, "last_bits", change, _LAST_BITS)
            change = steady_change
    except ModelError as error:
        return PinCheck(name, records, "changed", note=f"is now refused: {error}")
    except Exception as error:
        return PinCheck(name, records, "changed", note=f"the kernel raised {type(error).__name__}: {error}")
    return PinCheck(name, records, "changed", change, str(change))


def _change(model: Model, kernel: KernelSpec, pinned: list[Checkpoint], *, steady: bool) -> Change | None:
    counts = [checkpoint.records for checkpoint in pinned if checkpoint.records]
    agreed = Checkpoint(0, 0.0, "")
    for then, now in zip_longest(pinned, checkpoints(model, kernel, counts, steady=steady)):
        if then != now:
            if then is None or not then.records:
                return Change(agreed.records + 1, None, agreed.time, None)
            return Change(agreed.records + 1, then.records, agreed.time, then.time)
        agreed = then
    return None
