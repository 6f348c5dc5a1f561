"""F, V and R0 in symbols."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from epidsl.symbolic.closed import forms, steady
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.scalars import Scalars
from epidsl.symbolic.infection import split_flows


@dataclass
class Generation:
    scalars: Scalars
    state: steady.State
    is_hurried: bool = False
    """Whether to give up on limits and on large blocks, which may take long."""

    @property
    def F(self) -> Any:
        return self._shown(self.matrices[0])

    @property
    def V(self) -> Any:
        return self._shown(self.matrices[1])

    @property
    def K(self) -> Any:
        return self._shown(self._K)

    @cached_property
    def r0(self) -> Any:
        """States that no new infection enters are blocks of zeros; the small domain is left."""
        roots = [self._perron_root(block) for block in forms.blocks(self._K)]
        return self._restored(forms.largest(roots, self._number))

    @cached_property
    def _stand_ins(self) -> dict[Any, Any]:
        """A symbol for each state that holds a root, which would otherwise be multiplied out."""
        return {
            symbol: sympy.Symbol(f" {symbol}", positive=True)
            for symbol, value in self.state.items()
            if any(not power.exp.is_Integer for power in value.atoms(sympy.Pow))
        }

    def _restored(self, expr: Any) -> Any:
        return expr.xreplace({new: self.state[old] for old, new in self._stand_ins.items()})

    def _number(self, expr: Any) -> complex:
        return self.scalars.number(self._restored(expr))

    def _shown(self, matrix: Any) -> Any:
        return matrix.applyfunc(lambda entry: self._restored(forms.tidy(entry, self._number)))

    @cached_property
    def matrices(self) -> tuple[Any, Any]:
        scalars, infected = self.scalars, self.scalars.infected
        gains = dict.fromkeys(infected, sympy.S.Zero)
        for found in split_flows(scalars.model):
            for positions, rate in scalars.rates(found.flow):
                for ref, weight in found.changes.items():
                    target = scalars.states[scalars.cell_of(ref, positions)]
                    if weight > 0 and target in gains and scalars.value(found.is_new, positions):
                        gains[target] += weight * rate
        losses = {symbol: gains[symbol] - scalars.equations[symbol] for symbol in infected}
        F, V = (
            sympy.Matrix(
                [[self._slope(rates[row], column) for column in infected] for row in infected]
            )
            for rates in (gains, losses)
        )
        return F, V

    def _slope(self, rate: Any, by: Any) -> Any:
        """A derivative as the infected tend to 0, which must not depend on how they do."""
        infected = self.scalars.infected
        small = sympy.Dummy(positive=True)
        approach = {symbol: small * sympy.Dummy(positive=True) for symbol in infected}
        healthy = {symbol: value for symbol, value in self.state.items() if symbol not in approach}
        near = (
            steady.frozen(self.scalars, rate)
            .diff(by)
            .xreplace(healthy | self._stand_ins | approach)
        )
        slope = near.xreplace({small: 0})
        if slope.has(sympy.nan, sympy.zoo) and not self.is_hurried:
            slope = sympy.limit(sympy.together(near), small, 0)
        if slope.atoms(sympy.Dummy, sympy.Limit) or slope.has(sympy.nan, sympy.zoo, sympy.oo):
            raise NoClosedForm(f"the derivative by `{by}` has no limit for parameters in general")
        if any(power.base == 0 for power in slope.atoms(sympy.Pow)):
            raise NoClosedForm(f"the derivative by `{by}` depends on the value of an exponent")
        return slope

    @cached_property
    def _K(self) -> Any:
        masks, (F, V) = forms.Masks(), self.matrices
        losses, gains = masks.matrix(V).unify(masks.matrix(F))
        if losses.rank() < V.rows:
            raise NoClosedForm("V has no inverse")
        return masks.show((gains * losses.inv()).to_Matrix())

    def _perron_root(self, block: Any) -> Any:
        number, size = self._number, block.rows
        entries = [entry for entry in block if entry != 0]
        if size == 1 or len(entries) == size:  # one state, or one cycle through them all
            return (
                forms.root(sympy.Mul(*entries), size, number)
                if entries and size > 1
                else forms.tidy(block[0], number)
            )
        if size == 2 and sympy.cancel(forms.Masks().hide(block.det())) != 0:
            first, second = (forms.tidy(block[k, k], number) for k in range(2))
            cross = forms.tidy(block[0, 1] * block[1, 0], number)
            if first == second:
                return first + forms.root(cross, 2, number)
            return forms.times(
                sympy.S.Half, first + second + sympy.sqrt((first - second) ** 2 + 4 * cross)
            )
        if size > 2 and self.is_hurried:
            raise NoClosedForm("it is not short")
        # An irreducible block's Perron root is one branch for all positive parameters.
        radius = abs(np.linalg.eigvals([[number(x) for x in row] for row in block.tolist()])).max()
        factors = [[1, -block.trace()]] if size == 2 else forms.characteristic_factors(block)
        for factor in factors:
            candidate = self._largest_root(factor)
            if candidate is not None and abs(number(candidate) - radius) <= 1e-9 * radius:
                return candidate
        raise NoClosedForm(f"it is a root of a polynomial of degree {max(map(len, factors)) - 1}")

    def _largest_root(self, polynomial: list[Any]) -> Any | None:
        """Of a polynomial that is linear or quadratic in some power of its unknown."""
        number, degree = self._number, len(polynomial) - 1
        step = int(np.gcd.reduce([k for k, c in enumerate(polynomial) if c != 0] + [degree]))
        if degree > 2 * step:  # before any tidying, which is slow for long coefficients
            return None
        reduced = [forms.tidy(-c, number) for c in polynomial[step::step]]
        if len(reduced) == 1:
            return reduced[0] if step == 1 else forms.root(reduced[0], step, number)
        both = reduced[0] + sympy.sqrt(reduced[0] ** 2 + 4 * reduced[1])
        return forms.times(sympy.S.Half, both) ** sympy.Rational(1, step)
