"""The top-level key `generator`: a generator's name, or the constants of a linear congruential one."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator

from worldviews.errors import refuse
from worldviews.model.table import Table
from worldviews.rules import fields

GENERATORS = ("pcg64", "marse-roberts")


class Congruential(Table):
    """z ← (multiplier · z + increment) mod modulus."""

    multiplier: Annotated[int, PlainValidator(fields.whole(1, 2**128))]
    increment: Annotated[int, PlainValidator(fields.whole(0, 2**128))] = 0
    modulus: Annotated[int, PlainValidator(fields.whole(2, 2**128))]

    def _check(self) -> None:
        for key in ("multiplier", "increment"):
            if getattr(self, key) >= self.modulus:
                raise refuse(getattr(self, key), f"must be below the modulus, {self.modulus}", key)


def generator_of(value: Any) -> str | Congruential:
    if isinstance(value, Congruential | Mapping):
        return Congruential.from_dict(value)
    return fields.choice(*GENERATORS)(value)
