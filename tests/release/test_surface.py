"""A program written against a release keeps working."""

from release.surface import as_keywords, facts, stored


def test_everything_that_a_release_offered_is_still_there():
    offered, today = stored(), facts()
    assert len(offered) > 1000
    assert [fact for fact in offered if fact not in today and as_keywords(fact) not in today] == []
