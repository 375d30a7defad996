"""The memory and the draws that compiled code runs on, and asks for more of."""

import ctypes
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from worldviews import streams
from worldviews.jit.structs import address
from worldviews.kernels.compiled.state import (
    LAST,
    WORD_BITS,
    BitSet,
    Entry,
    Handle,
    Heap,
    Job,
    Lot,
    Simulation,
    Stream,
    Timer,
)

T = TypeVar("T")

FIRST_ROOM = 8  # the entries of a new heap, or the servers of a new `inf` station
_GROWTH = 4  # each slab or block is this many times the size of the one before

# A slab is an array of blank jobs or lots.
_FIRST_SLAB = 64
_LARGEST_SLAB = 1 << 14

# A block is the draws with which a stream's buffer is filled at one time.
_FIRST_BLOCK = 32  # small at first, because most streams of a short run are hardly used
_LARGEST_BLOCK = 1 << 14
_ALL_BLOCKS = 1 << 19  # the most values that all buffers hold together
_SMALLEST_BLOCK = 256  # the limit of `_ALL_BLOCKS` makes no block smaller than this

_HEAP_SLACK = 8  # entry 0, the sentinel, and what a step may push past the room
_NUMBERS_PER_SUMMARY = WORD_BITS * WORD_BITS  # how many numbers one word of a set's summary stands for
_WORD = 8  # bytes

_ENTRY = np.dtype(Entry)
_NO_VALUES = np.zeros(1)  # a stream that has run out points here, since one more value is read from it


def _as_words(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
    return np.packbits(flags, bitorder="little").view("<i8").astype(np.int64)


class Feed:
    """Keeps the buffer of a stream filled. It holds a value before every step, unless it has run out.

    `kind` is the method of `Draws` that opens the stream, and `path` has its arguments.
    """

    def __init__(self, kind: str, path: tuple[str | int, ...]):
        self.buffer = Stream()
        self._kind = kind
        self._path = path
        self._source: streams.Stream | None = None
        self._values = _NO_VALUES
        self._used = 0  # how many values were taken before those in the buffer
        self._next_block = self._largest_block = 0

    def open(self, draws: streams.Draws) -> streams.Stream:
        source: streams.Stream = getattr(draws, self._kind)(*self._path)
        return source

    def start(self, draws: streams.Draws, largest_block: int) -> None:
        """The first block is a little more than the last run used, since every block costs some overhead."""
        self._source = self.open(draws)
        self._largest_block = largest_block
        self._next_block = _GROWTH * _FIRST_BLOCK
        expected = self._used
        self._used = 0
        margin = expected // 8 + _FIRST_BLOCK
        self._fill(expected + margin)

    def refill(self) -> None:
        assert self._source is not None
        if self.buffer.taken > self.buffer.size:  # the loop has drawn from an empty buffer
            raise self._source.run_out
        self._used += self.buffer.taken
        self._fill(self._next_block)
        self._next_block = min(_GROWTH * self._next_block, self._largest_block)

    def stop(self) -> None:
        self._used += self.buffer.taken
        self._source, self._values = None, _NO_VALUES

    def _fill(self, count: int) -> None:
        assert self._source is not None
        values = np.ascontiguousarray(self._source.block(min(count, self._largest_block)), np.float64)
        self._values = values if len(values) else _NO_VALUES
        self.buffer.set(values=self._values)
        self.buffer.taken, self.buffer.size = 0, len(values)


class Supplies:
    """Owns all that a simulation points at. `handlers[n]()` answers a request for the supply `n`.

    Once the simulation is built, `save` notes the bytes of it all. Each run then goes from `start` to
    `stop`, which puts those bytes back and frees whatever the run has added.
    """

    def __init__(self) -> None:
        self.handlers: list[Callable[[], None]] = []
        self.first_draws: list[Callable[[streams.Draws], None]] = []  # taken before any buffer is filled
        self._feeds: dict[tuple[str | int, ...], Feed] = {}
        self._kept: list[Any] = []
        self._arrays: dict[int, Any] = {}  # by the address of what points at them; replaced as they grow
        self._slab_sizes: dict[type, int] = {}
        self._saved: list[tuple[memoryview, bytes]] = []  # a view also keeps its array alive
        self._kept_when_saved = 0

    def save(self) -> None:
        views = [memoryview(thing) for thing in (*self._kept, *self._arrays.values())]
        self._saved = [(view.cast("B"), view.tobytes()) for view in views if view.nbytes]
        self._kept_when_saved = len(self._kept)

    def start(self, draws: streams.Draws) -> None:
        for take in self.first_draws:
            take(draws)
        equal_share = _ALL_BLOCKS // len(self._feeds)
        largest_block = min(_LARGEST_BLOCK, max(equal_share, _SMALLEST_BLOCK))
        for feed in self._feeds.values():
            feed.start(draws, largest_block)

    def stop(self) -> None:
        for feed in self._feeds.values():
            feed.stop()
        for view, content in self._saved:
            view[:] = content
        del self._kept[self._kept_when_saved :]
        self._arrays.clear()
        self._slab_sizes.clear()

    def keep(self, thing: T) -> T:
        """Keep a struct or an array alive, and have it saved."""
        self._kept.append(thing)
        return thing

    def register(self, handler: Callable[[], None]) -> int:
        """Return the `supply` number by which compiled code has `handler` called."""
        self.handlers.append(handler)
        return len(self.handlers) - 1

    def pointers(self, structs: Sequence[Any]) -> Any:
        """An array of their addresses, with null for `None`."""
        return self.keep(np.array([address(struct) for struct in structs], np.uintp))

    def feed(self, kind: str, *path: str | int) -> Feed:
        """The feed of the stream that `draws.KIND(*path)` opens."""
        if (kind, *path) not in self._feeds:
            feed = Feed(kind, path)
            feed.buffer.supply = self.register(feed.refill)
            self.keep(feed.buffer)
            self._feeds[kind, *path] = feed
        return self._feeds[kind, *path]

    def make_heap(self, heap: Heap, room: int = 0) -> None:
        """Make `heap` empty, with room for more than `room` entries and able to grow."""

        def grow() -> None:
            heap.room = max(2 * heap.room, room + FIRST_ROOM)
            entries = np.empty(heap.room + _HEAP_SLACK, _ENTRY)
            if heap.size:
                ctypes.memmove(address(entries), heap.entries, _ENTRY.itemsize * (heap.size + 1))  # type: ignore[arg-type]
            entries[heap.size + 1] = inf, LAST, 0  # the sentinel
            self._arrays[address(heap)] = entries
            heap.set(entries=entries)

        heap.supply = self.register(grow)
        grow()

    def make_set(self, bits: BitSet, size: int, members: range = range(0)) -> None:
        """Make `bits` a set for the numbers below `size` that holds `members`."""
        summary_words = size // _NUMBERS_PER_SUMMARY + 1
        is_member = np.zeros(summary_words * _NUMBERS_PER_SUMMARY, np.bool_)
        is_member[members.start : members.stop] = True
        words = _as_words(is_member)
        bits.first = int(words[0])
        bits.others = int(is_member[WORD_BITS:].sum())
        words[0] = 0  # those bits are kept in `first` alone
        summary = _as_words(words != 0)
        both = np.concatenate([words, summary])
        self._arrays[address(bits)] = both
        bits.set(words=both, summary=both[len(words) :])

    def make_tournament(self, sim: Simulation, timers: Sequence[Timer]) -> None:
        """Give each timer its leaf. None is set, and they fire in this order when due together."""
        leaves = 1 << (len(timers) - 1).bit_length()  # the least power of two that holds them all
        never_due = self.keep(Timer(due=inf))
        winners = self.keep(np.full(2 * leaves, address(never_due), np.uintp))
        winners[leaves : leaves + len(timers)] = [address(timer) for timer in timers]
        for leaf, timer in enumerate(timers, leaves):
            timer.due, timer.leaf = inf, leaf
        sim.set(winners=winners, winning_times=self.keep(np.full(2 * leaves, inf)))

    def add_spare_jobs(self, sim: Simulation) -> None:
        """Give `sim` blank jobs. More come in new slabs, since jobs that are pointed at cannot move."""

        def add_slab() -> None:
            slab, addresses = self._chain(Job, self._next_slab(Job), sim.spare_job)
            for handle in (Job.place, Job.patience):  # each job is the owner of its handles
                owner_column = (handle.offset + Handle.owner.offset) // _WORD
                slab[:, owner_column] = addresses
            sim.set(spare_job=slab)

        sim.job_supply = self.register(add_slab)
        add_slab()

    def add_spare_lots(self, sim: Simulation, at_once: int) -> None:
        """Give `sim` lots for jobs to hold, of which a start may need `at_once`."""
        sim.lots_to_spare = -at_once

        def add_slab() -> None:
            count = self._next_slab(Lot) + at_once
            slab, _ = self._chain(Lot, count, sim.spare_lot)
            sim.set(spare_lot=slab)
            sim.lots_to_spare += count

        sim.lot_supply = self.register(add_slab)
        add_slab()

    def _next_slab(self, struct: type) -> int:
        count = self._slab_sizes.get(struct, _FIRST_SLAB)
        self._slab_sizes[struct] = min(_GROWTH * count, _LARGEST_SLAB)
        return count

    def _chain(self, struct: Any, count: int, rest: Any) -> tuple[Any, Any]:
        """Chain blank structs by `next` ahead of `rest`. Return a row of words and an address for each."""
        size = ctypes.sizeof(struct)
        slab = self.keep(np.zeros((count, size // _WORD), np.uint64))
        addresses = address(slab) + size * np.arange(count, dtype=np.uint64)
        following = slab[:, struct.next.offset // _WORD]
        following[:-1] = addresses[1:]
        following[-1] = rest
        return slab, addresses
