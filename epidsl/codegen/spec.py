"""The plain data that tells the runtime what a module's buffers and kernels hold.

`epidsl/runtime/spec.py` reads it.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from epidsl.codegen.body import Workshop
from epidsl.codegen.dynamics import FlowGroup
from epidsl.codegen.setup import parameters_of, plain_value
from epidsl.errors import clip
from epidsl.semantics.expr import FALSE, Ref
from epidsl.semantics.model import Index, Model
from epidsl.symbolic.infection import InfectedFlow
from epidsl.symbolic.switches import Switches


def describe(
    shop: Workshop,
    groups: list[FlowGroup],
    switches: Switches,
    infected: list[InfectedFlow],
    const: Mapping[str, int],
) -> dict[str, Any]:
    model = shop.model
    lets = [quantity for quantity in model.quantities.values() if quantity.kind == "let"]
    tables = [q for q in model.quantities.values() if q.kind == "helper" and q.table]
    return {
        "name": model.name,
        "title": model.title,
        "const": dict(sorted(const.items())),
        "time": model.time and tuple(map(str, model.time)),
        "indices": {name: _levels(index) for name, index in model.indices.items()},
        "sizes": shop.layout.sizes,
        "work": _work(model),
        "compartments": {name: _field(shop, name) for name in model.compartments},
        "parameters": {q.name: _field(shop, q.name) for q in parameters_of(model)},
        "lets": {q.name: _field(shop, q.name) for q in sorted(lets, key=lambda q: q.span)},
        "tables": {q.name: _field(shop, q.name) for q in tables},
        "flows": tuple(map(_flow, groups)),
        "infected": tuple(map(_pattern, model.infected)),
        "new_infections": tuple(
            dict.fromkeys(found.flow.text for found in infected if found.is_new != FALSE)
        ),
        "uses_time": switches.uses_time,
        "varies_between_switches": switches.varies_between,
        "switches_on_state": switches.on_state,
    }


def _levels(index: Index) -> object:
    if isinstance(index.levels, range) or index.is_text:
        return index.levels
    values = [index.value_at(position) for position in range(len(index))]
    return tuple(int(value) if value.denominator == 1 else float(value) for value in values)


def _work(model: Model) -> int:
    """Roughly how many statements the longest kernel runs."""
    nests = [flow.variables for flow in model.flows]
    nests += [(*quantity.variables, *quantity.over) for quantity in model.quantities.values()]
    shapes = [[variable.index for variable in nest] for nest in nests]
    shapes += [list(compartment.axes) for compartment in model.compartments.values()]
    return sum(model.size(axes) for axes in shapes if axes)


def _field(shop: Workshop, name: str) -> dict[str, Any]:
    slot = shop.layout.slots[name]
    field: dict[str, Any] = {"buffer": slot.buffer, "start": slot.start}
    if slot.axes:
        field["axes"] = slot.axes
    if quantity := shop.model.quantities.get(name):
        if (value := plain_value(quantity)) is not None:
            field["value"] = value
        if quantity.bounds:
            field["bounds"] = tuple(
                float(bound)
                if isinstance(bound, Fraction)
                else {"start": shop.layout.slots[bound.name].start}  # type: ignore[union-attr]
                for bound in quantity.bounds
            )
    return field


def _flow(group: FlowGroup) -> dict[str, Any]:
    first = group.flows[0]
    described = {
        "label": first.label,
        "text": clip(first.text, 70),
        "lines": tuple(dict.fromkeys(flow.line for flow in group.flows)),
        "axes": group.axes,
        "changes": tuple(dict.fromkeys(ref.name for flow in group.flows for ref in flow.changes)),
    }
    return {key: value for key, value in described.items() if value}


def _pattern(ref: Ref) -> tuple[object, ...]:
    """A compartment, then for each axis a position or a variable's number as text."""
    variables = [variable for variable, _ in ref.subscripts]
    return (
        ref.name,
        *(f"#{variables.index(v)}" if v else offset for v, offset in ref.subscripts),
    )
