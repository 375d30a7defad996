"""Tests whether two figures differ only by floating-point rounding."""

import math


def nearly_equal(a: float | None, b: float | None) -> bool:
    """Whether two figures agree to nine digits, or are within 1e-12 of each other, which matters near 0.

    That allows for the rounding of a sum whose terms were added in another order, or on another machine.
    Two integers are counts, which must be equal. `None` is a missing figure, which equals only itself.
    """
    if a is None or b is None or (isinstance(a, int) and isinstance(b, int)):
        return a == b
    return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
