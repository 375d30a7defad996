"""The page's plots, as SVG images in a laptop's and a phone's proportions."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from matplotlib import rc_context, rcParamsDefault
from matplotlib.figure import Figure

from worldviews.experiments.replications import Replications
from worldviews.harness.compare.verdict import Verdict
from worldviews.model import Model
from worldviews.runner import Simulation
from worldviews.trace.recorder import Sink
from worldviews.views.plots import drawing
from worldviews.views.plots.periods import plot_periods
from worldviews.views.plots.series import MOST_QUEUES, QueueCurves, ServerRows, UnitCurves, longest_queues
from worldviews.views.probes.base import brief

_PHONE, _HALF, _FULL = 3.9, 6.4, 13.2  # inches
# The browser sets the text, in its own fonts, so names in any script show.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "worldviews", "font.size": 10.5, "text.color": "#1b2430"}
WORK = "What each world view spends on the same model, in counts that no machine changes."


class Picture(NamedTuple):
    title: str
    caption: str
    wide: str
    narrow: str
    full_width: bool


def pictures(
    model: Model, verdict: Verdict, window: tuple[float, float], many: Replications | None
) -> list[Picture]:
    stats = {name: run.stats for name, run in verdict.kernels.items() if run.stats is not None}
    if not stats:
        return []
    first, stations = next(iter(stats)), longest_queues(next(iter(stats.values())))
    servers = ServerRows(model, list(model.stations), *window)
    units = UnitCurves(model, 0, stats[first]["end"])
    # A trajectory that the comparison has found identical to another need not be run again.
    twins = {pair.second: pair.first for pair in verdict.pairs if pair.grade == "identical"}
    queues: dict[str, QueueCurves] = {}
    for name in stats:
        if name in twins:
            queues[name] = queues[twins[name]]
            continue
        queues[name] = QueueCurves(model, stations, 0, stats[name]["end"])
        sinks: list[Sink] = [queues[name], servers] if name == first else [queues[name]]
        if name == first and units.curves:
            sinks.append(units)
        Simulation(model, name, verdict.native).record(sinks)
        queues[name].close()
    units.close()

    waits = {name: run["system"]["wait_histogram"] for name, run in stats.items()}
    same_waits = all(histogram == waits[first] for histogram in waits.values())
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    place = next(iter(model.stations)) if len(model.stations) == 1 else "any station"
    longest = f" These are the {MOST_QUEUES} longest queues." if len(stations) < len(model.stations) else ""
    kernel = "" if verdict.identical else f", on the {first} kernel"
    plots: list[tuple[str, str, Callable[[Figure], object]]] = [
        (
            "Queue length",
            f"The whole run. Where the kernels agree, their lines lie on one another.{longest}",
            partial(drawing.queue_length, runs=queues),
        ),
        (
            "Servers",
            f"The stepper's window, time {brief(window[0])} to {brief(window[1])}{kernel}.",
            partial(drawing.gantt, servers=servers),
        ),
        (
            "Waits",
            "From arrival at a station to the first start there, after the warm-up."
            + " All kernels give these counts." * same_waits,
            partial(drawing.waits, histograms={first: waits[first]} if same_waits else waits, place=place),
        ),
        ("Work", WORK, partial(drawing.work, costs=costs)),
    ]
    if units.curves:
        caption = (
            f"The whole run{kernel}: the units that jobs hold of each pool, and the level of each stock."
        )
        plots.insert(
            1, ("Pools and stocks", caption, partial(drawing.queue_length, runs={first: units}, what="units"))
        )
    if many is not None and many.periods is not None:
        caption = f"The mean of {many.count:,} replications in each period, with its confidence interval."
        periods = many.periods
        plots.insert(0, ("By period", caption, lambda figure: plot_periods(periods, figure=figure)))
    return [picture(*plot, full_width=plot[0] not in ("Waits", "Work")) for plot in plots]


def picture(title: str, caption: str, draw: Callable[[Figure], object], full_width: bool) -> Picture:
    return Picture(
        title, caption, _image(draw, _FULL if full_width else _HALF), _image(draw, _PHONE), full_width
    )


def _image(draw: Callable[[Figure], object], width: float) -> str:
    text = io.StringIO()
    defaults: Any = {
        key: rcParamsDefault[key] for key in rcParamsDefault if key not in ("backend", "interactive")
    }
    with rc_context(defaults | _STYLE), warnings.catch_warnings():  # whatever style the user has set
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure := Figure((width, 4)))
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r' d="[^"]*"', _shorter_path, svg[svg.index("<svg") :])
    svg = re.sub(r"'DejaVu Sans'[^;\"]*", "system-ui, Helvetica, Arial, sans-serif", svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _shorter_path(path: re.Match[str]) -> str:
    """A hundredth of a point is fine enough, and halves the size."""
    return " " + re.sub(r"\s+(?=[A-Za-z])|(?<=[MLC])\s+|(?<=\.\d\d)\d+", "", path[0][1:])
