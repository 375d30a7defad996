"""The auditor's main loop, which checks a trajectory against the rules an instant at a time.

An *instant* is all the records that have one time. A `Row` is one record, with numbers in place of its names.
`Auditor` gathers rows until a later time shows that the instant is complete. `_audit_instant` then does this:

1. It moves the clock, and reports any timer that should have fired earlier.
2. It asks `Order` whether each record is the one that the rules put next among simultaneous steps.
3. It *replays* each record: a method of `Replay` (for jobs) or of `Servers` checks that the record is
   possible, and applies it to the auditor's own copy of the model's state.
4. It checks that no step is left undone, such as a start on a free server, and asks if the run has ended.

Most violations are reported with `_report`, and the audit goes on. A record that cannot be replayed raises
`FatalViolation`, which ends the audit.

The auditor sets a timer wherever a simulator would. If it does not know the run's random draws, a timer is
due at some time from its `earliest` to its `latest`. Timers count in *ticks* of the model's clock, whereas
records give times in the model's own unit. The present time is thus both `timers.now`, in ticks, and
`timers.record_time`. `timers.margin(t)` is by how many ticks a time near t may be off, as through rounding.
"""

import math
from collections.abc import Callable, Collection

from worldviews.errors import bad_value
from worldviews.harness.audit.choices import next_to_jockey
from worldviews.harness.audit.draws import PossibleDraws
from worldviews.harness.audit.endings import Ending, find_ending
from worldviews.harness.audit.order import Order
from worldviews.harness.audit.replay import Replay
from worldviews.harness.audit.servers import Servers
from worldviews.harness.audit.state import Instant, Row, Station
from worldviews.harness.audit.timers import Timers
from worldviews.harness.audit.violations import FatalViolation, Violation
from worldviews.model import Model
from worldviews.model.facts import breakdown_of, interruption_fates, may_balk, may_renege, when_full
from worldviews.rules import fields, limits
from worldviews.rules import records as r
from worldviews.support.tables import format_exact
from worldviews.trace.records import Names, Records

_EVENTS_WITHOUT_JOB = (r.FAIL, r.REPAIR_START, r.REPAIR_END, r.ON, r.OFF)
_EVENTS_WITH_SERVER = (r.START, r.FINISH, r.INTERRUPT, r.SCRAP, *_EVENTS_WITHOUT_JOB)
_MOST_VIOLATIONS = 10  # later violations mostly follow from earlier ones

# An instant is held in memory, so a trajectory that loops without time passing must be cut off. The limit is
# `_RECORDS_PER_INSTANT`, plus enough for every job to visit every station so that a large model is not
# refused.
_RECORDS_PER_INSTANT = 1_000_000
_RECORDS_PER_VISIT = 10
# "Every job" means those in the system, and this many new batches from each source. A batch is the jobs that
# arrive together.
_BATCHES_PER_INSTANT = 100


class Auditor:
    """Checks one run of `model`. Call it with each chunk of records in turn, and then call `finish`.

    - `native`: simultaneous steps may come in any order that is physically valid.
    - `draws`: the run must have used the model's own random streams for this `replication`. Otherwise it may
      have used any random numbers, and its times may be rounded in their last digits.
    - `tolerance`: how far each time may be off, in the model's unit.
    - `any_server`: a job may take any free server, and records need not name a server. This implies `native`.
    - `events`: the kinds of record that the run logs, or `None` for all. Raises `ModelError` if the auditor
      needs a kind that is not listed.
    """

    def __init__(
        self,
        model: Model,
        *,
        native: bool = False,
        replication: int = 0,
        draws: bool = True,
        tolerance: float = 0.0,
        any_server: bool = False,
        events: Collection[str] | None = None,
    ):
        if missing := unlogged_events(model, events):
            problem = f"the auditor needs {', '.join(missing)} too for this model; log them, or use diff"
            raise bad_value(list(events or ()), problem, "events")
        self._model = model
        self._names = Names.of(model)
        self._native = native or any_server
        self._any_server = any_server

        checked_tolerance = fields.validate_at("tolerance", fields.non_negative, tolerance)
        self._timers = Timers(model, draws, checked_tolerance)
        possible_draws = PossibleDraws(model, self._timers.clock, replication, known=draws)
        logs_exits = events is None or "exit" in events
        self._state = state = Replay(model, self._timers, possible_draws, self._report, logs_exits)
        self._servers = servers = Servers(state, any_server)
        self._handlers: dict[int, Callable[[Row, Station], None]] = {
            r.ARRIVE: state.arrive,
            r.BLOCK: state.block,
            r.LOSE: state.lose,
            r.EXIT: state.exit,
            r.RENEGE: state.renege,
            r.BALK: state.balk,
            r.JOCKEY: state.jockey,
            r.ON: servers.on_or_off,
            r.OFF: servers.on_or_off,
            r.START: servers.start,
            r.FINISH: servers.finish,
            r.INTERRUPT: servers.interrupt_or_scrap,
            r.SCRAP: servers.interrupt_or_scrap,
            r.FAIL: servers.fail,
            r.REPAIR_START: servers.repair_start,
            r.REPAIR_END: servers.repair_end,
        }
        self._until = self._timers.clock.ticks(model.until)  # in ticks; infinite if the model has no `until`
        # `source.jobs` is the most that a source ever makes, and `limits.BATCH` the largest batch allowed.
        self._most_new_jobs_per_instant = sum(
            min(source.jobs, limits.BATCH, _BATCHES_PER_INSTANT * source.batch)
            for source in model.sources.values()
        )

        self._violations: list[Violation] = []
        self._gathered: list[Row] = []  # the records so far of the instant that is not yet complete
        self._current_row: Row | None = None  # the record to blame for a violation; `None` between instants
        self._replayed = 0  # how many records have been replayed, which is the index of the current record
        self._ending: Ending | None = None  # how the run ended, if the last instant ended it
        self._stopped = False

    def __call__(self, records: Records) -> None:
        self._unless_stopped(lambda: self._read(records))

    def finish(self) -> list[Violation]:
        """Check the end of the trajectory, and return all the violations in the order of finding."""
        self._unless_stopped(self._check_end_of_run)
        self._stopped = True
        return list(self._violations)

    # Violations

    def _unless_stopped(self, check: Callable[[], None]) -> None:
        """Run `check`, and stop the audit for good if it finds a fatal violation."""
        if self._stopped:
            return
        try:
            check()
        except FatalViolation as violation:
            self._add_violation(violation.rule, violation.problem, violation.step)
            self._stopped = True

    def _report(self, rule: str, problem: str, step: str = "") -> None:
        """Record a violation. The audit goes on, unless this one brings the list to `_MOST_VIOLATIONS`.

        `rule` is a short name for the rule that is broken, such as "timing". If the violation is about a
        timer, `step` names what the timer was set for, such as "finish".
        """
        if len(self._violations) == _MOST_VIOLATIONS - 1:
            raise FatalViolation(rule, problem, step)  # `_unless_stopped` adds it to the list
        self._add_violation(rule, problem, step)

    def _add_violation(self, rule: str, problem: str, step: str) -> None:
        row = self._current_row
        time = self._timers.record_time if row is None else row.time
        record = None
        if row is not None and self._has_known_names(row):
            record = next(Records.from_rows([row]).named(self._names))
        self._violations.append(Violation(time, self._replayed, record, rule, problem, step))

    # Gathering an instant

    def _read(self, records: Records) -> None:
        """Gather the records of each instant, and audit the instant once it is complete."""
        columns = [column.tolist() for column in records.columns]
        for row in map(Row, *columns):
            # An infinite time begins no instant. `_check_form` refuses it below.
            begins_instant = self._gathered and self._gathered[0].time < row.time < math.inf
            if begins_instant:
                self._audit_instant()
            try:
                self._check_form(row)
            except FatalViolation:
                # The gathered records cannot be checked without the rest of their instant. Count them as
                # replayed, so that the violation gets the index of this record.
                self._current_row = row
                self._replayed += len(self._gathered)
                raise
            self._gathered.append(row)

    def _check_form(self, row: Row) -> None:
        """Raise `FatalViolation` for a record that cannot come next in any run, whatever the state."""
        if not math.isfinite(row.time):
            raise FatalViolation("time", "a time must be a finite number")
        latest = self._gathered[0].time if self._gathered else self._timers.record_time
        if row.time < latest:
            raise FatalViolation("time", f"time goes back from {format_exact(latest)}")
        if not self._has_known_names(row):
            problem = "the next record has an event, station or source that the model does not know"
            raise FatalViolation("form", problem)
        event = r.EVENTS[row.event]
        if row.event not in self._handlers:
            raise FatalViolation("form", f"the auditor does not understand {event} records")

        needs_server = row.event in _EVENTS_WITH_SERVER
        has_server = row.server > 0
        server_is_right = has_server == needs_server or self._any_server
        # These messages state the rule, not the fault: "arrive has no server" means that it must have none.
        if row.server < 0 or not server_is_right:
            raise FatalViolation("form", f"{event} has {'a server, from 1' if needs_server else 'no server'}")
        if row.event in _EVENTS_WITHOUT_JOB:
            if row.job != 0 or row.source >= 0:
                raise FatalViolation("form", f"{event} has no source and job")
        elif row.job <= 0 or row.source < 0:
            raise FatalViolation("form", f"{event} has a source and job")

        if len(self._gathered) > _RECORDS_PER_INSTANT:
            most_jobs = len(self._state.jobs) + self._most_new_jobs_per_instant
            visits = most_jobs * len(self._names.stations)
            if len(self._gathered) > _RECORDS_PER_INSTANT + _RECORDS_PER_VISIT * visits:
                raise FatalViolation("time", "steps repeat without time passing")

    def _has_known_names(self, row: Row) -> bool:
        names = self._names
        return (
            0 <= row.event < len(names.events)
            and 0 <= row.station < len(names.stations)
            and -1 <= row.source < len(names.sources)  # -1 is no source
        )

    # Auditing an instant

    def _audit_instant(self) -> None:
        rows = self._gathered
        self._gathered = []
        self._advance_clock(rows[0])
        instant = Instant(rows, self._state.sources)  # this lets the checks look ahead within the instant
        self._state.instant = instant
        order = Order(self._state, self._servers, rows) if self._can_check_order(instant) else None
        for row in rows:
            self._current_row = row
            violations_before = len(self._violations)
            # A job that finds a station full waits at its *door*, and may do so without writing a record.
            # Only `Order` can tell when such a job came, so tell the other checks whether `Order` is in use.
            instant.doors_known = order is not None
            order_problem = None if order is None else order.problem_with(row)
            if order_problem:
                # `Order` cannot predict what follows an unexpected record, so allow any order from here on.
                order = None
                instant.doors_known = False
            self._replay_record(row)
            # A record that breaks another rule is usually unexpected too, and the other rule is the better
            # report.
            if order_problem and len(self._violations) == violations_before:
                self._report("order", order_problem)
            self._replayed += 1
            instant.at_first_record = False
        self._current_row = None
        self._check_end_of_instant()

    def _advance_clock(self, first: Row) -> None:
        """Move the clock to the `first` record of an instant, and check that the run is not already over."""
        timers = self._timers
        if self._replayed == 0 and first.time > 0:
            # Time 0 had no records and so was not audited, but the run may have ended then.
            self._ending = find_ending(self._model, self._state, changed=[])
        self._current_row = first
        if self._ending is not None and self._ending.certain:
            raise FatalViolation(
                "ending", f"the run ended at {format_exact(timers.record_time)}, {self._ending.how}"
            )
        overdue = timers.move_to(first.time)
        # Converting to or from ticks can round, so a record is after `until` only if it is so in both units.
        until_time = timers.clock.time(self._until)
        is_late_in_ticks = timers.now - timers.margin(timers.now) > self._until
        if is_late_in_ticks and timers.record_time > until_time:
            raise FatalViolation("ending", f"the run ends at {format_exact(until_time)}")
        for timer in overdue:
            self._report("timing", f"{timer} was due {timers.when(timer)}", timer.step)

    def _can_check_order(self, instant: Instant) -> bool:
        """Whether the rules fix the order of this instant's records, and the auditor can work it out."""
        if self._native:
            return False
        # The margin for rounding is a share of the time, so it is 0 at time 0. Ask about tick 1 instead.
        may_be_rounded = self._timers.margin(self._timers.now or 1.0) > 0
        # Rounding can give one time to two timers that were not due together. They may then come in either
        # order, so the order is checked only if at most one timer fired.
        return not may_be_rounded or instant.timed_steps <= 1

    def _replay_record(self, row: Row) -> None:
        """Check one record, and apply it to the state."""
        station = self._state.stations[row.station]
        self._state.changed_stations.add(station)
        self._state.instant.consume(row)  # a check that looks ahead now sees only the records after this one
        if self._any_server:
            row = self._with_server(row, station)
        self._handlers[row.event](row, station)

    def _with_server(self, row: Row, station: Station) -> Row:
        """Return `row` with the server number that the handlers expect, for an audit with `any_server`.

        A number is removed if this kind of record should have none, and inferred if it is needed but missing.
        """
        if row.event not in _EVENTS_WITH_SERVER:
            return row._replace(server=0)
        if row.server:
            return row
        if row.event in (r.ON, r.OFF) and not station.servers_changing_duty:
            # This record begins a change of shift, so work out which servers the change affects.
            self._servers.begin_shift(station)
        return row._replace(server=self._servers.infer_server(row, station))

    def _check_end_of_instant(self) -> None:
        """Check that no step is half done or still possible, and see whether the run has ended."""
        state = self._state
        if state.awaiting_record:  # for example, a job has finished but has not left or arrived
            job = next(iter(state.awaiting_record))
            raise FatalViolation("conservation", f"the instant ends with {job} {job.status}")
        changed = sorted(state.changed_stations, key=lambda station: station.index)
        state.changed_stations.clear()
        for station in changed:
            station.preempted_server = None  # a pre-emption reserves its server only within the instant
            self._check_no_step_is_left(station)
        if move := next_to_jockey(changed):  # a waiting job could still change to a shorter queue
            job, target = move
            self._report("jockeying", f"{job} stays at {job.station}, though it can move to {target}")
        self._ending = find_ending(self._model, state, changed)

    def _check_no_step_is_left(self, station: Station) -> None:
        """Report the first step that is still possible at `station`, and so should have had a record."""
        if station.servers_changing_duty:
            server = station.first_changing_duty()
            raise FatalViolation("duty", f"the change of shift has no record for {server}")
        if station.can_admit():
            self._report("idle", f"{station.first_at_door()} stays blocked, though {station} has room")
        elif station.can_repair():
            self._report("idle", f"the repair of {station.first_awaiting_repair()} could start")
        elif station.can_start():
            server = station.servers[station.free_servers[0]]
            self._report("idle", f"{station.queue[0]} waits, though {server} is free")
        elif less_urgent := station.job_to_preempt():
            self._report("discipline", f"{station.queue[0]} waits, though it can displace {less_urgent}")

    def _check_end_of_run(self) -> None:
        """Audit the last instant, and check that the trajectory does not stop before the run does."""
        if self._gathered:
            self._audit_instant()
        elif self._replayed == 0:  # the trajectory is empty, which is right if the run ends at time 0
            self._ending = find_ending(self._model, self._state, changed=[])
        timers = self._timers
        # The run lasts to this tick. It is infinite if the run has not ended and the model has no `until`.
        end = self._until if self._ending is None else timers.now
        timer = timers.first()
        if timer is not None and timer.latest <= end:
            problem = f"the trajectory stops early: {timer} is due {timers.when(timer)}"
            self._report("ending", problem, timer.step)
        elif end == math.inf:
            self._report("ending", "the trajectory stops early: the run has not reached an end")


def unlogged_events(model: Model, events: Collection[str] | None) -> list[str]:
    """Return the kinds of record that the auditor needs for `model`, but that are not among `events`.

    `events` are the kinds that a simulator logs, and `None` stands for all kinds.
    """
    if events is None:
        return []
    needed = _needed_events(model)
    return [event for event in r.EVENTS if event in needed and event not in events]


def _needed_events(model: Model) -> set[str]:
    """The kinds of record that `model` can write, except `exit`, which the auditor can infer."""
    fed_by_sources = {place for source in model.sources.values() for place in source.destinations}
    fed_by_stations: set[str] = set()
    for station in model.stations.values():
        for route in (station, *station.by_source.values()):  # each source's jobs may have their own route
            fed_by_stations.update(route.destinations)

    needed = {"arrive", "start", "finish"}
    if model.jockeying:
        needed.add("jockey")
    for name, station in model.stations.items():
        if_full = when_full(station)  # "block", "lose", or `None` if the station has unlimited room
        if if_full == "block" and name in fed_by_stations:
            needed.add("block")
        # A job that comes straight from a source has no server to block, so it is lost instead.
        loses_new_jobs = if_full == "block" and name in fed_by_sources
        if if_full == "lose" or loses_new_jobs:
            needed.add("lose")
        if may_renege(station):
            needed.add("renege")
        if may_balk(station, model.sources):
            needed.add("balk")
        if breakdown_of(station):
            needed.update(["fail", "repair_start", "repair_end"])
        # A fate is what becomes of a job whose service is cut short, such as "resume" or "scrap".
        fates = set(interruption_fates(station).values())
        if station.shifts:
            needed.update(["on", "off"])
            if station.shifts.job != "finish":  # with "finish", a server works on past the end of its shift
                fates.add(station.shifts.job)
        needed.update("scrap" if fate == "scrap" else "interrupt" for fate in fates)
    return needed
