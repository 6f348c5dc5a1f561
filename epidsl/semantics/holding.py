"""For the reproduction number along a run: marks what F and V must not differentiate.

That is every factor that stays when the infected go, such as `N`, `S` or `1 - i`. Where the
whole rate stays, `driving` finds the part of it that the infected raise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from epidsl.errors import AnalysisError
from epidsl.semantics.driving import Drivers, Unclear
from epidsl.semantics.expr import Apply, Expr, factors_of, product_of
from epidsl.semantics.model import Flow, Model, Varies
from epidsl.semantics.vanishing import Emptied


def hold_totals(model: Model) -> None:
    infected = {ref.name for ref in model.infected}
    nobody = Emptied(model, lambda ref: ref.name in infected)

    def held(expr: Expr, emptied: Emptied) -> Expr:
        if model.variation(expr) < Varies.WITH_STATE:
            return expr
        if not emptied.vanishes(expr):
            return Apply("held", (expr,))
        if not isinstance(expr, Apply):
            return expr
        # A sum such as `1 - exp(-I)` vanishes by cancelling, and its terms must still move.
        is_by_parts = expr.operator in ("*", "neg", "if") or (
            expr.operator == "+" and all(map(emptied.vanishes, expr.arguments))
        )
        return with_parts(expr, held if is_by_parts else held_within, emptied)

    def held_within(expr: Expr, emptied: Emptied) -> Expr:
        if emptied.vanishes(expr):
            return held(expr, emptied)
        return with_parts(expr, held_within, emptied) if isinstance(expr, Apply) else expr

    def with_parts(expr: Apply, mark: Callable[[Expr, Emptied], Expr], emptied: Emptied) -> Expr:
        kept = int(expr.operator == "if")
        parts = (mark(part, emptied) for part in expr.arguments[kept:])
        return Apply(expr.operator, (*expr.arguments[:kept], *parts))

    flows, drivers = [], Drivers(model, nobody)
    for flow in model.flows:
        # Those who leave an infected compartment do so for each of them, whoever drives it.
        leaving = [ref for ref, n in flow.changes.items() if n < 0 and ref in factors_of(flow.rate)]
        is_own = len(leaving) == 1 and leaving[0].name in infected and flow.role != "new"
        emptied = Emptied(model, leaving[0].__eq__) if is_own else nobody
        rate = product_of(factors_of(flow.rate))
        stays = not emptied.vanishes(rate) and any(ref.name in infected for ref in flow.changes)
        driven = _driven(drivers, flow) if stays else None
        flows.append(replace(flow, rate=driven or held(rate, emptied)))
    formulas = {
        name: held_within(quantity.formula, nobody) for name, quantity in model.quantities.items()
    }
    model.flows = flows
    for name, formula in formulas.items():
        model.quantities[name] = replace(model.quantities[name], formula=formula)
    for copy in filter(None, drivers.copies.values()):
        model.quantities[copy.name], model.varies[copy.name] = copy, Varies.WITH_STATE


def _driven(drivers: Drivers, flow: Flow) -> Expr | None:
    try:
        return drivers.marked(flow.rate)
    except Unclear as reason:
        raise AnalysisError(
            f"`rt()` cannot tell how the infected drive `{flow.text}` (line {flow.line}): "
            f"{reason}. Make the infected a factor of the rate, and give imported cases a flow of "
            "their own"
        ) from None
