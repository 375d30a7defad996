import hashlib

import pytest
from small_models import one_station

import worldviews
from worldviews.streams import Draws

UNIFORM = {"dist": "uniform", "low": 0, "high": 16}


def test_a_model_draws_from_the_generator_that_it_spells_out():
    generator = {"multiplier": 5, "increment": 3, "modulus": 16}
    model = one_station({"interarrival": UNIFORM}, {"service": UNIFORM}, generator=generator, until=200)
    z, expected = hashlib.sha256(b"1/0/stations.a.service").digest()[-1] % 16, []
    for _ in range(20):
        z = (5 * z + 3) % 16
        expected.append(z or 0.5)
    assert Draws(model).durations("stations", "a", "service").block(20).tolist() == expected
    assert worldviews.loads(model.to_toml()) == model
    assert worldviews.compare(model, audit=True).passed


def test_a_multiplicative_generator_starts_on_its_longest_period():
    for seed in range(20):
        model = one_station(
            station={"service": UNIFORM}, generator={"multiplier": 5, "modulus": 16}, seed=seed
        )
        assert len(set(Draws(model).durations("stations", "a", "service").block(8))) == 4


def test_constants_must_be_below_the_modulus():
    with pytest.raises(worldviews.ModelError, match=r"generator\.multiplier = 20: must be below the modulus"):
        one_station(generator={"multiplier": 20, "modulus": 16})
