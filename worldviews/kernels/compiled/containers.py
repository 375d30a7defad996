"""The low-level operations of the compiled kernel. They know nothing of the rules of a model.

These functions are compiled to machine code, and work on the C structs that `state` declares. In their
annotations, `Array[Inline[Entry]]` is an array of the structs themselves, and a plain `Entry` is a pointer.

There are four parts: talking to Python (requests, random draws and records), heaps, sets of small numbers,
and lines of jobs. These run many times for each job, so several are written without branches: a branch that
the processor predicts wrongly costs more than a little extra arithmetic.
"""

from math import inf

from worldviews.jit.structs import Array, Inline, inline_optional, lowest_bit
from worldviews.kernels.compiled.state import (
    MAX_INT,
    WORD_BITS,
    BitSet,
    Entry,
    Handle,
    Heap,
    Job,
    Owner,
    Simulation,
    Stream,
)
from worldviews.trace.records import CHUNK

# Talking to Python. Compiled code cannot allocate memory or draw random numbers, so it asks Python functions,
# called *handlers*, to do so. It writes a record of each thing that happens to a buffer, the *page*, and
# `sim.written` counts the records there. Python takes them in batches of CHUNK records.


def ask_python(sim: Simulation, handler: int) -> None:
    """Make the loop pause after this step, so that Python can call the handler with this number."""
    request = sim.requests[sim.request_count]
    # If the handler raises, the run keeps only the records that were written before this request.
    request.handler, request.written = handler, sim.written
    sim.request_count += 1
    sim.pause_at = 0  # The loop runs only while `written` is below this.


def draw(sim: Simulation, stream: Stream) -> float:
    """Return the stream's next value, and ask for more if that was the last in its buffer.

    A step draws at most once from each stream, so a refill after the step is in time.
    """
    value = stream.values[stream.taken]
    stream.taken += 1
    if stream.taken >= stream.size:
        ask_python(sim, stream.refill_handler)
    return value


def write_record(sim: Simulation, event: int, station: int, server: int, source: int, job: int) -> None:
    page, row = sim.page, sim.written
    page.time[row] = sim.now
    page.event[row] = event
    page.station[row] = station
    page.server[row] = server
    page.source[row] = source
    page.job[row] = job
    sim.written = row + 1


def carry_over_records(sim: Simulation) -> None:
    """Start a new page, now that Python has taken the first CHUNK records of the full one.

    The last step may have written a few records beyond those, which are copied to the top of the new page.
    The clock has not moved since that step, so `write_record` gives them the same time again.
    """
    full, row, end = sim.full_page, CHUNK, sim.written
    sim.written = 0
    while row < end:
        write_record(
            sim, full.event[row], full.station[row], full.server[row], full.source[row], full.job[row]
        )
        row += 1


# Heaps. Entries are ordered by `key`, and then by `tie_break`. The top is at position 1, and the children of
# position n are at 2n and 2n + 1. Each entry stands for an *owner*, such as a job, and points to a *handle*
# within it. The handle has the entry's position, or 0 if there is no entry, so that an entry can be removed
# without a search. A *sentinel* that is greater than every entry follows the last one.


def top_owner(heap: Heap) -> Owner:
    """Return the owner of the least entry. The heap must not be empty."""
    return heap.entries[1].handle.owner


def is_in_heap(handle: Handle) -> bool:
    return handle.position != 0


def push(sim: Simulation, heap: Heap, handle: Handle, key: float, tie_break: int) -> None:
    heap.size += 1
    _make_sentinel(heap.entries[heap.size + 1])
    _sift_up(heap.entries, heap.size, handle, key, tie_break)
    if heap.size == heap.grow_at:  # Its array is nearly full.
        ask_python(sim, heap.grow_handler)


def remove(heap: Heap, handle: Handle) -> None:
    """Remove the entry of `handle`, wherever it is. The heap's last entry fills the hole that it leaves."""
    entries, hole, size = heap.entries, handle.position, heap.size - 1
    last = entries[size + 1]
    last_handle, key, tie_break = last.handle, last.key, last.tie_break
    _make_sentinel(last)
    heap.size = size
    if hole <= size:  # Otherwise the removed entry was itself the last.
        # The last entry most likely belongs near the bottom. Sinking the hole all the way, and letting the
        # entry rise from there, saves a comparison at each level that the processor could not predict.
        hole = _sink_hole(entries, hole, size)
        _sift_up(entries, hole, last_handle, key, tie_break)
    handle.position = 0


def _sink_hole(entries: Array[Inline[Entry]], hole: int, size: int) -> int:
    """Move the lesser child up into the hole, until the hole has no child. Return its position."""
    while 2 * hole <= size:
        child = 2 * hole
        left, right = entries[child], entries[child + 1]  # `right` may be the sentinel
        child += right.key < left.key  # adds 1 if the right child is the lesser, with no branch
        if right.key == left.key and right.tie_break < left.tie_break:
            child += 1
        lesser = entries[child]
        put_entry(entries, hole, lesser.handle, lesser.key, lesser.tie_break)
        hole = child
    return hole


def _sift_up(entries: Array[Inline[Entry]], hole: int, handle: Handle, key: float, tie_break: int) -> None:
    """Put an entry at `hole`, or as far above it as its key requires. The parent of n is `n >> 1`."""
    while hole > 1 and _is_before(key, tie_break, entries[hole >> 1]):
        parent = entries[hole >> 1]
        put_entry(entries, hole, parent.handle, parent.key, parent.tie_break)
        hole >>= 1
    put_entry(entries, hole, handle, key, tie_break)


def _is_before(key: float, tie_break: int, entry: Entry) -> bool:
    # `|` and `&` are used because `or` and `and` would branch.
    return (key < entry.key) | ((key == entry.key) & (tie_break < entry.tie_break))


def put_entry(
    entries: Array[Inline[Entry]], position: int, handle: Handle, key: float, tie_break: int
) -> None:
    """Write an entry at `position`, and tell its handle."""
    entry = entries[position]
    entry.key, entry.tie_break, entry.handle = key, tie_break, handle
    handle.position = position


def _make_sentinel(entry: Entry) -> None:
    entry.key, entry.tie_break = inf, MAX_INT


# Sets of small numbers. A `BitSet` keeps its members below 64 as the bits of the field `first`. The rest are
# bits in the array `words`, and `others` counts them. The array `summary` has a bit for each word, which is
# set if the word is not 0, so that the lowest member is found quickly. For example, 200 = 3 × 64 + 8 is bit 8
# of word 3, and it also sets bit 3 of the summary.

# `n >> _WORD_SHIFT` is the word that holds bit n, and `n & _BIT_MASK` is its position in that word.
_WORD_SHIFT = 6
_BIT_MASK = WORD_BITS - 1


def has_any(bits: BitSet) -> bool:
    return (bits.first | bits.others) != 0


def set_membership(bits: BitSet, number: int, is_in: bool) -> None:
    """Add `number` if `is_in` is true, and otherwise take it out, with no branch on `is_in`."""
    if number < WORD_BITS:
        bits.first = _with_bit(bits.first, number, is_in)
    else:
        _set_membership_from_64(bits, number, is_in)


@inline_optional  # This is seldom needed, so the compiler is not made to inline it.
def _set_membership_from_64(bits: BitSet, number: int, is_in: bool) -> None:
    word = number >> _WORD_SHIFT
    bit = number & _BIT_MASK
    was_in = (bits.words[word] >> bit) & 1
    bits.others += is_in - was_in
    bits.words[word] = _with_bit(bits.words[word], bit, is_in)
    summary_word = word >> _WORD_SHIFT
    summary_bit = word & _BIT_MASK
    bits.summary[summary_word] = _with_bit(bits.summary[summary_word], summary_bit, bits.words[word] != 0)


def _with_bit(word: int, position: int, is_set: bool) -> int:
    return (word & ~(1 << position)) | (is_set << position)


def add(bits: BitSet, number: int) -> None:
    set_membership(bits, number, True)


def discard(bits: BitSet, number: int) -> None:
    set_membership(bits, number, False)


def lowest(bits: BitSet) -> int:
    """Return the lowest number of a set that is not empty."""
    if bits.first:
        return lowest_bit(bits.first)
    summary_word = 0
    while not bits.summary[summary_word]:
        summary_word += 1
    word = (summary_word << _WORD_SHIFT) | lowest_bit(bits.summary[summary_word])
    return (word << _WORD_SHIFT) | lowest_bit(bits.words[word])


# Lines of jobs. A line is a circular list, whose head is a `Job` that stands for no job.
# The head's `next` is the first job, and its `previous` is the last.


def is_empty(line: Job) -> bool:
    return line.previous is line


def append(line: Job, job: Job) -> None:
    last = line.previous
    job.previous, job.next = last, line
    last.next = job
    line.previous = job


def unlink(job: Job) -> None:
    job.previous.next = job.next
    job.next.previous = job.previous
