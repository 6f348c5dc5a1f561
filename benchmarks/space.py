"""Murray's epidemic wave on a line and on a plane, to 1e-3 of each peak; and how space scales."""

from __future__ import annotations

import re
import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
from timing import MODELS, best_times, loosest, missing, report

import epidsl

LINE = (MODELS / "sir_diffusion.epi").read_text(encoding="utf-8")
ERROR = 1e-3


def plane(cells: int = 256) -> str:
    axes = "\n".join(f"space {name} = -100 to 100 cells {cells}" for name in "xy")
    text = re.sub(r"(?m)^space .*", axes, LINE).replace("0 to 200", "0 to 60")
    return text.replace("abs(x) < 1", "x^2 + y^2 < 4")


def py_pde(model, backend: str) -> Callable[[float], np.ndarray]:
    """A solve with a fixed step of RK4, which beats py-pde's adaptive methods here."""
    import pde

    ends = [(x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2) for x in model.coords.values()]
    grid = pde.CartesianGrid(ends, [len(x) for x in model.coords.values()])
    equation = pde.PDE({"S": "laplace(S) - S * I", "I": "laplace(I) + S * I - 0.5 * I"})
    start = model.initial_state().reshape(2, *grid.shape)
    times = model.simulate(rtol=1e-2).t
    steppers: dict[float, Callable] = {}

    def solve(dt: float) -> np.ndarray:
        state = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
        if dt not in steppers:  # kept, so that compiling is not timed
            solver = pde.solvers.RungeKuttaSolver(equation, backend=backend, adaptive=False)
            steppers[dt] = solver.make_stepper(state, dt)
        output = np.empty((len(times), *start.shape))
        output[0] = start
        for row in range(1, len(times)):
            steppers[dt](state, times[row - 1], times[row])
            output[row] = state.data
        return output

    return solve


def columns(fields: np.ndarray) -> np.ndarray:
    return np.moveaxis(fields, 1, -1).reshape(-1, 2)


def compare(what: str, text: str, speed: float, aim: float) -> None:
    model = epidsl.loads(text)

    def ours(rtol: float) -> np.ndarray:
        run = model.simulate(rtol=rtol)
        return columns(np.stack([run["S"], run["I"]], axis=1))

    truth = ours(1e-9)
    rtol = loosest(ours, truth, ERROR, loosest_power=1)
    jobs = {"ours": lambda: model.simulate(rtol=rtol)["I"]}
    if missing(what, "pde"):
        return
    width = np.diff(model.coords["x"][:2])[0]
    for backend in ("numba", "jax"):
        if backend == "jax":
            if missing(what, "jax"):
                continue
            __import__("jax").config.update("jax_enable_x64", True)
        solve, steps = py_pde(model, backend), int(4 * len(model.coords) / width**2 / 2.8)
        with np.errstate(all="ignore"):
            while not (abs(columns(solve(1 / steps)) - truth) <= ERROR * truth.max(axis=0)).all():
                steps += 1
        jobs[f"py-pde, RK4 on {backend}"] = lambda solve=solve, steps=steps: solve(1 / steps)
    best = best_times(jobs, rounds=5)
    peer = min(list(best)[1:], key=best.get)
    report(what, best["ours"], best[peer], peer, speed=speed, aim=aim)


def alone(what: str, text: str, **options) -> None:
    model = epidsl.loads(text)
    model.simulate([0, 1e-3])
    tracemalloc.start()
    start = time.perf_counter()
    run = model.simulate(**options)
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    output = 8 * len(run.t) * len(model.state_labels)
    print(f"{what:44} {seconds:7.2f} s  {peak / 1e9:.2f} GB, {peak / output:.2f}× its output")


def main() -> None:
    warnings.simplefilter("ignore", epidsl.ModelWarning)  # the plane's grid is coarse
    compare("D1: a wave on 4,096 cells", LINE, speed=2, aim=6)
    compare("D2: a wave on 256 × 256 cells", plane(), speed=1.5, aim=5)
    alone("kendall.epi", (MODELS / "kendall.epi").read_text(encoding="utf-8"))
    alone("the wave on 4,096 cells", LINE)
    alone("the wave on 40,960 cells", LINE.replace("4096", "40960"))
    alone("the wave on 1,024 × 1,024 cells", plane(1024))
