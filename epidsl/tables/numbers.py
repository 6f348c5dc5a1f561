"""Numbers as people write them, with either decimal mark and any marks between thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.tables.cells import is_placeholder
from epidsl.tables.table import Row, Table

_MAX_NUMERIC_LABEL = 50  # characters; anything longer is text
_YEAR = re.compile(r"(1[89]|2[01])\d\d(\.0)?")
_WHOLE = re.compile(r"[0-9]{1,15}|[1-9][0-9]{0,2}([,.])[0-9]{3}(\1[0-9]{3}){0,3}")


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{thousands} '’])(?:[0-9]{{2}}\1)*[0-9]{{3}}(?:\1[0-9]{{3}})*"
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+−]?{digits}(?:[eE][-+−]?[0-9]+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(f"{other} '’")})
    for mark, other in (".,", ",.")
}


def is_number(text: str) -> bool:
    return bool(_FORMS["."].fullmatch(text) or _FORMS[","].fullmatch(text))


def is_year(text: str) -> bool:
    return bool(_YEAR.fullmatch(text))


def label_value(text: str) -> float | None:
    """The number that a label stands for. One with a leading zero, such as 01000, is a code."""
    if (
        re.fullmatch(r"-?(0|[1-9][0-9]*)([.,][0-9]+)?([eE][-+]?[0-9]{1,2})?", text)
        and len(text) < _MAX_NUMERIC_LABEL
    ):
        return float(text.replace(",", "."))
    return None


def read_numbers(
    table: Table, rows: Sequence[Row], columns: Sequence[int], *, are_counts: bool = False
) -> list[float]:
    """The cells of some rows and columns, row by row. In a count, `1,000` is a thousand."""
    mark = _mark_of_counts(table, rows, columns) if are_counts else None
    mark = mark or _decimal_mark(table, rows, columns)
    matches, to_python, values = _FORMS[mark].fullmatch, _TO_PYTHON[mark], []
    for row in rows:
        for column in columns:
            text = row.cells[column]
            if not matches(text) or not math.isfinite(value := float(text.translate(to_python))):
                problem = f'"{clip(text, 40)}" is not a number' if text else "the cell is empty"
                hint = "write a plain number; if there is none to give, 0 has to be written out"
                if is_placeholder(text):
                    hint = "its value is suppressed or missing; write the number to use for it"
                raise table.error(Code.BAD_CELL, row, column, problem, hint)
            values.append(value)
    return values


def _mark_of_counts(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> str | None:
    """The decimal mark under which all are whole, if some have marks between thousands."""
    cells = [row.cells[column] for row in rows for column in columns]
    matches = [match for cell in cells if (match := _WHOLE.fullmatch(cell))]
    marks = {match[1] for match in matches if match[1]}
    if len(matches) < len(cells) or len(marks) != 1:
        return None
    # 5.000 and 12.000 may be written with three decimals.
    is_padded = all(match[1] and match[0].endswith("000") for match in matches)
    if marks == {","}:
        return None if is_padded and table.separator != "," else "."
    return None if is_padded or table.separator != ";" else ","


def _decimal_mark(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> str:
    """The one that these cells need. If they fit both, the rest of the table may decide."""
    witnesses = _witnesses(rows, columns)
    if "." in witnesses and "," in witnesses:
        (first, first_column), (row, column) = sorted([witnesses["."], witnesses[","]])
        other = f'"{clip(first.cells[first_column])}" in row {first.number}'
        problem = f'"{clip(row.cells[column])}" has another decimal mark than {other}'
        raise table.error(Code.AMBIGUOUS_TABLE, row, column, problem, "use one mark throughout")
    if witnesses.keys() != {"either"}:
        return "," if "," in witnesses else "."
    row, column = witnesses["either"]
    text = row.cells[column]
    elsewhere = _witnesses(table.rows, range(table.width)).keys() - {"either"}
    has_comma = any("," in each.cells[k] for each in rows for k in columns)
    if len(elsewhere) == 1 and (has_comma or table.separator == ";"):
        return elsewhere.pop()
    if not has_comma and table.separator != ";":
        return "."
    whole = re.sub("[.,]", "", text)
    problem = f'"{text}" may be {whole}, or {text.replace(",", ".")} with a decimal mark'
    hint = "save the numbers with no mark between thousands, or with a fourth decimal"
    raise table.error(Code.AMBIGUOUS_TABLE, row, column, problem, hint)


def _witnesses(rows: Iterable[Row], columns: Sequence[int]) -> dict[str, tuple[Row, int]]:
    """The first cell that needs each decimal mark, and the first that "either" mark fits."""
    found: dict[str, tuple[Row, int]] = {}
    for row in rows:
        for column in columns:
            text = row.cells[column]
            if "," in text or ("." in text and "." not in found):
                marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
                if marks:
                    found.setdefault(marks[0] if len(marks) == 1 else "either", (row, column))
    return found
