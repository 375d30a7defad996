"""Draws the plots on matplotlib figures, from data that `series` has gathered or from a run's statistics.

There is one function for each plot: `step_lines`, `gantt`, `waits` and `work`. Each keeps the width of the
figure that it is given, lays the plot out for that width, and sets the height. Both `worldviews.plots` and
the report call them. The helpers at the top are shared with the other plots of this package.

`series` divides the plotted time into `BINS` equal bins. A short run is drawn exactly. A long run is drawn by
*intervals*, each of which joins a few bins. Either way, a curve is drawn from its `Outline`, a step line that
has the height `heights[n]` from `edges[n]` to `edges[n + 1]`.

Sizes of figures are in inches, and widths of lines in points. A user's name is always set with
`parse_math=False`, since matplotlib would otherwise take a dollar sign in it for the start of a formula.
"""

import math
import re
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
from worldviews.views.diagrams.words import shortened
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
    Span,
)

# For colour-blind readers: Okabe and Ito's palette for kernels, and Paul Tol's high-contrast one for states.
KERNEL_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_STATE_COLOURS = {SERVING: "#004488", BLOCKED: "#DDAA33", DOWN: "#BB5566", IDLE: "#E4E8EC"}
_OFF_DUTY: dict[str, Any] = {"facecolor": "white", "edgecolor": "#a3adb8", "hatch": "////", "linewidth": 0}
_GRID_COLOUR = "#e4e8ec"
_LINE_STYLES: tuple[Any, ...] = ("-", "-", "-", (0, (3, 1.5)))  # The fourth line is dashed.
_WIDEST_PHONE_FIGURE = 5.5  # A figure up to this width is laid out for a phone.

_TEXT_LINE_INCHES = 0.18  # the height of a line of text
# This many letters fit for each inch of a figure's width. An axis or a panel is narrower than the figure.
_LETTERS_PER_INCH = 12.5
_LETTERS_PER_INCH_OF_AXIS = 10
_LETTERS_PER_INCH_OF_PANEL = 8
_LETTERS_FOR_HANDLE = 4  # the room that a legend's sample of a line takes beside its label

_THINNEST_LINE = 1.2
# The lines of several runs are drawn on top of one another, each this much thinner than the one beneath. A
# curve that changes very often is called dense, and gets the smaller step.
_SPARSE_WIDTH_STEP = 1.7
_DENSE_WIDTH_STEP = 0.3

_BAR_HEIGHT = 0.8  # as a fraction of the distance between two rows
_FEW_SERVERS = 8  # Up to this many servers get taller rows and finer intervals.
_MOST_EXACT_SPANS = _FEW_SERVERS * BINS  # A Gantt chart with more changes of state is drawn by intervals.
_BORDERED_SERVICES_PER_INCH = 12  # Services that lie closer than this get no white borders between them.
# However short a blocking or a breakdown is, it gets this share of its interval, so that it can be seen.
_LEAST_SHARE = 0.12
_JOBS_WAITING = "jobs waiting"

Colours = Mapping[str, str]  # the colour of each run, keyed by its label


def wrapped_name(name: str, line_length: int) -> str:
    """Return a user's name for something, made safe for an SVG image and broken into lines.

    A line ends after a space, a hyphen or an underscore, unless a single word is too long for it.
    """
    name = replace_control_chars(shortened(name))
    name = name.replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")  # XML forbids these two as well.
    line_length = max(line_length, 1)
    lines = [""]
    for word in re.split(r"(?<=[ _-])", name):  # Each word keeps the separator that follows it.
        if lines[-1] and len((lines[-1] + word).rstrip()) > line_length:
            lines.append("")
        lines[-1] += word
    return "\n".join(textwrap.fill(line, line_length) for line in lines)


def _extra_height(texts: Iterable[str]) -> float:
    """Return how many inches taller than a single line the tallest of `texts` is."""
    return _TEXT_LINE_INCHES * max((text.count("\n") for text in texts), default=0)


def line_colour(index: int) -> str:
    return KERNEL_COLOURS[index % len(KERNEL_COLOURS)]


def _colours_in_order(labels: Iterable[str]) -> Colours:
    return {label: line_colour(index) for index, label in enumerate(labels)}


def remove_top_and_right_border(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)  # Grid lines go behind the data.
    return axes


def add_legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend above the panels, in as many columns as fit. The figure grows if labels must wrap."""
    letters_across = int(_LETTERS_PER_INCH * figure.get_figwidth())
    letters_per_column = max(map(len, labels)) + _LETTERS_FOR_HANDLE
    # Three columns are not tried, since they would leave the fourth kernel alone in a second row.
    fitting = [count for count in (2, 4, 5) if count * letters_per_column <= letters_across]
    columns = max(fitting, default=1)
    line_length = letters_across - 2 * _LETTERS_FOR_HANDLE  # This leaves a margin as well.
    wrapped_labels = [wrapped_name(label, line_length) for label in labels]
    set_height(figure, figure.get_figheight() + sum(_extra_height([label]) for label in wrapped_labels))
    legend = figure.legend(
        handles,
        wrapped_labels,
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
    figure.set_layout_engine("constrained")  # matplotlib then makes room for the labels and the legend.


def set_wrapped_xlabel(figure: Figure, axes: Axes, label: str) -> None:
    """Label the x axis with a text that has a user's name in it, and so may need several lines."""
    line_length = int(_LETTERS_PER_INCH_OF_AXIS * figure.get_figwidth())
    axes.set_xlabel(wrapped_name(label, line_length), parse_math=False)


def given_or_new_figure(figure: Figure | None) -> Figure:
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=(8, 4))


def _is_wide(figure: Figure) -> bool:
    return figure.get_figwidth() > _WIDEST_PHONE_FIGURE


def _round_ticks(most: int, *, integer: bool = False) -> MaxNLocator:
    """Return a locator that cuts an axis into at most `most` parts, at round numbers."""
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=integer)


class _Line(NamedTuple):
    """One entry of the legend, with its outline in each panel."""

    colour: str
    outlines: list[Outline]


def step_lines(
    figure: Figure, runs: Mapping[str, QueueCurves], what: str = _JOBS_WAITING, colours: Colours | None = None
) -> None:
    """Draw queue lengths or other levels over time, with a panel for each curve and a line for each run.

    `runs` is keyed by the labels for the legend. `what` is the label of the vertical axis.
    """
    first_run = next(iter(runs.values()))
    titles = list(first_run.curves)
    columns = _panel_columns(figure, len(titles))
    rows = math.ceil(len(titles) / columns)
    letters_per_line = int(_LETTERS_PER_INCH_OF_PANEL * figure.get_figwidth() / columns)
    wrapped_titles = [wrapped_name(title, letters_per_line) for title in titles]
    height = 3.3 if rows == 1 else 0.9 + 1.25 * rows  # The 0.9 is for the legend and the time axis.
    set_height(figure, height + rows * _extra_height(wrapped_titles))

    # The more room a panel has, the more intervals it can show.
    intervals_across_figure = BINS // (2 if _is_wide(figure) else 4)
    intervals = intervals_across_figure // columns  # in one panel
    if colours is None:
        colours = _colours_in_order(runs)

    lines = {}
    every_outline = []
    for label, run in runs.items():
        outlines = [run.curves[title].outline(intervals) for title in titles]
        lines[label] = _Line(colours[label], outlines)
        every_outline += outlines
    # Runs that agree have lines that coincide. To show them all, each is drawn thinner than the one beneath.
    # If the steps are dense, thick lines would blur, so identical lines are merged into one instead.
    is_dense = max(len(outline.heights) for outline in every_outline) > intervals // 4
    if is_dense:
        lines = _merge_identical(lines)
    width_step = _DENSE_WIDTH_STEP if is_dense else _SPARSE_WIDTH_STEP

    for panel, title in enumerate(wrapped_titles):
        axes = remove_top_and_right_border(figure.add_subplot(rows, columns, panel + 1))
        handles = _draw_nested_lines(axes, list(lines.values()), panel, width_step)
        outlines = [line.outlines[panel] for line in lines.values()]
        _set_limits(axes, outlines)
        if what == _JOBS_WAITING and not any(outline.heights.any() for outline in outlines):
            axes.text(0.5, 0.45, "no job waits", ha="center", transform=axes.transAxes)
        axes.yaxis.set_major_locator(_round_ticks(6 if rows == 1 else 3, integer=True))
        axes.xaxis.set_major_locator(_round_ticks(_most_time_ticks(figure, columns)))
        axes.grid(axis="y", color=_GRID_COLOUR)
        axes.set_title(title, loc="left", y=1, pad=3, parse_math=False, fontsize="medium")
        is_lowest_in_column = panel + columns >= len(titles)
        axes.tick_params(labelbottom=is_lowest_in_column)

    if any(outline.thinned for outline in every_outline):  # Some curve had too many steps to draw each.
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


def _most_time_ticks(figure: Figure, columns: int) -> int:
    if columns > 1:
        return 3
    return 10 if _is_wide(figure) else 4


def _merge_identical(lines: Mapping[str, _Line]) -> dict[str, _Line]:
    """Keep only the first of any lines that coincide, with a label such as "event = process"."""
    labels_by_shape: dict[bytes, list[str]] = {}
    for label, line in lines.items():
        # Arrays cannot be keys of a dict, but their bytes can.
        shape = b"".join(outline.edges.tobytes() + outline.heights.tobytes() for outline in line.outlines)
        labels_by_shape.setdefault(shape, []).append(label)
    return {" = ".join(labels): lines[labels[0]] for labels in labels_by_shape.values()}


def _draw_nested_lines(axes: Axes, lines: list[_Line], panel: int, width_step: float) -> list[Line2D]:
    """Draw one panel's lines, each thinner by `width_step` than the last, and return them for the legend."""
    handles = []
    for order, line in enumerate(lines):
        outline = line.outlines[panel]
        heights = np.append(outline.heights, outline.heights[-1])  # matplotlib wants one for each edge
        lines_on_top = len(lines) - 1 - order
        if order == 0:  # Only the area under the first line is shaded.
            axes.fill_between(outline.edges, heights, step="post", color=line.colour, alpha=0.12, linewidth=0)
        handles += axes.step(
            outline.edges,
            heights,
            where="post",
            solid_joinstyle="miter",
            color=line.colour,
            linewidth=_THINNEST_LINE + width_step * lines_on_top,
            linestyle=_LINE_STYLES[order % len(_LINE_STYLES)],
        )
    return handles


def _set_limits(axes: Axes, outlines: list[Outline]) -> None:
    start = outlines[0].edges[0]
    end = max(outline.edges[-1] for outline in outlines)
    if end > start:
        axes.set_xlim(start, end)
    top = max(outline.heights.max() for outline in outlines)
    if top == 0:
        top = 1
    axes.set_ylim(-0.04 * top, 1.08 * top)  # The margins keep a thick line clear of the border.


def gantt(figure: Figure, servers: ServerRows) -> None:
    """Draw a bar for each server, coloured by what the server is doing at each time.

    A *span* is a stretch of time that a server spends in one state. If the spans are few, each is drawn.
    Otherwise the height of the bar is divided, in each interval, by the share of time in each state.
    """
    rows = servers.rows()
    few_servers = len(rows) <= _FEW_SERVERS
    line_length = 24 if _is_wide(figure) else 12
    labels = [f"{wrapped_name(name, line_length)} #{number}" for name, number in rows]
    row_inches = max(0.4 if few_servers else 0.2, _TEXT_LINE_INCHES + _extra_height(labels))
    set_height(figure, 1.3 + row_inches * len(rows))  # The 1.3 is for the legend and the time axis.
    axes = remove_top_and_right_border(figure.add_subplot())
    # A row's `spans` is None if there were too many to keep.
    kept_spans = [row.spans for row in rows.values() if row.spans is not None]
    is_exact = len(kept_spans) == len(rows) and sum(map(len, kept_spans)) <= _MOST_EXACT_SPANS

    # Each bar is idle from end to end, and the other states are drawn over that.
    length = servers.end - servers.start
    axes.barh(range(len(rows)), length, _BAR_HEIGHT, servers.start, color=_STATE_COLOURS[IDLE])
    if is_exact:
        for y, spans in enumerate(kept_spans):
            _draw_spans(axes, y, spans, most_bordered=_BORDERED_SERVICES_PER_INCH * figure.get_figwidth())
    else:
        bins_per_interval = 2 if few_servers else 4
        edges = np.linspace(servers.start, servers.end, BINS + 1)[::bins_per_interval]
        for y, row in enumerate(rows.values()):
            _draw_shares(axes, y, row, edges)

    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)  # The y axis points down, so that the first server is on top.
    if length > 0:
        axes.set_xlim(servers.start, servers.end)
    ticks_per_inch = 0.8
    axes.xaxis.set_major_locator(_round_ticks(int(ticks_per_inch * figure.get_figwidth())))
    axes.set_xlabel("time" if is_exact else "time (height: share of each interval)")
    axes.set_ylabel("server (not all are shown)" if servers.partial else "server")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    patches = {STATES[state]: Patch(color=colour) for state, colour in _STATE_COLOURS.items()}
    if servers.has_shifts:
        patches[STATES[OFF]] = Patch(**_OFF_DUTY)
    add_legend(figure, list(patches.values()), list(patches))


def _draw_spans(axes: Axes, y: int, spans: list[Span], most_bordered: float) -> None:
    """Draw the spans of the server in row `y`. If under `most_bordered`, its services get borders."""

    def starts_and_lengths(state: int) -> list[tuple[float, float]]:
        return [(span.since, span.until - span.since) for span in spans if span.state == state]

    band = (y - _BAR_HEIGHT / 2, _BAR_HEIGHT)
    services = starts_and_lengths(SERVING)
    colour = _STATE_COLOURS[SERVING]
    if len(services) < most_bordered:  # White borders tell one job from the next.
        axes.broken_barh(services, band, facecolor=colour, edgecolor="white", linewidth=0.6)
    else:
        axes.broken_barh(services, band, facecolor=colour, edgecolor=colour, linewidth=0)
    for state in (BLOCKED, DOWN):  # A border in its own colour keeps a very short span visible.
        colour = _STATE_COLOURS[state]
        axes.broken_barh(starts_and_lengths(state), band, facecolor=colour, edgecolor=colour, linewidth=0.6)
    if off_duty := starts_and_lengths(OFF):
        axes.broken_barh(off_duty, band, **_OFF_DUTY)


def _draw_shares(axes: Axes, y: int, row: ServerRow, edges: Floats) -> None:
    """Draw the server in row `y` by its shares of the intervals between `edges`.

    In each interval the states are stacked from the foot of the bar: serving, blocked, down, idle, off duty.
    """
    intervals = len(edges) - 1
    bin_shares = np.array(row.shares).reshape(len(STATES), intervals, -1)  # by state, interval and bin
    shares = bin_shares.mean(axis=2)  # by state and interval
    for state in (BLOCKED, DOWN):
        occurs = shares[state] > 0
        shares[state, occurs] = np.maximum(shares[state, occurs], _LEAST_SHARE)
    # Where a share was enlarged just now, the total exceeds 1, and the stack is scaled down to fit the bar.
    totals = np.maximum(shares.sum(axis=0), 1)
    stacked_heights = _BAR_HEIGHT * np.cumsum(shares, axis=0) / totals
    foot = y + _BAR_HEIGHT / 2  # The y axis points down, so the foot has the largest y.
    tops = foot - stacked_heights
    if shares[OFF].any():
        axes.stairs(tops[OFF], edges, baseline=tops[IDLE], fill=True, **_OFF_DUTY)
    # Each state is filled from its top down to the foot, and the next then covers the lower part of it.
    for state in (DOWN, BLOCKED, SERVING):
        if shares[state].any():
            axes.stairs(tops[state], edges, baseline=foot, fill=True, color=_STATE_COLOURS[state])


def waits(
    figure: Figure, histograms: Mapping[str, Mapping[str, Any]], place: str, colours: Colours | None = None
) -> None:
    """Draw a histogram of the waits at `place`. The bars of several runs stand side by side in each bin.

    `histograms` is keyed by the labels of the runs. Each has the `width` of its bins and their `counts`, from
    0 up. It has no bin if no job started, and a single bin if every wait was 0.
    """
    set_height(figure, 5.5 if _is_wide(figure) else 3.4)
    axes = remove_top_and_right_border(figure.add_subplot())
    if colours is None:
        colours = _colours_in_order(histograms)
    # All runs use the widest of their bins. Widths are powers of two, so narrower bins fit exactly.
    widths = [histogram["width"] for histogram in histograms.values() if len(histogram["counts"]) > 1]
    width = max(widths, default=1.0)
    bars = []
    for index, (label, histogram) in enumerate(histograms.items()):
        counts = _counts_in_bins_of(width, histogram)
        offset_in_bin = index / len(histograms)
        lefts = (np.arange(len(counts)) + offset_in_bin) * width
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
    axes.set_xlim(0, max(right, 10 * width))  # At least ten bins show, so that a lone bar is not vast.
    set_wrapped_xlabel(figure, axes, f"wait at {place} (bins of {width:.3g})")
    axes.set_ylabel("jobs")
    axes.yaxis.set_major_locator(_round_ticks(6, integer=True))
    axes.xaxis.set_major_locator(_round_ticks(int(figure.get_figwidth()) + 1))
    axes.grid(axis="y", color=_GRID_COLOUR)
    if len(histograms) > 1:
        add_legend(figure, bars, list(histograms))


def _counts_in_bins_of(width: float, histogram: Mapping[str, Any]) -> np.ndarray:
    """Return the counts of `histogram`, added up into bins of `width`, which may be wider than its own."""
    own_bins = np.arange(len(histogram["counts"]))
    width_ratio = histogram["width"] / width
    wide_bin_of_each = (own_bins * width_ratio).astype(np.intp)  # This rounds down.
    return np.bincount(wide_bin_of_each, weights=histogram["counts"], minlength=1)


def work(figure: Figure, costs: Mapping[str, Mapping[str, int]], colours: Colours | None = None) -> None:
    """Draw a group of bars for each kind of work, such as tests of conditions, with a bar for each run.

    `costs[label][kind]` is a count. The kinds differ by orders of magnitude, so each bar is drawn as a
    percentage of the largest count of its kind, and is labelled with the count itself.
    """
    if colours is None:
        colours = _colours_in_order(costs)
    largest: dict[str, int] = {}  # by the kind of work
    for cost in costs.values():
        for kind, count in cost.items():
            largest[kind] = max(largest.get(kind, 1), count)
    bars_per_group = len(costs) + 0.5  # Half a bar is for the gap between groups.
    inches_per_bar = 0.14
    label_inches = 2.5 * _TEXT_LINE_INCHES  # A group's label has two lines, and half a line is for the gap.
    inches_per_group = max(inches_per_bar * bars_per_group, label_inches)
    set_height(figure, 1.1 + inches_per_group * len(largest))
    axes = remove_top_and_right_border(figure.add_subplot())
    height = _BAR_HEIGHT / len(costs)
    bars = []
    for index, (label, cost) in enumerate(costs.items()):
        bars_from_middle = index - (len(costs) - 1) / 2
        places = np.arange(len(largest)) + bars_from_middle * height
        percentages = [100 * cost.get(kind, 0) / most for kind, most in largest.items()]
        bar = axes.barh(places, percentages, height, color=colours[label])
        counts = [f"{cost[kind]:,}" if kind in cost else "" for kind in largest]
        axes.bar_label(bar, counts, padding=3, size="small")
        bars.append(bar)
    axes.set_yticks(range(len(largest)), [_on_two_lines(kind) for kind in largest])
    axes.set_ylim(len(largest) - 0.5, -0.5)
    axes.set_xticks([0, 50, 100])
    # The axis goes beyond 100% to make room for the counts. Each character is allowed 0.14 inches, which is
    # 14% of an inch. The labels on the left take about two inches of the figure.
    most_characters = len(f"{max(largest.values()):,}")
    axis_inches = figure.get_figwidth() - 2
    room_for_counts = 14 * most_characters / axis_inches  # as a percentage of the axis
    axes.set_xlim(0, 100 + room_for_counts)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("count, % of the largest of its kind")
    axes.set_ylabel("kind of work")
    add_legend(figure, bars, list(costs))


def _on_two_lines(key: str) -> str:
    """Return a key such as `a_b_c` as words, with the last word on a line of its own."""
    return "\n".join(key.rsplit("_", 1)).replace("_", " ")
