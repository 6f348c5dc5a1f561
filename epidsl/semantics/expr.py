"""Checked expressions: every name is known, and every subscript is a position."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, TypeAlias


@dataclass(frozen=True, eq=False)
class Variable:
    """An index variable. Each binding is a new one, whatever its name."""

    name: str
    index: str
    order: int = field(default_factory=itertools.count().__next__)
    """Orders variables as they were bound, which is how their arrays are laid out."""


class Subscript(NamedTuple):
    """The variable's position plus the offset, or the offset alone. Positions count from 0."""

    variable: Variable | None
    offset: int = 0


@dataclass(frozen=True)
class Ref:
    """One element of a compartment, parameter or let."""

    name: str
    subscripts: tuple[Subscript, ...] = ()


@dataclass(frozen=True)
class Position:
    variable: Variable


@dataclass(frozen=True)
class Apply:
    """An operator of the syntax tree, or a function, applied to arguments."""

    operator: str
    arguments: tuple[Expr, ...] = ()


Expr: TypeAlias = Fraction | Ref | Position | Apply

TIME, PI = Apply("t"), Apply("pi")
TRUE, FALSE = Apply("true"), Apply("false")
OFFSETS = (Apply("first offset"), Apply("second offset"))
"""A kernel's variables."""
INVALID = Apply("invalid")
"""Stands for an expression whose error has been reported."""

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def is_condition(expr: Expr) -> bool:
    logic = ("and", "or", "not", "true", "false")
    return isinstance(expr, Apply) and expr.operator in (*COMPARISONS, *logic)


def is_convolution(expr: Expr) -> bool:
    """Its arguments are the kernel, what is spread, and in the uniform model the moment."""
    return isinstance(expr, Apply) and expr.operator == "conv"


def all_of(*conditions: Expr) -> Expr:
    parts = tuple(dict.fromkeys(part for whole in conditions for part in conjuncts(whole)))
    if FALSE in parts:
        return FALSE
    return Apply("and", parts) if len(parts) > 1 else parts[0] if parts else TRUE


def any_of(*conditions: Expr) -> Expr:
    parts = tuple(dict.fromkeys(part for part in conditions if part != FALSE))
    if TRUE in parts:
        return TRUE
    return Apply("or", parts) if len(parts) > 1 else parts[0] if parts else FALSE


def negated(condition: Expr) -> Expr:
    return (
        FALSE if condition == TRUE else TRUE if condition == FALSE else Apply("not", (condition,))
    )


def indicator(condition: Expr) -> Expr:
    """A condition as a factor: 1 where it holds, and else 0."""
    return Apply("if", (condition, Fraction(1), Fraction(0)))


def conjuncts(condition: Expr) -> list[Expr]:
    if isinstance(condition, Apply) and condition.operator == "and":
        return [part for argument in condition.arguments for part in conjuncts(argument)]
    return [] if condition == TRUE else [condition]


def position_of(subscript: Subscript) -> Expr:
    variable, offset = subscript
    if variable is None:
        return Fraction(offset)
    return Apply("+", (Position(variable), Fraction(offset))) if offset else Position(variable)


def element(name: str, variables: tuple[Variable, ...]) -> Ref:
    return Ref(name, tuple(Subscript(variable) for variable in variables))


def walk(*exprs: Expr) -> Iterator[Expr]:
    """Expressions and all their parts, in reading order."""
    pending = list(reversed(exprs))
    while pending:
        yield (expr := pending.pop())
        if isinstance(expr, Apply):
            pending.extend(reversed(expr.arguments))


def references(*exprs: Expr) -> list[Ref]:
    return list(dict.fromkeys(part for part in walk(*exprs) if isinstance(part, Ref)))


def variables_in(*exprs: Expr) -> tuple[Variable, ...]:
    found: list[Variable] = []
    for part in walk(*exprs):
        if isinstance(part, Position):
            found.append(part.variable)
        elif isinstance(part, Ref):
            found += [variable for variable, _ in part.subscripts if variable]
    return tuple(dict.fromkeys(found))


def map_leaves(expr: Expr, change: Callable[[Ref | Position], Expr]) -> Expr:
    if isinstance(expr, Apply):
        return Apply(expr.operator, tuple(map_leaves(part, change) for part in expr.arguments))
    return expr if isinstance(expr, Fraction) else change(expr)


def substitute(expr: Expr, values: Mapping[Variable, Subscript]) -> Expr:
    """Replace index variables."""

    def moved(subscript: Subscript) -> Subscript:
        if subscript.variable is None or subscript.variable not in values:
            return subscript
        variable, offset = values[subscript.variable]
        return Subscript(variable, offset + subscript.offset)

    def change(leaf: Ref | Position) -> Expr:
        if isinstance(leaf, Position):
            return position_of(moved(Subscript(leaf.variable)))
        return Ref(leaf.name, tuple(map(moved, leaf.subscripts)))

    return map_leaves(expr, change)


def shape_of(expr: Expr, variables: tuple[Variable, ...]) -> tuple[tuple[str, ...], Expr]:
    """A key that is equal for expressions that differ only in the names of these variables."""
    far_apart = {v: Subscript(None, 10**15 * (k + 1)) for k, v in enumerate(variables)}
    return tuple(variable.index for variable in variables), substitute(expr, far_apart)


def operands(expr: Expr, operator: str) -> tuple[Expr, ...]:
    """Empty unless the expression applies this operator."""
    return expr.arguments if isinstance(expr, Apply) and expr.operator == operator else ()


def factors_of(expr: Expr) -> list[Expr]:
    if isinstance(expr, Apply) and expr.operator == "*":
        return [factor for argument in expr.arguments for factor in factors_of(argument)]
    return [expr]


def product_of(factors: Sequence[Expr]) -> Expr:
    return factors[0] if len(factors) == 1 else Apply("*", tuple(factors))
