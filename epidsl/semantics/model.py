"""The checked model: what later stages see of a file."""

from __future__ import annotations

import enum
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from epidsl.semantics.expr import (
    TIME,
    TRUE,
    Apply,
    Expr,
    Position,
    Ref,
    Variable,
    all_of,
    references,
    substitute,
    walk,
)
from epidsl.syntax.source import Span


class Varies(enum.IntEnum):
    """When a value can change."""

    NEVER = 0
    WITH_TIME = 1
    WITH_STATE = 2


@dataclass(frozen=True)
class Index:
    name: str
    levels: range | tuple[str, ...] | tuple[Fraction, ...]

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def is_text(self) -> bool:
        return isinstance(self.levels[0], str)

    def value_at(self, position: int) -> Fraction:
        """A level's value: its label where that is a number, else its position from 1."""
        return Fraction(position + 1 if self.is_text else self.levels[position])


@dataclass(frozen=True)
class Compartment:
    name: str
    axes: tuple[str, ...]
    description: str
    span: Span


@dataclass(frozen=True)
class Quantity:
    """A parameter, a let, or a `helper` that the compiler made, such as a sum.

    Its value at `variables` is `formula`, summed over `over` where `guard` holds; or else it has a
    `table` of values in C order.
    """

    name: str
    kind: Literal["param", "let", "helper"]
    variables: tuple[Variable, ...]
    span: Span
    formula: Expr = Fraction(0)
    over: tuple[Variable, ...] = ()
    guard: Expr = TRUE
    table: tuple[Expr, ...] | None = None
    bounds: tuple[Expr, Expr] | None = None
    description: str = ""

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(variable.index for variable in self.variables)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.table or (self.guard, self.formula)

    def at(self, ref: Ref) -> Expr:
        """The formula for one element."""
        return substitute(self.formula, dict(zip(self.variables, ref.subscripts, strict=True)))


@dataclass(frozen=True)
class Assignment:
    """A value for the elements of a compartment that `target` covers."""

    target: Ref
    value: Expr
    span: Span


@dataclass(frozen=True)
class Flow:
    """A flow, one compartment's migration, or one term of an equation.

    It runs for every value of `variables` where `guard` holds, and `guard` never changes in a run.
    A term has one source if it is subtracted, and else one target.
    """

    label: str | None
    variables: tuple[Variable, ...]
    guard: Expr
    rate: Expr
    sources: tuple[tuple[Ref, int], ...]
    targets: tuple[tuple[Ref, int], ...]
    role: str | None
    is_term: bool
    span: Span
    line: int
    text: str

    @property
    def changes(self) -> dict[Ref, int]:
        """The net change in each compartment for one unit of flow."""
        net: Counter[Ref] = Counter()
        for sign, side in ((-1, self.sources), (1, self.targets)):
            for ref, weight in side:
                net[ref] += sign * weight
        return {ref: weight for ref, weight in net.items() if weight}


@dataclass
class Model:
    name: str
    title: str = ""
    time: tuple[Fraction, Fraction, Fraction] | None = None
    constants: dict[str, int] = field(default_factory=dict)
    indices: dict[str, Index] = field(default_factory=dict)
    compartments: dict[str, Compartment] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    """Each comes after those that it uses."""
    varies: dict[str, Varies] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    infected: list[Ref] = field(default_factory=list)
    initial: list[Assignment] = field(default_factory=list)
    disease_free: list[Assignment] = field(default_factory=list)

    def axes_of(self, name: str) -> tuple[str, ...]:
        return (self.compartments.get(name) or self.quantities[name]).axes

    def size(self, axes: Iterable[str]) -> int:
        return math.prod(len(self.indices[axis]) for axis in axes)

    def variation(self, *exprs: Expr) -> Varies:
        most = Varies.NEVER
        for part in walk(*exprs):
            if isinstance(part, Ref):
                most = max(most, self.varies.get(part.name, Varies.NEVER))
            elif part == TIME:
                most = max(most, Varies.WITH_TIME)
        return most

    def needed_by(self, exprs: Sequence[Expr]) -> list[Quantity]:
        """The quantities that some expressions use, at any remove, in an order to compute them."""
        needed = {ref.name for ref in references(*exprs)}
        for quantity in reversed(self.quantities.values()):
            if quantity.name in needed:
                needed.update(ref.name for ref in references(*quantity.expressions))
        return [quantity for name, quantity in self.quantities.items() if name in needed]

    def in_range(self, *refs: Ref) -> Expr:
        """The condition under which shifted subscripts, such as `a + 1`, name a level."""
        conditions = []
        for variable, offset in (subscript for ref in refs for subscript in ref.subscripts):
            if variable and offset > 0:
                limit = Fraction(len(self.indices[variable.index]) - offset)
                conditions.append(Apply("<", (Position(variable), limit)))
            elif variable and offset < 0:
                conditions.append(Apply(">=", (Position(variable), Fraction(-offset))))
        return all_of(*conditions)

    def kept_in_range(self, expr: Expr) -> Expr:
        """The same expression, with 0 for an element whose shifted subscript names no level."""
        if isinstance(expr, Apply):
            return Apply(expr.operator, tuple(map(self.kept_in_range, expr.arguments)))
        exists = self.in_range(*references(expr))
        return expr if exists == TRUE else Apply("if", (exists, expr, Fraction(0)))
