"""The timers of services, repairs, failures, shifts and sources, as a tournament.

Each timer has a leaf of its own, in the order in which they fire when due together, so the left one wins a
tie. Setting one replays a fixed number of matches, with no branch for the processor to guess.
"""

from math import inf

from worldviews.kernels.compiled.containers import push, remove
from worldviews.kernels.compiled.jit.structs import choose, ordinal
from worldviews.kernels.compiled.state import Server, Simulation, Station, Timer


def earliest(sim: Simulation) -> Timer:
    return sim.matches[1].timer


def set_timer(sim: Simulation, timer: Timer, due: float) -> None:
    """`due` is `inf` to cancel it."""
    timer.due = due
    matches, node, key = sim.matches, timer.leaf, ordinal(due)
    matches[node].key = key
    while node > 1:
        rival = matches[node ^ 1]
        loses = rival.key < key + (node & 1)
        key, timer = choose(loses, rival.key, key), choose(loses, rival.timer, timer)
        node >>= 1
        matches[node].key, matches[node].timer = key, timer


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
        set_timer(sim, server.finish, inf)


def _enter_first(sim: Simulation, station: Station) -> None:
    first = station.finishes.entries[1]
    if station.finishes.size:
        station.first_finish.owner.server = first.ticket.owner.server
    set_timer(sim, station.first_finish, first.key)
