"""The analyses as a generated module calls them. Each imports only what it needs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.runtime.analysis.disease_free import disease_free
from epidsl.runtime.analysis.reproduction import NextGeneration, next_generation
from epidsl.runtime.analysis.setting import make_setting
from epidsl.runtime.system import System

if TYPE_CHECKING:
    from epidsl.runtime.analysis.bifurcation import Bifurcation
    from epidsl.runtime.analysis.equilibria import Equilibria
    from epidsl.runtime.analysis.lyapunov import Lyapunov


class Analysis:
    def __init__(self, system: System) -> None:
        self._system = system

    def disease_free(self, params: Any) -> dict[str, float | np.ndarray]:
        return self._system.spec.as_state(disease_free(make_setting(self._system, params)))

    def next_generation(self, params: Any, infected: Any, at: Any) -> NextGeneration:
        return next_generation(make_setting(self._system, params, infected), at)

    def r0(self, params: Any, infected: Any, at: Any, period: Any) -> float:
        if period is None:
            return self.next_generation(params, infected, at).r0
        from epidsl.runtime.analysis.periodic import periodic_r0

        return periodic_r0(make_setting(self._system, params, infected, frozen=False), at, period)

    def solve_for(self, name: str, r0: Any, params: Any) -> float:
        from epidsl.runtime.analysis.sensitivity import solve_for

        return solve_for(make_setting(self._system, params), name, r0)

    def sensitivity(
        self, of: str, params: Any, infected: Any, at: Any
    ) -> dict[str, float | np.ndarray]:
        from epidsl.runtime.analysis.sensitivity import sensitivity

        if of != "r0":
            raise ValueError(f'`of` must be "r0", not {of!r}')
        return sensitivity(make_setting(self._system, params, infected), at)

    def equilibria(self, params: Any, feasible: bool) -> Equilibria:
        from epidsl.runtime.analysis.equilibria import equilibria

        return equilibria(make_setting(self._system, params, for_r0=False), feasible)

    def bifurcation(self, name: str, low: float, high: float, params: Any) -> Bifurcation:
        from epidsl.runtime.analysis.bifurcation import bifurcation

        return bifurcation(make_setting(self._system, params, for_r0=False), name, low, high)

    def lyapunov(self, params: Any) -> Lyapunov:
        from epidsl.runtime.analysis.lyapunov import lyapunov

        return lyapunov(make_setting(self._system, params))
