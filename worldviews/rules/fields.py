"""Validators for the single values of a model, such as a number, a name or a list.

A validator takes a value as the user gave it, and returns it in its normal form or raises `ModelError`. For
example, `positive(2)` returns 2.0. The functions that return a `Callable` build a validator from their
arguments: `array(whole(1))` validates a list of whole numbers from 1 up.
"""

import math
import numbers
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.rules import limits

T = TypeVar("T")


class FrozenMap(Mapping[str, T]):
    """An immutable, hashable mapping, which equals another only if the keys are in the same order too.

    Order matters because simultaneous events are handled in the order of a model's stations.
    """

    def __init__(self, items: Mapping[str, T] | None = None):
        self._items = dict(items or {})

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def anything(value: T) -> T:
    """The validator that accepts every value."""
    return value


def is_infinity(value: Any) -> bool:
    """Whether `value` is positive infinity, as a float or as text. JSON can write it only as text."""
    if isinstance(value, str):
        return value.strip().lower() in ("inf", "+inf", "infinity")
    return isinstance(value, float) and value == math.inf


def real(value: Any) -> float:
    """Validate a finite number, and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        if isinstance(value, str) and not is_infinity(value):
            raise bad_value(value, "must be a finite number, written without quotes")
        raise bad_value(value, "must be a finite number")
    # An int is converted only after the check of its size, since it may be too large for a float.
    number: Any = value if isinstance(value, int) else float(value)
    if not abs(number) <= limits.NUMBER:  # written with `not` so that NaN is refused too
        raise bad_value(value, f"must be a finite number, at most {limits.NUMBER:g}")
    return float(value) + 0.0  # adding zero turns -0.0 into 0.0


def non_negative(value: Any) -> float:
    number = real(value)
    if number < 0:
        raise bad_value(value, "is negative; write a number that is 0 or more")
    return number


def positive(value: Any) -> float:
    number = real(value)
    if number <= 0:
        raise bad_value(value, "must be above 0")
    if number < 1 / limits.NUMBER:
        raise bad_value(value, f"must be at least {1 / limits.NUMBER:g}")
    return number


def whole(low: int, high: int = limits.COUNT, alternative: str = "") -> Callable[[Any], int]:
    """Return a validator of whole numbers from `low` to `high`, inclusive.

    `alternative` is text for the error message, which names something else that the caller accepts.
    """

    def validate(value: Any) -> int:
        number: Any = value  # an alias, so that the type checker allows the comparisons below
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and low <= number <= high and number == int(number)):
            quotes = ", written without quotes" if isinstance(value, str) and value.isdecimal() else ""
            raise bad_value(value, f"must be a whole number from {low} to {high:,}{alternative}{quotes}")
        return int(number)

    return validate


def whole_or_infinite(high: int = limits.COUNT) -> Callable[[Any], int | float]:
    """Return a validator that accepts infinity, or a whole number from 1 to `high`."""
    finite = whole(1, high, alternative=', or "inf"')  # "inf" in quotes suits JSON as well as TOML
    return lambda value: math.inf if is_infinity(value) else finite(value)


def absent_if_infinite(validate: Callable[[Any], T]) -> Callable[[Any], T | None]:
    """Extend `validate` for a limit such as `until`: infinity means no limit, and becomes `None`."""
    return lambda value: None if is_infinity(value) else validate(value)


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise bad_value(value, "must be true or false")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise bad_value(value, "must be text in quotes")
    # A lone surrogate, which JSON can express, cannot be written out as UTF-8.
    if any("\ud800" <= letter <= "\udfff" for letter in value):
        raise ModelError("holds half a Unicode character; retype it")
    return value


def name(value: Any) -> str:
    """Validate the name of a station, source or crew, which may be any one line of text."""
    word = text(value)
    # These Unicode categories are the control characters, the line separator and the paragraph separator.
    has_controls = any(unicodedata.category(letter) in ("Cc", "Zl", "Zp") for letter in word)
    if not word.strip() or has_controls or len(word) > limits.NAME_LENGTH:
        raise bad_value(value, f"a name must be one line of 1 to {limits.NAME_LENGTH} characters")
    return word


def choice(*options: str) -> Callable[[Any], str]:
    """Return a validator that accepts one of the `options`, in upper or lower case."""

    def validate(value: Any) -> str:
        word = value.strip().lower() if isinstance(value, str) else None
        if word is None or word not in options:
            raise bad_value(value, f"is not known; {spelling_hint(value, options)}")
        return word

    return validate


def is_array(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | set | frozenset)


def array(item: Callable[[Any], T]) -> Callable[[Any], tuple[T, ...]]:
    """Return a validator of non-empty lists, which validates each entry with `item`."""

    def validate(value: Any) -> tuple[T, ...]:
        if not is_array(value):
            raise bad_value(value, "must be an array in square brackets")
        items = tuple(validate_at(index, item, entry) for index, entry in enumerate(value))
        if not items:
            raise bad_value([], "is empty; list at least one value")
        return items

    return validate


def named(item: Callable[[Any], T], most: int = limits.STATIONS) -> Callable[[Any], FrozenMap[T]]:
    """Return a validator of tables with up to `most` names, which validates each value with `item`."""

    def validate(value: Any) -> FrozenMap[T]:
        if not isinstance(value, Mapping):
            raise bad_value(value, "must be a table with one entry for each name")
        if len(value) > most:
            raise ModelError(f"has {len(value):,} entries; the limit is {most:,}")
        return FrozenMap({name(key): validate_at(key, item, entry) for key, entry in value.items()})

    return validate


def unit_counts(value: Any) -> FrozenMap[int]:
    """Validate a table such as `{ nurses = 3 }`, which gives each name a count of 1 or more."""
    return named(whole(1))(value)


def validate_at(key: str | int, validate: Callable[[Any], T], value: Any) -> T:
    """Return `validate(value)`. If that raises an error, put `key` in front of the error's path."""
    try:
        return validate(value)
    except ModelError as error:
        raise error.under(key) from None
