"""The reproduction number along a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.analysis.linearisation import at_face_value
from epidsl.runtime.analysis.matrices import Matrices, plain_matrices
from epidsl.runtime.analysis.reproduction import spectral_radius
from epidsl.runtime.analysis.setting import Setting, require_infected, variant
from epidsl.runtime.system import System

_QUICK_UP_TO = 60


def along_run(
    system: System, moments: Iterable[tuple[float, np.ndarray, np.ndarray]]
) -> np.ndarray:
    """For each (time, state, parameters)."""
    require_infected(system.spec)
    setting = Setting(
        variant(system, None, holds_totals=True), np.empty(0), 0.0, system.spec.infected_mask()
    )
    numbers = []
    for t, y, p in moments:
        try:
            numbers.append(_number(replace(setting, p=p, t=t), y))
        except AnalysisError as error:
            raise AnalysisError(f"at {system.spec.moment(t)}, {error}") from None
    return np.array(numbers)


def _number(setting: Setting, y: np.ndarray) -> float:
    if setting.infected.sum() <= _QUICK_UP_TO:
        F, V = plain_matrices(setting, y)
        if (
            F.min() >= 0
            and np.linalg.cond(V) < 1e12
            and (inverse := np.linalg.inv(V)).min() >= -1e-13 * inverse.max()
        ):
            return float(abs(np.linalg.eigvals(F @ inverse)).max())
    return spectral_radius(Matrices(setting, at_face_value(setting, y)))
