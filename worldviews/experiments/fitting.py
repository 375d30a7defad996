"""From observed durations or arrival times to a line of a model."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from itertools import islice, pairwise
from typing import Any

import numpy as np
from scipy import stats

from worldviews.datafiles import times as reading
from worldviews.datafiles.columns import logged, read_column
from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.numbers import is_number, number
from worldviews.datafiles.options import FILE_KEYS, TIMES_KEYS, TOP, Options
from worldviews.datafiles.table import Column
from worldviews.errors import ModelError, refuse
from worldviews.experiments.arrivals import Arrivals, along_the_log, by_time_of_day
from worldviews.experiments.candidates import LEVEL, Candidate, candidates
from worldviews.model import Duration
from worldviews.model.periods import Profile
from worldviews.model.slips import written
from worldviews.model.table import plain
from worldviews.rules import fields
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import transform
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, figure

_FEWEST = 5
_FEW = 30


class Fit(Displayed):
    """What `fit` found."""

    def __init__(
        self, values: Floats, source: Mapping[str, Any], arrivals: Arrivals | None, unit: str | None
    ):
        self.values = values
        """The durations, or the gaps between the arrivals."""
        self.candidates: list[Candidate] = candidates(values) if np.ptp(values) > 1e-9 * values.max() else []
        """The distributions, best first, each with `duration`, `bic`, `distance`, `p` and `fits`."""
        self.profile: Profile | None = arrivals.profile if arrivals else None
        """For arrival times, the arrivals to be expected in each period."""
        self.correlation, self.drift, self.warnings = (
            _independence(values) if self.candidates else (0.0, 0.0, [])
        )
        """Rank correlations of each value with the next and with its place, and what they mean."""
        self._arrivals, self._unit = arrivals, unit
        self._duration, self._verdict = self._choice(source)
        if self._rate_varies:  # which is why the gaps are correlated
            self.warnings = ["the rate of arrivals changes, so no one distribution of gaps will do"]
        elif self._duration["dist"] not in ("constant", "empirical"):
            mean = transform(self.duration, Clock())((np.arange(20_000) + 0.5) / 20_000).mean()
            if abs(mean / values.mean() - 1) > 0.1:
                self.warnings.append(
                    f"the best fit has a mean of {mean:.3g}, unlike the data; check the greatest values"
                )
        if len(values) < _FEW:
            self.warnings.append(f"{len(values)} values are too few to tell one distribution from another")

    @property
    def duration(self) -> Duration:
        """The best distribution that fits or, if none does, the values themselves as `empirical`."""
        given = self._duration
        return Duration(dist="empirical", values=self.values) if "file" in given else Duration(**given)

    @property
    def line(self) -> str:
        """The line to paste into a model: a `service`, or a source's `interarrival` or `profile`."""
        return self._lines()[0]

    def _choice(self, source: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
        if not self.candidates:
            return {"dist": "constant", "value": float(self.values[0])}, "All values are the same."
        best = next((candidate for candidate in self.candidates if candidate.fits), None)
        if best is not None:
            return best.duration.to_dict(), f"The best fit is {best.duration.dist}."
        if len(self.values) < _FEW and all(candidate.p is None for candidate in self.candidates[:1]):
            first = self.candidates[0].duration
            return first.to_dict(), f"The likeliest is {first.dist}, but there are too few values for a test."
        listed = source or {"values": [float(f"{value:.6g}") for value in self.values]}
        return {"dist": "empirical", **listed}, "Nothing fits. Draw from the values themselves, as empirical."

    @property
    def _rate_varies(self) -> bool:
        return self._arrivals is not None and self._arrivals.p is not None and self._arrivals.p < LEVEL

    def _lines(self) -> list[str]:
        duration = written(self._duration.get("value", self._duration))
        if self.profile is None:
            return [f"service = {duration}"]
        lines = [f"interarrival = {duration}", f"profile = {written(plain(self.profile))}"]
        return lines[::-1] if self._rate_varies else lines

    def _summary(self) -> dict[str, Any]:
        values = self.values
        figures = {
            "least": values.min(),
            "mean": values.mean(),
            "sd": values.std(ddof=1),
            "greatest": values.max(),
        }
        return {"count": len(values), **{name: float(value) for name, value in figures.items()}}

    def to_dict(self) -> dict[str, Any]:
        """What `fit --json` prints."""
        arrivals = self._arrivals
        return {
            "kind": "arrivals" if arrivals else "durations",
            "unit": self._unit,
            **self._summary(),
            "candidates": [candidate.to_dict() for candidate in self.candidates],
            "duration": self._duration,
            "profile": plain(self.profile),
            "steady_rate_p": arrivals.p if arrivals else None,
            "correlation": self.correlation,
            "drift": self.drift,
            "warnings": self.warnings,
            "line": self.line,
        }

    def tables(self) -> list[Block]:
        count, *figures = self._summary().items()
        what = "gaps between arrival times" if self._arrivals else "durations"
        summary = ", ".join(f"{name} {figure(value)}" for name, value in figures)
        blocks: list[Block] = [f"{count[1]:,} {what}{f' in {self._unit}' * bool(self._unit)}: {summary}."]
        if self.candidates:
            header = ["distribution", "BIC above best", "distance", "p", "fits", "parameters"]
            rows = [_row(candidate, self.candidates[0].bic) for candidate in self.candidates]
            blocks.append(Grid("", header, rows, notes=2))
            blocks.append(
                "Distance: the largest gap between the distribution functions. p: a chi-square test."
            )
        blocks += [f"Warning: {warning}." for warning in self.warnings]
        if self._arrivals is None:
            return [*blocks, f"{self._verdict} Paste this, under any key that takes a duration:", self.line]
        first, second = self._lines()
        basis = self._arrivals.basis
        if self._rate_varies:
            return [
                *blocks,
                f"Paste this into a source. It is a profile, {basis}:",
                first,
            ]
        return [
            *blocks,
            f"{self._verdict} Paste this into a source:",
            first,
            f"Or use a profile, {basis}:",
            second,
        ]


def fit(
    data: StrPath | Iterable[float],
    column: Any = None,
    *,
    arrivals: bool | None = None,
    every: float | None = None,
    **keys: Any,
) -> Fit:
    """Fit our distributions to `data`, which is a data file or some numbers, and rank them.

    `column` and `keys` say how to read the file, as they do in a model; `unit` is minutes unless given.
    Dates, and values that only rise, are taken for arrival times unless `arrivals` says otherwise. Their gaps
    are fitted, and they are counted in periods of length `every` for a `profile`.
    """
    every = every if every is None else fields.at("every", fields.positive, every)
    unit, readings = None, None
    if isinstance(data, str | os.PathLike):
        keys = {"file": os.fspath(data), "column": column, **keys}
        cells = read_column(Options.of(keys, (*FILE_KEYS, "sort") if arrivals is False else TIMES_KEYS))
        if cells.options.unit is None and (
            cells.options.clock not in (None, "number") or not _is_plain(cells)
        ):
            cells = replace(cells, options=replace(cells.options, unit=timedelta(minutes=1)))
            keys["unit"] = "minutes"
        unit = keys.get("unit")
        arrivals = _are_arrivals(cells) if arrivals is None else arrivals
        values = np.array(logged(cells, (reading.arrival_times if arrivals else reading.durations)(cells)))
        readings = reading.clock_readings(cells) if arrivals else None
    else:
        for key, value in ({"column": column} | keys).items():
            if value is not None:
                raise refuse(value, "is for a data file; take it out", key)
        values = np.array(fields.at("data", fields.array(fields.non_negative), data))
        arrivals = _rise(values.tolist()) if arrivals is None else arrivals
    if len(values) < _FEWEST + arrivals:
        raise ModelError(f"a fit needs {_FEWEST + arrivals} values or more, and there are {len(values)}")
    if not arrivals:
        if every is not None:
            raise refuse(every, "is for arrival times, and these are durations; take it out", "every")
        return Fit(values, {key: value for key, value in keys.items() if value is not None}, None, unit)
    order = np.argsort(values, kind="stable")
    if values.max() == values.min():
        raise ModelError("all the arrival times are the same, so there are no gaps to fit")
    if readings is None or cells.options.unit is None:
        found = along_the_log(values[order], every)
    else:
        found = by_time_of_day(values[order], np.array(readings)[order], every, cells.options.unit)
    if len(found.gaps) < _FEWEST:
        found = replace(found, gaps=np.diff(values[order]))
    return Fit(found.gaps, {}, found, unit)


def _is_plain(column: Column) -> bool:
    first = column.part(column.options.names[0])[0] if column.options.names else column[0]
    return column.options.dates is None and (
        is_number(first) or not (is_date(first) or clock_time(first) is not None)
    )


def _are_arrivals(column: Column) -> bool:
    first = column[0]
    if isinstance(first, tuple):  # a date and a time, or else a start and an end
        nested = any(isinstance(part, tuple) for part in column.options.column)  # type: ignore[union-attr]
        return not nested and is_date(first[0]) and not is_date(first[1])
    if column.options.sort or column.options.dates or (is_date(first) and not is_number(first)):
        return True
    clock = column.options.clock
    cells = [
        number(cell, ".") or number(cell, ",") or clock_time(cell, clock) for cell in islice(column, 5 * TOP)
    ]
    return _rise([cell.total_seconds() if isinstance(cell, timedelta) else cell or 0.0 for cell in cells])


def _rise(values: list[float]) -> bool:
    """Whether nearly all steps are up: a log may pass midnight. Durations go up and down about equally."""
    up, down = sum(a < b for a, b in pairwise(values)), sum(a > b for a, b in pairwise(values))
    return up >= 5 and down <= up / 10


def _independence(values: Floats) -> tuple[float, float, list[str]]:
    """Ranks are used so that a few long durations do not decide it."""
    ranks = stats.rankdata(values) - (len(values) + 1) / 2
    places = np.arange(len(values)) - (len(values) - 1) / 2
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    drift = float(ranks @ places / math.sqrt((ranks @ ranks) * (places @ places)))
    limit, warnings = stats.norm.isf(LEVEL / 2) / math.sqrt(len(values)), []
    if abs(correlation + 1 / len(values)) > limit:
        warnings.append(
            f"successive values are correlated ({correlation:.2f}), and a model draws them independently, "
            'so its queues may be wrong; dist = "sequence" replays them in order'
        )
    if abs(drift) > limit:
        first, second = (figure(float(half.mean())) for half in np.array_split(values, 2))
        warnings.append(
            f"the values drift, from a mean of {first} in the first half to {second} in the second"
        )
    return correlation, drift, warnings


def _row(candidate: Candidate, best: float) -> list[Any]:
    keys = candidate.duration.to_dict()
    dist, p = keys.pop("dist"), candidate.p
    parameters = ", ".join(f"{name} {value:g}" for name, value in keys.items())
    fits = "-" if p is None else "yes" if candidate.fits else "no"
    shown = None if p is None else f"{p:.3f}"
    return [dist, f"{candidate.bic - best:,.1f}", f"{candidate.distance:.3f}", shown, fits, parameters]
