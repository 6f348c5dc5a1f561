"""A Runge-Kutta-Chebyshev method of order 2, whose stable step grows as its stages squared.

Sommeijer, Shampine and Verwer (1998), Journal of Computational and Applied Mathematics 88:315-326.
Its damping here is thirteen times theirs. With theirs, grid-scale round-off spreads from a front
faster than it fades, and would start an epidemic ahead of it.
"""

from __future__ import annotations

import math

from epidsl.runtime.native.build import compiled
from epidsl.runtime.solvers.job import DENSE, SLOPE, SLOPE_NEW, Y_NEW, Job, Y
from epidsl.runtime.solvers.rows import row
from epidsl.runtime.solvers.stepping import evaluate_stage

_DAMPING = 2.0
_REACH = 0.52  # the stable step times the fastest rate, over (stages - 1)²


@compiled
def stages_for(reach: float) -> int:
    return 2 + int(math.sqrt(reach / _REACH))


@compiled
def reach_of(stages: int) -> float:
    return _REACH * (stages - 1.01) ** 2


@compiled
def _next_polynomial(
    w: float, last: tuple[float, float, float], before: tuple[float, float, float]
) -> tuple[float, float, float]:
    """Chebyshev's recurrence at `w`, for a value and its first two derivatives."""
    return (
        2 * w * last[0] - before[0],
        2 * w * last[1] - before[1] + 2 * last[0],
        2 * w * last[2] - before[2] + 4 * last[1],
    )


@compiled
def take_step(job: Job, stages: int) -> None:
    """Fill `Y_NEW`."""
    y, first, slope, h = row(job, Y), row(job, SLOPE), row(job, SLOPE_NEW), job.t_new - job.t
    w0 = 1 + _DAMPING / stages**2
    last, before = (w0, 1.0, 0.0), (1.0, 0.0, 0.0)
    for _ in range(1, stages):
        last, before = _next_polynomial(w0, last, before), last
    w1 = last[1] / last[2]

    # Each stage overwrites the one two before it, and the last must land in `Y_NEW`.
    newer, older = (
        row(job, Y_NEW if stages % 2 else DENSE),
        row(job, DENSE if stages % 2 else Y_NEW),
    )
    last, before = (w0, 1.0, 0.0), (1.0, 0.0, 0.0)
    b_last = b_before = 1 / (2 * w0) ** 2
    node = w1 * b_last
    for i in range(job.states):
        newer[i], older[i] = y[i] + h * node * first[i], y[i]
    for _ in range(1, stages):
        evaluate_stage(job, job.t + node * h, newer, slope)
        own = _next_polynomial(w0, last, before)
        b = own[2] / own[1] ** 2
        mu, nu, push = 2 * w0 * b / b_last, -b / b_before, 2 * w1 * h * b / b_last
        pull = push * (1 - b_last * last[0])
        for i in range(job.states):
            memory = mu * (newer[i] - y[i]) + nu * (older[i] - y[i])
            older[i] = y[i] + (memory + push * slope[i] - pull * first[i])
        newer, older, node = older, newer, w1 * own[2] / own[1]
        last, before, b_last, b_before = own, last, b, b_last
