"""The readings of a table as a vector or a matrix, with or without labels."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial

from epidsl.codes import Code
from epidsl.tables.cells import is_placeholder
from epidsl.tables.headings import counts_rows
from epidsl.tables.labels import Axis
from epidsl.tables.numbers import is_number, read_numbers
from epidsl.tables.table import Row, Table
from epidsl.tables.totals import ends_in_total
from epidsl.tables.values import Reading, Values

MIN_SHARE_OF_LEVELS = 0.5
"""Among its labels, for a grid of the wrong shape to be a reading at all."""

# Plausibilities. A grid with no labels ranks below one whose labels mostly match, and above one
# with levels on one side and other words on the other. Levels on both sides get a bonus.
_BARE_GRID, _ONE_SIDE_WRONG, _BOTH_SIDES_BONUS = 0.7, 0.6, 0.5


def grid_readings(table: Table, axes: Sequence[Axis]) -> Iterator[Reading]:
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
) -> Reading | None:
    """`top` and `left` say whether the first row and column hold something other than values."""
    rows, heading = table.rows[top:], table.rows[0].cells[left:]
    if not rows or not heading or (not top and (table.is_filtered or table.rows[0].number < 0)):
        return None
    if left and down and not across and not _is_numbered_vector(table, rows, down):
        return None  # it is a long table
    side = down.share([row.cells[0] for row in rows]) if down and left else 0.0
    above = across.share(heading) if across and top else 0.0
    fits = [len(rows), len(heading)] == [len(axis) if axis else 1 for axis in (down, across)]
    is_top_wrong = top and not above and not is_mere_header(table, heading)
    is_side_wrong = left and not side and not _is_mere_margin(table, rows, down)
    if is_top_wrong or is_side_wrong:
        if not (fits and down and across and top and left and (side or above)):
            return None
        numeric = sum(map(is_number, rows[0].cells[left:])) / len(heading)
        read = partial(_read_grid, table, rows, left, (down, across), False)
        return Reading("a labelled matrix", _ONE_SIDE_WRONG * numeric, read)
    if not fits and not (
        above > MIN_SHARE_OF_LEVELS and (side > MIN_SHARE_OF_LEVELS if down else len(rows) == 1)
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
    return Reading(
        description, plausibility, partial(_read_grid, table, rows, left, labelled, down is across)
    )


def is_mere_header(table: Table, heading: list[str]) -> bool:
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
