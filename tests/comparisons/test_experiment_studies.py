import runpy
from pathlib import Path

import worldviews as wv

COMPARISONS = Path(__file__).parents[2] / "comparisons"


def first_row(study, folder):
    runpy.run_path(str(COMPARISONS / f"{study}.py"))["main"](["--quick", "--out", str(folder)])
    assert (folder / f"{study}.png").read_bytes().startswith(b"\x89PNG")
    return [cell.strip() for cell in (folder / f"{study}.md").read_text().splitlines()[2].split("|")[1:-1]]


def test_pairing_removes_most_of_the_variance_of_a_small_change(tmp_path):
    assert float(first_row("variance_reduction", tmp_path)[-1]) > 5


def test_the_coverage_study_runs(tmp_path):
    # M/M/2/5 at a = 1.8: the states weigh 1, 1.8, 1.62, 1.458, 1.3122 and 1.18098.
    queue = (1.458 + 2 * 1.3122 + 3 * 1.18098) / 8.37118
    assert first_row("interval_coverage", tmp_path)[:2] == ["M/M/2/5, queue", f"{queue:.4g}"]


def test_intervals_cover_the_exact_value_as_often_as_they_claim():
    # Of 150 intervals at 80%, 120 ± 5 should cover. With normal quantiles in place of t, 87 would.
    model = wv.Model(
        sources={"s": {"batch": 20, "to": "a"}},
        stations={"a": {"servers": "inf", "service": {"dist": "uniform", "low": 0, "high": 2}}},
    )
    results = (wv.replicate(model, 2, seed=seed, confidence=0.8) for seed in range(150))
    assert 106 <= sum(result.estimates["system.mean_time"].covers(1) for result in results) <= 134
