"""Why a run stopped, in the model's own terms."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.runtime.solvers.job import NOT_FINITE, PROBE, RUNNING, Y

if TYPE_CHECKING:
    from epidsl.runtime.driver import Solver


def explain_failure(solver: Solver, status: int) -> str:
    job, system = solver.job, solver.system
    t, y = job.frozen_time if job.frozen else job.t, solver.row(Y).copy()
    when = f"at {system.spec.moment(job.t)}"
    if status == NOT_FINITE:
        probe = solver.row(PROBE).copy()
        for flow, rates in system.flow_rates(t if job.frozen else job.fault_time, probe, solver.p):
            for offset in np.flatnonzero(~np.isfinite(rates))[:1]:
                cause = "divides by zero or overflows"
                if np.isnan(rates[offset]):
                    cause = "takes a root, logarithm or power outside its domain, or " + cause
                return f"the flow {flow.describe(offset)} is {rates[offset]} {when}: it {cause}"

    name, value = system.spec.state_labels[job.culprit], y[job.culprit]
    flow_text = system.largest_flow(t, y, solver.p, job.culprit)
    if status == RUNNING:
        return (
            f"the run is stuck {when}: a condition keeps switching a rate of `{name}` on and off. "
            f"Its largest flow is {flow_text}. Make the rate continuous, as with `min`"
        )
    return (
        f"the run blows up {when}: `{name}` is {value:.3g} and changes faster than any step can "
        f"follow. Its largest flow is {flow_text}"
    )
