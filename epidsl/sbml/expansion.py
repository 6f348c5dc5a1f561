"""Writes out a checked model's indices, so that each number has an SBML id of its own."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from epidsl.functions import FUNCTIONS
from epidsl.sbml.clock import Clock
from epidsl.sbml.formulas import (
    ZERO,
    Names,
    as_id,
    decimal,
    op,
    plus,
    time_comparison,
    times,
    worked_out,
)
from epidsl.semantics.expansion import Cell, IndexExpansion, Positions
from epidsl.semantics.expr import (
    FALSE,
    TIME,
    TRUE,
    Apply,
    Expr,
    Ref,
    all_of,
    any_of,
    factors_of,
    operands,
    references,
    walk,
)
from epidsl.semantics.model import Model, Quantity
from epidsl.tables.series import Series
from epidsl.tables.values import Values

_LARGEST = Fraction(10**308)
_DIVERGING = {"inv", *(name for name, function in FUNCTIONS.items() if function.diverges)}


@dataclass(frozen=True)
class Parameter:
    title: str
    value: Expr
    is_rule: bool = False
    """Whether the value holds at all times, and not just at the start."""


class Expansion(IndexExpansion[Expr]):
    """Its values are expressions whose names are SBML ids."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.parameters: dict[str, Parameter] = {}
        self._changing = set(model.set_by_events())
        self._unbounded: set[Expr] = set()
        self._known: dict[Cell, Expr] = {}
        declared = [*model.compartments, *model.quantities, *(f.label for f in model.flows)]
        self._unclaimed = {name for name in declared if name and name == as_id(name)} - {"time"}
        self.names = Names([*self._unclaimed, "time"])
        self.clock = Clock(model, Ref(self.names.fresh("last_switch")))
        self.species = {
            (name, cell): self.new_id(name, self.levels(name, cell))
            for name in model.compartments
            for cell in self.cells(name)
        }
        for name, quantity in model.quantities.items():
            if quantity.kind in ("param", "input", "let"):
                for cell in self.cells(name):
                    self.element((name, cell))
        for name in model.compartments:
            if model.visible_axes(name) != model.axes_of(name):
                self._add_totals(name)

    def new_id(self, name: str, levels: Sequence[str] = ()) -> str:
        if not levels and name in self._unclaimed:
            self._unclaimed.remove(name)
            return name
        return self.names.fresh(as_id("_".join([name, *levels])))

    def new_parameter(self, name: str, title: str, value: Expr) -> Ref:
        ref = Ref(self.names.fresh(name))
        self.parameters[ref.name] = Parameter(title, value)
        return ref

    def level(self, axis: str, position: int) -> str:
        index = self.model.indices[axis]
        level = index.levels[position]
        shown = f"{float(level):.15g}" if isinstance(level, Fraction) else str(level)
        return f"stage {shown}" if index.is_stage else shown

    def levels(self, name: str, cell: tuple[int, ...]) -> list[str]:
        return list(map(self.level, self.model.axes_of(name), cell))

    def title(self, name: str, cell: tuple[int, ...]) -> str:
        description = (self.model.compartments.get(name) or self.model.quantities[name]).description
        if not cell and name == as_id(name):
            return description or name
        label = f"{name}[{', '.join(self.levels(name, cell))}]" if cell else name
        return f"{label}: {description}" if description else label

    def stages_of(self, cell: Cell) -> list[Ref]:
        name, levels = cell
        stages = self.cells_along(self.model.axes_of(name)[len(levels) :])
        return [Ref(self.species[name, levels + stage]) for stage in stages]

    def value(self, expr: Expr, positions: Positions) -> Expr:
        if isinstance(expr, Apply) and not expr.arguments:
            return self.clock.now if expr == TIME else expr
        if (found := time_comparison(expr)) and not self.model.variation(found[1]):
            sign, time = found
            if sign != "==":
                return self.clock.compared(sign, self.value(time, positions), self._follows(time))
        if operands(expr, "*"):  # a zero wins over all the factors, however they are bracketed
            expr = op("*", *factors_of(expr))
        return super().value(expr, positions)

    def _number(self, number: Fraction) -> Expr:
        return number

    def _applied(self, operator: str, parts: list[Expr]) -> Expr:
        match operator:
            case "and":
                return all_of(*parts)
            case "or":
                return any_of(*parts)
            case "if":
                return op("if", *parts)
            case "*":
                return self._product(parts)
        result = plus(*parts) if operator == "+" else op(operator, *parts)
        is_plain = isinstance(result, Apply) and not any(
            isinstance(part, Ref) or (isinstance(part, Apply) and part not in (TRUE, FALSE))
            for part in result.arguments
        )
        return worked_out(result) if is_plain else result

    def where(self, guard: Expr, expr: Expr, positions: Positions) -> Expr:
        return self.value(op("if", guard, expr, ZERO), positions)

    def element(self, cell: Cell) -> Expr:
        if cell in self.species:
            return Ref(self.species[cell])
        if cell not in self._known:
            quantity = self.model.quantities[cell[0]]
            value = self._formula(quantity, cell[1])
            is_absent = quantity.is_sparse and value == 0
            if is_absent or (quantity.kind == "helper" and isinstance(value, Fraction | Ref)):
                self._known[cell] = value
                return value
            id_ = self.new_id(cell[0], self.levels(*cell))
            is_rule = quantity.kind != "param" or self._follows(*quantity.expressions)
            self.parameters[id_] = Parameter(self.title(*cell), value, is_rule)
            self._known[cell] = Ref(id_)
            if quantity.kind in ("let", "helper") and self._may_be_infinite(value):
                self._unbounded.add(Ref(id_))
        return self._known[cell]

    def _follows(self, *exprs: Expr) -> bool:
        """Whether an event can change them, through a parameter."""
        return any(ref.name in self._changing for ref in references(*exprs))

    def _formula(self, quantity: Quantity, cell: tuple[int, ...]) -> Expr:
        place = self._place(quantity, cell)
        if isinstance(quantity.data, Values):
            return decimal(self._tables[quantity.name].get(place, 0.0))
        if isinstance(quantity.data, Series):
            values = quantity.data.values[place :: self.model.size(quantity.axes)]
            return self.clock.series(quantity.data.times, values, quantity.is_linear)
        if quantity.table:
            return self.value(quantity.table[place], {})
        return plus(*self._terms(quantity, cell))

    @functools.cached_property
    def _tables(self) -> dict[str, dict[int, float]]:
        quantities = self.model.quantities.values()
        return {q.name: q.data.not_zero() for q in quantities if isinstance(q.data, Values)}

    def _add_totals(self, name: str) -> None:
        for cell in self.cells_along(self.model.visible_axes(name)):
            total = Parameter(self.title(name, cell), plus(*self.stages_of((name, cell))), True)
            self.parameters[self.new_id(name, self.levels(name, cell))] = total

    def _product(self, factors: list[Expr]) -> Expr:
        """A zero factor wins over a division by zero, where SBML would give NaN."""
        product = times(*factors)
        risky = list(filter(self._may_be_infinite, factors))
        others = [f for f in factors if not (isinstance(f, Fraction) or operands(f, "inv"))]
        if product == 0 or not risky or not others or sum(f != 1 for f in factors) < 2:
            return product
        is_finite = all_of(*map(self._is_finite, risky))
        has_no_zero = all_of(*(op("!=", factor, ZERO) for factor in others))
        return op("if", any_of(is_finite, has_no_zero), product, ZERO)

    def _is_finite(self, factor: Expr) -> Expr:
        if (divisor := operands(factor, "inv")) and not self._may_be_infinite(*divisor):
            return op("!=", *divisor, ZERO)
        return op("<", op("abs", factor), _LARGEST)

    def _may_be_infinite(self, expr: Expr) -> bool:
        for part in walk(expr):
            match part:
                case Ref() if part in self._unbounded:
                    return True
                case Apply(operator) if operator in _DIVERGING:
                    return True
                case Apply("^", (_, power)) if not (isinstance(power, Fraction) and power >= 0):
                    return True
        return False
