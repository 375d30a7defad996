"""Draws on matplotlib figures. Every name is set with `parse_math=False`, so a dollar sign stays one."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from worldviews.support.tables import replace_control_chars
from worldviews.views.plots.series import (
    BINS,
    BLOCKED,
    DOWN,
    IDLE,
    OFF,
    SERVING,
    STATES,
    Floats,
    Outline,
    QueueCurves,
    ServerRow,
    ServerRows,
    Spell,
)

# For colour-blind readers: Okabe and Ito's palette for kernels, and Paul Tol's high-contrast one for states.
KERNEL_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_STATE_COLOURS = {SERVING: "#004488", BLOCKED: "#DDAA33", DOWN: "#BB5566", IDLE: "#E4E8EC"}
_OFF_DUTY: dict[str, Any] = {"facecolor": "white", "edgecolor": "#a3adb8", "hatch": "////", "linewidth": 0}
_GRID_COLOUR = "#e4e8ec"
_LINE_STYLES: tuple[Any, ...] = ("-", "-", "-", (0, (3, 1.5)))
_NARROW = 5.5  # A figure of at most this many inches is laid out for a phone.
_LETTERS_PER_INCH = 12.5
_BAR_HEIGHT = 0.8  # of the distance between two rows
_FEW_SERVERS = 8
_LEAST_SHARE = 0.12  # of a row, for a bin in which a server was blocked or down at all
_JOBS_WAITING = "jobs waiting"

Colours = Mapping[str, str]  # by the label of a run


def short_name(text: str, most: int = 24) -> str:
    """A name that is safe in an SVG image, and at most `most` letters long."""
    text = replace_control_chars(text).replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")
    return text if len(text) <= most else text[: most - 1] + "…"


def line_colour(index: int) -> str:
    return KERNEL_COLOURS[index % len(KERNEL_COLOURS)]


def _colours_in_order(labels: Iterable[str]) -> Colours:
    return {label: line_colour(index) for index, label in enumerate(labels)}


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    return axes


def add_legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend above the panels, in as many columns as fit."""
    letters_across = int(_LETTERS_PER_INCH * figure.get_figwidth())
    letters_per_column = max(map(len, labels)) + 4  # the handle takes four
    fitting = [count for count in (2, 4, 5) if count * letters_per_column <= letters_across]
    columns = max(fitting, default=1)
    legend = figure.legend(
        handles,
        [textwrap.fill(label, letters_across - 8) for label in labels],
        loc="outside upper right",
        ncols=columns,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.5,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def set_height(figure: Figure, height: float) -> None:
    figure.set_figheight(height)
    figure.set_layout_engine("constrained")


def given_or_new(figure: Figure | None) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=(8, 4))


def _is_wide(figure: Figure) -> bool:
    return figure.get_figwidth() > _NARROW


def _ticks(most: int, *, integer: bool = False) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=integer)


class _Line(NamedTuple):
    """What one entry of the legend stands for: an outline in each panel."""

    colour: str
    outlines: list[Outline]


def queue_length(
    figure: Figure, runs: Mapping[str, QueueCurves], what: str = _JOBS_WAITING, colours: Colours | None = None
) -> None:
    """A panel for each curve of the runs, with a line for each run. `what` names the vertical axis."""
    titles = list(next(iter(runs.values())).curves)
    columns = _panel_columns(figure, len(titles))
    rows = math.ceil(len(titles) / columns)
    set_height(figure, 3.3 if rows == 1 else 0.9 + 1.25 * rows)
    bins_across = BINS // (2 if _is_wide(figure) else 4)
    bins = bins_across // columns  # of one panel
    if colours is None:
        colours = _colours_in_order(runs)

    lines = {}
    every_outline = []
    for label, run in runs.items():
        outlines = [run.curves[title].outline(bins) for title in titles]
        lines[label] = _Line(colours[label], outlines)
        every_outline += outlines
    # Nested lines show agreement at a glance, but where the steps are dense they would only blur.
    dense = max(len(outline.high) for outline in every_outline) > bins // 4
    lines = _merged(lines) if dense else {short_name(label): line for label, line in lines.items()}

    for panel, title in enumerate(titles):
        axes = tidy(figure.add_subplot(rows, columns, panel + 1))
        handles = _draw_nested_lines(axes, list(lines.values()), panel, width_step=0.3 if dense else 1.7)
        outlines = [line.outlines[panel] for line in lines.values()]
        _set_limits(axes, outlines)
        if what == _JOBS_WAITING and not any(outline.high.any() for outline in outlines):
            axes.text(0.5, 0.45, "no job waits", ha="center", transform=axes.transAxes)
        axes.yaxis.set_major_locator(_ticks(6 if rows == 1 else 3, integer=True))
        axes.xaxis.set_major_locator(_ticks(_time_ticks(figure, columns)))
        axes.grid(axis="y", color=_GRID_COLOUR)
        shortened = short_name(title, int(8 * figure.get_figwidth() / columns))
        axes.set_title(shortened, loc="left", y=1, pad=3, parse_math=False, fontsize="medium")
        axes.tick_params(labelbottom=panel + columns >= len(titles))  # only where no panel lies below
    if any(outline.thinned for outline in every_outline):
        what += " (peak of each interval)"
    figure.supxlabel("time", fontsize="medium")
    figure.supylabel(what, fontsize="medium")
    add_legend(figure, handles, list(lines))


def _panel_columns(figure: Figure, panels: int) -> int:
    if not _is_wide(figure):
        return 1 if panels <= 6 else 2
    if panels <= 3:
        return 1
    return 2 if panels <= 8 else 4


def _time_ticks(figure: Figure, columns: int) -> int:
    if columns > 1:
        return 3
    return 10 if _is_wide(figure) else 4


def _merged(lines: Mapping[str, _Line]) -> dict[str, _Line]:
    """Lines that coincide become the first of them, under all their labels."""
    labels_by_shape: dict[bytes, list[str]] = {}
    for label, line in lines.items():
        shape = b"".join(outline.edges.tobytes() + outline.high.tobytes() for outline in line.outlines)
        labels_by_shape.setdefault(shape, []).append(label)
    return {" = ".join(map(short_name, labels)): lines[labels[0]] for labels in labels_by_shape.values()}


def _draw_nested_lines(axes: Axes, lines: list[_Line], panel: int, width_step: float) -> list[Line2D]:
    """Each line is thinner than the one before, so that all show where they coincide."""
    handles = []
    for order, line in enumerate(lines):
        outline = line.outlines[panel]
        heights = np.append(outline.high, outline.high[-1])
        if order == 0:
            axes.fill_between(outline.edges, heights, step="post", color=line.colour, alpha=0.12, linewidth=0)
        handles += axes.step(
            outline.edges,
            heights,
            where="post",
            solid_joinstyle="miter",
            color=line.colour,
            linewidth=1.2 + width_step * (len(lines) - 1 - order),
            linestyle=_LINE_STYLES[order % len(_LINE_STYLES)],
        )
    return handles


def _set_limits(axes: Axes, outlines: list[Outline]) -> None:
    start = outlines[0].edges[0]
    end = max(outline.edges[-1] for outline in outlines)
    if end > start:
        axes.set_xlim(start, end)
    top = max(outline.high.max() for outline in outlines)
    if top == 0:
        top = 1
    axes.set_ylim(-0.04 * top, 1.08 * top)


def gantt(figure: Figure, servers: ServerRows) -> None:
    """A bar for each server: its spells themselves if they are few, else its shares of each interval."""
    rows = servers.rows()
    few_servers = len(rows) <= _FEW_SERVERS
    set_height(figure, 1.3 + (0.4 if few_servers else 0.2) * len(rows))
    axes = tidy(figure.add_subplot())
    spells = [row.spells for row in rows.values() if row.spells is not None]
    exact = len(spells) == len(rows) and sum(map(len, spells)) <= _FEW_SERVERS * BINS

    # Each bar is idle from end to end, and the other states are drawn over that.
    length = servers.end - servers.start
    axes.barh(range(len(rows)), length, _BAR_HEIGHT, servers.start, color=_STATE_COLOURS[IDLE])
    if exact:
        for y, own in enumerate(spells):
            _draw_spells(axes, y, own, most_outlined=12 * figure.get_figwidth())
    else:
        bins_per_interval = 2 if few_servers else 4
        edges = np.linspace(servers.start, servers.end, BINS + 1)[::bins_per_interval]
        for y, row in enumerate(rows.values()):
            _draw_shares(axes, y, row, edges)

    longest_name = 24 if _is_wide(figure) else 12
    labels = [f"{short_name(name, longest_name)} #{number}" for name, number in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    if length > 0:
        axes.set_xlim(servers.start, servers.end)
    axes.xaxis.set_major_locator(_ticks(int(0.8 * figure.get_figwidth())))
    axes.set_xlabel("time" if exact else "time (height: share of each interval)")
    axes.set_ylabel("server (not all are shown)" if servers.partial else "server")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    patches = {STATES[state]: Patch(color=colour) for state, colour in _STATE_COLOURS.items()}
    if servers.has_shifts:
        patches[STATES[OFF]] = Patch(**_OFF_DUTY)
    add_legend(figure, list(patches.values()), list(patches))


def _draw_spells(axes: Axes, y: int, spells: list[Spell], most_outlined: float) -> None:
    def spans_of(state: int) -> list[tuple[float, float]]:
        return [(spell.since, spell.until - spell.since) for spell in spells if spell.state == state]

    band = (y - _BAR_HEIGHT / 2, _BAR_HEIGHT)
    services = spans_of(SERVING)
    colour = _STATE_COLOURS[SERVING]
    if len(services) < most_outlined:  # white edges tell one job from the next
        axes.broken_barh(services, band, facecolor=colour, edgecolor="white", linewidth=0.6)
    else:
        axes.broken_barh(services, band, facecolor=colour, edgecolor=colour, linewidth=0)
    for state in (BLOCKED, DOWN):  # an edge of its own colour keeps a brief spell visible
        colour = _STATE_COLOURS[state]
        axes.broken_barh(spans_of(state), band, facecolor=colour, edgecolor=colour, linewidth=0.6)
    if off_duty := spans_of(OFF):
        axes.broken_barh(off_duty, band, **_OFF_DUTY)


def _draw_shares(axes: Axes, y: int, row: ServerRow, edges: Floats) -> None:
    """Stack the shares of the states in each interval, from the foot of the bar."""
    # The row has a share for each state and bin. Those of the bins in one interval are averaged.
    shares = np.array(row.time).reshape(len(STATES), len(edges) - 1, -1).mean(axis=2)
    for state in (BLOCKED, DOWN):
        shares[state] = np.where(shares[state] > 0, np.maximum(shares[state], _LEAST_SHARE), 0)
    foot = y + _BAR_HEIGHT / 2  # the axis points down
    totals = np.maximum(shares.sum(axis=0), 1)  # these exceed 1 where a share has been raised
    tops = foot - _BAR_HEIGHT * np.cumsum(shares, axis=0) / totals
    if shares[OFF].any():
        axes.stairs(tops[OFF], edges, baseline=tops[IDLE], fill=True, **_OFF_DUTY)
    for state in (DOWN, BLOCKED, SERVING):  # each covers the lower part of the one before
        if shares[state].any():
            axes.stairs(tops[state], edges, baseline=foot, fill=True, color=_STATE_COLOURS[state])


def waits(
    figure: Figure, histograms: Mapping[str, Mapping[str, Any]], place: str, colours: Colours | None = None
) -> None:
    """The histograms of several runs, with their bars side by side in each bin."""
    set_height(figure, 5.5 if _is_wide(figure) else 3.4)
    axes = tidy(figure.add_subplot())
    if colours is None:
        colours = _colours_in_order(histograms)
    # The widths are powers of two, so every histogram fits the bins of the widest.
    widths = [histogram["width"] for histogram in histograms.values() if len(histogram["counts"]) > 1]
    width = max(widths, default=1.0)
    bars = []
    for index, (label, histogram) in enumerate(histograms.items()):
        counts = _counts_in_bins_of(width, histogram)
        lefts = (np.arange(len(counts)) + index / len(histograms)) * width
        bar = axes.bar(
            lefts,
            counts,
            width / len(histograms),
            align="edge",
            color=colours[label],
            edgecolor="white",
            linewidth=0.5 if len(histograms) == 1 else 0,
        )
        bars.append(bar)
    most_bins = max(len(histogram["counts"]) for histogram in histograms.values())
    if most_bins == 0:
        axes.text(0.5, 0.5, "no job started", ha="center", transform=axes.transAxes)
        axes.set_ylim(0, 1)
    elif most_bins == 1:
        axes.text(0.55, 0.5, "every wait was 0", ha="center", transform=axes.transAxes)
    _, right = axes.get_xlim()
    axes.set_xlim(0, max(right, 10 * width))
    axes.set_xlabel(f"wait at {short_name(place)} (bins of {width:.3g})", parse_math=False)
    axes.set_ylabel("jobs")
    axes.yaxis.set_major_locator(_ticks(6, integer=True))
    axes.xaxis.set_major_locator(_ticks(int(figure.get_figwidth()) + 1))
    axes.grid(axis="y", color=_GRID_COLOUR)
    if len(histograms) > 1:
        add_legend(figure, bars, [short_name(label) for label in histograms])


def _counts_in_bins_of(width: float, histogram: Mapping[str, Any]) -> np.ndarray:
    own_bins = np.arange(len(histogram["counts"]))
    wider_bins = (own_bins * (histogram["width"] / width)).astype(np.intp)
    return np.bincount(wider_bins, weights=histogram["counts"], minlength=1)


def work(figure: Figure, costs: Mapping[str, Mapping[str, int]], colours: Colours | None = None) -> None:
    """Each run's counts. The kinds of work differ by orders of magnitude, so each has its own scale."""
    if colours is None:
        colours = _colours_in_order(costs)
    largest: dict[str, int] = {}  # by the kind of work
    for cost in costs.values():
        for kind, count in cost.items():
            largest[kind] = max(largest.get(kind, 1), count)
    set_height(figure, 1.1 + 0.14 * len(largest) * (len(costs) + 0.5))
    axes = tidy(figure.add_subplot())
    height = _BAR_HEIGHT / len(costs)
    bars = []
    for index, (label, cost) in enumerate(costs.items()):
        places = np.arange(len(largest)) + (index - (len(costs) - 1) / 2) * height
        percentages = [100 * cost.get(kind, 0) / most for kind, most in largest.items()]
        bar = axes.barh(places, percentages, height, color=colours[label])
        counts = [f"{cost[kind]:,}" if kind in cost else "" for kind in largest]
        axes.bar_label(bar, counts, padding=3, size="small")
        bars.append(bar)
    axes.set_yticks(range(len(largest)), [_on_two_lines(kind) for kind in largest])
    axes.set_ylim(len(largest) - 0.5, -0.5)
    axes.set_xticks([0, 50, 100])
    room_for_counts = 14 * len(f"{max(largest.values()):,}") / (figure.get_figwidth() - 2)
    axes.set_xlim(0, 100 + room_for_counts)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("count, % of the largest of its kind")
    axes.set_ylabel("kind of work")
    add_legend(figure, bars, [short_name(label) for label in costs])


def _on_two_lines(key: str) -> str:
    """The words of a key, with the last on a line of its own."""
    return "\n".join(key.rsplit("_", 1)).replace("_", " ")
