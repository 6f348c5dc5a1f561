"""Looks for equilibria by Newton's method from many starts. It may miss some."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.analysis.disease_free import advance, fastest_rate, given_back, limit
from epidsl.runtime.analysis.rest import Field

_MOST_ITERATIONS = 60


def landmarks(field: Field) -> list[np.ndarray]:
    """The disease-free state, if there is one, and the initial state."""
    setting, found = field.setting, []
    if setting.infected.any():
        with contextlib.suppress(AnalysisError):
            found.append(limit(setting, given_back(setting)))
    return [*found, field.start]


def search(
    field: Field, known: list[np.ndarray], effort: float, feasible: bool
) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    for start in _starts(field, known, effort, feasible):
        y = newton(field, start, stay_positive=bool(start.min() >= 0))
        if y is not None and not any(is_same(y, other) for other in found):
            found.append(y)
    return found


def is_same(y: np.ndarray, other: np.ndarray) -> bool:
    return bool((abs(y - other) <= 1e-6 * np.maximum(abs(y), abs(other))).all())


def _starts(
    field: Field, known: list[np.ndarray], effort: float, feasible: bool
) -> Iterator[np.ndarray]:
    setting, rng, known = field.setting, np.random.default_rng(0), list(known)
    scale = max(abs(y).max() for y in known) or 1.0
    y = np.where(setting.infected & (field.start == 0), 1e-6 * scale, field.start)
    with contextlib.suppress(AnalysisError):
        for power in (2, 4, 6):
            y = advance(
                setting, y, 10.0**power / fastest_rate(setting, field.start), 1e-6, 5000 * effort
            )
            known.append(y)
    yield from known
    yield np.zeros(field.size)

    sizes = np.max(np.abs(known), axis=0)
    compartments = [f.place for f in setting.system.spec.compartments.values()]
    for number in range(int(effort * np.clip(3e6 / field.size**2, 8, 300))):
        tops = np.where(sizes > 0, sizes, scale) if number % 2 else np.full(field.size, scale)
        y = tops * 10.0 ** rng.uniform(-rng.choice([1, 5]), 0.5, field.size)
        if number % 3 == 0:  # Newton's method keeps to a face of the boundary that it starts on
            y[
                (rng.random(field.size) < 0.5) & (setting.infected | (not setting.infected.any()))
            ] = 0
        elif number % 3 == 1:
            for place in compartments:
                y[place] *= rng.random() < 0.7
        yield y * rng.choice([-1, 1], field.size) if not feasible and number % 4 == 0 else y


def newton(field: Field, y: np.ndarray, *, stay_positive: bool) -> np.ndarray | None:
    scale = max(abs(y).max(), abs(field.start).max())
    for _ in range(_MOST_ITERATIONS):
        residual = field.residual(y)
        if not np.isfinite(residual).all() or abs(y).max() > 1e15 * (scale or 1.0):
            return None
        with np.errstate(all="ignore"):
            step = solve(field.residual_jacobian(y), -residual)
        if step is None:
            return None
        moved = np.maximum(y + step, y / 100) if stay_positive else y + step
        has_converged = abs(moved - y).max() <= 1e-14 * max(abs(y).max(), 1e-3 * scale)
        y = moved
        if has_converged:
            break
    for cutoff in (1e-9, 1e-13, 0.0):  # the boundary is only ever approached
        snapped = np.where(abs(y) <= cutoff * max(abs(y).max(), scale), 0.0, y)
        if field.is_at_rest(snapped):
            return snapped
    return None


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """The shortest step where there is a continuum, and None where there is no finite one."""
    if not np.isfinite(matrix).all():
        return None
    try:
        step = np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        step = np.linalg.lstsq(matrix, right)[0]
    return step if np.isfinite(step).all() else None


def is_in_continuum(field: Field, y: np.ndarray) -> bool:
    """Whether there is another equilibrium a little way along a direction of no force."""
    matrix = field.residual_jacobian(y)
    _, values, vectors = np.linalg.svd(matrix)
    if values[-1] > 1e-9 * values[0]:
        return False
    length = 1e-3 * (abs(y).max() or 1.0)
    for direction in (vectors[-1], -vectors[-1]):
        other = y + length * direction
        for _ in range(10):
            if not np.isfinite(residual := field.residual(other)).all():
                break
            other = other - np.linalg.lstsq(field.residual_jacobian(other), residual, rcond=1e-8)[0]
        other = np.where(abs(other) < 1e-9 * length, 0.0, other)
        if (
            np.linalg.norm(other - y) > length / 2
            and np.isfinite(other).all()
            and field.is_at_rest(other)
        ):
            return True
    return False
