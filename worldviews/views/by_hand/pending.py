"""What a kernel or a program has pending, as a row of the table shows it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from worldviews.views.probes.base import Pending

MOST_PENDING = 100  # listed in a row; the rest are counted


def pending_texts(
    pending: Sequence[Pending], more: int, write: Callable[[float], str], most: int
) -> list[str]:
    def text(item: Pending) -> str:
        what = (
            f"{item.process} awaits {item.waits_for}"
            if item.process
            else f"{item.step} {item.subject}".strip()
        )
        return what if item.time == math.inf else f"{what} at {write(item.time)}"

    held = [item for item in pending if item.process or item.time < math.inf]
    rest = {"more": more + len(held[most:]), "empty": len(pending) - len(held)}
    return [*map(text, held[:most]), *(f"{count:,} {word}" for word, count in rest.items() if count)]


def pending_dicts(pending: Sequence[Pending]) -> list[dict[str, Any]]:
    return [
        {key: value for key, value in item._asdict().items() if value != ""}
        | ({"time": None} if item.time == math.inf else {})
        for item in pending
    ]
