"""`read`: indices, parameters and inputs that come from data files."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeGuard, TypeVar

from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.model import Index
from epidsl.syntax import tree
from epidsl.tables.cells import as_cell
from epidsl.tables.filters import Filter, filtered
from epidsl.tables.labels import Axis
from epidsl.tables.layouts import read_values
from epidsl.tables.levels import read_levels
from epidsl.tables.numbers import label_value
from epidsl.tables.series import Series, read_series
from epidsl.tables.table import Table, TableError
from epidsl.tables.values import Values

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


def read_input(
    context: Context, name: str, node: tree.Expression, is_linear: bool
) -> Series | None:
    if not is_read(node):
        message = "an input is read from a file, or is a parameter over an index of times"
        hint = f'write `read("{name}.csv")`, or use `let` for a formula of `t`'
        context.report(Code.BAD_READ, node, message, hint)
        return None
    if context.files.stored:
        return Series(**context.files.stored[name])
    if "time" in context.excused and context.model.start_date is None:
        return None

    def read(table: Table, columns: list[str]) -> Series:
        column, time, *_ = *columns, None, None
        axes, start = _axes(context, name), context.model.start_date
        return read_series(table, name, axes, column, start, time=time, is_linear=is_linear)

    return _read(context, node, (0, 1, 2), read)


def _axes(context: Context, name: str) -> list[Axis]:
    indices, start = (
        [context.model.indices[axis] for axis in context.axes[name]],
        context.model.start_date,
    )
    axes = {each.name: Axis(each.name, each.levels, each.is_numeric, start) for each in indices}
    return [axes[index.name] for index in indices]


def _read(
    context: Context,
    node: tree.Call,
    column_counts: tuple[int, ...],
    read: Callable[[Table, list[str]], Result],
) -> Result | None:
    texts = [argument.value for argument in node.arguments if isinstance(argument, tree.Text)]
    filters = list(filter(None, map(_filter, node.arguments[1:])))
    if len(texts) + len(filters) < len(node.arguments) or len(texts) - 1 not in column_counts:
        hint = 'write `read("file.csv")` or `read("file.csv", "column")`'
        hint += ", and then perhaps a column for each index" * (max(column_counts) > 1)
        if any(isinstance(argument, tree.Operation) for argument in node.arguments):
            hint = 'a filter is a heading and a value, as in `"state" == "North"`'
        context.report(Code.BAD_READ, node, "`read` takes a file and column names, in quotes", hint)
        return None
    try:
        table = context.files.table(texts[0])
        found = read(filtered(table, filters), texts[1:])
    except TableError as error:
        context.report(error.code, node.arguments[0], error.message, error.hint)
        return None
    for code, message, hint in table.warnings:
        context.report(code, node.arguments[0], message, hint)
    return found


def _filter(node: tree.Expression) -> Filter | None:
    match node:
        case tree.Operation(_, "==", (tree.Text(value=heading), tree.Text(value=text))):
            return Filter(heading, [as_cell(text)])
        case tree.Operation(_, "==", (tree.Text(value=heading), tree.Number(value=number))):
            return Filter(heading, [as_cell(float(number))])
        case tree.Operation(_, "==", (tree.Text(value=heading), tree.Date() as day)):
            return Filter(heading, [f"{day.year}-{day.month:02}-{day.day:02}"])
    return None
