"""The plot of a model's figures by period."""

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
_TITLES = {"arrived": "arrivals", "mean_busy": "jobs in service"}
_NOT_PLOTTED = ("waits", "offered")
_MOST_EDGES_WITH_TICKS = 100


class _Line(NamedTuple):
    """One station of one variant, which has a line in every panel."""

    periods: Periods
    station: str

    def path(self, key: str) -> str:
        return f"{key_path(('stations', self.station))}.{key}"

    def values(self, key: str, part: str = "mean") -> np.ndarray:
        """The `mean`, `low` or `high` of a statistic in each period, with NaN where it has none."""
        estimates = self.periods.estimates.get(self.path(key), ())
        return np.array([getattr(estimate, part) for estimate in estimates], float)


def plot_periods(
    periods: Periods | Mapping[str, Periods],
    *,
    stations: Iterable[str] | str | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Arrivals, waits, queue and utilization in each period, with their intervals as bands.

    `periods` is that of a result whose model has `every`, or several by name, such as those of a sweep.
    By default the stations with the longest queues are drawn, as many as make seven lines.
    """
    from worldviews.views.plots import drawing

    variants = dict(periods) if isinstance(periods, Mapping) else {"": periods}
    if not variants or not all(isinstance(variant, Periods) for variant in variants.values()):
        raise bad_value(repr(periods), "must be the periods of a result whose model has every", "periods")
    first = next(iter(variants.values()))
    if stations is None:
        names = _longest_queues(first, max(_MOST_LINES // len(variants), 1))
    else:
        names = _checked_stations(first, stations)
    lines = _lines(variants, names)
    keys = _keys(list(lines.values()))

    figure = drawing.given_or_new(figure)
    drawing.set_height(figure, 0.9 + 1.3 * len(keys))
    panels = figure.subplots(len(keys), sharex=True)
    for axes, key in zip(panels, keys, strict=True):
        handles = [
            _draw_line(axes, line, key, drawing.line_colour(index))
            for index, line in enumerate(lines.values())
        ]
        drawing.tidy(axes).set_title(_TITLES.get(key, key.replace("_", " ")), loc="left", fontsize="medium")
        is_share = key == "utilization" or "within" in key
        axes.set_ylim(0, 1.05 if is_share else None)
        axes.margins(x=0)
        axes.grid(axis="y", alpha=0.3)
    if len(first.edges) <= _MOST_EDGES_WITH_TICKS:  # the ticks stand where periods start, about one an inch
        stride = len(first.edges) // int(figure.get_figwidth() + 1) + 1
        panels[-1].set_xticks(first.edges[:-1:stride])
    panels[-1].set_xlabel(_time_label(first, len(names)))
    drawing.add_legend(figure, handles, [drawing.short_name(label, 70) for label in lines])
    return figure


def _longest_queues(periods: Periods, most: int) -> list[str]:
    """The `most` stations whose mean queues rise highest, in their own order."""
    peaks = {name: _Line(periods, name).values("mean_queue").max(initial=0) for name in periods.stations}
    longest = sorted(peaks, key=lambda name: -peaks[name])[:most]
    return [name for name in periods.stations if name in longest]


def _checked_stations(periods: Periods, stations: Iterable[str] | str) -> list[str]:
    names = [stations] if isinstance(stations, str) else list(stations)
    if not names:
        names = [""]  # an empty list is refused as an empty name is
    for name in names:
        if name not in periods.stations:
            raise bad_value(
                name, f"there is no such station; {spelling_hint(name, periods.stations)}", "stations"
            )
    return names


def _lines(variants: Mapping[str, Periods], stations: list[str]) -> dict[str, _Line]:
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


def _keys(lines: list[_Line]) -> list[str]:
    """The statistics that get a panel: those that all the lines have. Some stations lack `within`, say."""
    first = lines[0]
    keys = []
    for path in first.periods.estimates:
        _, key = split_path(path)
        if path != first.path(key) or key in _NOT_PLOTTED:
            continue
        if all(line.path(key) in line.periods.estimates for line in lines):
            keys.append(key)
    # A station with unlimited servers has no utilization, so its jobs in service stand in for that.
    has_utilization = any(np.isfinite(line.values("utilization")).any() for line in lines)
    keys.remove("mean_busy" if has_utilization else "utilization")
    return keys


def _draw_line(axes: "Axes", line: _Line, key: str, colour: str) -> "Line2D":
    # Each value is drawn twice, at the start and at the end of its period. So the times are the first edge
    # once, and then each later edge twice.
    mean = np.repeat(line.values(key, "mean"), 2)
    low = np.repeat(line.values(key, "low"), 2)
    high = np.repeat(line.values(key, "high"), 2)
    times = np.repeat(line.periods.edges, 2)[1 : len(mean) + 1]
    axes.fill_between(times, low, high, color=colour, alpha=0.13, linewidth=0)
    (drawn,) = axes.plot(times, mean, color=colour, linewidth=1.5)
    return drawn


def _time_label(periods: Periods, stations_shown: int) -> str:
    about = "one run"
    if periods.count > 1:
        about = f"{format_count(periods.count, 'replication')}, with {percent(periods.confidence)} intervals"
    if stations_shown < len(periods.stations):
        about += f"; {stations_shown} of {len(periods.stations)} stations"
    return f"time ({about})"
