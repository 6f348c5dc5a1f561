"""A model's vector field at fixed parameters, and what is needed to find and judge its zeros."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.analysis.matrices import dense_matrices
from epidsl.runtime.analysis.setting import Setting
from epidsl.runtime.jacobian import DENSE_UP_TO, jacobian

MOST_STATES = 2000
_NEUTRAL = 3e-13  # a real part under this share of the fastest rate counts as 0


@dataclass(frozen=True)
class Equilibrium:
    state: dict[str, float | np.ndarray]
    eigenvalues: np.ndarray
    """All of the Jacobian's, by rising real part."""
    stable: bool | None
    """None where the largest real part is 0, once conserved totals are set aside."""
    disease_free: bool


class Field:
    def __init__(self, setting: Setting, totals: np.ndarray | None = None) -> None:
        self.setting, self.size = setting, setting.system.spec.state_size
        if self.size > MOST_STATES:
            raise AnalysisError(
                f"equilibria need dense eigenvalues, and are found for at most {MOST_STATES:,} "
                "states; use `disease_free()`, and a long run"
            )
        self._lets = np.empty(setting.system.spec.let_size + 1)
        if totals is not None:
            self.totals = totals

    @cached_property
    def start(self) -> np.ndarray:
        return self.setting.system.initial(self.setting.p)

    def slope(self, y: np.ndarray) -> np.ndarray:
        setting, change = self.setting, np.empty(self.size)
        setting.system.derivatives.run_compiled(setting.t, y, setting.p, self._lets, change)
        return change

    def jacobian(self, y: np.ndarray) -> np.ndarray:
        matrix = jacobian(self.setting.system, self.setting.t, y, self.setting.p)
        return np.asarray(matrix if self.size <= DENSE_UP_TO else matrix.toarray())

    @cached_property
    def totals(self) -> np.ndarray:
        """Orthonormal rows that no slope has a part along: the conserved totals at these values."""
        rng, scale, columns = np.random.default_rng(0), abs(self.start).max() or 1.0, []
        for size in (1.0, 1e-4, 1e2):  # a rate may be off at some of them
            y = scale * size * rng.uniform(0.1, 1, self.size)
            matrix, slope = self.jacobian(y), self.slope(y)
            if np.isfinite(matrix).all() and np.isfinite(slope).all():
                gross = abs(matrix) @ y + abs(slope)
                columns += [
                    matrix / (abs(matrix).max() or 1.0),
                    (slope / (gross.max() or 1.0))[:, None],
                ]
        if not columns:
            return np.empty((0, self.size))
        vectors, values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
        return np.asarray(vectors[:, values <= 1e-13 * self.size**0.5].T)

    def residual(self, y: np.ndarray) -> np.ndarray:
        """0 at an equilibrium whose conserved totals are the initial ones."""
        return np.asarray(self.slope(y) + self.totals.T @ (self.totals @ (y - self.start)))

    def residual_jacobian(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self.jacobian(y) + self.totals.T @ self.totals)

    def is_at_rest(self, y: np.ndarray) -> bool:
        drift = abs(self.totals @ (y - self.start)).max(initial=0.0)
        is_steady = (abs(self.slope(y)) <= 1e-10 * (abs(self.jacobian(y)) @ abs(y))).all()
        return bool(is_steady and drift <= 1e-9 * max(abs(y).max(), abs(self.start).max()))

    def rates(self, matrix: np.ndarray) -> np.ndarray:
        """Eigenvalues without those of the conserved totals, with real parts near 0 made 0."""
        values = np.linalg.eigvals(matrix)
        values = values[np.argsort(abs(values))[len(self.totals) :]]
        noise = max(_NEUTRAL * abs(values).max(initial=0.0), 1e-14 * abs(matrix).max())
        is_neutral = abs(values.real) <= noise
        return np.asarray(np.where(is_neutral, 1j * values.imag, values))

    def describe(self, y: np.ndarray) -> Equilibrium:
        infected, matrix = self.setting.infected, self.jacobian(y)
        is_free, is_smooth = (
            bool(infected.any() and not y[infected].any()),
            self._is_smooth(y, matrix),
        )
        if is_free and not is_smooth and y.any():
            try:
                F, V = dense_matrices(self.setting, y, checked=False)
                matrix[np.ix_(infected, infected)], is_smooth = F - V, True
            except AnalysisError:
                pass
        highest = self.rates(matrix).real.max(initial=-np.inf)
        stable = False if highest > 0 else True if highest < 0 and is_smooth else None
        eigenvalues = np.sort_complex(np.linalg.eigvals(matrix))
        return Equilibrium(self.setting.system.spec.as_state(y), eigenvalues, stable, is_free)

    def _is_smooth(self, y: np.ndarray, matrix: np.ndarray) -> bool:
        """Whether the Jacobian on the boundary is the limit of those inside."""
        if y.all():
            return True
        inside = np.where(y == 0, 1e-9 * abs(y[y != 0]).min(initial=1.0), y)
        return bool(abs(self.jacobian(inside) - matrix).max() <= 1e-3 * abs(matrix).max())
