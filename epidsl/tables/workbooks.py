"""The cells of one sheet of an Excel workbook, within limits that hold once it is unpacked."""

from __future__ import annotations

import bisect
import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import clip, clip_path, listing, nearest
from epidsl.tables.cells import as_cell
from epidsl.tables.table import Row, Table, TableError, columns_named

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MAX_EMPTY_ROWS = 10_000  # a sheet that opens with more is taken for a spare one
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,9}):\1(\d{1,9})"')
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_SMALLER = "keep only the sheet, rows and columns that the model needs"


def sheet_table(content: bytes, file: str, sheet: str | None) -> Table:
    """Its rows that are not blank, as they are. A formula gives the value that was saved."""
    try:
        _require_small(content, file)
        with _opened(content, with_formulas=False) as book:
            name = _chosen(book, file, sheet)
            rows, unsaved = _rows(book[name], file)
            _fill_merged_labels(rows, _merged_down(book[name]))
        # As in a file with semicolons, the text "1.200" may have either meaning.
        table = Table(file, rows, [], ";")
        if unsaved:
            with _opened(content, with_formulas=True) as book:
                _require_values(table, book[name], unsaved)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        reason = f"it is no .xlsx workbook, or is damaged ({clip(str(error) or repr(error), 60)})"
        message = f"cannot read {clip_path(file)}: {reason}"
        raise TableError(Code.NO_TABLE, message, "save it again, as .xlsx or as CSV") from None
    return table


def _require_small(content: bytes, file: str) -> None:
    """`zipfile` unpacks no more than the sizes that the archive declares, so those are enough."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if {part.compress_type for part in parts} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError("its compression is not Excel's")  # others are unpacked all at once
        if sum(part.file_size for part in parts) > limits.TABLE_BYTES:
            message = f"{clip_path(file)} unpacks to more than {limits.TABLE_BYTES // 10**6} MB"
            raise TableError(Code.LIMIT, message, _SMALLER)
        for part in parts:
            with archive.open(part) as stream:
                text = stream.read(part.file_size)
            # Four bytes of XML make an element, which takes a hundred times that in memory.
            if text.count(b"<") - text.count(b"</") > limits.XML_ELEMENTS:
                message = (
                    f"{clip_path(file)} has a part with more than {limits.XML_ELEMENTS:,} elements"
                )
                raise TableError(Code.LIMIT, message, "save the sheet that is needed as CSV")


@contextlib.contextmanager
def _opened(content: bytes, *, with_formulas: bool) -> Iterator[Workbook]:
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which go unused
        options = {"read_only": True, "data_only": not with_formulas, "keep_links": False}
        with contextlib.closing(load_workbook(io.BytesIO(content), **options)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # those that a file declares may be wrong
            yield book


def _chosen(book: Workbook, file: str, sheet: str | None) -> str:
    names: list[str] = [each.title for each in book.worksheets]
    if sheet is not None:
        if len(found := columns_named(Row(0, list(map(as_cell, names))), sheet)) == 1:
            return names[found[0]]
        near = nearest(sheet, names)
        hint = f'did you mean "{near}"?' if near else f"its sheets are {listing(names, 30)}"
        raise TableError(
            Code.NO_TABLE, f'{clip_path(file)}: no sheet is called "{clip(sheet)}"', hint
        )
    used = [name for name in names if len(names) == 1 or not _is_empty(book[name])] or names[:1]
    if len(used) > 1:
        message = f"{clip_path(file)} has several sheets: {listing(used, 30)}"
        hint = f'name one, as in "{clip_path(file, 40)}#{used[0]}"'
        raise TableError(Code.AMBIGUOUS_TABLE, message, hint)
    return used[0]


def _is_empty(sheet: ReadOnlyWorksheet) -> bool:
    rows = itertools.islice(sheet.iter_rows(values_only=True), _MAX_EMPTY_ROWS)
    return all(row.count(None) == len(row) for row in rows)


def _rows(sheet: ReadOnlyWorksheet, file: str) -> tuple[list[Row], set[tuple[int, int]]]:
    """Also gives the places of cells that are listed without a value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    rows, unsaved, count, characters = [], set(), 0, 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        count += len(cells) or 1
        texts = []
        for column, cell in enumerate(cells if count <= limits.TABLE_CELLS else ()):
            texts.append("" if cell.value is None else _text(cell))
            characters += len(texts[-1])  # one long text may be shared by many cells
            if cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n":
                unsaved.add((number, column))
            if characters > limits.TABLE_BYTES:
                break
        if count > limits.TABLE_CELLS or characters > limits.TABLE_BYTES:
            most = f"{limits.TABLE_CELLS:,} cells, or {limits.TABLE_BYTES // 10**6} MB of text"
            raise TableError(Code.LIMIT, f"{clip_path(file)} has more than {most}", _SMALLER)
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows.append(Row(number, texts))
    return rows, unsaved


def _text(cell: ReadOnlyCell) -> str:
    """A cell that shows only a month stands for that month, and a code keeps its zeros."""
    value, form = cell.value, cell.number_format or ""
    if isinstance(value, datetime) and value.day == 1:
        letters = re.sub(r'\[.*?\]|".*?"', "", form.lower())
        if "y" in letters and "m" in letters and not re.search("[dh]", letters):
            return f"{value.year}-{value.month:02}"
    if type(value) is int and re.fullmatch("0{2,20}", form):
        return f"{value:0{len(form)}}"
    text = as_cell(value)
    # A true number must not look like one with a mark between thousands.
    return text + "0" if isinstance(value, float) and _LIKE_THOUSANDS.fullmatch(text) else text


def _merged_down(sheet: ReadOnlyWorksheet) -> list[tuple[int, int, int]]:
    """The column, the first row and the last of each merged cell that is one column wide."""
    from openpyxl.utils import column_index_from_string

    # openpyxl lists them only where it also makes an object for each cell that they cover.
    with sheet._get_source() as source:
        found = _MERGED.findall(source.read())
    return [(column_index_from_string(c.decode()) - 1, int(a), int(b)) for c, a, b in found]


def _fill_merged_labels(rows: list[Row], merged: list[tuple[int, int, int]]) -> None:
    """pandas merges the outer labels of a MultiIndex. Values further right are left alone."""
    numbers, columns = [row.number for row in rows], {column for column, _, _ in merged}
    leading = itertools.count(
        min((k for row in rows for k, c in enumerate(row.cells) if c), default=0)
    )
    last, done = next(k for k in leading if k not in columns), dict[int, int]()
    for column, top, bottom in sorted(merged):
        first, end = bisect.bisect_left(numbers, top), bisect.bisect_right(numbers, bottom)
        if column < last and done.get(column, 0) <= first < end and numbers[first] == top:
            done[column] = end
            for row in rows[first + 1 : end]:
                if column + 1 < min(len(row.cells), len(rows[first].cells)):
                    row.cells[column] = rows[first].cells[column]


def _require_values(table: Table, sheet: ReadOnlyWorksheet, unsaved: set[tuple[int, int]]) -> None:
    """Programs that write formulas do not work them out, and such a cell would pass for empty."""
    for number, cells in enumerate(sheet.iter_rows(), 1):
        for column, cell in enumerate(cells):
            if cell.data_type == "f" and (number, column) in unsaved:
                problem, hint = "its formula has no saved value", "open the workbook, and save it"
                raise table.error(Code.BAD_CELL, Row(number, []), column, problem, hint)
