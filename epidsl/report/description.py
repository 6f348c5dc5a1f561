"""The sections that describe a model, and need no analysis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epidsl.errors import clip, clip_path, listing
from epidsl.report import formula as f
from epidsl.report.balance import balance
from epidsl.report.breaking import fitted
from epidsl.report.diagram import diagram, flow_symbol
from epidsl.report.document import (
    MAX_ROWS,
    Block,
    Code,
    Inline,
    equations,
    left_out,
    listed,
    paragraph,
    table,
)
from epidsl.report.formula import Formula
from epidsl.report.written import Transfer, Written
from epidsl.syntax import tree

_LARGEST_MATRIX, _VALUE_WIDTH = 4, 11
_MAX_VALUES = 8
_EDGES = {
    "closed": "nothing crosses its ends",
    "open": "the gradient is 0 at its ends",
    "absorbing": "what moves is 0 at its ends",
    "periodic": "its ends are joined",
}


def sections(
    written: Written, values: Mapping[str, float | np.ndarray], given: Sequence[str]
) -> dict[str, list[Block]]:
    """By heading. Some may be empty."""
    return {
        "Structure": [*_structure(written), *flows(written, written.transfers)],
        "Parameters": list(_parameters(written, values, given)),
        "Equations": list(_dynamics(written)),
        "Events": list(_events(written)),
        "Observations": list(_observations(written)),
    }


def _structure(written: Written) -> Iterator[Block]:
    model, symbols = written.model, written.symbols
    count, states = len(model.compartments), state_count(written)
    parts: list[Inline] = [f"The model has {count:,} compartment{'s' * (count > 1)}, "]
    parts += listed([symbols(name) for name in model.compartments])
    parts.append(f", with {states:,} states in all. " if states > count else ". ")
    if infected := [written.typeset(item.target) for item in written.items("infected")]:
        parts += ["The infected are those in ", *listed(infected), ". "]
    for name in [index.name.name for index in written.every(tree.Index)][:MAX_ROWS]:
        levels = model.indices[name].levels
        shown = (level if isinstance(level, str) else f"{float(level):g}" for level in levels)
        text = f"{levels[0]} to {levels[-1]}" if isinstance(levels, range) else listing(shown)
        parts += ["The index ", symbols(name), f" has {len(levels):,} levels: {text}. "]
    for axis in model.space:
        extent = f" runs from {float(axis.start):g} to {float(axis.end):g} in {axis.cells:,} cells"
        parts += ["The axis ", symbols(axis.name), f"{extent}, and {_EDGES[axis.edge]}. "]
    if model.start_date:
        parts += ["Time ", symbols("t"), f" counts days from {model.start_date}."]
    yield paragraph(*parts)
    yield diagram(written)
    if described := [c for c in model.compartments.values() if c.description][:MAX_ROWS]:
        yield table(
            ["Compartment", "Meaning"], [[symbols(c.name), c.description] for c in described]
        )


def state_count(written: Written) -> int:
    """Without the cells of a grid."""
    return sum(written.model.size(each.axes) for each in written.model.compartments.values())


def flows(written: Written, chosen: Sequence[Transfer]) -> Iterator[Block]:
    numbers = {id(transfer): number for number, transfer in enumerate(written.transfers, 1)}
    rows = [_flow_row(written, numbers[id(each)], each) for each in chosen[:MAX_ROWS]]
    if rows:
        yield table(["", "Name", "Flow", "Total rate", "Stages"], rows)
    yield from left_out(len(chosen), "flows")


def _flow_row(written: Written, number: int, transfer: Transfer) -> list[Inline]:
    typeset = written.typeset

    def side(parts: Sequence[tree.Participant]) -> Formula:
        terms = (
            f.product([*[f.number(float(p.weight))] * (p.weight != 1), typeset(p.compartment)])
            for p in parts
        )
        return f.joined(terms, f.PLUS) if parts else f.Atom("upright", "∅")

    ranges = [f.relation(typeset(b.variable), "∈", typeset(b.index)) for b in transfer.bindings]
    rate = f.joined(
        [typeset(transfer.rate), *ranges, *map(typeset.condition, transfer.conditions)],
        f.COMMA,
        f.WIDE,
    )
    return [
        flow_symbol(number),
        clip(transfer.label, 40),
        fitted(f.relation(side(transfer.sources), "→", side(transfer.targets)), 10),
        fitted(rate, 19 if transfer.stages else 22),
        typeset(transfer.stages) if transfer.stages else "",
    ]


def _parameters(
    written: Written, values: Mapping[str, float | np.ndarray], given: Sequence[str]
) -> Iterator[Block]:
    """`given` are those whose values were set, and so do not follow their definitions."""
    constants = [
        [written.symbols(name), _spelling(written, name), f.number(value, 15), "", "a constant"]
        for name, value in written.model.constants.items()
    ]
    rows: list[Sequence[Inline]] = [*constants[:MAX_ROWS]]
    items = written.items("param")
    for item in items[:MAX_ROWS]:
        name, definition = item.target.name, _definition(written, item)
        value = as_values(values[name]) if name in values else None
        if name in given:
            definition = "set for this report"
        elif any(other.startswith(f"{name}[") for other in given):
            definition = "set in part for this report"
        elif value is None and item.value and not definition:
            value = written.typeset(item.value)
        rows.append(
            [
                fitted(written.typeset(item.target), 10),
                _spelling(written, name),
                fitted(value, _VALUE_WIDTH) if value else "",
                definition,
                item.description,
            ]
        )
    if rows:
        yield table(["Symbol", "Name", "Value", "Definition", "Meaning"], rows)
    yield from left_out(len(items), "parameters")
    for item in written.items("input")[:MAX_ROWS]:
        meaning = f" ({item.description})" if item.description else ""
        between = "is linear between" if item.is_linear else "steps at"
        parts = "levels" if item.target.name in written.model.piecewise else "rows"
        rows_from = (
            "set for this report" if item.target.name in given else _definition(written, item)
        )
        yield paragraph(
            "The input ",
            written.typeset(item.target),
            f"{meaning} is a time series that {between} its {parts}: ",
            rows_from,
            ".",
        )


def _spelling(written: Written, name: str) -> Inline:
    """What to type, where the symbol does not show it."""
    return "" if written.symbols(name) == f.Atom("name", name) else Code(clip(name, 16))


def _definition(written: Written, item: tree.Item) -> Inline:
    match item.value:
        case tree.Call(_, tree.Name(name="read"), (tree.Text(value=file), *_)):
            return Code(clip_path(file, 26))
        case None | tree.Number() | tree.Listed():
            return ""
    return fitted(written.typeset(item.value), 12)


def as_values(value: float | np.ndarray) -> Formula:
    """A few levels in full, and many by their range."""
    flat = np.ravel(value)
    if flat.min() == flat.max():
        return f.number(flat[0])
    if flat.size <= _MAX_VALUES and np.ndim(value) == 1:
        return f.joined(map(f.number, flat), f.COMMA, f.THIN, f.THIN)
    if np.ndim(value) == 2 and max(np.shape(value)) <= _LARGEST_MATRIX:
        matrix = f.matrix([f.number(entry, 4) for entry in row] for row in np.asarray(value))
        if f.width(matrix) <= _VALUE_WIDTH:
            return matrix
    return f.row(f.number(flat.min(), 4), f.THIN, f.words(" to "), f.number(flat.max(), 4))


def _dynamics(written: Written) -> Iterator[Block]:
    model, typeset = written.model, written.typeset
    yield equations(balance(written, name) for name in list(model.compartments)[:MAX_ROWS])
    yield from left_out(len(model.compartments), "compartments' equations")
    lets, kernels = written.items("let"), written.every(tree.Kernel)
    definitions = [(typeset(let.target), typeset(let.value)) for let in lets if let.value]
    definitions += [
        (f.applied(typeset(k.name), *map(typeset, k.variables)), typeset(k.value)) for k in kernels
    ]
    if definitions:
        yield paragraph("where")
        yield equations(definitions[:MAX_ROWS])
        yield from left_out(len(definitions), "definitions")
    described = [(let.target, let.description) for let in lets]
    described += [(kernel.name, kernel.description) for kernel in kernels]
    if rows := [(typeset(name), text) for name, text in described if text][:MAX_ROWS]:
        yield table(["Symbol", "Meaning"], rows)
    if remarks := list(_conventions(written)):
        yield paragraph(*remarks)


def _conventions(written: Written) -> Iterator[Inline]:
    transfers = written.transfers
    uses = [part.compartment for each in transfers for part in (*each.sources, *each.targets)]
    subscripts = [subscript for use in uses for subscript in use.subscripts]
    if written.typeset.has_indicators:
        yield "A condition in square brackets is 1 where it holds, and else 0. "
    if any(isinstance(part, tree.Operation) for part in subscripts):
        yield "A shifted index counts levels, and a term with no such level is 0. "
    if written.every(tree.Kernel):
        yield "A star is a convolution over space. "
    staged = {each.sources[0].compartment.name: each.stages for each in transfers if each.stages}
    for name, count in list(staged.items())[:MAX_ROWS]:
        yield from (written.symbols(name), " is the sum of ", written.typeset(count), " stages. ")
    if staged:
        yield (
            "A superscript in brackets is a stage. Arrivals enter the first. With K stages, people "
            "pass from each to the next at K times the sum of the staged flows' rates for each "
            "person, and those flows leave from the last. Other outflows act on every stage alike."
        )


def start(written: Written) -> Iterator[Block]:
    typeset, items = written.typeset, written.items("init")
    if not items:
        yield paragraph("Every compartment starts at 0.")
        return
    time = written.model.time
    first = f.number(float(time[0]) if time else 0)
    yield paragraph(
        "At the start these values hold, a later line overriding an earlier; the rest are 0."
    )
    yield equations(
        (f.applied(typeset(item.target), first), typeset(item.value))
        for item in items[:MAX_ROWS]
        if item.value
    )
    yield from left_out(len(items), "initial values")


def _events(written: Written) -> Iterator[Block]:
    typeset, found, rows = written.typeset, written.every(tree.Event), []
    for event in found[:MAX_ROWS]:
        trigger = typeset.condition(event.trigger)
        if event.is_timed:
            trigger = f.relation(written.symbols("t"), "=", typeset(event.trigger))
        if event.period:
            trigger = f.row(trigger, f.COMMA, f.words(" then every "), typeset(event.period))
        changes = (
            f.relation(typeset(i.target), "←", typeset(i.value)) for i in event.items if i.value
        )
        rows.append([fitted(trigger, 17), fitted(f.joined(changes, f.COMMA, f.WIDE), 23)])
    if rows:
        yield paragraph(
            "An event fires each time that its condition turns true, and reads all of its "
            "right-hand sides before it sets any. The analyses leave events out."
            + " What it adds to a compartment enters the first stage."
            * any(e.enters for e in written.model.events)
        )
        yield table(["Condition", "Change"], rows)
        yield from left_out(len(found), "events")


def _observations(written: Written) -> Iterator[Block]:
    typeset, found, pairs = written.typeset, written.every(tree.Observation), []
    for each in found[:MAX_ROWS]:
        column: Formula = f.words(clip(each.column.heading, 40))
        if each.column.subscripts:
            column = f.Scripts(column, f.joined(map(typeset, each.column.subscripts), f.COMMA))
        pairs.append((column, typeset(each.distribution)))
    if pairs:
        yield paragraph(
            "Each column of data has a distribution. A flow's incidence is what passed along it "
            "in the reporting interval, or in the window that is given."
        )
        yield equations(pairs, "∼")
        yield from left_out(len(found), "observations")
