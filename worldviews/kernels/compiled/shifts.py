"""The step `shift`, a server at a time, so that a large change can pause for draws and room."""

from worldviews.kernels.compiled import moves, queues
from worldviews.kernels.compiled.containers import add, discard, draw
from worldviews.kernels.compiled.jit.structs import NULL
from worldviews.kernels.compiled.state import OVERTIME, Server, Simulation, Station
from worldviews.kernels.compiled.timers import set_timer
from worldviews.rules.records import OFF, ON


def begin_shift(sim: Simulation, station: Station) -> None:
    shifts = station.shifts
    shifts.entry = shifts.entry + 1 if shifts.entry + 1 < shifts.count else 0
    set_timer(sim, shifts.timer, sim.now + draw(sim, shifts.lengths))
    old, new = station.on_duty, shifts.servers[shifts.entry]
    shifts.changed, shifts.last_to_change = old if old < new else new, new if old < new else old
    station.on_duty, sim.changing = new, station


def change_duty(sim: Simulation, station: Station) -> None:
    shifts = station.shifts
    if shifts.changed == shifts.last_to_change:
        sim.changing = NULL
        queues.notice(sim, station)
        return
    server = station.servers[shifts.changed]
    shifts.changed += 1
    if moves.is_on_duty(server):
        _come_on(sim, server, station)
    else:
        _go_off(sim, server, station)


def _come_on(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, ON, server)
    if not server.job and not server.down:
        add(station.idle, server.number - 1)
    elif server.job and not server.blocked and station.preempts:
        moves.expose_to_preemption(sim, server.job)
        add(sim.preempts, station.index)


def _go_off(sim: Simulation, server: Server, station: Station) -> None:
    moves.record_server(sim, OFF, server)
    discard(station.idle, server.number - 1)
    if server.job and not server.blocked:
        if station.shifts.fate == OVERTIME:
            moves.shelter_from_preemption(server.job)
        else:
            moves.displace(sim, server, station.shifts.fate)
