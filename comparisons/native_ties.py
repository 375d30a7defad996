"""Where native kernels part as ties get denser.

Run `python comparisons/native_ties.py`. It writes a table and a plot to comparisons/results/.
"""

import argparse
from collections import Counter
from pathlib import Path

from matplotlib.figure import Figure

import worldviews
from worldviews.harness.waivers import GRADES
from worldviews.support.files import atomic_write
from worldviews.testing import generate_model

DENSITIES = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
RESOLUTIONS = (None, 0.0001, 0.001, 0.01, 0.1, 0.5)
COLOURS = ("#0072B2", "#56B4E9", "#E69F00", "#D55E00")  # Okabe and Ito's, safe for colour-blind readers


def grades_at(density: float, models: int) -> Counter[str]:
    """The worst grade among the four native kernels, counted over generated models."""
    grades: Counter[str] = Counter()
    for seed in range(models):
        try:
            verdict = worldviews.compare(generate_model(seed, tie_density=density), native=True)
        except worldviews.ModelError:
            continue  # the model itself is at fault, as with a sequence that runs out
        if not any(run.failure for run in verdict.kernels.values()):
            grades[verdict.grade] += 1
    return grades


def line_at(resolution: float | None, until: float) -> tuple[int, str, float | None, float]:
    """For one line on a coarser clock: its tied instants, grade, first parting and spread of mean times."""
    model = worldviews.load("tandem-breakdowns").replace(resolution=resolution, until=until)
    verdict = worldviews.compare(model, native=True)
    partings = [
        pair.explanation.time for pair in verdict.pairs if pair.explanation and pair.explanation.states
    ]
    times = [run.stats["system"]["mean_time"] for run in verdict.kernels.values() if run.stats]
    ties = worldviews.explore_ties(model, budget=0, samples=0).tied_instants
    return ties, verdict.grade, min(partings, default=None), (max(times) - min(times)) / min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    models, until = (4, 300) if options.quick else (500, 10_000)
    grades = {density: grades_at(density, models) for density in DENSITIES}
    shares = {d: [100 * counts[grade] / counts.total() for grade in GRADES] for d, counts in grades.items()}
    line = {resolution: line_at(resolution, until) for resolution in RESOLUTIONS}

    rows = [
        "| tie density | models | identical | same states | same statistics | different |",
        "|---" * 6 + "|",
    ]
    for density, counts in grades.items():
        rows.append(
            f"| {density} | {counts.total()} | " + " | ".join(f"{s:.0f}%" for s in shares[density]) + " |"
        )
    rows += [
        "",
        "| resolution | tied instants | grade | states first part at | spread of mean time |",
        "|---" * 5 + "|",
    ]
    for resolution, (ties, grade, parting, spread) in line.items():
        when = "never" if parting is None else f"{parting:g}"
        rows.append(
            f"| {resolution or 'none'} | {ties:,} | {grade.replace('_', ' ')} | {when} | {spread:.2%} |"
        )

    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    labels = [grade.replace("_", " ") for grade in GRADES]
    left.stackplot(
        DENSITIES, *zip(*shares.values(), strict=True), labels=labels, colors=COLOURS, edgecolor="white"
    )
    left.set(
        xlabel="tie density",
        ylabel="share of models (%)",
        xlim=(0, 1),
        ylim=(0, 100),
        title="Generated models",
    )
    left.legend(loc="lower left")
    right.bar(
        [f"{r or 'none'}\n({ties:,})" for r, (ties, *_) in line.items()],
        [100 * row[3] for row in line.values()],
        color=COLOURS[0],
    )
    right.set(
        xlabel="clock resolution (tied instants)",
        ylabel="spread of mean time in system (%)",
        title="tandem-breakdowns",
    )

    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "native_ties.md") as file:
        file.write("\n".join(rows) + "\n")
    with atomic_write(options.out / "native_ties.png", binary=True) as file:
        figure.savefig(file, format="png", dpi=100)
    print("\n".join(rows))


if __name__ == "__main__":
    main()
