"""What pandas and R write by default needs no editing. The same synthetic numbers go every way."""

import itertools

import numpy as np
import pandas as pd
import pytest

from epidsl.tables.cases import Wanted, read_cases
from epidsl.tables.frames import frame_table
from epidsl.tables.labels import Axis
from epidsl.tables.layouts import read_values
from epidsl.tables.reader import read_table
from epidsl.tables.series import read_series
from epidsl.tables.times import Calendar

AXES = [Axis("age", ("0-17", "18-64", "65+")), Axis("region", ("North", "South"))]
DAYS = pd.date_range("2021-01-11", periods=3, freq="7D")
LONG = pd.DataFrame(
    itertools.product(DAYS, *(axis.levels for axis in AXES)), columns=["date", "age", "region"]
).assign(cases=np.arange(18) ** 2 + 1)
FIRST = LONG[:6].drop(columns="date")


@pytest.fixture(params=["itself", "to_csv", "to_excel"])
def saved(request, tmp_path):
    def save(frame, **options):
        if request.param == "itself":
            return frame_table(frame)
        path = tmp_path / f"saved.{'csv' if request.param == 'to_csv' else 'xlsx'}"
        getattr(frame, request.param)(path)
        return read_table(path.read_bytes(), path.name, **options)

    return save


@pytest.mark.parametrize(
    "frame",
    [
        FIRST,
        FIRST.groupby(["age", "region"])["cases"].sum(),
        FIRST.groupby(["region", "age"]).sum(),
        FIRST.pivot_table("cases", "age", "region"),
        FIRST.pivot_table("cases", "region", "age"),
        FIRST.pivot_table("cases", "age", "region", "sum", margins=True),
        FIRST.pivot_table("cases", "age", "region").rename_axis(index=None, columns=None).stack(),
    ],
)
def test_a_parameter(saved, frame):
    assert list(read_values(saved(frame), "N", AXES, []).values) == FIRST["cases"].tolist()


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.groupby(["date", "age", "region"]).sum(),
        LONG.groupby(["region", "age", "date"]).sum(),
        LONG.pivot_table("cases", "date", ["age", "region"]),
        LONG.pivot_table("cases", "date", ["region", "age"]),
        LONG.pivot_table(index="date", columns=["age", "region"]),
        LONG.pivot_table("cases", ["region", "date"], "age"),
        LONG.pivot_table(index=["date", "age"], columns="region"),
        LONG.pivot_table("cases", ["age", "region"], "date"),
        LONG.pivot_table(index=["age", "region"], columns="date"),
    ],
)
def test_an_input_and_a_case_series(saved, frame):
    expected = LONG["cases"].tolist()
    assert read_series(saved(frame), "cases", AXES, None, DAYS[0].date()) == ([0, 7, 14], expected)
    table, wanted = saved(frame, has_blanks=True), [Wanted("cases", AXES, True)]
    found = read_cases(table, wanted, None, [], Calendar(True, ""), "cases")
    cells = sorted((found.times[cell.time], cell.level, cell.value) for cell in found.series[0])
    assert [value for _, _, value in cells] == expected


@pytest.mark.parametrize(
    ("text", "axes", "expected"),
    [
        ('"North" "South"\n"0-17" 1 2\n"18-64" 3 4\n"65+" 5 6', AXES, [1, 2, 3, 4, 5, 6]),
        ('"x"\n"0-17" 1\n"18-64" 2\n"65+" 3', AXES[:1], [1, 2, 3]),
        (",0\n0-17,1\n18-64,2\n65+,3", AXES[:1], [1, 2, 3]),
        ("age,n\n0-17,1\n18-64,2\n65+,3\n\nSource: made up, 2024", AXES[:1], [1, 2, 3]),
        ("age,n\n0-17,1\n18-64,2\n65+,3\n\nData extracted,2024-04-05", AXES[:1], [1, 2, 3]),
    ],
)
def test_row_names_and_notes(text, axes, expected):
    assert list(read_values(read_table(text.encode(), "d"), "N", axes, []).values) == expected


def test_a_week_that_an_input_lacks():
    table = read_table(b"week,x\n2021-W01,1\n2021-W03,3\n2021-W04,4", "d")
    read_series(table, "x", [], None, DAYS[0].date())
    assert [(code, text[:8]) for code, text, _ in table.warnings] == [("W503", "d, row 3")]
