"""One large run on all cores, against the same on one, for models of several shapes."""

from __future__ import annotations

import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from metapopulation import World
from space import LINE, plane
from timing import best_times, report

import epidsl

DRIFT = """
time 0 to 40
index age = 1 to 3
space x = 0 to 100 cells 160 periodic
space y = 0 to 100 cells 160
compartment S[age], I[age]
init S = 1, I = exp(-((x - 50)^2 + (y - 50)^2) / 9)
S[a] -> I[a] @ S[a] * sum(I[b] for b in age) / 3
I[a] -> @ I[a] / 2
diffuse I with 0.5
advect I with (1, 0.5)
"""
MIXING = """
let share[i] = sum(I[i, a] for a in age) / sum(N[i, a] for a in age)
S[i, a] -> E[i, a] @ S[i, a] * sum(m[i, j] * share[j] for j in patch)
"""


def compare(what: str, model, **options) -> None:
    def alone() -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            model.simulate(**options)

    model.simulate([0, 1e-3])
    best = best_times({"all": lambda: model.simulate(**options), "one": alone}, rounds=5)
    report(what, best["all"], best["one"], "1 thread")


def main() -> None:
    warnings.simplefilter("ignore", epidsl.ModelWarning)  # the planes' grids are coarse
    compare("a wave on 4,096 cells", epidsl.loads(LINE), rtol=1e-3)
    compare("a wave on 256 × 256 cells", epidsl.loads(plane()), rtol=1e-3)
    compare("3 ages drifting on 160 × 160 cells", epidsl.loads(DRIFT), rtol=1e-3)
    with tempfile.TemporaryDirectory() as folder:
        for count in (200, 2000):
            path = World(count, 6).write(Path(folder))
            compare(f"SEIR, {count:,} patches × 16 ages", epidsl.load(path))
        path.write_text(path.read_text(encoding="utf-8") + MIXING, encoding="utf-8")
        compare("the same, where patches share a let", epidsl.load(path))
