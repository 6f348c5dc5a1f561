"""The kernels that say where a run must stop, and what events do there."""

from __future__ import annotations

from dataclasses import replace

from epidsl.codegen.body import STATE_ARGUMENTS, Body, CodegenContext, Function, comment
from epidsl.codegen.loops import Block, Statement
from epidsl.semantics.expr import TRUE, Expr, Subscript, variables_in
from epidsl.semantics.model import Event, Model, Varies
from epidsl.symbolic.switches import Switches, margin


def event_targets(model: Model) -> tuple[str, ...]:
    """What events set; each parameter comes after those that it follows."""
    names = {assignment.target.name for event in model.events for assignment in event.assignments}
    return tuple(name for name in (*model.compartments, *model.quantities) if name in names)


def _instance(body: Body, event: Event) -> str:
    axes = [variable.index for variable in event.variables]
    return body.flat([Subscript(variable) for variable in event.variables], axes)


def effects(context: CodegenContext) -> Function | None:
    body, targets = Body(context), event_targets(context.model)
    for number, event in enumerate(context.model.events):
        lines: list[Statement] = [comment(event)]
        for assignment in event.assignments:
            target = assignment.target
            variables = tuple(dict.fromkeys((*event.variables, *variables_in(target))))
            body.enter(variables)
            cell = body.flat(target.subscripts, context.model.visible_axes(target.name))
            value = body.text(assignment.value)
            inner: list[Statement] = [f"add(matrix, {targets.index(target.name)}, {cell}, {value})"]
            if target.name in event.enters:
                row, arrivals = len(targets) + targets.index(target.name), assignment.arrivals
                inner.append(f"add(matrix, {row}, {cell}, {body.text(arrivals)})")
            if event.variables:
                inner = [Block(f"if fired[{_instance(body, event)}]:", inner)]
            lines += body.nest(variables, TRUE, inner)
        body.statements.append(Block(f"if event == {number}:", lines))
    summary = "List an event's new values, as (one of the spec's \"event_targets\", level, value)."
    if any(event.enters for event in context.model.events):
        summary += " Rows after those have the part that is new."
    arguments = f"{STATE_ARGUMENTS}, event: int, fired: Buffer, matrix: Matrix"
    return body.function("_events", arguments, summary) if body.statements else None


def schedule(context: CodegenContext) -> Function | None:
    body = Body(context)
    for number, event in enumerate(context.model.events):
        if event.is_timed:
            body.enter(event.variables)
            lines: list[Statement] = [
                f"add(matrix, {number}, {column}, {body.text(value)})"
                for column, value in enumerate((event.trigger, event.period))
            ]
            body.statements += [comment(event), *body.nest(event.variables, TRUE, lines)]
    summary = "List each `at` event's first time, and then its period or 0."
    return (
        body.function("_schedule", "param: Buffer, matrix: Matrix", summary)
        if body.statements
        else None
    )


def triggers(context: CodegenContext) -> Function | None:
    body, start = Body(context), 0
    for event in (event for event in context.model.events if not event.is_timed):
        body.enter(event.variables)
        place = f"{start} + 2 * ({_instance(body, event)})" if event.variables else str(start)
        lines: list[Statement] = [
            f"tests[{place}] = 1.0 if {body.text(event.trigger)} else 0.0",
            f"tests[{place} + 1] = {body.text(margin(context.model, event.trigger))}",
        ]
        body.statements += [comment(event), *body.nest(event.variables, TRUE, lines)]
        start += 2 * context.model.size(variable.index for variable in event.variables)
    summary = "For each `when`, whether its condition holds, and then how far it is from changing."
    return (
        body.function("_triggers", f"{STATE_ARGUMENTS}, tests: Buffer", summary) if start else None
    )


def switch_times(context: CodegenContext, switches: Switches) -> Function | None:
    body = Body(context)
    _list_values(body, switches.times)
    summary = "List the times that `t` is compared with. The solver stops at each."
    arguments = "param: Buffer, matrix: Matrix"
    return body.function("_switch_times", arguments, summary) if switches.times else None


def switch_steps(context: CodegenContext, switches: Switches) -> Function | None:
    body, model = Body(context, over_spans=True), context.model
    for quantity in model.needed_by(switches.steps):
        if model.varies[quantity.name] > Varies.NEVER:
            body.define(
                replace(quantity, formula=model.kept_in_range(quantity.formula)), store=False
            )
    _list_values(body, switches.steps)
    summary = "List step functions of time. The solver stops where one changes; `t` is an interval."
    arguments = "t: Buffer, param: Buffer, let: Buffer, matrix: Matrix"
    return body.function("_switch_steps", arguments, summary) if switches.steps else None


def _list_values(body: Body, values: list[Expr]) -> None:
    for value in values:
        variables = variables_in(value)
        body.enter(variables)
        body.accumulate(body.nest(variables, TRUE, [f"add(matrix, 0, 0, {body.text(value)})"]))
