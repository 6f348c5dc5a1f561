"""A series' times: which columns hold them, and whether they are numbers, dates or intervals."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, TypeVar

from epidsl.codes import Code
from epidsl.errors import clip, listing
from epidsl.tables import dates
from epidsl.tables.cells import is_blank
from epidsl.tables.dates import Interval, NoSuchWeek, is_date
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

Parsed = TypeVar("Parsed")

_MAX_DAY = 20_000  # in a dated model, a larger time is a date that is written as a number
_DAYS_IN = {"week": 7, "month": 28, "year": 365}  # at least
_LAST_WEEKS = 50  # a fall from here to the first weeks is a new year
_EIGHT_DIGITS = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
_SIX_DIGITS = re.compile(r"((?:1[89]|2[01])\d\d)([0-5]\d)(?:\.0)?")
_SHORT_MONTH = re.compile(r"([^\W\d_]{3,9})[- ](\d\d)")  # as Excel shows a month


class Calendar(NamedTuple):
    """What the model and the caller say about times."""

    is_dated: bool
    naming: str
    """How the caller can name the column of times, for hints."""
    dayfirst: bool | None = None
    weeks: str | None = None
    has_options: bool = False
    """Whether the caller can give `dayfirst` and `weeks`."""
    starts_at_number: bool = False
    """Whether the caller has said where numbers count from, so that large ones may be meant."""


Times = list[float] | list[datetime] | list[Interval]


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
        compact = _compact_form(self._headings[column])
        if _are_seasons(self._headings[column], self._cells(column)):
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
                problem = (
                    f"the times could be these, or the dates in column {self._number(dated[0])}"
                )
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

    def _number(self, column: int) -> int:
        return self._table.column_numbers[column]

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


def _are_seasons(heading: str, cells: Iterable[str]) -> bool:
    """Whether each spans two years, as 2010/11 does, and no heading says that it is a month."""
    spans = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", cell) for cell in cells)
    are_spans = all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)
    return are_spans and unit_of(heading) not in ("week", "month")


def _is_small(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)w?\d\d?(\.0)?", cell))


def _compact_form(heading: str) -> re.Pattern[str] | None:
    """The digits that a heading shows to be dates, weeks or months."""
    return {"day": _EIGHT_DIGITS, "week": _SIX_DIGITS, "month": _SIX_DIGITS}.get(
        unit_of(heading) or ""
    )


def read_times(table: Table, rows: Sequence[Row], columns: list[int], calendar: Calendar) -> Times:
    """The time of each row, from the columns that `time_columns` gave."""
    return _Reader(table, rows, columns, calendar).read()


class _Reader:
    def __init__(
        self, table: Table, rows: Sequence[Row], columns: list[int], calendar: Calendar
    ) -> None:
        self._table, self._rows, self._columns, self._calendar = table, rows, columns, calendar
        self._column, self._first = columns[0], rows[0].cells[columns[0]]
        self._heading = "" if rows[0] is table.rows[0] else table.rows[0].cells[self._column]
        self._unit = unit_of(self._heading)

    def read(self) -> Times:
        first, unit = self._first, self._unit
        if len(self._columns) == 3:
            return self._each(lambda *parts: datetime(*map(_part, parts[::-1])))  # type: ignore[arg-type]
        if len(self._columns) == 2:
            return self._numbered(lambda number, year: (_part(year), _part(number)))
        if dates.is_day(first):
            dayfirst = self._dayfirst()
            return self._each(lambda text: dates.parse_date(text, dayfirst))
        if _are_seasons(self._heading, (row.cells[self._column] for row in self._rows)):
            problem, hint = (
                f'"{first}" may be a season',
                'if it is a month, head the column "month"',
            )
            raise self._error(Code.AMBIGUOUS_TABLE, self._rows[0], problem, hint)
        if dates.is_interval(first):
            weeks = self._weeks(is_shown=dates.is_week(first) or unit != "week")
            return self._each(lambda text: dates.parse_interval(text, weeks, unit == "week"))
        if unit == "month" and _SHORT_MONTH.fullmatch(first):
            return self._each(_short_month)
        if self._is_compact(_EIGHT_DIGITS, ("day", "week", "month")):
            return self._each(lambda text: datetime(*_groups(_EIGHT_DIGITS, text)))  # type: ignore[arg-type]
        if self._is_compact(_SIX_DIGITS, ("week", "month")):
            return self._numbered(lambda text: _groups(_SIX_DIGITS, text))
        if unit == "year" and is_year(first) and self._calendar.is_dated:
            return self._each(_whole_year)
        if not is_number(first):
            problem = f'"{clip(first, 40)}" is neither a time nor a date'
            hint = f"write dates as 2020-03-31, 2020-W14 or 2020-03, or {self._calendar.naming}"
            raise self._error(Code.BAD_CELL, self._rows[0], problem, hint)
        return self._numbers()

    def _error(self, code: Code, row: Row, problem: str, hint: str) -> TableError:
        return self._table.error(code, row, self._column, problem, hint)

    def _is_compact(self, form: re.Pattern[str], units: tuple[str, ...]) -> bool:
        cells = (row.cells[self._column] for row in self._rows)
        is_count = self._calendar.starts_at_number and len({cell[:-2] for cell in cells}) == 1
        return self._unit in units and bool(form.fullmatch(self._first)) and not is_count

    def _each(self, parse: Callable[..., Parsed]) -> list[Parsed]:
        known: dict[tuple[str, ...], Parsed] = {}
        found = []
        for row in self._rows:
            if (parts := tuple(row.cells[k] for k in self._columns)) not in known:
                try:
                    known[parts] = parse(*parts)
                except (ValueError, OverflowError) as error:
                    raise self._unreadable(row, " ".join(parts).strip(), error) from None
            found.append(known[parts])
        return found

    def _unreadable(self, row: Row, text: str, error: Exception) -> TableError:
        problem = f'"{clip(text, 40)}" is not a date' if text else "the cell is empty"
        hint = "write it as 2020-03-31"
        if isinstance(error, NoSuchWeek):
            how = 'give weeks="mmwr"' if self._calendar.has_options else 'head them "MMWR week"'
            problem, hint = str(error), f"for weeks from Sunday to Saturday, {how}"
            if "MMWR" in problem:
                hint = "these may be ISO weeks, from Monday to Sunday"
        elif re.fullmatch(r"\d{4}[-/_]\d\d", text):
            hint = 'if these are years and weeks, put "week" in the heading, or write 2020-W14'
        elif dates.is_interval(self._first):
            hint = f"write it like the first, {self._first}"
        return self._error(Code.BAD_CELL, row, problem, hint)

    def _numbered(self, split: Callable[..., Sequence[int]]) -> list[Interval]:
        """`split` gives a year, and the number of a week or a month in it."""
        if self._unit != "week":
            return self._each(lambda *parts: dates.month(*split(*parts)))
        weeks = self._weeks(is_shown=False)

        def week(*parts: str) -> Interval:
            year, number = split(*parts)
            return dates.week(year, number, weeks)

        return self._each(week)

    def _weeks(self, *, is_shown: bool) -> str:
        said = self._calendar.weeks or weeks_of(self._heading)
        if said == "either" and not is_shown:
            problem = "these are read as ISO weeks, but epidemiological weeks often start on Sunday"
            hint = 'put "ISO" or "MMWR" in the heading'
            if self._calendar.has_options:
                hint = 'say which with weeks="iso" or weeks="mmwr"'
            self._table.warn(Code.DOUBTFUL_TIMES, self._table.rows[0], self._column, problem, hint)
        return "mmwr" if said == "mmwr" else "iso"

    def _dayfirst(self) -> bool:
        if self._calendar.dayfirst is not None:
            return self._calendar.dayfirst
        try:
            return dates.is_day_first(self._table, self._rows, self._column)
        except TableError as error:
            hint = "say which with `dayfirst`, or write the dates as 2020-03-31"
            raise TableError(
                error.code, error.message, hint if self._calendar.has_options else error.hint
            ) from None

    def _numbers(self) -> list[float]:
        times, unit = read_numbers(self._table, self._rows, [self._column]), self._unit
        if self._calendar.is_dated and min(times) > _MAX_DAY:
            problem = f'"{clip(self._first)}" does not look like a time in this model'
            raise self._error(Code.BAD_DATE, self._rows[0], problem, date_in_digits(self._first))
        gaps = [b - a for a, b in itertools.pairwise(sorted(set(times)))]
        if self._calendar.is_dated and min(gaps, default=0) < _DAYS_IN.get(unit or "", 0):
            problem = f"these are numbers of {unit}s, and a model with dates counts days"
            hint = "add a column of years, or write them as 2020-W14, 2020-03 or 2020-03-31"
            raise self._error(Code.BAD_DATE, self._rows[0], problem, hint)
        if unit == "week" and len(set(gaps)) > 1:
            self._require_one_year(times)
        return times

    def _require_one_year(self, weeks: list[float]) -> None:
        """Sorting a season's weeks 40 to 52 and 1 to 20 would put its end first."""
        order = list(dict.fromkeys(weeks))
        falls = [(a, b) for a, b in itertools.pairwise(order) if b < a]
        if len(falls) == 1 and _LAST_WEEKS <= falls[0][0] <= 53 and order[-1] < order[0]:
            problem = "the week numbers start again, in another year"
            hint = "add a column of years, or write them as 2020-W14"
            raise self._error(Code.BAD_DATE, self._rows[weeks.index(falls[0][1])], problem, hint)


def are_first_days_of_weeks(table: Table, times: Times) -> bool:
    """Whether the rows' dates are the Mondays of the weeks that another column numbers."""
    header, *rows = table.rows
    days = [time for time in times if isinstance(time, datetime) and time.weekday() == 0]
    columns = [k for k, heading in enumerate(header.cells) if unit_of(heading) == "week"]
    return len(days) == len(rows) and any(
        all(
            re.search(rf"(^|\D|\d{{4}})0?{day.isocalendar().week}$", row.cells[k])
            for day, row in zip(days, rows, strict=True)
        )
        for k in columns
    )


def date_in_digits(cell: str) -> str:
    """A hint for a number that is too large to be a time."""
    if _EIGHT_DIGITS.fullmatch(cell):
        return 'it may be a year, month and day; head the column "date", or write 2020-03-31'
    if _SIX_DIGITS.fullmatch(cell):
        return 'it may be a year and a week or a month; head the column "week" or "month"'
    return "it may be a spreadsheet's serial number of a date; write dates as 2020-03-31"


def _groups(form: re.Pattern[str], text: str) -> list[int]:
    if not (match := form.fullmatch(text)):
        raise ValueError
    return list(map(int, match.groups()))


def _part(cell: str) -> int:
    """Of a date: a number, a week such as W05, or a month's name."""
    return dates.month_number(cell) or int(cell.removesuffix(".0").lstrip("wW"))


def _whole_year(text: str) -> Interval:
    return Interval(datetime(_part(text), 1, 1), datetime(_part(text) + 1, 1, 1))


def _short_month(text: str) -> Interval:
    if not (match := _SHORT_MONTH.fullmatch(text)):
        raise ValueError
    return dates.month(dates.full_year(match[2]), _part(match[1]))
