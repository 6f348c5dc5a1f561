"""Index variables and subscripts."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

from epidsl.codes import Code
from epidsl.errors import clip, listing, nearest, skeleton
from epidsl.semantics.context import KINDS, Context, Scope
from epidsl.semantics.expr import INVALID, Expr, Subscript, Variable
from epidsl.semantics.model import Index
from epidsl.semantics.ranges import can_overrun
from epidsl.syntax import tree
from epidsl.tables.cells import normalised
from epidsl.tables.labels import Axis

BUILT_IN = ("t", "pi")


def is_variable(context: Context, node: tree.Expression) -> bool:
    """Whether a subscript is a bare name that can be an index variable."""
    return (
        isinstance(node, tree.Name)
        and not node.subscripts
        and node.name not in BUILT_IN
        and context.kind_of(node.name) in (None, "index")
    )


def split_shift(node: tree.Expression) -> tuple[tree.Expression, ...]:
    return node.operands if isinstance(node, tree.Operation) and node.operator == "+" else (node,)


def bind(context: Context, scope: Scope, name: tree.Name, index: str | None) -> Variable | None:
    """Bring a new variable into scope. No index means that its error is reported already."""
    sound = index is not None and _can_range_over(context, name, index)
    variable = Variable(name.name, index) if index and sound else None
    if is_variable(context, name):
        scope.variables[name.name] = variable
    return variable


def bind_explicitly(context: Context, scope: Scope, binding: tree.Binding) -> Variable | None:
    known = context.expect(binding.index, "index")
    return bind(context, scope, binding.variable, binding.index.name if known else None)


def check_variable_name(context: Context, name: tree.Name) -> bool:
    kind = context.kind_of(name.name)
    if kind is None and name.name not in BUILT_IN:
        return True
    message = f"`{name.name}` is {KINDS[kind] if kind else 'reserved'}, so it cannot be a variable"
    context.report(Code.BAD_VARIABLE, name, message, "choose a name that is not declared")
    return False


def _can_range_over(context: Context, name: tree.Name, index: str) -> bool:
    if name.name == index:
        return True
    if context.kind_of(name.name) == "index":
        _report_mixed(context, name, name.name, index)
        return False
    return check_variable_name(context, name) and not _is_unquoted_level(context, name, index)


def _is_unquoted_level(context: Context, name: tree.Name, index: str) -> bool:
    found = context.model.indices[index]
    if not found.has_text:
        return False
    # `a` is a fair variable over "A" and "B", but `palin` can only be meant for "Palín".
    spelt = skeleton if len(name.name) > 2 else str
    level = next((level for level in found.levels if spelt(str(level)) == spelt(name.name)), None)
    if level is None:
        return False
    message = f"`{name.name}` would be a variable here, but it is spelt like a level of `{index}`"
    hint = f'write "{level}" in quotes for that level, or rename the variable'
    context.report(Code.UNQUOTED_LEVEL, name, message, hint)
    return True


def _report_mixed(context: Context, name: tree.Name, own: str, wanted: str) -> None:
    message = f"`{name.name}` ranges over `{own}`, but this position takes `{wanted}`"
    hint = "check the order of the subscripts, and use one variable for each index"
    context.report(Code.MIXED_INDICES, name, message, hint)


def bind_subscripts(context: Context, scope: Scope, target: tree.Name) -> None:
    """Bind the variables in a target's subscripts that are not bound yet."""
    axes = context.axes.get(target.name, ())
    for position, subscript in enumerate(target.subscripts):
        index = axes[position] if len(axes) == len(target.subscripts) else None
        if isinstance(subscript, tree.Binding) and subscript.variable.name not in scope.variables:
            bind_explicitly(context, scope, subscript)
        for part in split_shift(subscript):
            if isinstance(part, tree.Name) and is_variable(context, part):
                if part.name not in scope.variables:
                    bind(context, scope, part, index)
                break


def resolve_subscript(
    context: Context,
    scope: Scope,
    node: tree.Expression,
    index: Index,
    number: Callable[[tree.Expression], Expr],
) -> Subscript | None:
    """`number` resolves an ordinary expression. None means that an error has been reported."""
    if isinstance(node, tree.Text):
        position = find_level(context, node, node.value, index)
        return None if position is None else Subscript(None, position)
    if isinstance(node, tree.Binding):
        if node.index.name != index.name:
            if context.expect(node.index, "index"):
                _report_mixed(context, node.variable, node.index.name, index.name)
            return None
        node = node.variable

    parts = split_shift(node)
    anchor = next(
        (part for part in parts if is_variable(context, part) or _end_of(part, index)), None
    )
    values = [_whole_part(context, part, number) for part in parts if part is not anchor]
    if None in values:
        return None
    total = sum((value for value in values if value), Fraction(0))
    if anchor is None:
        position = find_level(context, node, total, index)
        return None if position is None else Subscript(None, position)
    if total.denominator != 1:
        context.report(
            Code.BAD_SUBSCRIPT,
            node,
            "a subscript moves by a whole number of levels",
            "`a + 1` is the next level",
        )
        return None
    if isinstance(anchor, tree.Name):
        variable = _bound_variable(context, scope, anchor, index)
        return _shifted(context, scope, node, variable, int(total)) if variable else None
    position = int(total) + (len(index) - 1 if _end_of(anchor, index) == "last" else 0)
    if not 0 <= position < len(index):
        context.report(
            Code.OUT_OF_RANGE,
            node,
            f"this is past the end of `{index.name}`",
            f"it has {len(index)} levels",
        )
        return None
    return Subscript(None, position)


def _end_of(node: tree.Expression, index: Index) -> str | None:
    match node:
        case tree.Call(_, tree.Name(_, "first" | "last" as end), (tree.Name(_, index.name, ()),)):
            return end
    return None


def _whole_part(
    context: Context, node: tree.Expression, number: Callable[[tree.Expression], Expr]
) -> Fraction | None:
    errors = context.source.error_count
    value = number(node)
    if isinstance(value, Fraction):
        return value
    if value != INVALID and context.source.error_count == errors:
        kind = context.kind_of(node.name) if isinstance(node, tree.Name) else None
        shown = clip(context.source.quote(node.span))
        message = f"`{shown}` {f'is {KINDS[kind]}, so it ' if kind else ''}cannot be a subscript"
        hint = "a subscript is a level, a `const`, or a variable plus or minus a whole number"
        context.report(Code.BAD_SUBSCRIPT, node, message, hint)
    return None


def _bound_variable(
    context: Context, scope: Scope, name: tree.Name, index: Index
) -> Variable | None:
    if name.name not in scope.variables:
        if not _is_unquoted_level(context, name, index.name) and name.name not in context.excused:
            message = f"nothing binds the index variable `{name.name}`"
            hint = f"use it in the target too, or write `sum(... for {name.name} in {index.name})`"
            context.report(Code.UNBOUND_VARIABLE, name, message, hint)
        return None
    variable = scope.variables[name.name]
    if variable and variable.index != index.name:
        _report_mixed(context, name, variable.index, index.name)
        return None
    return variable


def _shifted(
    context: Context, scope: Scope, node: tree.Expression, variable: Variable, offset: int
) -> Subscript | None:
    if (
        offset
        and INVALID not in scope.guards
        and can_overrun(context.model, variable, offset, scope.guards)
    ):
        end, sign = ("last", "<") if offset > 0 else ("first", ">")
        further = f" {'-' if offset > 0 else '+'} {abs(offset) - 1}" if abs(offset) > 1 else ""
        shown = clip(context.source.quote(node.span))
        message = f"`{shown}` goes past the {end} level of `{variable.index}`"
        hint = f"guard it with `{variable.name} {sign} {end}({variable.index}){further}`"
        context.report(Code.OUT_OF_RANGE, node, message, hint + ", in `where` or `if`")
        return None
    return Subscript(variable, offset)


def find_level(
    context: Context, node: tree.Expression, level: str | Fraction, index: Index
) -> int | None:
    """The position of a level that is given by its label or by its value."""
    levels = index.levels
    if isinstance(level, str) and index.is_numeric and not (index.has_text and level in levels):
        level = _as_number(level)
    if isinstance(level, Fraction) and index.has_text:
        values = map(index.value_at, range(len(index)))
        levels = tuple(values) if index.is_numeric else range(1, len(index) + 1)
    wanted = int(level) if isinstance(level, Fraction) and level.denominator == 1 else level
    if (isinstance(wanted, int) or not isinstance(levels, range)) and wanted in levels:
        return levels.index(wanted)  # type: ignore[arg-type]
    if isinstance(level, str) and index.has_text:
        axis = Axis(index.name, index.levels, index.is_numeric)
        if axis.has(label := normalised(level)):  # with its accents composed, as a file's are
            return axis.find(label)

    shown = clip(context.source.quote(node.span))
    if isinstance(levels, range) and isinstance(wanted, int):
        message = f"`{shown}` is out of range for `{index.name}`"
        kind = "levels" if index.is_numeric else "positions"
        hint = f"its {kind} run from {levels[0]} to {levels[-1]}"
        context.report(Code.OUT_OF_RANGE, node, message, hint)
    else:
        near = nearest(str(level), map(str, index.levels)) if index.has_text else None
        hint = f'did you mean "{near}"?' if near else f"its levels are {listing(index.levels)}"
        context.report(Code.UNKNOWN_LEVEL, node, f"`{index.name}` has no level {shown}", hint)
    return None


def _as_number(text: str) -> str | Fraction:
    try:
        return Fraction(repr(float(text)))
    except ValueError:
        return text
