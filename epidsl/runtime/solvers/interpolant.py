"""The state inside a step.

Every method leaves a polynomial in the `DENSE` rows, in the form
`y + θ(d0 + (1 - θ)(d1 + θ(d2 + (1 - θ)(d3 + …))))` for θ from 0 to 1 along the step.
"""

from __future__ import annotations

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import floats
from epidsl.runtime.solvers.control import largest
from epidsl.runtime.solvers.job import ATOL, DENSE, DENSE_ROWS, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import row

NEGLIGIBLE = 1e-14
"""A change of this share of the largest state disturbs no total."""


@compiled
def interpolate(job: Job, theta: float, target: np.ndarray) -> int:
    """Gives the number of negative results."""
    y, rest, negatives = row(job, Y), 1.0 - theta, 0
    d = floats(job.work + 8 * DENSE * job.states, (DENSE_ROWS, job.states))
    if job.is_cubic:
        for i in range(job.states):
            target[i] = value = y[i] + theta * (d[0, i] + rest * (d[1, i] + theta * d[2, i]))
            negatives += value < 0.0
        return negatives
    for i in range(job.states):
        high = d[3, i] + theta * (d[4, i] + rest * (d[5, i] + theta * d[6, i]))
        value = y[i] + theta * (d[0, i] + rest * (d[1, i] + theta * (d[2, i] + rest * high)))
        target[i] = value
        negatives += value < 0.0
    return negatives


@compiled
def _lift_dips(job: Job, values: np.ndarray) -> bool:
    """Zero what the polynomial takes below zero inside a step; False if that is not negligible."""
    y, y_new, atol = row(job, Y), row(job, Y_NEW), row(job, ATOL)
    negligible, harmless = NEGLIGIBLE * largest(y_new), True
    for i in range(job.states):
        if values[i] < 0.0 and y[i] >= 0.0 and y_new[i] >= 0.0:
            harmless &= -values[i] <= min(atol[i], negligible)
            values[i] = 0.0
    return harmless


@compiled
def sample(job: Job, t: float, target: np.ndarray) -> bool:
    """False if the polynomial dips below zero there by more than round-off."""
    negatives = interpolate(job, (t - job.t) / (job.t_new - job.t), target)
    return negatives == 0 or _lift_dips(job, target)
