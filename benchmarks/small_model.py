"""One warm solve of a small model: an SIR, a host-vector model, and Robertson's stiff problem."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from peers import Problem, solvers
from scipy.integrate import solve_ivp
from timing import MODELS, best_times, loosest, report, settings_of_ours, take_ours

import epidsl


def sir(y: Any, t: float) -> tuple[float, ...]:
    infection, recovery = 0.3 * y[0] * y[1] / 1000, 0.1 * y[1]
    return -infection, infection - recovery, recovery


def ross(y: Any, t: float) -> tuple[float, ...]:
    bites, cases = 0.2 * y[1] * y[2] / 1000, 0.3 * y[0] * y[4] / 1000
    return (
        0.05 * y[1] - cases,
        cases - 0.05 * y[1],
        200 - bites - 0.1 * y[2],
        bites - 0.2 * y[3],
        0.1 * y[3] - 0.1 * y[4],
    )


def robertson(y: Any, t: float) -> tuple[float, ...]:
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] * y[1]
    return back - slow, slow - back - fast, fast


SIR = Problem(
    sir,
    "S -> I; 0.3 * S * I / 1000; I -> R; 0.1 * I; S = 999; I = 1; R = 0",
    np.array([999.0, 1, 0]),
    np.arange(161.0),
)
ROSS = Problem(
    ross,
    "species S, I, U, V, W;"
    "S -> I; 0.3 * S * W / 1000; I -> S; 0.05 * I; U -> V; 0.2 * I * U / 1000; V -> W; 0.1 * V;"
    "-> U; 200; U -> ; 0.1 * U; V -> ; 0.1 * V; W -> ; 0.1 * W;"
    "S = 999; I = 1; U = 2000; V = 0; W = 0",
    np.array([999.0, 1, 2000, 0, 0]),
    np.arange(366.0),
)
ROSS_MODEL = """
time 0 to 365
compartment S, I, U, V, W
init S = 999, I = 1, U = 2000
S -> I @ 0.3 * S * W / 1000
I -> S @ 0.05 * I
U -> V @ 0.2 * I * U / 1000
V -> W @ 0.1 * V
-> U @ 200
X -> @ 0.1 * X  for X in U, V, W
"""
ROBERTSON = Problem(
    robertson,
    "A -> B; 0.04 * A; B + C -> A + C; 1e4 * B * C; 2 B -> B + C; 3e7 * B^2; A = 1; B = 0; C = 0",
    np.array([1.0, 0, 0]),
    np.append(0, 4 * 10.0 ** np.arange(-5, 6)),
    is_stiff=True,
)
ROBERTSON_MODEL = """
compartment A, B, C
init A = 1
A -> B @ 0.04 * A
B + C -> A + C @ 1e4 * B * C
2 B -> B + C @ 3e7 * B^2
"""


def compare(
    what: str,
    model: Any,
    problem: Problem,
    error: float,
    targets: Mapping[str, Any],
    **options: Any,
) -> None:
    truth = solve_ivp(
        lambda t, y: problem.slope(y, t), problem.times[[0, -1]], problem.start, "Radau",
        problem.times, rtol=1e-12, atol=1e-16,
    ).y.T  # fmt: skip

    def table(**tolerances: float) -> np.ndarray:
        return model.simulate(**tolerances, **options).to_pandas().to_numpy()

    name = model.compartments[1]
    jobs: dict[Any, Any] = {
        setting: lambda chosen=chosen | options: model.simulate(**chosen)[name]
        for setting, chosen in settings_of_ours(table, truth, error, problem.atol_shares).items()
    }
    for number, (peer, setting, solve) in enumerate(solvers(problem)):
        if solve is None:
            print(f"{what:44} the peer {peer} is MISSING")
            continue
        with contextlib.suppress(RuntimeError, ValueError):  # this setting cannot meet the error
            tolerance = loosest(solve, truth, error)
            jobs[peer, setting, number] = lambda solve=solve, tolerance=tolerance: solve(tolerance)
    best = best_times(jobs, rounds=60, repeats=30)
    ours = take_ours(best)
    for peer in dict.fromkeys(key[0] for key in best):
        key = min((key for key in best if key[0] == peer), key=best.__getitem__)
        report(what, ours, best[key], f"{peer}, {key[1]}", **targets.get(peer, {}))


def main() -> None:
    model = epidsl.load(MODELS / "sir.epi")
    compare("A: SIR", model, SIR, 1e-6, {"odeint": {"speed": 5}, "CyRK": {"aim": 1.2}})
    compare("the same with `params`", model, SIR, 1e-6, {}, params={"beta": 0.3})
    compare("a host-vector model", epidsl.loads(ROSS_MODEL), ROSS, 1e-6, {})
    model, targets = epidsl.loads(ROBERTSON_MODEL), {"libroadrunner": {"speed": 1, "aim": 3}}
    compare("G: Robertson", model, ROBERTSON, 1e-5, targets, times=ROBERTSON.times, method="stiff")
    compare('the same with method="auto"', model, ROBERTSON, 1e-5, {}, times=ROBERTSON.times)
