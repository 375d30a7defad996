"""The plots' figures against the statistics, and results in a notebook."""

import io
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from awkward_names import STATION, awkward_model
from matplotlib.figure import Figure
from pytest import approx
from small_models import CASES

import worldviews
from worldviews import plots
from worldviews.rules.records import ARRIVE, START
from worldviews.trace.records import CHUNK, Records
from worldviews.views.plots.series import BINS, STATES, QueueCurves, ServerRows


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_series_give_the_statistics(case):
    result = worldviews.run(model := worldviews.load(case).replace(warmup=0))
    stats, names = result.stats, list(model.stations)
    queues, servers = QueueCurves(model, names, 0, stats["end"]), ServerRows(model, names, 0, stats["end"])
    for chunk in result.trace.chunks:
        for part in (chunk[:7], chunk[7:]):
            queues(part)
            servers(part)
    queues.close()
    rows = servers.rows()
    for name, station in stats["stations"].items():
        edges, levels, _ = queues.curves[name].outline(BINS)
        assert np.diff(edges) @ levels == approx(station["mean_queue"] * stats["end"])
        assert levels.max() == queues.curves[name].outline(1).heights.max() == station["max_queue"]
        for number, shares in enumerate(station["servers"], 1):
            row = rows[name, number]
            spent = [sum(b - a for a, b, kind in row.spans if kind == n) / stats["end"] for n in range(4)]
            assert spent == approx([shares[state] for state in STATES[:4]], abs=1e-9)
            assert np.mean(row.shares[:4], axis=1) == approx(spent, abs=1e-9)


def test_a_brief_peak_in_a_million_records_survives_in_bounded_memory():
    queues = QueueCurves(worldviews.load("mm1"), ["desk"], 0, 32 * CHUNK)
    tracemalloc.start()
    for chunk in range(32):
        times, events = chunk * CHUNK + np.arange(CHUNK, dtype=float), np.tile([ARRIVE, START], CHUNK // 2)
        if chunk in (5, 20):  # 50 jobs for no time at all, and later 9 for a millionth
            size, gap = (50, 0) if chunk == 5 else (9, 1e-6)
            events[: 2 * size], times[: 2 * size] = np.repeat([[ARRIVE, START], [0, gap]], size, axis=1)
            times[: 2 * size] += chunk * CHUNK
        queues(Records.from_columns(times, events, *np.zeros((4, CHUNK))))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    edges, high, thinned = queues.curves["desk"].outline(120)
    assert thinned and sorted(set(high)) == [1, 9]
    assert edges[high.argmax()] <= 20 * CHUNK < edges[high.argmax() + 1]
    assert kept < 2_000_000


def test_queue_length_overlays_the_kernels():
    results = [worldviews.run("bank-teller", kernel) for kernel in ("event", "process")]
    figure = plots.queue_length(results, figure=Figure())
    event, process = figure.axes[0].lines
    assert event.get_xydata()[:4].tolist() == [[0, 0], [1.73, 1], [2.9, 0], [3.08, 1]]
    assert process.get_xydata().tolist() == event.get_xydata().tolist()
    assert [text.get_text() for text in figure.legends[0].texts] == ["event", "process"]
    assert (figure.get_supxlabel(), figure.get_supylabel()) == ("time", "jobs waiting")


def test_a_long_run_is_thinned_with_its_peaks_and_outages():
    model = worldviews.load("mm1").to_dict() | {"until": 3000, "warmup": 0}
    model["stations"]["desk"]["breakdown"] = {"uptime": [1500], "repair": 0.001}
    result = worldviews.run(worldviews.Model.from_dict(model))
    (line,) = plots.queue_length(result, figure=Figure()).axes[0].lines
    assert len(line.get_ydata()) < 300
    assert line.get_ydata().max() == result.stats["stations"]["desk"]["max_queue"]
    down, serving = (
        patch.get_data().values for patch in plots.gantt(result, figure=Figure()).axes[0].patches[1:]
    )
    assert (serving - down).max() > 0.05


def test_gantt_waits_and_work():
    result = worldviews.run("machine-center")
    axes = plots.gantt(result, end=5, figure=Figure()).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["center #1", "center #2", "center #3"]
    serving, _, down = (
        [tuple(p.get_extents().intervalx) for p in c.get_paths()] for c in axes.collections[3:6]
    )
    assert (serving, down) == ([approx((2, 3.35))], [approx((3.35, 5))])

    axes = plots.waits(worldviews.run("bank-teller", trace=False), station="teller", figure=Figure()).axes[0]
    # The waits are 0, 1.17, 1.58, 4.26, 8.16 and 0.
    assert {bar.get_x(): bar.get_height() for bar in axes.patches if bar.get_height()} == {
        0: 2,
        1: 1,
        1.5: 1,
        4: 1,
        8: 1,
    }

    verdict = worldviews.compare("machine-center", cost=True)
    labels = [t.get_text() for t in plots.work(verdict, figure=Figure()).axes[0].texts if t.get_text()]
    assert labels == [str(count) for run in verdict.kernels.values() for count in run.cost.values()]


@pytest.mark.parametrize("kernels", [1, 2])
def test_the_labels_of_the_kinds_of_work_do_not_overlap(kernels):
    verdict = worldviews.compare("bank-teller", cost=True)
    verdict = replace(verdict, kernels=dict(list(verdict.kernels.items())[:kernels]))
    figure = plots.work(verdict, figure=Figure())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) > 1 and not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))


@pytest.mark.filterwarnings("ignore:Glyph")
def test_dollar_signs_are_not_mathematics():
    result = worldviews.run(awkward_model())
    for figure in (
        plots.queue_length({"_$a^$": result}, figure=Figure()),
        plots.gantt(result, figure=Figure()),
        plots.waits(result, station=STATION, figure=Figure()),
    ):
        figure.savefig(text := io.StringIO(), format="svg")
        assert "$x^$" in text.getvalue()


def without_line_breaks(texts):
    return ["".join(text.get_text().split()) for text in texts]


@pytest.mark.parametrize("inches", [3.9, 13.2])
def test_long_names_are_wrapped_and_stay_inside_the_figure(inches):
    name = "assessment_of_walk_in_patients in the east wing of the hospital"
    model = worldviews.Model(
        until=5, sources={"a": {"interarrival": 1, "to": name}}, stations={name: {"service": 2, "servers": 2}}
    )
    result = worldviews.run(model)
    # These labels differ only at their ends, so a plot that cut them short would lose one of the runs.
    runs = {f"the clinic as it is planned for next winter, with rota {rota}": result for rota in "AB"}
    whole_name, *whole_labels = ("".join(text.split()) for text in (name, *runs))

    queues = plots.queue_length(runs, figure=Figure((inches, 4)))
    assert without_line_breaks(queues.legends[0].texts) == whole_labels
    assert "".join(queues.axes[0].get_title("left").split()) == whole_name
    waits = plots.waits(runs, station=name, figure=Figure((inches, 4)))
    assert without_line_breaks(waits.legends[0].texts) == whole_labels
    assert whole_name in "".join(waits.axes[0].get_xlabel().split())
    gantt = plots.gantt(result, figure=Figure((inches, 4)))
    first, second = gantt.axes[0].get_yticklabels()
    assert without_line_breaks([first, second]) == [f"{whole_name}#1", f"{whole_name}#2"]

    for figure in (queues, waits, gantt):
        figure.draw_without_rendering()
        drawn = figure.get_tightbbox()
        assert 0 <= drawn.x0 < drawn.x1 <= inches and 0 <= drawn.y0 < drawn.y1 <= figure.get_figheight()
    assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_an_endless_name_loses_whole_words():
    result = worldviews.run("bank-teller")
    (label,) = plots.queue_length({"overtime " * 500: result}, figure=Figure()).legends[0].texts
    *words, ellipsis = label.get_text().split()
    assert set(words) == {"overtime"} and len(words) == 300 // len("overtime ") and ellipsis == "…"


def test_bad_arguments():
    result = worldviews.run("bank-teller")
    for call, words in [
        (lambda: plots.queue_length(worldviews.run("bank-teller", trace=False)), "trace=True"),
        (lambda: plots.queue_length("bank-teller"), "must be a result"),
        (lambda: plots.gantt(result, stations=["teler"]), 'did you mean "teller"'),
        (lambda: plots.gantt(result, start=30), "after the end"),
        (lambda: plots.work(worldviews.compare("bank-teller")), "cost=True"),
    ]:
        with pytest.raises(worldviews.ModelError, match=words):
            call()


def test_results_and_verdicts_are_tables_in_a_notebook():
    assert '<td style="text-align:right">8.16</td>' in worldviews.run("bank-teller")._repr_html_()
    assert (
        "<caption>First difference in state</caption>"
        in worldviews.compare("native-part", native=True)._repr_html_()
    )
    for shown in (worldviews.run(awkward_model()), worldviews.compare(awkward_model(), native=True)):
        page = shown._repr_html_()
        assert "&lt;/script&gt;&lt;b id=pwn&gt;<span>$</span>x^<span>$</span>" in page
        assert "<b id" not in page and "<img" not in page
