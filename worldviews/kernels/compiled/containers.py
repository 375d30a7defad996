"""Heaps, sets, lines, draws and records for compiled code. None of them knows the model rules."""

from math import inf

from worldviews.jit.structs import Inline, Row, lowest_bit, seldom
from worldviews.kernels.compiled.state import LAST, Bits, Entry, Heap, Job, Simulation, Stream, Ticket
from worldviews.trace.records import CHUNK


def request(sim: Simulation, supply: int) -> None:
    """Have Python called once this step is over."""
    entry = sim.requests[sim.requested]
    entry.supply, entry.written = supply, sim.written
    sim.requested += 1
    sim.pause_at = 0


def draw(sim: Simulation, stream: Stream) -> float:
    """The next value. A step draws at most once from a stream, so it is refilled when the last is taken."""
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
    """What was written beyond a chunk, all at the present time, begins the next."""
    full, row, end = sim.full_page, CHUNK, sim.written
    sim.written = 0
    while row < end:
        write(sim, full.event[row], full.station[row], full.server[row], full.source[row], full.job[row])
        row += 1


# Heaps


def push(sim: Simulation, heap: Heap, ticket: Ticket, key: float, turn: int) -> None:
    heap.size += 1
    _seal(heap.entries[heap.size + 1])
    _rise(heap.entries, heap.size, ticket, key, turn)
    if heap.size == heap.room:
        request(sim, heap.supply)


def remove(heap: Heap, ticket: Ticket) -> None:
    """Take an entry out for good, so that cancelled timers leave nothing behind."""
    entries, hole, size = heap.entries, ticket.position, heap.size - 1
    last = entries[size + 1]
    moved, key, turn = last.ticket, last.key, last.turn
    _seal(last)
    heap.size = size
    if hole <= size:
        # The last entry belongs near the bottom, so sink the hole all the way and let the entry rise from
        # there: that leaves no branch on the way down for the processor to guess.
        while 2 * hole <= size:
            child = 2 * hole
            left, right = entries[child], entries[child + 1]
            child += right.key < left.key
            if right.key == left.key and right.turn < left.turn:
                child += 1
            lower = entries[child]
            put(entries, hole, lower.ticket, lower.key, lower.turn)
            hole = child
        _rise(entries, hole, moved, key, turn)
    ticket.position = 0


def _rise(entries: Row[Inline[Entry]], hole: int, ticket: Ticket, key: float, turn: int) -> None:
    while hole > 1 and _before(key, turn, entries[hole >> 1]):
        parent = entries[hole >> 1]
        put(entries, hole, parent.ticket, parent.key, parent.turn)
        hole >>= 1
    put(entries, hole, ticket, key, turn)


def _before(key: float, turn: int, entry: Entry) -> bool:
    return (key < entry.key) | ((key == entry.key) & (turn < entry.turn))


def put(entries: Row[Inline[Entry]], position: int, ticket: Ticket, key: float, turn: int) -> None:
    entry = entries[position]
    entry.key, entry.turn, entry.ticket = key, turn, ticket
    ticket.position = position


def _seal(entry: Entry) -> None:
    entry.key, entry.turn = inf, LAST


# Sets of small numbers


def has_any(bits: Bits) -> bool:
    return bits.first | bits.others != 0


def include(bits: Bits, number: int, is_in: bool) -> None:
    """Add `number` or take it out, with no branch on `is_in`."""
    if number < 64:
        bits.first = bits.first & ~(1 << number) | is_in << number
    else:
        _include_other(bits, number, is_in)


@seldom
def _include_other(bits: Bits, number: int, is_in: bool) -> None:
    index, bit, group, mark = number >> 6, number & 63, number >> 12, number >> 6 & 63
    bits.others += is_in - (bits.words[index] >> bit & 1)
    bits.words[index] = bits.words[index] & ~(1 << bit) | is_in << bit
    bits.summary[group] = bits.summary[group] & ~(1 << mark) | (bits.words[index] != 0) << mark


def add(bits: Bits, number: int) -> None:
    include(bits, number, True)


def discard(bits: Bits, number: int) -> None:
    include(bits, number, False)


def lowest(bits: Bits) -> int:
    """The lowest number of a set that is not empty."""
    if bits.first:
        return lowest_bit(bits.first)
    group = 0
    while not bits.summary[group]:
        group += 1
    word = group << 6 | lowest_bit(bits.summary[group])
    return word << 6 | lowest_bit(bits.words[word])


# Lines of jobs


def append(line: Job, job: Job) -> None:
    last = line.previous
    job.previous, job.next = last, line
    last.next = line.previous = job


def unlink(job: Job) -> None:
    job.previous.next = job.next
    job.next.previous = job.previous
