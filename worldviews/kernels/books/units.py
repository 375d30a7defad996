"""Pools and stocks: how many units there are to be had."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from worldviews.model import Model

if TYPE_CHECKING:
    from worldviews.kernels.books.stations import Station


class Store:
    """A pool or a stock. Its `level` is the number of units that nobody has taken."""

    def __init__(self, name: str, level: int, *, is_pool: bool):
        self.name = name
        self.level = level
        self.is_pool = is_pool

    def __repr__(self) -> str:
        return self.name


Units = Mapping[Store, int]


class Storeroom:
    """All pools and stocks, and the stations that take from them. All of those compete for units."""

    name = "units"

    def __init__(self, model: Model):
        self.stores = {name: Store(name, size, is_pool=True) for name, size in model.pools.items()}
        self.stores |= {name: Store(name, size, is_pool=False) for name, size in model.stocks.items()}
        self.stations: list[Station] = []

    def units(self, counts: Mapping[str, int]) -> Units:
        """A station's `take` or `give`, with the stores in place of their names."""
        return {self.stores[name]: count for name, count in counts.items()}

    def __repr__(self) -> str:
        return self.name
