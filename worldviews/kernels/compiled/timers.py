"""The future event list of the compiled kernel. It has two parts, which the loop reads separately.

The timers of services, repairs, failures, shifts and sources are fixed in number, and form a *tournament
tree*. Each timer has a leaf. Each inner node holds the *winner* of its two children, which is the earlier
timer, so the root has the earliest of all. The leaves are in the order in which timers fire when they are due
together, so the left child wins a tie. The root is node 1, and the children of node n are 2n and 2n + 1.

Patience timers are not fixed in number: every waiting job may have one. A heap of them all could outgrow the
processor's caches, so only those that are due by a time called the *horizon* are in the heap
`near_patiences`. The rest are in the unsorted array `far_patiences`. When the heap is empty, the horizon
moves on and the heap is refilled.

A heap's `entries` count from 1. Each has a `key`, which is a time, a `tie_break`, and the *handle* of its job
or server. The handle knows the entry's `position`, or has 0 if there is no entry, so that the entry can be
removed. Compiled code does not allocate memory. When an array fills up, `ask_python` leaves a *request* for a
larger one, and the loop pauses after the present step.

A timer that is not set is due at `inf`. The compiler copies each function into all its callers, except that
it may keep a single copy of one that is marked `inline_optional`.
"""

from math import inf

from worldviews.jit.structs import choose_without_branch, float_bits, inline_optional
from worldviews.kernels.compiled.containers import ask_python, push, put_entry, remove
from worldviews.kernels.compiled.state import Job, Server, Simulation, Station, Timer

# The tournament tree. For each node, `sim.winners` has the timer and `sim.winning_times` its time. A time is
# stored as the integer with the same bits, since such integers sort as the times do.


def earliest_timer(sim: Simulation) -> Timer:
    return sim.winners[1]


def set_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Set a timer that is not set. Unlike `move_timer`, this climbs the tree only while the timer wins."""
    timer.due = due
    winners, times = sim.winners, sim.winning_times
    node = timer.leaf
    time = float_bits(due)
    while node and time <= times[node]:
        if time == times[node] and winners[node].leaf < timer.leaf:  # It loses the tie.
            break
        times[node], winners[node] = time, timer
        node >>= 1  # to the parent


def move_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Give any timer a new time, and find the winner again at every node from its leaf to the root."""
    timer.due = due
    winners, times = sim.winners, sim.winning_times
    node = timer.leaf
    winner, time = timer, float_bits(due)
    times[node] = time
    while node > 1:
        sibling = node ^ 1
        is_right_child = node & 1
        # A right child loses a tie too. For integers, adding 1 to its time turns `<` into `<=`.
        loses = times[sibling] < time + is_right_child
        time = choose_without_branch(loses, times[sibling], time)
        winner = choose_without_branch(loses, winners[sibling], winner)
        node >>= 1
        times[node], winners[node] = time, winner


def cancel_timer(sim: Simulation, timer: Timer) -> None:
    move_timer(sim, timer, inf)


# The timers of services. A station with `inf` servers gains servers during the run, so they cannot each have
# a leaf. Their times are in the station's heap `finishes`. The station has one timer in the tree,
# `earliest_finish`, which is kept equal to the top of that heap.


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
        cancel_timer(sim, server.finish)


def _update_earliest_finish(sim: Simulation, station: Station) -> None:
    first = station.finishes.entries[1]
    if station.finishes.size:  # The timer's `owner` tells the loop which server finishes.
        station.earliest_finish.owner.server = first.handle.owner.server
    move_timer(sim, station.earliest_finish, first.key)  # In an empty heap, the first key is inf.


# Patience timers

_ORDER_LIMIT = 2**48  # greater than any job's `order`, the serial number of its joining
# A refill moves all the far timers if there are at most `_FEW`, and otherwise about one in `_SAMPLES`.
_FEW = 256
_SAMPLES = 16

# `_next_horizon` samples with this linear congruential generator, whose state has `_SAMPLER_BITS` bits.
_MULTIPLIER = 1_103_515_245
_INCREMENT = 12_345
_SAMPLER_BITS = 31
_SAMPLER_MASK = 2**_SAMPLER_BITS - 1


def next_patience_due(sim: Simulation) -> float:
    """Return the time of the earliest timer in `near_patiences`."""
    return sim.near_patiences.entries[1].key


@inline_optional
def set_patience(sim: Simulation, job: Job, due: float) -> None:
    # Of jobs that renege together, those of the first station go first, and then the first to join.
    tie_break = job.station.index * _ORDER_LIMIT + job.order
    if due <= sim.horizon:
        push(sim, sim.near_patiences, job.patience_handle, due, tie_break)
        return
    far = sim.far_patiences  # It has the fields of a heap, with positions from 1, but is not kept in order.
    far.size += 1
    put_entry(far.entries, far.size, job.patience_handle, due, tie_break)
    if far.size == far.grow_at:
        ask_python(sim, far.grow_handler)


@inline_optional
def cancel_patience(sim: Simulation, job: Job) -> None:
    # The handle knows the timer's position, but not whether it is near or far. It is far if the far entry at
    # that position points back to the handle.
    position = job.patience_handle.position
    far = sim.far_patiences
    if position <= far.size and far.entries[position].handle is job.patience_handle:
        _remove_far(sim, position)
        job.patience_handle.position = 0
    else:
        remove(sim.near_patiences, job.patience_handle)


def _remove_far(sim: Simulation, position: int) -> None:
    """Remove an entry of `far_patiences` by moving the last entry into its place."""
    far = sim.far_patiences
    last = far.entries[far.size]
    put_entry(far.entries, position, last.handle, last.key, last.tie_break)
    far.size -= 1


def needs_refill(sim: Simulation) -> bool:
    """Whether the earliest patience timer may be a far one: the heap is empty, or a refill is unfinished."""
    return sim.far_patiences.size != 0 and (sim.is_refilling != 0 or not sim.near_patiences.size)


def refill_near_patiences(sim: Simulation) -> None:
    """Move the horizon on, and move the far timers that are due by then to the heap.

    If the heap must grow, this stops early and sets `is_refilling`. The loop calls it again once Python has
    grown the heap, and that call keeps the same horizon.
    """
    far = sim.far_patiences
    if not sim.is_refilling:
        sim.horizon = _next_horizon(sim)
    # This goes backwards, so that the entry which fills a hole has been looked at already.
    position = far.size
    while position and not sim.request_count:  # `push` leaves a request if the heap has filled up.
        entry = far.entries[position]
        if entry.key <= sim.horizon:
            handle, key, tie_break = entry.handle, entry.key, entry.tie_break
            _remove_far(sim, position)
            push(sim, sim.near_patiences, handle, key, tie_break)
        position -= 1
    sim.is_refilling = position > 0


def _next_horizon(sim: Simulation) -> float:
    """Return the time of a far timer: the latest if they are few, or else the earliest of a random sample.

    Any of their times would be correct. The choice affects only the speed.
    """
    far = sim.far_patiences
    horizon = far.entries[far.size].key
    if far.size <= _FEW:
        for position in range(1, far.size):
            if far.entries[position].key > horizon:
                horizon = far.entries[position].key
        return horizon
    for _ in range(_SAMPLES):
        # The sample is random because evenly spaced positions could match a pattern in the model's patience.
        sim.sampler_state = (sim.sampler_state * _MULTIPLIER + _INCREMENT) & _SAMPLER_MASK
        offset = (sim.sampler_state * far.size) >> _SAMPLER_BITS  # scales the state to below `far.size`
        key = far.entries[1 + offset].key
        if key < horizon:
            horizon = key
    return horizon
