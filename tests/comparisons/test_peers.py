"""The small version of comparisons/peers_agreement.py."""

import importlib
from dataclasses import replace
from pathlib import Path

import pytest

pytest.importorskip("ciw")


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "comparisons")
    return importlib.import_module("peers_agreement")


def test_every_difference_is_explained(peers, tmp_path):
    assert peers.main(["--quick", "--out", str(tmp_path)]) == 0
    table = (tmp_path / "peers_agreement.md").read_text()
    assert "| tandem of three | SimPy | 150 | 1,500 | 0 | 0 | none |" in table
    assert (tmp_path / "peers_agreement.png").stat().st_size > 0


def test_a_missing_or_needless_rule_is_not_an_explanation(peers):
    scenarios = {scenario.name: scenario for scenario in peers.SCENARIOS}
    for scenario in (
        replace(scenarios["reneging"], rules=()),
        replace(scenarios["blocking"], rules=(peers.DRAW,)),
    ):
        assert not peers.study(scenario, 60, seed=1)[0].explained
