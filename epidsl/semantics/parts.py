"""The signed products into which a term of an equation is distributed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from epidsl.semantics.expr import TRUE, Apply, Expr, Ref, Variable, factors_of, operands, product_of
from epidsl.semantics.model import Model
from epidsl.semantics.terms import HIGHEST_POWER


@dataclass(frozen=True)
class Part:
    """It is summed `over` some more variables, where `guard` holds."""

    sign: int
    factors: tuple[Expr, ...]
    over: tuple[Variable, ...] = ()
    guard: Expr = TRUE
    links: Ref | None = None

    @property
    def rate(self) -> Expr:
        return product_of(self.factors) if self.factors else Fraction(1)

    def times(self, other: Part) -> Part:
        return replace(self, sign=self.sign * other.sign, factors=self.factors + other.factors)

    def negative(self) -> Part:
        return replace(self, sign=-self.sign)

    def flattened(self) -> Part:
        """With every minus taken out of its factors."""
        sign, factors, pending = self.sign, list[Expr](), list(reversed(self.factors))
        while pending:
            match factor := pending.pop():
                case Apply("*", inner):
                    pending += reversed(inner)
                case Apply("neg", inner):
                    sign, pending = -sign, [*pending, *inner]
                case Fraction() if factor < 0:
                    sign, pending = -sign, [*pending, -factor]
                case Apply("+", inner) if rates := _all_subtracted(inner):
                    sign, factors = -sign, [*factors, Apply("+", rates)]
                case _ if factor != 1:
                    factors.append(factor)
        return replace(self, sign=sign, factors=tuple(factors))


def _all_subtracted(terms: Sequence[Expr]) -> tuple[Expr, ...]:
    """The terms without their signs; none if any is added."""
    rates = []
    for part in (Part(1, (term,)).flattened() for term in terms):
        if part.sign > 0:
            return ()
        rates.append(part.rate)
    return tuple(rates)


def joined(terms: Sequence[Part]) -> Part:
    """Their sum, as one factor."""
    if len(terms) == 1:
        return terms[0]
    gains = [each.rate for each in terms if each.sign > 0]
    losses = [Apply("neg", (each.rate,)) for each in terms if each.sign < 0]
    return Part(1, (Apply("+", (*gains, *losses)),))


def without_common_factors(model: Model, terms: list[Part]) -> tuple[Part, list[Part]]:
    """The factors of the state that they share, and what is left: `I - I^2` is `I*(1 - I)`."""
    counts = [Counter(_unpowered(each.factors)) for each in terms]
    common = Counter({f: min(own[f] for own in counts) for f in counts[0] if model.reads_state(f)})
    if not common.total():
        return Part(1, ()), terms
    rest = (tuple((own - common).elements()) for own in counts)
    return Part(1, tuple(common.elements())), [
        replace(each, factors=factors) for each, factors in zip(terms, rest, strict=True)
    ]


def factored(model: Model, rate: Expr) -> Expr:
    """With the factors of the state that a sum's terms share taken out of it."""
    factors: list[Expr] = []
    for factor in factors_of(rate):
        terms = [Part(1, (term,)).flattened() for term in operands(factor, "+")]
        common, rest = without_common_factors(model, terms) if terms else (Part(1, ()), [])
        factors += [*common.factors, joined(rest).rate] if common.factors else [factor]
    return product_of(factors)


def _unpowered(factors: Sequence[Expr]) -> Iterator[Expr]:
    for factor in factors:
        match factor:
            case Apply("^", (base, Fraction(denominator=1) as n)) if 0 < n <= HIGHEST_POWER:
                yield from [base] * int(n)
            case _:
                yield factor
