"""Simulators that we did not write, through the adapters in examples/simulators."""

import importlib
import shutil
import subprocess
from pathlib import Path

import pytest

import worldviews
from worldviews import ModelError
from worldviews.testing import FEATURES, assert_equivalent

HERE = Path(__file__).parents[2] / "examples" / "simulators"
LINE = worldviews.load(HERE / "line.toml").replace(until=100)
ADAPTERS = {"simpy": "simpy_line:Line", "ciw": "ciw_line:Ciw", "salabim": "salabim_network:Salabim"}


@pytest.fixture
def adapter(monkeypatch):
    monkeypatch.syspath_prepend(HERE)

    def load(library):
        pytest.importorskip(library)
        module, name = ADAPTERS[library].split(":")
        return getattr(importlib.import_module(module), name)

    return load


def test_the_simpy_line_passes_every_tool(adapter, tmp_path):
    line = adapter("simpy")
    assert assert_equivalent(LINE, [line]).grade == "same_states"
    for recorder, status in ((line, "same"), ("event", "waived")):
        worldviews.record_golden(LINE, tmp_path / "g.json", kernel=recorder)
        assert worldviews.check_golden(tmp_path / "g.json", kernel=line).models[0].status == status
    assert worldviews.fuzz(3, kernels=[line], around=LINE).passed


# Each with what its report must show: the kind of record at which the states part, or the words of a failure.
BUGS = {
    "restarts": ("left -= env.now - began", "pass", "finish"),
    "adds the work done": ("left -= env.now", "left += env.now", "finish"),
    "goes to the back of the queue": ("priority=job,", "priority=1,", "start"),
    "serves the latest first": ("priority=job,", "priority=10**6 - job,", "start"),
    "fails only between jobs": ("request(priority=0)", "request(priority=0, preempt=False)", "interrupt"),
    "draws from one stream": ('name, "service")', 'spec.to, "service")', "finish"),
    "repairs for an uptime": ('"breakdown", "repair"', '"breakdown", "uptime"', "repair_end"),
    "skips a station": ('model.stations[place].to or "exit"', '"exit"', "arrive"),
    "arrives before its gap": ("yield env.timeout(gap)\n", "yield env.timeout(gap * (job > 1))\n", "arrive"),
    "forgets the finish": ('log("finish", name, 1, job)', "pass", "has no finish records at all"),
    "misspells a record": ('log("finish"', 'log("finished"', 'did you mean "finish"? (planted.py, line'),
    "runs too long": (
        "ticks(model.until)",
        "ticks(2 * model.until)",
        "after the end at 100 (planted.py, line",
    ),
    "stops too soon": ("ticks(model.until)", "ticks(model.until - 9)", "stopped early"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_in_the_simpy_line_fails_with_a_report_that_leads_to_it(bug, tmp_path):
    right, wrong, shown = BUGS[bug]
    source, names = (HERE / "simpy_line.py").read_text(), {}
    assert source.count(right) == 1
    exec(compile(source.replace(right, wrong), "planted.py", "exec"), names)
    verdict = worldviews.compare(LINE, [names["Line"]])
    assert not verdict.passed
    if " " in shown:
        assert shown in str(verdict)
    else:
        explanation = verdict.pairs[0].explanation
        assert explanation.records["event"].event == shown
        assert explanation.origins["Line"].startswith("planted.py, line")
    with pytest.raises(ModelError, match="mend it before pinning"):
        worldviews.record_golden(LINE, tmp_path / "g.json", kernel=names["Line"])


@pytest.mark.parametrize("library", ADAPTERS)
def test_without_ties_each_agrees_on_generated_models(adapter, library):
    result = worldviews.fuzz(8, kernels=[adapter(library)], tie_density=0)
    assert result.passed and result.checked == 8, result


@pytest.mark.parametrize(
    ("library", "model", "time", "job", "ours", "theirs"),
    [
        ("simpy", "finish-at-failure", 1, "parts 1", "exited at a", "waiting at a"),
        ("ciw", "arrival-at-finish", 2, "jobs 2", "in service on a 1", "lost at a"),
        ("ciw", "admit-first", 6, "jobs 3", "in service on b 1", "waiting at b"),
        ("salabim", "together", 0, "urgent 1", "in service at a", "waiting at a"),
        ("salabim", "rejoin", 2, "urgent 1", "in service at a", "waiting at a"),
    ],
)
def test_the_real_differences(adapter, library, model, time, job, ours, theirs):
    unlimited = type("peer", (adapter(library),), {"features": FEATURES})
    (pair,) = worldviews.compare(HERE / "differences" / f"{model}.toml", [unlimited]).pairs
    assert (pair.accepted, pair.explanation.time) == (False, time)
    assert pair.explanation.states[f"job {job}"] == {"event": ours, "peer": theirs}


def test_the_queue_in_c_is_identical_ties_and_all(tmp_path):
    compiler = shutil.which("cc") or pytest.skip("there is no C compiler, cc")
    subprocess.run([compiler, "-O1", "-o", tmp_path / "ggc", HERE / "ggc.c"], check=True)
    kernel = f"cmd:'{tmp_path / 'ggc'}'"
    assert assert_equivalent("multi-server", [kernel], until=200).identical
    result = worldviews.fuzz(8, kernels=[kernel], features=["multi_server", "resolution"])
    assert result.passed and result.checked == 8, result
    with pytest.raises(worldviews.Unsupported, match="only a plain G/G/c queue"):
        worldviews.compare(LINE, [kernel])
