import inspect
from pathlib import Path

import pytest
from replays import replaying

import worldviews
from worldviews import Model, Record
from worldviews.harness.compare.state import State, ThinnedHistory, to_rows
from worldviews.testing import ALL_FEATURES, generate_model
from worldviews.trace.records import Records

WIDER = Path(__file__).parents[2] / "cases" / "wider"


def test_the_headline_and_the_carets_skip_a_harmless_reordering():
    def change(records):
        at = next(i for i, r in enumerate(records) if r.event == "exit")
        records[at], records[at + 1] = records[at + 1], records[at]
        # Job 3 starts at 4.66 and has 3.39 of work.
        return [r._replace(time=8.1) if r.time == 8.05 else r for r in records]

    verdict = worldviews.compare("bank-teller", [replaying(change)])
    explanation, lines = verdict.pairs[0].explanation, str(verdict).splitlines()
    assert verdict.first_difference.time == 2.9
    assert lines[0].startswith("DIFFERENT: event and Replay part at time 8.05")
    finish = Record(8.05, "finish", "teller", 1, "parts", 3)
    assert explanation.records == {"event": finish, "Replay": finish._replace(time=8.1)}
    assert Record(4.66, "start", "teller", 1, "parts", 3) in explanation.history
    carets = next(number for number, line in enumerate(lines) if "^^^" in line)
    assert lines[carets].split() == ["^^^"] and lines[carets].index("^") == lines[carets - 1].index("8.1")


@pytest.mark.parametrize(
    "record",
    [
        (0, "begin", "teller", 1, "parts", 1),
        (0, "start", "teller", 0, "parts", 1),
        (0, "start", "teller", 1),
        (-1, "start", "teller", 1, "parts", 1),
        (99, "start", "teller", 1, "parts", 1),
        (0, "start", "teller", 2, "parts", 1),
    ],
)
def test_a_faulty_record_is_located_in_the_kernel(record):
    lines = []

    class Faulty:
        def run(self, model, draws, recorder):
            def log(*fields):
                recorder.record(*fields)

            log(0, "arrive", "teller", None, "parts", 1)
            lines.append(inspect.currentframe().f_lineno + 1)
            log(*record)

    text = str(worldviews.compare("bank-teller", [Faulty]))
    assert f"test_explanation.py, line {lines[0] - 4}, called from line {lines[0]}" in text


def test_leaving_out_the_last_instant_is_named():
    model = Model(until=3, sources={"s": {"interarrival": 1, "to": "a"}}, stations={"a": {"service": 0.5}})
    verdict = worldviews.compare(model, [replaying(lambda records: [r for r in records if r.time < 3])])
    assert "stopped early" in verdict.kernels["Replay"].failure and "at until itself" in str(verdict)


SHIFTS = {"service": 1, "shifts": {"servers": [1, 2, 1], "lengths": 5}}


@pytest.mark.parametrize(
    ("keys", "event", "entity", "ours", "theirs"),
    [
        ({"stations": {"a": SHIFTS}}, "on", "server a 2", "up, on duty", "up, off duty"),
        ({"stations": {"a": SHIFTS}}, "off", "server a 2", "up, off duty", "up, on duty"),
        (
            {"stations": {"a": {"service": 9, "balk": [0, 1]}}},
            "balk",
            "job s 2",
            "balked at a",
            "not in the system",
        ),
        (
            {"stations": {"a": {"service": 9}, "b": {"service": 9}}, "jockeying": [["a", "b"]]},
            "jockey",
            "job s 2",
            "in service on b 1",
            "waiting at a",
        ),
    ],
)
@pytest.mark.parametrize("with_model", [True, False])
def test_a_missing_step_of_a_newer_rule_is_explained(keys, event, entity, ours, theirs, with_model):
    model = Model(until=12, sources={"s": {"times": [1, 2, 11], "to": "a"}}, **keys)
    whole = list(worldviews.run(model).trace)
    step = next(record for record in whole if record.event == event)
    cut = [r for r in whole if r.time != step.time or whole.index(r) < whole.index(step)]
    verdict = worldviews.diff({"ours": whole, "theirs": cut}, model=model if with_model else None)
    (pair,) = verdict.pairs
    assert pair.grade == "different" and pair.explanation.records["ours"] == step
    assert pair.explanation.states == {entity: {"ours": ours, "theirs": theirs}}


@pytest.mark.parametrize("case", ["jockeying", "lunch-break", "overtime", "port", "till-closes", "wider-07"])
def test_traces_of_the_newer_rules_are_read_and_graded(case):
    trace = list(worldviews.read_trace(WIDER / f"{case}.csv"))
    assert worldviews.diff(WIDER / f"{case}.csv", trace).identical
    # Within an instant, each job's and each server's own records keep their order.
    shuffled = sorted(trace, key=lambda r: (r.time, -(r.job or 0), -(r.server or 0) * (not r.job)))
    assert worldviews.diff(trace, shuffled, model=WIDER / f"{case}.toml").grade == "same_states"


def test_the_state_from_a_thinned_history_is_that_of_a_whole_replay(monkeypatch):
    monkeypatch.setattr("worldviews.harness.compare.state.CHUNK", 8)
    for seed in range(15):
        model = generate_model(seed, features=ALL_FEATURES)
        records = Records.join(worldviews.run(model).trace.chunks)[:150]
        history, replayed = ThinnedHistory(len(model.sources), filtered=False), State()
        for start in range(0, len(records), 8):
            history(records[start : start + 8])
        replayed.apply(to_rows(records))
        touched, thinned = list(replayed.changed), history.state()
        replayed.apply([])
        thinned.apply([])
        assert [thinned.get(entity) for entity in touched] == [replayed.get(entity) for entity in touched]


def test_a_long_list_of_tied_steps_shows_that_it_was_cut():
    def swap_first_two_jobs(records):
        return [r._replace(job=3 - r.job) if r.job in (1, 2) else r for r in records]

    twenty_at_once = Model(
        sources={"s": {"times": [1] * 20, "to": "a"}}, stations={"a": {"service": list(range(1, 21))}}
    )
    verdict = worldviews.compare(twenty_at_once, [replaying(swap_first_two_jobs)])
    [line] = [line for line in str(verdict).splitlines() if line.startswith("Steps tied there")]
    assert line.endswith("; and 4 more.")  # 16 of the 20 arrivals are named
