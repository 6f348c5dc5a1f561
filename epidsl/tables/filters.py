"""Keeps the rows of a table that have some value in some column."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, listing, nearest
from epidsl.tables.cells import folded
from epidsl.tables.dates import is_day, lone_date
from epidsl.tables.numbers import label_value
from epidsl.tables.table import Table


class Filter(NamedTuple):
    heading: str
    values: Sequence[str]
    """As cells. A row is kept if it has any of them."""


def filtered(
    table: Table, filters: Sequence[Filter], is_needed: Callable[[str], bool] = lambda _: False
) -> Table:
    """A column that is left with one value is dropped, unless that value `is_needed`."""
    if not filters:
        return table
    table, columns = table.from_header(*(each.heading for each in filters))
    (header, *rows), dropped = table.rows, set[int]()
    for number, ((_, values), column) in enumerate(zip(filters, columns, strict=True)):
        _warn_of_merged_cells(table, column)
        present, wanted = dict.fromkeys(row.cells[column] for row in rows), set[str]()
        for value in values:
            if not (matches := _matches(value, list(present))):
                near = None if label_value(value) is not None else nearest(value, present)
                hint = f'did you mean "{near}"?' if near else f"it has {listing(present)}"
                among = " that the other filters keep" * (number > 0)
                problem = (
                    f'no row{among} has "{clip(value, 40)}" under "{clip(header.cells[column])}"'
                )
                raise table.error(Code.BAD_LABEL, header, None, problem, hint)
            wanted.update(matches)
        rows = [row for row in rows if row.cells[column] in wanted]
        if len(values) == 1 and not is_needed(values[0]):
            dropped.add(column)
    if len(dropped) == table.width:
        problem, hint = "the filters leave no column to read", "filter on another column"
        raise table.error(Code.TABLE_SHAPE, header, None, problem, hint)
    kept = replace(table, rows=[header, *rows], preamble=[], is_filtered=True)
    return kept.without_columns(dropped)


def _matches(value: str, cells: list[str]) -> list[str]:
    """The cells that are the same number, date or text. A file may spell one name in two cases."""
    if (number := label_value(value)) is not None:
        same = [cell for cell in cells if label_value(cell) == number]
        return same or [cell for cell in cells if cell.isdecimal() and int(cell[:20]) == number]
    if is_day(value):
        return [cell for cell in cells if cell == value or _is_same_day(cell, value)]
    same = [cell for cell in cells if folded(cell) == folded(value)]
    return [value] if value in same and len(value) < 3 else same


def _is_same_day(first: str, second: str) -> bool:
    with contextlib.suppress(ValueError):
        return is_day(first) and lone_date(first) == lone_date(second)
    return False


def _warn_of_merged_cells(table: Table, column: int) -> None:
    cells = [row.cells[column] for row in table.rows[1:]]
    filled = [cell for cell in cells if cell]
    if cells and cells[0] and len(set(filled)) == len(filled) <= len(cells) / 2:
        problem = "the filter passes over this empty cell, though the label above may cover it"
        hint = "if cells are merged, unmerge them and repeat the label in each row"
        table.warn(Code.DOUBTFUL_LAYOUT, table.rows[1 + cells.index("")], column, problem, hint)
