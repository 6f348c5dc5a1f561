"""Transposes a table whose dates run across its columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from epidsl.codes import Code
from epidsl.tables.dates import is_date
from epidsl.tables.headings import is_time_heading, row_numbers
from epidsl.tables.labels import Axis
from epidsl.tables.numbers import is_number
from epidsl.tables.table import SAMPLE_ROWS, Row, Table
from epidsl.tables.totals import may_be_total


def with_dates_down(
    table: Table, axes: Sequence[Axis], is_name: Callable[[str], bool], only_name: str
) -> Table:
    """A table of any other layout is given back as it is.

    Each row becomes a column, headed by its name, its levels, or both. A lone row that has no
    label, or that a filter picked, is headed `only_name`.
    """
    header, *rows = table.rows
    dated = [
        k
        for k, cell in enumerate(header.cells)
        if is_date(cell) and not any(axis.has(cell) for axis in axes)
    ]
    if (
        len(dated) < 2
        or not rows
        or any(is_date(row.cells[dated[0]]) for row in rows[:SAMPLE_ROWS])
    ):
        return table
    others = list(range(len(row_numbers(table, rows)), dated[0]))
    # A faulty date among the rest is kept, to be reported.
    last = max(k for k, cell in enumerate(header.cells) if k in dated or cell[:1].isdigit())
    corner = next((header.cells[k] for k in others if is_time_heading(header.cells[k])), "")
    if not corner:  # a DataFrame's columns have a name, where a file has a corner
        corner = table.title if header.number < 0 and is_time_heading(table.title) else "date"
    headings = _headings(table, others or list(range(dated[0])), axes, is_name)
    if len(rows) == 1 and only_name and (table.is_filtered or not headings[0]):
        headings = headings if is_name(headings[0]) or axes else [only_name]
    if not any(headings) and not axes:
        problem, hint = "several rows hold a value for each date", "pick one with a filter"
        if len(rows) == 1:
            problem = "nothing says which of the observed columns this row is"
            hint = 'label it; or, for a running total, name it as in cumulative=["cases"]'
        raise table.error(Code.AMBIGUOUS_TABLE, rows[-1], None, problem, hint)
    turned = table.transposed()
    first = Row(-1, [corner, *headings])
    return replace(turned, rows=[first, *turned.rows[dated[0] : last + 1]])


def _headings(
    table: Table, columns: list[int], axes: Sequence[Axis], is_name: Callable[[str], bool]
) -> list[str]:
    rows = table.rows[1:]

    def cells(column: int) -> list[str]:
        return [row.cells[column] for row in rows]

    names = [k for k in columns if any(map(is_name, cells(k)))][:1]
    levels: list[int] = []
    for axis in axes:
        shares = {k: axis.share(cells(k)) for k in columns if k not in names + levels}
        levels += [max(shares, key=shares.__getitem__)] if any(shares.values()) else []
    if not (names or levels):
        names = [k for k in columns if any(cell and not is_number(cell) for cell in cells(k))][-1:]
    headings = []
    for row in rows:
        name, level = (", ".join(row.cells[k] for k in part) for part in (names, levels))
        is_both = name and level and not may_be_total(level)
        headings.append(f"{name}[{level}]" if is_both else level or name)
    return headings
