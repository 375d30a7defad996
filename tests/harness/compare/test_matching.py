"""At `same_states`, every judged record needs its counterpart."""

import itertools
import random

import pytest

import worldviews
from worldviews import Record
from worldviews.rules.records import KINDS
from worldviews.testing import ALL_FEATURES, generate_model

TOLERANCE = 1e-6
EVENTS = [
    None,
    ("arrive", "start", "finish"),
    ("start", "interrupt", "fail", "repair_end", "block", "jockey"),
]
WAIVERS = [
    {"accept": "same_states", "tolerance": tolerance, "events": events, "ignore": ignore}
    for tolerance, events, ignore in itertools.product([None, TOLERANCE], EVENTS, [None, "servers"])
]


def line_without_ties(seed):
    def exponential(mean):
        return {"dist": "exponential", "mean": mean}

    def station(fate, **keys):
        breakdown = {"uptime": exponential(5), "repair": exponential(1), "job": fate}
        return {"servers": 2, "service": exponential(1.5), "breakdown": breakdown, **keys}

    return worldviews.Model(
        seed=seed,
        until=20,
        sources={"parts": {"interarrival": exponential(1), "to": "cut"}},
        stations={
            "cut": station("resume", to="weld", capacity=5, patience=exponential(4)),
            "weld": station("restart", to="paint", capacity=2),
            "paint": station("scrap"),
        },
    )


def generated_without_ties(seed):
    """The first model from this seed on in which a good number of jobs are served."""
    for number in itertools.count(100 * seed):
        model = generate_model(number, features=ALL_FEATURES, tie_density=0)
        if (
            sum(
                record.event == "start" and record.time > 0.01
                for record in list(worldviews.run(model).trace)[:120]
            )
            > 9
        ):
            return model


def faults(record, model, waivers, chance):
    """What can stand in the place of `record`, by the name of the fault."""
    of_job = record.job is not None
    kinds = [kind.name for kind in KINDS if kind.of_job == of_job and kind.name != record.event]
    found = {
        "doubled": [record, record],
        "dropped": [],
        "late": [record._replace(time=record.time + chance.choice([3 * TOLERANCE, 0.1, 2]))],
        "early": [record._replace(time=record.time * chance.uniform(0.5, 0.999))],
        "another kind": [record._replace(event=chance.choice(kinds))],
    }
    if elsewhere := [name for name in model.stations if name != record.station]:
        found["another station"] = [record._replace(station=chance.choice(elsewhere))]
    if of_job:
        found["another job"] = [record._replace(job=record.job + 1)]
    if record.server and not waivers["ignore"]:
        found["another server"] = [record._replace(server=record.server % 2 + 1)]
    return found


@pytest.mark.parametrize("seed", range(len(WAIVERS)))
@pytest.mark.parametrize("generated", [False, True])
def test_without_ties_one_faulty_record_fails_under_any_waivers(seed, generated):
    waivers, chance = WAIVERS[seed], random.Random(seed)
    model = generated_without_ties(seed) if generated else line_without_ties(seed)
    truth = list(worldviews.run(model).trace)[:120]
    logged = [record for record in truth if not waivers["events"] or record.event in waivers["events"]]
    by_kind = {}
    for position in chance.sample(range(len(logged)), len(logged)):
        if logged[position].time > 0.01:
            by_kind.setdefault(logged[position].event, position)
    assert by_kind and worldviews.diff(truth, logged, model=model, **waivers).passed
    for position in by_kind.values():
        choices = faults(logged[position], model, waivers, chance)
        for fault in chance.sample(sorted(choices), 3):
            faulty = [*logged[:position], *choices[fault], *logged[position + 1 :]]
            faulty.sort(key=lambda record: record.time)
            assert not worldviews.diff(truth, faulty, model=model, **waivers), (fault, logged[position])


def trace(text):
    """Records from lines such as `5 start m 1 2`: a time, a kind, a station, a server or -, and a job."""
    records = []
    for line in text.split(";"):
        time, event, station, server, *job = line.split()
        job = ("p", int(job[0])) if job else ()
        records.append(Record(float(time), event, station, None if server == "-" else int(server), *job))
    return records


FAILS_FIRST = "5 arrive m - 1; 5 fail m 1; 5 repair_start m 1"
STARTS_FIRST = "5 arrive m - 1; 5 start m 1 1; 5 fail m 1; 5 interrupt m 1 1; 5 repair_start m 1"
MENDED = "; 7 repair_end m 1; 7 start m 1 1; 9 finish m 1 1; 9 exit m - 1"
LINE = "0 arrive b - 1; 0 start b 1 1; 0 arrive a - 2; 0 start a 1 2; "
B_FIRST = "3 finish b 1 1; 3 exit b - 1; 3 finish a 1 2; 3 arrive b - 2"
A_FIRST = "3 finish a 1 2; 3 block b - 2; 3 finish b 1 1; 3 exit b - 1; 3 arrive b - 2"


BLOCKED = LINE + "2 finish a 1 2; 2 block b - 2; "
SERVING = "0 arrive m - 1; 0 start m 1 1; 1 arrive m - 2; 2 fail m 1; 2 interrupt m 1 1"


@pytest.mark.parametrize("events", [None, "arrive,start,finish", "start,finish,block"])
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (FAILS_FIRST + MENDED, STARTS_FIRST + MENDED),
        (LINE + B_FIRST, LINE + A_FIRST),
        ("1 arrive a - 1; 1 on b 1; 1 jockey a - 1; 1 arrive b - 1", "1 on b 1; 1 arrive b - 1"),
    ],
)
def test_another_order_of_tied_steps_is_the_one_excuse(one, other, events):
    for first, second in ((one, other), (other, one)):
        verdict = worldviews.diff(trace(first), trace(second), events=events)
        assert verdict.grade in ("identical", "same_states")


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("1 arrive m - 1", "1 arrive m - 1; 2 start m 1 1; 2 interrupt m 1 1"),
        ("1 arrive b - 1", "1 block b - 1; 1 arrive b - 1"),
        (SERVING, SERVING + "; 2 start m 1 2; 2 interrupt m 1 2"),
        (LINE + A_FIRST, LINE + A_FIRST.replace("3 block b - 2", "3 block b - 2; 3 block b - 2")),
        (
            BLOCKED + "3 finish b 1 1; 3 exit b - 1; 3 arrive b - 2",
            BLOCKED + "3 finish b 1 1; 3 exit b - 1; 3 block b - 2; 3 arrive b - 2",
        ),
        (
            FAILS_FIRST + MENDED,
            STARTS_FIRST.replace("5 start m 1 1", "5 start m 1 1; 5 start m 1 1") + MENDED,
        ),
    ],
)
def test_records_that_cancel_need_a_cause(right, wrong):
    assert not worldviews.diff(trace(right), trace(wrong), accept="same_states")


def test_a_block_that_no_tie_explains_is_needed_though_the_job_is_admitted_at_once():
    admitted = "3 jockey b - 1; 3 arrive c - 1; 3 arrive b - 2"
    right, wrong = LINE + "3 finish a 1 2; 3 block b - 2; " + admitted, LINE + "3 finish a 1 2; " + admitted
    assert not worldviews.diff(trace(right), trace(wrong), accept="same_states")


def test_a_tie_does_not_excuse_a_start_on_another_server_if_the_service_goes_on():
    tie = "1 arrive m - 1; 1 arrive n - 2; 1 fail n 1; 1 start m {} 1; 4 finish m 1 1"
    right, wrong = trace(tie.format(1)), trace(tie.format(2))
    assert not worldviews.diff(right, wrong, accept="same_states", events="arrive,start,finish")


def test_another_order_of_the_last_instant_is_no_early_stop():
    fails_first = trace(FAILS_FIRST)
    starts_first = trace("5 arrive m - 1; 5 start m 1 1")
    assert worldviews.diff(fails_first, starts_first, accept="same_states", events="arrive,start").passed


@pytest.mark.parametrize("preempt", [None, "resume"])
def test_only_a_station_that_preempts_explains_a_start_by_the_start_of_another_job(preempt):
    model = worldviews.Model(
        until=9,
        sources={name: {"interarrival": 1, "to": "m"} for name in "pq"},
        stations={"m": {"service": 1, "discipline": "priority", "preempt": preempt}},
    )
    urgent = [Record(5, "arrive", "m", None, "q", 1), Record(5, "start", "m", 1, "q", 1)]
    waits, is_displaced = trace("5 arrive m - 1") + urgent, trace("5 arrive m - 1; 5 start m 1 1") + urgent
    verdict = worldviews.diff(waits, is_displaced, model=model, accept="same_states", events="arrive,start")
    assert verdict.passed == bool(preempt)


def test_a_misplaced_second_start_is_explained():
    right = trace("0 arrive m - 1; 0 start m 1 1; 1 fail m 1; 1 interrupt m 1 1" + MENDED)
    wrong = trace("0 arrive m - 1; 0 start m 1 1; 1 start m 1 1; 9 finish m 1 1")
    verdict = worldviews.diff(
        {"right": right, "wrong": wrong}, accept="same_states", events="arrive,start,finish"
    )
    explanation = verdict.pairs[0].explanation
    assert (verdict.passed, explanation.time) == (False, 1)
    assert [record.time for record in explanation.records.values()] == [7, 1]
    assert explanation.states["job p 1"]["wrong"] == "in service on m 1, with one more start record"
