import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import worldviews as wv
from worldviews.model.overrides import with_values
from worldviews.runner import Simulation

MODEL = wv.Model(
    until=100,
    sources={"jobs": {"interarrival": {"dist": "exponential", "mean": 1}, "to": "cut"}},
    stations={
        "cut": {"service": {"dist": "empirical", "values": [n / 20 for n in range(20)]}, "to": "weld"},
        "weld": {"service": 0.5},
    },
)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs.jsonl"


@pytest.fixture
def ran(monkeypatch):
    """The numbers of the replications that are really run."""
    numbers, measure = [], Simulation.measure

    def noted(simulation, replication):
        numbers.append(replication)
        return measure(simulation, replication=replication)

    monkeypatch.setattr(Simulation, "measure", noted)
    return numbers


def test_only_what_is_missing_is_run(out, ran):
    wv.replicate(MODEL, 4, out=out)
    lines = out.read_bytes().splitlines(keepends=True)
    out.write_bytes(b"".join([lines[0], lines[4], lines[2], lines[1]]))
    ran.clear()
    resumed = wv.replicate(MODEL.replace(name="renamed"), 6, out=out)
    assert (ran, resumed.resumed) == ([2, 4, 5], 3)
    assert wv.replicate(MODEL, 2, out=out).count == 2
    assert ran == [2, 4, 5]
    assert resumed.values == wv.replicate(MODEL, 6).values


def test_a_replication_that_lacks_a_statistic_is_run_again_once(out, ran):
    expected = wv.replicate(MODEL, 3, out=out).values
    lines = out.read_text().splitlines(keepends=True)
    lines[2] = lines[2].replace('"system.mean_wait"', '"system.forgotten"')
    out.write_text(older := "".join(lines))
    ran.clear()
    for resumed in (2, 3):
        result = wv.replicate(MODEL, 3, out=out)
        assert (result.values, result.resumed, ran) == (expected, resumed, [1])
    assert out.read_text().startswith(older)


def test_a_file_cut_off_anywhere_resumes_and_ends_up_whole(out):
    expected = wv.replicate(MODEL, 2, out=out).values
    whole = out.read_bytes()
    ends = [index + 1 for index, byte in enumerate(whole) if byte == 10]
    for length in [0, 1, *(end + shift for end in ends for shift in (-40, -2, -1, 0, 1))]:
        out.write_bytes(whole[:length])
        assert wv.replicate(MODEL, 2, out=out).values == expected
        assert out.read_bytes() == whole


def test_a_replication_that_ends_out_of_turn_is_kept(out, monkeypatch):
    measure = Simulation.measure

    def first_fails_last(simulation, replication):
        for _ in range(3000 * (replication == 0)):
            if out.read_bytes().count(b"\n") == 3:
                raise KeyboardInterrupt
            time.sleep(0.01)
        return measure(simulation, replication=replication)

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as threads, pytest.raises(KeyboardInterrupt):
        patch.setattr(Simulation, "measure", first_fails_last)
        wv.replicate(MODEL, 3, out=out, executor=threads)
    assert wv.replicate(MODEL, 3, out=out).resumed == 2


def test_precision_and_sweeps_resume_to_the_same_result(out):
    wv.replicate(MODEL, 30, out=out)
    resumed = wv.replicate(MODEL, 3, precision="8%", out=out)
    assert resumed.resumed == resumed.count < 30
    assert resumed.to_dict() == wv.replicate(MODEL, 3, precision="8%").to_dict()
    out.unlink()
    vary = {"stations.cut.servers": [1, 2]}
    wv.sweep(MODEL, vary, 2, out=out)
    resumed = wv.sweep(MODEL, vary, 3, out=out)
    assert (resumed.resumed, resumed.to_dict()) == (4, wv.sweep(MODEL, vary, 3).to_dict())
    with pytest.raises(wv.ModelError, match="the number of variants was 2 and is now 1"):
        wv.replicate(MODEL, 3, out=out)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"stations.cut.servers": 2}, {}, "stations.cut.servers was the default and is now 2"),
        ({"stations.cut.service.values": [n / 20 for n in range(1, 21)]}, {}, "service.values was"),
        ({"stations": dict(reversed(MODEL.to_dict()["stations"].items()))}, {}, "in another order"),
        ({}, {"seed": 2}, "seed was the default and is now 2"),
        ({}, {"until": 101}, "until was 100 and is now 101"),
        ({}, {"kernel": "process"}, 'kernel was "event" and is now "process"'),
        ({}, {"native": True}, "native was false and is now true"),
    ],
)
def test_another_experiment_is_refused_and_the_file_left_alone(out, changes, options, message):
    wv.replicate(MODEL, 1, out=out)
    before = out.read_bytes()
    with pytest.raises(wv.ModelError, match=f"runs.jsonl: cannot be resumed, since .*{message}"):
        wv.replicate(with_values(MODEL, changes), 2, out=out, **options)
    assert out.read_bytes() == before


def test_a_model_that_never_ran_can_be_mended(out):
    with pytest.raises(wv.ModelError, match="has run out"):
        wv.replicate(with_values(MODEL, {"stations.weld.service": [1]}), 1, out=out)
    wv.replicate(MODEL, 1, out=out)
    assert wv.replicate(MODEL, 1, out=out).resumed == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "my notes", "is not a file of replications"),
        (lambda text: '{"results": 1}\n', "is not a file of replications"),
        (lambda text: text.replace('"format":1', '"format":2'), "has format 2.*upgrade it"),
        (lambda text: text.replace('"variants":[', '"variants":[1,'), "line 1 is damaged"),
        (lambda text: text.replace('"replication":1', '"replication":'), "line 3 is damaged"),
        (lambda text: text.replace('"variant":0', '"variant":1', 1), "line 2 is damaged"),
        (lambda text: text.replace('"end":100.0', '"end":NaN', 1), "line 2 is damaged"),
        (lambda text: text.replace('"end":100.0', '"end":"x"', 1), "line 2 is damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused_and_left_alone(out, spoil, message):
    wv.replicate(MODEL, 2, out=out)
    out.write_text(spoilt := spoil(out.read_text()))
    with pytest.raises(wv.ModelError, match=message):
        wv.replicate(MODEL, 3, out=out)
    assert out.read_text() == spoilt


def test_format_1_resumes_even_after_an_editor_has_saved_it(out, ran):
    stored = Path(__file__).with_name("format-1.jsonl")
    shutil.copy(stored, out)
    resumed = wv.replicate(MODEL, 3, out=out)
    assert ran == [2]
    out.write_bytes(b"\xef\xbb\xbf" + out.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert wv.replicate(MODEL, 3, out=out).values == resumed.values
    assert ran == [2]
    for path in ("stations.cut.mean_wait", "stations.weld.throughput"):  # the file has no such throughput
        assert resumed.values[path] == pytest.approx(wv.replicate(MODEL, 3).values[path], rel=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["Ctrl-C", "crash"])
def test_the_same_command_resumes(how, cli, out, tmp_path):
    MODEL.save(tmp_path / "m.toml")
    endless = ["run", tmp_path / "m.toml", "--out", out, "--replications", 20_000, "--workers", 2]
    with subprocess.Popen(
        [sys.executable, "-m", "worldviews", *map(str, endless)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        (rescue := threading.Timer(90, os.killpg, [process.pid, signal.SIGKILL])).start()
        try:
            while process.poll() is None and not (out.exists() and b'"replication":9,' in out.read_bytes()):
                time.sleep(0.01)
            assert "is in use by another command" in cli(*endless[:5], 1)[2]
        finally:
            os.killpg(process.pid, signal.SIGINT) if how == "Ctrl-C" else process.kill()
            err = process.stderr.read()  # ends only when the workers, which share the pipe, have gone too
            in_time = rescue.is_alive()
            rescue.cancel()
            rescue.join()
    assert in_time
    if how == "Ctrl-C":
        said = f"Interrupted. The finished replications are in {out}; the same command resumes.\n"
        assert (process.returncode, err) == (130, said)
    status, resumed, err = cli(*endless[:5], 12, "--json")
    assert "Resumed from" in err
    assert (status, json.loads(resumed)["estimates"]) == (0, wv.replicate(MODEL, 12).to_dict()["estimates"])


def test_exact_log_times_bar_resuming_only_where_a_tie_is_at_stake(out):
    wv.replicate(MODEL, 2, out=out)
    assert wv.replicate(MODEL.replace(ticks_per_unit=3), 3, out=out).resumed == 2
    out.unlink()
    listed = MODEL.replace(sources={"jobs": {"times": [0, 1 / 3], "to": "cut"}})
    wv.replicate(listed, 2, out=out)
    with pytest.raises(wv.ModelError, match="did not keep logged times exact"):
        wv.replicate(listed.replace(ticks_per_unit=3), 3, out=out)
