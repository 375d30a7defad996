"""The memory and the draws that compiled code runs on, and asks for more of."""

import ctypes
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, TypeVar

import numpy as np

from worldviews import streams
from worldviews.jit.structs import address
from worldviews.kernels.compiled.state import (
    LAST,
    Bits,
    Entry,
    Heap,
    Job,
    Lot,
    Simulation,
    Stream,
    Ticket,
    Timer,
)

T = TypeVar("T")

FIRST_ROOM = 8
FIRST_BLOCK = 32  # small at first, because most streams of a short run are hardly used
LARGEST_BLOCK = 1 << 15
_ALL_BLOCKS = 1 << 19  # values held at once, unless that makes blocks tiny
_LARGEST_SLAB = 1 << 14
_HEAP_SLACK = 8  # entry 0, the closing entry, and what a step may push past the room

_ENTRY = np.dtype(Entry)
_NO_VALUES = np.zeros(1)


class Supplies:
    """Owns all that a simulation points at. `handlers[n]()` answers a request for the supply `n`."""

    def __init__(self) -> None:
        self.handlers: list[Callable[[], None]] = []
        self._kept: list[Any] = []
        self._arrays: dict[int, Any] = {}  # by the address of what points at them; replaced as they grow
        self._streams: dict[streams.Stream, Stream] = {}

    def close(self) -> None:
        """Free the memory now: the handlers refer back to this object, so it would wait for a collection."""
        self.handlers.clear()

    def keep(self, thing: T) -> T:
        self._kept.append(thing)
        return thing

    def register(self, handler: Callable[[], None]) -> int:
        self.handlers.append(handler)
        return len(self.handlers) - 1

    def pointers(self, structs: Sequence[Any]) -> Any:
        return self.keep(np.array([address(struct) for struct in structs], np.uintp))

    def stream(self, source: streams.Stream) -> Stream:
        """The buffer of a stream, which holds a value at the start of every step unless it has run out."""
        if source in self._streams:
            return self._streams[source]
        stream = self._streams[source] = Stream()
        count = FIRST_BLOCK

        def refill() -> None:
            nonlocal count
            if stream.taken > stream.size:
                raise source.run_out
            values = self._arrays[address(stream)] = np.ascontiguousarray(source.block(count), np.float64)
            stream.set(values=values if len(values) else _NO_VALUES, taken=0, size=len(values))
            count = min(4 * count, LARGEST_BLOCK, max(_ALL_BLOCKS // len(self._streams), 256))

        stream.supply = self.register(refill)
        refill()
        return stream

    def heap(self, heap: Heap, room: int = 0) -> None:
        """Make `heap` empty, with room for more than `room` entries and able to grow."""

        def grow() -> None:
            heap.room = max(2 * heap.room, room + FIRST_ROOM)
            entries = np.empty(heap.room + _HEAP_SLACK, _ENTRY)
            if heap.size:
                ctypes.memmove(address(entries), heap.entries, _ENTRY.itemsize * (heap.size + 1))  # type: ignore[arg-type]
            entries[heap.size + 1] = inf, LAST, 0
            self._arrays[address(heap)] = entries
            heap.set(entries=entries)

        heap.supply = self.register(grow)
        grow()

    def bits(self, bits: Bits, size: int, members: range = range(0)) -> None:
        """Make `bits` a set for the numbers below `size` that holds `members`."""
        held = np.zeros((size // 4096 + 1) * 4096, np.bool_)
        held[members.start : members.stop] = True
        words = np.packbits(held, bitorder="little").view("<i8").astype(np.int64)
        first, words[0] = int(words[0]), 0
        summary = np.packbits(words != 0, bitorder="little").view("<i8").astype(np.int64)
        self._arrays[address(bits)] = words, summary
        bits.set(first=first, others=len(members) - (first % 2**64).bit_count(), summary=summary, words=words)

    def tournament(self, sim: Simulation, timers: Sequence[Timer]) -> None:
        """Give each timer its leaf. None is set, and they fire in this order when due together."""
        leaves = 1 << (len(timers) - 1).bit_length()
        winners = self.keep(np.full(2 * leaves, address(self.keep(Timer(due=inf))), np.uintp))
        winners[leaves : leaves + len(timers)] = [address(timer) for timer in timers]
        for leaf, timer in enumerate(timers, leaves):
            timer.due, timer.leaf = inf, leaf
        sim.set(winners=winners, winning_times=self.keep(np.full(2 * leaves, inf)))

    def jobs(self, sim: Simulation) -> None:
        """Give `sim` blank jobs. More come in new slabs, since jobs that are pointed at cannot move."""
        count = FIRST_ROOM

        def add_slab() -> None:
            nonlocal count
            slab, places = self._chain(Job, count, sim.spare_job)
            for ticket in (Job.place, Job.patience):
                slab[:, (ticket.offset + Ticket.owner.offset) // 8] = places
            sim.set(spare_job=slab)
            count = min(4 * count, _LARGEST_SLAB)

        sim.job_supply = self.register(add_slab)
        add_slab()

    def lots(self, sim: Simulation, at_once: int) -> None:
        """Give `sim` lots for jobs to hold, of which a start may need `at_once`."""
        count, sim.lots_to_spare = FIRST_ROOM, -at_once

        def add_slab() -> None:
            nonlocal count
            sim.set(spare_lot=self._chain(Lot, count + at_once, sim.spare_lot)[0])
            sim.lots_to_spare += count + at_once
            count = min(4 * count, _LARGEST_SLAB)

        sim.lot_supply = self.register(add_slab)
        add_slab()

    def _chain(self, struct: Any, count: int, rest: Any) -> tuple[Any, Any]:
        """Blank structs, chained by `next` ahead of `rest`: their words, and the address of each."""
        size = ctypes.sizeof(struct)
        slab = self.keep(np.zeros((count, size // 8), np.uint64))
        places = address(slab) + size * np.arange(count, dtype=np.uint64)
        slab[:-1, struct.next.offset // 8], slab[-1, struct.next.offset // 8] = places[1:], rest
        return slab, places
