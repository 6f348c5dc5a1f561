"""95% confidence intervals by profile likelihood, and what they show about identifiability.

A parameter's profile is the log-likelihood maximised over the other parameters. Its interval ends
where that has fallen by 1.92, which is half the 95% point of chi-squared with one degree of
freedom. That coverage holds for large samples. A profile that is flat, or never falls so far,
marks a parameter that is not identifiable.

We follow the root of the likelihood-ratio statistic, here called the height, which is nearly linear
in the parameter. Steps go outwards until they bracket 1.96, and regula falsi with some bisection
then meets it to `_TOLERANCE`.

Source: Raue et al. (2009), Structural and practical identifiability analysis of partially observed
dynamical models by exploiting the profile likelihood, Bioinformatics 25:1923-1929.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epidsl.runtime.fitting.likelihood import Likelihood
from epidsl.runtime.fitting.optimiser import LOOSE, MIN_IMPROVEMENT, Point, descend, polish

# Heights.
_Z = 1.959963984540054  # of an end: the 97.5% point of the standard normal distribution
_TOLERANCE = 2e-4  # which puts an end within about 1e-4 of its distance from the estimate
_FLAT = 0.1  # below it, the log-likelihood is within 0.005 of its maximum

# A parameter is not identified if its profile is flat over more than this share of its interval,
# or if an end is this factor from the estimate, and so as good as none.
_MAX_FLAT_SHARE, _MAX_FACTOR = 0.25, 1e3
# Another is in the same combination if it moves so far in its coordinate: a factor of about 3.
_MIN_PARTNER_MOVE = 1.1

# Steps, in a coordinate. They are short, so that each search starts near its optimum.
_MAX_FIRST_STEP, _MAX_STEP = 0.5, 2.0
_MAX_GROWTH = 4  # a step, relative to the distance so far
_MAX_STEPS = 100  # for one end, which then counts as unsure
_MAX_DISTANCE = math.log(1e6)  # beyond both the estimate and the start, where an end counts as open
_MIN_CURVATURE = 1e-2  # keeps the covariance finite along a flat direction

# Closing in. Regula falsi can stall at one side, so it must move, and alternates with bisection.
_MIN_SHARE_OF_BRACKET, _BISECTION_PERIOD = 1e-3, 4
_MIN_BRACKET, _MIN_RELATIVE_BRACKET = 1e-9, 1e-5  # a narrower one holds a jump, and no crossing


class BetterOptimum(Exception):
    """A profile has found a point that beats the optimum."""

    def __init__(self, point: Point) -> None:
        self.point = point


class Interval(NamedTuple):
    """A confidence interval, in the parameter's own units."""

    low: float
    high: float
    is_identified: bool
    is_sure: bool
    """False if a search did not converge at an end, so that the true interval may be wider."""
    partners: frozenset[int] = frozenset()
    """The other unknowns that must move far to keep the fit, as this one crosses its interval."""


class _End(NamedTuple):
    value: float
    is_open: bool
    """Whether the profile never fell far enough, so that `value` is the parameter's bound."""
    flat_until: float
    is_sure: bool = True


class _Step(NamedTuple):
    """A point of a profile, at some distance from the estimate."""

    distance: float
    height: float
    x: np.ndarray
    is_sure: bool = True


class Profiles:
    """Given `may_improve`, a point that beats the optimum is raised as `BetterOptimum`."""

    def __init__(self, likelihood: Likelihood, best: Point, *, may_improve: bool) -> None:
        self._likelihood, self._unknowns, self._best = likelihood, likelihood.unknowns, best
        self._may_improve, self.was_beaten = may_improve, False
        self._path: list[np.ndarray] = []
        """The points of the present profile that lie inside its interval."""
        _, information = likelihood.gradient_and_information(best.x, np.arange(len(best.x)))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
        self._covariance = axes / np.maximum(curvatures, _MIN_CURVATURE) @ axes.T

    def interval(self, k: int) -> Interval:
        """That of unknown number `k`."""
        self._path = [self._best.x]
        low, high = self._end(k, -1), self._end(k, 1)
        partners = frozenset(
            np.flatnonzero(np.ptp(self._path, axis=0) > _MIN_PARTNER_MOVE).tolist()
        )
        width = high.value - low.value
        is_flat = high.flat_until - low.flat_until > _MAX_FLAT_SHARE * width
        estimate = self._unknowns.each[k].value(self._best.x[k])
        is_free_below = low.is_open or 0 < low.value < estimate / _MAX_FACTOR
        is_vast = not low.is_open and low.value > 0 and high.value > _MAX_FACTOR * estimate
        is_loose = is_flat or is_vast or math.isinf(width) or (is_free_below and high.is_open)
        return Interval(low.value, high.value, not is_loose, low.is_sure and high.is_sure, partners)

    def _end(self, k: int, sign: int) -> _End:
        """Step outwards until the profile is high enough, and close in by regula falsi."""
        unknown, centre = self._unknowns.each[k], self._best.x[k]
        edge = sign * ((self._unknowns.upper if sign > 0 else self._unknowns.lower)[k] - centre)
        limit = unknown.high if sign > 0 else unknown.low
        if math.isinf(limit) or unknown.is_positive:
            edge = min(edge, _MAX_DISTANCE + max(0, sign * (self._unknowns.start[k] - centre)))

        def value(distance: float) -> float:
            return unknown.value(centre + sign * distance)

        inner, outer, flat = _Step(0.0, 0.0, self._best.x), None, 0.0
        heading = sign * self._covariance[k] / self._covariance[k, k]
        distance = min(_Z * math.sqrt(self._covariance[k, k]), _MAX_FIRST_STEP)
        for count in range(_MAX_STEPS):
            if inner.distance >= edge:
                return _End(limit, True, value(flat))
            step = self._step(k, sign, min(distance, edge), inner, heading)
            if abs(step.height - _Z) < _TOLERANCE:
                return _End(value(step.distance), False, value(flat), step.is_sure)
            if step.height < _Z:
                length, rise = step.distance - inner.distance, step.height - inner.height
                heading, inner = (step.x - inner.x) / length, step
                self._path.append(step.x)
                flat = step.distance if step.height < _FLAT else flat
                outer = outer if outer and outer.distance > step.distance else None
                ahead = (_Z - step.height) * length / rise if rise > 0 else math.inf
                distance = step.distance + min(ahead, _MAX_GROWTH * step.distance, _MAX_STEP)
            elif outer and outer.distance == step.distance:  # a jump, and no crossing
                return _End(value(inner.distance), False, value(flat), step.is_sure)
            else:
                outer = step
            if outer:
                distance = _between(inner, outer, bisect=(count + 1) % _BISECTION_PERIOD == 0)
        return _End(value(inner.distance), False, value(flat), is_sure=False)

    def _step(self, k: int, sign: int, distance: float, last: _Step, heading: np.ndarray) -> _Step:
        """Maximise over the other unknowns, from the last step or from its extrapolation."""
        guesses = np.array([last.x + (distance - last.distance) * heading, last.x])
        guesses[:, k] = self._best.x[k] + sign * distance
        guesses = np.clip(guesses, self._unknowns.lower, self._unknowns.upper)
        found = descend(self._likelihood, min(guesses, key=self._likelihood.cost), LOOSE, k)
        if found.cost < self._best.cost - MIN_IMPROVEMENT:
            if self._may_improve:
                raise BetterOptimum(found)
            self.was_beaten = True
        if not found.converged and abs(self._height(found) - _Z) < _TOLERANCE:
            found = polish(self._likelihood, found, k)
        return _Step(
            distance, self._height(found), found.x, found.converged or math.isinf(found.cost)
        )

    def _height(self, point: Point) -> float:
        return math.sqrt(2 * max(point.cost - self._best.cost, 0))


def with_combinations(intervals: list[Interval]) -> list[Interval]:
    """One that must move with a parameter that is not identified is not identified either."""
    tied = {k for each in intervals if not each.is_identified for k in each.partners}
    return [
        each._replace(is_identified=False) if k in tied else each
        for k, each in enumerate(intervals)
    ]


def _between(inner: _Step, outer: _Step, *, bisect: bool) -> float:
    """The next distance to try in a bracket.

    In the end it is the outer step again, which may have been high only for a poor guess.
    """
    width = outer.distance - inner.distance
    if width < _MIN_BRACKET + _MIN_RELATIVE_BRACKET * outer.distance:
        return outer.distance
    if bisect or math.isinf(outer.height):
        return inner.distance + width / 2
    share = (_Z - inner.height) / (outer.height - inner.height)
    return inner.distance + width * max(share, _MIN_SHARE_OF_BRACKET)
