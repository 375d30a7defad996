"""The generators of the uniform random numbers from which all draws are made.

A run has a separate stream of uniforms for each purpose, identified by the seed, the replication and a name.
`pcg64`, `NamedMarseRoberts` and `named_congruential` each make such streams, and `Streams` picks one of the
three by the model's `generator`. PCG64 is the default.

The linear congruential generators are there to reproduce the figures of textbooks, above all Law and
Kelton's, which uses Marse and Roberts' generator. Programs can use `LinearCongruential` and `MarseRoberts`
directly.
"""

import hashlib
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from worldviews.errors import ModelError, bad_value
from worldviews.model.duration import as_duration
from worldviews.model.spec import Congruential
from worldviews.rules import fields
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import inverse_transform

# A stream is a function that takes n, and returns its next n uniforms, all strictly between 0 and 1.
Uniforms = Callable[[int], Floats]

_PCG_SCALE = np.float64(2.0**-53)  # scales a 53-bit integer to between 0 and 1


def pcg64(seed: int, replication: int, name: str) -> Uniforms:
    """PCG64 seeded with the SHA-256 of `seed/replication/name`.

    Only its raw bits are used. numpy promises that those never change between its versions, and makes no
    such promise for its distributions.
    """
    digest = hashlib.sha256(f"{seed}/{replication}/{name}".encode()).digest()
    # The seed is the digest, read as one big integer. numpy is slow to split such an integer into 32-bit
    # words, so we split it here, lowest word first. If the highest word is 0, numpy would have dropped it,
    # and our eight words would give another stream. In that rare case numpy is given the integer itself.
    words = np.frombuffer(digest[::-1], "<u4").astype(np.uint32)
    highest_word = words[-1]
    bits = np.random.PCG64(words if highest_word != 0 else int.from_bytes(digest, "big"))

    def take(count: int) -> Floats:
        raw = bits.random_raw(count)
        raw >>= 11  # a float holds 53 of the 64 bits
        raw |= 1  # an odd multiple of 2**-53 is neither 0 nor 1
        return raw.view(np.int64) * _PCG_SCALE

    return take


# Marse and Roberts' generator is z ← multiplier · z mod modulus. It runs through one cycle of states,
# and a *stream* of it is a stretch of that cycle.
_MULTIPLIER = 630360016
_MODULUS = 2**31 - 1
_FIRST_SEED = 1973272912
_PERIOD = _MODULUS - 1
_SPACING = 100_000  # draws from the beginning of one stream to that of the next
_STREAM_COUNT = _PERIOD // _SPACING  # 21,474 fit in the period. The published 100 are the first of them.
# In each replication, a name uses the stream this far after the one that it had in the replication before.
# The stride has no factor in common with the number of streams, so the name never gets a stream twice. It is
# about 0.618 of that number (the golden section), which spreads the name's streams evenly over the cycle.
_REPLICATION_STRIDE = 13_271
_POWER_COUNT = 1024  # this many states are computed at once, from a table of the multiplier's powers
_BELOW_ONE = math.nextafter(1.0, 0.0)  # caps a uniform, since z / modulus rounds to 1 for a huge modulus


class LinearCongruential:
    """z ← (multiplier · z + increment) mod modulus. Calling it gives the next uniform, z / modulus.

    It works in exact integers, for a modulus up to 2¹²⁸. The period is whatever the constants give.
    With an increment, a uniform can be 0.
    """

    def __init__(self, multiplier: int, increment: int, modulus: int, seed: int):
        self.modulus = fields.validate_at("modulus", fields.whole(2, 2**128), modulus)
        self.multiplier = fields.validate_at("multiplier", fields.whole(1, self.modulus - 1), multiplier)
        self.increment = fields.validate_at("increment", fields.whole(0, self.modulus - 1), increment)
        # Without an increment, 0 is followed by 0 for ever.
        self.state = fields.validate_at(
            "seed", fields.whole(0 if self.increment else 1, self.modulus - 1), seed
        )
        """The latest z."""

    def integer(self) -> int:
        """The next z."""
        self.state = (self.multiplier * self.state + self.increment) % self.modulus
        return self.state

    def __call__(self) -> float:
        return min(self.integer() / self.modulus, _BELOW_ONE)

    def jump(self, draws: int) -> None:
        """Skip `draws` draws, in a time that grows only with their logarithm."""
        draws = fields.validate_at("draws", fields.whole(0, 2**128), draws)
        a, m = self.multiplier, self.modulus
        # After n draws, z is aⁿ·z + increment·(1 + a + ... + aⁿ⁻¹), and that series is (aⁿ - 1) / (a - 1).
        # Taking aⁿ modulo (a - 1)·m, and not modulo m, keeps the division exact.
        series = draws if a == 1 else (pow(a, draws, (a - 1) * m) - 1) // (a - 1)
        self.state = (pow(a, draws, m) * self.state + self.increment * series) % m

    def durations(self, duration: Any) -> Callable[[], float]:
        """Return a function that draws a `duration`, which is written as in a model file.

        Each call takes exactly one uniform, and nothing is drawn in advance. Several durations can thus take
        turns on one generator, as they do in many textbook programs.
        """
        spec = fields.validate_at("duration", as_duration, duration)
        if spec.dist in ("constant", "sequence"):
            raise bad_value(duration, 'is not random; give a table like {"dist": "exponential", "mean": 2}')
        if spec.of is not None:  # it is a sum or a mixture
            raise bad_value(duration, "takes several uniforms; ask for its parts, and combine their draws")
        to_values = inverse_transform(spec, Clock())
        return lambda: float(to_values(_draw_above_zero(self, 1))[0])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {self.state}>"


class MarseRoberts(LinearCongruential):
    """One of the 100 streams of Marse and Roberts' generator, with Law and Kelton's 24-bit uniforms.

    The multiplier is 630360016 and the modulus 2³¹ − 1. Streams 1 to 100 start 100,000 draws apart; their
    seeds are computed by jumping ahead from the first. A uniform is `((z >> 7) | 1) / 2**24`.
    """

    def __init__(self, stream: int = 1):
        super().__init__(_MULTIPLIER, 0, _MODULUS, _FIRST_SEED)
        self.jump((fields.validate_at("stream", fields.whole(1, 100), stream) - 1) * _SPACING)

    def __call__(self) -> float:
        return (self.integer() >> 7 | 1) / 2**24


class NamedMarseRoberts:
    """Is called with a name, and returns that name's stream of Marse and Roberts' generator.

    A name's hash chooses its stream, so that the choice does not depend on what other names there are. Two
    names that get the same stream are refused. With only the published 100 streams, that would happen to more
    than a third of all models with ten names, so streams are laid out over the whole period. The seed and the
    replication move all names alike, so two names get the same stream either in every run or in none.
    """

    def __init__(self, seed: int, replication: int):
        if replication >= _STREAM_COUNT:
            problem = (
                f'"marse-roberts" has streams for {_STREAM_COUNT:,} replications; use generator = "pcg64"'
            )
            raise bad_value(replication, problem, "replication")
        # The seed moves all streams along the cycle by this many draws. Seed 1 keeps the published streams.
        self._seed_offset = 0 if seed == 1 else _hashed(str(seed)) % _PERIOD
        self._stream_offset = replication * _REPLICATION_STRIDE
        self._name_by_stream: dict[int, str] = {}

    def __call__(self, name: str) -> Uniforms:
        stream = (_hashed(name) + self._stream_offset) % _STREAM_COUNT
        owner = self._name_by_stream.setdefault(stream, name)
        if owner != name:
            first, second = sorted((owner, name))
            raise ModelError(
                f'{first} and {second} would share a stream of "marse-roberts"; '
                'rename one of them, or use generator = "pcg64"'
            )
        # The state k draws after any other is that state times the k-th power of the multiplier.
        draws_before = self._seed_offset + stream * _SPACING
        state = _FIRST_SEED * pow(_MULTIPLIER, draws_before, _MODULUS) % _MODULUS
        drawn = 0

        def take(count: int) -> Floats:
            nonlocal state, drawn
            self._warn_of_overlap(stream, drawn, drawn + count)
            drawn += count
            integers = np.empty(count, np.int64)
            for start in range(0, count, _POWER_COUNT):
                part = integers[start : start + _POWER_COUNT]
                part[:] = _multiplier_powers()[: len(part)] * state % _MODULUS
                state = int(part[-1])
            return (integers >> 7 | 1) * np.float64(2.0**-24)  # 24-bit uniforms, as in `MarseRoberts`

        return take

    def _warn_of_overlap(self, stream: int, start: int, end: int) -> None:
        """Warn if the draws `range(start, end)` of `stream` run into a stream that another name uses.

        Draw 100,000 of a stream is draw 0 of the stream that is 1 ahead, draw 200,000 begins the stream that
        is 2 ahead, and so on.
        """
        least_ahead = max(1, math.ceil(start / _SPACING))
        for ahead in range(least_ahead, math.ceil(end / _SPACING)):
            owner = self._name_by_stream.get((stream + ahead) % _STREAM_COUNT)
            if owner is not None:
                name = self._name_by_stream[stream]
                warnings.warn(
                    f"after about {ahead * _SPACING:,} draws, {name} repeats those of "
                    f'{owner}; shorten the run, or use generator = "pcg64"',
                    RuntimeWarning,
                    stacklevel=2,
                )


def named_congruential(constants: Congruential, seed: int, replication: int, name: str) -> Uniforms:
    """A name's stream of any linear congruential generator.

    Its period is unknown, so streams cannot be spaced out. Each starts from a state that is a hash of the
    seed, the replication and the name.
    """
    z = _hashed(f"{seed}/{replication}/{name}") % constants.modulus
    # Without an increment, a start that shares a factor with the modulus has a shorter period.
    while not constants.increment and math.gcd(z, constants.modulus) != 1:
        z += 1
    return partial(
        _draw_above_zero, LinearCongruential(constants.multiplier, constants.increment, constants.modulus, z)
    )


def _draw_above_zero(generator: LinearCongruential, count: int) -> Floats:
    """Draw `count` uniforms. A 0, which has no logarithm, is replaced by 0.5 / modulus."""
    return np.array([generator() or 0.5 / generator.modulus for _ in range(count)], np.float64)


def _hashed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest(), "big")


@cache
def _multiplier_powers() -> NDArray[np.int64]:
    """The multiplier to the powers 1, 2, 3..., modulo the modulus. Any of them times a state fits int64."""
    powers = LinearCongruential(_MULTIPLIER, 0, _MODULUS, 1)
    return np.array([powers.integer() for _ in range(_POWER_COUNT)], np.int64)
