"""`stages`: a compartment becomes a chain, so that the stay in it is Erlang with the same mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.distribution import gains_and_losses
from epidsl.semantics.expr import (
    Apply,
    Expr,
    Position,
    Ref,
    Subscript,
    Variable,
    all_of,
    element,
    map_leaves,
)
from epidsl.semantics.model import Event, Flow, Index, Model, Quantity


def check_stages(context: Context) -> None:
    model, counts = context.model, dict[str, Flow]()
    can_inline = context.source.error_count == 0  # or else a let may be defined by itself
    for flow in (flow for flow in model.flows if flow.stages):
        ((source, _),) = flow.sources
        first = counts.setdefault(source.name, flow)
        if first.stages != flow.stages:
            earlier = f"{first.stages} stages on line {first.line}"
            message = f"`{source.name}` has {earlier}, but {flow.stages} here"
            hint = "staged flows from one compartment share its stages"
        elif can_inline and not _is_per_capita(model, flow, source):
            message = (
                f"a staged flow's rate must be `{source.name}` times a factor that is free of it"
            )
            hint = (
                f"write it as `rate * {source.name}`, with a rate that does not use `{source.name}`"
            )
        else:
            continue
        context.source.report(Code.BAD_STAGES, flow.span, message, hint)


def _is_per_capita(model: Model, flow: Flow, source: Ref) -> bool:
    factor = _with_factor(model, flow.rate, source, Fraction(1))
    return factor is not None and source.name not in model.compartments_in(factor, flow.guard)


def _with_factor(model: Model, expr: Expr, factor: Ref, other: Expr) -> Expr | None:
    """An expression that is `factor` times something, with `other` in the factor's place."""
    if expr == factor or expr == 0:
        return other if expr == factor else expr
    if isinstance(expr, Ref):
        quantity = model.quantities.get(expr.name)
        is_plain = quantity and quantity.is_formula and not quantity.over
        return (
            _with_factor(model, quantity.at(expr), factor, other) if quantity and is_plain else None
        )
    if not isinstance(expr, Apply) or expr.operator not in ("*", "+", "neg", "if"):
        return None
    arguments = list(expr.arguments)
    for position in range(expr.operator == "if", len(arguments)):
        changed = _with_factor(model, arguments[position], factor, other)
        if changed is None and expr.operator != "*":
            return None
        if changed is not None and not (expr.operator == "*" and changed == 0):
            arguments[position] = changed
            if expr.operator == "*":
                return Apply("*", tuple(arguments))
    return None if expr.operator == "*" else Apply(expr.operator, tuple(arguments))


def expand_stages(context: Context) -> None:
    model = context.model
    counts = {flow.sources[0][0].name: flow.stages for flow in model.flows if flow.stages > 1}
    # A loss inside a bracket must leave every stage, as one that is written out does.
    model.flows = gains_and_losses(model, model.flows, counts)
    for name, count in counts.items():
        _Chain(context, name, count).install()


class _Chain:
    def __init__(self, context: Context, name: str, count: int) -> None:
        self._model, self._name, self._count = context.model, name, count
        self._index = context.fresh_name(f"{name}_stage")
        self._total = context.fresh_name(f"{name}_total")

    def install(self) -> None:
        model, compartment = self._model, self._model.compartments[self._name]
        model.flows = [staged for flow in model.flows for staged in self._staged(flow)]
        model.events = [self._with_spreads(event) for event in model.events]
        model.rewrite(lambda expr: map_leaves(expr, self._as_total))

        model.indices[self._index] = Index(self._index, range(1, self._count + 1), is_stage=True)
        model.compartments[self._name] = replace(compartment, axes=(*compartment.axes, self._index))
        levels, stage = tuple(Variable(axis, axis) for axis in compartment.axes), self._variable()
        each = element(self._name, (*levels, stage))
        model.quantities[self._total] = Quantity(
            self._total, "helper", levels, compartment.span, each, (stage,)
        )

        model.movements = [
            replace(m, target=self._at(m.target, Subscript(self._variable())))
            for m in model.movements
        ]
        model.infected = [self._at(ref, Subscript(self._variable())) for ref in model.infected]
        for assignments in (model.initial, model.disease_free):
            assignments[:] = [replace(a, target=self._at(a.target, _FIRST)) for a in assignments]

    def _with_spreads(self, event: Event) -> Event:
        own = [a for a in event.assignments if a.target.name == self._name and a.arrivals == 0]
        if all(_with_factor(self._model, a.value, a.target, Fraction(1)) is not None for a in own):
            return event
        return replace(event, spreads=(*event.spreads, self._name))

    def _variable(self) -> Variable:
        return Variable("stage", self._index)

    def _at(self, ref: Ref, stage: Subscript) -> Ref:
        return Ref(ref.name, (*ref.subscripts, stage)) if ref.name == self._name else ref

    def _as_total(self, leaf: Ref | Position) -> Expr:
        axes = self._model.compartments[self._name].axes
        is_whole = (
            isinstance(leaf, Ref) and leaf.name == self._name and len(leaf.subscripts) == len(axes)
        )
        return replace(leaf, name=self._total) if isinstance(leaf, Ref) and is_whole else leaf

    def _staged(self, flow: Flow) -> Iterator[Flow]:
        def placed(
            side: tuple[tuple[Ref, int], ...], stages: dict[Ref, Subscript], rest: Subscript
        ) -> tuple[tuple[Ref, int], ...]:
            return tuple((self._at(ref, stages.get(ref, rest)), weight) for ref, weight in side)

        if flow.stages and flow.sources[0][0].name == self._name:
            source, last = flow.sources[0][0], Subscript(None, self._count - 1)
            yield self._progression(flow, source)
            yield replace(
                flow,
                rate=self._from_stage(flow, source, last),
                sources=placed(flow.sources, {}, last),
                targets=placed(flow.targets, {}, _FIRST),
            )
            return

        leaving = [
            ref for ref, weight in flow.changes.items() if ref.name == self._name and weight < 0
        ]
        # `R -> R` starts the stages again. Beside other compartments, R would be a catalyst.
        restarts = len(flow.sources) == 1 and not flow.changes
        if restarts := restarts and flow.sources[0][0].name == self._name:
            leaving = [flow.sources[0][0]]
        stages, rate = {ref: Subscript(self._variable()) for ref in leaving}, flow.rate
        for ref, stage in stages.items():
            part = self._at(ref, stage)
            share = Apply("*", (rate, part, Apply("inv", (ref,))))
            rate = _with_factor(self._model, rate, ref, part) or share
        # Those who only move to another level, by migration or ageing, keep their stage.
        arrival = stages[leaving[0]] if leaving and not restarts else _FIRST
        yield replace(
            flow,
            variables=(
                *flow.variables,
                *(stage.variable for stage in stages.values() if stage.variable),
            ),
            rate=rate,
            sources=placed(flow.sources, stages, arrival),
            targets=placed(flow.targets, {} if restarts else stages, arrival),
            role="transfer" if restarts else flow.role,
        )

    def _from_stage(self, flow: Flow, source: Ref, stage: Subscript) -> Expr:
        rate = _with_factor(self._model, flow.rate, source, self._at(source, stage))
        assert rate is not None
        return Apply("*", (Fraction(self._count), rate))

    def _progression(self, flow: Flow, source: Ref) -> Flow:
        stage = self._variable()
        return replace(
            flow,
            label=None,
            variables=(*flow.variables, stage),
            guard=all_of(flow.guard, Apply("<", (Position(stage), Fraction(self._count - 1)))),
            rate=self._from_stage(flow, source, Subscript(stage)),
            sources=((self._at(source, Subscript(stage)), 1),),
            targets=((self._at(source, Subscript(stage, 1)), 1),),
            role="transfer",
            stages=0,
            is_one_way=False,  # the flow from the last stage is tested for it
        )


_FIRST = Subscript(None, 0)
