"""One warm solve of sir.epi, to 1e-6 of each compartment's peak."""

from __future__ import annotations

import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp
from timing import MODELS, best_times, loosest, report

import epidsl

TIMES, START = np.arange(161.0), np.array([999.0, 1.0, 0.0])


def sir(y: np.ndarray, t: float) -> tuple[float, float, float]:
    infection, recovery = 0.3 * y[0] * y[1] / 1000, 0.1 * y[1]
    return -infection, infection - recovery, recovery


@numba.njit
def compiled_sir(y: np.ndarray, t: float) -> np.ndarray:
    infection, recovery = 0.3 * y[0] * y[1] / 1000, 0.1 * y[1]
    return np.array([-infection, infection - recovery, recovery])


def main() -> None:
    model = epidsl.load(MODELS / "sir.epi")
    truth = solve_ivp(
        lambda t, y: sir(y, t), (0, 160), START, "DOP853", TIMES, rtol=1e-13, atol=1e-13
    ).y.T

    def ours(rtol: float) -> np.ndarray:
        return model.simulate(rtol=rtol).to_pandas().to_numpy()

    rtol = loosest(ours, truth, 1e-6)
    peer = loosest(lambda tol: odeint(sir, START, TIMES, rtol=tol, atol=tol), truth, 1e-6)
    best = best_times(
        {
            "ours": lambda: model.simulate(rtol=rtol)["I"],
            "params": lambda: model.simulate(params={"beta": 0.3}, rtol=rtol)["I"],
            "plain": lambda: odeint(sir, START, TIMES, rtol=peer, atol=peer),
            "jitted": lambda: odeint(compiled_sir, START, TIMES, rtol=peer, atol=peer),
        },
        rounds=30,
        repeats=100,
    )
    report("SIR, one warm solve", best["ours"], best["plain"], "odeint", speed=5)
    report("SIR, one warm solve", best["ours"], best["jitted"], "odeint, numba right side", speed=5)
    report("SIR, one warm solve with params", best["params"], best["plain"], "odeint")
