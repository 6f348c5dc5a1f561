"""pandas objects that callers give as values. They are read by the rules for tables."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from epidsl.errors import warn_as
from epidsl.runtime.core.spec import Field
from epidsl.tables.dates import is_day
from epidsl.tables.frames import cell_of, frame_table
from epidsl.tables.headings import side_of, unit_of
from epidsl.tables.layouts import read_values
from epidsl.tables.series import read_series
from epidsl.tables.table import Row, Table

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


def in_level_order(field: Field, value: Series | DataFrame, skip: int, start: str | None) -> object:
    """Matched by label, and by position where it has none. The first `skip` axes are left."""
    axes, ordered, orders = field.table_axes(start), value, list[list[int] | None]()
    if not axes:
        return value
    for number, (labels, axis) in enumerate(zip(value.axes[skip:], axes, strict=False), skip):
        places = [axis.find(cell_of(label)) for label in labels]
        if len(places) == len(axis) and set(places) == set(range(len(axis))):
            orders.append(order := np.argsort(np.array(places)).tolist())
            ordered = ordered.take(order, axis=number)
        elif _is_unlabelled(labels):
            orders.append(None)
        elif skip:
            header = Row(-1, list(map(cell_of, labels)))
            table = Table(f"the DataFrame for `{field.name}`", [header], [], ",")
            axis.arrangement(table, [(header, k) for k in range(len(labels))])
        else:
            return _as_table(field, value, start)
    is_square = len(axes) == 2 and axes[0] is axes[1] and None in orders
    is_scrambled = is_square and any(order != sorted(order) for order in orders if order)
    is_misshapen = value.shape != field.shape and value.ndim > 1 and not field.space
    if skip or not (is_scrambled or is_misshapen or _has_words_or_gaps(value)):
        return ordered
    return _as_table(field, value, start)


def _has_words_or_gaps(value: Series | DataFrame) -> bool:
    cells = value.to_numpy()
    words = (cell for cell in cells.flat if isinstance(cell, str)) if cells.dtype == object else ()
    return bool(value.isna().to_numpy().any()) or not all(map(is_day, words))


def _is_unlabelled(labels: Index) -> bool:
    return list(labels) == list(range(len(labels)))


def _as_table(field: Field, value: Series | DataFrame, start: str | None) -> np.ndarray:
    # A long table's rows keep their numbers when some are picked out.
    with_index = not _is_unlabelled(value.index)
    table = frame_table(value, field.name, with_index=with_index)
    values, cells = read_values(table, field.name, field.table_axes(start), [])
    _pass_on_warnings(table)
    dense = np.zeros(field.index_shape)
    dense.flat[slice(None) if cells is None else cells] = values
    return dense


def names_intervals(value: Series | DataFrame) -> bool:
    """Whether its index is headed as weeks or months, and so may be no plain times."""
    name = str(value.index.name)
    return unit_of(name) in ("week", "month", "year") or side_of(name) is not None


def as_series(field: Field, value: Series | DataFrame, start: str | None) -> np.ndarray:
    """An input's table: a row for each time, with that time and then the values."""
    table = frame_table(value, field.name, with_index=True)
    first, axes = start and date.fromisoformat(start), field.table_axes(start)
    times, values = read_series(
        table, field.name, axes, None, first or None, is_linear=field.is_linear
    )
    _pass_on_warnings(table)
    return np.column_stack([times, np.reshape(values, (len(times), -1))])


def _pass_on_warnings(table: Table) -> None:
    for warning in table.warnings:
        warn_as(*warning)
