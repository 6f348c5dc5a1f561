"""Reads a series' times, as numbers, dates or intervals."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Literal, NamedTuple, TypeVar

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.tables import dates
from epidsl.tables.dates import Interval, NoSuchWeek
from epidsl.tables.headings import unit_of, weeks_of
from epidsl.tables.numbers import is_number, is_year, read_numbers
from epidsl.tables.table import Row, Table, TableError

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


def are_seasons(heading: str, cells: Iterable[str]) -> bool:
    """Whether each spans two years, as 2010/11 does, and no heading says that it is a month."""
    spans = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", cell) for cell in cells)
    are_spans = all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans)
    return are_spans and unit_of(heading) not in ("week", "month")


def compact_form(heading: str) -> re.Pattern[str] | None:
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
        if are_seasons(self._heading, (row.cells[self._column] for row in self._rows)):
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
        if said in (None, "either") and "mmwr" in self._table.title.casefold():
            said = "mmwr"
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
        if self._calendar.is_dated and larger_unit(self._heading, times):
            problem = f"these are numbers of {unit}s, and a model with dates counts days"
            hint = "add a column of years, or write them as 2020-W14, 2020-03 or 2020-03-31"
            raise self._error(Code.BAD_DATE, self._rows[0], problem, hint)
        if unit == "week":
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


def larger_unit(heading: str, times: Sequence[float]) -> str | None:
    """What some numbers count, if their heading says weeks or more and they cannot be days."""
    unit, gaps = unit_of(heading), (b - a for a, b in itertools.pairwise(sorted(set(times))))
    return unit if min(gaps, default=0) < _DAYS_IN.get(unit or "", 0) else None


def place_in_weeks(table: Table, times: Times) -> Literal["first", "last"] | None:
    """Whether the rows' dates are an end day of the weeks that another column numbers."""
    header, *rows = table.rows
    days = [time for time in times if isinstance(time, datetime)]
    weekdays = {day.weekday() for day in days}
    if len(days) < len(rows) or weekdays not in ({0}, {5}, {6}):
        return None
    # A Sunday ends an ISO week, and begins an MMWR one.
    is_mmwr = weekdays == {5} or any(weeks_of(heading) == "mmwr" for heading in header.cells)
    numbers = [dates.week_number(day, "mmwr" if is_mmwr else "iso") for day in days]
    for column in (k for k, heading in enumerate(header.cells) if unit_of(heading) == "week"):
        pairs = zip(numbers, (row.cells[column] for row in rows), strict=True)
        if all(re.search(rf"(^|\D|\d{{4}})0?{number}$", cell) for number, cell in pairs):
            return "first" if weekdays == {6 if is_mmwr else 0} else "last"
    return None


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
