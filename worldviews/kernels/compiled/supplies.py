"""The memory and the random draws that compiled code runs on.

Compiled code cannot allocate memory or draw random numbers. `Supplies` does both for it, from Python. While a
simulation is being built, each `make_...` or `add_...` method gives some struct of `state` its memory. If
that memory may have to grow, the method also registers a *handler* that adds to it. When the compiled loop is
about to run short, it pauses and asks for that handler by its number. A `Feed` keeps the buffer of one stream
of draws filled in the same way.

A struct's `set(field=array)` stores the array's address in that field. An address keeps nothing alive, so
`Supplies` also holds on to every array.
"""

import ctypes
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from worldviews import streams
from worldviews.jit.structs import address
from worldviews.kernels.compiled.state import (
    MAX_INT,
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

# This is the room for entries in a new heap, and for servers in a new station with unlimited servers.
FIRST_ROOM = 8

# A *slab* is an array of blank `Job` or `Lot` structs. A job's *lots* record the units that it holds.
# These sizes are numbers of structs.
_FIRST_SLAB = 64
_LARGEST_SLAB = 1 << 14

# A *block* is the draws with which a stream's buffer is filled at one time.
_FIRST_BLOCK = 32  # It is small because most streams of a short run are hardly used.
_LARGEST_BLOCK = 1 << 14
# To save memory, the streams share `_ALL_BLOCKS` values equally, and a stream's blocks grow no larger than
# its share. However many streams there are, a share is at least `_LEAST_SHARE`.
_ALL_BLOCKS = 1 << 19
_LEAST_SHARE = 256

_GROWTH = 4  # Each slab or block is this many times the size of the one before, up to the largest.

# A heap's array has this many extra entries: for position 0, which is unused, for the sentinel after the last
# entry, and for what a step may still push after it has asked for a larger array.
_HEAP_SLACK = 8
_WORD_BYTES = 8

_ENTRY = np.dtype(Entry)
# The buffer of a stream that has run out points here. The loop reads a value before it checks the size, so
# there must be one to read.
_NO_VALUES = np.zeros(1)


def _as_words(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Pack each 64 flags into one word, with the first flag as the lowest bit."""
    return np.packbits(flags, bitorder="little").view("<i8").astype(np.int64)


class Feed:
    """Keeps `buffer` filled with the draws of one stream, so that a value is ready before every step.

    `kind` names the method of `Draws` that opens the stream, and `path` has its arguments. For example, they
    may be "durations" and `("stations", "cut", "service")`.
    """

    def __init__(self, kind: str, path: tuple[str | int, ...]):
        self.buffer = Stream()
        self._kind = kind
        self._path = path
        self._source: streams.Stream | None = None  # None between runs
        self._values = _NO_VALUES  # the array that the buffer points to
        # This counts the values that the run has taken from earlier blocks. After a run, it has the total.
        self._used = 0
        self._next_block = self._largest_block = 0  # sizes, in values

    def open(self, draws: streams.Draws) -> streams.Stream:
        source: streams.Stream = getattr(draws, self._kind)(*self._path)
        return source

    def start(self, draws: streams.Draws, largest_block: int) -> None:
        """Begin a run, and fill the buffer.

        Every block has a fixed cost, so the first is made large enough for the whole run if possible. The run
        is expected to use as many values as the previous run did.
        """
        self._source = self.open(draws)
        self._largest_block = largest_block
        self._next_block = _GROWTH * _FIRST_BLOCK
        expected = self._used
        self._used = 0
        margin = expected // 8 + _FIRST_BLOCK
        self._fill(expected + margin)

    def refill(self) -> None:
        """Draw the next block. Raise `ModelError` if the loop has drawn from a sequence that had run out."""
        assert self._source is not None
        if self.buffer.taken > self.buffer.size:  # The loop has taken a value from an empty block.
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
    """Owns all the memory of one simulation.

    Once the simulation is built, `save` copies all its bytes. Each run then lasts from `start` to `stop`,
    which puts those bytes back and frees whatever the run has added.
    """

    def __init__(self) -> None:
        self.handlers: list[Callable[[], None]] = []
        """The functions that the loop can ask for, by their position in this list."""
        self.first_draws: list[Callable[[streams.Draws], None]] = []
        """Functions that take draws at the start of a run, before any buffer is filled."""
        self._feeds: dict[tuple[str | int, ...], Feed] = {}  # by `(kind, *path)`
        self._kept: list[Any] = []
        # This has the present array of each heap or set, by that struct's address. When a larger array takes
        # its place, the old one is freed.
        self._growing_arrays: dict[int, Any] = {}
        self._next_slab_sizes: dict[type, int] = {}  # for `Job` and for `Lot`
        # Each pair is a view of some memory, which also keeps that alive, and the bytes to restore it to.
        self._saved: list[tuple[memoryview, bytes]] = []
        self._kept_when_saved = 0  # the length of `_kept` at that time

    def save(self) -> None:
        views = [memoryview(thing) for thing in (*self._kept, *self._growing_arrays.values())]
        self._saved = [(view.cast("B"), view.tobytes()) for view in views if view.nbytes]
        self._kept_when_saved = len(self._kept)

    def start(self, draws: streams.Draws) -> None:
        for take_draws in self.first_draws:
            take_draws(draws)
        equal_share = _ALL_BLOCKS // len(self._feeds)
        largest_block = min(_LARGEST_BLOCK, max(equal_share, _LEAST_SHARE))
        for feed in self._feeds.values():
            feed.start(draws, largest_block)

    def stop(self) -> None:
        for feed in self._feeds.values():
            feed.stop()
        for view, content in self._saved:
            view[:] = content
        del self._kept[self._kept_when_saved :]
        self._growing_arrays.clear()
        self._next_slab_sizes.clear()

    def keep(self, thing: T) -> T:
        """Keep a struct or an array alive, and return it."""
        self._kept.append(thing)
        return thing

    def register(self, handler: Callable[[], None]) -> int:
        """Add a handler, and return the number by which the loop asks for it."""
        self.handlers.append(handler)
        return len(self.handlers) - 1

    def pointers(self, structs: Sequence[Any]) -> Any:
        """Return an array of the structs' addresses, with null for `None`."""
        return self.keep(np.array([address(struct) for struct in structs], np.uintp))

    def feed(self, kind: str, *path: str | int) -> Feed:
        """Return the one feed for this kind of draw and this path."""
        if (kind, *path) not in self._feeds:
            feed = Feed(kind, path)
            feed.buffer.refill_handler = self.register(feed.refill)
            self.keep(feed.buffer)
            self._feeds[kind, *path] = feed
        return self._feeds[kind, *path]

    def make_heap(self, heap: Heap, room: int = 0) -> None:
        """Give an empty heap its array, for more than `room` entries, and a handler to double it."""

        def grow() -> None:
            heap.grow_at = max(2 * heap.grow_at, room + FIRST_ROOM)
            entries = np.empty(heap.grow_at + _HEAP_SLACK, _ENTRY)
            if heap.size:
                bytes_in_use = _ENTRY.itemsize * (heap.size + 1)  # Positions count from 1.
                ctypes.memmove(address(entries), heap.entries, bytes_in_use)  # type: ignore[arg-type]
            entries[heap.size + 1] = inf, MAX_INT, 0  # the sentinel: the greatest keys, and a null handle
            self._growing_arrays[address(heap)] = entries
            heap.set(entries=entries)

        heap.grow_handler = self.register(grow)
        grow()

    def make_set(self, bits: BitSet, size: int, members: range = range(0)) -> None:
        """Make `bits` a set that can hold the numbers below `size`, and begins with `members`.

        The numbers below 64 are the bits of the field `first`. The others are bits in the array `words`, and
        the array `summary` has a bit for each word that is not 0.
        """
        numbers_per_summary_word = WORD_BITS * WORD_BITS
        summary_length = size // numbers_per_summary_word + 1
        is_member = np.zeros(summary_length * numbers_per_summary_word, np.bool_)
        is_member[members.start : members.stop] = True
        words = _as_words(is_member)
        bits.first = int(words[0])
        bits.others = int(is_member[WORD_BITS:].sum())  # how many members are not in `first`
        words[0] = 0  # Those bits are kept in `first` alone.
        summary = _as_words(words != 0)
        both = np.concatenate([words, summary])  # They share one array, so that there is only one to keep.
        self._growing_arrays[address(bits)] = both
        bits.set(words=both, summary=both[len(words) :])

    def make_tournament(self, sim: Simulation, timers: Sequence[Timer]) -> None:
        """Make the binary tree that finds the earliest of `timers`. Ties go in the order given.

        The timers are the leaves, and each other node is to hold the earliest timer beneath it. Nodes count
        from 1 at the root, so a tree with 8 leaves has them at 8 to 15. At first no timer is set.
        """
        leaves = 1 << (len(timers) - 1).bit_length()  # the least power of two that holds them all
        never_due = self.keep(Timer(due=inf))  # This fills the inner nodes and the unused leaves.
        winners = self.keep(np.full(2 * leaves, address(never_due), np.uintp))
        winners[leaves : leaves + len(timers)] = [address(timer) for timer in timers]
        for node, timer in enumerate(timers, start=leaves):
            timer.due, timer.leaf = inf, node
        sim.set(winners=winners, winning_times=self.keep(np.full(2 * leaves, inf)))

    def add_spare_jobs(self, sim: Simulation) -> None:
        """Give `sim` a linked list of blank jobs.

        The handler adds a new slab rather than enlarging the old one, since jobs that are pointed to cannot
        move.
        """

        def add_slab() -> None:
            slab, addresses = self._linked_slab(Job, self._next_slab_size(Job), sim.spare_job)
            # A *handle* records a job's position in a heap. Each job has two, which must point back to it.
            for handle in (Job.station_handle, Job.patience_handle):
                owner_column = (handle.offset + Handle.owner.offset) // _WORD_BYTES
                slab[:, owner_column] = addresses
            sim.set(spare_job=slab)

        sim.add_jobs_handler = self.register(add_slab)
        add_slab()

    def add_spare_lots(self, sim: Simulation, most_per_start: int) -> None:
        """Give `sim` a linked list of blank lots. Starting one job uses up to `most_per_start` of them."""
        # The loop asks for more when this count falls below 0, so it always leaves enough for one start.
        sim.lots_to_spare = -most_per_start

        def add_slab() -> None:
            count = self._next_slab_size(Lot) + most_per_start
            slab, _ = self._linked_slab(Lot, count, sim.spare_lot)
            sim.set(spare_lot=slab)
            sim.lots_to_spare += count

        sim.add_lots_handler = self.register(add_slab)
        add_slab()

    def _next_slab_size(self, struct: type) -> int:
        count = self._next_slab_sizes.get(struct, _FIRST_SLAB)
        self._next_slab_sizes[struct] = min(_GROWTH * count, _LARGEST_SLAB)
        return count

    def _linked_slab(self, struct: Any, count: int, rest: Any) -> tuple[Any, Any]:
        """Allocate `count` blank structs, each linked to the next, and the last to the address `rest`.

        Return the slab and the address of each struct. The slab is a numpy array with a row for each struct
        and a column for each 8-byte word, so that a field can be set in all of them at once.
        """
        size = ctypes.sizeof(struct)
        slab = self.keep(np.zeros((count, size // _WORD_BYTES), np.uint64))
        addresses = address(slab) + size * np.arange(count, dtype=np.uint64)
        next_column = slab[:, struct.next.offset // _WORD_BYTES]
        next_column[:-1] = addresses[1:]
        next_column[-1] = rest
        return slab, addresses
