"""R0 of a periodic model: the factor by which F must shrink for the infected to just hold on.

Bacaër and Guernaoui (2006), Journal of Mathematical Biology 53:421-436; Wang and Zhao (2008),
Journal of Dynamics and Differential Equations 20:699-717.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from epidsl.codes import Code
from epidsl.errors import AnalysisError, SimulationError, warn_as
from epidsl.runtime import arguments
from epidsl.runtime.analysis.disease_free import (
    require_no_arrivals,
    require_survivors,
)
from epidsl.runtime.analysis.giving_back import given_back
from epidsl.runtime.analysis.matrices import dense_matrices, plain_matrices
from epidsl.runtime.analysis.reproduction import chosen_state
from epidsl.runtime.analysis.setting import Setting
from epidsl.runtime.primitives import table
from epidsl.runtime.simulation import Request, integrate
from epidsl.runtime.switches import stops_between

_MOST_INFECTED = 100
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_ACCURACY = 1e-7


def periodic_r0(setting: Setting, at: Any, period: Any) -> float:
    period = arguments.positive("period", period)
    if math.isinf(period):
        raise ValueError("`period` must be finite")
    if setting.infected.sum() > _MOST_INFECTED:
        raise AnalysisError(f"`period=` works for at most {_MOST_INFECTED} infected states")
    if setting.system.spec.events:
        hint = "write a repeated measure as a rate with a condition on `mod(t, period)`"
        warn_as(Code.EVENTS_IGNORED, "R0 over a period leaves out the model's events", hint)
    cycle = _Cycle(setting, period)
    cycle.require_periodic()
    if at is None:
        cycle.settle()
    else:
        cycle.hold(chosen_state(setting, at))
    previous = math.nan
    for pieces in (32 << doublings for doublings in range(9)):
        value = _threshold(*cycle.sample(pieces))
        if abs(value - previous) <= 10 * _ACCURACY * value:  # the error falls sixteenfold each time
            return value
        previous = value
    raise AnalysisError("R0 over the period did not converge: the rates change too sharply in it")


class _Cycle:
    def __init__(self, setting: Setting, period: float) -> None:
        self._setting, self._period, self._is_held = setting, period, False
        self._ends = np.array([setting.t, setting.t + period])
        self._y = given_back(setting)

    def hold(self, y: np.ndarray) -> None:
        self._y, self._is_held = y, True

    def require_periodic(self) -> None:
        """An input may cover just one period, give or take a leap day, and is taken to repeat."""
        system, p, rng = self._setting.system, self._setting.p, np.random.default_rng(0)
        y = (abs(self._y).max() or 1.0) * rng.uniform(0.1, 1, len(self._y))
        start, checked = self._setting.t, self._period
        for series in system.spec.inputs.values():
            times = table(p, series.table or 0)[:, 0]
            held = 0.0 if series.is_linear else 1.1 * np.diff(times).max(initial=0.0)
            if times[0] > start or times[-1] + held < start + self._period * (1 - 1 / 300):
                raise AnalysisError(
                    f"the input `{series.name}` does not cover the period from "
                    f"{system.spec.moment(start)} to {system.spec.moment(start + self._period)}"
                )
            checked = min(checked, times[-1] - start - self._period)
        for t in start + checked * rng.random(40 if checked > self._period / 300 else 0):
            now, later = (system.slope(float(time), y, p) for time in (t, t + self._period))
            if abs(now - later).max() > 1e-6 * abs(now).max():
                raise AnalysisError(
                    f"the model does not repeat with period {self._period:g}: its rates differ "
                    f"between t = {t:.6g} and {t + self._period:.6g}"
                )

    def settle(self) -> None:
        """Find the periodic disease-free solution, by Anderson's mixing of whole periods.

        Each new guess is an average of states that were reached, so conserved totals are kept.
        """
        setting = self._setting
        if setting.system.declared_disease_free:
            setting.system.declared_disease_free(setting.p, y := np.zeros(len(self._y)))
            self._y = y
        start, guesses, images = self._y, list[np.ndarray](), list[np.ndarray]()
        for number in range(400):
            image = self._states(self._ends)[-1]
            if image[setting.infected].any():
                require_no_arrivals(setting, image, image)
            size = max(abs(image).max(), abs(start).max())
            if abs(image - self._y).max() <= 1e-12 * size:
                self._y = require_survivors(
                    setting, start, np.where(abs(image) < 1e-8 * size, 0.0, image)
                )
                if number > 20 and (  # mixing can also settle on a cycle that repels
                    abs(self._states(self._ends, 1.001)[-1] - self._y).sum()
                    > 1.000001e-3 * abs(self._y).sum()
                ):
                    break
                return
            guesses, images = [*guesses[-8:], self._y], [*images[-8:], image]
            self._y = image
            if number >= 20:
                gaps = np.array(images) - np.array(guesses)
                weights = np.linalg.lstsq(np.diff(gaps, axis=0).T, gaps[-1], rcond=1e-10)[0]
                mixed = image - weights @ np.diff(images, axis=0)
                self._y = np.maximum(mixed, 0.0) if mixed.min() >= -1e-9 * size else image
        raise _unsettled()

    def _states(self, times: np.ndarray, factor: float = 1.0) -> np.ndarray:
        if self._is_held:
            return np.broadcast_to(self._y, (len(times), len(self._y))).copy()
        setting, step = self._setting, self._period / 200
        request = Request(
            setting.system, times, setting.p, (), factor * self._y, None, "auto", 1e-11, None, step
        )
        try:
            return integrate(request, for_analysis=True).table
        except SimulationError:
            raise _unsettled() from None

    def sample(self, pieces: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lengths of the pieces, and F and V at two Gauss points in each."""
        setting, (start, end) = self._setting, self._ends
        stops = stops_between(setting.system, setting.p, start, end).mean(axis=1)
        inside = stops[(stops > start + 1e-9 * self._period) & (stops < end - 1e-9 * self._period)]
        parts = [
            np.linspace(a, b, 1 + pieces // 32 * math.ceil(32 * (b - a) / self._period))[:-1]
            for a, b in pairwise([start, *inside, end])
        ]
        edges = np.append(np.concatenate(parts), end)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * _NODES).ravel()
        states = self._states(np.append(start, times))[1:]
        moments = [(replace(setting, t=float(t)), y) for t, y in zip(times, states, strict=True)]
        found = [plain_matrices(*moment) for moment in moments]
        spots = range(0, len(moments), len(moments) // 4)
        if not all(
            np.allclose(found[k], dense_matrices(*moments[k], checked=False), rtol=1e-9, atol=0)
            for k in spots
        ):
            found = [dense_matrices(*moment, checked=False) for moment in moments]
        F, V = np.moveaxis(np.array(found), 1, 0)
        if F.min() < 0:
            dense_matrices(*moments[int(np.argmin(F.min(axis=(1, 2))))], checked=True)
        return np.diff(edges), F, V


def _unsettled() -> AnalysisError:
    return AnalysisError(
        "there is no disease-free state: without the infected, the rest never settle into a cycle "
        "of that period. Give a state with `at=`"
    )


def _growth(lengths: np.ndarray, rates: np.ndarray) -> float:
    """The logarithm of the growth over a period of `x' = A(t) x`, by Magnus's method of order 4."""
    first, second, h = rates[0::2], rates[1::2], lengths[:, None, None]
    exponents = h / 2 * (first + second) + 3**0.5 / 12 * h**2 * (second @ first - first @ second)
    shifts = np.linalg.eigvals(exponents).real.max(axis=1)
    factors, total = expm(exponents - shifts[:, None, None] * np.eye(rates.shape[1])), shifts.sum()
    product = np.eye(rates.shape[1])
    for factor in factors:
        product = factor @ product
        total += math.log(size := abs(product).max())
        product /= size
    return float(total + math.log(abs(np.linalg.eigvals(product)).max()))


def _threshold(lengths: np.ndarray, F: np.ndarray, V: np.ndarray) -> float:
    if _growth(lengths, -V) >= -1e-12:
        raise AnalysisError(
            "V has no non-negative inverse: over a period, the infected never leave"
        )
    weights = np.repeat(lengths, 2)
    averaged = np.tensordot(weights, F, 1) @ np.linalg.pinv(np.tensordot(weights, V, 1))
    low = high = float(abs(np.linalg.eigvals(averaged)).max())
    if low == 0:
        return 0.0

    def growth(r: float) -> float:
        return _growth(lengths, F / r - V)

    low, high = 0.9 * low, 1.1 * high
    while growth(high) > 0:
        low, high = high, 2 * high
    while growth(low) < 0:
        low, high = low / 2, low
        if low < 1e-12 * abs(averaged).max():
            return 0.0
    return float(brentq(growth, low, high, rtol=1e-12))
