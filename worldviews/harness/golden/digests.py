"""Computes the digests that a golden file stores in place of a trajectory's records.

A `Checkpoint` is a hash of all the records up to some point. A trajectory has up to 64 of them, so a later
run shows not only that it has changed, but roughly where.

Functions such as `log` can differ in the last bit from one machine's maths library to another's, and then the
random draws and all the digests differ too. Two more things let a check recognise that case. `maths_digest`
is a fingerprint of the library. `make_steady` prepares a second, *steady* run, whose draws are rounded so
that their last bits do not matter.

All of this is part of the file format. Any change in what is hashed would make stored files fail.
"""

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
# A record is hashed in this layout, which is the same on every machine.
_ROW_LAYOUT = np.dtype(
    [
        ("time", "<f8"),
        ("event", "i1"),
        ("station", "<i2"),
        ("server", "<i4"),
        ("source", "<i2"),
        ("job", "<i8"),
    ]
)
# Multiplying by this large odd number, written as a signed integer, spreads a job's number over all 64 bits.
_JOB_MULTIPLIER = 0x9E3779B97F4A7C15 - (1 << 64)

_STEADY_BITS = 24  # a steady draw keeps this many of its 53 bits
_TEST_INPUTS = 8192  # the number of inputs on which the maths library is tried
_INVERSE_GOLDEN_RATIO = 0.6180339887498949  # the fractional parts of its multiples spread evenly over (0, 1)
# The other distributions need only + - * / and square roots, whose results IEEE 754 fixes to the last bit.
_DISTRIBUTIONS_USING_LIBRARY = ("exponential", "erlang", "gamma", "lognormal", "normal", "weibull")


class Checkpoint(NamedTuple):
    """The `digest` of a trajectory's first `record_count` records, of which the last is at `time`."""

    record_count: int
    time: float
    digest: str


class Digests:
    """Call this with each chunk of a trajectory. It hashes the records, and takes checkpoints on the way.

    To check a run, pass the `record_counts` of the stored checkpoints, so that the new ones are taken at the
    same places. To record a run, pass `None`, and the checkpoints are spaced evenly.
    """

    def __init__(self, record_counts: Iterable[int] | None):
        self._hash = hashlib.blake2b(digest_size=_DIGEST_BYTES)
        self._record_count = 0
        self._last_time = 0.0
        self._taken: list[Checkpoint] = []
        self._due_counts = self._evenly_spaced_counts() if record_counts is None else iter(record_counts)
        self._next_due: float = next(self._due_counts, math.inf)

    def _evenly_spaced_counts(self) -> Iterator[int]:
        """Yield the record counts at which to take checkpoints, and drop earlier checkpoints to make room.

        The length of the run is not known in advance. At first every record gets a checkpoint: 1, 2, ... 64.
        Every other one is then dropped, which leaves 2, 4, ... 64, and the counts go on with 66, 68, ... 128.
        The spacing is doubled in this way each time that there are 64.
        """
        yield from range(1, _MOST_CHECKPOINTS + 1)
        for doublings in count(1):
            spacing = 2**doublings
            del self._taken[::2]
            yield from range(self._record_count + spacing, _MOST_CHECKPOINTS * spacing + 1, spacing)

    def __call__(self, chunk: Records) -> None:
        rows = np.empty(len(chunk), _ROW_LAYOUT)
        for name, column in zip(Record._fields, chunk.columns, strict=True):
            rows[name] = column
        # Hash the rows in parts, each of which ends at the next checkpoint or at the end of the chunk.
        while len(rows):
            size = int(min(self._next_due - self._record_count, len(rows)))
            part, rows = rows[:size], rows[size:]
            self._hash.update(part.tobytes())
            self._record_count += size
            self._last_time = float(part["time"][-1])
            if self._record_count == self._next_due:
                self._taken.append(self._current_checkpoint())
                self._next_due = next(self._due_counts, math.inf)

    def _current_checkpoint(self) -> Checkpoint:
        return Checkpoint(self._record_count, self._last_time, self._hash.hexdigest())

    def differs_from(self, stored: list[Checkpoint]) -> bool:
        """Whether the records so far already show that this run differs from the `stored` checkpoints."""
        is_longer = self._record_count > stored[-1].record_count
        return is_longer or self._taken != stored[: len(self._taken)]

    def checkpoints(self) -> list[Checkpoint]:
        """Return the checkpoints that were taken, with a last one that covers all the records."""
        last = self._current_checkpoint()
        return self._taken if last in self._taken else [*self._taken, last]


def with_names_hashed(records: Records, names: Names) -> Records:
    """Convert the records of a program, which is a model written in Python, to a form that can be digested.

    Records hold their event, station and source as numbers. A program gives out those numbers in the order in
    which it meets the names, so the numbers are not fixed. Their three columns are therefore set to zero, and
    hashes of the names are mixed into the column of jobs.
    """
    # A program's records may carry named values, whose hashes are then the last column. Without values, the
    # last column is that of the jobs, so they are mixed in twice. Stored digests depend on that.
    mixed = (records.job * _JOB_MULTIPLIER) ^ records.columns[-1]
    mixed ^= _hash_of_each("event", names.events)[records.event]
    mixed ^= _hash_of_each("station", names.stations)[records.station]
    mixed ^= _hash_of_each("source", names.sources)[records.source]
    zeros = np.zeros(len(records))
    return Records.from_columns(records.time, zeros, zeros, records.server, zeros, mixed)


def _hash_of_each(kind: str, names: Sequence[str]) -> NDArray[np.int64]:
    """Return an array with a hash of each name. It has an extra last entry, for the number -1 (no name)."""
    hashes = [hashlib.blake2b(f"{kind} {name}".encode(), digest_size=8).digest() for name in (*names, "")]
    return np.frombuffer(b"".join(hashes), "<i8")


def make_steady(draws: Draws) -> None:
    """Make a run's random `draws` the same with any maths library. Call it before the first is taken."""
    draws.clock = _SteadyClock(draws.clock.unit, rounds=draws.clock.rounds)


class _SteadyClock(Clock):
    """A clock that rounds random durations to 24 bits in `drawn`, which converts each to a kernel's unit."""

    def drawn(self, durations: Floats) -> Floats:
        mantissa, exponent = np.frexp(durations)
        rounded_mantissa = np.rint(mantissa * 2.0**_STEADY_BITS)
        rounded = np.ldexp(rounded_mantissa, exponent - _STEADY_BITS)
        # Sums of such short numbers would mostly be exact, which would hide a change in how a kernel rounds.
        # So the lower bits are filled again, in a way that needs no library: 1/3 is 0.010101... in binary.
        refill = 1 + 2.0**-_STEADY_BITS / 3
        return super().drawn(rounded * refill)


def maths_digest(model: Model) -> str | None:
    """Return a fingerprint of the library functions that `model` draws with, or `None` if it uses none."""
    durations = [
        duration for _, duration in model.durations() if duration.dist in _DISTRIBUTIONS_USING_LIBRARY
    ]
    if any(source.profile for source in model.sources.values()):  # a varying arrival rate uses exponentials
        durations.append(Duration(dist="exponential", mean=1))
    if not durations:
        return None
    # These inputs lie between 0 and 1, use all their bits, and are computed without the library.
    inputs = (np.arange(1, _TEST_INPUTS + 1) * _INVERSE_GOLDEN_RATIO % 1.0).astype(np.float64)
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for duration in dict.fromkeys(durations):
        for results in _library_results(duration, inputs):
            digest.update(np.asarray(results, "<f8").tobytes())
    return digest.hexdigest()


def _library_results(duration: Duration, u: Floats) -> list[Floats | list[float]]:
    """Call each library function that this distribution uses, on the inputs `u` or on its parameters.

    The distribution's own formula is left out, so that a change in our code is not blamed on the library.
    `4 * u` and `8 * u - 4` only spread the inputs over the range that a function typically gets.
    """
    if duration.dist == "exponential":
        return [np.log(u)]
    if duration.shape is not None:  # only a Weibull distribution has this key
        with np.errstate(over="ignore"):
            return [np.log(u), (4 * u) ** (1 / duration.shape)]
    # These are the inverse of the gamma distribution function, the normal one, and the inverse of that.
    from scipy.special import gammaincinv, ndtr, ndtri

    mean = duration.mean or 0.0
    sd = duration.sd or 1.0  # it may be 0, or missing as for an Erlang; any fixed stand-in will do
    mean_over_sd = _safe_to_square(mean / sd)
    if duration.dist == "normal":
        return [ndtri(u), [ndtr(mean_over_sd)]]
    if duration.dist == "lognormal":
        sd_over_mean = _safe_to_square(sd / mean)
        return [ndtri(u), np.exp(8 * u - 4), [math.log(mean), math.log1p(sd_over_mean**2)]]
    # Erlang and gamma remain. The shape of the first is `k`, and that of the second is (mean / sd)².
    shape = mean_over_sd**2 if duration.k is None else duration.k
    return [gammaincinv(shape, u), [mean_over_sd**2]]


def _safe_to_square(ratio: float) -> float:
    """Limit `ratio` so that its square is neither 0 nor infinite."""
    return min(max(ratio, 1e-100), 1e100)
