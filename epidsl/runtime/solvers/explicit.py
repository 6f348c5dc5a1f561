"""The explicit method."""

from __future__ import annotations

import math

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import plus
from epidsl.runtime.solvers.combination import weighted_sums
from epidsl.runtime.solvers.control import error_norm, step_growth
from epidsl.runtime.solvers.dop853 import DENSE_WEIGHTS, END, ERROR_WEIGHTS, NODES, STAGE_WEIGHTS
from epidsl.runtime.solvers.job import (
    ATOL,
    DENSE,
    ERROR,
    RUNNING,
    SCRATCH,
    SEEMS_STIFF,
    SLOPE,
    SLOPE_NEW,
    STAGES,
    Y_NEW,
    Job,
    Y,
)
from epidsl.runtime.solvers.rows import all_finite, copy, row
from epidsl.runtime.solvers.saving import needs_interpolant, save_step
from epidsl.runtime.solvers.stepping import (
    accept,
    evaluate_stage,
    is_admissible,
    is_forced,
    prepare,
    reject,
)

_ORDER = 8.0
_STAGE_STATE = DENSE  # free until the interpolant is built
# Hairer's 0.1 suits the ends of steps, but leaves the interpolant's error at some 20 tolerances.
THIRD_ORDER_WEIGHT = 0.01

# Steps in units of the fastest time scale. Accuracy alone keeps them under half of the first. The
# method is stable up to 6.3, but near that edge its interpolant magnifies errors thirtyfold.
STIFF_STEP, AIMED_STEP, LONGEST_STEP = 3.0, 4.5, 5.5
MEMORY = 0.95  # a fast mode that has died away is unseen, but still there
MOST_STIFF_SIGNS, _CALM_SIGNS = 15, 6

_stage_state = weighted_sums(STAGE_WEIGHTS, from_base=True)
_error_term = weighted_sums(ERROR_WEIGHTS, from_base=False)
_dense_term = weighted_sums(DENSE_WEIGHTS, from_base=False)


def advance(job: Job) -> int:
    """Try up to `job.budget` steps."""
    for _ in range(job.budget):
        status = prepare(job)
        if status != RUNNING:
            return status
        error = _attempt(job)
        admissible = is_admissible(job, error) and _is_stable(job, error)
        growth = step_growth(error, _ORDER)
        if admissible and _save(job):
            reach = (job.t_new - job.t) * job.fastest_rate
            _count_stiff_signs(job, reach)
            accept(job, min(growth, AIMED_STEP / reach) if reach > 0.0 else growth)
            if job.stiff_signs >= MOST_STIFF_SIGNS and job.watch_stiffness:
                return SEEMS_STIFF
        else:
            status = reject(job, error, growth)
            if status != RUNNING:
                return status
    return RUNNING


@compiled
def _take_stages(job: Job, first: int, last: int) -> None:
    h, state = job.t_new - job.t, row(job, _STAGE_STATE)
    for stage in range(first, last):
        _stage_state(stage, h, row(job, STAGES), row(job, Y), state)
        evaluate_stage(job, job.t + NODES[stage] * h, state, row(job, STAGES + stage))


@compiled
def _attempt(job: Job) -> float:
    h, y, stages = job.t_new - job.t, row(job, Y), row(job, STAGES)
    _take_stages(job, 1, END)
    _stage_state(END, h, stages, y, row(job, Y_NEW))
    fifth, third = row(job, ERROR), row(job, SCRATCH)
    _error_term(0, h, stages, y, fifth)
    _error_term(1, h, stages, y, third)
    for i in range(job.states):
        ratio = THIRD_ORDER_WEIGHT * third[i] / fifth[i] if fifth[i] != 0.0 else 0.0
        fifth[i] /= math.sqrt(1.0 + ratio * ratio)
    return error_norm(job)


@compiled
def _save(job: Job) -> bool:
    if needs_interpolant(job):
        h, y, y_new = job.t_new - job.t, row(job, Y), row(job, Y_NEW)
        slope, slope_new = row(job, SLOPE), row(job, SLOPE_NEW)
        copy(slope_new, row(job, STAGES + END))
        _take_stages(job, END + 1, len(NODES))
        rise, first, second = row(job, DENSE), row(job, DENSE + 1), row(job, DENSE + 2)
        for i in range(job.states):
            rise[i] = y_new[i] - y[i]
            first[i] = h * slope[i] - rise[i]
            second[i] = 2.0 * rise[i] - h * (slope[i] + slope_new[i])
        for term in range(4):
            _dense_term(term, h, row(job, STAGES), y, row(job, DENSE + 3 + term))
        if not all_finite(row(job, DENSE + 3)):
            job.guarded = 1
            return False
    return save_step(job)


@compiled
def _is_stable(job: Job, error: float) -> bool:
    reach, h = _relative_step(job), job.t_new - job.t
    job.fastest_rate = max(min(reach, LONGEST_STEP) / h, MEMORY * job.fastest_rate)
    return reach <= LONGEST_STEP or error < 1e-6 or is_forced(job)


@compiled
def _relative_step(job: Job) -> float:
    """The step times the fastest rate, from the last stage and the result, which share a time."""
    y_new, atol, slope_new = row(job, Y_NEW), row(job, ATOL), row(job, SLOPE_NEW)
    state, slope = row(job, _STAGE_STATE), row(job, STAGES + END - 1)
    rtol, slope_gap, state_gap = job.rtol, 0.0, 0.0
    for i in range(job.states):
        weight = 1.0 / (atol[i] + rtol * np.abs(y_new[i]))
        slope_gap = plus(slope_gap, abs(slope_new[i] - slope[i]) * weight)
        state_gap = plus(state_gap, abs(y_new[i] - state[i]) * weight)
    return float((job.t_new - job.t) * slope_gap / state_gap) if state_gap > 0.0 else 0.0


@compiled
def _count_stiff_signs(job: Job, reach: float) -> None:
    if reach > STIFF_STEP:
        job.stiff_signs += 1
        job.calm_signs = 0
    else:
        job.calm_signs += 1
        if job.calm_signs >= _CALM_SIGNS:
            job.stiff_signs = 0
