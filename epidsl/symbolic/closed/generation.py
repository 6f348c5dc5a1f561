"""F, V and R0 in symbols."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy

from epidsl.symbolic.closed import forms, steady
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.perron import perron_root
from epidsl.symbolic.closed.roots import has_roots
from epidsl.symbolic.closed.routes import Routes, generation_routes, total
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
        entries = [[total(routes, self._number) for routes in row] for row in self._routes]
        return self._restored(sympy.Matrix(entries))

    @cached_property
    def r0(self) -> Any:
        """States that no new infection enters are blocks of zeros; the small domain is left."""
        pattern = sympy.Matrix([[len(routes) for routes in row] for row in self._routes])
        parts = pattern.strongly_connected_components()
        if self.is_hurried and max(map(len, parts)) > 2:
            raise NoClosedForm("it is not short")
        blocks = ([[self._routes[i][j] for j in part] for i in part] for part in parts)
        roots = [perron_root(block, self._number) for block in blocks]
        return self._restored(forms.largest(roots, self._number))

    @cached_property
    def _stand_ins(self) -> dict[Any, Any]:
        """A symbol for each state that holds a root, which would otherwise be multiplied out."""
        return {
            symbol: sympy.Symbol(f" {symbol}", positive=True)
            for symbol, value in self.state.items()
            if has_roots(value)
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
    def _routes(self) -> list[list[Routes]]:
        return generation_routes(*self.matrices, self._number)
