"""Why a run stopped, in the model's own terms."""

from __future__ import annotations

import numpy as np

from epidsl.errors import listing
from epidsl.runtime.core.spec import Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.ode.request import Request
from epidsl.runtime.solvers.state import NEGATIVE_DIFFUSION, NOT_FINITE, RUNNING, SolverState

_NEARBY, _JUMP = 1e-4, 1e-2  # relative: a change of the state, and more than a smooth rate follows


def explain_failure(
    request: Request, solver: SolverState, status: int, y: np.ndarray, probe: np.ndarray
) -> str:
    """`y` is where the run stands, and `probe` is the state at which a rate was not finite."""
    system, p, model, fault = request.system, request.p, solver.model, solver.fault
    t = model.frozen_time if model.is_frozen else solver.t
    when = f"at {system.spec.moment(solver.t)}"
    if status == NEGATIVE_DIFFUSION:
        return negative_diffusion(system, t, y, p) or ""
    if status == NOT_FINITE:
        for flow, rates in system.flow_rates(t if model.is_frozen else fault.time, probe, p):
            for offset in np.flatnonzero(~np.isfinite(rates))[:1]:
                cause = "divides by zero or overflows"
                if np.isnan(rates[offset]):
                    cause = "takes a root, logarithm or power outside its domain, or " + cause
                return f"the flow {flow.describe(offset)} is {rates[offset]} {when}: it {cause}"

        for movement, extremes in system.movement_extremes(fault.time, probe, p):
            if not np.isfinite(extremes).all():
                return f"the coefficient of {movement.describe()} is not finite {when}"
    name, value = system.spec.state_labels[fault.culprit], y[fault.culprit]
    flow_text = system.largest_flow(t, y, p, fault.culprit)
    if status == RUNNING:
        flows = listing((flow.describe() for flow in _switching(system, t, y, p)), 4) or flow_text
        return (
            f"the run is stuck {when}: a condition in {flows} keeps switching a rate of `{name}` "
            "on and off. Make the rate continuous, as with `min`"
        )
    return (
        f"the run blows up {when}: `{name}` is {value:.3g} and changes faster than any step can "
        f"follow. Its largest flow is {flow_text}"
    )


def _switching(system: System, t: float, y: np.ndarray, p: np.ndarray) -> list[Statement]:
    """The flows with a condition on the state, and of those the ones that jump just here."""
    flows = [flow for flow in system.spec.flows if flow.has_condition]
    shifts = _NEARBY * (abs(y) + _NEARBY * abs(y).max()) * np.sin(np.arange(1.0, len(y) + 1) ** 2)
    below, above = (dict(system.flow_rates(t, y + sign * shifts, p)) for sign in (-1, 1))
    return [f for f in flows if not np.allclose(below[f], above[f], _JUMP, 0)] or flows


def negative_diffusion(system: System, t: float, y: np.ndarray, p: np.ndarray) -> str | None:
    for movement, extremes in system.movement_extremes(t, y, p):
        if movement.is_diffusion and extremes.min() < 0:
            when = f" at {system.spec.moment(t)}" if system.spec.movement_varies else ""
            return (
                f"the diffusion coefficient of {movement.describe()} is negative "
                f"({extremes.min():.6g}){when}; it must be at least 0 everywhere"
            )
    return None
