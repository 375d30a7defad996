"""A program written against a release keeps working."""

from pathlib import Path

from release.surface import facts


def test_everything_that_a_release_offered_is_still_there():
    releases = sorted(Path(__file__).parent.glob("*.txt"))
    offered = [line for release in releases for line in release.read_text(encoding="utf-8").splitlines()]
    today = facts()
    assert len(offered) > 1000
    assert [fact for fact in offered if fact not in today] == []
