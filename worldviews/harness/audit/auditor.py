"""Takes a trajectory an instant at a time, and checks how each instant and the run end."""

import math
from collections.abc import Callable

from worldviews.harness.audit import state as s
from worldviews.harness.audit.findings import MOST, Impossible, Violation
from worldviews.harness.audit.ledger import Ledger
from worldviews.harness.audit.order import Order
from worldviews.harness.audit.servers import Servers
from worldviews.harness.audit.state import Instant, Row, Station
from worldviews.harness.audit.timing import Chance, Timer, Timers
from worldviews.model import Model
from worldviews.rules import fields, limits
from worldviews.rules import records as r
from worldviews.support.tables import exact
from worldviews.trace.records import Names, Records

_OF_NO_JOB = (r.FAIL, r.REPAIR_START, r.REPAIR_END)
_OF_A_SERVER = (r.START, r.FINISH, r.INTERRUPT, r.SCRAP, *_OF_NO_JOB)
_STEPS = {
    "arrive": "the next arrival of {0}",
    "finish": "the finish on {0}",
    "fail": "the failure of {0}",
    "repair_end": "the end of the repair of {0}",
    "renege": "the end of the patience of {0}",
}
_LONGEST_INSTANT = 1_000_000  # records, beside those that each job may write at each station


class _Enough(Exception):
    pass


class Auditor:
    """A sink for the records of one run of `model`. `finish` gives the rules that they break.

    With `native`, simultaneous steps may come in any order that is physically valid. Without `draws`, the
    run may have used other random numbers, and its times may be rounded in their last digits or by up to
    `tolerance`. The audit stops at ten violations, or at a record that cannot be followed.
    """

    def __init__(
        self,
        model: Model,
        *,
        native: bool = False,
        replication: int = 0,
        draws: bool = True,
        tolerance: float = 0.0,
    ):
        self._model, self._names, self._native = model, Names.of(model), native
        self._timers = Timers(model, draws, fields.at("tolerance", fields.non_negative, tolerance))
        chance = Chance(model, self._timers.clock, replication, draws)
        self._ledger = ledger = Ledger(model, self._timers, chance, self._flag)
        servers = Servers(ledger)
        self._follow: dict[int, Callable[[Row, Station], None]] = {
            r.ARRIVE: ledger.arrive,
            r.BLOCK: ledger.block,
            r.LOSE: ledger.lose,
            r.EXIT: ledger.exit,
            r.RENEGE: ledger.renege,
            r.START: servers.start,
            r.FINISH: servers.finish,
            r.INTERRUPT: servers.displace,
            r.SCRAP: servers.displace,
            r.FAIL: servers.fail,
            r.REPAIR_START: servers.repair_start,
            r.REPAIR_END: servers.repair_end,
        }
        self._until = self._timers.clock.ticks(model.until)
        self._at_once = sum(
            min(source.jobs, limits.BATCH, 100 * source.batch) for source in model.sources.values()
        )
        self._violations: list[Violation] = []
        self._rows: list[Row] = []  # of the instant that is not yet whole
        self._row: Row | None = None
        self._index = 0
        self._ended = ""  # why the run is over
        self._stopped = False

    def __call__(self, records: Records) -> None:
        self._guarded(lambda: self._take(records))

    def finish(self) -> list[Violation]:
        """The violations, in order, now that the trajectory is at its end."""
        self._guarded(self._check_end)
        self._stopped = True
        return list(self._violations)

    def _guarded(self, action: Callable[[], None]) -> None:
        if self._stopped:
            return
        try:
            action()
        except Impossible as violation:
            self._note(*violation.args)
            self._stopped = True
        except _Enough:
            self._stopped = True

    def _note(self, rule: str, problem: str) -> None:
        row, record = self._row, None
        if row is not None and self._is_known(row):
            record = next(Records.from_rows([row]).named(self._names))
        time = self._timers.time if row is None else row[0]
        self._violations.append(Violation(time, self._index, record, rule, problem))

    def _flag(self, rule: str, problem: str) -> None:
        self._note(rule, problem)
        if len(self._violations) >= MOST:
            raise _Enough

    def _is_known(self, row: Row) -> bool:
        names = self._names
        return (
            row[1] in self._follow and 0 <= row[2] < len(names.stations) and -1 <= row[4] < len(names.sources)
        )

    def _take(self, records: Records) -> None:
        for row in zip(*(column.tolist() for column in records.columns), strict=True):
            if self._rows and self._rows[0][0] < row[0] < math.inf:
                self._audit_instant()
            if flaw := self._flaw(row):
                # The instant cannot be judged without this record, so it is not judged at all.
                self._row, self._index = row, self._index + len(self._rows)
                raise Impossible(*flaw)
            self._rows.append(row)

    def _flaw(self, row: Row) -> tuple[str, str] | None:
        time, event, _, server, source, job = row
        if not math.isfinite(time):
            return "time", "a time must be a finite number"
        latest = self._rows[0][0] if self._rows else self._timers.time
        if time < latest:
            return "time", f"time goes back from {exact(latest)}"
        if not self._is_known(row):
            return "form", "the next record has an event, station or source that the model does not know"
        if server < 0 or (server > 0) != (event in _OF_A_SERVER):
            return (
                "form",
                f"{r.EVENTS[event]} has {'a server, from 1' if event in _OF_A_SERVER else 'no server'}",
            )
        if job < 0 or not (job > 0) == (source >= 0) == (event not in _OF_NO_JOB):
            return "form", f"{r.EVENTS[event]} has {'no' if event in _OF_NO_JOB else 'a'} source and job"
        if len(self._rows) > _LONGEST_INSTANT:
            visits = (len(self._ledger.jobs) + self._at_once) * len(self._names.stations)
            if len(self._rows) > _LONGEST_INSTANT + 10 * visits:
                return "time", "steps repeat without time passing"
        return None

    def _audit_instant(self) -> None:
        ledger, timers, violations = self._ledger, self._timers, self._violations
        rows, self._rows = self._rows, []
        self._row = rows[0]
        if self._ended:
            raise Impossible("ending", f"the run ended at {exact(timers.time)}, {self._ended}")
        overdue = list(timers.move_to(rows[0][0]))
        if timers.now - timers.blur(timers.now) > self._until and timers.time > timers.clock.time(
            self._until
        ):
            raise Impossible("ending", f"the run ends at {exact(timers.clock.time(self._until))}")
        for timer in overdue:
            self._miss(timer)
        ledger.instant = instant = Instant(rows, ledger.sources)
        # Where times are blurred, two timed steps with one time may not have been simultaneous.
        judged = not self._native and (not timers.blur(timers.now or 1.0) or instant.timed_steps <= 1)
        order = Order(ledger, rows) if judged else None
        ledger.opening = True
        for row in rows:
            self._row, found, ledger.doors_known = row, len(violations), order is not None
            expected = order and order.expects(row)
            if order is not None and not (expected and expected.matches(row)):
                order, ledger.doors_known = None, False
                problem = f"by the rules, {expected} comes next" if expected else "no step is possible here"
            else:
                problem = ""
            station = ledger.stations[row[2]]
            ledger.stirred.add(station)
            instant.pass_over(row)
            self._follow[row[1]](row, station)
            if problem and len(violations) == found:
                self._flag("order", problem)
            self._index += 1
            ledger.opening = False
        self._row = None
        self._check_rest()

    def _miss(self, timer: Timer) -> None:
        self._flag("timing", f"{_STEPS[timer.step].format(timer.owner)} was due {self._timers.when(timer)}")

    def _check_rest(self) -> None:
        """An instant is over, so no step may be possible. It may be the last."""
        ledger, model = self._ledger, self._model
        for job in ledger.unsettled:
            raise Impossible("conservation", f"the instant ends with {job} {job.doing}")
        stations = sorted(ledger.stirred, key=lambda station: station.index)
        ledger.stirred.clear()
        for station in stations:
            station.cleared = None
            if station.can_admit():
                self._flag("idle", f"{next(iter(station.door))} stays {s.BLOCKED}, though {station} has room")
            elif station.can_repair():
                self._flag("idle", f"the repair of {next(iter(station.awaiting_repair))} could start")
            elif station.can_start():
                self._flag(
                    "idle", f"{station.queue[0]} waits, though {station.servers[station.free[0]]} is free"
                )
            elif victim := station.victim():
                self._flag("discipline", f"{station.queue[0]} waits, though it can displace {victim}")
        if ledger.exits >= (model.departures or math.inf):
            self._ended = f"with departure {model.departures:,}"
        elif model.until is None:
            if not ledger.jobs and not any(source.timer for source in ledger.sources):
                self._ended = "with no job left"
            elif any(station.door or station.blocked for station in stations) and ledger.deadlocked():
                self._ended = "in deadlock"

    def _check_end(self) -> None:
        if self._rows:
            self._audit_instant()
        timers = self._timers
        end = timers.now if self._ended else self._until
        timer = timers.first()
        if timer is not None and timer.latest <= end:
            step = _STEPS[timer.step].format(timer.owner)
            self._flag("ending", f"the trajectory stops early: {step} is due {timers.when(timer)}")
        elif end == math.inf:
            self._flag("ending", "the trajectory stops early: the run has not reached an end")
