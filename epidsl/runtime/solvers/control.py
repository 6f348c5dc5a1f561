"""Error control.

By default each state is held to `rtol` of its own size, however small, so that it comes out of a
trough at the right time. That cannot be asked of a state that is leaving zero like a high power of
time. Such a state has the absolute tolerance `start_atol` until it rises no faster than the power
`STEEPEST_RISE`, or a step gets it right in relative terms anyway.

The tip of a front is like that for ever. So on a grid the same is asked of each compartment's peak,
and cells under `_DEPTH` of it are held to an absolute error.
"""

from __future__ import annotations

import math

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import integers, larger
from epidsl.runtime.solvers.job import ATOL, ERROR, SLOPE, SLOPE_NEW, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import row

STEEPEST_RISE = 12.0
_DEPTH = 1e-3
SAFETY = 0.9
LEAST_GROWTH, MOST_GROWTH = 0.2, 6.0


@compiled
def largest(vector: np.ndarray) -> float:
    most = 0.0
    for i in range(len(vector)):
        most = larger(most, abs(vector[i]))
    return most


@compiled
def _peak(vector: np.ndarray, start: int, end: int) -> float:
    most = 0.0
    for i in range(start, end):
        most = larger(most, abs(vector[np.uint64(i)]))  # unsigned, so that it is vectorised
    return most


@compiled
def start_tolerances(job: Job) -> None:
    if not job.relative:
        return
    y, slope, atol = row(job, Y), row(job, SLOPE), row(job, ATOL)
    blocks, seed = integers(job.blocks, (job.block_count + 1,)), 1.0
    for k in range(job.block_count or job.states):
        size = _peak(y, blocks[k], blocks[k + 1]) if job.blocks else abs(y[k])
        if size != 0.0:
            seed = min(seed, size)
    if job.start_atol == 0.0:
        job.start_atol = max(1e-3 * job.rtol * seed, job.least_atol)
    if job.blocks:
        _set_by_peaks(job, y, slope, 0.0)
        return
    for i in range(job.states):
        atol[i] = job.start_atol if y[i] == 0.0 and slope[i] == 0.0 else job.least_atol


@compiled
def _set_by_peaks(job: Job, y: np.ndarray, slope: np.ndarray, age: float) -> None:
    blocks, atol = integers(job.blocks, (job.block_count + 1,)), row(job, ATOL)
    for k in range(job.block_count):
        start, end = blocks[k], blocks[k + 1]
        peak = _peak(y, start, end)
        allowed = max(_DEPTH * job.rtol * peak, job.least_atol)
        if allowed < job.start_atol and not age * _peak(slope, start, end) < STEEPEST_RISE * peak:
            allowed = job.start_atol
        for i in range(start, end):
            atol[np.uint64(i)] = allowed


@compiled
def tighten_tolerances(job: Job) -> None:
    """After an accepted step, choose for each state between the two absolute tolerances."""
    y, y_new, atol, error = row(job, Y), row(job, Y_NEW), row(job, ATOL), row(job, ERROR)
    slope, age = row(job, SLOPE_NEW), job.t_new - job.start_time
    rtol, start_atol, least_atol = job.rtol, job.start_atol, job.least_atol
    if job.blocks:
        _set_by_peaks(job, y_new, slope, min(age, 10 * (job.t_new - job.t)))
        return
    for i in range(job.states):
        is_accurate = abs(error[i]) <= least_atol + rtol * max(abs(y[i]), abs(y_new[i]))
        is_gentle = age * abs(slope[i]) <= STEEPEST_RISE * abs(y_new[i])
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
        return LEAST_GROWTH
    return float(min(max(SAFETY * error ** (-1.0 / order), LEAST_GROWTH), MOST_GROWTH))
