"""Whole processes, from start to exit, against a script that uses odeint."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from peers import sbml_of
from small_model import SIR
from timing import MODELS, best_times, missing, report

ODEINT = """
import numpy as np
from scipy.integrate import odeint
def sir(y, t):
    infection, recovery = 0.3 * y[0] * y[1] / 1000, 0.1 * y[1]
    return -infection, infection - recovery, recovery
odeint(sir, [999, 1, 0], np.arange(161.0), rtol=1e-7, atol=1e-7)
"""

ROADRUNNER = "import roadrunner; roadrunner.RoadRunner('sir.xml').simulate(0, 160, 161)"

INDEXED = """
index age = 1 to {n}
param beta[age] = 0.3
compartment S[age], I[age]
init S = 99, I = 1
let N = sum(S[a] + I[a] for a in age)
S[a] -> I[a] @ {factor} * beta[a] * S[a] * sum(I[b] for b in age) / N
I[a] -> S[a] @ I[a] / 10
X[a] -> X[a + 1] @ X[a] / 365  for X in S, I  where a < last(age)
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _measure(Path(folder))


def _measure(folder: Path) -> None:
    numbers = itertools.count(1)

    def run(code: str) -> None:
        environment = {**os.environ, "EPIDSL_CACHE_DIR": str(folder)}
        subprocess.run([sys.executable, "-c", code], check=True, cwd=folder, env=environment)

    def new_model() -> None:
        # A new factor in a rate makes new machine code, which no cache can have.
        rate = f"1.{next(numbers):06} * gamma * I"
        (folder / "new.epi").write_text((MODELS / "sir.epi").read_text().replace("gamma * I", rate))
        run("import epidsl; epidsl.load('new.epi').simulate()")

    warm = f"import epidsl; epidsl.load({str(MODELS / 'sir.epi')!r}).simulate()"
    first = best_times({"first": lambda: run(warm)}, rounds=1)["first"]
    jobs = {"odeint": lambda: run(ODEINT), "warm": lambda: run(warm), "new": new_model}
    what = "F1: a process, caches warm"
    if not missing(what, "roadrunner"):
        (folder / "sir.xml").write_text(sbml_of(SIR.reactions))
        jobs["libroadrunner"] = lambda: run(ROADRUNNER)
    best = best_times(jobs, rounds=7)
    report(what, best["warm"], best["odeint"], "an odeint script", cost=3)
    if "libroadrunner" in best:
        report(what, best["warm"], best["libroadrunner"], "libroadrunner", aim=1)
    what = "F2: a process, new small model"
    report(what, best["new"], best["odeint"], "an odeint script", cost=6, aim=2)
    report("The first process after installing", first, best["odeint"], "an odeint script")

    def indexed(n: int, use: str) -> None:
        text = INDEXED.format(n=n, factor=f"1.{next(numbers):06}")
        run(f"import epidsl; m = epidsl.loads({text!r}); {use}")

    # A kernel with an index of 3 is small enough to skip numba.
    for what, few, use in (
        ("Compiling", 3, "pass"),
        ("Compiling and `rhs`", 3000, "m.rhs(0, m.initial_state(), m.parameter_vector())"),
    ):
        best = best_times({n: lambda n=n, use=use: indexed(n, use) for n in (few, 100_000)}, 5)
        report(
            f"{what}, an index of 100,000", best[100_000], best[few], f"one of {few:,}", cost=1.2
        )
