"""Every step is a condition and an action, listed in the order of the rules.

An action changes the state and writes time cells; it tells nobody. The scan finds whatever has become
possible. There is no event list.
"""

from collections.abc import Sequence
from math import inf

from worldviews.engines.activity import Activity
from worldviews.kernels.activity.parts import ActivityParts
from worldviews.kernels.books import Crew, Group, Job, Source, Station, Storeroom
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

_ACTIVITIES = {"start": ("start", "start_with_crew", "start_with_units")}  # of a step that has several


class ActivityKernel(ActivityParts):
    """With `native`, the scan goes on down the list after an action, in whole passes."""

    features = ALL_FEATURES

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.open_books(model, draws, recorder)
        self.engine.whole_passes = self.native
        with self.system.logging(self.engine):
            self.list_activities(timed_order(model.ties))
            self.set_first_cells()
            self.engine.run(self.system.until, self.system.stop)

    def list_activities(self, ties: tuple[str, ...]) -> None:
        system, stations = self.system, self.system.stations
        subjects: dict[str, Sequence[object]] = {
            "finish": stations[::-1],
            "repair_end": [station for station in stations if station.breakdown],
            "fail": [station for station in stations if station.breakdown],
            "shift": [station for station in stations if station.roster],
            "arrive": system.sources,
            "admit": [station for station in stations if station.limited],
            "repair_start": system.repair_crews,
            "start": [station for station in stations if not station.crew and not station.take],
            "start_with_crew": [crew for crew in system.crews if crew.stations],
            "start_with_units": [system.storeroom] if system.storeroom.stations else [],
            "preempt": [station for station in stations if station.preempt],
            "jockey": system.groups,
            "renege": [station for station in stations if station.has_patience],
            "lose": [station for station in stations if station.limited],
        }
        for name in (name for step in (*ties, *CONDITIONAL_STEPS) for name in _ACTIVITIES.get(step, [step])):
            for subject in subjects[name]:
                self.engine.add(Activity(name, getattr(self, f"can_{name}"), getattr(self, name), subject))

    # The activities, each a condition and an action

    def can_finish(self, station: Station) -> bool:
        return self.engine.now in self.control[station].finish

    def finish(self, station: Station) -> None:
        server = station.servers[self.control[station].finish.take()]
        now, job = self.engine.now, server.job
        assert job is not None
        self.log.record(now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.wears:
            self.stop_wear(server)
        if station.give:
            job.give(station.give)
        target = self.system.shortest(job.visit.shortest) if job.visit.shortest else job.target
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target.has_balking and target is not station and target.balks(job):
            self.leave(job, kind.BALK, target)
        elif target.present + target.at_door < target.capacity or target is station:
            self.join(job, target)
        elif target.blocks:
            self.log.record(now, kind.BLOCK, target, job)
            target.wait_at_door(job, server)
            return
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def can_repair_end(self, station: Station) -> bool:
        return self.engine.now in self.control[station].repair_end

    def repair_end(self, station: Station) -> None:
        server = station.servers[self.control[station].repair_end.take()]
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        station.bring_up(server)
        if not server.wears:
            self.control[station].fail.set(server.uptime, server.number - 1)

    def can_fail(self, station: Station) -> bool:
        return self.engine.now in self.control[station].fail

    def fail(self, station: Station) -> None:
        server = station.servers[self.control[station].fail.take()]
        self.log.record(self.engine.now, kind.FAIL, server)
        station.take_down(server)
        if server.job is not None and not server.blocked:
            self.break_off(server, server.breakdown.fate)

    def can_shift(self, station: Station) -> bool:
        return self.engine.now in self.control[station].shift

    def shift(self, station: Station) -> None:
        assert station.roster is not None
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if station.roster.fate and not server.on_duty and server.job and not server.blocked:
                self.break_off(server, station.roster.fate)
        self.control[station].shift[0] = self.engine.now + next(station.roster.lengths)

    def can_arrive(self, source: Source) -> bool:
        return self.engine.now in self.arrivals[source]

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
                station.wait_at_door(job)
        self.set_arrival(source)

    def can_admit(self, station: Station) -> object:
        return station.at_door and station.present < station.capacity

    def admit(self, station: Station) -> None:
        job = station.leave_door()
        if job.server is not None:
            job.server.station.vacate(job.server)
            job.server.station.present -= 1
        self.join(job, station)

    def can_repair_start(self, crew: Crew) -> object:
        return crew.failed and crew.free

    def repair_start(self, crew: Crew) -> None:
        server = crew.take_repair()
        self.log.record(self.engine.now, kind.REPAIR_START, server)
        self.control[server.station].repair_end.set(next(server.breakdown.repairs), server.number - 1)

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        server = station.seize()
        if station.unlimited and len(self.control[station].finish) < server.number:
            self.control[station].finish.append(inf)
        self.serve(server)

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        self.start(min(filter(self.can_start, crew.stations), key=lambda s: (s.rank, s.queue.first().order)))

    def can_start_with_units(self, storeroom: Storeroom) -> object:
        return any(station.queue and station.idle and not station.lacking() for station in storeroom.stations)

    def start_with_units(self, storeroom: Storeroom) -> None:
        ready = {s: s.queue.first() for s in storeroom.stations if self.can_start(s) and not s.lacking()}
        station = min(ready, key=lambda s: (s.rank, ready[s].source.priority, ready[s].order))
        ready[station].take(station.take)
        self.start(station)

    def can_preempt(self, station: Station) -> object:
        # In whole passes a start may still be possible here, and then no job need be displaced.
        can_start = station.idle and (station.crew is None or station.crew.free)
        return station.queue and not can_start and station.outranked()

    def preempt(self, station: Station) -> None:
        server = station.outranked()
        assert server is not None and station.preempt is not None
        if server.wears:
            self.stop_wear(server)
        self.displace(server, station.preempt)
        station.put_next_on(server)
        self.serve(server)

    def can_jockey(self, group: Group) -> bool:
        highest = max(
            (s.excess if s.on_duty else inf for s in group.stations if s.last_unstarted()), default=-inf
        )
        return any(s.on_duty and s.has_room() and highest >= s.excess + 2 for s in group.stations)

    def jockey(self, group: Group) -> None:
        leaving = {station: job for station in group.stations if (job := station.last_unstarted())}
        for target in (station for station in group.stations if station.on_duty and station.has_room()):
            if longer := [s for s in leaving if not s.on_duty or s.excess >= target.excess + 2]:
                station = group.nearest(longer, target)
                self.log.record(self.engine.now, kind.JOCKEY, station, leaving[station])
                self.withdraw(leaving[station], station)
                self.join(leaving[station], target)
                return

    def can_renege(self, station: Station) -> bool:
        return self.engine.now in self.control[station].renege

    def renege(self, station: Station) -> None:
        job = self.control[station].deadlines.first()
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def can_lose(self, station: Station) -> object:
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        self.leave(station.turn_away(), kind.LOSE, station)
