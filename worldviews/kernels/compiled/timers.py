"""The timers of services, repairs, failures, shifts and sources, as a tournament.

Each has a leaf of its own, in the order in which they fire when due together: the left one wins a tie.
"""

from math import inf

from worldviews.jit.structs import choose, ordinal, seldom
from worldviews.kernels.compiled.containers import push, put, remove, request
from worldviews.kernels.compiled.state import Job, Server, Simulation, Station, Timer


def earliest(sim: Simulation) -> Timer:
    return sim.winners[1]


def reset_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Move a timer, or with `inf` cancel it. All its matches are played again, with no branch to guess."""
    timer.due = due
    winners, times, node, time = sim.winners, sim.winning_times, timer.leaf, ordinal(due)
    times[node] = time
    while node > 1:
        rival = node ^ 1
        loses = times[rival] < time + (node & 1)
        time, timer = choose(loses, times[rival], time), choose(loses, winners[rival], timer)
        node >>= 1
        times[node], winners[node] = time, timer


def set_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """Set a timer that is not set. It goes up only as far as it wins."""
    timer.due = due
    winners, times, node, time = sim.winners, sim.winning_times, timer.leaf, ordinal(due)
    while node and time <= times[node]:
        if time == times[node] and winners[node].leaf < timer.leaf:
            break
        times[node], winners[node] = time, timer
        node >>= 1


# An `inf` station gains servers as it goes, so they share one leaf.


def set_finish(sim: Simulation, server: Server, due: float) -> None:
    station = server.station
    if station.unlimited:
        server.finish.due = due
        push(sim, station.finishes, server.finish_ticket, due, server.number)
        _enter_first(sim, station)
    else:
        set_timer(sim, server.finish, due)


def cancel_finish(sim: Simulation, server: Server) -> None:
    station = server.station
    if station.unlimited:
        remove(station.finishes, server.finish_ticket)
        _enter_first(sim, station)
    else:
        reset_timer(sim, server.finish, inf)


def _enter_first(sim: Simulation, station: Station) -> None:
    first = station.finishes.entries[1]
    if station.finishes.size:
        station.first_finish.owner.server = first.ticket.owner.server
    reset_timer(sim, station.first_finish, first.key)


_ORDERS = 2**48  # more joinings than any run has
_FEW = 256  # so few are all sorted at once
_SAMPLES = 16  # of more, about one in this many


def first_patience(sim: Simulation) -> float:
    return sim.patiences.entries[1].key


@seldom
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


@seldom
def cancel_patience(sim: Simulation, job: Job) -> None:
    position = job.patience.position
    if position <= sim.later.size and sim.later.entries[position].ticket is job.patience:
        _take_out(sim, position)
        job.patience.position = 0
    else:
        remove(sim.patiences, job.patience)


def _take_out(sim: Simulation, position: int) -> None:
    last = sim.later.entries[sim.later.size]
    put(sim.later.entries, position, last.ticket, last.key, last.turn)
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
            ticket, key, turn = entry.ticket, entry.key, entry.turn
            _take_out(sim, position)
            push(sim, sim.patiences, ticket, key, turn)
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
        # Evenly spaced samples could fall in with a pattern in the model.
        sim.sampler = (sim.sampler * 1_103_515_245 + 12_345) & 0x7FFFFFFF
        key = later.entries[1 + (sim.sampler * later.size >> 31)].key
        if key < horizon:
            horizon = key
    return horizon
