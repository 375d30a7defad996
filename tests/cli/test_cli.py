"""How a command ends when the machine, and not the model, is at fault. Each needs a process of its own."""

import csv
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import typer
from small_models import KERNELS, one_station

import worldviews
from worldviews.cli import application


def test_compare_prints_verdict_records_times_and_statistics(cli):
    status, out, _ = cli("compare", "tandem-breakdowns", "--until", 700)
    records = len(worldviews.run("tandem-breakdowns", until=700).trace)
    assert status == 0
    assert out.startswith(f"IDENTICAL: 4 kernels agree on all {records:,} records")
    assert all(word in out for word in (*KERNELS, "CPU seconds", "weld", "fitters", "mean queue"))


def test_run_json_is_the_results_stats(cli):
    status, out, _ = cli("run", "tandem", "--kernel", "process", "--seed", 4, "--until", 600, "--json")
    assert (status, json.loads(out)) == (0, worldviews.run("tandem", seed=4, until=600).stats)


def test_models_lists_them_and_prints_one_that_runs(cli, tmp_path):
    wanted = (
        "bank-teller mm1 multi-server two-servers-tie server-failure tandem tandem-breakdowns machine-center"
    )
    listed = {line.split()[0] for line in cli("models")[1].splitlines() if line}
    assert listed >= {*wanted.split(), "machine-repair", "batch-computer"}
    (tmp_path / "mm1.toml").write_text(cli("models", "mm1")[1])
    assert worldviews.load(tmp_path / "mm1.toml") == worldviews.load("mm1")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "mm2"], 'did you mean "mm1"'),
        (["models", "tandum"], 'did you mean "tandem"'),
        (["run", "mm1", "--kernel", "proces"], 'did you mean "process"'),
        (["run", "mm1", "--until", "nan"], "--until = nan"),
        (["run", "mm1", "--seed", "-1"], "--seed = -1"),
        (["run", "mm1", "--seed", "x"], "--seed"),
        (["run", "."], "directory"),
        (["run", "bank-teller", "--trace", "no/such/folder.csv"], "cannot be written"),
        (["compare", "mm1", "--kernels", "event"], "needs two"),
        (["compare", "mm1", "--kernels", "event,no_such_module:K"], "cannot be imported"),
        (["compare", "bank-teller", "--until", "90"], "bank-teller: stations.teller.service: at time 40.82"),
    ],
)
def test_bad_input_exits_with_2(arguments, words, cli):
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert words in err


def test_a_failed_run_leaves_the_old_trace_alone(cli, tmp_path):
    (tmp_path / "out.csv").write_text("old")
    assert cli("run", "bank-teller", "--until", 90, "--trace", tmp_path / "out.csv")[0] == 2
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.csv": "old"}


def test_names_stay_text(cli, tmp_path):
    station, source = '=SUM(A1), "x"', "[bold]@<b>é"
    model = one_station().replace(sources={source: {"to": station}}, stations={station: {"service": 1}})
    model.save(tmp_path / "model.toml")
    assert station in cli("run", tmp_path / "model.toml", "--trace", tmp_path / "out.csv")[1]
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        assert {(row["station"], row["source"]) for row in csv.DictReader(file)} == {("'" + station, source)}
    assert worldviews.diff(tmp_path / "out.csv", worldviews.run(model).trace).identical


def test_a_small_run_imports_nothing_heavy():
    script = (
        "import sys; from worldviews.cli import main\n"
        "try: main(sys.argv[1:])\n"
        "except SystemExit: print(*sys.modules)"
    )
    heavy = {"scipy", "matplotlib", "pandas", "numba", "dask", "simpy", "jinja2", "openpyxl"}
    for arguments, unwanted in ((["--help"], heavy | {"numpy", "pydantic"}), (["run", "bank-teller"], heavy)):
        loaded = subprocess.check_output([sys.executable, "-c", script, *arguments], encoding="utf-8").split()
        assert "worldviews.cli" in loaded
        assert unwanted.isdisjoint(loaded)


@pytest.mark.parametrize("command", ["run --trace", "run --csv", "table --csv", "report -o"])
def test_no_output_replaces_an_input(command, cli, tmp_path):
    inputs = {
        "work.csv": "work\n2\n3\n",
        "m.toml": 'sources.s.to = "a"\nstations.a.service = { dist = "empirical", file = "work.csv" }\n',
    }
    for name, text in inputs.items():
        (tmp_path / name).write_text(text)
    verb, option = command.split()
    for name in inputs:
        status, _, err = cli(verb, tmp_path / "m.toml", option, tmp_path / name)
        assert status == 2
        assert "would be lost" in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == inputs


@pytest.mark.parametrize(("name", "words"), [("-", "name a file"), ("out.xlsx", "name a .csv file")])
def test_misleading_output_names_are_refused(name, words, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("run", "bank-teller", "--trace", name)
    assert (status, words in err, list(tmp_path.iterdir())) == (2, True, [])


def test_a_run_that_ends_in_its_warm_up_says_so(cli):
    settings = ("--set", "departures=10", "--set", "warmup=500")
    assert "ended before its warm-up" in cli("run", "mm1", *settings)[1]
    assert "3 of them ended before the warm-up" in cli("run", "mm1", *settings, "--replications", 3)[1]


def test_a_kernel_that_writes_nothing_is_neither_run_nor_pinned(tmp_path):
    class Nothing:
        def run(self, model, draws, recorder):
            pass

    for use in (worldviews.run, worldviews.replicate, worldviews.batch_means, worldviews.suggest_warmup):
        with pytest.raises(worldviews.ModelError, match="wrote nothing"):
            use("bank-teller", kernel=Nothing)
    with pytest.raises(worldviews.ModelError, match="wrote nothing"):
        worldviews.record_golden("bank-teller", tmp_path / "golden.json", kernel=Nothing)


@pytest.mark.parametrize("path", [[], ["golden"]])
def test_help_shows_every_summary_whole_at_80_columns(path, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    group = typer.main.get_command(application())
    for name in path:
        group = group.commands[name]
    status, out, _ = cli(*path, "--help")
    assert status == 0 and len(group.commands) >= 2
    assert max(map(len, out.splitlines())) <= 80
    unwrapped = " ".join(out.split())
    for name, command in group.commands.items():
        assert f"{name} {command.help}" in unwrapped


@pytest.mark.parametrize(
    ("content", "advises_option"),
    [
        ("wait\n3:25\n4:10\n", True),
        ("wait\n3\n5\n7\nnotes\n", True),
        ("wait\n3\na = b\n5\n", False),  # this cell only looks like advice
    ],
)
def test_fit_says_how_to_give_a_key_only_if_the_error_advises_one(content, advises_option, cli, tmp_path):
    (tmp_path / "log.csv").write_text(content)
    status, _, err = cli("fit", tmp_path / "log.csv", "--durations")
    assert (status, "--read KEY=VALUE" in err) == (2, advises_option)


WORLDVIEWS = [sys.executable, "-m", "worldviews"]


@pytest.mark.parametrize(
    "arguments", ["--help", "compare bank-teller", "run bank-teller --json", "models mm1"]
)
def test_a_closed_pipe_does_not_say_that_the_kernels_differ(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*WORLDVIEWS, *arguments.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(("target", "mode"), [("/dev/full", "w"), (os.devnull, "r")])
def test_a_failed_write_is_one_line(target, mode):
    with open(target, mode) as output:
        done = subprocess.run(
            [*WORLDVIEWS, "models", "mm1"], stdout=output, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "the output cannot be written" in done.stderr


@pytest.mark.parametrize("command", ["run", "compare"])
def test_running_out_of_memory_is_one_line(command, cli, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("worldviews.kernels.books.Job.__init__", exhausted)
    status, _, err = cli(command, "bank-teller")
    assert (status, err.count("\n"), "out of memory" in err) == (2, 1, True)


def test_sigterm_leaves_no_draft(tmp_path):
    command = [*WORLDVIEWS, "run", "mm1", "--until", "1e9", "--trace", "out.csv"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        while not any(draft.stat().st_size for draft in tmp_path.glob(".*.part")) and process.poll() is None:
            time.sleep(0.05)
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


def test_a_trace_to_standard_output_appends(tmp_path):
    log = tmp_path / "log"
    log.write_text("earlier\n")
    with open(log, "a") as output:
        subprocess.run(
            [*WORLDVIEWS, "run", "bank-teller", "--trace", "/dev/stdout"], stdout=output, check=True
        )
    assert log.read_text().startswith("earlier\ntime,event,station,server,source,job\n")
    assert "bank-teller on event" in log.read_text()
