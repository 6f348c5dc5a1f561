"""Reads the levels of an index from a table."""

from __future__ import annotations

import re
from collections.abc import Sequence

from epidsl.codes import Code
from epidsl.errors import clip, skeleton
from epidsl.tables.cells import is_placeholder
from epidsl.tables.dates import is_date
from epidsl.tables.framing import is_value
from epidsl.tables.headings import counts_rows, heads_labels, row_numbers
from epidsl.tables.labels import repeated
from epidsl.tables.numbers import is_number, is_year, label_value
from epidsl.tables.table import MAX_HEADER_SEARCH, Row, Table, columns_named
from epidsl.tables.totals import ends_in_total, without_totals

_LIKE_A_NUMBER = re.compile(r"(?i)\d|^-?inf(inity)?$|^[a-z]$")
_USUAL_HEADINGS = {"name", "label", "level", "id", "code", "group"}
_FAR_APART = 10  # a year that is this factor from all the values below it may be a heading


def read_levels(table: Table, index: str, column_name: str | None) -> tuple[str, ...]:
    """The labels in a named column, or else in the first that is no row numbers."""
    if column_name is not None:
        table, (column,) = table.from_header(column_name)
        rows = table.rows[1:]
    elif column := _after_row_numbers(table, index):
        rows = table.rows[1:]
    else:
        rows = table.rows[1:] if table.is_filtered else _below_header(table, index)
        _warn_if_values(table, rows, index)
    rows = without_totals(table, rows)
    if rows and not rows[-1].cells[column]:
        filled = [k for k, cell in enumerate(rows[-1].cells) if k > column and is_number(cell)]
        rows = rows[:-1] if filled and ends_in_total(table, rows, filled) else rows
    if not rows:
        raise table.error(
            Code.TABLE_SHAPE, table.rows[0], None, "no levels follow", "add a row for each"
        )
    labels = [row.cells[column] for row in rows]
    values = [label_value(label) for label in labels]
    is_numeric, seen = None not in values, dict[object, Row]()
    for row, label, value in zip(rows, labels, values, strict=True):
        if not label:
            raise table.error(Code.BAD_LABEL, row, column, "the label is empty", "fill it in")
        if (earlier := seen.setdefault(value if is_numeric else label, row)) is not row:
            raise repeated(table, row, column, earlier=earlier)
    return tuple(label.replace(",", ".") if is_numeric else label for label in labels)


def _after_row_numbers(table: Table, index: str) -> int:
    """The column of labels that follows row numbers, or 0 if those numbers are the labels."""
    header, *rows = table.rows
    if not (column := len(row_numbers(table, rows))):
        return 0
    if heads_labels(header.cells[0], [index]):
        return 0
    cells = [row.cells[column] for row in without_totals(table, rows)]
    if heads_labels(header.cells[column], [index]) or not any(map(is_number, cells)):
        return column if len(set(cells)) == len(cells) or not header.cells[0] else 0
    # Labels such as ages and codes come in order, and values follow them.
    values = [
        value for cell in cells if (value := label_value(cell.lstrip("0") or "0")) is not None
    ]
    is_matrix = table.width - column == len(rows) and not any(map(str.isalpha, header.cells))
    is_ordered = values == sorted(set(values)) and column + 1 < table.width and not is_matrix
    is_mixed = len(values) < len(cells) and not any(map(is_placeholder, cells))
    is_counted = counts_rows([row.cells[0] for row in rows]) and not header.cells[0]
    return column if is_counted and (is_ordered or is_mixed) else 0


def _warn_if_values(table: Table, rows: list[Row], index: str) -> None:
    """In `people,town` the first column is still the levels, as it is in `code,town`."""
    header = table.rows[0]
    named = [k for k in columns_named(header, index) if k]
    if not (named and rows) or rows[0] is header or heads_labels(header.cells[0], [index]):
        return
    if label_value(rows[0].cells[0]) is not None and not any(map(is_number, rows[0].cells[1:])):
        problem = "these numbers are taken for the levels, since they are in the first column"
        hint = f'name the column, as in `read(FILE, "{clip(header.cells[named[0]], 40)}")`'
        table.warn(Code.DOUBTFUL_LAYOUT, header, 0, problem, hint)


def _below_header(table: Table, index: str) -> list[Row]:
    if not any(is_value(cell) for row in table.rows[1:] for cell in row.cells[1:]):
        return _below_header_of_text(table, index)
    first, *rest = table.rows
    if not any(map(is_value, first.cells)) or not first.cells[0]:
        return table.rows if _is_level_without_value(table, first, index) else rest
    # The header of a matrix whose labels are numbers.
    is_corner = not is_value(first.cells[0]) and all(is_value(row.cells[0]) for row in rest)
    if is_corner and {row.cells[0] for row in rest} >= set(first.cells[1:]):
        return rest
    if is_dated_header(first, [index]):
        return rest
    _warn_if_header(table, index)
    return table.rows


def is_dated_header(row: Row, indices: Sequence[str]) -> bool:
    """Whether a row is a header though it has years or dates, as `Age group,2020` is."""
    values = [cell for cell in row.cells if is_value(cell)]
    if not values or is_value(row.cells[0]) or not all(is_year(c) or is_date(c) for c in values):
        return False
    years = [int(cell[:4]) for cell in values if is_year(cell)]
    is_run = len(years) > 2 and years == list(range(years[0], years[0] + len(years)))
    return is_run or heads_labels(row.cells[0], indices)


def _warn_if_header(table: Table, index: str) -> None:
    """A first row with a year stays a level, though it is unlike all the others."""
    first, *rest = table.rows
    if len(rest) < 2 or is_value(first.cells[0]) or not is_year(first.cells[-1]):
        return
    year, values = float(first.cells[-1]), [label_value(row.cells[-1]) for row in rest]
    is_apart = all(v is not None and not 1 / _FAR_APART < v / year < _FAR_APART for v in values)
    has_digit = [any(map(str.isdigit, row.cells[0])) for row in table.rows]
    if year % 100 and (is_apart or (all(has_digit[1:]) and not has_digit[0])):
        label = clip(first.cells[0], 40)
        problem = f'"{label}" is taken for a level, though its row may be a header with a year'
        hint = f'for a header, write `read(FILE, "{label}")`; else add the header `{index},value`'
        table.warn(Code.DOUBTFUL_LAYOUT, first, 0, problem, hint)


def _is_level_without_value(table: Table, row: Row, index: str) -> bool:
    """`North,` is no header, and nor is `North,about 500` just under a row that is one."""
    label, *others = row.cells
    if not label or heads_labels(label, [index]):
        return False
    if not any(others):
        return True
    above = table.preamble[-1] if table.preamble else Row(0, [""])
    if not all(above.cells):
        return False
    is_like_a_value = any(_LIKE_A_NUMBER.search(cell) for cell in others)
    return heads_labels(above.cells[0], [index]) and (
        is_like_a_value or above.number + 1 == row.number
    )


def _below_header_of_text(table: Table, index: str) -> list[Row]:
    """With no numbers beside the labels, only the labels' own looks can show a header."""
    rows = [row for row in table.preamble if table.width == 1 or row.cells[1]] + table.rows
    rows = without_totals(table, rows)
    for start, row in enumerate(rows[:MAX_HEADER_SEARCH]):
        word = skeleton(row.cells[0])
        if word in (skeleton(index), f"{skeleton(index)}s") or (
            start == 0 and word in _USUAL_HEADINGS
        ):
            return rows[start + 1 :]
    labels = [row.cells[0] for row in rows]
    has_digit = [any(map(str.isdigit, label)) for label in labels]
    if all(has_digit[1:]) and len(rows) > 1 and (has_digit[0] or all(map(is_value, labels[1:]))):
        is_title = not is_value(labels[0]) and all(map(is_value, labels[1:]))
        return rows[1:] if is_title else rows
    if max(map(len, labels)) == 1:
        return rows
    problem = f'"{clip(labels[0], 40)}" may be a header or a level'
    named = f'read(FILE, "{clip(labels[0], 40)}")'
    hint = f"for a header, write `{named}`; else add the line `{index}` above it"
    raise table.error(Code.AMBIGUOUS_TABLE, rows[0], 0, problem, hint)
