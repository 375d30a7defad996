"""Sums and mixtures."""

import numpy as np
import pytest
from scipy import stats
from small_models import cycle, exponential, one_station

from worldviews import ModelError
from worldviews.streams import Draws, Streams


def work(service, **top):
    return Draws(one_station({}, {"service": service}, **top)).durations("stations", "a", "service")


def test_a_sum_of_exponentials_is_erlang():
    draws = work({"dist": "sum", "of": [exponential(2)] * 3}).block(5000)
    assert stats.kstest(draws, stats.gamma(3, scale=2).cdf).pvalue > 0.001


def test_each_part_has_the_stream_that_the_docs_name():
    parts = [Streams().durations(f"stations.a.service.of[{n}]", exponential(n)).block(9) for n in (1, 2)]
    assert (
        work({"dist": "sum", "of": [exponential(1), exponential(2)]}).block(9).tolist() == sum(parts).tolist()
    )


def test_a_sum_is_rounded_once():
    assert work({"dist": "sum", "of": [0.4, 0.4, 0.4]}, resolution=1)() == 1


def test_a_mixture_takes_the_next_draw_of_the_part_that_it_chooses():
    chosen = work({"dist": "discrete", "values": [0, 1], "weights": [1, 3]}).block(200)
    mixture = work({"dist": "mixture", "of": [0, cycle(1, 2, 3)], "weights": [1, 3]})
    draws = np.array([mixture() for _ in range(200)])
    assert (draws > 0).tolist() == (chosen > 0).tolist()
    assert draws[draws > 0].tolist() == np.resize([1, 2, 3], int(chosen.sum())).tolist()


@pytest.mark.parametrize("keys", [{"dist": "sum"}, {"dist": "mixture", "weights": [0, 1]}])
def test_it_runs_out_with_its_part(keys):
    stream = work(keys | {"of": [0, [5, 6]]})
    assert [stream(), stream()] == [5, 6]
    with pytest.raises(ModelError, match="run out"):
        stream()
