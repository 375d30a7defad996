"""The one test for figures that differ only by floating-point rounding."""

import math


def nearly_equal(a: float | None, b: float | None) -> bool:
    """Whether two figures agree to nine digits, as the same sum does in any order and on any machine.

    Two integers are counts, which must be equal. `None` is a missing figure, which equals only itself.
    """
    if a is None or b is None or (isinstance(a, int) and isinstance(b, int)):
        return a == b
    return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12)
