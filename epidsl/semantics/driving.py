"""Finds how the infected drive a rate that stays above 0 without them, as with imported cases."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from epidsl.semantics.expr import Apply, Expr, Ref, factors_of, product_of
from epidsl.semantics.model import Model, Quantity, Varies
from epidsl.semantics.vanishing import Emptied


class Unclear(Exception):
    """Why the part of a rate that the infected drive cannot be told."""


class _Unnamed(Unclear):
    """A difference seems to stand for the infected."""


class Drivers:
    def __init__(self, model: Model, nobody: Emptied) -> None:
        self._model, self._nobody = model, nobody
        self._infected = {ref.name for ref in model.infected}
        self._susceptible = {
            ref.name
            for flow in model.flows
            if any(target.name in self._infected for target, _ in flow.targets)
            for ref in [source for source, _ in flow.sources] or factors_of(flow.rate)
            if isinstance(ref, Ref) and ref.name in model.compartments
        } - self._infected
        self.copies: dict[tuple[str, int], Quantity | None] = {}
        """Lets with their own parts held, by the name of the original and the sign."""

    def marked(self, expr: Expr, sign: int = 1) -> Expr | None:
        """With all held but the ways in which the infected raise it, or for -1 lower it.

        None if there are no such ways.
        """
        if self._model.variation(expr) < Varies.WITH_STATE or self._is_total(expr):
            return None
        if isinstance(expr, Ref):
            if expr.name in self._model.compartments:
                return expr if expr.name in self._infected and sign > 0 else None
            copy = self._copy(self._model.quantities[expr.name], sign)
            return Ref(copy.name, expr.subscripts) if copy else None
        assert isinstance(expr, Apply)
        if expr.operator == "*":
            return self._product(factors_of(expr), sign)
        if expr.operator == "+" and sign > 0 and self._is_remainder(expr):
            return self._remainder(expr)
        signs = [-sign if expr.operator in ("neg", "inv") else sign] * len(expr.arguments)
        if expr.operator == "^":  # a base that is raised to the infected is a chance of escape
            signs = [-sign if self._is_negative(expr.arguments[1]) else sign, -sign]
            signs[1] *= -1 if isinstance(base := expr.arguments[0], Fraction) and base > 1 else 1
        kept = int(expr.operator in ("if", "conv"))
        parts = self._each(expr.arguments[kept:], signs[kept:])
        return Apply(expr.operator, (*expr.arguments[:kept], *parts)) if parts else None

    def _each(self, parts: tuple[Expr, ...], signs: list[int]) -> tuple[Expr, ...] | None:
        found = [self.marked(part, sign) for part, sign in zip(parts, signs, strict=True)]
        if not any(found):
            return None
        return tuple(new or self._held(old) for new, old in zip(found, parts, strict=True))

    def _product(self, factors: list[Expr], sign: int) -> Expr | None:
        signs = [-1 if self._is_negative(factor) else 1 for factor in factors]
        sign *= (-1) ** signs.count(-1)
        found, doubt = {}, None
        for k, factor in enumerate(factors):
            try:
                if part := self.marked(factor, sign * signs[k]):
                    found[k] = part
            except _Unnamed as error:
                doubt = error
        if any(map(self._nobody.vanishes, factors)):
            found = {k: part for k, part in found.items() if self._nobody.vanishes(factors[k])}
        elif len({factors[k] for k in found}) > 1:
            raise Unclear(
                "several of its factors rise with the infected, and none is 0 without them"
            )
        elif doubt and not found:
            raise doubt
        parts = [found.get(k) or self._held(factor) for k, factor in enumerate(factors)]
        return product_of(parts) if found else None

    def _remainder(self, expr: Apply) -> Expr:
        """`N - S - R` moves as the infected in N do, and so does `1 - S/N`, with 1/N held."""
        if any(self._is_total(term) for sign, term in self._terms(expr) if sign > 0):
            return expr
        terms = [(sign, factors_of(term)) for sign, term in self._terms(expr)]
        for factor in (factor for _, factors in terms for factor in factors):
            match factor:
                case Apply("inv", (total,)) if self._is_total(total):
                    scaled = (
                        [Fraction(sign), *(f for f in factors if f != factor)]
                        + [total] * (factor not in factors)
                        for sign, factors in terms
                    )
                    return product_of(
                        [Apply("+", tuple(map(product_of, scaled))), self._held(factor)]
                    )
        raise _Unnamed("it has a difference that seems to stand for the infected")

    def _is_remainder(self, expr: Expr) -> bool:
        """Whether it takes the susceptible, and none of the infected, from something."""
        taken = {
            name
            for sign, term in self._terms(expr)
            for factor in (factors_of(term) if sign < 0 else ())
            for name in self._members(factor)
        }
        return bool(taken & self._susceptible) and not taken & self._infected

    def _is_total(self, expr: Expr) -> bool:
        members = self._members(expr)
        return bool(members & self._susceptible and members & self._infected)

    def _members(self, expr: Expr) -> set[str]:
        """The compartments of a plain sum of them, and none for anything else."""
        if isinstance(expr, Ref):
            quantity = self._model.quantities.get(expr.name)
            return self._members(quantity.formula) if quantity else {expr.name}
        if not isinstance(expr, Apply) or expr.operator != "+":
            return set()
        moving = (p for p in expr.arguments if self._model.variation(p) == Varies.WITH_STATE)
        parts = [self._members(part) for part in moving]
        return set().union(*parts) if all(parts) else set()

    def _terms(self, expr: Expr, sign: int = 1) -> Iterator[tuple[int, Expr]]:
        if isinstance(expr, Apply) and expr.operator in ("+", "neg") and not self._is_total(expr):
            for part in expr.arguments:
                yield from self._terms(part, -sign if expr.operator == "neg" else sign)
        else:
            yield sign, expr

    def _is_negative(self, expr: Expr) -> bool:
        if isinstance(expr, Apply) and expr.operator == "neg":
            return not self._is_negative(expr.arguments[0])
        low, high = self._nobody.range(expr)
        return low < 0 and high <= 0

    def _held(self, expr: Expr) -> Expr:
        return Apply("held", (expr,)) if self._model.variation(expr) == Varies.WITH_STATE else expr

    def _copy(self, quantity: Quantity, sign: int) -> Quantity | None:
        """Other rates may use the let itself, and need it as it is."""
        if (key := (quantity.name, sign)) not in self.copies:
            formulas = quantity.table or (quantity.formula,)
            parts, copy = self._each(formulas, [sign] * len(formulas)), None
            if parts:
                name = f"{quantity.name}_{'rising' if sign > 0 else 'falling'}"
                while name in self._model.quantities or name in self._model.compartments:
                    name += "_"
                copy = replace(quantity, name=name, kind="helper")
                copy = (
                    replace(copy, table=parts)
                    if quantity.table
                    else replace(copy, formula=parts[0])
                )
            self.copies[key] = copy
        return self.copies[key]
