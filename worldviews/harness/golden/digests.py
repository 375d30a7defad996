"""Digests of a trajectory and of the maths library behind it. All of this is part of the golden format."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.model import Duration, Model
from worldviews.streams import Clock, Draws
from worldviews.streams.clock import Floats
from worldviews.trace.records import Names, Record, Records

_MOST_CHECKPOINTS = 64
_DIGEST_BYTES = 8
# A record is hashed as these bytes, which are the same on every machine.
_ROW = np.dtype(
    [
        ("time", "<f8"),
        ("event", "i1"),
        ("station", "<i2"),
        ("server", "<i4"),
        ("source", "<i2"),
        ("job", "<i8"),
    ]
)
_STEADY_BITS = 24
_PROBES = 8192  # the number of inputs on which the maths library is tried
_GOLDEN_RATIO = 0.6180339887498949  # the fractions of its multiples spread evenly over (0, 1)
_JOB_MULTIPLIER = 0x9E3779B97F4A7C15 - (1 << 64)  # it spreads a job's number over all 64 bits
# The distributions that need more than + - * / and square roots, which IEEE 754 fixes to the bit.
_OF_THE_LIBRARY = ("exponential", "erlang", "gamma", "lognormal", "normal", "weibull")


class Checkpoint(NamedTuple):
    """The digest of a trajectory's first `records` records, of which the last is at `time`."""

    records: int
    time: float
    digest: str


class Digests:
    """A sink that takes checkpoints at the given counts of records or, without those, at even steps."""

    def __init__(self, counts: Iterable[int] | None):
        self._hash = hashlib.blake2b(digest_size=_DIGEST_BYTES)
        self._counts = self._even_steps() if counts is None else iter(counts)
        self._next: float = next(self._counts, math.inf)
        self._records = 0
        self._time = 0.0
        self._taken: list[Checkpoint] = []

    def _even_steps(self) -> Iterator[int]:
        """The counts of records at which to take checkpoints, in a run whose length is not known ahead.

        Whenever the checkpoints reach their limit, every other one is dropped and the step is doubled.
        """
        yield from range(1, _MOST_CHECKPOINTS + 1)
        for doublings in count(1):
            step = 1 << doublings
            del self._taken[::2]  # this leaves those at the multiples of the new step
            yield from range(self._records + step, _MOST_CHECKPOINTS * step + 1, step)

    def __call__(self, records: Records) -> None:
        rows = np.empty(len(records), _ROW)
        for name, column in zip(Record._fields, records.columns, strict=True):
            rows[name] = column
        while len(rows):
            size = int(min(self._next - self._records, len(rows)))  # a part ends at the next checkpoint
            part, rows = rows[:size], rows[size:]
            self._hash.update(part.tobytes())
            self._records += size
            self._time = float(part["time"][-1])
            if self._records == self._next:
                self._taken.append(self._now())
                self._next = next(self._counts, math.inf)

    def _now(self) -> Checkpoint:
        return Checkpoint(self._records, self._time, self._hash.hexdigest())

    def differs_from(self, pinned: list[Checkpoint]) -> bool:
        """Whether the records so far are enough to show a change from the `pinned` trajectory."""
        return self._records > pinned[-1].records or self._taken != pinned[: len(self._taken)]

    def checkpoints(self) -> list[Checkpoint]:
        """Those taken, and one at the end."""
        last = self._now()
        return self._taken if last in self._taken else [*self._taken, last]


def by_name(records: Records, names: Names) -> Records:
    """A program's records in a form whose digest rests on their names and values.

    A program numbers its names as it meets them, so those numbers are not fixed. Their columns are zeroed,
    and hashes of the names and the values are mixed into the column of jobs.
    """
    # The last column holds the hashes of the values. In records without values, it is the jobs once more.
    mixed = (records.job * _JOB_MULTIPLIER) ^ records.columns[-1]
    mixed ^= _hashed_names("event", names.events)[records.event]
    mixed ^= _hashed_names("station", names.stations)[records.station]
    mixed ^= _hashed_names("source", names.sources)[records.source]
    zeros = np.zeros(len(records))
    return Records.from_columns(records.time, zeros, zeros, records.server, zeros, mixed)


def _hashed_names(kind: str, names: Sequence[str]) -> NDArray[np.int64]:
    """A hash of each name, by its number. That of "" comes last, for the number -1, which means no name."""
    hashes = [hashlib.blake2b(f"{kind} {name}".encode(), digest_size=8).digest() for name in (*names, "")]
    return np.frombuffer(b"".join(hashes), "<i8")


class _SteadyClock(Clock):
    """Rounds each random draw to 24 bits, so that the last bits of the maths library have no effect.

    The bits below are then filled again, by exact arithmetic, so that a kernel's own rounding still shows.
    """

    def drawn(self, durations: Floats) -> Floats:
        fraction, exponent = np.frexp(durations)
        rounded = np.ldexp(np.rint(fraction * 2.0**_STEADY_BITS), exponent - _STEADY_BITS)
        # A third is 0.010101... in binary, so this factor fills all the bits that the rounding cleared.
        refill = 1 + 2.0**-_STEADY_BITS / 3
        return super().drawn(rounded * refill)


def make_steady(draws: Draws) -> None:
    """Make `draws`, of which none has been taken, the same with any maths library."""
    draws.clock = _SteadyClock(draws.clock.unit, rounds=draws.clock.rounds)


def maths_digest(model: Model) -> str | None:
    """A digest of what the library's functions that `model` needs give here; `None` if it needs none."""
    durations = [duration for _, duration in model.durations() if duration.dist in _OF_THE_LIBRARY]
    if any(source.profile for source in model.sources.values()):
        durations.append(Duration(dist="exponential", mean=1))
    if not durations:
        return None
    # These inputs use all their bits, and are the same everywhere since no library computes them.
    u = (np.arange(1, _PROBES + 1) * _GOLDEN_RATIO % 1.0).astype(np.float64)
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for duration in dict.fromkeys(durations):
        for values in _probe(duration, u):
            digest.update(np.asarray(values, "<f8").tobytes())
    return digest.hexdigest()


def _probe(duration: Duration, u: Floats) -> list[Floats | list[float]]:
    """What the library's functions that this distribution uses give for the inputs `u`.

    The distribution's own formula is left out, so that a change in it is not blamed on the library.
    `4 * u` and `8 * u - 4` only spread the inputs over the range that a function typically gets.
    """
    if duration.dist == "exponential":
        return [np.log(u)]
    if duration.shape is not None:  # only a Weibull distribution has one
        with np.errstate(over="ignore"):
            return [np.log(u), (4 * u) ** (1 / duration.shape)]
    from scipy.special import gammaincinv, ndtr, ndtri

    mean = duration.mean or 0.0
    sd = duration.sd or 1.0
    ratio = _within_range(mean / sd)
    if duration.dist == "normal":
        return [ndtri(u), [ndtr(ratio)]]
    if duration.dist == "lognormal":
        spread = _within_range(sd / mean)
        return [ndtri(u), np.exp(8 * u - 4), [math.log(mean), math.log1p(spread**2)]]
    # Erlang and gamma remain. The shape of the first is `k`, and that of the second (mean / sd)².
    shape = ratio**2 if duration.k is None else duration.k
    return [gammaincinv(shape, u), [ratio**2]]


def _within_range(ratio: float) -> float:
    """`ratio`, limited so that its square is neither 0 nor infinite."""
    return min(max(ratio, 1e-100), 1e100)
