"""Where the members of a compartment come from: who loses what it gains, and in what ratio."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from epidsl.semantics.expr import Apply, Expr, Ref, Subscript, references, substitute, variables_in
from epidsl.semantics.model import Flow, Model
from epidsl.semantics.terms import (
    Monomial,
    Polynomial,
    Terms,
    added,
    as_expr,
    bases,
    inverse,
    scaled,
    times,
)

_MOST_SHARES = 8  # among which a subset is sought
_SHARES_APART = 1000  # numbers further apart than this are units, and no shares

_Ratio = tuple[Monomial, Fraction]
_ONE: _Ratio = (frozenset(), Fraction(1))


class Origin(NamedTuple):
    compartment: Ref
    ratio: Expr
    """How many of it are lost for each one that the flow's target gains."""


class _Entry(NamedTuple):
    compartment: Ref
    coefficient: Polynomial


class Origins:
    """A flow with two sides names its origins. Terms and one-sided flows are matched up."""

    def __init__(self, model: Model, flows: Sequence[Flow]) -> None:
        self._model, self._flows, self._terms = model, flows, Terms(model)
        self._infected = {ref.name for ref in model.infected}

    def of_infection(self, flow: Flow) -> list[Origin]:
        if flow.sources:
            return self._named(flow)
        return self._matched(flow, is_transfer=False) or self._resembling(flow)

    def of_transfer(self, flow: Flow) -> list[Origin]:
        return [
            origin
            for origin in self._sources(flow)
            if origin.ratio == 1 or self._is_change_of_unit(origin, flow.targets[0][0].name)
        ]

    def _is_change_of_unit(self, origin: Origin, target: str) -> bool:
        """Whether a multiple of a loss is the same hosts in another unit, and no burst of virions.

        Virions are only cleared, and perhaps counted then. Hosts go on, or are back in their unit.
        """
        before = [move.ratio for move, name in self._moves if name == origin.compartment.name]
        after = [
            (move.ratio, name) for move, name in self._transfers if move.compartment.name == target
        ]
        is_rescaled = any(ratio != 1 for ratio in before)
        return any(is_rescaled or ratio != 1 or name in self._read for ratio, name in after) or any(
            self._terms.by_shape(Apply("*", (ratio, origin.ratio))) == {frozenset(): dict([_ONE])}
            for ratio in before
        )

    def infected_loser(self, term: Flow) -> str | None:
        """An infected compartment that loses a part of this term which would enter F."""
        for shape, coefficient in self._terms.by_shape(term.rate).items():
            plain = [(base.name, n) for base, n in shape if isinstance(base, Ref) and n > 0]
            if len(plain) == 1 and plain[0][0] in self._infected and plain[0][1] == 1:
                for loser, ratio in self._losers(term, shape, coefficient, is_transfer=True):
                    is_other = loser.name in self._infected - {term.targets[0][0].name}
                    if is_other and ratio == _ONE:
                        return loser.name
        return None

    def _sources(self, flow: Flow) -> list[Origin]:
        return self._named(flow) if flow.sources else self._matched(flow, is_transfer=True)

    @cached_property
    def _read(self) -> set[str]:
        return self._model.compartments_in(*self._model.rates)

    @cached_property
    def _transfers(self) -> list[tuple[Origin, str]]:
        """Each move from one compartment to another that is no infection, with its target."""
        return [
            (origin, flow.targets[0][0].name)
            for flow in self._flows
            if flow.targets and len(flow.sources) <= 1 and flow.role != "new"
            for origin in self._sources(flow)
            if origin.compartment.name != flow.targets[0][0].name
        ]

    @cached_property
    def _moves(self) -> list[tuple[Origin, str]]:
        """The same, and the infections."""
        infections = (flow for flow in self._flows if flow.targets and flow.role == "new")
        return self._transfers + [
            (origin, flow.targets[0][0].name)
            for flow in infections
            for origin in self.of_infection(flow)
        ]

    def _named(self, flow: Flow) -> list[Origin]:
        gains = {ref: weight for ref, weight in flow.changes.items() if weight > 0}
        made = sum(n for ref, n in gains.items() if ref.name in self._infected) or sum(
            gains.values()
        )
        losses = {ref: -weight for ref, weight in flow.changes.items() if weight < 0}
        if sum(losses.values()) == sum(gains.values()):  # heads are kept, as in `2 S -> I + R`
            return [Origin(ref, Fraction(1)) for ref in losses]
        return [Origin(ref, Fraction(lost, made or 1)) for ref, lost in losses.items()]

    def _matched(self, flow: Flow, *, is_transfer: bool) -> list[Origin]:
        found: dict[Ref, Expr] = {}
        for shape, coefficient in self._terms.by_shape(flow.rate).items():
            for loser, ratio in self._losers(flow, shape, coefficient, is_transfer=is_transfer):
                for ref in self._levels(flow, loser):
                    found.setdefault(ref, self._as_expr(flow, loser, shape, ratio))
        return [Origin(*pair) for pair in found.items()]

    def _resembling(self, flow: Flow) -> list[Origin]:
        """For spellings that are not matched: who loses by a rate of the same compartments."""
        involved, own = self._model.compartments_in(flow.rate), self._terms.by_shape(flow.rate)
        return [
            Origin(ref, Fraction(1))
            for loser, shape, others in self._contacts
            # A count of these same cases "loses" `C*I` in `I*(N - C)`, as the flow itself does.
            if loser.name in involved and others == involved and shape not in own
            for ref in self._levels(flow, loser)
        ]

    @cached_property
    def _contacts(self) -> list[tuple[Ref, Monomial, set[str]]]:
        return [
            (entry.compartment, shape, self._model.compartments_in(*bases([shape])))
            for shape, entries in self._ledger[1].items()
            if not self._terms.is_linear_in_state(shape)
            for entry in entries
        ]

    @cached_property
    def _ledger(self) -> tuple[dict[Monomial, list[_Entry]], dict[Monomial, list[_Entry]]]:
        """For each shape, what each compartment gains, and what each loses, term by term."""
        totals: dict[Monomial, dict[Ref, list[Polynomial]]] = {}
        typical = self._terms.typical
        for flow in (flow for flow in self._flows if not (flow.sources and flow.targets)):
            alike = {v: Subscript(typical[v.index]) for v in flow.variables}
            for shape, coefficient in self._terms.by_shape(flow.rate).items():
                for ref, change in flow.changes.items():
                    own = substitute(ref, alike)
                    assert isinstance(own, Ref)
                    signed = scaled(coefficient, frozenset(), Fraction(change))
                    totals.setdefault(shape, {}).setdefault(own, []).append(signed)
        gains: dict[Monomial, list[_Entry]] = {shape: [] for shape in totals}
        losses: dict[Monomial, list[_Entry]] = {shape: [] for shape in totals}
        for shape, each in totals.items():
            for ref, parts in each.items():
                if gained := added(part for part in parts if _is_positive(part)):
                    gains[shape].append(_Entry(ref, gained))
                lost = [_negative(part) for part in parts if not _is_positive(part)]
                candidates = [added(lost), *lost] if len(lost) > 1 else lost
                losses[shape] += [_Entry(ref, part) for part in candidates if part]
        return gains, losses

    def _losers(
        self, flow: Flow, shape: Monomial, coefficient: Polynomial, *, is_transfer: bool
    ) -> Iterator[tuple[Ref, _Ratio]]:
        """The compartments that lose this shape, each with the likeliest ratio."""
        if not shape or not _is_positive(coefficient):
            return
        target, (gains, losses) = flow.targets[0][0], self._ledger
        involved = self._model.compartments_in(*bases([shape]))
        for loser, entries in itertools.groupby(losses[shape], lambda entry: entry.compartment):
            is_own = _is_level_of(target, loser)
            if is_own and not (is_transfer and variables_in(loser)):
                continue
            gainers = [e for e in gains[shape] if e.compartment != loser or is_own]
            ratios = [
                self._ratio(entry.coefficient, target, gainers, is_transfer) for entry in entries
            ]
            if _ONE in ratios:
                yield loser, _ONE
            elif loser.name in involved and (ratio := next(filter(None, ratios), None)):
                yield loser, ratio
            elif loser.name in involved and not is_transfer:
                yield loser, _ONE

    def _ratio(
        self, lost: Polynomial, target: Ref, gainers: list[_Entry], is_transfer: bool
    ) -> _Ratio | None:
        """1 if the loss is shared out whole; else the factor by which units must differ."""
        own = added(e.coefficient for e in gainers if _is_level_of(target, e.compartment))
        others = [e for e in gainers if not _is_level_of(target, e.compartment)]
        if not own:
            return None
        counts = range(len(others) + 1) if len(others) <= _MOST_SHARES else (0, len(others))
        groups = [
            [own, *(e.coefficient for e in chosen)]
            for count in counts
            for chosen in itertools.combinations(others, count)
        ]
        if any(_holds(lost, added(group)) for group in groups):
            return _ONE
        # Gains that have a parameter of the loss, or failing that any, are its shares.
        constants = {pair for monomial in lost for pair in monomial}
        akin = constants & {pair for monomial in own for pair in monomial}
        infected = [e.coefficient for e in others if e.compartment.name in self._infected]
        shares = [own, *(c for c in infected if not akin or any(akin & m for m in c))]
        sizes = [max(map(abs, share.values())) for share in shares]
        if max(sizes) < _SHARES_APART * min(sizes) and (
            common := _factor(lost, added(shares), is_transfer)
        ):
            return common
        for odd in sorted(range(len(shares)), key=lambda k: -abs(math.log(sizes[k]))):
            left = added([lost, *map(_negative, shares[:odd] + shares[odd + 1 :])])
            if found := _factor(left, shares[odd], is_transfer):
                over = added([left, _negative(scaled(shares[odd], *found))])
                if all(monomial in lost for monomial in over):
                    return _ONE if odd else found
        return None

    def _levels(self, flow: Flow, loser: Ref) -> list[Ref]:
        """The loser's elements: those that the rate names, and else those of the target's level."""
        target = flow.targets[0][0]
        own = {variable.index: Subscript(variable) for variable in reversed(flow.variables)}
        alike = substitute(loser, {v: own[v.index] for v in variables_in(loser) if v.index in own})
        named = [ref for ref in references(flow.rate) if _is_level_of(ref, loser)]
        found = named if named and alike not in named else [alike]
        return [ref for ref in found if isinstance(ref, Ref) and ref != target]

    def _as_expr(self, flow: Flow, loser: Ref, shape: Monomial, ratio: _Ratio) -> Expr:
        """A loss that fans out over an index of the target is gained by all its levels together."""
        if ratio == _ONE:
            return Fraction(1)
        factors, weight = ratio
        typical = self._terms.typical
        own = {typical[v.index]: Subscript(v) for v in reversed(flow.variables)}
        fixed = own.keys() & set(variables_in(loser, *bases([shape])))
        kept = frozenset(pair for pair in factors if fixed.issuperset(variables_in(pair[0])))
        if kept == factors:
            weight /= self._model.size(v.index for v in own.keys() - fixed)
        return substitute(as_expr(kept, weight), own)


def _is_level_of(ref: Ref, pattern: Ref) -> bool:
    return ref.name == pattern.name and all(
        bool(own.variable and other.variable) or own == other
        for own, other in zip(ref.subscripts, pattern.subscripts, strict=True)
    )


def _is_positive(coefficient: Polynomial) -> bool:
    """Its shortest monomial decides, as in `beta - p*beta`."""
    return coefficient[min(coefficient, key=len)] > 0


def _negative(coefficient: Polynomial) -> Polynomial:
    return scaled(coefficient, frozenset(), Fraction(-1))


def _holds(whole: Polynomial, part: Polynomial) -> bool:
    return bool(part) and all(whole.get(monomial) == weight for monomial, weight in part.items())


def _factor(lost: Polynomial, gained: Polynomial, must_share: bool) -> _Ratio | None:
    """The simplest positive monomial that turns a gain into a part of a loss."""
    if not gained:
        return None
    lead = min(gained, key=len)
    candidates = [
        (times(monomial, inverse(lead)), weight / gained[lead])
        for monomial, weight in lost.items()
        if weight / gained[lead] > 0 and (monomial <= lead or not must_share)
    ]
    fitting = [ratio for ratio in candidates if _holds(lost, scaled(gained, *ratio))]
    return min(fitting, key=lambda ratio: len(ratio[0]), default=None)
