"""The jump matrix of an event: its Jacobian among the infected, where there are none.

Only events at set times count. Their times do not move with the infected, so the saltation matrix
is just this Jacobian. It is taken by forward differences, and then tested for linearity.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epidsl.runtime.analysis.periodic.event_schedule import UnsupportedEvent
from epidsl.runtime.analysis.periodic.poincare_map import Impulse, PoincareMap
from epidsl.runtime.core.spec import Statement

# Shares of each state's size. They are powers of 2, so that scaling by them is exact.
_DIFFERENCE_STEP = 2.0**-120  # with so few, the difference quotient is the derivative to round-off
_TRIAL_SIZE = 2.0**-40  # the infected with which the matrix is then tested
_LINEAR_RTOL = 1e-3  # an event that is further from its matrix in that test has no derivative


@dataclass(frozen=True)
class JumpMatrix:
    """An event's derivative, among the infected states.

    Those whom it moves into a chain of stages are spread like those already there. That is not
    linear, and so is kept apart.
    """

    event: Statement
    direct: np.ndarray
    """The linear part."""
    into_chains: np.ndarray
    """How many enter the chain that each row belongs to."""
    chains: np.ndarray
    """For each state, the first of its chain."""

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """The whole matrix, as it acts on infected in the proportions `x`."""
        totals = np.bincount(self.chains, x)[self.chains]
        is_first = self.chains == np.arange(len(x))
        shares = np.divide(x, totals, out=1.0 * is_first, where=totals > 0)
        return np.asarray(self.direct + shares[:, None] * self.into_chains)

    def among(self, block: np.ndarray) -> JumpMatrix:
        """The same jump, restricted to these states."""
        within = np.ix_(block, block)
        _, firsts, chains = np.unique(self.chains[block], return_index=True, return_inverse=True)
        return JumpMatrix(self.event, self.direct[within], self.into_chains[within], firsts[chains])

    @property
    def links(self) -> np.ndarray:
        """The matrix for an even spread, which has every entry that can be other than 0."""
        return self.matrix(np.ones(len(self.chains)))


def jump_matrix(poincare: PoincareMap, impulse: Impulse) -> JumpMatrix | None:
    """The jump matrix of one firing, or None if the event leaves the infected alone."""
    context, event = poincare.context, impulse.firing.event
    spec, infected = context.system.spec, np.flatnonzero(context.infected)
    targets = (spec.compartments[name] for name in event.sets if name in spec.compartments)
    if not any(context.infected[field.place].any() for field in targets):
        return None

    def after(x: np.ndarray) -> np.ndarray:
        y = impulse.y.copy()
        y[infected] = x
        return np.asarray(poincare.replay(impulse, y)[infected])

    places = map(spec.state_labels.locate, infected.tolist())
    stages = [offset % field.stages for field, offset in places]
    chains = np.arange(len(infected)) - stages
    sizes, is_alone = context.sizes[infected], np.bincount(chains)[chains] == 1
    matrix = np.column_stack([after(x) / x.max() for x in np.diag(_DIFFERENCE_STEP * sizes)])
    is_entered = [spec.state_labels.locate(k)[0].name in event.enters for k in infected.tolist()]
    is_direct = (is_alone | is_entered)[:, None] | (chains[:, None] == chains)
    jump = JumpMatrix(event, matrix * is_direct, (matrix * ~is_direct)[chains], chains)

    if matrix.min() < 0:
        name = context.label(infected[np.argmin(matrix.min(axis=1))])
        raise UnsupportedEvent(
            event, f"takes from `{name}` when that is empty", "take a share of it"
        )
    x = _TRIAL_SIZE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    expected = jump.matrix(x) @ x
    if (abs(after(x) - expected) > _LINEAR_RTOL * (expected + x)).any():
        fault = "has no derivative as the infected tend to 0"
        raise UnsupportedEvent(
            event, fault, "write what it leaves of them as a share, as in `I = 0.8*I`"
        )
    return jump
