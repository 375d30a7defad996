"""Our intervals for the gallery's models, beside the figures that their sources publish.

    python comparisons/gallery.py [--kernel compiled] [--workers 2]

A published figure agrees if it lies within the 95% range of a mean of as many runs as it came from, which
allows for our own error and for its rounding. All kernels give the same figures.
"""

import argparse
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import worldviews
from worldviews.stats.estimates import estimate
from worldviews.support.files import atomic_write

Values = Mapping[str, np.ndarray]  # each statistic in each replication
EXACT = math.inf
CALLS = 1660  # expected in a day; SSJ divides its sums by this


class Published(NamedTuple):
    what: str
    figure: str  # as printed, since its last digit tells its rounding
    statistic: str | Callable[[Values], np.ndarray]


class Case(NamedTuple):
    model: str
    replications: int
    runs: float  # behind the published figures
    figures: list[Published]
    changes: Mapping[str, object] = {}


def over_calls(path: str) -> Callable[[Values], np.ndarray]:
    return lambda v: v[path] * (v["stations.agents.started"] + v["system.reneged"]) / CALLS


def spread(values: Values) -> np.ndarray:
    """Values whose mean is the standard deviation of the calls, with its error by the delta method."""
    calls = values["system.created"]
    return calls.std() / 2 + (calls - calls.mean()) ** 2 / (2 * calls.std())


def waits(**figures: str) -> list[Published]:
    return [Published(f"wait at {name}", x, f"stations.{name}.mean_wait") for name, x in figures.items()]


CASES = [
    Case(
        "call-centre-day",
        2000,
        10_000,
        [
            Published("wait, reneging included", "4.713", over_calls("system.mean_wait")),
            Published("share of waits within 20", "0.925", over_calls("system.wait_within_20")),
            Published("share that renege", "0.020", lambda v: v["system.reneged"] / CALLS),
            Published("calls a day", "1660.4", "system.created"),
            Published("their standard deviation", "93.6", spread),
        ],
        {"within": [20], "include_reneged": True},
    ),
    Case(
        "r-q-inventory",
        10,
        EXACT,
        [
            Published("on hand", "1.804", "stocks.on_hand.mean_level"),
            Published("backordered", "0.104", "stations.fill.mean_queue"),
            Published("share filled at once", "0.811", "stations.fill.wait_within_0"),
        ],
        {"within": [0]},
    ),
    Case(
        "urgent-care",
        1000,
        50,
        waits(triage="35.2", registration="105.6", exam="25.6", treatment="136.7", trauma="151.7"),
    ),
    Case(
        "multiteller-bank",
        1000,
        1,
        [
            Published("wait", "2.48", "system.mean_wait"),
            Published("jobs waiting", "2.44", lambda v: sum(v[p] for p in v if p.endswith(".mean_queue"))),
        ],
    ),
    Case(
        "able-and-baker",
        30,
        EXACT,
        [
            Published("wait", "0.866", "system.mean_wait"),
            Published("time in system", "4.54", "system.mean_time"),
        ],
    ),
    *(
        Case("port", 2, EXACT, [Published(f"departure {n}", f"{time}.00", "end")], {"departures": n})
        for n, time in enumerate((18, 20, 36), 1)
    ),
    Case("job-shop", 100, 1, waits(w1="2.36", w2="14.09", w3="0.174", w4="6.49", w5="0.950")),
    Case(
        "dump-trucks",
        2,
        EXACT,
        [
            Published("loaders' busy time at 20", "40.00", lambda v: 20 * v["stations.load.mean_busy"]),
            Published("scale's busy time at 20", "20.00", lambda v: 20 * v["stations.scale.mean_busy"]),
        ],
        {"until": 20},
    ),
    Case("widgets", 500, 1, [Published("oven's utilization", "0.7888", "stations.oven.utilization")]),
    Case(
        "urgent-care-calls",
        500,
        5,
        [
            *waits(op="3.2", nurse="3.0"),
            Published("operators' utilization", "0.942", "stations.op.utilization"),
            Published("nurses' utilization", "0.883", "stations.nurse.utilization"),
        ],
    ),
]


class Row(NamedTuple):
    case: Case
    published: Published
    ours: worldviews.Estimate

    @property
    def distance(self) -> float:
        """From our mean to the published figure, where 1 is the edge of the range that agrees."""
        figure, ours = self.published.figure, self.ours
        rounding = 0.5 * 10.0 ** -len(figure.partition(".")[2])
        reach = ours.half_width * math.sqrt(1 + ours.n / self.case.runs) + rounding
        return (float(figure) - ours.mean) / reach

    def __str__(self) -> str:
        runs = "exact" if self.case.runs == EXACT else f"{self.case.runs:,}"
        ours = f"{self.ours.mean:.5g} ± {self.ours.half_width:.2g} | {self.ours.sd:.2g} | {self.ours.n:,}"
        agrees = "yes" if abs(self.distance) <= 1 else "no"
        what, figure, _ = self.published
        return f"| `{self.case.model}` | {what} | {figure} | {runs} | {ours} | {agrees} |"


def rows_of(case: Case, **how: object) -> list[Row]:
    result = worldviews.replicate(
        worldviews.load(case.model).replace(**case.changes), case.replications, **how
    )
    values = {path: np.array(column, dtype=float) for path, column in result.values.items()}
    rows = []
    for published in case.figures:
        found = published.statistic(values) if callable(published.statistic) else values[published.statistic]
        rows.append(Row(case, published, estimate(found[~np.isnan(found)].tolist(), 0.95)))
    return rows


def plot(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 1 + 0.22 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(-1, 1, color="0.88")
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.plot([row.distance for row in rows], range(len(rows)), "o", color="#0072B2")
    axes.set_yticks(range(len(rows)), [f"{row.case.model}: {row.published.what}" for row in rows])
    axes.set(xlabel="published less ours (grey: what chance explains, 19 times in 20)", ylim=(len(rows), -1))
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--kernel", default="event")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args(arguments)
    cases = CASES
    if options.quick:
        long = ("r-q-inventory", "able-and-baker", "job-shop")
        cases = [case._replace(replications=3) for case in CASES if case.model not in long]
    rows = [row for case in cases for row in rows_of(case, kernel=options.kernel, workers=options.workers)]

    header = "| model | statistic | published | its runs | ours, 95% | sd of a run | our runs | agrees |"
    agreeing = f"{sum(abs(row.distance) <= 1 for row in rows)} of {len(rows)} agree."
    text = "\n".join([header, "|---" * 8 + "|", *map(str, rows), "", agreeing, ""])
    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "gallery.md") as file:
        file.write(text)
    with atomic_write(options.out / "gallery.png", binary=True) as file:
        plot(rows).savefig(file, format="png", dpi=100)
    print(text, end="")


if __name__ == "__main__":
    main()
