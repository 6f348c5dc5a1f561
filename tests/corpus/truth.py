"""What is true of a model, from algebra and scipy. Nothing here may use epidsl.

A derivation is a function of a model's parameters that returns a `Truth`. Its defaults repeat those
in the model's file, so a slip in either shows as a failure.
"""

import keyword
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

MODELS = Path(__file__).parent / "models"

FORWARD, BACKWARD = "forward transcritical", "backward transcritical"
FOLD, HOPF = "fold", "hopf"
# These two change the equilibria or their eigenvalues, but are not points of a diagram.
CORNER = "a branch turns where a rate has no derivative"
INFEASIBLE = "a branch with negative states crosses"


class Truth(NamedTuple):
    r0: float
    slope: Callable
    """The right-hand side, with no tallies, and with one state less for each conserved total."""
    disease_free: list
    endemic: list
    shown: Callable = lambda *state: state
    """From the arguments of `slope` to the model's compartments, in their order."""

    @property
    def equilibria(self):
        return [np.array(state, float) for state in [*self.disease_free, *self.endemic]]

    def jacobian(self, state):
        """By complex steps, which lose no digits."""
        steps = 1e-40j * np.eye(len(state))
        return np.column_stack([np.imag(self.slope(*(state + step))) / 1e-40 for step in steps])

    def growing_modes(self, state):
        return int((np.linalg.eigvals(self.jacobian(state)).real > 0).sum())


@dataclass(frozen=True)
class Case:
    name: str
    derivation: Callable[..., Truth]
    parameter: str
    span: tuple[float, float]
    points: dict[float, str]
    """Every bifurcation as `parameter` crosses `span`, rising. test_truth.py confirms them."""
    closed: bool
    """Whether the epidemic burns out, leaving a continuum of disease-free equilibria."""

    @property
    def text(self):
        return (MODELS / f"{self.name}.epi").read_text(encoding="utf-8")

    def truth(self, value=None):
        """At the defaults, or at one value of `parameter`."""
        name = self.parameter + "_" * keyword.iskeyword(self.parameter)
        return self.derivation() if value is None else self.derivation(**{name: value})

    def critical_value(self):
        """Where R0 is 1."""
        return solve(lambda value: self.truth(value).r0 - 1, *self.span)


def case(parameter, span, points, *, closed=False):
    return lambda derive: Case(derive.__name__, derive, parameter, span, points, closed)


def solve(function, low, high):
    return brentq(function, low, high, xtol=1e-300, rtol=1e-14, maxiter=500)


def roots(function, high):
    """The simple roots in the twenty decades below `high`, of a function that takes arrays."""
    grid = np.geomspace(1e-20 * high, high, 2000)
    values = function(grid)
    # Near a fold, two roots lie within one step, on either side of a dip in the magnitude.
    before, here, after = values[:-2], values[1:-1], values[2:]
    dips = ((here - before) * (after - here) < 0) & (abs(here) < abs(before - 2 * here + after))
    turns = [
        minimize_scalar(
            lambda x, sign: sign * function(x),
            bounds=grid[[i, i + 2]],
            args=(np.sign(before[i] - here[i]),),
            options={"xatol": 0},
        ).x
        for i in np.flatnonzero(dips)
    ]
    grid = np.sort([*grid, *turns])
    changes = np.flatnonzero(np.diff(function(grid) > 0))
    return [solve(function, grid[i], grid[i + 1]) for i in changes]


def positive(*states):
    return [state for state in states if min(state) > 0]


def fixed_points(state_at, implied, high=1e4):
    """The positive states whose one unknown, often a force of infection, reproduces itself."""
    return positive(*map(state_at, roots(lambda x: implied(*state_at(x)) / x - 1, high)))


def larger_root(b, c):
    """Of x² = b x + c, where c >= 0, with no cancellation."""
    far = (abs(b) + np.sqrt(b * b + 4 * c)) / 2
    return np.where(b >= 0, far, c / far)[()]


def spectral_radius(matrix):
    """Of a non-negative 2 by 2 matrix."""
    (a, b), (c, d) = matrix
    return (a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2
