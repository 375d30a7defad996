"""How often a 95% interval holds the exact value, over many seeded experiments.

    python comparisons/interval_coverage.py [--kernel compiled] [--workers 2]

Every experiment has a seed of its own. All kernels give the same figures.
"""

import argparse
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from scipy.stats import binom

import worldviews
from worldviews.model.overrides import with_values
from worldviews.support.files import atomic_write
from worldviews.support.workers import open_executor, ordered_map
from worldviews.theory import theory

EXPERIMENTS = 400
LENGTH = 2_000  # of a replication after its warm-up, in mean gaps between arrivals
PRECISION = "10%"
METHODS = ("10 replications", "20 batches", f"precision {PRECISION}")


def exponential(mean: float) -> dict[str, object]:
    return {"dist": "exponential", "mean": mean}


def case(
    name: str, changes: dict[str, object], statistic: str, gap: float = 1
) -> tuple[worldviews.Model, str]:
    lengths = {"warmup": 200 * gap, "until": (200 + LENGTH) * gap}
    return with_values(worldviews.load(name), lengths | changes), statistic


UNRELIABLE = {
    "sources.customers.interarrival": exponential(2),
    "stations.desk.service": exponential(1),
    "stations.desk.breakdown": {"uptime": exponential(10), "repair": exponential(2)},
}
FINITE = {"stations.desk.servers": 2, "stations.desk.capacity": 5, "stations.desk.service.mean": 1.8}
UNIFORM = {"stations.desk.service": {"dist": "uniform", "low": 0.2, "high": 1.2}}
CASES = {
    "M/M/1, wait": case("mm1", {}, "stations.desk.mean_wait"),
    "M/M/3, utilization": case("multi-server", {}, "stations.tellers.utilization"),
    "M/M/2/5, queue": case("mm1", FINITE, "stations.desk.mean_queue"),
    "M/G/1, wait": case("mm1", UNIFORM, "stations.desk.mean_wait"),
    "machine repair, wait": case("machine-repair", {}, "stations.repair.mean_wait", gap=4),
    "Jackson network, time": case("tandem", {}, "system.mean_time"),
    "unreliable server, time": case("mm1", UNRELIABLE, "system.mean_time", gap=2),
    # The control: runs that start empty and are too short must be seen to fail.
    "M/M/1, wait, until 50, no warm-up": case("mm1", {"warmup": 0, "until": 50}, "stations.desk.mean_wait"),
}


def experiment(model: worldviews.Model, statistic: str, kernel: str, seed: int) -> list[worldviews.Estimate]:
    """One estimate by each method. The run for batch means is as long as the ten replications together."""
    long_run = model.warmup + 10 * (model.until - model.warmup)
    results = (
        worldviews.replicate(model, 10, kernel=kernel, seed=seed),
        worldviews.batch_means(model, 20, kernel=kernel, seed=seed, until=long_run),
        worldviews.replicate(
            model, precision={statistic: PRECISION}, max_replications=100, kernel=kernel, seed=seed
        ),
    )
    return [result.estimates[statistic] for result in results]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--kernel", default="event")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    count = 2 if options.quick else EXPERIMENTS
    cases = {name: CASES[name] for name in ["M/M/2/5, queue"]} if options.quick else CASES

    coverage: dict[str, list[float]] = {}
    rows = [f"| case | exact | {' | '.join(METHODS)} | mean replications for precision |", "|---" * 6 + "|"]
    with open_executor(options.workers) as executor:
        for index, (name, (model, statistic)) in enumerate(cases.items()):
            exact = theory(model).values[statistic]
            seeds = range(index * count + 1, (index + 1) * count + 1)
            found = list(ordered_map(partial(experiment, model, statistic, options.kernel), seeds, executor))
            by_method = list(zip(*found, strict=True))
            coverage[name] = [sum(one.covers(exact) for one in method) / count for method in by_method]
            shares = " | ".join(f"{share:.1%}" for share in coverage[name])
            rows.append(
                f"| {name} | {exact:.4g} | {shares} | {sum(e.n for e in by_method[-1]) / count:.0f} |"
            )
    low, high = (bound / count for bound in binom.interval(0.95, count, 0.95))
    rows += ["", f"{count:,} experiments each. Chance alone gives {low:.1%} to {high:.1%}, 19 times in 20."]

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(100 * low, 100 * high, color="0.88", label="95%, give or take chance")
    for index, (method, marker) in enumerate(zip(METHODS, "os^", strict=True)):
        places = [row + 0.2 * (index - 1) for row in range(len(coverage))]
        axes.plot([100 * shares[index] for shares in coverage.values()], places, marker, label=method)
    axes.set_yticks(range(len(coverage)), list(coverage))
    axes.set(xlabel="intervals that hold the exact value (%)")
    axes.invert_yaxis()
    axes.legend(loc="upper left")

    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "interval_coverage.md") as file:
        file.write("\n".join(rows) + "\n")
    with atomic_write(options.out / "interval_coverage.png", binary=True) as file:
        figure.savefig(file, format="png", dpi=100)
    print("\n".join(rows))


if __name__ == "__main__":
    main()
