"""Makes the report's plots, as SVG images that are embedded in the page.

`model_pictures` does so for a model file, and `program_pictures` for models that are written in Python. Both
start from the *verdict*, the result of comparing the kernels or the programs. It has their statistics but not
their records, so the plots over time need another run.

Each plot is drawn twice, once for a laptop and once for a phone. It is therefore passed around as a function
that draws on whichever figure it is given.
"""

import base64
import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

from matplotlib import rc_context, rcParamsDefault
from matplotlib.figure import Figure

from worldviews.experiments.replications import Replications
from worldviews.harness.compare.verdict import Verdict
from worldviews.kernels import WORLD_VIEWS
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.runner import Simulation
from worldviews.stats.periods import Periods
from worldviews.trace.recorder import Sink
from worldviews.views.plots import drawing
from worldviews.views.plots.drawing import Colours
from worldviews.views.plots.periods import plot_periods
from worldviews.views.plots.program_statistics import (
    FollowedProgram,
    draw_levels,
    draw_observations,
    observed_names,
)
from worldviews.views.plots.series import MOST_QUEUES, QueueCurves, ServerRows, UnitCurves, longest_queues
from worldviews.views.probes.base import format_time

_PHONE_INCHES = 3.9
_HALF_PAGE_INCHES = 6.4
_FULL_PAGE_INCHES = 13.2
_MOST_HISTOGRAMS = 5
# The font type "none" keeps text as text, so the browser's fonts can show names in any script. The fixed salt
# makes the ids within an image the same each time.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "worldviews", "font.size": 10.5, "text.color": "#1b2430"}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

_Draw = Callable[[Figure], object]


class Picture(NamedTuple):
    """A plot for the page. `wide` and `narrow` are its two images, as data URLs."""

    title: str
    caption: str
    wide: str
    narrow: str
    full_width: bool


def column_colours(views: Mapping[str, str]) -> dict[str, str]:
    """Return the colour that each kernel or program has throughout the page.

    `views` gives the world view of each, by its name. A world view always has the same colour, and a second
    program in the same world view gets a spare one.
    """
    unused = dict(zip(WORLD_VIEWS, drawing.KERNEL_COLOURS, strict=False))
    spare = cycle(drawing.KERNEL_COLOURS[len(WORLD_VIEWS) :])
    colours = {}
    for name, view in views.items():
        colours[name] = unused.pop(view) if view in unused else next(spare)
    return colours


def model_pictures(
    model: Model,
    verdict: Verdict,
    window: tuple[float, float],
    replications: Replications | None,
    colours: Colours,
) -> list[Picture]:
    """Return the plots of a model file.

    The page's *stepper* lets the reader go through a part of the run step by step, and `window` has the start
    and the end of that part. The plot of the servers covers only the window, and the others the whole run.
    """
    stats = {name: run.stats for name, run in verdict.kernels.items() if run.stats is not None}
    if not stats:  # Every kernel failed.
        return []
    first = next(iter(stats))
    stations = longest_queues(stats[first])
    # These two are *sinks*, which receive a run's records. `_run_again` gives them those of the first kernel.
    servers = ServerRows(model, list(model.stations), *window)
    units = UnitCurves(model, start=0, end=stats[first]["end"])
    has_pools_or_stocks = bool(units.curves)
    queues = _run_again(model, verdict, stations, [servers, units] if has_pools_or_stocks else [servers])
    units.close()
    on_kernel = "" if verdict.identical else f", on the {first} kernel"

    pictures = []
    if replications is not None and replications.periods is not None:
        pictures.append(_period_picture(replications.periods, replications.count))

    caption = "The whole run. Where the kernels agree, their lines lie on one another."
    if len(stations) < len(model.stations):
        caption += f" These are the {MOST_QUEUES} longest queues."
    pictures.append(
        _picture("Queue length", caption, partial(drawing.step_lines, runs=queues, colours=colours))
    )

    if has_pools_or_stocks:
        caption = f"The whole run{on_kernel}: "
        caption += "the units that jobs hold of each pool, and the level of each stock."
        draw = partial(drawing.step_lines, runs={first: units}, what="units", colours=colours)
        pictures.append(_picture("Pools and stocks", caption, draw))

    start, end = window
    caption = f"The stepper's window, time {format_time(start)} to {format_time(end)}{on_kernel}."
    pictures.append(_picture("Servers", caption, partial(drawing.gantt, servers=servers)))
    return [*pictures, _waits_picture(model, stats, colours), _work_picture(verdict, colours)]


def _run_again(
    model: Model, verdict: Verdict, stations: list[str], sinks_of_first: list[Sink]
) -> dict[str, QueueCurves]:
    """Run each kernel that did not fail, and return its queue lengths at `stations`.

    The records of the first kernel are also passed to each of `sinks_of_first`.
    """
    # A kernel whose records were identical to those of an earlier kernel need not be run again.
    same_as = {pair.second: pair.first for pair in verdict.pairs if pair.grade == "identical"}
    queues: dict[str, QueueCurves] = {}
    for name, run in verdict.kernels.items():
        if run.stats is None:
            continue
        if name in same_as:
            queues[name] = queues[same_as[name]]
            continue
        curves = QueueCurves(model, stations, start=0, end=run.stats["end"])
        is_first = not queues
        simulation = Simulation(model, name, native=verdict.native)
        simulation.record([curves, *sinks_of_first] if is_first else [curves])
        curves.close()
        queues[name] = curves
    return queues


def _period_picture(periods: Periods, count: int) -> Picture:
    caption = f"The mean of {count:,} replications in each period, with its confidence interval."
    return _picture("By period", caption, lambda figure: plot_periods(periods, figure=figure))


def _waits_picture(model: Model, stats: Mapping[str, Mapping[str, Any]], colours: Colours) -> Picture:
    caption = "From arrival at a station to the first start there, after the warm-up."
    histograms = {name: own["system"]["wait_histogram"] for name, own in stats.items()}
    first_name, first = next(iter(histograms.items()))
    if all(histogram == first for histogram in histograms.values()):
        histograms = {first_name: first}
        caption += " All kernels give these counts."
    place = next(iter(model.stations)) if len(model.stations) == 1 else "any station"
    draw = partial(drawing.waits, histograms=histograms, place=place, colours=colours)
    return _picture("Waits", caption, draw, full_width=False)


def _work_picture(verdict: Verdict, colours: Colours) -> Picture:
    caption = "What each world view spends on the same model, in counts that are the same on any computer."
    costs = {name: run.cost for name, run in verdict.kernels.items() if run.cost is not None}
    return _picture("Work", caption, partial(drawing.work, costs=costs, colours=colours), full_width=False)


def program_pictures(programs: Programs, verdict: Verdict, colours: Colours) -> list[Picture]:
    """The plots of the statistics that programs return, and of their work."""
    runs = {}
    for name, run in verdict.kernels.items():
        if run.stats:
            # This runs the program again, and follows the statistics that it returns as they change.
            runs[name] = FollowedProgram(programs, name, start=0, end=run.stats["end"])
    pictures = []
    if any(run.curves for run in runs.values()):
        caption = "The whole run. Where the programs agree, their lines lie on one another."
        pictures.append(_picture("Levels", caption, partial(draw_levels, runs=runs, colours=colours)))
    for name in observed_names(runs)[:_MOST_HISTOGRAMS]:
        draw = partial(draw_observations, runs=runs, name=name, colours=colours)
        pictures.append(_picture(name, "The observations after the warm-up.", draw, full_width=False))
    if any(run.cost is not None for run in verdict.kernels.values()):
        pictures.append(_work_picture(verdict, colours))
    return pictures


def _picture(title: str, caption: str, draw: _Draw, *, full_width: bool = True) -> Picture:
    wide = _image(draw, _FULL_PAGE_INCHES if full_width else _HALF_PAGE_INCHES)
    narrow = _image(draw, _PHONE_INCHES)
    return Picture(title, caption, wide, narrow, full_width)


def _image(draw: _Draw, width: float) -> str:
    """What `draw` draws on a figure of `width` inches, as a data URL."""
    # The page should look the same whatever style the user has set, so matplotlib's defaults are restored.
    # The backend and the interactive mode are not matters of style, and are left alone.
    style: Any = {
        key: rcParamsDefault[key] for key in rcParamsDefault if key not in ("backend", "interactive")
    }
    text = io.StringIO()
    with rc_context(style | _STYLE), warnings.catch_warnings():
        # Letters that matplotlib's own font lacks do not matter, since the browser sets the text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((width, 4))  # `draw` sets the real height.
        draw(figure)
        figure.savefig(text, format="svg", metadata=_NO_METADATA)
    document = text.getvalue()
    svg = document[document.index("<svg") :]  # This drops the XML prologue.
    svg = re.sub(r'(?<= )d="[^"]*"', _shorter_path, svg)  # The attribute `d` holds a path.
    # The reader's own fonts replace matplotlib's list, which begins with DejaVu Sans.
    svg = re.sub(r"'DejaVu Sans'[^;\"]*", "system-ui, Helvetica, Arial, sans-serif", svg)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def _shorter_path(attribute: re.Match[str]) -> str:
    """Return a path in about half the bytes: `M 1.23456 7 L 8 9` becomes `M1.23 7L8 9`."""
    spaces_around_commands = r"\s+(?=[A-Za-z])|(?<=[MLC])\s+"
    digits_after_second_decimal = r"(?<=\.\d\d)\d+"
    path = re.sub(spaces_around_commands, "", attribute[0])
    return re.sub(digits_after_second_decimal, "", path)
