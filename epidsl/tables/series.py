"""Reads an input: a column of times, dates, weeks or months, and values beside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import date, datetime
from functools import partial
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, listing, skeleton
from epidsl.tables.cells import folded
from epidsl.tables.dates import Interval, days_since, is_date
from epidsl.tables.framing import is_value
from epidsl.tables.headings import row_numbers, side_of
from epidsl.tables.labels import Axis, is_level, repeated
from epidsl.tables.numbers import is_number, read_numbers
from epidsl.tables.records import (
    label_columns,
    level_columns,
    plain_label_columns,
    rows_of_data,
    with_levels_down,
)
from epidsl.tables.table import SAMPLE_ROWS, Row, Table
from epidsl.tables.time_columns import time_columns
from epidsl.tables.times import Calendar, Times, read_times
from epidsl.tables.totals import without_total_columns
from epidsl.tables.wide import with_dates_down

_NAMING = 'name their column: `read(FILE, "values", "times")`'


class Series(NamedTuple):
    times: Sequence[float]
    values: Sequence[float]
    """For each time, a value for each level in C order."""


def read_series(
    table: Table,
    name: str,
    axes: Sequence[Axis],
    column: str | None,
    start: date | None,
    *,
    time: str | None = None,
    is_linear: bool = False,
) -> Series:
    """`column` and `time` head the values and the times. Dates become days since `start`."""
    wanted = column or name
    table = with_dates_down(table, axes, lambda cell: folded(cell) == folded(wanted), wanted)
    table = with_levels_down(table, wanted, axes)
    named = when = None
    if column is not None and not (axes and table.is_transposed):
        table, (named, *rest) = table.from_header(column, *filter(None, [time]))
        when = rest[0] if rest else None
    has_header = named is not None or _has_header(table, axes)
    rows = table.rows[has_header:]
    if has_header and any(table.rows[0].cells[1:]):
        table.require_headed()
    if not rows or table.width < 2:
        hint = "write a time or a date in the first column, and values beside it"
        raise table.error(Code.TABLE_SHAPE, table.rows[0], None, "this is no time series", hint)

    calendar = Calendar(start is not None, _NAMING)
    numbers = row_numbers(table, rows) if has_header else range(0)
    taken = plain_label_columns(table, rows, axes)
    if named is not None or table.width == len(numbers) + 1:
        taken.append(table.width - 1 if named is None else named)
    elif has_header:
        by_level = level_columns(table.rows[0], wanted, axes)
        taken += [k for columns in by_level for k in columns if k] + _own(table.rows[0], wanted)
    clock = time_columns(table, rows, when, taken, calendar)
    free = [k for k in range(table.width) if k not in clock and k not in numbers]
    values, labels = _layout(table, rows, wanted, axes, named, free, clock)
    rows = rows_of_data(table, rows, axes, clock, labels, values)
    times = read_times(table, rows, clock, calendar)
    if start is None and not isinstance(times[0], float):
        hint = "give the `time` line dates too, as in `time 2020-03-01 to 2020-12-31`"
        raise table.error(Code.BAD_DATE, rows[0], clock[0], "the model has no dates", hint)
    if has_header and side_of(table.rows[0].cells[clock[0]]) == "end" and not is_linear:
        problem = "these dates end their intervals, but an input holds each value from its date on"
        hint = 'date each row at its start, or head the column "date" if that is what you mean'
        table.warn(Code.DOUBTFUL_TIMES, table.rows[0], clock[0], problem, hint)
    ordered, rows = _in_order(table, rows, times, axes if labels else (), [*clock, *labels])
    _warn_of_gaps(table, ordered, rows, clock[0])
    return _in_days(ordered, read_numbers(table, rows, values), start, is_linear)


def _has_header(table: Table, axes: Sequence[Axis]) -> bool:
    first = table.rows[0]
    if table.is_filtered or first.number < 0:
        return True
    is_record = any(axis.has(first.cells[0]) for axis in axes) and any(map(is_number, first.cells))
    has_date = any(is_date(cell) and not is_level(axes, cell) for cell in first.cells)
    return not (is_value(first.cells[0]) or has_date or is_record)


def _own(header: Row | None, name: str) -> list[int]:
    """The columns that are headed with the input's name."""
    cells = header.cells if header else []
    return [k for k, cell in enumerate(cells) if skeleton(cell) == skeleton(name)]


def _layout(
    table: Table,
    rows: list[Row],
    name: str,
    axes: Sequence[Axis],
    named: int | None,
    free: list[int],
    clock: list[int],
) -> tuple[list[int], list[int]]:
    """The columns of values and, in a long table, of labels."""
    header = None if rows[0] is table.rows[0] else table.rows[0]
    if not axes:
        return [_only_column(table, rows, name, header, free) if named is None else named], []
    if header and named is None and all(by_level := level_columns(header, name, axes)):
        found = [columns[0] for columns in by_level if len(columns) == 1]
        is_whole = table.is_transposed or not set(free) - set(found)
        if len(found) == len(by_level) and (is_whole or not is_level(axes, header.cells[found[0]])):
            return found, []
    has_repeats = len({tuple(row.cells[k] for k in clock) for row in rows}) < len(rows)
    sample = rows[:SAMPLE_ROWS]
    has_labels = any(axes[0].share([row.cells[k] for row in sample]) for k in free[:-1])
    is_long = len(free) > 1 and has_labels and (has_repeats or not axes[0].is_numeric)
    if named is None and len(axes) == 1 and not is_long:
        return _wide_columns(table, axes[0], header, free), []
    if len(free) <= len(axes):
        hint = "give it a column of times, one for each index, and one of values"
        raise table.error(Code.TABLE_SHAPE, table.rows[0], None, "it has too few columns", hint)
    if named is None and len(free) > len(axes) + 1:
        labels = label_columns(table, rows, axes, free, name)
        named = _only_column(table, rows, name, header, [k for k in free if k not in labels])
    elif named is None:
        numeric = [k for k in free if any(is_number(row.cells[k]) for row in sample)]
        named = ([k for k in _own(header, name) if k in free] or numeric or free)[-1]
    return [named], label_columns(table, rows, axes, [k for k in free if k != named], name)


def _only_column(
    table: Table, rows: list[Row], name: str, header: Row | None, free: list[int]
) -> int:
    own = [k for k in _own(header, name) if k in free]
    numeric = [k for k in free if any(is_number(row.cells[k]) for row in rows[:SAMPLE_ROWS])]
    for columns in (own, free, numeric if header else []):
        if len(columns) == 1:
            return columns[0]
    kind = "row" if table.is_transposed else "column"
    problem = f"{len(free)} {kind}s could be `{name}`"
    choices = f", one of {listing(header.cells[k] for k in free)}" if header else ", under a header"
    hint = f'name its {kind}{choices}: `read(FILE, "{kind}")`'
    raise table.error(Code.AMBIGUOUS_TABLE, table.rows[0], None, problem, hint)


def _wide_columns(table: Table, axis: Axis, header: Row | None, free: list[int]) -> list[int]:
    if header is None:
        if len(free) != len(axis):
            problem = f"it has {len(free)} values, but `{axis.name}` has {len(axis)} levels"
            raise table.error(Code.TABLE_SHAPE, table.rows[0], None, problem, "give each a column")
        return free
    values = table.with_columns(free)
    numbers = without_total_columns(values, 0, partial(is_level, [axis])).column_numbers
    kept = set(numbers[: table.width])
    columns = [k for k in free if table.column_numbers[k] in kept]
    return [columns[k] for k in axis.arrangement(table, [(header, k) for k in columns])]


def _in_order(
    table: Table, rows: list[Row], times: Times, axes: Sequence[Axis], keys: list[int]
) -> tuple[Times, list[Row]]:
    """The distinct times, and a row for each time and level.

    None may be missing, as that could mean 0 or no change.
    """
    labels = keys[len(keys) - len(axes) :]
    found: dict[object, dict[tuple[int, ...], Row]] = {}
    for time, row in zip(times, rows, strict=True):
        cell = tuple(axis.position(table, row, k) for axis, k in zip(axes, labels, strict=True))
        if (earlier := found.setdefault(time, {}).setdefault(cell, row)) is not row:
            raise repeated(table, row, keys[0], ", ".join(row.cells[k] for k in keys), earlier)
    for cells in found.values():
        if len(cells) < math.prod(map(len, axes)):
            row = next(iter(cells.values()))
            problem = f'some level has no row for "{clip(row.cells[keys[0]])}"'
            hint = "give each level a row at each time"
            raise table.error(Code.TABLE_SHAPE, row, keys[0], problem, hint)
    ordered: Times = sorted(found)  # type: ignore[assignment, type-var]
    return ordered, [found[time][cell] for time in ordered for cell in sorted(found[time])]


def _warn_of_gaps(table: Table, times: Times, rows: list[Row], column: int) -> None:
    """`rows` has equally many for each of the `times`, in their order."""
    spans = [time for time in times if isinstance(time, Interval)]
    for number in (k for k in range(1, len(spans)) if spans[k].begin > spans[k - 1].end):
        problem = "no row covers the time just before this one, so it is filled from its neighbours"
        row, hint = (
            rows[number * len(rows) // len(spans)],
            "add the missing rows, with 0 if need be",
        )
        table.warn(Code.DOUBTFUL_TIMES, row, column, problem, hint)


def _in_days(times: Times, values: list[float], start: date | None, is_linear: bool) -> Series:
    """A week's or a month's value holds all through it or, if values are joined, at its middle."""

    def days(moment: float | datetime) -> float:
        if not isinstance(moment, datetime):
            return moment
        assert start is not None
        return days_since(start, moment)

    spans = [(days(t.begin), days(t.end)) for t in times if isinstance(t, Interval)]
    if not spans:
        return Series([days(t) for t in times if not isinstance(t, Interval)], values)
    width = len(values) // len(spans)
    knots = [(begin + end) / 2 if is_linear else begin for begin, end in spans]
    first = [spans[0][0]] * is_linear
    return Series(
        [*first, *knots, spans[-1][1]], values[: width * is_linear] + values + values[-width:]
    )
