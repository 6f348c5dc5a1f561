"""Cuts text into cells, at the separator that it turns out to have."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import clip_path
from epidsl.tables.cells import normalised
from epidsl.tables.framing import is_value, usual_width
from epidsl.tables.headings import counts_rows
from epidsl.tables.table import Row, Table, TableError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NO_SEPARATOR = "\0"
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 60, 2_000_000  # the start of a file, which shows its separator
_FIRST_CHARACTERS = 200  # a separator found among them is real, so a fault in its quotes is too
_SPACES_PER_CELL = 4  # allowed for in the limit on cells, since aligned columns have runs of them
_MAX_LINES_IN_A_ROW = 10  # a quoted cell with more has lost its closing quote


def cut_up(text: str, file: str, has_blanks: bool) -> Table:
    """The rows that are not blank, as they are. Raises `csv.Error` for a stray quote."""
    if declared := re.match(r'(?i)"?sep=(.)"?[,;\t]*(?=\n)', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = (has_blanks and _steady_separator(text)) or _choose_separator(text)
    per_cell = _SPACES_PER_CELL if separator == " " else 1
    if text.count("\n") + text.count(separator) > per_cell * limits.TABLE_CELLS:
        message = f"{clip_path(file)} has more than {limits.TABLE_CELLS:,} cells"
        raise TableError(
            Code.LIMIT, message, "list only the entries that are not 0, in a long table"
        )
    rows = list(_split(text, separator))
    if _lacks_corner(text, rows, separator):
        rows[0].cells.insert(0, "")
    return Table(file, rows, [], separator)


def _lacks_corner(text: str, rows: list[Row], separator: str) -> bool:
    """R's `write.table` has no heading over its row names.

    Their quotes, or tabs, tell them from a first column that an unquoted `1,000` has pushed along.
    """
    if len(rows) < 2 or any(len(row.cells) > len(rows[0].cells) + 1 for row in rows):
        return False
    header, names = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if len(header) != usual_width(rows[1:]) - 1 or len(set(names)) < len(names):
        return False
    lines = text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    is_quoted = all(line.startswith('"') for line in lines if line)
    if is_quoted and separator == " ":
        return lines[0].rstrip().endswith('"')
    has_names = len(header) > 1 and not any(map(is_value, header))
    return (is_quoted or separator == "\t") and has_names and counts_rows(names)


def _split(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank, without empty cells at their ends."""
    if separator == " ":
        text = text.replace("\t", " ")
    lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in lines:
        if lines.line_num > number + _MAX_LINES_IN_A_ROW:
            raise csv.Error(f"a quote in row {number} is not closed")
        cells = list(map(normalised, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)
        number = lines.line_num + 1


def _steady_separator(text: str) -> str | None:
    """The first that most lines have equally often, and that leaves a value on its own."""
    lines = [line for line in text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS] if line.strip()]
    for separator in _SEPARATORS[:-1]:
        counts = Counter(line.count(separator) for line in lines if separator in line)
        if 2 * max(counts.values(), default=0) > len(lines):
            rows = [row.cells for row in _sample(text[:_SAMPLE_CHARACTERS], separator)]
            if 2 * sum(any(map(is_value, cells)) for cells in rows) >= len(rows):
                return separator
    return None


def _choose_separator(text: str) -> str:
    """The first that splits most rows alike and leaves numbers."""
    head = text[:_SAMPLE_CHARACTERS]
    samples = {separator: _sample(head, separator) for separator in (*_SEPARATORS, _NO_SEPARATOR)}
    shares = {
        separator: share
        for separator, rows in samples.items()
        if (share := _share_of_values(rows, separator)) is not None
    }
    lines = head.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
    for separator in ("\t", ";", "|"):
        is_trailing = all(
            line.endswith(separator) and line.count(",") < 2 for line in lines if line
        )
        splits = shares.get(separator) or (separator in shares and not any(shares.values()))
        if splits or (is_trailing and separator == ";"):
            return separator
    # Spaces are also found inside labels, and commas inside numbers.
    by_space, whole = shares.get(" ", 0), shares.get(_NO_SEPARATOR, 0)
    if "," in shares and not (
        by_space > shares[","] and (by_space == 1 or _is_spaced(samples[","]))
    ):
        is_quoted = whole > 0 and not shares[","]
        return _NO_SEPARATOR if is_quoted or _is_column_of_decimals(samples[","]) else ","
    return " " if by_space > whole and _has_numbers_apart(samples[" "]) else _NO_SEPARATOR


def _sample(text: str, separator: str) -> list[Row]:
    try:
        return list(islice(_split(text, separator), _SAMPLE_ROWS))
    except csv.Error:
        if separator in text[:_FIRST_CHARACTERS] and separator != " ":
            raise
        return []


def _share_of_values(rows: list[Row], separator: str) -> float | None:
    """The share of cells that are numbers or dates; None if most rows do not split alike."""
    rows = rows[len(rows) // 3 :]  # past any titles
    width = 1 if separator == _NO_SEPARATOR else usual_width([r for r in rows if len(r.cells) > 1])
    cells = [cell for row in rows if len(row.cells) == width for cell in row.cells]
    return (
        sum(map(is_value, cells)) / len(cells)
        if cells and len(cells) / width >= len(rows) / 2
        else None
    )


def _is_spaced(by_comma: list[Row]) -> bool:
    """Whether cutting at commas leaves pieces of two numbers together, as `1,5 2,5` does."""
    return any(re.fullmatch(r"\d+ -?\d+", cell) for row in by_comma for cell in row.cells[1:-1])


def _has_numbers_apart(by_space: list[Row]) -> bool:
    """Whether some row's spaces part two values, or a label from a value under a header."""
    last = by_space[-1].cells
    has_header = len(by_space[0].cells) == len(last) and not any(map(is_value, by_space[0].cells))
    labels_differ = len({row.cells[0] for row in by_space}) > 2
    return has_header or labels_differ or any(sum(map(is_value, row.cells)) > 1 for row in by_space)


def _is_column_of_decimals(rows: list[Row]) -> bool:
    """Whether rows such as `0,05` are surely numbers, and not a label and a value."""
    numeric = [row.cells for row in rows if re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells))]
    others = [row.cells for row in rows if row.cells not in numeric]
    pairs = [cells for cells in numeric if len(cells) == 2]
    if not pairs or any(len(cells) > 1 for cells in others) or len(numeric) < 2:
        return False
    wholes, parts = zip(*pairs, strict=True)
    is_small = all(len(whole) < 4 for whole in wholes)
    return is_small and (
        any(re.match(r"0\d", part) for part in parts) or len(set(wholes)) <= len(pairs) / 2
    )
