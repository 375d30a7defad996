"""How much of the variance of a difference between two variants is removed by common random numbers.

    python comparisons/variance_reduction.py [--kernel compiled] [--workers 2]

The difference is taken once as `sweep` takes it, and once with the second variant on another seed.
"""

import argparse
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import worldviews
from worldviews.support.files import atomic_write
from worldviews.support.workers import open_executor

REPLICATIONS = 500
WARMUP, UNTIL = 500, 3_000
STATISTIC = "system.mean_time"
CASES = {
    "M/M/1: service 2.5% faster": ("mm1", "stations.desk.service.mean", [0.8, 0.78]),
    "M/M/1: service 25% faster": ("mm1", "stations.desk.service.mean", [0.8, 0.6]),
    "M/M/1: shortest job first": ("mm1", "stations.desk.discipline", ["fifo", "spt"]),
    "M/M/3: a fourth server": ("multi-server", "stations.tellers.servers", [3, 4]),
    "tandem: second station 8% faster": ("tandem", "stations.second.service.mean", [1.2, 1.1]),
    "tandem-breakdowns: one more place": ("tandem-breakdowns", "stations.weld.capacity", [4, 5]),
    "tandem-breakdowns: a second fitter": ("tandem-breakdowns", "crews.fitters", [1, 2]),
}


def differences(
    case: str, count: int, kernel: str, executor: Executor | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each replication's difference: on common streams, and on independent ones."""
    name, key, values = CASES[case]
    options = {"kernel": kernel, "executor": executor}
    model = worldviews.load(name).replace(warmup=WARMUP, until=UNTIL)
    first, second = worldviews.sweep(model, {key: values}, count, **options).variants
    apart = worldviews.replicate(second.replications.model, count, seed=2, **options)
    base, paired, unpaired = (
        np.array(r.values[STATISTIC]) for r in (first.replications, second.replications, apart)
    )
    return paired - base, unpaired - base


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--kernel", default="event")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    cases, count = (list(CASES)[:1], 6) if options.quick else (list(CASES), REPLICATIONS)
    with open_executor(options.workers) as executor:
        found = {case: differences(case, count, options.kernel, executor) for case in cases}

    header = "| change | difference | sd, independent | sd, paired | variance removed | ratio of variances |"
    rows = [header, "|---" * 6 + "|"]
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for row, (case, (paired, unpaired)) in enumerate(found.items()):
        ratio = unpaired.var(ddof=1) / paired.var(ddof=1)
        spreads = f"{unpaired.std(ddof=1):.3f} | {paired.std(ddof=1):.3f}"
        rows.append(f"| {case} | {paired.mean():.3f} | {spreads} | {1 - 1 / ratio:.1%} | {ratio:.1f} |")
        for label, values, shift, color in (
            ("independent", unpaired, -0.17, "C1"),
            ("paired", paired, 0.17, "C0"),
        ):
            label = "" if row else label
            axes.plot(values, np.full(count, row + shift), "|", color=color, alpha=0.4, label=label)
    rows += ["", f"Differences in {STATISTIC}, from {count:,} replications until {UNTIL:,}."]
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.set_yticks(range(len(found)), list(found))
    axes.set(xlabel="difference in mean time in the system, one mark for each replication")
    axes.invert_yaxis()
    axes.legend()

    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "variance_reduction.md") as file:
        file.write("\n".join(rows) + "\n")
    with atomic_write(options.out / "variance_reduction.png", binary=True) as file:
        figure.savefig(file, format="png", dpi=100)
    print("\n".join(rows))


if __name__ == "__main__":
    main()
