"""From a path to a `Table`, whether the file is text or a workbook."""

from __future__ import annotations

import contextlib
import csv
import re
from pathlib import Path

from epidsl import limits
from epidsl.codes import Code
from epidsl.decoding import UndecodableError, decode
from epidsl.errors import clip_path, nearest
from epidsl.storage import read_at_most
from epidsl.tables.delimited import cut_up
from epidsl.tables.framing import framed
from epidsl.tables.table import Table, TableError

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin


def split_sheet(file: str) -> tuple[str, str | None]:
    """The path and the sheet of `book.xlsx#Cases`."""
    match = re.fullmatch(r"(?is)(.*?\.xls[xm])#(.+)", file)
    return (match[1], match[2]) if match else (file, None)


def open_table(path: Path, file: str) -> bytes:
    """The bytes of a table. `file` names it in messages."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is not a file")
        content = read_at_most(path, limits.TABLE_BYTES)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise TableError(
            Code.NO_TABLE, f"cannot read {clip_path(file)}: {reason}", _near_file(path)
        ) from None
    if len(content) > limits.TABLE_BYTES:
        message = f"{clip_path(file)} is larger than {limits.TABLE_BYTES // 10**6} MB"
        raise TableError(Code.LIMIT, message, "keep only the rows and columns that the model needs")
    return content


def _near_file(path: Path) -> str:
    with contextlib.suppress(OSError, ValueError):
        others = (other.name for other in path.parent.iterdir() if other.suffix != ".epi")
        if (near := nearest(path.name, others)) and near != path.name:
            return f'did you mean "{near}"?'
    return "a path starts from the model file's folder"


def read_table(content: bytes, file: str, *, has_blanks: bool = False) -> Table:
    """`file` may name a sheet. `has_blanks` says that any number of rows may end in empty cells."""
    if content.startswith(_ZIP):
        from epidsl.tables.workbooks import sheet_table

        return framed(sheet_table(content, file, split_sheet(file)[1]), has_blanks)
    if content.startswith(_OLD_EXCEL):
        message = f"cannot read {clip_path(file)}: it is an .xls workbook, or has a password"
        raise TableError(Code.NO_TABLE, message, "save it as .xlsx with no password, or as CSV")
    try:
        text = re.sub("\r\n?", "\n", decode(content)).replace("\ufeff", "").rstrip("\x1a")
        return framed(cut_up(text, file, has_blanks), has_blanks)
    except UndecodableError as error:
        problem, hint = str(error), "save it as CSV in UTF-8, or as .xlsx"
    except csv.Error as error:
        problem, hint = str(error), "look for a stray quote"
    raise TableError(Code.NO_TABLE, f"cannot read {clip_path(file)}: {problem}", hint)
