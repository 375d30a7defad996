"""The outcome of a comparison, with its printed and JSON forms."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

from worldviews.harness.compare.explain import finding_tables
from worldviews.harness.compare.findings import Findings
from worldviews.harness.waivers import GRADES as GRADES
from worldviews.stats.display import statistics_tables
from worldviews.support.tables import Block, Displayed
from worldviews.trace.records import Record


class Verdict(Findings, Displayed):
    """The outcome of `compare` or `diff`. It is true if it `passed`."""

    def to_dict(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        kernels = {name: _plain(run) for name, run in self.kernels.items()}
        for run in kernels.values():
            del run["stats"], run["waivers"], run["broken"]  # each is given in another form
        return {
            "model": self.subject,
            "seed": self.seed,
            "native": self.native,
            "identical": self.identical,
            "passed": self.passed,
            "grade": self.grade,
            "waived": {name: waivers.to_dict() for name, waivers in self.waived.items()},
            "unchecked": self.unchecked,
            "records": self.records,
            "kernels": kernels,
            "first_difference": _plain(self.first_difference),
            "pairs": _plain(self.pairs),
            "stats": _plain(self.stats),
        }

    def tables(self) -> list[Block]:
        return finding_tables(self) + (statistics_tables(self.stats) if self.accepted and self.stats else [])

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Verdict on {self.subject!r}: {self.grade}, {self.records:,} records agree>"


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        return _plain(value._asdict())
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, float) and not abs(value) < float("inf"):
        return str(value)  # JSON has no NaN or infinity, which a faulty kernel may write as a time
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
