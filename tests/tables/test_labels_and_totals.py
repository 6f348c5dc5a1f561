"""Every reader keeps, drops and refuses the same rows. Each table here is synthetic."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import errors, model

from epidsl import ModelWarning
from epidsl.tables.labels import Axis
from epidsl.tables.layouts import read_values
from epidsl.tables.levels import read_levels
from epidsl.tables.reader import read_table
from epidsl.tables.table import TableError


def population(text, value=None):
    """An index and a parameter from one table, and the codes of any warnings."""
    table = read_table(text.replace("|", "\n").encode(), "d.csv")
    levels = read_levels(table, "group", None)
    found = read_values(table, "N", [Axis("group", levels)], [value] if value else [])
    return dict(zip(levels, found.values, strict=True)), [code for code, _, _ in table.warnings]


@pytest.mark.parametrize(
    ("label", "number", "is_kept", "warnings"),
    [
        ("Somme", 570, True, []),
        ("Soma", 570, True, []),
        ("All Saints", 90, True, []),
        ("Nord", 1360, True, []),
        ("Somme", 1360, False, []),
        ("All ages", 1360, False, []),
        ("All ages", 1361, False, []),
        ("Total population", 1360, False, []),
        ("England (total)", 1360, False, []),
        ("All ages", 1390, True, ["W501"]),
        ("Total", 1360, False, []),
        ("TOTAL", 1359, False, []),
        ("Total", 2000, False, ["W501"]),
        ("Gesamt", 570, False, ["W501"]),
    ],
)
@pytest.mark.parametrize(
    "form",
    ["dept,pop|Aisne,531|Oise,829|{}", "dept,pop|{}|Aisne,531|Oise,829", "{}|Aisne,531|Oise,829"],
)
def test_a_total_is_told_by_its_sum(label, number, is_kept, warnings, form):
    expected = {"Aisne": 531, "Oise": 829} | ({label: number} if is_kept else {})
    assert population(form.format(f"{label},{number}")) == (expected, warnings)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age,pop|0-4,100|5-9,200|Somme,400", [100, 200, 400]),
        ("age,pop|a,33.3|b,33.3|c,33.3|All,100.0", [33.3] * 3),
        ("age,pop|a,531000|b,829000|All,1361000", [531000, 829000]),
        ("age,pop,rate|a,100,2.5|b,250,1.5|All ages,350,1.8", [100, 250]),
        ("town,region,pop|a,Somme,100|b,Somme,200|c,Oise,300", [100, 200, 300]),
        ("age,sex,pop|a,Total,100|b,Total,200|Total,Total,300", [100, 200]),
        ("age,pop|a,1|b,2|Subtotal,3|c,4|d,5|Subtotal,9|Total,12", [1, 2, 4, 5]),
        ("age,pop|a,100|b,250|,350", [100, 250]),
    ],
)
def test_sums_hold_within_rounding(text, expected):
    found, warnings = population(text, "pop")
    assert list(found.values()) == expected and not warnings


@given(st.lists(st.integers(1, 10**6), min_size=3, max_size=8), st.sampled_from(["Somme", "All"]))
def test_no_person_is_lost_or_counted_twice(people, label):
    rows = [f"town{k},{number}" for k, number in enumerate(people)]
    with_total = "|".join(["name,pop", *rows, f"{label},{sum(people)}"])
    assert list(population(with_total)[0].values()) == people
    with_place = "|".join(["name,pop", *rows, f"{label},{max(people) // 2}"])
    assert list(population(with_place)[0].values()) == [*people, max(people) // 2]


@pytest.mark.parametrize("last", ["Total", "All ages", "Somme"])
def test_a_last_column_that_is_a_total(last):
    text = f",a,b,{last}\na,1,2,3\nb,4,6,10\n{last},5,8,13"
    pair = Axis("age", ("a", "b"))
    assert read_values(read_table(text.encode(), "d"), "C", [pair, pair], []).values == [1, 2, 4, 6]


@pytest.mark.parametrize(
    "mark", ["<5", "< 10", "*", "..", "-", "1200*", "NaN", "#DIV/0!", "[c]", "suppressed", "x", ":"]
)
@pytest.mark.parametrize(
    ("form", "row"),
    [("town,pop|Ash,{}|Birch,200|Cold,300", 2), ("town,pop|Ash,100|Birch,200|Cold,{}", 4)],
)
def test_a_suppressed_cell_is_named(mark, form, row):
    with pytest.raises(TableError, match=f"row {row}, column 2") as caught:
        population(form.format(mark))
    assert f'"{mark}"' in str(caught.value)


@pytest.mark.parametrize("text", ["<5\n200\n300", "200\n300\n*", "pop\n..\n200\n300"])
def test_a_suppressed_cell_is_no_header_or_footnote(text):
    with pytest.raises(TableError):
        read_values(read_table(text.encode(), "d"), "N", [Axis("k", ("a", "b"))], [])


@pytest.mark.parametrize(
    "text",
    [
        '"","age","pop"|"1","0-4",100|"2","5-9",200|"3","75+",50',
        '"","age","pop"|"4","0-4",100|"9","5-9",200|"7","75+",50',
        ",age,pop|0,0-4,100|1,5-9,200|2,75+,50|3,Total,350",
        ",Unnamed: 0,age,pop|0,0,0-4,100|1,1,5-9,200|2,2,75+,50",
        '"age" "pop"|"1" "0-4" 100|"2" "5-9" 200|"3" "75+" 50',
        '"";"age";"pop"|"1";"0-4";100|"2";"5-9";200|"3";"75+";50',
        "Age group,2020|0-4,100|5-9,200|75+,50",
        "age,pop|,-|0-4,100|5-9,200|75+,50",
        "age,pop|,(people)|0-4,100|5-9,200|75+,50",
        "age,pop,Remarks|0-4,100,|5-9,200,revised|75+,50,",
    ],
)
def test_row_numbers_and_headers(text):
    assert population(text) == ({"0-4": 100, "5-9": 200, "75+": 50}, [])


def test_labels_that_are_numbers_beside_row_numbers():
    assert population('"","age","pop"|"1",3,70|"2",1,50|"3",2,60')[0] == {"3": 70, "1": 50, "2": 60}
    assert population(",pop|0,70|5,50|10,60")[0] == {"0": 70, "5": 50, "10": 60}


def test_columns_whose_order_may_mislead():
    town = Axis("town", ("a", "b"))
    table = read_table(b"trips,to,from\n5,a,b", "d")
    assert read_values(table, "W", [town, town], []).not_zero() == {1: 5}
    assert [code for code, _, _ in table.warnings] == ["W502"]
    table = read_table(b"people,town\n5,a\n7,b", "d")
    assert read_levels(table, "town", None) == ("5", "7")
    assert [code for code, _, _ in table.warnings] == ["W502"]


def test_a_year_may_be_a_population():
    assert population("Ash,2020|Birch,900|Cold,3000") == (
        {"Ash": 2020, "Birch": 900, "Cold": 3000},
        [],
    )
    assert population("Altersgruppe,2020|0-4,900|5-9,3000")[1] == ["W502"]


AGES = 'index age = ["0-4", "5-9", "São Paulo"]\ncompartment S[age]\nS[a] -> @ S[a]\n'
MATRIX = AGES + "param C[age, age] = {}\ninit S[a] = C[a, 1] + 10 * C[a, 2] + 100 * C[a, 3]"
DECOMPOSED = unicodedata.normalize("NFD", "São Paulo")


@pytest.fixture
def both(tmp_path, monkeypatch):
    """A DataFrame as a file, and as it is."""
    monkeypatch.chdir(tmp_path)

    def as_file(frame):
        frame.to_csv("d.csv", index=not isinstance(frame.index, pd.RangeIndex))
        return MATRIX.format('read("d.csv")')

    return as_file, model(MATRIX.format(1))


@pytest.mark.parametrize(
    "labels",
    [["5-9", DECOMPOSED, "0-4"], [" 5–9", "SÃO PAULO", "0 - 4"], ["X5.9", "São.Paulo", "X0.4"]],
)
def test_labels_match_however_they_are_spelt(both, labels):
    as_file, m = both
    frame = pd.DataFrame([[2, 3, 1], [5, 6, 4], [8, 9, 7]], ["0-4", "5-9", "São Paulo"], labels)
    long = frame.stack().rename_axis(["from", "to"])
    with_totals = frame.assign(Total=frame.sum(axis=1))
    for each in (frame, long, long.reset_index(), with_totals):
        assert m.initial_state({"C": each}).tolist() == [321, 654, 987]
    assert model(as_file(frame)).initial_state().tolist() == [321, 654, 987]


@pytest.mark.parametrize(
    ("rows", "columns", "words"),
    [
        (["0-4", "5-9", "Rio"], ["0-4", "5-9", "São Paulo"], '`age` has no level "Rio"'),
        (["0-4", "5-9", "São Paulo"], ["young", "middle", "old"], '`age` has no level "young"'),
        (None, ["5-9", "0-4", "São Paulo"], "the other side has none"),
    ],
)
def test_a_file_and_a_data_frame_are_refused_in_the_same_words(both, rows, columns, words):
    as_file, m = both
    frame = pd.DataFrame(np.arange(9.0).reshape(3, 3), rows, columns)
    assert words in errors(as_file(frame))[0].message
    with pytest.raises(ValueError, match=f"the DataFrame for `C`.*{words}"):
        m.initial_state({"C": frame})


def test_a_series_with_a_total():
    m = model(AGES + "param N[age] = 1\ninit S[a] = N[a]")
    people = pd.Series({DECOMPOSED: 3, "0-4": 1, "5-9": 2, "All ages": 6})
    assert m.initial_state({"N": people}).tolist() == [1, 2, 3]
    with pytest.warns(ModelWarning, match="W501.*add up to 6"):
        m.initial_state({"N": people.rename({"All ages": "Total"}).replace(6, 9)})


@pytest.mark.parametrize(("cell", "words"), [("<5", '"<5" is not a number'), (None, "is empty")])
def test_a_series_with_a_suppressed_cell(cell, words):
    m = model(AGES + "param N[age] = 1\ninit S[a] = N[a]")
    with pytest.raises(ValueError, match=f"the Series for `N`, row 0.*{words}"):
        m.initial_state({"N": pd.Series({"0-4": cell, "5-9": 2, "São Paulo": 3})})


def test_filters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        (s, y, a, k * y)
        for k, s in enumerate(["North", "South"], 1)
        for y in (2019, 2020)
        for a in "xy"
    ]
    pd.DataFrame(rows, columns=["state", "year", "age", "people"]).to_csv("d.csv")
    text = (
        "index age = read({0})\nparam N[age] = read({0})\ncompartment S[age]\nS[a] -> @ N[a] * S[a]"
    )
    m = model(text.format('"d.csv", "State" == "south", "year" == 2020'))
    assert m.indices["age"] == ("x", "y") and m.parameters["N"].tolist() == [4040, 4040]
    for arguments, words in [
        ('"state" == "Nort"', 'no row has "Nort" under "state" did you mean "North"?'),
        ('"stat" == "North"', 'no column is called "stat" did you mean "state"?'),
        ('"state" == "North"', 'is repeated the rows differ in "year"'),
        ('"state" != "North"', "a filter is a heading and a value"),
    ]:
        found = errors(text.format(f'"d.csv", "age", {arguments}'))[0]
        assert words in f"{found.message} {found.hint}"
