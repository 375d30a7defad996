"""The columns of `Records`, as the loop writes them and the statistics read them."""

from collections.abc import Sequence
from typing import Any

from worldviews.kernels.compiled.jit.structs import Int8, Int16, Int32, Row, Struct, address, lay_out


class Columns(Struct):
    time: Row[float]
    event: Row[Int8]
    station: Row[Int16]
    server: Row[Int32]
    source: Row[Int16]
    job: Row[int]

    def point_at(self, columns: Sequence[Any]) -> None:
        places: list[Any] = [address(column) for column in columns]
        self.time, self.event, self.station, self.server, self.source, self.job = places


lay_out(Columns)
