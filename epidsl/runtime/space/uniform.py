"""The parameters of the uniform model: those of the grid, seen from one of its cells."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime import arguments
from epidsl.runtime.kernel import Kernel
from epidsl.runtime.parameters import Parameters
from epidsl.runtime.spec import Spec

if TYPE_CHECKING:
    from epidsl.runtime.space.moments import Moments
    from epidsl.runtime.system import System


class UniformParameters(Parameters):
    def __init__(
        self,
        grid: System,
        spec: Spec,
        data: Mapping[str, Any],
        derive: Kernel | None,
        heights: Kernel | None,
    ) -> None:
        super().__init__(spec, data, derive, heights)
        self._grid = grid

    def _build(self, params: Any) -> np.ndarray:
        grid, vector = self._grid, self._plain.copy()
        on_grid = grid.parameters.without_weights(params)
        cell = self._least_infected(grid.initial(on_grid))
        for axis, position in zip(grid.spec.space, cell, strict=True):
            vector[self._spec.coordinates[axis.name]] = axis.centres[position]
        given = dict(params.items())
        for name in given:
            field = grid.spec.parameters.get(arguments.spelling(name))
            if field and field.space:
                given[name] = np.asarray(field.read(on_grid)).T[cell[::-1]].T
        return self._fill(vector, given)

    def _least_infected(self, y: np.ndarray) -> tuple[int, ...]:
        spec, mask = self._grid.spec, self._spec.infected_mask()
        total = np.zeros([axis.cells for axis in spec.space])
        for name, field in spec.compartments.items():
            chosen = mask[self._spec.compartments[name].place].reshape(-1, field.stages)
            if chosen.any():
                values = y[field.place].reshape(len(chosen), -1, field.stages)
                total += np.einsum("lcs,ls->c", values, 1.0 * chosen).reshape(total.shape)
        return tuple(map(int, np.unravel_index(np.argmin(total), total.shape)))

    def _integrate_kernels(self, heights: Kernel, vector: np.ndarray) -> None:
        for name, start in self._spec.kernels.items():
            vector[start] = vector[self._spec.moments[name]] = self.moments(vector, name).mass

    def moments(self, p: np.ndarray, name: str) -> Moments:
        from epidsl.runtime.space.kernels import kernel_function
        from epidsl.runtime.space.moments import Moments

        assert self._heights is not None
        try:
            function = kernel_function(self._spec, self._heights, p, name)
            return Moments(function, len(self._spec.coordinates))
        except ValueError as error:
            raise AnalysisError(
                f"the kernel `{name}` {error}, and analyses take space to be unbounded"
            ) from None
