"""Cases arrive at a steady rate, whose estimate is the count over the time that was observed."""

import json
import re

import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from support import model

from epidsl import ModelWarning
from epidsl.cli import main

STEADY = "param a = 1\ncompartment X\nnew: -> X @ a\nobserve cases ~ poisson(incidence(new))\n"
TOWNS = """
    index town = ["A", "San José"]
    param a[town] = 1
    compartment X[town]
    new: -> X[i] @ a[i]
    observe cases[i] ~ poisson(incidence(new[i]))
"""


@pytest.fixture
def rate(tmp_path):
    def fitted(data, text=STEADY, **options):
        if isinstance(data, str):
            (tmp_path / "cases.csv").write_text(data.replace("|", "\n"), encoding="utf-8")
            data = tmp_path / "cases.csv"
        return pytest.approx(model(text).fit(data, ["a"], **options).params["a"], rel=1e-4)

    return fitted


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("week,cases|7,10|14,4|28,0", {}, 14 / 21),
        ('t,cases|1,"1,020"|2,980', {}, 1000),
        ("t,cases|0,0|1,4|2,6", {}, 5),
        ("t,cases|0.3,1|0.1,2|0.2,3", {}, 20),
        ("t,cases|2001,4|2002,6", {"start": 2000}, 5),
        ("Report|date;Cases|22 Mar 2014;4|23 Mar 2014;|24 Mar 2014;NA|25 Mar 2014;6", {}, 5),
        ("date,cases,b,c|22 Mar 2014,4,,|23 Mar 2014,,,|24 Mar 2014,,,|25 Mar 2014,6,1,2", {}, 5),
        ("d,cases|12/09/2015,4|13/09/2015,6|16/09/2015,5|Grand Total,15", {"missing": "zero"}, 3),
        ("d,cases|1,4|2,|3,6|5,2|,12", {"missing": "zero"}, 3),
        ("d,cases|01/02/2021,4|02/02/2021,6", {"dayfirst": True}, 5),
        ("d,cases|02/01/2021,28|03/01/2021,31", {"dayfirst": False}, 1),
        ("d,cases|2021-02-28,28|2021-03-31,31|2021-05-31,61", {"missing": "zero"}, 1),
        ("cases,when|4,2021-03-02|6,2021-03-03", {"time": "when", "start": "2021-02-20"}, 5),
    ],
)
def test_files(rate, text, options, expected):
    assert rate(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,San José,A|1,0,4|2,2,6", {}),
        ("t,cases[A],cases_San José,total|1,4,0,4|2,6,2,8", {}),
        ("t,cases,town|2,2,San José|1,4,A|2,6,A|2,8,Total", {"missing": "zero"}),
    ],
)
def test_levels(rate, text, options):
    assert rate(text, TOWNS, **options) == np.array([5, 1])


def test_data_frames(rate):
    days = pandas.date_range("2021-03-07", periods=3, freq="7D")
    frame = pandas.DataFrame({"cases": [7, np.nan, 21]}, days)
    for each in (frame, frame.reset_index(), frame.tz_localize("Asia/Tokyo"), frame.to_period("W")):
        assert rate(each) == 2
    assert rate(frame.astype("Int64")) == 2


def test_when_init_holds(rate):
    total, text = STEADY.replace("incidence(new)", "X"), "d,cases|2021-03-10,10|2021-03-12,20"
    assert rate(text, total) == 30 / (2 + 4)
    assert rate(text, total, start="2021-03-09") == 30 / (1 + 3)
    assert rate(text, total + "time 2021-03-01 to 2021-04-01") == 30 / (9 + 11)
    assert rate(text, total + "time 2021-03-01 to 2021-04-01", start=5) == 30 / (4 + 6)


@pytest.mark.parametrize(
    ("text", "code", "expected"),
    [
        ("t,cases|1,4|2,5|5,6", "W401", 5),
        ("t,cases|2,4|4,4|6,4|7,4", "W402", 2),
        ("t,cases|1,2|3,4|5,4", "W403", 2),
    ],
)
def test_warnings(rate, text, code, expected):
    with pytest.warns(ModelWarning, match=code):
        assert rate(text, start=0) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,case|1,2|2,3", {}, 'row 1: no column is called "cases"; did you mean "case"'),
        ("t,cases|1,2|2,-3", {}, 'row 3, column 2 ("cases"): -3 is negative'),
        ("t,cases|1,2.5|2,3", {}, 'row 2, column 2 ("cases"): 2.5 is fractional'),
        ("t,cases|1,<5|2,3", {}, 'row 2, column 2 ("cases"): "<5" is not a number'),
        ("t,cases|1,2|2,3|1,2", {}, 'row 4, column 1 ("t"): "1" is repeated'),
        ("t,cases|01/02/2021,4|02/02/2021,6", {}, "say which with `dayfirst`"),
        ("t,cases|1,2|2,3", {"start": 1.5}, "is before the start"),
        ("t,cases|44000,2|44001,3", {}, "say when `init` holds"),
        ("t,cases|2,2|4,3|6,3|7,1", {"missing": "zero"}, "needs rows at regular times"),
        ("t,cases|1,NA|2,NA", {}, "every observed cell is empty"),
        ("cases,n|1,1|2,2", {}, "cannot hold the times"),
    ],
)
def test_faults_name_their_place(rate, text, options, message):
    with pytest.raises(ValueError, match=r"cases\.csv.*" + re.escape(message)):
        rate(text, **options)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(STEADY + "param b = 1\n-> X @ b")
    (tmp_path / "c.csv").write_text("cases,d\n4,01/02/2021\n6,02/02/2021\n5,05/02/2021\n")
    line = "fit m.epi c.csv --estimate a,b --time d --missing zero --json --plot f.png"
    assert CliRunner().invoke(main, line, catch_exceptions=False).exit_code == 1
    result = CliRunner().invoke(main, line + " --dayfirst", catch_exceptions=False)
    found = json.loads(result.stdout)
    assert found["params"]["a"] == pytest.approx(3, 1e-4) and found["intervals"]["b"] == [0, None]
    assert "W404" in [warning["code"] for warning in found["warnings"]]
    assert "W404" in result.stderr and (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


DECAY = """
    time 2021-01-01 to 2021-02-01
    param a = 5
    compartment X
    cases: -> X @ a
    observe n ~ poisson(incidence(cases))
"""


def test_row_numbers_do_not_pass_for_the_dates_beside_them(tmp_path):
    path = tmp_path / "saved.csv"
    path.write_text(",date,n\n1,2021-01-08,60\n2,2021-01-15,80\n3,2021-01-22,70\n,All,210\n")
    for time in (None, "date"):
        assert model(DECAY).fit(path, "a", time=time).params["a"] == pytest.approx(10)
