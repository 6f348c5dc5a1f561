"""Reads flows out of equations: which terms are not linear, and who loses what another gains."""

from __future__ import annotations

import math
from collections import Counter
from fractions import Fraction
from typing import TypeAlias

from epidsl.semantics.expr import Apply, Expr, Ref, Subscript, Variable, substitute, variables_in
from epidsl.semantics.model import Flow, Model, Varies

_Monomial: TypeAlias = frozenset[tuple[Expr, int]]
_Polynomial: TypeAlias = dict[_Monomial, Fraction]

_MOST_MONOMIALS = 500
_NOT_LINEAR = 2


class Terms:
    """Terms as polynomials in opaque factors, with lets substituted.

    All variables of one index count as the same, so a sum looks like its typical term.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._typical = {name: Subscript(Variable(name, name)) for name in model.indices}
        self._expanded: dict[Expr, _Polynomial] = {}
        self._terms = [flow for flow in model.flows if flow.is_term]
        self._losses: dict[_Monomial, list[tuple[Ref, _Monomial, Fraction]]] = {}
        self._gains: dict[_Monomial, list[tuple[_Monomial, Fraction]]] = {}
        for flow in self._terms:
            for compartment, sign in flow.changes.items():
                for monomial, weight in self._polynomial(flow).items():
                    key = self._state_part(monomial)
                    if sign > 0:
                        self._gains.setdefault(key, []).append((monomial, weight))
                    if sign * weight < 0:
                        self._losses.setdefault(key, []).append(
                            (compartment, monomial, abs(weight))
                        )

    def is_linear(self, term: Flow) -> bool:
        return self._degree(self._polynomial(term)) < _NOT_LINEAR

    def losers(self, term: Flow, *, exactly: bool) -> list[Ref]:
        """The other compartments whose equations lose what this term adds.

        Without `exactly`, parameters may differ, as where a share of an infection goes each way.
        """
        ((target, _),) = term.targets
        found = [
            compartment
            for monomial, weight in self._polynomial(term).items()
            if weight > 0 and (key := self._state_part(monomial))
            for compartment, lost, amount in self._losses.get(key, ())
            if compartment.name != target.name or not variables_in(compartment)
            if not exactly or (lost <= monomial and self._is_passed_on(key, lost, amount))
        ]
        own = {variable.index: Subscript(variable) for variable in reversed(term.variables)}
        matched = [
            substitute(ref, {v: own[v.index] for v in variables_in(ref) if v.index in own})
            for ref in found
        ]
        return [ref for ref in dict.fromkeys(matched) if isinstance(ref, Ref) and ref != target]

    def infected_loser(self, term: Flow) -> str | None:
        """An infected compartment that loses a part of this term which would enter F."""
        infected = {ref.name for ref in self._model.infected}
        for monomial, weight in self._polynomial(term).items():
            key = self._state_part(monomial)
            plain = [(base.name, power) for base, power in key if isinstance(base, Ref)]
            if weight > 0 and len(plain) == 1 and plain[0][0] in infected and plain[0][1] == 1:
                for compartment, lost, amount in self._losses.get(key, ()):
                    is_other = compartment.name in infected - {term.targets[0][0].name}
                    if is_other and lost <= monomial and self._is_passed_on(key, lost, amount):
                        return compartment.name
        return None

    def _is_passed_on(self, key: _Monomial, lost: _Monomial, amount: Fraction) -> bool:
        """Whether a loss is gained whole, perhaps in shares, rather than times a burst size."""
        total: _Polynomial = {}
        for monomial, weight in self._gains[key]:
            if (monomial, weight) == (lost, amount):
                return True
            if lost <= monomial:
                total = _sum([total, {monomial: weight}])
        return total == {lost: amount}

    def _polynomial(self, term: Flow) -> _Polynomial:
        return self._expand(self._typified(term.rate))

    def _typified(self, expr: Expr) -> Expr:
        return substitute(expr, {v: self._typical[v.index] for v in variables_in(expr)})

    def _state_part(self, monomial: _Monomial) -> _Monomial:
        return frozenset(
            pair for pair in monomial if self._model.variation(pair[0]) == Varies.WITH_STATE
        )

    def _expand(self, expr: Expr) -> _Polynomial:
        if expr not in self._expanded:
            found = self._multiply_out(expr)
            too_long = found is None or len(found) > _MOST_MONOMIALS
            self._expanded[expr] = (
                {frozenset({(expr, 1)}): Fraction(1)} if too_long else found or {}
            )
        return self._expanded[expr]

    def _multiply_out(self, expr: Expr) -> _Polynomial | None:
        match expr:
            case Fraction():
                return {frozenset(): expr} if expr else {}
            case Ref() if (formula := self._formula(expr)) is not None:
                return self._expand(formula)
            case Apply("+", terms):
                return _sum([self._expand(term) for term in terms])
            case Apply("neg", (inner,)):
                return {monomial: -weight for monomial, weight in self._expand(inner).items()}
            case Apply("inv", (inner,)) if len(below := self._expand(inner)) == 1:
                ((monomial, weight),) = below.items()
                return {frozenset((base, -power) for base, power in monomial): 1 / weight}
            case Apply("^", (base, 1)) | Apply("held", (base,)):
                return self._expand(base)
            case Apply("conv", (kernel, spread, *_)):
                return self._expand(Apply("*", (kernel, spread)))
            case Apply("*", factors):
                return _product([self._expand(factor) for factor in factors])
        return None

    def _formula(self, ref: Ref) -> Expr | None:
        quantity = self._model.quantities.get(ref.name)
        if quantity is None or not quantity.is_formula:
            return None
        return self._typified(quantity.at(ref))

    def _degree(self, polynomial: _Polynomial) -> int:
        degrees = [
            sum(
                self._factor_degree(base) * (power if power > 0 else _NOT_LINEAR)
                for base, power in self._state_part(monomial)
            )
            for monomial in polynomial
        ]
        return max(degrees, default=0)

    def _factor_degree(self, factor: Expr) -> int:
        """The degree of something that depends on the state and was not multiplied out."""

        def degree(expr: Expr) -> int:
            return self._degree(self._expand(expr))

        match factor:
            case Ref():
                return 1 if (formula := self._formula(factor)) is None else degree(formula)
            case Apply("+" | "neg", terms):
                return max(map(degree, terms))
            case Apply("*", factors):
                return sum(map(degree, factors))
            case Apply("if", (test, *branches)) if self._model.variation(test) < Varies.WITH_STATE:
                return max(map(degree, branches))
        return _NOT_LINEAR


def _sum(polynomials: list[_Polynomial]) -> _Polynomial:
    total: _Polynomial = {}
    for polynomial in polynomials:
        for monomial, weight in polynomial.items():
            total[monomial] = total.get(monomial, 0) + weight
    return {monomial: weight for monomial, weight in total.items() if weight}


def _product(polynomials: list[_Polynomial]) -> _Polynomial | None:
    if math.prod(map(len, polynomials)) > _MOST_MONOMIALS:
        return None
    total: _Polynomial = {frozenset(): Fraction(1)}
    for polynomial in polynomials:
        total = _sum(
            [
                {_times(left, right): weight * other}
                for left, weight in total.items()
                for right, other in polynomial.items()
            ]
        )
    return total


def _times(left: _Monomial, right: _Monomial) -> _Monomial:
    powers = Counter(dict(left))
    powers.update(dict(right))
    return frozenset((base, power) for base, power in powers.items() if power)
