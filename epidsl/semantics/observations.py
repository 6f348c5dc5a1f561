"""`observe`. Each argument of a distribution becomes a helper, which only a fit computes."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from fractions import Fraction

from epidsl.codes import Code
from epidsl.errors import clip, nearest
from epidsl.semantics.axes import variable_uses
from epidsl.semantics.context import KINDS, Context, Scope
from epidsl.semantics.expr import INVALID, Expr, Ref, Variable
from epidsl.semantics.expressions import Resolver
from epidsl.semantics.model import Observation, Quantity
from epidsl.semantics.names import fixed_number
from epidsl.semantics.subscripts import bind, bind_explicitly, is_variable
from epidsl.syntax import tree

DISTRIBUTIONS = {
    "poisson": ("mean",),
    "negbin": ("mean", "size"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "binomial": ("n", "p"),
}
_FORMS = {name: f"{name}({', '.join(arguments)})" for name, arguments in DISTRIBUTIONS.items()}


def find_observations(context: Context, statements: Sequence[tree.Statement]) -> list[Observation]:
    observations, first_of = [], dict[str, tree.Observation]()
    for node in (node for node in statements if isinstance(node, tree.Observation)):
        first = first_of.setdefault(node.column.heading, node)
        if first is not node:
            message = f"`{clip(node.column.heading)}` is observed twice"
            hint = f"the first is on line {context.source.line_of(first.span)}"
            context.report(Code.DUPLICATE, node.column, message, hint)
        elif context.model.space:
            message = "a model with space cannot be observed, since its compartments are densities"
            hint = "to fit counts from places, make the places an index"
            context.report(Code.BAD_OBSERVATION, node.column, message, hint)
        elif call := _distribution(context, node.distribution):
            observations.append(_observation(context, node, call))
    return observations


def _distribution(context: Context, node: tree.Expression) -> tree.Call | None:
    name = node.function.name if isinstance(node, tree.Call) else ""
    if not isinstance(node, tree.Call) or name not in DISTRIBUTIONS:
        near = nearest(name, DISTRIBUTIONS)
        hint = f"did you mean `{_FORMS[near]}`?" if near else f"use {', '.join(_FORMS.values())}"
        context.report(Code.BAD_OBSERVATION, node, "this is not a distribution", hint)
        return None
    wanted, count = len(DISTRIBUTIONS[name]), len(node.arguments)
    if count != wanted:
        message = f"`{name}` takes {wanted} argument{'s' * (wanted > 1)}, not {count}"
        context.report(Code.BAD_OBSERVATION, node, message, f"write `{_FORMS[name]}`")
        return None
    return node


def _observation(context: Context, node: tree.Observation, call: tree.Call) -> Observation:
    heading, distribution = node.column.heading, call.function.name
    stem = heading if heading.isidentifier() else "column"
    scope = Scope(stem, incidence=functools.partial(_incidence, context))
    bound = [_bind(context, scope, part, call) for part in node.column.subscripts]
    variables, names = tuple(filter(None, bound)), []
    for role, argument in zip(DISTRIBUTIONS[distribution], call.arguments, strict=True):
        formula = Resolver(context, scope).number(argument)
        names.append(name := context.fresh_name(f"{stem}_{role}"))
        context.model.quantities[name] = Quantity(name, "helper", variables, argument.span, formula)
    line, text = context.source.line_of(node.span), context.source.quote(node.span)
    return Observation(heading, distribution, tuple(names), line, text)


def _bind(
    context: Context, scope: Scope, subscript: tree.Expression, call: tree.Call
) -> Variable | None:
    name = subscript.variable if isinstance(subscript, tree.Binding) else subscript
    if not isinstance(name, tree.Name) or not is_variable(context, name):
        message = "an observed column takes an index variable in each position"
        hint = 'for one level, name its column: `observe "North" ~ poisson(I["North"])`'
        context.report(Code.BAD_OBSERVATION, name, message, hint)
        return None
    if name.name in scope.variables:
        message = f"`{name.name}` stands for two axes"
        context.report(Code.BAD_VARIABLE, name, message, "give each its own variable")
        return None
    if isinstance(subscript, tree.Binding):
        return bind_explicitly(context, scope, subscript)
    index = name.name if name.name in context.model.indices else _index_of(context, name, call)
    if index is None:
        message = f"nothing says which index `{name.name}` ranges over"
        hint = f"use it as a subscript, or write `{name.name} in` and the index's name"
        context.report(Code.UNBOUND_VARIABLE, name, message, hint)
    return bind(context, scope, name, index)


def _index_of(context: Context, name: tree.Name, call: tree.Call) -> str | None:
    for variable, user, position in variable_uses(context, call, {}, {}):
        axes = context.axes.get(user) or _axes_of_label(context, user) or ()
        if variable == name.name and position < len(axes):
            return axes[position]
    return None


def _axes_of_label(context: Context, label: str) -> tuple[str, ...] | None:
    """The indices that all its flows have, as in a run's `incidence`. None if it has no flow."""
    each = [flow.variables for flow in context.model.flows if flow.label == label]
    return context.model.shared_axes(each) if each else None


def _incidence(context: Context, scope: Scope, node: tree.Call) -> Expr:
    label, *rest = node.arguments or (node,)
    if not isinstance(label, tree.Name) or len(rest) > 1:
        message = "`incidence` takes a flow's label, and perhaps the length of a window"
        hint = "write `incidence(onset)` or `incidence(onset, 7)`, with any factor outside"
        context.report(Code.BAD_INCIDENCE, node, message, hint)
        return INVALID
    window = _window(context, rest[0]) if rest else None
    axes = _axes_of_label(context, label.name) if _is_label(context, label) else None
    ref = None if axes is None else Resolver(context, scope).reference(label, axes)
    if ref is None or axes is None or (rest and window is None):
        return INVALID
    model = context.model
    if (label.name, window) not in model.incidences:
        name = model.incidences[label.name, window] = context.fresh_name(f"{label.name}_incidence")
        variables = tuple(Variable(axis, axis) for axis in axes)
        model.quantities[name] = Quantity(name, "incidence", variables, node.span)
    return Ref(model.incidences[label.name, window], ref.subscripts)


def _is_label(context: Context, name: tree.Name) -> bool:
    kind = context.kind_of(name.name)
    hint = f"a label goes before its flow: `{'onset' if kind else name.name}: E -> I @ ...`"
    if kind is None:
        labels = [other for other in context.declared if context.kind_of(other) == "label"]
        context.report_unknown(name, "label", "" if nearest(name.name, labels) else hint)
    elif kind != "label":
        message = f"`{name.name}` is {KINDS[kind]}, not {KINDS['label']}"
        context.report(Code.BAD_INCIDENCE, name, message, hint)
    return kind == "label"


def _window(context: Context, node: tree.Expression) -> Fraction | None:
    length = fixed_number(context, node, "a window")
    if length is not None and length <= 0:
        hint = "leave it out for the reporting interval"
        context.report(Code.BAD_INCIDENCE, node, "a window's length must be positive", hint)
        return None
    return length
