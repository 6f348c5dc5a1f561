"""For the reproduction number along a run: marks what F and V must not differentiate.

That is every factor that stays when the infected go, such as `N`, `S` or `1 - i`.
"""

from __future__ import annotations

from dataclasses import replace

from epidsl.semantics.expr import Apply, Expr, factors_of, product_of
from epidsl.semantics.model import Model, Varies
from epidsl.semantics.vanishing import Emptied


def hold_totals(model: Model) -> None:
    infected = {ref.name for ref in model.infected}
    nobody = Emptied(model, lambda ref: ref.name in infected)

    def held(expr: Expr, emptied: Emptied) -> Expr:
        if model.variation(expr) < Varies.WITH_STATE:
            return expr
        if not emptied.vanishes(expr):
            return Apply("held", (expr,))
        if isinstance(expr, Apply) and expr.operator in ("*", "+", "neg", "if"):
            kept = int(expr.operator == "if")
            parts = (held(part, emptied) for part in expr.arguments[kept:])
            return Apply(expr.operator, (*expr.arguments[:kept], *parts))
        return expr

    flows = []
    for flow in model.flows:
        # Those who leave an infected compartment do so for each of them, whoever drives it.
        leaving = [ref for ref, n in flow.changes.items() if n < 0 and ref in factors_of(flow.rate)]
        is_own = len(leaving) == 1 and leaving[0].name in infected and flow.role != "new"
        emptied = Emptied(model, leaving[0].__eq__) if is_own else nobody
        flows.append(replace(flow, rate=held(product_of(factors_of(flow.rate)), emptied)))
    formulas = {name: held(quantity.formula, nobody) for name, quantity in model.quantities.items()}
    model.flows = flows
    for name, formula in formulas.items():
        model.quantities[name] = replace(model.quantities[name], formula=formula)
