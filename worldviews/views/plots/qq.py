"""The Q-Q plot of a fit."""

from typing import TYPE_CHECKING

import numpy as np

from worldviews.errors import ModelError
from worldviews.streams import Clock
from worldviews.streams.distributions import transform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from worldviews.experiments.fitting.result import Fit

_MOST_POINTS = 1000


def qq(fit: "Fit", *, figure: "Figure | None" = None) -> "Figure":
    """The observed quantiles against those of the four best distributions. A good fit lies along the line."""
    from worldviews.views.plots import drawing

    if not fit.candidates:
        raise ModelError("all the values are the same, so there is nothing to plot")
    figure = drawing.given_or_new(figure)
    drawing.set_height(figure, figure.get_figwidth() * 0.9)
    count = len(fit.values)
    ranks = np.unique(np.linspace(0, count - 1, _MOST_POINTS).round().astype(np.intp))
    observed = np.sort(fit.values)[ranks]
    shares = (ranks + 0.5) / count  # Each value stands at the middle of its step of the empirical CDF.
    # Each panel has its own scale for the fitted values, since a bad candidate's may be vast.
    panels = figure.subplots(2, 2, sharey=True)
    # A candidate that fits comes first, so that the chosen one is always shown.
    ranked = sorted(fit.candidates, key=lambda candidate: not candidate.fits)
    for axes, candidate in zip(panels.flat, ranked, strict=False):
        # The quantiles come from the transform with which a run draws its durations. They are sorted,
        # because the exponential's transform gives a shorter time for a larger share.
        fitted = np.sort(transform(candidate.duration, Clock())(shares))
        axes.axline((observed[0], observed[0]), slope=1, color="0.6", linewidth=1)
        axes.plot(fitted, observed, ".", color=drawing.line_colour(0), markersize=4)
        test = "" if candidate.p is None else f", p = {candidate.p:.3f}"
        title = f"{candidate.duration.dist}: distance {candidate.distance:.3f}{test}"
        drawing.tidy(axes).set_title(title, loc="left", fontsize="medium")
    for axes in panels[-1, :]:
        axes.set_xlabel("fitted")
    for axes in panels[:, 0]:
        axes.set_ylabel("observed")
    return figure
