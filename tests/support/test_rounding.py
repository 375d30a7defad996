import pytest

from worldviews.support.rounding import nearly_equal


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        (0.1 + 0.2 + 0.3, 0.3 + 0.2 + 0.1, True),
        (1.0, 1.00000001, False),
        (0.1 + 0.2 - 0.3, 0.0, True),
        (10**12, 10**12 + 1, False),
        (None, None, True),
        (None, 0.0, False),
    ],
)
def test_only_rounding_is_forgiven(a, b, expected):
    assert nearly_equal(a, b) is expected
    assert nearly_equal(b, a) is expected
