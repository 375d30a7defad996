"""The measuring scripts run, and their peer models are the models that they claim to be. Nothing is timed."""

import csv
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import worldviews

SCRIPTS = Path(__file__).parents[2] / "comparisons"


@pytest.fixture(autouse=True)
def scripts_on_path(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.mark.parametrize("contestant", ["simpy", "ciw", "event"])
def test_a_line_has_the_mean_time_of_theory(contestant):
    from benchmark_races import line_race

    if contestant == "ciw":
        pytest.importorskip("ciw")
    services, mean_time = line_race((2, 2, 1.0), 4000)[contestant].simulate(4000, 1)
    # M/M/2 at half load takes 1 / (1 - 0.5²).
    assert (services, mean_time) == pytest.approx((2 * 4000, 2 * 4 / 3), rel=0.06)


def test_the_simpy_shop_behaves_like_tandem_breakdowns():
    from benchmark_peers import simpy_breakdowns

    pytest.importorskip("numba")
    stats = worldviews.run("tandem-breakdowns", "compiled", until=1e6, trace=False).stats
    services, mean_time = simpy_breakdowns(20_000, 1)
    rate = sum(station["finished"] for station in stats["stations"].values()) / (1e6 - stats["warmup"])
    assert services / 20_000 == pytest.approx(rate, rel=0.02)
    assert mean_time == pytest.approx(stats["system"]["mean_time"], rel=0.12)


def test_the_simpy_ward_behaves_like_the_model():
    from benchmark_races import RACES

    pytest.importorskip("numba")
    ours, theirs = RACES["ward"]["compiled"].simulate(100_000, 1), RACES["ward"]["simpy"].simulate(20_000, 1)
    assert (theirs[0] * 5, theirs[1]) == pytest.approx(ours, rel=0.1)


def test_the_simpy_call_centre_behaves_like_the_model():
    from benchmark_races import RACES

    pytest.importorskip("numba")
    race = RACES["call-centre-days"]
    ours, theirs = race["compiled"].simulate(100, 1), race["simpy"].simulate(10, 1)
    assert (theirs[0] * 10, theirs[1]) == pytest.approx(ours, rel=0.05)


@pytest.mark.parametrize("contestant", ["simpy", "event", "process"])
def test_a_cashier_has_the_mean_time_of_theory(contestant):
    from benchmark_races import RACES

    services, mean_time = RACES["cashier"][contestant].simulate(50_000, 1)
    assert services == pytest.approx(50_000 / 5, rel=0.03)
    assert mean_time == pytest.approx(1 / (1 / 4 - 1 / 5), rel=0.2)  # M/M/1, whose mean settles slowly


def rows_of(file):
    return list(csv.DictReader(file.read_text("utf-8").splitlines()))


def run_script(name, folder, *options):
    command = [sys.executable, SCRIPTS / f"{name}.py", "--quick", "--out", folder, *options]
    out = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert (folder / f"{name}.md").read_text("utf-8") == out.partition(
        "\n**Speed as a multiple of the release"
    )[0]
    return out, rows_of(folder / f"{name}.csv")


def test_benchmark_takes_turns_and_divides_by_simpy_and_by_the_release(tmp_path):
    pytest.importorskip("numba")
    page = tmp_path / "page.md"
    page.write_text("Before.\n<!-- benchmark -->\nold\n<!-- end of benchmark -->\nAfter.\n")
    options = "--models", "tandem-3", "--only", "compiled,release:compiled", "--release", sys.executable
    out, rows = run_script("benchmark", tmp_path, *options, "--page", page)
    assert [row["contestant"] for row in rows] == ["simpy", "compiled", "simpy"] * 2
    costs = [float(row["seconds"]) / float(row["services"]) for row in rows]
    assert float(rows[1]["speed"]) == pytest.approx((costs[0] + costs[2]) / 2 / costs[1], rel=1e-4)
    speeds = out.partition("\n**Lowest")[0]
    assert "| compiled on tandem-3 |" in out and "release" not in speeds
    assert (
        page.read_text("utf-8") == f"Before.\n<!-- benchmark -->\n{speeds}<!-- end of benchmark -->\nAfter.\n"
    )
    assert (tmp_path / "benchmark.png").stat().st_size


def test_the_ratio_to_the_release_is_taken_round_by_round():
    from benchmark import beside_release

    speeds = {"event": [2, 6, 4], "release:event": [1, 2, 8], "process": [1, 1, 1]}
    rows = [{"model": "mm1", "contestant": name, "speed": x} for name, own in speeds.items() for x in own]
    assert beside_release(rows).rows == [["event on mm1", "2.00", "0.50", "3.0"]]


def test_a_benchmark_that_is_stopped_keeps_its_rounds(tmp_path):
    command = [sys.executable, SCRIPTS / "benchmark.py", "--only", "event", "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "mm1: round 2\n" in iter(process.stderr.readline, "")
        process.send_signal(signal.SIGTERM)
        assert "Stopped" in process.stderr.read()
    assert [row["contestant"] for row in rows_of(tmp_path / "benchmark.csv")][:3] == [
        "simpy",
        "event",
        "simpy",
    ]
    assert "| event |" in (tmp_path / "benchmark.md").read_text("utf-8")


def test_scale_measures_two_lengths(tmp_path):
    out, rows = run_script("scale", tmp_path, "--parts", "lengths", "--only", "process")
    assert [(row["case"], row["size"]) for row in rows] == [("compare", "2000"), ("compare", "20000")]
    assert all(10 < float(row["megabytes"]) < 10_000 for row in rows) and "`compare`" in out


def test_the_crowded_models_are_as_crowded_as_they_say():
    import scale

    def stats(keys):
        stats = worldviews.run(worldviews.Model(**keys), trace=False).stats
        return stats["records"], *stats["stations"].values()

    records, desk = stats(scale.long_queue(300, 20_000))
    assert (records, desk["mean_queue"]) == pytest.approx((20_000, 300), rel=0.1)
    records, desk = stats(scale.reneging(300, 20_000))
    assert (records, desk["mean_queue"], desk["reneged"]) == pytest.approx(
        (20_000, 300, 20_000 / 6), rel=0.15
    )
    records, desk = stats(scale.many_servers(100, 20_000))
    assert (records, desk["utilization"]) == pytest.approx((20_000, 0.9), rel=0.1)
    records, desk = stats(scale.cancelled_timers(20_000))
    assert (records, desk["started"], desk["reneged"]) == pytest.approx((20_000, 5000, 0), rel=0.1)
