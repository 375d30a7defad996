"""What the page holds, read without a browser."""

import json
import re

import pytest
from matplotlib.figure import Figure

import worldviews
from worldviews.kernels.event import EventKernel
from worldviews.views import report
from worldviews.views.report import pictures, stepper
from worldviews.views.report.stepper import Stepper, as_json


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """They take most of the time, and have their own tests."""
    monkeypatch.setattr("worldviews.views.report.pictures._image", lambda draw, width: "")


def records_at(data, segment, at):
    """The lines of each column's records at one place on the clock."""
    columns = data["segments"][segment]["columns"]
    frames = [
        column["frames"][column["shown"][at]] if column["shown"][at] >= 0 else None for column in columns
    ]
    return [frame and [tuple(data["pool"][line][:3]) for line in frame[2]] for frame in frames]


def stepper_data(model, native=False, start=0.0, end=None):
    return Stepper(model, worldviews.compare(model, native=native), start, end).data()


def test_the_columns_keep_step():
    data = stepper_data(worldviews.load("tandem-breakdowns").replace(until=40, warmup=0), start=20.0)
    (segment,) = data["segments"]
    assert len(segment["clock"]) > 100 and segment["times"][0] == "20"
    for at in range(1, len(segment["clock"])):
        first, *others = records_at(data, 0, at)
        assert first and others == [first] * 3
        states = [column["frames"][at][-1] for column in segment["columns"]]
        assert states == states[:1] * 4


def test_the_columns_come_from_the_kernels_and_not_from_the_trace(monkeypatch):
    """A notice that does nothing leaves the trajectory as it was, but must show on the event list."""
    initialise = EventKernel.initialise

    def with_a_stray_notice(kernel):
        initialise(kernel)
        kernel.engine.post(kernel.notice("lose", kernel.system.stations[0], 0), 1234)

    monkeypatch.setattr(EventKernel, "initialise", with_a_stray_notice)
    assert ("", "12.34", "lose teller", "") in stepper_data(worldviews.load("bank-teller"))["pool"]


def test_a_difference_outside_the_window_has_an_excerpt():
    model = worldviews.loads(
        """
        until = 300
        sources.early = { interarrival = { dist = "exponential", mean = 1 }, to = "other" }
        sources.callers = { first = 280, interarrival = 3, to = "desk" }
        stations.other = { service = 0.5 }
        stations.desk = { service = 3, capacity = 1 }
        """
    )
    data = stepper_data(model, native=True)
    segment, at = data["marks"]["difference"]
    assert segment == 1 and float(data["segments"][0]["times"][-1]) < 280
    assert data["segments"][1]["times"][data["segments"][1]["clock"][at][0]] == "283"
    look, _, text = records_at(data, segment, at)[1][0]
    assert (look, text) == ("differs", "finish desk 1 (callers 1)")


def test_a_difference_after_a_large_batch_and_before_the_window_is_reached():
    model = worldviews.loads(
        """
        until = 2
        sources.many = { batch = 500, to = "first" }
        sources.one = { to = "first" }
        stations.first = { service = 1 }
        """
    )
    verdict = worldviews.compare(model, native=True)
    data = Stepper(model, verdict, 1.0, None).data()
    marked = [line for lines in records_at(data, *data["marks"]["difference"]) for line in lines or ()]
    assert ("differs", f"{verdict.first_difference.index + 1:,}") in [line[:2] for line in marked]


def test_the_window_is_cut_to_its_budget_of_bytes(monkeypatch):
    monkeypatch.setattr(stepper, "_MOST_BYTES", 60_000)
    model = worldviews.load("mm1").replace(until=100, warmup=0)
    cut = Stepper(model, worldviews.compare(model), 0.0, 100.0)
    assert cut.window.cut and 30_000 < len(as_json(cut.data())) <= 60_100


def test_a_long_run_states_its_window_beside_theory(cli, tmp_path):
    status, out, _ = cli("report", "mm1", "--until", 2000, "--from", 1000, "-o", tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert status == 0 and out.startswith("IDENTICAL")
    assert re.search(
        r"A window of 400 steps \(its limit\), time 1000 to 11\d\d\.\d+, of a run that ends at 2000", text
    )
    assert "by theory: M/M/1" in text and '<td style="text-align:right">3.2</td>' in text
    assert len(json.loads(re.search(r'id="data">(.*?)</script>', text)[1])["segments"][0]["clock"]) == 401


def test_exit_status(cli, tmp_path, monkeypatch):
    assert cli("report", "native-part", "--native", "-o", tmp_path / "r.html")[0] == 0
    native = worldviews.compare("native-part", native=True)
    monkeypatch.setattr(report, "compare", lambda *_, **__: native)
    assert cli("report", "native-part", "-o", tmp_path / "r.html")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--from", "25"], "after the end of the run, 20"),
        (["--replications", "1"], "--replications = 1"),
        (["--confidence", "0.9"], "needs --replications"),
        (["--from", "9", "--set", "departures=1"], "after the end of the run, 2.9"),
        (["--from", "5", "--to", "1"], "is before"),
        (["--set", "stations.teller.service=[1]"], "stations.teller.service"),
    ],
)
def test_bad_input_leaves_the_old_page(cli, tmp_path, arguments, words):
    (path := tmp_path / "r.html").write_text("old")
    status, _, err = cli("report", "bank-teller", "-o", path, *arguments)
    assert status == 2 and words in err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def page_of(cli, tmp_path, *arguments):
    assert cli("report", *arguments, "-o", tmp_path / "r.html")[0] == 0
    return (tmp_path / "r.html").read_text(encoding="utf-8")


def test_one_random_run_is_called_one_sample(cli, tmp_path):
    assert "One sample." in page_of(cli, tmp_path, "mm1", "--until", 5)
    listed = page_of(cli, tmp_path, "bank-teller")
    assert "One sample." not in listed and "Nothing in this model is random" in listed


def test_replications_show_intervals_and_the_plot_by_period(cli, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(pictures, "_image", lambda draw, width: drawn.append(draw) or "")
    text = page_of(cli, tmp_path, "mm1", "--until", 20, "--replications", 5, "--confidence", 0.9)
    wait = worldviews.replicate("mm1", 5, until=20, confidence=0.9).estimates["stations.desk.mean_wait"]
    mean, width = re.findall(r">([\d.]+) ± ([\d.]+)<", text)[3]
    assert (float(mean), float(width)) == pytest.approx(
        (wait.mean, wait.half_width), abs=wait.half_width / 20
    )
    assert "Means of 5 replications" in text and "90% confidence" in text and "One sample." not in text
    drawn[0](figure := Figure())
    assert "<h3>By period</h3>" in text and figure.axes[0].get_xlim() == (0, 20)


@pytest.mark.parametrize(
    ("name", "title"),
    [("model", "clinic</h1>"), ("mm1", "clinic</h1>"), ("Ward 3", "Ward 3 <small>clinic.toml")],
)
def test_a_saved_model_has_its_file_s_name_and_rounded_parameters(cli, tmp_path, name, title):
    service = {"dist": "lognormal", "mean": 4.037918273645, "sd": 1234.5}
    worldviews.Model(name=name, sources={"a": {"to": "b"}}, stations={"b": {"service": service}}).save(
        tmp_path / "clinic.toml"
    )
    text = page_of(cli, tmp_path, tmp_path / "clinic.toml")
    assert f"<h1>{title}" in text and "lognormal(mean 4.038, sd 1234.5)" in text and "4.0379" not in text
