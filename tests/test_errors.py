from worldviews.errors import quote_value


def test_a_quoted_list_shows_that_it_was_cut():
    assert quote_value([1] * 12) == "[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]"
    assert quote_value([1] * 12 + [-1]) == "[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, ...]"
