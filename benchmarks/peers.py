"""Other solvers of small models, each as a function from a tolerance to a table of states."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy.integrate import odeint
from timing import ATOL_SHARES

Solve = Callable[[float], np.ndarray]


@dataclass
class Problem:
    slope: Callable[[Any, float], tuple[Any, ...]]
    """Of the state and the time."""
    reactions: str
    """The same in Antimony, with its states in the same order."""
    start: np.ndarray
    times: np.ndarray
    is_stiff: bool = False

    @property
    def atol_shares(self) -> Sequence[float]:
        return (1e-9, 1e-6) if self.is_stiff else ATOL_SHARES


def solvers(problem: Problem) -> Iterator[tuple[str, str, Solve | None]]:
    """Each peer's name, a setting of it, and its solver, which is None if it is not installed."""
    for peer, package, settings in (
        ("odeint", "scipy", _odeint),
        ("CyRK", "CyRK", _cyrk),
        ("libroadrunner", "roadrunner", _roadrunner),
        ("diffrax", "diffrax", _diffrax),
    ):
        if importlib.util.find_spec(package) is None:
            yield peer, "", None
            continue
        for name, solve in settings(problem):
            for share in problem.atol_shares:
                yield peer, name, lambda rtol, solve=solve, share=share: solve(rtol, share * rtol)


Settings = Iterator[tuple[str, Callable[[float, float], np.ndarray]]]


def _odeint(problem: Problem) -> Settings:
    for name, slope in (("Python", problem.slope), ("numba", numba.njit(problem.slope))):
        yield (
            name,
            lambda rtol, atol, slope=slope: odeint(
                slope, problem.start, problem.times, rtol=rtol, atol=atol, mxstep=10**5
            ),
        )


def _cyrk(problem: Problem) -> Settings:
    from CyRK import nb_diffeq_addr, nbsolve2_ivp

    slope, size = numba.njit(problem.slope, inline="always"), len(problem.start)

    def write_slope(change: Any, t: float, y: Any, p: Any) -> None:
        values = slope(y, t)
        for k in range(size):
            change[k] = values[k]

    address = nb_diffeq_addr(write_slope)

    @numba.njit
    def solve(method: str, start: np.ndarray, times: np.ndarray, rtol: float, atol: float) -> Any:
        result = nbsolve2_ivp(
            address, (times[0], times[-1]), start, method, times, False, np.zeros(1), rtol, atol,
            expected_size=len(times), force_retain_solver=False,
        )  # fmt: skip
        table = result.y.copy()
        result.free()
        return table

    for method in ("LSODA", "BDF", "Radau") if problem.is_stiff else ("RK45", "DOP853"):
        yield (
            method,
            lambda rtol, atol, method=method: (
                solve(method, problem.start, problem.times, rtol, atol).T
            ),
        )


def sbml_of(reactions: str) -> str:
    import antimony

    antimony.loadAntimonyString(reactions)
    return antimony.getSBMLString(antimony.getMainModuleName())


def _roadrunner(problem: Problem) -> Settings:
    import roadrunner

    steps = np.diff(problem.times)
    grid: dict[str, Any] = {"times": list(problem.times)}
    if np.allclose(steps, steps[0]):
        grid = {"start": problem.times[0], "end": problem.times[-1], "points": len(problem.times)}
    for stiff in (True,) if problem.is_stiff else (True, False):
        runner, current = roadrunner.RoadRunner(sbml_of(problem.reactions)), [0.0, 0.0]
        runner.integrator.stiff = stiff

        def solve(rtol: float, atol: float, runner: Any = runner, current: Any = current) -> Any:
            if current != [rtol, atol]:
                runner.integrator.relative_tolerance = rtol
                runner.integrator.absolute_tolerance = atol
                current[:] = rtol, atol
            runner.reset()
            return runner.simulate(**grid)[:, 1:]

        yield "CVODE, BDF" if stiff else "CVODE, Adams", solve


def _diffrax(problem: Problem) -> Settings:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack(problem.slope(y, t)))
    methods: Sequence[str] = ("Kvaerno5",) if problem.is_stiff else ("Tsit5", "Dopri8")
    for method in methods:

        @jax.jit
        def solve(rtol: float, atol: float, method: str = method) -> Any:
            return diffrax.diffeqsolve(
                term,
                getattr(diffrax, method)(),
                problem.times[0],
                problem.times[-1],
                None,
                jnp.array(problem.start),
                saveat=diffrax.SaveAt(ts=problem.times),
                stepsize_controller=diffrax.PIDController(rtol, atol),
                throw=False,
            ).ys

        yield method, lambda rtol, atol, solve=solve: np.asarray(solve(rtol, atol))
