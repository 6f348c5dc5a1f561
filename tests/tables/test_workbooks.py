import io
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pytest
from support import errors, model

import epidsl
from epidsl.tables.labels import Axis
from epidsl.tables.layouts import read_values
from epidsl.tables.reader import read_table
from epidsl.tables.table import TableError

MODEL = """
    time 2021-01-01 to 2021-03-01
    index town = read("book.xlsx#Towns")
    param N[town] = read("book.xlsx#towns")
    input rain = read("book.xlsx#Rain")
    param a = 1
    compartment X
    new: -> X @ a * rain * sum(N[i] for i in town)
    observe cases ~ poisson(incidence(new))
"""


def saved(book):
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def with_sheet(rows, doctype=""):
    """A sound workbook, but for the rows of its sheet."""
    source, stream = zipfile.ZipFile(io.BytesIO(saved(book_of(["a"])))), io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            text = source.read(name).decode()
            if name == "xl/worksheets/sheet1.xml":
                head, tail = text.split("<sheetData>")[0], text.split("</sheetData>")[1]
                text = f"{doctype}{head}<sheetData>{rows}</sheetData>{tail}"
            target.writestr(name, text)
    return stream.getvalue()


def write_book(people):
    with pd.ExcelWriter("book.xlsx") as writer:
        pd.DataFrame({"town": ["01000", "Ürt"], "people": people}).to_excel(
            writer, sheet_name="Towns"
        )
        rain = pd.DataFrame({"month": ["Jan 2021", "Feb 2021"], "mm": [0.5, 0.25]})
        rain.to_excel(writer, sheet_name="Rain", index=False, startrow=3, startcol=2)
        cases = pd.DataFrame({"date": [date(2021, 1, 8), date(2021, 1, 15)], "cases": [60, 80]})
        cases.to_excel(writer, sheet_name="Cases")


def test_sheets_serve_every_reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_book([1.5, 2.5])
    m = model(MODEL)
    assert m.indices["town"] == ("01000", "Ürt")
    assert m.simulate()["X"][-1] == pytest.approx(4 * (31 * 0.5 + 28 * 0.25))
    assert m.fit("book.xlsx#Cases", "a").params["a"] == pytest.approx(5, rel=1e-4)
    with pytest.raises(ValueError, match="several sheets: Towns, Rain, Cases"):
        m.fit(tmp_path / "book.xlsx", "a")
    assert 'did you mean "Rain"' in errors(MODEL.replace("#Rain", "#Rian"))[0].hint
    write_book([3, 4])
    assert model(MODEL).parameters["N"].tolist() == [3, 4]


def test_cells_are_read_as_they_are_shown():
    book = book_of(
        ["code", "month", "day", "n"], [1000, date(2021, 3, 1), date(2021, 3, 1), 0.1 + 0.2]
    )
    book.active["A2"].number_format, book.active["B2"].number_format = "00000", "mmm-yy"
    book.create_sheet("Spare")
    assert read_table(saved(book), "b.xlsx").rows[1].cells == [
        "01000",
        "2021-03",
        "2021-03-01",
        "0.3",
    ]


def test_only_text_has_a_doubtful_decimal_mark():
    def read(first):
        table = read_table(saved(book_of(["a", first], ["b", 870])), "b.xlsx")
        return read_values(table, "N", [Axis("town", ("a", "b"))], []).values

    assert read(1.234) == [1.234, 870]
    with pytest.raises(TableError, match="may be 1234"):
        read("1.234")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: saved(book_of(["t", "n"], [1, "=2+3"], [2, 4])), "row 2, column 2: its formula"),
        (lambda: saved(book_of()), "is empty"),
        (lambda: saved(book_of([1]))[:300], "damaged"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls workbook"),
        (lambda: with_sheet(f"<row>{'<c/>' * 3_000_000}</row>"), "2,000,000 elements"),
        (lambda: with_sheet(" " * 60_000_000), "unpacks to more than 50 MB"),
        (lambda: with_sheet('<row r="999999999999"><c><v>1</v></c></row>'), "4,000,000 cells"),
        (lambda: with_sheet('<row><c r="XFD1"><v>1</v></c></row>' * 300), "4,000,000 cells"),
        (lambda: with_sheet("<row>&a;</row>", '<!DOCTYPE x [<!ENTITY a "aaa">]>'), "damaged"),
    ],
)
def test_what_cannot_be_read_is_named(make, message, monkeypatch):
    content = make()
    assert len(content) < 100_000
    if "cells" in message:  # a lower limit is met sooner
        monkeypatch.setattr(epidsl.limits, "TABLE_CELLS", 40_000)
        message = "40,000 cells"
    with pytest.raises(TableError, match=message):
        read_table(content, "b.xlsx")
