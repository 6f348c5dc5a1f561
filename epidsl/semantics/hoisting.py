"""Takes work out of loops that they would repeat."""

from __future__ import annotations

from dataclasses import replace

from epidsl.semantics.context import Context
from epidsl.semantics.expr import TRUE, Apply, factors_of, product_of, references, variables_in


def hoist_from_sums(context: Context) -> None:
    """In `sum(C[a, b] * I[b] / N[b] for b in age)`, divide once for each `b`, not for each pair."""
    model = context.model
    for name, quantity in list(model.quantities.items()):
        if not quantity.over or model.kept_in_range(quantity.formula) != quantity.formula:
            continue
        factors, looped = factors_of(quantity.formula), {*quantity.variables, *quantity.over}
        for costly in (factor for factor in factors if isinstance(factor, Apply)):
            along = set(variables_in(costly))
            part = [factor for factor in factors if along.issuperset(variables_in(factor))]
            # A helper over all of a sparse table's indices would be dense.
            fills_in = quantity.links and along >= set(variables_in(quantity.links))
            if along < looped and references(costly) and not fills_in:
                helper = context.helper(f"{name}_term", quantity.span, product_of(part))
                rest = [factor for factor in factors if factor not in part]
                model.quantities[name] = replace(quantity, formula=product_of([*rest, helper]))
                break


def total_departures(context: Context) -> None:
    """What leaves a patch for all others is one product, with a rate that is added up ahead."""
    model = context.model
    for number, flow in enumerate(model.flows):
        if len(flow.sources) != 1 or len(flow.targets) != 1:
            continue
        source = flow.sources[0][0]
        away = tuple(v for v in variables_in(flow.targets[0][0]) if v not in variables_in(source))
        weight = [part for part in factors_of(flow.rate) if part != source]
        is_fixed = (
            weight and not model.variation(*weight) and factors_of(flow.rate).count(source) == 1
        )
        is_plain = {*away, *variables_in(source)} == set(flow.variables) and model.in_range(
            source
        ) == TRUE
        if away and is_fixed and is_plain:
            made = len(model.quantities)
            total = context.helper("departures", flow.span, product_of(weight), away, flow.guard)
            quantity = model.quantities[total.name]
            if len(model.quantities) > made:
                model.quantities[total.name] = replace(quantity, links=flow.links)
            model.flows[number] = replace(flow, departures=product_of([total, source]))
