"""`Duration`: how a model states a length of time, such as a service time or the gap between arrivals.

A model file can spell a duration in three ways, all of which `as_duration` turns into a `Duration`:

    service = 2                                    a constant
    service = [2, 5, 3]                            a sequence, whose values are used in turn
    service = { dist = "exponential", mean = 2 }   a table that names any distribution in `PARAMETERS`

A `sum` or a `mixture` combines other durations, its *parts*, which it lists under the key `of`. This module
only validates durations. The `streams` package draws values from them.
"""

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


def _time_or_infinity(value: Any) -> float:
    return math.inf if fields.is_infinity(value) else fields.non_negative(value)


def _numbers(value: Any) -> tuple[float, ...]:
    if isinstance(value, data.Logged):
        return value  # these numbers were read from a data file, and validated then
    return fields.array(fields.non_negative)(value)


def _parts(value: Any) -> tuple["Duration", ...]:
    """Validate the list of durations that a sum or a mixture combines."""
    parts = fields.array(fields.anything)(value)
    if len(parts) > limits.PARTS:
        raise ModelError(f"has {len(parts):,} parts; the limit is {limits.PARTS:,}")
    _check_nesting(parts)
    return fields.array(finite_duration)(parts)


def _check_nesting(parts: Sequence[Any]) -> None:
    """Refuse sums and mixtures that are nested too deeply.

    This looks at the raw tables, level by level, because validating them would recurse as deep as they go.
    """
    for _ in range(limits.NESTING):
        inner_parts: list[Any] = []
        for part in parts:
            if isinstance(part, Mapping) and isinstance(part.get("of"), list | tuple):
                inner_parts += part["of"]
        parts = inner_parts
    if parts:
        raise ModelError(f"has sums and mixtures more than {limits.NESTING} deep; flatten them")


class Duration(Table):
    """A distribution with its parameters. The parameters that `dist` does not take are `None`.

    In place of `values`, the keywords may name a data `file`. It is read at once, and only its values are
    kept.
    """

    table_name = "duration"

    # Each `Key` has the function that validates the value. `time` marks a value in the model's unit of time.
    # Kernels count time in ticks, and `sets_tick` says that the tick must divide these numbers exactly.
    dist: Annotated[str, Key.one_of(*PARAMETERS)]
    value: Annotated[float | None, Key(_time_or_infinity, time=True, sets_tick=True)] = None
    k: Annotated[int | None, Key(fields.whole(1))] = None  # the number of phases of an Erlang
    mean: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    rate: Annotated[float | None, Key(fields.positive)] = None
    sd: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    low: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    mode: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    high: Annotated[float | None, Key(fields.non_negative, time=True)] = None
    shape: Annotated[float | None, Key(fields.positive)] = None
    scale: Annotated[float | None, Key(fields.positive, time=True)] = None
    values: Annotated[tuple[float, ...] | None, Key(_numbers, time=True, sets_tick=True)] = None
    of: Annotated[tuple["Duration", ...] | None, Key(_parts, time=True)] = None
    weights: Annotated[tuple[float, ...] | None, Key(_numbers)] = None
    repeat: Annotated[bool, Key(fields.flag)] = False  # whether a sequence starts again after its last value

    def __init__(self, /, **keys: Any):
        # `FILE_KEYS` are `file` and the keys that say how to read the file, such as `column`.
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
        """Check the keys against one another. `Table` calls this after it has validated each alone."""
        self._check_parameters()
        self._check_ranges()
        self._check_weights()

    def _check_parameters(self) -> None:
        """Refuse a key that this distribution does not take, and ask for one that it lacks."""
        wanted = PARAMETERS[self.dist]
        hint = f"{self.dist} takes {', '.join(wanted)}"
        if self.dist == "exponential":
            hint = "exponential takes mean or rate"
            if self.rate is not None:
                if self.mean is not None:
                    raise bad_value(self.to_dict(), "has both mean and rate; keep one (rate is 1 / mean)")
                wanted = ("rate",)
        allowed = {"dist", *wanted}
        if self.dist == "sequence":
            allowed.add("repeat")
        for key, value in self:
            is_given = value is not None and value is not False  # `False` is the default of `repeat`.
            if is_given and key not in allowed:
                raise bad_value(value, f"does not belong here; {hint}", key)
        for key in wanted:
            if getattr(self, key) is None:
                raise ModelError(f"is missing; {hint}", (key,))

    def _check_ranges(self) -> None:
        # A normal is truncated at 0, so it gives positive times even if its `mean` is 0.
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
        """The constant or the listed `values`. Empty if the duration is given by parameters or parts."""
        if self.value is not None:
            return (self.value,)
        return self.values or ()

    @property
    def runs_out(self) -> bool:
        """Whether this duration is itself a sequence without `repeat`, so that its values get used up."""
        return self.dist == "sequence" and not self.repeat

    @property
    def drawn_parts(self) -> tuple["Duration", ...]:
        """The parts that can be drawn: all those of a sum, and those of a mixture whose weight is above 0."""
        parts = self.of or ()
        if self.weights is None or not parts:
            return parts
        return tuple(part for part, weight in zip(parts, self.weights, strict=True) if weight > 0)

    @property
    def ends(self) -> bool:
        """Whether the values can get used up, because this duration or any part within it `runs_out`.

        A mixture with a sequence among its parts thus `ends`, although only the sequence `runs_out`.
        """
        return self.runs_out or any(part.ends for part in self.drawn_parts)

    @property
    def never(self) -> bool:
        """Whether this is the constant `inf`, the time until something that never happens."""
        return self.value == math.inf

    def _as_plain_data(self) -> Any:
        """Return the shortest spelling: a number if constant, a list if a plain sequence, else a table."""
        if self.dist == "constant":
            return plain_data(self.value)
        return plain_data(self.values) if self.runs_out else self.to_dict()


def as_duration(value: Any) -> Duration:
    """Make a duration from any of its spellings: a number, an array or a table."""
    if isinstance(value, Duration | Mapping):
        return Duration.from_dict(value)
    if fields.is_array(value):
        return Duration(dist="sequence", values=_numbers(value))
    if isinstance(value, str) and not fields.is_infinity(value):
        raise bad_value(
            value, 'must be a number, an array or a table like { dist = "exponential", mean = 2 }'
        )
    return Duration(dist="constant", value=_time_or_infinity(value))


# The name `of` has two public uses. `Duration.of(2.5)`, on the class, makes a duration. `duration.of`, on an
# instance, is the field with the parts, because an instance's own attribute hides the method. The class body
# cannot define both, so the method is attached here.
Duration.of = classmethod(lambda cls, value: as_duration(value))  # type: ignore[assignment]


def finite_duration(value: Any) -> Duration:
    """Like `as_duration`, but refuse the constant `inf`."""
    duration = as_duration(value)
    if duration.never:
        problem = "must be finite; only patience, due and uptime may be inf, and not within a sum or mixture"
        raise bad_value(math.inf, problem)
    return duration
