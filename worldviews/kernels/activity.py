"""The kernel that runs a model by activity scanning.

Every step is an activity, which is a pair of methods: a condition such as `can_start`, and an action such as
`start`. The engine scans the activities in order, and runs the first action whose condition holds.

There is no event list. A *time cell* holds the time at which something is due, and when nothing can act, the
clock moves to the smallest time cell. An action changes the state and writes time cells, but it triggers
nothing. The next scan finds whatever has become possible.

`run` is the entry point. The state is in objects from the package `books`, such as `Station` and `Job`, which
only do bookkeeping. The steps and their order are those of `docs/rules.md`, and so are these terms:

- A job that finds a station full waits at its *door*. If the station `blocks`, a job that comes from a server
  is *blocked*, and keeps that server meanwhile. Any other job at the door is lost, unless a place comes free
  in the same instant.
- A *crew* has members whom stations share for services and repairs.
- A *store* has *units*, which jobs borrow (from a pool) or use up (from a stock). A station's `take` is what
  a job needs in order to start, and its `give` is what the job puts in when it finishes. The `Storeroom` has
  all the stores. When stations compete for a crew or for units, the lowest `rank` wins.
- A server fails when its *uptime* has run out. If it `fails_only_in_service`, the uptime runs only while it
  works, or else each service has a chance of failure.
- The *fate* of a job whose service is broken off is "scrap", or else says how much work it has when it
  queues again: "resume", "restart" or "resample".
- Waiting jobs *jockey* between the stations of a *group*, according to each station's *excess*, which is its
  jobs less its servers on duty. A station with no server on duty is *closed*.

A station's `queue` and `idle` (its idle servers) are collections, so each is true if it is not empty. Its
`present` counts the jobs in the queue or on a server, and its `roster` has its shifts. A job's `left` is the
work that it still needs. Times are in ticks, the kernels' unit of time, and `inf` means never.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.activity import Activity, ActivityEngine, TimeCells
from worldviews.kernels.books import Crew, Group, Job, JobHeap, Server, Source, Station, Storeroom, System
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

# A job jockeys to a station whose excess is at least this much below that of its own station. With a gap
# of only 1, the move would merely reverse the difference.
JOCKEY_GAP = 2

# Each step of the rules has one activity of the same name, except for `start`, which has three:
# for stations that need only a server, those that need a crew member, and those that need units.
START_ACTIVITIES = ("start", "start_with_crew", "start_with_units")


@dataclass(slots=True)
class StationCells:
    """A station's rows of time cells. A row that the station does not need has no cells.

    A row is a list of times, with `inf` in an empty cell. `row.take()` empties the first cell that is due
    now, and returns its index. `row.set(delay, index)` is `row[index] = now + delay`.
    """

    # These three rows have a cell for each server, at the server's `index`.
    finish: TimeCells
    fail: TimeCells
    repair_end: TimeCells
    # These two have a single cell.
    shift: TimeCells
    renege: TimeCells
    # This has the waiting jobs, by the time at which their patience runs out. Only the earliest of those
    # times is copied to the cell `renege`, so that a long queue does not slow the scan.
    deadlines: JobHeap


class ActivityKernel:
    """Runs a model on the activity engine.

    After an action, the rules have the scan begin again at the top of the list. With `native`, it goes on
    down the list instead, in whole passes, as the textbook has it.
    """

    features = ALL_FEATURES  # the features of a model that this kernel supports

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ActivityEngine()
        self.cells: dict[Station, StationCells] = {}
        self.arrivals: dict[Source, TimeCells] = {}  # each source has one cell, for its next arrival

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.engine.whole_passes = self.native
        with self.system.logging(self.engine):
            self.list_activities(timed_order(model.ties))
            self.set_first_cells()
            self.engine.run(self.system.until, self.system.stop)

    # Activities that wait for a time cell

    def can_finish(self, station: Station) -> bool:
        return self.engine.now in self.cells[station].finish

    def finish(self, station: Station) -> None:
        """A service ends. The job moves on and frees its server, unless a full station blocks it."""
        server = station.servers[self.cells[station].finish.take()]
        job = server.job
        assert job is not None
        self.log.record(self.engine.now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.fails_only_in_service:
            self.stop_failure_timer(server)
        if station.give:
            job.give_units(station.give)

        target = self.system.next_station(job)
        if target is None:
            self.leave(job, kind.EXIT, station)
        elif target is station:  # The job already has a place here, so it neither balks nor waits.
            self.join(job, target)
        elif target.has_balking and target.balks(job):
            self.leave(job, kind.BALK, target)
        elif target.has_room():
            self.join(job, target)
        elif target.blocks:
            self.log.record(self.engine.now, kind.BLOCK, target, job)
            target.wait_at_door(job, blocking=server)
            return  # The job keeps its server until it is admitted.
        else:
            target.wait_at_door(job)
        station.vacate(server)
        station.present -= 1

    def can_repair_end(self, station: Station) -> bool:
        return self.engine.now in self.cells[station].repair_end

    def repair_end(self, station: Station) -> None:
        """A server is up again, and its repairer is free."""
        server = station.servers[self.cells[station].repair_end.take()]
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        station.bring_up(server)
        if not server.fails_only_in_service:  # Otherwise `serve` sets the time of the next failure.
            self.cells[station].fail.set(server.uptime, server.index)

    def can_fail(self, station: Station) -> bool:
        return self.engine.now in self.cells[station].fail

    def fail(self, station: Station) -> None:
        """A server fails, and gives up any job that it is serving."""
        server = station.servers[self.cells[station].fail.take()]
        self.log.record(self.engine.now, kind.FAIL, server)
        station.take_down(server)
        if server.serving:
            self.break_off(server, server.breakdown.fate)

    def can_shift(self, station: Station) -> bool:
        return self.engine.now in self.cells[station].shift

    def shift(self, station: Station) -> None:
        """A new shift begins, and servers come on duty or go off."""
        assert station.roster is not None
        fate = station.roster.fate  # None if a server that goes off duty finishes its job first
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if fate is not None and server.serving and not server.on_duty:
                self.break_off(server, fate)
        self.cells[station].shift[0] = self.engine.now + next(station.roster.lengths)

    def can_arrive(self, source: Source) -> bool:
        return self.engine.now in self.arrivals[source]

    def arrive(self, source: Source) -> None:
        """Each job of a batch balks, joins its first station, or finds it full and goes to its door."""
        now = self.engine.now
        for number in next(source.batches):  # A batch is the serial numbers of its jobs.
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_balking and station.balks(job):
                self.leave(job, kind.BALK, station)
            elif station.has_room():
                self.join(job, station)
            else:
                source.count_job_sent_to_door(now)  # This raises if the source never lets time pass.
                station.wait_at_door(job)
        self.set_arrival(source)

    # Activities that wait for a state. A condition may return any value, such as a queue, and holds if that
    # value is true.

    def can_admit(self, station: Station) -> object:
        return station.at_door and station.present < station.capacity

    def admit(self, station: Station) -> None:
        """The first job at the door takes a free place, and frees the server that it blocked, if any."""
        job = station.leave_door()
        if job.server is not None:
            job.server.station.vacate(job.server)
            job.server.station.present -= 1
        self.join(job, station)

    def can_repair_start(self, crew: Crew) -> object:
        return crew.failed and crew.free  # the servers that await repair, and the number of free members

    def repair_start(self, crew: Crew) -> None:
        """A free member begins to repair the server that failed first."""
        server = crew.take_repair()
        self.log.record(self.engine.now, kind.REPAIR_START, server)
        self.cells[server.station].repair_end.set(next(server.breakdown.repairs), server.index)

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        """The next job in the queue starts on an idle server."""
        server = station.seize_server()
        # A station with unlimited servers makes them as they are needed, and a new server has no cell yet.
        if station.unlimited and len(self.cells[station].finish) < server.number:
            self.cells[station].finish.append(inf)
        self.serve(server)

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        """Of the crew's stations that can start a job, the one whose turn it is gets a free member."""
        ready = [station for station in crew.stations if self.can_start(station)]
        self.start(min(ready, key=turn_for_crew))

    def can_start_with_units(self, storeroom: Storeroom) -> object:
        return any(is_ready_with_units(station) for station in storeroom.stations)

    def start_with_units(self, storeroom: Storeroom) -> None:
        """Of the stations whose next job can have its units, the one whose turn it is starts that job."""
        ready = [station for station in storeroom.stations if is_ready_with_units(station)]
        station = min(ready, key=turn_for_units)
        job = station.queue.first()
        job.take_units(station.take)
        self.start(station)

    def can_preempt(self, station: Station) -> object:
        # With `native`, the scan can get here while a start is still possible. The waiting job then has no
        # need to displace another.
        has_free_server = station.idle and (station.crew is None or station.crew.free)
        return station.queue and not has_free_server and station.server_to_preempt()

    def preempt(self, station: Station) -> None:
        """The next job in the queue takes the server of a less urgent job."""
        server = station.server_to_preempt()
        assert server is not None and station.preempt is not None
        if server.fails_only_in_service:
            self.stop_failure_timer(server)
        self.displace(server, station.preempt)  # `station.preempt` is the fate of the displaced job.
        station.put_next_on(server)
        self.serve(server)

    def can_jockey(self, group: Group) -> bool:
        # Only a job that has never started may move. Find the highest excess among the stations with such a
        # job. A job leaves a closed station for any open one, so a closed station's excess counts as inf.
        highest = -inf
        for station in group.stations:
            if station.last_unstarted():
                highest = max(highest, station.excess if station.on_duty else inf)
        return any(
            target.on_duty and target.has_room() and highest >= target.excess + JOCKEY_GAP
            for target in group.stations
        )

    def jockey(self, group: Group) -> None:
        """One job changes queues.

        The target is the first station of the group to which any job would move. Of the stations with such a
        job, the origin is the one that the group lists nearest to the target.
        """
        with_movable_job = [station for station in group.stations if station.last_unstarted()]
        for target in group.stations:
            if not (target.on_duty and target.has_room()):
                continue
            needed = target.excess + JOCKEY_GAP
            origins = [
                station for station in with_movable_job if not station.on_duty or station.excess >= needed
            ]
            if origins:
                self.move_last_job(group.nearest(origins, target), target)
                return

    def can_renege(self, station: Station) -> bool:
        return self.engine.now in self.cells[station].renege

    def renege(self, station: Station) -> None:
        """A job whose patience has run out leaves.

        This activity is listed after `start`, so a job that can start at its very deadline does so.
        """
        job = self.cells[station].deadlines.first()
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def can_lose(self, station: Station) -> object:
        # With `native`, the scan can get here while a place is free. The next pass then admits a job.
        return station.unblocked_at_door and station.present >= station.capacity

    def lose(self, station: Station) -> None:
        """A job at the door of a station that is still full is lost, unless it is blocked."""
        self.leave(station.turn_away(), kind.LOSE, station)

    # Moving jobs

    def join(self, job: Job, station: Station) -> None:
        """The job enters the station's queue."""
        station.enter(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            cells = self.cells[station]
            cells.deadlines.push(self.engine.now + job.patience, job)
            cells.renege[0] = cells.deadlines.first_key()

    def move_last_job(self, station: Station, target: Station) -> None:
        """Of the jobs at `station` that have never started, the last to join jockeys to `target`."""
        job = station.last_unstarted()
        assert job is not None
        self.log.record(self.engine.now, kind.JOCKEY, station, job)
        self.withdraw(job, station)
        self.join(job, target)

    def withdraw(self, job: Job, station: Station) -> None:
        """The job leaves the queue unserved."""
        if job.patience is not None:
            self.end_patience(job, station)
        station.queue.discard(job)
        station.present -= 1

    def leave(self, job: Job, record_kind: int, place: Station | Server) -> None:
        """The job leaves the system with a last record, such as `kind.EXIT`, and gives back its units."""
        self.log.record(self.engine.now, record_kind, place, job)
        job.source.counts.gone[record_kind] += 1
        if job.held:  # the units that it has borrowed
            job.give_all_back()

    # Starting and stopping a service

    def serve(self, server: Server) -> None:
        """The server begins work on the job that has been put on it."""
        now = self.engine.now
        job = server.job
        assert job is not None
        self.log.record(now, kind.START, server, job)
        if job.patience is not None:
            self.end_patience(job, server.station)
        cells = self.cells[server.station]
        cells.finish[server.index] = now + job.left
        # The failure cell is normally empty here. But if the last service stopped just when a failure was
        # due, that failure is still in the cell. It will happen in this instant, so no other is drawn.
        if server.fails_only_in_service and cells.fail[server.index] == inf:
            cells.fail[server.index] = now + server.breakdown.time_to_failure(server, job)

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        if server.station.crew is not None:
            server.station.crew.free += 1
        # If the server is down, its failure has just happened, so no failure is pending.
        if server.fails_only_in_service and server.up:
            self.stop_failure_timer(server)
        self.displace(server, fate)
        server.station.vacate(server)

    def displace(self, server: Server, fate: str) -> None:
        """The job in service is scrapped or goes back to the queue."""
        station = server.station
        job = server.job
        assert job is not None
        finishes = self.cells[station].finish
        left = finishes[server.index] - self.engine.now
        finishes[server.index] = inf
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            station.present -= 1
        else:
            self.log.record(self.engine.now, kind.INTERRUPT, server, job)
            job.note_interruption(fate, left)
            station.queue.add(job)

    # Time cells

    def set_arrival(self, source: Source) -> None:
        time = self.engine.now + next(source.gaps)
        self.arrivals[source][0] = time
        if time == inf:  # The source has made its last job. `System` needs this count to end the run.
            self.system.stopped_sources += 1

    def end_patience(self, job: Job, station: Station) -> None:
        """The job can no longer renege, so the station's cell takes the next deadline."""
        cells = self.cells[station]
        station.end_patience(job)
        cells.deadlines.discard(job)
        cells.renege[0] = cells.deadlines.first_key()

    def stop_failure_timer(self, server: Server) -> None:
        """Empty the failure cell of a server that fails only in service, and keep the uptime that is left.

        A failure that is due in this instant still happens.
        """
        failures = self.cells[server.station].fail
        if failures[server.index] > self.engine.now:
            server.uptime = failures[server.index] - self.engine.now
            failures[server.index] = inf

    # Setting up

    def list_activities(self, ties: tuple[str, ...]) -> None:
        """List the activities in the order of the rules.

        `ties` names the timed steps, from `finish` to `arrive`, in the order that the model chooses for them.
        """
        names: list[str] = []
        for step in (*ties, *CONDITIONAL_STEPS):
            names.extend(START_ACTIVITIES if step == "start" else [step])
        subjects = self.subjects()
        for name in names:
            condition = getattr(self, f"can_{name}")
            action = getattr(self, name)
            for subject in subjects[name]:
                self.engine.add(Activity(name, condition, action, subject))

    def subjects(self) -> dict[str, Sequence[object]]:
        """Return, for each activity, the stations, sources, crews or groups at which it can ever happen.

        The activity is listed once for each of them, in this order.
        """
        system = self.system
        stations = system.stations
        return {
            "finish": stations[::-1],  # Of tied finishes, the last station's comes first.
            "repair_end": [station for station in stations if station.breakdown],
            "fail": [station for station in stations if station.breakdown],
            "shift": [station for station in stations if station.roster],
            "arrive": system.sources,
            "admit": [station for station in stations if station.can_be_full],
            "repair_start": system.repair_crews,
            "start": [station for station in stations if not station.crew and not station.take],
            "start_with_crew": [crew for crew in system.crews if crew.stations],
            "start_with_units": [system.storeroom] if system.storeroom.stations else [],
            "preempt": [station for station in stations if station.preempt],
            "jockey": system.groups,
            "renege": [station for station in stations if station.has_patience],
            "lose": [station for station in stations if station.can_be_full],
        }

    def set_first_cells(self) -> None:
        """Make the time cells, and set the first arrivals, shifts and failures."""
        for source in self.system.sources:
            self.arrivals[source] = self.engine.cells("arrive", 1, source)
            self.set_arrival(source)
        for station in self.system.stations:
            self.add_station_cells(station)
            if station.roster:
                self.cells[station].shift[0] = next(station.roster.lengths)
            if station.breakdown:
                self.set_first_failures(station)
        # The engine reads every row whenever it moves the clock, so it keeps only those that have cells.
        self.engine.time_cells = [row for row in self.engine.time_cells if row]

    def add_station_cells(self, station: Station) -> None:
        """Make the station's rows. `engine.cells` takes a row's name, its number of cells and its owner."""
        servers = len(station.servers)
        failing_servers = servers if station.breakdown else 0
        self.cells[station] = StationCells(
            finish=self.engine.cells("finish", servers, station),
            fail=self.engine.cells("fail", failing_servers, station),
            repair_end=self.engine.cells("repair_end", failing_servers, station),
            shift=self.engine.cells("shift", 1 if station.roster else 0, station),
            renege=self.engine.cells("renege", 1 if station.has_patience else 0, station),
            deadlines=JobHeap(),
        )

    def set_first_failures(self, station: Station) -> None:
        for server in station.servers:
            server.uptime = server.breakdown.new_uptime()
            if not server.fails_only_in_service:
                self.cells[station].fail[server.index] = server.uptime


def is_ready_with_units(station: Station) -> object:
    """Whether a job waits, a server is idle, and the stores have all that the job must take."""
    return station.queue and station.idle and station.lacking_store() is None


def turn_for_crew(station: Station) -> tuple[float, int]:
    """The sort key of stations that want a crew member: by rank, then by when the next job joined."""
    return station.rank, station.queue.first().order


def turn_for_units(station: Station) -> tuple[float, float, int]:
    """The sort key of stations that want units: by rank, the next job's priority, and when it joined."""
    job = station.queue.first()
    return station.rank, job.source.priority, job.order
