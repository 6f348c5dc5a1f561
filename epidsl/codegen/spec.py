"""The plain data that tells the runtime what a module's buffers and kernels hold.

`epidsl/runtime/core/spec.py` reads it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epidsl.codegen.body import CodegenContext
from epidsl.codegen.events import event_targets
from epidsl.codegen.groups import FlowGroup
from epidsl.codegen.observations import describe_observations
from epidsl.codegen.reactions import has_reactions, lets_behind_rates
from epidsl.codegen.setup import plain_value
from epidsl.errors import clip
from epidsl.functions import STEPS
from epidsl.semantics.expr import (
    COMPARISONS,
    FALSE,
    TIME,
    Apply,
    Expr,
    Ref,
    is_convolution,
    references,
    variables_in,
    walk,
)
from epidsl.semantics.model import Event, Index, Model, Varies
from epidsl.semantics.readers import only_in_init, readers_of_parameters
from epidsl.semantics.sizes import turns, work
from epidsl.symbolic.infection import InfectedFlow
from epidsl.symbolic.switches import Switches

_LONGEST_LITERAL = 2000


def describe(
    context: CodegenContext,
    groups: list[FlowGroup],
    switches: Switches,
    infected: list[InfectedFlow],
    const: Mapping[str, int],
) -> dict[str, Any]:
    model = context.model
    declared = sorted(model.quantities.values(), key=lambda quantity: quantity.span)
    fields = {
        kind: {q.name: _field(context, q.name) for q in declared if q.kind == kind}
        for kind in ("param", "input", "let")
    }
    for name, readers in readers_of_parameters(model).items():
        fields["param"][name]["read_by"] = tuple(readers)
    helpers = [q for q in model.in_use() if q.kind == "helper" and (q.table or q.is_sparse)]
    return {
        "name": model.name,
        "title": model.title,
        "const": dict(sorted(const.items())),
        "time": model.time and tuple(map(str, model.time)),
        "start_date": model.start_date and model.start_date.isoformat(),
        "indices": {
            name: _levels(index)
            for name, index in model.indices.items()
            if not (index.is_stage or index.is_space)
        },
        "sizes": {
            **context.layout.sizes,
            "let": context.layout.run_lets,
            "output": context.layout.sizes["let"],
        },
        "work": work(model),
        **({"split_index": context.split_index} if context.split_index else {}),
        "output_work": sum(
            turns(model, (*q.variables, *q.over), q.links) for q in context.layout.outputs
        ),
        "compartments": {name: _field(context, name) for name in model.compartments},
        "parameters": fields["param"],
        "inputs": fields["input"],
        "lets": fields["let"],
        "helpers": {quantity.name: _field(context, quantity.name) for quantity in helpers},
        "lets_in_rates": tuple(
            _field(context, q.name)
            for q in model.needed_by(model.rates)
            if model.varies[q.name] == Varies.WITH_STATE and q.axes and not model.space
        ),
        "flows": tuple(_flow(model, group, switches.on_state) for group in groups),
        "reaction_groups": _reaction_groups(model, groups) if has_reactions(model) else (),
        "events": tuple(_event(model, event) for event in model.events),
        "event_targets": event_targets(model),
        "set_by_events": _parts_of_param(context, model.set_by_events()),
        "infected": tuple(map(_pattern, model.infected)),
        "new_infections": tuple(
            dict.fromkeys(clip(found.flow.text, 88) for found in infected if found.is_new != FALSE)
        ),
        "read_stepwise": _read_stepwise(model, model.rates),
        "uses_time": switches.uses_time,
        "behind_switches": _parts_of_param(
            context, (q.name for q in model.needed_by([*switches.times, *switches.steps]))
        ),
        "only_in_init": only_in_init(model),
        "behind_signs": _parts_of_param(context, sorted(model.behind_signs)),
        "piecewise": {name: (of, float(first)) for name, (of, first) in model.piecewise.items()},
        "varies_between_switches": switches.varies_between,
        "switches_on_state": switches.on_state,
        **describe_observations(context),
        **(_space(context) if model.space else {}),
    }


def _parts_of_param(context: CodegenContext, names: Iterable[str]) -> tuple[tuple[int, int], ...]:
    slots = filter(None, map(context.layout.slots.get, names))
    return tuple((s.start, context.model.size(s.axes)) for s in slots if s.buffer == "param")


def _read_stepwise(model: Model, rates: Sequence[Expr]) -> tuple[str, ...]:
    lets = (part for let in model.needed_by(rates) for part in let.expressions)
    steps = [
        part
        for part in walk(*rates, *lets)
        if isinstance(part, Apply) and part.operator in (*COMPARISONS, *STEPS)
    ]
    return tuple(sorted(model.compartments_in(*steps))) if steps else ()


def _reaction_groups(model: Model, groups: list[FlowGroup]) -> tuple[int, ...]:
    numbers = {id(flow): number for number, group in enumerate(groups) for flow in group.flows}
    return (-1,) * len(lets_behind_rates(model)) + tuple(numbers[id(flow)] for flow in model.flows)


def _space(context: CodegenContext) -> dict[str, Any]:
    model = context.model

    def starts(kind: str) -> dict[str, int]:
        chosen = (q.name for q in model.quantities.values() if q.kind == kind)
        return {name: context.layout.slots[name].start for name in chosen}

    if model.uniform is None:
        frozen = [q.name for q in model.needed_by(model.rates) if q.kind == "coordinate"]
        moments = {q.formula: q.name for q in model.quantities.values() if q.kind == "moment"}
        return {
            "kernels": starts("kernel"),
            "moments": {name: starts("moment")[moments[Ref(name)]] for name in starts("kernel")},
            "convolutions": tuple(
                (
                    next(iter(references(q.formula))).name,
                    context.layout.slots[q.name].start,
                    model.size(q.axes),
                )
                for q in model.needed_by(model.rates)
                if is_convolution(q.formula) and model.varies[q.name] == Varies.WITH_STATE
            ),
            "coordinates": starts("coordinate"),
            "uses_coordinates": bool(frozen),
        }
    axes = [axis.name for axis in model.space]
    return {
        "kernels": starts("kernel"),
        "space": {a.name: (str(a.start), str(a.end), a.cells, a.edge) for a in model.space},
        "movements": tuple(
            {
                "text": clip(movement.text, 70),
                "lines": (movement.line,),
                "changes": (movement.target.name,),
                "is_diffusion": movement.is_diffusion,
            }
            for movement in model.movements
        ),
        "placed_by_init": tuple(
            dict.fromkeys(
                assignment.target.name
                for assignment in model.initial
                if any(q.name in axes for q in model.needed_by([assignment.value]))
            )
        ),
        "movement_varies": any(model.variation(*m.coefficients) for m in model.movements),
    }


def stored_data(model: Model) -> dict[str, Any]:
    return {
        name: {
            part: _packed(numbers)
            for part, numbers in data._asdict().items()
            if numbers is not None
        }
        for name, quantity in model.quantities.items()
        if (data := quantity.data)
    }


def _packed(numbers: Sequence[float]) -> tuple[float, ...] | bytes:
    """Python would take seconds to import a very long literal."""
    return (
        tuple(numbers) if len(numbers) <= _LONGEST_LITERAL else np.array(numbers, "<f8").tobytes()
    )


def _levels(index: Index) -> object:
    if isinstance(index.levels, range) or index.has_text:
        return index.levels
    values = [index.value_at(position) for position in range(len(index))]
    return tuple(int(value) if value.denominator == 1 else float(value) for value in values)


def _field(context: CodegenContext, name: str) -> dict[str, Any]:
    model, layout, field = context.model, context.layout, dict[str, Any]()
    if name in layout.slots:
        field |= {"buffer": layout.slots[name].buffer, "start": layout.slots[name].start}
    if name in layout.tables:
        field["table"] = layout.tables[name]
    if axes := model.visible_axes(name):
        field["axes"] = axes
    if stages := model.axes_of(name)[len(axes) :]:
        field["stages"] = model.size(stages)
    if quantity := model.quantities.get(name):
        if (value := plain_value(quantity)) is not None:
            field["value"] = value
        if quantity.is_linear:
            field["is_linear"] = True
        if quantity.like:
            field["like"] = tuple(
                (ref.name, *map(quantity.variables.index, variables_in(ref)))
                for ref in quantity.like
            )
        if quantity.bounds:
            field["bounds"] = tuple(
                {"start": layout.slots[bound.name].start}
                if isinstance(bound, Ref)
                else float(bound)  # type: ignore[arg-type]
                for bound in quantity.bounds
            )
    return field


def _event(model: Model, event: Event) -> dict[str, Any]:
    values: dict[str, list[Expr]] = {}
    for assignment in event.assignments:
        values.setdefault(assignment.target.name, []).append(assignment.value)
    return {
        "text": clip(event.text, 70),
        "lines": (event.line,),
        "is_timed": event.is_timed,
        "axes": tuple(variable.index for variable in event.variables),
        "sets": {name: _moving_parts(model, exprs) for name, exprs in values.items()},
        "watches": _moving_parts(model, [event.trigger]),
        **({"spreads": event.spreads} if event.spreads else {}),
        **({"enters": event.enters} if event.enters else {}),
    }


def _moving_parts(model: Model, exprs: Sequence[Expr]) -> tuple[str, ...]:
    """The compartments that some expressions read, and "t" for the time or an input."""
    behind = model.needed_by(exprs)
    parts = walk(*exprs, *(part for quantity in behind for part in quantity.expressions))
    uses_time = TIME in parts or any(quantity.kind == "input" for quantity in behind)
    return (*sorted(model.compartments_in(*exprs)), *["t"] * uses_time)


def _flow(model: Model, group: FlowGroup, has_conditions: bool) -> dict[str, Any]:
    first, follows = group.flows[0], {flow.sign_follows for flow in group.flows}
    described = {
        "label": first.label,
        "text": clip(first.text, 70),
        "lines": tuple(dict.fromkeys(flow.line for flow in group.flows)),
        "axes": group.axes,
        "changes": tuple(dict.fromkeys(ref.name for flow in group.flows for ref in flow.changes)),
        "has_condition": has_conditions
        and bool(_read_stepwise(model, [f.rate for f in group.flows])),
        "is_one_way": all(flow.is_one_way for flow in group.flows),
        "sign_follows": next((kind for kind in ("state", "parameters") if kind in follows), None),
    }
    return {key: value for key, value in described.items() if value}


def _pattern(ref: Ref) -> tuple[object, ...]:
    """A compartment, then for each axis a position or a variable's number as text."""
    variables = [variable for variable, _ in ref.subscripts]
    return (
        ref.name,
        *(f"#{variables.index(v)}" if v else offset for v, offset in ref.subscripts),
    )
