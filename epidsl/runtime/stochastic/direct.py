"""Exact runs of a small model with no events and no dependence on time.

Each reaction must wait for the one before it, so a processor would idle through one run. It takes
`LANES` of them in turn instead.
"""

from __future__ import annotations

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import call, floats, integers
from epidsl.runtime.stochastic.chance import exponential, start_generator, uniform
from epidsl.runtime.stochastic.firing import fire, save
from epidsl.runtime.stochastic.rates import is_sound
from epidsl.runtime.stochastic.record import BAD_RATE, FINISHED, LANES, RUNNING, Walk

_RUN, _ROW, _GENERATOR = range(3)


def advance(walk: Walk) -> int:
    """`lane_work` has each lane's run, counted from 1, its next output, and its generator."""
    for _ in range(walk.budget):
        is_busy = False
        for lane in range(LANES):
            own = integers(walk.lane_work + 8 * (_GENERATOR + 4) * lane, (_GENERATOR + 4,))
            y = floats(walk.scratch + 8 * (walk.states + 1) * lane, (walk.states + 1,))
            if own[_RUN] == 0:
                if walk.next_run == walk.run_count:
                    continue
                _start(walk, own, y, lane)
            is_busy = True
            if not _step(walk, own, y, lane):
                walk.culprit = lane
                return BAD_RATE
        if not is_busy:
            return FINISHED
    return RUNNING


@compiled
def _start(walk: Walk, own: np.ndarray, y: np.ndarray, lane: int) -> None:
    """The time follows the state in `y`."""
    generator = integers(walk.lane_work + 8 * ((_GENERATOR + 4) * lane + _GENERATOR), (4,))
    start_generator(generator, integers(walk.key, (4,)), walk.run + walk.next_run)
    walk.next_run += 1
    own[_RUN], own[_ROW] = walk.next_run, 0
    for i in range(walk.states):
        y[i] = floats(walk.state, (walk.states,))[i]
    y[walk.states] = walk.t


@compiled
def _step(walk: Walk, own: np.ndarray, y: np.ndarray, lane: int) -> bool:
    generator = integers(walk.lane_work + 8 * ((_GENERATOR + 4) * lane + _GENERATOR), (4,))
    rates, times = floats(walk.rates, (walk.reactions,)), floats(walk.times, (walk.time_count,))
    call(walk.propensities, (walk.t, y, walk.parameters, walk.let_values, rates))
    total = least = 0.0
    for reaction in range(walk.reactions):
        least = min(least, rates[reaction])
        total += rates[reaction] if not rates[reaction] < 0.0 else 0.0
        rates[reaction] = total
    if not (is_sound(least) and is_sound(total)):
        walk.fault_time = y[walk.states]
        return False
    time = y[np.uint64(walk.states)] + exponential(generator) / total
    first_row, row = (own[_RUN] - 1) * walk.time_count, own[_ROW]
    while not time < times[np.uint64(row)]:
        save(walk, y, first_row + row)
        own[_ROW] = row = row + 1
        if row == walk.time_count:
            own[_RUN] = 0
            return True
    luck, chosen = uniform(generator) * total, 0
    for reaction in range(walk.reactions - 1):
        chosen += rates[reaction] <= luck
    y[np.uint64(walk.states)] = time
    walk.fired += fire(walk, y, chosen, 1.0, first_row + row) > 0.0
    return True
