"""Exact linear algebra on expressions, and the tidy forms that an author would print."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

Number = Callable[[Any], complex]
"""An expression's value at the default parameters."""


class Masks:
    """Stands a symbol in for each root or function, so that the rest is a rational function."""

    def __init__(self) -> None:
        self._symbols: dict[Any, Any] = {}

    def hide(self, expr: Any) -> Any:
        if expr.is_Symbol or expr.is_Rational:
            return expr
        if expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer):
            return expr.func(*map(self.hide, expr.args))
        return self._symbols.setdefault(expr, sympy.Symbol(f" mask {len(self._symbols)}"))

    def show(self, expr: Any) -> Any:
        return expr.xreplace({symbol: hidden for hidden, symbol in self._symbols.items()})

    def matrix(self, matrix: Any) -> Any:
        return DomainMatrix.from_Matrix(matrix.applyfunc(self.hide)).to_field()


def left_null_space(matrix: Any) -> list[Any]:
    if not matrix.cols:
        return [sympy.eye(matrix.rows).row(k) for k in range(matrix.rows)]
    masks = Masks()
    reduced, pivots = masks.matrix(matrix.T).rref()
    basis = masks.show(reduced.nullspace_from_rref(pivots).to_Matrix())
    return [basis.row(k) for k in range(basis.rows)]


def conserved_totals(equations: dict[Any, Any]) -> list[Any]:
    """Sums of the states that the equations keep, found from the terms that they share."""
    states, columns = list(equations), dict[Any, dict[int, Any]]()
    for row, expr in enumerate(equations.values()):
        for term in sympy.Add.make_args(sympy.expand_mul(expr)):
            weight, shape = term.as_independent(*states, as_Add=False)
            column = columns.setdefault(shape, {})
            column[row] = column.get(row, 0) + weight
    matrix = sympy.Matrix(len(states), len(columns), lambda *_: 0)
    for number, column in enumerate(columns.values()):
        for row, weight in column.items():
            matrix[row, number] = weight
    return [weights.dot(states) for weights in left_null_space(matrix)]


def blocks(matrix: Any) -> list[Any]:
    """The diagonal blocks of a matrix's triangular form, which share out its eigenvalues."""
    return [matrix.extract(part, part) for part in matrix.strongly_connected_components()]


def characteristic_factors(matrix: Any) -> list[list[Any]]:
    """The monic irreducible factors of the characteristic polynomial, highest power first."""
    masks = Masks()
    exact = masks.matrix(matrix)
    if exact.shape[0] <= 2:
        factors = [exact.charpoly()]
    else:
        factors = [factor for factor, _ in exact.charpoly_factor_list()]
    return [
        [masks.show(exact.domain.to_sympy(c / factor[0])) for c in factor] for factor in factors
    ]


def tidy(expr: Any, number: Number, *, gather: bool = True) -> Any:
    """Factored, with each factor the way up that is positive: `1 - p`, not `-(p - 1)`."""
    masks, weight, rest = Masks(), sympy.S.One, []
    for factor in sympy.Mul.make_args(masks.show(sympy.factor(masks.hide(sympy.sympify(expr))))):
        base, power = factor.as_base_exp()
        if factor.is_Number:
            weight *= factor
        elif base.is_Add and power.is_Integer:
            sign = sympy.Integer(-1 if number(base).real < 0 else 1)
            weight *= sign**power
            rest.append((_gathered(sign * base, number) if gather else sign * base) ** power)
        else:
            rest.append(factor)
    if weight != 1 and len(rest) == 1 and rest[0].is_Add:  # sympy would multiply this out
        return sympy.Mul(weight, rest[0], evaluate=False)
    return sympy.Mul(weight, *rest)


def _gathered(total: Any, number: Number) -> Any:
    """A long sum as two factored parts, with and without one symbol, if that is much shorter."""
    if not 4 <= len(total.args) <= 40 or not total.is_polynomial():
        return total
    splits = [
        sympy.Add(
            *(
                tidy(part, number, gather=False)
                for part in total.as_independent(symbol, as_Add=True)
            )
        )
        for symbol in sorted(total.free_symbols, key=str)
    ]
    best = min(splits, key=sympy.count_ops)
    return best if sympy.count_ops(best) <= 0.8 * sympy.count_ops(total) else total


def root(expr: Any, degree: int, number: Number) -> Any:
    """One radical, with the positive factors that are whole powers taken out of it."""
    outside, inside = [], []
    for factor in sympy.Mul.make_args(tidy(expr, number)):
        base, power = factor.as_base_exp()
        if factor.is_Rational and (whole := sympy.root(factor, degree)).is_Rational:
            outside.append(whole)
        elif base.is_positive and power.is_Integer and power % degree == 0:
            outside.append(base ** (power // degree))
        else:
            inside.append(factor)
    return times(sympy.Mul(*outside), _radical(sympy.Mul(*inside), degree))


def _radical(expr: Any, degree: int) -> Any:
    """sympy would cut the root of a product into a root for each factor."""
    return sympy.Pow(
        expr, sympy.Rational(1, degree), evaluate=not (expr.is_Mul and expr.free_symbols)
    )


def times(factor: Any, kept_whole: Any) -> Any:
    if factor == 1 or kept_whole.is_Number:
        return factor * kept_whole
    return sympy.Mul(*sympy.Mul.make_args(factor), kept_whole, evaluate=False)


def largest(values: Sequence[Any], number: Number) -> Any:
    """`Max`, without what cannot be the largest, and with a common positive factor outside."""
    kept = [value for value in dict.fromkeys(values) if value != 0]
    for value in list(kept):
        if any(other is not value and tidy(other - value, number).is_nonnegative for other in kept):
            kept.remove(value)
    if len(kept) < 2:
        return kept[0] if kept else sympy.S.Zero
    common = sympy.Mul(
        *(
            factor
            for factor in sympy.Mul.make_args(kept[0])
            if factor.is_positive and all(factor in sympy.Mul.make_args(value) for value in kept)
        )
    )
    return common * sympy.Max(
        *(value / common if common != 1 else value for value in kept), evaluate=False
    )
