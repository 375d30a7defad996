"""The timers of services, repairs, failures, shifts and sources, as a tournament.

Each has a leaf of its own, in the order in which they fire when due together: the left one wins a tie.
"""

from math import inf

from worldviews.jit.structs import choose, ordinal
from worldviews.kernels.compiled.containers import push, remove
from worldviews.kernels.compiled.state import Server, Simulation, Station, Timer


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
