"""The statistics that a hand-written program returns, as paths and as tables."""

from collections.abc import Iterator, Mapping
from typing import Any

from worldviews.errors import KeyPath, key_path
from worldviews.support.tables import Block, Grid, figure

_ENDINGS = {"until": "at its time limit", "halt": "when it was halted", "empty": "with nothing more due"}
_MOST_NAMED = 8
# Each kind of statistic, by a figure that only it has.
_TITLES = {"sd": "Observations", "area": "Levels over time"}


def is_returned(stats: Mapping[str, Any]) -> bool:
    """Whether `stats` are a program's rather than a model file's."""
    return "statistics" in stats


def returned_statistics(tree: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Each statistic as a dict of its figures, and each computed figure as a number."""
    for name, inner in tree.items():
        whole = isinstance(inner, Mapping) and (
            isinstance(inner.get("edges"), list) or (len(inner) > 4 and {"mean", "min", "max"} < inner.keys())
        )
        if isinstance(inner, Mapping) and (not whole or any(isinstance(v, Mapping) for v in inner.values())):
            yield from returned_statistics(inner, (*path, name))
        else:
            yield (*path, name), inner


def returned_figures(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """The single figures by their paths, such as `stock.mean`."""
    flat = {"end": stats["end"]}
    for path, entry in returned_statistics(stats["statistics"]):
        named = {(*path, k): v for k, v in entry.items()} if isinstance(entry, Mapping) else {path: entry}
        flat |= {key_path(whole): value for whole, value in named.items() if not isinstance(value, list)}
    return flat


def returned_histograms(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    entries = returned_statistics(stats["statistics"])
    return {key_path(p): e for p, e in entries if isinstance(e, Mapping) and isinstance(e.get("edges"), list)}


def describe_deadlock(deadlock: Mapping[str, Any]) -> str:
    waiting = deadlock["waiting"]
    unnamed = len(waiting) - _MOST_NAMED
    more = f"; {unnamed:,} more wait too" if unnamed > 0 else ""
    return f"Deadlock by time {figure(deadlock['time'])}: {'; '.join(waiting[:_MOST_NAMED])}{more}."


def returned_tables(stats: Mapping[str, Any]) -> list[Block]:
    blocks: list[Block] = [
        f"Statistics from time {figure(stats['warmup'])} to {figure(stats['end'])}. "
        f"The run ended {_ENDINGS[stats['ended_by']]}, after {stats['records']:,} records."
    ]
    if "deadlock" in stats:
        blocks.append(describe_deadlock(stats["deadlock"]))
    if stats["end"] <= stats["warmup"] > 0:
        blocks.append("It ended before its warm-up was over, so no time was observed.")
    histograms = returned_histograms(stats)
    rows: dict[tuple[str, ...], list[list[Any]]] = {}
    for path, entry in returned_statistics(stats["statistics"]):
        named = entry if isinstance(entry, Mapping) else {"value": entry}
        if key_path(path) not in histograms:
            rows.setdefault(tuple(named), []).append([key_path(path), *named.values()])
    for keys, lines in rows.items():
        blocks.append(Grid(next((_TITLES[k] for k in keys if k in _TITLES), "Figures"), ["", *keys], lines))
    for name, bins in histograms.items():
        edges = [None, *bins["edges"], None]
        counts = zip(edges, edges[1:], [bins["below"], *bins["counts"], bins["above"]], strict=False)
        shown = [row for row in counts if row[2] or None not in row]
        blocks.append(Grid(name, ("from", "below", "count"), shown, labels=0))
    return blocks
