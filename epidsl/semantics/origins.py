"""Where the members of a compartment come from: who loses what it gains, and in what ratio."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from epidsl.semantics.distribution import gains_and_losses
from epidsl.semantics.expr import Apply, Expr, Ref, Subscript, references, substitute, variables_in
from epidsl.semantics.ledger import ONE, Ledger, Ratio, is_level_of, is_positive
from epidsl.semantics.model import Flow, Model
from epidsl.semantics.terms import Monomial, Terms, as_expr, bases


class Origin(NamedTuple):
    compartment: Ref
    ratio: Expr
    """How many of it are lost for each one that the flow's target gains."""


class Origins:
    """A flow with two sides names its origins. Terms and one-sided flows are matched up."""

    def __init__(self, model: Model, flows: Sequence[Flow]) -> None:
        self._model, self._given, self._terms = model, flows, Terms(model)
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
            self._terms.by_shape(Apply("*", (ratio, origin.ratio))) == {frozenset(): dict([ONE])}
            for ratio in before
        )

    def infected_loser(self, term: Flow) -> str | None:
        """An infected compartment that loses a part of this term which would enter F."""
        for shape, loser, ratio in self._losers(term, is_transfer=True):
            plain = [(base.name, n) for base, n in shape if isinstance(base, Ref) and n > 0]
            is_linear = len(plain) == 1 and plain[0][0] in self._infected and plain[0][1] == 1
            is_other = loser.name in self._infected - {term.targets[0][0].name}
            if is_linear and is_other and ratio == ONE:
                return loser.name
        return None

    def _sources(self, flow: Flow) -> list[Origin]:
        return self._named(flow) if flow.sources else self._matched(flow, is_transfer=True)

    @cached_property
    def _flows(self) -> list[Flow]:
        return gains_and_losses(
            self._model, self._given, self._model.compartments.keys() - self._infected
        )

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
        for shape, loser, ratio in self._losers(flow, is_transfer=is_transfer):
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
            for shape, entries in self._ledger.losses.items()
            if not self._terms.is_linear_in_state(shape)
            for entry in entries
        ]

    @cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self._model, self._flows, self._terms)

    def _losers(self, flow: Flow, *, is_transfer: bool) -> Iterator[tuple[Monomial, Ref, Ratio]]:
        """An infection must come from somewhere, so there an unknown ratio is taken for 1."""
        for shape, coefficient in self._terms.by_shape(flow.rate).items():
            if shape and is_positive(coefficient):
                found = self._ledger.losers(flow.targets[0][0], shape, is_transfer=is_transfer)
                yield from ((shape, ref, n or ONE) for ref, n in found if n or not is_transfer)

    def _levels(self, flow: Flow, loser: Ref) -> list[Ref]:
        """The loser's elements: those that the rate names, and else those of the target's level."""
        target = flow.targets[0][0]
        own = {variable.index: Subscript(variable) for variable in reversed(flow.variables)}
        alike = substitute(loser, {v: own[v.index] for v in variables_in(loser) if v.index in own})
        named = [ref for ref in references(flow.rate) if is_level_of(ref, loser)]
        found = named if named and alike not in named else [alike]
        return [ref for ref in found if isinstance(ref, Ref) and ref != target]

    def _as_expr(self, flow: Flow, loser: Ref, shape: Monomial, ratio: Ratio) -> Expr:
        """A loss that fans out over an index of the target is gained by all its levels together."""
        if ratio == ONE:
            return Fraction(1)
        factors, weight = ratio
        typical = self._terms.typical
        own = {typical[v.index]: Subscript(v) for v in reversed(flow.variables)}
        fixed = own.keys() & set(variables_in(loser, *bases([shape])))
        kept = frozenset(pair for pair in factors if fixed.issuperset(variables_in(pair[0])))
        if kept == factors:
            weight /= self._model.size(v.index for v in own.keys() - fixed)
        return substitute(as_expr(kept, weight), own)
