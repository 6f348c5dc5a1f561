"""The kernels that a run needs: derivatives, lets, rates, and switches in time."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

from epidsl.codegen.body import Body, Function, Workshop, comment
from epidsl.codegen.loops import Block, Statement
from epidsl.codegen.printer import Binds, Code
from epidsl.semantics.expr import TRUE, Expr, Subscript, Variable, variables_in
from epidsl.semantics.model import Flow, Model, Varies
from epidsl.symbolic.switches import Switches

STATE_ARGUMENTS = "t: float, state: Buffer, param: Buffer, let: Buffer"


def derivatives(shop: Workshop) -> Function:
    body, model = Body(shop), shop.model
    _define_lets(body, [flow.rate for flow in model.flows])
    looped = {ref.name for flow in model.flows if not _is_plain(flow) for ref in flow.changes}
    sums: dict[str, list[tuple[int, Code]]] = {}
    for name, compartment in model.compartments.items():
        if compartment.axes:
            body.statements.append(f"{_slope_name(body, name)} = {body.view('change', name)}")
        elif name in looped:
            body.statements.append(f"{_slope_name(body, name)} = 0.0")
            sums[name] = [(1, Code(_slope_name(body, name)))]
        else:
            sums[name] = []
    if len(sums) < len(model.compartments):
        k, size = shop.names.made("any state", "k"), shop.layout.sizes["state"]
        body.statements.append(Block(f"for {k} in range({size}):", [f"change[{k}] = 0.0"]))

    for number, flow in enumerate(model.flows):
        if flow.changes:
            _add_flow(body, number, flow, sums)
    if sums:
        body.statements.append("# The equations")
    for name, terms in sums.items():
        body.statements.append(f"change[{shop.names.start(name)}] = {_signed_sum(terms)}")
    summary = "The right-hand side: `change` gets the rate of change of each state."
    return body.function("_derivatives", f"{STATE_ARGUMENTS}, change: Buffer", summary)


def _is_plain(flow: Flow) -> bool:
    return not flow.variables and flow.guard == TRUE


def _slope_name(body: Body, compartment: str) -> str:
    return body.names.made(("slope", compartment), f"d{body.names[compartment]}")


def _add_flow(body: Body, number: int, flow: Flow, sums: dict[str, list[tuple[int, Code]]]) -> None:
    body.enter(flow.variables)
    rate, lines = body.code(flow.rate), list[Statement]()
    if not flow.is_term:
        name = body.names.made(("rate", number), _rate_name(body.model, flow))
        rate, lines = Code(name), [comment(flow), f"{name} = {rate.text}"]
    for ref, weight in flow.changes.items():
        if _is_plain(flow) and not ref.subscripts:
            sums[ref.name].append((weight, rate))
        else:
            slope = _slope_name(body, ref.name) + body.subscripts(ref)
            amount = rate.text if abs(weight) == 1 else _signed_sum([(abs(weight), rate)])
            lines.append(f"{slope} {'+' if weight > 0 else '-'}= {amount}")
    body.accumulate(body.nest(flow.variables, flow.guard, lines))


def _rate_name(model: Model, flow: Flow) -> str:
    source, target = (side[0][0].name if side else "" for side in (flow.sources, flow.targets))
    if flow.label:
        is_shared = any(other.label == flow.label and other is not flow for other in model.flows)
        return f"{flow.label}_{source or target}" if is_shared else flow.label
    if source == target:
        return f"{source}_moving"
    return (
        f"{source}_to_{target}"
        if source and target
        else f"{source or target}_{'out' if source else 'in'}"
    )


def _signed_sum(terms: list[tuple[int, Code]]) -> str:
    pieces = []
    for weight, code in terms:
        factor = f"{abs(weight)} * " if abs(weight) > 1 else ""
        pieces.append(f"{'+' if weight > 0 else '-'} {factor}{code.within(Binds.PRODUCT)}")
    text = " ".join(pieces) or "+ 0.0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def _define_lets(body: Body, users: list[Expr]) -> None:
    for quantity in body.model.needed_by(users):
        if body.model.varies[quantity.name] > Varies.NEVER:
            body.define(quantity, store=False)


def lets(shop: Workshop) -> Function | None:
    body = Body(shop)
    for name, quantity in shop.model.quantities.items():
        if shop.model.varies[name] > Varies.NEVER:
            body.define(quantity, store=True)
    summary = "Fill `let` with each let and sum that can change. The kernels below read it."
    return body.function("_lets", STATE_ARGUMENTS, summary) if body.statements else None


@dataclass
class FlowGroup:
    """Flows that are reported as one: all with the same label, or one that has none."""

    flows: list[Flow]

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(variable.index for variable in self.kept(self.flows[0]))

    def kept(self, flow: Flow) -> list[Variable]:
        """The variables that are axes of the report. The rest are summed."""
        if flow.label is None:
            return list(variables_in((*flow.sources, *flow.targets)[0][0]))
        common = Counter(variable.index for variable in self.flows[0].variables)
        for other in self.flows:
            common &= Counter(variable.index for variable in other.variables)
        kept: list[Variable] = []
        for model in self.flows[0].variables:
            if common[model.index] > sum(variable.index == model.index for variable in kept):
                kept.append(
                    next(v for v in flow.variables if v.index == model.index and v not in kept)
                )
        return kept


def group_flows(model: Model) -> list[FlowGroup]:
    groups: dict[object, FlowGroup] = {}
    for number, flow in enumerate(model.flows):
        groups.setdefault(flow.label or number, FlowGroup([])).flows.append(flow)
    return list(groups.values())


def rates(shop: Workshop, groups: list[FlowGroup]) -> Function:
    body = Body(shop)
    for number, group in enumerate(groups):
        lines: list[Statement] = []
        for flow in group.flows:
            body.enter(flow.variables)
            place = body.flat([Subscript(variable) for variable in group.kept(flow)], group.axes)
            addition: list[Statement] = [f"rates[{place}] += {body.text(flow.rate)}"]
            lines += [comment(flow), *body.nest(flow.variables, flow.guard, addition)]
        body.statements.append(Block(f"if flow == {number}:", lines))
    summary = "Add one flow's rate to `rates`, for its incidence or to name it in an error."
    return body.function("_rates", f"{STATE_ARGUMENTS}, flow: int, rates: Buffer", summary)


def switch_times(shop: Workshop, switches: Switches) -> Function | None:
    body = Body(shop)
    _list_values(body, switches.times)
    summary = "List the times that `t` is compared with. The solver stops at each."
    arguments = "param: Buffer, matrix: Matrix"
    return body.function("_switch_times", arguments, summary) if switches.times else None


def switch_steps(shop: Workshop, switches: Switches) -> Function | None:
    body = Body(shop, over_spans=True)
    for quantity in shop.model.needed_by(switches.steps):
        if shop.model.varies[quantity.name] > Varies.NEVER:
            body.define(
                replace(quantity, formula=shop.model.kept_in_range(quantity.formula)), store=False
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
