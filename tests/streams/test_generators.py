import math
from hashlib import sha256
from itertools import islice, product

import pytest

import worldviews
from worldviews import ModelError
from worldviews.engines import LinearCongruential, MarseRoberts, Streams
from worldviews.streams import Draws


def classic(seed=1, replication=0):
    return Streams(seed, replication, "marse-roberts")


def test_the_published_seeds_and_draws():
    assert [MarseRoberts(stream).state for stream in (1, 2, 3)] == [1973272912, 281629770, 20006270]
    generator = MarseRoberts(1)
    assert [generator.integer() for _ in range(3)] == [860127133, 1317664762, 931142530]
    assert MarseRoberts(1)() == 6719743 / 2**24  # 860127133 is 128 × 6719743 + 29


def test_a_small_generator_by_hand():
    generator = LinearCongruential(5, 3, 16, seed=7)
    assert [16 * generator() for _ in range(17)] == [6, 1, 8, 11, 10, 5, 12, 15, 14, 9, 0, 3, 2, 13, 4, 7, 6]


def test_park_and_miller_s_check_value():
    generator = LinearCongruential(16807, 0, 2**31 - 1, seed=1)
    generator.jump(10_000)
    assert generator.state == 1043618065


def test_a_jump_is_that_many_draws():
    for a, c, m, draws in product([1, 2, 5], [0, 3], [6, 16, 101, 2**64], [0, 1, 77]):
        stepped, jumped = LinearCongruential(a, c, m, 5), LinearCongruential(a, c, m, 5)
        for _ in range(draws):
            stepped()
        jumped.jump(draws)
        assert jumped.state == stepped.state


def test_durations_take_turns_on_one_generator():
    generator, uniform = MarseRoberts(4), MarseRoberts(4)
    draws = {mean: generator.durations({"dist": "exponential", "mean": mean}) for mean in (1, 0.5)}
    for mean in (1, 0.5, 0.5, 1):
        assert draws[mean]() == pytest.approx(-mean * math.log(uniform()), rel=1e-15)


def test_the_ends_of_the_range_give_finite_durations():
    assert LinearCongruential(1, 1, 2**64, 2**64 - 2)() < 1
    draw = LinearCongruential(5, 3, 16, 9).durations({"dist": "exponential", "mean": 1})
    assert draw() == pytest.approx(math.log(32))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MarseRoberts(0), "stream = 0"),
        (lambda: MarseRoberts(101), "stream = 101"),
        (lambda: LinearCongruential(5, 0, 16, 0), "seed = 0"),
        (lambda: LinearCongruential(16, 1, 16, 1), "multiplier = 16"),
        (lambda: LinearCongruential(5, 1, 1.5, 1), "modulus = 1.5"),
        (lambda: MarseRoberts().jump(-1), "draws = -1"),
        (lambda: MarseRoberts().durations(3), "not random"),
        (lambda: Streams(generator="marse"), "generator"),
        (lambda: classic(replication=21_474), "21,474 replications"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ModelError, match=words):
        call()


def stream_of(name, replication=0):
    """The documented rule, from 0."""
    return (int(sha256(name.encode()).hexdigest(), 16) + 13_271 * replication) % 21_474


@pytest.mark.parametrize("replication", [0, 1, 21_473])
def test_a_name_draws_the_generator_s_own_numbers_in_blocks_of_any_size(replication):
    generator = MarseRoberts(1)
    generator.jump(100_000 * stream_of("gaps", replication))
    expected = [generator() for _ in range(3000)]
    assert list(islice(classic(1, replication).uniforms("gaps"), 3000)) == expected
    assert classic(1, replication).uniforms("gaps").block(3000).tolist() == expected


def test_a_key_s_draws_depend_on_seed_replication_and_path_only():
    def first(stations, seed=1, replication=0):
        model = worldviews.Model(
            generator="marse-roberts",
            seed=seed,
            sources={"in": {"to": "a"}},
            stations={name: {"service": {"dist": "uniform", "low": 0, "high": 1}} for name in stations},
        )
        draws = Draws(model, replication)
        return {name: draws.durations("stations", name, "service")() for name in stations}["a"]

    assert first("a") == first("cba") == classic().uniforms("stations.a.service")()
    assert len({first("a"), first("a", seed=2), first("a", seed=0), first("a", replication=1)}) == 4


def stations_apart(distance):
    streams = {stream_of(f"stations.s{n}.service"): f"s{n}" for n in range(1000)}
    return next(
        (other, name)
        for name in map("s{}".format, range(1000))
        if (other := streams.get(stream_of(f"stations.{name}.service") - distance, name)) != name
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_two_keys_never_share_a_stream(seed):
    a, b = stations_apart(0)
    service = {"service": {"dist": "exponential", "mean": 1}}
    model = worldviews.Model(
        generator="marse-roberts", sources={"in": {"to": a}}, stations={a: service | {"to": b}, b: service}
    )
    with pytest.raises(ModelError, match=r"stations\..* and stations\..* would share a stream"):
        worldviews.run(model, seed=seed, replication=seed)


def test_running_into_another_key_s_stream_is_warned_of():
    streams = classic()
    behind, ahead = (streams.uniforms(f"stations.{name}.service") for name in stations_apart(1))
    behind.block(100_000)
    with pytest.warns(RuntimeWarning, match=f"100,000 draws, {behind.name} repeats those of {ahead.name}"):
        assert behind.block(5).tolist() == ahead.block(5).tolist()


def test_the_kernels_agree_on_it_and_it_is_not_the_default():
    default = worldviews.load("tandem-breakdowns").replace(until=100, warmup=0)
    model = default.replace(generator="marse-roberts")
    assert worldviews.compare(model).identical
    assert worldviews.run(model).trace != worldviews.run(default).trace
