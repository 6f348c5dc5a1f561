from datetime import date

import pytest

from epidsl.tables.labels import Axis
from epidsl.tables.reader import read_table
from epidsl.tables.series import read_series
from epidsl.tables.table import TableError

AGE = Axis("age", ("young", "old"), False)


def series(text, axes=(), column=None, start=date(2020, 3, 1)):
    found = read_series(read_table(text.encode(), "data.csv"), "rain", axes, column, start)
    return list(found.times), list(found.values)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2020-03-02", "2020-03-13"),
        ("2020/3/2", "2020/3/13"),
        ("02/03/2020", "13/03/2020"),
        ("3/2/2020", "3/13/2020"),
        ("3/2/20", "3/13/20"),
        ("02.03.2020", "13.03.2020"),
        ("2 Mar 2020", "13 March 2020"),
        ("02-Mar-20", "13-Mar-20"),
        ("02mar2020", "13mar2020"),
        ('"Mar 2, 2020"', '"Friday, March 13th, 2020"'),
        ("2020-03-02 00:00:00", "2020-03-13T00:00Z"),
        ("1", "12.0"),
    ],
)
@pytest.mark.parametrize("form", ["{},5\n{},7", "Rain\n\ndate;mm\n{1};7\n\n{0};5\nTotal;12"])
def test_times_and_dates(first, second, form):
    assert series(form.format(first, second)) == ([1, 12], [5, 7])


def test_a_time_of_day():
    assert series("2020-03-01 06:00,1\n2020-03-01 6:00 pm,2")[0] == [0.25, 0.75]


def test_columns():
    assert series("t,wind,rain\n0,1,2") == ([0], [2])
    assert series("t,wind,mm\n0,1,2", column="wind") == ([0], [1])
    for text in (
        "t,old,young,total\n0,2,1,3\n5,4,3,7",
        "0,1,2\n5,3,4",
        "t,age,n\n5,old,4\n0,young,1\n0,old,2\n5,young,3",
    ):
        assert series(text, [AGE]) == ([0, 5], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("06/09/2015,1\n07/09/2015,1", {}, r'row 1, column 1.*"06/09/2015".*September.*June'),
        ("13/01/2020,1\n01/13/2020,1", {}, "row 2, column 1.*not a date"),
        ("2020-02-30,1", {}, "not a date"),
        ("2020-03-01,1", {"start": None}, "the model has no dates"),
        ("t,mm\n0,1\n1,\n2,3", {}, "row 3, column 2: the cell is empty"),
        ("t,mm\n0,\n1,2\n2,3", {}, "row 2, column 2: the cell is empty"),
        ("t,mm\n0,1\n0,2", {}, "repeated"),
        ("t,a,b\n0,1,2", {}, "2 columns could be"),
        ("t,young\n0,1", {"axes": [AGE]}, 'without the level "old"'),
        ("t,age,n\n0,old,1\n0,young,1\n5,old,2", {"axes": [AGE]}, "some level has no row"),
        ("t,mm", {}, "no time series"),
        ("43891,1\n43892,1", {}, "does not look like a time"),
        ("5,2020-03-01", {}, "dates in the first column"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(text, options, message):
    with pytest.raises(TableError, match=message):
        series(text, **options)
