"""Statements that name parts of the state: `infected`, `init` and `disease_free`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

from epidsl.codes import Code
from epidsl.semantics.arithmetic import fold
from epidsl.semantics.context import Context, Scope
from epidsl.semantics.expr import (
    INVALID,
    Expr,
    Ref,
    Subscript,
    Variable,
    all_of,
    any_of,
    element,
    position_of,
)
from epidsl.semantics.expressions import Resolver
from epidsl.semantics.model import Assignment, Model
from epidsl.semantics.names import items_of
from epidsl.semantics.quantities import listed_values
from epidsl.semantics.subscripts import bind_subscripts
from epidsl.syntax import tree


def resolve_target(
    context: Context, scope: Scope, name: tree.Name, kind: str = "compartment"
) -> Ref | None:
    """Bind a target's variables. A bare indexed name means all of its levels."""
    if not context.expect(name, kind):
        bind_subscripts(context, scope, replace(name, name=""))
        return None
    axes = context.axes[name.name]
    if not name.subscripts:
        for axis in axes:
            if axes.count(axis) == 1:
                scope.variables.setdefault(axis, Variable(axis, axis))
        own = (scope.variables[axis] if axes.count(axis) == 1 else None for axis in axes)
        return element(
            name.name, tuple(v or Variable(a, a) for v, a in zip(own, axes, strict=True))
        )
    bind_subscripts(context, scope, name)
    return Resolver(context, scope).reference(name)


def find_infected(context: Context, statements: Sequence[tree.Statement]) -> list[Ref]:
    found = [
        resolve_target(context, Scope(), item.target) for item in items_of(statements, "infected")
    ]
    return [ref for ref in found if ref]


def find_assignments(
    context: Context, statements: Sequence[tree.Statement], keyword: str
) -> list[Assignment]:
    assignments: list[Assignment] = []
    earlier: dict[str, list[tuple[Ref, tree.Item]]] = {}
    for item in items_of(statements, keyword):
        scope = Scope(f"{item.target.name}_{keyword}")
        assignments += assign(
            context, scope, resolve_target(context, scope, item.target), item, earlier
        )
    return assignments


def assign(
    context: Context,
    scope: Scope,
    target: Ref | None,
    item: tree.Item,
    earlier: dict[str, list[tuple[Ref, tree.Item]]],
) -> list[Assignment]:
    """An item's assignments. It is checked against the `earlier` ones, and joins them."""
    assert item.value is not None
    is_listed = isinstance(item.value, tree.Listed)
    value = INVALID if is_listed else Resolver(context, scope).number(item.value)
    if target is None:
        return []
    for other, first in earlier.setdefault(target.name, []):
        if overlap(other, target) and not (_covers(other, target) and not _covers(target, other)):
            line = context.source.line_of(first.span)
            message = f"this overlaps `{context.source.quote(first.target.span)}` on line {line}"
            hint = "only a later, narrower target may override an earlier one"
            context.report(Code.OVERLAP, item.target, message, hint)
            break
    earlier[target.name].append((target, item))
    return _listed(context, target, item) if is_listed else [Assignment(target, value, item.span)]


def _listed(context: Context, target: Ref, item: tree.Item) -> list[Assignment]:
    assert item.value is not None
    free = list(dict.fromkeys(variable for variable, _ in target.subscripts if variable))
    values = listed_values(context, item.value, target.name, tuple(v.index for v in free))
    if values is None:
        return []
    cells = itertools.product(*(range(len(context.model.indices[v.index])) for v in free))
    assignments = []
    for cell, value in zip(cells, values, strict=True):
        subscripts = tuple(
            Subscript(None, cell[free.index(variable)] if variable else offset)
            for variable, offset in target.subscripts
        )
        assignments.append(Assignment(Ref(target.name, subscripts), value, item.span))
    return assignments


def _covers(wide: Ref, narrow: Ref) -> bool:
    """Whether every element of `narrow` is one of `wide`."""
    taken: dict[Variable, Subscript] = {}
    return all(
        (taken.setdefault(own.variable, other) if own.variable else own) == other
        for own, other in zip(wide.subscripts, narrow.subscripts, strict=True)
    )


def overlap(first: Ref, second: Ref) -> bool:
    """Whether two targets of one compartment share an element."""
    groups: list[set[Subscript]] = []
    for pair in zip(first.subscripts, second.subscripts, strict=True):
        joined = set(pair).union(*(group for group in groups if not group.isdisjoint(pair)))
        groups = [group for group in groups if group.isdisjoint(pair)] + [joined]
    return all(sum(part.variable is None for part in group) <= 1 for group in groups)


def with_infected(model: Model, patterns: Sequence[Sequence[str | int]]) -> Model:
    """Replace the declaration. A pattern is a name, then for each axis a position or else all."""
    model.infected = []
    for name, *places in patterns:
        subscripts = (
            Subscript(None, place) if isinstance(place, int) else Subscript(Variable(axis, axis))
            for place, axis in zip(places, model.axes_of(str(name)), strict=True)
        )
        model.infected.append(Ref(str(name), tuple(subscripts)))
    return model


def infected_where(model: Model, ref: Ref) -> Expr:
    """The condition on its subscripts under which an element is infected."""
    return any_of(
        *(_matches(pattern, ref) for pattern in model.infected if pattern.name == ref.name)
    )


def _matches(pattern: Ref, ref: Ref) -> Expr:
    conditions, first = [], dict[Variable, Subscript]()
    for wanted, given in zip(pattern.subscripts, ref.subscripts, strict=True):
        if wanted.variable:
            wanted = first.setdefault(wanted.variable, given)
        if wanted != given:
            conditions.append(fold("==", (position_of(given), position_of(wanted))))
    return all_of(*conditions)
