"""Draws on matplotlib figures. Every name is set with `parse_math=False`, so a dollar sign stays one."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from worldviews.support.tables import printable
from worldviews.views.plots.series import (
    BINS,
    BLOCKED,
    DOWN,
    IDLE,
    OFF,
    SERVING,
    STATES,
    Outline,
    QueueCurves,
    ServerRows,
)

# For colour-blind readers: Okabe and Ito's palette for kernels, and Paul Tol's high-contrast one for states.
KERNEL_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
STATE_COLOURS = ("#004488", "#DDAA33", "#BB5566", "#E4E8EC")
_OFF_DUTY: dict[str, Any] = {"facecolor": "white", "edgecolor": "#a3adb8", "hatch": "////", "linewidth": 0}
# Each line is thinner than the one before, so that all show where they coincide.
_LINES: tuple[Any, ...] = ("-", "-", "-", (0, (3, 1.5)))
_NARROW = 5.5  # inches
_LEAST_SHARE = 0.12  # of a row, for a bin in which a server was blocked or down at all


def short_name(text: str, most: int = 24) -> str:
    text = printable(text).replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")
    return text if len(text) <= most else text[: most - 1] + "…"


def line_colour(index: int) -> str:
    return KERNEL_COLOURS[index % len(KERNEL_COLOURS)]


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    return axes


def add_legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    across = int(12.5 * figure.get_figwidth())  # letters
    columns = next((n for n in (5, 4, 2) if n * (max(map(len, labels)) + 4) <= across), 1)
    labels = [textwrap.fill(label, across - 8) for label in labels]
    tight: dict[str, Any] = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.5, "frameon": False}
    legend = figure.legend(handles, labels, loc="outside upper right", ncols=columns, **tight)
    for text in legend.get_texts():
        text.set_parse_math(False)


def set_height(figure: Figure, height: float) -> None:
    figure.set_figheight(height)
    figure.set_layout_engine("constrained")


def _ticks(most: int, *, integer: bool = False) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=integer)


def _merged(runs: Mapping[str, Sequence[Outline]]) -> dict[str, tuple[int, Sequence[Outline]]]:
    """Runs whose lines coincide as one, under all their names, with the position of the first."""
    groups: dict[bytes, list[str]] = {}
    for label, outlines in runs.items():
        shape = b"".join(outline.edges.tobytes() + outline.high.tobytes() for outline in outlines)
        groups.setdefault(shape, []).append(label)
    return {" = ".join(map(short_name, g)): (list(runs).index(g[0]), runs[g[0]]) for g in groups.values()}


def queue_length(figure: Figure, runs: Mapping[str, QueueCurves], what: str = "jobs waiting") -> None:
    stations = list(next(iter(runs.values())).curves)
    wide, count = figure.get_figwidth() > _NARROW, len(stations)
    columns = (1 if count <= 3 else 2 if count <= 8 else 4) if wide else 1 + (count > 6)
    rows = math.ceil(count / columns)
    set_height(figure, 3.3 if rows == 1 else 0.9 + 1.25 * rows)
    bins = BINS // (2 * columns if wide else 4 * columns)
    outlines = {label: [run.curves[s].outline(bins) for s in stations] for label, run in runs.items()}
    every = [outline for run in outlines.values() for outline in run]
    # Nested lines show agreement at a glance, but where the steps are dense they would only blur.
    dense = max(len(outline.high) for outline in every) > bins // 4
    lines = (
        _merged(outlines) if dense else {short_name(k): (n, v) for n, (k, v) in enumerate(outlines.items())}
    )
    for position, station in enumerate(stations):
        axes = tidy(figure.add_subplot(rows, columns, position + 1))
        handles = []
        for order, (index, run) in enumerate(lines.values()):
            edges, high, _ = run[position]
            heights = np.append(high, high[-1])
            if order == 0:
                axes.fill_between(
                    edges, heights, step="post", color=line_colour(index), alpha=0.12, linewidth=0
                )
            width = 1.2 + (0.3 if dense else 1.7) * (len(lines) - 1 - order)
            look = {"color": line_colour(index), "linewidth": width, "linestyle": _LINES[order % 4]}
            handles += axes.step(edges, heights, where="post", solid_joinstyle="miter", **look)
        if edges[-1] > edges[0]:
            axes.set_xlim(edges[0], max(run[position].edges[-1] for run in outlines.values()))
        peak = max(run[position].high.max() for run in outlines.values())
        if not peak and what == "jobs waiting":
            axes.text(0.5, 0.45, "no job waits", ha="center", transform=axes.transAxes)
        axes.set_ylim(-0.04 * (peak or 1), 1.08 * (peak or 1))
        axes.yaxis.set_major_locator(_ticks(6 if rows == 1 else 3, integer=True))
        axes.xaxis.set_major_locator(_ticks(10 if wide and columns == 1 else 4 if columns == 1 else 3))
        axes.grid(axis="y", color="#e4e8ec")
        title = short_name(station, int(8 * figure.get_figwidth() / columns))
        axes.set_title(title, loc="left", y=1, pad=3, parse_math=False, fontsize="medium")
        axes.tick_params(labelbottom=position + columns >= count)
    thinned = any(outline.thinned for outline in every)
    figure.supxlabel("time", fontsize="medium")
    figure.supylabel(what + (" (peak of each interval)" if thinned else ""), fontsize="medium")
    add_legend(figure, handles, list(lines))


def gantt(figure: Figure, servers: ServerRows) -> None:
    rows = servers.rows()
    set_height(figure, 1.3 + (0.4 if len(rows) <= 8 else 0.2) * len(rows))
    axes = tidy(figure.add_subplot())
    edges = np.linspace(servers.start, servers.end, BINS + 1)
    few = sum(len(row.spells or ()) for row in rows.values()) <= 8 * BINS
    exact = few and all(row.spells is not None for row in rows.values())
    axes.barh(range(len(rows)), servers.end - servers.start, 0.8, servers.start, color=STATE_COLOURS[IDLE])
    for y, row in enumerate(rows.values()):
        if exact:
            for state in (SERVING, BLOCKED, DOWN):
                spans = [(since, until - since) for since, until, kind in row.spells or () if kind == state]
                # White edges tell one job from the next, where there is room for them.
                parted = state == SERVING and len(spans) < 12 * figure.get_figwidth()
                rim = "white" if parted else STATE_COLOURS[state]
                width = 0.6 if parted or state != SERVING else 0
                axes.broken_barh(
                    spans, (y - 0.4, 0.8), facecolor=STATE_COLOURS[state], edgecolor=rim, lw=width
                )
            spans = [(since, until - since) for since, until, kind in row.spells or () if kind == OFF]
            if spans:
                axes.broken_barh(spans, (y - 0.4, 0.8), **_OFF_DUTY)
            continue
        group = 2 if len(rows) <= 8 else 4
        shares = np.array(row.time).reshape(len(STATES), -1, group).mean(axis=2)
        shares[[BLOCKED, DOWN]] = np.where(shares > 0, np.maximum(shares, _LEAST_SHARE), 0)[[BLOCKED, DOWN]]
        tops = y + 0.4 - 0.8 * np.cumsum(shares, axis=0) / np.maximum(shares.sum(axis=0), 1)
        if shares[OFF].any():
            axes.stairs(tops[OFF], edges[::group], baseline=tops[IDLE], fill=True, **_OFF_DUTY)
        for state in (DOWN, BLOCKED, SERVING):
            if shares[state].any():
                axes.stairs(
                    tops[state], edges[::group], baseline=y + 0.4, fill=True, color=STATE_COLOURS[state]
                )
    most = 24 if figure.get_figwidth() > _NARROW else 12
    axes.set_yticks(
        range(len(rows)), [f"{short_name(name, most)} #{number}" for name, number in rows], parse_math=False
    )
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if servers.end > servers.start:
        axes.set_xlim(servers.start, servers.end)
    axes.xaxis.set_major_locator(_ticks(int(0.8 * figure.get_figwidth())))
    axes.set_xlabel("time" if exact else "time (height: share of each interval)")
    axes.set_ylabel("server (not all are shown)" if servers.partial else "server")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    patches = [Patch(color=colour) for colour in STATE_COLOURS] + [Patch(**_OFF_DUTY)] * servers.has_shifts
    add_legend(figure, patches, STATES[: len(patches)])


def waits(figure: Figure, histograms: Mapping[str, Mapping[str, Any]], place: str) -> None:
    set_height(figure, 5.5 if figure.get_figwidth() > _NARROW else 3.4)
    axes = tidy(figure.add_subplot())
    # The widths are powers of two, so every histogram fits the bins of the widest.
    width = max((h["width"] for h in histograms.values() if len(h["counts"]) > 1), default=1.0)
    bars = []
    for index, histogram in enumerate(histograms.values()):
        bins = (np.arange(len(histogram["counts"])) * (histogram["width"] / width)).astype(np.intp)
        counts = np.bincount(bins, histogram["counts"], 1)
        lefts = (np.arange(len(counts)) + index / len(histograms)) * width
        look: dict[str, Any] = {
            "color": line_colour(index),
            "ec": "white",
            "lw": 0.5 * (len(histograms) == 1),
        }
        bars.append(axes.bar(lefts, counts, width / len(histograms), align="edge", **look))
    if not any(histogram["counts"] for histogram in histograms.values()):
        axes.text(0.5, 0.5, "no job started", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1)
    elif all(len(histogram["counts"]) <= 1 for histogram in histograms.values()):
        axes.text(0.55, 0.5, "every wait was 0", ha="center", transform=axes.transAxes)
    axes.set_xlim(0, max(axes.get_xlim()[1], 10 * width))
    axes.set_xlabel(f"wait at {short_name(place)} (bins of {width:.3g})", parse_math=False)
    axes.set_ylabel("jobs")
    axes.yaxis.set_major_locator(_ticks(6, integer=True))
    axes.xaxis.set_major_locator(_ticks(int(figure.get_figwidth()) + 1))
    axes.grid(axis="y", color="#e4e8ec")
    if len(histograms) > 1:
        add_legend(figure, bars, [short_name(label) for label in histograms])


def work(figure: Figure, costs: Mapping[str, Mapping[str, int]]) -> None:
    """The kinds of work differ by orders of magnitude, so each has a scale of its own."""
    measures = list(dict.fromkeys(measure for cost in costs.values() for measure in cost))
    largest = np.array([max(1, *(cost.get(measure, 0) for cost in costs.values())) for measure in measures])
    set_height(figure, 1.1 + 0.14 * len(measures) * (len(costs) + 0.5))
    axes = tidy(figure.add_subplot())
    height, bars = 0.8 / len(costs), []
    for index, cost in enumerate(costs.values()):
        counts = [cost.get(measure, 0) for measure in measures]
        places = np.arange(len(measures)) + (index - (len(costs) - 1) / 2) * height
        bars.append(axes.barh(places, 100 * np.array(counts) / largest, height, color=line_colour(index)))
        axes.bar_label(
            bars[-1], [f"{cost[m]:,}" if m in cost else "" for m in measures], padding=3, size="small"
        )
    axes.set_yticks(range(len(measures)), ["\n".join(m.rsplit("_", 1)).replace("_", " ") for m in measures])
    axes.set_ylim(len(measures) - 0.5, -0.5)
    axes.set_xticks([0, 50, 100])
    axes.set_xlim(0, 100 + 14 * len(f"{largest.max():,}") / (figure.get_figwidth() - 2))
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("count, % of the largest of its kind")
    axes.set_ylabel("kind of work")
    add_legend(figure, bars, [short_name(label) for label in costs])
