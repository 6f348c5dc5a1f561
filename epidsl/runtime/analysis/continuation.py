"""Follows a curve of equilibria along one parameter, by pseudo-arclength, round any folds.

A point is the state over its scales, followed by the parameter as a share of its range. A curve
keeps to one face of the boundary, so it crosses no other there and needs no care at a threshold.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from epidsl.runtime.analysis.rest import Field
from epidsl.runtime.analysis.search import solve

_LONGEST_STEP, _SHORTEST_STEP = 0.01, 1e-8
_MOST_POINTS = 3000
_FAR = 1e6


class Family:
    """The model along the parameter's range."""

    def __init__(
        self, field_at: Callable[[float], Field], low: float, high: float, scales: np.ndarray
    ) -> None:
        self.low, self.high, self.scales = low, high, scales
        self._field_at = functools.lru_cache(16)(field_at)

    def value(self, point: np.ndarray) -> float:
        return float(self.low * (1 - point[-1]) + self.high * point[-1])

    def state(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(point[:-1] * self.scales)

    def point(self, y: np.ndarray, value: float) -> np.ndarray:
        return np.append(y / self.scales, (value - self.low) / (self.high - self.low))

    def field(self, point: np.ndarray) -> Field:
        return self._field_at(self.value(point))

    def rates(self, point: np.ndarray) -> np.ndarray:
        field = self.field(point)
        return field.rates(field.jacobian(self.state(point)))

    def _slopes(self, point: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual on a face, and its derivatives by the face's states and the parameter."""
        y, nearby = self.state(point), point.copy()
        nearby[-1] += 1e-7 if point[-1] < 0.5 else -1e-7
        residual = self.field(point).residual(y)
        along = (self.field(nearby).residual(y) - residual) / (nearby[-1] - point[-1])
        matrix = np.column_stack([self.field(point).residual_jacobian(y) * self.scales, along])
        matrix = matrix[face[:-1]][:, face]
        sizes = abs(matrix).max(axis=1, initial=1e-300)
        return residual[face[:-1]] / sizes, matrix / sizes[:, None]

    def correct(self, guess: np.ndarray, normal: np.ndarray, face: np.ndarray) -> np.ndarray | None:
        """The point of the curve in the plane through a guess."""
        point = guess.copy()
        for _ in range(12):
            point[-1] = np.clip(point[-1], 0.0, 1.0)
            try:
                residual, matrix = self._slopes(point, face)
            except ValueError:  # a dependent parameter has no value here
                return None
            step = solve(
                np.vstack([matrix, normal[face]]), -np.append(residual, normal @ (point - guess))
            )
            if step is None or not np.isfinite(residual).all():
                return None
            point[face] += step
            if abs(step).max() <= 1e-11 * max(1.0, abs(point).max()):
                point[-1] = np.clip(point[-1], 0.0, 1.0)
                return point
        return None

    def tangent(self, point: np.ndarray, face: np.ndarray, towards: np.ndarray) -> np.ndarray:
        direction = np.zeros(len(point))
        matrix = self._slopes(point, face)[1]
        direction[face] = np.linalg.svd(matrix)[2][-1] if len(matrix) else 1.0
        return direction if direction @ towards >= 0 else -direction

    def between(self, first: np.ndarray, second: np.ndarray, face: np.ndarray) -> np.ndarray | None:
        chord = second - first
        return self.correct((first + second) / 2, chord / np.linalg.norm(chord), face)

    def trace(self, start: np.ndarray) -> list[np.ndarray]:
        """The whole feasible curve through a point, in order."""
        face = face_of(start)
        tangent = self.tangent(start, face, along_parameter(start))
        forward = self._follow(start, tangent, face)
        if len(forward) > 2 and forward[-1] is start:
            return [start, *forward]
        return [*reversed(self._follow(start, -tangent, face)), start, *forward]

    def _follow(self, start: np.ndarray, tangent: np.ndarray, face: np.ndarray) -> list[np.ndarray]:
        points, point, step, first_tangent = list[np.ndarray](), start, _LONGEST_STEP / 10, tangent
        while step > _SHORTEST_STEP and len(points) < _MOST_POINTS and abs(point).max() < _FAR:
            guess, normal = point + step * tangent, tangent
            is_last = not 0 < guess[-1] < 1 and tangent[-1] != 0
            if is_last:
                guess = point + (np.clip(guess[-1], 0, 1) - point[-1]) / tangent[-1] * tangent
                normal = along_parameter(point)
            found = self.correct(guess, normal, face) if (guess[:-1][face[:-1]] > 0).all() else None
            # A far smaller state means a jump to the boundary's own curve.
            if (
                found is None
                or (found[:-1] < 0.01 * point[:-1]).any()
                or np.linalg.norm(found - guess) > step / 3
            ):
                step /= 2
                continue
            turned = self.tangent(found, face, tangent)
            if turned @ tangent < 0.98:
                step /= 2
                continue
            points.append(found)
            is_closed = (
                len(points) > 10
                and np.linalg.norm(found - start) < step
                and turned @ first_tangent > 0.9
            )
            if is_last or is_closed:
                return points if is_last else [*points, start]
            point, tangent = found, turned
            step = min(1.5 * step, _LONGEST_STEP * max(1.0, 5 * abs(point[:-1]).max() - 9))
        return points


def face_of(point: np.ndarray) -> np.ndarray:
    """Which of a point's numbers are free to move."""
    return np.append(point[:-1] != 0, True)


def along_parameter(point: np.ndarray) -> np.ndarray:
    return np.append(np.zeros(len(point) - 1), 1.0)
