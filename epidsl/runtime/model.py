"""What a generated module's public functions call."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.runtime.core.recompile import checked_again, model_html, symbolic_class
from epidsl.runtime.core.system import System
from epidsl.runtime.ode.fast_path import FastPath
from epidsl.runtime.ode.request import Request, RunOptions, make_request
from epidsl.runtime.ode.signs import warn_of_signs
from epidsl.runtime.ode.simulation import integrate
from epidsl.runtime.results.run import Run

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from numpy.typing import ArrayLike
    from scipy.sparse import csc_matrix

    from epidsl.runtime.analysis.calls import Analysis
    from epidsl.runtime.batch.run import BatchRun
    from epidsl.runtime.core.arguments import Names, Values
    from epidsl.runtime.fitting.observations import DataSource
    from epidsl.runtime.fitting.result import Fit

_SYMBOLIC_SECONDS = 10.0  # for one closed form; a formula that takes longer is too long to read


class _OnFirstUse:
    # Stands in for a module's `symbolic`, so that sympy is imported only if it is wanted.

    def __init__(self, model: BoundModel) -> None:
        self._model, self._view = model, None

    @property
    def __doc__(self) -> str:  # type: ignore[override]
        """So that `help` describes the real class."""
        import pydoc

        return pydoc.plain(pydoc.render_doc(symbolic_class(), "%s"))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loaded(), name)

    def __dir__(self) -> list[str]:
        return dir(self._loaded())

    def __repr__(self) -> str:
        return "<the model in sympy's objects>"

    def _loaded(self) -> Any:
        self._view = self._view or self._model.new_symbolic(_SYMBOLIC_SECONDS)
        return self._view


class BoundModel:
    """A generated module's `_model`. A change to what the module calls here must raise `FORMAT`."""

    Options = RunOptions

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        self.system = System(namespace)
        spec = self.system.spec
        self.compartments = tuple(spec.compartments)
        self.parameters = self.system.parameters
        self.indices = MappingProxyType(spec.indices)
        self.coords = MappingProxyType({axis.name: axis.centres for axis in spec.space})
        self.state_labels = spec.state_labels
        self.symbolic: Any = _OnFirstUse(self)
        self._fast_path = FastPath(self.system)
        self._sound: Request | None = None

    def simulate(self, options: RunOptions) -> Run:
        if done := self._fast_path.simulate(options):
            request, result = done
        else:
            result = integrate(request := make_request(self.system, options))
        # The fast path gives the same request for the same run, which need be tested only once.
        if request is not self._sound and not warn_of_signs(request, result) and done:
            self._sound = request
        if not self.coords:
            return Run(request, result)
        from epidsl.runtime.results.grid_run import GridRun

        return GridRun(request, result)

    def simulate_stochastic(
        self,
        options: RunOptions,
        *,
        runs: int,
        seed: int | None,
        method: str,
        executor: Executor | None,
    ) -> BatchRun:
        from epidsl.runtime.stochastic.ensemble import StochasticOptions, simulate_stochastic

        return simulate_stochastic(
            self.system, options, StochasticOptions(runs, seed, method, executor)
        )

    def sweep(self, values: Values, options: RunOptions, executor: Executor | None) -> BatchRun:
        from epidsl.runtime.sweeps.sweep import sweep

        return sweep(self.system, values, options, executor)

    def fit(self, data: DataSource, estimate: Names, params: Values | None, **options: Any) -> Fit:
        from epidsl.runtime.fitting.fit import fit
        from epidsl.runtime.fitting.observations import DataOptions

        return fit(self.system, data, estimate, params, DataOptions(**options))

    def parameter_vector(self, params: Values | None) -> np.ndarray:
        p = self.parameters.vector(params)
        self.parameters.warn_of_unread(params, p)
        return p.copy()

    def initial_state(self, params: Values | None) -> np.ndarray:
        return self.system.initial(self.parameter_vector(params))

    def rhs(self, t: float, y: ArrayLike, p: ArrayLike) -> np.ndarray:
        y, p = self._vectors(y, p)
        change, lets = np.empty(len(y)), np.empty(self.system.spec.let_size + 1)
        self.system.derivatives.run_compiled(float(t), y, p, lets, change)
        return change

    def jacobian(self, t: float, y: ArrayLike, p: ArrayLike) -> np.ndarray | csc_matrix:
        from epidsl.runtime.core.jacobian import jacobian

        return jacobian(self.system, float(t), *self._vectors(y, p))

    @cached_property
    def jitted_rhs(self) -> Any:
        from epidsl.runtime.jit.numba_kernels import jitted_rhs

        spec, kernel = self.system.spec, self.system.derivatives
        return jitted_rhs(
            kernel, spec.state_size, spec.param_size, spec.let_size, self.parameters.stamp
        )

    @cached_property
    def analysis(self) -> Analysis:
        from epidsl.runtime.analysis.calls import Analysis

        return Analysis(self.system.analysed)

    def as_html(self) -> str:
        return model_html(self.system.origin)

    def new_symbolic(self, seconds: float) -> Any:
        model = checked_again(self.system.origin).analysed
        return symbolic_class()(model, self.system.analysed, seconds)

    def _vectors(self, y: ArrayLike, p: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Machine code checks no bounds, so the lengths are checked here."""
        y = np.ascontiguousarray(y, float)
        p = np.empty((0, 0)) if hasattr(p, "keys") else np.ascontiguousarray(p, float)
        spec = self.system.spec
        if y.shape != (spec.state_size,):
            raise ValueError(f"`y` must have shape ({spec.state_size},), not {y.shape}")
        if not self.parameters.fits(p):
            raise ValueError("`p` must come from this model's parameter_vector()")
        return y, p
