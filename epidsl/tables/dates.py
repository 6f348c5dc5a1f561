"""Dates, weeks and months, in the forms that people, agencies and spreadsheets write."""

from __future__ import annotations

import calendar
import contextlib
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import skeleton
from epidsl.tables.table import Row, Table

# In English, Spanish, Portuguese, French, Italian, German and Dutch.
_MONTHS = [
    names.split()
    for names in (
        "january enero janeiro janvier gennaio januar januari",
        "february febrero fevereiro fevrier febbraio februar februari",
        "march marzo marco mars marz mrz maart mrt",
        "april abril avril aprile",
        "may mayo maio mai maggio mei",
        "june junio junho juin giugno juni",
        "july julio julho juillet luglio juli",
        "august agosto aout augustus",
        "september septiembre setembro septembre settembre",
        "october octubre outubro octobre ottobre oktober",
        "november noviembre novembro novembre",
        "december diciembre dezembro decembre dicembre dezember",
    )
]
_PIVOT_YEAR = 69  # a year of two digits is in the 1900s from here, as for `strptime`
_LONGEST_DATE = 60  # characters
_WEEK = timedelta(weeks=1)

_ZONE = r"(?: ?(?:z|utc|gmt|[a-z]{1,3}[sd]?t|[+-]\d\d(?::?\d\d)?))?"
_CLOCK = re.compile(rf"(?i)(?:,? |T)(\d{{1,2}}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?{_ZONE}$")
_YEAR_FIRST = re.compile(r"X?(\d{4})([-/.])(\d{1,2})\2(\d{1,2})")  # R puts X before a heading
_YEAR_LAST = re.compile(r"X?(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)")
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|er|\.)?"
_MONTH = r"(?:de )?(?P<month>[^\W\d_]{3,10})\.?(?: de)?"
_YEAR, _FULL_YEAR = r"(?P<year>\d{4}|\d\d)", r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_SPELT = [
    re.compile(rf"(?i)(?:[^\W\d_]{{3,10}},? )??{first}[- /]?{second},?[- /]?{third}")
    for first, second, third in (
        (_DAY, _MONTH, _YEAR),
        (_MONTH, _DAY + r"(?!\d)", _YEAR),
        (_FULL_YEAR, _MONTH, _DAY),
    )
]
_WEEK_WORD, _NUMBER = r"(?:w|wk|week|kw) ?", r"(?P<number>\d\d?)"
_WEEKS = [
    re.compile(rf"(?i){_FULL_YEAR}[-/_ ]?{_WEEK_WORD}{_NUMBER}"),
    re.compile(rf"(?i){_WEEK_WORD}{_NUMBER},?[-/ ]{_FULL_YEAR}"),
]
_NAMED_MONTHS = [
    re.compile(rf"(?i){_MONTH},?[-/ ]?{_FULL_YEAR}"),
    re.compile(rf"(?i){_FULL_YEAR}[-/ ]{_MONTH}"),
    re.compile(rf"(?i){_FULL_YEAR}-?m(?P<month>\d\d?)"),
]
# A month, unless the heading says that it is a week.
_NUMBERED = [re.compile(rf"{_FULL_YEAR}[-/_]{_NUMBER}"), re.compile(rf"{_NUMBER}[-/]{_FULL_YEAR}")]
_THROUGH = re.compile(r"(?<=\d{4}-\d\d-\d\d)/| [-–] | to ")


class Interval(NamedTuple):
    """From the midnight that begins its first day to the one that ends its last."""

    begin: datetime
    end: datetime


def is_date(text: str) -> bool:
    """Whether it has the form of a day, a week or a month."""
    return is_day(text) or is_interval(text)


def is_day(text: str) -> bool:
    if not _may_be_date(text):
        return False
    day = _CLOCK.sub("", text)
    return bool(_YEAR_FIRST.fullmatch(day) or _YEAR_LAST.fullmatch(day) or _spelt(day))


def is_interval(text: str) -> bool:
    if not _may_be_date(text):
        return False
    return bool(_first_match([*_WEEKS, *_NUMBERED], text) or _named_month(text) or _ends(text))


def _ends(text: str) -> list[str]:
    """The first and the last day, of an interval that is written with both."""
    ends = _THROUGH.split(text)
    return ends if len(ends) == 2 and all(map(is_day, ends)) else []


def is_week(text: str) -> bool:
    return _first_match(_WEEKS, text) is not None


def _may_be_date(text: str) -> bool:
    return 5 < len(text) < _LONGEST_DATE and not (text.isdigit() or text.isalpha())


def _first_match(forms: Sequence[re.Pattern[str]], text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)


def month_number(word: str) -> int | None:
    """Of a name or its first letters, or of digits."""
    if word.isdecimal():
        return int(word)
    stem = skeleton(word).rstrip(".")
    found = [k for k, names in enumerate(_MONTHS, 1) if any(n.startswith(stem) for n in names)]
    return found[0] if len(found) == 1 and len(stem) > 2 else None


def _spelt(text: str) -> tuple[str, int, str] | None:
    for form in _SPELT:
        if (match := form.fullmatch(text)) and (month := month_number(match["month"])):
            return match["year"], month, match["day"]
    return None


def _named_month(text: str) -> tuple[int, int] | None:
    match = _first_match(_NAMED_MONTHS, text)
    month = match and month_number(match["month"])
    return (int(match["year"]), month) if match and month else None


def is_day_first(table: Table, rows: Sequence[Row], column: int) -> bool:
    """Whether dates such as 06/09/2015 start with the day. It is an error if nothing shows."""
    found = [
        (row, match)
        for row in rows
        if (match := _YEAR_LAST.fullmatch(_CLOCK.sub("", row.cells[column])))
    ]
    for _, match in found:
        if int(match[1]) > 12 or int(match[3]) > 12:
            return int(match[1]) > 12
    for row, match in found:
        has_dots = match[2] == "." and match[0][0] != "X"  # only day-first countries use them
        if not has_dots and int(match[1]) != int(match[3]):
            first, second = (calendar.month_name[int(match[k])] for k in (3, 1))
            problem = (
                f'the date "{match[0]}" may be in {first} or in {second}, '
                "since no day in the column is above 12"
            )
            hint = "write the dates as year-month-day, as in 2020-03-31"
            raise table.error(Code.AMBIGUOUS_TABLE, row, column, problem, hint)
    return True


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < _PIVOT_YEAR else 1900)


def parse_date(text: str, day_first: bool) -> datetime:
    """With the day and hour that it shows, in any zone. Raises `ValueError` for other text."""
    clock, text = _CLOCK.search(text), _CLOCK.sub("", text)
    month: str | int
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match[1], match[3], match[4]
    elif match := _YEAR_LAST.fullmatch(text):
        year, (day, month) = match[4], match.group(1, 3) if day_first else match.group(3, 1)
    elif spelt := _spelt(text):
        year, month, day = spelt
    else:
        raise ValueError
    midnight = datetime(full_year(year), int(month), int(day))
    if clock is None:
        return midnight
    hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return midnight + timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))


def possible_dates(text: str, day_first: bool | None = None) -> list[datetime]:
    """Each date that it could be, with the day first and then the month, unless that is given."""
    found = []
    for order in (True, False) if day_first is None else (day_first,):
        with contextlib.suppress(ValueError):
            found.append(parse_date(text, order))
    return list(dict.fromkeys(found))


def days_since(start: date, moment: datetime) -> float:
    return (moment - datetime(start.year, start.month, start.day)) / timedelta(days=1)


def lone_date(text: str, day_first: bool | None = None, weeks: str = "iso") -> datetime:
    """A date that has only one reading, or the start of a week or a month. Else `ValueError`."""
    if is_interval(text):
        return parse_interval(text, weeks).begin
    (only,) = possible_dates(text, day_first)
    return only


def parse_interval(text: str, weeks: str, numbers_weeks: bool = False) -> Interval:
    """`numbers_weeks` says that 2020-03 is a week. Raises `ValueError` for other text."""
    if ends := _ends(text):
        first, last = map(lone_date, ends)
        if first <= last:
            return Interval(first, last + timedelta(days=1))
    elif match := _first_match(_WEEKS + _NUMBERED * numbers_weeks, text):
        return week(int(match["year"]), int(match["number"]), weeks)
    elif match := _first_match(_NUMBERED, text):
        return month(int(match["year"]), int(match["number"]))
    elif named := _named_month(text):
        return month(*named)
    raise ValueError


def week(year: int, number: int, weeks: str) -> Interval:
    """Week 1 holds 4 January, whether weeks start on Monday (ISO) or on Sunday (MMWR)."""

    def first_day(year: int) -> datetime:
        fourth = datetime(year, 1, 4)
        return fourth - timedelta(days=(fourth.weekday() + (weeks == "mmwr")) % 7)

    begin = first_day(year) + (number - 1) * _WEEK
    if number < 1 or begin >= first_day(year + 1):
        raise NoSuchWeek(f"{year} has no {weeks.upper()} week {number}")
    return Interval(begin, begin + _WEEK)


def week_number(day: datetime, weeks: str) -> int:
    """A week belongs to the year of its fourth day."""
    fourth = day + timedelta(days=3 - (day.weekday() + (weeks == "mmwr")) % 7)
    return (fourth.timetuple().tm_yday + 6) // 7


def month(year: int, number: int) -> Interval:
    return Interval(datetime(year, number, 1), datetime(year + number // 12, number % 12 + 1, 1))


class NoSuchWeek(ValueError):
    """A week 53 in a short year is the usual sign of the other way of counting weeks."""
