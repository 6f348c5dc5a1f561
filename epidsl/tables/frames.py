"""A pandas object as a `Table`, so that it is read by the same rules as a file."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING

from epidsl.codes import Code
from epidsl.tables.cells import as_cell
from epidsl.tables.dates import is_date
from epidsl.tables.table import Row, Table, TableError

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def frame_table(
    frame: DataFrame | Series, name: str = "", *, with_index: bool = False, heading: str = ""
) -> Table:
    """An index comes first if it is named, or is no integers, or `with_index` is given.

    Rows are numbered by an index of integers, or from 0. `name` is what it was given for,
    and `heading` that of a Series that has none.
    """
    file = f"the {type(frame).__name__}" + f" for `{name}`" * bool(name)
    if frame.empty:
        raise TableError(Code.NO_TABLE, f"{file} is empty", "give it a row for each time or level")
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else heading or "value")
    index, is_numbered = frame.index, frame.index.dtype.kind in "iu"
    count = index.nlevels if with_index or any(index.names) or not is_numbered else 0
    columns = [index.get_level_values(k).tolist() for k in range(count)]
    columns += [frame.iloc[:, k].tolist() for k in range(frame.shape[1])]
    numbers = index.tolist() if is_numbered and index.min() >= 0 else range(len(frame))
    rows = [Row(n, list(map(cell_of, cells))) for n, *cells in zip(numbers, *columns, strict=True)]
    names = [own or ("" if is_numbered else "index") for own in index.names[:count]]
    header = Row(-1, [*map(cell_of, names), *map(_heading, frame.columns)])
    title = " ".join(str(own) for own in frame.columns.names if own)
    return Table(file, [header, *rows], [], ",", title=title)


def _heading(label: object) -> str:
    """A pivot table's ("cases", "North") is `cases_North`."""
    parts = list(filter(None, map(cell_of, label if isinstance(label, tuple) else (label,))))
    return parts[-1] if parts and is_date(parts[-1]) else "_".join(parts)


def cell_of(value: object) -> str:
    """A period of several days is written with its first and last."""
    import pandas

    if pandas.isna(value) is True:
        return ""
    if isinstance(value, pandas.Period):
        first, last = value.start_time, value.end_time
        if last - first > timedelta(days=1):
            return f"{first.date()}/{last.date()}"
        value = first
    return as_cell(value)
