"""Parameters and lets: their formulas, their order, and when each can change."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from fractions import Fraction

from epidsl.codes import Code
from epidsl.semantics.arithmetic import approximate
from epidsl.semantics.context import Context, Scope
from epidsl.semantics.expr import (
    INVALID,
    TIME,
    Expr,
    Ref,
    Variable,
    is_convolution,
    references,
    walk,
)
from epidsl.semantics.expressions import Resolver
from epidsl.semantics.model import Model, Quantity, Varies
from epidsl.semantics.names import definitions, in_order_of_use
from epidsl.semantics.piecewise import piecewise
from epidsl.semantics.reading import is_read, read_input, read_parameter
from epidsl.semantics.subscripts import bind
from epidsl.syntax import tree
from epidsl.syntax.source import Span
from epidsl.tables.values import Values

_ALTERNATIVES = {"a parameter": "use `let`", "an event's time": "use `when` for a condition"}
_VARIES_BY_KIND = {
    "param": Varies.NEVER,
    "kernel": Varies.NEVER,
    "input": Varies.WITH_TIME,
    "incidence": Varies.WITH_STATE,
}


def define_quantities(context: Context, statements: Sequence[tree.Statement]) -> None:
    for item in definitions(context, statements, "param", "let", "input"):
        if item.target.name in context.axes:
            context.model.quantities[item.target.name] = _define(context, item)


def _define(context: Context, item: tree.Item) -> Quantity:
    assert item.value is not None
    name = item.target.name
    scope = Scope(name)
    variables = _bind_axes(context, scope, item)
    resolver, formula, table = Resolver(context, scope), INVALID, None
    is_parameter, data = context.kind_of(name) == "param", None
    if context.kind_of(name) == "input" and isinstance(item.value, tree.Name):
        formula = piecewise(context, item, variables)  # type: ignore[assignment]
    elif context.kind_of(name) == "input":
        series = read_input(context, name, item.value, item.is_linear)
        return Quantity(
            name, "input", variables, item.span, description=item.description, data=series,
            is_linear=item.is_linear,
        )  # fmt: skip
    elif isinstance(item.value, tree.Listed) and is_parameter:
        table = listed_values(context, item.value, name, context.axes[name])
    elif is_read(item.value) and is_parameter:
        data = read_parameter(context, name, item.value)
    else:
        formula = resolver.number(item.value)  # type: ignore[assignment]
    return Quantity(
        name,
        "param" if is_parameter else "let",
        variables,
        item.span,
        formula,
        table=table,
        bounds=item.bounds and (_bound(context, item, 0), _bound(context, item, 1)),
        description=item.description,
        data=data,
    )


def _bind_axes(context: Context, scope: Scope, item: tree.Item) -> tuple[Variable, ...]:
    """Each position opens its own axis, so in `C[age, age]` the name stands for neither."""
    assert item.value is not None
    written = [
        part.variable if isinstance(part, tree.Binding) else part for part in item.target.subscripts
    ]
    variables = []
    for name, axis in zip(written, context.axes[item.target.name], strict=True):
        assert isinstance(name, tree.Name)
        if name.name not in scope.variables:
            variables.append(bind(context, scope, name, axis) or Variable(name.name, axis))
            continue
        variables.append(Variable(name.name, axis))
        scope.variables[name.name] = None
        if any(isinstance(n, tree.Name) and n.name == name.name for n in tree.walk(item.value)):
            message = f"`{name.name}` stands for two axes, so the formula cannot use it"
            hint = f"name them: `{item.target.name}[i in {axis}, j in {axis}]`"
            context.report(Code.BAD_VARIABLE, name, message, hint)
    return tuple(variables)


def listed_values(
    context: Context, node: tree.Expression, name: str, axes: tuple[str, ...]
) -> tuple[Expr, ...] | None:
    """The entries of nested lists, in C order."""
    if not axes and not isinstance(node, tree.Listed):
        return (Resolver(context, Scope(name)).number(node),)
    if not axes:
        hint = f"give `{name}` one index for each depth of list"
        context.report(Code.WRONG_SHAPE, node, f"`{name}` takes a number here, not a list", hint)
        return None
    size = len(context.model.indices[axes[0]])
    count = len(node.items) if isinstance(node, tree.Listed) else None
    if not isinstance(node, tree.Listed) or count != size:
        found = "is no list" if count is None else f"lists {count}"
        comma = re.search(r"\b(\d+),(\d+)\b", context.source.quote(node.span))
        hint = f"list one {'row' if axes[1:] else 'value'} for each level"
        if comma and not axes[1:] and (count or 0) > size:
            hint = f"a decimal is written `{comma[1]}.{comma[2]}`"
        context.report(
            Code.WRONG_SHAPE, node, f"`{axes[0]}` has {size} levels, but this {found}", hint
        )
        return None
    rows = [listed_values(context, item, name, axes[1:]) for item in node.items]
    return None if None in rows else tuple(value for row in rows for value in row or ())


def _bound(context: Context, item: tree.Item, side: int) -> Expr:
    """A bound as a number, or as a helper that follows the parameters that it uses."""
    assert item.bounds is not None
    node, stem = item.bounds[side], f"{item.target.name}_{('low', 'high')[side]}"
    value = Resolver(context, Scope(stem)).number(node)
    if isinstance(value, Fraction):
        return value
    name = context.fresh_name(stem)
    context.model.quantities[name] = Quantity(name, "helper", (), node.span, value)
    return Ref(name)


def order_quantities(context: Context) -> None:
    """Put each quantity after those that it uses, and find when each can change."""
    model = context.model
    uses = {
        name: [ref.name for ref in references(*quantity.expressions)]
        for name, quantity in model.quantities.items()
    }
    model.quantities = {name: model.quantities[name] for name in in_order_of_use(context, uses)}
    model.varies = dict.fromkeys(model.compartments, Varies.WITH_STATE)
    for name, quantity in model.quantities.items():
        fixed = _VARIES_BY_KIND.get(quantity.kind)
        model.varies[name] = model.variation(*quantity.expressions) if fixed is None else fixed


def require_fixed(context: Context, span: Span, what: str, *exprs: Expr) -> None:
    model = context.model
    for part in walk(*exprs):
        if part == TIME or (isinstance(part, Ref) and model.variation(part)):
            name = part.name if isinstance(part, Ref) else "t"
            used = f"`{name}`" if name in context.declared or name == "t" else "a sum"
            if name in model.quantities and is_convolution(model.quantities[name].formula):
                used = "`conv`"
            message = f"{what} cannot use {used}, which changes in a run"
            hint = _ALTERNATIVES.get(what, "use numbers and parameters")
            context.source.report(Code.NOT_CONSTANT, span, message, hint)
            return


def _extremes(context: Context, quantity: Quantity) -> list[float]:
    if not isinstance(quantity.data, Values):
        return []
    values = quantity.data.values
    has_gaps = len(values) < context.model.size(quantity.axes)
    return [min(values, default=0.0), max(values, default=0.0), *[0.0] * has_gaps]


def default_values(model: Model) -> Callable[[Expr], float | None]:
    """Gives an expression's value at the defaults, if it needs only parameters with no index."""
    known: dict[Expr, float | None] = {}

    def value_of(expr: Expr) -> float | None:
        try:
            return approximate(expr, known.get)
        except ArithmeticError:
            return None

    for name, quantity in model.quantities.items():
        if not (
            quantity.variables or quantity.over or quantity.is_supplied or quantity.kind == "input"
        ):
            known[Ref(name)] = None if quantity.data else value_of(quantity.formula)
    return value_of


def check_parameters(context: Context) -> None:
    """Check the defaults that are known now. The module checks all values before each use."""
    model, value_of = context.model, default_values(context.model)
    for quantity in model.quantities.values():
        if quantity.kind == "param":
            require_fixed(context, quantity.span, "a parameter", *quantity.expressions)
    for name, quantity in model.quantities.items():
        if quantity.bounds is None:
            continue
        formulas = [model.quantities[b.name].formula for b in quantity.bounds if isinstance(b, Ref)]
        require_fixed(context, quantity.span, "a bound", *formulas)
        low, high = map(value_of, quantity.bounds)
        for value in _extremes(context, quantity) or map(
            value_of, quantity.table or (quantity.formula,)
        ):
            if None not in (low, value, high) and not low <= value <= high:  # type: ignore[operator]
                message = f"`{name}` is {value:g}, outside its bounds {low:g} and {high:g}"
                hint = "change the value, or the bounds"
                context.source.report(Code.OUT_OF_BOUNDS, quantity.span, message, hint)
                break
    for movement in model.movements:
        for value in map(value_of, movement.coefficients if movement.is_diffusion else ()):
            if value is not None and value < 0:
                message = f"the diffusion coefficient is negative ({value:g})"
                hint = "it spreads a compartment out, and is at least 0; `advect` moves one along"
                context.source.report(Code.BAD_MOVEMENT, movement.span, message, hint)
