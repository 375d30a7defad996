"""The generators of uniforms behind the streams.

PCG64 is the default. The linear congruential generators, among them that of Marse and Roberts, are there to
reproduce the figures of textbooks.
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

# Gives the next n uniforms, all strictly between 0 and 1.
Uniforms = Callable[[int], Floats]


_STEP = np.float64(2.0**-53)


def pcg64(seed: int, replication: int, name: str) -> Uniforms:
    """PCG64 seeded with the SHA-256 of `seed/replication/name`.

    numpy promises that the raw bits of a seeded PCG64 never change, which it does not for its distributions.
    """
    digest = hashlib.sha256(f"{seed}/{replication}/{name}".encode()).digest()
    # The seed is the digest as one big number. numpy is slow to split that into 32-bit words, least first,
    # so it is handed the words.
    words = np.frombuffer(digest[::-1], "<u4").astype(np.uint32)
    highest_word = words[-1]
    # numpy's own splitting drops a highest word of 0, so in that rare case it is handed the number.
    bits = np.random.PCG64(words if highest_word != 0 else int.from_bytes(digest, "big"))

    def take(count: int) -> Floats:
        raw = bits.random_raw(count)
        raw >>= 11  # a float holds 53 of the 64 bits
        raw |= 1  # an odd multiple of 2**-53 is neither 0 nor 1
        return raw.view(np.int64) * _STEP

    return take


# The constants of Marse and Roberts' generator.
_MULTIPLIER = 630360016
_MODULUS = 2**31 - 1
_FIRST_SEED = 1973272912
_PERIOD = _MODULUS - 1
_SPACING = 100_000  # draws from the beginning of one stream to that of the next
_STREAMS = _PERIOD // _SPACING  # 21,474 fit in the period. The published 100 are the first of them.
# Each replication moves a name on by so many streams. The stride is prime to _STREAMS, so that the name meets
# no stream twice, and about 0.618 of it, so that its streams lie far apart.
_REPLICATION_STRIDE = 13_271
_BLOCK = 1024
_BELOW_ONE = math.nextafter(1.0, 0.0)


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
        # The sum of a**k for k < draws. Working modulo (a - 1) · m keeps the division exact.
        series = draws if a == 1 else (pow(a, draws, (a - 1) * m) - 1) // (a - 1)
        self.state = (pow(a, draws, m) * self.state + self.increment * series) % m

    def durations(self, duration: Any) -> Callable[[], float]:
        """Draws of a random duration written as in a model file, at one uniform each and none ahead.

        Several durations can thus take turns on one generator, as they do in many a textbook program.
        """
        spec = fields.validate_at("duration", as_duration, duration)
        if spec.dist in ("constant", "sequence"):
            raise bad_value(duration, 'is not random; give a table like {"dist": "exponential", "mean": 2}')
        if spec.of is not None:
            raise bad_value(duration, "takes several uniforms; ask for its parts, and combine their draws")
        to_values = inverse_transform(spec, Clock())
        return lambda: float(to_values(_above_zero(self, 1))[0])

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
    """Gives each name of one replication a stream of Marse and Roberts' generator.

    A name's hash chooses its stream, so that the choice does not depend on what other names there are.
    Among the published 100 streams, ten names would clash more than one time in three, so further streams
    are laid out over the whole period. The seed and the replication move all names alike, so two names
    clash either always or never.
    """

    def __init__(self, seed: int, replication: int):
        if replication >= _STREAMS:
            problem = f'"marse-roberts" has streams for {_STREAMS:,} replications; use generator = "pcg64"'
            raise bad_value(replication, problem, "replication")
        self._origin = 0 if seed == 1 else _hashed(str(seed)) % _PERIOD
        self._shift = replication * _REPLICATION_STRIDE
        self._owners: dict[int, str] = {}

    def __call__(self, name: str) -> Uniforms:
        stream = (_hashed(name) + self._shift) % _STREAMS
        owner = self._owners.setdefault(stream, name)
        if owner != name:
            first, second = sorted((owner, name))
            raise ModelError(
                f'{first} and {second} would share a stream of "marse-roberts"; '
                'rename one of them, or use generator = "pcg64"'
            )
        state = _FIRST_SEED * pow(_MULTIPLIER, self._origin + stream * _SPACING, _MODULUS) % _MODULUS
        drawn = 0

        def take(count: int) -> Floats:
            nonlocal state, drawn
            self._warn_of_overlap(stream, drawn, drawn + count)
            drawn += count
            integers = np.empty(count, np.int64)
            # The k-th state from here is the k-th power of the multiplier times this one.
            for start in range(0, count, _BLOCK):
                part = integers[start : start + _BLOCK]
                part[:] = _powers()[: len(part)] * state % _MODULUS
                state = int(part[-1])
            return (integers >> 7 | 1) * np.float64(2.0**-24)

        return take

    def _warn_of_overlap(self, stream: int, start: int, end: int) -> None:
        """Warn if the draws from `start` to `end` of `stream` reach a stream that another name uses."""
        for ahead in range(max(1, math.ceil(start / _SPACING)), math.ceil(end / _SPACING)):
            owner = self._owners.get((stream + ahead) % _STREAMS)
            if owner is not None:
                warnings.warn(
                    f"after about {ahead * _SPACING:,} draws, {self._owners[stream]} repeats those of "
                    f'{owner}; shorten the run, or use generator = "pcg64"',
                    RuntimeWarning,
                    stacklevel=2,
                )


def named_congruential(constants: Congruential, seed: int, replication: int, name: str) -> Uniforms:
    """A name's stream of any linear congruential generator.

    Its period is unknown, so streams cannot be spaced out. Each starts where its name's hash falls.
    """
    z = _hashed(f"{seed}/{replication}/{name}") % constants.modulus
    # Without an increment, a start that shares a factor with the modulus has a shorter period.
    while not constants.increment and math.gcd(z, constants.modulus) != 1:
        z += 1
    return partial(
        _above_zero, LinearCongruential(constants.multiplier, constants.increment, constants.modulus, z)
    )


def _above_zero(generator: LinearCongruential, count: int) -> Floats:
    """The next uniforms. The inverse transforms are not defined at 0, so it becomes half a step above 0."""
    return np.array([generator() or 0.5 / generator.modulus for _ in range(count)], np.float64)


def _hashed(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest(), "big")


@cache
def _powers() -> NDArray[np.int64]:
    """The multiplier's powers from the first. Times a state, each stays below 2**62."""
    powers = LinearCongruential(_MULTIPLIER, 0, _MODULUS, 1)
    return np.array([powers.integer() for _ in range(_BLOCK)], np.int64)
