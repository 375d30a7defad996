"""Pools, stocks, shifts, balking and jockeying in the table, the plots, the diagrams and the stepper."""

import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from small_models import WIDER_CASES

import worldviews
from worldviews import diagrams, hand_table, plots
from worldviews.kernels import WORLD_VIEWS
from worldviews.views.plots.series import BINS, OFF, SERVING, QueueCurves, ServerRows, UnitCurves
from worldviews.views.report.stepper import Stepper

CASE = {Path(case).stem: case for case in WIDER_CASES}


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_the_table_of_the_port_by_hand(kernel):
    # Boat 2 docks from 2 to 4. Boat 3 comes at 15, and gets boat 1's jetty at 18 but a second tug only then.
    free = {row.time: tuple(row.free.values()) for row in hand_table("port", kernel).rows}
    assert [free[time] for time in (0, 1, 2, 4, 16, 18, 20, 36)] == [
        *[(1, 1), (1, 1), (0, 1), (0, 3)],
        *[(0, 2), (0, 0), (1, 3), (2, 3)],
    ]


def test_the_table_shows_units_and_duty(cli, tmp_path):
    assert "free jetties 1; tugs 1" in cli("table", "port")[1]
    cli("table", CASE["till-closes"], "--csv", tmp_path / "t.csv")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    shift = next(row for row in rows if row["event"] == "shift")
    assert (rows[0]["on duty first"], shift["subject"], shift["on duty first"]) == ("1", "first", "0")
    assert "free" not in hand_table("bank-teller").rows[0].to_dict()


@pytest.mark.parametrize("name", CASE)
def test_the_table_and_the_plots_give_the_statistics(name):
    result = worldviews.run(model := worldviews.load(CASE[name]).replace(warmup=0))
    stats, end, names = result.stats, result.stats["end"], list(model.stations)
    kernel = WORLD_VIEWS[list(CASE).index(name) % 4]
    last, system = hand_table(model, kernel).rows[-1], stats["system"]
    assert (last.time, last.left, last.max_wait) == (end, system["exited"], approx(system["max_wait"] or 0))
    assert last.sum_time == approx((system["mean_time"] or 0) * last.left)
    assert all(last.free[stock] == own["level"] for stock, own in stats.get("stocks", {}).items())

    queues, units = QueueCurves(model, names, 0, end), UnitCurves(model, 0, end)
    for curves in (queues, units):
        for chunk in result.trace.chunks:
            curves(chunk[:7])
            curves(chunk[7:])
        curves.close()
    means = [station["mean_queue"] for station in stats["stations"].values()]
    means += [pool["mean_busy"] for pool in stats.get("pools", {}).values()]
    means += [stock["mean_level"] for stock in stats.get("stocks", {}).values()]
    outlines = [curve.outline(BINS) for curves in (queues, units) for curve in curves.curves.values()]
    assert [np.diff(edges) @ levels / end for edges, levels, _ in outlines] == approx(means)

    station = stats["stations"][names[-1]]
    own = hand_table(model, station=names[-1]).rows[-1]
    assert own.sum_wait == approx((station["mean_wait"] or 0) * station["started"])
    assert own.sum_time == approx((station["mean_time"] or 0) * station["finished"])


def test_a_server_is_off_duty_once_its_overtime_is_done():
    shifts = {"servers": [1, 2, 1], "lengths": 2}
    model = worldviews.Model(
        until=8, sources={"s": {"batch": 2, "to": "a"}}, stations={"a": {"service": 3, "shifts": shifts}}
    )
    result, servers = worldviews.run(model), ServerRows(model, ["a"], 0, 8)
    servers(result.trace.chunks[0])
    assert servers.rows()["a", 2].spans == [(0, 2, OFF), (2, 4, SERVING), (4, 5, SERVING), (5, 8, OFF)]
    assert plots.gantt(result, figure=Figure()).legends[0].texts[-1].get_text() == "off duty"


def test_the_plot_of_levels():
    jetties, tugs = plots.levels(worldviews.run("port"), figure=Figure()).axes
    assert jetties.get_title("left") == "jetties, of 2"
    assert tugs.lines[0].get_xydata()[0].tolist() == [0, 2]
    with pytest.raises(worldviews.ModelError, match="pools or stocks"):
        plots.levels(worldviews.run("bank-teller"))


@pytest.mark.parametrize("name", ["pallets", "lunch-break", "jockeying", "wider-03", "wider-12"])
def test_the_stepper_shows_one_state_in_all_columns(name):
    model = worldviews.load(CASE[name])
    (segment,) = Stepper(model, worldviews.compare(model), 0.0, None).data()["segments"]
    first, *others = ([frame[-1] for frame in column["frames"]] for column in segment["columns"])
    assert len(first) > 10 and others == [first] * 3


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("port", "network", "take 1 of jetties, 2 of tugs\\ngive 2 of tugs"),
        ("port", "process-flow", "release leave\\ngive 1 of tugs\\ngive 1 of jetties"),
        ("cubicles", "activity-cycle", 'label="on exit"'),
        ("r-q-inventory", "activity-cycle", "stock on_hand\\n4 at first"),
        ("call-centre-day", "network", "4 to 8 servers"),
        ("call-centre-day", "process-flow", "shift at agents"),
        ("multiteller-bank", "activity-cycle", 'label="jockeys"'),
        ("multiteller-bank", "event-graph", "jockey"),
        ("able-and-baker", "network", "one of 2, 3, 4, … | one of 3, 4, 5, …"),
    ],
)
def test_diagrams(name, kind, words):
    assert words in diagrams.draw(name, kind).to_dot()


@pytest.mark.parametrize("name", list(CASE)[::3])
def test_english_changes_with_every_key_of_the_newer_rules(name):
    model = worldviews.load(CASE[name])
    text, keys = diagrams.describe(model), model.to_dict()
    tables = [keys, *keys["sources"].values(), *keys["stations"].values()]
    newer = ("jockeying", "last", "resident", "take", "give", "rank", "balk", "shifts")
    found = [(table, key) for table in tables for key in newer if key in table]
    for table, key in found:
        value = table.pop(key)
        assert diagrams.describe(worldviews.Model.from_dict(keys)) != text, key
        table[key] = value
    assert found or "On server 2" in text
