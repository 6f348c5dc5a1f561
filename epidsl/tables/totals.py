"""Rows and columns that add up the others. No label alone drops one in silence.

A plain "Total" is always dropped, with a warning if it is not the sum of the rest. A label that
could also name a place or a group, such as Somme or "All ages", is a total only if the sum holds.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.tables.headings import counts_rows
from epidsl.tables.numbers import is_number, read_numbers
from epidsl.tables.table import Row, Table, TableError

_PLAIN = re.compile(
    r"(?i)(grand |sub-?|overall )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal|totaux|"
    r"razem|итого|всего|合计|合計|总计)( general| général| geral)?:?"
)
_ALSO_A_PLACE = re.compile(r"(?i)(somme|soma|suma)( general| générale| geral)?:?")
_ALSO_A_GROUP = re.compile(
    r"(?i)(all|alle|both|overall|totale?s?|sum|ensemble|tous|toutes|tod[oa]s|tutt[ei])([ _(:,].*)?"
    r"|.*[ _(](totals?|gesamt|insgesamt|all ages)\)?|gesamt\w+|national|persons|everyone|00?\+"
)
_MAX_LABEL, _FIRST_COLUMNS = 40, 4  # looking no further keeps a large table quick
_ROUND_OFF = 1e-6
_MAX_ROUNDING = 0.01  # of the total, or round numbers such as 100, 200 and 400 would add up
_NEAR_MISS = 0.05  # as where "All ages" includes those of unknown age


def is_plain_total(cell: str) -> bool:
    return len(cell) < _MAX_LABEL and bool(_PLAIN.fullmatch(cell))


def may_be_total(cell: str) -> bool:
    forms = _PLAIN, _ALSO_A_PLACE, _ALSO_A_GROUP
    is_text = cell[:1].isalpha() or cell.endswith("+")
    return is_text and len(cell) < _MAX_LABEL and any(form.fullmatch(cell) for form in forms)


class _Sum(NamedTuple):
    """A supposed total in one column, and the numbers that it would add up."""

    column: int
    total: float
    parts: list[float]

    def is_within(self, share: float) -> bool:
        """One that only equals the largest of its parts is near their sum by no design."""
        is_near = math.isclose(sum(self.parts), self.total, rel_tol=share)
        return is_near and self.total > max(self.parts)

    @property
    def holds(self) -> bool:
        """Each number may have been rounded to the last place that any of them shows."""
        miss = abs(sum(self.parts) - self.total)
        if miss <= _ROUND_OFF * abs(self.total):
            return True
        if not self.is_within(_MAX_ROUNDING):
            return False
        unit = min(map(_last_place, filter(None, [self.total, *self.parts])))
        return miss <= (1 + _ROUND_OFF) * unit * (len(self.parts) + 1) / 2


def _last_place(value: float) -> float:
    digits, exponent = f"{abs(value):.12e}".split("e")
    return float(10.0 ** (int(exponent) - len(digits.rstrip("0")) + 2))


def without_totals(
    table: Table,
    rows: Sequence[Row],
    is_level: Callable[[str], bool] = lambda _: False,
    *,
    values: Sequence[int] | None = None,
    keys: Sequence[int] | None = None,
) -> list[Row]:
    """The rows of data that are no totals. A label that is a level is never one.

    `values` are the columns that add up, by default all that hold numbers. A total is over the rows
    that share its cells in `keys`, by default all columns of text.
    """
    if not rows:
        return []
    text = [k for k, cell in enumerate(rows[len(rows) // 2].cells) if not is_number(cell)]
    searched = {*range(min(table.width, _FIRST_COLUMNS)), *text, *(keys or ())}
    marks: dict[int, int] = {}
    for column in sorted(searched, reverse=True):
        labels = {row.cells[column] for row in rows}
        found = {cell for cell in labels if may_be_total(cell) and not is_level(cell)}
        if found and labels - found:  # else the whole table is of totals, as for both sexes
            marks |= {n: column for n, row in enumerate(rows) if row.cells[column] in found}
    if not marks:
        return list(rows)
    sums = _Sums(table, rows, marks, values, text if keys is None else keys)
    verdicts: dict[tuple[int, str], list[int]] = {}
    for number, column in sorted(marks.items()):
        verdicts.setdefault((column, rows[number].cells[column]), []).append(number)
    dropped = {n for numbers in verdicts.values() if sums.are_totals(numbers) for n in numbers}
    return [row for number, row in enumerate(rows) if number not in dropped]


class _Sums:
    def __init__(
        self,
        table: Table,
        rows: Sequence[Row],
        marks: dict[int, int],
        values: Sequence[int] | None,
        keys: Sequence[int],
    ) -> None:
        self._table, self._rows, self._marks = table, rows, marks
        self._ordinary = [n for n, row in enumerate(rows) if n not in marks]
        self._labels = {k: {rows[n].cells[k] for n in self._ordinary} for k in keys}
        self._groups: dict[tuple[int, ...], dict[tuple[str, ...], list[int]]] = {}
        if values is None:
            free = (k for k in range(table.width) if k not in keys)
            values = [k for k in free if k or not counts_rows([row.cells[k] for row in rows])]
        self._numbers = {k: _numbers_in(table, rows, k) for k in values}

    def are_totals(self, numbers: list[int]) -> bool:
        """Of the rows that share one label."""
        row, column = self._rows[numbers[0]], self._marks[numbers[0]]
        label, each = row.cells[column], [self._of(number) for number in numbers]
        if is_plain_total(label):
            for number, sums in zip(numbers, each, strict=True):
                if sums and not any(one.holds for one in [*sums, *self._of_block(number)]):
                    self._warn(number, sums[0], is_dropped=True)
            return True
        return self._add_up(label, list(zip(numbers, each, strict=True)))

    def _add_up(self, label: str, rows: list[tuple[int, list[_Sum]]]) -> bool:
        """Whether most rows with a label that could be either are sums. Any other is named."""
        # A place may match one other by chance. Beside the counts of "All ages" there may be rates.
        is_place = bool(_ALSO_A_PLACE.fullmatch(label))
        misses, hits = [], 0
        for number, sums in rows:
            sums = [s for s in sums if s.total and len(s.parts) - is_place * s.parts.count(0) > 1]
            wrong = [one for one in sums if not one.holds]
            if wrong and (is_place or len(wrong) == len(sums)):
                misses += [(number, one) for one in wrong]
            else:
                hits += bool(sums)
        are_totals = hits > len({number for number, _ in misses})
        for number, one in misses:
            if are_totals:
                self._warn(number, one, is_dropped=True)
            elif one.is_within(_NEAR_MISS):
                self._warn(number, one, is_dropped=False)
        return are_totals

    def _warn(self, number: int, one: _Sum, *, is_dropped: bool) -> None:
        row, fate, hint = self._rows[number], "is kept", "if it is a total, remove it"
        if is_dropped:
            fate, hint = "is dropped as a total", "look for a missing row; to keep it, rename it"
        problem = (
            f'"{clip(row.cells[self._marks[number]])}" {fate}, though it has {one.total:.10g} '
            f"and the rest add up to {sum(one.parts):.10g}"
        )
        self._table.warn(Code.DOUBTFUL_TOTAL, row, one.column, problem, hint)

    def _of(self, number: int) -> list[_Sum]:
        cells = self._rows[number].cells
        shared = tuple(k for k, labels in self._labels.items() if cells[k] in labels and cells[k])
        if shared not in self._groups:
            groups = self._groups[shared] = {}
            for other in self._ordinary:
                groups.setdefault(tuple(self._rows[other].cells[k] for k in shared), []).append(
                    other
                )
        return self._over(number, self._groups[shared].get(tuple(cells[k] for k in shared), []))

    def _of_block(self, number: int) -> list[_Sum]:
        """A subtotal adds up the rows since the last."""
        first = number
        while first and first - 1 not in self._marks:
            first -= 1
        return self._over(number, range(first, number))

    def _over(self, number: int, others: Sequence[int]) -> list[_Sum]:
        return [
            _Sum(column, numbers[number], parts)
            for column, numbers in self._numbers.items()
            if number in numbers and (parts := [numbers[n] for n in others if n in numbers])
        ]


def _numbers_in(table: Table, rows: Sequence[Row], column: int) -> dict[int, float]:
    """By row. Any fault among them is reported when they are read as values."""
    found = {n: row for n, row in enumerate(rows) if is_number(row.cells[column])}
    try:
        values = read_numbers(table, list(found.values()), [column], are_counts=True)
    except TableError:
        return {}
    return dict(zip(found, values, strict=True))


def ends_in_total(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> bool:
    """Whether in each of some columns the last row is the sum of at least two above it."""
    for column in columns:
        numbers = _numbers_in(table, rows, column)
        total = numbers.pop(len(rows) - 1, None)
        if total is None or not _Sum(column, total, list(numbers.values())).holds:
            return False
    return len(rows) > 2


def without_total_columns(table: Table, first: int, is_level: Callable[[str], bool]) -> Table:
    """The same across a table that has a header, among the columns from `first` on."""
    if not any(may_be_total(cell) and not is_level(cell) for cell in table.rows[0].cells[first:]):
        return table
    turned = table.transposed()
    kept = without_totals(turned, turned.rows[first:], is_level, keys=[0])
    return replace(turned, rows=turned.rows[:first] + kept).transposed()
