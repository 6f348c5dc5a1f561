"""`read`: indices, parameters and inputs that come from data files."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard, TypeVar

from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.model import Index
from epidsl.syntax import tree
from epidsl.tables.layouts import Values, read_values
from epidsl.tables.levels import Axis, read_levels
from epidsl.tables.numbers import label_value
from epidsl.tables.series import Series, read_series
from epidsl.tables.table import Table, TableError

Result = TypeVar("Result")

_SPARSE_FROM, _SPARSE_SHARE = 1000, 0.25  # a full matrix this large and this empty is kept sparse


def is_read(node: tree.Expression) -> TypeGuard[tree.Call]:
    return isinstance(node, tree.Call) and node.function.name == "read"


def read_index(context: Context, name: str, node: tree.Call) -> Index | None:
    def read(table: Table, columns: list[str]) -> tuple[str, ...]:
        return read_levels(table, name, columns[0] if columns else None)

    stored = context.files.stored
    levels = stored[name]["levels"] if stored else _read(context, node, (0, 1), read)
    if levels is None:
        return None
    return Index(name, levels, all(label_value(level) is not None for level in levels))


def read_parameter(context: Context, name: str, node: tree.Call) -> Values | None:
    if context.files.stored:
        return Values(**context.files.stored[name])
    axes = _axes(context, name)
    found = _read(
        context,
        node,
        (0, 1, len(axes) + 1),
        lambda table, named: read_values(table, name, axes, named),
    )
    if found is None or len(axes) < 2:
        return found
    kept = found.not_zero()
    is_empty = len(found.values) >= _SPARSE_FROM and len(kept) <= _SPARSE_SHARE * len(found.values)
    return Values(list(kept.values()), list(kept)) if found.cells is not None or is_empty else found


def read_input(context: Context, name: str, node: tree.Expression) -> Series | None:
    if not is_read(node):
        hint = f'write `read("{name}.csv")`, or use `let` for a formula of `t`'
        context.report(Code.BAD_READ, node, "an input is read from a file", hint)
        return None
    if context.files.stored:
        return Series(**context.files.stored[name])
    if "time" in context.excused and context.model.start_date is None:
        return None

    def read(table: Table, columns: list[str]) -> Series:
        column = columns[0] if columns else None
        return read_series(table, name, _axes(context, name), column, context.model.start_date)

    return _read(context, node, (0, 1), read)


def _axes(context: Context, name: str) -> list[Axis]:
    indices = [context.model.indices[axis] for axis in context.axes[name]]
    axes = {index.name: Axis(index.name, index.levels, index.is_numeric) for index in indices}
    return [axes[index.name] for index in indices]


def _read(
    context: Context,
    node: tree.Call,
    column_counts: tuple[int, ...],
    read: Callable[[Table, list[str]], Result],
) -> Result | None:
    texts = [argument.value for argument in node.arguments if isinstance(argument, tree.Text)]
    if len(texts) < len(node.arguments) or len(texts) - 1 not in column_counts:
        hint = 'write `read("file.csv")` or `read("file.csv", "column")`'
        hint += ", and then perhaps a column for each index" * (max(column_counts) > 1)
        context.report(Code.BAD_READ, node, "`read` takes a file and column names, in quotes", hint)
        return None
    try:
        return read(context.files.table(texts[0]), texts[1:])
    except TableError as error:
        context.report(error.code, node.arguments[0], error.message, error.hint)
        return None
