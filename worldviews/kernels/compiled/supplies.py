"""The memory and the draws that compiled code runs on, and asks for more of."""

import ctypes
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, TypeVar

import numpy as np

from worldviews import streams
from worldviews.kernels.compiled.jit.structs import address
from worldviews.kernels.compiled.state import LAST_RANK, Bits, Entry, Heap, Job, Simulation, Stream

T = TypeVar("T")

FIRST_ROOM = 8
FIRST_BLOCK = 32  # small at first, because most streams of a short run are hardly used
LARGEST_BLOCK = 8192
_ALL_BLOCKS = 1 << 19  # values held at once, unless that makes blocks tiny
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
            entries[heap.size + 1] = inf, LAST_RANK, 0
            self._arrays[address(heap)] = entries
            heap.set(entries=entries)

        heap.supply = self.register(grow)
        grow()

    def bits(self, bits: Bits, size: int, members: range = range(0)) -> None:
        """Make `bits` a set for the numbers below `size` that holds `members`."""
        groups = size // 4096 + 1
        words = np.zeros(groups + size // 64 + 1, np.uint64)
        for word in range(members.start // 64, -(-members.stop // 64)):
            low, high = max(members.start - 64 * word, 0), min(members.stop - 64 * word, 64)
            words[groups + word] = (1 << high) - (1 << low)
            words[word // 64] |= np.uint64(1 << word % 64)
        self._arrays[address(bits)] = words
        bits.set(count=len(members), summary=words, words=words[groups:])

    def jobs(self, sim: Simulation) -> None:
        """Give `sim` blank jobs. More come in new slabs, since jobs that are pointed at cannot move."""
        count = FIRST_ROOM

        def add_slab() -> None:
            nonlocal count
            sim.set(fresh=self.keep(np.zeros(count * ctypes.sizeof(Job) // 8, np.int64)), fresh_count=count)
            count = min(4 * count, 1 << 16)

        sim.job_supply = self.register(add_slab)
        add_slab()
