"""Finds the totals among the rows of a table, by the rules that docs/data-files.md states.

A number often equals the sum of a few others by chance. So arithmetic only confirms a sign; without one, it
leads to a note and the row is read.
"""

import math
from collections.abc import Collection, Container, Iterable, Mapping, Set
from functools import cache, cached_property, partial
from typing import NamedTuple

from worldviews.datafiles.signs import EMPTY_KEY, LONGEST_FOOTER, WORDS_FOR_KEY, Layout, Sign
from worldviews.datafiles.sums import BEYOND_CHANCE, Figures, Group, usual_statistics
from worldviews.datafiles.table import Column, listed_rows
from worldviews.errors import ModelError, show

_MOST_FIGURE_COLUMNS = 3
_WAYS_OUT = 'last_row or first_row leaves out a total, and totals = "read" says that there is none'


class _Confirmed(NamedTuple):
    reason: str
    size: int  # how many rows it sums up


def totals_to_skip(column: Column, unwanted: Container[int]) -> tuple[set[int], list[str]]:
    """The positions that `totals = "skip"` leaves out, and notes on doubtful rows that are read.

    Without the key, a total is an error. The `unwanted` positions are left out anyway, and raise no doubt.
    """
    options = column.options
    if options.totals == "read" or len(column) < 2:
        return set(), []
    search = _Search(column)
    found = {position: reason for position, reason in search.totals.items() if position not in unwanted}
    if len(search.totals) == len(column):
        return set(), []
    if found and options.totals is None:
        end = len(column)
        while end - 1 in search.totals:
            end -= 1
        only_at_the_end = min(found) >= end
        if only_at_the_end and options.last_row is not None:
            return set(), []  # the key has said where the data end
        way_out = f"last_row = {column.rows.numbers[end - 1]}" if only_at_the_end else 'totals = "skip"'
        raise _refusal(search.layout, found, way_out)
    return set(found), search.notes(unwanted)


def _refusal(layout: Layout, found: Mapping[int, str], way_out: str) -> ModelError:
    column = layout.column
    first, *others = sorted(found)
    problem = f"is probably no observation, as it {found[first]}"
    if words := layout.words(first):
        problem += f", labelled {show(words[0])}"
    if others:
        problem += f"; so may be {listed_rows([column.rows.numbers[position] for position in others])}"
    them = "them" if others else "it"
    return column.error(
        first, f'{problem}; set {way_out} to leave {them} out, or totals = "read" to read {them}'
    )


class _Search:
    """The totals of one column. Rows are known by their position in it."""

    def __init__(self, column: Column):
        self.column = column
        self.layout = Layout(column)
        self.signs = self.layout.signs()
        self._figures = cache(partial(Figures, column))
        self._own = [index for index in self.layout.figures if index in column.indices]
        self._others = [index for index in self.layout.figures if index not in column.indices]
        del self._others[_MOST_FIGURE_COLUMNS:]

        self.totals = self._formulas()  # each with a reason that goes on from "it"
        # Rows that may be a footer stay out of the sums, and say nothing about what is ordinary.
        possible_footer = self._marked_footer(ordinary=set())
        if 0 in self.signs:
            self.totals = self._above_their_groups(possible_footer) | self.totals
        self.totals = self._confirmed_signs(upward=False, footer=possible_footer) | self.totals
        footer = self._marked_footer(self._ordinary_marks({*self.totals, *possible_footer}))
        unconfirmed = set(filter(self._has_value, footer.keys() - self.totals.keys()))
        self.totals = footer | self.totals
        self.totals = self._footer_of_statistics(unconfirmed) | self.totals

    def _formulas(self) -> dict[int, str]:
        column = self.column
        summed = column.workbook.summed if column.workbook else ()
        positions = {column.position(row) for row, index in summed if index in column.indices}
        found = {position: "is a formula over its column" for position in positions if position is not None}
        others = len(column) - len(found)
        # Where most rows have such a formula, the formulas are the data.
        return found if others >= 2 and len(found) <= others + 2 else {}

    def _marked_footer(self, ordinary: Container[str]) -> dict[int, str]:
        """The last rows, if they begin with a sign that needs no arithmetic and is not `ordinary`."""
        layout = self.layout
        all_have_keys = EMPTY_KEY not in ordinary and WORDS_FOR_KEY not in ordinary
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            sign = self.signs.get(start)
            all_marked = all(position in self.signs or not self._has_value(position) for position in rest)
            has_label = sign is not None and sign.is_label and sign.mark not in ordinary
            if sign and has_label and all_marked and not self._may_be_observations(rest):
                return dict.fromkeys(rest, sign.reason)
            if all_have_keys and layout.is_below_blank_row(start) and all(map(layout.lacks_key, rest)):
                return dict.fromkeys(rest, "ends the table below a blank row, without a number or date")
        return {}

    def _may_be_observations(self, rest: range) -> bool:
        """Whether these last rows differ only by words for a key, as "walk-in" does among tickets."""
        if not self._own or not all(map(self._has_value, rest)):
            return False
        if any(self.signs[position].mark != WORDS_FOR_KEY for position in rest):
            return False
        for index in self._own:
            figures = self._figures(index)
            greatest = max(self._observed(index, range(rest.start)), default=0)
            for position in rest:
                if figures.values[position] > greatest or figures.has_more_decimals(position):
                    return False
        return True

    def _ordinary_marks(self, totals: Container[int]) -> set[str]:
        """A mark says little if observations have it too, as with lost numbers or the firm Total."""
        return {sign.mark for position, sign in self.signs.items() if position not in totals}

    @cached_property
    def _footer_starts(self) -> range:
        """The rows at which a footer could begin."""
        start = count = len(self.column)
        while start > max(2, count - LONGEST_FOOTER):
            if self.layout.has_own_key(start - 1) and self._has_value(start - 1):
                break
            start -= 1
        return range(start, count)

    def _above_their_groups(self, footer: Collection[int]) -> dict[int, str]:
        """A pivot table has each total above its rows, and so begins with one."""
        found = self._confirmed_signs(upward=True, footer=footer)
        return found if 0 in found else {}

    def _confirmed_signs(self, *, upward: bool, footer: Collection[int]) -> dict[int, str]:
        """The rows with a sign that arithmetic confirms, less those where that may be chance."""
        signs = self.signs
        found = self._summing_up(signs, upward, footer)
        ordinary = self._ordinary_marks({*found, *footer})
        trusted = {
            position: signs[position]
            for position, confirmed in found.items()
            if confirmed.size >= BEYOND_CHANCE or signs[position].mark not in ordinary
        }
        if len(trusted) < len(found):
            found = self._summing_up(trusted, upward, footer)
        if all(confirmed.size < 2 for confirmed in found.values()):
            return {}
        return {position: confirmed.reason for position, confirmed in found.items()}

    def _summing_up(
        self, signs: Mapping[int, Sign], upward: bool, footer: Collection[int]
    ) -> dict[int, _Confirmed]:
        """The rows of `signs` that sum up the rows since the last total, or all before them."""
        found: dict[int, _Confirmed] = {}
        if not signs:
            return found
        columns = self._own + self._others
        recent = dict.fromkeys(columns, Group())
        whole = dict.fromkeys(columns, Group())
        positions = range(len(self.column))[:: -1 if upward else 1]
        observations: list[int] = []  # the rows that are not yet counted in `recent` and `whole`
        for position in positions:
            if position in signs:
                for index in columns:
                    figures = [self._figures(index).values[row] for row in observations]
                    recent[index], whole[index] = recent[index].plus(figures), whole[index].plus(figures)
                observations = []
                sign = signs[position]
                if confirmed := self._confirm(position, sign, recent, whole):
                    found[position] = confirmed
                elif sign.is_label and position - 1 in found and not upward:
                    found[position] = _Confirmed(f"{sign.reason} and follows a total", 0)
            if position in found or position in self.totals or position in footer:
                recent = dict.fromkeys(columns, Group())
            else:
                observations.append(position)
        return found

    def _confirm(
        self, position: int, sign: Sign, recent: Mapping[int, Group], whole: Mapping[int, Group]
    ) -> _Confirmed | None:
        for index in self._judged_by(position):
            figures = self._figures(index)
            for group in (recent[index], whole[index]):
                if figures.is_sum(position, group):
                    return _Confirmed(f"{sign.reason} and is the sum of other rows", group.size)
            mean_counts = sign.is_label or figures.has_more_decimals(position)
            if mean_counts and figures.is_mean(position, recent[index]):
                return _Confirmed(f"{sign.reason} and is the mean of other rows", 2)
        return None

    def _footer_of_statistics(self, unconfirmed: Set[int]) -> dict[int, str]:
        """The last rows, if they hold nothing but statistics, and stand apart or go with a total.

        A total in `unconfirmed` does not sum up the rows above it, so those may be statistics too.
        """
        layout = self.layout
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            if not all(map(layout.has_new_words, reversed(rest[1:]))):
                continue
            if start in self.totals and self._are_statistics(rest):
                return dict.fromkeys(rest, "follows a total")
            stands_apart = layout.is_below_blank_row(start) or layout.is_first_with_empty_cell(start)
            if not (stands_apart or unconfirmed) or not layout.has_new_words(start):
                continue
            if self._has_sum_or_mean(rest) and self._are_statistics(rest):
                return dict.fromkeys(rest, "is one of the statistics that end the table")
        return {}

    def _are_statistics(self, footer: range) -> bool:
        """Whether each figure in these last rows is a statistic of the observations above them."""
        doubtful = [
            position for position in footer if position not in self.totals and self._has_value(position)
        ]
        if not doubtful:
            return True
        for index in self._own:
            values = self._observed(index, range(footer.start))
            statistics = usual_statistics(values) if len(values) > 1 else []
            if self._figures(index).are_among(doubtful, statistics):
                return True
        return False

    def _has_sum_or_mean(self, footer: range) -> bool:
        for index in self._judged_by(footer.start):
            figures = self._figures(index)
            above = Group().plus(self._observed(index, range(footer.start)))
            for position in footer:
                if above.size > 2 and figures.is_sum(position, above):
                    return True
                mean_counts = position in self.totals or figures.has_more_decimals(position)
                if mean_counts and figures.is_mean(position, above):
                    return True
        return False

    def _has_value(self, position: int) -> bool:
        return self.layout.has_value(self.column.rows[position])

    def _judged_by(self, position: int) -> list[int]:
        """The columns whose figures can confirm a total in this row."""
        return self._own if self._has_value(position) else self._others

    def _observed(self, index: int, positions: Iterable[int]) -> list[float]:
        values = self._figures(index).values
        kept = (values[position] for position in positions if position not in self.totals)
        return [value for value in kept if not math.isnan(value)]

    def notes(self, unwanted: Container[int]) -> list[str]:
        """What the user should know of rows that are read, though they may be totals."""
        doubts = {
            "the sum of other rows": self._unmarked_sums(),
            "labelled like a total": self._rare_labels(),
            "at the end of the table without a number or date": self._last_without_key(),
            "set apart, and equal to a statistic of the rows above": self._unconfirmed_footer(),
        }
        notes = []
        settled = set(self.totals)
        for doubt, positions in doubts.items():
            read = [
                position for position in positions if position not in settled and position not in unwanted
            ]
            if read:
                rows = listed_rows([self.column.rows.numbers[position] for position in read])
                verb = "is" if len(read) == 1 else "are"
                notes.append(f"{rows} {verb} read as data, though {doubt}; {_WAYS_OUT}")
                settled.update(read)
        return notes

    def _rare_labels(self) -> list[int]:
        labelled = [position for position, sign in self.signs.items() if sign.is_label]
        read = [position for position in labelled if position not in self.totals]
        # Many rows with words in place of a key are ordinary, as with "walk-in" among ticket numbers.
        is_rare = 10 * len(read) <= len(self.column) or len(read) <= 3
        return [position for position in read if is_rare or self.signs[position].mark != WORDS_FOR_KEY]

    def _last_without_key(self) -> list[int]:
        found = []
        for position in reversed(self._footer_starts):
            sign = self.signs.get(position)
            if sign is not None and sign.mark == EMPTY_KEY:
                found.append(position)
            elif position not in self.totals:
                break
        return sorted(found)

    def _unmarked_sums(self) -> list[int]:
        if len(self.column.indices) > 1 or not self._own:
            return []
        figures = self._figures(self._own[0])
        positions = [
            position
            for position, value in enumerate(figures.values)
            if position not in self.totals and not math.isnan(value)
        ]
        return figures.sums_among(positions)

    def _unconfirmed_footer(self) -> list[int]:
        for start in self._footer_starts:
            rest = range(start, len(self.column))
            stands_apart = self.layout.is_below_blank_row(start) and self.layout.has_new_words(start)
            if stands_apart and self._are_statistics(rest):
                return list(rest)
        return []
