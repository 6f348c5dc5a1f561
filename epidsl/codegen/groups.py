"""Flows that are reported as one: all with the same label, or one that has none."""

from __future__ import annotations

from dataclasses import dataclass

from epidsl.semantics.expr import Variable, variables_in
from epidsl.semantics.model import Flow, Model


@dataclass
class FlowGroup:
    flows: list[Flow]
    axes: tuple[str, ...]

    def kept(self, flow: Flow) -> list[Variable]:
        """The flow's variables that are the axes of the report. The rest are summed."""
        kept: list[Variable] = []
        for axis in self.axes:
            kept.append(next(v for v in _candidates(flow) if v.index == axis and v not in kept))
        return kept


def group_flows(model: Model) -> list[FlowGroup]:
    groups: dict[object, list[Flow]] = {}
    for number, flow in enumerate(model.flows):
        groups.setdefault(flow.label or number, []).append(flow)
    return [
        FlowGroup(flows, model.shared_axes([*map(_candidates, flows)])) for flows in groups.values()
    ]


def _candidates(flow: Flow) -> tuple[Variable, ...]:
    """A flow without a label is only ever blamed for a state, so it needs that state's axes."""
    return flow.variables if flow.label else variables_in((*flow.sources, *flow.targets)[0][0])
