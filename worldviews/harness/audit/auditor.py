"""Takes a trajectory an instant at a time, and checks how each instant and the run end."""

import math
from collections.abc import Callable, Collection

from worldviews.errors import refuse
from worldviews.harness.audit import state as s
from worldviews.harness.audit.choices import first_move
from worldviews.harness.audit.draws import Chance
from worldviews.harness.audit.endings import ending
from worldviews.harness.audit.order import Expected, Order
from worldviews.harness.audit.replay import Ledger
from worldviews.harness.audit.servers import Servers, Shifts
from worldviews.harness.audit.state import Instant, Row, Station
from worldviews.harness.audit.timers import Timers
from worldviews.harness.audit.violations import Impossible, Violation
from worldviews.model import Model
from worldviews.model.facts import breakdown_of, impatient, interruptions, when_full
from worldviews.rules import fields, limits
from worldviews.rules import records as r
from worldviews.rules.records import EVENTS
from worldviews.support.tables import exact
from worldviews.trace.records import Names, Records


def unlogged(model: Model, events: Collection[str] | None) -> list[str]:
    """The kinds of record that `model` can write and the auditor needs, but that are not among `events`."""
    if events is None:
        return []
    needed = {"arrive", "start", "finish", *["jockey"] * bool(model.jockeying)}
    fed = {place for source in model.sources.values() for place in source.destinations}
    tables = [table for x in model.stations.values() for table in (x, *x.by_source.values())]
    reached = {place for table in tables for place in table.destinations}
    for name, station in model.stations.items():
        fates, full = set(interruptions(station).values()), when_full(station)
        fates |= {station.shifts.job} - {"finish"} if station.shifts else set()
        possible = {
            "block": full == "block" and name in reached,
            "lose": full == "lose" or (full and name in fed),
            "renege": impatient(station),
            "interrupt": fates - {"scrap"},
            "scrap": "scrap" in fates,
            "fail repair_start repair_end": breakdown_of(station),
            "on off": station.shifts,
            "balk": any(any(station.balk_of(source) or ()) for source in model.sources),
        }
        needed.update(kind for kinds, so in possible.items() if so for kind in kinds.split())
    return [kind for kind in EVENTS if kind in needed and kind not in events]


_OF_NO_JOB = (r.FAIL, r.REPAIR_START, r.REPAIR_END, r.ON, r.OFF)
_OF_A_SERVER = (r.START, r.FINISH, r.INTERRUPT, r.SCRAP, *_OF_NO_JOB)
_MOST = 10  # later violations mostly follow from earlier ones
_LONGEST_INSTANT = 1_000_000  # records, beside those that each job may write at each station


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
        self._model, self._names, self._native = model, Names.of(model), native or any_server
        self._any_server = any_server
        if missing := unlogged(model, events):
            problem = f"the auditor needs {', '.join(missing)} too for this model; log them, or use diff"
            raise refuse(list(events or ()), problem, "events")
        self._timers = Timers(model, draws, fields.at("tolerance", fields.non_negative, tolerance))
        chance = Chance(model, self._timers.clock, replication, draws)
        self._ledger = ledger = Ledger(
            model, self._timers, chance, self._flag, events is None or "exit" in events
        )
        self._servers = servers = Servers(ledger, any_server)
        self._shifts = Shifts(ledger, servers)
        self._follow: dict[int, Callable[[Row, Station], None]] = {
            r.ARRIVE: ledger.arrive,
            r.BLOCK: ledger.block,
            r.LOSE: ledger.lose,
            r.EXIT: ledger.exit,
            r.RENEGE: ledger.renege,
            r.BALK: ledger.balk,
            r.JOCKEY: ledger.jockey,
            r.ON: self._shifts.change,
            r.OFF: self._shifts.change,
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
        self._ended, self._certain = "", False  # why the run is over, or may be
        self._stopped = False

    def __call__(self, records: Records) -> None:
        self._guarded(lambda: self._take(records))

    def finish(self) -> list[Violation]:
        """The violations, in order, now that the trajectory is at its end."""
        self._guarded(self._check_end)
        self._stopped = True
        return list(self._violations)

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            if not self._stopped:
                action()
        except Impossible as violation:
            self._note(*violation.args)
            self._stopped = True

    def _note(self, rule: str, problem: str, step: str = "") -> None:
        row, record = self._row, None
        if row is not None and self._is_known(row):
            record = next(Records.from_rows([row]).named(self._names))
        time = self._timers.time if row is None else row.time
        self._violations.append(Violation(time, self._index, record, rule, problem, step))

    def _flag(self, rule: str, problem: str, step: str = "") -> None:
        if len(self._violations) == _MOST - 1:
            raise Impossible(rule, problem, step)
        self._note(rule, problem, step)

    def _is_known(self, row: Row) -> bool:
        stations, sources, events = map(len, self._names)
        return 0 <= row.event < events and 0 <= row.station < stations and -1 <= row.source < sources

    def _take(self, records: Records) -> None:
        for row in map(Row, *(column.tolist() for column in records.columns)):
            if self._rows and self._rows[0].time < row.time < math.inf:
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
        latest = self._rows[0].time if self._rows else self._timers.time
        if time < latest:
            return "time", f"time goes back from {exact(latest)}"
        if not self._is_known(row):
            return "form", "the next record has an event, station or source that the model does not know"
        if event not in self._follow:
            return "form", f"the auditor does not understand {r.EVENTS[event]} records"
        named = event in _OF_A_SERVER
        if server < 0 or ((server > 0) != named and not self._any_server):
            return "form", f"{r.EVENTS[event]} has {'a server, from 1' if named else 'no server'}"
        if job < 0 or not (job > 0) == (source >= 0) == (event not in _OF_NO_JOB):
            return "form", f"{r.EVENTS[event]} has {'no' if event in _OF_NO_JOB else 'a'} source and job"
        if len(self._rows) > _LONGEST_INSTANT:
            visits = (len(self._ledger.jobs) + self._at_once) * len(self._names.stations)
            if len(self._rows) > _LONGEST_INSTANT + 10 * visits:
                return "time", "steps repeat without time passing"
        return None

    def _begin_instant(self, first: Row) -> None:
        """Move the clock to the `first` record of an instant. The run must not have ended before it."""
        timers = self._timers
        if not self._index and first.time > 0:
            self._ended, self._certain = ending(self._model, self._ledger, [])
        self._row = first
        if self._certain:
            raise Impossible("ending", f"the run ended at {exact(timers.time)}, {self._ended}")
        overdue = list(timers.move_to(first.time))
        until = timers.clock.time(self._until)
        if timers.now - timers.blur(timers.now) > self._until and timers.time > until:
            raise Impossible("ending", f"the run ends at {exact(until)}")
        for timer in overdue:
            self._flag("timing", f"{timer} was due {timers.when(timer)}", timer.step)

    def _audit_instant(self) -> None:
        ledger, timers, violations = self._ledger, self._timers, self._violations
        rows, self._rows = self._rows, []
        self._begin_instant(rows[0])
        ledger.instant = instant = Instant(rows, ledger.sources)
        # Where times are blurred, two timed steps with one time may not have been simultaneous.
        judged = not self._native and (not timers.blur(timers.now or 1.0) or instant.timed_steps <= 1)
        order = Order(ledger, self._shifts, rows) if judged else None
        for row in rows:
            self._row, found, instant.doors_known = row, len(violations), order is not None
            expected, problem = order and order.expects(row), ""
            if order is not None and not (isinstance(expected, Expected) and expected.matches(row)):
                order, instant.doors_known = None, False
                problem = f"by the rules, {expected} comes next" if expected else "no step is possible here"
            station = ledger.stations[row.station]
            ledger.stirred.add(station)
            instant.pass_over(row)
            self._follow[row.event](self._with_server(row, station) if self._any_server else row, station)
            if problem and len(violations) == found:
                self._flag("order", problem)
            self._index += 1
            instant.opening = False
        self._row = None
        self._check_rest()

    def _with_server(self, row: Row, station: Station) -> Row:
        if row.event not in _OF_A_SERVER:
            return row._replace(server=0)
        if row.event in (r.ON, r.OFF) and not station.rota.changing:
            self._shifts.begin(station)
        return row if row.server else self._servers.name(row, station)

    def _check_rest(self) -> None:
        """An instant is over, so no step may be possible. It may be the last."""
        ledger = self._ledger
        if ledger.unsettled:
            job = next(iter(ledger.unsettled))
            raise Impossible("conservation", f"the instant ends with {job} {job.doing}")
        stations = sorted(ledger.stirred, key=lambda station: station.index)
        ledger.stirred.clear()
        for station in stations:
            station.cleared = None
            if station.rota.changing:
                server = station.servers[next(iter(station.rota.changing))]
                raise Impossible("duty", f"the change of shift has no record for {server}")
            if station.can_admit():
                self._flag("idle", f"{next(iter(station.door))} stays {s.BLOCKED}, though {station} has room")
            elif station.can_repair():
                self._flag("idle", f"the repair of {next(iter(station.awaiting_repair))} could start")
            elif station.can_start():
                server = station.servers[station.free[0]]
                self._flag("idle", f"{station.queue[0]} waits, though {server} is free")
            elif victim := station.victim():
                self._flag("discipline", f"{station.queue[0]} waits, though it can displace {victim}")
        if move := first_move(stations):
            self._flag("jockeying", f"{move[0]} stays at {move[0].station}, though it can move to {move[1]}")
        self._ended, self._certain = ending(self._model, ledger, stations)

    def _check_end(self) -> None:
        if self._rows:
            self._audit_instant()
        elif not self._index:
            self._ended, self._certain = ending(self._model, self._ledger, [])
        timers = self._timers
        end = timers.now if self._ended else self._until
        timer = timers.first()
        if timer is not None and timer.latest <= end:
            self._flag(
                "ending", f"the trajectory stops early: {timer} is due {timers.when(timer)}", timer.step
            )
        elif end == math.inf:
            self._flag("ending", "the trajectory stops early: the run has not reached an end")
