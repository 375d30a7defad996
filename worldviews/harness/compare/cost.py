"""Counts a kernel's work for `compare --cost`, in units that are the same on every machine.

Most kernels run on one of our *engines*: the executive of a world view, which keeps the clock and the event
list. An engine reports each thing that it does to a `Hooks` object, if one is attached. `start_counting`
attaches a `Meter`, which is a `Hooks` that adds those reports up.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from worldviews.engines.base import Hooks, attach
from worldviews.engines.event_lists import CountedList, Heap, ListEngine
from worldviews.engines.process import Alarm, Life
from worldviews.engines.statistics import is_finite
from worldviews.errors import quote_value
from worldviews.trace.recorder import Recorder


def start_counting(kernel: Any, recorder: Recorder | None = None) -> Callable[[], dict[str, Any] | None]:
    """Start to count the work of a kernel that has not yet run. Return a function to call after the run.

    That function returns the counts by name, or `None` if there are none. They come from two places:

    - If `kernel.engine` is one of our engines, they include the fields of `Cost`.
    - The kernel, its engine and its event list may each add their own, by a method `work_counts()`.

    Pass the `recorder` of the run if the kernel might replace its engine after this call.
    """

    def count_records() -> int:
        # Our own kernels collect their records in `system.log`.
        return len(kernel.system.log) if hasattr(kernel, "system") else 0

    meter = Meter(count_records)
    metered_engines: list[object] = []

    def attach_meter(engine: object) -> None:
        if engine in metered_engines:
            return
        is_our_engine = attach(engine, meter)
        if is_our_engine:
            metered_engines.append(engine)
            if isinstance(engine, ListEngine):
                _count_list_operations(engine)

    def read_counts() -> dict[str, Any] | None:
        engine = getattr(kernel, "engine", None)
        counts = asdict(meter.cost) if engine in metered_engines else {}
        for owner in (getattr(engine, "event_list", None), engine, kernel):
            if owner is not None and hasattr(owner, "work_counts"):
                counts |= _checked_counts(owner.work_counts())
        return counts or None

    attach_meter(getattr(kernel, "engine", None))
    if metered_engines and recorder is not None:
        # A subclass of one of our kernels may put in another engine as late as in its `run`. Our kernels
        # therefore pass their engine to this callback just before they use it.
        recorder._on_engine = attach_meter
    return read_counts


@dataclass
class Cost:
    """The counts that every kernel on one of our engines has."""

    conditions_tested: int = 0
    tested_in_vain: int = 0  # those of the conditions that were false
    time_cells_read: int = 0  # activity scanning keeps each due time in a *cell*, and scans for the least
    list_insertions: int = 0  # "list" means the event list, here and below
    list_cancellations: int = 0
    longest_list: int = 0
    process_switches: int = 0


class Meter(Hooks):
    """Adds up an engine's reports in `self.cost`. `count_records` returns the number of records so far.

    Two world views test no conditions explicitly, so the nearest equivalent is counted as a test:

    - Event scheduling runs a *conditional event*, which checks whether something can start now. The test is
      in vain if the event writes no record.
    - In process interaction, a resource is signalled to look at its queue. The test is in vain if the
      resource wakes no process.
    """

    def __init__(self, count_records: Callable[[], int]):
        self.cost = Cost()
        self._count_records = count_records
        self._list_length = 0
        # While a conditional event runs, this is the count of records at its start. Otherwise it is `None`.
        self._records_before_event: int | None = None

    def listed(self, item: Any, immediate: bool) -> None:
        """Note that an item has been put on the event list."""
        self.cost.list_insertions += 1
        self._list_length += 1
        self.cost.longest_list = max(self.cost.longest_list, self._list_length)

    def cancelled(self, item: Any) -> None:
        self.cost.list_cancellations += 1
        # An `Alarm` is a timer of the process view. SimPy cannot take one off its list, so a cancelled
        # alarm stays there until it is due.
        if not isinstance(item, Alarm):
            self._list_length -= 1

    def due(self, item: Any, immediate: bool) -> None:
        """Note that an item has left the event list and is about to run."""
        self._list_length -= 1
        # An `immediate` item was listed to run now, without a timer. In event scheduling, that is a
        # conditional event. The process engine has immediate items too, but it reports every item as `None`.
        is_conditional_event = immediate and item is not None
        self._records_before_event = self._count_records() if is_conditional_event else None

    def ran(self, item: Any) -> None:
        if self._records_before_event is not None:
            wrote_a_record = self._count_records() != self._records_before_event
            self.tested(item, held=wrote_a_record)

    def tested(self, item: Any, held: bool) -> None:
        self.cost.conditions_tested += 1
        if not held:
            self.cost.tested_in_vain += 1

    def cells_read(self, count: int) -> None:
        self.cost.time_cells_read += count

    def switched(self, life: Life, name: str | None, verb: str) -> None:
        """Note that a process was "started", "resumed" or "interrupted", or that it has "ended"."""
        if verb != "ended":
            self.cost.process_switches += 1

    def answered(self, answer: Callable[[], object], woke: bool) -> None:
        """Note that a signalled resource has looked at its queue, by calling its routine `answer`."""
        self.tested(answer, held=woke)


def _count_list_operations(engine: ListEngine) -> None:
    """Wrap the engine's event list in a `CountedList`, which counts pushes, pops and comparisons."""
    original = engine.event_list
    # Setting `event_list` moves the entries from the old list to the new one, which must be empty. So the
    # entries are first moved out to a temporary heap, and then back into the wrapped `original`.
    engine.event_list = Heap()
    engine.event_list = CountedList(original)


def _checked_counts(counts: object) -> dict[str, Any]:
    """Validate the result of a `work_counts` method, and convert its numbers to `int` or `float` for JSON."""
    if isinstance(counts, Mapping) and all(type(name) is str and is_finite(counts[name]) for name in counts):
        return {name: int(count) if count % 1 == 0 else float(count) for name, count in counts.items()}
    raise TypeError(f"work_counts() gives {quote_value(counts)}; return a dict of finite numbers by name")
