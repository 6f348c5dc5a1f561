"""Where the times are in a table, and what they stand for, in inputs and in case files alike."""

from datetime import date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epidsl.tables.cases import Wanted, read_cases
from epidsl.tables.dates import week
from epidsl.tables.labels import Axis
from epidsl.tables.reader import read_table
from epidsl.tables.series import read_series
from epidsl.tables.table import TableError
from epidsl.tables.times import Calendar

START = date(2021, 1, 1)
TOWN = Axis("town", ("North", "South"))


def table_of(text, **options):
    return read_table(text.replace("|", "\n").encode(), "d.csv", **options)


def as_input(text, axes=(), start=START, **options):
    found = read_series(table_of(text), "x", axes, None, start, **options)
    return list(found.times), list(found.values)


def as_cases(text, axes=(), start=START):
    calendar = Calendar(start is not None, "name it")
    found = read_cases(
        table_of(text, has_blanks=True), [Wanted("x", axes, True)], None, [], calendar
    )

    def day(time):
        begin = getattr(time, "begin", time)
        return begin if isinstance(begin, float) else (begin.date() - start).days

    cells = sorted((day(found.times[c.time]), c.level, c.value) for c in found.series[0])
    return sorted({time for time, _, _ in cells}), [value for _, _, value in cells]


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("when,x|2020-W53,5|2021-W01,7", [-4, 3, 10]),
        ("when,x|2020W53,5|2021w1,7", [-4, 3, 10]),
        ("year_week,x|2020-53,5|2021-01,7", [-4, 3, 10]),
        ("week,x|202053,5|202101,7", [-4, 3, 10]),
        ("Year,Week,x|2020,53,5|2021,1,7", [-4, 3, 10]),
        ("region,x,Woche,Jahr|A,5,53,2020|A,7,1,2021", [-4, 3, 10]),
        ("MMWR Year,MMWR Week,x|2020,53,5|2021,1,7", [-5, 2, 9]),
        ("n,Saison,Kalenderwoche,x|9,2010/11,2020-W53,5|8,2010/11,2021-W01,7", [-4, 3, 10]),
        ("when,x|2021-01,5|2021-02,7", [0, 31, 59]),
        ("when,x|Jan 2021,5|February 2021,7", [0, 31, 59]),
        ("year,x|2021,5|2022,7", [0, 365, 730]),
        ("when,x|01/2021,5|02/2021,7", [0, 31, 59]),
        ("month,x|202101,5|202102,7", [0, 31, 59]),
        ("month,x|Jan-21,5|Feb-21,7", [0, 31, 59]),
        ("year,month,x|2021,Jan,5|2021,Feb,7", [0, 31, 59]),
        ("when,x|2021-01-04/2021-01-10,5|2021-01-11/2021-01-17,7", [3, 10, 17]),
    ],
)
def test_weeks_and_months_stand_for_their_whole_intervals(text, days):
    assert as_input(text) == (days, [5, 7, 7])
    assert as_cases(text) == (days[:2], [5, 7])


def test_joined_intervals_have_their_values_at_their_middles():
    found = as_input("when,x|2021-W01,5|2021-W02,7", is_linear=True)
    assert found == ([3, 6.5, 13.5, 17], [5, 5, 7, 7])


@given(st.dates(date(1950, 1, 1), date(2100, 1, 1)))
def test_weeks_agree_with_the_calendar(day):
    moment, (year, number, weekday) = datetime(day.year, day.month, day.day), day.isocalendar()
    assert week(year, number, "iso").begin == moment - timedelta(weekday - 1)
    # An MMWR week belongs to the year of its Wednesday.
    wednesday = moment + timedelta(3 - weekday % 7)
    number = (wednesday.timetuple().tm_yday + 6) // 7
    assert week(wednesday.year, number, "mmwr").begin == wednesday - timedelta(3)


@pytest.mark.parametrize("read", [as_input, as_cases])
@pytest.mark.parametrize(
    "text",
    [
        "date,x|20210108,5|20210115,7",
        "year,month,day,x|2021,1,8,5|2021,1,15,7",
        "when,x|8 ene 2021,5|15 janvier 2021,7",
        "when,x|2021-01-08T00:00:00+09:00,5|2021-01-15 00:00:00-05:00,7",
        '"","day","x"|"1",7,5|"2",14,7',
        ",when,x|0,7,5|1,14,7",
        '"day" "x"|"1" 7 5|"2" 14 7',
        "id,day,x|1,7,5|2,14,7",
        "t,date,x|7,2021-01-08,5|14,2021-01-15,7",
        "region,x,date|A,5,2021-01-08|A,7,2021-01-15",
        "what,2021-01-08,2021-01-15|x,5,7",
        "Title|what,8 Jan 2021,15 Jan 2021,Total|y,1,2,3|x,5,7,12",
        '"","what","X2021.01.08","X2021.01.15"|"1","x",5,7',
    ],
)
def test_the_times_are_found(read, text):
    assert read(text) == ([7, 14], [5, 7])


@pytest.mark.parametrize("read", [as_input, as_cases])
@pytest.mark.parametrize(
    "text",
    [
        "town,day,x|South,7,2|North,7,1|North,14,3|South,14,4",
        "day,place,x|7,SOUTH,2|7,north,1|7,All,3|14,north,3|14,SOUTH,4|14,All,7",
        "day,x_South,x_North|7,2,1|14,4,3",
        "day,South,North,All towns|7,2,1,3|14,4,3,7",
        "town,lat,2021-01-08,2021-01-15|South,1.5,2,4|North,2.5,1,3|Total,,3,7",
        "what,town,2021-01-08,2021-01-15|x,South,2,4|x,North,1,3",
    ],
)
def test_the_levels_are_found(read, text):
    assert read(text, [TOWN]) == ([7, 14], [1, 2, 3, 4])


@pytest.mark.parametrize("read", [as_input, as_cases])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,x|1,5|2,7", "numbers of weeks, and a model with dates counts days"),
        ("when,x|202053,5|202101,7", "a year and a week"),
        ("when,x|20210108,5|20210115,7", "a year, month and day"),
        ("when,x|2010/11,5|2011/12,7", "may be a season"),
        ("date,x|44204,5|44211,7", "serial number"),
        ("when,x|2021-12,5|2021-13,7", 'row 3.*put "week" in the heading'),
        ("when,x|2021-W52,5|2021-W53,7", "2021 has no ISO week 53.*Sunday"),
        ("when,x|8 sty 2021,5|15 sty 2021,7", "neither a time nor a date"),
        ("id,onset,report,x|A,2021-01-08,2021-01-09,5", 'several columns.*"onset", "report"'),
        ("day,date,x|1,2021-01-08,5|2,2021-01-15,7", "could be these, or the dates"),
        ("what,2021-01-08,2021-01-15|x,5,<5", 'row 2, column 3.*"<5"'),
        ("date,sex,x|2021-01-08,F,5|2021-01-08,M,7", 'repeated; the rows differ in "sex"'),
    ],
)
def test_what_is_unclear_is_named(read, text, message):
    with pytest.raises(TableError, match=message):
        read(text)


@pytest.mark.parametrize("read", [as_input, as_cases])
def test_values_and_levels_are_not_taken_for_times(read):
    assert read(",North,South|7,1,2|14,3,4", [TOWN]) == ([7, 14], [1, 2, 3, 4])
    assert read("Zeit,x,day|1,5,31|2,7,1") == ([1, 2], [5, 7])
    cohort = Axis("cohort", ("2020-01", "2020-02"))
    for text in ("t,2020-02,2020-01|7,2,1", "t,born,x|7,2020-02,2|7,2020-01,1"):
        assert read(text, [cohort]) == ([7], [1, 2])


@pytest.mark.parametrize("read", [as_input, as_cases])
def test_a_model_without_dates_may_count_in_weeks(read):
    assert read("week,year,x|3,2021,5|4,2021,7", start=None) == ([3, 4], [5, 7])
    with pytest.raises(TableError, match=r"row 4.*start again"):
        read("week,x|51,5|52,7|1,6|2,4", start=None)
