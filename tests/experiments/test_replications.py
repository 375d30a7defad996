import csv
import json
import math
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import worldviews as wv
from worldviews.stats.estimates import estimate
from worldviews.stats.statistics import flatten

MM1 = wv.load("mm1").replace(until=200, warmup=20)
SHORT = ["mm1", "--until", 200, "--set", "warmup=20"]
WAIT = "stations.desk.mean_wait"


@pytest.mark.parametrize(
    ("count", "confidence", "t"), [(2, 0.95, 12.706), (5, 0.95, 2.776), (10, 0.90, 1.833), (30, 0.99, 2.756)]
)
def test_intervals_use_the_t_table(count, confidence, t):
    found = estimate(range(1, count + 1), confidence)
    sd = math.sqrt(count * (count + 1) / 12)
    assert (found.mean, found.n, found.sd) == ((count + 1) / 2, count, pytest.approx(sd))
    assert found.half_width == pytest.approx(t * sd / math.sqrt(count), rel=3e-4)
    assert (found.low, found.high) == (found.mean - found.half_width, found.mean + found.half_width)


def test_too_few_values_give_no_interval_and_equal_ones_an_exact_one():
    assert estimate([None, None], 0.95) == wv.Estimate(None, None, None, 0)
    assert estimate([None, 3], 0.95) == wv.Estimate(3.0, None, None, 1)
    assert not estimate([3], 0.95).covers(3)
    assert estimate([0.1, None, 0.1, 0.1], 0.95) == wv.Estimate(0.1, 0.0, 0.0, 3)


def test_replication_n_is_the_run_of_that_number_and_the_first_is_the_plain_run():
    result = wv.replicate(MM1, 3)
    runs = [wv.run(MM1), wv.run(MM1, replication=1), wv.run(MM1, replication=2)]
    figures = [flatten(run.stats) for run in runs]
    assert result.values == {path: tuple(each[path] for each in figures) for path in figures[0]}
    assert len(set(result.values[WAIT])) == 3
    assert result.estimates.keys() == result.values.keys()
    assert result.estimates[WAIT].mean == pytest.approx(statistics.mean(result.values[WAIT]))


def test_neighbouring_seeds_share_no_replication():
    first, second = (wv.replicate(MM1, 4, seed=seed).values[WAIT] for seed in (1, 2))
    assert set(first).isdisjoint(second)


@pytest.mark.parametrize("precision", [None, {WAIT: "25%"}])
def test_results_do_not_depend_on_who_runs_them(precision):
    alone = wv.replicate(MM1, 5, precision=precision)
    assert alone.count > 5 if precision else alone.count == 5
    with ThreadPoolExecutor(3) as threads:
        assert wv.replicate(MM1, 5, precision=precision, executor=threads).values == alone.values
    assert wv.replicate(MM1, 5, precision=precision, workers=2).values == alone.values


def test_every_kernel_gives_the_same_estimates():
    assert wv.replicate(MM1, 2, kernel="process").estimates == wv.replicate(MM1, 2).estimates


@pytest.mark.parametrize(("wanted", "allowed"), [(0.6, lambda mean: 0.6), ("25%", lambda mean: mean / 4)])
def test_precision_stops_at_the_first_count_that_reaches_it(wanted, allowed):
    result = wv.replicate(MM1, 4, precision={WAIT: wanted, "stations.desk.utilization": "50%"})
    so_far = [estimate(result.values[WAIT][:count], 0.95) for count in range(4, result.count + 1)]
    assert len(so_far) > 1
    assert [e.half_width <= allowed(e.mean) for e in so_far] == [False] * (len(so_far) - 1) + [True]
    assert result.precise


def test_precision_out_of_reach_fails_the_check_but_gives_the_estimates(cli):
    status, out, err = cli("run", *SHORT, "--precision", "0.001%", "--max-replications", 4, "--json")
    data = json.loads(out)
    assert (status, data["replications"]) == (1, 4)
    assert data["precision"] == {"system.mean_time": {"limit": 1e-5, "relative": True, "reached": False}}
    assert "raise --max-replications" in err


def test_deadlocks_are_reported():
    station = {"service": 1, "capacity": 1}
    model = wv.Model(
        sources={"jobs": {"interarrival": 1, "to": "a"}},
        stations={"a": station | {"to": "b"}, "b": station | {"to": "a"}},
    )
    result = wv.replicate(model, 2)
    assert result.deadlocked == (0, 1)
    assert "Deadlock in 2 of them" in str(result)
    assert "Every replication gave the same figures" in str(result)


def test_an_error_names_the_replication_that_repeats_it():
    model = MM1.replace(until=1, warmup=0, stations={"desk": {"service": [0.1, 0.1]}})
    for number in range(100):
        try:
            wv.run(model, replication=number)
        except wv.ModelError:
            break
    with pytest.raises(wv.ModelError, match=rf"has run out.*\(in replication {number}\)"):
        wv.replicate(model, 100)


def test_results_go_to_csv_json_and_a_dataframe(cli, tmp_path):
    result, table, raw = wv.replicate(MM1, 3), tmp_path / "table.csv", tmp_path / "raw.csv"
    status, out, _ = cli("run", *SHORT, "--replications", 3, "--json", "--csv", table, "--raw-csv", raw)
    result.to_json(tmp_path / "result.json")
    data = json.loads(out)
    assert data.pop("theory")["values"][WAIT] == pytest.approx(3.2)
    assert (status, data) == (0, json.loads((tmp_path / "result.json").read_text()))
    rows = {row.pop("statistic"): row for row in csv.DictReader(table.read_text().splitlines())}
    assert {path: {k: float(v) if v else None for k, v in row.items()} for path, row in rows.items()} == data[
        "estimates"
    ]
    assert (
        tuple(float(row[WAIT]) for row in csv.DictReader(raw.read_text().splitlines())) == result.values[WAIT]
    )
    pytest.importorskip("pandas")
    assert result.to_dataframe().set_index("statistic").loc[WAIT, "low"] == result.estimates[WAIT].low
    assert tuple(result.to_dataframe(raw=True)[WAIT]) == result.values[WAIT]


def test_one_run_and_its_trace_go_to_json_and_csv(cli, tmp_path):
    name = 'the "desk"; é'
    model = wv.Model(
        until=3,
        sources={"s": {"to": name}},
        stations={name: {"service": 1.5, "breakdown": {"uptime": 2.5, "repair": 1}}},
    )
    model.save(tmp_path / "m.toml")
    status, out, _ = cli("run", tmp_path / "m.toml", "--trace", tmp_path / "streamed.JSON", "--json")
    result = wv.run(model)
    assert (status, json.loads(out)) == (0, result.stats)
    result.trace.to_json(tmp_path / "kept.json")
    for file in ("streamed.JSON", "kept.json"):
        assert [wv.Record(**record) for record in json.loads((tmp_path / file).read_text())] == [
            (0, "arrive", name, None, "s", 1),
            (0, "start", name, 1, "s", 1),
            (1.5, "finish", name, 1, "s", 1),
            (1.5, "exit", name, None, "s", 1),
            (2.5, "fail", name, 1, None, None),
            (2.5, "repair_start", name, 1, None, None),
        ]
    result.to_csv(tmp_path / "stats.csv")
    rows = dict(csv.reader((tmp_path / "stats.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[f"stations.{json.dumps(name, ensure_ascii=False)}.utilization"] == "0.5"
    wv.Trace.from_records([]).to_json(tmp_path / "empty.json")
    assert json.loads((tmp_path / "empty.json").read_text()) == []


def test_a_dataframe_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(wv.ModelError, match="pip install pandas"):
        wv.run("bank-teller").to_dataframe()


@pytest.mark.parametrize("mode", [[], ["--replications", 3], ["--batches", 4]])
def test_run_shows_theory_and_littles_law(cli, mode):
    status, out, err = cli("run", *SHORT, *mode)
    assert (status, err) == (0, "")
    assert "Little's law" in out
    assert [WAIT, "3.2"] in [line.split()[:2] for line in out.splitlines()]


@pytest.mark.parametrize("mode", [[], ["--replications", 2], ["--batches", 2]])
def test_a_breach_of_littles_law_fails_the_run(cli, mode, monkeypatch):
    from worldviews.stats.figures import Figures

    system = Figures.system
    monkeypatch.setattr(Figures, "system", lambda self: system(self) | {"mean_jobs": 1e-3})
    status, _, err = cli("run", *SHORT, *mode, "--json")
    assert status == 1
    assert "Little's law fails" in err


def test_run_warns_of_a_load_that_cannot_be_served(cli):
    status, out, err = cli("run", *SHORT, "--set", "stations.desk.service.mean=1.5", "--json")
    assert (status, json.loads(out)["model"]) == (0, "mm1")
    assert "warning: stations.desk: the load is 150%" in err


def test_a_small_run_imports_nothing_heavy():
    code = (
        "import sys, worldviews.cli as c\ntry: c.main(['run', 'bank-teller'])\nfinally: print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8", check=True)
    modules = set(done.stdout.splitlines()[-1].split())
    assert "numpy" in modules
    assert modules.isdisjoint({"scipy", "pandas", "distributed", "matplotlib", "multiprocessing"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--replications 0", "--replications = 0: must be a whole number from 1"),
        ("--replications 2 --workers 0", "--workers = 0: must be a whole number from 1"),
        ("--replications 2 --workers 2 --dask 127.0.0.1:0", "cannot go with --dask"),
        ("--replications 2 --confidence 95", "--confidence = 95.0: must lie between 0 and 1; write 0.95"),
        ("--replications 2 --confidence nan", "--confidence = nan: must be a finite number"),
        ("--replications 2 --trace t.csv", "--trace: is for a single run"),
        ("--replications 2 --max-replications 5", "--max-replications = 5: needs a precision"),
        ("--replications 2 --kernel evnt", 'did you mean "event"?'),
        ("--replications 2 --csv missing/t.csv", "missing/t.csv: cannot be written"),
        ("--replications 2 --csv r --out r", "is also the file of --out"),
        ("--precision 0", "must be a half-width above 0"),
        ("--precision nan%", "must be a half-width above 0"),
        ("--precision stations.desk.mean_wait", "must be a half-width above 0"),
        ("--precision stations.desk.mean_wiat=1", 'did you mean "stations.desk.mean_wait"?'),
        ("--precision 1 --precision system.mean_time=2", "names one statistic twice"),
        ("--precision stations.desk.occupancy=1", "has no value in any of the first 10 replications"),
        ("--workers 2", "--workers: needs --replications"),
        ("--out runs.jsonl", "--out: needs --replications"),
        ("--only-replication -1", "--only-replication = -1: must be a whole number from 0"),
        ("--batches 1", "--batches = 1: must be a whole number from 2"),
        ("--batches 5 --replications 5", "--replications: cannot go with --batches"),
        ("--suggest-warmup --out r.jsonl", "--out: cannot go with --suggest-warmup"),
    ],
)
def test_bad_options_are_refused_and_leave_no_file(cli, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = cli("run", *SHORT, *options.split())
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in err


def test_no_output_overwrites_the_model(cli, tmp_path):
    MM1.save(file := tmp_path / "m.json")
    status, _, err = cli("run", file, "--trace", file)
    assert (status, wv.load(file)) == (2, MM1)
    assert "is the model file" in err
