"""Plots how a model's statistics change through a run, such as the mean wait in each hour of a day.

A model with the key `every` has its run cut into *periods* of that length. A `Periods` object holds the
`edges` of the periods and, for each statistic, an estimate in each period. A statistic is found by its
*path*, such as "stations.desk.mean_wait", whose last part is called its *key* here.

`plot_periods` draws a panel for each key, and a line for each station. It can also compare several *variants*
of a model, and then draws a line for each station of each variant.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from worldviews.errors import bad_value, key_path, spelling_hint
from worldviews.stats.estimates import percent, split_path
from worldviews.stats.periods import Periods
from worldviews.support.tables import format_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_LINES = 7  # as many as there are colours
_TITLES = {"arrived": "arrivals", "mean_busy": "jobs in service"}  # Other panels are titled by their keys.
_NOT_PLOTTED = ("waits", "offered")  # These counts of jobs are kept only to weight the other statistics.
_MOST_EDGES_WITH_TICKS = 100  # With more edges than this, matplotlib chooses where the ticks go.


class _Line(NamedTuple):
    """One station of one variant, which has a line in every panel."""

    periods: Periods
    station: str

    def path(self, key: str) -> str:
        return f"{key_path(('stations', self.station))}.{key}"

    def values(self, key: str, part: str = "mean") -> np.ndarray:
        """Return a statistic's `mean` in each period, or the `low` or `high` end of its interval.

        A period in which the statistic has no value gives NaN.
        """
        estimates = self.periods.estimates.get(self.path(key), ())
        return np.array([getattr(estimate, part) for estimate in estimates], float)


def plot_periods(
    periods: Periods | Mapping[str, Periods],
    *,
    stations: Iterable[str] | str | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Arrivals, waits, queue and utilization in each period, with their intervals as bands.

    Pass `result.periods`, from a model that has the key `every`. To compare variants, such as those of a
    sweep, pass a dict of their `periods` by name. Without `stations`, the stations with the longest queues
    are drawn: as many as fit in seven lines to a panel, and at least one.
    """
    from worldviews.views.plots import drawing

    # A single `Periods` is treated as one variant without a name.
    variants = dict(periods) if isinstance(periods, Mapping) else {"": periods}
    if not variants or not all(isinstance(variant, Periods) for variant in variants.values()):
        problem = 'must be the periods of a result whose model has the key "every"'
        raise bad_value(repr(periods), problem, "periods")
    first = next(iter(variants.values()))
    if stations is None:
        names = _longest_queues(first, max(_MOST_LINES // len(variants), 1))
    else:
        names = _checked_stations(first, stations)
    lines = _lines_by_label(variants, names)
    keys = _keys_to_plot(list(lines.values()))

    figure = drawing.given_or_new_figure(figure)
    drawing.set_height(figure, 0.9 + 1.3 * len(keys))  # in inches
    panels = figure.subplots(len(keys), sharex=True)
    for axes, key in zip(panels, keys, strict=True):
        handles = [
            _draw_line(axes, line, key, drawing.line_colour(index))
            for index, line in enumerate(lines.values())
        ]
        drawing.remove_top_and_right_border(axes)
        axes.set_title(_TITLES.get(key, key.replace("_", " ")), loc="left", fontsize="medium")
        is_share = key == "utilization" or "within" in key  # as in "wait_within_5", a service level
        axes.set_ylim(0, 1.05 if is_share else None)
        axes.margins(x=0)
        axes.grid(axis="y", alpha=0.3)
    if len(first.edges) <= _MOST_EDGES_WITH_TICKS:
        # The ticks stand where periods start, and there is about one to an inch.
        most_ticks = int(figure.get_figwidth() + 1)
        periods_per_tick = len(first.edges) // most_ticks + 1
        period_starts = first.edges[:-1]
        panels[-1].set_xticks(period_starts[::periods_per_tick])
    panels[-1].set_xlabel(_time_label(first, len(names)))
    # A line has the same colour in every panel, so the last panel's `handles` serve for the legend.
    drawing.add_legend(figure, handles, list(lines))
    return figure


def _longest_queues(periods: Periods, most: int) -> list[str]:
    """Return up to `most` stations, those whose mean queues peak highest, in the order of the model."""
    peaks = {name: _Line(periods, name).values("mean_queue").max(initial=0) for name in periods.stations}
    longest = sorted(peaks, key=lambda name: -peaks[name])[:most]
    return [name for name in periods.stations if name in longest]


def _checked_stations(periods: Periods, stations: Iterable[str] | str) -> list[str]:
    names = [stations] if isinstance(stations, str) else list(stations)
    if not names:
        names = [""]  # No station has this name, so an empty list gets the error below.
    for name in names:
        if name not in periods.stations:
            raise bad_value(
                name, f"there is no such station; {spelling_hint(name, periods.stations)}", "stations"
            )
    return names


def _lines_by_label(variants: Mapping[str, Periods], stations: list[str]) -> dict[str, _Line]:
    """The lines by their labels, which name the variant, the station or both."""
    lines = {}
    for variant, periods in variants.items():
        for station in stations:
            if station not in periods.stations:
                continue
            if not variant:
                label = station
            elif len(stations) == 1:
                label = variant
            else:
                label = f"{variant}, {station}"
            lines[label] = _Line(periods, station)
    return lines


def _keys_to_plot(lines: list[_Line]) -> list[str]:
    """Return the keys that get a panel, which are those that every line has.

    Lines can differ, because a service level, for example, may be measured at some stations only.
    """
    first = lines[0]
    keys = []
    for path in first.periods.estimates:
        _, key = split_path(path)
        is_of_first_station = path == first.path(key)
        if not is_of_first_station or key in _NOT_PLOTTED:
            continue
        if all(line.path(key) in line.periods.estimates for line in lines):
            keys.append(key)
    # Utilization and the mean of busy servers say the same, so only one is plotted. Utilization is
    # preferred, but a station with unlimited servers has none.
    has_utilization = any(np.isfinite(line.values("utilization")).any() for line in lines)
    keys.remove("mean_busy" if has_utilization else "utilization")
    return keys


def _draw_line(axes: "Axes", line: _Line, key: str, colour: str) -> "Line2D":
    # Each value is drawn twice, at the start and at the end of its period. For example, the values a and b
    # with the edges 0, 1 and 2 become a, a, b, b at the times 0, 1, 1, 2.
    mean = np.repeat(line.values(key, "mean"), 2)
    low = np.repeat(line.values(key, "low"), 2)
    high = np.repeat(line.values(key, "high"), 2)
    times = np.repeat(line.periods.edges, 2)[1 : len(mean) + 1]
    axes.fill_between(times, low, high, color=colour, alpha=0.13, linewidth=0)
    (drawn,) = axes.plot(times, mean, color=colour, linewidth=1.5)
    return drawn


def _time_label(periods: Periods, stations_shown: int) -> str:
    """Return a label such as "time (20 replications, with 95% intervals; 7 of 9 stations)"."""
    about = "one run"
    if periods.count > 1:
        about = f"{format_count(periods.count, 'replication')}, with {percent(periods.confidence)} intervals"
    if stations_shown < len(periods.stations):
        about += f"; {stations_shown} of {len(periods.stations)} stations"
    return f"time ({about})"
