"""One routine for each event, which schedules or cancels every event that its changes bear on.

A conditional step is an event with no delay. Its priority puts it after the timed events of its instant,
so it checks that it is still possible when its turn comes. Nothing scans for work.
"""

from math import inf

from worldviews.kernels.books import Crew, Group, Job, Server, Source, Station, Storeroom
from worldviews.kernels.event.parts import CrewEvents, EventParts, StationEvents, UnitEvents
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder


class EventKernel(EventParts):
    """With `native`, timed events run as they were scheduled, each followed at once by its consequences."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.open_books(model, draws, recorder)
        with self.system.logging(self.engine):
            self.initialise()
            self.engine.run(self.system.until, self.system.stop)

    def initialise(self) -> None:
        system = self.system
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            repair_start = self.notice("repair_start", crew, index)
            self.crews[crew] = CrewEvents(repair_start, self.notice("start_with_crew", crew, index))
        start = self.notice("start_with_units", system.storeroom, 0)
        self.units = UnitEvents(start, {store: set() for store in system.stores})
        self.jockeys = {group: self.notice("jockey", group, group.index) for group in system.groups}
        for source in system.sources:
            self.arrivals[source] = self.notice("arrive", source, source.index)
            self.schedule_arrival(source)
        for station in system.stations:
            asks = "start"
            if station.crew:
                asks = "ask_crew"
            elif station.take:
                asks = "ask_units"
            steps = ("shift", "admit", asks, "preempt", "lose")
            self.control[station] = StationEvents(*(self.notice(s, station, station.index) for s in steps))
            self.schedule_shift(station)
            for server in station.servers if station.breakdown else ():
                self.equip(server)
                server.uptime = server.breakdown.new_uptime()
                if not server.wears:
                    self.schedule_failure(server, server.uptime)

    # Timed events

    def arrive(self, source: Source) -> None:
        now = self.engine.now
        for number in next(source.batches):
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_balking and station.balks(job):
                self.leave(job, kind.BALK, station)
            elif station.present + station.at_door < station.capacity:
                self.join(job, station)
            else:
                source.count_held_back(now)
                self.go_to_door(job, station)
        self.schedule_arrival(source)

    def finish(self, server: Server) -> None:
        now, station, job = self.engine.now, server.station, server.job
        assert job is not None
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None or server.wears:
            self.stop_service(server)
        if station.give:
            self.offer_units(job.give(station.give))
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.log.record(now, kind.BLOCK, target, job)
            self.go_to_door(job, target, server)
            return
        else:
            self.go_to_door(job, target)
        self.depart(server)

    def fail(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        self.engine.post_now(self.crews[server.breakdown.crew].repair_start)
        if server.job is not None and not server.blocked:
            self.break_off(server, server.breakdown.fate)

    def repair_end(self, server: Server) -> None:
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        self.offer_member(server.breakdown.crew)
        if not server.wears:
            self.schedule_failure(server, server.uptime)
        if server.station.queue:
            self.engine.post_now(self.control[server.station].start)

    def shift(self, station: Station) -> None:
        assert station.roster is not None
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                self.break_off(server, station.roster.fate)
        self.schedule_shift(station)
        if station.queue and station.idle:
            self.engine.post_now(self.control[station].start)
        if station.queue and station.preempt:  # a server on overtime may be on duty again
            self.engine.post_now(self.control[station].preempt)
        if station.group:
            self.engine.post_now(self.jockeys[station.group])

    # Conditional events

    def admit(self, station: Station) -> None:
        if station.at_door and station.present < station.capacity:
            job = station.leave_door()
            if job.server is not None:
                self.depart(job.server)
            self.join(job, station)
            if station.at_door and station.present < station.capacity:
                self.engine.post_now(self.control[station].admit)

    def repair_start(self, crew: Crew) -> None:
        if crew.failed and crew.free:
            server = crew.take_repair()
            self.log.record(self.engine.now, kind.REPAIR_START, server)
            self.engine.post(self.timers[server].repair_end, next(server.breakdown.repairs))
            if crew.failed and crew.free:
                self.engine.post_now(self.crews[crew].repair_start)

    def start(self, station: Station) -> None:
        if station.queue and station.idle:
            self.serve(station.seize())
            if station.queue and station.idle:
                self.engine.post_now(self.control[station].start)

    def ask_crew(self, station: Station) -> None:
        """Takes the place of `start` at a station with a crew, which chooses among those that ask."""
        assert station.crew is not None
        self.crews[station.crew].asking.add(station)
        if station.crew.free:
            self.engine.post_now(self.crews[station.crew].start)

    def start_with_crew(self, crew: Crew) -> None:
        events = self.crews[crew]
        events.asking = {station for station in events.asking if station.queue and station.idle}
        if crew.free and events.asking:
            self.serve(min(events.asking, key=lambda s: (s.rank, s.queue.first().order)).seize())
            if crew.free:
                self.engine.post_now(events.start)

    def ask_units(self, station: Station) -> None:
        """Takes the place of `start` at a station with `take`."""
        self.units.asking.add(station)
        self.engine.post_now(self.units.start)

    def start_with_units(self, _: Storeroom) -> None:
        """Start the first station that has asked and can. One that lacks units waits for them to come."""
        events, ready = self.units, {}
        for station in events.asking:
            if not (station.queue and station.idle):
                continue
            if store := station.lacking():
                events.lacked_by[store].add(station)
            else:
                ready[station] = station.queue.first()
        events.asking = set(ready)
        if ready:
            station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
            ready[station].take(station.take)
            self.serve(station.seize())
            self.engine.post_now(events.start)

    def preempt(self, station: Station) -> None:
        if station.queue and (server := station.outranked()):
            assert station.preempt is not None
            self.stop_failure_timer(server)
            self.displace(server, station.preempt)
            station.put_next_on(server)
            self.serve(server)
            self.engine.post_now(self.control[station].preempt)

    def jockey(self, group: Group) -> None:
        leaving = {station: job for station in group.stations if (job := station.last_unstarted())}
        pressure = {station: station.excess if station.on_duty else inf for station in leaving}
        highest = max(pressure.values(), default=-inf)
        for target in group.stations:
            if target.on_duty and target.has_room() and highest >= target.excess + 2:
                station = group.nearest((s for s in leaving if pressure[s] >= target.excess + 2), target)
                self.log.record(self.engine.now, kind.JOCKEY, station, leaving[station])
                self.withdraw(leaving[station], station)
                self.join(leaving[station], target)
                return

    def renege(self, waiting: tuple[Station, Job]) -> None:
        station, job = waiting
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def lose(self, station: Station) -> None:
        if station.unblocked_at_door:
            self.leave(station.turn_away(), kind.LOSE, station)
            if station.unblocked_at_door:
                self.engine.post_now(self.control[station].lose)
