"""Makes every guard constant over a run, so that the pattern of the Jacobian is too."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from epidsl.semantics.expr import TRUE, Apply, Expr, all_of, conjuncts, references
from epidsl.semantics.model import Model


def settle_guards(model: Model) -> None:
    for number, flow in enumerate(model.flows):
        if model.variation(flow.guard):
            guard, rate = _split(model, flow.guard, flow.rate)
            exists = model.in_range(*(ref for ref, _ in (*flow.sources, *flow.targets)))
            model.flows[number] = replace(flow, guard=all_of(guard, exists), rate=rate)
    for name, quantity in model.quantities.items():
        if model.variation(quantity.guard):
            guard, formula = _split(model, quantity.guard, quantity.formula)
            model.quantities[name] = replace(quantity, guard=guard, formula=formula)


def _split(model: Model, guard: Expr, value: Expr) -> tuple[Expr, Expr]:
    """The conditions that stay in the guard, and the value with the others moved into it."""
    parts = conjuncts(guard)
    # One with a shifted subscript may rely on an earlier one to keep it in range.
    fixed = [
        part
        for part in parts
        if not model.variation(part) and model.in_range(*references(part)) == TRUE
    ]
    moved = all_of(*(part for part in parts if part not in fixed))
    return all_of(*fixed), Apply("if", (moved, value, Fraction(0)))
