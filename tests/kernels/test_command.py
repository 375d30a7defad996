"""Programs as kernels, and the document that they read."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import worldviews
from worldviews import ModelError, Unsupported
from worldviews.errors import key_path
from worldviews.harness.compare.verdict import Cause
from worldviews.kernels.document import document
from worldviews.kernels.event import EventKernel
from worldviews.streams import Draws
from worldviews.streams.recipes import listed, then_never
from worldviews.streams.stream import Stream
from worldviews.testing import ALL_FEATURES, generate_model
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names

unix = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")
HEADER = "echo time,event,station,server,source,job"


@pytest.fixture
def program(tmp_path, monkeypatch):
    """Makes a script, beside the right trace of bank-teller."""
    monkeypatch.chdir(tmp_path)
    worldviews.run("bank-teller", trace="right.csv")

    def write(script):
        Path("sim").write_text(f"#!/bin/sh\n{script}\n")
        Path("sim").chmod(0o755)
        return "cmd:./sim"

    return write


def is_running(pid):
    for _ in range(100):
        try:
            os.kill(pid, 0)
            if Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z":
                return False
        except (ProcessLookupError, FileNotFoundError):
            return False
        time.sleep(0.02)
    return True


@unix
def test_a_program_reads_what_export_prints(program, cli):
    kernel = program('cat > given.json; printf "%s\\n" "$@" > arguments; cat right.csv')
    status, out, _ = cli("compare", "bank-teller", "--kernels", f"event,{kernel} 'a, b' $HOME ;")
    assert status == 0 and out.startswith("IDENTICAL")
    assert Path("given.json").read_text() == cli("export", "bank-teller")[1]
    assert Path("arguments").read_text().splitlines() == ["a, b", "$HOME", ";"]


@unix
@pytest.mark.parametrize(
    ("script", "words", "cause"),
    [
        ("cat right.csv; exit 3", "ended with status 3", Cause.RAISED),
        ("head -c 70 right.csv; kill -SEGV $$", "ended with signal 11", Cause.RAISED),
        ("head -5 right.csv; exit 75", "ran out of draws", Cause.RAISED),
        ("true", "wrote nothing", Cause.RAISED),
        ("echo hello", "wrote bad output: has no header", Cause.RAISED),
        (f"{HEADER}; yes 0,begin,teller,,parts,1", 'bad output: line 2, column event: "begin"', Cause.RAISED),
        ("head -5 right.csv; sleep 60", "wrote nothing for 1 seconds", Cause.TIMED_OUT),
        ("cat right.csv; exec >&-; sleep 60", "wrote nothing for 1 seconds", Cause.TIMED_OUT),
    ],
)
def test_a_failure_is_clear_and_leaves_no_process(program, script, words, cause):
    kernel = program(f"sleep 60 >/dev/null & echo $! $$ > pids; seq 5000 >&2; {script}")
    with ThreadPoolExecutor(1) as thread:  # where no alarm can ring
        timeout = 1 if cause is Cause.TIMED_OUT else 60
        verdict = thread.submit(worldviews.compare, "bank-teller", [kernel], timeout=timeout).result()
    run = verdict.kernels[kernel]
    assert not verdict.passed and words in run.failure and run.cause is cause
    assert run.failure.split()[-2:] == ["4999", "5000"] and len(run.failure) < 400
    assert not any(is_running(int(pid)) for pid in Path("pids").read_text().split())


@unix
def test_a_program_that_writes_for_ever_is_ended(program):
    kernel = program(f"echo $$ > pid; {HEADER}; exec yes 99,arrive,teller,,parts,1")
    assert "after the end" in worldviews.compare("bank-teller", [kernel]).kernels[kernel].failure
    assert not is_running(int(Path("pid").read_text()))


@unix
def test_a_program_may_decline_a_model(program):
    with pytest.raises(Unsupported, match="no tellers"):
        worldviews.compare("bank-teller", [program("echo no tellers >&2; exit 77")])


@unix
@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("cmd:", "names no program"),
        ("cmd:./none", "no such program"),
        ("cmd:sim", "write ./sim"),
        ("cmd:./right.csv", "executable"),
        ("cmd:./sim 'a", "quote"),
    ],
)
def test_a_program_that_cannot_run_is_bad_input(program, spec, message):
    program("true")
    with pytest.raises(ModelError, match=message):
        worldviews.compare("bank-teller", [spec])


def test_the_document_of_a_small_model_by_hand():
    model = worldviews.Model(
        until=2.5,
        sources={"s": {"times": [0.5, 2], "to": "a"}},
        stations={"a": {"service": [0.25]}},
        departures=1,
    )
    keys = json.loads("".join(document(model, Draws(model))))
    assert (keys["export_format"], keys["tick"], keys["until"]) == (
        1,
        {"numerator": 1, "denominator": 100},
        250,
    )
    assert keys["streams"] == {
        "sources.s.interarrival": {"values": [50, 150], "then": "never"},
        "stations.a.service": {"values": [25], "then": "error"},
    }
    defaults = {"servers": 1, "capacity": "inf", "discipline": "fifo", "to": "exit", "breakdown": None}
    assert keys["model"]["stations"]["a"].items() >= defaults.items()
    assert keys["features"] == ["departures"]


class FromDocument(Draws):
    """Has no draws but those of a document."""

    def __init__(self, model, keys):
        super().__init__(model)
        self.streams = keys["streams"]

    def _open(self, path, blocks):
        if path not in self._opened:
            name = key_path(path)
            block = listed(np.array(self.streams[name]["values"], float))
            self._opened[path] = Stream(
                name, then_never(block) if self.streams[name]["then"] == "never" else block
            )
        return self._opened[path]


def test_the_document_has_enough_of_every_stream_of_every_rule():
    keys_seen = set()
    for seed in range(25):
        model = generate_model(seed, features=ALL_FEATURES)
        keys, chunks = json.loads("".join(document(model, Draws(model)))), []
        recorder = Recorder(Names.of(model), chunks.append)
        EventKernel().run(model, FromDocument(model, keys), recorder)
        recorder.close()
        assert worldviews.Trace(Names.of(model), chunks) == worldviews.run(model).trace
        keys_seen |= {name.rpartition(".")[2].partition("[")[0] for name in keys["streams"]}
    old = {"interarrival", "due", "to", "service", "patience", "uptime", "probability", "repair"}
    assert keys_seen == old | {"balk", "service_by_server", "lengths"}
