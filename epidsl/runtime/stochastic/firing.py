"""What a reaction does to the state and to the output."""

from __future__ import annotations

import numpy as np

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import floats, integers
from epidsl.runtime.stochastic.record import Walk


@compiled
def fire(walk: Walk, y: np.ndarray, reaction: int, count: float, row: int) -> float:
    """Fire so many times, or as often as its sources allow, which is what this gives."""
    starts = integers(walk.change_starts, (walk.reactions + 1,))
    first, end = starts[np.uint64(reaction)], starts[np.uint64(reaction + 1)]
    changed, weights = integers(walk.changed, (end,)), floats(walk.weights, (end,))
    for k in range(first, end):
        held, weight = y[np.uint64(changed[np.uint64(k)])], weights[np.uint64(k)]
        if held + count * weight < 0.0:
            count = np.floor(held / -weight)
    for k in range(first, end):
        y[np.uint64(changed[np.uint64(k)])] += count * weights[np.uint64(k)]
    if walk.slots:
        slot = integers(walk.slots, (walk.reactions,))[reaction]
        if slot >= 0:
            floats(walk.output, (row + 1, walk.width))[row, slot] += count
    return count


@compiled
def save(walk: Walk, y: np.ndarray, row: int) -> None:
    if not walk.slots:
        table = floats(walk.output, (row + 1, walk.width))
        for i in range(walk.states):
            table[row, i] = y[i]
