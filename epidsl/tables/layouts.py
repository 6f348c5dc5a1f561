"""Reads a parameter from a table, in whichever layout fits its declared shape.

A long table has a row for each value, with a column of labels for each index. A grid is a vector or
a matrix, with or without labels. Every reading that might fit is tried, and all that do must agree.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, clip_path, listing, skeleton
from epidsl.tables.cells import is_placeholder
from epidsl.tables.framing import is_value
from epidsl.tables.headings import counts_rows, row_numbers
from epidsl.tables.labels import Axis, is_level, repeated
from epidsl.tables.numbers import is_number, is_year, read_numbers
from epidsl.tables.table import SAMPLE_ROWS, Row, Table, TableError
from epidsl.tables.totals import (
    ends_in_total,
    may_be_total,
    without_total_columns,
    without_totals,
)

_MAX_LABEL_CHOICES = 1000  # ways to match columns to indices, whose number grows exponentially
_MIN_SHARE_OF_LEVELS = 0.5  # among its labels, for a grid of the wrong shape to be a reading at all
# Plausibilities, which are about the share of labels that are levels. A grid with no labels ranks
# below one whose labels mostly match, and a matrix labelled on both sides gets a bonus. Among long
# tables, values that are numbers only break ties.
_BARE_GRID, _BOTH_SIDES_BONUS, _TIE_BREAK = 0.7, 0.5, 100
_ONE_SIDE_WRONG = (
    0.6  # a matrix of the right shape, with levels on one side and other words on the other
)
_ENDS_OF_A_TRIP = [
    re.compile(rf"(?i)({words})([ _.]\w+)?")
    for words in (
        "from|origin|orig|source|home|residence",
        "to|destination|dest|target|work(place)?",
    )
]


class Values(NamedTuple):
    """All the values in C order or, with `cells`, those at these places; the rest are 0."""

    values: Sequence[float]
    cells: Sequence[int] | None = None

    def not_zero(self) -> dict[int, float]:
        cells = range(len(self.values)) if self.cells is None else self.cells
        return {cell: value for cell, value in zip(cells, self.values, strict=True) if value}


class _Reading(NamedTuple):
    description: str
    plausibility: float
    """If no reading fits, the most plausible one's error is shown."""
    read: Callable[[], Values]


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
    if not columns and (plain := _without_remarks(table, axes)) is not table:
        with contextlib.suppress(TableError):
            return _read_any_layout(plain, name, axes, columns)
    raise first_error


def _is_matrix(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether all that follows its first column is headed as a matrix's columns are."""
    heading = table.rows[0].cells[1:]
    return len(axes) == 2 and (is_level(axes[1:], heading[0]) or _is_mere_header(table, heading))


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
        readings = [*_unnamed_long_readings(table, name, axes), *_grid_readings(table, axes)]
    return _only_fit(table, name, axes, readings)


def _warn_if_reversed(table: Table, name: str) -> None:
    """Columns are taken in their order, though `to,from` is seldom meant as W[to, from]."""
    header = table.rows[0]
    ends = [next((c for c in header.cells if form.fullmatch(c)), "") for form in _ENDS_OF_A_TRIP]
    if all(ends) and header.cells.index(ends[1]) < header.cells.index(ends[0]):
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
    return len(axes) == 2 and is_corner and axes[1].share(cells) > _MIN_SHARE_OF_LEVELS


def _label_columns(rows: list[Row], axes: Sequence[Axis], value: list[int]) -> list[int]:
    """Those that are most like levels, to tell what a total in a long table is over."""

    def rank(column: int) -> tuple[bool, float]:
        cells = [row.cells[column] for row in rows[:SAMPLE_ROWS]]
        return column in value, -max(axis.share(cells) for axis in axes)

    return sorted(range(len(rows[0].cells)), key=rank)[: len(axes)]


def _is_data(table: Table, axes: Sequence[Axis]) -> bool:
    """Whether the first row is no header. One may have years, as in `Age group,2020`."""
    first = table.rows[0]
    if table.is_filtered or first.number < 0:
        return False
    levels = sum(any(map(axis.has, first.cells)) for axis in axes)
    values = [cell for cell in first.cells if is_number(cell) or is_placeholder(cell)]
    is_dated = axes and all(map(is_year, values)) and not is_value(first.cells[0])
    if values and is_dated and not any(is_level(axes, cell) for cell in first.cells):
        return False
    return bool(values) or levels == len(axes) > 0


def _only_fit(table: Table, name: str, axes: Sequence[Axis], readings: list[_Reading]) -> Values:
    fits, failures = list[tuple[_Reading, Values]](), list[TableError]()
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


def _unnamed_long_readings(table: Table, name: str, axes: Sequence[Axis]) -> Iterator[_Reading]:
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
) -> Iterator[_Reading]:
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
            yield _Reading(description, plausibility + numeric / _TIE_BREAK, read)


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


def _column_in_order(table: Table, axes: Sequence[Axis], column: int) -> Iterator[_Reading]:
    """A named column with no labels beside it. Labels that match no level are not ignored."""
    rows = table.rows[1:]
    if len(axes) == 1 and table.width > 1:
        other = int(column == 0)
        yield _Reading("labelled", 0, partial(_read_long, table, axes, rows, column, [other]))
    elif len(axes) < 2 and len(rows) == math.prod(map(len, axes)):
        yield _Reading("a column", 0, lambda: Values(read_numbers(table, rows, [column])))


def _grid_readings(table: Table, axes: Sequence[Axis]) -> Iterator[_Reading]:
    """Vectors and matrices, with or without labels along either side."""
    if len(axes) > 2:
        return
    shapes: list[Sequence[Axis | None]] = [(*axes, None, None)[:2]]
    if len(axes) == 1 and len(axes[0]) > 1:
        shapes.append((None, axes[0]))
    for (down, across), top, left in itertools.product(shapes, (0, 1), (0, 1)):
        if reading := _grid_reading(table, down, across, top, left):
            yield reading


def _grid_reading(
    table: Table, down: Axis | None, across: Axis | None, top: int, left: int
) -> _Reading | None:
    """`top` and `left` say whether the first row and column hold something other than values."""
    rows, heading = table.rows[top:], table.rows[0].cells[left:]
    if not rows or not heading or (not top and (table.is_filtered or table.rows[0].number < 0)):
        return None
    if left and down and not across and not _is_numbered_vector(table, rows, down):
        return None  # it is a long table
    side = down.share([row.cells[0] for row in rows]) if down and left else 0.0
    above = across.share(heading) if across and top else 0.0
    fits = [len(rows), len(heading)] == [len(axis) if axis else 1 for axis in (down, across)]
    is_top_wrong = top and not above and not _is_mere_header(table, heading)
    is_side_wrong = left and not side and not _is_mere_margin(table, rows, down)
    if is_top_wrong or is_side_wrong:
        if not (fits and down and across and top and left and (side or above)):
            return None
        numeric = sum(map(is_number, rows[0].cells[left:])) / len(heading)
        read = partial(_read_grid, table, rows, left, (down, across), False)
        return _Reading("a labelled matrix", _ONE_SIDE_WRONG * numeric, read)
    if not fits and not (
        above > _MIN_SHARE_OF_LEVELS and (side > _MIN_SHARE_OF_LEVELS if down else len(rows) == 1)
    ):
        return None
    plausibility = (
        (above or side or _BARE_GRID) * sum(map(is_number, rows[0].cells[left:])) / len(heading)
    )
    if down and side and above and not down.has(table.rows[0].cells[0]):
        plausibility = _BOTH_SIDES_BONUS + min(side, above)
    description = (
        f"a {'labelled' if side or above else 'bare'} {'matrix' if down and across else 'vector'}"
    )
    labelled = (down if side else None, across if above else None)
    return _Reading(
        description, plausibility, partial(_read_grid, table, rows, left, labelled, down is across)
    )


def _is_mere_header(table: Table, heading: list[str]) -> bool:
    """Whether a first row that names no level can be passed over."""
    if heading in ([str(k + start) for k in range(len(heading))] for start in (0, 1)):
        return len(heading) > 2 or not table.rows[0].cells[0] or table.rows[0].number < 0
    if len(heading) == 1 and table.is_filtered:
        return True
    if any(is_number(cell) or is_placeholder(cell) for cell in heading):
        return False
    # Words over a matrix are labels that went wrong, or the header of a long table.
    is_automatic = all(re.fullmatch(r"(?i)(v|x|col(umn)?)[ _.]?\d+", cell) for cell in heading)
    is_title = not all(heading) and len(heading) > 1
    return len(heading) == 1 or is_automatic or is_title


def _is_numbered_vector(table: Table, rows: list[Row], down: Axis) -> bool:
    """As R and pandas save a bare vector. Levels that are numbers would be taken for labels."""
    return (
        not down.is_numeric and _is_mere_margin(table, rows, down) and rows[0] is not table.rows[0]
    )


def _is_mere_margin(table: Table, rows: list[Row], down: Axis | None) -> bool:
    """Whether a first column that names no level can be passed over."""
    if down is None:
        return not is_number(rows[0].cells[0]) and not is_placeholder(rows[0].cells[0])
    labels = [row.cells[0] for row in rows]
    return not table.rows[0].cells[0] and all(labels) and counts_rows(labels)


def _read_grid(
    table: Table,
    rows: list[Row],
    left: int,
    labelled: tuple[Axis | None, Axis | None],
    is_square: bool,
) -> Values:
    (down, across), header = labelled, table.rows[0]
    columns, orders = list(range(left, table.width)), []
    if down and not rows[-1].cells[0] and ends_in_total(table, rows, columns):
        rows = rows[:-1]
    if across:
        orders.append(across.arrangement(table, [(header, column) for column in columns]))
        columns = [columns[k] for k in orders[-1]]
    if down:
        orders.append(down.arrangement(table, [(row, 0) for row in rows]))
        rows = [rows[k] for k in orders[-1]]
    if is_square and len(orders) == 1 and orders[0] != sorted(orders[0]):
        problem = (
            "one side's labels are in another order than the index, and the other side has none"
        )
        raise table.error(
            Code.AMBIGUOUS_TABLE, header, None, problem, "label both rows and columns"
        )
    return Values(read_numbers(table, rows, columns))
