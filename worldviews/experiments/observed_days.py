"""What `validate` is given: a figure for each day or run, and the settings that each day had."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from worldviews.datafiles.columns import logged, read_column
from worldviews.datafiles.header import NoSuchColumn, beside, fold
from worldviews.datafiles.numbers import is_number, read_numbers
from worldviews.datafiles.options import FILE_KEYS, Name, Options
from worldviews.datafiles.table import Column
from worldviews.datafiles.times import durations
from worldviews.errors import ModelError, key_path, refuse, show
from worldviews.model import Model
from worldviews.model.overrides import parse_path, parse_value
from worldviews.model.spec import TABLES
from worldviews.rules import fields
from worldviews.stats.estimates import split_path

_SECTIONS = ("sources", "stations", "crews", "pools", "stocks")
_TOP_KEYS = ("until", "warmup", "departures")
_KEYS = sorted({key for keys in TABLES.values() for key in keys})
_SHARE = re.compile(r"utilization|\w+_within_[\d.]+")
_INDEXED = re.compile(r"\w+(\[\d+\])+")


@dataclass(frozen=True)
class Columns:
    """What became of each column of a file: the `observed` figures, the `settings` by key, and the rest."""

    observed: Name
    settings: dict[str, Name]
    where: list[Name]  # those that chose the rows
    unused: list[Name]

    def lines(self) -> list[str]:
        used = [f"{show(self.observed)} for the observed figure"]
        used += [f"{show(name)} for {key}" for key, name in self.settings.items()]
        used += [f"{show(name)} to choose rows" for name in self.where]
        lines = [f"Columns used: {', '.join(used)}."]
        if self.unused:
            lines.append(
                f"Columns left: {', '.join(map(show, self.unused))}. "
                "If one holds a key of the model, give --setting KEY=COLUMN."
            )
        return lines


@dataclass(frozen=True)
class Days:
    values: Sequence[float]
    settings: dict[str, Sequence[Any]]  # each key's value on each day
    columns: Columns | None


def read_days(
    observed: Any,
    keys: dict[str, Any],
    settings: Mapping[str, Any],
    model: Model,
    statistic: str,
    statistics: Sequence[str],
) -> Days:
    """`observed` is some numbers, or a data file that `keys` say how to read."""
    written = model.to_dict()
    settings = {_as_in_model(key, written): held for key, held in settings.items()}
    columns = None
    if isinstance(observed, str | os.PathLike):
        column = _observed_column({"file": observed} | keys, statistic)
        values: Sequence[float] = logged(column, durations(column))
        named = {key: beside(column, name) for key, name in settings.items() if isinstance(name, str | int)}
        headed = _headed_by_keys(column, written, statistics, given=set(settings))
        settings |= {key: _cells(cells) for key, cells in (named | headed).items()}
        columns = _account(column, named | headed)
    else:
        for key, value in keys.items():
            if value is not None:
                raise refuse(value, "is for a data file; take it out", key)
        values = fields.at("observed", fields.array(fields.real), observed)
    by_day: dict[str, Sequence[Any]] = {}
    for key, held in settings.items():
        by_day[key] = fields.at(key, fields.array(lambda value: value), held)
        if len(by_day[key]) != len(values):
            problem = f"has {len(by_day[key])} values for {len(values)} days; give one each"
            raise ModelError(problem, ("settings", key))
    if len(values) < 2:
        problem = "one observation has no spread; give a figure for each of several days"
        raise ModelError(problem, ("observed",))
    if _SHARE.fullmatch(split_path(statistic)[1]) and max(values) > 1:
        problem = f"has {max(values):g}, but {statistic} is a share from 0 to 1; write 0.84 or 84%, not 84"
        raise ModelError(problem, ("observed",))
    return Days(values, by_day, columns)


def _observed_column(keys: dict[str, Any], statistic: str) -> Column:
    if keys["column"] is None:
        for name in (statistic, split_path(statistic)[1]):
            with suppress(NoSuchColumn):
                return read_column(Options.of(keys | {"column": name}, FILE_KEYS))
    return read_column(Options.of(keys, FILE_KEYS))


def _headed_by_keys(
    column: Column, model: Mapping[str, Any], statistics: Sequence[str], given: set[str]
) -> dict[str, Column]:
    """The columns whose headers are keys of the `model`, other than the keys that are `given` already."""
    found: dict[str, Column] = {}
    figures = set(map(fold, statistics))
    for index, header in enumerate(column.header.cells if column.header else ()):
        section, dot, _ = fold(header).partition(".")
        is_key = section in _SECTIONS if dot else section in _TOP_KEYS
        if not is_key or fold(header) in figures or index in column.indices:
            continue
        key = _as_in_model(str(header), model)
        if key in found:
            problem = f"columns {found[key].indices[0] + 1} and {index + 1} both stand for {key}"
            raise column.options.error(f"{problem}; rename one, or choose with --setting")
        if key not in given:
            found[key] = beside(column, index + 1)
    return found


def _as_in_model(path: str, model: Mapping[str, Any]) -> str:
    """`path` as the model spells it. What matches nothing is left for the model to refuse."""
    parts: list[str] = []
    table: Any = model
    for part in parse_path(path):
        own = list(table) if isinstance(table, Mapping) else []
        matches = [part] if part in own else [key for key in own if fold(key) == fold(part)]
        if len(matches) > 1:
            raise refuse(path, f"may mean {' or '.join(map(show, matches))}; write it as the model does")
        # A key that has its default is not written in the model.
        matches += [key for key in _KEYS if fold(key) == fold(part)]
        parts.append(matches[0] if matches else part)
        table = table.get(parts[-1]) if isinstance(table, Mapping) else None
    # A part such as Servers[2] is a key and a position, and needs no quotes.
    return ".".join(part.lower() if _INDEXED.fullmatch(part) else key_path([part]) for part in parts)


def _account(column: Column, settings: Mapping[str, Column]) -> Columns:
    choosing = [beside(column, name).indices[0] for name, _ in column.options.where or ()]
    used = {*column.indices, *choosing, *(cells.indices[0] for cells in settings.values())}
    top = column.rows.top()
    filled = {index for row in top for index, cell in enumerate(row.cells) if cell != ""}
    return Columns(
        observed=column.name(column.indices[0]),
        settings={key: column.name(cells.indices[0]) for key, cells in settings.items()},
        where=[column.name(index) for index in choosing],
        unused=[column.name(index) for index in sorted(filled - used)],
    )


def _cells(column: Column) -> Sequence[Any]:
    if "" in (cells := list(column)):
        raise column.error(cells.index(""), "is empty; give each day its setting")
    return read_numbers(column) if all(map(is_number, cells)) else [parse_value(str(cell)) for cell in cells]
