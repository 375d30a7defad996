"""Finds the statistics in what a hand-written program returns, and lays them out as tables.

A run of a model file always has the same figures, but a program chooses its own. They are nested dicts under
the key `statistics` of the run's `stats`, beside `warmup`, `end`, `ended_by` and `records`. For example:

    {"orders": 12, "shop": {"stock": {"mean": 4.2, "min": 0, "max": 9, "area": 420.0, "value": 3}}}

Here "shop" is a group that the program made. The other entries are *leaves*. A leaf is either a number that
the program computed, like "orders", or the figures of one statistic, like "stock". A statistic is a *tally*
of observations, a *level* that changes over time, or a histogram.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from worldviews.errors import KeyPath, key_path
from worldviews.support.tables import Block, Grid, format_value

# These complete "The run ended ..." for each value of `ended_by`.
_ENDINGS = {"until": "at its time limit", "halt": "when it was halted", "empty": "with nothing more due"}
_MOST_WAITERS_NAMED = 8  # in the description of a deadlock
ENDED_IN_WARMUP = "It ended before its warm-up was over, so no time was observed."
# Only a tally has the figure `sd`, and only a level has `area`, so these show what a table is about.
_TITLE_BY_FIGURE = {"sd": "Observations", "area": "Levels over time"}


def is_from_program(stats: Mapping[str, Any]) -> bool:
    """Whether `stats` are a program's rather than a model file's."""
    return "statistics" in stats


def returned_statistics(tree: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each leaf of `tree` with its path of keys, such as `("shop", "stock")`."""
    for name, entry in tree.items():
        if isinstance(entry, Mapping) and not _is_statistic(entry):
            yield from returned_statistics(entry, (*path, name))
        else:
            yield (*path, name), entry


def _is_statistic(entry: Mapping[str, Any]) -> bool:
    """Whether `entry` holds the figures of one statistic, and is not a group that the program has made."""
    if any(isinstance(value, Mapping) for value in entry.values()):
        return False
    # A program's own group may have a mean, a min and a max too. So the size is also tested: a level has five
    # figures, and a tally has more.
    is_tally_or_level = len(entry) >= 5 and {"mean", "min", "max"} < entry.keys()
    return is_tally_or_level or _is_histogram(entry)


def _is_histogram(entry: Any) -> bool:
    return isinstance(entry, Mapping) and isinstance(entry.get("edges"), list)


def returned_figures(stats: Mapping[str, Any]) -> dict[str, float | None]:
    """Return `end` and the program's numbers by path, such as `shop.stock.mean`. Lists are left out."""
    figures = {"end": stats["end"]}
    for path, entry in returned_statistics(stats["statistics"]):
        if isinstance(entry, Mapping):
            for key, value in entry.items():
                if not isinstance(value, list):
                    figures[key_path((*path, key))] = value
        elif not isinstance(entry, list):
            figures[key_path(path)] = entry
    return figures


def returned_histograms(stats: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    entries = returned_statistics(stats["statistics"])
    return {key_path(path): entry for path, entry in entries if _is_histogram(entry)}


def describe_span(stats: Mapping[str, Any], endings: Mapping[str, str]) -> str:
    """The first line of a run's tables. `endings` has the words for each value of `ended_by`."""
    return (
        f"Statistics from time {format_value(stats['warmup'])} to {format_value(stats['end'])}. "
        f"The run ended {endings[stats['ended_by']]}, after {stats['records']:,} records."
    )


def describe_deadlock(deadlock: Mapping[str, Any]) -> str:
    """Describe a deadlock of a program's processes. `waiting` has a phrase for each process that waits."""
    waiting = deadlock["waiting"]
    unnamed = len(waiting) - _MOST_WAITERS_NAMED
    more = f"; {unnamed:,} more wait too" if unnamed > 0 else ""
    named = "; ".join(waiting[:_MOST_WAITERS_NAMED])
    return f"Deadlock by time {format_value(deadlock['time'])}: {named}{more}."


def program_tables(stats: Mapping[str, Any]) -> list[Block]:
    """Return the lines and tables that are printed for one run of a program."""
    blocks: list[Block] = [describe_span(stats, _ENDINGS)]
    if "deadlock" in stats:
        blocks.append(describe_deadlock(stats["deadlock"]))
    if stats["warmup"] > 0 and stats["end"] <= stats["warmup"]:
        blocks.append(ENDED_IN_WARMUP)
    blocks += _figure_tables(stats)
    blocks += [_histogram_table(name, bins) for name, bins in returned_histograms(stats).items()]
    return blocks


def _figure_tables(stats: Mapping[str, Any]) -> Iterator[Grid]:
    """Yield tables of all leaves but the histograms. Leaves that have the same figures share a table."""
    rows_by_keys: dict[tuple[str, ...], list[list[Any]]] = {}
    for path, entry in returned_statistics(stats["statistics"]):
        if not _is_histogram(entry):
            figures = entry if isinstance(entry, Mapping) else {"value": entry}
            rows_by_keys.setdefault(tuple(figures), []).append([key_path(path), *figures.values()])
    for keys, rows in rows_by_keys.items():
        titles = [_TITLE_BY_FIGURE[key] for key in keys if key in _TITLE_BY_FIGURE]
        yield Grid(titles[0] if titles else "Figures", ["", *keys], rows)


def _histogram_table(name: str, bins: Mapping[str, Any]) -> Grid:
    """A row for each bin. Values below the first edge, or above the last, get a row if there are any."""
    edges = bins["edges"]
    rows = list(zip(edges, edges[1:], bins["counts"], strict=False))
    if bins["below"]:
        rows.insert(0, (None, edges[0], bins["below"]))
    if bins["above"]:
        rows.append((edges[-1], None, bins["above"]))
    return Grid(name, ("from", "below", "count"), rows, labels=0)  # every column holds numbers
