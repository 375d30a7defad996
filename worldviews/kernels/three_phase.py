"""The kernel that runs a model by the three-phase method: A moves the clock, the Bs run, and then the Cs.

A B (bound activity) is booked in the engine's calendar, and does only what is certain to happen at its time.
It frees and moves things, and never looks for what could start.

A C (conditional activity) is a pair of methods: a test such as `can_start`, and an action such as `start`.
After the Bs of an instant, the engine tries the Cs in order, again and again until no test holds.

`run` is the entry point. The state is in the objects of `books`, such as `Station` and `Job`, which set no
timers. The steps and their order are those of `docs/rules.md`, and so are these terms:

- A job that finds a station full waits at its *door*. A *blocked* job keeps its last server meanwhile. Any
  other job at the door is lost, unless a place comes free in the same instant.
- A *crew* has members whom stations share for services and repairs. *Units* are what a job takes from a
  *store*, which is a pool or a stock, when it starts at a station with `take`.
- The *fate* of a job whose service is broken off is "scrap", or else says how much work it has when it
  queues again: "resume", "restart" or "resample".
- Waiting jobs *jockey* between the stations of a *group*, according to each station's *excess*, which is its
  jobs less its servers on duty. A station with no server on duty is *closed*.

A station's `queue` and `idle` (its idle servers) are collections, so each is true if it is not empty. Its
`present` counts the jobs in the queue or on a server, and its `roster` has its shifts. A job's `left` is the
work that it still needs. Times are in ticks, and `inf` means never; a B that is not booked has the time
`inf`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from worldviews.engines.three_phase import Bound, Conditional, ThreePhaseEngine
from worldviews.kernels.books import (
    Crew,
    Group,
    Job,
    JobHeap,
    Server,
    Source,
    Station,
    Storeroom,
    System,
    as_priority,
)
from worldviews.model import Model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules import records as kind
from worldviews.rules.steps import CONDITIONAL_STEPS, timed_order
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

# A job jockeys to a station whose excess is at least this much below that of its own station. With a gap
# of only 1, the move would merely reverse the difference.
JOCKEY_GAP = 2

# Each conditional step of the rules has one C of the same name, except for `start`, which has three:
# for stations that need only a server, those that need a crew member, and those that need units.
START_CS = ("start", "start_with_crew", "start_with_units")


@dataclass(slots=True)
class ServerBs:
    """The Bs of one server. Each is made once, and booked again and again."""

    finish: Bound
    fail: Bound
    repair_end: Bound


class ThreePhaseKernel:
    """Runs a model on the three-phase engine.

    The rules rank the Bs of an instant, and have the scan of the Cs begin again at the top after each action.
    With `native`, the kernel follows the textbook instead: the Bs run in the order of their booking, and the
    scan goes on down the list in whole passes.
    """

    features = ALL_FEATURES  # the features of a model that this kernel supports

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = ThreePhaseEngine()
        self.server_bs: dict[Server, ServerBs] = {}
        self.arrivals: dict[Source, Bound] = {}
        # A job that may renege has a B in `patience_bs`. Once that B has run, the job is in its station's
        # `out_of_patience` until it either starts or reneges in the same instant.
        self.patience_bs: dict[Job, Bound] = {}
        self.out_of_patience: dict[Station, JobHeap] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.b_order = (*timed_order(model.ties), "lose_patience")  # for Bs that are due together
        self.engine.whole_passes = self.native
        with self.system.logging(self.engine):
            self.list_cs()
            self.book_first_bs()
            # `stop` tests after each instant whether the run is over early, as when no job is left.
            self.engine.run(self.system.until, self.system.stop)

    # The Bs

    def arrive(self, source: Source) -> None:
        """Each job of a batch balks, joins its first station, or finds it full and goes to its door."""
        now = self.engine.now
        for number in next(source.batches):  # A batch is given as the serial numbers of its jobs.
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_balking and station.balks(job):
                self.leave(job, kind.BALK, station)
            elif station.has_room():
                self.join(job, station)
            else:
                source.count_job_sent_to_door(now)  # This raises if the source never lets time pass.
                station.wait_at_door(job)
        self.book_arrival(source)

    def finish(self, server: Server) -> None:
        """A service ends. The job moves on and frees its server, unless a full station blocks it."""
        station = server.station
        job = server.job
        assert job is not None
        self.log.record(self.engine.now, kind.FINISH, server, job)
        if station.crew is not None:
            station.crew.free += 1
        if server.fails_only_in_service:
            self.unbook_failure(server)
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

    def fail(self, server: Server) -> None:
        """A server fails, and gives up any job that it is serving."""
        self.log.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        if server.serving:
            self.break_off(server, server.breakdown.fate)

    def repair_end(self, server: Server) -> None:
        """A server is up again, and its repairer is free."""
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        server.station.bring_up(server)
        if not server.fails_only_in_service:  # Otherwise `serve` books the failure, when a job starts.
            self.book_failure(server, server.uptime)

    def shift(self, station: Station) -> None:
        """A new shift begins, and servers come on duty or go off."""
        assert station.roster is not None
        fate = station.roster.fate  # None if a server finishes its job as overtime
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if fate is not None and server.serving and not server.on_duty:
                self.break_off(server, fate)
        self.book_shift(station)

    def lose_patience(self, waiting: tuple[Station, Job]) -> None:
        """A job's patience runs out. It may yet start in this instant, so its leaving is a C, `renege`."""
        station, job = waiting
        del self.patience_bs[job]
        # Every job gets the same key, 0, so that the heap keeps them in the order of joining.
        self.out_of_patience[station].push(0, job)

    # The Cs. A test may return any value, such as a queue, and holds if that value is true.

    def can_admit(self, station: Station) -> object:
        return station.at_door and station.present < station.capacity

    def admit(self, station: Station) -> None:
        """The first job at the door takes a free place, and frees the server that it blocked, if any."""
        job = station.leave_door()
        if job.server is not None:  # The job was blocked.
            job.server.station.vacate(job.server)
            job.server.station.present -= 1
        self.join(job, station)

    def can_repair_start(self, crew: Crew) -> object:
        return crew.failed and crew.free

    def repair_start(self, crew: Crew) -> None:
        """A free member begins to repair the server that failed first."""
        server = crew.take_repair()
        self.log.record(self.engine.now, kind.REPAIR_START, server)
        self.engine.book(self.server_bs[server].repair_end, next(server.breakdown.repairs))

    def can_start(self, station: Station) -> object:
        return station.queue and station.idle

    def start(self, station: Station) -> None:
        """The next job in the queue starts on an idle server."""
        self.serve(station.seize_server())

    def can_start_with_crew(self, crew: Crew) -> object:
        return crew.free and any(station.queue and station.idle for station in crew.stations)

    def start_with_crew(self, crew: Crew) -> None:
        """A free member goes to one of the crew's stations that can start a job: the one whose turn it is."""
        ready = [station for station in crew.stations if self.can_start(station)]
        self.start(min(ready, key=turn_for_crew))

    def can_start_with_units(self, storeroom: Storeroom) -> object:
        return any(is_ready_with_units(station) for station in storeroom.stations)

    def start_with_units(self, storeroom: Storeroom) -> None:
        """Of the stations that can have the units that they need, the one whose turn it is starts a job."""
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
            self.unbook_failure(server)
        self.displace(server, station.preempt)
        station.put_next_on(server)
        self.serve(server)

    def can_jockey(self, group: Group) -> tuple[Station, Station] | None:
        """Return the origin and the target of the next move between queues, or None if no job would move.

        The target is the first station of the group to which any job would move. Of the stations with such a
        job, the origin is the one nearest to the target.
        """
        # `excess` has only the stations with a job that may move. A job leaves a closed station for any open
        # one, so a closed station's excess counts as infinite.
        excess = {}
        for station in group.stations:
            if station.last_unstarted():
                excess[station] = station.excess if station.on_duty else inf
        if not excess:
            return None
        highest = max(excess.values())
        for target in group.stations:
            needed = target.excess + JOCKEY_GAP
            if highest >= needed and target.on_duty and target.has_room():
                origins = [station for station in excess if excess[station] >= needed]
                return group.nearest(origins, target), target
        return None

    def jockey(self, group: Group) -> None:
        """Of the jobs at the origin that have never started, the last to join moves to the target."""
        move = self.can_jockey(group)
        assert move is not None
        origin, target = move
        job = origin.last_unstarted()
        assert job is not None
        self.log.record(self.engine.now, kind.JOCKEY, origin, job)
        self.withdraw(job, origin)
        self.join(job, target)

    def can_renege(self, station: Station) -> object:
        return self.out_of_patience[station]

    def renege(self, station: Station) -> None:
        """A job that is out of patience, and has not started, leaves."""
        job = self.out_of_patience[station].first()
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
            self.patience_bs[job] = self.new_b("lose_patience", (station, job))
            self.engine.book(self.patience_bs[job], job.patience)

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
        if job.held:  # the units that it still holds
            job.give_all_back()

    # Starting and stopping a service

    def serve(self, server: Server) -> None:
        """The server begins work on the job that has been put on it."""
        engine = self.engine
        job = server.job
        assert job is not None
        self.log.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            self.end_patience(job, server.station)
        bs = self.server_bs.get(server)
        if bs is None:  # This is the server's first job.
            bs = self.add_server_bs(server)
        engine.book(bs.finish, job.left)
        # If the last service stopped just when a failure was due, that failure is still booked.
        # It will happen in this instant, so no other is drawn.
        if server.fails_only_in_service and bs.fail.time == inf:
            self.book_failure(server, server.breakdown.time_to_failure(server, job))

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        if server.station.crew is not None:
            server.station.crew.free += 1
        # If the server is down, its failure has just happened, so no failure is pending.
        if server.fails_only_in_service and server.up:
            self.unbook_failure(server)
        self.displace(server, fate)
        server.station.vacate(server)

    def displace(self, server: Server, fate: str) -> None:
        """The job in service is scrapped or goes back to the queue."""
        station = server.station
        job = server.job
        assert job is not None
        finish = self.server_bs[server].finish
        left = finish.time - self.engine.now
        self.engine.cancel(finish)
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            station.present -= 1
        else:
            self.log.record(self.engine.now, kind.INTERRUPT, server, job)
            job.note_interruption(fate, left)
            station.queue.add(job)

    # The calendar

    def book_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.book(self.arrivals[source], gap)
        else:  # The source has no more jobs. `system.stop` needs to know when that is true of all sources.
            self.system.stopped_sources += 1

    def book_shift(self, station: Station) -> None:
        assert station.roster is not None
        length = next(station.roster.lengths)
        if length < inf:
            self.engine.book(self.new_b("shift", station, station.index), length)

    def book_failure(self, server: Server, delay: float) -> None:
        if delay < inf:
            self.engine.book(self.server_bs[server].fail, delay)

    def unbook_failure(self, server: Server) -> None:
        """Cancel the failure of a server that fails only in service, and keep the uptime that is left.

        A failure that is due in this instant still happens.
        """
        failure = self.server_bs[server].fail
        if failure.time > self.engine.now:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    def end_patience(self, job: Job, station: Station) -> None:
        """The job can no longer renege, whether or not its patience has run out."""
        station.end_patience(job)
        if job in self.patience_bs:
            self.engine.cancel(self.patience_bs.pop(job))
        else:
            self.out_of_patience[station].discard(job)

    # Setting up

    def list_cs(self) -> None:
        """List the Cs in the order of the rules."""
        names: list[str] = []
        for step in CONDITIONAL_STEPS:
            names.extend(START_CS if step == "start" else [step])
        subjects = self.subjects()
        for name in names:
            test = getattr(self, f"can_{name}")
            action = getattr(self, name)
            for subject in subjects[name]:
                self.engine.add(Conditional(name, test, action, subject))

    def subjects(self) -> dict[str, Sequence[object]]:
        """Return, for each C, the stations, crews or groups at which it can ever happen.

        The C is listed once for each of them, in this order.
        """
        system = self.system
        stations = system.stations
        return {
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

    def book_first_bs(self) -> None:
        """Book the first arrivals, shifts and failures."""
        for source in self.system.sources:
            self.arrivals[source] = self.new_b("arrive", source, source.index)
            self.book_arrival(source)
        for station in self.system.stations:
            self.out_of_patience[station] = JobHeap()
            if station.roster:
                self.book_shift(station)
            if station.breakdown:
                self.book_first_failures(station)

    def book_first_failures(self, station: Station) -> None:
        for server in station.servers:
            self.add_server_bs(server)
            server.uptime = server.breakdown.new_uptime()
            if not server.fails_only_in_service:
                self.book_failure(server, server.uptime)

    def add_server_bs(self, server: Server) -> ServerBs:
        index = server.station.index
        reversed_index = len(self.system.stations) - index  # Of tied finishes, the last station's goes first.
        self.server_bs[server] = ServerBs(
            finish=self.new_b("finish", server, reversed_index, server.number),
            fail=self.new_b("fail", server, index, server.number),
            repair_end=self.new_b("repair_end", server, index, server.number),
        )
        return self.server_bs[server]

    def new_b(self, name: str, subject: object, place: int = 0, within: int = 0) -> Bound:
        """Make a B that calls the method `name` with `subject`.

        Bs that are due together run in the order of `b_order`. Those of one name go by `place`, the index of
        a station or a source, and then by `within`, the number of a server.
        """
        rank = 0 if self.native else as_priority(self.b_order.index(name), place, within)
        return Bound(getattr(self, name), subject, rank, name)


def is_ready_with_units(station: Station) -> object:
    """Whether a job waits, a server is idle, and the stores have all that the job must take."""
    return station.queue and station.idle and station.lacking_store() is None


def turn_for_crew(station: Station) -> tuple[float, int]:
    """The sort key of stations that want a crew member: by rank, then by when the next job joined.

    The model gives each station a `rank`, and the lowest wins. A job's `order` numbers the jobs as they join.
    """
    return station.rank, station.queue.first().order


def turn_for_units(station: Station) -> tuple[float, float, int]:
    """The sort key of stations that want units: by rank, then the next job's priority, then its joining."""
    job = station.queue.first()
    return station.rank, job.source.priority, job.order
