import numpy as np
import pytest

import worldviews
from worldviews.engines import Tally
from worldviews.eventgraph import EventGraph


@pytest.mark.filterwarnings("error")
def test_narrow_floats_are_numbers_like_any_other():
    tally = Tally()
    tally.add(np.float32(1.5))
    assert tally.mean == 1.5
    assert worldviews.run("mm1", until=np.float32(10)).stats["end"] == 10


def test_a_cancelling_edge_matches_an_array():
    graph = EventGraph("arrays", total=0)

    @graph.vertex
    def Add(s, values):
        s.total += values.sum()

    graph.edge("Run", Add, arguments=(np.ones(2),), delay=1)
    graph.edge("Run", Add, arguments=(np.ones(3),), delay=1)
    graph.cancel("Run", Add, arguments=(np.ones(3),))
    assert graph.run().state.total == 2
