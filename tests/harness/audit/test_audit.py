import gc
import json
import math
import random

import pytest
from small_models import CASES

import worldviews
from worldviews import Model, ModelError, Record, audit
from worldviews.harness.audit import Auditor
from worldviews.harness.audit.state import Job
from worldviews.harness.audit.timers import Timer
from worldviews.testing import generate_model
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import RENEGE, Names, Records

ALL_CASES = sorted(CASES[0].parent.rglob("*.toml"))
RANDOM = {"dist": "uniform", "low": 1, "high": 9}


def records(text):
    """`time event station server job` for each record of source s, with semicolons between and - for none."""
    fields = (line.split() for line in text.split(";") if line.strip())
    return [
        Record(
            float(time),
            event,
            at,
            *([None] if n == "-" else [int(n)]),
            *([] if job == "-" else ["s", int(job)]),
        )
        for time, event, at, n, job in fields
    ]


def model(a=None, b=None, source=None, **top):
    """A model with source s, station a and perhaps station b. Each dict adds keys to its table."""
    stations = {"a": {"service": 2} | (a or {})} | ({"b": {"service": 2} | b} if b is not None else {})
    return Model(sources={"s": {"to": "a"} | (source or {})}, stations=stations, **top)


# Pieces of models and of trajectories. `TWO` is a source whose first two jobs come together. In `IN`, job 1
# arrives at station a and starts. In `BOTH_IN`, job 2 arrives too and waits. In `DONE`, job 1 has left.
TWO = {"batch": 2}
IN = "0 arrive a - 1; 0 start a 1 1;"
BOTH_IN = "0 arrive a - 1; 0 arrive a - 2; 0 start a 1 1;"
DONE = IN + "2 finish a 1 1; 2 exit a - 1;"
BREAKS = {"breakdown": {"uptime": [1], "repair": 1}}
REPAIRED = IN + "1 fail a 1 -; 1 interrupt a 1 1; 1 repair_start a 1 -; 2 repair_end a 1 -; 2 start a 1 1;"

# Each is worked out by hand: a model, a trajectory that breaks one rule, and the index, rule and words.
BROKEN = [
    (model(), IN + "2 finish a 1 1; 1 exit a - 1", 3, "time", "goes back from 2"),
    (model(), IN + "nan finish a 1 1", 2, "time", "finite"),
    (model(), "0 arrive a 1 1", 0, "form", "no server"),
    (model(), "0 start a 1 1", 0, "conservation", "has not arrived"),
    (model(), DONE + "2 exit a - 1", 4, "conservation", "has left"),
    (model(), IN + "2 finish a 1 1", 3, "conservation", "ends with s 1 on its way"),
    (model(), IN + "0 arrive a - 2", 2, "conservation", "has stopped"),
    (model(source={"interarrival": RANDOM}, until=9), "2 arrive a - 2", 0, "conservation", "s 1 is missing"),
    (model(source=TWO), "0 arrive a - 1", 0, "conservation", "s 2 is missing"),
    (model({"capacity": 1}, source=TWO), BOTH_IN, 1, "capacity", "a is full"),
    (model({"capacity": 2}, source=TWO), "0 arrive a - 1; 0 lose a - 2", 1, "capacity", "a has room"),
    (model({"to": "b"}, {"capacity": 1}), IN + "2 finish a 1 1; 2 block b - 1", 3, "capacity", "has room"),
    (model(source=TWO), BOTH_IN + "0 start a 1 2", 3, "server", "holds s 1"),
    (model(source=TWO), BOTH_IN + "0 start a 2 2", 3, "server", "has only 1"),
    (model({"servers": 2}), "0 arrive a - 1; 0 start a 2 1", 1, "server", "1 is the lowest"),
    (model(BREAKS), IN + "1 fail a 1 -; 1 interrupt a 1 1; 1 start a 1 1", 4, "server", "is down"),
    (
        model({"servers": 2, "crew": "c"}, None, TWO, crews={"c": 1}),
        BOTH_IN + "0 start a 2 2",
        3,
        "crew",
        "busy",
    ),
    (model(), "0 arrive a - 1; 1 start a 1 1", 1, "idle", "s 1 waits"),
    (model(BREAKS), IN + "1 fail a 1 -; 1 interrupt a 1 1", 4, "idle", "repair"),
    (model({"discipline": "lifo"}, source=TWO), BOTH_IN, 2, "discipline", "s 2 goes first"),
    (model({"discipline": "spt", "service": [3, 1]}, source=TWO), BOTH_IN, 2, "discipline", "s 2 goes"),
    (model({"discipline": "edd"}, source=TWO | {"due": [5, 4]}), BOTH_IN, 2, "discipline", "s 2 goes"),
    (model(), IN + "1 interrupt a 1 1", 2, "discipline", "no failure"),
    (model({"to": "b"}, {}), DONE, 3, "routing", "must go to b"),
    (model(b={}, source=TWO | {"to": None, "to_shortest": ["a", "b"]}), BOTH_IN, 1, "routing", "go to b"),
    (model(BREAKS), IN + "1 fail a 1 -; 1 scrap a 1 1", 3, "fate", "resume"),
    (model(), IN + "1 finish a 1 1", 2, "timing", "is due at 2"),
    (model(), IN + "3 finish a 1 1", 2, "timing", "was due at 2"),
    (model({"service": RANDOM}), IN + "0.5 finish a 1 1", 2, "timing", "between 1 and 9"),
    (model(BREAKS), REPAIRED + "4 finish a 1 1", 7, "timing", "was due at 3"),
    (model({"patience": 1}, source=TWO), BOTH_IN + "2 finish a 1 1", 3, "timing", "patience of s 2"),
    (model(source=TWO), BOTH_IN + "1 renege a - 2", 3, "timing", "not due at all"),
    (model(until=1), DONE, 2, "ending", "ends at 1"),
    (model(until=2), IN, 2, "ending", "stops early"),
    (model({"service": RANDOM}), IN, 2, "ending", "stops early"),
    (model(source={"interarrival": RANDOM}, until=10), "", 0, "ending", "next arrival of s"),
    (model(source={"times": [0, 3]}, departures=1), DONE + "3 arrive a - 2", 4, "ending", "departure 1"),
    (model({"breakdown": {"uptime": 3, "repair": 1}}), DONE + "3 fail a 1 -", 4, "ending", "no job left"),
]

TAKES = {"servers": 2, "take": {"p": 1}}
ONE = {"pools": {"p": 1}}
PAIR = {"jockeying": [["a", "b"]]}
THREE_IN = "0 arrive a - 1; 0 arrive a - 2; 0 arrive a - 3; 0 start a 1 1;"
CLOSES = {"shifts": {"servers": [1, 0], "lengths": 1}}
STOPS = {"shifts": {"servers": [1, 0], "lengths": 1, "job": "scrap"}}
OPENS = {"shifts": {"servers": [0, 2], "lengths": 1}}
QUIET_START = {"profile": {"expected": [0, 5], "lengths": 10}}
SUM = {"dist": "sum", "of": [[4, 1], RANDOM]}
MIXTURE = {"dist": "mixture", "of": [1, 3, 9], "weights": [1, 1, 0]}
BROKEN += [
    (model(TAKES, source=TWO, **ONE), BOTH_IN + "0 start a 2 2", 3, "units", "1 of p, with 0 there"),
    (model(TAKES, source=TWO, pools={"p": 2}), BOTH_IN, 3, "idle", "s 2 waits"),
    (model(TAKES, source=TWO, **ONE), BOTH_IN + "2 finish a 1 1; 2 exit a - 1", 5, "idle", "s 2 waits"),
    (
        model(TAKES, source=TWO, stocks={"p": 1}),
        BOTH_IN + "2 finish a 1 1; 2 exit a - 1; 2 start a 1 2",
        5,
        "units",
        "with 0",
    ),
    (
        model(
            TAKES | BREAKS | {"servers": 1, "discipline": "lifo"}, source={"times": [0, 1]}, pools={"p": 2}
        ),
        REPAIRED.replace("1 repair_start", "1 arrive a - 2; 1 repair_start").replace(
            "2 start a 1 1", "2 start a 1 2"
        ),
        7,
        "discipline",
        "s 1 has taken its units",
    ),
    (
        model(TAKES | {"breakdown": {"uptime": [1], "repair": 1}}, stocks={"p": 0}),
        "0 arrive a - 1; 1 fail a 1 -",
        1,
        "ending",
        "in a stall",
    ),
    (model(OPENS), IN, 1, "duty", "is off duty"),
    (model(OPENS), "0 arrive a - 1; 1 on a 1 -", 2, "duty", "no record for server 2"),
    (model(OPENS), "0 arrive a - 1; 1 off a 1 -", 1, "duty", "takes server 1 of a on duty"),
    (model(OPENS), "0 arrive a - 1", 1, "ending", "change of shift at a is due at 1"),
    (model(), IN + "1 off a 1 -", 2, "duty", "no change of shift"),
    (model(CLOSES), IN + "0.5 off a 1 -", 2, "timing", "shift at a is due at 1"),
    (model(CLOSES), IN + "1 off a 1 -; 1 interrupt a 1 1", 3, "discipline", "no failure"),
    (model(STOPS), IN + "1 off a 1 -; 2 finish a 1 1", 3, "conservation", "has stopped"),
    (model(STOPS), IN + "1 off a 1 -; 1 interrupt a 1 1", 3, "fate", "scrap"),
    (
        model(OPENS, {}, {"to": None, "to_shortest": ["a", "b"]}),
        "0 arrive a - 1",
        0,
        "routing",
        "a is closed",
    ),
    (model({"balk": [0, 1]}), "0 balk a - 1", 0, "balking", "must join"),
    (model({"balk": [0, 1]}, source=TWO), BOTH_IN, 1, "balking", "must balk"),
    (model(), "0 balk a - 1", 0, "balking", "cannot balk"),
    (model(b={}, source=TWO, **PAIR), BOTH_IN, 3, "jockeying", "s 2 stays at a"),
    (
        model(b={}, **PAIR),
        "0 arrive a - 1; 0 jockey a - 1; 0 arrive b - 1",
        1,
        "jockeying",
        "no job can move",
    ),
    (
        model(b={}, source={"batch": 3}, **PAIR),
        THREE_IN + "0 jockey a - 2; 0 arrive b - 2",
        4,
        "jockeying",
        "s 3 joined last",
    ),
    (model(b={}, source=TWO), BOTH_IN + "0 jockey a - 2; 0 arrive b - 2", 3, "jockeying", "in no group"),
    (
        model({"service": None, "service_by_server": [1, 3]}, source=TWO),
        BOTH_IN + "0 start a 2 2; 1 finish a 1 1; 1 exit a - 1; 1 finish a 2 2",
        6,
        "timing",
        "is due at 3",
    ),
    (model({"service": SUM}), IN + "4.5 finish a 1 1", 2, "timing", "between 5 and 13"),
    (model({"service": MIXTURE}), IN + "9 finish a 1 1", 2, "timing", "between 1 and 3"),
    (model(source=QUIET_START), "9 arrive a - 1", 0, "timing", "expects no arrivals"),
    (model(source=QUIET_START), "21 arrive a - 1", 0, "timing", "expects no arrivals"),
    (model(source={"interarrival": RANDOM, "last": 4}), "5 arrive a - 1", 0, "timing", "after its last"),
    (model(source={"interarrival": RANDOM, "last": 9.5}), "", 0, "ending", "next arrival"),
    (model(source={"first": 2, "last": 1}, until=5), "2 arrive a - 1", 0, "conservation", "has stopped"),
    (
        model(source={"times": [0, 3], "resident": True}, departures=1, until=9),
        DONE,
        4,
        "ending",
        "next arrival",
    ),
]


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(("broken", "text", "index", "rule", "words"), BROKEN, ids=[x[4] for x in BROKEN])
def test_a_broken_rule_is_named_at_its_record(broken, text, index, rule, words, native):
    first = audit(broken, records(text), native=native).violations[0]
    assert (first.index, first.rule) == (index, rule) and words in first.problem


def test_a_source_that_may_have_stopped_need_not_go_on():
    assert audit(model(source={"interarrival": RANDOM, "last": 4}), [])
    closed = model(source={"first": 2, "last": 1})
    assert audit(closed, worldviews.run(closed).trace, draws=True).records == 0
    assert audit(
        model(source=QUIET_START), records("10 arrive a - 1; 10 start a 1 1; 12 finish a 1 1; 12 exit a - 1")
    )


def test_a_failure_that_is_due_as_a_shift_ends_a_service_fires_without_the_draws_too():
    both = {"breakdown": {"uptime": 1, "clock": "busy", "repair": 4}, "service": RANDOM}
    shift_first = model(STOPS | both, until=1, ties=["shift", "finish", "repair_end", "fail", "arrive"])
    assert audit(shift_first, records(IN + "1 off a 1 -; 1 scrap a 1 1; 1 fail a 1 -; 1 repair_start a 1 -"))


def test_rank_orders_starts_only_in_the_common_order():
    ranked = model(TAKES | {"rank": 1}, TAKES, TWO | {"to": None, "to_shortest": ["a", "b"]}, until=1, **ONE)
    both = "0 arrive a - 1; 0 arrive b - 2;"
    assert audit(ranked, records(both + "0 start b 1 2"))
    assert audit(ranked, records(both + "0 start a 1 1")).violations[0].rule == "order"
    assert audit(ranked, records(both + "0 start a 1 1"), native=True)


def test_a_violation_reads_as_time_record_and_rule():
    first = audit(model(), records(IN + "1.5 finish a 1 1")).violations[0]
    assert str(first) == "time 1.5, record 3, finish a 1 (s 1): timing: the finish of s 1 is due at 2"


@pytest.mark.parametrize("service", [2, {"dist": "discrete", "values": [2, 3], "weights": [1, 1]}])
def test_another_order_passes_only_as_native(service):
    tie = model({"service": service}, source={"times": [0, 2]}, until=2)
    arrival_first = records(IN + "2 arrive a - 2; 2 finish a 1 1; 2 exit a - 1; 2 start a 1 2")
    (violation,) = audit(tie, arrival_first).violations
    assert (violation.index, violation.rule) == (2, "order") and "finish a 1 (s 1)" in violation.problem
    assert audit(tie, arrival_first, native=True)
    assert audit(tie.replace(ties=["arrive", "finish", "repair_end", "fail"]), arrival_first)


def test_a_native_order_may_put_off_what_follows_from_a_step():
    line = model({"to": "b"}, {}, TWO, until=2)
    late_move = records(BOTH_IN + "2 finish a 1 1; 2 start a 1 2; 2 arrive b - 1; 2 start b 1 1")
    assert audit(line, late_move, native=True) and not audit(line, late_move)


@pytest.mark.parametrize("case", ALL_CASES, ids=lambda case: case.stem)
def test_the_trajectories_of_the_cases_pass(case):
    loaded, trace = worldviews.load(case), list(worldviews.read_trace(case.with_suffix(".csv")))
    for draws, native in [(True, False), (False, False), (True, True)]:
        assert audit(loaded, trace, draws=draws, native=native).violations == ()


def test_other_random_numbers_and_rounded_times_raise_no_false_alarm():
    for seed in range(25):
        generated = generate_model(seed)
        trace = worldviews.run(generated, replication=3).trace
        rounded = [record._replace(time=float(f"{record.time:.10g}")) for record in trace]
        assert audit(generated, trace, replication=3).violations == ()
        assert audit(generated, rounded).violations == ()


def test_a_simulator_that_adds_decimals_as_floats_passes():
    drifted = records(f"0.1 arrive a - 1; 0.1 start a 1 1; {0.1 + 0.2} finish a 1 1; {0.1 + 0.2} exit a - 1")
    decimal = model({"service": 0.2}, source={"first": 0.1})
    assert audit(decimal, drifted) and not audit(decimal, drifted, draws=True)


def test_tolerance_allows_for_few_digits():
    queue = worldviews.load("mm1").replace(until=50, warmup=0)
    trace = worldviews.run(queue).trace
    coarse = [record._replace(time=round(record.time, 4)) for record in trace]
    assert not audit(queue, coarse, draws=True)
    assert audit(queue, coarse, draws=True, tolerance=5e-5)
    assert not audit(queue, coarse, seed=99, tolerance=5e-5)


def damaged(rows, chance):
    """A copy of `rows` with a record dropped, doubled, swapped or altered, or with the end cut off."""
    rows, at = list(rows), chance.randrange(len(rows) - 1)
    row, kind = list(rows[at]), chance.randrange(6)
    if kind == 0:
        del rows[at]
    elif kind == 1:
        rows.insert(at, rows[at])
    elif kind == 2:
        rows[at : at + 2] = rows[at + 1], rows[at]
    elif kind == 3:
        del rows[at:]
    elif kind == 4:
        rows[at] = (chance.choice([math.nextafter(row[0], 1e9), 1e308, math.nan, math.inf, -1.0]), *row[1:])
    else:
        column = chance.randrange(1, 6)
        row[column] += chance.choice([1, -1, 2, 100, -100])
        rows[at] = tuple(row)
    return rows


def check_damage_is_found(subject, rows, chance):
    for _ in range(5 if len(rows) > 2 else 0):
        garbage = Records.from_rows(damaged(rows, chance))
        strict = Auditor(subject)
        loose = Auditor(subject, native=chance.random() < 0.5, draws=False, any_server=chance.random() < 0.3)
        for auditor in (strict, loose):
            auditor(garbage)
            assert all(str(violation).startswith("time ") for violation in auditor.finish())
        assert strict.finish(), subject.name


def rows_of(chunks):
    return list(zip(*(column.tolist() for column in Records.join(chunks).columns), strict=True))


def test_any_damage_is_found_with_the_draws_and_none_crashes_the_auditor():
    chance = random.Random(1)
    for generated in map(generate_model, range(20)):
        check_damage_is_found(generated, rows_of(worldviews.run(generated).trace.chunks), chance)


@pytest.mark.parametrize("case", ALL_CASES, ids=lambda case: case.stem)
def test_damaged_copies_of_the_cases_fail(case):
    loaded, chunks = worldviews.load(case), []
    recorder = Recorder(Names.of(loaded), chunks.append)
    for record in worldviews.read_trace(case.with_suffix(".csv")):
        recorder.record(*record)
    recorder.close()
    check_damage_is_found(loaded, rows_of(chunks), random.Random(case.stem))


@pytest.mark.parametrize("native", [False, True])
def test_a_source_that_floods_one_instant_does_not_hold_up_the_audit(native):
    flood = model({"capacity": 1}, source={"interarrival": 0}, until=5)
    assert not audit(flood, records(IN), native=native)
    assert not audit(flood, records(f"0 arrive a - {10**11}"), native=native)


def test_the_audit_goes_on_after_an_overdue_finish():
    fragile = model({"breakdown": {"probability": 0.999, "repair": 0}}, resolution=1)
    late = "5 fail a 1 -; 5 interrupt a 1 1; 5 repair_start a 1 -; 5 repair_end a 1 -; 5 start a 1 1"
    found = audit(fragile, records(IN + late), draws=True, native=True).violations
    assert [violation.rule for violation in found] == ["timing", "timing", "ending"]


def test_an_instant_may_span_chunks():
    generated = generate_model(3)
    whole, auditor = Records.join(worldviews.run(generated).trace.chunks), Auditor(generated)
    for at in range(len(whole)):
        auditor(whole[at : at + 1])
    assert len(whole) > 20 and auditor.finish() == []


def test_memory_holds_only_the_jobs_present():
    # Each job cancels a timer that lies far ahead, which a lazy heap would keep.
    patient = model({"service": 1, "patience": 1e9}, source={"interarrival": 2}, until=2000)
    auditor = Auditor(patient)
    auditor(Records.join(worldviews.run(patient).trace.chunks))
    assert auditor.finish() == []
    seen, frontier = {}, [auditor]
    while frontier:
        found = [x for x in gc.get_referents(*frontier) if id(x) not in seen and not callable(x)]
        seen.update((id(x), x) for x in found)
        frontier = [x for x in found if not (isinstance(x, dict) and "__builtins__" in x)]
    assert 1 <= sum(isinstance(x, Job | Timer) for x in seen.values()) < 10


def test_a_fate_that_the_auditor_has_not_learnt_is_refused():
    known = model({"breakdown": {"uptime": [1], "repair": 1, "job": "restart"}})
    station = known.stations["a"]
    fifth = station.model_copy(update={"breakdown": station.breakdown.model_copy(update={"job": "halve"})})
    trace = worldviews.run(known).trace
    assert audit(known, trace)
    with pytest.raises(ModelError, match='job = "halve": worldviews does not understand this value'):
        audit(known.model_copy(update={"stations": {"a": fifth}}), trace)


def test_a_kind_of_record_that_the_auditor_has_not_learnt_is_refused():
    auditor = Auditor(model())
    del auditor._handlers[RENEGE]
    auditor(Records.from_rows([(0.0, RENEGE, 0, 0, 0, 1)]))
    assert auditor.finish()[0].problem == "the auditor does not understand renege records"


def test_the_command(cli, tmp_path):
    path = tmp_path / "t.csv"
    change = ["--set", "stations.desk.servers=2"]
    cli("run", "mm1", "--until", 600, "--seed", 7, "--trace", path, *change)
    audit_it = ["audit", "mm1", path, "--until", 600]
    assert cli(*audit_it, *change)[0] == cli(*audit_it, *change, "--seed", 7)[0] == 0
    status, out, _ = cli(*audit_it, *change, "--draws")
    assert status == 1 and "FAILED" in out and "timing" in out
    status, out, _ = cli(*audit_it, "--json")
    assert status == 1 and json.loads(out)["violations"][0]["record"]["server"] == 2
    status, _, err = cli("audit", "tandem", path)
    assert status == 2 and "line 2, column station" in err


def test_a_failure_from_a_probability_is_dropped_when_its_service_stops_on_either_clock():
    def preempted(clock):
        breakdown = {"probability": 0.5, "clock": clock, "repair": 0.1}
        station = {"service": 1.5, "discipline": "priority", "preempt": "resume", "breakdown": breakdown}
        sources = {
            "routine": {"interarrival": 5, "to": "a", "priority": 2},
            "urgent": {"interarrival": 3.5, "to": "a", "priority": 1},
        }
        return Model(sources=sources, stations={"a": station}, until=200)

    # A clock concerns only an uptime, so one trajectory is right for both models.
    trace = worldviews.run(preempted("calendar")).trace
    assert audit(preempted("calendar"), trace, draws=True).passed
    assert audit(preempted("busy"), trace, draws=True).passed
