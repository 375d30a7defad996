"""How work grows: of each world view and of cells with the stations, and of each event list with its length.

Run `python comparisons/kernel_cost.py`. It writes tables and plots to comparisons/results/.
"""

import argparse
import runpy
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import worldviews
from worldviews.engines import CalendarQueue, CountedList, EventEngine, Heap, SortedList, Streams
from worldviews.kernels import WORLD_VIEWS
from worldviews.support.files import atomic_write

STYLES = {
    "event": {"color": "#0072B2", "marker": "o"},
    "activity": {"color": "#D55E00", "marker": "s"},
    "three-phase": {"color": "#009E73", "marker": "^"},
    "process": {"color": "#CC79A7", "marker": "x", "linestyle": "--"},
    "cellular": {"color": "#000000", "marker": "v"},
}
CELLULAR = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "cellular.py"))["CellularKernel"]
CELLULAR.name = "cellular"
LISTS = {"heap": Heap, "sorted": SortedList, "calendar": CalendarQueue}
DELAYS = {
    "exponential": {"dist": "exponential", "mean": 1},
    "two-scale": {
        "dist": "mixture",
        "of": [{"dist": "exponential", "mean": 0.001}, {"dist": "exponential", "mean": 10}],
        "weights": [0.9, 0.1],
    },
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
    verdict = worldviews.compare(tandem(stations, jobs), [*WORLD_VIEWS, CELLULAR], cost=True, timeout=None)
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


def hold_model(event_list: str, length: int, delays: str, events: int) -> tuple[float, float]:
    """Comparisons, and pages turned, for each push or pop, when every event schedules one more."""
    counted = CountedList(LISTS[event_list]())
    engine, delay, left = EventEngine(event_list=counted), Streams(1).durations("delay", DELAYS[delays]), 0

    def event() -> None:
        nonlocal left
        engine.schedule(delay(), event)
        left -= 1
        if not left:
            engine.halt()

    for _ in range(length):
        engine.schedule(delay(), event)
    counts = []
    for left in (2 * length, events):  # noqa: B007  (a warm-up first; `event` counts `left` down)
        engine.run()
        counts.append(counted.work_counts())
    spent = {key: counts[1][key] - counts[0][key] for key in counts[1]}
    operations = spent["list_operations"]
    return spent["list_comparisons"] / operations, spent.get("pages_turned", 0) / operations


def table(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def study_kernels(sizes: tuple[int, ...], jobs: int, row: list[Axes]) -> list[str]:
    results = {stations: work(stations, jobs) for stations in sizes}
    panels = {
        "conditions_tested": ("conditions tested per record", "log"),
        "list_insertions": ("list insertions per record", "linear"),
        "longest_list": ("longest list", "linear"),
    }
    for axes, (key, (label, scale)) in zip(row, panels.items(), strict=True):
        for name, style in STYLES.items():
            axes.plot(sizes, [results[stations][name][key] for stations in sizes], label=name, **style)
        axes.set(xlabel="stations", ylabel=label, xscale="log", yscale=scale)
    row[0].legend()
    per_record = [f"{key.replace('_', ' ')} per record" for key in PER_RECORD]
    rows, savings = [], []
    for stations, kernels in results.items():
        for name, counts in kernels.items():
            figures = [f"{counts[key]:.2f}" for key in PER_RECORD]
            rows.append([stations, name, *figures, f"{counts['in_vain']:.1%}", counts["longest_list"]])
        share = kernels["cellular"]["conditions_tested"] / kernels["three-phase"]["conditions_tested"]
        savings.append([stations, f"{1 - share:.1%}"])
    return [
        table(["stations", "kernel", *per_record, "tests in vain", "longest list"], rows),
        table(["stations", "tests saved by cells"], savings),
    ]


def study_lists(lengths: tuple[int, ...], events: int, row: list[Axes]) -> str:
    rows = []
    for axes, delays in zip(row, DELAYS, strict=False):
        found = {name: [hold_model(name, length, delays, events) for length in lengths] for name in LISTS}
        for name, figures in found.items():
            axes.loglog(lengths, [comparisons for comparisons, _ in figures], "o-", label=name)
        axes.set(xlabel=f"length of the list, {delays} delays", ylabel="comparisons per operation")
        turned = [pages for _, pages in found["calendar"]]
        row[2].semilogx(lengths, turned, "o-", label=delays)
        for n, length in enumerate(lengths):
            rows.append([delays, length, *(f"{found[name][n][0]:.2f}" for name in LISTS), f"{turned[n]:.2f}"])
    row[2].set(xlabel="length of the calendar queue", ylabel="pages turned per operation")
    row[0].legend()
    row[2].legend()
    compared = [f"{name}: comparisons per operation" for name in LISTS]
    return table(["delays", "length", *compared, "calendar: pages turned per operation"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    sizes, jobs = ((1, 5, 20), 30) if options.quick else ((1, 2, 5, 10, 20, 50, 100, 200), 100)
    lengths, events = ((4, 256), 300) if options.quick else ((4, 16, 64, 256, 1024, 2048), 3000)
    figure = Figure(figsize=(12, 8), layout="constrained")
    upper, lower = figure.subplots(2, 3)
    text = "\n".join([*study_kernels(sizes, jobs, upper), study_lists(lengths, events, lower)])

    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "kernel_cost.md") as file:
        file.write(text)
    with atomic_write(options.out / "kernel_cost.png", binary=True) as file:
        figure.savefig(file, format="png", dpi=100)
    print(text, end="")


if __name__ == "__main__":
    main()
