"""Output between steps.

Every method leaves a polynomial in the `DENSE` rows, in the form
`y + θ(d0 + (1 - θ)(d1 + θ(d2 + (1 - θ)(d3 + …))))` for θ from 0 to 1 along the step.
"""

from __future__ import annotations

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import call, floats, integers
from epidsl.runtime.solvers.control import largest
from epidsl.runtime.solvers.job import ATOL, DENSE, DENSE_ROWS, SCRATCH, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import copy, output_row, row

NEGLIGIBLE = 1e-14
"""A change of this share of the largest state disturbs no total."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


@compiled
def interpolate(job: Job, theta: float, target: np.ndarray) -> None:
    y, rest = row(job, Y), 1.0 - theta
    d = floats(job.work + 8 * DENSE * job.states, (DENSE_ROWS, job.states))
    for i in range(job.states):
        high = d[3, i] + theta * (d[4, i] + rest * (d[5, i] + theta * d[6, i]))
        target[i] = y[i] + theta * (d[0, i] + rest * (d[1, i] + theta * (d[2, i] + rest * high)))


@compiled
def needs_interpolant(job: Job) -> bool:
    return bool(job.rates != 0 or floats(job.times, (job.time_count,))[job.next_time] < job.t_new)


@compiled
def _store(job: Job, number: int, t: float, y: np.ndarray) -> None:
    if job.rates:
        return
    target = output_row(job, number)
    if not job.keep:
        copy(y, target)
        return
    if job.lets:
        call(job.lets, (t, y, job.parameters, job.let_values))
    keep, lets = integers(job.keep, (job.width,)), floats(job.let_values, (job.let_count,))
    for i in range(job.width):
        target[i] = y[keep[i]] if keep[i] < job.states else lets[keep[i] - job.states]


@compiled
def save_current(job: Job) -> None:
    """Save the current state for the output times that have been reached."""
    times = floats(job.times, (job.time_count,))
    while job.next_time < job.time_count and times[job.next_time] <= job.t:
        _store(job, job.next_time, times[job.next_time], row(job, Y))
        job.next_time += 1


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
def _sample(job: Job, t: float, target: np.ndarray) -> bool:
    interpolate(job, (t - job.t) / (job.t_new - job.t), target)
    negative = False
    for i in range(job.states):
        negative |= target[i] < 0.0
    return not negative or _lift_dips(job, target)


@compiled
def save_step(job: Job) -> bool:
    """Save the outputs that this step passes. False asks for a shorter step instead."""
    times = floats(job.times, (job.time_count,))
    direct = not (job.keep or job.rates)
    number = job.next_time
    while number < job.time_count and times[number] < job.t_new:
        target = output_row(job, number) if direct else row(job, SCRATCH)
        if not _sample(job, times[number], target):
            return False
        if not direct:
            _store(job, number, times[number], target)
        number += 1
    if job.rates:
        for last in range(job.next_time, number + 1):
            _add_incidence(job, last, max(job.t, times[last - 1]), min(job.t_new, times[last]))
    if times[number] == job.t_new:
        _store(job, number, job.t_new, row(job, Y_NEW))
        number += 1
    job.next_time = number
    return True


@compiled
def _add_incidence(job: Job, number: int, start: float, end: float) -> None:
    """Integrate the flow by Gauss's rule. Differences of a running total would lose the tail."""
    total, y = output_row(job, number), row(job, SCRATCH)
    rates, half = floats(job.flow_values, (job.width,)), 0.5 * (end - start)
    for node in range(len(_NODES)):
        t = start + half * (1.0 + _NODES[node])
        _sample(job, t, y)
        for i in range(job.width):
            rates[i] = 0.0
        if job.lets:
            call(job.lets, (t, y, job.parameters, job.let_values))
        call(job.rates, (t, y, job.parameters, job.let_values, job.flow, rates))
        for i in range(job.width):
            total[i] += half * _WEIGHTS[node] * rates[i]
