"""Checks the records of servers that go on and off duty."""

from worldviews.harness.audit.findings import Impossible
from worldviews.harness.audit.ledger import Ledger
from worldviews.harness.audit.servers import Servers
from worldviews.harness.audit.state import Row, Station
from worldviews.rules import records as r


class Shifts:
    def __init__(self, ledger: Ledger, servers: Servers):
        self._ledger, self._servers = ledger, servers
        for station in ledger.stations:
            self._set_timer(station)

    def _set_timer(self, station: Station) -> None:
        """For the next shift that changes a server's duty. Those before it leave no record."""
        shifts, timers, rota = station.spec.shifts, self._ledger.timers, station.rota
        rota.timer = None
        if shifts is None:
            return
        counts, lengths = shifts.servers, shifts.periods
        now = counts[rota.position]
        for _ in range(len(counts) - (1 if shifts.repeat else rota.position + 1)):
            rota.due += timers.clock.ticks(lengths[rota.position])
            rota.position = (rota.position + 1) % len(counts)
            if counts[rota.position] != now:
                rota.timer = timers.set("shift", station, (station.index, 0), (rota.due, rota.due), since=0.0)
                return

    def begin(self, station: Station) -> None:
        """A shift step, up to its first record. It leaves in `rota.changing` the servers that write one."""
        shifts, rota = station.spec.shifts, station.rota
        if shifts is None or rota.timer is None:
            raise Impossible("duty", f"{station} has no change of shift to come")
        self._ledger.fire(rota.timer, f"the change of shift at {station}")
        low, high = sorted((int(station.on_duty), shifts.servers[rota.position]))
        rota.changing = dict.fromkeys(range(low + 1, high + 1))
        self._set_timer(station)

    def change(self, row: Row, station: Station) -> None:
        server, rota = self._ledger.server_of(row, station), station.rota
        if not rota.changing:
            self.begin(station)
        if server.number not in rota.changing or server.on_duty == (row.event == r.ON):
            first = station.servers[next(iter(rota.changing))]
            raise Impossible("duty", f"this shift takes {first} {'off' if first.on_duty else 'on'} duty")
        del rota.changing[server.number]
        server.on_duty = row.event == r.ON
        station.on_duty += 1 if server.on_duty else -1
        station.review(server)
        if not server.on_duty and station.spec.shifts and station.spec.shifts.job != "finish":
            self._servers.strike(server, station.spec.shifts.job)
