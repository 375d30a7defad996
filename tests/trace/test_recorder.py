"""What the recorder accepts from a kernel."""

import pytest

from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names


@pytest.mark.parametrize(
    ("field", "highest", "in_words"),
    [("server", 2**31 - 1, "2,147,483,647"), ("job", 2**37 - 1, "137,438,953,471")],
)
def test_a_number_out_of_range_is_refused_with_the_whole_range(field, highest, in_words):
    chunks = []
    recorder = Recorder(Names(("desk",), ("people",)), chunks.append)
    for number in (0, highest + 1):
        with pytest.raises(ValueError, match=f"{field}s are numbered from 1 to {in_words}$"):
            recorder.record(0, "start", "desk", source="people", **{field: number})
    recorder.record(0, "start", "desk", source="people", **{field: highest})
    recorder.close()
    assert getattr(chunks[0], field).tolist() == [highest]
