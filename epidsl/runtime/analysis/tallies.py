"""The values of tallies: states, such as cumulative deaths, that act on nothing.

Analyses work on vectors in which a tally has some finite value, and show it only at the end.
"""

from __future__ import annotations

import numpy as np

from epidsl.runtime.analysis.setting import Setting

_BALANCED = 1e-9  # of the gross flow, for a tally of a difference


def with_unbounded_tallies(setting: Setting, y: np.ndarray) -> np.ndarray:
    """A steady state, with infinity for each tally that keeps growing there."""
    system, shown, ahead = setting.system, y.copy(), y.copy()
    while True:  # a tally may add up another
        slope, gross = system.imbalance(setting.t, ahead, setting.p)
        grows = (abs(slope) > _BALANCED * gross) & np.isfinite(shown)
        if not (grows.any() and (grows := grows & setting.tallies).any()):
            return shown
        shown[grows] = np.copysign(np.inf, slope[grows])
        ahead[grows] += slope[grows] + np.sign(slope[grows]) * abs(ahead[grows])
