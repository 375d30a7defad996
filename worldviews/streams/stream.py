"""Named streams of random draws.

A `Stream` hands out the values of one series. `Streams` makes the streams of one replication by name, and is
what a hand-written program draws from. Since a stream's values depend on its name and on no other stream,
adding a draw in one part of a model does not disturb the rest.

For speed, values are made in blocks: a function of the type `Blocks` returns the next n values as an array,
or fewer if it has run out, as a finite sequence does.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from random import Random
from typing import Any

import numpy as np

from worldviews.errors import ModelError
from worldviews.model import Duration
from worldviews.model.duration import as_duration
from worldviews.model.spec import GENERATORS, Congruential, generator_of
from worldviews.rules import fields
from worldviews.streams.clock import Clock
from worldviews.streams.generators import NamedMarseRoberts, Uniforms, named_congruential, pcg64
from worldviews.streams.recipes import Blocks, duration_recipe

# Blocks start small, because most streams of a short run are hardly used, and then grow to the largest size.
_FIRST_BLOCK = 16
_LARGEST_BLOCK = 1024


class Stream:
    """A series of draws. Read it one at a time, by calling or iterating, or by `block`, but not both ways."""

    def __init__(self, name: str, block: Blocks, run_out: ModelError | None = None):
        self.name = name
        self.block = block
        # This error is raised by a draw after the last value of a finite sequence.
        self.run_out = run_out or ModelError(f"the sequence {name} has run out; add values or set repeat")
        self._drawn: list[float] = []  # the block that is being handed out
        self._values: Iterator[float] = chain.from_iterable(
            _blocks_as_lists(block, self._drawn, self.run_out)
        )

    def __call__(self) -> float:
        return next(self._values)

    def __iter__(self) -> Iterator[float]:
        return self._values

    def discard(self) -> None:
        """Let go of the values drawn ahead, once no more will be needed."""
        self._drawn.clear()


def _blocks_as_lists(block: Blocks, drawn: list[float], run_out: ModelError) -> Iterator[Any]:
    """Yield the draws as lists, in ever larger blocks, and then an iterator that raises `run_out`.

    `Stream` flattens these with `itertools.chain`, which hands out a value without running Python code.
    The same list, `drawn`, is refilled for each block, so that `Stream.discard` can empty it.
    """
    size = _FIRST_BLOCK
    while True:
        values = block(size)
        if len(values) == 0:
            break
        drawn[:] = values.tolist()
        yield drawn
        size = min(4 * size, _LARGEST_BLOCK)

    def fail() -> float:
        raise run_out

    # If this function raised the error itself, it would end, and later draws would get StopIteration.
    # `iter(fail, None)` calls `fail` for every draw.
    yield iter(fail, None)


class Streams:
    """The streams of one replication. Draws depend only on the seed, the replication and the name."""

    def __init__(self, seed: int = 1, replication: int = 0, generator: Any = GENERATORS[0]):
        self.seed = fields.validate_at("seed", fields.whole(0, 2**64 - 1), seed)
        self.replication = fields.validate_at("replication", fields.whole(0), replication)
        self._uniforms: Callable[[str], Uniforms]  # takes a stream's name, and makes its series of uniforms
        # The kind is "pcg64" (the default), "marse-roberts", or the constants of a congruential generator.
        self._kind = fields.validate_at("generator", generator_of, generator)
        if self._kind == "marse-roberts":
            self._uniforms = NamedMarseRoberts(self.seed, self.replication)
        elif isinstance(self._kind, Congruential):
            self._uniforms = partial(named_congruential, self._kind, self.seed, self.replication)
        else:
            self._uniforms = partial(pcg64, self.seed, self.replication)
        # Each open stream is kept by name with its duration, which is `None` for a stream of uniforms.
        self._opened: dict[str, tuple[Duration | None, Stream]] = {}
        self._randoms: dict[str, Random] = {}
        self._numpys: dict[str, np.random.Generator] = {}

    def durations(self, name: str, duration: Any) -> Stream:
        """The stream `name` of a duration written as in a model file: a number, a list or a dict."""
        return self._open(name, fields.validate_at(name, as_duration, duration))

    def uniforms(self, name: str) -> Stream:
        """The stream `name` of uniforms strictly between 0 and 1."""
        return self._open(name, None)

    def random(self, name: str) -> Random:
        """The stream `name` as a `random.Random`. Asking again gives the same one, not a fresh copy."""
        fields.validate_at("name", fields.text, name)
        if name not in self._randoms:
            self._randoms[name] = Random(self._seed_for("random", name))
        return self._randoms[name]

    def numpy(self, name: str) -> np.random.Generator:
        """The stream `name` as a numpy `Generator`. Asking again gives the same one, not a fresh copy."""
        fields.validate_at("name", fields.text, name)
        if name not in self._numpys:
            self._numpys[name] = np.random.Generator(np.random.PCG64(self._seed_for("numpy", name)))
        return self._numpys[name]

    def _seed_for(self, library: str, name: str = "") -> int:
        """A seed for another library's generator. `library` is hashed too, so that each gets its own."""
        text = f"{library}/{self.seed}/{self.replication}/{name}"
        return int.from_bytes(hashlib.sha256(text.encode()).digest(), "big")

    def rewound(self) -> "Streams":
        """New streams that give the same draws from the beginning. These streams are not affected."""
        return Streams(self.seed, self.replication, self._kind)

    def generator(self, name: str) -> Uniforms:
        """The uniforms behind the stream `name`, from their beginning."""
        return self._uniforms(name)

    def blocks(self, name: str, duration: Duration, clock: Clock) -> Blocks:
        """The values of `duration` in ticks, from their beginning."""
        return duration_recipe(name, duration, clock)(self.generator)

    def _open(self, name: str, duration: Duration | None) -> Stream:
        fields.validate_at("name", fields.text, name)
        if name not in self._opened:
            # A plain `Clock()` has a tick of 1, so the values come in the caller's own unit of time.
            block = self.generator(name) if duration is None else self.blocks(name, duration, Clock())
            self._opened[name] = duration, Stream(name, block)
        first_duration, stream = self._opened[name]
        if first_duration != duration:
            raise ModelError(f"the stream {name} already has another distribution; give each its own name")
        return stream
