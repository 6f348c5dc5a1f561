"""Distributes the brackets in equations, and says which of the terms are new infections.

`I*(beta*S - gamma)` is a gain and a loss. But a difference that stands for those who are left, as
in `v*(1 - i)` or `I*(N - I - R)`, is one factor of one rate, and stays whole. Only the analyses
see the parts; a run computes the equation as it was written.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from epidsl.semantics.expr import (
    TRUE,
    Apply,
    Expr,
    Ref,
    Variable,
    all_of,
    negated,
    operands,
    product_of,
)
from epidsl.semantics.model import Flow, Model, Quantity, Varies
from epidsl.semantics.notation import spelt_out
from epidsl.semantics.regrouping import regrouped
from epidsl.semantics.terms import Monomial, Terms
from epidsl.semantics.vanishing import Emptied

_MOST_PARTS = 1000  # that are tried for one term, which else stays whole
_HIGHEST_POWER = 4


@dataclass(frozen=True)
class _Part:
    """A signed product, summed `over` some more variables where `guard` holds."""

    sign: int
    factors: tuple[Expr, ...]
    over: tuple[Variable, ...] = ()
    guard: Expr = TRUE
    links: Ref | None = None

    @property
    def rate(self) -> Expr:
        return product_of(self.factors) if self.factors else Fraction(1)

    @property
    def value(self) -> Expr:
        return self.rate if self.sign > 0 else Apply("neg", (self.rate,))

    def times(self, other: _Part) -> _Part:
        return replace(self, sign=self.sign * other.sign, factors=self.factors + other.factors)

    def negative(self) -> _Part:
        return replace(self, sign=-self.sign)


class _TooMany(Exception):
    pass


def distributed(model: Model, among: Set[str] | None = None) -> list[Flow]:
    """The model's flows, with each term of an infected's equation in parts of decided roles.

    Given `among`, it is the terms of those compartments, and their roles are left as they were.
    """
    distributor, infected = _Distributor(model), {ref.name for ref in model.infected}
    chosen = {
        number: name
        for number, flow in enumerate(model.flows)
        if flow.is_term and (flow.role is None or (among and flow.role == "transfer"))
        if (name := next(iter(flow.changes)).name) in (among or infected)
    }
    parts = [
        distributor.flows(flow, eagerly=False) if number in chosen else [flow]
        for number, flow in enumerate(model.flows)
    ]
    # An equation must have a loss, and a model an infection. If none shows, a bracket holds it.
    flows = [flow for each in parts for flow in each]
    losing = {ref.name for flow in flows for ref, n in flow.changes.items() if n < 0}
    has_infection = among or any(_may_infect(flow, infected) for flow in flows)
    for number, name in chosen.items():
        if not (has_infection and name in losing):
            parts[number] = distributor.flows(model.flows[number], eagerly=True)
        if among:
            parts[number] = [replace(part, role=model.flows[number].role) for part in parts[number]]
    flows = [flow for each in parts for flow in each]
    if has_infection or any(_may_infect(flow, infected) for flow in flows):
        return flows
    return regrouped(model, flows, set(chosen.values()))


def _may_infect(flow: Flow, infected: set[str]) -> bool:
    is_transfer = flow.sources and all(ref.name in infected for ref, _ in flow.sources)
    is_new = flow.role == "new" if flow.role else not is_transfer
    return is_new and any(ref.name in infected for ref, _ in flow.targets)


class _Distributor:
    def __init__(self, model: Model) -> None:
        self._model, self._terms = model, Terms(model)
        self._nobody = Emptied(model, lambda ref: ref.name in model.compartments)
        self._differences: dict[str, bool] = {}
        self._target, self._is_eager, self._tried = Ref(""), False, 0

    def flows(self, flow: Flow, *, eagerly: bool) -> list[Flow]:
        ((self._target, sign),) = flow.changes.items()
        self._is_eager, self._tried = eagerly, 0
        whole = _Part(sign, (flow.rate,), links=flow.links)
        try:
            parts = self._split(whole)
        except _TooMany:
            parts = [whole]
        if parts == [whole]:
            return [replace(flow, role=self._role(whole))]
        return [self._as_flow(flow, part) for part in parts]

    def _as_flow(self, term: Flow, part: _Part) -> Flow:
        side = ((self._target, 1),)
        spelt = spelt_out(self._model, part.rate, part.over) if part.guard == TRUE else None
        return replace(
            term.known_as(spelt),
            variables=(*term.variables, *part.over),
            guard=all_of(term.guard, part.guard),
            links=part.links,
            rate=part.rate,
            sources=side if part.sign < 0 else (),
            targets=side if part.sign > 0 else (),
            role=self._role(part),
        )

    def _role(self, part: _Part) -> str:
        return "new" if self._kind(part) == "new" else "transfer"

    def _kind(self, part: _Part) -> str:
        return "loss" if part.sign < 0 else "linear" if self._terms.is_linear(part.rate) else "new"

    def _split(self, part: _Part) -> list[_Part]:
        """A bracket is opened only if its parts then differ in kind, from it or each other."""
        self._count()
        kind, flat = self._kind(part), self._flattened(part)
        is_mixed = kind == "new" and self._terms.has_linear_part(part.rate)
        if flat.sign != part.sign:  # a minus was hidden among its factors
            return self._split(flat)
        for position, factor in enumerate(flat.factors):
            if self._moves(factor) and (is_mixed or self._has_difference(factor)):
                outer = replace(flat, factors=flat.factors[:position])
                after = _Part(1, flat.factors[position + 1 :])
                opened = self._opened(outer, factor, after)
                parts = [each for piece in opened for each in self._split(piece)]
                if any(self._kind(each) != kind for each in parts) and (
                    # A let is a name for one thing, unless it holds both a gain and a loss.
                    not self._is_named(factor) or any(each.sign != part.sign for each in parts)
                ):
                    return parts
        return [part]

    def _count(self) -> None:
        self._tried += 1
        if self._tried > _MOST_PARTS:
            raise _TooMany

    def _opened(self, before: _Part, factor: Expr, after: _Part) -> list[_Part]:
        """The product with one factor distributed; nothing if that factor stays whole."""

        def with_factor(inner: Expr, start: _Part = before) -> _Part:
            return start.times(_Part(1, (inner,))).times(after)

        if operands(factor, "+"):
            return self._distribute(before, list(self._summands(factor)), after)
        if (branches := operands(factor, "if")) and not self._moves(branches[0]):
            test, then, otherwise = branches
            if 0 in (then, otherwise) and self._model.variation(test):
                branch, condition = (then, test) if otherwise == 0 else (otherwise, negated(test))
                switch = Apply("if", (condition, Fraction(1), Fraction(0)))
                return [with_factor(Apply("*", (switch, branch)))]
            return [
                with_factor(Apply("if", (condition, branch, Fraction(0))))
                if self._model.variation(test)
                else with_factor(branch, replace(before, guard=all_of(before.guard, condition)))
                for condition, branch in ((test, then), (negated(test), otherwise))
                if branch != 0
            ]
        if not isinstance(factor, Ref) or (let := self._let(factor)) is None:
            return []
        if not let.over:
            return [with_factor(let.at(factor))]
        guard = replace(let, formula=let.guard).at(factor)
        if before.over or self._model.variation(guard) or (let.links and before.links):
            return []
        links = replace(let, formula=let.links).at(factor) if let.links else before.links
        assert links is None or isinstance(links, Ref)
        inside = replace(before, over=let.over, guard=all_of(before.guard, guard), links=links)
        return [with_factor(let.at(factor), inside)]

    def _distribute(self, before: _Part, summands: list[_Part], after: _Part) -> list[_Part]:
        common, summands = self._without_common_factors(summands)
        outer = before.times(common).times(after)
        signed = [each if outer.sign > 0 else each.negative() for each in summands]
        kept = self._kept_together(outer, summands, signed)
        if len(kept) == len(summands) and all(a is b for a, b in zip(kept, summands, strict=True)):
            return []
        groups = [each for each in signed if not any(each is other for other in kept)]
        if kept:
            groups.insert(0, _joined(kept))
        start = replace(before, sign=1)
        return [start.times(group).times(common).times(after) for group in groups]

    def _kept_together(
        self, outer: _Part, written: list[_Part], signed: list[_Part]
    ) -> list[_Part]:
        """Those of a bracket's terms that make one rate: `written` itself if it stays as it is.

        `signed` has them with the sign of what stands outside.
        """
        if not self._moves(outer.rate):  # mere brackets, but `1 - exp(-I)` is 0 only as a whole
            staying = [each for each in signed if not self._nobody.vanishes(each.rate)]
            return written if len(staying) == len(signed) else staying
        if self._cancels(written):
            return written
        if outer.sign < 0 and self._is_remainder(written):
            gains = [outer.times(each) for each in written if each.sign < 0]
            if not (self._is_eager or any(map(self._is_lost_by_another, gains))):
                return written
        emptied = Emptied(self._model, self._target.__eq__)
        losses = [outer.times(each) for each in signed if each.sign < 0]
        if not all(emptied.vanishes(loss.rate) for loss in losses):
            return signed if self._is_remainder(signed) else written
        if self._is_remainder(signed) and not self._is_eager:
            return signed
        return self._saturating_gain(signed)

    def _is_remainder(self, terms: Sequence[_Part]) -> bool:
        """Whether a bracket is a whole less some of it, and no list of rates for each infected.

        Its terms are then counts or shares, which shows in those that have no rate constant.
        """
        gains, losses = ([each for each in terms if each.sign == sign] for sign in (1, -1))
        if not gains or not any(self._moves(each.rate) for each in losses):
            return False
        if all(self._moves(each.rate) for each in losses):
            has_whole = any(len(each.factors) <= 1 for each in gains)
            return has_whole or not any(self._moves(each.rate) for each in gains)
        return any(not each.factors for each in gains) or any(
            each.factors == (self._target,) for each in losses
        )

    def _saturating_gain(self, terms: list[_Part]) -> list[_Part]:
        """In `beta - beta*I - gamma`, the first two terms."""
        gains = [each for each in terms if each.sign > 0]
        if not gains or any(self._moves(each.rate) for each in gains):
            return []
        constants = {factor for each in gains for factor in each.factors}
        brakes = [
            each
            for each in terms
            if each.sign < 0 and self._moves(each.rate)
            if self._is_eager or not constants.isdisjoint(each.factors)
        ]
        return [each for each in terms if each in gains or each in brakes] if brakes else []

    def _cancels(self, terms: list[_Part]) -> bool:
        vanishes = self._nobody.vanishes
        return vanishes(_joined(terms).rate) and not all(vanishes(each.rate) for each in terms)

    def _is_lost_by_another(self, gain: _Part) -> bool:
        return any(
            self._losers.get(shape, set()) - {self._target.name}
            for shape in self._terms.by_shape(gain.rate)
            if not self._terms.is_linear_in_state(shape)
        )

    @cached_property
    def _losers(self) -> dict[Monomial, set[str]]:
        found: dict[Monomial, set[str]] = {}
        for flow in self._model.flows:
            for shape, coefficient in self._terms.by_shape(flow.rate).items():
                for ref, change in flow.changes.items():
                    if any(change * weight < 0 for weight in coefficient.values()):
                        found.setdefault(shape, set()).add(ref.name)
        return found

    def _without_common_factors(self, terms: list[_Part]) -> tuple[_Part, list[_Part]]:
        """`I - I^2` is `I*(1 - I)`."""
        counts = [Counter(self._unpowered(each.factors)) for each in terms]
        common = Counter({f: min(own[f] for own in counts) for f in counts[0] if self._moves(f)})
        if not common.total():
            return _Part(1, ()), terms
        rest = (tuple((own - common).elements()) for own in counts)
        return _Part(1, tuple(common.elements())), [
            replace(each, factors=factors) for each, factors in zip(terms, rest, strict=True)
        ]

    def _unpowered(self, factors: Sequence[Expr]) -> Iterator[Expr]:
        for factor in factors:
            match factor:
                case Apply("^", (base, Fraction(denominator=1) as n)) if 0 < n <= _HIGHEST_POWER:
                    yield from [base] * int(n)
                case _:
                    yield factor

    def _summands(self, expr: Expr, sign: int = 1) -> Iterator[_Part]:
        part = self._flattened(_Part(sign, (expr,)))
        lone = part.factors[0] if len(part.factors) == 1 else None
        let = self._let(lone) if isinstance(lone, Ref) else None
        if let and not let.over and (part.sign < 0 or self._has_difference(let.formula)):
            assert isinstance(lone, Ref)
            yield from self._summands(let.at(lone), part.sign)
        elif lone is not None and operands(lone, "+") and self._moves(lone):
            for term in operands(lone, "+"):
                yield from self._summands(term, part.sign)
        else:
            self._count()
            yield part

    def _flattened(self, part: _Part) -> _Part:
        """With every minus taken out of its factors."""
        sign, factors, pending = part.sign, list[Expr](), list(reversed(part.factors))
        while pending:
            match factor := pending.pop():
                case Apply("*", inner):
                    pending += reversed(inner)
                case Apply("neg", inner):
                    sign, pending = -sign, [*pending, *inner]
                case Fraction() if factor < 0:
                    sign, pending = -sign, [*pending, -factor]
                case Apply("+", inner) if all(self._is_subtracted(term) for term in inner):
                    flipped = [self._flattened(_Part(1, (term,))).rate for term in inner]
                    sign, factors = -sign, [*factors, Apply("+", tuple(flipped))]
                case _ if factor != 1:
                    factors.append(factor)
        return replace(part, sign=sign, factors=tuple(factors))

    def _is_subtracted(self, term: Expr) -> bool:
        return self._flattened(_Part(1, (term,))).sign < 0

    def _has_difference(self, expr: Expr) -> bool:
        if isinstance(expr, Ref):
            if expr.name not in self._differences:
                let = self._let(expr)
                self._differences[expr.name] = bool(let and self._has_difference(let.formula))
            return self._differences[expr.name]
        if operands(expr, "+") and not self._moves(expr):
            return False
        if isinstance(expr, Apply) and expr.operator in ("+", "*", "if"):
            return any(map(self._has_difference, expr.arguments[expr.operator == "if" :]))
        return bool(operands(expr, "neg")) or (isinstance(expr, Fraction) and expr < 0)

    def _is_named(self, expr: Expr) -> bool:
        let = self._let(expr) if isinstance(expr, Ref) else None
        return let is not None and let.kind == "let"

    def _let(self, ref: Ref) -> Quantity | None:
        quantity = self._model.quantities.get(ref.name)
        is_open = quantity and quantity.is_formula and not operands(quantity.formula, "conv")
        return quantity if is_open and self._moves(ref) else None

    def _moves(self, expr: Expr) -> bool:
        return self._model.variation(expr) == Varies.WITH_STATE


def _joined(terms: Sequence[_Part]) -> _Part:
    if len(terms) == 1:
        return terms[0]
    ordered = sorted(terms, key=lambda each: -each.sign)
    return _Part(1, (Apply("+", tuple(each.value for each in ordered)),))
