"""The probes see the real kernels, and change nothing."""

import math

import pytest
from small_models import CASES, WIDER_CASES

import worldviews
from worldviews.harness.fuzz.generating import generate_model
from worldviews.kernels import WORLD_VIEWS
from worldviews.model.features import ALL_FEATURES
from worldviews.rules.steps import TIMED_STEPS
from worldviews.trace.records import Names
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Watcher, format_time, subject_name


class Steps(Watcher):
    def __init__(self, model, kernel, native=False, start=0.0, end=None):
        self.names, self.steps, self.timers, self.notes = Names.of(model), [], [], []
        self.probe = probe_of(kernel, native=native)
        self.probe.watch(model, self, start, end)

    def moved(self, step):
        if step is not None:
            self.steps.append(
                (step.time, step.first, list(step.records.named(self.names)), step.name.partition("_with")[0])
            )
            pending, count = self.probe.pending()
            assert count == len(pending)
            self.timers.append(sorted(p[:3] for p in pending if p.step in TIMED_STEPS and p.time < math.inf))
            self.notes.append(
                [(note.verb, note.step, subject_name(note.subject)) for note in self.probe.notes]
            )
            self.probe.notes.clear()

    def notes_at(self, time):
        return next(notes for step, notes in zip(self.steps, self.notes, strict=True) if step[0] == time)


@pytest.mark.parametrize(
    "case", [*CASES[::3], *WIDER_CASES, *range(16)], ids=lambda case: getattr(case, "stem", case)
)
def test_four_probes_see_the_same_steps_and_timers(case):
    model = generate_model(case, features=ALL_FEATURES) if isinstance(case, int) else worldviews.load(case)
    event, *others = (Steps(model, kernel) for kernel in WORLD_VIEWS)
    assert [record for step in event.steps for record in step[2]] == list(worldviews.run(model).trace)
    for other in others:
        assert other.steps == event.steps
        assert other.timers == event.timers


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("kernel", WORLD_VIEWS)
@pytest.mark.parametrize("case", ["mixed-07", "mixed-19"])
def test_a_window_is_a_piece_of_the_kernels_own_trajectory(case, kernel, native):
    model = worldviews.load(CASES[0].with_stem(case))
    trace = list(worldviews.run(model, kernel, native=native).trace)
    start, end = trace[len(trace) // 3].time, trace[len(trace) // 2].time
    steps = Steps(model, kernel, native, start, end).steps
    assert [record for step in steps for record in step[2]] == [r for r in trace if start <= r.time <= end]
    assert steps[0][1] == sum(record.time < start for record in trace)


def test_each_kernels_own_work_at_the_machine_centers_breakdown():
    model = worldviews.load("machine-center")
    event, activity, phases, process = (Steps(model, kernel).notes_at(3.35) for kernel in WORLD_VIEWS)
    assert event[-4:] == [
        ("ran", "fail", "center 2"),
        ("scheduled", "repair_start", "center"),
        ("scheduled", "start_with_crew", "operators"),
        ("cancelled", "finish", "center 2"),
    ]
    assert activity[-3:] == [
        ("failed", "finish", "center"),
        ("failed", "repair_end", "center"),
        ("held", "fail", "center"),
    ]
    assert phases == [
        ("failed", "repair_start", "center"),
        ("failed", "start_with_crew", "operators"),
        ("bound", "fail", "center 2"),
        ("cancelled", "finish", "center 2"),
    ]
    assert process[-3:] == [
        ("resumed", "breakdowns", "center 2"),
        ("interrupted", "job", "parts 2"),
        ("ended", "job", "parts 2"),
    ]


def test_what_each_process_waits_for():
    model = worldviews.loads(
        """
        until = 4
        crews = { fitter = 1 }
        sources.parts = { batch = 4, to = "a" }
        stations.a = { service = 1, patience = 9, to = "b" }
        stations.b = { service = 7, capacity = 1 }
        [stations.c]
        service = 1
        servers = 3
        breakdown = { uptime = [1, 2, 8], repair = 5, crew = "fitter" }
        """
    )
    pending = worldviews.hand_table(model, "process").rows[-1].pending
    assert {(item.process, item.waits_for, item.time) for item in pending} == {
        ("job parts 1", "finish on b 1", 8),
        ("job parts 2", "a place at b", math.inf),
        ("job parts 3", "a server at a", math.inf),
        ("job parts 4", "a server at a", math.inf),
        ("impatience a", "first deadline", 9),
        ("breakdowns c 1", "end of repair", 6),
        ("breakdowns c 2", "a repairer", math.inf),
        ("breakdowns c 3", "a failure", 8),
    }


def test_a_job_beside_an_idle_server_waits_for_units():
    model = worldviews.Model(
        until=1,
        pools={"tugs": 1},
        sources={"ships": {"batch": 2, "to": "dock"}},
        stations={"dock": {"service": 5, "servers": 2, "take": {"tugs": 1}, "give": {"tugs": 1}}},
    )
    pending = worldviews.hand_table(model, "process").rows[-1].pending
    assert [item.waits_for for item in pending] == ["finish on dock 1", "units of tugs at dock"]


@pytest.mark.parametrize("case", WIDER_CASES[::4], ids=lambda case: case.stem)
def test_counting_work_changes_no_record_under_the_wider_rules(case):
    verdict = worldviews.compare(case, cost=True)
    assert verdict.identical and all(run.cost["conditions_tested"] for run in verdict.kernels.values())


@pytest.mark.parametrize(
    ("time", "text"),
    [
        (0.0, "0"),
        (20.0, "20"),
        (3.4, "3.4"),
        (104.12400001, "104.1240"),
        (3e-10, "3e-10"),
        (1e7 + 0.5, "10000000.5"),
    ],
)
def test_brief_times(time, text):
    assert format_time(time) == text
