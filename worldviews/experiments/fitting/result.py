"""`Fit`, the result of `fit`. It chooses a distribution, warns of pitfalls, and gives a line for a model.

The values are either durations or the gaps between arrivals. Several distributions, the *candidates*, are
fitted to them, and the best that passes a test is recommended. If none passes, the line draws from the values
themselves. For arrivals, the line may instead be a *profile*, which lists the arrivals to be expected in each
period, because no single distribution of gaps can describe a rate that changes.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from worldviews.experiments.fitting.arrivals import Arrivals
from worldviews.experiments.fitting.candidates import SIGNIFICANCE, Candidate, fit_candidates
from worldviews.experiments.fitting.rounding import snap_to_grid
from worldviews.model import Duration
from worldviews.model.guessing import toml_value
from worldviews.model.sources_and_stations import Profile
from worldviews.model.table import plain_data
from worldviews.streams.clock import Floats
from worldviews.support.tables import Block, Displayed, Grid, ModelLine, format_value
from worldviews.theory.moments import moments

_FEW = 30  # fewer values than this cannot tell distributions apart
_MOST_LISTED = 60  # a line to paste lists at most so many values
_FROM_THE_VALUES = ("empirical", "discrete")  # the distributions that draw from listed values
# There is a warning if the fit's mean or sd differs from the data's by more than these shares.
_MEAN_TOLERANCE = 0.05
_SD_TOLERANCE = 0.2
# A value is an outlier if it alone multiplies the sd by this, and so makes over half of the variance.
_OUTLIER_SD_RATIO = 1.5


class Fit(Displayed):
    """The result of `fit`. Print it for a report, or take `line` to paste into a model."""

    def __init__(
        self,
        values: Floats,
        *,
        source: Mapping[str, Any] | None = None,
        arrivals: Arrivals | None = None,
        unit: str | None = None,
        reason: str | None = None,
    ):
        """Fit `values`, which are gaps if `arrivals` describes the log that they came from.

        `source` says where the values came from, as the keys with which a model could read them, such as
        `file` and `column`. `unit` names their unit of time. `reason` says why they were taken as arrivals or
        as durations, if the user did not say which.
        """
        self.values = values
        """The durations, or the gaps between the arrivals."""
        self.candidates: list[Candidate] = []
        """The distributions, best first by `bic`, the Bayesian information criterion.

        Each also has its `duration`, its `distance` from the data's distribution function, the `p` of a
        chi-square test (`None` if the data allow no test), and whether it `fits`.
        """
        self.profile: Profile | None = arrivals.profile if arrivals else None
        """For arrival times, the arrivals to be expected in each period."""
        self.correlation = 0.0
        """The rank correlation of each value with the next."""
        self.drift = 0.0
        """The rank correlation of each value with its position in the data."""
        self._arrivals = arrivals
        self._unit = unit
        self._reason = reason
        self._step = 0.0  # the step to which the values were rounded, such as 1 for whole minutes
        values_differ = np.ptp(values) > 1e-9 * values.max()  # by more than floating-point error
        if values_differ:  # otherwise there are no candidates, and the result is a constant
            self.candidates = fit_candidates(values, are_gaps=arrivals is not None)
            rounded, self._step = snap_to_grid(values)
            self.correlation, self.drift = _rank_correlations(rounded)
        self._recommended, self._verdict = self._choice(source)
        self._reason_for_profile = self._why_a_profile()  # `None` unless the line must be a profile
        self.warnings: list[str] = self._warnings()
        """Why the line may mislead."""

    @property
    def duration(self) -> Duration:
        """The best distribution that fits or, if none does, the values themselves as `empirical`."""
        if self._recommended["dist"] in _FROM_THE_VALUES:
            return Duration(dist="empirical", values=self.values)
        return Duration(**self._recommended)

    @property
    def line(self) -> str:
        """The line to paste into a model: a `service`, or a source's `interarrival` or `profile`."""
        if self._reason_for_profile:
            return self._profile_line()
        # Only a constant has the key "value", and a constant is written as a plain number.
        duration = self._recommended.get("value", self._recommended)
        return _toml_line("interarrival" if self._arrivals else "service", duration)

    def _profile_line(self) -> str:
        return _toml_line("profile", plain_data(self.profile))

    def _choice(self, file_keys: Mapping[str, Any] | None) -> tuple[dict[str, Any], str]:
        """Return the duration to recommend, as the keys that a model would have, and a sentence on why."""
        if not self.candidates:
            value = float(f"{self.values[0]:.12g}")
            return {"dist": "constant", "value": value}, "All values are the same."
        best = next((candidate for candidate in self.candidates if candidate.fits), None)
        if best is not None and self._arrivals and best.duration.dist == "exponential":
            # The rate is the number of arrivals divided by the time observed. Its inverse estimates the mean
            # better than the gaps do, which omit the time before the first arrival and after the last.
            mean = float(f"{1 / self._arrivals.rate:.4g}")
            verdict = "The best fit is exponential, and its mean is the time observed over the arrivals."
            return {"dist": "exponential", "mean": mean}, verdict
        if best is not None:
            return best.duration.to_dict(), f"The best fit is {best.duration.dist}."
        if len(self.values) < _FEW and self.candidates[0].p is None:
            first = self.candidates[0].duration
            return first.to_dict(), f"The likeliest is {first.dist}, but there are too few values for a test."
        verdict = "Nothing fits. Draw from the values themselves"
        if file_keys:
            verdict += "; a model seeks the file from its own folder."
            return {"dist": "empirical", **file_keys}, verdict
        if len(self.values) <= _MOST_LISTED:
            return {"dist": "empirical", "values": _six_digits(self.values)}, f"{verdict}."
        return _in_classes(self.values), f"{verdict}, here put in classes to keep the line short."

    def _why_a_profile(self) -> str | None:
        """Say why the arrivals need a profile in place of a distribution of gaps, or return `None`."""
        if self._arrivals is None:
            return None
        if self._arrivals.steady_rate_p is not None and self._arrivals.steady_rate_p < SIGNIFICANCE:
            return "the rate of arrivals changes, so no one distribution of gaps will do"
        if self._is_clock_too_coarse():
            return "most arrivals share their logged time with another, so the gaps say little"
        fitted_gap = moments(self.duration).mean
        observed_gap = 1 / self._arrivals.rate
        # Besides the n gaps, the time observed has up to about a gap before the first arrival and another
        # after the last. The two means may therefore differ by a further share of 2 / n.
        tolerance = _MEAN_TOLERANCE + 2 / len(self.values)
        if abs(fitted_gap / observed_gap - 1) > tolerance:
            return (
                f"the best fit has a mean gap of {fitted_gap:.3g}, but the time observed over the "
                f"arrivals is {observed_gap:.3g}, so it would give the wrong rate"
            )
        return None

    def _is_clock_too_coarse(self) -> bool:
        """Whether the log's clock moves in steps of over 1.5 mean gaps.

        With random arrivals, about half of the logged gaps or more are then 0.
        """
        distinct = np.unique(self.values.round(9))  # rounding removes floating-point error
        if distinct[0] != 0 or len(distinct) == 1:
            return False
        shortest_positive_gap = distinct[1]
        clock_step = max(self._step, shortest_positive_gap)
        return bool(clock_step > 1.5 * self.values.mean())

    def _warnings(self) -> list[str]:
        warnings = list(self._arrivals.warnings) if self._arrivals else []
        if self._reason_for_profile:
            warnings.append(self._reason_for_profile)
        else:
            warnings += self._order_warnings() + self._moment_warnings()
        if len(self.values) < _FEW:
            warnings.append(f"{len(self.values)} values are too few to tell one distribution from another")
        return warnings

    @property
    def _are_varying_durations(self) -> bool:
        """Whether the values are durations rather than gaps, and are not all equal."""
        return self._arrivals is None and bool(self.candidates)

    def _order_warnings(self) -> list[str]:
        """Warn if the values depend on their order, since a model draws each value independently."""
        count = len(self.values)
        changes = np.diff(self.values)
        is_sorted = changes.min() >= 0 or changes.max() <= 0
        if is_sorted and self._are_varying_durations:
            return ["the values are sorted, so whether successive ones are independent cannot be tested"]
        warnings = []
        # For independent values, `correlation` and `drift` are about normal with a variance of 1 / count.
        # The mean of `drift` is 0, and that of `correlation` is -1 / count.
        limit = stats.norm.isf(SIGNIFICANCE / 2) / math.sqrt(count)
        is_correlated = abs(self.correlation + 1 / count) > limit
        # Rounding an arrival's time shortens one gap and lengthens the next, which causes a negative
        # correlation that the real gaps do not have. A step of up to a fifth of the mean gap is ignored.
        rounding_matters = self._arrivals is not None and self._step > 0.2 * self.values.mean()
        is_due_to_rounding = rounding_matters and self.correlation < 0
        if is_correlated and not is_due_to_rounding:
            warnings.append(
                f"successive values are correlated ({self.correlation:.2f}), and a model draws them "
                'independently, so its queues may be wrong; dist = "sequence" replays them in order'
            )
        if abs(self.drift) > limit:
            first, second = (format_value(float(half.mean())) for half in np.array_split(self.values, 2))
            warnings.append(
                f"the values drift, from a mean of {first} in the first half to {second} in the second"
            )
        return warnings

    def _moment_warnings(self) -> list[str]:
        """Warn if the fit's mean or spread is not that of the data.

        A few very long values hardly affect a test of fit, but they have a large effect on a queue.
        """
        mean, mean_square = moments(self.duration)
        warnings = []
        # For arrivals, `_why_a_profile` has already checked the mean.
        if self._are_varying_durations and abs(mean / self.values.mean() - 1) > _MEAN_TOLERANCE:
            warnings.append(
                f"the best fit has a mean of {mean:.3g} and the data of {self.values.mean():.3g}; "
                "check the greatest values"
            )
        if self._recommended["dist"] in ("constant", *_FROM_THE_VALUES):
            return warnings + self._outlier_warning()
        return warnings + self._spread_warning(variance=max(mean_square - mean * mean, 0))

    def _spread_warning(self, variance: float) -> list[str]:
        """Warn if the fit, which has this `variance`, is spread much more or much less than the data."""
        observed = float(self.values.std(ddof=1))
        # The data have been rounded, which adds step**2 / 12 to their variance. A gap lies between two
        # rounded times, and so gets twice that.
        rounding_variance = self._step**2 / 12
        if self._arrivals:
            rounding_variance *= 2
        with_rounding = math.sqrt(variance + rounding_variance)
        tolerance = max(_SD_TOLERANCE, 2 / math.sqrt(len(self.values)))  # the sd of a few values is unsure
        if max(observed, with_rounding) <= (1 + tolerance) * min(observed, with_rounding):
            return []
        sd = math.sqrt(variance)
        fault = "short" if sd < observed else "long"
        return [
            f"the data's sd, {observed:.3g}, is {observed / sd:.2g} times the fit's, {sd:.3g}, "
            f"and queues follow the spread, so the model's may be too {fault}; "
            'check the greatest values, or use dist = "empirical"'
        ]

    def _outlier_warning(self) -> list[str]:
        """Warn of one extreme value, perhaps a typing error, since the model would draw it too."""
        greatest = self.values.max()
        others = np.sort(self.values)[:-1]
        if not self.candidates or len(others) < _FEW:  # the values are all equal, or too few to tell
            return []
        if self.values.std() < _OUTLIER_SD_RATIO * others.std():
            return []
        return [f"one value, {greatest:.6g}, makes most of the spread; check the greatest values"]

    def _summary(self) -> dict[str, float]:
        values = self.values
        return {
            "least": float(values.min()),
            "mean": float(values.mean()),
            "sd": float(values.std(ddof=1)),
            "greatest": float(values.max()),
        }

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints."""
        arrivals = self._arrivals
        return {
            "kind": "arrivals" if arrivals else "durations",
            "assumed_because": self._reason,
            "unit": self._unit,
            "count": len(self.values),
            **self._summary(),
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "duration": self._recommended,
            "rate": arrivals.rate if arrivals else None,
            "observed": arrivals.observed if arrivals else None,
            "profile": plain_data(self.profile),
            "steady_rate_p": arrivals.steady_rate_p if arrivals else None,
            "correlation": self.correlation,
            "drift": self.drift,
            "warnings": self.warnings,
            "line": self.line,
        }

    def tables(self) -> list[Block]:
        blocks: list[Block] = []
        if self._reason and self._arrivals:
            blocks.append(
                f"Taken as arrival times, because {self._reason}. If they are not, give --durations."
            )
        elif self._reason:
            blocks.append(f"Taken as durations, because {self._reason}. If they are not, give --arrivals.")
        if self._arrivals:
            blocks += self._arrivals.observation_report
        what = "gaps between arrival times" if self._arrivals else "durations"
        if self._unit:
            what += f" in {self._unit}"
        summary = ", ".join(f"{name} {format_value(value)}" for name, value in self._summary().items())
        blocks.append(f"{len(self.values):,} {what}: {summary}.")
        if self.candidates:
            header = ["distribution", "BIC above best", "distance", "p", "fits", "parameters"]
            rows = [_candidate_row(candidate, self.candidates[0].bic) for candidate in self.candidates]
            blocks.append(Grid("", header, rows, notes=2))  # the last two columns are words, not numbers
            blocks.append(
                "Distance: the largest gap between the distribution functions. p: a chi-square test."
            )
        blocks += [f"Warning: {warning}." for warning in self.warnings]
        return blocks + self._advice()

    def _advice(self) -> list[Block]:
        line = ModelLine(self.line)
        if self._arrivals is None:
            return [f"{self._verdict} Paste this, under any key that takes a duration:", line]
        basis = self._arrivals.profile_note
        if self._reason_for_profile:
            return [f"Paste this into a source. It is a profile, {basis}:", line]
        steady = (
            "" if self._arrivals.steady_rate_p is None else "The rate is steady, as far as a test can tell. "
        )
        return [
            f"{steady}{self._verdict} Paste this into a source:",
            line,
            f"Or use a profile, {basis}:",
            ModelLine(self._profile_line()),
        ]


def _toml_line(key: str, value: Any) -> str:
    """Return a line of a model file.

    Text goes in double quotes, because only those allow an escape for a character that the terminal cannot
    print.
    """
    return f"{key} = {toml_value(value, double_quotes=True)}"


def _in_classes(values: Floats) -> dict[str, Any]:
    """Return the keys of a short `discrete` distribution that stands for many `values`.

    The values are sorted into *classes*, like the bars of a histogram. The distribution draws the mean of a
    class, with the number of its values as the weight.
    """
    distinct = np.unique(snap_to_grid(values)[0])
    if len(distinct) <= _MOST_LISTED:
        bounds = (distinct[:-1] + distinct[1:]) / 2  # each distinct value gets a class of its own
    else:
        # There are three sets of bounds, 23 + 20 + 15 in all, which keeps the classes within `_MOST_LISTED`.
        # The first set is the quantiles from 0.04 to 0.92, so that each class holds 4% of the values.
        body = np.arange(1, 24) / 25
        # From the quantile 0.96 on, the classes hold ever fewer values, so that the spread is kept.
        tail = 1 - np.geomspace(0.04, 1 / len(values), 20)
        quantiles = np.quantile(values, np.append(body, tail))
        # Further bounds at even distances keep any class from spanning more than 1/16 of the range.
        even = np.linspace(values.min(), values.max(), 17)[1:-1]
        bounds = np.union1d(quantiles, even)
    classes = np.searchsorted(bounds, values)
    counts = np.bincount(classes)
    sums = np.bincount(classes, weights=values)
    used = counts > 0
    means = _six_digits(sums[used] / counts[used])
    return {"dist": "discrete", "values": means, "weights": counts[used].tolist()}


def _six_digits(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _rank_correlations(values: Floats) -> tuple[float, float]:
    """Return the correlation of each value with the next, and with its position in the data.

    The values' ranks are used, so that a few long values do not dominate.
    """
    # Both the ranks and the positions are centred on 0.
    ranks = stats.rankdata(values) - (len(values) + 1) / 2
    positions = np.arange(len(values)) - (len(values) - 1) / 2
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    drift = float(ranks @ positions / math.sqrt((ranks @ ranks) * (positions @ positions)))
    return correlation, drift


def _candidate_row(candidate: Candidate, best_bic: float) -> list[Any]:
    keys = candidate.duration.to_dict()
    dist = keys.pop("dist")
    parameters = ", ".join(f"{name} {value:g}" for name, value in keys.items())
    p = None
    fits = "-"
    if candidate.p is not None:
        p = f"{candidate.p:.3f}"
        fits = "yes" if candidate.fits else "no"
    return [dist, f"{candidate.bic - best_bic:,.1f}", f"{candidate.distance:.3f}", p, fits, parameters]
