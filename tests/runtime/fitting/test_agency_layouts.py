"""Synthetic files in the layouts of public ones.

Cases arrive at the rate a * t, so a count is the integral of that over its own interval. A row that
is put even a day early or late gives another `a`.
"""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import model

from epidsl import ModelWarning

START = date(2020, 12, 1)
RISING = """
    time 2020-12-01 to 2021-06-30
    param a = 1
    compartment X
    new: -> X @ a * t
    observe "{}" ~ poisson(incidence(new))
    observe deaths ~ poisson(incidence(new) / 2)
"""
BY_AGE = """
    time 2020-12-01 to 2021-06-30
    index age = ["0-14", "15+"]
    param a[age] = 1
    compartment X[age]
    new: -> X[i] @ a[i] * t
    observe "{}"[i] ~ poisson(incidence(new[i]))
"""
MONDAYS = [date(2020, 12, 21) + timedelta(weeks=k) for k in range(4)]
ISO_WEEKS = [(2020, 52), (2020, 53), (2021, 1), (2021, 2)]


def total(day, a=2):
    return a * (day - START).days ** 2 // 2


def count(first, days=7, a=2):
    return total(first + timedelta(days), a) - total(first, a)


@pytest.fixture
def fitted(tmp_path):
    def fit(lines, text=RISING, column="cases", **options):
        if isinstance(lines, list):
            (path := tmp_path / "cases.csv").write_text("\n".join(lines), encoding="utf-8")
        found = model(text.format(column)).fit(
            path if isinstance(lines, list) else lines, "a", **options
        )
        return pytest.approx(found.params["a"], rel=1e-4)

    return fit


def test_running_totals_with_dates_across_the_columns(fitted):
    """As Johns Hopkins University's."""
    days = [date(2021, 1, 9) + timedelta(k) for k in range(6)]
    lines = ["Province/State,Country/Region,Lat,Long," + ",".join(f"1/{d.day}/21" for d in days)]
    for place, a in ((",Aland", 2), ("East,Bland", 4), ("West,Bland", 6)):
        lines.append(f"{place},1.5,-3.25," + ",".join(str(500 + total(d, a)) for d in days))
    aland, only_cases = {"Country/Region": "Aland"}, RISING.partition("observe deaths")[0]
    assert fitted(lines, only_cases, where=aland, cumulative=True) == 2
    assert fitted(lines, where=aland, cumulative=["deaths"]) == 4
    with pytest.raises(ValueError, match="which of the observed columns"):
        fitted(lines, where=aland, cumulative=True)
    assert fitted(lines, where={"Province/State": "West"}, cumulative=["cases"]) == 6
    with pytest.raises(ValueError, match=r"the rows are East, West; pick one with a filter"):
        fitted(lines, where={"Country/Region": "Bland"}, cumulative=True)


def test_a_title_and_years_beside_mmwr_weeks(fitted):
    """As the US CDC's ILINet."""
    lines = [
        "VISITS REPORTED BY SENTINEL PROVIDERS",
        "REGION TYPE,REGION,YEAR,WEEK,AGE 65,ILITOTAL",
    ]
    for monday, (year, week) in zip(MONDAYS, ISO_WEEKS, strict=True):
        lines.append(f"National,X,{year},{week},X,{count(monday - timedelta(1))}")
    assert fitted(lines, column="ILITOTAL", weeks="mmwr") == 2


def test_iso_weeks_in_a_long_table_with_totals(fitted):
    """As the ECDC's, with the newest first."""
    lines = ["survtype,countryname,yearweek,indicator,age,value"]
    for monday, (year, week) in zip(MONDAYS[::-1], ISO_WEEKS[::-1], strict=True):
        for country, indicator in (("Aland", "cases"), ("Aland", "deaths"), ("Bland", "cases")):
            scale = 1 + (country != "Aland" or indicator != "cases")
            for age, a in (("15+", 4), ("0-14", 2), ("total", 6)):
                lines.append(
                    f"x,{country},{year}-W{week:02},{indicator},{age},{scale * count(monday, a=a)}"
                )
    where = {"countryname": "Aland", "indicator": "cases"}
    assert fitted(lines, BY_AGE, "value", where=where) == np.array([2, 4])
    assert fitted(lines, column="value", where=where | {"age": "total"}) == 6


def test_six_digits_under_a_comment(fitted):
    """As the Réseau Sentinelles'."""
    lines = ["# Synthetic, made for this test", "week,indicator,inc,inc_low,geo_name"]
    lines += [
        f"{y}{w:02},3,{count(d)},-,Aland" for d, (y, w) in zip(MONDAYS, ISO_WEEKS, strict=True)
    ]
    assert fitted(lines, column="inc") == 2


def test_eight_digits_and_all_ages(fitted):
    """As Public Health Scotland's."""
    lines = ["WeekBeginning,HB,AgeGroup,AgeGroupQF,Sex,Admissions"]
    for monday in MONDAYS:
        for board in ("S01", "S02"):
            for age, flag, a in (("0 - 14", "", 2), ("15+", "", 4), ("All ages", "d", 6)):
                lines.append(f"{monday:%Y%m%d},{board},{age},{flag},All,{count(monday, a=a)}")
    assert fitted(lines, BY_AGE, "Admissions", where={"HB": "S02"}) == np.array([2, 4])
    where = {"HB": ["S01"], "AgeGroup": ["0-14", "15+"]}
    assert fitted(lines, BY_AGE, "Admissions", where=where) == np.array([2, 4])


def test_a_start_date_after_a_year_and_a_week(fitted):
    """As the WHO's FluNet."""
    lines = ["Country,Year,Week,Start date,cases"]
    lines += [
        f"Aland,{y},{w},{d:%d/%m/%Y},{count(d)}"
        for d, (y, w) in zip(MONDAYS, ISO_WEEKS, strict=True)
    ]
    assert fitted(lines) == 2


def test_new_cases_beside_running_totals_with_gaps(fitted):
    """As the Italian Protezione Civile's, with times of day."""
    days = [date(2021, 1, 4) + timedelta(k) for k in (0, 1, 2, 5, 6, 7)]
    lines = ["data,regione,cases,deaths"]
    for number, day in enumerate(days):
        deaths = "" if number == 4 else total(day) / 2
        lines.append(f"{day}T00:00:00,Aland,{count(day - timedelta(1), 1)},{deaths}")
    text = RISING.replace("poisson(incidence(new) / 2)", "normal(incidence(new) / 2, 0.1)")
    assert fitted(lines, text, cumulative=["deaths"]) == 2


@pytest.mark.parametrize(
    ("heading", "shift", "options"),
    [
        ("week ending", 7, {}),
        ("date", 7, {}),
        ("week beginning", 0, {}),
        ("Week commencing", 0, {}),
        ("week_start", 0, {}),
        ("w/c", 0, {}),
        ("date", 0, {"dated": "start"}),
        ("week ending", 6, {"dated": "last"}),
        ("week beginning", 7, {"dated": "end"}),
    ],
)
def test_which_end_a_date_is(fitted, heading, shift, options):
    lines = [f"{heading},cases", *(f"{d + timedelta(shift)},{count(d)}" for d in MONDAYS)]
    assert fitted(lines, **options) == 2


def test_months(fitted):
    firsts, lengths = [date(2021, month, 1) for month in (1, 2, 3)], (31, 28, 31)
    frame = pd.DataFrame({"cases": list(map(count, firsts, lengths))}, pd.to_datetime(firsts))
    with (
        pytest.warns(ModelWarning, match="W406"),
        pytest.warns(ModelWarning, match="W503.*first of a month"),
    ):
        fitted(frame)
    assert fitted(frame, dated="start") == 2
    assert fitted(frame.to_period("M")) == 2
    assert fitted(frame.set_axis(["Jan 2021", "Feb 2021", "Mar 2021"])) == 2
    assert fitted(frame.to_period("M")[1:2]) == 2


def test_weeks_that_may_start_on_either_day(fitted):
    lines = [
        "epiweek,cases",
        *(f"{y}{w:02},{count(d)}" for d, (y, w) in zip(MONDAYS, ISO_WEEKS, strict=True)),
    ]
    assert fitted(lines, weeks="iso") == 2
    with pytest.warns(ModelWarning, match="W503.*often start on Sunday"):
        fitted(lines)
    lines = [
        "date,week,cases",
        *(f"{d},{w},{count(d)}" for d, (_, w) in zip(MONDAYS, ISO_WEEKS, strict=True)),
    ]
    with pytest.warns(ModelWarning, match="W503.*first day of the week"):
        fitted(lines)


def test_what_titles_names_and_neighbours_say(fitted):
    counts = pd.Series(list(map(count, MONDAYS)), pd.Index(MONDAYS, name="week_start"))
    assert fitted(counts, RISING.partition("observe deaths")[0]) == 2
    assert fitted(counts.to_frame("cases").T) == 2
    with pytest.warns(ModelWarning, match="W503.*the title"):
        fitted(["Cases by week beginning", "date,cases", *(f"{d},{count(d)}" for d in MONDAYS)])
    rows = [
        (y, w, d + timedelta(5), count(d - timedelta(1)))
        for d, (y, w) in zip(MONDAYS, ISO_WEEKS, strict=True)
    ]
    assert (
        fitted(["By MMWR week", "Year,Week,cases", *(f"{y},{w},{n}" for y, w, _, n in rows)]) == 2
    )
    frame = pd.DataFrame(rows, columns=["Year", "Week", "Week ending", "cases"])
    assert fitted(frame, weeks="mmwr") == 2
    with pytest.warns(ModelWarning, match='(?s)W503.*last day.*dated="last"'):
        fitted(frame)


def test_each_level_of_a_running_total_has_its_own_gaps(fitted):
    frame = pd.DataFrame(
        {age: [total(d, a) for d in MONDAYS] for age, a in (("0-14", 2), ("15+", 4))}, MONDAYS
    )
    frame.iloc[1, 0] = frame.iloc[2, 1] = np.nan
    assert fitted(frame, BY_AGE, cumulative=True) == np.array([2, 4])


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["t,cases", "1,5", "2,9", "3,8"], {"cumulative": True}, "row 4.*falls from 9 to 8"),
        (["t,cases", "1,5", "2,9"], {"cumulative": ["case"]}, "did you mean 'cases'"),
        (["t,cases", "1,5", "2,9"], {"cumulative": True, "missing": "zero"}, "longer window"),
        (["t,cases", "1,5", "2,9"], {"dated": "middle"}, '"start", "end", "last" or None'),
        (["t,cases,c", "1,5,A"], {"where": {"c": ["A", "B"]}}, 'no row has "B" under "c"'),
        (["t,admitted", "1,5", "2,9"], {}, 'no column is called "cases"'),
    ],
)
def test_faults(fitted, lines, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(lines, **options)


def test_a_column_that_is_nearly_observed(fitted):
    with pytest.warns(ModelWarning, match='(?s)W502.*"deaths".*if "death" holds it'):
        assert fitted(["t,cases,death", "1,1,0", "2,3,1"]) == 2
