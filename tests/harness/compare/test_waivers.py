import json
import pickle

import pytest
from replays import replaying
from small_models import exponential, one_station

import worldviews
from worldviews import Model, ModelError, Record
from worldviews.harness.waivers import Grade, Waivers
from worldviews.testing import assert_equivalent
from worldviews.trace.records import CHUNK

QUEUE = one_station({"interarrival": exponential(1)}, {"service": exponential(1.5), "servers": 2}, until=100)
LOGGED = ("arrive", "start", "finish")


def rounded(records):
    return [record._replace(time=round(record.time, 6)) for record in records]


def partly(records):
    return [record for record in records if record.event in LOGGED]


def unnumbered(records):
    return [record._replace(server=None) for record in records]


def mirrored(records):
    return [record._replace(server=record.server and 3 - record.server) for record in records]


def reordered(records):
    """The next job starts before the last has exited."""
    rank = {"finish": 0, "start": 2, "exit": 3}
    return sorted(records, key=lambda record: (record.time, rank.get(record.event, 1)))


def everything(records):
    return rounded(partly(unnumbered(reordered(records))))


ALL = {"accept": "same_states", "tolerance": 1e-6, "events": LOGGED, "ignore": "servers"}
HABITS = [
    (rounded, {"tolerance": 1e-6}, "--tolerance 1e-06"),
    (partly, {"events": LOGGED}, "--events arrive,start,finish"),
    (unnumbered, {"ignore": "servers"}, "--ignore servers"),
    (mirrored, {"ignore": ["servers"]}, "--ignore servers"),
    (reordered, {"accept": "same_states"}, "--accept same_states"),
]


@pytest.mark.parametrize(("habit", "options", "flags"), HABITS)
def test_a_harmless_habit_fails_with_the_option_that_passes_it(habit, options, flags):
    strict = worldviews.compare(QUEUE, [replaying(habit)])
    assert not strict.passed and flags in str(strict) and not strict.waived
    for verdict in (
        assert_equivalent(QUEUE, [replaying(habit)], **options),
        assert_equivalent(QUEUE, [replaying(habit, **options)]),
        worldviews.diff(worldviews.run(QUEUE).trace, habit(worldviews.run(QUEUE).trace), **options),
    ):
        assert verdict.passed and "Waived" in str(verdict)
        assert " ".join(list(verdict.waived.values())[-1].flags()) == flags


@pytest.mark.parametrize("accept", ["identical", "same_states", "same_statistics"])
@pytest.mark.parametrize(
    "fault",
    [
        lambda record: record._replace(time=record.time + 1e-5),
        lambda record: record._replace(job=record.job + 500),
        lambda record: None,
    ],
)
def test_no_waiver_hides_a_fault(accept, fault):
    def faulty(records):
        at = next(i for i, r in enumerate(records) if (r.event, r.job) == ("finish", 40))
        records[at] = fault(records[at])
        return sorted(rounded(partly(unnumbered(filter(None, records)))), key=lambda record: record.time)

    options = ALL | {"accept": accept}
    assert worldviews.compare(QUEUE, [replaying(lambda r: rounded(partly(unnumbered(r))))], **options).passed
    assert not worldviews.compare(
        QUEUE, [replaying(faulty)], audit=accept == "same_statistics", **options
    ).passed


def test_waivers_hold_across_chunks_and_the_statistics_are_those_of_the_whole_run():
    model = QUEUE.replace(until=11_500)
    whole = worldviews.run(model)
    verdict = worldviews.compare(model, [replaying(everything, **ALL)])
    assert verdict.passed and verdict.stats == whole.stats
    assert verdict.kernels["event"].judged == len(partly(whole.trace)) > CHUNK


def test_a_tolerance_does_not_add_up_over_close_instants():
    def visits(*times):
        return [Record(t, event, "a", None, "s", n) for n, t in enumerate(times, 1) for event in ["lose"]]

    steps = [1 + n / 10 for n in range(30)]
    options = {"accept": "same_states", "tolerance": 0.25}
    assert worldviews.diff(visits(*steps), visits(*(t + 0.2 for t in steps)), **options).passed
    assert not worldviews.diff(visits(*steps), visits(*(t + 0.3 for t in steps)), **options).passed


def test_a_job_may_lag_through_several_short_spells():
    def visit(late):
        spells = [(1.0, "arrive", None), (1.1, "start", 1), (1.2, "finish", 1), (1.2, "exit", None)]
        return [Record(time + late, event, "a", server, "s", 1) for time, event, server in spells]

    ours = [Record(0.5, "lose", "a", None, "s", n) for n in (2, 3)]
    verdict = worldviews.diff([*ours, *visit(0)], [*ours[::-1], *visit(0.14)], tolerance=0.15)
    assert verdict.grade == "same_states"


def test_a_finish_that_was_never_written_is_no_reordering():
    forgetful = replaying(lambda records: [r for r in records if r.event != "finish"], accept="same_states")
    verdict = worldviews.compare(QUEUE, [forgetful])
    assert not verdict.passed and "has no finish records at all" in str(verdict)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"events": "fail,renege"}, "no record of the kinds"),
        ({"tolerance": 1e6, "accept": "same_statistics"}, "as long as the whole run"),
    ],
)
def test_nothing_left_to_check_never_passes(options, reason):
    trace = worldviews.run(QUEUE).trace
    for verdict in (worldviews.compare(QUEUE, **options), worldviews.diff(trace, trace, **options)):
        assert not verdict.passed and reason in verdict.unchecked and str(verdict).startswith("NOT CHECKED")


def test_statistics_of_no_job_are_not_the_same_statistics():
    model = one_station({"first": 1}, until=10, warmup=5)
    late = replaying(lambda records: [r._replace(time=r.time + 1) for r in records], accept="same_statistics")
    assert worldviews.compare(model, [late]).grade == "different"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--accept different", "would pass anything"),
        ("--accept same_state", 'did you mean "same_states"'),
        ("--tolerance inf", "tolerance"),
        ("--tolerance -1", "tolerance"),
        ("--events ,", "nothing to judge"),
        ("--events arive", 'did you mean "arrive"'),
        ("--ignore jobs", "servers"),
    ],
)
def test_bad_waivers_are_refused(cli, flags, message):
    status, _, err = cli("compare", "bank-teller", *flags.split())
    assert status == 2 and message in err


def test_a_declaration_excuses_only_its_own_kernel_and_yields_to_an_option():
    loose, strict = replaying(rounded, tolerance=1e-6, name="loose"), replaying(rounded, name="strict")
    verdict = worldviews.compare(QUEUE, ["event", loose, strict])
    assert {pair.second: pair.accepted for pair in verdict.pairs} == {"loose": True, "strict": False}
    assert verdict.waived == {"loose": Waivers(tolerance=1e-6)} and not verdict.passed
    assert not worldviews.compare(QUEUE, [loose], tolerance=0).passed
    with pytest.raises(ModelError, match="declares accept"):
        worldviews.compare(QUEUE, [replaying(list, accept="anything")])


def test_a_method_that_happens_to_be_called_accept_declares_nothing():
    kernel = replaying(list, accept=lambda self, job: None, events=[])
    assert worldviews.compare(QUEUE, [kernel]).waived == {}


@pytest.mark.parametrize(
    ("name", "value", "meant"),
    [("tolerence", 1e-9, "tolerance"), ("accepts", "same_states", "accept"), ("Events", LOGGED, "events")],
)
def test_a_misspelt_declaration_is_refused(name, value, meant):
    with pytest.raises(ModelError, match=f"declares {name}, which is no waiver; did you mean {meant}"):
        worldviews.compare(QUEUE, [replaying(list, **{name: value})])


def test_a_counter_with_a_name_like_a_waiver_declares_nothing():
    assert worldviews.compare(QUEUE, [replaying(list, accepted=3, ignored=["a job"])]).waived == {}


def test_a_kernel_whose_order_is_waived_needs_no_native_argument():
    kernel = replaying(reordered, accept="same_states")
    assert worldviews.compare(QUEUE, [kernel], native=True, audit=True).passed


def test_the_verdict_says_when_too_little_is_logged_for_an_audit(tmp_path):
    model = Model(**QUEUE.to_dict() | {"stations": {"a": {"service": 2, "patience": 1}}})
    kernel, what_to_log = (
        replaying(partly, events=LOGGED),
        "Replay, since the auditor needs its renege records",
    )
    with pytest.warns(UserWarning, match=what_to_log):
        verdict = assert_equivalent(model, [kernel])
    with pytest.warns(UserWarning, match=what_to_log):
        worldviews.record_golden(model, tmp_path / "g.json", kernel=kernel)
    fuzzing = worldviews.fuzz(2, kernels=[kernel], around=model)
    replications = worldviews.compare_replications(model, 1, kernels=[kernel], audit=True)
    for result, headline in ((verdict, 0), (fuzzing, 0), (replications, 1)):
        assert result.passed and what_to_log in str(result)
        assert "but the audit could not run on Replay" in str(result).splitlines()[headline]
    assert "obey" not in str(fuzzing) and not replications.audited
    assert worldviews.compare_replications(QUEUE, 1, kernels=[kernel], audit=True).audited


def test_the_commands_state_what_was_waived(cli):
    arguments = ("compare", "native-reorder", "--native", "--accept", "same_states")
    status, out, _ = cli(*arguments, "--json")
    assert status == 0 and json.loads(out)["waived"]["process"] == {"accept": "same_states"}
    status, out, _ = cli(*arguments, "--replications", 2)
    assert status == 0 and "Waived: the grade same_states passes." in out
    assert cli("compare", "native-part", "--native", "--accept", "same_statistics")[0] == 1


def test_a_grade_prints_compares_and_goes_into_json_as_its_word():
    words = ["identical", "same_states", "same_statistics", "different"]
    grades = list(Grade)
    assert grades == words
    assert repr(grades) == repr(words)
    assert [f"{grade}" for grade in grades] == words
    assert json.dumps(grades) == json.dumps(words)
    assert pickle.loads(pickle.dumps(grades)) == grades
    assert Grade.worst(grades[:3]) is Grade.SAME_STATISTICS


def test_a_verdict_has_grades_and_its_dict_has_plain_words():
    records = [worldviews.Record(0.0, "arrive", "desk", None, "calls", 1)]
    verdict = worldviews.diff(records, records, accept="same-states")
    assert verdict.grade is Grade.IDENTICAL
    assert verdict.pairs[0].accept is Grade.SAME_STATES
    plain = verdict.to_dict()
    words = [plain["grade"], plain["pairs"][0]["accept"], plain["waived"]["trace 1"]["accept"]]
    assert words == ["identical", "same_states", "same_states"]
    assert {type(word) for word in words} == {str}


def test_the_waivers_of_a_verdict_keep_their_released_names():
    waivers = worldviews.compare(QUEUE, "event,activity", tolerance=0.01).waived["activity"]
    assert not waivers.hides and waivers.but(ignore="servers").hides
