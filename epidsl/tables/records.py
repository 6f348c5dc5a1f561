"""What inputs and case files share: where their levels are, and which of their rows are data."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from epidsl.codes import Code
from epidsl.tables.cells import folded, is_blank, normalised
from epidsl.tables.dates import is_date
from epidsl.tables.labels import Axis, find_levels, is_level
from epidsl.tables.table import Row, Table, columns_named
from epidsl.tables.totals import ends_in_total, may_be_total, without_totals

_MIN_SHARE_OF_LEVELS = 0.5  # in a column of labels, so that a misspelt one is reported as such


def level_columns(header: Row, name: str, axes: Sequence[Axis]) -> list[list[int]]:
    """For each level, the columns headed as in `cases[North]` or `cases_North`, or else `North`."""
    if not axes:
        return []
    prefix = re.compile(rf"(?is){re.escape(name)}(?:\[(.*)\]|[_ .](.*))")
    size = math.prod(map(len, axes))
    named, bare = (list[list[int]]([] for _ in range(size)) for _ in range(2))
    for column, cell in enumerate(header.cells):
        match = prefix.fullmatch(cell)
        if match and (level := _in_either_order(axes, match[1] or match[2] or "")) is not None:
            named[level].append(column)
        elif (level := _in_either_order(axes, cell)) is not None and folded(cell) != folded(name):
            bare[level].append(column)

    def best(columns: list[int]) -> list[int]:
        return [k for k in columns if axes[0].has(header.cells[k])] or columns

    return [first or best(second) for first, second in zip(named, bare, strict=True)]


def _in_either_order(axes: Sequence[Axis], text: str) -> int | None:
    if (place := find_levels(axes, text)) is not None or len(axes) != 2:
        return place
    if (turned := find_levels(axes[::-1], text)) is None:
        return None
    second, first = divmod(turned, len(axes[0]))
    return first * len(axes[1]) + second


def with_levels_down(table: Table, name: str, axes: Sequence[Axis]) -> Table:
    """Makes a long table of one that has a column for each level of just one of several indices."""
    header, *rows = table.rows
    if len(axes) < 2 or columns_named(header, name) or any(level_columns(header, name, axes)):
        return table
    for axis in axes[::-1]:
        by_level = level_columns(header, name, [axis])
        if all(len(columns) == 1 for columns in by_level):
            spread = {
                column: str(level) for (column,), level in zip(by_level, axis.levels, strict=True)
            }
            kept = [
                k
                for k, cell in enumerate(header.cells)
                if k not in spread and not may_be_total(cell)
            ]
            long = [Row(header.number, [*(header.cells[k] for k in kept), axis.name, name])]
            long += [
                Row(
                    row.number,
                    [*(row.cells[k] for k in kept), normalised(level), row.cells[column]],
                )
                for row in rows
                for column, level in spread.items()
            ]
            numbers = [*(table.column_numbers[k] for k in kept), -1, -1]
            return replace(table, rows=long, preamble=[], column_numbers=numbers)
    return table


def plain_label_columns(table: Table, rows: Sequence[Row], axes: Sequence[Axis]) -> list[int]:
    """Those that hold no times, since they have an index's name, or levels that look like dates."""
    named = [k for axis in axes for k in columns_named(table.rows[0], axis.name)]
    cells = list(enumerate(rows[0].cells))[1:]
    return named + [k for k, cell in cells if is_date(cell) and any(a.has(cell) for a in axes)]


def label_columns(
    table: Table, rows: Sequence[Row], axes: Sequence[Axis], free: Sequence[int], name: str
) -> list[int]:
    """In a long table: for each index the column of its name, or else the one with its levels."""
    header, chosen = table.rows[0], list[int]()

    def share(axis: Axis, column: int) -> float:
        cells = (row.cells[column] for row in rows)
        return axis.share([cell for cell in cells if axis.has(cell) or not may_be_total(cell)])

    for number, axis in enumerate(axes):
        left = [k for k in free if k not in chosen]
        found = [k for k in columns_named(header, axis.name) if k in left]
        shares = {} if found else {k: share(axis, k) for k in left}
        found = found or [k for k in shares if shares[k] > _MIN_SHARE_OF_LEVELS]
        # With few levels among its labels, the message should name one that is none.
        found = found or [k for k in shares if shares[k] and not axis.is_numeric]
        if len(left) == len(axes) - number:
            found = (found or left)[:1]
        if not 0 < len(found) <= sum(later.name == axis.name for later in axes[number:]):
            problem = f"{'several columns hold' if found else 'no column holds'} the levels of"
            hint = f'head one "{axis.name}", or give `{name}` a column for each level'
            raise table.error(Code.TABLE_SHAPE, header, None, f"{problem} `{axis.name}`", hint)
        chosen.append(found[0])
    return chosen


def rows_of_data(
    table: Table,
    rows: Sequence[Row],
    axes: Sequence[Axis],
    clock: Sequence[int],
    labels: Sequence[int],
    values: Sequence[int],
) -> list[Row]:
    """Without totals, and rows that have neither a time nor a value."""
    rows = [
        r for r in rows if not all(is_blank(r.cells[k]) for k in itertools.chain(clock, values))
    ]
    keys = [*clock, *labels]
    rows = without_totals(table, rows, partial(is_level, axes), values=values, keys=keys)
    is_timeless = rows and not any(c.isdigit() for k in clock for c in rows[-1].cells[k])
    if is_timeless and ends_in_total(table, rows, [k for k in values if rows[-1].cells[k]][:1]):
        rows.pop()
    if not rows:
        problem, hint = "no data follow", "add a row for each time"
        raise table.error(Code.TABLE_SHAPE, table.rows[0], None, problem, hint)
    return rows
