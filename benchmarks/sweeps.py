"""Sweeps on all cores, to 1e-6 of each compartment's peak in every sample; and how they grow."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from memory import output_and_peak_gb
from timing import (
    ATOL_SHARES,
    MODELS,
    best_times,
    loosest,
    missing,
    report,
    settings_of_ours,
    take_ours,
)

import epidsl

THREADS = os.cpu_count() or 1

GROWTH = """
import sys, time, numpy as np, epidsl
model, count = epidsl.load(sys.argv[1]), int(sys.argv[2])
values = {"beta": np.linspace(0.15, 0.6, count), "gamma": np.linspace(0.14, 0.05, count)}
model.sweep({"beta": [0.3]})
start = time.perf_counter()
model.sweep(values, outputs=["I"])["I"]
print(time.perf_counter() - start)
"""


def sir(change: Any, t: float, y: Any, p: Any) -> None:
    infection, recovery = p[0] * y[0] * y[1] / 1000, p[1] * y[1]
    change[0], change[1], change[2] = -infection, infection - recovery, recovery


def host_vector(change: Any, t: float, y: Any, p: Any) -> None:
    contact, mu_h, mu_m = p[0] / 377719, 1 / (365 * 71), 1 / 30
    cases, bitten = contact * p[0] / 4 * y[4] * y[0], contact * 0.5 * y[1] * y[3]
    change[0] = mu_h * (377719 - y[0]) - cases
    change[1] = cases - (p[1] + mu_h) * y[1]
    change[2] = p[1] * y[1] - mu_h * y[2]
    change[3] = mu_m * (20800 - y[3]) - bitten
    change[4] = bitten - mu_m * y[4]


def peer_of(rhs: Any, start: np.ndarray, times: np.ndarray, rows: np.ndarray) -> Callable[..., Any]:
    """CyRK's C++ solver on a compiled right side, called from compiled loops that hold no GIL."""
    from CyRK import nb_diffeq_addr, nbsolve2_ivp

    address, pool = nb_diffeq_addr(rhs), ThreadPoolExecutor(THREADS)

    @numba.njit(nogil=True)
    def solve(rows: np.ndarray, table: np.ndarray, method: str, rtol: float, atol: float) -> None:
        for k in range(len(rows)):
            result = nbsolve2_ivp(
                address, (times[0], times[-1]), start.copy(), method, times.copy(), False, rows[k],
                rtol, atol, expected_size=len(times), force_retain_solver=False,
            )  # fmt: skip
            y = result.y
            for j in range(len(times)):
                for i in range(len(start)):
                    table[k, j, i] = y[i, j]
            result.free()

    def run(method: str, rtol: float, share: float) -> np.ndarray:
        table = np.empty((len(rows), len(times), len(start)))
        parts = zip(*(np.array_split(each, 4 * THREADS) for each in (rows, table)), strict=True)
        list(pool.map(lambda part: solve(*part, method, rtol, share * rtol), parts))
        return table.transpose(1, 0, 2)

    return run


def compare(
    name: str, rhs: Any, count: int, ranges: dict[str, tuple[float, float]], **targets: float
) -> None:
    model, random = epidsl.load(MODELS / f"{name}.epi"), np.random.default_rng(0)
    values = {parameter: random.uniform(*ends, count) for parameter, ends in ranges.items()}
    rows = np.column_stack(list(values.values()))
    peer = peer_of(rhs, model.initial_state(), model.simulate().t, rows)
    truth = peer("DOP853", 1e-13, 1e-3)

    def ours(**tolerances: float) -> list[np.ndarray]:
        run = model.sweep(values, **tolerances)
        return [run[compartment] for compartment in model.compartments]

    settings = settings_of_ours(lambda **t: np.stack(ours(**t)).T, truth, 1e-6, loosest_power=4)
    jobs: dict[str, Callable[[], object]] = {
        setting: functools.partial(ours, **chosen) for setting, chosen in settings.items()
    }
    for method in ("DOP853", "RK45"):
        for share in ATOL_SHARES:
            tol = loosest(lambda tol, m=method, s=share: peer(m, tol, s), truth, 1e-6, 5)
            jobs[f"{method} {share}"] = lambda m=method, tol=tol, s=share: peer(m, tol, s)
    best = best_times(jobs, rounds=10)
    mine, fastest = take_ours(best), min(best, key=best.__getitem__)
    what = f"{name}.epi, {count:,} samples"
    report(what, mine, best[fastest], f"CyRK {fastest.split()[0]}", **targets)


def growth() -> None:
    for count in (10_000, 100_000, 1_000_000):
        seconds, peak = output_and_peak_gb("-c", GROWTH, MODELS / "sir.epi", str(count))
        verdict = f"at most 2 GB: {'met' if peak <= 2 else 'MISSED'}" * (count == 1_000_000)
        what = f"sir.epi, {count:,} samples of I"
        print(f"{what:44} {float(seconds):7.3f} s  peak memory {peak:.2f} GB  {verdict}")


def weekly() -> None:
    """Switches in time take a sweep off the lanes."""
    text = (MODELS / "sir.epi").read_text(encoding="utf-8")
    switching = text.replace("beta * S", "beta * (if mod(t, 7) < 5 then 1 else 0.6) * S")
    values = {"beta": np.linspace(0.15, 0.6, 2000)}
    jobs = {each: functools.partial(epidsl.loads(each).sweep, values) for each in (text, switching)}
    best = best_times(jobs, rounds=3)
    report("2,000 samples with quiet weekends", best[switching], best[text], "without them")


def main() -> None:
    if not missing("sweeps", "CyRK"):
        compare("sir", sir, 10_000, {"beta": (0.15, 0.6), "gamma": (0.05, 0.14)}, speed=2.5, aim=6)
        compare("host_vector", host_vector, 2000, {"bites": (0.2, 2.0), "gamma": (0.1, 0.2)})
    weekly()
    if sys.platform == "linux":
        growth()
