import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epidsl.tables.labels import Axis
from epidsl.tables.layouts import read_values
from epidsl.tables.levels import read_levels
from epidsl.tables.reader import read_table
from epidsl.tables.table import TableError

TOWN = Axis("town", ("San José", "B, upper", "01000"), False)
PAIR = Axis("pair", ("a", "b"), False)
THREE = Axis("k", range(1, 4), True)


def values(text, axes, *columns):
    content = text if isinstance(text, bytes) else text.encode()
    found = read_values(read_table(content, "data.csv"), "x", axes, columns).not_zero()
    dense = np.zeros([len(axis) for axis in axes])
    dense.ravel()[list(found)] = list(found.values())
    return dense.tolist()


def levels(text, column=None):
    return read_levels(read_table(text.encode(), "data.csv"), "town", column)


@pytest.mark.parametrize(
    "text",
    [
        "5\n7.5\n",
        "5,7.5",
        "5 7.5",
        "value\n5\n7.5",
        "Title\n\nvalue\n5\n7.5\n",
        "5;7,5",
        "5\t7,5",
        '5\n"7,5"',
        "5;\n7,5;\n",
        "a,5\nb,7.5",
        "b,7.5\na,5",
        "7.5,b\n5,a",
        "pair,n\nb,7.5\na,5",
        "b,a\n7.5,5",
        "n,pair\n7.5,b\n5,a\n12.5,Total",
        "a,5\nb,7.5\n,12.5",
        ",pair,n\n0,a,5\n1,b,7.5",
        "pair,other,x\na,1,5\nb,2,7.5",
        "#pair n\na   5\nb 7.5",
        "sep=;\na;5\nb;7,5",
        "a|5\nb|7.5",
        ",,\n,pair,n\n,a,5\n,b,7.5\n",
        "A title, with a comma\npair,n\na,5\nb,7.5",
        "pair,n\na,5\nb,7.5\n\nSource: made up",
        "Total,12.5\na,5\nb,7.5",
        ' a , 5 \n"b", +75e-1',
    ],
)
def test_a_vector(text):
    assert values(text, [PAIR]) == [5, 7.5]


def test_a_column_of_decimal_commas():
    assert values("0,5\n0,25\n1,05", [THREE]) == [0.5, 0.25, 1.05]


@pytest.mark.parametrize(
    "text",
    [
        "1,2,0\n4,0,6.5",
        "1 2 0\n4 0 6,5",
        "V1,V2,V3\n1,2,0\n4,0,6.5",
        ",3,1,2\nb,6.5,4,0\na,0,1,2",
        "age,1.0,2.0,3.0\na,1,2,0\nb,4,0,6.5",
        "a,1,2,0\nb,4,0,6.5",
        "1,2,3\n1,2,0\n4,0,6.5",
        "a,1,1\na,2,2\nb,3,6.5\nb,1,4",
        "n,p,q\n1,a,1\n2,a,2\n6.5,b,3\n4,b,1",
        "k,pair,n\n1,a,1\n2,a,2\n3,b,6.5\n1,b,4",
        ",1,2,3,Total\na,1,2,0,3\nb,4,0,6.5,10.5\nTotal,5,2,6.5,13.5",
        "Contacts,,,\n,,,\n,1,2,3\na,1,2,0\nb,4,0,6.5",
    ],
)
def test_a_matrix(text):
    assert values(text, [PAIR, THREE]) == [[1, 2, 0], [4, 0, 6.5]]


def test_a_header_without_its_corner():
    assert values('"b","a"\n"a",2,1\n"b",4,3', [PAIR, PAIR]) == [[1, 2], [3, 4]]


def test_named_columns():
    text = "Title\nnote,to,n,from,m\nx,a,1,b,3\ny,b,2,b,4"
    assert values(text, [PAIR, PAIR], "n", "from", "to") == [[0, 0], [1, 2]]
    assert values(text, [PAIR, PAIR], "m") == [[0, 3], [0, 4]]
    assert values("id,n,pair\n7,1,b\n8,2,a", [PAIR], "n") == [2, 1]
    assert values("n,m\n3,4", [], "m") == 4 == values("4", [])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('a,"1,234.5"\nb,"1,000"', [1234.5, 1000]),
        ("a;1.234,5\nb;1.000", [1234.5, 1000]),
        ("a;1,000\nb;0,5", [1, 0.5]),
        ("a,1.000\nb,2.500", [1, 2.5]),
        ("a;1 234\nb;1'000", [1234, 1000]),
        ('a,"1,234,567"\nb,"1,000"', [1234567, 1000]),
        ("a,−1\nb,1e−3", [-1, 0.001]),
    ],
)
def test_marks_in_numbers(text, expected):
    assert values(text, [PAIR]) == expected


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ('a,"1,000"\nb,5', [PAIR], r'row 1, column 2: "1,000" may be 1000, or 1.000'),
        ("a;1.000\nb;5", [PAIR], r'"1.000" may be 1000'),
        ("a;1.5\nb;2,5", [PAIR], "another decimal mark"),
        ("pair,n\na,1,000\nb,5", [PAIR], "row [23]"),
        ("pair,n\na,\nb,5", [PAIR], "row 2, column 2: the cell is empty"),
        ("a,\nb,5", [PAIR], "row 1, column 2: the cell is empty"),
        ("a,NA\nb,5", [PAIR], r'row 1, column 2: "NA" is not a number'),
        ("a,5%\nb,5", [PAIR], "not a number"),
        ("a,nan\nb,1e999", [PAIR], "not a number"),
        ("a,1\nb,2\na,3", [PAIR], r'row 3, column 1: "a" is repeated'),
        ("a,1\nc,2", [PAIR], r'row 2, column 1: `pair` has no level "c"'),
        ("a,1", [PAIR], 'without the level "b"'),
        ("1\n2\n3", [PAIR], r"3 rows and 1 columns, which do not fit `x` \(2\)"),
        ("1,100\n2,200", [PAIR], "do not fit"),
        ("1,2\n3", [PAIR, PAIR], "row 2, column 2: the cell is empty"),
        ("1\n3,4", [PAIR, PAIR], "row 1, column 2: the cell is empty"),
        (",a,b\na,1,\nb,3,4", [PAIR, PAIR], "row 2, column 3: the cell is empty"),
        (",a,c\na,1,2\nb,3,4", [PAIR, PAIR], 'row 1, column 3: `pair` has no level "c"'),
        ("b,a\n1,2\n3,4", [PAIR, PAIR], "the other side has none"),
        ("from,to,n\na,b,\nb,a,2", [PAIR, PAIR], "row 2, column 3: the cell is empty"),
        ("from,to,n\na,b,NA\na,a,NA\nb,a,2", [PAIR, PAIR], "row [23], column 3"),
        ("a,b,1\nb,a,2\na,b,3", [PAIR, PAIR], 'row 3, column 1: "a, b" is repeated'),
        ("1,2,3\n2,3,1\n3,1,1", [THREE, THREE], "can be read as.*name the columns"),
        ("from,to,n\n1,2,0.5\n2,3,0.5\n3,4,0.5", [THREE, THREE], 'no level "4"'),
        ("San José,1\n1000,2", [TOWN], 'did you mean "01000"'),
        (",V1,V2,V3\n2,1,2,3\n1,4,5,6\n3,7,8,9", [THREE, THREE], "the other side has none"),
        ("pair,total,area\na,1,2\nb,3,4", [PAIR], "name it"),
        ("pair,n,m\na,1,2\nb,3,4", [PAIR], "name it"),
        ("", [PAIR], "empty"),
        ('a,"1\n' + "b,2\n" * 20, [PAIR], "quote"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(text, axes, message):
    with pytest.raises(TableError, match=message) as caught:
        values(text, axes)
    assert "data.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,n\nA,1\nB,2\nTotal,3", ("A", "B")),
        ("A,1\nB,2", ("A", "B")),
        ("01,5\n02,6", ("01", "02")),
        ("town\nNorth\nSouth", ("North", "South")),
        ("A title\n\nTowns\nNorth\nSouth", ("North", "South")),
        ("0-4\n5-9\n10+", ("0-4", "5-9", "10+")),
        ("years\n0\n5", ("0", "5")),
        ("0,5;1\n1,5;2", ("0.5", "1.5")),
        (",A,B\nA,1,2\nB,3,4", ("A", "B")),
        ("age,0,5\n0,1,2\n5,3,4", ("0", "5")),
        ("town\nNew York\nLos Angeles\nSan Juan", ("New York", "Los Angeles", "San Juan")),
        ("town\nWard 1\nWard 2\nWard 3", ("Ward 1", "Ward 2", "Ward 3")),
    ],
)
def test_levels(text, expected):
    assert levels(text) == expected


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("Place\nNorth\nSouth", None, "may be a header or a level"),
        ("A,1\nA,2", None, "repeated"),
        ("1,1\n1.0,2\n3,4\n4,5", None, "repeated"),
        ("name,n\nA,1\n,2", None, "empty"),
        ("name,n\nA,1", "nam", 'did you mean "name"'),
    ],
)
def test_unclear_levels(text, column, message):
    with pytest.raises(TableError, match=message):
        levels(text, column)


@settings(max_examples=300)
@given(
    numbers=st.lists(st.integers(-(10**7), 10**9), min_size=9, max_size=9),
    layout=st.sampled_from(["bare", "labelled", "long", "value first"]),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(st.sampled_from(["title", "padded", "blank", "total", "quoted"])),
)
def test_however_a_table_is_saved(numbers, layout, separator, mark, encoding, ending, extras):
    matrix = np.reshape(numbers, (3, 3)) / 100
    cells = [[f"{value:.2f}".replace(".", mark) for value in row] for row in matrix]
    pairs = [
        (a, b, cells[i][j]) for i, a in enumerate(TOWN.levels) for j, b in enumerate(TOWN.levels)
    ]
    rows = {
        "bare": cells,
        "labelled": [
            ["", *TOWN.levels],
            *([a, *row] for a, row in zip(TOWN.levels, cells, strict=True)),
        ],
        "long": [["from", "to", "people"], *map(list, pairs)],
        "value first": [[value, a, b] for a, b, value in pairs],
    }[layout]
    width = len(rows[0])
    if "total" in extras:
        rows.append(["Total", *["1"] * (width - 1)])
    if "blank" in extras:
        rows[2:2] = [[], [""] * width]
    if "title" in extras:
        rows[:0] = [["Table 2: trips in 2011", *[""] * (width - 1) * ("padded" in extras)], []]
    text, quoting = io.StringIO(), csv.QUOTE_ALL if "quoted" in extras else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    assert values(text.getvalue().encode(encoding), [TOWN, TOWN]) == matrix.tolist()


@pytest.mark.parametrize("number", ["1,000", "1,5", "1,000,000"])
def test_an_unquoted_comma_does_not_cut_a_named_value_short(number):
    with pytest.raises(TableError, match=r"row 2: it has . cells, where 2 are expected"):
        values(f"pair,n\na,{number}\nb,{number}", [PAIR], "n")


@pytest.mark.parametrize("value", ["#DIV/0!", "#N/A", "NaN", "inf", "about 500", "500*", "５００"])
@pytest.mark.parametrize("header", ["town,people", "Some towns\n\nName,people"])
def test_the_first_level_is_kept_whatever_its_value(header, value):
    assert levels(f"{header}\nNorth,{value}\nSouth,7\nWest,9") == ("North", "South", "West")


@pytest.mark.parametrize(
    "header", ["place,inf", "town,people\nname,in 2020", "town,people\n,per 100"]
)
def test_a_header_is_no_level_though_it_is_like_one(header):
    assert levels(f"{header}\nNorth,5\nSouth,7") == ("North", "South")
