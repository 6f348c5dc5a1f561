"""Solves polynomial equations by cases.

Epidemic equations factor, a face of the boundary for each factor, and are linear in most of their
unknowns. Splitting and substituting leaves little or nothing for a Gröbner basis to do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy.polys.groebnertools import groebner
from sympy.polys.rings import PolyRing

from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.forms import Masks


@dataclass(frozen=True)
class Case:
    """Some solutions."""

    roots: dict[Any, Any]
    """Unknowns that are any root of an irreducible polynomial of their own."""
    steps: list[tuple[Any, Any]]
    """The other unknowns, each in terms of those before it."""
    nonzero: list[Any]
    free: list[Any]


def solve(equations: Sequence[Any], unknowns: Sequence[Any]) -> list[Case]:
    """All solutions of rational equations, for parameters in general position."""
    masks = Masks()
    hidden = [masks.hide(equation) for equation in equations]
    others = sorted(set().union(*(h.free_symbols for h in hidden)) - set(unknowns), key=str)
    if any(masks.show(symbol).has(*unknowns, sympy.nan, sympy.zoo) for symbol in others):
        raise NoClosedForm("the rates are not ratios of polynomials in the compartments")
    ring = PolyRing([*unknowns, *others], sympy.QQ)
    solver = _Solver(ring, len(unknowns), masks)
    divisors = [power.base for h in hidden for power in h.atoms(sympy.Pow) if power.exp < 0]
    nonzero = [
        ring(sympy.together(divisor).as_numer_denom()[0]) for divisor in sorted(divisors, key=str)
    ]
    numerators = [ring(sympy.together(h).as_numer_denom()[0]) for h in hidden]
    return list(solver.cases(numerators, nonzero, [], True))


class _Solver:
    def __init__(self, ring: Any, count: int, masks: Masks) -> None:
        self._ring, self._count, self._masks = ring, count, masks
        self._factored: dict[Any, list[Any]] = {}

    def cases(
        self,
        equations: list[Any],
        nonzero: list[Any],
        steps: list[tuple[Any, Any, Any]],
        may_reduce: bool,
    ) -> Iterator[Case]:
        if not all(nonzero):
            return
        nonzero = list(dict.fromkeys(f for poly in nonzero for f in self._factors(poly)))
        options = [
            [f for f in self._factors(poly) if f not in nonzero] for poly in equations if poly
        ]
        if not all(options):
            return
        simple = list(dict.fromkeys(factors[0] for factors in options if len(factors) == 1))
        compound = [
            factors for factors in options if len(factors) > 1 and not set(factors) & set(simple)
        ]
        if compound:
            chosen = min(compound, key=lambda factors: [len(factor) for factor in factors])
            rest = [
                *simple,
                *(self._product(factors) for factors in compound if factors is not chosen),
            ]
            for k, factor in enumerate(chosen):
                yield from self.cases([*rest, factor], [*nonzero, *chosen[:k]], steps, may_reduce)
            return
        alone = [self._unknowns(poly) for poly in simple if len(self._unknowns(poly)) == 1]
        if len(set(alone)) < len(alone):  # two irreducible polynomials share no root
            return
        if pivot := self._pivot(simple, nonzero):
            yield from self._eliminate(*pivot, simple, nonzero, steps, may_reduce)
        elif len(alone) == len(simple):
            yield self._case(simple, nonzero, steps)
        elif may_reduce and self._count == self._ring.ngens:
            yield from self.cases(groebner(simple, self._ring), nonzero, steps, False)
        else:
            raise NoClosedForm("the equations do not reduce to one unknown at a time")

    def _eliminate(
        self,
        pivot: Any,
        number: int,
        equations: list[Any],
        nonzero: list[Any],
        steps: list[tuple[Any, Any, Any]],
        may_reduce: bool,
    ) -> Iterator[Case]:
        """`pivot` is `a x + b`: either x is -b/a, or a and b are both 0."""
        a, b = pivot.coeff_wrt(number, 1), pivot.coeff_wrt(number, 0)
        rest = [poly for poly in equations if poly != pivot]

        def substituted(poly: Any) -> Any:
            result, degree = self._ring.zero, poly.degree(number)
            for power in range(degree, -1, -1):
                result = result * -b + poly.coeff_wrt(number, power) * a ** (degree - power)
            return result

        yield from self.cases(
            [substituted(poly) for poly in rest],
            [a, *map(substituted, nonzero)],
            [(self._ring.gens[number], -b, a), *steps],
            may_reduce,
        )
        if not set(self._factors(a)) <= set(nonzero):
            yield from self.cases([*rest, a, b], nonzero, steps, may_reduce)

    def _pivot(self, equations: list[Any], nonzero: list[Any]) -> tuple[Any, int] | None:
        """The equation and unknown whose elimination splits and swells the least."""

        def cost(choice: tuple[Any, int]) -> tuple[Any, ...]:
            poly, number = choice
            divisors = self._factors(poly.coeff_wrt(number, 1))
            swell = sum(other.degree(number) * len(other) for other in equations) * (len(poly) - 1)
            return not set(divisors) <= set(nonzero), bool(divisors), swell

        choices = [(p, k) for p in equations for k in self._unknowns(p) if p.degree(k) == 1]
        return min(choices, key=cost, default=None)

    def _case(
        self, equations: list[Any], nonzero: list[Any], steps: list[tuple[Any, Any, Any]]
    ) -> Case:
        def shown(poly: Any) -> Any:
            return self._masks.show(poly.as_expr())

        solved = {self._ring.gens[self._unknowns(poly)[0]] for poly in equations} | {
            s[0] for s in steps
        }
        return Case(
            {self._ring.symbols[self._unknowns(poly)[0]]: shown(poly) for poly in equations},
            [(shown(unknown), shown(above) / shown(below)) for unknown, above, below in steps],
            [shown(poly) for poly in nonzero],
            [shown(gen) for gen in self._ring.gens[: self._count] if gen not in solved],
        )

    def _unknowns(self, poly: Any) -> tuple[int, ...]:
        return tuple(k for k, degree in enumerate(poly.degrees()[: self._count]) if degree > 0)

    def _product(self, factors: list[Any]) -> Any:
        product = self._ring.one
        for factor in factors:
            product *= factor
        self._factored[product] = factors
        return product

    def _factors(self, poly: Any) -> list[Any]:
        """The distinct monic irreducible factors that hold an unknown, the shortest first."""
        if poly not in self._factored:
            ring, shared = self._ring, poly.tail_degrees()
            found = [gen for gen, power in zip(ring.gens, shared, strict=True) if power]
            rest = poly.quo_term((tuple(shared), sympy.QQ.one))
            degrees = rest.degrees()
            if any(
                degree == 1 and len(rest.coeff_wrt(k, 1)) == 1 for k, degree in enumerate(degrees)
            ):
                found.append(rest)  # linear with a one-term coefficient, so irreducible
            elif self._unknowns(rest):  # sympy's cost grows with the symbols, even absent ones
                few = PolyRing(
                    [s for s, d in zip(ring.symbols, degrees, strict=True) if d], sympy.QQ
                )
                found += [f.set_ring(ring) for f, _ in rest.set_ring(few).factor_list()[1]]
            self._factored[poly] = sorted((f.monic() for f in found if self._unknowns(f)), key=len)
        return self._factored[poly]
