"""Which flows are new infections, and where the infected come from."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from epidsl.semantics.distribution import distributed
from epidsl.semantics.expr import (
    FALSE,
    TRUE,
    Expr,
    Ref,
    all_of,
    any_of,
    negated,
)
from epidsl.semantics.model import Flow, Model
from epidsl.semantics.origins import Origin, Origins
from epidsl.semantics.targets import infected_where


@dataclass(frozen=True)
class InfectedFlow:
    """A flow that changes an infected compartment."""

    flow: Flow
    is_new: Expr
    """A condition, since with `infected I[2]` the answer can differ from level to level."""
    changes: dict[Ref, int]
    """Its net changes to the compartments that may be infected."""
    origins: list[tuple[Origin, Expr]]
    """Where those whom it adds come from, each with the condition under which they do."""


def split_flows(model: Model) -> list[InfectedFlow]:
    is_infected = functools.partial(infected_where, model)
    flows, found = distributed(model), []
    origins = Origins(model, flows)
    for flow in flows:
        changes = {ref: weight for ref, weight in flow.changes.items() if is_infected(ref) != FALSE}
        if not changes:
            continue
        if max(changes.values()) < 0:
            found.append(InfectedFlow(flow, FALSE, changes, []))
            continue
        if flow.role:
            is_new: Expr = TRUE if flow.role == "new" else FALSE
        else:
            healthy = [negated(is_infected(source)) for source, _ in flow.sources]
            is_new = any_of(*healthy) if healthy else TRUE
        sources = origins.of_transfer(flow) if is_new == FALSE else origins.of_infection(flow)
        # A new infection is not followed back through an infected source, such as a virion.
        followed = [(s, negated(all_of(is_new, is_infected(s.compartment)))) for s in sources]
        found.append(InfectedFlow(flow, is_new, changes, [o for o in followed if o[1] != FALSE]))
    return found
