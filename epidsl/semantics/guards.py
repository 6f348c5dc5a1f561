"""Makes every guard constant over a run, so that the pattern of the Jacobian is too."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from epidsl.semantics.context import Context
from epidsl.semantics.expr import TRUE, Apply, Expr, all_of, conjuncts, references


def settle_guards(context: Context) -> None:
    model = context.model
    set_by_events = set(model.set_by_events())

    def can_change(condition: Expr) -> bool:
        is_reset = any(ref.name in set_by_events for ref in references(condition))
        return is_reset or bool(model.variation(condition))

    def split(guard: Expr, value: Expr) -> tuple[Expr, Expr]:
        """The conditions that stay in the guard, and the value with the others moved into it."""
        parts = conjuncts(guard)
        # One with a shifted subscript may rely on an earlier one to keep it in range.
        fixed = [p for p in parts if not can_change(p) and model.in_range(*references(p)) == TRUE]
        moved = all_of(*(part for part in parts if part not in fixed))
        return all_of(*fixed), Apply("if", (moved, value, Fraction(0)))

    for number, flow in enumerate(model.flows):
        if can_change(flow.guard):
            guard, rate = split(flow.guard, flow.rate)
            exists = model.in_range(*(ref for ref, _ in (*flow.sources, *flow.targets)))
            model.flows[number] = replace(flow, guard=all_of(guard, exists), rate=rate)
    for name, quantity in model.quantities.items():
        if can_change(quantity.guard):
            guard, formula = split(quantity.guard, quantity.formula)
            model.quantities[name] = replace(quantity, guard=guard, formula=formula)
