"""Error control.

By default each state is held to `rtol` of its own size, however small, so that it comes out of a
trough at the right time. That cannot be asked of a state that is leaving zero like a high power of
time. Such a state has the absolute tolerance `start_atol` until it rises no faster than the power
`_STEEPEST_RISE`, or a step gets it right in relative terms anyway.
"""

from __future__ import annotations

import math

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import larger
from epidsl.runtime.solvers.job import ATOL, ERROR, SLOPE, SLOPE_NEW, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import row

_STEEPEST_RISE = 12.0
_SAFETY = 0.9
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 6.0


@compiled
def largest(vector: np.ndarray) -> float:
    most = 0.0
    for i in range(len(vector)):
        most = larger(most, abs(vector[i]))
    return most


@compiled
def start_tolerances(job: Job) -> None:
    if not job.relative:
        return
    y, slope, atol = row(job, Y), row(job, SLOPE), row(job, ATOL)
    seed = 1.0
    for i in range(job.states):
        if y[i] != 0.0:
            seed = min(seed, abs(y[i]))
    if job.start_atol == 0.0:
        job.start_atol = max(1e-3 * job.rtol * seed, job.least_atol)
    for i in range(job.states):
        atol[i] = job.start_atol if y[i] == 0.0 and slope[i] == 0.0 else job.least_atol


@compiled
def tighten_tolerances(job: Job) -> None:
    """After an accepted step, choose for each state between the two absolute tolerances."""
    y, y_new, atol, error = row(job, Y), row(job, Y_NEW), row(job, ATOL), row(job, ERROR)
    slope, age = row(job, SLOPE_NEW), job.t_new - job.start_time
    rtol, start_atol, least_atol = job.rtol, job.start_atol, job.least_atol
    for i in range(job.states):
        is_accurate = abs(error[i]) <= least_atol + rtol * max(abs(y[i]), abs(y_new[i]))
        is_gentle = age * abs(slope[i]) <= _STEEPEST_RISE * abs(y_new[i])
        atol[i] = least_atol if (y_new[i] != 0.0) & (is_accurate | is_gentle) else start_atol


@compiled
def error_norm(job: Job) -> float:
    """The worst state's error over its tolerance; an average would let one patch of many stray."""
    y, y_new, atol, error = row(job, Y), row(job, Y_NEW), row(job, ATOL), row(job, ERROR)
    rtol, worst, finite = job.rtol, 0.0, True
    for i in range(job.states):
        worst = larger(worst, abs(error[i]) / (atol[i] + rtol * larger(abs(y[i]), abs(y_new[i]))))
        finite &= abs(error[i]) + abs(y_new[i]) < np.inf
    if worst > 1.0 or not finite:
        for i in range(job.states):
            allowed = atol[i] + rtol * larger(abs(y[i]), abs(y_new[i]))
            if not (abs(error[i]) / allowed < worst and abs(y_new[i]) < np.inf):
                job.culprit = i
    return worst if finite else math.nan


@compiled
def step_growth(error: float, order: float) -> float:
    """The factor for the next step, where the estimated error grows as `h^order`."""
    if error != error:
        return _LEAST_GROWTH
    return float(min(max(_SAFETY * error ** (-1.0 / order), _LEAST_GROWTH), _MOST_GROWTH))
