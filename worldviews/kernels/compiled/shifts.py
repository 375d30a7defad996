"""The step `shift`, a server at a time, so that a large change can pause for draws and room."""

from worldviews.kernels.compiled import moves, queues
from worldviews.kernels.compiled.containers import add, discard, draw
from worldviews.kernels.compiled.state import OVERTIME, Server, Simulation, Station
from worldviews.kernels.compiled.timers import reset_timer
from worldviews.rules.records import OFF, ON


def shift(sim: Simulation, station: Station) -> None:
    """Change one server's duty. The timer stays due until the last."""
    shifts = station.shifts
    if shifts.changed == shifts.last_to_change:
        shifts.entry = shifts.entry + 1 if shifts.entry + 1 < shifts.count else 0
        old, new = station.on_duty, shifts.servers[shifts.entry]
        shifts.changed, shifts.last_to_change = old if old < new else new, new if old < new else old
        station.on_duty = new
    if shifts.changed < shifts.last_to_change:
        server = station.servers[shifts.changed]
        shifts.changed += 1
        if moves.is_on_duty(server):
            _come_on(sim, server, station)
        else:
            _go_off(sim, server, station)
    if shifts.changed == shifts.last_to_change:
        reset_timer(sim, shifts.timer, sim.now + draw(sim, shifts.lengths))
        queues.notice(sim, station)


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
