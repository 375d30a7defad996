"""Heaps, sets, lines, draws and records for compiled code. None of them knows the model rules."""

from math import inf

from worldviews.jit.structs import Array, Inline, inline_optional, lowest_bit
from worldviews.kernels.compiled.state import (
    LAST,
    WORD_BITS,
    BitSet,
    Entry,
    Handle,
    Heap,
    Job,
    Simulation,
    Stream,
)
from worldviews.trace.records import CHUNK


def request(sim: Simulation, supply: int) -> None:
    """Have Python called for `supply` once this step is over."""
    entry = sim.requests[sim.requested]
    entry.supply, entry.written = supply, sim.written
    sim.requested += 1
    sim.pause_at = 0


def draw(sim: Simulation, stream: Stream) -> float:
    """The next value. A step draws at most once from a stream, so a refill after the step is in time."""
    value = stream.values[stream.taken]
    stream.taken += 1
    if stream.taken >= stream.size:
        request(sim, stream.supply)
    return value


def write(sim: Simulation, event: int, station: int, server: int, source: int, job: int) -> None:
    page, row = sim.page, sim.written
    page.time[row] = sim.now
    page.event[row] = event
    page.station[row] = station
    page.server[row] = server
    page.source[row] = source
    page.job[row] = job
    sim.written = row + 1


def turn_page(sim: Simulation) -> None:
    """Copy the records beyond a full chunk, which are all of the present time, to the start of the next."""
    full, row, end = sim.full_page, CHUNK, sim.written
    sim.written = 0
    while row < end:
        write(sim, full.event[row], full.station[row], full.server[row], full.source[row], full.job[row])
        row += 1


# Heaps


def push(sim: Simulation, heap: Heap, handle: Handle, key: float, turn: int) -> None:
    heap.size += 1
    _make_sentinel(heap.entries[heap.size + 1])
    _sift_up(heap.entries, heap.size, handle, key, turn)
    if heap.size == heap.room:
        request(sim, heap.supply)


def remove(heap: Heap, handle: Handle) -> None:
    """Take an entry out for good, so that cancelled timers leave nothing behind."""
    entries, hole, size = heap.entries, handle.position, heap.size - 1
    last = entries[size + 1]
    moved, key, turn = last.handle, last.key, last.turn
    _make_sentinel(last)
    heap.size = size
    if hole <= size:
        # The last entry belongs near the bottom, so sink the hole all the way and let the entry rise from
        # there: that leaves no branch on the way down for the processor to guess.
        while 2 * hole <= size:
            child = 2 * hole
            left, right = entries[child], entries[child + 1]
            child += right.key < left.key  # adds 1 if the right child is the earlier, with no branch
            if right.key == left.key and right.turn < left.turn:
                child += 1
            lower = entries[child]
            put(entries, hole, lower.handle, lower.key, lower.turn)
            hole = child
        _sift_up(entries, hole, moved, key, turn)
    handle.position = 0


def _sift_up(entries: Array[Inline[Entry]], hole: int, handle: Handle, key: float, turn: int) -> None:
    # The parent of position n is n // 2, which is n >> 1.
    while hole > 1 and _before(key, turn, entries[hole >> 1]):
        parent = entries[hole >> 1]
        put(entries, hole, parent.handle, parent.key, parent.turn)
        hole >>= 1
    put(entries, hole, handle, key, turn)


def _before(key: float, turn: int, entry: Entry) -> bool:
    """Whether `key` and `turn` come before `entry`. `|` and `&` take no branch, as `or` and `and` would."""
    return (key < entry.key) | ((key == entry.key) & (turn < entry.turn))


def put(entries: Array[Inline[Entry]], position: int, handle: Handle, key: float, turn: int) -> None:
    entry = entries[position]
    entry.key, entry.turn, entry.handle = key, turn, handle
    handle.position = position


def _make_sentinel(entry: Entry) -> None:
    """The sentinel comes after every entry, so that a last left child has a sibling to be compared with."""
    entry.key, entry.turn = inf, LAST


# Sets of small numbers

# `n >> _WORD_SHIFT` is the word that holds bit n, and `n & _BIT_MASK` is its position in that word.
_WORD_SHIFT = 6
_BIT_MASK = WORD_BITS - 1


def has_any(bits: BitSet) -> bool:
    return (bits.first | bits.others) != 0


def include(bits: BitSet, number: int, is_in: bool) -> None:
    """Add `number` or take it out, with no branch on `is_in`."""
    if number < WORD_BITS:
        bits.first = _with_bit(bits.first, number, is_in)
    else:
        _include_other(bits, number, is_in)


@inline_optional
def _include_other(bits: BitSet, number: int, is_in: bool) -> None:
    word = number >> _WORD_SHIFT
    bit = number & _BIT_MASK
    was_in = (bits.words[word] >> bit) & 1
    bits.others += is_in - was_in
    bits.words[word] = _with_bit(bits.words[word], bit, is_in)
    group = word >> _WORD_SHIFT  # the word of the summary that has this word's bit
    bits.summary[group] = _with_bit(bits.summary[group], word & _BIT_MASK, bits.words[word] != 0)


def _with_bit(word: int, position: int, is_set: bool) -> int:
    return (word & ~(1 << position)) | (is_set << position)


def add(bits: BitSet, number: int) -> None:
    include(bits, number, True)


def discard(bits: BitSet, number: int) -> None:
    include(bits, number, False)


def lowest(bits: BitSet) -> int:
    """The lowest number of a set that is not empty."""
    if bits.first:
        return lowest_bit(bits.first)
    group = 0
    while not bits.summary[group]:
        group += 1
    word = (group << _WORD_SHIFT) | lowest_bit(bits.summary[group])
    return (word << _WORD_SHIFT) | lowest_bit(bits.words[word])


# Lines of jobs. A line is a circular list, whose head is a `Job` that stands for no job.


def append(line: Job, job: Job) -> None:
    last = line.previous
    job.previous, job.next = last, line
    last.next = job
    line.previous = job


def unlink(job: Job) -> None:
    job.previous.next = job.next
    job.next.previous = job.previous
