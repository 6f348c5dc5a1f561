"""Refuses a model that is too large, before any memory is asked for."""

from __future__ import annotations

from epidsl import limits
from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.expr import Ref, Variable, element, variables_in
from epidsl.semantics.model import Model
from epidsl.syntax.source import Span
from epidsl.tables.values import Values

_SPARSE = "use fewer levels, or read a long table, which stays sparse"


def check_sizes(context: Context) -> None:
    model, report = context.model, context.source.report
    sizes = {c.span: model.size(c.axes) for c in model.compartments.values()}
    if (total := sum(sizes.values())) > limits.STATES:
        message = f"the model has {total:,} states, and the limit is {limits.STATES:,}"
        report(
            Code.LIMIT,
            max(sizes, key=sizes.__getitem__),
            message,
            f"use fewer {'cells' if model.uniform else 'levels'}",
        )
        return
    if len(model.flows) > limits.FLOWS:
        message = f"the model has more than {limits.FLOWS:,} flows and terms"
        report(Code.LIMIT, model.flows[limits.FLOWS].span, message, "use indices")
    used = model.in_use()
    sizes = {
        q.span: stored_size(model, q.name)
        for q in sorted(used, key=lambda q: stored_size(model, q.name))
    }
    if sum(stored_size(model, quantity.name) for quantity in used) > limits.NUMBERS:
        message = f"parameters and lets hold more than {limits.NUMBERS:,} numbers"
        report(Code.LIMIT, max(sizes, key=sizes.__getitem__), message, _SPARSE)
        return
    for span, variables, links in _nests(model):
        if len(variables) > limits.VARIABLES:
            message = f"this has more than {limits.VARIABLES} index variables"
            report(Code.LIMIT, span, message, "join some indices into one")
        elif turns(model, variables, links) > limits.WORK:
            report(Code.LIMIT, span, f"this has more than {limits.WORK:,} terms", _SPARSE)


def stored_size(model: Model, name: str) -> int:
    """How many numbers a quantity holds, or at most holds where it follows sparse ones."""
    quantity = model.quantities[name]
    if isinstance(quantity.data, Values):
        return len(quantity.data.values)
    patterns = [turns(model, quantity.variables, ref) for ref in quantity.like]
    return sum(patterns) if patterns else model.size(quantity.axes)


def turns(model: Model, variables: tuple[Variable, ...], links: Ref | None) -> int:
    """How often a nest of loops runs its body."""
    linked = variables_in(links) if links else ()
    others = model.size(variable.index for variable in variables if variable not in linked)
    return others * (stored_size(model, links.name) if links else 1)


def work(model: Model) -> int:
    """Roughly how many statements the longest kernel runs in loops."""
    return sum(turns(model, variables, links) for _, variables, links in _nests(model) if variables)


def _nests(model: Model) -> list[tuple[Span, tuple[Variable, ...], Ref | None]]:
    nests = [(flow.span, flow.variables, flow.links) for flow in model.flows]
    nests += [(m.span, variables_in(m.target), None) for m in model.movements]
    for q in model.in_use():
        links = element(q.name, q.variables) if q.is_sparse else q.links
        nests.append((q.span, (*q.variables, *q.over), links))
    for compartment in model.compartments.values():
        nests.append((compartment.span, tuple(Variable(a, a) for a in compartment.axes), None))
    return nests
