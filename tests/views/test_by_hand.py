"""`worldviews table`, against Kelton's and Schruben's tables and against the statistics."""

import csv
import json
import math

import pytest
from awkward_names import SOURCE, awkward_model
from pytest import approx
from rich.cells import cell_len
from small_models import CASES

import worldviews
from worldviews import hand_table
from worldviews.kernels import WORLD_VIEWS
from worldviews.views.probes.kernels import EventProbe


def timers(row):
    return sorted((item.time, item.step) for item in row.pending if item.time < math.inf)


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_bank_teller_as_kelton_has_it(kernel):
    rows = {row.time: row for row in hand_table("bank-teller", kernel).rows}
    row, end = rows[4.66], rows[20]
    assert (row.event, row.subject, row.queue, row.busy) == ("finish", "teller 1", 2, 1)
    assert (row.sum_wait, row.sum_time, row.queue_area, row.busy_area) == approx((2.75, 5.83, 3.87, 4.66))
    assert timers(row) == [(8.05, "finish"), (18.69, "arrive")]
    assert (end.event, end.started, end.left, end.max_queue) == ("end", 6, 5, 3)
    assert (end.sum_wait, end.max_wait, end.sum_time, end.max_time) == approx((15.17, 8.16, 32.20, 12.62))
    assert (end.queue_area, end.busy_area) == approx((15.78, 18.34))


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_machine_center_as_schruben_has_it(kernel):
    rows = {row.time: row for row in hand_table("machine-center", kernel).rows}
    assert timers(rows[3]) == [
        *[(3.2, "finish"), (3.35, "fail"), (3.37, "arrive")],
        *[(3.4, "finish"), (3.43, "repair_end"), (9.01, "fail")],
    ]
    assert timers(rows[3.35]) == [
        *[(3.37, "arrive"), (3.43, "repair_end"), (4.4, "finish")],
        *[(8.35, "repair_end"), (9.01, "fail")],
    ]


@pytest.mark.parametrize("case", CASES[1::2], ids=lambda case: case.stem)
def test_the_last_row_gives_the_statistics(case):
    model = worldviews.load(case).replace(warmup=0)
    stats = worldviews.run(model).stats
    for name, station in stats["stations"].items():
        end = hand_table(model, station=name).rows[-1]
        assert (end.time, end.started, end.left) == (stats["end"], station["started"], station["finished"])
        assert (end.max_queue, end.max_wait) == (station["max_queue"], station["max_wait"] or 0)
        assert end.queue_area == approx(station["mean_queue"] * end.time)
        assert end.busy_area == approx(station["mean_busy"] * end.time)
        assert end.sum_time == approx((station["mean_time"] or 0) * end.left)
    whole, system = hand_table(model, "process").rows, stats["system"]
    assert whole[-1].sum_time == approx((system["mean_time"] or 0) * system["exited"])
    assert [row[:-2] for row in whole] == [row[:-2] for row in hand_table(model, "three-phase").rows]


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_a_window_has_the_same_rows_as_the_whole(kernel):
    whole = hand_table("bank-teller", kernel).rows
    opening, *rows = hand_table("bank-teller", kernel, start=4.41, end=12.57).rows
    assert rows == [row for row in whole if 4.41 <= row.time <= 12.57]
    assert (opening.event, opening.queue, opening.queue_area) == ("state", 2, approx(3.12))


def test_a_burst_of_starts_does_not_read_the_list_after_each(monkeypatch):
    reads, pending = [], EventProbe.pending
    monkeypatch.setattr(EventProbe, "pending", lambda *arguments: reads.append(1) or pending(*arguments))
    stations = {"s": {"service": 1, "servers": "inf"}}
    model = worldviews.Model(sources={"a": {"batch": 2000, "to": "s"}}, stations=stations, until=0.5)
    row = hand_table(model).rows[1]
    assert (row.busy, len(row.pending), row.more_pending) == (2000, 100, 1900)
    assert len(reads) < 500


def test_a_burst_of_starts_lists_its_pending_items_while_a_job_waits_for_stock():
    sources = {"early": {"to": "starved"}, "crowd": {"times": [1], "batch": 600, "to": "hall"}}
    stations = {
        "starved": {"service": 1, "servers": 1, "take": {"parts": 1}},
        "hall": {"service": 5, "servers": 600},
    }
    model = worldviews.Model(sources=sources, stations=stations, stocks={"parts": 0}, until=2)
    row = hand_table(model).rows[2]
    assert (row.busy, len(row.pending), row.more_pending) == (600, 100, 500)


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_a_row_that_ends_amid_a_burst_of_starts_lists_its_pending_items(monkeypatch, kernel):
    service = {"dist": "sequence", "values": [5, 5, 5, 0, 5, 5]}
    sources = {"crowd": {"times": [1], "batch": 6, "to": "hall"}}
    model = worldviews.Model(sources=sources, stations={"hall": {"service": service, "servers": 6}}, until=2)
    rows_read_in_full = hand_table(model, kernel).rows
    monkeypatch.setattr("worldviews.views.by_hand.rows._MOST_ITEMS_READ", 0)
    rows = hand_table(model, kernel).rows
    assert sorted(item.time for item in rows[1].pending if item.time < math.inf)[-4:] == [1, 6, 6, 6]
    assert rows == rows_read_in_full


@pytest.mark.parametrize("kernel", WORLD_VIEWS)
def test_a_row_that_a_renege_ends_lists_its_pending_items(monkeypatch, kernel):
    # Of the two at the desk, one starts and one reneges. Only after that is a job lost at the booth.
    sources = {to: {"times": [1], "batch": 2, "to": to} for to in ("desk", "booth")}
    stations = {"desk": {"service": 5, "patience": 0}, "booth": {"service": 7, "capacity": 1}}
    model = worldviews.Model(sources=sources, stations=stations, until=2)
    monkeypatch.setattr("worldviews.views.by_hand.rows._MOST_ITEMS_READ", 0)
    rows = hand_table(model, kernel).rows
    assert [row.event for row in rows] == ["begin", "arrive", "arrive", "renege", "end"]
    assert timers(rows[2])[-2:] == [(6, "finish"), (8, "finish")]


@pytest.mark.parametrize("width", [40, 80, 200])
@pytest.mark.parametrize("name", ["bank-teller", "tandem-breakdowns", "awkward"])
def test_it_fits_the_terminal(cli, monkeypatch, tmp_path, name, width):
    monkeypatch.setenv("COLUMNS", str(width))
    if name == "awkward":
        awkward_model().replace(name="a\x1b[2J").save(name := tmp_path / "m.toml")
    status, out, _ = cli("table", name, "--kernel", "process", "--to", 12)
    assert status == 0
    assert max(map(cell_len, out.splitlines())) <= width
    assert "awaits" in out and "\x1b" not in out


def test_a_narrow_terminal_breaks_lines_between_words(cli, monkeypatch, tmp_path):
    name = "patients referred by their doctors between 100042 and 100099"
    sources = {name: {"interarrival": 2, "to": "desk"}}
    worldviews.Model(sources=sources, stations={"desk": {"service": 1}}, until=3).save(tmp_path / "m.toml")
    words_by_width = {}
    for width in (30, 37, 200):
        monkeypatch.setenv("COLUMNS", str(width))
        words_by_width[width] = cli("table", tmp_path / "m.toml")[1].split()
    assert "100042" in words_by_width[200]
    for word in ("doctors", "between", "100042", "100099"):
        assert (
            words_by_width[30].count(word)
            == words_by_width[37].count(word)
            == words_by_width[200].count(word)
        )


def test_a_long_run_stops_and_says_so(cli):
    status, out, err = cli("table", "mm1")
    assert status == 0
    assert out.count("\n") < 700
    assert "stopped after 200 rows" in err and "--to" in err
    assert " end " in cli("table", "mm1", "--until", 5)[1]


def test_csv_and_json(cli, tmp_path):
    assert cli("table", "bank-teller", "--csv", tmp_path / "t.csv")[:2] == (0, "")
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows[:4]] == [0, 0, 1.73, 2.9]
    assert float(rows[-1]["queue_area"]) == approx(15.78)
    assert rows[7]["pending"] == "finish teller 1 at 8.05 | arrive parts at 18.69"
    row = json.loads(cli("table", "bank-teller", "--kernel", "process", "--json")[1])["rows"][2]
    assert row["pending"][-1] == {
        **{"time": None, "step": "start", "subject": "teller"},
        **{"process": "job parts 2", "waits_for": "a server at teller"},
    }


def test_names_stay_text_in_a_spreadsheet_and_a_notebook(tmp_path):
    table = hand_table(awkward_model())
    table.to_csv(tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[2][2] == f"'{SOURCE} 1"
    assert not any(cell.startswith("=") for row in rows for cell in row)
    assert "<b id" not in table._repr_html_() and "&lt;b id" in table._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--kernel", "compiled"], "only the four world views"),
        (["--kernel", "proces"], 'did you mean "process"'),
        (["--station", "teler"], 'did you mean "teller"'),
        (["--from", "21"], "from = 21: is after the end of the run, 20"),
        (["--from", "9", "--set", "departures=1"], "is after the end of the run, 2.9"),
        (["--from", "5", "--to", "4"], "to = 4: is before"),
        (["--to", "nan"], "0 or more"),
        (["--from", "-1"], "0 or more"),
        (["--csv", "no/such/folder.csv"], "cannot be written"),
    ],
)
def test_bad_options(cli, arguments, words):
    status, out, err = cli("table", "bank-teller", *arguments)
    assert (status, out) == (2, "")
    assert words in err


@pytest.mark.parametrize("command", [("table", "--csv"), ("report", "-o")])
def test_the_model_file_is_not_overwritten(cli, tmp_path, command):
    worldviews.load("bank-teller").save(path := tmp_path / "m.toml")
    status, _, err = cli(command[0], path, command[1], path)
    assert status == 2 and "is the model file" in err
    assert worldviews.load(path) == worldviews.load("bank-teller")
