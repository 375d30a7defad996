"""Counts a kernel's work in units that no machine changes, through hooks on the engine that it has."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from worldviews.engines.base import Hooks, attach
from worldviews.engines.event_lists import CountedList, Heap, ListEngine
from worldviews.engines.process import Alarm, Life
from worldviews.engines.statistics import is_finite
from worldviews.errors import quote_value
from worldviews.trace.recorder import Recorder


@dataclass
class Cost:
    """The counts that every kernel on one of our engines has."""

    conditions_tested: int = 0
    tested_in_vain: int = 0
    time_cells_read: int = 0
    list_insertions: int = 0
    list_cancellations: int = 0
    longest_list: int = 0
    process_switches: int = 0


class Meter(Hooks):
    """Adds up the `Cost` of what an engine reports. `written` gives the number of records so far.

    Two world views have no explicit tests, so their counterparts are counted. A conditional event is one
    test, in vain if it writes no record. A resource's answer to a signal is one, in vain if it wakes nobody.
    """

    def __init__(self, written: Callable[[], int]):
        self.cost = Cost()
        self._written = written
        self._length = 0  # of the event list
        self._before: int | None = None  # the records written before the conditional event that is running

    def listed(self, item: Any, immediate: bool) -> None:
        self.cost.list_insertions += 1
        self._length += 1
        self.cost.longest_list = max(self.cost.longest_list, self._length)

    def cancelled(self, item: Any) -> None:
        self.cost.list_cancellations += 1
        if not isinstance(item, Alarm):  # An alarm's timeout stays in SimPy's queue.
            self._length -= 1

    def due(self, item: Any, immediate: bool) -> None:
        self._length -= 1
        is_conditional_event = immediate and item is not None
        self._before = self._written() if is_conditional_event else None

    def ran(self, item: Any) -> None:
        if self._before is not None:
            self.tested(item, self._written() != self._before)

    def tested(self, item: Any, held: bool) -> None:
        self.cost.conditions_tested += 1
        if not held:
            self.cost.tested_in_vain += 1

    def cells_read(self, count: int) -> None:
        self.cost.time_cells_read += count

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        if verb != "ended":
            self.cost.process_switches += 1

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        self.tested(answer, woke)


def metered(kernel: Any, recorder: Recorder | None = None) -> Callable[[], dict[str, Any] | None]:
    """Count the work of a kernel that has not yet run. Call the result afterwards, for the counts if any.

    The counts of `Cost` need the kernel to have an `engine`. To them are added the `work_counts()` of its
    event list, its engine and itself. A subclass of one of our kernels may put in another engine as late as
    in `run`; the `recorder` of that run then hears of it.
    """
    meter = Meter(lambda: len(kernel.system.log) if hasattr(kernel, "system") else 0)
    counted_engines: list[object] = []

    def count(engine: object) -> None:
        if engine not in counted_engines and attach(engine, meter):
            counted_engines.append(engine)
            if isinstance(engine, ListEngine):
                _count_list_operations(engine)

    def counts() -> dict[str, Any] | None:
        engine = getattr(kernel, "engine", None)
        found = asdict(meter.cost) if engine in counted_engines else {}
        for owner in (getattr(engine, "event_list", None), engine, kernel):
            if owner is not None and hasattr(owner, "work_counts"):
                found |= _checked(owner.work_counts())
        return found or None

    count(getattr(kernel, "engine", None))
    if counted_engines and recorder is not None:
        recorder._on_engine = count
    return counts


def _count_list_operations(engine: ListEngine) -> None:
    own_list = engine.event_list
    engine.event_list = Heap()  # This empties its own list, and an engine accepts only an empty one.
    engine.event_list = CountedList(own_list)


def _checked(counts: object) -> dict[str, Any]:
    """What a `work_counts` method has returned, as JSON can hold it."""
    if isinstance(counts, Mapping) and all(type(name) is str and is_finite(counts[name]) for name in counts):
        return {name: int(count) if count % 1 == 0 else float(count) for name, count in counts.items()}
    raise TypeError(f"work_counts() gives {quote_value(counts)}; return a dict of finite numbers by name")
