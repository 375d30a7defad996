"""Brings a stored replication up to the statistics that its model has today, where that takes no new run."""

from collections.abc import Mapping
from typing import Any

from worldviews.experiments.journal import Summary
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.runner import Runnable
from worldviews.stats.estimates import split_path
from worldviews.stats.periods import narrowed
from worldviews.stats.service_levels import is_served_within
from worldviews.stats.statistics import Statistics, flatten

Figures = Mapping[str, Any]


class Outline:
    """The statistics that a run of a model will have."""

    def __init__(self, model: Runnable):
        self._model = model
        self._periods: Any = None
        self._warmup = 0.0
        if isinstance(model, Programs):
            stats = model.maker("event")().summary_without_running(model)
        else:
            stats = Statistics(model).summary()
            self._periods = stats.get("periods")
            self._warmup = stats["warmup"]
        self.paths = list(flatten(stats))

    def fill(self, stored: Summary) -> Summary | None:
        """A stored replication with all these statistics, or `None` if it must be run again."""
        figures = dict(stored.statistics)
        try:
            for path in self.paths:
                if path not in figures:
                    figures[path] = self._deduced(path, figures)
        except LookupError:
            return None
        periods = None
        if self._periods:
            periods = narrowed(stored.periods, self._periods)
            if not periods:
                return None
        return stored._replace(statistics=figures, periods=periods)

    def _deduced(self, path: str, figures: Figures) -> float | None:
        """A figure that earlier releases did not store. Raises `LookupError` if theirs do not give it."""
        if not isinstance(self._model, Model):
            raise LookupError(path)
        place, key = split_path(path)
        if key == "throughput":
            finished = figures[f"{place}.finished"]
            end = figures["end"]
            return float(finished / (end - self._warmup)) if end > self._warmup else None
        if key != "offered" and not is_served_within(key):
            raise LookupError(path)
        started = _started(self._model, place, figures)
        reneged = figures[f"{place}.reneged"]
        lost = figures[f"{place}.lost"]
        balked = figures.get(f"{place}.balked", 0)
        offered: int = started + reneged + lost + balked
        if key == "offered":
            return offered
        if self._model.include_reneged and reneged:
            raise LookupError(path)  # the waits within the limit include some that did not end in a start
        # `served_within_5` is a share of the jobs offered, and `wait_within_5` one of those that started.
        wait_key = "wait" + key.removeprefix("served")
        share_of_started = figures[f"{place}.{wait_key}"] or 0.0
        served_in_time = round(share_of_started * started)
        return float(served_in_time / offered) if offered else None


def _started(model: Model, place: str, figures: Figures) -> int:
    """How many services started at `place`.

    Only stations store this count. For any other place it is the sum over all stations, which holds
    only if the model has a single source, and that is not resident.
    """
    if f"{place}.started" in figures:
        return int(figures[f"{place}.started"])
    if len(model.sources) > 1 or any(source.resident for source in model.sources.values()):
        raise LookupError(place)
    return sum(count for path, count in figures.items() if split_path(path)[1] == "started")
