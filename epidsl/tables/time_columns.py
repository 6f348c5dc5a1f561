"""Finds the columns that hold a series' times."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from datetime import datetime, timedelta

from epidsl.codes import Code
from epidsl.errors import listing
from epidsl.tables import dates
from epidsl.tables.cells import is_blank
from epidsl.tables.dates import is_date
from epidsl.tables.headings import (
    heads_labels,
    is_time_heading,
    row_numbers,
    side_of,
    unit_of,
    weeks_of,
)
from epidsl.tables.numbers import is_number, is_year, label_value, read_numbers
from epidsl.tables.table import SAMPLE_ROWS, Row, Table, TableError
from epidsl.tables.times import Calendar, are_seasons, compact_form, read_times


def time_columns(
    table: Table, rows: Sequence[Row], named: int | None, taken: Collection[int], calendar: Calendar
) -> list[int]:
    """One column, or a week's or a month's and then its year's, or a day's, month's and year's.

    The first column holds the times unless it is `taken`, or numbers the rows, or holds labels.
    """
    header = table.rows[0] if rows[0] is not table.rows[0] else Row(0, [""] * table.width)
    columns = _Columns(table, header, rows, taken)
    column = columns.choose(calendar) if named is None else named
    return columns.with_year(column, calendar)


class _Columns:
    def __init__(
        self, table: Table, header: Row, rows: Sequence[Row], taken: Collection[int]
    ) -> None:
        self._table, self._headings, self._rows = table, header.cells, rows
        self._has_header = header is table.rows[0]
        self._free = [k for k in range(table.width) if k not in taken]
        self._taken = taken

    def _cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._rows]

    def _holds(self, column: int, test: Callable[[str], object]) -> bool:
        """Most cells decide, so that a faulty one is reported as such."""
        cells = [row.cells[column] for row in self._rows[:SAMPLE_ROWS]]
        cells = [cell for cell in cells if not is_blank(cell)]
        return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)

    def _is_distinct(self, column: int) -> bool:
        return len(set(self._cells(column))) == len(self._rows)

    def _holds_dates(self, column: int) -> bool:
        compact = compact_form(self._headings[column])
        if are_seasons(self._headings[column], self._cells(column)):
            return False
        return self._holds(
            column, lambda cell: is_date(cell) or (compact and compact.fullmatch(cell))
        )

    def choose(self, calendar: Calendar) -> int:
        skipped = row_numbers(self._table, self._rows) if self._has_header else range(0)
        first, free = len(skipped), [k for k in self._free if k not in skipped]
        dated = [k for k in free if self._holds_dates(k)]
        numeric = [k for k in free if k not in dated and self._holds(k, is_number)]
        headed = [k for k in numeric if is_time_heading(self._headings[k])]
        if first in dated:
            return first
        if dated and (week := self._known_weeks(headed, calendar)) is not None:
            return week
        # After row numbers, only a heading or their order shows that numbers are times.
        is_plain = first in numeric and (first in headed or not skipped or self._is_regular(first))
        if is_plain and not self._yields(first, dated, headed, calendar):
            return first
        if skipped and len(headed) == 1 < len(self._rows) and len(set(self._cells(headed[0]))) == 1:
            headed = []
        if dated or headed:
            return self._only(dated or headed, calendar)
        if skipped:
            problem = "no column is headed as times, so the row numbers are taken for them"
            hint = f'if they are the times, head them "t"; else {calendar.naming}'
            self._table.warn(Code.DOUBTFUL_TIMES, self._table.rows[0], 0, problem, hint)
            return 0
        if first in self._taken:
            problem = "it holds values or labels, so it cannot hold the times"
            hint = f"add a column of times or dates, or {calendar.naming}"
            raise self._table.error(Code.AMBIGUOUS_TABLE, self._table.rows[0], 0, problem, hint)
        return next((k for k in free if is_time_heading(self._headings[k])), first)

    def _known_weeks(self, columns: list[int], calendar: Calendar) -> int | None:
        """Years and weeks of a known kind are exact, as the dates beside them may not be."""
        weeks = [k for k in columns if unit_of(self._headings[k]) == "week"]
        if len(weeks) != 1 or len(self.with_year(weeks[0], calendar)) != 2:
            return None
        is_known = calendar.weeks or weeks_of(self._headings[weeks[0]]) in ("iso", "mmwr")
        return weeks[0] if is_known else None

    def _is_regular(self, column: int) -> bool:
        """Whether its numbers never fall, and most often rise by their least step."""
        values = [value for cell in self._cells(column) if (value := label_value(cell)) is not None]
        steps = [b - a for a, b in itertools.pairwise(values) if a != b]
        least = min(steps, default=0)
        return least > 0 and 2 * sum(math.isclose(step, least) for step in steps) > len(steps)

    def _yields(self, first: int, dated: list[int], headed: list[int], calendar: Calendar) -> bool:
        """Whether a first column of numbers is no time, but a code or a count beside the times."""
        heading = self._headings[first]
        if dated and calendar.is_dated:
            is_day = is_time_heading(heading) and unit_of(heading) in (None, "day")
            if not self._has_header or (is_day and not self._keeps_step(first, dated[0])):
                number = self._table.column_numbers[dated[0]]
                problem = f"the times could be these, or the dates in column {number}"
                hint = f"put the dates in the first column, or {calendar.naming}"
                raise self._table.error(
                    Code.AMBIGUOUS_TABLE, self._table.rows[0], first, problem, hint
                )
            return True
        if first in headed:
            return bool(dated) and unit_of(heading) == "year" and not self._is_distinct(first)
        return bool(dated or headed) and not self._is_distinct(first) and self._is_code(first)

    def _is_code(self, column: int) -> bool:
        """The times of a long table repeat too, but in order and with regular steps."""
        return heads_labels(self._headings[column], ()) or not self._is_regular(column)

    def _keeps_step(self, numbers: int, days: int) -> bool:
        """Whether the numbers count the days of the dates, so that either would do."""
        rows = [row for row in self._rows if is_number(row.cells[numbers])]
        try:
            found = read_times(self._table, rows, [days], Calendar(True, ""))
            counts = read_numbers(self._table, rows, [numbers])
        except TableError:
            return True  # it is reported when the dates are read
        pairs = zip(found, counts, strict=True)
        return len({day - timedelta(n) for day, n in pairs if isinstance(day, datetime)}) < 2

    def _only(self, columns: list[int], calendar: Calendar) -> int:
        """Several columns will do if they are parts of one date, or name the same intervals."""
        units = [unit_of(self._headings[k]) for k in columns]
        whole = [
            k
            for k in columns
            if side_of(self._headings[k]) == "start" or self._holds(k, dates.is_interval)
        ]
        are_alike = all(k in whole or side_of(self._headings[k]) for k in columns)
        are_alike &= len({len(set(self._cells(k))) for k in columns}) == 1
        kinds = {weeks_of(self._headings[k]) for k in columns} - {None}
        if len(columns) == 1 or (whole and are_alike and len(kinds) < 2):
            return next((k for k in whole if side_of(self._headings[k])), (whole or columns)[0])
        if "year" in units and len(set(units)) == len(units):
            return columns[units.index("year")]
        headings = listing(f'"{self._headings[k]}"' for k in columns)
        problem = f"several columns could hold the times: {headings}"
        raise self._table.error(
            Code.AMBIGUOUS_TABLE, self._table.rows[0], None, problem, calendar.naming
        )

    def with_year(self, column: int, calendar: Calendar) -> list[int]:
        unit = unit_of(self._headings[column])
        if unit is None or self._holds_dates(column):
            return [column]

        def beside(wanted: str, test: Callable[[str], object]) -> list[int]:
            found = [k for k in {column, *self._free} if unit_of(self._headings[k]) == wanted]
            kind = weeks_of(self._headings[column])
            ranks = {k: (weeks_of(self._headings[k]) != kind, abs(k - column)) for k in found}
            return sorted((k for k in found if self._holds(k, test)), key=ranks.__getitem__)[:1]

        year, week = beside("year", is_year), beside("week", _is_small)
        month = beside("month", lambda cell: _is_small(cell) or dates.month_number(cell))
        day = beside("day", _is_small) if month else []
        options = [parts for parts in (day + month, week, month) if parts and year]
        options = [parts + year for parts in options if column in parts + year]
        options.sort(key=lambda parts: len(parts) != 3 and parts[0] not in week)
        if not options:
            return [column]
        # An undated model may count in weeks, months or years.
        others = [k for k in options[0] if k != column]
        is_alone = all(len(set(self._cells(k))) == 1 for k in others) and unit != "year"
        is_count = not calendar.is_dated and is_alone and self._holds(column, is_number)
        return [column] if is_count else options[0]


def _is_small(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)w?\d\d?(\.0)?", cell))
