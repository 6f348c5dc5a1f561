"""Reads a parameter from a table, in whichever layout fits its declared shape.

A long table has a row for each value, with a column of labels for each index. A grid is a vector or
a matrix, with or without labels. Every reading that might fit is tried, and all that do must agree.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from epidsl.codes import Code
from epidsl.errors import clip, clip_path, listing, skeleton
from epidsl.tables.cells import is_placeholder
from epidsl.tables.framing import is_value
from epidsl.tables.grids import MIN_SHARE_OF_LEVELS, grid_readings, is_mere_header
from epidsl.tables.headings import row_numbers
from epidsl.tables.labels import Axis, is_level, repeated
from epidsl.tables.numbers import is_number, is_year, read_numbers
from epidsl.tables.table import SAMPLE_ROWS, Row, Table, TableError
from epidsl.tables.totals import (
    ends_in_total,
    may_be_total,
    without_total_columns,
    without_totals,
)
from epidsl.tables.values import Reading, Values

_MAX_LABEL_CHOICES = 1000  # ways to match columns to indices, whose number grows exponentially
_TIE_BREAK = 100  # among long tables, values that are numbers add only this share of plausibility
_ENDS_OF_A_TRIP = [
    re.compile(rf"(?i)({words})([ _.]\w+)?")
    for words in (
        "from|origin|orig|source|home|residence",
        "to|destination|dest|target|work(place)?",
    )
]


def read_values(table: Table, name: str, axes: Sequence[Axis], columns: Sequence[str]) -> Values:
    """`columns` may name the value column, and then a column for each index."""
    if columns:
        table, _ = table.from_header(*columns)
    try:
        return _read_any_layout(table, name, axes, columns)
    except TableError as error:
        first_error = error
    # Row numbers are labels if they can be, as in a matrix over the levels 1 to n.
    numbers = row_numbers(table, table.rows[1:])
    if numbers and table.width - len(numbers) > len(axes) and not _is_matrix(table, axes):
        return read_values(table.without_columns(numbers), name, axes, columns)
    if not columns and _is_turned(table, axes):
        return _read_any_layout(table.transposed(), name, axes, columns)
    if not columns and (plain := _without_remarks(table, axes)) is not table:
        with contextlib.suppress(TableError):
            return _read_any_layout(plain, name, axes, columns)
    raise first_error


def _is_matrix(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether all that follows its first column is headed as a matrix's columns are."""
    heading = table.rows[0].cells[1:]
    return len(axes) == 2 and (is_level(axes[1:], heading[0]) or is_mere_header(table, heading))


def _is_turned(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether a matrix is labelled with its second index down the side, and its first on top."""
    if len(axes) != 2 or axes[0] is axes[1]:
        return False
    header, *rows = table.rows
    sides = header.cells[1:], [row.cells[0] for row in rows]
    turned, straight = (
        [a.share(s) for a, s in zip(axes, each, strict=True)] for each in (sides, sides[::-1])
    )
    return min(turned) > max(MIN_SHARE_OF_LEVELS, *straight)


def _without_remarks(table: Table, axes: Sequence[Axis]) -> Table:
    """The columns of text that hold levels, and then those that hold values, under a header."""
    header, *rows = table.rows
    cells = [[row.cells[k] for row in rows[:SAMPLE_ROWS]] for k in range(table.width)]
    values = [k for k, own in enumerate(cells) if any(map(is_number, own))]
    labels = [k for k, own in enumerate(cells) if any(is_level(axes, cell) for cell in own)]
    labels = [k for k in labels if k not in values]
    if not labels or (
        _is_data(table, axes) and not is_level(axes, header.cells[values[0]] if values else "")
    ):
        return table
    return table.with_columns(labels + values)


def _read_any_layout(
    table: Table, name: str, axes: Sequence[Axis], columns: Sequence[str]
) -> Values:
    named: list[int] = []
    if columns:
        table, named = table.from_header(*columns)
    table = _trimmed(table, axes, named[:1])
    if len(named) < 2 and len(axes) == 2 and axes[0] is axes[1]:
        _warn_if_reversed(table, name)
    if named:
        readings = list(_long_readings(table, axes, table.rows[1:], named[:1], named[1:]))
        readings = readings or list(_column_in_order(table, axes, named[0]))
    else:
        readings = [*_unnamed_long_readings(table, name, axes), *grid_readings(table, axes)]
    return _only_fit(table, name, axes, readings)


def _warn_if_reversed(table: Table, name: str) -> None:
    """`to,from,trips` may well mean W[to, from], but `trips,to,from` looks backwards."""
    header = table.rows[0]
    ends = [next((c for c in header.cells if form.fullmatch(c)), "") for form in _ENDS_OF_A_TRIP]
    if all(ends) and header.cells[-2:] == ends[::-1] and table.width == 3 and header.cells[0]:
        problem = f'"{ends[1]}" comes before "{ends[0]}", and so is the first index of `{name}`'
        hint = f'say which is first, as in `read(FILE, "values", "{ends[0]}", "{ends[1]}")`'
        table.warn(Code.DOUBTFUL_LAYOUT, header, None, problem, hint)


def _trimmed(table: Table, axes: Sequence[Axis], value: list[int]) -> Table:
    """Without totals. `value` has the column of values, if it was named."""
    # What looked like a title may be a row whose value is missing.
    for start, row in enumerate(() if value or not axes else table.preamble):
        if sum(any(axis.has(cell) for axis in axes) for cell in row.cells) >= len(axes):
            start -= start > 0 and all(table.preamble[start - 1].cells[1:])
            table = replace(table, rows=table.preamble[start:] + table.rows, preamble=[])
            break
    of_a_level = partial(is_level, axes)
    top = int(bool(value) or not _is_data(table, axes) or _heads_matrix(table, axes))
    rows = table.rows[top:]
    is_long = bool(value) or table.width == len(axes) + 1
    keys = _label_columns(rows, axes, value) if is_long and len(axes) > 1 and rows else None
    kept = without_totals(table, rows, of_a_level, values=value or None, keys=keys)
    table = replace(table, rows=table.rows[:top] + kept)
    if value or table.width <= len(axes) + 1:
        return table
    # Among columns that are no levels, one called "total" may be the very one that is wanted.
    *cells, _ = table.rows[0].cells
    if not any(map(of_a_level, cells)) and any(map(may_be_total, cells)):
        return table
    return without_total_columns(table, int(not of_a_level(cells[0])), of_a_level)


def _heads_matrix(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether the first row has a corner and then levels, which may be numbers."""
    corner, *cells = table.rows[0].cells
    is_corner = not (is_level(axes, corner) or is_value(corner) or may_be_total(corner))
    return len(axes) == 2 and is_corner and axes[1].share(cells) > MIN_SHARE_OF_LEVELS


def _label_columns(rows: list[Row], axes: Sequence[Axis], value: list[int]) -> list[int]:
    """Those that are most like levels, to tell what a total in a long table is over."""

    def rank(column: int) -> tuple[bool, float]:
        cells = [row.cells[column] for row in rows[:SAMPLE_ROWS]]
        return column in value, -max(axis.share(cells) for axis in axes)

    return sorted(range(len(rows[0].cells)), key=rank)[: len(axes)]


def _is_data(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether the first row is no header. One may have years, as in `Age group,2020`."""
    first = table.rows[0]
    if table.is_filtered or first.number < 0 or (axes and first.cells == [""] * len(axes) + ["0"]):
        return False  # the last is how pandas heads a Series that has no names
    levels = sum(any(map(axis.has, first.cells)) for axis in axes)
    values = [cell for cell in first.cells if is_number(cell) or is_placeholder(cell)]
    is_dated = axes and all(map(is_year, values)) and not is_value(first.cells[0])
    if values and is_dated and not any(is_level(axes, cell) for cell in first.cells):
        return False
    return bool(values) or levels == len(axes) > 0


def _only_fit(table: Table, name: str, axes: Sequence[Axis], readings: list[Reading]) -> Values:
    fits, failures = list[tuple[Reading, Values]](), list[TableError]()
    for reading in sorted(readings, key=lambda reading: -reading.plausibility):
        try:
            fits.append((reading, reading.read()))
        except TableError as error:
            failures.append(error)
    if not fits:
        raise failures[0] if failures else _misshapen(table, name, axes)
    (first, values), *others = fits
    for second, rival in others:
        if rival.not_zero() != values.not_zero():
            ways = f"{first.description}, or as {second.description}"
            columns = '"value", "from", "to"' if len(axes) > 1 else '"value", "label"'
            hint = f"give it a header and name the columns, as in `read(FILE, {columns})`"
            hint += ", or label a matrix's rows and columns" * (len(axes) == 2)
            raise TableError(
                Code.AMBIGUOUS_TABLE, f"{clip_path(table.file)} can be read as {ways}", hint
            )
    return values


def _misshapen(table: Table, name: str, axes: Sequence[Axis]) -> TableError:
    header = table.rows[0].cells
    hint = "give a value for each level, or a column for each index and one of values"
    if table.width > len(axes) + 1 and not any(map(is_value, header)):
        table.require_headed()
        hint = f'if one column holds the values, name it: `read(FILE, "{clip(header[-1], 30)}")`'
    elif len(axes) == 1 and table.width == 2 and table.separator == ",":
        labels = listing(axes[0].levels, 3)
        hint = f"label the rows with {labels}; if the commas are decimal marks, write points"
    shape = " × ".join(str(len(axis)) for axis in axes) or "1"
    size = f"{len(table.rows)} rows and {table.width} columns"
    message = f"{clip_path(table.file)} has {size}, which do not fit `{name}` ({shape})"
    return TableError(Code.TABLE_SHAPE, message, hint)


def _unnamed_long_readings(table: Table, name: str, axes: Sequence[Axis]) -> Iterator[Reading]:
    first = table.rows[0].cells
    is_data = _is_data(table, axes)
    headings = [] if is_data else [skeleton(cell) for cell in first]
    rows = table.rows if is_data else table.rows[1:]
    columns = list(range(table.width))
    own = [k for k, word in enumerate(headings) if word == skeleton(name)]
    if len(own) == 1:
        table.require_headed()
        yield from _long_readings(table, axes, rows, own, [])
    elif len(columns) == len(axes) + 1 and axes:
        indices = {skeleton(axis.name) for axis in axes}
        choices = [k for k in columns if not headings or headings[k] not in indices]
        choices = [k for k in choices if headings and headings[k] == "value"] or choices
        for choice in choices:
            others = [k for k in columns if k != choice]
            yield from _long_readings(table, axes, rows, [choice], _by_heading(table, axes, others))


def _by_heading(table: Table, axes: Sequence[Axis], columns: list[int]) -> list[int]:
    """Columns in the order of the indices if they are headed with their names, else as they are."""
    headed = {skeleton(table.rows[0].cells[k]): k for k in columns}
    found = [headed.get(skeleton(axis.name), -1) for axis in axes]
    return found if -1 not in found and len(set(found)) == len(axes) else columns


def _long_readings(
    table: Table, axes: Sequence[Axis], rows: list[Row], value: list[int], labels: list[int]
) -> Iterator[Reading]:
    """The reading with these label columns or, if none are given, with any that hold levels."""

    def share(axis: Axis, column: int) -> float:
        return axis.share([row.cells[column] for row in rows[:SAMPLE_ROWS]])

    choices = [labels]
    if not labels:
        others = [k for k in range(table.width) if k not in value]
        holders = [[k for k in others if share(axis, k) > 0] for axis in axes]
        headed = _by_heading(table, axes, others)
        every = itertools.islice(itertools.product(*holders), _MAX_LABEL_CHOICES)
        possible = [list(choice) for choice in every if len(set(choice)) == len(axes)]
        choices = (
            [headed]
            if headed is not others
            else [c for c in possible if c == sorted(c)] or possible
        )
    for choice in choices if axes else ():
        plausibility = sum(map(share, axes, choice)) / len(axes)
        if plausibility > 0 or len(rows) < len(table.rows):
            places = " and ".join(str(table.column_numbers[k]) for k in choice)
            description = (
                f"a long table with its labels in column{'s' * (len(choice) > 1)} {places}"
            )
            numeric = sum(is_number(row.cells[value[0]]) for row in rows[:SAMPLE_ROWS]) / max(
                len(rows[:SAMPLE_ROWS]), 1
            )
            read = partial(_read_long, table, axes, rows, value[0], choice)
            yield Reading(description, plausibility + numeric / _TIE_BREAK, read)


def _read_long(
    table: Table, axes: Sequence[Axis], rows: list[Row], value: int, labels: list[int]
) -> Values:
    if not rows:
        raise table.error(Code.TABLE_SHAPE, table.rows[0], None, "no rows follow", "add the data")
    if not any(rows[-1].cells[k] for k in labels) and ends_in_total(table, rows, [value]):
        rows = rows[:-1]
    if len(axes) == 1:
        order = axes[0].arrangement(table, [(row, labels[0]) for row in rows])
        return Values(read_numbers(table, [rows[k] for k in order], [value]))
    cells: dict[int, Row] = {}
    for row in rows:
        cell = 0
        for axis, column in zip(axes, labels, strict=True):
            cell = cell * len(axis) + axis.position(table, row, column)
        if (earlier := cells.setdefault(cell, row)) is not row:
            raise repeated(table, row, labels[0], ", ".join(row.cells[k] for k in labels), earlier)
    order = sorted(cells)
    return Values(read_numbers(table, [cells[cell] for cell in order], [value]), order)


def _column_in_order(table: Table, axes: Sequence[Axis], column: int) -> Iterator[Reading]:
    """A named column with no labels beside it. Labels that match no level are not ignored."""
    rows = table.rows[1:]
    if len(axes) == 1 and table.width > 1:
        other = int(column == 0)
        yield Reading("labelled", 0, partial(_read_long, table, axes, rows, column, [other]))
    elif len(axes) < 2 and len(rows) == math.prod(map(len, axes)):
        yield Reading("a column", 0, lambda: Values(read_numbers(table, rows, [column])))
