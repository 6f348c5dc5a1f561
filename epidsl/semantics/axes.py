"""Finds the indices of every compartment, parameter and let."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.names import definitions
from epidsl.semantics.subscripts import check_variable_name, is_variable, split_shift
from epidsl.syntax import tree

_Axes = dict[str, list[str | None]]


def find_axes(context: Context, statements: Sequence[tree.Statement]) -> None:
    items = definitions(context, statements, "compartment", "param", "let", "input")
    axes: _Axes = {}
    for item in items:
        errors = context.source.error_count
        written = [_written_axis(context, item, part) for part in item.target.subscripts]
        if context.source.error_count == errors and "" not in written:
            axes[item.target.name] = written

    # A variable as in `let foi[a]` takes its index from the formula, or else from where it is used.
    users = [node for statement in statements for node in _units(statement)]
    for nodes in (items, users):
        while any(None in found for found in axes.values()) and _spread(context, nodes, axes):
            pass

    for item in items:
        found = axes.get(item.target.name)
        if found is not None and None not in found:
            context.axes[item.target.name] = tuple(filter(None, found))
        elif found is not None:
            _report_unknown_axis(context, item, item.target.subscripts[found.index(None)])


def _written_axis(context: Context, item: tree.Item, subscript: tree.Expression) -> str | None:
    """The index that a subscript names: None for a variable, and "" for a faulty index."""
    if isinstance(subscript, tree.Binding):
        subscript = subscript.index
    elif not isinstance(subscript, tree.Name) or subscript.subscripts:
        message = "a declaration has an index in each position, not a level"
        hint = "declare all levels at once, with a list or with `if` in the formula"
        context.report(Code.BAD_SUBSCRIPT, subscript, message, hint)
        return ""
    elif item.value and context.kind_of(subscript.name) != "index":
        return None if check_variable_name(context, subscript) else ""
    return subscript.name if context.expect(subscript, "index") else ""


def _report_unknown_axis(context: Context, item: tree.Item, subscript: tree.Expression) -> None:
    assert isinstance(subscript, tree.Name) and item.value
    inside = [node for node in tree.walk(item.value) if isinstance(node, tree.Name)]
    if all(node.name != subscript.name for node in inside):
        context.report_unknown(subscript, "index")
    elif not any(node.subscripts for node in inside) or not context.source.error_count:
        message = f"nothing says which index `{subscript.name}` ranges over"
        hint = f"write `{subscript.name} in` and the index's name"
        context.report(Code.UNBOUND_VARIABLE, subscript, message, hint)


def _units(statement: tree.Statement) -> Sequence[tree.Node]:
    return statement.items if isinstance(statement, tree.Declaration) else [statement]


def _spread(context: Context, nodes: Sequence[tree.Node], axes: _Axes) -> bool:
    """Give unknown positions the index of a variable in them; say whether any was learnt."""
    learnt = False
    for node in nodes:
        indices: dict[object, str] = {}
        if isinstance(node, tree.Migration) and node.index.name in context.model.indices:
            indices = dict.fromkeys((node.origin.name, node.destination.name), node.index.name)
        uses = list(variable_uses(context, node, {}, indices))
        for variable, name, position in uses:
            if position < len(axes.get(name, ())) and (axis := axes[name][position]):
                indices.setdefault(variable, axis)
        for variable, name, position in uses:
            unknown = position < len(axes.get(name, ())) and axes[name][position] is None
            # A parameter's misspelt index must not pass for a variable.
            defining = isinstance(node, tree.Item) and node.target.name == name
            if unknown and variable in indices and (defining or context.kind_of(name) == "let"):
                axes[name][position], learnt = indices[variable], True
    return learnt


def variable_uses(
    context: Context, node: tree.Node, local: dict[str, object], indices: dict[object, str]
) -> Iterator[tuple[object, str, int]]:
    """Each variable that stands in a subscript, with the name and position; fills in `indices`."""
    known = context.model.indices
    if isinstance(node, tree.Reduction):
        local = local | {binding.variable.name: binding for binding in node.bindings}
    if isinstance(node, tree.Binding) and node.index.name in known:
        indices[local.get(node.variable.name, node.variable.name)] = node.index.name
    if isinstance(node, tree.Name):
        for position, subscript in enumerate(node.subscripts):
            parts = (
                [subscript.variable]
                if isinstance(subscript, tree.Binding)
                else split_shift(subscript)
            )
            for part in parts:
                if isinstance(part, tree.Name) and is_variable(context, part):
                    if part.name in known:
                        indices[part.name] = part.name
                    yield local.get(part.name, part.name), node.name, position
    for child in tree.children(node):
        yield from variable_uses(context, child, local, indices)
