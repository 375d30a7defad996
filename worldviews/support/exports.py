"""The base class that lets a result, such as that of a run or a sweep, be saved as JSON or CSV."""

import csv
import json
from collections.abc import Iterable, Sequence
from typing import Any

from worldviews.errors import ModelError
from worldviews.support.files import StrPath, atomic_write, escape_formula
from worldviews.support.tables import Displayed

Rows = tuple[Sequence[str], Iterable[Sequence[Any]]]  # the header, and the rows under it


class Exported(Displayed):
    """A result that can be saved as JSON or CSV, or turned into a DataFrame.

    A subclass implements `to_dict` and `_rows`. It also implements `tables`, which the base class `Displayed`
    uses to show the result as text.
    """

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def _rows(self, raw: bool) -> Rows:
        """Return a table of the statistics or, with `raw`, of the replications or batches behind them."""
        raise NotImplementedError

    def to_json(self, path: StrPath) -> None:
        """Write what `--json` prints."""
        with atomic_write(path) as file:
            file.write(json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n")

    def to_csv(self, path: StrPath, *, raw: bool = False) -> None:
        """Write one row for each statistic or, with `raw`, for each replication or batch."""
        header, rows = self._rows(raw)
        with atomic_write(path) as file:
            quoting_writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
            plain_writer = csv.writer(file, lineterminator="\n")
            for row in (header, *rows):
                cells = [escape_formula(cell) if isinstance(cell, str) else cell for cell in row]
                # Some spreadsheets split a row at semicolons too, unless the cell is in quotes. `csv` does
                # not quote a cell for a semicolon, so such a row is written with all its text in quotes.
                has_semicolon = any(isinstance(cell, str) and ";" in cell for cell in cells)
                writer = quoting_writer if has_semicolon else plain_writer
                writer.writerow(cells)

    def to_dataframe(self, *, raw: bool = False) -> Any:
        """The rows of `to_csv` as a pandas DataFrame."""
        header, rows = self._rows(raw)
        cells = [[float("nan") if cell is None else cell for cell in row] for row in rows]
        return import_pandas().DataFrame(cells, columns=list(header))


def import_pandas() -> Any:
    """Return the module pandas, which is optional, or raise an error that says how to install it."""
    try:
        import pandas
    except ImportError:
        raise ModelError("a DataFrame needs pandas; install it with: pip install pandas") from None
    return pandas
