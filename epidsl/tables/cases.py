"""Reads a case series: a column of times or dates, and observed columns that may have blanks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, nearest
from epidsl.tables.cells import is_blank
from epidsl.tables.dates import is_date, is_day
from epidsl.tables.filters import Filter, filtered
from epidsl.tables.headings import is_time_heading
from epidsl.tables.labels import Axis, is_level, repeated
from epidsl.tables.numbers import is_number, read_numbers
from epidsl.tables.records import (
    label_columns,
    level_columns,
    plain_label_columns,
    rows_of_data,
    with_levels_down,
)
from epidsl.tables.table import MAX_HEADER_SEARCH, Row, Table, TableError, columns_named
from epidsl.tables.time_columns import time_columns
from epidsl.tables.times import Calendar, Times, read_times
from epidsl.tables.wide import with_dates_down


class Wanted(NamedTuple):
    """What one `observe` line needs from the table."""

    heading: str
    axes: Sequence[Axis]
    is_count: bool


class Cell(NamedTuple):
    """One observed value, and where it is written."""

    time: int
    """Its row's place in `Cases.times`."""
    level: int
    value: float
    """NaN where it is blank."""
    row: Row
    column: int


class Cases(NamedTuple):
    table: Table
    """The header, and the rows of data."""
    time_column: int
    times: Times
    series: list[list[Cell]]
    """For each `observe` line; none if the table lacks its column."""


def read_cases(
    table: Table,
    wanted: Sequence[Wanted],
    time: str | None,
    filters: Sequence[Filter],
    calendar: Calendar,
    only_name: str = "",
) -> Cases:
    """`time` heads the column of times, which is otherwise looked for.

    `only_name` is what a lone row under dates across the columns holds, if that is known.
    """
    axes = list({axis.name: axis for each in wanted for axis in each.axes}.values())

    def is_name(cell: str) -> bool:
        row = Row(0, [cell])
        return any(_is_in(row, each) and not is_level(axes, cell) for each in wanted)

    table = filtered(table, filters, lambda cell: is_level(axes, cell) or is_name(cell))
    widest = max((each.axes for each in wanted), key=len)
    table = with_dates_down(table, widest, is_name, only_name)
    if len(crossed := [each for each in wanted if len(each.axes) > 1]) == 1:
        table = with_levels_down(table, crossed[0].heading, crossed[0].axes)
    table = _from_header(table, wanted)
    header, *rows = table.rows
    if not rows:
        raise table.error(Code.TABLE_SHAPE, header, None, "no data follow", "add a row a time")
    columns = [_value_columns(table, each) for each in wanted]
    values = list(itertools.chain(*columns))
    if not values:
        raise table.no_column(wanted[0].heading)
    named = None if time is None or table.is_transposed else table.from_header(time)[1][0]
    _require_once(table, values, named)
    headed = plain_label_columns(table, rows, axes)
    clock = time_columns(table, rows, named, values + headed, calendar)
    free = [k for k in range(table.width) if k not in values and k not in clock]
    labels = [
        label_columns(table, rows, each.axes, free, each.heading)
        if 0 < len(own) < math.prod(map(len, each.axes))
        else []
        for each, own in zip(wanted, columns, strict=True)
    ]
    _warn_of_misspelt(
        table, [each for each, own in zip(wanted, columns, strict=True) if not own], free
    )
    rows = rows_of_data(table, rows, axes, clock, sorted({*itertools.chain(*labels)}), values)
    table = replace(table, rows=[header, *rows])
    times = read_times(table, rows, clock, calendar)
    series = [
        _read_cells(table, each, own, times, [*clock, *its])
        for each, own, its in zip(wanted, columns, labels, strict=True)
    ]
    return Cases(table, clock[0], times, series)


def _is_in(row: Row, wanted: Wanted) -> bool:
    return bool(
        columns_named(row, wanted.heading) or any(level_columns(row, wanted.heading, wanted.axes))
    )


def _from_header(table: Table, wanted: Sequence[Wanted]) -> Table:
    def found_in(row: Row) -> tuple[int, int]:
        is_data = is_number(row.cells[0]) or is_date(row.cells[0]) or any(map(is_day, row.cells))
        count = 0 if is_data else sum(_is_in(row, each) for each in wanted)
        return count, sum(map(bool, row.cells)) > 1

    rows, start = [*table.preamble, *table.rows], len(table.preamble)
    if not (table.is_filtered or table.rows[0].number < 0):
        scores = [found_in(row) for row in rows[: start + MAX_HEADER_SEARCH]]
        start = scores.index(max(scores)) if max(scores)[0] else start
    headed = replace(table, rows=rows[start:], preamble=[], shows_headings=True)
    headed.require_headed()
    return headed


def _value_columns(table: Table, wanted: Wanted) -> list[int]:
    """One column, or one for each level, or none if the table does not have this series."""
    header = table.rows[0]
    by_level = level_columns(header, wanted.heading, wanted.axes)
    if not any(by_level) or (columns_named(header, wanted.heading) and not all(by_level)):
        return table.from_header(wanted.heading)[1] if columns_named(header, wanted.heading) else []
    cells = itertools.product(*(axis.levels for axis in wanted.axes))
    kind = "row" if table.is_transposed else "column"
    for cell, columns in zip(cells, by_level, strict=True):
        if len(columns) != 1:
            label = clip(f"{wanted.heading}[{', '.join(map(str, cell))}]")
            problem = f"{f'two {kind}s hold' if columns else f'no {kind} holds'} `{label}`"
            hint = f"give each level one {kind}, which may be empty"
            spare = [c for k, c in enumerate(header.cells) if [k] not in by_level]
            if not columns and (near := nearest(str(cell[-1]), spare) or nearest(label, spare)):
                hint = f'"{near}" is no level; {hint}'
            raise table.error(Code.TABLE_SHAPE, header, None, problem, hint)
    return [columns[0] for columns in by_level]


def _require_once(table: Table, values: list[int], time: int | None) -> None:
    if time in values:
        problem, hint = "it is observed, so it cannot hold the times", "name theirs with `time`"
        raise table.error(Code.AMBIGUOUS_TABLE, table.rows[0], time, problem, hint)
    if len(set(values)) < len(values):
        column = next(column for column in values if values.count(column) > 1)
        problem, hint = "two things would be read from it", "head each as in `cases[North]`"
        raise table.error(Code.AMBIGUOUS_TABLE, table.rows[0], column, problem, hint)


def _warn_of_misspelt(table: Table, absent: Sequence[Wanted], free: list[int]) -> None:
    header = table.rows[0]
    unused = [header.cells[k] for k in free if not is_time_heading(header.cells[k])]
    for each in absent:
        within = (cell for cell in unused if each.heading.casefold() in cell.casefold())
        if near := nearest(each.heading, unused) or next(within, None):
            problem = f'no column is called "{clip(each.heading)}", so it is left unobserved'
            hint = f'if "{clip(near)}" holds it, use that heading in `observe`'
            table.warn(Code.DOUBTFUL_LAYOUT, header, None, problem, hint)


def _read_cells(
    table: Table, wanted: Wanted, columns: list[int], times: Times, keys: list[int]
) -> list[Cell]:
    """`keys` are the columns of the time, and then those of any labels."""
    rows = table.rows[1:]
    is_long = len(columns) < math.prod(map(len, wanted.axes))
    labels = keys[-len(wanted.axes) :] if is_long else []
    cells: dict[tuple[object, int], Cell] = {}
    for place, column in enumerate(columns):
        filled = [row for row in rows if not is_blank(row.cells[column])]
        values = iter(_read_values(table, filled, column, wanted.is_count))
        for number, row in enumerate(rows):
            level = place
            for axis, label in zip(wanted.axes, labels, strict=False):
                level = level * len(axis) + axis.position(table, row, label)
            value = math.nan if is_blank(row.cells[column]) else next(values)
            earlier = cells.get((times[number], level))
            if earlier is None or math.isnan(earlier.value):
                cells[times[number], level] = Cell(number, level, value, row, column)
            elif not math.isnan(value):
                key = ", ".join(row.cells[k] for k in keys)
                raise repeated(table, row, keys[0], key, earlier.row)
    return list(cells.values())


def _read_values(table: Table, rows: list[Row], column: int, is_count: bool) -> list[float]:
    try:
        return read_numbers(table, rows, [column], are_counts=is_count)
    except TableError as error:
        if error.code != Code.BAD_CELL:
            raise
        hint = "write a plain number, or leave the cell empty if it was not observed"
        raise TableError(error.code, error.message, hint) from None
