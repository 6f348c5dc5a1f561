"""Sparse parameters and inputs, as the two-dimensional tables that kernels read.

A sparse table has a row for each entry: its place in C order, its value, and its position on each
axis. An input's table has a row for each time: that time, and then a value for each level.
"""

from __future__ import annotations

import base64
import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from epidsl import limits
from epidsl.runtime.core import arguments
from epidsl.runtime.core.spec import Field

_FOR_EVER = 1e300  # the times of a constant input: finite, so that interpolation gives no NaN


def unpacked(numbers: tuple[float, ...] | str) -> np.ndarray:
    """Numbers as a module's `_DATA` holds them."""
    if isinstance(numbers, str):
        return np.frombuffer(base64.b64decode(numbers), "<f8")
    return np.array(numbers, float)


def stored_table(field: Field, data: Mapping[str, Any]) -> np.ndarray:
    values = unpacked(data["values"])
    if "times" in data:
        return np.column_stack([unpacked(data["times"]), values.reshape(-1, field.size)])
    return _sparse_table(field, unpacked(data["cells"]).astype(np.int64), values)


def _sparse_table(field: Field, cells: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    values = np.broadcast_to(values, cells.shape)
    return np.column_stack([cells, values, *np.unravel_index(cells, field.shape)]).astype(float)


def blank_table(field: Field, tables: Mapping[str, np.ndarray]) -> np.ndarray:
    """Room for a formula's values, wherever one of the tables that it follows has an entry."""
    cells = []
    for name, *axes in field.like:
        others = [axis for axis in range(len(field.shape)) if axis not in axes]
        grids = np.ix_(np.arange(len(tables[name])), *(np.arange(field.shape[k]) for k in others))
        positions = dict(zip(others, grids[1:], strict=True))
        positions |= {k: tables[name][grids[0], 2 + n].astype(np.int64) for n, k in enumerate(axes)}
        cells.append(
            np.ravel_multi_index([positions[k] for k in sorted(positions)], field.shape).ravel()
        )
    return _sparse_table(field, np.unique(np.concatenate(cells)), 0.0)


def given_table(field: Field, value: object) -> np.ndarray:
    """A caller's array, scipy sparse matrix or number. It may have other entries than the file."""
    if arguments.is_sparse(value) and value.shape == field.shape:
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        cells = np.ravel_multi_index(entries.coords, field.shape)
        order = np.argsort(cells)
        return _sparse_table(
            field, cells[order], arguments.numbers(f"`{field.name}`", entries.data)[order]
        )
    array = arguments.shaped(field, value)
    if not array.ndim and array and field.size * (2 + len(field.shape)) > limits.NUMBERS:
        raise ValueError(f"one number would fill all {field.size:,} entries of `{field.name}`")
    cells = np.flatnonzero(array) if array.ndim else np.arange(field.size if array else 0)
    return _sparse_table(field, cells, array.ravel()[cells] if array.ndim else array)


def with_entry(field: Field, rows: np.ndarray, cell: int, value: float) -> np.ndarray:
    """A sparse table with one entry set."""
    rows = rows[rows[:, 0] != cell]
    entry = _sparse_table(field, np.array([cell]), value)
    return np.asarray(np.insert(rows, np.searchsorted(rows[:, 0], cell), entry, axis=0))


def given_series(field: Field, value: object, start_date: str | None) -> np.ndarray:
    """A pair (times, values), a pandas series over time, or one number for all time."""
    what = f"the input `{field.name}`"
    if arguments.is_pandas(value):
        from epidsl.runtime.core import labelled

        # Plain times down its index need no reading.
        with contextlib.suppress(ValueError):
            if start_date is None or not labelled.names_intervals(value):
                return given_series(field, (value.index, value), start_date)
        return labelled.as_series(field, value, start_date)
    if isinstance(value, int | float | np.number):
        value = [-_FOR_EVER, _FOR_EVER], value
    if not isinstance(value, tuple | list) or len(value) != 2 or np.ndim(value[0]) != 1:
        raise ValueError(f"{what} takes a pair (times, values)")
    times = arguments.checked_times(value[0], start_date, f"the times of {what}")
    values = arguments.numbers(what, arguments.in_level_order(field, value[1], skip=1))
    if values.shape not in ((), times.shape, (len(times), *field.shape)):
        wanted = (len(times), *field.shape)
        raise ValueError(
            f"{what} takes values of shape {wanted} at these times, not {values.shape}"
        )
    columns = np.broadcast_to(
        values.reshape(len(times), -1) if values.ndim else values, (len(times), field.size)
    )
    return np.column_stack([times, columns])
