"""Takes work out of sums that they would repeat."""

from __future__ import annotations

from dataclasses import replace

from epidsl.semantics.context import Context
from epidsl.semantics.expr import Apply, factors_of, product_of, references, variables_in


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
