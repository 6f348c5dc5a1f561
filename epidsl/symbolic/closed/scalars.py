"""A checked model with its indices expanded, in sympy's own functions."""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property

import sympy

from epidsl.functions import FUNCTIONS
from epidsl.runtime import primitives
from epidsl.semantics.expansion import Cell, IndexExpansion, Positions
from epidsl.semantics.expr import OFFSETS, TIME, Expr, variables_in
from epidsl.semantics.model import Assignment, Flow, Model, Quantity
from epidsl.semantics.sizes import work
from epidsl.symbolic.closed import integrals
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.functions import in_sympy
from epidsl.tables.series import Series
from epidsl.tables.values import Values

MAX_STATES = 200
_MAX_WORK = 20_000
"""Turns of the model's loops. Each becomes a term in sympy."""
_LARGEST = 1e308  # about that of floats
_FAINT = 1e-16
"""As a share of the largest initial value: a smaller term is below its round-off."""
_INTEGRAL_RTOL, _INTEGRAL_ATOL = 1e-7, 1e-14
"""How near sympy's integral of a dispersal kernel must be to the numerical one, or to 0."""

_FUNCTIONS = {
    **{name: in_sympy(function) for name, function in FUNCTIONS.items()},
    "+": sympy.Add, "neg": lambda x: -x, "inv": lambda x: 1 / x, "^": sympy.Pow,
    "<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne,
    "not": sympy.Not, "pi": lambda: sympy.pi,
    "true": lambda: sympy.true, "false": lambda: sympy.false,
    "conv": lambda mass, spread, _: sympy.S.Zero if 0 in (mass, spread) else mass * spread,
}  # fmt: skip


def exact(number: float) -> sympy.Rational:
    """The fraction that a float stands for: 1/7 for 0.14285714285714285, and 1/10 for 0.1."""
    if isinstance(number, sympy.Rational):
        return number
    short = Fraction(number).limit_denominator(10**6)
    return sympy.Rational(short if float(short) == number else Fraction(repr(float(number))))


class Scalars(IndexExpansion[sympy.Expr]):
    """`given` has numbers for parameters, by name and in C order, in place of their defaults.

    A parameter is a symbol, unless `numeric` asks for values or `followed` for the formulas of
    those that have one. The states in `empty` are 0, by the rule for zero factors.

    In space, `given` also has the place where the model is frozen, and each kernel's integral.
    """

    def __init__(
        self,
        model: Model,
        *,
        numeric: bool = False,
        followed: bool = False,
        given: Mapping[str, Sequence[float]] | None = None,
        empty: frozenset[sympy.Symbol] = frozenset(),
    ) -> None:
        size = sum(model.size(compartment.axes) for compartment in model.compartments.values())
        if size > MAX_STATES or work(model) > _MAX_WORK:
            raise NoClosedForm(f"the model is too large to write out ({size:,} states)")
        self.model, self._given, self._empty = model, given or {}, empty
        self._numeric, self._followed = numeric, followed or numeric
        self.start = sympy.Rational(model.time[0] if model.time else 0)
        self.time = self.start if numeric else sympy.Symbol("t", real=True)
        self.totals: dict[sympy.Symbol, sympy.Expr] | None = None
        """If a dict, each let that adds up states becomes a symbol, which this defines."""
        self.parameters: dict[sympy.Symbol, Cell] = {}
        """Each symbol that has been made for a parameter or an input."""
        self.coordinates: dict[sympy.Symbol, sympy.Expr] = {}
        """Each symbol that has been made for an axis of space, with the value it is frozen at."""
        self.states = {
            (name, cell): sympy.Symbol(self.label(name, cell), real=True)
            for name in model.compartments
            for cell in self.cells(name)
        }
        self._known: dict[Cell, sympy.Expr] = {
            cell: sympy.S.Zero if symbol in empty else symbol
            for cell, symbol in self.states.items()
        }

    @cached_property
    def at_defaults(self) -> Scalars:
        return self if self._numeric else Scalars(self.model, numeric=True, given=self._given)

    def emptied(self, states: frozenset[sympy.Symbol]) -> Scalars:
        return self.alike(Scalars, states)

    def alike(self, kind: type[Scalars], empty: frozenset[sympy.Symbol] = frozenset()) -> Scalars:
        """A fresh reading that shares these symbols."""
        other = kind(
            self.model,
            numeric=self._numeric,
            followed=self._followed,
            given=self._given,
            empty=empty,
        )
        other.parameters, other.at_defaults = self.parameters, self.at_defaults
        other.coordinates = self.coordinates
        return other

    def number(self, expr: sympy.Expr) -> complex:
        """A value at the default parameters and the first time; NaN if there is none."""
        values = self.coordinates | {
            s: self.at_defaults.element(self.parameters[s])
            for s in expr.free_symbols & self.parameters.keys()
        }
        try:
            return complex(
                expr.xreplace(values | {self.time: self.start} if not self._numeric else {}).evalf(
                    30
                )
            )
        except (TypeError, ValueError):
            return complex("nan")

    def label(self, name: str, cell: tuple[int, ...]) -> str:
        indices = [self.model.indices[axis] for axis in self.model.axes_of(name)]
        levels = [index.levels[k] for index, k in zip(indices, cell, strict=True)]
        shown = [
            f"stage {level}" if index.is_stage
            else float(level) if isinstance(level, Fraction) and level.denominator > 1 else level
            for index, level in zip(indices, levels, strict=True)
        ]  # fmt: skip
        return f"{name}[{', '.join(map(str, shown))}]" if cell else name

    def rates(self, flow: Flow) -> Iterator[tuple[Positions, sympy.Expr]]:
        """Each instance of a flow that can run, with its rate."""
        for positions in self.instances(flow.variables):
            guard = self.value(flow.guard, positions)
            if guard is not sympy.false and (rate := self.value(flow.rate, positions)) != 0:
                yield positions, _guarded(guard, rate)

    @cached_property
    def equations(self) -> dict[sympy.Symbol, sympy.Expr]:
        terms: dict[sympy.Symbol, list[sympy.Expr]] = {
            symbol: [] for symbol in self.states.values()
        }
        for flow in self.model.flows:
            for positions, rate in self.rates(flow):
                for ref, weight in flow.changes.items():
                    terms[self.states[self.cell_of(ref, positions)]].append(weight * rate)
        return {symbol: sympy.Add(*parts) for symbol, parts in terms.items()}

    @cached_property
    def tallies(self) -> frozenset[sympy.Symbol]:
        """The states that no rate reads, unless it is the rate of another such."""
        acting = dict(self.equations)
        while idle := acting.keys() - set().union(*(e.free_symbols for e in acting.values())):
            acting = {symbol: expr for symbol, expr in acting.items() if symbol not in idle}
        return frozenset(self.equations.keys() - acting.keys())

    @cached_property
    def infected(self) -> list[sympy.Symbol]:
        cells = {
            self.cell_of(ref, positions)
            for ref in self.model.infected
            for positions in self.instances(variables_in(ref))
        }
        return [symbol for cell, symbol in self.states.items() if cell in cells]

    def state(self, assignments: Sequence[Assignment]) -> dict[sympy.Symbol, sympy.Expr]:
        values = dict.fromkeys(self.states.values(), sympy.S.Zero)
        values |= {self.states[cell]: value for cell, value in self.assigned(assignments).items()}
        return self._in_one_cell(values) if self.coordinates else values

    def _in_one_cell(self, state: dict[sympy.Symbol, sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        """Without the shape of the seed, which has faded away at the place that is analysed."""
        faint = _FAINT * max(abs(self.number(value)) for value in state.values())

        def chosen(*branches: tuple[sympy.Expr, sympy.Basic]) -> sympy.Expr:
            for value, test in branches:
                if self.number(sympy.Piecewise((1, test), (0, True))) == 1:
                    return value
            return sympy.nan

        def frozen(term: sympy.Expr) -> sympy.Expr:
            if not term.has(*self.coordinates):
                return term
            if abs(self.number(term)) <= faint:
                return sympy.S.Zero
            return term.replace(sympy.Piecewise, chosen).xreplace(self.coordinates)

        return {
            symbol: sympy.Add(*map(frozen, sympy.Add.make_args(value)))
            for symbol, value in state.items()
        }

    def value(self, expr: Expr, positions: Positions) -> sympy.Expr:
        if expr == TIME:
            return self.time
        if expr in OFFSETS:
            return integrals.OFFSETS[OFFSETS.index(expr)]
        return super().value(expr, positions)

    def _number(self, number: Fraction) -> sympy.Expr:
        return sympy.Rational(number.numerator, number.denominator)

    def _applied(self, operator: str, parts: list[sympy.Expr]) -> sympy.Expr:
        match operator, parts:
            case "and", _:
                return sympy.And(*parts)
            case "or", _:
                return sympy.Or(*parts)
            case "if", [test, then, otherwise]:
                return sympy.Piecewise((then, test), (otherwise, True))
            case "*", _:
                return sympy.S.Zero if 0 in parts else sympy.Mul(*parts)
        result = _FUNCTIONS[operator](*parts)
        if (
            self._numeric
            and isinstance(result, sympy.Expr)
            and result.is_number
            and not result.is_Rational
        ):
            return exact(float(result)) if result.is_real and abs(result) < _LARGEST else sympy.nan
        return result

    def element(self, cell: Cell) -> sympy.Expr:
        if cell not in self._known:
            value = self._work_out(self.model.quantities[cell[0]], cell[1])
            if (
                self.totals is not None
                and value.is_Add
                and set(value.args) <= set(self.states.values())
            ):
                total = sympy.Symbol(self.label(*cell), real=True)
                self.totals[total], value = value, total
            self._known[cell] = value
        return self._known[cell]

    def _work_out(self, quantity: Quantity, cell: tuple[int, ...]) -> sympy.Expr:
        place = self._place(quantity, cell)
        if quantity.is_supplied:
            return self._supplied(quantity)
        if quantity.name in self._given:
            return exact(self._given[quantity.name][place])
        if quantity.kind in ("param", "input") and not self._numeric:
            default = self.at_defaults.element((quantity.name, cell))
            is_formula = not (
                quantity.table or quantity.data or isinstance(quantity.formula, Fraction)
            )
            if quantity.is_sparse and default == 0:
                return default
            if not (is_formula and self._followed):
                sign = {"positive": True} if default.is_positive else {"real": True}
                symbol = sympy.Symbol(self.label(quantity.name, cell), **sign)
                self.parameters[symbol] = (quantity.name, cell)
                return symbol
        if isinstance(quantity.data, Values):
            return exact(quantity.data.not_zero().get(place, 0.0))
        if isinstance(quantity.data, Series):
            return exact(_first_value(quantity, place, float(self.start)))
        if quantity.table:
            return self.value(quantity.table[place], {})
        return sympy.Add(*self._terms(quantity, cell))

    def _supplied(self, quantity: Quantity) -> sympy.Expr:
        name = quantity.name
        if quantity.kind == "moment":
            return self.value(quantity.formula, {})
        if name not in self._given:
            raise NoClosedForm(f"`{name}` has a value only once the model runs")
        value = exact(self._given[name][0])
        if self._numeric:
            return value
        if quantity.kind == "coordinate":
            self.coordinates[symbol := sympy.Symbol(name, real=True)] = value
            return symbol
        mass = self.integral(quantity)
        near_zero = _INTEGRAL_ATOL * (mass == 0)
        if not cmath.isclose(self.number(mass), value, rel_tol=_INTEGRAL_RTOL, abs_tol=near_zero):
            raise NoClosedForm(f"sympy's integral of the kernel `{name}` fails at the defaults")
        return mass

    def integral(self, dispersal: Quantity) -> sympy.Expr:
        """Not yet compared with the numerical one."""
        return integrals.mass(
            dispersal.name, self.value(dispersal.formula, {}), len(self.model.space)
        )


def _guarded(guard: sympy.Basic, value: sympy.Expr) -> sympy.Expr:
    return value if guard is sympy.true else sympy.Piecewise((value, guard), (0, True))


def _first_value(quantity: Quantity, level: int, time: float) -> float:
    import numpy as np

    assert isinstance(quantity.data, Series)
    times, values = quantity.data
    rows = np.column_stack([times, np.reshape(values, (len(times), -1))])
    return float(
        (primitives.interpolated if quantity.is_linear else primitives.stepped)(rows, level, time)
    )
