"""Ketcheson's explicit method of order 4 with ten stages, for grids.

It is a convex mix of Euler steps a sixth as long, so it keeps a density non-negative at steps six
times as long as Euler's method does, and it needs little memory. Ketcheson (2008), SIAM Journal on
Scientific Computing 30:2113-2136.
"""

from __future__ import annotations

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.solvers.job import DENSE, ERROR, SLOPE, SLOPE_NEW, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import row
from epidsl.runtime.solvers.stepping import evaluate_stage

STAGE_COUNT = 10
EULER_STEPS = 6.0
REACH = 12.5
"""The step times the fastest rate at which fast modes are still damped; it is stable up to 13.9."""

_NODES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
_THIRD_ORDER = np.array([0, 2 / 9, 0, 0, 5 / 18, 1 / 3, 0, 0, 0, 1 / 6])
_HALFWAY = DENSE  # free until the interpolant is built


@compiled
def take_step(job: Job) -> None:
    """Fill `Y_NEW`, and `ERROR` with its difference from an embedded method."""
    y, state, slope, first = row(job, Y), row(job, Y_NEW), row(job, SLOPE_NEW), row(job, SLOPE)
    kept, embedded, h = row(job, _HALFWAY), row(job, ERROR), job.t_new - job.t
    sixth = h / 6
    for i in range(job.states):
        state[i] = y[i] + sixth * first[i]
    for stage in range(1, STAGE_COUNT):
        evaluate_stage(job, job.t + _NODES[stage] * h, state, slope)
        weight = h * _THIRD_ORDER[stage]
        if stage == 1:
            for i in range(job.states):
                state[i] += sixth * slope[i]
                embedded[i] = weight * slope[i]
        elif stage == 4:
            for i in range(job.states):
                rise = state[i] + sixth * slope[i] - y[i]
                state[i], kept[i] = y[i] + 0.4 * rise, 0.36 * rise
                embedded[i] += weight * slope[i]
        elif stage == 5:
            for i in range(job.states):
                state[i] += sixth * slope[i]
                embedded[i] += weight * slope[i]
        elif stage == 9:
            for i in range(job.states):
                rise = kept[i] + 0.6 * (state[i] + sixth * slope[i] - y[i])
                state[i], embedded[i] = y[i] + rise, rise - embedded[i] - weight * slope[i]
        else:
            for i in range(job.states):
                state[i] += sixth * slope[i]
