"""The plot of a model's figures by period."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from worldviews.errors import key_path, refuse, suggest
from worldviews.stats.estimates import percent, split_path
from worldviews.stats.periods import Periods
from worldviews.support.tables import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 7  # as many as there are colours
_TITLES = {"arrived": "arrivals", "mean_busy": "jobs in service"}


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
        raise refuse(repr(periods), "must be the periods of a result whose model has every", "periods")
    first = next(iter(variants.values()))
    names = _chosen(first, stations, max(_MOST_LINES // len(variants), 1))
    lines = {
        ", ".join(filter(None, (label, name if len(names) > 1 or not label else ""))): (variant, name)
        for label, variant in variants.items()
        for name in names
        if name in variant.stations
    }
    place = key_path(("stations", names[0]))
    keys = [
        key for at, key in map(split_path, first.estimates) if at == place and key not in ("waits", "offered")
    ]
    # Only some stations may have a `served_within`.
    keys = [
        key
        for key in keys
        if all(
            key_path(("stations", name)) + f".{key}" in variant.estimates for variant, name in lines.values()
        )
    ]
    shares = any(np.isfinite(_series(*line, "utilization")[0]).any() for line in lines.values())
    keys.remove("mean_busy" if shares else "utilization")

    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(8, 4))
    drawing.set_height(figure, 0.9 + 1.3 * len(keys))
    panels = figure.subplots(len(keys), sharex=True)
    for axes, key in zip(panels, keys, strict=True):
        handles = [_line(axes, *line, key, drawing.line_colour(n)) for n, line in enumerate(lines.values())]
        drawing.tidy(axes).set_title(_TITLES.get(key, key.replace("_", " ")), loc="left", fontsize="medium")
        axes.set_ylim(0, 1.05 if key == "utilization" or "within" in key else None)
        axes.margins(x=0)
        axes.grid(axis="y", alpha=0.3)
    if len(first.edges) <= 100:
        panels[-1].set_xticks(first.edges[:-1][:: len(first.edges) // int(figure.get_figwidth() + 1) + 1])
    bands = f"{counted(first.count, 'replication')}, with {percent(first.confidence)} intervals"
    some = f"; {len(names)} of {len(first.stations)} stations" if len(names) < len(first.stations) else ""
    panels[-1].set_xlabel(f"time ({bands if first.count > 1 else 'one run'}{some})")
    drawing.add_legend(figure, handles, [drawing.short_name(label, 70) for label in lines])
    return figure


def _chosen(periods: Periods, stations: Iterable[str] | str | None, most: int) -> list[str]:
    if stations is None:
        peaks = {name: _series(periods, name, "mean_queue")[0].max(initial=0) for name in periods.stations}
        longest = sorted(peaks, key=lambda name: -peaks[name])[:most]
        return [name for name in periods.stations if name in longest]
    names = [stations] if isinstance(stations, str) else list(stations)
    for name in names or [""]:
        if name not in periods.stations:
            raise refuse(name, f"there is no such station; {suggest(name, periods.stations)}", "stations")
    return names


def _series(periods: Periods, station: str, key: str) -> tuple[np.ndarray, ...]:
    """The means, lows and highs, with NaN for none."""
    row = periods.estimates.get(f"{key_path(('stations', station))}.{key}", ())
    return tuple(np.array([(e.mean, e.low, e.high) for e in row], float).reshape(-1, 3).T)


def _line(axes: "Axes", periods: Periods, station: str, key: str, colour: str) -> object:
    mean, low, high = (np.repeat(values, 2) for values in _series(periods, station, key))
    times = np.repeat(periods.edges, 2)[1:-1][: len(mean)]
    axes.fill_between(times, low, high, color=colour, alpha=0.13, linewidth=0)
    return axes.plot(times, mean, color=colour, linewidth=1.5)[0]
