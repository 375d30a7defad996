"""Sources of uniforms, one for each stream's name."""

import hashlib
from collections.abc import Callable

import numpy as np

from worldviews.streams.clock import Floats

# Gives the next n uniforms, all strictly between 0 and 1.
Uniforms = Callable[[int], Floats]


_STEP = np.float64(2.0**-53)


def pcg64(seed: int, replication: int, name: str) -> Uniforms:
    """PCG64 seeded with the SHA-256 of `seed/replication/name`.

    numpy promises that the raw bits of a seeded PCG64 never change, which it does not for its distributions.
    """
    digest = hashlib.sha256(f"{seed}/{replication}/{name}".encode()).digest()
    # These are the words that numpy would make of the digest as one big number, which takes it longer.
    words = np.frombuffer(digest[::-1], "<u4").astype(np.uint32)
    bits = np.random.PCG64(words if words[-1] else int.from_bytes(digest, "big"))

    def take(count: int) -> Floats:
        raw = bits.random_raw(count)
        raw >>= 11
        raw |= 1  # an odd multiple of 2**-53 is neither 0 nor 1
        return raw.view(np.int64) * _STEP

    return take
