import itertools
import json
import math
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import pytest
from replays import replaying
from small_models import KERNELS, exponential, one_station

import worldviews
from worldviews import Model, ModelError, Record
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.fuzz.fuzzing import Trial
from worldviews.kernels.process import ProcessKernel
from worldviews.rules.records import ARRIVE, EXIT, FINISH, START
from worldviews.trace.records import CHUNK, Records


def against_event(change, model="bank-teller", **options):
    return worldviews.compare(model, ["event", replaying(change)], **options)


def test_a_faithful_plug_in_passes():
    verdict = against_event(lambda records: records)
    assert (verdict.identical, verdict.records, bool(verdict)) == (True, 23, True)


@pytest.mark.parametrize("index", [2, CHUNK - 1, CHUNK, CHUNK + 2])
def test_one_bit_is_found_with_the_records_before_it(index):
    model = one_station({"interarrival": exponential(1)}, {"service": exponential(0.5)}, until=8500)
    truth = list(worldviews.run(model).trace)

    def nudge(records):
        return records[:index] + [r._replace(time=math.nextafter(r.time, math.inf)) for r in records[index:]]

    verdict = against_event(nudge, model)
    difference = verdict.first_difference
    assert (verdict.identical, verdict.records, difference.index) == (False, index, index)
    assert difference.before == tuple(truth[max(index - 5, 0) : index])
    assert difference.records == {"event": truth[index], "Replay": nudge(truth)[index]}
    assert verdict.pairs[0].difference == difference
    assert repr(nudge(truth)[index].time) in str(verdict)


@pytest.mark.parametrize("field", [{"event": "renege"}, {"server": 1}, {"job": 9}, {"time": 1.8}])
def test_every_field_is_compared(field):
    verdict = against_event(lambda records: [*records[:2], records[2]._replace(**field), *records[3:]])
    assert verdict.first_difference.index == 2


def raising(error):
    def change(records):
        yield from records[:5]
        raise error

    return change


def endless(records):
    yield from records
    while True:
        yield records[-1]._replace(time=99.0)


def stuck(records):
    yield from records[:5]
    yield from itertools.cycle(records[3:5])


def past_its_limit(records):
    yield from records
    yield from (records[-1]._replace(job=job) for job in itertools.count(8))


def crawling(records):
    yield from records
    yield from (Record(19.5 + step * 1e-9, "fail", "teller", 1) for step in itertools.count())


def silent(records):
    while True:
        pass


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        (raising(KeyError("x")), "raised KeyError"),
        (raising(SystemExit(0)), "raised SystemExit"),
        (raising(ModelError("no")), "refused the model"),
        (lambda records: records[:-1], "stopped early, after 22 records"),
        (lambda records: [], "wrote nothing"),
        (endless, "ran long: it wrote a record at 99"),
        (stuck, "ran long: more jobs have left than were made"),
        (past_its_limit, "ran long: it made more jobs than a source has"),
        (crawling, "ran long: it was still going"),
        (silent, "ran long: it passed on no records"),
        (lambda records: records[::-1], "went back in time"),
        (lambda records: [r._replace(time=float("nan")) for r in records], "went back in time"),
        (lambda records: [r._replace(station="desk") for r in records], "unknown station 'desk'"),
        (
            lambda records: [r._replace(source=None) for r in records],
            "no valid event, station, source or job",
        ),
    ],
)
def test_a_broken_kernel_is_a_reported_failure(change, failure, monkeypatch):
    monkeypatch.setattr("worldviews.harness.compare.trajectories.RUNAWAY_RECORDS", 1000)
    verdict = against_event(change, timeout=0.5 if change is silent else 60)
    assert not verdict.identical
    assert failure in verdict.kernels["Replay"].failure
    assert verdict.kernels["event"].failure is None
    assert f"FAILED: Replay {verdict.kernels['Replay'].failure}" in str(verdict)
    assert json.loads(json.dumps(verdict.to_dict(), allow_nan=False))["identical"] is False


def test_a_slow_kernel_that_keeps_writing_is_not_timed_out():
    def slowly(records):
        for record in records:
            time.sleep(0.06)
            yield record

    assert against_event(slowly, timeout=1).identical


def test_a_kernel_that_crawls_without_changing_the_state_is_stopped(monkeypatch):
    def flickering(_):
        for step in itertools.count():
            for event in ("fail", "repair_start", "repair_end"):
                yield Record(step * 1e-15, event, "a", 1)

    monkeypatch.setattr("worldviews.harness.compare.trajectories.RUNAWAY_RECORDS", 1000)
    model = one_station({"first": 1}, until=5)
    assert "still going" in against_event(flickering, model).kernels["Replay"].failure
    trial = Trial(Comparison.of([replaying(flickering)], timeout=None))
    assert trial.outcome(model).failed


def test_raising_after_the_last_record_is_a_failure():
    def change(records):
        yield from records
        raise RuntimeError

    assert not against_event(change).identical


def test_the_audit_says_what_a_kernel_that_stopped_early_left_undone():
    verdict = against_event(lambda records: records[:5], audit=True)
    assert verdict.kernels["event"].violations == ()
    assert verdict.kernels["Replay"].violations


def test_two_kernels_that_write_nothing_do_not_agree():
    assert not worldviews.compare("bank-teller", [replaying(lambda _: []), replaying(lambda _: [])]).identical


def test_a_kernel_is_built_in_by_what_it_is_and_not_by_its_name():
    impostor = replaying(lambda records: records[:5], name="event")
    verdict = worldviews.compare("bank-teller", [impostor, impostor])
    assert not verdict.passed and len(verdict.kernels) == 3
    assert list(worldviews.compare("bank-teller", [ProcessKernel, impostor]).kernels) == [
        "ProcessKernel",
        "event",
    ]
    assert list(worldviews.compare("bank-teller", [ProcessKernel]).kernels) == ["event", "ProcessKernel"]


def test_bad_options_are_refused(tmp_path):
    with pytest.raises(ModelError, match=r"must be a list of kernels.*write \[ProcessKernel\]"):
        worldviews.compare("bank-teller", ProcessKernel)
    with pytest.raises(ModelError, match="each a name or a class"):
        worldviews.compare("bank-teller", ProcessKernel())
    for tool in (
        partial(worldviews.compare, "bank-teller"),
        partial(worldviews.compare, "cashiers.py"),
        partial(worldviews.compare_replications, "bank-teller"),
        partial(worldviews.record_golden, "bank-teller", tmp_path / "g.json"),
        worldviews.fuzz,
    ):
        with pytest.raises(ModelError, match="timeout = -1: is negative"):
            tool(timeout=-1)


def test_a_kernel_is_asked_only_for_the_features_it_declares():
    simple = replaying(lambda records: records, features={"multi_server"})
    assert worldviews.compare("two-servers-tie", ["event", simple]).identical
    with pytest.raises(ModelError, match="does not support breakdown, crew"):
        worldviews.compare("machine-center", ["event", simple])
    with pytest.raises(ModelError, match='did you mean "crew"'):
        worldviews.compare("mm1", ["event", replaying(list, features={"crews"})])


def test_kernels_plug_in_by_module_and_by_entry_point(cli, tmp_path, monkeypatch):
    (tmp_path / "lazy_kernel.py").write_text("class Lazy:\n    def run(self, model, draws, recorder): ...\n")
    (tmp_path / "lazy-1.dist-info").mkdir()
    (tmp_path / "lazy-1.dist-info/METADATA").write_text("Name: lazy\nVersion: 1\n")
    (tmp_path / "lazy-1.dist-info/entry_points.txt").write_text(
        "[worldviews.kernels]\nlazy = lazy_kernel:Lazy\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("lazy_kernel:Lazy", "lazy"):
        status, out, _ = cli("compare", "bank-teller", "--kernels", f"event,{name}")
        assert status == 1
        assert f"FAILED: {name} wrote nothing" in out


def test_memory_does_not_grow_with_the_run(monkeypatch):
    class Steady:
        """Writes a D/D/1 trajectory in bulk, so that tracing allocations stays quick."""

        def run(self, model, draws, recorder):
            for first in range(1, int(model.until), 8192):
                job = np.arange(first, first + 8192).repeat(4)
                event, zeros = np.tile([ARRIVE, START, FINISH, EXIT], 8192), np.zeros(CHUNK)
                recorder.write(Records.from_columns(job, event, zeros, event % 3 > 0, zeros, job))

    monkeypatch.setattr("worldviews.harness.compare.comparison.is_built_in", lambda spec: True)
    peaks = []
    for chunks in (40, 5, 40):  # the first run loads the compiled statistics
        tracemalloc.start()
        verdict = worldviews.compare(one_station({"interarrival": 1}, until=8192 * chunks), [Steady, Steady])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (verdict.identical, verdict.records) == (True, CHUNK * chunks)
    assert peaks[2] < 1.2 * peaks[1]


def test_native_kernels_that_only_reorder():
    verdict = worldviews.compare("native-reorder", native=True)
    assert (verdict.grade, verdict.identical) == ("same_states", False)
    explanation = verdict.pairs[0].explanation
    assert (explanation.time, explanation.states) == (2, {})
    assert [record.event for record in explanation.orders["event"]] == ["arrive", "finish", "exit", "start"]
    assert [record.event for record in explanation.orders["activity"]] == [
        "finish",
        "exit",
        "arrive",
        "start",
    ]


def test_native_kernels_that_part():
    # The arrival at 3 was scheduled before the finish at 3, so event scheduling loses every second caller.
    verdict = worldviews.compare("native-part", native=True)
    assert {(pair.first, pair.second): pair.grade for pair in verdict.pairs if pair.first == "event"} == {
        ("event", other): "different" for other in KERNELS[1:]
    }
    pair = verdict.pairs[0]
    assert pair.explanation.tied == (
        Record(3, "arrive", "desk", None, "callers", 2),
        Record(3, "finish", "desk", 1, "callers", 1),
    )
    assert pair.explanation.states == {
        "job callers 2": {"event": "lost at desk", "activity": "in service on desk 1"}
    }
    assert (pair.moved["system.lost"], pair.moved["stations.desk.utilization"]) == ((5, 0), (0.5, 1))


def test_another_server_for_the_same_job_keeps_the_statistics():
    verdict = against_event(
        lambda records: [r._replace(server=r.server and 3 - r.server) for r in records], "two-servers-tie"
    )
    assert verdict.grade == "same_statistics"
    assert verdict.pairs[0].explanation.states == {
        "job customers 1": {"event": "in service on desk 1", "Replay": "in service on desk 2"}
    }


def test_states_are_followed_from_before_the_chunk_that_differs():
    model = Model(
        until=12_000,
        sources={"s": {"interarrival": 1, "to": "a"}, "late": {"first": 11_000, "to": "b"}},
        stations={"a": {"service": 1}, "b": {"service": 5}},
    )

    def swap(records):
        at = next(index for index, record in enumerate(records) if record.source == "late")
        records[at - 1], records[at] = records[at], records[at - 1]
        return records

    verdict = against_event(swap, model)
    assert (verdict.grade, verdict.records > CHUNK) == ("same_states", True)


def test_cost_counts_by_hand():
    # One job: an arrival, a start and a finish.
    costs = {name: run.cost for name, run in worldviews.compare(one_station(), cost=True).kernels.items()}
    counts = {name: tuple(cost.values()) for name, cost in costs.items()}
    assert list(costs["event"]) == [
        *("conditions_tested", "tested_in_vain", "time_cells_read"),
        *("list_insertions", "list_cancellations", "longest_list", "process_switches"),
        *("list_operations", "list_comparisons"),
    ]
    assert counts["event"] == (1, 0, 0, 3, 0, 1, 0, 4, 0)  # two timers, each pushed and popped
    # Of finish, arrive, start: 2 tests to the arrival, 3 to the start, 3 idle, 1 to the finish, 3 idle.
    assert counts["activity"] == (12, 9, 4, 0, 0, 0, 0)
    assert counts["three-phase"] == (3, 2, 0, 2, 0, 1, 0, 4, 0)
    # The source runs twice and the job three times. SimPy also lists the birth and the end of each.
    assert counts["process"][:2] + counts["process"][3:5] + counts["process"][6:] == (1, 0, 8, 0, 5)


def test_cost_counts_cancellations_and_changes_no_record():
    verdict = worldviews.compare("machine-center", cost=True)
    assert verdict.identical
    assert [run.cost["list_cancellations"] for run in verdict.kernels.values()] == [1, 0, 1, 1]
    assert worldviews.compare("machine-center").kernels["event"].cost is None
