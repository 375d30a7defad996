"""How each world view's work grows from 1 to 200 stations.

Run `python comparisons/kernel_cost.py`. It writes a table and a plot to comparisons/results/.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

import worldviews
from worldviews.support.files import whole_file

STYLES = {
    "event": {"color": "#0072B2", "marker": "o"},
    "activity": {"color": "#D55E00", "marker": "s"},
    "three-phase": {"color": "#009E73", "marker": "^"},
    "process": {"color": "#CC79A7", "marker": "x", "linestyle": "--"},
}
PER_RECORD = ("conditions_tested", "time_cells_read", "list_insertions", "process_switches")


def tandem(stations: int, jobs: int) -> worldviews.Model:
    """M/M/2 stations in a row, at 80% load. The run ends when the last job has left."""
    names = [f"s{number}" for number in range(stations)]
    service = {"dist": "exponential", "mean": 1.6}
    return worldviews.Model(
        sources={"jobs": {"interarrival": {"dist": "exponential", "mean": 1}, "limit": jobs, "to": names[0]}},
        stations={
            name: {"servers": 2, "service": service, "to": following}
            for name, following in zip(names, [*names[1:], "exit"], strict=True)
        },
    )


def work(stations: int, jobs: int) -> dict[str, Mapping[str, float]]:
    verdict = worldviews.compare(tandem(stations, jobs), cost=True, timeout=None)
    if not verdict.identical:
        raise SystemExit(str(verdict))
    return {
        name: {key: run.cost[key] / run.records for key in PER_RECORD}
        | {
            "in_vain": run.cost["tested_in_vain"] / run.cost["conditions_tested"],
            "longest_list": run.cost["longest_list"],
        }
        for name, run in verdict.kernels.items()
        if run.cost
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    sizes, jobs = ((1, 5, 20), 30) if options.quick else ((1, 2, 5, 10, 20, 50, 100, 200), 500)
    results = {stations: work(stations, jobs) for stations in sizes}

    header = ["stations", "kernel", *(f"{key.replace('_', ' ')} per record" for key in PER_RECORD)]
    rows = ["| " + " | ".join([*header, "tests in vain", "longest list"]) + " |", "|---" * 8 + "|"]
    for stations, kernels in results.items():
        for name, counts in kernels.items():
            figures = " | ".join(f"{counts[key]:.2f}" for key in PER_RECORD)
            rows.append(
                f"| {stations} | {name} | {figures} | {counts['in_vain']:.1%} | {counts['longest_list']} |"
            )

    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = {
        "conditions_tested": ("conditions tested per record", "log"),
        "list_insertions": ("list insertions per record", "linear"),
        "longest_list": ("longest list", "linear"),
    }
    for axes, (key, (label, scale)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name, style in STYLES.items():
            axes.plot(sizes, [results[stations][name][key] for stations in sizes], label=name, **style)
        axes.set(xlabel="stations", ylabel=label, xscale="log", yscale=scale)
    figure.axes[0].legend()

    options.out.mkdir(parents=True, exist_ok=True)
    with whole_file(options.out / "kernel_cost.md") as file:
        file.write("\n".join(rows) + "\n")
    with whole_file(options.out / "kernel_cost.png", binary=True) as file:
        figure.savefig(file, format="png", dpi=100)
    print("\n".join(rows))


if __name__ == "__main__":
    main()
