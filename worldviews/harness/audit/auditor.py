"""Takes a trajectory an instant at a time, and checks how each instant and the run end."""

import math
from collections.abc import Callable, Collection

from worldviews.errors import refuse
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
from worldviews.model.facts import balks, breakdown_of, impatient, interruptions, when_full
from worldviews.rules import fields, limits
from worldviews.rules import records as r
from worldviews.support.tables import format_exact
from worldviews.trace.records import Names, Records

_EVENTS_WITHOUT_JOB = (r.FAIL, r.REPAIR_START, r.REPAIR_END, r.ON, r.OFF)
_EVENTS_WITH_SERVER = (r.START, r.FINISH, r.INTERRUPT, r.SCRAP, *_EVENTS_WITHOUT_JOB)
_MOST_VIOLATIONS = 10  # later violations mostly follow from earlier ones

# An instant is held in memory, so one that never ends must be cut off. It may have this many records, and
# some more for a visit of each job to each station. Those jobs include some batches that are not yet made.
_RECORDS_PER_INSTANT = 1_000_000
_RECORDS_PER_VISIT = 10
_BATCHES_PER_INSTANT = 100


class Auditor:
    """A sink for the records of one run of `model`. `finish` gives the rules that they break.

    With `native`, simultaneous steps may come in any order that is physically valid. Without `draws`, the
    run may have used other random numbers, and its times may be rounded in their last digits or by up to
    `tolerance`. With `any_server`, a job may take any free server and records need name none, which
    implies `native`. `events` are the kinds that are logged, of which none may be `unlogged`.
    The audit stops at ten violations, or at a record that cannot be followed.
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
            raise refuse(list(events or ()), problem, "events")
        self._model = model
        self._names = Names.of(model)
        self._native = native or any_server
        self._any_server = any_server

        self._timers = Timers(model, draws, fields.at("tolerance", fields.non_negative, tolerance))
        possible_draws = PossibleDraws(model, self._timers.clock, replication, known=draws)
        logs_exits = events is None or "exit" in events
        self._replay = replay = Replay(model, self._timers, possible_draws, self._flag, logs_exits)
        self._servers = servers = Servers(replay, any_server)
        self._handlers: dict[int, Callable[[Row, Station], None]] = {
            r.ARRIVE: replay.arrive,
            r.BLOCK: replay.block,
            r.LOSE: replay.lose,
            r.EXIT: replay.exit,
            r.RENEGE: replay.renege,
            r.BALK: replay.balk,
            r.JOCKEY: replay.jockey,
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
        self._until = self._timers.clock.ticks(model.until)
        self._new_jobs_per_instant = sum(
            min(source.jobs, limits.BATCH, _BATCHES_PER_INSTANT * source.batch)
            for source in model.sources.values()
        )

        self._violations: list[Violation] = []
        self._rows: list[Row] = []  # of the instant that is not yet whole
        self._row: Row | None = None  # the record that a violation found now is about
        self._followed = 0  # how many records have been followed
        self._ending: Ending | None = None
        self._stopped = False

    def __call__(self, records: Records) -> None:
        self._unless_stopped(lambda: self._read(records))

    def finish(self) -> list[Violation]:
        """The violations, in order, now that the trajectory is at its end."""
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

    def _flag(self, rule: str, problem: str, step: str = "") -> None:
        """Report a violation and go on, unless it is the last that the audit lists."""
        if len(self._violations) == _MOST_VIOLATIONS - 1:
            raise FatalViolation(rule, problem, step)
        self._add_violation(rule, problem, step)

    def _add_violation(self, rule: str, problem: str, step: str) -> None:
        row = self._row
        time = self._timers.time if row is None else row.time
        record = None
        if row is not None and self._has_known_names(row):
            record = next(Records.from_rows([row]).named(self._names))
        self._violations.append(Violation(time, self._followed, record, rule, problem, step))

    # Gathering an instant

    def _read(self, records: Records) -> None:
        """Gather the records of each instant, and audit it once a later time shows that it is whole."""
        columns = [column.tolist() for column in records.columns]
        for row in map(Row, *columns):
            if self._rows and self._rows[0].time < row.time < math.inf:
                self._audit_instant()
            try:
                self._check_form(row)
            except FatalViolation:
                # The instant cannot be judged without this record, so the records before it are skipped.
                self._row = row
                self._followed += len(self._rows)
                raise
            self._rows.append(row)

    def _check_form(self, row: Row) -> None:
        """Refuse a record that cannot come next in any run of the model, whatever the state."""
        if not math.isfinite(row.time):
            raise FatalViolation("time", "a time must be a finite number")
        latest = self._rows[0].time if self._rows else self._timers.time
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
        if row.server < 0 or (has_server != needs_server and not self._any_server):
            raise FatalViolation("form", f"{event} has {'a server, from 1' if needs_server else 'no server'}")
        if row.event in _EVENTS_WITHOUT_JOB:
            if row.job != 0 or row.source >= 0:
                raise FatalViolation("form", f"{event} has no source and job")
        elif row.job <= 0 or row.source < 0:
            raise FatalViolation("form", f"{event} has a source and job")

        if len(self._rows) > _RECORDS_PER_INSTANT:
            visits = (len(self._replay.jobs) + self._new_jobs_per_instant) * len(self._names.stations)
            if len(self._rows) > _RECORDS_PER_INSTANT + _RECORDS_PER_VISIT * visits:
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
        rows = self._rows
        self._rows = []
        self._advance_clock(rows[0])
        instant = Instant(rows, self._replay.sources)
        self._replay.instant = instant
        order = Order(self._replay, self._servers, rows) if self._can_check_order(instant) else None
        for row in rows:
            self._row = row
            earlier_violations = len(self._violations)
            instant.doors_known = order is not None
            wrong_order = None if order is None else order.problem_with(row)
            if wrong_order:
                # The rest of the instant is checked as if its order were native.
                order = None
                instant.doors_known = False
            self._follow(row)
            # Any other violation at this record says better what is wrong with it.
            if wrong_order and len(self._violations) == earlier_violations:
                self._flag("order", wrong_order)
            self._followed += 1
            instant.at_first_record = False
        self._row = None
        self._check_end_of_instant()

    def _advance_clock(self, first: Row) -> None:
        """Move the clock to the `first` record of an instant. The run must not have ended before it."""
        timers = self._timers
        if not self._followed and first.time > 0:  # the run may have ended at time 0, with no record
            self._ending = find_ending(self._model, self._replay, changed=[])
        self._row = first
        if self._ending is not None and self._ending.certain:
            raise FatalViolation(
                "ending", f"the run ended at {format_exact(timers.time)}, {self._ending.how}"
            )
        overdue = timers.move_to(first.time)
        until = timers.clock.time(self._until)
        if timers.now - timers.margin(timers.now) > self._until and timers.time > until:
            raise FatalViolation("ending", f"the run ends at {format_exact(until)}")
        for timer in overdue:
            self._flag("timing", f"{timer} was due {timers.when(timer)}", timer.step)

    def _can_check_order(self, instant: Instant) -> bool:
        if self._native:
            return False
        # Where times may be rounded, two timed steps with one time may not have been simultaneous.
        # The margin is relative, and so is 0 at time 0. The margin at tick 1 is tested there instead.
        may_be_rounded = self._timers.margin(self._timers.now or 1.0) > 0
        return not may_be_rounded or instant.timed_steps <= 1

    def _follow(self, row: Row) -> None:
        """Check one record, and apply it to the state."""
        station = self._replay.stations[row.station]
        self._replay.changed_stations.add(station)
        self._replay.instant.consume(row)
        if self._any_server:
            row = self._with_server(row, station)
        self._handlers[row.event](row, station)

    def _with_server(self, row: Row, station: Station) -> Row:
        """`row`, with a server if and only if its kind has one."""
        if row.event not in _EVENTS_WITH_SERVER:
            return row._replace(server=0)
        if row.server:
            return row
        if row.event in (r.ON, r.OFF) and not station.changing_duty:
            self._servers.begin_shift(station)  # which tells whose duty changes
        return row._replace(server=self._servers.infer_server(row, station))

    def _check_end_of_instant(self) -> None:
        """Check that no step is half done or still possible, and see whether the run has ended."""
        replay = self._replay
        if replay.awaiting_record:
            job = next(iter(replay.awaiting_record))
            raise FatalViolation("conservation", f"the instant ends with {job} {job.status}")
        changed = sorted(replay.changed_stations, key=lambda station: station.index)
        replay.changed_stations.clear()
        for station in changed:
            station.preempted = None
            self._check_no_step_is_left(station)
        if move := next_to_jockey(changed):
            job, target = move
            self._flag("jockeying", f"{job} stays at {job.station}, though it can move to {target}")
        self._ending = find_ending(self._model, replay, changed)

    def _check_no_step_is_left(self, station: Station) -> None:
        if station.changing_duty:
            server = station.first_changing_duty()
            raise FatalViolation("duty", f"the change of shift has no record for {server}")
        if station.can_admit():
            self._flag("idle", f"{station.first_at_door()} stays blocked, though {station} has room")
        elif station.can_repair():
            self._flag("idle", f"the repair of {station.first_awaiting_repair()} could start")
        elif station.can_start():
            server = station.servers[station.free[0]]
            self._flag("idle", f"{station.queue[0]} waits, though {server} is free")
        elif less_urgent := station.job_to_preempt():
            self._flag("discipline", f"{station.queue[0]} waits, though it can displace {less_urgent}")

    def _check_end_of_run(self) -> None:
        """Audit the last instant, and check that the trajectory does not stop before the run does."""
        if self._rows:
            self._audit_instant()
        elif not self._followed:
            self._ending = find_ending(self._model, self._replay, changed=[])
        timers = self._timers
        end = self._until if self._ending is None else timers.now
        timer = timers.first()
        if timer is not None and timer.latest <= end:
            problem = f"the trajectory stops early: {timer} is due {timers.when(timer)}"
            self._flag("ending", problem, timer.step)
        elif end == math.inf:
            self._flag("ending", "the trajectory stops early: the run has not reached an end")


def unlogged_events(model: Model, events: Collection[str] | None) -> list[str]:
    """The kinds of record that `model` can write and the auditor needs, but that are not among `events`."""
    if events is None:
        return []
    needed = _needed_events(model)
    return [event for event in r.EVENTS if event in needed and event not in events]


def _needed_events(model: Model) -> set[str]:
    """The kinds of record that `model` can write, except `exit`, which the auditor can infer."""
    fed_by_sources = {place for source in model.sources.values() for place in source.destinations}
    fed_by_stations: set[str] = set()
    for station in model.stations.values():
        for route in (station, *station.by_source.values()):
            fed_by_stations.update(route.destinations)

    needed = {"arrive", "start", "finish"}
    if model.jockeying:
        needed.add("jockey")
    for name, station in model.stations.items():
        if_full = when_full(station)
        if if_full == "block" and name in fed_by_stations:
            needed.add("block")
        if if_full == "lose" or (if_full == "block" and name in fed_by_sources):  # a new job never blocks
            needed.add("lose")
        if impatient(station):
            needed.add("renege")
        if balks(station, model.sources):
            needed.add("balk")
        if breakdown_of(station):
            needed.update(["fail", "repair_start", "repair_end"])
        fates = set(interruptions(station).values())
        if station.shifts:
            needed.update(["on", "off"])
            if station.shifts.job != "finish":
                fates.add(station.shifts.job)
        needed.update("scrap" if fate == "scrap" else "interrupt" for fate in fates)
    return needed
