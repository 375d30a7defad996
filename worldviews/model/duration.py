"""Durations: constants, sequences and distributions, as a model states them."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from worldviews import datafiles as data
from worldviews.errors import ModelError, bad_value
from worldviews.model.table import Key, Table, plain_data
from worldviews.rules import fields, limits

# The keys that each distribution takes. An exponential may have `rate` in place of `mean`.
PARAMETERS = {
    "constant": ("value",),
    "sequence": ("values",),
    "exponential": ("mean",),
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "erlang": ("k", "mean"),
    "gamma": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "normal": ("mean", "sd"),
    "weibull": ("shape", "scale"),
    "discrete": ("values", "weights"),
    "empirical": ("values",),
    "sum": ("of",),
    "mixture": ("of", "weights"),
}


def _constant(value: Any) -> float:
    return math.inf if fields.is_infinity(value) else fields.non_negative(value)


def _values(value: Any) -> tuple[float, ...]:
    if isinstance(value, data.Logged):
        return value  # the reader of the data file has checked it
    return fields.array(fields.non_negative)(value)


def _parts(value: Any) -> tuple["Duration", ...]:
    """The parts of a sum or a mixture."""
    parts = fields.array(fields.anything)(value)
    if len(parts) > limits.PARTS:
        raise ModelError(f"has {len(parts):,} parts; the limit is {limits.PARTS:,}")
    _check_nesting(parts)
    return fields.array(finite_duration)(parts)


def _check_nesting(parts: Sequence[Any]) -> None:
    """This comes before the parts are validated, since that would recurse as deep as they go."""
    for _ in range(limits.NESTING):
        inner_parts: list[Any] = []
        for part in parts:
            if isinstance(part, Mapping) and isinstance(part.get("of"), list | tuple):
                inner_parts += part["of"]
        parts = inner_parts
    if parts:
        raise ModelError(f"has sums and mixtures more than {limits.NESTING} deep; flatten them")


class Duration(Table):
    """A distribution with its parameters. A `file` is read at once, and only its `values` are kept."""

    table_name = "duration"

    dist: Annotated[str, Key.one_of(*PARAMETERS)]
    value: Annotated[float | None, Key(_constant, time=True, sets_tick=True)] = None
    k: Annotated[int | None, Key(fields.whole(1))] = None
    mean: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    rate: Annotated[float | None, Key(fields.positive)] = None
    sd: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    low: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    mode: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    high: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    shape: Annotated[float | None, Key(fields.positive)] = None
    scale: Annotated[float | None, Key(fields.positive, time=True)] = None
    values: Annotated[tuple[float, ...] | None, Key(_values, time=True, sets_tick=True)] = None
    of: Annotated[tuple["Duration", ...] | None, Key(_parts, time=True)] = None
    weights: Annotated[tuple[float, ...] | None, Key(_values)] = None
    repeat: Annotated[bool, Key(fields.flag)] = False

    def __init__(self, /, **keys: Any):
        file_keys = [key for key in data.FILE_KEYS if key in keys]
        if "file" in keys:
            if "values" in keys:
                raise bad_value(keys["file"], "give either values or file, not both", "file")
            options = {key: keys.pop(key) for key in file_keys}
            keys["values"] = data.read_durations(options)
        elif file_keys:
            raise ModelError(f"is missing; {file_keys[0]} says how to read a file, so name one", ("file",))
        super().__init__(**keys)

    @classmethod
    def _known_keys(cls) -> list[str]:
        return [*cls.model_fields, *data.FILE_KEYS]

    def _check(self) -> None:
        self._check_parameters()
        self._check_ranges()
        self._check_weights()

    def _check_parameters(self) -> None:
        """Refuse a key that this distribution does not take, and ask for one that it lacks."""
        wanted = PARAMETERS[self.dist]
        takes = f"{self.dist} takes {', '.join(wanted)}"
        if self.dist == "exponential":
            takes = "exponential takes mean or rate"
            if self.rate is not None:
                if self.mean is not None:
                    raise bad_value(self.to_dict(), "has both mean and rate; keep one (rate is 1 / mean)")
                wanted = ("rate",)
        allowed = {"dist", *wanted}
        if self.dist == "sequence":
            allowed.add("repeat")
        for key, value in self:
            if value is not None and value is not False and key not in allowed:
                raise bad_value(value, f"does not belong here; {takes}", key)
        for key in wanted:
            if getattr(self, key) is None:
                raise ModelError(f"is missing; {takes}", (key,))

    def _check_ranges(self) -> None:
        if self.mean == 0 and self.dist != "normal":
            raise bad_value(0, "must be above 0; for no time at all, write the duration as 0", "mean")
        if self.low is not None and self.high is not None:
            if self.high < self.low:
                raise bad_value(
                    plain_data(self.high), f"must not be below low, {plain_data(self.low)}", "high"
                )
            if self.mode is not None and not self.low <= self.mode <= self.high:
                between = f"{plain_data(self.low)} and {plain_data(self.high)}"
                raise bad_value(plain_data(self.mode), f"must lie between low and high, {between}", "mode")

    def _check_weights(self) -> None:
        if self.weights is None:
            return
        count = len(self.of or self.values or ())
        if len(self.weights) != count:
            noun = "parts" if self.of else "values"
            raise bad_value(
                plain_data(self.weights), f"needs one weight for each of the {count} {noun}", "weights"
            )
        if not any(self.weights):
            raise bad_value(plain_data(self.weights), "needs a weight above 0", "weights")

    @property
    def written_times(self) -> tuple[float, ...]:
        """The constant or the listed values: the times that the clock's tick must hold exactly."""
        if self.value is not None:
            return (self.value,)
        return self.values or ()

    @property
    def runs_out(self) -> bool:
        """Whether this is a sequence that is read only once."""
        return self.dist == "sequence" and not self.repeat

    @property
    def drawn_parts(self) -> tuple["Duration", ...]:
        """The parts of a sum, or those of a mixture that have a weight."""
        parts = self.of or ()
        if self.weights is None or not parts:
            return parts
        return tuple(part for part, weight in zip(parts, self.weights, strict=True) if weight > 0)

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
            return plain_data(self.value)
        return plain_data(self.values) if self.runs_out else self.to_dict()


def as_duration(value: Any) -> Duration:
    """A duration from any of its spellings: a number, an array or a table."""
    if isinstance(value, Duration | Mapping):
        return Duration.from_dict(value)
    if fields.is_array(value):
        return Duration(dist="sequence", values=_values(value))
    if isinstance(value, str) and not fields.is_infinity(value):
        raise bad_value(
            value, 'must be a number, an array or a table like { dist = "exponential", mean = 2 }'
        )
    return Duration(dist="constant", value=_constant(value))


# On the class, `of` is a public way to make a duration. On a duration it is the key, which takes precedence.
Duration.of = classmethod(lambda cls, value: as_duration(value))  # type: ignore[assignment]


def finite_duration(value: Any) -> Duration:
    """As `as_duration`, for a key that may not be `inf`."""
    duration = as_duration(value)
    if duration.never:
        raise bad_value(math.inf, "must be finite; only a whole patience, due or uptime may be inf")
    return duration
