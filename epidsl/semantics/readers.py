"""Which parameters reach the model only through others, so that a given value can go unread."""

from __future__ import annotations

from collections.abc import Iterable

from epidsl.semantics.expr import Expr, Ref, references
from epidsl.semantics.model import Model


def readers_of_parameters(model: Model, *, with_init: bool = True) -> dict[str, list[str]]:
    """For each parameter that acts only through others, those that read it."""

    def parameters_in(exprs: Iterable[Expr]) -> set[str]:
        seen, pending = set[str](), references(*exprs)
        while pending:
            quantity = model.quantities.get(pending.pop().name)
            if quantity and quantity.name not in seen:
                seen.add(quantity.name)
                pending += references(*quantity.expressions) if quantity.kind != "param" else ()
        return {name for name in seen if model.quantities[name].kind == "param"}

    users = [*model.rates, *(flow.guard for flow in model.flows)]
    users += [part for event in model.events for part in event.expressions]
    users += [each.value for each in (*model.initial, *model.disease_free) if with_init]
    users += [Ref(name) for each in model.observations for name in each.arguments]
    for quantity in model.quantities.values():
        users += [Ref(quantity.name)] if quantity.kind in ("let", "kernel") else []
        users += quantity.bounds or ()
    parameters = [q for q in model.quantities.values() if q.kind == "param"]
    direct = parameters_in(users)
    readers: dict[str, list[str]] = {q.name: [] for q in parameters if q.name not in direct}
    for quantity in parameters:
        for name in parameters_in(quantity.expressions) & readers.keys():
            readers[name].append(quantity.name)
    return readers


def only_in_init(model: Model) -> tuple[str, ...]:
    """The parameters that do nothing once a run has started."""
    idle = readers_of_parameters(model, with_init=False)
    while acting := [name for name, readers in idle.items() if not idle.keys() >= set(readers)]:
        idle = {name: readers for name, readers in idle.items() if name not in acting}
    return tuple(idle)
