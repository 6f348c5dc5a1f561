"""Finds where a table's rows are, among titles, comments and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import clip_path
from epidsl.tables.cells import is_placeholder
from epidsl.tables.dates import is_date
from epidsl.tables.numbers import is_number
from epidsl.tables.table import Row, Table, TableError
from epidsl.tables.totals import is_plain_total

_MAX_TITLE_ROWS = 30  # or a table that is all text would be taken for titles
_MAX_HEADER_ROWS = 5
_MAX_TOTAL_COLUMNS = 4  # a total's label is near the left
_SOURCE = re.compile(
    r"(?i)(sources?|notes?) ?:|©|copyright\b"
    r"|(data |last )?(extracted|updated|accessed|downloaded)\b"
)
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_FOOTNOTE = re.compile(r"(?i)[#*†]|```|(source|notes?)\b.*:")


def is_value(cell: str) -> bool:
    """Whether it is a number or a date, or stands for one that is withheld."""
    return is_number(cell) or is_date(cell) or is_placeholder(cell)


def usual_width(rows: list[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def framed(table: Table, has_blanks: bool) -> Table:
    """Set titles and footnotes aside, and make the rest equally wide."""
    if not table.rows:
        message = f"{clip_path(table.file)} is empty"
        raise TableError(Code.NO_TABLE, message, "check that it was saved")
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in table.rows)
    rows = [Row(row.number, row.cells[margin:]) for row in table.rows] if margin else table.rows
    rows = _without_units(_with_one_header(rows))
    with_values = [row for row in rows if any(map(is_value, row.cells[-1:] + row.cells[:3]))]
    width = usual_width(with_values or rows)
    if has_blanks:
        width = max([width, *(len(row.cells) for row in with_values if not _is_total(row))])
    while len(rows) > 1 and _is_footnote(rows[-1], rows[-2], width):
        rows.pop()
    start, last = 0, min(len(rows) - 1, _MAX_TITLE_ROWS)
    while start < last and _is_title(rows[start], rows[start + 1], width):
        start += 1
    body = [row for row in rows[start + 1 :] if not _is_comment(row)]
    first = _completed_header(rows[start], body, width, table.separator)
    width = max(width, len(first.cells))
    for row in body:
        if len(row.cells) > width and not _is_total(row):
            raise table.too_wide(row, width)
    if len(rows) * width > 2 * limits.TABLE_CELLS:
        problem, hint = f"it is {width:,} cells wide", "remove any stray cells at its right"
        raise table.error(Code.LIMIT, first, None, problem, hint)
    padded = [_padded(row, width) for row in (*rows[:start], first, *body)]
    numbers = range(margin + 1, margin + 1 + width)
    title = " ".join(cell for row in rows[:start] for cell in row.cells if cell)
    return replace(
        table, rows=padded[start:], preamble=padded[:start], column_numbers=numbers, title=title
    )


def _with_one_header(rows: list[Row]) -> list[Row]:
    """Joins the header that pandas writes for columns with several levels, as in `cases_North`.

    That has a row for each level, and then one with only the names of the index.
    """
    for count in range(2, min(len(rows) - 1, _MAX_HEADER_ROWS)):
        names, width = rows[count].cells, len(rows[count - 1].cells)
        if not (len(names) < width == len(rows[count + 1].cells) and all(names)):
            continue
        levels = [_padded(row, width).cells for row in rows[:count]]
        if any(is_value(cell) for cells in (*levels, names) for cell in cells[: len(names)]):
            continue
        labels = [cells[len(names) :] for cells in levels]
        if not (all(labels[-1]) and all(own[0] for own in labels) and _repeats(labels[0])):
            continue
        headings = list(map("_".join, zip(*map(_filled_rightwards, labels), strict=True)))
        if all(map(is_date, labels[-1])) and not _repeats(labels[-1]):
            headings = labels[-1]
        if not _repeats(headings):
            return [Row(rows[count - 1].number, [*names, *headings]), *rows[count + 1 :]]
    return rows


def _filled_rightwards(labels: list[str]) -> list[str]:
    filled = labels[:1]
    for label in labels[1:]:
        filled.append(label or filled[-1])
    return filled


def _repeats(labels: list[str]) -> bool:
    """As an outer level's labels do. A workbook has them once, in merged cells."""
    return len(set(filter(None, labels))) < len(labels)


def _padded(row: Row, width: int) -> Row:
    return row if len(row.cells) == width else Row(row.number, (row.cells + [""] * width)[:width])


def _without_units(rows: list[Row]) -> list[Row]:
    """Such a row comes under a header, and just before the first values."""
    for number, row in enumerate(rows[1:_MAX_TITLE_ROWS], 1):
        if _has_units(row) and number + 1 < len(rows) and _filled(rows[number - 1]) > 1:
            return rows[:number] + rows[number + 1 :]
        if any(map(is_number, row.cells)) and number > 1:
            break
    return rows


def _has_units(row: Row) -> bool:
    """Whether it is a second row of the header, such as `,(people)` or `,-`."""
    cells = [cell for cell in row.cells if cell]
    are_units = all(_UNIT.fullmatch(cell) or cell == "-" for cell in cells)
    return are_units and not (row.cells[0] and any(map(is_value, cells)))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not any(map(is_value, row.cells[:2]))


def _completed_header(first: Row, body: list[Row], width: int, separator: str) -> Row:
    """A header may be written as a comment, and R leaves out a matrix's corner."""
    cells = first.cells
    if _is_comment(first):
        name = cells[0].lstrip("# ")
        cells = [name, *cells[1:]] if name or separator != " " else cells[1:] or [""]
    if len(cells) == width - 1 and len(cells) > 1 and set(cells) == {row.cells[0] for row in body}:
        cells = ["", *cells]
    return Row(first.number, cells)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_title(row: Row, below: Row, width: int) -> bool:
    first = next(cell for cell in row.cells if cell)
    is_rule = width > 1 and _filled(row) == 1 and is_placeholder(first)
    if (is_value(first) and not is_rule) or (
        _filled(row) >= width and any(map(is_value, row.cells))
    ):
        return False
    has_no_values = not any(map(is_value, below.cells))
    if width == 1:
        return has_no_values
    if _filled(row) == 1 and row.cells[0]:
        return True
    is_header_below = (has_no_values and _filled(below) >= min(_filled(row), width)) or (
        not below.cells[0] and len(below.cells) == width and bool(row.cells[0])
    )
    return is_header_below or _filled(row) < width - 1 or len(row.cells) > width + 1


def _is_footnote(row: Row, above: Row, width: int) -> bool:
    if _SOURCE.match(row.cells[0]) and (":" in row.cells[0] or row.number > above.number + 1):
        return True
    if is_number(row.cells[0]) or is_date(row.cells[0]) or any(map(is_number, row.cells[1:])):
        return False
    if is_placeholder(row.cells[0]) and len(row.cells) == width:
        return False
    is_apart = row.number > above.number + 1 and _filled(row) == 1 and width > 1
    return bool(_FOOTNOTE.match(row.cells[0])) or (is_apart and " " in row.cells[0])


def _is_total(row: Row) -> bool:
    return any(map(is_plain_total, row.cells[:_MAX_TOTAL_COLUMNS]))
