import runpy
import sys
from pathlib import Path

import pytest


@pytest.fixture
def study(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(Path(__file__).parents[2] / "comparisons" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (tmp_path / f"{name}.md").open()]

    return run


def test_scanning_grows_with_the_model_and_scheduling_does_not(study):
    rows = study("kernel_cost")
    tested = {(row[1], row[0]): row[2] for row in rows if len(row) == 8}
    growth = {
        name: float(tested[name, "20"]) / float(tested[name, "1"]) for name, size in tested if size == "1"
    }
    assert max(growth["event"], growth["process"]) < 2
    assert min(growth["activity"], growth["three-phase"]) > 5
    assert growth["cellular"] < growth["three-phase"] / 2
    # An exponential delay is as likely to land at any of the 256 places, and a pop compares nothing.
    heap, in_order, calendar = next(map(float, row[2:5]) for row in rows if row[:2] == ["exponential", "256"])
    assert in_order == pytest.approx(256 / 2 / 2, rel=0.1) and calendar < heap < 8


def test_native_kernels_part_on_a_coarse_clock(study):
    rows = {row[0]: row for row in study("native_ties") if row}
    assert (rows["none"][1], rows["0.5"][2]) == ("0", "different")
