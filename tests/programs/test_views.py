"""Programs in the table, the plots and the report."""

import json
import re
from pathlib import Path

import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import worldviews
from worldviews import ModelError, plots
from worldviews.engines import Histogram, Tally
from worldviews.kernels import WORLD_VIEWS
from worldviews.programs import programs_of

SHOP = str(Path(__file__).with_name("shop.py"))
by_events, by_activities, in_phases, by_processes = programs_of(SHOP).programs.values()


@pytest.mark.parametrize("view", WORLD_VIEWS)
def test_the_table(cli, tmp_path, view):
    rows = [
        row for row in worldviews.hand_table(SHOP, view, start=3).rows if row.records or row.event == "end"
    ]
    assert [(row.time, row.event, row.state["stock"], row.state["∫stock"]) for row in rows] == [
        *[(4, "sell", 4, 34), (4, "restock", 9, 34), (6, "sell", 6, 52)],
        *[(8, "sell", 3, 64), (8, "restock", 8, 64), (8, "end", 8, 64)],
    ]
    assert sorted(item.time for item in rows[2].pending) == [8, 8]
    assert "∫stock" in cli("table", SHOP, "--kernel", view)[1]
    cli("table", SHOP, "--kernel", view, "--csv", tmp_path / "t.csv")
    assert '"restock level=9"' in (tmp_path / "t.csv").read_text(encoding="utf-8")


def test_the_table_s_json_names_the_program_that_ran(cli, tmp_path):
    path = tmp_path / "lone.py"
    path.write_text(
        "import worldviews\n"
        "@worldviews.program('process')\n"
        "def waiter(engine, streams, log, until=2):\n"
        "    def life():\n"
        "        yield engine.hold(1)\n"
        "        log.record('done')\n"
        "    engine.start(life)\n"
    )
    assert json.loads(cli("table", path, "--json")[1])["kernel"] == "waiter"
    assert json.loads(cli("table", "bank-teller", "--native", "--json")[1])["kernel"] == "event"


def test_plots():
    results = [worldviews.run(SHOP, view, trace=False) for view in ("event", "process")]
    lines = plots.queue_length(results, figure=Figure()).axes[0].lines
    assert [line.get_xydata().tolist() for line in lines] == [[[0, 10], [2, 7], [4, 9], [6, 6], [8, 6]]] * 2
    assert sum(bar.get_height() for bar in plots.waits(results[0], figure=Figure()).axes[0].patches) == 4
    # Thinned to peaks, a long run must still show its lowest level, -47.
    assert plots.levels(worldviews.run("inventory.py"), figure=Figure()).axes[0].get_ylim()[0] < -47
    assert plots.gantt(worldviews.run("cashier_event.py"), figure=Figure()).axes[0].collections
    with pytest.raises(ModelError, match="no servers to plot"):
        plots.gantt(results[0], figure=Figure())


def test_the_report_has_a_column_for_each_program(tmp_path):
    programs = [by_events, by_processes, by_activities.with_values(sale=2)]
    assert not worldviews.write_report(programs, tmp_path / "r.html", replications=2)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert re.findall(r'class="column" data-kernel="([\w-]+)"', page) == ["event", "process", "activity"]
    assert data["segments"][0]["times"] == ["0", "2", "4", "6", "8"] and "difference" in data["marks"]
    assert ["differs", "1", "sell kind=full, level=8", ""] in data["pool"]


def test_the_same_record_stands_in_one_row_of_the_stepper(tmp_path):
    # Its three-phase view orders in a C, after a B that writes nothing.
    worldviews.write_report("inventory.py", tmp_path / "r.html", until=3)
    data = json.loads(
        re.search(r'id="data">(.*?)</script>', (tmp_path / "r.html").read_text(encoding="utf-8"))[1]
    )
    written = [
        [[data["pool"][line][2] for line in column["frames"][at][2]] for at in column["shown"] if at >= 0]
        for column in data["segments"][0]["columns"]
    ]
    rows = [[row for row, lines in enumerate(one) if "order amount=26" in lines] for one in written]
    assert rows[0] and rows[0] == rows[1] == rows[2]


def test_each_program_has_one_colour_throughout_the_page(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("worldviews.views.report.pictures._image", lambda draw, width: drawn.append(draw))
    programs = [by_processes, by_events, in_phases, by_events.with_values(sale=2)]
    verdict = worldviews.write_report(programs, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    colours = re.findall(r'class="column" .* style="--own: (#\w+)"', page.lower())
    # These are the colours of the process, event and three-phase views, and the first spare one.
    assert colours == ["#cc79a7", "#0072b2", "#009e73", "#56b4e9"]
    assert len(drawn) == 6  # levels, observations and work, each in two sizes
    for draw in drawn[::2]:
        draw(figure := Figure())
        (legend,) = figure.legends
        assert [text.get_text()[:20] for text in legend.texts] == [name[:20] for name in verdict.kernels]
        assert [colour_of(handle) for handle in legend.legend_handles] == colours


def colour_of(handle):
    return to_hex(handle.get_color() if isinstance(handle, Line2D) else handle.get_facecolor())


def _bars(program, name=None):
    axes = plots.waits(worldviews.run(program), station=name, figure=Figure()).axes[0]
    return [bar.get_height() for bar in axes.patches if bar.get_height()]


@pytest.mark.parametrize("kind", [Tally, Histogram])
def test_a_plot_that_would_miss_an_observation_is_refused(kind):
    @worldviews.program("event", until=5)
    def observing_early(engine, streams, log):
        sizes = kind()
        sizes.add(1)  # No plot can follow this one, since the program has not returned `sizes` yet.
        engine.schedule(1, lambda: sizes.add(3))
        return {"sizes": sizes}

    with pytest.raises(ModelError, match="returns no such Tally"):
        _bars(observing_early)


def test_a_tally_is_plotted_through_a_method_that_the_program_has_kept_and_under_each_name():
    @worldviews.program("event", until=5, warmup=1.5)
    def observing(engine, streams, log):
        sizes = Tally()
        for time, size in [(1, 9), (2, 3), (3, 3), (4, 7)]:
            engine.schedule(time, sizes.add, size)
        return {"sizes": sizes, "again": sizes}

    assert _bars(observing, "sizes") == _bars(observing, "again") == [2, 1]
