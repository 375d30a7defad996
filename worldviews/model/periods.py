"""What changes from one period of the day to the next: servers on duty, and the rate of arrivals."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from worldviews.datafiles.columns import read_durations
from worldviews.errors import refuse
from worldviews.model.duration import Duration, finite_duration
from worldviews.model.table import Table, plain, word
from worldviews.rules import fields, limits


def _lengths(value: Any) -> float | tuple[float, ...]:
    return fields.array(fields.positive)(value) if fields.is_array(value) else fields.positive(value)


def _expected(value: Any) -> tuple[float, ...]:
    return fields.array(fields.non_negative)(read_durations(value) if isinstance(value, Mapping) else value)


def _each(lengths: float | tuple[float, ...], periods: int, key: str) -> tuple[float, ...]:
    if not isinstance(lengths, tuple):
        return (lengths,) * periods
    if len(lengths) != periods:
        problem = f"has {len(lengths)} where {key} has {periods}; give one for each, or one number for all"
        raise refuse(plain(lengths), problem, "lengths")
    return lengths


_Lengths = Annotated[float | tuple[float, ...], PlainValidator(_lengths)]
_Flag = Annotated[bool, PlainValidator(fields.flag)]


class Shifts(Table):
    """How many `servers` are on duty in each period, and the fate of a `job` whose server goes off."""

    table_name = "shifts"

    servers: Annotated[tuple[int, ...], PlainValidator(fields.array(fields.whole(0, limits.SERVERS)))]
    lengths: _Lengths
    repeat: _Flag = False
    job: Annotated[str, word("shifts", "job")] = "finish"

    def _check(self) -> None:
        _each(self.lengths, len(self.servers), "servers")
        if not any(self.servers):
            raise refuse(self.servers, "has nobody ever on duty; put a server in some shift", "servers")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each shift."""
        return _each(self.lengths, len(self.servers), "servers")

    @property
    def closed_from(self) -> int | None:
        """The position of the shift with which the station closes for good, if it does."""
        if self.repeat or self.servers[-1]:
            return None
        return max(position for position, servers in enumerate(self.servers) if servers) + 1


class Profile(Table):
    """Poisson arrivals, so many `expected` in each period. One draw of `scale` multiplies them all."""

    table_name = "profile"

    expected: Annotated[tuple[float, ...], PlainValidator(_expected)]
    lengths: _Lengths
    repeat: _Flag = False
    scale: Annotated[Duration | None, PlainValidator(finite_duration)] = None

    def _check(self) -> None:
        _each(self.lengths, len(self.expected), "expected")
        if not any(self.expected):
            raise refuse(plain(self.expected), "has nothing but zeros; expect some arrivals", "expected")
        if self.scale is not None and self.scale.value == 0:
            raise refuse(0, "would leave no arrivals; make it above 0", "scale")

    @property
    def periods(self) -> tuple[float, ...]:
        """The length of each period."""
        return _each(self.lengths, len(self.expected), "expected")
