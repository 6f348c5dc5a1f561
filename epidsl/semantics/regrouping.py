"""Finds the infections of a model in which no term is one, since products are multiplied out.

In `I' = beta*I - beta*I^2 - gamma*I` the first two terms are `beta*I*(1 - I)`.
"""

from __future__ import annotations

from dataclasses import replace

from epidsl.semantics.expr import Apply
from epidsl.semantics.model import Flow, Model
from epidsl.semantics.notation import spelt_out
from epidsl.semantics.terms import Terms, bases


def regrouped(model: Model, flows: list[Flow], among: set[str]) -> list[Flow]:
    """With each gain of these compartments joined to the losses that saturate it; or nothing."""
    terms, found = Terms(model), list(flows)
    for gain in flows:
        if not (gain.is_term and gain.targets and gain.targets[0][0].name in among):
            continue
        if gain.role != "new" and (
            brakes := [loss for loss in found if _saturates(terms, loss, gain)]
        ):
            rate = Apply("+", (gain.rate, *(Apply("neg", (loss.rate,)) for loss in brakes)))
            joined = replace(gain.known_as(spelt_out(model, rate)), rate=rate, role="new")
            found = [joined if flow is gain else flow for flow in found if flow not in brakes]
    return found if len(found) < len(flows) else []


def _saturates(terms: Terms, loss: Flow, gain: Flow) -> bool:
    """Whether the loss is the gain times something more that depends on the state."""
    place = (loss.sources, loss.variables, loss.guard)
    if not loss.is_term or place != (gain.targets, gain.variables, gain.guard):
        return False
    gained, lost = (terms.by_shape(flow.rate) for flow in (gain, loss))
    return (
        not terms.has_linear_part(loss.rate)
        and bases(gained) <= bases(lost)
        and all(any(bases(own) <= bases(c) for c in lost.values()) for own in gained.values())
    )
