"""Heaps, sets, lines, draws and records for compiled code. None of them knows the model rules."""

from math import inf

from worldviews.kernels.compiled.jit.structs import Row, lowest_bit
from worldviews.kernels.compiled.state import LAST_RANK, Bits, Entry, Heap, Job, Stream, Ticket, World


def request(world: World, supply: int) -> None:
    """Have Python called once this step is over."""
    entry = world.requests[world.requested]
    entry.supply = supply
    entry.written = world.written
    world.requested += 1


def draw(world: World, stream: Stream) -> float:
    """The next value. A step draws at most once from a stream, so it is refilled when the last is taken."""
    value = stream.values[stream.taken]
    stream.taken += 1
    if stream.taken >= stream.size:
        request(world, stream.supply)
    return value


def write(world: World, event: int, station: int, server: int, source: int, job: int) -> None:
    row = world.written
    world.time[row] = world.now
    world.event[row] = event
    world.station[row] = station
    world.server[row] = server
    world.source[row] = source
    world.job[row] = job
    world.written = row + 1


# Heaps


def push(world: World, heap: Heap, ticket: Ticket, key: float, rank: int) -> None:
    heap.size += 1
    _seal(heap.entries[heap.size + 1])
    _rise(heap.entries, heap.size, ticket, key, rank)
    if heap.size == heap.room:
        request(world, heap.supply)


def remove(heap: Heap, ticket: Ticket) -> None:
    """Take an entry out for good, so that cancelled timers leave nothing behind."""
    entries, hole, size = heap.entries, ticket.position, heap.size - 1
    last = entries[size + 1]
    moved, key, rank = last.ticket, last.key, last.rank
    _seal(last)
    heap.size = size
    if hole <= size:
        # The last entry belongs near the bottom, so sink the hole all the way and let the entry rise from
        # there: that leaves no branch on the way down for the processor to guess.
        while 2 * hole <= size:
            child = 2 * hole
            left, right = entries[child], entries[child + 1]
            child += right.key < left.key
            if right.key == left.key and right.rank < left.rank:
                child += 1
            lower = entries[child]
            _put(entries, hole, lower.ticket, lower.key, lower.rank)
            hole = child
        _rise(entries, hole, moved, key, rank)
    ticket.position = 0


def _rise(entries: Row[Entry], hole: int, ticket: Ticket, key: float, rank: int) -> None:
    while hole > 1 and _before(key, rank, entries[hole >> 1]):
        parent = entries[hole >> 1]
        _put(entries, hole, parent.ticket, parent.key, parent.rank)
        hole >>= 1
    _put(entries, hole, ticket, key, rank)


def _before(key: float, rank: int, entry: Entry) -> bool:
    return (key < entry.key) | ((key == entry.key) & (rank < entry.rank))


def _put(entries: Row[Entry], position: int, ticket: Ticket, key: float, rank: int) -> None:
    entry = entries[position]
    entry.key = key
    entry.rank = rank
    entry.ticket = ticket
    ticket.position = position


def _seal(entry: Entry) -> None:
    entry.key = inf
    entry.rank = LAST_RANK


# Sets of small numbers


def add(bits: Bits, number: int) -> None:
    word = bits.words[number >> 6]
    bits.count += ~word >> (number & 63) & 1
    bits.words[number >> 6] = word | 1 << (number & 63)
    bits.summary[number >> 12] |= 1 << (number >> 6 & 63)


def discard(bits: Bits, number: int) -> None:
    """Take out a number that is there."""
    word = bits.words[number >> 6] & ~(1 << (number & 63))
    bits.count -= 1
    bits.words[number >> 6] = word
    bits.summary[number >> 12] &= ~((word == 0) << (number >> 6 & 63))


def lowest(bits: Bits) -> int:
    """The lowest number of a set that is not empty."""
    if bits.words[0]:
        return lowest_bit(bits.words[0])
    group = 0
    while not bits.summary[group]:
        group += 1
    word = group << 6 | lowest_bit(bits.summary[group])
    return word << 6 | lowest_bit(bits.words[word])


# Lines of jobs


def append(line: Job, job: Job) -> None:
    last = line.previous
    job.previous = last
    job.next = line
    last.next = job
    line.previous = job


def unlink(job: Job) -> None:
    job.previous.next = job.next
    job.next.previous = job.previous
