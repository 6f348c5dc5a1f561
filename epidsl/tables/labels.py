"""Matches labels to the levels of an index, by the same rules wherever they are written."""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from functools import cached_property

from epidsl.codes import Code
from epidsl.errors import clip, listing, nearest
from epidsl.tables.cells import folded, normalised
from epidsl.tables.dates import days_since, is_date, is_interval, lone_date, parse_interval
from epidsl.tables.numbers import is_number, label_value
from epidsl.tables.table import Row, Table, TableError
from epidsl.tables.totals import may_be_total


class Axis:
    """An index, as tables spell its levels. With the model's `start`, a date names its day."""

    def __init__(
        self,
        name: str,
        levels: Sequence[object],
        is_numeric: bool | None = None,
        start: date | None = None,
    ) -> None:
        self.name, self.levels, self._start = name, levels, start
        self._exact: dict[str, int] = {}
        self._by_value: dict[float | None, int] = {}
        self._found: dict[str, int | None] = {}
        if is_numeric is None:
            is_numeric = isinstance(levels, range) or all(
                label_value(str(level)) is not None for level in levels
            )
        self.is_numeric = is_numeric
        if not isinstance(levels, range):
            self._exact = {normalised(str(level)): k for k, level in enumerate(levels)}
        if is_numeric and not isinstance(levels, range):
            self._by_value = {float(level): k for k, level in enumerate(levels)}  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.levels)

    def has(self, cell: str) -> bool:
        """Whether it is a level just as it is spelt, as a heading `n` over a level `N` is not."""
        return cell in self._exact or self._of_value(label_value(cell)) is not None

    def find(self, cell: str) -> int | None:
        """The position of the level that a cell names, if any."""
        if cell not in self._found:
            position = self._exact.get(cell)
            if position is None and self.is_numeric:
                day = self._day(cell) if self._start and is_date(cell) else None
                position = self._of_value(label_value(cell) if day is None else day)
            elif position is None:
                position = self._loose.get(_loosely(cell))
            self._found[cell] = position
        return self._found[cell]

    def _of_value(self, value: float | None) -> int | None:
        if isinstance(self.levels, range) and value is not None and value.is_integer():
            return self.levels.index(int(value)) if int(value) in self.levels else None
        return self._by_value.get(value)

    def _day(self, cell: str) -> float | None:
        assert self._start is not None
        with contextlib.suppress(ValueError):
            return days_since(self._start, lone_date(cell))
        return None

    @cached_property
    def _loose(self) -> dict[object, int]:
        """Other spellings that only one level has: in any case, and as R's `make.names` gives."""
        pairs = {
            (_loosely(spelling), k)
            for label, k in self._exact.items()
            for spelling in (label, _as_name_in_r(label))
        }
        counts = Counter(spelling for spelling, _ in pairs)
        return {spelling: k for spelling, k in pairs if counts[spelling] == 1}

    def share(self, cells: Sequence[str]) -> float:
        """The share of some cells that are levels."""
        return sum(self.find(cell) is not None for cell in cells) / max(len(cells), 1)

    def position(self, table: Table, row: Row, column: int) -> int:
        """As `find`, but a cell that names no level is an error."""
        cell = row.cells[column]
        if (position := self.find(cell)) is None:
            raise table.error(Code.BAD_LABEL, row, column, *self.no_level(cell))
        return position

    def no_level(self, cell: str) -> tuple[str, str]:
        """The problem with a label, and a hint."""
        is_plain = cell.isdigit() or not (is_number(cell) or is_date(cell))
        near = nearest(cell, map(str, self.levels)) if is_plain else None
        hint = f'did you mean "{near}"?' if near else f"its levels are {listing(self.levels)}"
        if re.fullmatch(r"\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d", cell):
            hint = "a spreadsheet may have turned a band such as 5-9 into a date; " + hint
        if may_be_total(cell):
            hint = f"nor is it the sum of the rest; {hint}, and a filter can keep just those"
        problem = f'`{self.name}` has no level "{clip(cell, 40)}"' if cell else "the label is empty"
        return problem, hint

    def arrangement(self, table: Table, places: Sequence[tuple[Row, int]]) -> list[int]:
        """For each level in order, which of these cells names it. Each must be named once."""
        found: dict[int, int] = {}
        for number, (row, column) in enumerate(places):
            if found.setdefault(self.position(table, row, column), number) != number:
                raise repeated(table, row, column)
        if len(found) < len(self):
            missing = next(level for k, level in enumerate(self.levels) if k not in found)
            problem = f'the table ends without the level "{clip(str(missing))}" of `{self.name}`'
            last = places[-1][0] if places else table.rows[-1]
            raise table.error(Code.TABLE_SHAPE, last, None, problem, "give every level a value")
        return [found[position] for position in range(len(self))]


def _loosely(label: str) -> object:
    """Equal for two spellings of one date, week or month, and of one name."""
    with contextlib.suppress(ValueError, OverflowError):
        if is_date(label):
            return parse_interval(label, "iso") if is_interval(label) else lone_date(label)
    return folded(label)


def _as_name_in_r(label: str) -> str:
    """`X0.4` for 0-4. Plain digits are left, since R also heads bare columns `X1`, `X2`."""
    dotted = re.sub(r"[^\w.]", ".", label)
    return dotted if label[:1].isalpha() or label.isdigit() else f"X{dotted}"


def find_levels(axes: Sequence[Axis], text: str) -> int | None:
    """The place in C order of a level of each index, with commas or underscores between them."""
    first, *rest = axes
    if not rest:
        return first.find(text)
    for joint in re.finditer(", ?|_", text):
        position = first.find(text[: joint.start()].strip())
        if position is not None and (inner := find_levels(rest, text[joint.end() :])) is not None:
            return position * math.prod(map(len, rest)) + inner
    return None


def find_subscripts(axes: Sequence[Axis], text: str) -> int | None:
    """The same as a model writes it: with any quotes, and a position for a label of text."""
    text = normalised(re.sub(r"""(^|(?<=,))\s*["']|["']\s*($|(?=,))""", "", text))
    parts = [part.strip() for part in text.split(",")]
    if (place := find_levels(axes, text)) is not None or len(parts) != len(axes):
        return place
    place = 0
    for axis, part in zip(axes, parts, strict=True):
        position = axis.find(part)
        if position is None and not axis.is_numeric and part.isdecimal():
            position = int(part) - 1
        if position is None or not 0 <= position < len(axis):
            return None
        place = place * len(axis) + position
    return place


def is_level(axes: Sequence[Axis], cell: str) -> bool:
    return any(axis.find(cell) is not None for axis in axes)


def repeated(
    table: Table, row: Row, column: int, label: str = "", earlier: Row | None = None
) -> TableError:
    """Given the `earlier` row, the hint names a column of text that tells the two apart."""
    problem = f'"{clip(label or row.cells[column], 60)}" is repeated'
    hint = "remove one, or add them up"
    if earlier and earlier is not table.rows[0]:
        columns = zip(table.rows[0].cells, earlier.cells, row.cells, strict=True)
        differing = [(is_number(a), heading) for heading, a, b in columns if heading and a != b]
        # Numbers that differ are values, unless there are several such columns.
        if differing and (not min(differing)[0] or len(differing) > 1):
            heading = min(differing, key=lambda pair: pair[0])[1]
            hint = f'the rows differ in "{clip(heading, 40)}": pick with a filter, or {hint}'
    return table.error(Code.BAD_LABEL, row, column, problem, hint)
