"""`at` and `when`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from epidsl.codes import Code
from epidsl.functions import STEPS
from epidsl.semantics.context import Context, Scope
from epidsl.semantics.expr import (
    TIME,
    Apply,
    Expr,
    Ref,
    is_condition,
    variables_in,
    walk,
)
from epidsl.semantics.expressions import Resolver
from epidsl.semantics.model import Assignment, Event, Model, Varies
from epidsl.semantics.quantities import require_fixed
from epidsl.semantics.subscripts import bind_subscripts
from epidsl.semantics.targets import assign, resolve_target
from epidsl.syntax import tree


def find_events(context: Context, statements: Sequence[tree.Statement]) -> list[Event]:
    return [_event(context, node) for node in statements if isinstance(node, tree.Event)]


def _event(context: Context, node: tree.Event) -> Event:
    """The trigger may use any variable that a target binds, and then acts level by level."""
    used = {
        part.name
        for side in (node.trigger, node.period)
        if side
        for part in tree.walk(side)
        if isinstance(part, tree.Name)
    }
    shared, assignments = Scope("event"), list[Assignment]()
    earlier: dict[str, list[tuple[Ref, tree.Item]]] = {}
    scopes = []
    for item in node.items:
        scope = shared.nested()
        scopes.append((scope, _target(context, scope, item.target)))
        shared.variables.update({n: v for n, v in scope.variables.items() if n in used})
    for item, (scope, target) in zip(node.items, scopes, strict=True):
        scope.variables.update(shared.variables)
        assignments += _assignments(context, scope, target, item, earlier)

    resolver = Resolver(context, shared)
    trigger = resolver.number(node.trigger) if node.is_timed else resolver.condition(node.trigger)
    period = resolver.number(node.period) if node.period else Fraction(0)
    if node.period and isinstance(period, Fraction) and period <= 0:
        hint = "leave out `every` for an event that happens once"
        context.report(
            Code.BAD_EVENT, node.period, "the time between events must be positive", hint
        )
    line, text = context.source.line_of(node.span), context.source.quote(node.span)
    variables = variables_in(trigger, period)
    return Event(
        node.is_timed, trigger, period, variables, tuple(assignments), node.trigger.span, line, text
    )


def _assignments(
    context: Context,
    scope: Scope,
    target: Ref | None,
    item: tree.Item,
    earlier: dict[str, list[tuple[Ref, tree.Item]]],
) -> list[Assignment]:
    """The terms that are marked `new(...)` are those who arrive in a compartment."""
    value = item.value
    assert value is not None
    is_sum = isinstance(value, tree.Operation) and value.operator == "+"
    terms = value.operands if isinstance(value, tree.Operation) and is_sum else (value,)
    marked = [inner for term in terms if (inner := _marked(term))]
    if not marked or context.kind_of(item.target.name) != "compartment":
        return assign(context, scope, target, item, earlier)
    whole = tree.Operation(value.span, "+", tuple(_marked(term) or term for term in terms))
    arrivals = Resolver(context, scope).number(tree.Operation(value.span, "+", tuple(marked)))
    found = assign(context, scope, target, replace(item, value=whole), earlier)
    return [replace(assignment, arrivals=arrivals) for assignment in found]


def _marked(term: tree.Expression) -> tree.Expression | None:
    match term:
        case tree.Call(function=tree.Name(name="new"), arguments=(inner,)):
            return inner
    return None


def _target(context: Context, scope: Scope, name: tree.Name) -> Ref | None:
    kind = context.kind_of(name.name)
    if kind not in (None, "param", "compartment"):
        message = f"an event sets compartments and parameters, and `{name.name}` is neither"
        context.report(Code.BAD_EVENT, name, message, "set a parameter that it depends on")
        bind_subscripts(context, scope, name)
        return None
    if (quantity := context.model.quantities.get(name.name)) and quantity.is_sparse:
        message = f"an event cannot set the sparse table `{name.name}`"
        context.report(Code.BAD_EVENT, name, message, "multiply it by a parameter, and set that")
    return resolve_target(context, scope, name, kind or "compartment")


def check_triggers(context: Context) -> None:
    for event in context.model.events:
        if event.is_timed:
            require_fixed(context, event.span, "an event's time", event.trigger, event.period)
        elif context.source.error_count == 0 and equalities(context.model, event.trigger):
            message = "a value that changes smoothly is equal to another for only an instant"
            hint = "compare with `>=` or `<=`, or use `at` for a time"
            context.source.report(Code.BAD_EVENT, event.span, message, hint)


def equalities(model: Model, *exprs: Expr) -> list[Expr]:
    """The tests with `==` behind some expressions, of values that change smoothly."""
    formulas = [*exprs, *(quantity.formula for quantity in model.needed_by(exprs))]
    return [
        part
        for part in walk(*formulas)
        if isinstance(part, Apply) and part.operator == "=="
        if any(_glides(model, side) for side in part.arguments)
    ]


def _glides(model: Model, expr: Expr) -> bool:
    """Whether a value can change other than by jumps."""
    if isinstance(expr, Ref):
        quantity = model.quantities.get(expr.name)
        if quantity is None:
            changed = [ref for flow in model.flows for ref in flow.changes]
            changed += [movement.target for movement in model.movements]
            return any(ref.name == expr.name for ref in changed)
        if quantity.kind == "input":
            return quantity.is_linear
        return model.varies[expr.name] > Varies.NEVER and _glides(model, quantity.formula)
    if not isinstance(expr, Apply) or is_condition(expr) or expr.operator in STEPS:
        return False
    return expr == TIME or any(_glides(model, argument) for argument in expr.arguments)
