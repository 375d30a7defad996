"""Durations: constants, sequences and distributions, as a model states them."""

import math
from collections.abc import Mapping
from itertools import repeat
from typing import Annotated, Any

from pydantic import PlainValidator

from worldviews.datafiles import columns as data
from worldviews.errors import ModelError, refuse
from worldviews.model.table import Table, plain
from worldviews.rules import fields, limits
from worldviews.rules.keys import PARAMETERS


def _constant(value: Any) -> float:
    return math.inf if fields.is_infinity(value) else fields.non_negative(value)


def _values(value: Any) -> tuple[float, ...]:
    return value if isinstance(value, data.Logged) else fields.array(fields.non_negative)(value)


def _parts(value: Any) -> tuple["Duration", ...]:
    level = parts = fields.array(lambda part: part)(value)
    if len(parts) > limits.PARTS:
        raise ModelError(f"has {len(parts):,} parts; the limit is {limits.PARTS:,}")
    for _ in range(limits.NESTING):  # measured first, since validating would recurse as deep as it goes
        inner = [part.get("of") for part in level if isinstance(part, Mapping)]
        level = tuple(part for nested in inner if isinstance(nested, list | tuple) for part in nested)
    if level:
        raise ModelError(f"has sums and mixtures more than {limits.NESTING} deep; flatten them")
    return fields.array(finite_duration)(parts)


_NonNegative = Annotated[float | None, PlainValidator(fields.non_negative)]
_Positive = Annotated[float | None, PlainValidator(fields.positive)]
_Values = Annotated[tuple[float, ...] | None, PlainValidator(_values)]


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
    of: Annotated[tuple["Duration", ...] | None, PlainValidator(_parts)] = None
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
        if self.weights is not None:
            choices, noun = (self.of, "parts") if self.of else (self.values or (), "values")
            if len(self.weights) != len(choices):
                problem = f"needs one weight for each of the {len(choices)} {noun}"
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
    def drawn_parts(self) -> tuple["Duration", ...]:
        """The parts of a sum, or those of a mixture that have a weight."""
        weights = self.weights or repeat(1.0)
        return tuple(part for part, weight in zip(self.of or (), weights, strict=False) if weight)

    @property
    def ends(self) -> bool:
        """Whether this is, or draws on, a sequence that is read only once."""
        return self.runs_out or any(part.ends for part in self.drawn_parts)

    @property
    def never(self) -> bool:
        """Whether this is the constant `inf`."""
        return self.value == math.inf

    def _plain(self) -> Any:
        if self.dist == "constant":
            return plain(self.value)
        return plain(self.values) if self.runs_out else self.to_dict()


def as_duration(value: Any) -> Duration:
    """A duration from any of its spellings: a number, an array or a table."""
    if isinstance(value, Duration | Mapping):
        return Duration.from_dict(value)
    if fields.is_array(value):
        return Duration(dist="sequence", values=_values(value))
    if isinstance(value, str) and not fields.is_infinity(value):
        raise refuse(value, 'must be a number, an array or a table like { dist = "exponential", mean = 2 }')
    return Duration(dist="constant", value=_constant(value))


# On the class, `of` is a public way to make a duration. On a duration it is the key, which takes precedence.
Duration.of = classmethod(lambda cls, value: as_duration(value))  # type: ignore[assignment]


def finite_duration(value: Any) -> Duration:
    duration = as_duration(value)
    if duration.never:
        raise refuse(math.inf, "must be finite; only a whole patience, due or uptime may be inf")
    return duration
