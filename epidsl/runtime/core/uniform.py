"""The parameters of the uniform model: those of the grid, seen from one of its cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.parameters import Parameters
from epidsl.runtime.core.spec import Spec
from epidsl.runtime.jit.kernel import Kernel

if TYPE_CHECKING:
    from epidsl.runtime.space.moments import Moments

# Hosts may differ between cells by those who were moved to the infected, and by round-off.
_SEED_MARGIN, _ROUND_OFF = 1.01, 1e-9


class Grid(Protocol):
    """The same model on its grid."""

    spec: Spec
    parameters: Parameters

    def initial(self, p: np.ndarray) -> np.ndarray: ...


class UniformParameters(Parameters):
    def __init__(
        self,
        grid: Grid,
        spec: Spec,
        data: Mapping[str, Any],
        derive: Kernel | None,
        heights: Kernel | None,
    ) -> None:
        super().__init__(spec, data, derive, heights)
        self._grid = grid

    def _build(self, params: Values) -> np.ndarray:
        grid, vector = self._grid, self._plain.copy()
        on_grid = grid.parameters.without_weights(params)
        infected = self._densities(grid.initial(on_grid))[self._spec.infected_mask()].sum(axis=0)
        cell = tuple(map(int, np.unravel_index(np.argmin(infected), infected.shape)))
        for axis, position in zip(grid.spec.space, cell, strict=True):
            vector[self._spec.coordinates[axis.name]] = axis.centres[position]
        given = self.with_context(params)
        for name in given:
            field = grid.spec.parameters.get(name)
            if field and field.space:
                given[name] = np.asarray(field.read(on_grid)).T[cell[::-1]].T
        return self._fill(vector, given)

    def uneven_host(self, params: Values) -> str | None:
        """An uninfected state that differs between cells by more than the infected account for."""
        grid, infected = self._grid, self._spec.infected_mask()
        densities = self._densities(grid.initial(grid.parameters.without_weights(params)))
        densities = densities.reshape(len(infected), -1)
        seeded = densities[infected].sum(axis=0).max()
        allowed = _SEED_MARGIN * seeded + _ROUND_OFF * densities.max(axis=1)
        uneven = np.flatnonzero((np.ptp(densities, axis=1) > allowed) & ~infected)
        return self._spec.state_labels[int(uneven[0])] if len(uneven) else None

    def _densities(self, y: np.ndarray) -> np.ndarray:
        """For each state of the uniform model, its value in each cell."""
        shape = [axis.cells for axis in self._grid.spec.space]
        fields = self._grid.spec.compartments.values()
        blocks = (np.moveaxis(y[f.place].reshape(-1, *shape, f.stages), -1, 1) for f in fields)
        return np.concatenate([block.reshape(-1, *shape) for block in blocks])

    def _integrate_dispersal(self, heights: Kernel, vector: np.ndarray) -> None:
        for name, start in self._spec.dispersals.items():
            vector[start] = vector[self._spec.moments[name]] = self.moments(vector, name).mass

    def moments(self, p: np.ndarray, name: str) -> Moments:
        from epidsl.runtime.core.dispersal import kernel_function
        from epidsl.runtime.space.moments import Moments

        assert self._heights is not None
        try:
            function = kernel_function(self._spec, self._heights, p, name)
            return Moments(function, len(self._spec.coordinates))
        except ValueError as error:
            raise AnalysisError(
                f"the kernel `{name}` {error}, and analyses take space to be unbounded"
            ) from None
