"""The future event list, in two parts.

The timers of services, repairs, failures, shifts and sources are fixed in number, and form a tournament tree.
Each has a leaf, each inner node holds the earlier timer of its two children, and node 1 is the root. The
leaves are in the order in which timers fire when due together, so the left child wins a tie. The
children of node n are 2n and 2n + 1, so its parent is `n >> 1` and its sibling is `n ^ 1`.

There can be as many patience timers as jobs that wait, and one heap of them all would outgrow the processor's
caches. So only those due by a horizon are in the heap `patiences`. The rest lie in `later`, in no order,
until that heap is empty.
"""

from math import inf

from worldviews.jit.structs import choose_without_branch, float_bits, inline_optional
from worldviews.kernels.compiled.containers import push, put, remove, request
from worldviews.kernels.compiled.state import Job, Server, Simulation, Station, Timer


def earliest(sim: Simulation) -> Timer:
    return sim.winners[1]


def reset_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Move a timer, or with `inf` cancel it. All its matches are played again, with no branch to guess."""
    timer.due = due
    winners, times = sim.winners, sim.winning_times
    node = timer.leaf
    winner, time = timer, float_bits(due)
    times[node] = time
    while node > 1:
        sibling = node ^ 1
        is_right_child = node & 1
        loses = times[sibling] < time + is_right_child  # a right child loses a tie too
        time = choose_without_branch(loses, times[sibling], time)
        winner = choose_without_branch(loses, winners[sibling], winner)
        node >>= 1
        times[node], winners[node] = time, winner


def set_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Set a timer that is not set. It goes up only as far as it wins."""
    timer.due = due
    winners, times = sim.winners, sim.winning_times
    node = timer.leaf
    time = float_bits(due)
    while node and time <= times[node]:
        if time == times[node] and winners[node].leaf < timer.leaf:
            break
        times[node], winners[node] = time, timer
        node >>= 1


# An `inf` station gains servers as it goes, so their timers are in a heap, whose earliest has the one leaf.


def set_finish(sim: Simulation, server: Server, due: float) -> None:
    station = server.station
    if station.unlimited:
        server.finish.due = due
        push(sim, station.finishes, server.finish_handle, due, server.number)
        _update_earliest_finish(sim, station)
    else:
        set_timer(sim, server.finish, due)


def cancel_finish(sim: Simulation, server: Server) -> None:
    station = server.station
    if station.unlimited:
        remove(station.finishes, server.finish_handle)
        _update_earliest_finish(sim, station)
    else:
        reset_timer(sim, server.finish, inf)


def _update_earliest_finish(sim: Simulation, station: Station) -> None:
    first = station.finishes.entries[1]
    if station.finishes.size:
        station.earliest_finish.owner.server = first.handle.owner.server
    reset_timer(sim, station.earliest_finish, first.key)  # in an empty heap this is the sentinel's inf


# Patience timers

_ORDERS = 2**48  # greater than any job's `order`, so that a station's index can be packed above it
_FEW = 256  # if `later` has no more timers than this, they all move to the heap at once
_SAMPLES = 16  # otherwise about one in this many does

# These define a linear congruential generator, whose state is a number of `_SAMPLER_BITS` bits.
_MULTIPLIER = 1_103_515_245
_INCREMENT = 12_345
_SAMPLER_BITS = 31
_SAMPLER_MASK = 2**_SAMPLER_BITS - 1


def first_patience(sim: Simulation) -> float:
    return sim.patiences.entries[1].key


@inline_optional
def set_patience(sim: Simulation, job: Job, due: float) -> None:
    turn = job.station.index * _ORDERS + job.order  # first station, then first to join
    if due <= sim.horizon:
        push(sim, sim.patiences, job.patience, due, turn)
        return
    later = sim.later
    later.size += 1
    put(later.entries, later.size, job.patience, due, turn)
    if later.size == later.room:
        request(sim, later.supply)


@inline_optional
def cancel_patience(sim: Simulation, job: Job) -> None:
    position = job.patience.position
    # The job's position may be in either list. It is in `later` if the entry there is its own.
    if position <= sim.later.size and sim.later.entries[position].handle is job.patience:
        _remove_from_later(sim, position)
        job.patience.position = 0
    else:
        remove(sim.patiences, job.patience)


def _remove_from_later(sim: Simulation, position: int) -> None:
    last = sim.later.entries[sim.later.size]
    put(sim.later.entries, position, last.handle, last.key, last.turn)
    sim.later.size -= 1


def gather(sim: Simulation) -> None:
    """Move the horizon on, and sort in the timers due by then. This may pause for the heap to grow."""
    later = sim.later
    if not sim.gathering:
        sim.horizon = _next_horizon(sim)
    position = later.size
    while position and not sim.requested:
        entry = later.entries[position]
        if entry.key <= sim.horizon:
            handle, key, turn = entry.handle, entry.key, entry.turn
            _remove_from_later(sim, position)
            push(sim, sim.patiences, handle, key, turn)
        position -= 1
    sim.gathering = position


def _next_horizon(sim: Simulation) -> float:
    """The latest of a few timers, or the earliest of a sample. The choice bears on speed alone."""
    later = sim.later
    horizon = later.entries[later.size].key
    if later.size <= _FEW:
        for position in range(1, later.size):
            if later.entries[position].key > horizon:
                horizon = later.entries[position].key
        return horizon
    for _ in range(_SAMPLES):
        # A congruential generator picks the samples, as evenly spaced ones could match a model's pattern.
        sim.sampler = (sim.sampler * _MULTIPLIER + _INCREMENT) & _SAMPLER_MASK
        offset = (sim.sampler * later.size) >> _SAMPLER_BITS  # scales the state to below `later.size`
        key = later.entries[1 + offset].key
        if key < horizon:
            horizon = key
    return horizon
