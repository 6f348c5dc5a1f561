"""Warnings about what is legal but probably not meant."""

from __future__ import annotations

import re
from collections import Counter
from fractions import Fraction

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.semantics.context import Context
from epidsl.semantics.distribution import distributed
from epidsl.semantics.events import equalities
from epidsl.semantics.expr import Apply, Expr, factors_of, shape_of, walk
from epidsl.semantics.model import Event, Flow, Movement, Varies
from epidsl.semantics.origins import Origins
from epidsl.semantics.quantities import default_values
from epidsl.semantics.zero_bounds import Emptied
from epidsl.syntax import tree

_LEAST_AGE = 5  # a smaller number is likelier to be meant as a position, whatever the labels


def warn_of_slips(context: Context, statements: list[tree.Statement]) -> None:
    model = context.model
    written = {node.span: node for node in statements if isinstance(node, tree.Flow)}
    for flow in model.flows:
        if flow.span in written:
            _check_vanishes(context, flow, written[flow.span])

    _check_branches(context)
    _check_transfers(context)
    _check_instants(context)
    _check_repeats(context)
    _check_idle(context)
    _check_positions(context)

    targets = {
        item.target.span
        for node in statements
        if isinstance(node, tree.Event)
        for item in node.items
    }
    targets |= {declared.span for declared in context.declared.values()}
    used = {
        node.name
        for statement in statements
        for node in tree.walk(statement)
        if isinstance(node, tree.Name) and node.span not in targets
    }
    changed = {ref.name for flow in model.flows for ref in flow.changes}
    changed |= {ref.name for flow in model.flows if flow.stages for ref, _ in flow.sources}
    changed |= {movement.target.name for movement in model.movements}
    changed |= {
        assignment.target.name for event in model.events for assignment in event.assignments
    }
    for name, (kind, span) in context.declared.items():
        if kind in ("param", "input", "kernel") and name not in used:
            hint = "remove it, or look for the place that should use it"
            context.source.report(Code.UNUSED_PARAMETER, span, f"nothing uses `{name}`", hint)
        elif kind == "compartment" and name not in changed:
            hint = "add its flows, or make it a parameter"
            context.source.report(
                Code.UNCHANGED_COMPARTMENT, span, f"nothing changes `{name}`", hint
            )


def _check_branches(context: Context) -> None:
    model = context.model

    def parameters(flow: Flow) -> list[str]:
        return [q.name for q in model.needed_by([flow.rate]) if q.kind == "param"]

    for staged in (flow for flow in model.flows if flow.stages > 1):
        source = staged.sources[0][0].name
        for flow in model.flows:
            net = sum(weight for ref, weight in flow.changes.items() if ref.name == source)
            if flow.stages or net >= 0:
                continue
            if shared := [name for name in parameters(flow) if name in parameters(staged)]:
                message = (
                    f"this leaves every stage of `{source}`, but shares `{shared[-1]}` with a "
                    "staged flow"
                )
                hint = f"if it is the other branch of a split, add `stages {staged.stages}`"
                context.source.report(Code.UNSTAGED_BRANCH, flow.span, message, hint)


def _check_transfers(context: Context) -> None:
    model = context.model
    marked, flows = {flow.span for flow in model.flows if flow.role}, distributed(model)
    origins = Origins(model, flows)
    for flow in flows:
        is_new = flow.is_term and flow.role == "new" and flow.span not in marked
        if is_new and (loser := origins.infected_loser(flow)):
            message = f"R0 counts this whole term as new infections, though `{loser}` loses it"
            hint = "split off the part that is a transfer, or mark the new infections `new(...)`"
            context.source.report(Code.TRANSFER_COUNTED_AS_NEW, flow.span, message, hint)


def _check_instants(context: Context) -> None:
    model = context.model
    for flow in model.flows:
        tests = equalities(model, flow.rate, flow.guard)
        if any(model.variation(test) == Varies.WITH_TIME for test in tests):
            message = "`==` on time holds for only an instant, in which nothing flows"
            hint = "use an event for a sudden change (`at 50: ...`), or a window (`50 <= t < 51`)"
            context.source.report(Code.HOLDS_FOR_AN_INSTANT, flow.span, message, hint)


def _check_repeats(context: Context) -> None:
    """Flows with two different labels are meant to be two."""
    model, seen = context.model, dict[object, list[Flow]]()
    for flow in (flow for flow in model.flows if not flow.is_term):
        ends = [
            Apply("*", (Fraction(n), ref))
            for side in (flow.sources, flow.targets)
            for ref, n in side
        ]
        whole = Apply(f"flow {len(flow.sources)} {flow.stages}", (*ends, flow.guard, flow.rate))
        indices, shape = shape_of(whole, flow.variables)
        alike = seen.setdefault((indices, _in_any_order(shape)), [])
        for earlier in alike:
            if earlier.span != flow.span and (
                flow.label == earlier.label or None in (flow.label, earlier.label)
            ):
                message = f"this repeats a flow of line {earlier.line}, so that it runs twice"
                hint = "remove one; if two are meant, give them different labels"
                context.source.report(Code.REPEATED_STATEMENT, flow.span, message, hint)
                break
        alike.append(flow)
    firsts: dict[object, int] = {}
    changing = [e for e in model.events if any(a.target in walk(a.value) for a in e.assignments)]
    for each in list[Event | Movement]([*changing, *model.movements]):
        key = each.text.replace(" ", ""), isinstance(each, Movement) and each.target.name
        if (line := firsts.setdefault(key, each.line)) != each.line:
            message = f"this repeats line {line}, so that it acts twice"
            context.source.report(Code.REPEATED_STATEMENT, each.span, message, "remove one")


def _check_idle(context: Context) -> None:
    flows = context.model.flows
    staged = {flow.sources[0][0].name for flow in flows if flow.stages > 1}
    for flow in (flow for flow in flows if len(flow.sources) > 1 and not flow.changes):
        for name in [ref.name for ref, _ in flow.sources if ref.name in staged][:1]:
            message = f"this flow changes nothing, not even the stages of `{name}`"
            hint = (
                f"to start them again, write `{name} -> {name}`, and leave the others to the rate"
            )
            context.source.report(Code.CHANGES_NOTHING, flow.span, message, hint)


def _in_any_order(expr: Expr) -> object:
    """A key that ignores the order of terms and of factors."""
    if not isinstance(expr, Apply):
        return expr
    parts = map(_in_any_order, factors_of(expr) if expr.operator == "*" else expr.arguments)
    is_unordered = expr.operator in ("+", "*")
    return expr.operator, frozenset(Counter(parts).items()) if is_unordered else tuple(parts)


def _check_positions(context: Context) -> None:
    """Over labels such as "18-64" a variable is a position, which is easily taken for an age."""
    value_of = default_values(context.model)
    for span, variable, other in context.comparisons:
        index, value = context.model.indices[variable.index], value_of(other)
        if index.is_numeric or value is None:
            continue
        bounds = [[float(n) for n in re.findall(r"\d+", str(label))] for label in index.levels]
        is_banded = sum(map(bool, bounds)) > 1 or "age" in index.name.casefold().split("_")
        naming = [k for k, own in enumerate(bounds) if value in own]
        is_outside = not 0 <= value <= len(index) + 1
        if (is_banded and is_outside) or (
            value >= _LEAST_AGE and naming and value - 1 not in naming
        ):
            message = (
                f"`{variable.name}` is a position in `{index.name}`, from 1 to {len(index)}, and "
                f"is compared with {value:g}"
            )
            level = index.levels[naming[-1] if naming else -1]
            hint = f'compare it with a label, as in `{variable.name} >= "{level}"`'
            context.source.report(Code.POSITION_FOR_LABEL, span, message, hint)


def _check_vanishes(context: Context, flow: Flow, node: tree.Flow) -> None:
    guarded = Apply("if", (flow.guard, flow.rate, Fraction(0)))
    for (source, _), written in zip(flow.sources, node.sources, strict=True):
        if flow.changes.get(source, 0) < 0 and not Emptied(context.model, source.__eq__).vanishes(
            guarded
        ):
            rate = clip(context.source.quote(node.rate.span), 40)
            name = context.source.quote(written.compartment.span)
            is_sum = isinstance(node.rate, tree.Operation) and node.rate.operator in ("+", "if")
            factor = f"({rate})" if is_sum and not rate.startswith("(") else rate
            message = (
                f"this rate does not vanish when `{source.name}` is empty, so it can go negative"
            )
            hint = (
                f"a rate is the total: write `{factor} * {name}` for a per-capita rate, "
                f"or `min({rate}, {name})` for a fixed supply"
            )
            context.report(Code.RATE_DOES_NOT_VANISH, node.rate, message, hint)
