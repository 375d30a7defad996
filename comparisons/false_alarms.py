"""How often `validate` rejects the very model that made the observations, and how often it finds a wrong one.

    python comparisons/false_alarms.py [--kernel compiled] [--workers 2]

A day is 100 minutes of an M/M/c queue that starts empty, and its figure is the mean time in the system, which
is skewed. Every experiment has seeds of its own. All kernels give the same figures.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from scipy.stats import binom

import worldviews
from worldviews.model.overrides import with_values
from worldviews.support.files import atomic_write
from worldviews.support.workers import open_executor, ordered_map

EXPERIMENTS = 200
REPLICATIONS = 30  # of the model in each experiment, shared among the days if paired
STATISTIC, SERVERS = "system.mean_time", "stations.desk.servers"
DESK = worldviews.Model(
    until=100,
    sources={"customers": {"interarrival": {"dist": "exponential", "mean": 2}, "to": "desk"}},
    stations={"desk": {"service": {"dist": "exponential", "mean": 1}}},
)
CASES = {"Welch, 10 days": (10, False), "Welch, 30 days": (30, False), "paired, 10 days": (10, True)}


def experiment(days: int, paired: bool, kernel: str, number: int) -> tuple[bool, bool]:
    """Whether the right model is rejected, and whether an error of the size called detectable is found."""
    staff = [1 + day % 2 * paired for day in range(days)]
    real = [with_values(DESK, {SERVERS: n, "seed": 1000 * number + day}) for day, n in enumerate(staff)]
    observed = [worldviews.run(model, kernel=kernel).stats["system"]["mean_time"] for model in real]
    options: dict[str, Any] = {"replications": REPLICATIONS, "kernel": kernel, "seed": 1000 * number + 500}
    if paired:
        options |= {"settings": {SERVERS: staff}, "replications": REPLICATIONS // days}
    result = worldviews.validate(DESK, observed, STATISTIC, **options)
    error = result.detectable * (-1) ** number  # adding it to every observation only moves the interval
    return result.differs, not result.low <= error <= result.high


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=EXPERIMENTS)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--kernel", default="event")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    count = options.experiments
    rows = ["| test at 95% | false alarms | detectable errors found |", "|---|---|---|"]
    with open_executor(options.workers) as executor:
        for name, case in CASES.items():
            found = list(ordered_map(partial(experiment, *case, options.kernel), range(count), executor))
            alarms, finds = (sum(column) / count for column in zip(*found, strict=True))
            rows.append(f"| {name} | {alarms:.1%} | {finds:.1%} |")
    low, high = (bound / count for bound in binom.interval(0.95, count, 0.05))
    rows += [
        "",
        f"{count:,} experiments each. Chance alone puts 5% at {low:.1%} to {high:.1%}, 19 times in 20.",
    ]
    with atomic_write(options.out / "false_alarms.md") as file:
        file.write("\n".join(rows) + "\n")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
