"""The kernel that runs a model by event scheduling.

Each event has a routine, which changes the state and then schedules or cancels every event that its changes
affect. Nothing scans for work. An event is scheduled by *posting* its *notice* to the engine's event list.
Most notices are made once and posted again and again. `post_now` does nothing if a notice is already pending.

A conditional step, such as the start of a service, is an event with no delay. Its priority puts it after the
timed events of its instant. The state may have changed by then, so it checks that it is still possible.

`run` is the entry point. The state is in the objects of `books`, such as `Station` and `Job`, which set no
timers. The steps and their order are those of `docs/rules.md`, and so are these terms:

- A job that finds a station full waits at its *door*. A *blocked* job keeps its last server meanwhile. Any
  other job at the door is lost, unless a place comes free in the same instant.
- A *crew* has members whom stations share for services and repairs. A job takes *units* from a *store* when
  it starts at a station with `take`, and adds units when it finishes at a station with `give`. A store
  is a *pool*, whose units are borrowed, or a *stock*, whose units are used up.
- The *fate* of a job whose service is broken off is "scrap", or else says how much work it has when it
  queues again: "resume", "restart" or "resample". A station's `preempt` is the fate of a pre-empted job, or
  `None` if the station does not pre-empt.
- Waiting jobs *jockey* between the stations of a *group*, according to each station's *excess*, which is its
  jobs less its servers on duty. A station with no server on duty is *closed*.

A station's `queue` and `idle` (its idle servers) are collections, so each is true if it is not empty. Its
`present` counts the jobs in the queue or on a server, and its `roster` has its shifts. A job's `left` is the
work that it still needs. A server's `uptime` is the time left until it fails. If it `fails_only_in_service`,
that time runs only while it serves. Times are in ticks of the model's clock, and `inf` means never. A
notice's `time` is `inf` unless it is pending.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from worldviews.engines.event import EventEngine, Notice
from worldviews.kernels.books import (
    Crew,
    Group,
    Job,
    Server,
    Source,
    Station,
    Store,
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

# Each step of the rules has one routine of the same name, but `start` has these five. Stations that need a
# crew member or units compete for them, so all such stations first ask, and a later event picks the winner.
START_ROUTINES = ("start", "ask_crew", "start_with_crew", "ask_units", "start_with_units")


@dataclass(slots=True)
class ServerEvents:
    """The notices of one server."""

    finish: Notice
    fail: Notice
    repair_end: Notice


@dataclass(slots=True)
class StationEvents:
    """The notices of one station.

    If a service there needs a crew member or units, `start` runs the routine `ask_crew` or `ask_units`.
    """

    shift: Notice
    admit: Notice
    start: Notice
    preempt: Notice
    lose: Notice


@dataclass(slots=True)
class CrewEvents:
    """The notices of one crew, and the stations that are `asking` it for a member."""

    repair_start: Notice
    start: Notice
    asking: set[Station] = field(default_factory=set)


@dataclass(slots=True)
class UnitEvents:
    """The notice that starts a job with units, and the stations that wait for it.

    A station is `asking` until a check finds that it cannot start a job. If the reason is that some store has
    too few units for its next job, the station waits in `lacked_by[store]` until units come there.
    """

    start: Notice
    lacked_by: dict[Store, set[Station]]
    asking: set[Station] = field(default_factory=set)


class EventKernel:
    """Runs a model on the event engine.

    With `native`, simultaneous events run in the textbook's order rather than that of the rules: timed events
    in the order in which they were scheduled, each followed at once by the conditional events that it posts.
    """

    features = ALL_FEATURES  # the features of a model that this kernel supports

    def __init__(self, *, native: bool = False):
        self.native = native
        self.engine = EventEngine()
        self.station_events: dict[Station, StationEvents] = {}
        self.server_events: dict[Server, ServerEvents] = {}
        self.crew_events: dict[Crew, CrewEvents] = {}
        self.arrivals: dict[Source, Notice] = {}
        self.reneges: dict[Job, Notice] = {}
        self.jockeys: dict[Group, Notice] = {}

    def run(self, model: Model, draws: Draws, recorder: Recorder) -> None:
        self.system = System(model, draws, recorder)
        self.log = self.system.log
        self.timed_routines = timed_order(model.ties)
        self.routines = [*self.timed_routines, *conditional_routines()]  # their order within an instant
        with self.system.logging(self.engine):
            self.initialise()
            self.engine.run(self.system.until, self.system.stop)

    # Timed events

    def arrive(self, source: Source) -> None:
        """Each job of a batch balks, joins its first station, or finds it full and goes to its door."""
        now = self.engine.now
        for number in next(source.batches):
            job = Job(source, number, now)
            station = next(source.targets)
            if station.has_balking and station.balks(job):
                self.leave(job, kind.BALK, station)
            elif station.has_room():
                self.join(job, station)
            else:
                source.count_job_sent_to_door(now)  # This raises if the source never lets time pass.
                self.go_to_door(job, station)
        self.schedule_arrival(source)

    def finish(self, server: Server) -> None:
        """A service ends. The job moves on and frees its server, unless a full station blocks it."""
        station = server.station
        job = server.job
        assert job is not None
        self.log.record(self.engine.now, kind.FINISH, server, job)
        if station.crew is not None or server.fails_only_in_service:
            self.stop_service(server)
        if station.give:
            stores_that_rose = job.give_units(station.give)
            self.offer_units(stores_that_rose)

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
            self.go_to_door(job, target, blocking=server)
            return  # The job keeps its server until it is admitted.
        else:
            self.go_to_door(job, target)
        self.depart(server)

    def fail(self, server: Server) -> None:
        """A server fails, calls its repair crew, and gives up any job that it is serving."""
        self.log.record(self.engine.now, kind.FAIL, server)
        server.station.take_down(server)
        self.engine.post_now(self.crew_events[server.breakdown.crew].repair_start)
        if server.serving:
            self.break_off(server, server.breakdown.fate)

    def repair_end(self, server: Server) -> None:
        """A server is up again, and its repairer is free."""
        station = server.station
        self.log.record(self.engine.now, kind.REPAIR_END, server)
        station.bring_up(server)
        self.offer_member(server.breakdown.crew)
        if not server.fails_only_in_service:  # Otherwise `serve` sets the time of the next failure.
            self.schedule_failure(server, server.uptime)
        if station.queue:
            self.engine.post_now(self.station_events[station].start)

    def shift(self, station: Station) -> None:
        """A new shift begins, and servers come on duty or go off."""
        assert station.roster is not None
        fate = station.roster.fate  # None if a server finishes its job as overtime
        for server in station.change_shift():
            self.log.record(self.engine.now, kind.ON if server.on_duty else kind.OFF, server)
            if fate is not None and server.serving and not server.on_duty:
                self.break_off(server, fate)
        self.schedule_shift(station)
        if station.queue and station.idle:
            self.engine.post_now(self.station_events[station].start)
        # A job that was being finished as overtime can be pre-empted again if its server is back on duty.
        if station.queue and station.preempt:
            self.engine.post_now(self.station_events[station].preempt)
        if station.group:
            self.engine.post_now(self.jockeys[station.group])

    # Conditional events. Each takes one step, and posts itself again if another may follow.

    def admit(self, station: Station) -> None:
        """The first job at the door takes a free place, and frees the server that it blocked, if any."""
        if station.at_door and station.present < station.capacity:
            job = station.leave_door()
            if job.server is not None:
                self.depart(job.server)
            self.join(job, station)
            if station.at_door and station.present < station.capacity:
                self.engine.post_now(self.station_events[station].admit)

    def repair_start(self, crew: Crew) -> None:
        """A free member begins to repair the server that failed first."""
        if crew.failed and crew.free:
            server = crew.take_repair()
            self.log.record(self.engine.now, kind.REPAIR_START, server)
            self.engine.post(self.server_events[server].repair_end, next(server.breakdown.repairs))
            if crew.failed and crew.free:
                self.engine.post_now(self.crew_events[crew].repair_start)

    def start(self, station: Station) -> None:
        """The next job in the queue starts on an idle server."""
        if station.queue and station.idle:
            self.serve(station.seize_server())
            if station.queue and station.idle:
                self.engine.post_now(self.station_events[station].start)

    def ask_crew(self, station: Station) -> None:
        """A station with a crew does not start a job by itself. It asks the crew for a member."""
        assert station.crew is not None
        events = self.crew_events[station.crew]
        events.asking.add(station)
        if station.crew.free:
            self.engine.post_now(events.start)

    def start_with_crew(self, crew: Crew) -> None:
        """A free member goes to the first of the stations that have asked and can still start a job."""
        events = self.crew_events[crew]
        events.asking = {station for station in events.asking if station.queue and station.idle}
        if crew.free and events.asking:
            station = min(events.asking, key=turn_for_crew)
            self.serve(station.seize_server())
            if crew.free:
                self.engine.post_now(events.start)

    def ask_units(self, station: Station) -> None:
        """A station with `take` does not start a job by itself. It asks for the units."""
        self.unit_events.asking.add(station)
        self.engine.post_now(self.unit_events.start)

    def start_with_units(self, _: Storeroom) -> None:
        """Of the stations that have asked, the first whose next job can have its units starts that job.

        The event's subject is the `Storeroom`, which stands for all the stores together.
        """
        events = self.unit_events
        ready = set()
        for station in events.asking:
            if station.queue and station.idle:
                store = station.lacking_store()
                if store is None:
                    ready.add(station)
                else:
                    events.lacked_by[store].add(station)
        events.asking = ready
        if ready:
            station = min(ready, key=turn_for_units)
            job = station.queue.first()
            job.take_units(station.take)
            self.serve(station.seize_server())
            self.engine.post_now(events.start)

    def preempt(self, station: Station) -> None:
        """The next job in the queue takes the server of a less urgent job."""
        if not station.queue:
            return
        server = station.server_to_preempt()
        if server is not None:
            assert station.preempt is not None
            self.stop_failure_timer(server)
            self.displace(server, station.preempt)
            station.put_next_on(server)
            self.serve(server)
            self.engine.post_now(self.station_events[station].preempt)

    def jockey(self, group: Group) -> None:
        """One job changes queues.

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
            return
        highest = max(excess.values())
        for target in group.stations:
            needed = target.excess + JOCKEY_GAP
            if highest >= needed and target.on_duty and target.has_room():
                origins = [station for station in excess if excess[station] >= needed]
                self.move_last_job(group.nearest(origins, target), target)
                return

    def renege(self, waiting: tuple[Station, Job]) -> None:
        """A job's patience has run out, and no start in this instant has saved it.

        Unlike the other conditional events, this one is posted with a delay, when the job joins. It needs no
        check, since a start cancels it.
        """
        station, job = waiting
        self.leave(job, kind.RENEGE, station)
        self.withdraw(job, station)

    def lose(self, station: Station) -> None:
        """A job that is still at the door after all admissions is lost, unless it is blocked."""
        if station.unblocked_at_door:
            self.leave(station.turn_away(), kind.LOSE, station)
            if station.unblocked_at_door:
                self.engine.post_now(self.station_events[station].lose)

    # Moving jobs. Each of these also posts the conditional events that its change may enable.

    def join(self, job: Job, station: Station) -> None:
        """The job enters the station's queue."""
        station.enter(job)
        self.log.record(self.engine.now, kind.ARRIVE, station, job)
        if job.patience is not None:
            self.reneges[job] = self.notice("renege", (station, job), station.index, job.order)
            self.engine.post(self.reneges[job], job.patience)
        if station.idle:
            self.engine.post_now(self.station_events[station].start)
        if station.preempt is not None:
            self.engine.post_now(self.station_events[station].preempt)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def go_to_door(self, job: Job, station: Station, blocking: Server | None = None) -> None:
        """The job waits outside a full station. Unless it is `blocking` a server, it may be lost."""
        station.wait_at_door(job, blocking)
        if blocking is None:
            self.engine.post_now(self.station_events[station].lose)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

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
            self.engine.cancel(self.reneges.pop(job))
            station.end_patience(job)
        station.queue.discard(job)
        self.free_place(station)

    def depart(self, server: Server) -> None:
        """A finished job frees its server and its place at the station."""
        station = server.station
        station.vacate(server)
        station.present -= 1
        if station.at_door:
            self.engine.post_now(self.station_events[station].admit)
        if station.queue:
            self.engine.post_now(self.station_events[station].start)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def free_place(self, station: Station) -> None:
        """A job that has not finished gives up its place at the station."""
        station.present -= 1
        if station.at_door:
            self.engine.post_now(self.station_events[station].admit)
        if station.group is not None:
            self.engine.post_now(self.jockeys[station.group])

    def leave(self, job: Job, record_kind: int, place: Station | Server) -> None:
        """The job leaves the system with a last record, such as `kind.EXIT`, and gives back its units."""
        self.log.record(self.engine.now, record_kind, place, job)
        job.source.counts.gone[record_kind] += 1
        if job.held:
            self.offer_units(job.give_all_back())

    # Starting and stopping a service

    def serve(self, server: Server) -> None:
        """The server begins work on the job that has been put on it."""
        engine = self.engine
        job = server.job
        assert job is not None
        self.log.record(engine.now, kind.START, server, job)
        if job.patience is not None:
            engine.cancel(self.reneges.pop(job))
            server.station.end_patience(job)
        events = self.server_events.get(server)
        if events is None:  # This is the server's first job.
            events = self.add_server_events(server)
        engine.post(events.finish, job.left)
        # If the last service stopped just when a failure was due, that failure is still scheduled.
        # It will happen in this instant, so no other is drawn.
        if server.fails_only_in_service and events.fail.time == inf:
            self.schedule_failure(server, server.breakdown.time_to_failure(server, job))

    def break_off(self, server: Server, fate: str) -> None:
        """A server that has failed or gone off duty gives up its job."""
        self.stop_service(server)
        self.displace(server, fate)
        server.station.vacate(server)

    def stop_service(self, server: Server) -> None:
        """Free the server's crew member, and stop a failure timer that runs only during service."""
        crew = server.station.crew
        if crew is not None:
            crew.free += 1
            self.offer_member(crew)
        self.stop_failure_timer(server)

    def displace(self, server: Server, fate: str) -> None:
        """The job in service is scrapped or goes back to the queue."""
        station = server.station
        job = server.job
        assert job is not None
        finish = self.server_events[server].finish
        left = finish.time - self.engine.now
        self.engine.cancel(finish)
        if fate == "scrap":
            self.leave(job, kind.SCRAP, server)
            self.free_place(station)
            return
        self.log.record(self.engine.now, kind.INTERRUPT, server, job)
        job.note_interruption(fate, left)
        station.queue.add(job)
        if station.idle:
            self.engine.post_now(self.station_events[station].start)
        if station.preempt is not None:
            self.engine.post_now(self.station_events[station].preempt)

    def offer_member(self, crew: Crew) -> None:
        """A member has become free, so a repair or a service may start."""
        events = self.crew_events[crew]
        if crew.failed:
            self.engine.post_now(events.repair_start)
        if events.asking:
            self.engine.post_now(events.start)

    def offer_units(self, stores: Iterable[Store]) -> None:
        """Units have come to `stores`, so the stations that lacked them ask again."""
        events = self.unit_events
        for store in stores:
            waiting = events.lacked_by[store]
            if waiting:
                events.asking |= waiting
                waiting.clear()
                self.engine.post_now(events.start)

    # Scheduling and cancelling timed events

    def schedule_arrival(self, source: Source) -> None:
        gap = next(source.gaps)
        if gap < inf:
            self.engine.post(self.arrivals[source], gap)
        else:
            self.system.stopped_sources += 1

    def schedule_shift(self, station: Station) -> None:
        assert station.roster is not None
        length = next(station.roster.lengths)
        if length < inf:
            self.engine.post(self.station_events[station].shift, length)

    def schedule_failure(self, server: Server, delay: float) -> None:
        if delay < inf:
            self.engine.post(self.server_events[server].fail, delay)

    def stop_failure_timer(self, server: Server) -> None:
        """If the server fails only in service, cancel its failure and keep the uptime that is left.

        A failure that is due in this instant still happens.
        """
        failure = self.server_events[server].fail
        if server.fails_only_in_service and self.engine.now < failure.time < inf:
            server.uptime = failure.time - self.engine.now
            self.engine.cancel(failure)

    # Setting up

    def initialise(self) -> None:
        """Make the notices, and schedule the first arrivals, shifts and failures."""
        system = self.system
        # A station whose repairs need no crew has an unlimited crew of its own, and those crews go first.
        for index, crew in enumerate(system.own_repair_crews + system.crews):
            self.crew_events[crew] = CrewEvents(
                repair_start=self.notice("repair_start", crew, index),
                start=self.notice("start_with_crew", crew, index),
            )
        self.unit_events = UnitEvents(
            start=self.notice("start_with_units", system.storeroom, 0),
            lacked_by={store: set() for store in system.stores},
        )
        for group in system.groups:
            self.jockeys[group] = self.notice("jockey", group, group.index)
        for source in system.sources:
            self.arrivals[source] = self.notice("arrive", source, source.index)
            self.schedule_arrival(source)
        for station in system.stations:
            self.add_station_events(station)
            if station.roster:
                self.schedule_shift(station)
            if station.breakdown:
                self.schedule_first_failures(station)

    def schedule_first_failures(self, station: Station) -> None:
        for server in station.servers:
            self.add_server_events(server)
            server.uptime = server.breakdown.new_uptime()
            if not server.fails_only_in_service:
                self.schedule_failure(server, server.uptime)

    def add_station_events(self, station: Station) -> None:
        if station.crew:
            start = "ask_crew"
        elif station.take:
            start = "ask_units"
        else:
            start = "start"
        self.station_events[station] = StationEvents(
            shift=self.notice("shift", station, station.index),
            admit=self.notice("admit", station, station.index),
            start=self.notice(start, station, station.index),
            preempt=self.notice("preempt", station, station.index),
            lose=self.notice("lose", station, station.index),
        )

    def add_server_events(self, server: Server) -> ServerEvents:
        index = server.station.index
        reversed_index = len(self.system.stations) - index  # Of tied finishes, the last station's goes first.
        self.server_events[server] = ServerEvents(
            finish=self.notice("finish", server, reversed_index, server.number),
            fail=self.notice("fail", server, index, server.number),
            repair_end=self.notice("repair_end", server, index, server.number),
        )
        return self.server_events[server]

    def notice(self, routine: str, subject: object, place: int, within: int = 0) -> Notice:
        """Make a notice that calls the method named `routine` with `subject`.

        Notices that are due together run in the order of `self.routines`. Those of one routine go by `place`,
        the index of a station, source, crew or group, and then by `within`, which ranks a server or a job.
        """
        if self.native and (routine in self.timed_routines or routine == "renege"):
            # Every event that has a delay gets the same priority, after all others. The conditional events
            # that one of them posts therefore run before the next of them.
            priority = as_priority(len(self.routines), 0)
        else:
            priority = as_priority(self.routines.index(routine), place, within)
        return Notice(getattr(self, routine), subject, priority, routine)


def conditional_routines() -> list[str]:
    """The routines of the conditional steps, in their order within an instant."""
    routines: list[str] = []
    for step in CONDITIONAL_STEPS:
        routines.extend(START_ROUTINES if step == "start" else [step])
    return routines


def turn_for_crew(station: Station) -> tuple[float, int]:
    """The sort key of stations that want a crew member: their `rank`, then when the next job joined."""
    return station.rank, station.queue.first().order


def turn_for_units(station: Station) -> tuple[float, float, int]:
    """The sort key of stations that want units: `rank`, the next job's priority, then when it joined."""
    job = station.queue.first()
    return station.rank, job.source.priority, job.order
