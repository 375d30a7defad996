"""Figures by period."""

import json
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure
from slow_statistics import WIDER, case_trace, slow_statistics
from small_models import exponential, one_station

import worldviews
from worldviews.plots import plot_periods
from worldviews.stats.statistics import Statistics
from worldviews.trace.records import Records


def test_by_hand():
    # Jobs come at 1, 2, 3 and 12, and are served over 1-4, 4-7, 7-10 and from 12.
    model = one_station({"times": [1, 2, 3, 12]}, {"service": 3}, until=12, every=4, within=2)
    periods = worldviews.run(model).stats["periods"]
    assert periods["edges"] == [0, 4, 8, 12]
    assert periods["stations"]["a"] == {
        "arrived": [3, 0, 1],
        "mean_wait": [2, None, 0],
        "wait_within_2": [2 / 3, None, 1],
        "waits": [3, 0, 1],
        "mean_queue": [0.75, 0.75, 0],
        "mean_busy": [0.75, 1, 0.5],
        "utilization": [0.75, 1, 0.5],
    }
    assert periods["system"]["mean_jobs"] == [1.5, 1.75, 0.5]
    cut = worldviews.run(model.replace(warmup=2.5, until=9)).stats["periods"]
    assert (cut["edges"], cut["stations"]["a"]["mean_wait"]) == ([2.5, 4, 8, 9], [4, None, None])


def test_decimal_edges_and_a_run_of_no_length():
    periods = worldviews.run(one_station({"interarrival": 0.1}, until=0.75, every=0.1)).stats["periods"]
    assert periods["system"]["created"] == [0, 1, 1, 1, 1, 1, 1, 1]
    assert "No period was observed" in str(worldviews.run(one_station(station={"service": 0}, every=1)))


@pytest.mark.parametrize("case", sorted(WIDER.glob("*.toml"))[::2], ids=lambda path: path.stem)
def test_each_period_has_the_averages_of_a_run_that_is_just_so_long(case):
    model, trace = worldviews.load(case), case_trace(case.stem)
    statistics, records = (
        Statistics(model.replace(every=trace[-1].time // 3, warmup=0.5)),
        Records.join(trace.chunks),
    )
    for start in range(0, len(records), 50):
        statistics(records[start : start + 50])
    periods = statistics.summary()["periods"]
    for index, (start, end) in enumerate(pairwise(periods["edges"])):
        expected = slow_statistics(model, [record for record in trace if record.time < end], start, end)
        assert periods["system"]["mean_jobs"][index] == pytest.approx(expected["system.mean_jobs"])
        for name, table in periods["stations"].items():
            for key in ("mean_queue", "mean_busy", "utilization"):
                assert table[key][index] == pytest.approx(expected[f"stations.{name}.{key}"]), (name, key)


RUSH = one_station(
    {"profile": {"expected": [10, 60, 10], "lengths": 60}}, {"service": exponential(1.2)}, every=60
)


def test_replications_pool_the_waits_of_each_period():
    result = worldviews.replicate(RUSH, 20, confidence=0.999)
    estimates = result.periods.estimates
    assert all(map(worldviews.Estimate.covers, estimates["stations.a.arrived"], [10, 60, 10]))
    visits = [visit for n in range(20) for visit in worldviews.run(RUSH, replication=n).jobs]
    waits = [np.mean([v.wait for v in visits if v.arrival // 60 == hour]) for hour in range(3)]
    assert [wait.mean for wait in estimates["stations.a.mean_wait"][:3]] == pytest.approx(waits)

    axes = plot_periods(result.periods, figure=Figure()).axes
    assert [a.get_title("left") for a in axes] == ["arrivals", "mean wait", "mean queue", "utilization"]
    assert axes[1].lines[0].get_ydata()[:6:2] == pytest.approx(waits)


def test_a_file_of_replications_keeps_periods_and_service_levels(tmp_path):
    out = tmp_path / "runs.jsonl"
    plain = RUSH.replace(every=None)
    for model, resumed in (
        (plain, 0),
        (RUSH, 0),
        (RUSH, 2),
        (plain.replace(within=1), 0),
        (plain.replace(percentiles=50), 0),
        (plain.replace(within=1, percentiles=50), 2),
        (RUSH, 2),
        (RUSH.replace(within=1), 0),
        (RUSH.replace(every=30), 0),
    ):
        result = worldviews.replicate(model, 2, out=out)
        assert (result.resumed, result.to_dict()) == (resumed, worldviews.replicate(model, 2).to_dict())
    with pytest.raises(worldviews.ModelError, match="include_reneged was the default"):
        worldviews.replicate(RUSH.replace(include_reneged=True), 2, out=out)


@pytest.mark.parametrize(
    "mode",
    [
        ["run"],
        ["run", "--replications", 2],
        ["run", "--batches", 2],
        ["sweep", "--vary", "stations.desk.servers=1,2"],
    ],
)
def test_the_command_line_gives_table_plot_and_file(cli, mode, tmp_path):
    command = (*mode, "mm1", "--until", 40, "--every", 20)
    status, out, _ = cli(*command, "--plot", tmp_path / "p.svg", "--periods-csv", tmp_path / "p.csv")
    assert status == 0
    assert "By period of 20" in out
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert "stations.desk.mean_queue,20.0,40.0," in (tmp_path / "p.csv").read_text()
    data = json.loads(cli(*command, "--json")[1])
    assert data.get("variants", [data])[0]["periods"]["edges"] == [0, 20, 40]
