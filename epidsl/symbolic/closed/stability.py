"""When an equilibrium is stable, in symbols."""

from __future__ import annotations

from typing import Any

import sympy

from epidsl.symbolic.closed import forms
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.roots import Root
from epidsl.symbolic.closed.scalars import Scalars
from epidsl.symbolic.closed.steady import State, acting

_LONGEST_STATE = 120  # operations, up to which the conditions are multiplied out and factored
_LARGEST_BLOCK = 5


def routh_hurwitz(scalars: Scalars, state: State) -> list[Any]:
    """Inequalities that all hold exactly where every eigenvalue has a negative real part."""
    equations = acting(scalars)
    jacobian = sympy.Matrix(list(equations.values())).jacobian(list(equations))
    jacobian = _without_totals(jacobian, forms.conserved_totals(equations), list(equations))
    values = [state[symbol] for symbol in equations]
    is_long = any(value.has(Root) for value in values) or (
        sympy.count_ops(values) > _LONGEST_STATE and len(equations) <= _LARGEST_BLOCK
    )
    jacobian = jacobian.xreplace({s: v for s, v in state.items() if v == 0 or not is_long})
    if jacobian.has(sympy.nan, sympy.zoo):
        raise NoClosedForm("the rates have no derivative at that state")
    jacobian = jacobian.applyfunc(lambda entry: forms.tidy(entry, scalars.number))
    if is_long:
        return [c for block in forms.blocks(jacobian) for c in _in_entries(block, state)]
    conditions = [
        _is_positive(expr)
        for block in forms.blocks(jacobian)
        for factor in forms.characteristic_factors(block)
        for expr in _must_be_positive(
            [forms.tidy(c, scalars.number) for c in factor], scalars.number
        )
    ]
    return [condition for condition in dict.fromkeys(conditions) if condition is not sympy.true]


def _in_entries(block: Any, state: State) -> list[Any]:
    """With the Jacobian's entries kept whole, since nothing short would come of multiplying out."""
    if block.rows > _LARGEST_BLOCK:
        raise NoClosedForm(
            f"that equilibrium has no short form, and {block.rows} of its states act on each other"
        )
    names = {entry: sympy.Dummy() for entry in block if entry != 0}
    matrix = block.applyfunc(lambda entry: names.get(entry, 0)).to_DM()
    entries = {name: entry.xreplace(state) for entry, name in names.items()}
    polynomial = [matrix.domain.to_sympy(c).xreplace(entries) for c in matrix.charpoly()]
    return [
        sympy.Gt(expr, 0, evaluate=False)
        for expr in (*polynomial[1:], *_hurwitz_minors(polynomial))
        if not (block.rows == 1 and expr.is_positive)
    ]


def _without_totals(jacobian: Any, totals: list[Any], states: list[Any]) -> Any:
    if not totals:
        return jacobian
    weights, dropped = sympy.Matrix(totals).jacobian(states).rref()
    kept = [k for k in range(len(states)) if k not in dropped]
    through = jacobian.extract(kept, list(dropped)) * weights.extract(
        list(range(len(dropped))), kept
    )
    return jacobian.extract(kept, kept) - through


def _must_be_positive(polynomial: list[Any], number: forms.Number) -> list[Any]:
    """Liénard and Chipart's form: every coefficient, and every other Hurwitz determinant."""
    minors = _hurwitz_minors(polynomial)
    # Multiplying out a long one would take minutes, and read no better.
    return [
        *polynomial[1:],
        *(forms.tidy(m, number) if sympy.count_ops(m) < 100 else m for m in minors),
    ]


def _hurwitz_minors(polynomial: list[Any]) -> list[Any]:
    degree = len(polynomial) - 1
    names = [sympy.S.One, *sympy.symbols(f"a1:{degree + 1}", cls=sympy.Dummy)]

    def entry(row: int, column: int) -> Any:
        return names[k] if 0 <= (k := 2 * column - row + 1) <= degree else 0

    return [
        sympy.expand(sympy.Matrix(size, size, entry).det()).xreplace(
            dict(zip(names[1:], polynomial[1:], strict=True))
        )
        for size in range(degree - 1, 1, -2)
    ]


def _is_positive(expr: Any) -> Any:
    return sympy.Gt(sympy.Mul(*(f for f in sympy.Mul.make_args(expr) if not f.is_positive)), 0)
