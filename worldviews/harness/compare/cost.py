"""Counts a kernel's work in units that no machine changes, through hooks on the engine that it has."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from worldviews.engines.event_lists import CountedList, Heap, ListEngine
from worldviews.engines.hooks import Hooks, attach
from worldviews.engines.process import Alarm, Life
from worldviews.engines.statistics import is_finite
from worldviews.errors import show


@dataclass
class Cost:
    conditions_tested: int = 0
    tested_in_vain: int = 0
    time_cells_read: int = 0
    list_insertions: int = 0
    list_cancellations: int = 0
    longest_list: int = 0
    process_switches: int = 0


class Meter(Hooks):
    """A conditional event tests its condition once, in vain if it leaves the count of records `written`.

    A resource tests one each time it answers a signal, in vain if it resumes nobody.
    """

    def __init__(self, written: Callable[[], int]):
        self.cost = Cost()
        self._written = written
        self._length = 0
        self._before: int | None = None  # the records written before the conditional event that is running

    def listed(self, item: Any, immediate: bool) -> None:
        self.cost.list_insertions += 1
        self._length += 1
        self.cost.longest_list = max(self.cost.longest_list, self._length)

    def cancelled(self, item: Any) -> None:
        self.cost.list_cancellations += 1
        self._length -= not isinstance(item, Alarm)  # its timeout stays in SimPy's queue

    def due(self, item: Any, immediate: bool) -> None:
        self._length -= 1
        self._before = self._written() if immediate and item is not None else None

    def ran(self, item: Any) -> None:
        if self._before is not None:
            self.tested(item, self._written() != self._before)

    def tested(self, item: Any, held: bool) -> None:
        self.cost.conditions_tested += 1
        self.cost.tested_in_vain += not held

    def cells_read(self, count: int) -> None:
        self.cost.time_cells_read += count

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        self.cost.process_switches += verb != "ended"

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        self.tested(answer, woke)


def metered(kernel: Any) -> Callable[[], dict[str, Any] | None]:
    """Count the work of a kernel that has not yet run. Call the result afterwards, for the counts if any.

    To ours, which need an `engine`, are added the `work_counts()` of its event list, its engine and itself.
    """
    meter = Meter(lambda: len(kernel.system.log) if hasattr(kernel, "system") else 0)
    own: Any = type(kernel)

    def assign(self: Any, name: str, value: object) -> None:
        if name == "engine" and value is not self.engine:  # a subclass may put in its own as late as in `run`
            _count_on(value, meter)
        own.__setattr__(self, name, value)

    if attached := _count_on(getattr(kernel, "engine", None), meter):
        kernel.__class__ = type(own.__name__, (own,), {"__setattr__": assign, "__slots__": ()})

    def counts() -> dict[str, Any] | None:
        found = asdict(meter.cost) if attached else {}
        engine = getattr(kernel, "engine", None)
        for owner in (getattr(engine, "event_list", None), engine, kernel):
            found |= _checked(getattr(owner, "work_counts", dict)())
        return found or None

    return counts


def _count_on(engine: object, meter: Meter) -> bool:
    if isinstance(engine, ListEngine):
        own, engine.event_list = engine.event_list, Heap()  # its entries wait there while it is wrapped
        engine.event_list = CountedList(own)
    return attach(engine, meter)


def _checked(counts: object) -> dict[str, Any]:
    if not isinstance(counts, Mapping) or not all(type(k) is str and is_finite(n) for k, n in counts.items()):
        raise TypeError(f"work_counts() gives {show(counts)}; return a dict of finite numbers by name")
    return {name: int(count) if count % 1 == 0 else float(count) for name, count in counts.items()}
