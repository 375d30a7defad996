"""The measuring scripts run, and their peer models are the models that they claim to be. Nothing is timed."""

import csv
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
def test_a_line_has_the_mean_time_of_theory(contestant, monkeypatch):
    import benchmark

    if contestant == "ciw":
        pytest.importorskip("ciw")
    monkeypatch.setitem(benchmark.LINES, "light", (2, 2, 1.0))
    services, mean_time = benchmark.simulator(contestant, "light")(4000, 1)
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


def run_script(name, folder, *options):
    page = folder / "page.md"
    page.write_text(f"Before.\n<!-- {name} -->\nold\n<!-- end of {name} -->\nAfter.\n")
    command = [sys.executable, SCRIPTS / f"{name}.py", "--quick", "--out", folder, "--page", page, *options]
    out = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert page.read_text("utf-8") == f"Before.\n<!-- {name} -->\n{out}<!-- end of {name} -->\nAfter.\n"
    with open(folder / f"{name}.csv", encoding="utf-8") as file:
        return out, list(csv.DictReader(file))


def test_benchmark_takes_turns_and_divides_by_simpy(tmp_path):
    out, rows = run_script("benchmark", tmp_path, "--models", "tandem-3", "--only", "event")
    assert [row["contestant"] for row in rows] == ["simpy", "event", "simpy"] * 2
    before, ours, after = (float(row["seconds"]) / float(row["services"]) for row in rows[:3])
    assert float(rows[1]["speed"]) == pytest.approx((before + after) / 2 / ours, rel=1e-4)
    assert "| event |" in out and (tmp_path / "benchmark.png").stat().st_size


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
