"""Durations: constants, sequences and distributions, as a model states them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from worldviews.datafiles import columns as data
from worldviews.errors import ModelError, refuse
from worldviews.model.table import Table, plain
from worldviews.rules import fields
from worldviews.rules.keys import PARAMETERS


def _constant(value: Any) -> float:
    return math.inf if fields.is_infinity(value) else fields.non_negative(value)


_NonNegative = Annotated[float | None, PlainValidator(fields.non_negative)]
_Positive = Annotated[float | None, PlainValidator(fields.positive)]
_Values = Annotated[tuple[float, ...] | None, PlainValidator(fields.array(fields.non_negative))]


class Duration(Table):
    """A distribution with its parameters. A `file` is read at once, and only its `values` are kept."""

    table_name = "duration"

    dist: Annotated[str, PlainValidator(fields.choice(*PARAMETERS))]
    value: Annotated[float | None, PlainValidator(_constant)] = None
    k: Annotated[int | None, PlainValidator(fields.whole(1))] = None
    mean: _NonNegative = None
    rate: _Positive = None
    sd: _NonNegative = None
    low: _NonNegative = None
    mode: _NonNegative = None
    high: _NonNegative = None
    shape: _Positive = None
    scale: _Positive = None
    values: _Values = None
    weights: _Values = None
    repeat: Annotated[bool, PlainValidator(fields.flag)] = False

    def __init__(self, /, **keys: Any):
        if "file" in keys:
            if "values" in keys:
                raise refuse(keys["file"], "give either values or file, not both", "file")
            options = {key: keys.pop(key) for key in data.FILE_KEYS if key in keys}
            keys["values"] = data.read_durations(options)
        elif stray := [key for key in data.FILE_KEYS if key in keys]:
            raise ModelError(f"is missing; {stray[0]} says how to read a file, so name one", ("file",))
        super().__init__(**keys)

    @classmethod
    def _known_keys(cls) -> list[str]:
        return [*cls.model_fields, *data.FILE_KEYS]

    @classmethod
    def of(cls, value: Any) -> "Duration":
        """A duration from any of its spellings: a number, an array or a table."""
        if isinstance(value, Duration | Mapping):
            return cls.from_dict(value)
        if fields.is_array(value):
            return cls(dist="sequence", values=fields.array(fields.non_negative)(value))
        if isinstance(value, str) and not fields.is_infinity(value):
            raise refuse(
                value, 'must be a number, an array or a table like { dist = "exponential", mean = 2 }'
            )
        return cls(dist="constant", value=_constant(value))

    def _check(self) -> None:
        wanted = PARAMETERS[self.dist]
        if self.dist == "exponential" and self.rate is not None:
            if self.mean is not None:
                raise refuse(self.to_dict(), "has both mean and rate; keep one (rate is 1 / mean)")
            wanted = ("rate",)
        takes = f"{self.dist} takes {'mean or rate' if self.dist == 'exponential' else ', '.join(wanted)}"
        allowed = {"dist", *wanted, *(["repeat"] if self.dist == "sequence" else [])}
        for key, value in self:
            if value is not None and value is not False and key not in allowed:
                raise refuse(value, f"does not belong here; {takes}", key)
        for key in wanted:
            if getattr(self, key) is None:
                raise ModelError(f"is missing; {takes}", (key,))
        self._check_ranges()

    def _check_ranges(self) -> None:
        if self.mean == 0 and self.dist != "normal":
            raise refuse(0, "must be above 0; for no time at all, write the duration as 0", "mean")
        if self.low is not None and self.high is not None:
            if self.high < self.low:
                raise refuse(plain(self.high), f"must not be below low, {plain(self.low)}", "high")
            if self.mode is not None and not self.low <= self.mode <= self.high:
                between = f"{plain(self.low)} and {plain(self.high)}"
                raise refuse(plain(self.mode), f"must lie between low and high, {between}", "mode")
        if self.weights is not None and self.values is not None:
            if len(self.weights) != len(self.values):
                problem = f"needs one weight for each of the {len(self.values)} values"
                raise refuse(plain(self.weights), problem, "weights")
            if not any(self.weights):
                raise refuse(plain(self.weights), "needs a weight above 0", "weights")

    @property
    def written_times(self) -> tuple[float, ...]:
        """The constant or the listed values: the times that have a say in the clock's unit."""
        return (self.value,) if self.value is not None else self.values or ()

    @property
    def runs_out(self) -> bool:
        """Whether this is a sequence that is read only once."""
        return self.dist == "sequence" and not self.repeat

    @property
    def never(self) -> bool:
        """Whether this is the constant `inf`."""
        return self.value == math.inf

    def _plain(self) -> Any:
        if self.dist == "constant":
            return plain(self.value)
        return plain(self.values) if self.runs_out else self.to_dict()


def finite_duration(value: Any) -> Duration:
    duration = Duration.of(value)
    if duration.never:
        raise refuse(math.inf, "must be finite; only patience, due and uptime may be inf")
    return duration
