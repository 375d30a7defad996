"""The gallery's models, and the study that sets them beside published figures."""

import runpy
from pathlib import Path

import pytest
from scipy.stats import poisson

import worldviews
from worldviews.model.overrides import with_values

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "comparisons" / "gallery.py"))


def test_the_study_runs_and_has_the_figures_found_by_hand(tmp_path):
    STUDY["main"](["--quick", "--out", str(tmp_path)])
    assert (tmp_path / "gallery.png").read_bytes().startswith(b"\x89PNG")
    rows = [line.split(" | ") for line in (tmp_path / "gallery.md").read_text().splitlines()]
    by_hand = [row[4] for row in rows if row[0] in ("| `port`", "| `dump-trucks`")]
    assert by_hand == ["18 ± 0", "20 ± 0", "36 ± 0", "40 ± 0", "20 ± 0"]


def test_a_wrong_figure_does_not_agree():
    figures = [STUDY["Published"]("", figure, "stations.oven.utilization") for figure in ("0.7888", "0.8500")]
    right, wrong = STUDY["rows_of"](STUDY["Case"]("widgets", 10, 1, figures))
    assert abs(right.distance) < 1 < wrong.distance


def test_the_inventory_has_its_exact_figures():
    # The position is 3 or 4 with equal chance, and a lead time's demand is Poisson with mean 1.8.
    net = {(position, n): position - n for position in (3, 4) for n in range(40)}

    def mean(of):
        return sum(of(level) * poisson.pmf(n, 1.8) / 2 for (_, n), level in net.items())

    exact = {
        "stocks.on_hand.mean_level": mean(lambda level: max(level, 0)),
        "stations.fill.mean_queue": mean(lambda level: max(-level, 0)),
        "stations.fill.wait_within_0": mean(lambda level: level > 0),
    }
    assert list(exact.values()) == pytest.approx([1.804, 0.104, 0.811], abs=5e-4)
    model = worldviews.load("r-q-inventory").replace(warmup=5, until=505, within=[0])
    estimates = worldviews.replicate(model, 8, confidence=0.99).estimates
    assert all(estimates[path].covers(x) and estimates[path].half_width < 0.08 for path, x in exact.items())


def test_the_philosophers_stall():
    slow = with_values(
        worldviews.load("philosophers"), {f"stations.reach{n}.service": 1 for n in range(1, 6)}
    )
    assert set(worldviews.run(slow).stats["stalled"]["stations"]) == {f"eat{n}" for n in range(1, 6)}


def test_the_gallery_is_listed_with_credit(cli):
    examples, gallery = cli("models")[1].split("Gallery of published models")
    assert "mm1" in examples and "tanker-port" in gallery and "Pritsker" in gallery
